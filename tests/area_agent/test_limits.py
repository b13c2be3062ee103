"""Flows and limit alarms."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from area_agent.in_process import run_in_process
from area_agent.limits.alarms import MOST_LISTED, LimitWatch
from area_agent.limits.flows import FLOW_STD, LOADING, P_FROM, FlowMeter
from area_agent.report import Report
from pmu_stream.simulation import simulate_field
from rigs.dashboard import rated
from state_estimators.methods import METHODS
from state_estimators.protocol import Options, Quality
from topology.loading import load_system

SYSTEM = load_system("ieee14")
SYSTEM = rated(SYSTEM, {"1-2": 200, "2-3": 100}, voltage_limits=(0.95, 1.1))
GRID, WHOLE = SYSTEM.grid, SYSTEM.whole


def report(frame, magnitudes=(), std=0.002, qualities=(), opened=()):
    """The case's solution, but for the given buses."""
    voltage, quality, ones = GRID.buses.voltage.copy(), np.zeros(14, np.uint8), np.ones(14)
    for bus, magnitude in dict(magnitudes).items():
        voltage[bus - 1] *= magnitude / abs(voltage[bus - 1])
    for bus, value in dict(qualities).items():
        quality[bus - 1] = value
    found = tuple(GRID.branch_end[name][0] for name in opened)
    closed = GRID.branches.in_service
    return Report(
        "all", frame, frame / 30, voltage, std * ones, 0.01 * ones, quality, closed, found, (), (), 0, 0
    )


def raised(watch, frames, **changes):
    found = [(k, watch.check(report(k, **changes))) for k in frames]
    return [(k, event.kind, event.subject) for k, events in found for event in events]


def test_flows_are_those_of_the_published_solution():
    flows = FlowMeter(SYSTEM, WHOLE).flows(report(0))
    # MATPOWER's solution of case14, which the case holds to three digits.
    assert flows[:4, 0] == pytest.approx([156.88, -20.40, -152.59, 27.68], abs=0.5)
    assert flows[LOADING, 0] == pytest.approx(100 * np.hypot(156.88, 20.40) / 1.06 / 200, abs=0.5)
    assert np.isnan(flows[LOADING, 1])


def test_a_flow_to_an_unobservable_bus_is_unknown_and_an_open_one_zero():
    flows = FlowMeter(SYSTEM, WHOLE).flows(report(0, qualities={3: Quality.UNOBSERVABLE}, opened=["3-4"]))
    assert np.isnan(flows[:, GRID.branch_end["2-3"][0]]).all()
    assert flows[[P_FROM, FLOW_STD], GRID.branch_end["3-4"][0]].tolist() == [0, 0]


@pytest.mark.parametrize("method", ["hybrid", "fused"])
def test_the_deviation_of_a_flow_covers_its_error(method):
    simulator, shares = simulate_field(SYSTEM, seed=1, start=0), []
    meters = [FlowMeter(SYSTEM, area) for area in SYSTEM.areas]
    for reports in run_in_process(SYSTEM, (s for s, _ in islice(simulator, 40)), METHODS[method], Options()):
        true_mw = GRID.base_mva * simulator.true.flows()[:, 0].real
        for area, meter, each in zip(SYSTEM.areas, meters, reports, strict=True):
            flows = meter.flows(each)
            shares += list(np.abs(flows[P_FROM] - true_mw[area.branch_rows]) / flows[FLOW_STD])
    assert np.mean(np.array(shares) < 2) > 0.93


def test_an_alarm_needs_two_deviations_for_a_second_and_clears_after_two():
    watch = LimitWatch(SYSTEM, WHOLE)
    assert raised(watch, range(90), magnitudes={14: 0.947}) == []
    assert raised(watch, range(90, 115), magnitudes={14: 0.9}) + raised(watch, range(115, 150)) == []
    assert raised(watch, range(150, 210), magnitudes={14: 0.945}) == [(180, "voltage_low", "14")]
    (alarm,) = watch.standing.worst
    assert (alarm.since, alarm.limit, alarm.value, alarm.std) == pytest.approx((5, 0.95, 0.945, 0.002))
    assert raised(watch, range(210, 300), magnitudes={14: 0.949}) == []
    assert raised(watch, range(300, 400)) == [(360, "voltage_cleared", "14")]
    assert watch.standing.worst == ()
    assert not any(watch.standing.counts.values())


@pytest.mark.parametrize("sigmas_beyond", [0, 1, 2, 3])
def test_a_noisy_value_near_its_limit_does_not_flicker(sigmas_beyond):
    watch, noise = LimitWatch(SYSTEM, WHOLE), np.random.default_rng(0).normal(sigmas_beyond, 1, 1800)
    events = [watch.check(report(6 * k, {14: 0.95 - 0.002 * n})) for k, n in enumerate(noise)]
    assert sum(map(len, events)) == (sigmas_beyond >= 2)  # in six minutes


def test_the_worst_comes_first_and_an_open_line_is_not_overloaded():
    system = rated(SYSTEM, {"1-2": 100, "2-3": 67})  # at 149 % and 105 %
    watch, bad = LimitWatch(system, system.whole), {"magnitudes": {14: 0.92, 8: 1.105}, "std": 1e-4}
    order = [("overload", "1-2"), ("voltage_low", "14"), ("overload", "2-3"), ("voltage_high", "8")]
    assert [event[1:] for event in raised(watch, range(40), **bad)] == order
    assert [(alarm.kind, alarm.subject) for alarm in watch.standing.worst] == order
    assert watch.standing.counts == {"voltage_low": 1, "voltage_high": 1, "overload": 2}
    assert raised(watch, range(40, 120), opened=["1-2"], **bad) == [(102, "overload_cleared", "1-2")]


def test_an_unobservable_bus_keeps_its_alarm_and_a_dead_one_has_none():
    watch = LimitWatch(SYSTEM, WHOLE)
    assert len(raised(watch, range(40), magnitudes={14: 0.9})) == 1
    lost = dict.fromkeys([13, 14], Quality.UNOBSERVABLE)
    assert raised(watch, range(40, 150), magnitudes={13: 0.5}, qualities=lost) == []
    assert watch.standing.worst[0].value == pytest.approx(0.9)
    dead = {"magnitudes": {13: 0, 14: 0}, "qualities": dict.fromkeys([13, 14], Quality.DEAD)}
    assert raised(watch, range(150, 300), **dead) == [(210, "voltage_cleared", "14")]


def test_a_new_model_keeps_the_alarms_that_stand():
    old, new = LimitWatch(SYSTEM, WHOLE), LimitWatch(SYSTEM, WHOLE)
    raised(old, range(40), magnitudes={14: 0.9})
    new.take_over(old)
    assert new.standing == old.standing
    assert raised(new, range(40, 100), magnitudes={14: 0.9}) == []


def test_a_flood_of_alarms_is_counted_whole_and_listed_in_part():
    system = load_system("ieee118")
    system = rated(system, dict.fromkeys(system.grid.branch_end, 0.001), voltage_limits=(0.5, 0.6))
    watch, ones = LimitWatch(system, system.whole), np.full(118, 1e-9)
    first = replace(report(0), local_voltage=system.grid.buses.voltage, vm_std=ones, va_std_deg=ones)
    first = replace(first, quality=np.zeros(118, np.uint8), closed=system.grid.branches.in_service)
    assert watch.check(first) == ()
    assert len(watch.check(replace(first, frame=30, time=1.0))) == 118 + 186
    assert (len(watch.standing.worst), sum(watch.standing.counts.values())) == (MOST_LISTED, 118 + 186)

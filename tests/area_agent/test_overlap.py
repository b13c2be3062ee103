"""Frames that overlap: on slow links, and beside a dead area."""

from collections import deque
from dataclasses import replace

import numpy as np
import pytest

from area_agent.simulated_network import Crash, Distance, SimulatedNetwork, SourceOutage
from pmu_stream.synthetic.field.faults import Fault
from rigs.schedules import field_data, frames_of, run_network, simulated, system_named, with_deadline
from state_estimators.methods import Method
from state_estimators.protocol import Boundary, Estimate, Quality

SYSTEM = with_deadline(system_named("ieee14"), 500)  # A4 borders on A3 alone
SAMPLES, _ = simulated(SYSTEM, 60)


class Echo:
    """Tells its neighbours the frame's number, checks theirs, and keeps the order of its calls."""

    def __init__(self, model, calls, breaks_at):
        self.model, self.calls, self.breaks_at, self.open = model, calls, breaks_at, deque()

    def update(self, frame):
        self.calls.append("u")
        if frame.number % 1000 == self.breaks_at:
            raise FloatingPointError("broken")
        self.open.append(frame.number)
        told = Boundary(np.empty((0, 0)), np.empty((0, 0, 0)), np.array([float(frame.number)]))
        return {link.neighbour: told for link in self.model.links}

    def estimate(self, heard):
        self.calls.append("e")
        number, columns = self.open.popleft(), len(self.model.buses)
        assert all(boundary.notes[0] == number for boundary in heard.values())
        return Estimate(np.full(columns, 1 + number % 1000, complex), np.tile(np.eye(2), (columns, 1, 1)))


def run(*faults, samples=SAMPLES, overlaps=True, breaks_at=None):
    calls = {name: [] for name in SYSTEM.area_names}
    method = Method("echo", lambda m, _: Echo(m, calls[m.name], breaks_at), True, overlaps=overlaps)
    network = SimulatedNetwork(SYSTEM, method, faults, 0)
    network.run(samples)
    return network, calls


def waits(network, area):
    return np.array([p.at - p.report.arrival for p in network.published[area]])


def events(network, area):
    return [(k, e.kind) for k, p in enumerate(network.published[area]) for e in p.report.events]


@pytest.mark.parametrize("delay_s", [0.04, 0.2, 0.34])
def test_a_slow_link_costs_its_delay_and_nothing_else(delay_s):
    network, _ = run(Distance(0, 99, delay_s))
    for area, published in network.published.items():
        assert [p.report.voltage[0] - 1 for p in published] == list(range(60))
        assert not any(p.report.quality.any() or p.report.events for p in published)
        assert waits(network, area) == pytest.approx(delay_s, abs=0.005)


@pytest.mark.parametrize("method", ["hybrid", "fused"])
def test_over_slow_links_rows_stay_ok_and_an_open_tie_reaches_the_area_that_does_not_measure_it(method):
    samples, _ = field_data(SYSTEM, 0, [Fault("trip", "5-6", None, 1, 2.5)], as_in_papers=method == "fused")
    network = run_network(SYSTEM, method, samples, Distance(0, 999, 0.2))
    reports, tie = [p.report for p in network.published["A1"]], SYSTEM.area("A1").grid.branch_end["5-6"][0]
    assert not any(report.conducting[tie] for report in reports[50:75])
    assert all(report.conducting.all() for report in reports[:30] + reports[90:])
    assert not any(report.quality.any() for report in reports[15:30] + reports[55:75] + reports[95:])
    assert waits(network, "A1").max() < 0.21


def test_a_link_slower_than_the_wait_is_named_as_such():
    network, _ = run(Distance(0, 99, 0.4))
    (event,) = [event for p in network.published["A4"] for event in p.report.events]
    assert event.kind == "neighbour_silent"
    assert "too late for `deadline_ms`" in event.detail
    assert waits(network, "A4").max() < 0.5


def test_a_method_that_does_not_overlap_keeps_its_order_of_calls():
    _, calls = run(Distance(0, 99, 0.1), overlaps=False)
    assert "".join(calls["A1"]) == "ue" * 60


def test_waiting_for_a_dead_area_delays_only_its_neighbours():
    network, _ = run(Crash(20, 99, "A4"))
    assert waits(network, "A3").max() == pytest.approx(0.35)
    assert waits(network, "A3")[48:].max() < 0.005
    for area in ("A1", "A2"):
        assert waits(network, area).max() < 0.005
        assert not any(p.report.quality.any() for p in network.published[area])


def test_a_source_that_returns_is_taken_though_it_is_ahead_of_distant_neighbours():
    network, _ = run(Distance(0, 99, 0.3), SourceOutage(5, 45, "A4"))
    reports = [p.report for p in network.published["A4"]]
    assert frames_of(SYSTEM, network.published["A4"]) == list(range(60))
    assert [k for k, report in enumerate(reports) if report.quality.any()] == list(range(5, 45))


def test_a_frame_is_reported_with_its_own_breakers_and_missing_values():
    samples = list(SAMPLES)
    samples[20] = replace(samples[20], breakers={"2-1": False})
    samples[22] = replace(samples[22], breakers={"2-1": True})
    samples[30] = replace(samples[30], phasors=samples[30].phasors * np.nan)
    near, far = (run(*faults, samples=samples)[0] for faults in ([], [Distance(0, 99, 0.2)]))
    assert events(far, "A1") == [(20, "line_open"), (22, "line_reclosed")]
    for one, other in zip(near.published["A1"], far.published["A1"], strict=True):
        assert one.report.closed.tolist() == other.report.closed.tolist()
        assert one.report.quality.tolist() == other.report.quality.tolist()
    assert far.published["A1"][30].report.quality.any()


def test_a_failure_loses_the_open_frames_and_no_others():
    network, _ = run(Distance(0, 99, 0.11), breaks_at=30)
    reports = [p.report for p in network.published["A1"]]
    assert frames_of(SYSTEM, network.published["A1"]) == list(range(60))
    assert [k for k, r in enumerate(reports) if (r.quality == Quality.UNOBSERVABLE).all()] == [27, 28, 29, 30]
    assert events(network, "A1") == [(27, "estimator_restarted")]
    assert reports[31].voltage[0] == 32


def test_a_jump_in_time_waits_for_the_open_frames():
    later = [replace(sample, time=sample.time + 100) for sample in SAMPLES[30:]]
    network, _ = run(Distance(0, 99, 0.2), samples=[*SAMPLES[:30], *later])
    assert [p.report.voltage[0] - 1 for p in network.published["A1"]] == list(range(60))
    assert events(network, "A1") == [(30, "time_jump")]

from dataclasses import replace

import numpy as np
import pytest

from area_agent.agent import Agent
from area_agent.errors import EstimatorError
from area_agent.in_process import run_in_process
from area_agent.model import area_model
from area_agent.report import polar_deviations
from area_agent.stepper import Memory
from area_agent.terms import border_terms
from rigs.schedules import simulated, system_named
from state_estimators.common.quality import Grader
from state_estimators.methods import METHODS, Method
from state_estimators.protocol import Estimate, Options, Quality

SYSTEM = system_named("ieee14")
SAMPLES, _ = simulated(SYSTEM, 12)


class Flat:
    """Says 1 pu everywhere, keeps the frames that it is given, and breaks on request."""

    def __init__(self, model, seen, breaks_at):
        self.columns, self.seen, self.breaks_at = len(model.buses), seen, breaks_at

    def update(self, frame):
        self.seen.append(frame)
        return {}

    def estimate(self, heard):
        value = np.nan if len(self.seen) == self.breaks_at else 1
        return Estimate(
            np.full(self.columns, value, complex), np.tile(1e-6 * np.eye(2), (self.columns, 1, 1))
        )


def flat(seen, breaks_at=None, distributed=False):
    return Method("flat", lambda model, _: Flat(model, seen, breaks_at), distributed)


def drive(agent, samples):
    reports = []
    for tick, sample in enumerate(samples):
        agent.take_sample(sample, tick / 30)
        reports += agent.advance(tick / 30, hurry=True)
    return [report for report in reports if hasattr(report, "quality")]


def test_polar_deviations_match_sampling():
    voltage, covariance = 1.05 * np.exp(0.7j), 1e-6 * np.array([[9, 4], [4, 3]])
    noise = np.random.default_rng(0).multivariate_normal([0, 0], covariance, 200_000) @ [1, 1j]
    vm_std, va_std_deg = polar_deviations(np.array([voltage]), covariance[None])
    assert vm_std[0] == pytest.approx(np.abs(voltage + noise).std(), rel=0.01)
    assert va_std_deg[0] == pytest.approx(np.angle(voltage + noise, deg=True).std(), rel=0.01)


def test_grades_follow_what_each_bus_relies_on():
    model = area_model(SYSTEM, SYSTEM.area("A1"))  # buses 1, 2 and 5; one PMU, at 2
    grader = Grader(model)

    def grades(missing, heard):
        present = np.array([name not in missing for name in model.channel_names])
        return [Quality(grade).name[0] for grade in grader.grade(present, heard)]

    assert grades((), ["A2", "A3"]) == ["O", "O", "O"]
    assert grades((), ["A2"]) == ["O", "O", "D"]
    assert grades(["I2-1"], ["A2", "A3"]) == ["U", "D", "O"]
    assert grades(["V2"], ["A2", "A3"]) == ["O", "D", "O"]
    assert grades(["V2"], []) == ["U", "U", "U"]


def test_a_breaker_switches_its_branch_until_it_reports_again():
    seen, samples = [], list(SAMPLES)
    samples[3] = replace(samples[3], breakers={"4-2": False, "2-4": True})
    samples[6] = replace(samples[6], breakers={"4-2": True})
    reports = [frame[0] for frame in run_in_process(SYSTEM, samples, flat(seen), Options())]
    names = np.array([channel.name for channel in SYSTEM.channels])
    missing = [set(names[np.isnan(frame.phasors)]) for frame in seen]
    assert missing[2:7] == [set(), *[{"I2-4", "I4-2"}] * 3, set()]
    assert [int((~report.closed).sum()) for report in reports[2:7]] == [0, 1, 1, 1, 0]
    assert [(e.kind, e.subject) for r in reports for e in r.events] == [
        ("line_open", "2-4"),
        ("line_reclosed", "2-4"),
    ]
    assert not reports[4].quality.any()


@pytest.mark.parametrize("broken", [np.inf, 1e30, complex(0, np.nan)])
def test_a_broken_value_is_a_missing_one(broken):
    seen = []
    sample = replace(SAMPLES[0], phasors=np.r_[broken, SAMPLES[0].phasors[1:]])
    list(run_in_process(SYSTEM, [sample], flat(seen), Options()))
    assert np.flatnonzero(np.isnan(seen[0].phasors)).tolist() == [0]


def test_a_live_area_outlives_its_estimator():
    reports = drive(Agent(SYSTEM, SYSTEM.whole, flat([], breaks_at=4), Options(), live=True), SAMPLES)
    assert [int(report.quality.max()) for report in reports[2:5]] == [0, Quality.UNOBSERVABLE, 0]
    assert reports[3].vm_std.min() == 1
    assert np.isfinite(reports[3].voltage).all()
    assert [event.kind for event in reports[3].events] == ["estimator_restarted"]


def test_a_lossless_run_fails_with_its_estimator():
    with pytest.raises(EstimatorError, match=r"flat failed .* at 1767225600\.100000: .* not finite"):
        list(run_in_process(SYSTEM, SAMPLES, flat([], breaks_at=4), Options()))


def test_a_method_that_tells_its_neighbours_nothing_fails_instead_of_hanging():
    with pytest.raises(EstimatorError, match="one boundary for each neighbour"):
        list(run_in_process(SYSTEM, SAMPLES, flat([], distributed=True), Options()))


@pytest.mark.parametrize("method", ["fused", "mpmhe"])
@pytest.mark.parametrize("spoil", ["stale", "from the future", "emptied"])
def test_a_memory_that_does_not_fit_is_set_aside(method, spoil):
    area = SYSTEM.area("A1")
    samples = [sample.for_area(area) for sample in SAMPLES]
    first, resumed, fresh = (Agent(SYSTEM, area, METHODS[method], Options(), live=True) for _ in range(3))
    drive(first, samples[:6])
    memory = first.memory()
    shift = {"stale": -1000, "from the future": 50, "emptied": 0}[spoil]
    resumed.resume(Memory(memory.frame + shift, memory.arrays if shift else {}))
    reports = drive(resumed, samples[6:])
    assert [event.kind for event in reports[0].events] == ["checkpoint_set_aside"]
    np.testing.assert_array_equal(reports[-1].voltage, drive(fresh, samples[6:])[-1].voltage)


def test_terms_agree_across_every_border_until_a_tie_line_differs():
    system = system_named("ieee118")

    def digests(system):
        return {
            (area.name, border.neighbour): border_terms(system, area, border, "mpmhe").boundary
            for area in system.areas
            for border in area.borders
        }

    before = digests(system)
    assert all(digest == before[b, a] for (a, b), digest in before.items())
    impedance = system.grid.branches.impedance.copy()
    impedance[[system.grid.branch_end[line][0] for line in ("8-30", "34-36")]] *= 1.001  # a tie, and not
    after = digests(
        replace(
            system, grid=replace(system.grid, branches=replace(system.grid.branches, impedance=impedance))
        )
    )
    assert {pair for pair in before if before[pair] != after[pair]} == {("A1", "A2"), ("A2", "A1")}


def test_a_backlog_can_be_worked_off_in_turns():
    agent = Agent(SYSTEM, SYSTEM.whole, flat([]), Options(), live=True)
    for sample in SAMPLES:
        agent.take_sample(sample, 0.0)
    times = []
    while agent.next_wakeup() is not None:
        times.append(next(agent.advance(0.0)).time)
    assert times == [sample.time for sample in SAMPLES]

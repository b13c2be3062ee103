"""Silence, lies and nonsense: the estimate stays finite and honest, and recovers."""

from dataclasses import replace

import numpy as np
import pytest

from coordinator_free_net.messages import BoundaryMessage, Terms, decode, encode
from rigs.fused_trials import Areas, changed, fused, row_of, system_named, trial
from state_estimators.fused import Fused
from state_estimators.protocol import Boundary, ModelError, Options, Quality, Resumable
from topology.power_flow import solve_power_flow


def without_pmus(name, *buses, **fields):
    return changed(name, pmu=[pmu for pmu in system_named(name).spec.pmu if pmu.bus not in buses], **fields)


def assert_never_confidently_wrong(run):
    assert np.isfinite(run.voltage).all()
    assert np.isfinite(run.vm_std).all()
    wrong = (run.sigmas.max(axis=-1) > 6) & (np.abs(run.voltage - run.truth) > 0.02)
    assert not (wrong & (run.quality == Quality.OK)).any()


def test_through_ten_seconds_of_silence_deviations_grow_and_afterwards_accuracy_returns():
    made = trial("ieee14", "off nominal", frames=400)
    made.turn(0.005 * (np.arange(400) > 100))
    made.record()
    made.phasors[60:360], made.frequency[60:360] = np.nan, np.nan
    run = fused(made)
    assert (run.quality[60:360] == Quality.UNOBSERVABLE).all()
    assert (np.diff(run.va_std_deg[67:200], axis=0) > 0).all()
    assert run.sigmas[60:360].max() < 3
    assert run.errors[390:].mean() < 1.2e-3
    assert (run.quality[360:] == Quality.OK).all()


def test_an_area_whose_pmus_stop_is_carried_by_its_neighbours():
    made = trial("ieee118", "off nominal", frames=90)
    area = made.system.areas[0]
    made.turn(0.05 * (np.arange(90) > 40))
    made.record().phasors[30:, area.channel_rows] = np.nan
    run = fused(made)
    assert np.abs(run.voltage - run.truth)[40:].max() < 0.01
    assert (run.quality[30:, area.bus_rows] != Quality.OK).all()
    assert run.coverage > 0.9


def test_lost_messages_cost_only_a_little_accuracy():
    made, random = trial("ieee14", "swing", frames=100), np.random.default_rng(0)
    run = fused(made, lambda frame, sender, receiver, message: message if random.random() < 0.5 else None)
    assert run.errors.mean() < 1.6 * fused(made).errors.mean()
    assert run.coverage > 0.85
    assert (run.quality == Quality.DEGRADED).any()


LIES = {
    "shifted": lambda m: replace(m, vectors=m.vectors + 0.2),
    "sure of nonsense": lambda m: replace(m, vectors=m.vectors[:, ::-1] * 3, matrices=m.matrices * 0),
    "absurd": lambda m: replace(m, vectors=m.vectors * 1e19),
    "not finite": lambda m: replace(m, matrices=m.matrices * np.nan),
    "indefinite": lambda m: replace(m, matrices=-1e3 * np.eye(m.vectors.shape[1])[None]),
    "short": lambda m: Boundary(m.vectors[:, 2:], m.matrices[:, 2:, 2:], m.notes),
    "empty": lambda m: Boundary(np.empty((0, 0)), np.empty((0, 0, 0))),
}


@pytest.mark.parametrize("lie", LIES)
def test_a_lying_neighbour_is_set_aside_and_does_no_more_than_a_silent_one(lie):
    made = trial("ieee118", frames=14)

    def post(tell):
        return lambda frame, sender, _, message: tell(message) if sender == "A3" and frame > 5 else message

    lied, silent = fused(made, post(LIES[lie])), fused(made, post(lambda _: None))
    neighbours = [border.neighbour for border in made.system.area("A3").borders]
    assert all(lied.estimates[-1][name].set_aside == ("A3",) for name in neighbours)
    assert np.abs(lied.voltage - silent.voltage).max() < 1e-9


@pytest.mark.parametrize("value", [1e9, 1e300, np.inf, 0])
@pytest.mark.parametrize("start", [0, 20])
def test_an_absurd_voltage_that_only_the_neighbours_can_check_is_thrown_out(value, start):
    made = trial("ieee14-minimal", frames=50)
    made.phasors[start:, 0] = value
    run = fused(made)
    assert_never_confidently_wrong(run)
    assert run.errors[-1] < 2e-3
    assert [event[1:] for event in run.events("bad_channel")] == [("bad_channel", "V2")]


def test_a_conflict_that_nothing_can_settle_is_not_called_ok():
    system = system_named("ieee14-minimal")
    first, second, *rest = system.spec.area
    merged = first.model_copy(update={"buses": [bus for a in (first, second, rest[0]) for bus in a.buses]})
    made = trial(without_pmus("ieee14-minimal", 7, 9, area=[merged, rest[1]]), frames=30)
    made.phasors[:, 0] *= 1.1
    run = fused(made)
    assert_never_confidently_wrong(run)
    assert run.estimates[-1][first.name].set_aside


IDLE_SPUR_CASE = """mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 220 1 1.1 0.9; 2 1 0 0 0 0 1 1 0 220 1 1.1 0.9;
           3 1 0 0 0 0 1 1 0 220 1 1.1 0.9; 4 1 50 10 0 0 1 1 0 220 1 1.1 0.9];
mpc.gen = [1 0 0 99 -99 1 100 1 99 0];
mpc.branch = [1 2 0 0.02 0 0 0 0 0 0 1; 1 3 0 0.02 0 0 0 0 0 0 1;
              2 3 0 5 0 0 0 0 0 0 1; 3 4 0 0.05 0 0 0 0 0 0 1];
"""
IDLE_SPUR_SYSTEM = """case = "spur.m"
frequency = 50
rate = 50
zero_injection = [3]
area = [{ name = "A", buses = [1, 2, 3] }, { name = "B", buses = [4] }]
pmu = [{ bus = 1 }, { bus = 4 }]
"""


def test_a_slight_difference_at_the_border_is_not_blamed_on_a_channel_that_it_barely_sees(tmp_path):
    """Line 1-2 reads zero, which makes it suspect. A hundredth of bus 2's error would reach the border."""
    (tmp_path / "spur.m").write_text(IDLE_SPUR_CASE)
    (tmp_path / "spur.toml").write_text(IDLE_SPUR_SYSTEM)
    made = trial(system_named(tmp_path / "spur.toml"), frames=60)

    def post(frame, sender, receiver, message):
        drift = 3e-5 * max(frame - 30, 0) * (sender == "B")
        return replace(message, vectors=message.vectors + np.array([0, drift, 0, 0]))

    run = fused(made, post)
    assert np.abs(run.voltage - run.truth)[30:].max() < 5e-3
    assert run.vm_std[30:].max() < 5e-3


def test_an_area_with_no_pmu_works_with_help_and_says_when_that_is_gone():
    made = trial(without_pmus("ieee14", 13), "off nominal", frames=90)
    run = fused(made, lambda frame, sender, receiver, message: message if frame < 60 else None)
    helped = made.system.area("A4").bus_rows
    assert (run.quality[:60, helped] == Quality.OK).all()
    assert (run.quality[60:, helped] == Quality.UNOBSERVABLE).all()
    assert np.abs(run.voltage - run.truth)[15:, helped].max() < 0.03
    assert (np.diff(run.vm_std[59:, helped], axis=0) > 0).all()
    assert run.sigmas[60:, helped].max() < 2


def test_the_deviation_of_an_unobservable_area_allows_for_a_change_of_frequency():
    made = trial(without_pmus("ieee14", 13), frames=90)
    made.turn(0.03 * (np.arange(90) > 30))
    run = fused(made.record(), lambda frame, sender, receiver, message: message if frame < 30 else None)
    assert run.sigmas[30:, made.system.area("A4").bus_rows].max() < 3


def test_the_deviation_of_an_unobservable_bus_allows_for_a_disturbance():
    made = trial("ieee14", frames=45)
    made.truth[40:] *= 0.95
    bus = made.system.grid.position[8]
    made.truth[40:, bus] *= 0.95
    made.record().phasors[25:, row_of(made, "I7-8")] = np.nan
    assert fused(made).sigmas[40:, bus].max() < 2.5


def test_a_repaired_voltage_comes_back_though_its_angle_has_drifted_unseen():
    made = trial("ieee118-minimal", frames=100)
    grid, row = made.system.grid, row_of(made, "V9")
    made.truth[:, [grid.position[bus] for bus in (8, 9, 10)]] *= np.exp(1j * np.linspace(0, 0.2, 100))[
        :, None
    ]
    made.record().phasors[10:80, row] *= 1.2
    events = fused(made).events("bad_channel", "channel_recovered")
    assert [kind for _, kind, subject in events if subject == "V9"] == ["bad_channel", "channel_recovered"]


def test_a_zero_injection_makes_a_bus_observable():
    bus = system_named("ieee14").grid.position[8]
    blind, told = (fused(trial(without_pmus("ieee14", 7, zero_injection=z), frames=30)) for z in ([], [7]))
    assert (blind.quality[:, bus] == Quality.UNOBSERVABLE).all()
    assert (told.quality[:, bus] == Quality.OK).all()
    assert abs(told.voltage[-1, bus] - told.truth[-1, bus]) < 3e-3


def test_a_false_zero_injection_is_dropped_and_reported():
    made = trial(changed("ieee14", zero_injection=[7]), frames=40)
    grid = made.system.grid
    load = grid.buses.load + 0.2 * (grid.buses.number == 7)
    made.truth[:] = solve_power_flow(replace(grid, buses=replace(grid.buses, load=load)))
    run = fused(made.record())
    assert [event[1:] for event in run.events()] == [("bad_channel", "Z7")]
    assert run.errors[-1] < 1e-3


@pytest.mark.parametrize("scenario", ["fault and clearing", "dropouts", "noise / 10"])
def test_every_message_passes_the_wire_unchanged(scenario):
    def wire(frame, sender, receiver, sent):
        terms = Terms("fused", 30, "0")
        got = decode(
            encode(BoundaryMessage(sender, receiver, frame, terms, sent.vectors, sent.matrices, sent.notes))
        )
        assert np.array_equal(got.matrices, sent.matrices)
        return sent

    fused(trial("ieee14", scenario, frames=60, heavy=True), wire)


def test_a_restored_estimator_goes_on_exactly():
    made = trial("ieee14", "trip and reclosing", frames=90, heavy=True)
    first, second = Areas(made.system), Areas(made.system)
    first.run(made, frames=slice(55))
    for name, estimator in second.estimators.items():
        assert isinstance(estimator, Resumable)
        estimator.restore(first.estimators[name].snapshot())
    one, other = (areas.run(made, frames=slice(55, None)) for areas in (first, second))
    assert np.array_equal(one.voltage, other.voltage)
    assert np.array_equal(one.vm_std, other.vm_std)
    assert one.events() == other.events() != []


def test_a_foreign_or_damaged_snapshot_is_refused():
    areas = Areas(system_named("ieee14"))
    areas.run(trial("ieee14", frames=3))
    saved = areas.estimators["A2"].snapshot()
    damaged = [saved | {key: array[..., None]} for key, array in saved.items()]
    for arrays in (areas.estimators["A1"].snapshot(), {}, saved | {"modes": 2 * saved["modes"]}, *damaged):
        with pytest.raises(ModelError, match="does not fit"):
            areas.estimators["A2"].restore(arrays)


def test_bounds_are_refused():
    with pytest.raises(ModelError, match="no bounds"):
        Fused(Areas(system_named("ieee14")).models["A1"], Options(bounds=(0.9, 1.1, -1, 1)))

"""`pmhe` and `mpmhe` beside a neighbour that is silent, restarted, ill-shaped or wrong."""

from dataclasses import replace

import numpy as np
import pytest

from state_estimators.protocol import Boundary, Quality
from tests.state_estimators.lockstep import Lockstep, amse, channel, recording

pytestmark = pytest.mark.parametrize("method", ["pmhe", "mpmhe"])


def from_a2(change):
    return lambda sender, _, boundary: change(boundary) if sender == "A2" else boundary


def set_aside(run):
    return {name for frame in run.estimates for estimate in frame.values() for name in estimate.set_aside}


def turned(rig, phasors, truth, angles):
    moved = truth * np.exp(1j * np.asarray(angles))[:, None]
    return phasors + (rig.system.h @ (moved - truth).T).T, moved


def test_silence_degrades_only_the_buses_that_used_the_neighbour_and_heals(method):
    phasors, truth = recording(frames=110)
    rig, undisturbed = Lockstep("ieee14", method), Lockstep("ieee14", method).run(phasors)
    rig.run(phasors[:30])
    silent = rig.run(phasors[30:70], from_a2(lambda _: None))
    healed = rig.run(phasors[70:])
    assert (silent.quality[0] == Quality.OK).all()  # it still had the message of the frame before
    assert {tuple(rig.system.buses[row > 0]) for row in silent.quality[1:]} == {(2, 9)}
    assert (silent.deviation[-1, [1, 8]] > 1.05 * undisturbed.deviation[69, [1, 8]]).all()
    assert (np.abs(silent.voltage - truth[30:70]) < 5 * silent.deviation).all()
    assert (healed.quality[1:] == Quality.OK).all()
    assert np.abs(healed.voltage[30:] - undisturbed.voltage[100:]).max() < 0.5 * healed.deviation.min()
    assert not set_aside(silent) | set_aside(healed)


def test_a_silent_neighbours_buses_stay_honest_though_the_grid_turns(method):
    rig = Lockstep("ieee14", method)
    phasors, truth = turned(rig, *recording(frames=110), np.clip(np.arange(110) - 10, 0, 50) * 0.008)
    rig.run(phasors[:10])
    silent = rig.run(phasors[10:], lambda *_: None)
    for area in rig.areas:
        estimate, rows = silent.estimates[-1][area.name], area.grid.buses.number - 1
        assert (np.abs(estimate.voltage - truth[-1, rows]) < 5 * np.sqrt(estimate.covariance[:, 0, 0])).all()


def test_a_neighbour_without_data_does_not_drag_the_area(method):
    rig = Lockstep("ieee14", method)
    phasors, truth = turned(rig, *recording(frames=90), np.clip(np.arange(90) - 10, 0, 30) * 0.008)
    blind = rig.system.area("A2")
    phasors[10:, blind.channel_rows] = np.nan
    run = rig.run(phasors)
    assert (run.quality[10:, blind.bus_rows] == Quality.UNOBSERVABLE).all()
    assert (np.abs(run.voltage - truth)[-1] < 5 * run.deviation[-1]).all()
    assert not set_aside(run)


def test_a_bus_known_only_through_a_neighbour_is_unobservable_without_it(method):
    phasors, truth = recording(frames=40)
    rig = Lockstep("ieee14", method)
    phasors[:, channel(rig.system, "V2")] = np.nan
    helped, alone = rig.run(phasors[:20]), rig.run(phasors[20:], from_a2(lambda _: None))
    assert helped.quality[[0, -1], 0].tolist() == [Quality.UNOBSERVABLE, Quality.OK]
    assert abs(helped.voltage - truth[:20])[-1, 0] < 0.01
    assert (alone.quality[1:, 0] == Quality.UNOBSERVABLE).all()
    assert alone.deviation[-1, 0] > 0.1


def test_a_restarted_neighbour_is_taken_back_at_once(method):
    phasors, _ = recording(frames=70)
    rig, undisturbed = Lockstep("ieee14", method), Lockstep("ieee14", method).run(phasors)
    rig.run(phasors[:30])
    rig.restart("A2")
    run = rig.run(phasors[30:])
    assert not set_aside(run)
    assert (run.quality == Quality.OK).all()
    assert np.abs(run.voltage[30:] - undisturbed.voltage[60:]).max() < 0.5 * run.deviation.min()


SPOILERS = {
    "empty": lambda b: Boundary(np.zeros((0, 0)), np.zeros((0, 0, 0))),
    "more blocks": lambda b: Boundary(np.tile(b.vectors, (2, 1)), np.tile(b.matrices, (2, 1, 1))),
    "not finite": lambda b: replace(b, vectors=b.vectors * np.nan),
    "huge": lambda b: Boundary(b.vectors * 1e19, b.matrices * 1e19),
    "indefinite": lambda b: replace(b, matrices=-b.matrices),
    "certain": lambda b: replace(b, matrices=0 * b.matrices),
    "half as much again": lambda b: replace(b, vectors=1.5 * b.vectors),
}


@pytest.mark.parametrize("spoil", SPOILERS.values(), ids=SPOILERS)
def test_a_bad_neighbour_is_set_aside_as_if_silent_and_then_taken_back(method, spoil):
    phasors, _ = recording(frames=30)
    runs = []
    for change in (spoil, lambda _: None):
        rig = Lockstep("ieee14", method)
        rig.run(phasors[:10])
        runs.append((rig.run(phasors[10:20], from_a2(change)), rig.run(phasors[20:])))
    (spoiled, after), (silent, _) = runs
    assert all(frame["A1"].set_aside == ("A2",) for frame in spoiled.estimates)
    assert np.array_equal(spoiled.voltage, silent.voltage)
    assert np.array_equal(spoiled.quality, silent.quality)
    assert not set_aside(after)


def test_a_wrong_neighbour_is_not_cleared_by_a_frame_without_evidence(method):
    phasors, truth = recording(frames=20)
    phasors[10] = np.nan
    run = Lockstep("ieee14", method).run(phasors, from_a2(SPOILERS["half as much again"]))
    assert amse(run.voltage[5:], truth[5:]) < 4e-3


@pytest.mark.parametrize("offset_hz", [0.05, -0.5])
def test_honest_areas_never_set_each_other_aside_however_they_lag(method, offset_hz):
    rig = Lockstep("ieee118", method)
    angles = 2 * np.pi * offset_hz * np.arange(70) / 30
    run = rig.run(turned(rig, *recording("ieee118", frames=70, noise="heavy"), angles)[0])
    assert not set_aside(run)
    assert (run.quality[10:] == Quality.DEGRADED).mean() > 0.99


def test_an_area_back_from_an_outage_catches_up_with_a_grid_that_has_turned(method):
    rig = Lockstep("ieee14", method)
    phasors, truth = turned(rig, *recording(frames=40), np.clip(np.arange(40) - 10, 0, 20) * 0.008)
    phasors[10:30] = np.nan
    run = rig.run(phasors)
    assert (np.abs(run.voltage - truth) < 5 * run.deviation).all()
    assert (run.quality[32:] == Quality.OK).all()


def test_a_neighbour_that_cannot_be_checked_is_taken_back_too(method):
    phasors, _ = recording("ieee118-minimal", frames=6)
    rig = Lockstep("ieee118-minimal", method)
    links = [(model, link) for model in rig.models.values() for link in model.links]
    assert any(not model.h[:, link.far].nnz for model, link in links)
    assert set_aside(rig.run(phasors[:3], lambda _, __, boundary: SPOILERS["huge"](boundary)))
    assert not set_aside(rig.run(phasors[3:]))

"""Buses that no PMU sees, from the case and from SCADA."""

import numpy as np
import pytest

from pmu_stream.synthetic.field.thinning import thinned
from rigs.field_trials import as_one_area, rms, trial
from rigs.schedules import system_named
from state_estimators.protocol import Quality

LATE = slice(60, None)


def unchanged(value):
    return value


@pytest.fixture(scope="module")
def system():
    return thinned(system_named("ieee14"), 2)


@pytest.fixture(scope="module")
def with_scada(system):
    return trial(system, 300, scada=unchanged)


def test_scada_narrows_the_inferred_buses_honestly(system, with_scada):
    alone, inferred = trial(system, 120), with_scada.quality[-1] == Quality.INFERRED
    assert inferred.sum() == 7
    assert with_scada.vm_std[-1, inferred].mean() < 0.6 * alone.vm_std[-1, inferred].mean()
    assert with_scada.error(LATE, inferred) < 0.8 * alone.error(LATE, inferred)
    for run in (alone, with_scada):
        assert np.abs(run.sigmas(LATE)).max() < 4
        assert not run.events()


def test_inferred_buses_follow_a_switching_with_no_scan(system):
    run = trial(system, 70, "trip:4-5@2")
    inferred = run.quality[-1] == Quality.INFERRED
    turn = run.truth[:, [system.grid.position[system.pmus[0].bus]]]
    true, found = (np.diff((v / turn)[[59, 67]][:, inferred], axis=0) for v in (run.truth, run.voltage))
    assert rms(found - true) < 0.2 * rms(true)


def test_a_line_that_only_scada_meters_is_found_open_and_reclosed():
    system = thinned(as_one_area(system_named("ieee14")), 1)
    run = trial(system, 450, "trip:6-13@1-8", scada=unchanged)
    switchings = [event[1:3] for event in run.events() if "scada" not in event[1]]
    assert switchings == [("line_open", "6-13"), ("line_reclosed", "6-13")]
    for frames in (slice(220, 240), slice(430, None)):
        assert np.abs(run.sigmas(frames)).max() < 4


def test_scada_that_moves_fast_is_not_called_bad(system):
    assert len(trial(system, 450, scenario="field-day", scada=unchanged).named()) <= 2


@pytest.mark.parametrize(
    ("kind", "element", "spoil"),
    [("p", "12-6", lambda value: value + 0.5), ("vm", "14", lambda _: 0.9), ("p", "9-14", lambda v: -5 * v)],
)
def test_a_bad_scada_value_is_named_and_does_no_harm(system, with_scada, kind, element, spoil):
    def spoilt(value):
        is_hit = (value.kind, value.element) == (kind, element)
        return value._replace(value=spoil(value.value)) if is_hit else value

    run = trial(system, 300, scada=spoilt)
    assert run.named() == {("bad_scada", f"{kind} {element}")}
    assert run.error(LATE) < 1.3 * with_scada.error(LATE)


def test_one_pmu_infers_a_whole_grid_of_areas():
    run = trial(thinned(system_named("ieee118-field"), 1), 45)
    assert set(run.quality[-1]) == {Quality.OK, Quality.INFERRED}
    assert np.abs(run.sigmas(slice(30, None))).max() < 4


def test_a_large_area_whose_pmus_all_fall_silent_knows_no_angle():
    def silenced(frame, phasors):
        phasors[:] = np.nan if frame >= 20 else phasors

    run = trial(as_one_area(system_named("ieee118-field")), 30, edit=silenced)
    assert (run.quality[-1] == Quality.UNOBSERVABLE).all()
    assert run.va_std_deg[-1].min() > 45

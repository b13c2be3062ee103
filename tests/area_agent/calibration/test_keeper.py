"""The calibration file: what it keeps, for whom, and what happens to one that cannot be used."""

import errno
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, replace

import numpy as np
import pytest
import structlog

from area_agent.calibration.entry import HISTORY_LENGTH, error_names, next_entry
from area_agent.calibration.file import Content, read_calibrations, write_calibrations
from area_agent.calibration.keeper import CalibrationKeeper
from area_agent.in_process import run_in_process
from area_agent.model import area_model
from area_agent.plan import working_areas
from rigs.schedules import simulated, system_named
from state_estimators.methods import METHODS
from state_estimators.protocol import Options
from tests.area_agent.learner import LEARNER, calibration_of
from user_files.errors import InputError

SYSTEM, LOG = system_named("ieee14"), structlog.get_logger()
MODEL = area_model(SYSTEM, SYSTEM.area("A2"))
CENTRAL = replace(LEARNER, distributed=False)


def keeper_of(path, method=LEARNER, system=SYSTEM, areas=None):
    return CalibrationKeeper(path, system, areas or working_areas(system, method), method, Options(), LOG)


def learn(path, method=LEARNER, system=SYSTEM, frames=9):
    """Three turns of the slow loop. Gives every report."""
    with keeper_of(path, method, system) as keeper:
        samples = simulated(system, frames)[0]
        run = run_in_process(system, samples, method, Options(), calibrations=keeper.recalled)
        return [report for reports in keeper.watch(run) for report in reports]


def turns(path):
    return sorted((e.area, int(e.calibration.horizon["turns"])) for e in read_calibrations(path).entries)


def test_a_run_goes_on_from_the_last_and_leaves_nothing_else_behind(tmp_path):
    path = tmp_path / "c"
    path.touch()
    learn(path)
    last = [report.calibration for report in learn(path) if report.calibration and report.area == "A2"][-1]
    assert turns(path) == [(name, 6) for name in SYSTEM.area_names]
    (entry,) = [entry for entry in read_calibrations(path).entries if entry.area == "A2"]
    np.testing.assert_equal(asdict(entry.calibration), asdict(last))
    assert [reading.turn for reading in entry.history] == [1, 2, 3, 4, 5, 6]
    assert entry.history[0].errors[0] == pytest.approx([0.005, 0.001])
    assert list(tmp_path.iterdir()) == [path]


def test_another_division_into_areas_gets_what_is_known_by_name_and_loses_no_entry(tmp_path):
    path, random = tmp_path / "c", np.random.default_rng(0)
    entries, gains, errors = [], {}, {}
    for run, area in enumerate(SYSTEM.areas):
        plain = calibration_of(area_model(SYSTEM, area), 3)
        gain, error = (
            random.normal(1, 0.01, len(plain.gain)) + 0j,
            random.normal(0, 0.1, plain.nameplate.shape),
        )
        entries.append(next_entry(None, replace(plain, gain=gain, branch_error=error), 0.0, float(run)))
        gains |= dict(zip(plain.channels, gain, strict=True))
        errors |= dict(zip(plain.branches, error, strict=True))  # a tie line's comes from the later run
    write_calibrations(path, Content(tuple(entries)))
    with keeper_of(path, CENTRAL) as keeper:
        merged = keeper.recalled["all"]
    np.testing.assert_equal(dict(zip(merged.channels, merged.gain, strict=True)), gains)
    np.testing.assert_equal(dict(zip(merged.branches, merged.branch_error, strict=True)), errors)
    assert (merged.horizon, merged.model_digest) == ({}, "")
    learn(path, CENTRAL)
    assert turns(path) == [*((name, 3) for name in SYSTEM.area_names), ("all", 6)]


def test_an_area_that_loses_channels_keeps_their_calibration_for_when_they_return(tmp_path):
    path = tmp_path / "c"
    learn(path, CENTRAL)
    learn(path, CENTRAL, system_named("ieee14-minimal"))
    assert turns(path) == [("all", 3), ("all", 6)]
    with keeper_of(path, CENTRAL) as keeper:
        assert len(keeper.recalled["all"].channels) == len(SYSTEM.channels)
    learn(path, CENTRAL)
    assert len(turns(path)) == 1


def test_areas_that_share_a_file_lose_none_of_each_other(tmp_path):
    reports = learn(tmp_path / "whole", frames=30)

    def keep(area):
        for report in reports:
            if report.calibration and report.area == area.name:
                with keeper_of(tmp_path / "c", areas=[area]) as keeper:
                    keeper.take(report)

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(keep, SYSTEM.areas))
    assert [len(entry.history) for entry in read_calibrations(tmp_path / "c").entries] == [10] * 4


def rewritten(**changes):
    def spoil(path):
        with np.load(path) as saved:
            arrays = {key: changes.get(key.rpartition("/")[2], saved[key]) for key in saved}
        with path.open("wb") as file:
            np.savez(file, **{key: array for key, array in arrays.items() if array is not None})

    return spoil


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "corrupt"),
        (lambda path: path.write_text("someone's notes"), "corrupt"),
        (rewritten(format=2), "format 2"),
        (rewritten(kind=None), "not a calibration"),
        (rewritten(gain=None), "lacks 'gain'"),
        (rewritten(gain=np.ones(1, complex)), "`gain` is unsound"),
        (rewritten(branch_declared=np.full(3, np.nan)), "`branch_declared` is unsound"),
        (rewritten(area=np.array([{}])), "corrupt"),  # a pickle
    ],
)
def test_an_unusable_file_is_set_aside_and_announced(tmp_path, spoil, cause):
    path = tmp_path / "c"
    learn(path)
    spoil(path)
    content = path.read_bytes()
    (event,) = [event for report in learn(path) for event in report.events]
    assert event.kind == "calibration_set_aside"
    assert cause in event.detail
    assert (tmp_path / "c.set-aside-1").read_bytes() == content
    assert turns(path) == [(name, 3) for name in SYSTEM.area_names]


def test_an_entry_that_the_method_refuses_costs_only_that_area(tmp_path):
    path = tmp_path / "c"
    learn(path)
    first, *others = read_calibrations(path).entries
    unsound = replace(first, calibration=replace(first.calibration, horizon={"turns": np.array(-1)}))
    write_calibrations(path, Content((unsound, *others)))
    assert [event.subject for report in learn(path) for event in report.events] == ["A1"]
    assert turns(path) == [("A1", 3), ("A2", 6), ("A3", 6), ("A4", 6)]
    assert turns(tmp_path / "c.set-aside-1")[0] == ("A1", -1)


def test_a_full_disk_keeps_the_old_file_and_fails_the_run(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    learn(tmp_path / "c")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"not saved \(No space left"):
        learn(tmp_path / "c")
    assert turns(tmp_path / "c")[0] == ("A1", 3)


@pytest.mark.parametrize(
    ("name", "method", "cause"),
    [
        ("c", METHODS["fused"], "learns no calibration"),
        ("no/c", LEARNER, "cannot keep"),
        ("", LEARNER, "cannot keep"),
    ],
)
def test_what_cannot_work_is_refused_at_the_start(tmp_path, name, method, cause):
    with pytest.raises(InputError, match=cause):
        keeper_of(tmp_path / name, method)
    assert not list(tmp_path.iterdir())


def test_the_history_is_bounded_and_spans_the_whole_time():
    entry, calibration = None, calibration_of(MODEL, 1)
    for turn in range(2000):
        entry = next_entry(entry, calibration, turn, 0.0)
    kept = np.array([reading.turn for reading in entry.history])
    assert (len(kept), kept[0], kept[-1]) == (HISTORY_LENGTH, 1, 2000)
    assert kept[1] < 20
    assert np.diff(kept).max() < 250


def test_the_history_follows_names_and_forgets_a_branch_whose_nameplate_changed():
    old = calibration_of(MODEL, 1)
    old = replace(old, gain=np.linspace(0.9, 1.1, len(old.gain)) + 0j)
    nameplate = old.nameplate.copy()
    nameplate[0, 1] *= 1.1
    new = replace(old, channels=old.channels[::-1], nameplate=nameplate, model_digest="other")
    earlier = next_entry(next_entry(None, old, 0, 0), new, 1, 0).history[0].errors[:, 0]
    by_name = dict(zip(error_names(new), earlier, strict=True))
    assert by_name[old.channels[0], "ratio"] == pytest.approx(-0.1)
    assert {name for (name, _), value in by_name.items() if np.isnan(value)} == {old.branches[0]}

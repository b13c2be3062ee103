"""An area over months: its calibration outlives it, its files are rotated, and its model changes."""

import json
import os
import shutil
import signal
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import pytest

from area_agent.calibration.file import read_calibrations
from rigs.commands import gridhorizon, wait_until
from rigs.live_grid import live_grid, read_rows
from tests.results import assert_same_estimates
from topology.formats.matpower_writer import matpower_text

LEARNER = f"{Path(__file__).parents[1] / 'area_agent/learner.py'}:Learner"


def turns_shown(rows):
    return [round(1e6 * (float(row["vm_pu"]) - 1)) for row in rows]


def status_of(grid, status):
    done = gridhorizon("status", grid.path, "--area", "A2", "--json", "--wait", 30, status=status)
    return json.loads(done.stdout)["areas"]["A2"]


def test_calibration_survives_a_killed_worker_and_a_killed_area(tmp_path):
    with live_grid(tmp_path, "ieee14", deadline_ms=300) as grid:
        file, events = tmp_path / "A2.calibration", tmp_path / "events.csv"
        file.write_text("not a calibration")
        (tmp_path / "checkpoint").write_text("nor a checkpoint")
        flags = ["-m", LEARNER, "--calibration", file]
        area = grid.start_area("A2", *flags, "--events", events, "--checkpoint", tmp_path / "checkpoint")
        grid.start_replay("--scenario", "constant", wait_s=0)

        def turns_saved():
            return (
                file.exists()
                and file.stat().st_size > 100
                and read_calibrations(file).entries[0].history[-1].turn
            )

        wait_until(lambda: turns_saved() >= 2, "a calibration")
        (worker,) = psutil.Process(area.pid).children()
        worker.kill()
        before = grid.metrics("A2")["gridhorizon_slow_loop_seconds_count",]
        wait_until(lambda: turns_saved() > before + 1, "another worker")
        assert grid.metrics("A2")["gridhorizon_slow_loop_seconds_sum",] > 0
        area.kill()
        area.wait()

        saved = turns_saved()
        grid.output("A2").unlink()
        grid.start_area("A2", *flags)
        grid.wait_for_more(20, ["A2"])
        assert grid.stop("A2") == [0]
        shown = turns_shown(read_rows(grid.output("A2")))
        assert shown[0] == saved
        assert shown[-1] == turns_saved()
        kinds = Counter(row["kind"] for row in read_rows(events))
        assert (kinds["calibration_set_aside"], kinds["checkpoint_set_aside"]) == (1, 1)
        assert Counter(entry["event"] for entry in grid.log("A2"))["checkpoint_set_aside"] == 1


def test_sighup_takes_up_a_changed_model_and_loses_no_frame_nor_calibration(tmp_path):
    with live_grid(tmp_path, "ieee14", deadline_ms=300) as grid:
        spec, case = grid.system.spec, grid.system.grid
        events, record = tmp_path / "events.csv", tmp_path / "in.csv"
        area = grid.start_area("A2", "-m", LEARNER, "--events", events, "--record", record)
        grid.start_replay("--scenario", "constant", wait_s=0)
        wait_until(
            lambda: grid.frame_count("A2") and turns_shown(read_rows(grid.output("A2"))[-2:-1])[0], "a turn"
        )

        def hang_up(event, count=1):
            area.send_signal(signal.SIGHUP)
            wait_until(lambda: sum(entry["event"] == event for entry in grid.log("A2")) == count, event)

        events.rename(tmp_path / "events.1")
        hang_up("model_unchanged")
        wait_until(events.exists, "a new events file")

        grid.path.write_text("rate = = 30")
        hang_up("reload_refused")
        grid.write(spec.model_copy(update={"rate": 60}))
        hang_up("reload_refused", 2)
        assert any("cannot change its `rate`" in fault for fault in status_of(grid, 1)["faults"])

        # Other line data, a PMU with a channel less, and another that no source has.
        branches = replace(case.branches, impedance=1.1 * case.branches.impedance)
        (tmp_path / "new.m").write_text(matpower_text(replace(case, branches=branches)))
        own = grid.system.area("A2")
        pmu = own.pmus[0]
        fewer = pmu.spec.model_copy(
            update={"channels": [c.name for c in (pmu.channels[0], *pmu.channels[2:])]}
        )
        extra = type(pmu.spec)(bus=int(next(b for b in own.buses if b not in [p.bus for p in own.pmus])))
        pmus = [fewer if each.bus == pmu.bus else each for each in spec.pmu]
        grid.write(spec.model_copy(update={"case": "new.m", "pmu": [*pmus, extra]}))
        hang_up("model_reloaded")
        grid.wait_for_event("A2", "pmu_silent", subject=str(extra.bus))
        troubles = status_of(grid, 1)["troubles"]
        assert troubles[0] == f"1 of {len(own.pmus) + 1} PMUs silent ({extra.bus})"
        assert not any("reload" in trouble for trouble in troubles)
        assert grid.stop("A2") == [0]

        assert set(np.diff(grid.frames("A2"))) == {1}
        assert np.diff(turns_shown(read_rows(grid.output("A2")))).min() == 0
        kinds = [row["kind"] for row in read_rows(events) if "reload" in row["kind"]]
        assert kinds == ["reload_refused", "reload_refused", "model_reloaded"]
        first, *_, last = recorded = read_rows(record)
        assert len(recorded) == grid.frame_count("A2")
        gone, kept = (f"{channel.name}.mag" for channel in pmu.channels[1:3])
        assert (bool(first[gone]), bool(last[gone])) == (True, False)
        assert abs(float(last[kept]) - float(first[kept])) < 0.08


def test_run_and_estimate_learn_the_same_and_a_killed_live_area_goes_on_from_it(tmp_path):
    with live_grid(tmp_path, "ieee14", deadline_ms=300, method="hybrid") as grid:
        recording, files = tmp_path / "rec.csv", {name: tmp_path / name for name in ("estimate", "run")}
        gridhorizon("simulate", grid.path, "--scenario", "field", "--frames", 45, "-o", recording)
        gridhorizon("estimate", grid.path, recording, "-o", os.devnull, "--calibration", files["estimate"])
        shutil.copy(files["estimate"], files["run"])
        for job, flag in (("estimate", []), ("run", ["--recording"])):
            gridhorizon(
                job, grid.path, *flag, recording, "-o", f"{files[job]}.csv", "--calibration", files[job]
            )
        assert_same_estimates(read_rows(tmp_path / "run.csv"), read_rows(tmp_path / "estimate.csv"))

        def history(path):
            return {e.area: np.array([r.errors for r in e.history]) for e in read_calibrations(path).entries}

        learnt = history(files["estimate"])
        for name, errors in history(files["run"]).items():
            assert errors == pytest.approx(learnt[name], abs=1e-4)

        area = grid.start_area("A2", "--calibration", files["run"])
        grid.start_replay("--scenario", "field", wait_s=0)
        wait_until(lambda: len(history(files["run"])["A2"]) > len(learnt["A2"]), "the worker's first result")
        area.kill()
        area.wait()
        kept = history(files["run"])
        assert kept.keys() == learnt.keys()
        grid.start_area("A2", "--calibration", files["run"])
        wait_until(lambda: len(history(files["run"])["A2"]) > len(kept["A2"]), "a result after the restart")
        assert grid.stop("A2") == [0]
        np.testing.assert_array_equal(history(files["run"])["A2"][: len(kept["A2"])], kept["A2"])
        assert not [
            entry for entry in grid.log("A2") if "set_aside" in entry["event"] or entry["level"] == "error"
        ]

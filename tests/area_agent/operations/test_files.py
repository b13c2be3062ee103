"""Checkpoints and appended outputs."""

import errno
import os
import shutil
import subprocess
import threading
from pathlib import Path

import numpy as np
import pytest
import structlog
from structlog.testing import capture_logs

from area_agent.model import area_model
from area_agent.operations.appended_file import AppendedFile
from area_agent.operations.background import Background
from area_agent.operations.checkpoint import CheckpointFile
from area_agent.stepper import Memory
from rigs.schedules import run_network, simulated, system_named
from state_estimators.methods import METHODS
from state_estimators.protocol import Options
from user_files.errors import InputError

SYSTEM = system_named("ieee14")
LOG = structlog.get_logger()
MEMORY = Memory(53_016_768_000, {"mean": np.arange(600.0), "a/b": np.array([1j])})


def checkpoint(path, area="A1", method="mpmhe", **options):
    return CheckpointFile(path, area_model(SYSTEM, SYSTEM.area(area)), method, Options(**options))


def test_a_checkpoint_comes_back_as_it_was_saved(tmp_path):
    checkpoint(tmp_path / "c").save(MEMORY)
    memory = checkpoint(tmp_path / "c").load(LOG)
    assert memory.frame == MEMORY.frame
    np.testing.assert_equal(dict(memory.arrays), MEMORY.arrays)
    assert [path.name for path in tmp_path.iterdir()] == ["c"]


def flip_a_bit(path):
    raw = bytearray(path.read_bytes())
    raw[1000] ^= 1
    path.write_bytes(raw)


def newer_format(path):
    with path.open("wb") as file:
        np.savez(file, format=2)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (flip_a_bit, "corrupt"),
        (lambda path: path.write_bytes(path.read_bytes()[:500]), "corrupt"),
        (lambda path: path.write_text("someone's notes"), "corrupt"),
        (newer_format, "format 2"),
        (lambda path: checkpoint(path, area="A2").save(MEMORY), "foreign"),
        (lambda path: checkpoint(path, method="pmhe").save(MEMORY), "foreign"),
        (lambda path: checkpoint(path, window=5).save(MEMORY), "foreign"),
    ],
)
def test_an_unusable_checkpoint_is_kept_aside_with_a_warning(tmp_path, spoil, cause):
    path = tmp_path / "c"
    checkpoint(path).save(MEMORY)
    spoil(path)
    content = path.read_bytes()
    with capture_logs() as logs:
        assert checkpoint(path).load(LOG) is None
    assert logs[0]["log_level"] == "warning"
    assert cause in logs[0]["detail"]
    assert (tmp_path / "c.set-aside-1").read_bytes() == content


def append(path, *rows, **options):
    file = AppendedFile(path, "a,b\n", LOG, **options)
    for row in rows:
        file.write(row)
    file.close()


@pytest.mark.parametrize(
    ("before", "after"),
    [("", "a,b\n"), ("a,", "a,b\n"), ("a,b\n1,2\n", "a,b\n1,2\n"), ("a,b\n1,2\n3,", "a,b\n1,2\n")],
)
def test_appending_keeps_whole_rows_and_drops_a_torn_one(tmp_path, before, after):
    (tmp_path / "f").write_text(before)
    append(tmp_path / "f", "5,6\n")
    assert (tmp_path / "f").read_text() == after + "5,6\n"


@pytest.mark.parametrize(
    ("columns", "row"), [("a,b,c,d,e", "1,2,3,4,5"), ("a,b,c,d,e,name,more", '1,2,3,4,5,"Oak, North",')]
)
def test_a_file_keeps_the_columns_that_it_has_and_the_next_gets_the_new_ones(tmp_path, columns, row):
    header, full = "a,b,c,d,e,name\n", '1,2,3,4,5,"Oak, North"\n'
    (tmp_path / "f").write_text(f"{columns}\n")
    file = AppendedFile(tmp_path / "f", header, LOG, rotate_bytes=len(columns) + 2)
    file.write(full)
    file.write(full)
    file.close()
    assert contents(tmp_path) == {"f.1": f"{columns}\n{row}\n", "f": header + full}


def test_another_kind_of_file_is_left_alone(tmp_path):
    (tmp_path / "f").write_text("my thesis")
    with pytest.raises(InputError, match="cannot append"):
        append(tmp_path / "f")
    assert (tmp_path / "f").read_text() == "my thesis"


def test_two_writers_cannot_share_a_file(tmp_path):
    first = AppendedFile(tmp_path / "f", "a,b\n", LOG)
    with pytest.raises(InputError, match="another process"):
        append(tmp_path / "f")
    first.close()


def test_rotation_keeps_one_older_file(tmp_path):
    append(tmp_path / "f", *(f"{n},0\n" for n in range(5)), rotate_bytes=12)
    assert {p.name: p.read_text() for p in tmp_path.iterdir()} == {
        "f.1": "a,b\n2,0\n3,0\n",
        "f": "a,b\n4,0\n",
    }


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def test_rotation_keeps_so_many_files_in_order_and_logs_each_that_it_deletes(tmp_path):
    (tmp_path / "f.4").write_text("from when more were kept")
    with capture_logs() as logs:
        append(tmp_path / "f", *(f"{n},0\n" for n in range(6)), rotate_bytes=8, keep_files=3)
    kept = {name: f"a,b\n{n},0\n" for name, n in (("f", 5), ("f.1", 4), ("f.2", 3), ("f.3", 2))}
    assert contents(tmp_path) == kept | {"f.4": "from when more were kept"}
    assert [(e["event"], e["file"]) for e in logs] == [("rotated_file_deleted", str(tmp_path / "f.3"))] * 2


@pytest.mark.parametrize(
    ("rotate", "old"),
    [
        ("mv f old", "a,b\n1,2\n"),
        ("mv f old; touch f", "a,b\n1,2\n"),  # logrotate's `create`
        ("cp f old; : > f", "a,b\n1,2\n"),  # and its `copytruncate`
        ("rm f", None),
    ],
)
def test_rows_follow_the_name(tmp_path, rotate, old):
    file = AppendedFile(tmp_path / "f", "a,b\n", LOG)
    file.write("1,2\n")
    subprocess.run(rotate, shell=True, cwd=tmp_path, check=True)
    file.write("3,4\n")
    with pytest.raises(InputError, match="another process"):
        append(tmp_path / "f")
    file.close()
    assert contents(tmp_path) == {"f": "a,b\n3,4\n"} | ({"old": old} if old else {})


def test_rows_stay_in_the_moved_file_while_its_name_is_taken_and_are_never_lost_in_silence(tmp_path):
    file = AppendedFile(tmp_path / "f", "a,b\n", LOG)
    (tmp_path / "f").rename(tmp_path / "old")
    (tmp_path / "f").write_text("my thesis")
    file.write("1,2\n")
    assert contents(tmp_path) == {"f": "my thesis", "old": "a,b\n1,2\n"}
    (tmp_path / "old").unlink()
    with pytest.raises(OSError, match="deleted"):
        file.write("3,4\n")
    (tmp_path / "f").unlink()
    file.write("5,6\n")
    file.close()
    assert contents(tmp_path) == {"f": "a,b\n5,6\n"}


def test_a_full_disk_leaves_no_half_row_and_writing_resumes(tmp_path, monkeypatch):
    real_write = os.write

    def write(descriptor, data):
        if bytes(data).startswith(b"3,"):
            return real_write(descriptor, data[:2])
        if bytes(data) == b"4\n":
            raise OSError(errno.ENOSPC, "No space left on device")
        return real_write(descriptor, data)

    monkeypatch.setattr(os, "write", write)
    file = AppendedFile(tmp_path / "f", "a,b\n", LOG)
    with capture_logs() as logs:
        outlet = Background("f", file.write, 10, LOG)
        for row in ("1,2\n", "3,4\n", "3,4\n", "5,6\n"):
            outlet.submit(row)
        outlet.close()
    file.close()
    assert (tmp_path / "f").read_text() == "a,b\n1,2\n5,6\n"
    assert outlet.troubles() == ["writes to f are being dropped (No space left on device), 2 so far"]
    assert [entry["event"] for entry in logs] == ["output_failing", "output_recovered"]


def test_a_stuck_outlet_holds_a_bounded_queue_and_never_blocks():
    started, release, done = threading.Event(), threading.Event(), []
    outlet = Background("slow", lambda item: (started.set(), release.wait(), done.append(item)), 3, LOG)
    outlet.submit(0)
    started.wait()
    for item in range(1, 100):
        outlet.submit(item)
    release.set()
    outlet.close()
    assert (done, outlet.lost) == ([0, 1, 2, 3], 96)


@pytest.mark.parametrize("method", ["fused", "mpmhe", "pmhe"])
def test_a_checkpoint_of_format_1_still_opens_whole(tmp_path, method):
    """The files hold area A1 after six frames. What a release has written, every later one must read."""
    path = Path(
        shutil.copy(Path(__file__).parents[2] / "released/947cfeb/checkpoints" / f"{method}.npz", tmp_path)
    )
    saved = checkpoint(path, method=method).load(LOG)
    now = run_network(SYSTEM, method, simulated(SYSTEM, 6)[0]).agents["A1"].memory()
    assert saved.frame == now.frame
    assert {k: v.shape for k, v in saved.arrays.items()} == {k: now.arrays[k].shape for k in saved.arrays}
    estimator = METHODS[method].build(area_model(SYSTEM, SYSTEM.area("A1")), Options())
    estimator.restore(saved.arrays)
    restored = estimator.snapshot()
    for key, array in saved.arrays.items():
        assert restored[key] == pytest.approx(array, abs=1e-9), key

"""The folder source, on a clock of the test's own, and the inbox behind it."""

import os
import time

import numpy as np
import pytest

from scada_stream.live import folder
from scada_stream.live.folder import SETTLE_S, UNFINISHED_SETTLE_S, ScanFolder
from scada_stream.live.inbox import Inbox
from scada_stream.live.source import Source
from scada_stream.scan_table import Conventions
from scada_stream.values import NO_VALUES, VALUE
from topology.loading import load_system

SYSTEM = load_system("ieee14")
HEADER = "time,kind,element,value,sigma\n"


class Watcher:
    def __init__(self, path):
        source = Source(path, SYSTEM.grid, SYSTEM.area("A1"), Conventions(), {}, 5)
        self._folder, self._now, self.skipped, self.fault = ScanFolder(path, source), 0.0, [], ""

    def values(self, seconds=3 * SETTLE_S):
        found, end = [], self._now + seconds
        while self._now < end:
            self._now += 0.1
            news = self._folder.look(self._now)
            found += [*news.stamped["value"].tolist(), *news.fresh["value"].tolist()]
            self.skipped, self.fault = self.skipped + news.skipped, news.fault
        return found


def test_a_half_written_file_is_not_read_until_it_is_whole(tmp_path):
    watcher = Watcher(tmp_path)
    for hidden in (".scan.csv", "scan.csv.tmp", "~$scan.xlsx"):
        (tmp_path / hidden).write_text(HEADER + "1,vm,1,0.9,0.01\n")
    with (tmp_path / "scan.csv").open("w") as file:
        print(HEADER + "1,vm,1,1.06,0.01\n1,vm,2,1.04,0.0", end="", file=file, flush=True)
        assert watcher.values(UNFINISHED_SETTLE_S - 1) == []
        file.write("1\n1,vm,14,1.03,0.01\n")  # another area's
    assert watcher.values() == [1.06, 1.04]
    assert watcher.values(2 * UNFINISHED_SETTLE_S) == watcher.skipped == []
    assert len(list(tmp_path.iterdir())) == 4


def test_a_bad_file_is_reported_once_and_none_of_it_counts(tmp_path, monkeypatch):
    monkeypatch.setattr(folder, "MAX_FILE_BYTES", 1000)
    watcher = Watcher(tmp_path)
    (tmp_path / "a.csv").write_text(HEADER + "1,vm,1,0.9,0.01\n1,vm,2,high,0.01\n")
    (tmp_path / "b.xlsx").write_bytes(b"PK\3\4 cut short")
    (tmp_path / "c.csv").write_text(HEADER + "1,vm,1,0.9,0.01\n" * 100)
    (tmp_path / "d.csv").write_text(HEADER + "1,vm,1,1.06,0.01\n")
    assert watcher.values() == [1.06]
    assert watcher.values(3 * UNFINISHED_SETTLE_S) == []
    assert sorted(name for name, _ in watcher.skipped) == ["a.csv", "b.xlsx", "c.csv"]
    assert "a.csv, line 3" in dict(watcher.skipped)["a.csv"]
    (tmp_path / "a.csv").write_text(HEADER + "2,vm,2,1.04,0.01\n")
    assert watcher.values() == [1.04]


def test_a_folder_may_come_late_and_only_the_newest_of_its_old_files_is_read(tmp_path):
    watcher = Watcher(tmp_path / "drop")
    assert watcher.values() == []
    assert "cannot read" in watcher.fault
    (tmp_path / "drop").mkdir()
    for value, age_s in ((1.01, 7200), (1.02, 3600)):
        path = tmp_path / "drop" / f"{value}.csv"
        path.write_text(f"kind,element,value,sigma\nvm,1,{value},0.01\n")
        os.utime(path, (time.time() - age_s,) * 2)
    assert (watcher.values(), watcher.fault) == ([1.02], "")


def voltage(time, value):
    return np.array([(time, 0, 0, -1, value, 0.01)], VALUE)


def test_a_value_waits_for_its_frame_and_a_late_file_undoes_nothing():
    inbox = Inbox(SYSTEM.grid)
    inbox.add(voltage(1002, 1.02), NO_VALUES)
    assert not len(inbox.until(1001, 0))
    assert inbox.until(1002, 0)["value"] == pytest.approx([1.02])
    inbox.add(np.r_[voltage(1000, 1.0), voltage(1002, 1.02)], NO_VALUES)
    assert not len(inbox.until(1003, 0))
    inbox.add(voltage(1004 + 3600, 1.0), NO_VALUES)
    assert not len(inbox.until(1004, 0))
    assert inbox.clock_offset_s == 3600

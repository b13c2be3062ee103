import shutil
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
import structlog

from area_agent.operations import parquet_parts
from area_agent.operations.parquet_parts import ParquetParts, RecordParts
from user_files.errors import InputError
from user_files.parquet_output import EXACT, TEXT
from user_files.tables import open_table

LOG = structlog.get_logger()
PLAIN = {"time": EXACT} | dict.fromkeys("abcd", "%.6f")
NAMED = PLAIN | {"name": TEXT}


def row(time, *names):
    return [np.array([float(time)]), np.array([[1, np.nan, 3, 4]]), *(np.array([n], object) for n in names)]


def write(path, *times, kind=ParquetParts, **options):
    """A part for each time."""
    with closing(kind(path, PLAIN, LOG, **options)) as parts:
        for time in times:
            parts.write(PLAIN, row(time))
            parts.close_part()


def times(path):
    return pd.read_parquet(path).time.tolist()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "t.parquet"


def test_a_part_torn_by_a_kill_is_never_read(path):
    write(path, 1, 2)
    (path / ".part.tmp").write_bytes(b"PAR1 torn")
    assert times(path) == [1, 2]
    write(path, 3)
    with open_table(path, ["time"], warn=print) as table:
        assert [list(row.cells) for row in table.rows()] == [[t, "1", "", "3", "4"] for t in "123"]


def test_rows_do_not_wait_for_more_that_never_come(path, monkeypatch):
    with closing(ParquetParts(path, PLAIN, LOG)) as parts:
        monkeypatch.setattr(parquet_parts.time, "monotonic", lambda: 0)
        parts.write(PLAIN, row(1))
        assert times(path) == []
        monkeypatch.setattr(parquet_parts.time, "monotonic", lambda: parquet_parts.LONGEST_PART_S)
        parts.close_part_if_due()
        assert times(path) == [1]


@pytest.mark.parametrize(("first", "names"), [(PLAIN, []), (NAMED, ["=x", None, "=x"])])
def test_a_table_keeps_its_columns(path, first, names):
    with closing(ParquetParts(path, first, LOG)) as parts:
        parts.write(NAMED, row(1, "=x"))
        parts.write(PLAIN, row(2))
    with closing(ParquetParts(path, NAMED, LOG)) as parts:
        parts.write(NAMED, row(3, "=x"))
    table = pd.read_parquet(path)
    assert (list(table.columns), times(path)) == (list(first), [1, 2, 3])
    assert [None if pd.isna(name) else name for name in table.get("name", [])] == names


def test_what_cannot_be_appended_to_is_refused_and_left_alone(path, tmp_path):
    write(path, 1)
    with pytest.raises(InputError, match="its columns are not time"):
        ParquetParts(path, {"time": EXACT, "kind": TEXT}, LOG)
    with closing(ParquetParts(path, PLAIN, LOG)), pytest.raises(InputError, match="another process"):
        write(path, 2)
    with pytest.raises(InputError, match="cannot append to a Parquet file"):
        write(next(path.iterdir()), 2)
    with pytest.raises(InputError, match="cannot write here"):
        write(tmp_path / "missing" / "t.parquet")
    assert times(path) == [1]


def test_parts_follow_the_name_and_the_oldest_are_deleted(path):
    with closing(ParquetParts(path, PLAIN, LOG)) as parts:
        shutil.rmtree(path)
        parts.write(PLAIN, row(1))
    assert times(path) == [1]
    write(path, 2, 3, 4, most_bytes=2.5 * max(part.stat().st_size for part in path.iterdir()))
    assert times(path) == [3, 4]


def test_a_recording_begins_anew_when_time_goes_back(path):
    write(path, 5, 6, 2, 3, kind=RecordParts)
    write(path, 1, kind=RecordParts)
    kept = [path.with_stem(f"t.before-jump-{number}") for number in (1, 2)]
    assert list(map(times, [*kept, path])) == [[5, 6], [2, 3], [1]]

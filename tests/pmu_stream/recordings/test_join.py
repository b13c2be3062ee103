import os

import numpy as np
import pytest

from pmu_stream.recordings.files import RecordingFiles
from pmu_stream.recordings.reading import open_recording
from tests.pmu_stream.recordings.exported import (
    SAMPLES,
    SYSTEM,
    TIMES,
    TOWNS,
    assert_read,
    export,
    read,
    write_rows,
    write_wide,
)
from tests.pmu_stream.recordings.written import rows_of
from user_files.errors import InputError

COLUMNS, TAGS = export()
HEADER, *ROWS = rows_of(SYSTEM, SAMPLES)


def device_file(folder, town, frames=slice(None), period="", times=TIMES):
    """Every device has the same names for its voltage."""
    own = {
        name.removeprefix(f"{town}_"): values
        for name, values in COLUMNS.items()
        if name.startswith(f"{town}_")
    }
    return write_wide(
        folder / f"{town}{period}.csv",
        {name: values[frames] for name, values in {"time": times, **own}.items()},
    )


def by_stem(mark=":"):
    return [[tag.replace("_", mark, 1), *rest] for tag, *rest in TAGS]


def test_devices_and_periods_in_any_order(tmp_path):
    periods = {"_b": slice(5, None), "_a": slice(8)}
    paths = [
        device_file(tmp_path, TOWNS[pmu.bus], frames, period)
        for period, frames in periods.items()
        for pmu in SYSTEM.pmus
    ]
    samples, warnings = read(paths, by_stem("_*:"))
    assert_read(samples)
    assert not warnings


def test_every_time_stamp_is_kept_and_a_device_may_be_slower(tmp_path):
    frames = {2: slice(3, None), 4: slice(None, None, 2)}
    paths = [device_file(tmp_path, TOWNS[pmu.bus], frames.get(pmu.bus, slice(None))) for pmu in SYSTEM.pmus]
    assert_read(read(paths, by_stem())[0], [(0, 2), (1, 2), (2, 2), *((k, 4) for k in range(1, 12, 2))])
    slow = [device_file(tmp_path, town, frames[4]) for town in ("BAY", "DALE")]
    with pytest.raises(InputError, match="has 15 frames a second"):
        read(slow, by_stem())


def test_a_file_for_each_signal(tmp_path):
    paths = [
        write_wide(tmp_path / f"{name}.csv", {"time": TIMES, "value": values})
        for name, values in COLUMNS.items()
    ]
    assert_read(read(paths, [[f"{tag}:value", *rest] for tag, *rest in TAGS])[0])


def test_files_that_contradict_each_other_are_refused(tmp_path):
    paths = [device_file(tmp_path, town) for town in ("BAY", "DALE")]
    with pytest.raises(InputError, match=r"DALE.csv, line 2, column 'BUS_VM': V2.mag .*BAY.csv.*FILE-STEM"):
        read(paths, [["BUS_VM", "V2", "mag", "V"], ["BUS_VA", "V2", "ang", "deg"]])
    device_file(tmp_path, "DALE", times=TIMES + 0.01)
    with pytest.raises(InputError, match=r"10\.0 ms away"):
        read(paths, by_stem())
    device_file(tmp_path, "DALE", times=TIMES - TIMES[0])
    with pytest.raises(InputError, match="count from a start of their own"):
        read(paths, by_stem())


@pytest.mark.parametrize("damaged", ["a.csv", "b.csv"])
def test_one_file_fills_in_what_another_rejects(tmp_path, damaged):
    paths = [write_wide(tmp_path / name, {"time": TIMES, **COLUMNS}) for name in ("a.csv", "b.csv")]
    wrong = {name: values * (np.arange(12) != 3) for name, values in COLUMNS.items()}
    wrong["BAY_STAT"][5], wrong["BAY_BUS_VM"][5] = 0x8000, 70_000
    write_wide(tmp_path / damaged, {"time": TIMES, **wrong})
    assert_read(read(paths, TAGS)[0])


def test_each_period_is_checked(tmp_path):
    later = [
        [
            float(row[0]) + 7200,
            *(float(c) * (1e5 if ".mag" in n else 1) for n, c in zip(HEADER[1:], row[1:], strict=True)),
        ]
        for row in ROWS
    ]
    first = [[TIMES[0] + k / 30, *ROWS[0][1:]] for k in range(40)]
    paths = [
        write_rows(tmp_path / name, [HEADER, *rows]) for name, rows in (("a.csv", first), ("b.csv", later))
    ]
    with pytest.raises(InputError, match=r"b\.csv: voltages of about"):
        read(paths)


def test_periods_hours_apart_are_opened_one_at_a_time(tmp_path):
    hours = [[[float(row[0]) + 3600 * hour, *row[1:]] for row in ROWS] for hour in range(20)]
    paths = tuple(write_rows(tmp_path / f"{hour}.csv", [HEADER, *rows]) for hour, rows in enumerate(hours))
    before, warnings = len(os.listdir("/dev/fd")), []  # noqa: PTH208
    with open_recording(RecordingFiles(paths[::-1]), SYSTEM, warn=warnings.append) as recording:
        seen = [(sample.time, len(os.listdir("/dev/fd")) - before) for sample in recording]  # noqa: PTH208
        assert recording.fraction_read == 1
    assert [time for time, _ in seen] == pytest.approx(
        [row[0] for rows in hours for row in rows], abs=1e-6, rel=0
    )
    assert max(files for _, files in seen) <= 1
    assert f"frames missing ({19 * (108_000 - 12):,} in all" in warnings[-1]

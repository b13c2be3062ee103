import random
import tracemalloc
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from pmu_stream.recordings.files import RecordingFiles
from pmu_stream.recordings.reading import open_recording
from tests.pmu_stream.recordings.exported import (
    SAMPLES,
    SYSTEM,
    TIMES,
    assert_read,
    dates,
    export,
    read,
    wide_rows,
    write_rows,
    write_tags,
    write_wide,
)
from tests.pmu_stream.recordings.written import START, rows_of
from user_files.errors import InputError

COLUMNS, TAGS = export()
FRAMES = np.arange(12)
MICROS = np.rint(FRAMES / 30 * 1e6).astype(int)
CHICAGO = ZoneInfo("America/Chicago")
CLOCK_GOES_BACK = 1_793_516_400  # 1 November 2026, 07:00 UTC


def long_rows(columns=COLUMNS, times=None, quality="Good"):
    times = times or dates()
    return [
        [time, name, values[k], quality] for name, values in columns.items() for k, time in enumerate(times)
    ]


def write_long(folder, rows, header=("timestamp", "tag", "value", "quality")):
    return write_rows(folder / "long.csv", [header, *rows])


@pytest.mark.parametrize(
    "options",
    [
        {"units": ("kV-LL", "kA", "rad")},
        {"units": ("V-LL", "pu", "deg"), "pattern": "[7] {town}-{place}:{q}{part}", "parts": ("", "H")},
        {"units": ("kV", "A", ""), "parts": "RI", "rectangular": True},
        {"pattern": "{town}.{place}.{q}{phase}{part}", "phases": "ABC"},
        {"pattern": "{town}.{place}.{q}{phase}{part}", "phases": "ABC", "rectangular": True},
    ],
)
def test_units_parts_and_phases(tmp_path, options):
    columns, tags = export(**options)
    samples, warnings = read(write_wide(tmp_path / "x.csv", {"Time": dates(), "MW": FRAMES, **columns}), tags)
    assert_read(samples)
    assert not warnings


def test_jsis_files_count_from_the_start_in_their_names(tmp_path):
    paths = []
    for second in (1, 0):
        header, *rows = wide_rows({"Time": FRAMES / 30, **COLUMNS})
        headings = [
            ["T", "VPM", "VPA"],
            ["", 101, 102],
            ["Second", "V", "DEG"],
            ["Time", "Bay 138 kV, line 1", "138"],
        ]
        paths.append(write_rows(tmp_path / f"WEST_20260101_00000{second}.csv", [header, *headings, *rows]))
    samples, warnings = read(paths, TAGS)
    assert_read(samples[:12])
    assert_read(samples[12:], times=TIMES + 1)
    assert "count from the date in their name (2 in all" in warnings[0]


@pytest.mark.parametrize(
    "times",
    [
        {"": [f"{START}{micros:06}000" for micros in MICROS]},
        {"": FRAMES, "Zeit UTC": dates("%d.%m.%Y %H:%M:%S,%f")},
        {"Local time": dates(zone=CHICAGO), "UTC time": dates("%d-%b-%Y %H:%M:%S.%f")},
        {"SampleTime": TIMES},
        {"SOC": [START] * 12, "FRACSEC": MICROS},
        {"soc": [START] * 12, "frac_sec": MICROS + 2**24 * 3},
        {"SOC": [START] * 12, "FRACSEC": FRAMES * 24_000, "TIME_BASE": [720_000] * 12},
        {"SOC": [START] * 12, "FRACSEC": FRAMES / 30},
        {"Date": dates("%Y/%m/%d"), "Time": dates("%H:%M:%S"), "ms": MICROS // 1000},
        {"Time": dates(), "ms": MICROS // 1000},
        {"Ticks": [(START + 62_135_596_800) * 10**7 + 10 * int(micros) for micros in MICROS]},
    ],
    ids=lambda times: "+".join(times),
)
def test_time_columns(tmp_path, times):
    rows = [["Exported by the control centre"], ["Start", "2026-01-01"], [], *wide_rows(times | COLUMNS)]
    assert_read(read(write_rows(tmp_path / "x.csv", rows), TAGS)[0])


def test_the_tags_may_name_the_time_column_and_its_form(tmp_path):
    times = TIMES + 86_400
    path = write_wide(
        tmp_path / "x.csv", {"Time": dates(), "Quand": dates("%d/%m/%y %H:%M:%S.%f", times), **COLUMNS}
    )
    assert_read(read(path, [["Quand", "time", "", "dmy"], *TAGS])[0], times=times)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ({"SOC": [START] * 12, "FRACSEC": MICROS * 16}, "line 4, column 'FRACSEC'.*TIME_BASE"),
        ({"Time (CST)": dates()}, "local times.*--timezone"),
        ({"PMU time": dates(), "PDC time": dates()}, "could be 'PMU time' or 'PDC time'"),
        ({"Sample": FRAMES}, "no column 'time'"),
    ],
)
def test_times_that_are_not_clear(tmp_path, times, message):
    with pytest.raises(InputError, match=message):
        read(write_wide(tmp_path / "x.csv", times | COLUMNS), TAGS)


@pytest.mark.parametrize("start", [CLOCK_GOES_BACK + shift_s for shift_s in (-3600.2, -0.2, 3599.8, 1e7)])
@pytest.mark.parametrize("is_long", [False, True])
def test_local_times_through_the_hour_that_repeats(tmp_path, start, is_long):
    times = start + FRAMES / 30
    local = dates(times=times, zone=CHICAGO)
    path = (
        write_long(tmp_path, long_rows(times=local))
        if is_long
        else write_wide(tmp_path / "x.csv", {"Time": local, **COLUMNS})
    )
    assert_read(read(path, TAGS, "america/chicago")[0], times=times)


def test_local_times_that_nothing_settles(tmp_path):
    times = CLOCK_GOES_BACK + 600 + FRAMES / 30
    path = write_wide(tmp_path / "x.csv", {"Time": dates(times=times, zone=CHICAGO), **COLUMNS})
    with pytest.raises(InputError, match="line 2: 2026-11-01 01:10:00 comes twice"):
        read(path, TAGS, "America/Chicago")
    assert_read(read(path, TAGS, "UTC-06:00")[0], times=times)
    with pytest.raises(InputError, match="Did you mean 'America/Chicago'"):
        read(path, TAGS, "Chicago")

    rows = long_rows(times=dates(times=times - 600.2, zone=CHICAGO))
    random.Random(0).shuffle(rows)
    with pytest.raises(InputError, match="the order of the rows does not say"):
        read(write_long(tmp_path, rows), TAGS, "America/Chicago")
    write_wide(path, {"Time": dates("2026-03-08 02:30:%S.%f"), **COLUMNS})
    with pytest.raises(InputError, match="skip 2026-03-08 02:30:00"):
        read(path, TAGS, "America/Chicago")


def test_an_offset_in_the_file_goes_before_the_zone(tmp_path):
    path = write_wide(tmp_path / "x.csv", {"Time": dates("%Y-%m-%dT%H:%M:%S.%f%z", zone=CHICAGO), **COLUMNS})
    assert_read(read(path, TAGS, "Asia/Tokyo")[0])


def test_stat_words_and_zeros(tmp_path):
    stat = ["0x8000", 32768, "0x4000", 0x2000, -32768, 0x0800, "0x080f", 0x0400, "", 0, 0, 0]
    columns = {name: values.copy() for name, values in COLUMNS.items()} | {"BAY_STAT": stat}
    for name, values in columns.items():
        if name.startswith("DALE_"):
            values[9] = 0
            values[10] = 0 if name != "DALE_FREQ" else values[10]  # a dead bus
    samples, warnings = read(write_wide(tmp_path / "x.csv", {"Time": dates(), **columns}), TAGS)
    at_dale = [channel.bus == 4 for channel in SYSTEM.channels]
    assert (samples[10].phasors[at_dale] == 0).all()
    samples[10].phasors[:] = SAMPLES[10].phasors
    assert_read(samples, [*((frame, 2) for frame in range(5)), (9, 4)])
    assert (
        "line 2, column 'BAY_STAT': frames of a PMU that its STAT rejects taken as missing (5 in"
        in warnings[0]
    )
    assert "line 11, column 'DALE_FREQ': frames of a PMU that are all zeros" in warnings[1]


def test_stat_and_zeros_under_the_products_own_names(tmp_path):
    header, *rows = rows_of(SYSTEM, SAMPLES)
    rows[3] = [
        0 if name.startswith(("V2.", "I2-")) or name == "F2" else cell
        for name, cell in zip(header, rows[3], strict=True)
    ]
    flagged = ([*row, 0x8000 * (k == 5), 0 if k == 3 else 1] for k, row in enumerate(rows))
    samples, _ = read(write_rows(tmp_path / "x.csv", [[*header, "STAT4", "B2-1"], *flagged]))
    assert_read(samples, [(3, 2), (5, 4)], atol=2e-6)
    assert [sample.breakers for sample in samples[2:4]] == [{"2-1": True}, {}]


@pytest.mark.parametrize(
    ("name", "missing"),
    [("BAY_BUS_VM.Quality", ["V2"]), ("BAY quality", [2]), ("Quality", [p.bus for p in SYSTEM.pmus])],
)
def test_quality_columns_of_a_wide_table(tmp_path, name, missing):
    columns = {"Time": dates(), **COLUMNS, name: ["Good"] * 11 + ["Bad"]}
    columns["BAY_BUS_VM"] = [*COLUMNS["BAY_BUS_VM"][:11], "anything"]
    assert_read(read(write_wide(tmp_path / "x.csv", columns), TAGS)[0], [(11, what) for what in missing])


@pytest.mark.parametrize(
    ("header", "good", "bad"),
    [
        (("timestamp", "tag", "value", "quality"), "Good", "Bad"),
        (("TS", "Point Tag", "Val", "Status"), "OK", "Uncertain"),
        (("DateTime", "TagName", "Value", "Quality"), 192, 0),
        (("Time", "Signal ID", "Value", "Flags"), 0, "0x80000000"),
        (("Zeit", "Messpunkt", "Wert", "Quality"), "good", "bad"),
        (("EventTime", "Tag", "AdjustedValue", "Valid"), 1, 0),
        (("Time", "Name", "Value", "Questionable"), False, True),
    ],
)
def test_a_long_table_in_any_order(tmp_path, header, good, bad):
    rows = long_rows(quality=good)
    rows[2][2:] = 1, bad
    rows[3][2] = "I/O Timeout"
    del rows[4]
    rows += [rows[20], ["not read", "OTHER", "text", ""]]
    random.Random(1).shuffle(rows)
    samples, warnings = read(write_long(tmp_path, rows, header), TAGS)
    assert_read(samples, [(frame, "V2") for frame in (2, 3, 4)])
    assert len(warnings) == 2


def test_a_quality_column_after_each_value(tmp_path):
    rows = [
        [cell for value in row[1:] for cell in (value, "Quality" if not k else "Good")]
        for k, row in enumerate(wide_rows({"Time": dates(), **COLUMNS}))
    ]
    rows[3][1] = "Bad"
    path = write_rows(
        tmp_path / "x.csv", ([time, *row] for time, row in zip(["Time", *dates()], rows, strict=True))
    )
    assert_read(read(path, TAGS)[0], [(2, "V2")])


def test_a_long_table_in_the_products_own_names(tmp_path):
    header, *rows = rows_of(SYSTEM, SAMPLES)
    values = [[row[0], name, row[at], ""] for at, name in enumerate(header) for row in rows if at]
    assert_read(read(write_long(tmp_path, values))[0], atol=2e-6)


def test_what_a_long_table_leaves_open(tmp_path):
    rows = long_rows()
    samples, [warning] = read(write_long(tmp_path, [*rows, [*rows[5][:2], 70_000, "Good"]]), TAGS)
    assert_read(samples, [(5, "V2")])
    assert "differ from another of the same signal and time" in warning
    with pytest.raises(InputError, match="line 2, column 'quality': the quality '1' could mean good or bad"):
        read(write_long(tmp_path, long_rows(quality=1)), TAGS)
    with pytest.raises(InputError, match=r"12 values of .* share 1 time stamps"):
        read(write_long(tmp_path, long_rows(times=dates("%Y-%m-%d %H:%M:%S"))), TAGS)


def test_a_row_for_each_phasor_and_frame(tmp_path):
    names = [name[:-1] for name in COLUMNS if name.endswith("M")]
    rows = [
        [time, *name.split("_", 1), COLUMNS[f"{name}M"][k], COLUMNS[f"{name}A"][k]]
        for k, time in enumerate(dates())
        for name in names
    ]
    path = write_long(tmp_path, rows, ("time", "station", "signal", "M", "A"))
    tags = [[f"{tag[:-1].replace('_', ':', 1)}:{tag[-1]}", *rest] for tag, *rest in TAGS if rest[1]]
    samples, _ = read(path, tags)
    np.testing.assert_allclose([s.phasors for s in samples], [s.phasors for s in SAMPLES])


def test_a_long_table_is_not_held_in_memory(tmp_path):
    peaks = []
    for frames in (1100, 3300):
        rows = (
            [START + k / 30, name, value] for name, value in (("M", 1.0), ("A", 30)) for k in range(frames)
        )
        path = write_long(tmp_path, rows, ("time", "tag", "value"))
        files = RecordingFiles(
            (path,), write_tags(tmp_path, [["M", "V2", "mag", "pu"], ["A", "V2", "ang", "deg"]])
        )
        tracemalloc.start()
        with open_recording(files, SYSTEM, warn=lambda _: None) as recording:
            assert sum(sample.phasors[0].real > 0.86 for sample in recording) == frames
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 50_000


@pytest.mark.parametrize("is_long", [False, True])
def test_without_tags_an_export_points_to_them(tmp_path, is_long):
    path = (
        write_long(tmp_path, long_rows())
        if is_long
        else write_wide(tmp_path / "x.csv", {"": dates(), **COLUMNS})
    )
    with pytest.raises(InputError, match=r"--tags.*`gridhorizon tags`"):
        read(path)


@pytest.mark.parametrize("footer", ["(840 rows)", "(840 row(s) affected)", "1,840 records exported."])
def test_a_database_clients_names_and_count_of_rows(tmp_path, footer):
    rows = [
        [round(1e3 * t), name, values[k], 192]
        for name, values in COLUMNS.items()
        for k, t in enumerate(TIMES)
    ]
    rows[0][3] = 0
    path = write_rows(
        tmp_path / "x.csv", [["t_stamp", "tagpath", "floatvalue", "dataintegrity"], *rows, [footer]]
    )
    assert_read(read(path, TAGS)[0], [(0, "V2")])


def test_a_time_beside_each_signal_must_be_the_same_time(tmp_path):
    rows = [[cell for name in COLUMNS for cell in ("Timestamp", name)]]
    rows += [
        [cell for values in COLUMNS.values() for cell in (time, values[k])] for k, time in enumerate(dates())
    ]
    assert_read(read(write_rows(tmp_path / "x.csv", rows), TAGS)[0])
    rows[5][4] = rows[6][4]  # as when a historian has compressed one signal
    for tags in (TAGS, [*TAGS, ["Timestamp", "time"]]):
        with pytest.raises(InputError, match="line 6: columns 1 and 5 have different times"):
            read(write_rows(tmp_path / "x.csv", rows), tags)


def test_an_index_with_no_name_may_be_the_last_column(tmp_path):
    assert_read(read(write_wide(tmp_path / "x.csv", {**COLUMNS, "": dates()}), TAGS)[0])

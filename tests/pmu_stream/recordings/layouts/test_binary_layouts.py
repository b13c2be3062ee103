import struct
import sys
from datetime import UTC, datetime

import comtrade
import numpy as np
import openpyxl
import pandas as pd
import pytest

from pmu_stream.recordings.writer import recording_output
from tests.pmu_stream.recordings.exported import (
    PHASORS,
    SAMPLES,
    SYSTEM,
    TIMES,
    assert_read,
    export,
    read,
    wide_rows,
)
from user_files import column_tables, parquet, parquet_output
from user_files.errors import InputError

COLUMNS, TAGS = export()
MOMENTS = pd.to_datetime(TIMES, unit="s", utc=True)


def write_workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.active.append(["Notes on this extract"])
    for title, columns in sheets.items():
        sheet = book.create_sheet(title)
        moments = [datetime.fromtimestamp(time, UTC).replace(tzinfo=None) for time in TIMES]
        for row in [['The "West" PMUs'], [], *wide_rows({"Time": moments, **columns})]:
            sheet.append(row)
    book.save(path)
    return path


def test_the_sheets_of_a_workbook_are_joined(tmp_path):
    bay = {name: list(values) for name, values in COLUMNS.items() if name.startswith("BAY")}
    bay["BAY_BUS_VM"][3:6] = "#DIV/0!", None, str(bay["BAY_BUS_VM"][5])
    rest = {name: values for name, values in COLUMNS.items() if name not in bay}
    path = write_workbook(tmp_path / "x.xlsx", Bay=bay, Rest=rest)
    assert_read(read(path, TAGS, "Europe/Berlin")[0], [(3, "V2"), (4, "V2")], times=TIMES - 3600)
    bay["BAY_BUS_VA"][1] = "north"
    with pytest.raises(InputError, match="sheet 'Bay', line 5, column 'BAY_BUS_VA': 'north' is not a number"):
        read(write_workbook(path, Bay=bay), TAGS)


@pytest.mark.parametrize(
    "index",
    [
        MOMENTS.tz_convert("Asia/Tokyo"),
        MOMENTS.tz_localize(None).rename("ts"),
        MOMENTS.astype("int64"),
        MOMENTS.astype(str),
    ],
    ids=["zoned", "naive", "nanoseconds", "text"],
)
def test_parquet_from_pandas(tmp_path, index):
    table = pd.DataFrame(COLUMNS, index, dtype="float32").astype({"BAY_STAT": "UInt16"})
    table.iloc[2, 0] = np.nan
    table.iloc[[4, 5], table.columns.get_loc("BAY_STAT")] = [0x8000, pd.NA]
    table.to_parquet(tmp_path / "x.parquet", row_group_size=5)
    assert_read(read(tmp_path / "x.parquet", TAGS)[0], [(2, "V2"), (4, 2)])


def test_parquet_too_wide_to_read_all_columns_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "_SLAB_COLUMNS", 4)
    pd.DataFrame(COLUMNS, MOMENTS).to_parquet(tmp_path / "x.parquet", row_group_size=5)
    assert_read(read(tmp_path / "x.parquet", TAGS)[0])


def test_a_long_table_in_parquet(tmp_path):
    table = (
        pd.DataFrame({"time": MOMENTS, **COLUMNS}).melt("time", var_name="tag").astype({"tag": "category"})
    )
    table.sample(frac=1, random_state=0).to_parquet(tmp_path / "x.parquet")
    assert_read(read(tmp_path / "x.parquet", TAGS)[0])


def test_a_recording_written_as_parquet(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet_output, "_MOST_BLOCKS", 5)
    with recording_output(tmp_path / "x.parquet", SYSTEM.pmus) as write:
        for sample in SAMPLES:
            write(sample)
    stored = pd.read_parquet(tmp_path / "x.parquet")["V2.mag"]
    assert np.abs(stored - abs(PHASORS[:, 0])).max() < 5e-7  # as six decimals would be
    assert_read(read(tmp_path / "x.parquet")[0], atol=6e-7)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match="`pip install pyarrow`"):
        read(tmp_path / "x.parquet")


@pytest.mark.parametrize("name", ["x.xlsx", "x.parquet"])
def test_a_binary_file_that_is_cut_short(tmp_path, name):
    write_workbook(tmp_path / "x.xlsx", All=COLUMNS)
    pd.DataFrame(COLUMNS, MOMENTS).to_parquet(tmp_path / "x.parquet")
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-200])
    with pytest.raises(InputError, match="damaged or cut short"):
        read(tmp_path / name, TAGS)


def write_comtrade(folder, kind, *, rates="1\n30,12", stamps=None, is_single=False):
    """Secondary values in local time. BAY's first voltage is missing once, and its STAT is invalid once."""
    names = [name for name in COLUMNS if "STAT" not in name]
    units = {tag: unit for tag, _, _, unit, _ in TAGS}
    values = np.column_stack([COLUMNS[name] / (100 if units[name] in "VA" else 1) for name in names])
    offsets, gains = values.mean(axis=0), np.ptp(values, axis=0) / 30_000
    counts = np.rint((values - offsets) / gains).astype(int).tolist()
    counts[2][0] = {"ASCII": 99_999, "BINARY": -(2**15), "BINARY32": -(2**31), "FLOAT32": np.nan}[kind]
    digitals = [f"{k + 1},TQ{k},T{k},,0" for k in range(3)] + [
        f"{k + 4},BAY:BIT{k},S{k:X},,0" for k in range(16)
    ]
    lines = [
        "WEST,PDC,2013",
        f"{len(names) + 19},{len(names)}A,19D",
        *(
            f"{k + 1},{name},,,{units[name]},{gains[k]},{offsets[k]},0,-32767,32767,100,1,S"
            for k, name in enumerate(names)
        ),
        *digitals,
        *(
            "60",
            rates,
            "31/12/2025,18:30:00",
            "31/12/2025,18:30:00.000000",
            kind,
            "1",
            "-5h30,-5h30",
            "0,0",
            "",
        ),
    ]
    data = b""
    for k, (row, stamp) in enumerate(
        zip(counts, stamps or [round(k * 1e6 / 30) for k in range(12)], strict=True)
    ):
        bits = {4: 0x8000, 6: 0x0800}.get(k, 0) << 3
        if kind == "ASCII":
            data += (
                ",".join(map(str, [k + 1, stamp, *row, *(bits >> n & 1 for n in range(19))])).encode()
                + b"\r\n"
            )
        else:
            code = {"BINARY": "h", "BINARY32": "i", "FLOAT32": "f"}[kind]
            data += struct.pack(f"<II{len(row)}{code}I", k + 1, stamp, *row, bits)
    text = "\n".join(lines).encode()
    if is_single:
        (folder / "x.cff").write_bytes(
            b"--- file type: CFG ---\r\n%b--- file type: DAT %b: %d ---\r\n%b"
            % (text, kind.encode(), len(data), data)
        )
        return folder / "x.cff"
    (folder / "x.cfg").write_bytes(text)
    (folder / "x.dat").write_bytes(data)
    return folder / "x.cfg"


ANALOG_TAGS = [tag for tag in TAGS if "STAT" not in tag[0]]
HALF_A_COUNT_PU = 1e-4  # of an angle that wraps, 360° in 30,000 counts, on a current of 1 pu


@pytest.mark.parametrize("is_single", [False, True])
@pytest.mark.parametrize("kind", ["ASCII", "BINARY", "BINARY32", "FLOAT32"])
def test_comtrade(tmp_path, kind, is_single):
    samples, [warning] = read(write_comtrade(tmp_path, kind, is_single=is_single), ANALOG_TAGS)
    assert_read(samples, [(2, "V2"), (4, 2)], atol=HALF_A_COUNT_PU)
    assert "its STAT rejects" in warning


def test_comtrade_agrees_with_the_comtrade_package(tmp_path):
    path = write_comtrade(tmp_path, "BINARY")
    path.write_text(path.read_text().replace(":00\n", ":00.0\n"))
    record = comtrade.load(str(path), use_double_precision=True)
    samples, _ = read(path, ANALOG_TAGS)
    assert np.angle(samples[7].phasors[1], deg=True) == pytest.approx(record.analog[3][7])
    assert np.flatnonzero(record.status[18]).tolist() == [4]


@pytest.mark.parametrize("rates", ["1\n30,12", "0\n0,12"])
def test_comtrade_stamps_show_gaps_and_roll_over(tmp_path, monkeypatch, rates):
    monkeypatch.setattr(column_tables, "BLOCK_CELLS", 1)
    seconds = np.arange(12) / 30 + np.repeat([0, 0, 2500, 4400], [4, 3, 1, 4])
    path = write_comtrade(tmp_path, "BINARY", rates=rates, stamps=[round(s * 1e6) % 2**32 for s in seconds])
    assert_read(
        read(path, ANALOG_TAGS)[0], [(2, "V2"), (4, 2)], times=TIMES[0] + seconds, atol=HALF_A_COUNT_PU
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("30,12", "4800,12", "waveforms"),
        ("\nBINARY\n", "\nBINARY32\n", "do not have the size"),
        (",0,-32767", ",0,low", "line 3: this is not valid COMTRADE"),
        ("A,19D", "999999999A,19D", "line 2"),
    ],
)
def test_comtrade_that_cannot_be_read(tmp_path, old, new, message):
    path = write_comtrade(tmp_path, "BINARY")
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        read(path, ANALOG_TAGS)

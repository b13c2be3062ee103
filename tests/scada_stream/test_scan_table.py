"""Tables of scans and point lists: their values, and their refusals."""

import gzip
from dataclasses import replace
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from scada_stream.live.points import points_text, read_points
from scada_stream.meters import meter_name
from scada_stream.recorded import open_scans
from scada_stream.scan_table import Conventions, read_scans
from scada_stream.spool import SpoolReader
from scada_stream.values import ValueKind
from topology.loading import load_system
from user_files.errors import InputError

SYSTEM = load_system("ieee118")  # bus 5 is at 138 kV, and 8-5 is a transformer
GRID, NOON = SYSTEM.grid, 1772366400.0
TABLE = """time,kind,element,value,sigma,unit,quality,step,neutral
2026-03-01T12:00:00Z,vm,5,140.76,0.414,kV,,,
2026-03-01T12:00:00Z,p,3,-39,0.5,MW,good,,
2026-03-01T12:00:01.5Z,q,54-49#2,12500,700,kvar,,,
2026-03-01T12:00:01.5Z,q,3,-10,0.5,Mvar,suspect,,
2026-03-01T12:00:02Z,tap,8-5,15,,,,0.625,17
2026-03-01T12:00:02Z,switch,12-11,open,,,,,
"""
VALUES = [
    (0, "vm", "5", 1.02, 0.003),
    (0, "p", "3", -0.39, 0.005),
    (1.5, "q", "54-49#2", 0.125, 0.007),
    (1.5, "q", "3", None, np.inf),
    (2, "tap", "8-5", 0.9875, 0),
    (2, "switch", "12-11", 0, 0),
]


def named(values):
    return [
        (
            *(time - NOON, ValueKind(kind).name.lower(), meter_name(GRID, bus, branch)),
            *(None if np.isnan(value) else round(value, 9), round(sigma, 9)),
        )
        for time, kind, bus, branch, value, sigma in values.tolist()
    ]


def read(path, content, grid=GRID, warn=pytest.fail, **conventions):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return named(np.concatenate(list(read_scans(path, grid, Conventions(**conventions), warn))))


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("plain.csv", TABLE),
        ("german.csv", TABLE.replace(",", ";").replace(".", ",").replace("\n", "\r\n")),
        ("unicode.txt", TABLE.replace(",", "\t").encode("utf-16")),
        ("packed.csv.gz", gzip.compress(TABLE.upper().replace("KVAR", "kvar").encode())),
    ],
)
def test_values_come_to_per_unit_however_the_file_was_saved(tmp_path, name, content):
    assert read(tmp_path / name, content) == VALUES


def test_units_and_zone_may_be_given_for_the_whole_file(tmp_path):
    text = "time,kind,element,value,sigma\n2026-03-01 06:00:00,vm,5,140.76,0.414\n"
    assert read(tmp_path / "s.csv", text, units="si", zone=ZoneInfo("America/Chicago")) == VALUES[:1]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("noon,vm,5,1,0.01", "noon"),
        ("1,volts,5,1,0.01", "not a kind"),
        ("1,\x1b[32mvm,5,1,0.01", r"'\\x1b\[32mvm' is not"),
        ("1,p,5-99,1,0.01", "no branch 5-99"),
        ("1,p,05-Jun,1,0.01", "is a date"),
        ("1,vm,5,high,0.01", "high"),
        ("1,vm,5,-1,0.01", "negative"),
        ("1,p,5,1e30,0.01", "beyond the limit"),
        ("1,vm,5,1,", "sigma is missing"),
        ("1,vm,5,1,0", "sigma is 0"),
        ("1,switch,5-6,2,", "cannot be 2"),
        ("1,switch,5,1,", "is a bus"),
        ("1,tap,8-5,15,", "`step`"),
        ("1,tap,5-8,1,", "Write 8-5"),
        ("1,vm", "cells"),
    ],
)
def test_a_bad_row_is_refused_with_its_line(tmp_path, row, cause):
    with pytest.raises(InputError, match=rf"s\.csv, line 3\b.*{cause}"):
        read(tmp_path / "s.csv", f"time,kind,element,value,sigma\n1,vm,1,1,0.01\n{row}\n1,vm,2,1,0.01\n")


def test_an_unknown_quality_withdraws_the_value_and_is_named_once(tmp_path):
    warnings = []
    assert read(tmp_path / "s.csv", TABLE.replace("suspect", "gut"), warn=warnings.append) == VALUES
    (warning,) = warnings
    assert "line 5: values of quality 'gut' are withdrawn" in warning


def test_kilovolts_read_as_per_unit_are_refused_with_the_flag(tmp_path):
    rows = "".join(f"1,vm,{bus},139,0.4\n" for bus in (1, 2, 3))
    with pytest.raises(InputError, match="--scada-units si"):
        read(tmp_path / "s.csv", "time,kind,element,value,sigma\n" + rows)


def test_a_tap_counts_on_a_transformer_whose_ratio_is_one_and_not_on_a_line(tmp_path):
    text, warnings = f"time,kind,element,value,sigma\n{NOON},tap,1-2,0.99,\n{NOON},vm,1,1,0.01\n", []
    assert len(read(tmp_path / "s.csv", text, warn=warnings.append)) == 1
    assert "line 2: left out" in warnings[0]
    branches = replace(GRID.branches, is_transformer=np.ones_like(GRID.branches.is_transformer))
    assert read(tmp_path / "s.csv", text, replace(GRID, branches=branches))[0] == (0, "tap", "1-2", 0.99, 0)


def test_an_area_gets_only_its_own_values_each_from_its_time():
    one, other = SYSTEM.areas[:2]
    tie = one.grid.end_names[one.borders[0].ties[0]][0]
    near, far = sorted(
        [tie, "-".join(reversed(tie.split("-")))], key=lambda e: int(e.split("-")[0]) in other.buses
    )
    rows = [
        (NOON + 2, "p", near, 0.2, 0.01),
        (NOON, "p", near, 0.1, 0.01),
        (NOON, "p", far, -0.1, 0.01),
        (NOON - 61, "q", near, 0.3, 0.01),
        (NOON - 3600, "switch", far, "closed", None),
    ]
    with open_scans(rows, SYSTEM, [one], warn=pytest.fail) as scans:
        reader = SpoolReader(scans.spools[one.name])
        assert named(reader.until(NOON + 1)) == [(0, "p", near, 0.1, 0.01), (-3600, "switch", far, 1, 0)]
        assert named(reader.until(NOON + 1.9)) == []
        assert named(reader.until(NOON + 2)) == [(2, "p", near, 0.2, 0.01)]


def points(path, rows):
    path.write_text("station,address,kind,element,sigma,unit,scale,offset,step,neutral\n" + rows)
    return read_points(path, GRID, SYSTEM.areas[0], Conventions(), pytest.fail)


def test_a_point_list_scales_what_is_sent_and_is_written_back_alike(tmp_path):
    rows = "1,7,vm,5,0.414,kV,0.01,100,,\n2,7,tap,8-5,,,,,0.625,17\n"
    rows += "1,8,switch,5-6,,,-1,1,,\n1,9,vm,118,1,kV,,,,\n"
    found = points(tmp_path / "p.csv", rows)
    (tmp_path / "again.csv").write_text(points_text(found, GRID))
    assert read_points(tmp_path / "again.csv", GRID, SYSTEM.areas[0], Conventions(), pytest.fail) == found
    assert list(found) == [(1, 7), (2, 7), (1, 8)]
    assert found[1, 7].value(4076) == pytest.approx((1.02, 0.003))
    assert found[2, 7].value(15) == pytest.approx((0.9875, 0))
    assert found[1, 8].value(1) == (0, 0)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("1,7,vm,6,0.01,,,,,", "line 2 has address 7"),
        ("1,0,vm,6,0.01,,,,,", "whole number from 1"),
        ("1,8,vm,6,0.01,,0,,,", "scale is 0"),
        ("1,8,vm,6,,,,,,", "sigma is missing"),
        ("1,8,switch,5-6,,,2,,,", "has no scale"),
    ],
)
def test_a_bad_point_is_refused_with_its_line(tmp_path, row, cause):
    with pytest.raises(InputError, match=rf"p\.csv, line 3\b.*{cause}"):
        points(tmp_path / "p.csv", f"1,7,vm,5,0.01,,,,,\n{row}\n")

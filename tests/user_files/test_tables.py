import gzip
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from user_files import delimited, tables
from user_files.errors import InputError
from user_files.number_text import six_decimals
from user_files.table_numbers import NumberError, NumberStyle
from user_files.tables import open_table

CLEAN = "bus,vm_pu,flow\n1,1.02,-1234.5\n2,0.987,\n3,1.001,7\n"
VALUES = [[1, 1.02, -1234.5], [2, 0.987, math.nan], [3, 1.001, 7]]
NAMES = ["bus", "vm_pu", "flow"]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, needed=None):
    path, warnings = tmp_path / "table.csv", []
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with open_table(path, NAMES, warn=warnings.append) as table:
        columns = [table.column(name) for name in NAMES]
        return [table.numbers(row, columns).tolist() for row in table.rows(needed)], warnings


SAVED_AS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "dos end mark": CLEAN + "\x1a",
    "no last line end": CLEAN[:-1],
    "bars": CLEAN.replace(",", "|"),
    "aligned": "bus  vm_pu     flow\n1    1.02   -1234.5\n2    0.987      NaN\n3    1.001        7\n",
    "decimal commas": GERMAN,
    "quoted decimal commas": 'bus,vm_pu,flow\n1,"1,02","-1234,5"\n2,"0,987",\n3,"1,001",7\n',
    "thousands commas": CLEAN.replace("-1234.5", '"-1,234.5"'),
    "thousands points": GERMAN.replace("-1234,5", "-1.234,5"),
    "thousands spaces": GERMAN.replace("-1234,5", "-1\u202f234,5"),
    "sep line": "sep=:\n" + CLEAN.replace(",", ":"),
    "quoted and spaced": '"bus" , "vm_pu" , "flow"\n"1", "1.02" ,"-1234.5"\n2, 0.987, \n3 ,1.001, 7\n',
    "titles": 'Flow at every bus\nbus,all\n# by; "someone\n,,\n' + CLEAN,
    "units row": CLEAN.replace("flow\n", "flow\n-,pu,MW\n"),
    "blank rows": CLEAN.replace("\n2", "\n\n   \n,,\n2") + ",,\n\n",
    "comments": "```csv\n" + CLEAN.replace("\n2", "\n# checked\n2") + "```\n",
    "trailing columns": CLEAN.replace("\n", ",,\n"),
    "header as words": CLEAN.replace("bus,vm_pu,flow", " BUS ,Vm (pu),Flow"),
    "two files joined": CLEAN.replace("\n3", "\n\ufeffbus,vm_pu,flow\n3"),
    "line break in a remark": 'note,bus,vm_pu,flow\n"a\nb",1,1.02,-1234.5\n5" pipe,2,0.987,\n,3,1.001,7\n',
    "minus sign": CLEAN.replace("-", "−"),
    "brackets": CLEAN.replace("-1234.5", "(1234.5)"),
    "trailing minus": CLEAN.replace("-1234.5", "1234.5-"),
    "exponent": CLEAN.replace("-1234.5", "-1.2345E+03"),
    "wide digits": CLEAN.replace(",7", ",７"),
    **{word: CLEAN.replace("0.987,", f"0.987,{word}") for word in ("NaN", "n/a", "#N/A", "NULL", " - ")},
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_an_ordinary_file_reads_as_the_clean_one(tmp_path, form):
    values, warnings = read(tmp_path, SAVED_AS[form])
    np.testing.assert_array_equal(values, VALUES)
    assert not warnings


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("\n \n", "the file is empty"),
        ("1,2,3\n4,5,6\n", "no header"),
        ("bus,volts,watts\n1,2,3\n", "line 1: there is no column 'vm_pu' among 'bus', 'volts'"),
        ("bus,vm_pu,flow,Flow\n1,2,3,4\n", "columns 3 and 4 are both 'flow'"),
        (CLEAN.replace("1.02", "1,02"), "line 2: this row has 4 cells"),
        (CLEAN.replace("0.987,", "0.987"), "line 3: this row has 2 cells"),
        (CLEAN.replace("1.02", "about 1"), "line 2, column 'vm_pu': 'about 1' is not a number"),
        (CLEAN.replace("1.02", "1_0"), "'1_0' is not a number"),
        (CLEAN.replace("1.02", "1.0.2"), "'1.0.2' is not a number"),
        (CLEAN.replace("1.02", '"1.02'), "line 2: a quoted cell does not end"),
        ("bus;vm_pu;flow\n1;1,020;3\n", "'1,020' could be 1.020 or 1020"),
        (GERMAN.replace("1,001", "1.001"), "'1.001' could be 1.001 or 1001"),
    ],
)
def test_what_is_broken_or_ambiguous_is_refused_by_place(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_a_row_may_leave_out_cells_that_are_not_needed(tmp_path):
    np.testing.assert_array_equal(read(tmp_path, CLEAN.replace("0.987,", "0.987"), needed=2)[0], VALUES)


@pytest.mark.parametrize("count", [10, 300])
@pytest.mark.parametrize("last", ["9,1.0", "9,1.00000,-4", "9,1.00000,-41.9"])
def test_a_last_row_cut_short_is_left_out_with_a_warning(tmp_path, count, last):
    values, warnings = read(tmp_path, "bus,vm_pu,flow\n" + "1,1.00000,-41.90031\n" * count + last)
    assert values == [[1, 1, -41.90031]] * count
    assert len(warnings) == 1
    assert f"line {count + 2}: the file ends in mid-row" in warnings[0]


def test_limits(tmp_path):
    with pytest.raises(InputError, match="line 2: the line is longer than the limit"):
        read(tmp_path, gzip.compress(b"bus,vm_pu,flow\n" + b"1" * (delimited.MAX_LINE_CHARACTERS + 1)))
    with pytest.raises(InputError, match="the limit is 250,000"):
        read(tmp_path, "bus,vm_pu,flow" + ",x" * tables.MAX_COLUMNS + "\n")


@settings(max_examples=500)
@given(st.lists(st.text("0123456789.,-+e _n/a\n", max_size=7), min_size=1, max_size=3), st.sampled_from(".,"))
def test_the_fast_path_agrees_with_the_careful_one(cells, mark):
    style = NumberStyle([f"0{mark}5"])
    fast = style.read_plain(cells)
    try:
        careful = [style.read(cell) for cell in cells]
    except NumberError:
        assert fast is None
    else:
        np.testing.assert_array_equal(careful if fast is None else fast, careful)


@given(st.lists(st.one_of(st.floats(-1001, 1001), st.just(math.nan)), min_size=1, max_size=6))
def test_cells_are_written_as_python_formats_them(values):
    values = [round(value, 6) + 0.0 for value in values]  # no ties and no negative zero
    expected = ",".join("" if math.isnan(value) else f"{value:.6f}" for value in values)
    assert six_decimals(np.array(values)) == expected

"""RAW files of older versions and other programs, and RAWX."""

import json
import re

import numpy as np
import pytest

from rigs.raw_cases import raw_text
from topology.formats.cases import read_case
from topology.formats.psse import parse_raw
from topology.power_flow import solve_power_flow
from user_files.errors import InputError

PLAIN = parse_raw(raw_text(), "case.raw")


def assert_plain(grid):
    np.testing.assert_allclose(grid.bus_admittance().toarray(), PLAIN.bus_admittance().toarray(), rtol=1e-12)
    np.testing.assert_array_equal(grid.buses.load, PLAIN.buses.load)
    np.testing.assert_array_equal(grid.buses.area, PLAIN.buses.area)
    np.testing.assert_array_equal(grid.generators.power, PLAIN.generators.power)


def old_text(version, header):
    text = raw_text(32).replace(raw_text(32).partition("\n")[0], header)
    shunt = f"20,0,1.1,0.9,0,{'100.0,' * (version >= 30)}'',-30.0,1,-30.0\n0 / END OF SWITCHED SHUNT DATA\n"
    before, after = text[: text.index("0 / END OF FACTS")], "0 / END OF FACTS DATA\n"
    if version == 31:
        return f"{before}{after}{shunt}"
    before = re.sub(r"(?<=END OF LOAD DATA\n).*?FIXED SHUNT DATA\n", "", before, flags=re.DOTALL)
    for bus in (10, 20, 30, 40, 50):
        own = "1.0,12.0" if bus == 30 else "0.0,0.0"
        before = re.sub(rf"({bus},'B.*?',\d+,\d),(\d),.*", rf"\1,{own},\2,1,1.0,0.0,1", before)
    return before.replace("VSC DC LINE DATA\n", f"VSC DC LINE DATA\n{shunt}") + after


@pytest.mark.parametrize(
    ("version", "header"),
    [(29, "0 200.0 / PSS/E-29.5"), (29, "0, 200"), (30, "0, 200.0 / PSS(tm)E-30 RAW"), (31, "0, 200, 31")],
)
def test_older_versions(version, header):
    assert_plain(parse_raw(old_text(version, header), "case.raw"))


@pytest.mark.parametrize("name", ["CROW'S NEST ", "O'NEIL'S", "JONES' MILL", "JONES'  ", "'T ZAND", "A, B/C"])
def test_apostrophes_in_names(name):
    grid = parse_raw(raw_text().replace("B20/X, Y", name).replace("T/1, A", name), "case.raw")
    assert_plain(grid)
    assert (grid.buses.name[1], grid.buses.name[-1]) == (name.strip(), name.strip())


@pytest.mark.parametrize(
    "text",
    [
        "1" + raw_text()[1:],
        raw_text().replace("line\n\n", "line\n"),
        raw_text().replace("0 A title's first line\n\n", ""),
        raw_text(branch=["20,99,'1',0,0.1,0,0,0,0,0,0,0,0,0"], load=["99,'1',0,1,1,5"]),
        raw_text(transformer=["98,99,0,'1',1,1,1,0,0,2,'T',0", "0,0.1,100", "1", "1"]),
    ],
    ids=["marked as changes", "one title", "no title", "dead line and load", "dead transformer"],
)
def test_what_other_programs_write(text):
    assert text != raw_text()
    assert_plain(parse_raw(text, "case.raw"))


def test_limits_and_ratings():
    text = raw_text(bus=["60,'X',132,1,1,1,1,1,0,1.06,0.95"], branch=["50,60,'1',0,0.1,0,150,170,190"])
    grid = parse_raw(text, "case.raw")
    assert grid.buses.voltage_limits[grid.position[60]].tolist() == [0.95, 1.06]
    assert grid.branches.rating[grid.branch_end["50-60"][0]] * grid.base_mva == 150
    assert grid.branches.is_transformer.tolist() == [False] * 4 + [True] * 4
    assert np.isnan([grid.branches.rating[0], *grid.buses.voltage_limits[0]]).all()


@pytest.mark.parametrize("reactance", [0, 1e-4])
def test_a_facts_device_beside_a_tie_takes_only_its_own_power(reactance):
    def text(stored, **more):
        buses = [
            f"{bus},'X',132,1,1,1,1,{abs(stored):.7f},{np.angle(stored, deg=True):.6f}" for bus in (60, 70)
        ]
        lines = ["50,60,'1',0,0.1", f"60,70,'1',0,{reactance}"]
        made = raw_text(bus=buses, branch=lines, load=["70,'1',1,1,1,40,10"], **more)
        return parse_raw(made, "case.raw")

    stored = 0.99 * np.exp(-0.02j)
    grid = text(stored, facts_device=["'SVC',60,0,1"])
    arriving = stored * np.conj((1 - stored) / 0.1j)
    np.testing.assert_allclose(grid.buses.load[5:7], [arriving - (0.2 + 0.05j), 0.2 + 0.05j], atol=1e-5)


def table(fields, *rows):
    return {"fields": fields.split(), "data": list(rows)}


def test_rawx_gives_the_grid_of_the_same_raw_file(tmp_path):
    tables = {
        "caseid": {"fields": ["ic", "sbase", "basfrq"], "data": [0, 200, 50]},
        "bus": table("name ibus baskv ide", ["IT'S", 7, 400, 3], [None, 9, 132, 1], ["C", 11, 132, 1]),
        "load": table("ibus stat pl ql", [11, 1, 30, 5], [11, 0, 99, 9]),
        "generator": table("ibus vs", [7, 1.02]),
        "acline": table("ibus jbus rpu xpu bpu rate1 bj", [9, 11, 0.01, 0.1, 0.02, 80, -0.01]),
        "transformer": table("ibus jbus kbus x1_2 windv1 ang1 tab1 windv2", [7, 9, 0, 0.1, 1.05, 3, 2, 0.98]),
        "impcor": table("itable tap refact imfact", [2, 0.9, 1.2, 0], [2, 1.1, 0.8, 0]),
        "swshunt": table("ibus stat binit", [9, 1, 15]),
    }
    raw = """0,200,33,0,1,50\n\n
        7,'IT'S',400,3\n9,'',132,1\n11,'C',132,1\n0\n11,'1',1,1,1,30,5\n0\n0\n7,'1',0,0,0,0,1.02\n0
        9,11,'1',0.01,0.1,0.02,80,0,0,0,0,0,-0.01\n0\n7,9,0\n0,0.1\n1.05,0,3,0,0,0,0,0,0,0,0,0,0,2\n0.98
        0 / BEGIN IMPEDANCE CORRECTION\n2,0.9,1.2,1.1,0.8\n0 / BEGIN SWITCHED SHUNT
        9,0,0,1,1,1,0,100,'',15\nQ"""
    (tmp_path / "case.rawx").write_text(json.dumps({"network": tables}))
    grid, expected = read_case(tmp_path / "case.rawx"), parse_raw(raw, "case.raw")
    assert (grid.buses.number.tolist(), grid.buses.name.tolist()) == ([7, 9, 11], ["IT'S", "", "C"])
    assert (grid.frequency_hz, grid.branches.rating[0]) == (50, 0.4)
    np.testing.assert_array_equal(solve_power_flow(grid), solve_power_flow(expected))

    tables["acline"]["data"][0][3] = "x"
    (tmp_path / "case.rawx").write_text(json.dumps({"network": tables}))
    with pytest.raises(InputError, match="acline row 1: X"):
        read_case(tmp_path / "case.rawx")

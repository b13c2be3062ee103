import itertools

import numpy as np
import pytest

from rigs.case_mutations import RAW_EXTRAS
from rigs.raw_cases import THREE_WINDING, TWO_WINDING, raw_text, winding_currents
from topology.formats.psse import parse_raw
from user_files.errors import InputError

STAR = 1_000_001


def parse(text):
    return parse_raw(text, "case.raw")


@pytest.mark.parametrize(
    "form", list(itertools.product((32, 33, 34, 35), (1, 2, 3), (1, 2, 3), (1, 2))), ids=str
)
def test_every_form_of_a_transformer_equals_its_circuit_in_ohms(form):
    grid = parse(raw_text(*form))
    voltages = np.array([1.02, 0.97 - 0.1j, 1.01 + 0.05j])
    two = grid.admittance[grid.branch_end["20-50"][0]]
    np.testing.assert_allclose(two @ voltages[:2], winding_currents(TWO_WINDING, voltages[:2]), rtol=1e-9)
    legs = grid.admittance[[grid.branch_end[f"{bus}-{STAR}"][0] for bus in THREE_WINDING["buses"]]]
    star = -(legs[:, 1, 0] @ voltages) / legs[:, 1, 1].sum()
    currents = legs[:, 0, 0] * voltages + legs[:, 0, 1] * star
    np.testing.assert_allclose(currents, winding_currents(THREE_WINDING, voltages), rtol=1e-9)


@pytest.mark.parametrize("version", [32, 33, 34, 35])
def test_lines_loads_shunts_and_generators(version):
    grid = parse(raw_text(version, load=["50,'2',1,1,1,0,0,4,2,6,-8", "50,'3',0,1,1,99,99"]))
    series = 1 / (0.002 + 0.03j)
    np.testing.assert_allclose(
        grid.admittance[0], [[series + 0.001 + 0.05j, -series], [-series, series + 0.03j]]
    )
    assert (grid.end_names[1], grid.branches.in_service[1]) == (("20-10#2", "10-20#2"), False)
    np.testing.assert_allclose(grid.buses.load * 200, [0, 0, 60 + 20j, 10 + 4j, 10 + 10j, 0])
    np.testing.assert_allclose(grid.buses.shunt * 200, [0, -30j, 1 + 12j, 0, 0, 0])
    np.testing.assert_allclose(grid.generators.power * 200, [50, 20])
    assert (grid.frequency_hz, grid.internal) == (50, {STAR})


@pytest.mark.parametrize(("status", "closed"), [(2, [10, 40]), (3, [10, 30]), (4, [30, 40]), (0, [])])
def test_one_winding_out_of_service(status, closed):
    grid = parse(raw_text(status=status))
    ends = grid.buses.number[grid.branches.ends[grid.branches.in_service]]
    assert ends[ends[:, 1] == STAR, 0].tolist() == closed


@pytest.mark.parametrize(
    ("version", "table", "factor"),
    [
        (33, ["1, 0.9,1.2, 1.1,0.8, 0.0,0.0"], 0.9),  # by the ratio, 1.05
        (33, ["1, -10,1.0, 10,2.0"], 1.75),  # by the shift, 5°
        (35, ["1, -50,1,0, -40,1,0, -30,1,0, -20,1,0, -10,1,0, -5,1,0", "0,1,0, 10,2,1, 0,0,0"], 1.5 + 0.5j),
    ],
)
def test_impedance_correction(version, table, factor):
    plain, corrected = parse(raw_text(version)), parse(raw_text(version, table=1, impedance_correction=table))
    np.testing.assert_allclose(
        corrected.branches.impedance / plain.branches.impedance, [1, 1, 1, factor, 1, 1, 1]
    )
    np.testing.assert_array_equal(corrected.buses.shunt, plain.buses.shunt)


def test_switching_devices_are_ties():
    ratings = ",0.0" * 12
    grid = parse(
        raw_text(35, system_switching_device=[f"30,50,'@1',0.0{ratings},1", f"50,30,'@2',0.0002{ratings},0"])
    )
    rows = [grid.branch_end[name][0] for name in ("30-50#2", "30-50#3")]
    assert grid.branches.is_tie[rows].tolist() == [True, False]
    assert grid.branches.in_service[rows].tolist() == [True, False]


def test_devices_that_are_not_modelled_inject_and_do_not_derail_the_reading():
    buses = [f"{bus},'X',132.0" for bus in (60, 70)]
    extras = RAW_EXTRAS | {
        "facts_device": ["'SVC',60,0,1"],
        "bus": buses,
        "branch": ["50,60,'1',0,0.1", "60,-70,,,0.1"],
    }
    grid = parse(raw_text(**extras))
    assert set(grid.position) - grid.injecting == {70, STAR}
    assert grid.buses.shunt[1] == -0.15j


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace(",", " "),
        lambda text: text.replace(",", " ,\t"),
        lambda text: text.replace("'1 '", '"1 "').removesuffix("Q\n"),
        lambda text: text.replace("\n0 / END OF LOAD", " / it's, a comment\n\n@! heading\n  0 / END OF LOAD"),
        lambda text: text.replace(
            "BRANCH DATA\n0 / END OF SYSTEM SWITCHING DEVICE DATA", "BRANCH DATA, BEGIN TRANSFORMER DATA"
        ),
        lambda text: text.replace(
            "GENERAL, THRSHZ=0.0001, PQBRAK=0.7\n0 / END OF SYSTEM-WIDE DATA, BEGIN BUS DATA\n", ""
        ),
    ],
)
def test_other_spellings_give_the_same_grid(change):
    text = raw_text(34)
    assert change(text) != text
    assert (parse(change(text)).bus_admittance() != parse(text).bus_admittance()).nnz == 0


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (raw_text().replace(" 33,", " 26,", 1), "line 1: this is RAW version 26"),
        (raw_text().replace(" 33,", " 30,", 1), "check the version"),
        ("1" + raw_text().replace("30,50,", "30,55,")[1:], "changes to another case"),
        (raw_text().partition("0 / END OF BRANCH")[0], "ends within the branch data"),
        (raw_text().replace("0.002,0.03", "0.002,x"), r"line 20: X \(field 5\) is x"),
        (raw_text().replace("30,50,", "30,55,"), "line 22: the branch is at bus 55"),
        (raw_text(table=3), "table 3 is missing"),
        (raw_text(cw=2).replace("',33,", "',0,"), "bus 40 has no base voltage"),
        (raw_text(35).replace(" 35,", " 33,", 1), "check the version"),
        (raw_text(34).replace(" 34,", " 35,", 1), "version"),
        (raw_text(35).replace(" 35,", " 34,", 1), "version"),
    ],
    ids=range(11),
)
def test_faults_are_placed(text, said):
    with pytest.raises(InputError, match=said):
        parse(text)


def test_an_overlong_section_is_refused(monkeypatch):
    monkeypatch.setattr("topology.formats.psse_records.MAX_ROWS", 4)
    with pytest.raises(InputError, match="line 8: this table is longer"):
        parse(raw_text())

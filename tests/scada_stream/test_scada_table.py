from dataclasses import replace

import numpy as np
import pytest

from gridhorizon.jobs.scada.estimation import estimate_scada
from rigs.scada_peers import grid_of, noisy, pypower_case, snapshot
from scada_stream import table
from user_files.errors import InputError

HEADER = "kind,element,value,sigma\n"


def text_of(rows, header=HEADER):
    return header + "".join(",".join(map(str, row)) + "\n" for row in rows)


def in_si(rows, base_kv):
    scales = [base_kv[int(at) - 1] if kind == "vm" else 100 for kind, at, *_ in rows]
    return [(k, at, value * by, sigma * by) for (k, at, value, sigma), by in zip(rows, scales, strict=True)]


@pytest.fixture
def run(tmp_path):
    def run(text, case="ieee14", encoding="utf-8", **options):
        path = tmp_path / "meas.csv"
        path.write_text(text, encoding=encoding)
        return estimate_scada(case, path, warn=run.said.append, **options)

    run.said = []
    return run


@pytest.fixture
def rows():
    return noisy(snapshot("case14")[2], 0)


@pytest.mark.parametrize(
    ("change", "encoding"),
    [
        (lambda text: text.replace(",", ";").replace(".", ","), "utf-16"),
        (lambda text: "Snapshot of 12:00\n\n" + text.upper().replace(",", " , "), "utf-8-sig"),
        (lambda text: text.replace(",5-6,", ",5 – 6#1,").replace("q,4,", "q,4.0,"), "cp1252"),
        (lambda text: text.replace(",2-3,", ",'2-3,").replace(",2-4,", ',="2-4",'), "utf-8"),
    ],
)
def test_a_table_saved_otherwise_reads_the_same(run, rows, change, encoding):
    assert run(change(text_of(rows)), encoding=encoding).voltage == pytest.approx(run(text_of(rows)).voltage)
    assert not run.said


def test_kilovolts_and_megawatts(run):
    grid, _, exact = snapshot("case118")
    rows = noisy(exact, 0)
    rows[1] = ("p", "1", 0.49, 0.01)
    per_unit = run(text_of([*rows, ("im", "8-9", 4.41, 0.01)]), "ieee118")
    amperes = 100e6 / (3**0.5 * 345e3)
    si = [*in_si(rows, grid.buses.base_kv), ("im", "8-9", 4.41 * amperes, 0.01 * amperes)]
    estimate = run(text_of(si), "ieee118", units="si")
    assert estimate.voltage == pytest.approx(per_unit.voltage)
    assert estimate.vm_std == pytest.approx(per_unit.vm_std)
    assert estimate.suspects[0].value == pytest.approx(49)
    assert estimate.suspects[0].expected == pytest.approx(-51, abs=3)


def test_a_unit_column_overrides_the_option(run, rows):
    units = {"vm": (1, "p.u."), "p": (1e5, "kW"), "q": (100, "")}
    mixed = [(k, at, value * units[k][0], sigma * units[k][0], units[k][1]) for k, at, value, sigma in rows]
    estimate = run(text_of(mixed, "kind,element,value,sigma,unit\n"), units="si")
    assert estimate.voltage == pytest.approx(run(text_of(rows)).voltage)


def test_kilovolts_need_a_base(run, rows):
    with pytest.raises(InputError, match="line 2: the case has no base kV for bus 1"):
        run(text_of(in_si(rows, [138] * 14)), units="si")


@pytest.mark.parametrize(
    ("volts", "watts", "units", "message"),
    [
        (138, 100, "pu", "seem to be in kV"),
        (1, 100, "pu", "seem to be in MW and Mvar"),
        (1, 100, "si", "per unit already"),
        (138 / 3**0.5, 100, "si", "line to neutral"),
        (138, 1e5, "si", "more than the branches can carry"),
    ],
)
def test_wrong_units_are_named(rows, volts, watts, units, message):
    grid = snapshot("case14")[0]
    grid = replace(grid, buses=replace(grid.buses, base_kv=np.full(14, 138.0)))
    scaled = [(k, at, value * (volts if k == "vm" else watts), sigma) for k, at, value, sigma in rows]
    with pytest.raises(InputError, match=message):
        estimate_scada(grid, scaled, units=units)


def test_load_counted_as_positive_is_pointed_out(run, rows):
    run(text_of((k, at, value if k == "vm" or "-" in at else -value, sigma) for k, at, value, sigma in rows))
    assert "generation minus load" in run.said[0]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("s,5,1,0.01", "'s' is not a kind"),
        ("p,99,1,0.01", "no bus 99"),
        ("p,1-3,1,0.01", "no branch 1-3. Bus 1 has 1-2, 1-5"),
        ("p,1-2#2,1,0.01", "no branch 1-2#2"),
        ("vm,1-2,1,0.01", "a voltage is at a bus"),
        ("p,6-May,1,0.01", "is a date"),
        ("p,2026-05-06,1,0.01", "is a date"),
        ("p,5.6,1,0.01", "not a bus or a branch end"),
        ("p,5,1,0", "sigma is 0"),
        ("p,5-6,0,0", "sigma is 0"),
        ("p,5,1,-0.01", "sigma is -0.01"),
        ("p,5,1,", "sigma is missing"),
        ("p,5,inf,0.01", "beyond the limit"),
        ("vm,5,-1,0.01", "negative"),
        ("p,5,one,0.01", "not a number"),
    ],
)
def test_a_bad_row_is_refused_with_its_line(run, rows, line, message):
    with pytest.raises(InputError, match=f"line 124.*{message}"):
        run(text_of(rows) + line + "\n")


@pytest.mark.parametrize(
    ("lines", "reason"),
    [
        ("p,5,,0.01", "no value"),
        ("p,5,NaN,", "no value"),
        ("ia,5-6,10,1", "needs the `im`"),
        (None, "the same"),
    ],
)
def test_an_unusable_row_is_left_out_with_a_warning(run, rows, lines, reason):
    estimate = run(text_of(rows) + (lines or text_of(rows[:1], "")) + "\n")
    assert estimate.measurement_count == len(rows)
    assert len(run.said) == 1 and "line 124" in run.said[0] and reason in run.said[0]


def test_readings_at_a_dead_bus_are_left_out(run, rows):
    case = pypower_case("case14")
    case["bus"][7, 1] = 4
    estimate = run(text_of(rows), grid_of(case))
    assert 8 not in estimate.buses
    assert estimate.measurement_count == len(rows) - 7
    assert "out of service" in run.said[0]


def test_repeated_readings_are_averaged(run, rows):
    once = run(text_of([("vm", 1, 1.065, 0.004 / 2**0.5), *rows[1:]]), method="wls")
    twice = run(text_of([("vm", 1, 1.06, 0.004), ("vm", 1, 1.07, 0.004), *rows[1:]]), method="wls")
    assert twice.voltage == pytest.approx(once.voltage)
    assert twice.vm_std == pytest.approx(once.vm_std)


def test_empty_and_oversized_tables_are_refused(run, rows, monkeypatch):
    with pytest.raises(InputError, match="no measurements"):
        run(HEADER)
    monkeypatch.setattr(table, "MAX_MEASUREMENTS", 100)
    with pytest.raises(InputError, match="limit of 100"):
        run(text_of(rows))


@pytest.mark.parametrize("row", [("p", 5, 1), ("p", 5, "one", 0.1), 7, "kind"])
def test_a_bad_row_in_python_is_refused(row):
    with pytest.raises(InputError, match="row 1"):
        estimate_scada("ieee14", [row])

import csv

import numpy as np
import pytest

from rigs.commands import gridhorizon
from rigs.scada_peers import noisy, pypower_case, snapshot, solved
from topology.formats.matpower_writer import matpower_text


def write_table(path, rows):
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([("kind", "element", "value", "sigma"), *rows])
    return path


def test_a_case_file_and_a_table_give_the_voltages(tmp_path):
    grid, truth, rows = snapshot("case14")
    (tmp_path / "grid.m").write_text(matpower_text(grid))
    done = gridhorizon("scada", tmp_path / "grid.m", write_table(tmp_path / "meas.csv", rows), "-o", "-")
    assert done.stdout.startswith("bus,vm_pu,va_deg,vm_std,va_std_deg\n")
    bus, vm, va, *_ = np.loadtxt(done.stdout.splitlines()[1:], delimiter=",").T
    assert bus.tolist() == list(range(1, 15))
    assert np.abs(vm * np.exp(1j * np.radians(va)) - truth).max() < 1e-8
    assert "No suspects." in done.stderr


def test_the_report_tells_a_wrong_branch_from_a_bad_reading(tmp_path):
    case = pypower_case("case14")
    case["branch"][3, 10] = 0
    rows = noisy(solved(case)[1], 0)
    rows[36] = ("vm", "13", 0.8, 0.004)
    table = write_table(tmp_path / "meas.csv", rows)
    done = gridhorizon(
        "scada", "ieee14", table, "-o", tmp_path / "est.csv", "--bad-data", tmp_path / "bad.csv"
    )
    assert "Branch 2-4 is in service in the case, and seems to be open." in done.stdout
    assert done.stdout.splitlines()[-1].split()[:4] == ["38", "vm", "13", "0.8"]
    suspects = list(csv.DictReader((tmp_path / "bad.csv").read_text().splitlines()))
    assert {(s["cause"], s["branch"]) for s in suspects} == {("branch", "2-4"), ("measurement", "")}


@pytest.mark.parametrize(
    ("count", "flags", "status", "message"),
    [(None, ["--max-iterations", 2], 1, "did not converge"), (20, [], 2, "not observable")],
)
def test_a_failure_keeps_the_old_output(tmp_path, count, flags, status, message):
    table, output = write_table(tmp_path / "meas.csv", snapshot("case14")[2][:count]), tmp_path / "est.csv"
    output.write_text("old")
    assert message in gridhorizon("scada", "ieee14", table, "-o", output, *flags, status=status).stderr
    assert output.read_text() == "old"


def test_the_table_is_never_overwritten(tmp_path):
    table = write_table(tmp_path / "meas.csv", snapshot("case14")[2])
    assert "already reads" in gridhorizon("scada", "ieee14", table, "-o", table, status=2).stderr

"""`gridhorizon simulate`, and the tables of voltages that it and `estimate` write."""

import numpy as np
import pytest

from gridhorizon import estimate_scada
from gridhorizon.results.voltage_tables import read_voltages
from rigs.commands import gridhorizon
from rigs.live_grid import read_rows
from topology.loading import load_system
from user_files.errors import InputError


def test_estimates_of_a_simulated_recording_are_near_its_truth(tmp_path):
    recording, truth, estimates = (tmp_path / name for name in ("rec.csv", "truth.csv", "est.csv"))
    gridhorizon("simulate", "ieee14", "--scenario", "step", "--frames", 70, "-o", recording, "--truth", truth)
    gridhorizon("estimate", "ieee14", recording, "--method", "wls", "--window", 1, "-o", estimates)
    pairs = list(zip(read_voltages(truth), read_voltages(estimates), strict=True))
    assert len(pairs) == 70
    for true, estimated in pairs:
        assert true.time == estimated.time
        assert true.buses.tolist() == estimated.buses.tolist() == list(range(1, 15))
        assert np.abs(true.voltage - estimated.voltage).max() < 0.015
        assert true.vm_std is None
        assert (estimated.vm_std > 0).all()
        assert estimated.area[0] == "A1"


def test_a_wrong_scenario_leaves_the_output_as_it_was(tmp_path):
    output = tmp_path / "rec.csv"
    output.write_text("kept")
    done = gridhorizon("simulate", "ieee14", "--scenario", "swng", "-o", output, status=2)
    assert "Did you mean 'swing'?" in done.stderr
    assert output.read_text() == "kept"


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("", "no rows"),
        ("2,1,1,0\n1,1,1,0\n", "line 3: time goes backwards"),
        ("1,1,1,0\n1,1,1,0\n", "line 3: bus 1 has two rows"),
        ("1,1.5,1,0\n", "line 2, column 'bus': '1.5' is not a bus number"),
        ("1,1,high,0\n", "line 2, column 'vm_pu': 'high' is not a number"),
    ],
)
def test_a_broken_voltage_table(tmp_path, rows, message):
    path = tmp_path / "truth.csv"
    path.write_text("time,bus,vm_pu,va_deg\n" + rows)
    with pytest.raises(InputError, match=message):
        list(read_voltages(path))


def test_field_data_with_few_pmus_comes_with_its_system_its_errors_and_its_scans(tmp_path):
    (tmp_path / "out").mkdir()
    files = "-o rec.csv --truth truth.csv --errors errors.csv --scada scans.csv --thinned out/few.toml"
    flags = f"--scenario field --frames 3 --pmus 12 --fault dead:10@0.05 {files}"
    gridhorizon("simulate", "ieee118-field", *flags.split(), cwd=tmp_path)
    system = load_system(tmp_path / "out/few.toml")
    assert (len(system.pmus), system.spec.method) == (12, "hybrid")
    assert "Inferred from SCADA" in gridhorizon("check", system.path).stdout

    truths = list(read_voltages(tmp_path / "truth.csv"))
    assert [frame.buses[frame.vm_pu == 0].tolist() for frame in truths] == [[], [], [10]]
    planted = {(r["element"], r["quantity"]): float(r["error"]) for r in read_rows(tmp_path / "errors.csv")}
    first = read_rows(tmp_path / "rec.csv")[0]
    for bus in (pmu.bus for pmu in system.pmus):
        ratio = float(first[f"V{bus}.mag"]) / truths[0].vm_pu[bus - 1]
        assert ratio == pytest.approx(1 + planted[f"V{bus}", "ratio"], abs=2e-4)

    rows = [list(row.values())[1:] for row in read_rows(tmp_path / "scans.csv")]
    with pytest.warns(UserWarning, match="scatter 1.[12]"):  # the lines are not as the case has them
        assert np.abs(estimate_scada(system.path, rows).vm_pu - truths[0].vm_pu).max() < 0.005


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("simulate ieee14 -o - --fault trip:1-2", "--scenario field"),
        ("simulate ieee14 -o - --pmus 2", "--thinned"),
        ("simulate ieee14 -o r.csv --pmus 7 --thinned t.toml", "has 6 PMUs"),
        ("replay ieee14 --scenario field --fault trip:1-9", "no such line"),
    ],
)
def test_field_flags_that_cannot_work(tmp_path, arguments, said):
    assert said in gridhorizon(*arguments.split(), status=2, cwd=tmp_path).stderr
    assert not list(tmp_path.iterdir())

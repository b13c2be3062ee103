"""`gridhorizon simulate`, and the tables of voltages that it and `estimate` write."""

import numpy as np
import pytest

from gridhorizon.results.voltage_tables import read_voltages
from rigs.commands import gridhorizon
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

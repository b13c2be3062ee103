import json

from rigs.commands import gridhorizon
from tests.topology.small_grids import write_system


def test_a_sound_system():
    report = gridhorizon("check", "ieee14-minimal").stdout
    assert "Every bus is observable." in report
    assert "I7-8" in report


def test_an_unobservable_system_gets_its_report_and_status_2(tmp_path):
    done = gridhorizon("check", write_system(tmp_path, {"A": range(1, 15)}, [2, 7, 9]), status=2)
    assert "add PMUs at bus 6." in done.stdout
    assert "buses 6, 11, 12, 13" in done.stderr


def test_for_hybrid_it_says_what_is_inferred_and_where_to_measure_next(tmp_path):
    path = write_system(tmp_path, {"A": range(1, 15)}, [2, 7, 9])
    assert "--method hybrid" in gridhorizon("check", path, status=2).stderr
    report = gridhorizon("check", path, "--method", "hybrid").stdout
    assert "Inferred from SCADA and the case's loads: buses 6, 11, 12, 13." in report
    assert "NOT OBSERVABLE" not in report
    found = json.loads(gridhorizon("check", path, "-m", "hybrid", "--json").stdout)["hybrid"]
    assert f"{found['rms_std']:.4f} pu RMS" in report
    assert found["next_pmus"][0]["newly_measured_buses"] == [6, 11, 12, 13]

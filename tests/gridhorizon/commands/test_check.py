import json

import gridhorizon as api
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


def test_it_says_what_an_area_costs_and_where_a_dense_method_will_not_do(tmp_path):
    def report(buses, method):
        rows = [f"{bus} {1 if bus > 1 else 3} 0 0 0 0 1 1 0 230 1 1.1 0.9;" for bus in range(1, buses + 1)]
        lines = [f"{bus} {bus + 1} 0.01 0.1 0 0 0 0 0 0 1 -360 360;" for bus in range(1, buses)]
        tables = {"bus": rows, "gen": ["1 0 0 9 -9 1 100 1 9 0;"], "branch": lines}
        case = "".join(f"mpc.{name} = [\n{chr(10).join(table)}\n];\n" for name, table in tables.items())
        (tmp_path / "chain.m").write_text("mpc.version = '2';\nmpc.baseMVA = 100;\n" + case)
        system = api.init(tmp_path / "chain.m", areas=1, frequency=50)
        return api.check(system, method=method)

    middling, large = report(500, "fused"), report(2001, "fused")
    assert "Unlikely to keep up live: areas A1. Choose method hybrid" in str(middling)
    assert "TOO LARGE for fused" in str(large)
    assert not middling.costs[0].is_too_large
    assert "keep up" not in str(report(500, "hybrid"))

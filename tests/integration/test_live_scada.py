"""Area processes on C37.118 and live SCADA together."""

import json

import numpy as np
import psutil

from rigs.commands import gridhorizon, wait_until
from rigs.live_grid import live_grid, port_of, read_rows

AREAS = ("A1", "A2", "A3", "A4")


def test_areas_run_on_few_pmus_a_folder_and_an_iec104_server(tmp_path):
    gridhorizon(
        *["simulate", "ieee14", "--scenario", "field", "--frames", 300, "--pmus", 2, "--thinned", "few.toml"],
        *["-o", "rec.csv", "--scada", "scans.csv"],
        cwd=tmp_path,
    )
    scans = read_rows(tmp_path / "scans.csv")
    meters = {(row["kind"], row["element"]): row["sigma"] for row in scans}
    points = [
        f"{100 + k},{kind},{element},{sigma}" for k, ((kind, element), sigma) in enumerate(meters.items())
    ]
    (tmp_path / "points.csv").write_text("\n".join(["address,kind,element,sigma", *points]))

    with live_grid(tmp_path, tmp_path / "few.toml", method="hybrid", deadline_ms=500) as grid:
        served = {"scada": f"iec104://localhost:{port_of(grid.spare['A3'])}", "scada_points": "points.csv"}
        keys = [{"scada": "drop"}, {"scada": "drop"}, served, {}]
        areas = [area.model_copy(update=its) for area, its in zip(grid.system.spec.area, keys, strict=True)]
        grid.write(grid.system.spec.model_copy(update={"area": areas}))
        assert not grid.system.area("A3").pmus

        def good_values(area):
            return grid.metrics(area)["gridhorizon_scada_values_total", "good"]

        def deviation(area):
            rows = read_rows(grid.output(area))[-5 * grid.system.area(area).own_count : -1]
            return np.mean([float(row["vm_std"]) for row in rows])

        for area in AREAS:
            grid.start_area(area, "--events", tmp_path / f"{area}-events.csv")
        grid.start_replay(tmp_path / "rec.csv")
        grid.wait_for_more(30, AREAS)
        grid.wait_for_event("A3", "scada_silent")
        without = deviation("A3")
        status = json.loads(gridhorizon("status", grid.path, "--json", status=1).stdout)["areas"]
        assert any("SCADA: no connection" in fault for fault in status["A3"]["faults"])
        assert (status["A3"]["scada"], status["A4"]["scada"]) == ("none yet", None)

        grid.stop("replay")
        grid.start_replay(tmp_path / "rec.csv", "--scada", tmp_path / "scans.csv", "--loop")
        grid.wait_for_event("A3", "scada_back")
        wait_until(lambda: all(good_values(area) for area in AREAS[:3]), "values in three areas")
        grid.wait_for_more(60, AREAS)
        wait_until(lambda: deviation("A3") < 0.8 * without, "SCADA to narrow the deviations")

        (tmp_path / "drop" / "ems.csv").write_text("kind,element,value,sigma\nswitch,1-5,open,\n")
        grid.wait_for_event("A1", "line_open", subject="1-5")
        (tmp_path / "drop" / "bad.csv").write_text("kind,element,value,sigma\nvm,1,high,0.003\n")
        for child in psutil.Process(grid.processes["A3"].pid).children():
            if "scada_stream.live.reader" in child.cmdline():
                child.kill()
        wait_until(lambda: grid.metrics("A3")[("gridhorizon_scada_reader_restarts_total",)], "a new reader")
        before = good_values("A3")
        wait_until(lambda: good_values("A3") > before, "values again")
        wait_until(lambda: "bad.csv, line 2" in (tmp_path / "A1-events.csv").read_text(), "the skipped file")

        readers = [child for area in AREAS for child in psutil.Process(grid.processes[area].pid).children()]
        grid.wait_for_more(10, AREAS)
        assert grid.stop(*AREAS) == [0] * 4
        assert not psutil.wait_procs(readers, 10)[1]
        assert (np.diff(grid.frames("A3")[-60:]) == 1).all()
        assert {"bad.csv", "ems.csv"} <= {path.name for path in (tmp_path / "drop").iterdir()}

import csv
from zoneinfo import ZoneInfo

import pytest

from rigs.commands import gridhorizon
from tests.pmu_stream.recordings.exported import SAMPLES, SYSTEM, dates, export, write_rows, write_wide
from tests.pmu_stream.recordings.written import rows_of


def test_from_exports_to_estimates(tmp_path):
    case = SYSTEM.path.with_suffix(".m")
    (tmp_path / case.name).write_text(case.read_text())
    (tmp_path / "s.toml").write_text(f"base_kv = 138\n{SYSTEM.path.read_text()}")
    write_rows(tmp_path / "own.csv", rows_of(SYSTEM, SAMPLES))
    columns = {"Time": dates(zone=ZoneInfo("Asia/Tokyo")), **export(units=("kV-LL", "A", "deg"))[0]}
    for name, frames in (("a.csv", slice(7)), ("b.csv", slice(6, None))):
        write_wide(tmp_path / name, {title: values[frames] for title, values in columns.items()})
    (tmp_path / "tags.csv").write_text("edited by hand")

    said = gridhorizon("tags", "s.toml", "a.csv", "b.csv", "-o", "tags.csv", cwd=tmp_path).stderr
    assert "Signals: 70, of which 70 have a channel" in said
    assert "refused" not in said
    assert (tmp_path / "tags.csv.1").read_text() == "edited by hand"

    def estimates(*arguments):
        text = gridhorizon(*arguments, "-m", "wls", "-o", "-", cwd=tmp_path).stdout
        return [float(row[key]) for row in csv.DictReader(text.splitlines()) for key in ("time", "vm_pu")]

    right = pytest.approx(estimates("estimate", "s.toml", "own.csv"), abs=1e-5, rel=0)
    exported = ["b.csv", "a.csv", "--tags", "tags.csv", "--timezone", "Asia/Tokyo"]
    assert estimates("estimate", "s.toml", *exported) == right
    assert estimates("run", "s.toml", "--recording", *exported) == right
    said = gridhorizon("estimate", "s.toml", *exported, "-o", "tags.csv", cwd=tmp_path, status=2).stderr
    assert "already reads" in said

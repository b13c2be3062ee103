import csv
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from gridhorizon.results.text_table import TextTable
from rigs.commands import gridhorizon
from state_estimators.methods import METHODS

OWN_ESTIMATOR_PAGE = Path(__file__).parents[3] / "docs" / "own-estimator.md"


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compare")
    gridhorizon("simulate", "ieee14", "--frames", 20, "-o", "rec.csv", "--truth", "truth.csv", cwd=folder)
    return folder / "rec.csv", folder / "truth.csv"


def compare(recording, truth, *more, **options):
    return gridhorizon("compare", "ieee14", recording, "--truth", truth, *more, **options)


def table_of(markdown):
    header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in markdown.splitlines())
    return {row[0]: dict(zip(header[1:], map(float, row[1:]), strict=True)) for row in rows}


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def voltages(rows):
    return np.array([float(row["vm_pu"]) * np.exp(1j * np.radians(float(row["va_deg"]))) for row in rows])


def test_every_method_runs_by_default_and_bounds_go_to_those_that_have_them(files):
    table = table_of(compare(*files, "--bounds", "0.9,1.2,-0.2,0.01").stdout)
    assert list(table) == list(METHODS)
    assert {name for name, row in table.items() if row["amse_pu"] > 0.01} == {
        name for name, method in METHODS.items() if method.takes_bounds
    }


def test_the_score_is_that_of_estimate_on_the_part_that_the_truth_gives(files, tmp_path):
    recording, truth = files
    gridhorizon("estimate", "ieee14", recording, "-m", "mpmhe", "--window", 2, "-o", tmp_path / "est.csv")
    kept = [14 * frame + bus for frame in range(3, 18, 2) for bus in (9, 0, 4)]
    header, *lines = truth.read_text().splitlines()
    (tmp_path / "part.csv").write_text("\n".join([header, *(lines[row] for row in kept)]))
    flags = "-m", "MPMHE,wls", "-m", "mpmhe", "--window", 2, "--skip", 5, "-o", tmp_path / "table.csv"
    done = compare("-", tmp_path / "part.csv", *flags, input=recording.read_text())

    error = (voltages(rows_of(tmp_path / "est.csv")) - voltages(rows_of(truth)))[kept].reshape(-1, 3)[1:]
    by_frame = np.sqrt(np.mean(np.abs(error) ** 2, axis=1) / 2)
    ours, other = rows_of(tmp_path / "table.csv")
    assert (ours["method"], other["method"]) == ("mpmhe", "wls")
    assert float(ours["amse_pu"]) == pytest.approx(by_frame.mean(), rel=1e-3)
    assert float(ours["worst_frame_pu"]) == pytest.approx(by_frame.max(), rel=1e-3)
    assert "covers 7 of 15 frames" in done.stderr


@pytest.mark.parametrize(
    ("rows", "flags", "message"),
    [
        ("5,1,1,0", ["-m", "wls"], "no voltage for any of the frames"),
        ("5,77,1,0", ["-m", "wls"], "no bus 77"),
        (None, ["-m", "wls,mhee"], "Did you mean 'mhe'"),
        (None, ["-m", "wls", "--skip", 20], "has 20 frames"),
        (None, ["--window", 0], "window"),
    ],
)
def test_bad_input_is_one_message_and_keeps_the_old_table(files, tmp_path, rows, flags, message):
    recording, truth = files
    if rows:
        truth = tmp_path / "other.csv"
        truth.write_text(f"time,bus,vm_pu,va_deg\n{rows}\n")
    old = tmp_path / "table.md"
    old.write_text("old")
    assert message in compare(recording, truth, *flags, "-o", old, status=2).stderr
    assert old.read_text() == "old"


def test_a_name_stays_text_in_a_table():
    table = TextTable(["method"], [["=a|b.py:X"]])
    assert table.csv().splitlines()[1] == "'=a|b.py:X"
    assert table.markdown().splitlines()[2] == r"| =a\|b.py:X |"


def test_the_documented_estimator_runs_and_beats_one_frame_least_squares(tmp_path):
    page = OWN_ESTIMATOR_PAGE.read_text()
    code, commands = (re.search(f"```{kind}\n(.*?)```", page, re.S)[1] for kind in ("python", "sh"))
    (tmp_path / "fading.py").write_text(code)
    _, compared, _ = (gridhorizon(*shlex.split(line)[1:], cwd=tmp_path) for line in commands.splitlines())
    table = table_of(compared.stdout)
    assert table["mhe"]["amse_pu"] < table["fading.py:Fading"]["amse_pu"] < 0.8 * table["wls"]["amse_pu"]
    assert len(rows_of(tmp_path / "estimates.csv")) == 100 * 14

"""`gridhorizon calibration`, on files whose content is known."""

from dataclasses import replace

import numpy as np
import pytest
import structlog

from area_agent.calibration.entry import error_names
from area_agent.calibration.keeper import CalibrationKeeper
from area_agent.model import area_model
from area_agent.report import Report
from gridhorizon.jobs.calibration_report import report_calibration
from gridhorizon.results.plotting.files import plot_files
from rigs.commands import gridhorizon
from rigs.live_grid import read_rows
from rigs.schedules import START, system_named
from state_estimators.protocol import Options
from tests.area_agent.learner import LEARNER, calibration_of
from topology.formats.cases import read_case
from user_files.errors import InputError

SYSTEM = system_named("ieee14")
SYSTEM = replace(SYSTEM, grid=replace(SYSTEM.grid, isolated=frozenset({99})))
GAINS = {"I4-7": -1.0, "I6-11": 0.5, "V2": 1.006 * np.exp(0.0035j), "I9-10": np.exp(-2j * np.pi / 3)}


def planted(area):
    plain = calibration_of(area_model(SYSTEM, area), 3, START * SYSTEM.rate)
    gain = np.array([GAINS.get(name, 1) for name in plain.channels], complex)
    learnt = replace(plain, gain=gain)
    if "2-3" in learnt.branches:  # a tie line, so both its areas know it
        branch, names = learnt.branches.index("2-3"), error_names(learnt)
        learnt.branch_error[branch, 1], learnt.branch_std[branch, 1] = 0.1, 0.004
        place = names.index(("2-3", "X"))
        learnt.rival[place], learnt.rival_correlation[place] = names.index(("2-3", "R")), -0.95
    return learnt


def saved(path, areas=SYSTEM.areas):
    with CalibrationKeeper(path, SYSTEM, areas, LEARNER, Options(), structlog.get_logger()) as keeper:
        for area in areas:
            keeper.take(Report(area.name, *[None] * 12, calibration=planted(area)))
    return path


def test_the_table_is_worst_first_in_per_cent_and_degrees_and_the_case_is_corrected(tmp_path):
    shown = gridhorizon("calibration", saved(tmp_path / "c"), "-o", "t.csv", "--case", "new.m", cwd=tmp_path)
    rows = read_rows(tmp_path / "t.csv")
    assert [(r["element"], r["quantity"], float(r["error"]), r["unit"], r["finding"]) for r in rows[:6]] == [
        ("I4-7", "phase", 180, "deg", "reversed"),
        ("I9-10", "phase", -120, "deg", "wrong phase"),
        ("I6-11", "ratio", -50, "%", "wrong ratio"),
        ("2-3", "X", 10, "%", "off"),
        ("V2", "ratio", 0.6, "%", "off"),
        ("V2", "phase", pytest.approx(0.2005, abs=1e-4), "deg", "slight"),
    ]
    line = rows[3]
    assert (line["std"], line["declared_std"], line["time"]) == ("0.4", "2", str(START))
    assert (line["rival"], line["rival_correlation"]) == ("2-3 R", "-0.95")
    assert (float(line["nameplate_pu"]), float(line["corrected_pu"])) == pytest.approx((0.19797, 0.217767))
    branches = SYSTEM.grid.branches
    known = np.count_nonzero([branches.impedance.real, branches.impedance.imag, branches.charging.imag])
    assert len(rows) == 2 * len(SYSTEM.channels) + known
    assert sum(row["finding"] == "undetermined" for row in rows) == known - 1
    assert "+10.00 ± 0.40 %" in shown.stdout
    assert "surely beyond their class: 5." in shown.stdout

    expected = branches.impedance.copy()
    expected.imag[SYSTEM.grid.branch_end["2-3"][0]] *= 1.1
    corrected = read_case(tmp_path / "new.m")
    assert corrected.branches.impedance == pytest.approx(expected, rel=1e-12)
    assert corrected.isolated == {99}
    assert corrected.buses.load == pytest.approx(SYSTEM.grid.buses.load)


def test_plot_draws_the_worst_errors_and_how_they_settled(tmp_path):
    plot_files([saved(tmp_path / "c")], None, tmp_path / "c.svg")
    drawn = (tmp_path / "c.svg").read_text()
    assert "I4-7 phase  +180 deg" in drawn
    assert "2-3 X: off, hard to tell from 2-3 R" in drawn
    with pytest.raises(InputError, match="drawn by itself"):
        plot_files([tmp_path / "c"], None, tmp_path / "c.svg", buses=[1])


def test_the_areas_own_files_give_the_same_as_one_for_all(tmp_path):
    report_calibration([saved(tmp_path / "c")], tmp_path / "one.csv", None, None)
    files = [saved(tmp_path / area.name, [area]) for area in SYSTEM.areas]
    report_calibration(files, tmp_path / "many.csv", None, None)
    one, many = ([row | {"area": ""} for row in read_rows(tmp_path / n)] for n in ("one.csv", "many.csv"))
    assert one == many


def test_a_case_that_is_already_corrected_is_not_corrected_twice(tmp_path, capsys):
    report_calibration([saved(tmp_path / "c")], None, tmp_path / "ieee14.m", None)
    (tmp_path / "system.toml").write_text(SYSTEM.path.read_text())
    report_calibration([tmp_path / "c"], None, tmp_path / "again.m", str(tmp_path / "system.toml"))
    once, twice = (read_case(tmp_path / name).branches.impedance for name in ("ieee14.m", "again.m"))
    np.testing.assert_array_equal(once, twice)
    assert "other data there: 2-3." in capsys.readouterr().err


@pytest.mark.parametrize(
    ("content", "output", "cause"),
    [
        (None, "t.csv", "No such file"),
        ("", "t.csv", "no calibration yet"),
        ("a,b", "t.csv", "corrupt"),
        ("a", "c", "already reads"),
    ],
)
def test_what_is_no_calibration_is_refused_and_left_alone(tmp_path, content, output, cause):
    if content is not None:
        (tmp_path / "c").write_text(content)
    with pytest.raises(InputError, match=cause):
        report_calibration([tmp_path / "c"], tmp_path / output, None, None)
    assert [path.read_text() for path in tmp_path.iterdir()] == ([] if content is None else [content])

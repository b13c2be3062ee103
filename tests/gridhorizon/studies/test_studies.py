import csv
from dataclasses import replace

import numpy as np
import pytest

from gridhorizon.studies import running
from gridhorizon.studies.amse_table import AmseTable
from gridhorizon.studies.catalogue import STUDIES
from gridhorizon.studies.error_curves import ErrorCurves
from gridhorizon.studies.trials import Setting, Trial, Variant
from rigs.commands import gridhorizon
from state_estimators.protocol import Options
from tests.state_estimators.lockstep import real_model

TABLES = [name for name, study in STUDIES.items() if isinstance(study, AmseTable)]


def rows_of(text):
    return list(csv.DictReader(text.splitlines()))


def measure(study, seeds=2):
    return study.measure(seeds, lambda _: None)


def test_the_listing_names_every_study():
    assert [line.split()[0] for line in gridhorizon("study").stdout.splitlines()] == [*STUDIES, "all"]


def test_bad_input_is_refused_before_any_work(tmp_path):
    assert "Did you mean 'robust'" in gridhorizon("study", "robst", status=2).stderr
    (tmp_path / "file").touch()
    assert "cannot write" in gridhorizon("study", "all", "-o", tmp_path / "file", status=2).stderr


def test_all_writes_markdown_csv_and_png_for_each(tmp_path, monkeypatch, capsys):
    table, curves = STUDIES["robust"], STUDIES["convergence"]
    short = {
        "table": replace(table, rows=table.rows[:2], frames=4),
        "curves": replace(curves, settings=curves.settings[:1], frames=3, tabled_frames=(1, 3)),
    }
    monkeypatch.setattr(running, "STUDIES", short)
    running.run_studies("all", 2, tmp_path / "new")
    printed = capsys.readouterr().out
    for name, rows in (("table", 2 * 2 * 2), ("curves", 2 * 6 * 3)):
        assert (tmp_path / "new" / f"{name}.md").read_text(encoding="utf-8") in printed
        assert len(rows_of((tmp_path / "new" / f"{name}.csv").read_text())) == rows
        assert (tmp_path / "new" / f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_without_matplotlib_the_tables_are_still_written(tmp_path, monkeypatch, capsys):
    table = STUDIES["robust"]
    monkeypatch.setattr(running, "STUDIES", {"short": replace(table, rows=table.rows[:1], frames=2)})
    monkeypatch.setattr(running, "find_spec", lambda _: None)
    running.run_studies("short", 2, tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["short.csv", "short.md"]
    assert "pip install matplotlib" in capsys.readouterr().err


@pytest.mark.parametrize("name", TABLES)
def test_every_row_of_a_table_runs_and_has_a_published_figure_for_each_setting(name):
    study = STUDIES[name]
    trial = Trial(study.settings[-1], "constant", seed=0, frames=3)
    assert len({row.variant.label for row in study.rows}) == len(study.rows)
    for row in study.rows:
        assert len(row.published) == len(study.settings)
        assert trial.run(row.variant).errors[-1] < 20


def test_a_cell_is_what_theory_gives_and_a_miss_is_marked():
    study = STUDIES["partitioned-14"]
    wls = replace(study.rows[0], published=(2.0,))
    measured = measure(replace(study, settings=study.settings[:1], rows=(wls,)), seeds=4)
    system = Trial(study.settings[0], "constant", 0, 1).system
    h = system.h.toarray() / system.sigma(system.channels)[:, None]
    variances = 1 / np.linalg.eigvalsh(h.conj().T @ h).repeat(2)
    expected = np.sqrt((variances * np.random.default_rng(0).normal(size=(20_000, 28)) ** 2).mean(1)).mean()
    row = rows_of(measured.csv())[0]
    assert float(row["amse_pu"]) == pytest.approx(expected, rel=0.08)
    assert 0 < float(row["standard_error_pu"]) < 0.1 * expected
    assert "(+" in measured.markdown()


@pytest.mark.parametrize(("name", "robust"), [("outliers", "LNR"), ("gross-errors", "RMHE, 3 frames")])
def test_planted_errors_show_at_their_frame_except_in_a_robust_method(name, robust):
    study = STUDIES[name]
    assert isinstance(study, ErrorCurves)
    frame = study.gross_errors[0].frame
    variants = tuple(v for v in study.variants if v.label in ("WLS, 1 frame", robust))
    plain, resistant = measure(replace(study, variants=variants)).errors[0, 0].mean(axis=-1)
    assert plain[frame - 1] > 3 * np.median(plain)
    assert resistant[frame - 1] < 2 * np.median(resistant)


@pytest.mark.parametrize("name", ["ieee118", "ieee118-minimal"])
def test_least_squares_under_heavy_tails_is_what_its_gain_matrix_gives(name):
    trial = Trial(Setting(name, "heavy"), "constant", seed=0, frames=300)
    h, sigma = real_model(trial.system)
    rng, shape = np.random.default_rng(1), (3000, len(sigma))
    wild = np.where(sigma == 0.005, 10 * rng.normal(size=shape), rng.uniform(-10, 10, shape))
    noise = np.where(rng.random(shape) < 0.03, wild, rng.normal(size=shape))
    expected = 1e3 * np.sqrt(np.mean((noise @ np.linalg.pinv(h / sigma[:, None]).T) ** 2, axis=1)).mean()
    assert trial.run(Variant("", "wls", Options())).errors.mean() == pytest.approx(expected, rel=0.08)


def test_pmhe_loses_to_mhe_only_through_the_partition():
    trial = Trial(Setting("ieee14", "gaussian"), "walk", seed=0, frames=200)
    mhe, divided = (trial.run(Variant("", method, Options())).errors.mean() for method in ("mhe", "pmhe"))
    system = trial.system
    spec = system.spec.model_copy(update={"area": system.spec.area[:1]})
    trial.system = replace(system, spec=spec, area_of_bus=0 * system.area_of_bus)
    assert trial.run(Variant("", "pmhe", Options())).errors.mean() < 1.1 * mhe < divided / 1.1

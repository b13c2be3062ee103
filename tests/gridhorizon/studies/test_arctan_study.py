import sys

import pytest
from matplotlib.figure import Figure

from gridhorizon.jobs.scada.ieee_cases import packaged_case
from gridhorizon.studies.catalogue import STUDIES
from gridhorizon.studies.scada_experiments import ieee14
from user_files.errors import InputError


@pytest.fixture(scope="module")
def result():
    return STUDIES["arctan"].measure(3, lambda _share: None)


def fixed(result, experiment):
    return next(row for row in result.rows if row[:2] == (experiment, "arctan, fixed at 2"))


def test_every_experiment_converges_from_a_flat_start(result):
    assert {row.converged for row in result.rows} == {3}
    assert fixed(result, "IEEE 14, as published").most_iterations < 20


@pytest.mark.parametrize("buses", [57, 118, 300])
def test_gross_errors_cost_under_a_third_of_least_squares(result, buses):
    assert fixed(result, f"IEEE {buses}, 5 % gross errors").phasor_ratio < 1 / 3


def test_with_good_voltmeters_the_magnitudes_err_half_as_much(result):
    assert fixed(result, "IEEE 14, voltages read to 1 %").magnitude_ratio < 0.5


def test_the_published_figures_stand_beside_ours(result):
    assert "0.413" in result.markdown() and "0.198" in result.markdown()
    assert len(result.csv().splitlines()) == 1 + len(result.rows)
    figure = Figure()
    result.draw(figure)
    assert len(figure.axes[0].patches) == 21


def test_ieee14_has_the_papers_meters():
    assert len(ieee14(0).measurements) == 14 + (10 + 11 + 9) + (9 + 17 + 3)


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pypower.case300", None)
    with pytest.raises(InputError, match="pip install pypower"):
        packaged_case("ieee300")

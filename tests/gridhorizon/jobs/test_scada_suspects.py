import numpy as np
import pytest

from gridhorizon.jobs.scada.estimation import estimate_scada
from rigs.scada_peers import grid_of, noisy, pypower_case, snapshot, solved

STATUS, REACTANCE, RATIO, SHIFT = 10, 3, 8, 9


def spoilt(rows, errors):
    return [(kind, at, value + errors.get((kind, at), 0), sigma) for kind, at, value, sigma in rows]


def names(suspects):
    return [(suspect.kind, suspect.element) for suspect in suspects]


def with_branch(case_name, branch, column, value):
    case = pypower_case(case_name)
    case["branch"][grid_of(case).branch_end[branch][0], column] = value
    return case


@pytest.mark.parametrize("method", ["arctan", "wls"])
def test_bad_readings_are_ranked_with_their_right_values(method):
    grid, _, exact = snapshot("case118")
    errors = {("p", "49-54#2"): 2.0, ("vm", "30"): -0.2, ("q", "75"): 0.15}
    estimate = estimate_scada(grid, spoilt(noisy(exact, 0), errors), method=method)
    assert names(estimate.suspects) == list(errors)
    assert not estimate.suspect_branches
    for suspect in estimate.suspects:
        assert suspect.expected == pytest.approx(exact[suspect.line - 1][2], abs=0.03)
        assert suspect.branch is None and not suspect.alternatives


def test_a_dead_transducer_is_not_a_wrong_branch():
    grid, _, exact = snapshot("case14")
    rows = [(k, at, 0 if at == "5-6" else value, sigma) for k, at, value, sigma in noisy(exact, 0)]
    estimate = estimate_scada(grid, rows)
    assert names(estimate.suspects) == [("p", "5-6"), ("q", "5-6")]
    assert not estimate.suspect_branches


def test_a_wild_value_barely_moves_the_estimate():
    grid, truth, exact = snapshot("case14")
    estimate = estimate_scada(grid, spoilt(noisy(exact, 0), {("p", "2-3"): 99999, ("vm", "9"): 9999}))
    assert set(names(estimate.suspects)) == {("p", "2-3"), ("vm", "9")}
    assert np.abs(estimate.voltage - truth).max() < 0.005


def test_a_zero_injection_that_is_not_one_is_found():
    grid, truth, exact = snapshot("case14")
    rows = [(*row[:2], 0, 0) if row[:2] == ("p", "4") else row for row in noisy(exact, 0)]
    estimate = estimate_scada(grid, rows)
    assert names(estimate.suspects) == [("p", "4")]
    assert estimate.suspects[0].expected == pytest.approx(-0.478, abs=0.05)
    assert (np.abs(np.angle(estimate.voltage / truth, deg=True)) <= 4 * estimate.va_std_deg).all()


@pytest.mark.parametrize(
    ("branch", "column", "true", "modelled", "finding", "method"),
    [
        ("23-25", STATUS, 0, 1, "open", "arctan"),
        ("49-54#2", STATUS, 0, 1, "open", "wls"),
        ("23-25", STATUS, 1, 0, "closed", "arctan"),
        ("69-75", REACTANCE, 0.122, 1.22, "parameters", "arctan"),
        ("30-17", RATIO, 0.96, 1.02, "parameters", "arctan"),
        ("30-17", SHIFT, 0, 5, "parameters", "wls"),
    ],
)
def test_a_wrong_branch_is_named(branch, column, true, modelled, finding, method):
    truth, exact = solved(with_branch("case118", branch, column, true))
    grid = grid_of(with_branch("case118", branch, column, modelled))
    estimate = estimate_scada(grid, spoilt(noisy(exact, 0), {("p", "100"): 0.5}), method=method)
    (named,) = estimate.suspect_branches
    assert (named.branch, named.finding) == (branch, finding)
    flow = complex(*(100 * value for _, at, value, _ in exact if at == branch))
    assert abs(named.measured_mva - flow) < 5
    assert names(s for s in estimate.suspects if s.branch is None) == [("p", "100")]
    assert sum(s.branch == branch for s in estimate.suspects) >= 2
    assert (np.abs(np.angle(estimate.voltage / truth, deg=True)) <= 4 * estimate.va_std_deg + 1e-9).all()


def test_two_readings_that_only_check_each_other_are_both_named():
    grid, truth, exact = snapshot("case14")
    rows = [row for row in noisy(exact, 0) if row[:2] not in (("p", "7"), ("p", "8"))]
    estimate = estimate_scada(grid, spoilt(rows, {("p", "7-8"): 0.4}))
    (suspect,) = estimate.suspects
    assert {rows[line - 1][1] for line in (suspect.line, *suspect.alternatives)} == {"7-8", "8-7"}
    error_deg = abs(np.angle(estimate.voltage[7] / truth[7], deg=True))
    assert 1 < error_deg < 1.5 * estimate.va_std_deg[7]


def test_a_reading_that_nothing_checks_is_listed():
    grid, _, exact = snapshot("case14")
    rows = [row for row in noisy(exact, 0) if row[:2] not in (("p", "7"), ("p", "8"), ("p", "8-7"))]
    assert [rows[line - 1][:2] for line in estimate_scada(grid, rows).critical_lines] == [("p", "7-8")]


def test_a_set_with_no_redundancy_has_no_suspects():
    grid, _, exact = snapshot("case14")
    rows = [row for row in noisy(exact, 0) if "-" not in row[1] and (row[0] == "vm") == (row[1] == "1")]
    estimate = estimate_scada(grid, rows)
    assert not estimate.suspects
    assert len(estimate.critical_lines) == 27

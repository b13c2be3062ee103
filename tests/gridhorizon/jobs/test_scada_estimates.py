import cmath
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from gridhorizon.errors import RunError
from gridhorizon.jobs.scada.estimation import estimate_scada, estimate_snapshot
from gridhorizon.jobs.scada.formulation import formulate
from gridhorizon.studies.scada_snapshots import exact_snapshot, with_noise
from rigs.scada_peers import (
    grid_of,
    noisy,
    pandapower_estimate,
    pandapower_net,
    pypower_case,
    snapshot,
    solved,
)
from scada_stream.table import measurements_from_rows
from state_estimators.scada.objective import cost
from user_files.errors import InputError


def phasor_rows(grid, voltage, buses):
    rows = []
    for bus in buses:
        rows.append(("va", bus, np.angle(voltage[grid.position[bus]], deg=True), 0.05))
        for name, (branch, end) in grid.branch_end.items():
            if name.startswith(f"{bus}-"):
                current = grid.admittance[branch, end] @ voltage[grid.branches.ends[branch]]
                rows += [("im", name, abs(current), 0.005), ("ia", name, np.angle(current, deg=True), 0.5)]
    return rows


def standardised(estimate, truth):
    free = estimate.va_std_deg > 0
    angles = np.angle(estimate.voltage / truth, deg=True)[free] / estimate.va_std_deg[free]
    return np.r_[(estimate.vm_pu - np.abs(truth)) / estimate.vm_std, angles]


@pytest.mark.parametrize("options", [{}, {"method": "wls"}, {"tuning": "mad"}, {"tuning": "percentile"}])
@pytest.mark.parametrize("name", ["case14", "case118", "case300"])
def test_exact_readings_give_the_power_flow(name, options):
    grid, truth, rows = snapshot(name)
    estimate = estimate_scada(grid, rows, **options)
    assert np.abs(estimate.voltage - truth).max() < 1e-8
    assert not estimate.suspects


def test_the_reference_bus_keeps_its_angle():
    estimate = estimate_scada("ieee118", noisy(snapshot("case118")[2], 0))
    assert estimate.reference_buses == (69,)
    assert estimate.va_deg[68] == pytest.approx(30)
    assert estimate.va_std_deg[68] == 0


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["case14", "case118"])
def test_least_squares_matches_pandapower(name):
    grid, _, exact = snapshot(name)
    rows = noisy(exact, 0)
    theirs = pandapower_estimate(pandapower_net(pypower_case(name), rows), tolerance=1e-9)
    assert np.abs(estimate_scada(grid, rows, method="wls").voltage - theirs).max() < 1e-6


def test_a_general_optimiser_finds_the_same_minimum():
    grid, truth, exact = snapshot("case14")
    rows = [
        (k, e, value + 0.3 * (n % 25 == 4), sigma) for n, (k, e, value, sigma) in enumerate(noisy(exact, 1))
    ]
    problem = formulate(grid, measurements_from_rows(rows, grid, "pu", print))[0]
    start = np.r_[np.angle(truth), np.abs(truth)]
    best = minimize(lambda x: cost(problem.residuals(problem.moved(start, x / 1e3)), 2.0).sum(), np.zeros(27))
    assert estimate_scada(grid, rows).vm_pu == pytest.approx(
        problem.moved(start, best.x / 1e3)[14:], abs=1e-6
    )


@pytest.mark.parametrize("rotation_deg", [0, 95, -171, 180, 725])
def test_phasors_make_the_angles_absolute(rotation_deg):
    grid, truth, rows = snapshot("case118")
    turned = truth * cmath.exp(1j * np.radians(rotation_deg))
    estimate = estimate_scada(grid, [*rows, *phasor_rows(grid, turned, [12, 49, 100])])
    assert np.abs(estimate.voltage - turned).max() < 1e-8
    assert estimate.reference_buses == ()


def test_phasors_alone_are_enough():
    grid, truth, _ = snapshot("case14")
    rows = [("vm", bus, abs(truth[bus - 1]), 0.004) for bus in (2, 6, 7, 9)]
    estimate = estimate_scada(grid, rows + phasor_rows(grid, -truth, [2, 6, 7, 9]))
    assert np.abs(estimate.voltage + truth).max() < 1e-8


def test_a_transformer_that_turns_by_150_degrees():
    case = pypower_case("case14")
    case["branch"][7, 9] = 6.0
    truth, rows = solved(case)
    case["branch"][13, 9] = 150.0  # 7-8, the only branch of bus 8
    truth[7] *= cmath.exp(-1j * np.radians(150))
    assert np.abs(estimate_scada(grid_of(case), rows).voltage - truth).max() < 1e-8


def test_each_island_has_its_own_reference_or_phasors():
    case = pypower_case("case14")
    case["branch"][[7, 8, 9], 10] = 0  # the three transformers
    case["bus"][5, [1, 8]] = 3, -20
    grid, (truth, rows) = grid_of(case), solved(case)
    estimate = estimate_scada(grid, rows)
    assert estimate.reference_buses == (1, 6)
    assert np.abs(estimate.voltage - truth).max() < 1e-8

    truth[5:] *= 1j
    estimate = estimate_scada(grid, [*rows, *phasor_rows(grid, truth, [13])])
    assert estimate.reference_buses == (1,)
    assert np.abs(estimate.voltage - truth).max() < 1e-8


def test_exact_zero_injections_are_met():
    grid, truth, exact = snapshot("case118")
    empty = {(kind, at) for kind, at, value, _ in exact if "-" not in at and abs(value) < 1e-9}
    rows = [(*row[:2], 0, 0) if row[:2] in empty else row for row in noisy(exact, 2)]
    estimate = estimate_scada(grid, rows)
    power = estimate.voltage * (grid.bus_admittance() @ estimate.voltage).conj()
    assert max(abs(power[int(at) - 1].real) for kind, at in empty if kind == "p") < 1e-6
    assert np.abs(standardised(estimate, truth)).max() < 4
    assert not estimate.suspects and not estimate.critical_lines


@pytest.mark.parametrize(("tuning", "gross_share"), [(2.0, 0), (2.0, 0.05)])
def test_the_deviations_cover_the_errors(tuning, gross_share):
    grid, truth, _ = snapshot("case14")
    exact = exact_snapshot(grid, truth)
    trials = (with_noise(exact, np.random.default_rng(seed), gross_share) for seed in range(70))
    errors = np.array([standardised(estimate_snapshot(grid, m, tuning), truth) for m in trials])
    assert 0.85 < np.sqrt(np.mean(errors**2)) < 1.15
    assert 0.91 < np.mean(np.abs(errors) < 1.96) < 0.99


def test_least_squares_admits_the_pull_of_bad_data():
    grid, truth, _ = snapshot("case57")
    readings = with_noise(exact_snapshot(grid, truth), np.random.default_rng(0), 0.05)
    estimate = estimate_snapshot(grid, readings, np.inf)
    assert np.abs(estimate.voltage - truth).max() > 0.03
    assert np.abs(standardised(estimate, truth)).max() < 3.5


def test_sigmas_that_are_too_small_widen_the_deviations():
    grid, truth, _ = snapshot("case57")
    readings, said = with_noise(exact_snapshot(grid, truth), np.random.default_rng(0)), []
    right = estimate_snapshot(grid, readings, np.inf)
    estimate = estimate_snapshot(grid, replace(readings, sigma=readings.sigma / 10), np.inf, warn=said.append)
    assert estimate.vm_std == pytest.approx(right.vm_std, rel=0.15)
    assert not estimate.suspects
    assert "times as much as their sigmas" in said[0]


@pytest.mark.parametrize(
    ("dropped", "named"),
    [
        (
            lambda kind, at: (kind != "vm" and at in ("7", "8", "7-8", "8-7")) or at == "8",
            "voltage at bus 8\\.",
        ),
        (lambda kind, at: kind == "p" and at in ("7", "8", "7-8", "8-7"), "the angle at bus 8\\."),
        (lambda kind, at: kind == "vm", "the magnitude at buses 1, 2, 3"),
    ],
)
def test_an_unobservable_set_is_refused_with_its_buses(dropped, named):
    with pytest.raises(InputError, match=named):
        estimate_scada("ieee14", [row for row in snapshot("case14")[2] if not dropped(*row[:2])])


def test_no_convergence_is_an_error():
    with pytest.raises(RunError, match="did not converge in 2 iterations"):
        estimate_scada("ieee14", snapshot("case14")[2], max_iterations=2)


@pytest.mark.parametrize(
    "options",
    [{"method": "lav"}, {"tuning": 0}, {"tuning": "nan"}, {"method": "wls", "tuning": 2}, {"units": "kv"}],
)
def test_bad_options_are_refused(options):
    with pytest.raises(InputError):
        estimate_scada("ieee14", snapshot("case14")[2], **options)

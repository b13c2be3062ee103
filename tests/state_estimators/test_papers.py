"""The published methods against their definitions, and the papers' claims about them."""

import math

import numpy as np
import pytest
from scipy.optimize import linprog

from tests.state_estimators.lockstep import (
    Lockstep,
    amse,
    channel,
    parts,
    real_model,
    recording,
    system_named,
)
from tests.state_estimators.osqp_box import osqp_minimum
from tests.state_estimators.transcription import transcribed

NO_THRESHOLDS = {"voltage_thresholds": (math.inf,) * 3, "current_thresholds": (math.inf,) * 3}
TIGHT_BOUNDS = (0.99, 1.05, -0.25, -0.01)


def with_gaps(phasors, share=0.05):
    phasors[1:][np.random.default_rng(5).random(phasors[1:].shape) < share] = np.nan
    return phasors


def estimates(method, phasors, name="ieee14", **options):
    return Lockstep(name, method, **options).run(phasors)


@pytest.mark.parametrize("method", ["pmhe", "mpmhe"])
@pytest.mark.parametrize(
    ("name", "window", "gaps", "frames"),
    [
        ("ieee14", 3, False, 120),  # long enough for the covariances to settle
        ("ieee14", 1, False, 10),
        ("ieee14", 2, True, 15),
        ("ieee14-minimal", 5, False, 15),
        ("ieee14", 4, True, 25),
        ("ieee118", 3, False, 6),
    ],
)
def test_partitioned_methods_equal_the_literal_transcription(method, name, window, gaps, frames):
    phasors, _ = recording(name, "walk", frames)
    if gaps:
        # Only channels that leave every bus measured: the paper knows no other case.
        rows = [channel(system_named(name), c) for c in ("V4", "I4-5", "I4-9", "I7-9", "I9-7", "I6-13")]
        phasors[:, rows] = with_gaps(phasors[:, rows], 0.3)
    literal = transcribed(system_named(name), phasors, one_state=method == "mpmhe", window=window)
    assert np.abs(parts(estimates(method, phasors, name, window=window).voltage) - literal).max() < 1e-9


@pytest.mark.parametrize("method", ["pmhe", "mpmhe"])
def test_partitioned_methods_equal_the_transcription_with_active_bounds(method):
    phasors, _ = recording(frames=8)
    literal = transcribed(system_named("ieee14"), phasors, one_state=method == "mpmhe", bounds=TIGHT_BOUNDS)
    ours = estimates(method, phasors, bounds=TIGHT_BOUNDS).voltage
    assert np.abs(parts(ours) - literal).max() < 1e-8
    assert ours.real.max() == 1.05


def kalman(system, phasors, q=1e-6):
    """The textbook filter, with Joseph's form of the covariance update. Yields x and P."""
    h, sigma = real_model(system)
    identity = np.eye(h.shape[1], dtype=np.longdouble)
    x, p = parts(np.ones(len(system.buses), complex)), 1e3 * identity
    for frame in phasors:
        for row in np.flatnonzero(np.tile(np.isfinite(frame), 2)):
            gain = p @ h[row] / (h[row] @ p @ h[row] + sigma[row] ** 2)
            x = x + gain * (parts(frame)[row] - h[row] @ x)
            p = p - np.outer(gain, h[row] @ p)
            p = p - np.outer(p @ h[row], gain) + sigma[row] ** 2 * np.outer(gain, gain)
        yield x.astype(float), p.astype(float)
        p = p + q * identity


@pytest.mark.parametrize(("window", "gaps"), [(1, False), (3, False), (3, True), (6, True)])
def test_unbounded_mhe_is_the_kalman_filter(window, gaps):
    phasors, _ = recording(scenario="walk", frames=80)
    phasors = with_gaps(phasors) if gaps else phasors
    states, covariances = map(np.array, zip(*kalman(system_named("ieee14"), phasors), strict=True))
    run = estimates("mhe", phasors, window=window)
    assert np.abs(parts(run.voltage) - states).max() < 1e-9
    measured = run.quality < 2
    deviations = np.sqrt(covariances.diagonal(axis1=1, axis2=2))[:, :14]
    assert run.deviation[measured] == pytest.approx(deviations[measured], rel=1e-5)


@pytest.mark.parametrize("bounds", [None, TIGHT_BOUNDS])
def test_mmhe_minimises_its_cost_with_one_state(bounds):
    system, (phasors, _) = system_named("ieee14"), recording(scenario="walk", frames=10)
    h, sigma = real_model(system)
    ours = parts(estimates("mmhe", phasors, bounds=bounds).voltage)
    filtered = [p for _, p in kalman(system, phasors)]
    for t in range(3, 10):
        information = np.linalg.inv(filtered[t - 3] + 1e-6 * np.eye(28))
        hessian = information + 3 * h.T / sigma**2 @ h
        pull = information @ ours[t - 3] + h.T / sigma**2 @ parts(phasors[t - 2 : t + 1]).sum(axis=0)
        state = np.linalg.solve(hessian, pull)
        if bounds:
            state = osqp_minimum(hessian, state, np.repeat(bounds[::2], 14), np.repeat(bounds[1::2], 14))
        assert np.abs(ours[t] - state).max() < 1e-8


@pytest.mark.parametrize(
    ("method", "options", "simpler", "its_options"),
    [
        ("rmhe", NO_THRESHOLDS, "mhe", {"initial_covariance": 1e2}),
        (
            "rmhe",
            NO_THRESHOLDS | {"bounds": TIGHT_BOUNDS},
            "mhe",
            {"initial_covariance": 1e2, "bounds": TIGHT_BOUNDS},
        ),
        ("rmhe", {"process_noise": math.inf, "window": 1}, "ms", {"window": 1}),
        ("mhe", {"process_noise": math.inf, "window": 1}, "wls", {}),
        ("mmhe", {"process_noise": math.inf}, "wls", {"window": 3}),
        ("qc", NO_THRESHOLDS, "wls", {"window": 3}),
    ],
)
def test_reductions(method, options, simpler, its_options):
    phasors, _ = recording(noise="heavy")
    ours, theirs = estimates(method, phasors, **options), estimates(simpler, phasors, **its_options)
    assert np.abs(ours.voltage - theirs.voltage).max() < 1e-8
    assert ours.deviation == pytest.approx(theirs.deviation, rel=1e-4)


def test_a_large_finite_process_noise_comes_close_to_the_limit():
    phasors, _ = recording(noise="heavy")
    ours = estimates("mhe", phasors, process_noise=1e6, window=1)
    assert np.abs(ours.voltage - estimates("wls", phasors).voltage).max() < 1e-7


@pytest.mark.parametrize("name", ["ieee14", "ieee118"])
def test_wls_is_the_least_squares_fit_of_the_window(name):
    phasors = with_gaps(recording(name, frames=5)[0], 0.02)
    h, sigma = real_model(system_named(name))
    run = estimates("wls", phasors, name, window=3)
    z = parts(phasors[-3:])
    present = np.tile(np.isfinite(phasors[-3:]), 2)
    rows = np.nonzero(present)[1]
    a = h[rows] / sigma[rows, None]
    assert np.abs(parts(run.voltage[-1]) - np.linalg.lstsq(a, z[present] / sigma[rows])[0]).max() < 1e-10
    deviation, measured = np.sqrt(np.linalg.inv(a.T @ a).diagonal()[: h.shape[1] // 2]), run.quality[-1] < 2
    assert run.deviation[-1, measured] == pytest.approx(deviation[measured])


WEIGHTS = {
    "ms": lambda u, a, b, r: a / u if u <= b else a * (r - u) / ((r - b) * u) if u <= r else 0,
    "qc": lambda u, a, b, r: 0,
    "ql": lambda u, a, b, r: a / u,
    "sr": lambda u, a, b, r: (a / u) ** 1.5,
}


def published_weights(method, residuals, sigma):
    thresholds = [(2.5, 3.5, 4.5) if s == 0.005 else (3, 4, 5) for s in sigma]
    pairs = zip(np.abs(residuals) / sigma, thresholds, strict=True)
    return np.array([1 if u <= abr[0] else WEIGHTS[method](u, *abr) for u, abr in pairs]) / sigma**2


@pytest.mark.parametrize("method", WEIGHTS)
def test_an_m_estimate_is_a_fixed_point_of_its_own_weights(method):
    phasors, _ = recording(noise="heavy", frames=20)
    h, sigma = real_model(system_named("ieee14"))
    a, sigma = np.tile(h, (3, 1)), np.tile(sigma, 3)
    ours, plain = (
        parts(estimates(method, phasors).voltage),
        parts(estimates("wls", phasors, window=3).voltage),
    )
    for t in range(2, 20):
        z = parts(phasors[t - 2 : t + 1]).ravel()
        weighted = a.T * published_weights(method, z - a @ ours[t], sigma)
        assert np.abs(np.linalg.solve(weighted @ a, weighted @ z) - ours[t]).max() < 2e-5
    assert np.abs(ours - plain).max() > 1e-3


@pytest.mark.parametrize("bounds", [None, (0.9, 1.055, -0.35, 0.01)])
def test_rmhe_is_a_fixed_point_of_hampels_weights(bounds):
    system, (phasors, _) = system_named("ieee14"), recording(noise="heavy", frames=15)
    h, sigma = real_model(system)
    ours = parts(estimates("rmhe", phasors, window=1, initial_covariance=1e3, bounds=bounds).voltage)
    for t, (_, filtered) in enumerate(kalman(system, phasors[:-1]), 1):
        information = np.linalg.inv(filtered + 1e-6 * np.eye(28))
        weighted = h.T * published_weights("ms", parts(phasors[t]) - h @ ours[t], sigma)
        hessian = information + weighted @ h
        state = np.linalg.solve(hessian, information @ ours[t - 1] + weighted @ parts(phasors[t]))
        if bounds:
            state = osqp_minimum(hessian, state, np.repeat(bounds[::2], 14), np.repeat(bounds[1::2], 14))
        assert np.abs(state - ours[t]).max() < 3e-5


def test_rmhe_gives_the_same_by_its_low_rank_update_as_by_factorising(monkeypatch):
    phasors = with_gaps(recording(noise="heavy", frames=20)[0])
    quick = estimates("rmhe", phasors)

    def refuse(*_):
        raise np.linalg.LinAlgError

    monkeypatch.setattr("state_estimators.moving_horizon.rmhe.Rmhe._update", refuse)
    slow = estimates("rmhe", phasors)
    assert np.abs(quick.voltage - slow.voltage).max() < 1e-9
    assert quick.deviation == pytest.approx(slow.deviation, rel=1e-6)


def test_lav_reaches_the_optimum_of_the_primal_linear_program():
    phasors = with_gaps(recording(noise="heavy", frames=8)[0])
    h, _ = real_model(system_named("ieee14"))
    ours = parts(estimates("lav", phasors).voltage)
    for t in range(2, 8):
        present = np.tile(np.isfinite(phasors[t - 2 : t + 1]), 2)
        a, z = h[np.nonzero(present)[1]], parts(phasors[t - 2 : t + 1])[present]
        slack = np.eye(len(z))
        best = linprog(
            np.r_[np.zeros(28), np.ones(2 * len(z))],
            A_eq=np.c_[a, slack, -slack],
            b_eq=z,
            bounds=[(None, None)] * 28 + [(0, None)] * 2 * len(z),
            method="highs-ipm",
        )
        assert np.abs(z - a @ ours[t]).sum() == pytest.approx(best.fun, rel=1e-7)


def test_lnr_finds_a_planted_error_and_leaves_a_critical_measurement_alone():
    system, (_, truth) = system_named("ieee14"), recording(frames=1)
    phasors = (system.h @ truth.T).T
    redundant, critical = channel(system, "I4-7"), channel(system, "I7-8")
    phasors[0, redundant] += 0.3j
    phasors[0, critical] += 0.3
    run = estimates("lnr", phasors, window=1)
    (found,) = run.estimates[0]["all"].bad_data
    assert (found.channel, found.part, found.action) == (redundant, "imag", "corrected")
    error = np.abs(run.voltage - truth)[0]
    assert np.delete(error, 7).max() < 1e-10
    assert error[7] == pytest.approx(0.3 * 0.17615)  # through the reactance of line 7-8


@pytest.mark.parametrize("method", ["lnr", "lav", "qc", "ql", "ms", "sr", "rmhe"])
def test_a_gross_error_is_reported_once_and_does_no_harm(method):
    phasors, truth = recording(frames=16)
    row = channel(system_named("ieee14"), "V2")
    phasors[10, row] += 0.6
    run = estimates(method, phasors)
    found = [
        (t - datum.age, datum.channel, datum.part)
        for t, frame in enumerate(run.estimates)
        for datum in frame["all"].bad_data
        if datum.residual_sigmas > 20
    ]
    assert found == [(10, row, "real")]
    assert amse(run.voltage[10:13], truth[10:13]) < 3e-3
    assert (run.quality == 0).all()


def test_rmhe_beats_mhe_under_heavy_tails():
    phasors, truth = recording(scenario="walk", noise="heavy", frames=120)
    assert amse(estimates("rmhe", phasors).voltage, truth) < 0.85 * amse(
        estimates("mhe", phasors).voltage, truth
    )


def test_rmhe_follows_a_walk_across_stiff_lines():
    phasors, truth = recording("ieee118", "walk", frames=20)
    robust, plain = (amse(estimates(m, phasors, "ieee118").voltage, truth) for m in ("rmhe", "mhe"))
    assert robust < 1.05 * plain


@pytest.mark.parametrize("method", ["pmhe", "mpmhe"])
def test_boundary_estimates_get_worse_without_the_neighbours_messages(method):
    phasors, truth = recording("ieee118", frames=100)
    areas = system_named("ieee118").areas
    boundary = np.concatenate([area.bus_rows[border.own] for area in areas for border in area.borders])
    together, alone = (Lockstep("ieee118", method).run(phasors, post) for post in (None, lambda *_: None))
    errors = [amse(run.voltage[20:, boundary], truth[20:, boundary]) for run in (together, alone)]
    assert errors[1] > 1.2 * errors[0]
    assert alone.deviation[-1, boundary].mean() > together.deviation[-1, boundary].mean()

"""CPU time a frame of every method, `wls` against a bare sparse solve, and ADMM against OSQP.

    python benchmarks/speed/methods.py [SYSTEM] [--method M ...] [--frames N] [--noise heavy]

A frame's time is `update` plus `estimate`. `start` is the median of the first 20 frames, while the
covariances still change; the same work returns for a while whenever a channel or a neighbour comes or
goes. `median` and `p99` are over all frames. Each is that of the slowest area. A frame counts with
the least of three passes, since other work on the machine can only add to it.
"""

import argparse
import time
from collections import defaultdict
from itertools import islice

import numpy as np
import osqp
import scipy.sparse as sp
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_limits

from area_agent.model import area_model
from grid_math.hermitian import inverse, plus_diagonal, split
from gridhorizon.results.text_table import TextTable
from pmu_stream.simulation import simulate
from state_estimators.methods import METHODS
from state_estimators.moving_horizon.admm import BoxSolver, Curvature
from state_estimators.moving_horizon.horizon import WindowProblem
from state_estimators.protocol import Frame, ModelError, Options
from topology.loading import load_system

PASSES = 3
START_FRAMES = 20
BOX_PROBLEMS = 100
LARGEST_BOX_PROBLEM = 1000  # real unknowns


def timed(function, *arguments):
    began = time.thread_time()
    result = function(*arguments)
    return result, 1e3 * (time.thread_time() - began)


def frame_times_ms(system, method, samples):
    """(frames, areas). A first pass records the messages, so that each area is then timed alone, as it
    runs in its own process."""
    areas = system.areas if method.distributed else [system.whole]
    models = [area_model(system, area) for area in areas]
    frames = [
        [
            Frame(s.phasors[area.channel_rows], s.hertz[area.pmu_rows], model.branch_in_service)
            for s in samples
        ]
        for area, model in zip(areas, models, strict=True)
    ]
    heard = [[{} for _ in samples] for _ in areas]
    if method.distributed:
        estimators = {model.name: method.build(model, Options()) for model in models}
        for t in range(len(samples)):
            told = {name: e.update(own[t]) for (name, e), own in zip(estimators.items(), frames, strict=True)}
            for (name, estimator), inbox in zip(estimators.items(), heard, strict=True):
                inbox[t].update({sender: sent[name] for sender, sent in told.items() if name in sent})
                estimator.estimate(inbox[t])

    def step(estimator, frame, messages):
        estimator.update(frame)
        estimator.estimate(messages)

    times = []
    for model, own, inbox in zip(models, frames, heard, strict=True):
        estimator = method.build(model, Options())
        times.append([timed(step, estimator, *inputs)[1] for inputs in zip(own, inbox, strict=True)])
    return np.transpose(times)


def floor_times_ms(system, samples):
    """Prefactored real sparse least squares: no deviations, no quality, no missing channels."""
    h = sp.block_array([[system.h.real, -system.h.imag], [system.h.imag, system.h.real]], format="csr")
    weighted = sp.csr_array(h.T * np.tile(system.sigma(system.channels), 2) ** -2.0)
    factor = splu(sp.csc_array(weighted @ h))
    return np.array([[timed(lambda z: factor.solve(weighted @ z), split(s.phasors))[1]] for s in samples])


def method_table(system, names, samples):
    passes = defaultdict(list)
    for number in range(PASSES):
        passes["sparse solve"].append(floor_times_ms(system, samples))
        for name in names:
            try:
                ms = frame_times_ms(system, METHODS[name], samples)
                passes[name].append(ms)
            except ModelError as error:
                if not number:
                    print(f"{name} is left out: {error.cause}")
    times = {name: np.min(repeated, axis=0) for name, repeated in passes.items()}
    rows = [
        [
            name,
            float(np.median(ms[:START_FRAMES], axis=0).max()),
            float(np.median(ms, axis=0).max()),
            float(np.percentile(ms, 99, axis=0).max()),
            float(np.median(ms, axis=0).sum()),
        ]
        for name, ms in times.items()
    ]
    return TextTable(["ms a frame", "start", "median", "p99", "all areas"], rows)


def box_problems(system, area, states, samples, truth):
    """The settled window problem of an area, in a box that cuts off a fifth of the true values."""
    h = area.h.toarray()[:, : area.own_count]
    weighted = h.conj().T * system.sigma(area.channels) ** -2.0
    covariance = np.eye(area.own_count, dtype=complex)
    for _ in range(50):
        covariance = plus_diagonal(inverse(inverse(covariance) + weighted @ h), 1e-6)
    problem = WindowProblem(inverse(covariance), [weighted @ h] * 3, 1e-6 if states > 1 else None)
    noise = np.array([(s.phasors - system.h @ truth)[area.channel_rows] for s in samples])
    own = truth[area.bus_rows]
    minima = [
        split(own + problem.solve(noise[t : t + 3] @ weighted.T)).ravel() for t in range(len(noise) - 2)
    ]
    low, high = np.tile(np.quantile([own.real, own.imag], [0.1, 0.9], axis=1).repeat(len(own), 1), states)
    return problem.curvature.hessian, minima, low, high


def box_row(label, hessian, minima, low, high):
    """Both solvers keep their factorisations and start warm."""
    ours, curvature = BoxSolver(low, high), Curvature(hessian)
    # As a step in units of 1e-3 pu with a cost near one, which suits OSQP's default tolerances.
    theirs, size = osqp.OSQP(), len(low)
    cost = sp.csc_matrix(np.triu(hessian / np.median(hessian.diagonal())))
    theirs.setup(cost, np.zeros(size), sp.csc_matrix(sp.eye(size)), low, high, verbose=False)

    def by_osqp(free_minimum):
        theirs.update(l=1e3 * (low - free_minimum), u=1e3 * (high - free_minimum))
        return free_minimum + 1e-3 * theirs.solve(raise_error=True).x

    (x, our_ms), (y, their_ms) = (
        zip(*(timed(solve, minimum) for minimum in minima), strict=True)
        for solve in (lambda minimum: ours.solve(curvature, minimum), by_osqp)
    )
    x = np.array(x)
    active = np.mean(np.sum((x < low + 1e-9) | (x > high - 1e-9), axis=1))
    medians = float(np.median(our_ms)), float(np.median(their_ms))
    return [label, size, round(active), *medians, float(np.abs(x - y).max())]


def box_table(system, samples, truth):
    largest = max(system.areas, key=lambda area: area.own_count)
    shapes = {
        "mpmhe": (largest, 1),
        "pmhe": (largest, 3),
        "mmhe": (system.whole, 1),
        "mhe": (system.whole, 3),
    }
    rows = [
        box_row(label, *box_problems(system, area, states, samples[: BOX_PROBLEMS + 2], truth))
        for label, (area, states) in shapes.items()
        if 2 * area.own_count * states <= LARGEST_BOX_PROBLEM
    ]
    return TextTable(["problem of", "unknowns", "active bounds", "ADMM ms", "OSQP ms", "difference pu"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("system", nargs="?", default="ieee118")
    parser.add_argument("--method", "-m", action="append", choices=list(METHODS))
    parser.add_argument("--frames", type=int, default=300)
    parser.add_argument("--noise", choices=["gaussian", "heavy"], default="gaussian")
    arguments = parser.parse_args()

    system = load_system(arguments.system)
    run = list(islice(simulate(system, "constant", seed=0, start=0, noise=arguments.noise), arguments.frames))
    samples, truth = [sample for sample, _ in run], run[0][1]
    with threadpool_limits(1):
        print(method_table(system, arguments.method or list(METHODS), samples).markdown())
        print(box_table(system, samples, truth).markdown())


if __name__ == "__main__":
    main()

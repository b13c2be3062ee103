"""Telling a wrong branch in the model from bad readings around it.

A wrong status, impedance or ratio leaves a current unaccounted for, which enters the branch at one end
and leaves at the other. The flows on the branch and the injections at its ends then all err in step,
in a pattern of up to three parts: active, reactive and charging. Bad meters have no such pattern.

Each candidate is tested on the small problem of its own readings and the suspects nearby. Every free
parameter, be it one reading's error or one part of the pattern, costs the threshold squared in χ².
A branch is a possible cause if it explains the same data with fewer of them.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import scipy.sparse as sp

from state_estimators.protocol import Bools, Floats, Ints
from state_estimators.scada.screening import Screening

PARTS = 3
MOST_CANDIDATES = 100
_MOST_NEARBY = 24
_MOST_BESIDE = 6
_CHOICES = [list(parts) for size in (1, 2, 3) for parts in combinations(range(PARTS), size)]


@dataclass(frozen=True, eq=False)
class WrongBranch:
    branch: int
    rows: Ints  # the readings that depend on the branch
    errors: Floats  # by how many sigmas the model misses each
    parts: Floats  # (3,) how much of each pattern that is
    step: Floats  # how the screened state would move
    cleared: Ints  # the suspects that it accounts for
    margin: float  # in χ², over leaving the suspects as they are


def possible_wrong_branches(
    found: Screening, suspect: Bools, patterns: sp.csc_array, ends: Ints, bus: Ints
) -> list[WrongBranch]:
    """Every branch that would explain some suspects; several may explain the same ones.

    `patterns` is (rows, 3 branches), in sigmas; `ends` (branches, 2); `bus` is where each meter stands.
    """
    count = len(found.state) // 2
    branches = np.repeat(np.arange(len(ends)), 2)
    touches = sp.csr_array((np.ones(ends.size), (branches, ends.ravel())), shape=(len(ends), count))
    neighbours = touches.T @ touches
    one_away = sp.csr_array((touches @ neighbours) > 0)
    own = sp.csr_array((abs(patterns[:, ::PARTS]) + abs(patterns[:, 1::PARTS])).T > 0)

    def excess(members: sp.csr_array, suspects: np.ndarray, readings: np.ndarray) -> Floats:
        expected = suspect.mean() * (members @ readings)
        return (members @ suspects - expected) / np.sqrt(expected + 0.5)

    at_bus = np.bincount(bus, suspect, count), np.bincount(bus, minlength=count)
    merit = np.maximum(excess(own, 1.0 * suspect, np.ones(len(bus))), excess(one_away, *at_bus))
    possible = np.flatnonzero((one_away @ at_bus[0] >= 2) & (own.sum(axis=1) > 0))

    tested = []
    for branch in possible[np.argsort(-merit[possible])][:MOST_CANDIDATES].tolist():
        rows = own[[branch]].indices.astype(np.int64)
        two_away = (one_away[[branch]] @ neighbours).indices
        nearby = np.setdiff1d(np.flatnonzero(suspect & np.isin(bus, two_away)), rows)
        nearby = nearby[np.argsort(-found.score[nearby])][:_MOST_NEARBY]
        # One bad reading of high leverage, such as a voltage, can also put several neighbours in doubt.
        beside = np.setdiff1d(np.flatnonzero((found.doubt == 0) & np.isin(bus, ends[branch])), rows)
        beside = beside[np.argsort(-found.factor.fitted_variance[beside])][:_MOST_BESIDE]
        pattern = patterns[:, PARTS * branch : PARTS * (branch + 1)].toarray()
        if wrong := weigh_branch(found, branch, rows, np.r_[nearby, beside], pattern):
            tested.append(wrong)
    return tested


def weigh_branch(
    found: Screening, branch: int, rows: Ints, nearby: Ints, pattern: Floats
) -> WrongBranch | None:
    """The fault of this branch that best explains its `rows` and those `nearby`, if any does."""
    local = np.r_[rows, nearby]
    size, price = len(local), found.limit**2
    # The local residuals and their covariance if all these readings were trusted (Woodbury).
    spread, lost = found.spread(local), 1 - found.weights[local]
    fitted = found.jacobian[local] @ spread
    restore = np.linalg.inv(np.eye(size) + fitted * lost)
    directions = np.c_[np.eye(size), pattern[local]]
    lengths = np.maximum(np.linalg.norm(directions, axis=0), 1e-300)
    unit = directions / lengths
    evidence = unit.T @ restore @ found.residuals[local]
    covariance = unit.T @ (np.eye(size) - restore @ fitted) @ unit

    suspects = np.flatnonzero(found.doubt[local]).tolist()
    as_is = _explain(evidence, covariance, suspects, price)
    without, blamed = max(as_is, _explain(evidence, covariance, [], price))
    trials = (_explain(evidence, covariance, [size + part for part in parts], price) for parts in _CHOICES)
    better = [
        (worth, chosen)
        for worth, chosen in trials
        if max(chosen, default=0) >= size and worth > without + price * (len(chosen) >= len(blamed))
    ]
    if not better:
        return None
    worth, chosen = max(better)
    sizes = np.zeros(size + PARTS)
    sizes[chosen] = np.linalg.lstsq(covariance[np.ix_(chosen, chosen)], evidence[chosen])[0] / lengths[chosen]
    step = spread @ restore.T @ (lost * found.residuals[local] - directions @ sizes)
    cleared = local[np.setdiff1d(suspects, chosen).astype(np.int64)]
    parts = sizes[size:]
    return WrongBranch(branch, rows, pattern[rows] @ parts, parts, step, cleared, worth - as_is[0])


def _explain(evidence: Floats, covariance: Floats, given: list[int], price: float) -> tuple[float, list[int]]:
    """Free the given errors, then single readings while they pay: the net fall in χ², and those freed."""
    chosen: list[int] = []
    worth, waiting = 0.0, given[::-1]
    while True:
        variance = covariance.diagonal()
        gains = np.where(variance > 1e-8, evidence**2 / np.maximum(variance, 1e-8), 0)
        if waiting:
            index = waiting.pop()
            if not gains[index]:
                continue
        elif gains[index := int(gains[:-PARTS].argmax())] <= price:
            return worth, chosen
        worth += gains[index] - price
        chosen.append(index)
        share = covariance[index] / variance[index]
        evidence = evidence - share * evidence[index]
        covariance = covariance - np.outer(share, covariance[index])

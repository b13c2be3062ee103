"""Telling a wrong branch in the model from bad readings around it.

A wrong status, impedance or ratio leaves a current unaccounted for, which enters the branch at one end
and leaves at the other. The flows on the branch and the injections at its ends then all err in step,
in a pattern of up to three parts: active, reactive and charging. Bad meters have no such pattern.

Each candidate is tested on the small problem of its own readings and the suspects nearby. Every free
parameter, be it one reading's error or one part of the pattern, costs the threshold squared in χ².
A branch is named if it explains the same data with fewer of them.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import scipy.sparse as sp

from state_estimators.protocol import Floats, Ints
from state_estimators.scada.screening import Screening

PARTS = 3
MOST_CANDIDATES = 100
_MOST_NEARBY = 24
_CHOICES = [list(parts) for size in (1, 2, 3) for parts in combinations(range(PARTS), size)]


@dataclass(frozen=True, eq=False)
class WrongBranch:
    branch: int
    rows: Ints  # the readings that depend on the branch
    errors: Floats  # by how many sigmas the model misses each
    agreeing: Ints  # those of `rows` that are not also bad in themselves
    cleared: Ints  # the suspects that it accounts for
    margin: float  # in χ², over the best explanation by bad readings alone


def find_wrong_branches(found: Screening, patterns: sp.csc_array, ends: Ints, bus: Ints) -> list[WrongBranch]:
    """`patterns` is (rows, 3 branches), in sigmas; `ends` (branches, 2); `bus` is where each meter stands."""
    suspect = found.doubt > 0
    count = len(found.state) // 2
    branches = np.repeat(np.arange(len(ends)), 2)
    touches = sp.csr_array((np.ones(ends.size), (branches, ends.ravel())), shape=(len(ends), count))
    neighbours = touches.T @ touches
    one_away = sp.csr_array((touches @ neighbours) > 0)
    own = sp.csr_array(sum(abs(patterns[:, part::PARTS]) for part in range(PARTS)).T > 0)

    def surprise(members: sp.csr_array, suspects: Floats, readings: Floats) -> Floats:
        expected = suspect.mean() * (members @ readings)
        return (members @ suspects - expected) / np.sqrt(expected + 0.5)

    at_bus = np.bincount(bus, suspect, count), np.bincount(bus, minlength=count).astype(float)
    merit = np.maximum(surprise(own, 1.0 * suspect, np.ones(len(bus))), surprise(one_away, *at_bus))
    possible = np.flatnonzero((one_away @ at_bus[0] >= 2) & (own.sum(axis=1) > 0))

    tested = []
    for branch in possible[np.argsort(-merit[possible])][:MOST_CANDIDATES].tolist():
        rows = own[[branch]].indices.astype(np.int64)
        two_away = (one_away[[branch]] @ neighbours).indices
        nearby = np.setdiff1d(np.flatnonzero(suspect & np.isin(bus, two_away)), rows)
        nearby = nearby[np.argsort(-found.score[nearby])][:_MOST_NEARBY]
        pattern = patterns[:, PARTS * branch : PARTS * (branch + 1)].toarray()
        if wrong := _test(found, branch, rows, nearby, pattern):
            tested.append(wrong)

    named, explained = [], np.zeros(len(bus), bool)
    for wrong in sorted(tested, key=lambda wrong: -wrong.margin):
        if 2 * explained[wrong.cleared].sum() < len(wrong.cleared):
            named.append(wrong)
            explained[wrong.cleared] = True
    return named


def _test(found: Screening, branch: int, rows: Ints, nearby: Ints, pattern: Floats) -> WrongBranch | None:
    local = np.r_[rows, nearby]
    size, price = len(local), found.limit**2
    # The local residuals and their covariance if all these readings were trusted (Woodbury).
    fitted = found.jacobian[local] @ found.spread(local)
    restore = np.linalg.inv(np.eye(size) + fitted * (1 - found.weights[local]))
    directions = np.c_[np.eye(size), pattern[local]]
    lengths = np.maximum(np.linalg.norm(directions, axis=0), 1e-300)
    unit = directions / lengths
    evidence = unit.T @ restore @ found.residuals[local]
    covariance = unit.T @ (np.eye(size) - restore @ fitted) @ unit

    suspects = np.flatnonzero(found.doubt[local]).tolist()
    without, blamed = max(_explain(evidence, covariance, given, price) for given in (suspects, []))
    worth, chosen = max(
        _explain(evidence, covariance, [size + p for p in parts], price) for parts in _CHOICES
    )
    parts = [index for index in chosen if index >= size]
    if worth <= without or len(chosen) >= len(blamed) or not parts:
        return None
    sizes = np.linalg.lstsq(covariance[np.ix_(chosen, chosen)], evidence[chosen])[0]
    errors = unit[: len(rows), parts] @ sizes[: len(parts)]
    agreeing = np.delete(rows, [index for index in chosen if index < len(rows)])
    return WrongBranch(branch, rows, errors, agreeing, local[np.setdiff1d(suspects, chosen)], worth - without)


def _explain(evidence: Floats, covariance: Floats, given: list[int], price: float) -> tuple[float, list[int]]:
    """Free the given errors, then single readings while they pay: the net fall in χ², and those freed."""
    worth, chosen, waiting = 0.0, [], given[::-1]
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

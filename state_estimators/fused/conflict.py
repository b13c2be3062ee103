"""Asking whether it is this area, and not its neighbour, that is wrong.

An error in a reading that the area's other readings can check has already been screened out. So when
a neighbour is contradicted, the area can be at fault only through its critical readings. Each of
them moves the voltages in one known direction. If the difference lies along such a direction, and no
other neighbour vouches for the area there, that reading may be the cause. If not, the area is clear.
"""

from dataclasses import dataclass

import numpy as np

from state_estimators.fused.fusion import SUSPECT_SQUARE, Fusion, whiten
from state_estimators.fused.modes import Modes, real_rows
from state_estimators.protocol import Bools, Complexes, Floats, Ints

CRITICAL_BELOW = 0.2  # redundancy
LEAST_EXPLAINED = 0.3  # share of the χ²
RIVAL_SHARE = 0.8  # of what the best row explains: a row that explains as much is as likely


@dataclass(frozen=True, eq=False)
class Conflict:
    rows: Ints  # any of which would explain it, the best first
    corrections: Complexes  # (rows, columns) of the voltages, if that row is the cause


def find_conflict(fusion: Fusion, covariance: Floats, modes: Modes, fallible: Bools) -> Conflict | None:
    """`covariance` is the area's own. `fallible` rows are considered even where they are not critical."""
    rows = np.flatnonzero(modes.used & ((modes.redundancy < CRITICAL_BELOW) | fallible))
    directions = modes.readings[0::2, rows].conj().T @ modes.shapes.T
    covariance = covariance + modes.frame_covariance
    whitened = whiten(covariance, fusion.contradicted, real_rows(directions).view(float))
    if whitened is None or not len(rows):
        return None
    difference, seen = whitened[-1], whitened[:-1].reshape(len(rows), 2, -1)
    pull = seen @ difference
    size = np.linalg.solve(seen @ seen.transpose(0, 2, 1) + 1e-8 * np.eye(2), pull[..., None])[..., 0]
    explained = (size * pull).sum(axis=1) / (difference @ difference)
    corrections = directions * (size @ [1, 1j])[:, None]
    if fusion.agreeing:
        vouched = whiten(covariance, fusion.agreeing, corrections.view(float))
        if vouched is not None:
            harm = ((vouched[:-1] - vouched[-1]) ** 2).sum(axis=1) - vouched[-1] @ vouched[-1]
            explained[harm > SUSPECT_SQUARE / 2] = 0
    order = np.argsort(-explained)
    order = order[explained[order] >= max(LEAST_EXPLAINED, RIVAL_SHARE * explained.max())]
    return Conflict(rows[order], corrections[order]) if len(order) else None

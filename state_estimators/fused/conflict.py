"""Asking whether it is this area, and not its neighbour, that is wrong.

An error in a reading that the area's other readings can check has already been screened out. So when
a neighbour is at odds with it, the area can be at fault only through its critical readings. Each of
them moves the voltages in one known direction. If the difference lies along such a direction, and no
other neighbour vouches for the area there, that reading may be the cause. If not, the area is clear.
"""

from dataclasses import dataclass, replace

import numpy as np

from state_estimators.fused.boundary import BoundaryEstimate
from state_estimators.fused.fusion import whiten
from state_estimators.fused.local.coordinates import Coordinates, real_rows
from state_estimators.fused.parameters import TUNING
from state_estimators.protocol import Bools, Complexes, Floats, Ints


@dataclass(frozen=True, eq=False)
class Conflict:
    corrections: Complexes  # (any, columns) of the voltages, one of which may be due
    blamed: Ints  # rows, if there is a reason to think that the fault is theirs
    freedom: Floats  # the covariance to add, so that the neighbours can correct those rows


def find_conflict(
    own: BoundaryEstimate,
    opposed: list[BoundaryEstimate],
    agreeing: list[BoundaryEstimate],
    coordinates: Coordinates,
    fallible: Bools,
) -> Conflict | None:
    """A row is blamed if it is `fallible`, that is, suspect already, or if two neighbours outvote it."""
    rows = np.flatnonzero(
        coordinates.used & ((coordinates.redundancy < TUNING.critical_redundancy) | fallible)
    )
    directions = coordinates.solve(np.eye(len(coordinates.used), dtype=complex)[rows])
    own = replace(own, covariance=own.covariance + coordinates.frame_covariance)
    whitened = whiten(own, opposed, real_rows(directions).view(float))
    if whitened is None or not len(rows):
        return None
    difference, seen = whitened[-1], whitened[:-1].reshape(len(rows), 2, -1)
    pull = seen @ difference
    size = np.linalg.solve(seen @ seen.transpose(0, 2, 1) + 1e-8 * np.eye(2), pull[..., None])[..., 0]
    explained = (size * pull).sum(axis=1) / (difference @ difference)
    corrections = directions * (size @ [1, 1j])[:, None]
    if (vouched := whiten(own, agreeing, corrections.view(float))) is not None:
        harm = ((vouched[:-1] - vouched[-1]) ** 2).sum(axis=1) - vouched[-1] @ vouched[-1]
        explained[harm > TUNING.strained_square] = 0
    causes = explained >= max(TUNING.least_explained_share, TUNING.rival_share * explained.max())
    if not causes.any():
        return None

    blamed = causes & fallible[rows]
    if not blamed.any() and _outvoted(own, opposed, corrections[explained.argmax()]):
        blamed[explained.argmax()] = True
    freedom = TUNING.blamed_factor * real_rows(corrections[blamed]).view(float)
    return Conflict(corrections[causes], rows[blamed], freedom.T @ freedom)


def is_far_fetched(change: Complexes, opposed: list[BoundaryEstimate]) -> bool:
    """A row that the border barely sees can explain a slight difference there, but only by a huge error."""
    sizes = np.abs(change)
    return bool(
        sizes.max() > TUNING.largest_leverage * max(sizes[other.parts // 2].max() for other in opposed)
    )


def _outvoted(own: BoundaryEstimate, opposed: list[BoundaryEstimate], correction: Complexes) -> bool:
    """Whether the correction would bring at least two neighbours much closer."""
    alone = [whiten(own, [other], correction.view(float)[None]) for other in opposed]
    squares = [(np.square(w[1] - w[0]).sum(), np.square(w[1]).sum()) for w in alone if w is not None]
    return sum(after < TUNING.outvoted_share * before for after, before in squares) > 1

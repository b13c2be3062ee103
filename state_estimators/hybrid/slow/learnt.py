"""What the slow loop knows after a round: the fixed errors, and the operating points that taught them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from state_estimators.hybrid.model.rows import Rows
from state_estimators.hybrid.model.state import State
from state_estimators.protocol import Bools, Complexes, Floats, Ints

TRANSFORMERS, BRANCHES, READINGS, LOADS = range(4)  # in `Learnt.scales`


@dataclass(frozen=True, eq=False)
class Point:
    """The mean of a few frames, with its state as the slow loop last fitted it."""

    frame: int  # the middle one. It names the point among neighbours: a longer mean is another point
    voltage: Complexes
    extras: Floats
    conducting: Bools
    target: Complexes  # (rows,) a channel's as it read, gain and all
    variance: Floats  # (rows, 2) infinite for a row that is left out
    residual: Floats  # (hard rows, 2) the last residual, which widens a row that does not fit

    @property
    def state(self) -> State:
        return State(self.voltage, self.extras)


@dataclass(frozen=True, eq=False)
class Learnt:
    errors: Floats  # each gain less one, as two parts, then each branch's relative R, X and B
    centre: Floats  # of their priors: zero, or what was learnt on another model
    error_variance: Floats
    rival: Ints  # the nearby error that each is most correlated with, or -1
    rival_correlation: Floats
    scales: Floats  # (4,) how many times its declared variance each group has turned out to have
    points: tuple[Point, ...]  # oldest first; the fast loop works from the newest

    offset: Complexes  # (hard rows,) their residuals at the newest point
    fixed_variance: Floats  # (2 columns,) what the fixed errors leave unknown of each magnitude and angle
    border_covariance: Mapping[str, Floats]  # the same in full, for the buses shared with each neighbour
    told: Mapping[str, Floats]  # the round's message to each neighbour
    heard: Mapping[str, Floats]  # and theirs, which it used

    @staticmethod
    def nothing(rows: Rows, centre: Floats | None = None) -> "Learnt":
        centre = np.zeros(rows.errors) if centre is None else centre
        return Learnt(
            errors=centre,
            centre=centre,
            error_variance=rows.declared_errors() ** 2,
            rival=np.full(rows.errors, -1),
            rival_correlation=np.zeros(rows.errors),
            scales=np.ones(4),
            points=(),
            offset=np.zeros(rows.hard, complex),
            fixed_variance=np.zeros(2 * rows.columns),
            border_covariance={},
            told={},
            heard={},
        )

    def gains(self, rows: Rows) -> Complexes:
        return 1 + self.errors[: 2 * rows.channels.stop].view(complex)

    def calibrated(self, rows: Rows) -> Bools:
        """(hard rows,) whether some kept point holds each."""
        held = np.zeros(rows.hard, bool)
        for point in self.points:
            held |= np.isfinite(point.variance[: rows.hard, 0])
        return held

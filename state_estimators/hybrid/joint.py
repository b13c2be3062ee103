"""A frame's own solution joined with the neighbours', and what to do when they disagree."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from state_estimators.hybrid import screening
from state_estimators.hybrid.borders import Border
from state_estimators.hybrid.fast_loop import Fit
from state_estimators.hybrid.neighbours import Fusion, Neighbours
from state_estimators.hybrid.parameters import PARAMETERS as P
from state_estimators.hybrid.rows import Rows
from state_estimators.protocol import Bools, Boundary, Floats

_EXPLAINED_SHARE = 0.3  # of a conflict's chi-square, that one row must account for to be a cause


@dataclass(frozen=True, eq=False)
class Conflict:
    neighbours: tuple[str, ...]
    size_pu: float
    may_be_ours: bool  # one of our own rows would explain it
    culprit: int | None  # that row, if there is reason enough to leave it out


@dataclass(frozen=True, eq=False)
class Joint:
    step: Floats  # from the fit's state
    fusion: Fusion | None
    conflict: Conflict | None


class Joiner:
    def __init__(self, rows: Rows, neighbours: Neighbours) -> None:
        self._rows, self._neighbours = rows, neighbours
        self.conflict_frames = 0

    def join(self, fit: Fit, heard: Mapping[Border, Boundary], seen: Bools, reads_zero: Bools) -> Joint:
        if not heard:
            return Joint(fit.step, None, None)
        fusion = self._neighbours.fusion(fit.model, heard, seen)
        innovation = self._neighbours.innovation(fit, heard)[fusion.order]
        whitened, checked, conflict = fusion.whitener @ innovation, fusion.checked, None
        if whitened[:checked] @ whitened[:checked] > (P.gate + 2 * checked) * fit.misfit_scale:
            gaps = np.abs(innovation[:checked])
            if gaps.max() > P.material_sigmas * P.held_class_share:
                owner = np.repeat([b.neighbour for b in heard], [len(b.variables) for b in heard])[
                    fusion.order
                ]
                names = tuple(np.unique(owner[:checked][gaps > gaps.max() / 2]).tolist())
                conflict = Conflict(
                    names, float(gaps.max()), *self._blame(fit, fusion, whitened[:checked], reads_zero)
                )
            fusion = fusion.widened(innovation)
            whitened = fusion.whitener @ innovation
        self.conflict_frames = self.conflict_frames + 1 if conflict else 0
        return Joint(fit.step + fusion.gain @ whitened, fusion, conflict)

    def _blame(
        self, fit: Fit, fusion: Fusion, whitened: Floats, reads_zero: Bools
    ) -> tuple[bool, int | None]:
        """Screen our rows again, now that the neighbours check those which nothing of ours does."""
        rows, model, hard = self._rows, fit.model, self._rows.hard
        effect = (model.jacobian @ fusion.gain[:, : fusion.checked]).reshape(-1, 2, fusion.checked)[:hard]
        left = (screening.parts(fit.residual) - (model.jacobian @ fit.step).reshape(-1, 2))[:hard]
        is_judged = np.isfinite(model.residual_variance)
        variance = np.where(is_judged, model.residual_variance, 0) + (effect**2).sum(axis=2)
        variance[(model.weights[:hard] == 0) | (variance * model.weights[:hard] < 1e-12)] = np.inf
        left = is_judged * left - effect @ whitened
        scores, errors = (left**2 / variance).sum(axis=1), screening.left_out_errors(model, left, variance)
        row = int(np.argmax(scores * screening.preferences(rows, errors, fit.jumps, reads_zero)))
        explained = scores[row] / (whitened @ whitened)
        # The neighbour may have a row that explains it as well. The side whose reading jumped goes first,
        # then the side that explains it all. A tie's own fault misleads both, and each can explain half.
        is_evident = screening.has_jumped(errors, fit.jumps)[row] or (
            row < len(reads_zero) and reads_zero[row]
        )
        patience = 0 if is_evident else 2 if explained > 2 * _EXPLAINED_SHARE else 4
        may_be_ours = bool(explained > _EXPLAINED_SHARE)
        return may_be_ours, row if may_be_ours and self.conflict_frames >= patience else None

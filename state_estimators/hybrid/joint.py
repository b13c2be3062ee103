"""A frame's own solution joined with the neighbours', and what to do when they disagree."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from state_estimators.hybrid import screening
from state_estimators.hybrid.borders import Border
from state_estimators.hybrid.fast_loop import Fit
from state_estimators.hybrid.neighbours import Fusion, Neighbours
from state_estimators.hybrid.parameters import PARAMETERS as P
from state_estimators.hybrid.rows import Rows
from state_estimators.protocol import Bools, Boundary, Floats

_EXPLAINED_SHARE = 0.3  # of a conflict's chi-square, that one row must account for to be a cause
_WHOLLY_EXPLAINED = 0.8
_SHORT_PATIENCE, _LONG_PATIENCE = 2, 4  # frames


@dataclass(frozen=True, eq=False)
class Conflict:
    neighbours: tuple[str, ...]
    size_pu: float
    may_be_ours: bool  # one of our own rows would explain it
    culprit: int | None  # that row, if there is reason enough to leave it out
    moved_tap: tuple[int, float] | None  # or a tie transformer's tap, and by how much it has moved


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
                moved_tap = self._moved_tap(fit, heard, fusion, whitened[:checked])
                blame = (
                    (True, None) if moved_tap else self._blame(fit, fusion, whitened[:checked], reads_zero)
                )
                is_due = self.conflict_frames >= _LONG_PATIENCE
                conflict = Conflict(names, float(gaps.max()), *blame, moved_tap if is_due else None)
            fusion = fusion.widened(innovation)
            whitened = fusion.whitener @ innovation
        self.conflict_frames = self.conflict_frames + 1 if conflict else 0
        return Joint(fit.step + fusion.gain @ whitened, fusion, conflict)

    def _moved_tap(
        self, fit: Fit, heard: Mapping[Border, Boundary], fusion: Fusion, whitened: Floats
    ) -> tuple[int, float] | None:
        """A tie transformer's tap misleads both sides alike, so neither side's rows alone can show it."""
        taps = np.concatenate([border.taps for border in heard])
        neighbours, checked = self._neighbours, fusion.checked
        shifts = block_diag(*(neighbours.notes[b].by_taps - neighbours.by_taps(fit.model, b) for b in heard))
        effects = shifts[:, fusion.order[:checked]] @ fusion.whitener[:checked, :checked].T
        sizes, pulls = np.maximum((effects**2).sum(axis=1), 1e-12), effects @ whitened
        explained = pulls**2 / sizes / (whitened @ whitened)
        if not explained.max(initial=0) > _WHOLLY_EXPLAINED:
            return None
        best = explained.argmax()
        return int(taps[best]), float(-pulls[best] / sizes[best])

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
        # then the side that explains it all.
        is_evident = screening.has_jumped(errors, fit.jumps)[row] or (
            row < len(reads_zero) and reads_zero[row]
        )
        patience = 0 if is_evident else _SHORT_PATIENCE if explained > _WHOLLY_EXPLAINED else _LONG_PATIENCE
        may_be_ours = bool(explained > _EXPLAINED_SHARE)
        return may_be_ours, row if may_be_ours and self.conflict_frames >= patience else None

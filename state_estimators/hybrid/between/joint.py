"""A frame's own solution joined with the neighbours', and what to do when they disagree."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from state_estimators.hybrid.between.borders import Border
from state_estimators.hybrid.between.neighbours import Fusion, Neighbours
from state_estimators.hybrid.fast import screening
from state_estimators.hybrid.fast.loop import FastLoop, Fit
from state_estimators.hybrid.fast.solving import left_by, parts
from state_estimators.hybrid.model.rows import Rows
from state_estimators.hybrid.parameters import PARAMETERS as P
from state_estimators.protocol import Bools, Boundary, Floats

_EXPLAINED_SHARE = 0.3  # of a conflict's chi-square, that one row must account for to be a cause
_WHOLLY_EXPLAINED = 0.8
_AS_WELL = 0.98  # of what a phasor's two parts explain, for a tap's one to be preferred
_MOST_CORRELATION = 0.99
_MOST_MENDED = 4.0  # times the disagreement, by which leaving a row out may move the state
_SHORT_PATIENCE, _LONG_PATIENCE = 2, 4  # frames


@dataclass(frozen=True, eq=False)
class Conflict:
    neighbours: tuple[str, ...]
    size_pu: float
    may_be_ours: bool  # one of our own rows would explain it
    culprit: tuple[int, complex] | None  # that row and its error, if there is reason enough to leave it out
    moved_tap: tuple[int, float] | None  # or a tie transformer's tap, and by how much it has moved


class Joint(NamedTuple):
    step: Floats  # from the fit's state
    fusion: Fusion | None
    conflict: Conflict | None


class Joiner:
    def __init__(self, rows: Rows, neighbours: Neighbours, fast: FastLoop) -> None:
        self._rows, self._neighbours, self._fast = rows, neighbours, fast
        self.conflict_frames = 0
        self.is_of_the_grid = True  # the conflict did not come with a round, for the next ones to settle
        self._learnt = fast.learnt
        self._errors = np.zeros(rows.hard, complex)  # that each row would need, to explain the last conflict
        self._lasted = 0  # frames for which a conflict has been the same, and no run of outliers

    def join(
        self, fit: Fit, heard: Mapping[Border, Boundary], seen: Bools, reads_zero: Bools, is_settled: bool
    ) -> Joint:
        if not self.conflict_frames:
            self.is_of_the_grid = fit.model.learnt is self._learnt
        self._learnt = fit.model.learnt
        if not heard:
            return Joint(fit.step, None, None)
        fusion = self._neighbours.fusion(fit.model, heard, seen)
        step, conflict = fit.step, None
        innovation = fusion.innovation(fit.state, step, heard)
        whitened = fusion.whitener.dot(innovation)
        if _disagree(fit, fusion, whitened):
            conflict = self._conflict(fit, heard, fusion, innovation, reads_zero)
            mended = self._fast.without(fit, *conflict.culprit) if conflict and conflict.culprit else None
            if conflict and mended is not None:
                if np.abs(mended - step).max() < _MOST_MENDED * conflict.size_pu:
                    step, innovation = mended, fusion.innovation(fit.state, mended, heard)
                else:  # a row that the border hardly feels explains anything, by an absurd error
                    conflict = replace(conflict, culprit=None)
            if _disagree(fit, fusion, fusion.whitener @ innovation):
                fusion = fusion.widened(innovation, np.arange(len(innovation)) < fusion.checked)
            whitened = fusion.whitener @ innovation
        if fusion.checked < len(whitened) and whitened.dot(whitened) > P.gate + 2 * len(whitened):
            # A neighbour's case must not pull against a phasor, any more than our own.
            is_absurd = fusion.is_soft & (np.abs(innovation) > P.unobservable_pu)
            fusion = fusion.widened(innovation, is_absurd) if is_absurd.any() else fusion
            whitened = fusion.whitener @ innovation
        self.conflict_frames = self.conflict_frames + 1 if conflict and is_settled else 0
        return Joint(step + fusion.gain.dot(whitened), fusion, conflict)

    def _conflict(
        self,
        fit: Fit,
        heard: Mapping[Border, Boundary],
        fusion: Fusion,
        innovation: Floats,
        reads_zero: Bools,
    ) -> Conflict | None:
        checked = fusion.checked
        gaps, whitened = np.abs(innovation[:checked]), (fusion.whitener @ innovation)[:checked]
        if gaps.max() < P.material_sigmas * P.held_class_share:
            return None
        owner = np.repeat([b.neighbour for b in heard], [len(b.variables) for b in heard])[fusion.order]
        names = tuple(np.unique(owner[:checked][gaps > gaps.max() / 2]).tolist())
        by_tap, moved_tap = self._moved_tap(fit, heard, fusion, whitened)
        by_row, culprit = self._blame(fit, fusion, whitened, reads_zero, len(names))
        is_evident = culprit is not None and not self.conflict_frames and by_tap < _AS_WELL * by_row
        if by_tap > _WHOLLY_EXPLAINED and not is_evident:
            is_due = self.conflict_frames >= _LONG_PATIENCE and self.is_of_the_grid
            return Conflict(names, float(gaps.max()), True, None, moved_tap if is_due else None)
        return Conflict(names, float(gaps.max()), by_row > _EXPLAINED_SHARE, culprit, None)

    def _moved_tap(
        self, fit: Fit, heard: Mapping[Border, Boundary], fusion: Fusion, whitened: Floats
    ) -> tuple[float, tuple[int, float] | None]:
        """The share of the conflict that a tie transformer's tap explains, and that tap's move.

        It misleads both sides alike, so neither side's rows alone can show it.
        """
        taps = np.concatenate([border.taps for border in heard])
        neighbours, checked = self._neighbours, fusion.checked
        shifts = block_diag(*(neighbours.notes[b].by_taps - neighbours.by_taps(fit.model, b) for b in heard))
        effects = shifts[:, fusion.order[:checked]] @ fusion.whitener[:checked, :checked].T
        sizes, pulls = np.maximum((effects**2).sum(axis=1), 1e-12), effects @ whitened
        explained = pulls**2 / sizes / (whitened @ whitened)
        if not len(taps):
            return 0.0, None
        # While one side has yet to take up the other's move, the conflict is that, and no further move.
        if (np.concatenate([neighbours.notes[border].taps for border in heard]) != fit.held[taps]).any():
            return float(explained.max()), None
        best = explained.argmax()
        return float(explained[best]), (int(taps[best]), float(-pulls[best] / sizes[best]))

    def _blame(
        self, fit: Fit, fusion: Fusion, whitened: Floats, reads_zero: Bools, opponents: int
    ) -> tuple[float, tuple[int, complex] | None]:
        """Screen our rows again, now that the neighbours check those which nothing of ours does.

        Gives the share of the conflict that the worst row explains, and the culprit if there is one.
        """
        rows, model, hard = self._rows, fit.model, self._rows.hard
        effect = (model.jacobian @ fusion.gain[:, : fusion.checked]).reshape(-1, 2, fusion.checked)[:hard]
        left = parts(left_by(model, fit.residual[:hard], fit.step))
        is_judged = np.isfinite(model.residual_variance)
        variance = np.where(is_judged, model.residual_variance, 0) + (effect**2).sum(axis=2)
        variance[(model.weights[:hard] == 0) | (variance * model.weights[:hard] < 1e-12)] = np.inf
        left = is_judged * left - effect @ whitened
        apart = _decorrelated(left, variance, (effect[:, 0] * effect[:, 1]).sum(axis=1))
        scores = (left * apart / variance).sum(axis=1)
        errors = screening.left_out_errors(model, apart, variance)
        clues = screening.Clues(fit.jumps, fit.readings, reads_zero)
        row = int(np.argmax(scores * screening.preferences(rows, errors, clues)))
        explained = scores[row] / (whitened @ whitened)
        # The neighbour may have a row that explains it as well. The side whose reading jumped, stopped or
        # is just reversed goes first, then the side that explains it all.
        evident = screening.has_jumped(errors, fit.jumps())
        evident[rows.channels] |= reads_zero | screening.is_reversed(errors, fit.readings)
        patience = 0 if evident[row] else _SHORT_PATIENCE if explained > _WHOLLY_EXPLAINED else _LONG_PATIENCE
        if opponents > 1 and explained > _WHOLLY_EXPLAINED:
            patience = 0  # two neighbours are not wrong alike
        is_same = self.conflict_frames and abs(errors[row] - self._errors[row]) < abs(errors[row]) / 2
        self._errors, self._lasted = errors, self._lasted + 1 if is_same else 0
        is_culprit = explained > _EXPLAINED_SHARE and self._lasted >= patience
        return float(explained), (row, errors[row]) if is_culprit else None


def _decorrelated(left: Floats, variance: Floats, covariance: Floats) -> Floats:
    """diag(C) C⁻¹ r for each row's two parts: a neighbour may check one mixture of them alone."""
    correlation = np.clip(covariance / np.sqrt(variance.prod(axis=1)), -_MOST_CORRELATION, _MOST_CORRELATION)
    std = np.sqrt(variance)
    from_other = correlation[:, None] * (left / std)[:, ::-1] * np.where(np.isfinite(std), std, 0)
    apart: Floats = (left - from_other) / (1 - correlation[:, None] ** 2)
    return apart


def _disagree(fit: Fit, fusion: Fusion, whitened: Floats) -> bool:
    checked = whitened[: fusion.checked]
    return bool(checked.dot(checked) > (P.gate + 2 * fusion.checked) * fit.variance_factor)

"""The deviation and the quality of each bus."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from grid_math.arrays import any_of
from state_estimators.hybrid.between.joint import Joint
from state_estimators.hybrid.fast.loop import FastLoop, Fit
from state_estimators.hybrid.model.rows import Rows
from state_estimators.hybrid.model.state import largest
from state_estimators.hybrid.parameters import PARAMETERS as P
from state_estimators.hybrid.verdicts.sight import Sight
from state_estimators.protocol import Bools, Floats, Quality


@dataclass(frozen=True, eq=False)
class Grades:
    white: Floats  # (2 columns,) the variance of each relative magnitude and angle that the frame leaves
    variance: Floats  # (columns, 2) the same, with the fixed errors' share
    covariance: Floats  # (columns, 2, 2) in per unit, along and across each voltage
    quality: NDArray[np.uint8]
    is_noisy: bool  # whether white noise is a large enough share to be worth smoothing


class Grader:
    """Grades follow from the factor and the neighbours' covariances, so they last as long as those do."""

    def __init__(self, rows: Rows, fast: FastLoop) -> None:
        self._rows, self._fast = rows, fast
        self._graded: tuple[tuple[object, ...], Grades] | None = None

    def grade(self, fit: Fit, joint: Joint, sight: Sight, unlit: Bools, is_settled: bool) -> Grades:
        # An area whose PMUs are all silent would not notice a line opening under what the neighbours see.
        is_read = any_of(fit.present[self._rows.channels])
        is_sure = (is_settled and fit.has_converged and is_read) or not self._rows.channels.stop
        key = fit.model, joint.fusion, fit.variance_factor, is_sure, sight
        if self._graded is None or self._graded[0] != key:
            self._graded = key, self._undoubted(fit, joint, sight, is_sure)
        grades = self._graded[1]
        if not (doubts := self._doubts(fit, joint, sight, unlit, grades)):
            return grades
        doubt = doubts[0] if len(doubts) == 1 else np.max(doubts, axis=0)
        buses = np.flatnonzero(doubt)
        covariance, quality = grades.covariance.copy(), grades.quality.copy()
        variance = grades.variance[buses] + doubt[buses, None] ** 2
        covariance[buses], graded = _finished(
            variance, np.full(len(buses), Quality.DEGRADED), fit, sight, buses
        )
        is_own = buses < self._rows.own
        quality[buses[is_own]] = graded[is_own]
        return replace(grades, covariance=covariance, quality=quality)

    def _doubts(
        self, fit: Fit, joint: Joint, sight: Sight, unlit: Bools, grades: Grades
    ) -> list[NDArray[np.floating]]:
        """Further deviations of each voltage, which degrade it."""
        rows = self._rows
        doubts: list[NDArray[np.floating]] = []
        move = largest(joint.step, 2 * rows.own)
        if joint.conflict:
            doubts.append(joint.conflict.size_pu / P.tail_sigmas * (joint.conflict.may_be_ours | ~sight.own))
        if any_of(unlit):
            doubts.append(unlit * 1.0)  # dead, or a PMU that sends zeros: nothing tells which
        if fit.bridged_frames:
            read = (fit.present & fit.model.used)[rows.channels]
            read &= any_of(read & rows.model.is_voltage)  # currents alone say little of the angle
            is_held = sight.own & ~self._fast.coverage.touched(read, fit.model.circuit.conducting)
            doubts.append((is_held & ~self._fast.given) * (P.finest_pu + fit.bridged_frames * move))
        if move > P.linear_range_pu / 2:
            # Phasors had settled these, so only a linear step from far away can have moved them so.
            moves = np.abs(joint.step[: 2 * rows.columns].view(complex))
            std = np.sqrt(fit.model.state_variance[: 2 * rows.columns].reshape(-1, 2).sum(axis=1))
            is_dragged = sight.own & (moves > P.linear_range_pu / 2) & (moves > P.leeway_sigmas * std)
            doubts.append(is_dragged * moves)
        if move > P.linear_range_pu:
            left_out = move**2  # by one linear step
            doubts.append((~sight.own & (left_out**2 > grades.variance.min(axis=1))) * left_out)
        return doubts

    def _undoubted(self, fit: Fit, joint: Joint, sight: Sight, is_sure: bool) -> Grades:
        model, count = fit.model, 2 * self._rows.columns
        white, fixed = model.state_variance[:count], model.learnt.fixed_variance
        if joint.fusion:
            white = np.maximum(white - (joint.fusion.gain[:count] ** 2).sum(axis=1), P.finest_pu**2)
        variance = (fit.variance_factor * white + fixed).reshape(-1, 2)
        variance[self._is_adrift(white[1::2]), 1] = 1 / P.anchor_weight
        quality = np.where(
            sight.joint, Quality.OK, np.where(sight.by_design, Quality.DEGRADED, Quality.INFERRED)
        )
        if not is_sure:
            quality[:] = Quality.DEGRADED
        covariance, graded = _finished(variance.copy(), quality, fit, sight, slice(None))
        seen = np.repeat(sight.own, 2)
        is_noisy = bool(
            model.learnt.points and seen.any() and np.median(white[seen]) > np.median(fixed[seen])
        )
        return Grades(white, variance, covariance, graded[: self._rows.own], is_noisy)

    def _is_adrift(self, angle_variance: Floats) -> Bools:
        """Islands whose angle only the anchors hold: many of them add up to a deviation that looks sound."""
        island = self._fast.rotation.island
        sizes = np.bincount(island)
        least = np.full(len(sizes), np.inf)
        np.minimum.at(least, island, angle_variance)
        return np.greater(least * sizes * P.anchor_weight, 0.5)[island]


def _finished(
    variance: Floats, quality: NDArray[np.int64], fit: Fit, sight: Sight, buses: slice | NDArray[np.int64]
) -> tuple[Floats, NDArray[np.uint8]]:
    """The covariance and quality of these buses, with the worthless and the dead ones marked."""
    worst, dead = variance.max(axis=1), sight.dead[buses]
    is_lost = worst > np.where(quality == Quality.INFERRED, P.uninferred_pu, P.unobservable_pu) ** 2
    quality[is_lost], variance[is_lost] = Quality.UNOBSERVABLE, worst[is_lost, None]
    quality[dead] = Quality.DEAD
    variance *= (np.abs(fit.model.state.voltage[buses]) ** 2 * ~dead)[:, None]
    return variance[:, :, None] * np.eye(2), quality.astype(np.uint8)

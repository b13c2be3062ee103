"""The deviation and the quality of each bus."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from state_estimators.hybrid.between.joint import Joint
from state_estimators.hybrid.fast.loop import Fit
from state_estimators.hybrid.model.rows import Rows
from state_estimators.hybrid.parameters import PARAMETERS as P
from state_estimators.protocol import Bools, Floats, Quality


@dataclass(frozen=True, eq=False)
class Sight:
    """(columns,) which voltages phasors give."""

    own: Bools  # the area's own, in this frame
    joint: Bools  # with the neighbours'
    by_design: Bools  # if every PMU and neighbour worked
    dead: Bools


@dataclass(frozen=True, eq=False)
class Grades:
    white: Floats  # (2 columns,) the variance of each relative magnitude and angle that the frame leaves
    covariance: Floats  # (columns, 2, 2) along and across each voltage, with the fixed errors' share
    quality: NDArray[np.uint8]
    is_noisy: bool  # whether white noise is a large enough share to be worth smoothing


def grade(rows: Rows, fit: Fit, joint: Joint, sight: Sight, doubt: Floats | None, is_sure: bool) -> Grades:
    """`doubt` is a further deviation of each voltage, which degrades it."""
    model, count = fit.model, 2 * rows.columns
    white = model.state_variance[:count]
    if joint.fusion:
        white = np.maximum(white - (joint.fusion.gain[:count] ** 2).sum(axis=1), P.finest_pu**2)
    fixed = model.learnt.fixed_variance
    variance = (fit.misfit_scale * white + fixed).reshape(-1, 2)
    if doubt is not None:
        variance = variance + doubt[:, None] ** 2
    quality = np.where(sight.joint, Quality.OK, np.where(sight.by_design, Quality.DEGRADED, Quality.INFERRED))
    if doubt is not None:
        quality[doubt > 0] = Quality.DEGRADED
    if not is_sure:
        quality[:] = Quality.DEGRADED
    is_lost = variance.max(axis=1) > P.unobservable_pu**2
    quality[is_lost], variance[is_lost] = Quality.UNOBSERVABLE, variance[is_lost].max(axis=1, keepdims=True)
    quality[sight.dead] = Quality.DEAD
    variance *= (np.abs(model.state.voltage) ** 2 * ~sight.dead)[:, None]
    seen = np.repeat(sight.own, 2)
    is_noisy = bool(model.learnt.points and seen.any() and np.median(white[seen]) > np.median(fixed[seen]))
    return Grades(white, variance[:, :, None] * np.eye(2), quality[: rows.own].astype(np.uint8), is_noisy)

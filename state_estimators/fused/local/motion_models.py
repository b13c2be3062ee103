"""The models of how a grid moves. Times are in seconds, so they mean the same at any frame rate.

A model is named by its *memory*, the time over which its filter averages.
"""

from dataclasses import dataclass

import numpy as np

from state_estimators.fused.local.model_bank import COVARIANCES, MEANS, PAIRS, VARIANCES, MotionModels
from state_estimators.fused.parameters import TUNING
from state_estimators.protocol import Floats

_STANDS = np.diag([1.0, 0, 0])
_TURNS = np.array([[1.0, 1, 0], [0, 1, 0], [0, 0, 0]])
_SPEEDS_UP = np.array([[1.0, 1, 0.5], [0, 1, 1], [0, 0, 1]])


@dataclass(frozen=True)
class _Model:
    transition: Floats
    noise: tuple[float, float, float] = (0, 0, 0)
    start: tuple[float, float, float] = (0, 0, 0)
    prior: float = 1.0


def shape_models(rate: float) -> MotionModels:
    """For every coordinate but the angle. The last two are the fitted model and the jump model."""
    models = [
        _Model(_STANDS, prior=TUNING.still_prior),
        *(_Model(_STANDS, ((memory_s * rate) ** -2, 0, 0)) for memory_s in TUNING.walk_memories_s),
        *(_ramp(memory_s * rate, rate) for memory_s in TUNING.ramp_memories_s),
        *(_swing(hertz, memory_s * rate, rate) for hertz, memory_s in TUNING.swings_hz_s),
        _Model(_STANDS),
        _Model(_STANDS, (TUNING.least_jump_variance, 0, 0)),
    ]
    return _table(models, rate)


def angle_models(rate: float) -> tuple[MotionModels, Floats]:
    """As many as `shape_models`. Also, for each, whether its rate follows the PMUs' reported frequency."""
    unknown, (nominal_s, off_nominal_s) = (0, TUNING.unknown_rate_variance, 0), TUNING.angle_walk_memories_s
    deaf = [
        _Model(_STANDS, prior=TUNING.still_prior / 2),
        _Model(_STANDS, ((nominal_s * rate) ** -2, 0, 0)),
        _Model(_TURNS, start=unknown, prior=TUNING.still_prior / 2),
        _Model(_TURNS, ((off_nominal_s * rate) ** -2, 0, 0), unknown),
        *(_Model(_TURNS, (0, (s * rate) ** -4, 0), unknown) for s in TUNING.frequency_memories_s),
        *(_Model(_SPEEDS_UP, (0, 0, (s * rate) ** -6), unknown) for s in TUNING.rocof_memories_s),
        *(_swing(hertz, memory_s * rate, rate) for hertz, memory_s in TUNING.angle_swings_hz_s),
    ]
    following = [
        _Model(_TURNS, ((memory_s * rate) ** -2, (3 * memory_s * rate) ** -4, 0), unknown)
        for memory_s in TUNING.reported_memories_s
    ]
    own_noise = [_Model(_TURNS, start=unknown), _Model(_TURNS, (TUNING.least_jump_variance, 0, 0), unknown)]
    follows = np.r_[np.zeros(len(deaf)), np.ones(len(following)), 0, 1]
    return _table([*deaf, *following, *own_noise], rate), follows


def pooling(size: int) -> Floats:
    """Coordinates of like strength move alike, the more so when both are magnitudes or both are angles."""
    index = np.arange(size)
    weight = np.exp(-np.abs(index[:, None] // 2 - index // 2) / TUNING.pooled_coordinates)
    weight *= np.where((index[:, None] - index) % 2, TUNING.pooled_across_share, 1)
    np.fill_diagonal(weight, 0)
    return np.pad(TUNING.pooled_share * weight, (0, 1))


def _ramp(frames: float, rate: float) -> _Model:
    transition = _TURNS * [[1], [np.exp(-1 / (rate * TUNING.swing_decay_s))], [0]]
    return _Model(transition, (0, frames**-4, 0), (0, 3 * frames**-2, 0))


def _swing(hertz: float, frames: float, rate: float) -> _Model:
    """A sinusoid about a level, pushed by random changes of its rate."""
    angle = 2 * np.pi * hertz / rate
    sine, cosine = np.sin(angle), np.cos(angle)
    transition = np.array(
        [[1, sine / angle, (1 - cosine) / angle**2], [0, cosine, sine / angle], [0, -angle * sine, cosine]]
    )
    transition[1:] *= np.exp(-1 / (rate * TUNING.swing_decay_s))
    pace = angle**2 + frames**-2
    return _Model(transition, (0, pace / frames**2, 0.3 * (pace / frames) ** 2), (0, 3 * pace, 3 * pace**2))


def _table(models: list[_Model], rate: float) -> MotionModels:
    moves = np.array([model.transition for model in models])
    transition = np.zeros((len(models), 9, 9))
    transition[:, MEANS, MEANS] = moves
    # P ← F P Fᵀ, on the six distinct entries of P.
    i, j = np.array(PAIRS).T
    crossed = moves[:, i[:, None], j] * moves[:, j[:, None], i] * (i != j)
    transition[:, COVARIANCES, COVARIANCES] = moves[:, i[:, None], i] * moves[:, j[:, None], j] + crossed
    noise, start = np.zeros((2, 9, len(models)))
    noise[VARIANCES] = np.transpose([model.noise for model in models])
    start[VARIANCES] = np.transpose([model.start for model in models])
    prior = np.array([model.prior for model in models])
    prior /= prior.sum()
    return MotionModels(transition, noise, start, prior, leak=prior / (rate * TUNING.model_change_s))

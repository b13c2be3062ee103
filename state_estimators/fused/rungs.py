"""The guesses at how a grid moves. Times are in seconds, so they mean the same at any frame rate.

A guess is named by its *memory*, the time over which its filter averages.
"""

from dataclasses import dataclass

import numpy as np

from state_estimators.fused.ladder import COVARIANCES, MEANS, PAIRS, VARIANCES, Rungs
from state_estimators.protocol import Floats

WALKS_S = (1.0, 0.3, 0.1, 0.04, 0.015)
RAMPS_S = (1.0, 0.3)
# The range of electromechanical oscillations: frequency in Hz, and memory.
SWINGS = ((0.3, 0.5), (0.5, 0.5), (0.8, 0.4), (1.2, 0.25), (0.5, 0.15), (1.0, 0.06))
SWING_DECAY_S = 10.0
CHANGE_S = 5.0  # the mean time between changes in how a coordinate moves
STILL_PRIOR = 10.0  # against 1 for each other guess
LEAST_JUMP = 30.0  # in noise variances
UNKNOWN_RATE = 1e4  # the variance of the angle's rate at first, likewise
# How much the fit of the next mode counts, the modes over which that fades, and the share of the other part.
POOLED, POOLED_MODES, POOLED_ACROSS = 0.3, 4.0, 0.2

_STANDS = np.diag([1.0, 0, 0])
_TURNS = np.array([[1.0, 1, 0], [0, 1, 0], [0, 0, 0]])
_SPEEDS_UP = np.array([[1.0, 1, 0.5], [0, 1, 1], [0, 0, 1]])


@dataclass(frozen=True)
class _Guess:
    transition: Floats
    noise: tuple[float, float, float] = (0, 0, 0)
    start: tuple[float, float, float] = (0, 0, 0)
    prior: float = 1.0


def mode_rungs(rate: float) -> Rungs:
    guesses = [
        _Guess(_STANDS, prior=STILL_PRIOR),
        *(_Guess(_STANDS, ((memory_s * rate) ** -2, 0, 0)) for memory_s in WALKS_S),
        *(_ramp(memory_s * rate, rate) for memory_s in RAMPS_S),
        *(_swing(hertz, memory_s * rate, rate) for hertz, memory_s in SWINGS),
        _Guess(_STANDS),
        _Guess(_STANDS, (LEAST_JUMP, 0, 0)),
    ]
    return _table(guesses, rate)


def angle_rungs(rate: float) -> tuple[Rungs, Floats]:
    """As many as `mode_rungs`. Also, for each, whether its rate follows the PMUs' reported frequency."""
    unknown = (0, UNKNOWN_RATE, 0)
    deaf = [
        _Guess(_STANDS, prior=STILL_PRIOR / 2),
        _Guess(_STANDS, ((0.3 * rate) ** -2, 0, 0)),
        _Guess(_TURNS, start=unknown, prior=STILL_PRIOR / 2),
        _Guess(_TURNS, ((0.1 * rate) ** -2, 0, 0), unknown),
        *(_Guess(_TURNS, (0, (memory_s * rate) ** -4, 0), unknown) for memory_s in (1.0, 0.3, 0.1, 0.03)),
        *(_Guess(_SPEEDS_UP, (0, 0, (memory_s * rate) ** -6), unknown) for memory_s in (0.5, 0.12)),
        _swing(0.4, 0.25 * rate, rate),
        _swing(0.8, 0.15 * rate, rate),
    ]
    following = [
        _Guess(_TURNS, ((memory_s * rate) ** -2, (3 * memory_s * rate) ** -4, 0), unknown)
        for memory_s in (0.4, 0.1)
    ]
    own_noise = [_Guess(_TURNS, start=unknown), _Guess(_TURNS, (LEAST_JUMP, 0, 0), unknown)]
    follows = np.r_[np.zeros(len(deaf)), np.ones(len(following)), 0, 1]
    return _table([*deaf, *following, *own_noise], rate), follows


def pooling(size: int) -> Floats:
    """Modes of like strength move alike, the more so when both are magnitudes or both are angles."""
    index = np.arange(size)
    distance = np.abs(index[:, None] // 2 - index // 2)
    weight = np.exp(-distance / POOLED_MODES) * np.where((index[:, None] - index) % 2, POOLED_ACROSS, 1)
    np.fill_diagonal(weight, 0)
    return np.pad(POOLED * weight, (0, 1))


def _ramp(frames: float, rate: float) -> _Guess:
    transition = _TURNS * [[1], [np.exp(-1 / (rate * SWING_DECAY_S))], [0]]
    return _Guess(transition, (0, frames**-4, 0), (0, 3 * frames**-2, 0))


def _swing(hertz: float, frames: float, rate: float) -> _Guess:
    """A sinusoid about a level, pushed by random changes of its rate."""
    angle = 2 * np.pi * hertz / rate
    sine, cosine = np.sin(angle), np.cos(angle)
    transition = np.array(
        [[1, sine / angle, (1 - cosine) / angle**2], [0, cosine, sine / angle], [0, -angle * sine, cosine]]
    )
    transition[1:] *= np.exp(-1 / (rate * SWING_DECAY_S))
    pace = angle**2 + frames**-2
    return _Guess(transition, (0, pace / frames**2, 0.3 * (pace / frames) ** 2), (0, 3 * pace, 3 * pace**2))


def _table(guesses: list[_Guess], rate: float) -> Rungs:
    moves = np.array([guess.transition for guess in guesses])
    transition = np.zeros((len(guesses), 9, 9))
    transition[:, MEANS, MEANS] = moves
    # P ← F P Fᵀ, on the six distinct entries of P.
    i, j = np.array(PAIRS).T
    transition[:, COVARIANCES, COVARIANCES] = moves[:, i[:, None], i] * moves[:, j[:, None], j] + moves[
        :, i[:, None], j
    ] * moves[:, j[:, None], i] * (i != j)
    noise, start = np.zeros((2, 9, len(guesses)))
    noise[VARIANCES] = np.transpose([guess.noise for guess in guesses])
    start[VARIANCES] = np.transpose([guess.start for guess in guesses])
    prior = np.array([guess.prior for guess in guesses])
    prior /= prior.sum()
    return Rungs(transition, noise, start, prior, leak=prior / (rate * CHANGE_S))

"""White noise and gross errors, as every simulation adds them."""

import numpy as np

from topology.grid import Bools, Floats

SIGMA_HZ = 0.001
OUTLIER_SHARE = 0.03
OUTLIER_SIGMAS = 10
CORRUPTION_PU = 0.4


def unit_noise(random: np.random.Generator, is_voltage: Bools, *, heavy: bool) -> Floats:
    """(channels, 2), in deviations. `heavy` mixes in the papers' outliers."""
    parts = random.normal(size=(len(is_voltage), 2))
    if heavy:
        wild = np.where(is_voltage[:, None], parts, random.uniform(-1, 1, parts.shape))
        parts = np.where(random.random(parts.shape) < OUTLIER_SHARE, OUTLIER_SIGMAS * wild, parts)
    return parts


def corrupted(phasor: complex) -> complex:
    """High by 40 %, and by no less than 0.4 pu."""
    return complex(phasor + CORRUPTION_PU * max(1, abs(phasor)) * np.exp(1j * np.angle(phasor)))

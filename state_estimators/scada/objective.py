"""The M-Arctan objective of Hassaine et al., and the rules for its width λ.

With x = πr/2λ for a residual r in units of sigma:

    ρ = (2λ/π)² (x·atan x − ½ ln(1 + x²)),   ρ′ = (2λ/π) atan x,   ρ″ = 1/(1 + x²)

It is r²/2 near zero and λ|r| far out, so no reading pulls harder than one that is λ sigmas off would
in least squares. Least squares itself is the limit of infinite λ.
"""

import math
from typing import Literal

import numpy as np

from state_estimators.protocol import Floats

Tuning = float | Literal["mad", "percentile"]  # λ itself, or the rule that finds it
DEFAULT_WIDTH = 2.0
LEAST_SQUARES = math.inf
MAD_FACTOR = 1.5  # the paper's ν, which it wants between 1 and 1.8
# A fit can make as many residuals zero as there are states, and the rules would follow them down to 0.
NARROWEST = 0.5


def cost(residuals: Floats, width: float) -> Floats:
    if width == LEAST_SQUARES:
        return residuals**2 / 2
    knee = 2 * width / np.pi
    x = residuals / knee
    return knee**2 * (x * np.arctan(x) - np.log1p(x * x) / 2)


def pull(residuals: Floats, width: float) -> Floats:
    """ρ′."""
    if width == LEAST_SQUARES:
        return residuals
    knee = 2 * width / np.pi
    return knee * np.arctan(residuals / knee)


def curvature(residuals: Floats, width: float) -> Floats:
    """ρ″."""
    return 1 / (1 + (np.pi * residuals / (2 * width)) ** 2)


def width_for(residuals: Floats, tuning: Tuning) -> float:
    if tuning == "mad":
        deviation = np.median(np.abs(residuals - np.median(residuals)))
        return max(float(MAD_FACTOR * deviation / 0.7), NARROWEST)
    if tuning == "percentile":
        return max(float(np.percentile(np.abs(residuals), 98)), NARROWEST)
    return tuning

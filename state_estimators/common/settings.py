"""The options of the published methods, checked and with their defaults filled in."""

import math
from dataclasses import dataclass

from state_estimators.protocol import ModelError, Options

LONGEST_WINDOW = 100
MOST_DENSE_UNKNOWNS = 3000  # complex; one such matrix takes 144 MB
MOST_FUSED_BUSES = 2000  # it holds some 40 such matrices, which then take 2.8 GB
# Beyond these, variances and their inverses no longer fit side by side in double precision.
SMALLEST_VARIANCE, LARGEST_VARIANCE = 1e-12, 1e6


@dataclass(frozen=True)
class Settings:
    window: int
    process_noise: float
    initial_covariance: float
    bounds: tuple[float, float, float, float] | None


def settle(options: Options, *, window: int = 3, initial_covariance: float = 1e3) -> Settings:
    """Check every option, and take these defaults for those left out."""
    if options.window is not None:
        window = options.window
    if options.initial_covariance is not None:
        initial_covariance = options.initial_covariance
    if not (1 <= window <= LONGEST_WINDOW and window == int(window)):
        raise ModelError(f"the window is {window} frames", f"Give a whole number from 1 to {LONGEST_WINDOW}.")
    if options.process_noise != math.inf:
        _require_variance("process noise", options.process_noise)
    _require_variance("initial covariance", initial_covariance)
    _require_thresholds("voltage", options.voltage_thresholds)
    _require_thresholds("current", options.current_thresholds)
    if not options.residual_threshold >= 1:
        cause = f"the residual threshold is {options.residual_threshold:g}"
        raise ModelError(cause, "Give at least 1; it counts standard deviations.")
    if options.bounds is not None:
        real_low, real_high, imag_low, imag_high = options.bounds
        if not (real_low < real_high and imag_low < imag_high):
            raise ModelError(f"the bounds {options.bounds} enclose nothing", "Put each low below its high.")
    return Settings(int(window), options.process_noise, initial_covariance, options.bounds)


def require_dense_fit(buses: int, states: int, cure: str, most: int = MOST_DENSE_UNKNOWNS) -> None:
    """Refuse a problem whose dense matrices would not fit in memory."""
    if buses * states > most:
        size = f"{buses} buses" + (f" times {states} frames" if states > 1 else "")
        cause = f"{size} pass this method's limit of {most} unknown voltages"
        raise ModelError(cause, f"Choose method hybrid, which is made for large areas. {cure}")


def _require_variance(name: str, value: float) -> None:
    if not SMALLEST_VARIANCE <= value <= LARGEST_VARIANCE:
        cure = f"Give a variance from {SMALLEST_VARIANCE:g} to {LARGEST_VARIANCE:g}, in pu squared."
        raise ModelError(f"the {name} is {value:g}", cure)


def _require_thresholds(kind: str, values: tuple[float, float, float]) -> None:
    a, b, r = values
    if not (0 < a <= b < r < math.inf or a == b == r == math.inf):
        cure = "Give three numbers with 0 < a <= b < r, or inf for all three."
        raise ModelError(f"the {kind} thresholds are {a:g}, {b:g}, {r:g}", cure)

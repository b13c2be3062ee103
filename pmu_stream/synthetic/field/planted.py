"""What is wrong with the instruments and the case for good, and how much each channel hisses."""

from dataclasses import dataclass, replace

import numpy as np

from topology.grid import Complexes, Floats, Grid
from topology.system import System

# The least and the most white noise measured on real channels. Currents are of `Grid.typical_power`.
VOLTAGE_NOISE_PU = (1e-5, 4e-5)
ANGLE_NOISE_DEG = (0.001, 0.004)
CURRENT_NOISE_PU = (3e-4, 3e-3)
# However wide the declared deviation, no ratio or impedance vanishes or changes its sign.
_LEAST_ERROR = -0.9


@dataclass(frozen=True, eq=False)
class PlantedErrors:
    """In the order of the system's channels and of the case's branches."""

    gain: Complexes  # (channels,) what a channel reads, over the truth
    white_noise: Floats  # (channels, 2) per unit, along the phasor and across it
    branch_error: Floats  # (branches, 3) the true R, X and B are the case's times one plus this

    def true_grid(self, case: Grid) -> Grid:
        branches = case.branches
        r, x, b = 1 + self.branch_error.T
        impedance = r * branches.impedance.real + 1j * x * branches.impedance.imag
        charging = branches.charging.real + 1j * b * branches.charging.imag
        return replace(case, branches=replace(branches, impedance=impedance, charging=charging))


def draw_errors(system: System, random: np.random.Generator) -> PlantedErrors:
    """Normal, with the deviations of `[uncertainty]`. The branches come first: PMUs do not change them."""
    channels, shares = system.channels, system.spec.uncertainty
    branch_share = np.array([shares.resistance, shares.reactance, shares.charging])
    branch_error = branch_share * random.normal(size=(len(system.grid.branches.ends), 3))
    ratio, phase = system.transformer_share(channels) * random.normal(size=(2, len(channels)))

    def between(least: float, most: float) -> Floats:
        return np.exp(random.uniform(np.log(least), np.log(most), len(channels)))

    of_voltage = np.column_stack([between(*VOLTAGE_NOISE_PU), np.radians(between(*ANGLE_NOISE_DEG))])
    of_current = between(*CURRENT_NOISE_PU) * system.grid.typical_power
    is_voltage = np.array([channel.is_voltage for channel in channels], bool)
    usual = np.where(is_voltage[:, None], of_voltage, of_current[:, None])
    declared = system.declared_noise(channels)[:, None]
    return PlantedErrors(
        gain=(1 + np.maximum(ratio, _LEAST_ERROR)) * np.exp(1j * phase),
        white_noise=np.where(np.isnan(declared), usual, declared),
        branch_error=np.maximum(branch_error, _LEAST_ERROR),
    )

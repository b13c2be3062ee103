"""The accuracy to expect of a least-squares estimate from one frame, and what one more PMU would add.

With noise σ on each real and imaginary part, the gain is G = Hᴴ H / σ², and the variance of each part
of a bus's voltage is its entry on the diagonal of G⁻¹.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from grid_math.sparse_gain import SparseGain
from topology.channels import channels_by_bus, measurement_matrix
from topology.grid import Bools, Floats, Ints
from topology.system import System

_ZERO_INJECTION_SIGMA_PU = 1e-3  # of the grid's typical power
_UNSEEN_VARIANCE = 1.0  # keeps G invertible where nothing is measured
_CANDIDATES = 150


class Accuracy:
    def __init__(self, system: System, observable: Bools, zero_injection: Ints) -> None:
        """`zero_injection` holds the positions of the buses whose equations count as measurements."""
        self._system = system
        balances = system.grid.bus_admittance()[zero_injection]
        balance_sigma = np.full(len(zero_injection), _ZERO_INJECTION_SIGMA_PU * system.grid.typical_power)
        weights = np.r_[_closed_rows(system) / system.sigma(system.channels), 1 / balance_sigma] ** 2
        gain = SparseGain(sp.vstack([system.h, balances], format="csr"))
        self._factor = gain.factorise(weights, ~observable / _UNSEEN_VARIANCE)
        self.variance = self._factor.variance

    def variance_with_pmu(self, candidates: Bools) -> Iterator[tuple[int, Floats]]:
        """Every bus's variance with one more PMU, for the most promising of these buses, by number."""
        grid, noise = self._system.grid, self._system.noise
        # Promise: what the new PMU would take off the variances of its own and the next buses alone.
        closed = grid.branches.in_service
        near, far = np.r_[grid.branches.ends[closed], grid.branches.ends[closed, ::-1]].T
        across = noise.voltage**2 + np.tile(noise.current * np.abs(grid.branches.impedance[closed]), 2) ** 2
        promise = self.variance**2 / (self.variance + noise.voltage**2)
        promise += np.bincount(near, self.variance[far] ** 2 / (self.variance[far] + across), grid.bus_count)
        ranked = np.argsort(-promise, kind="stable")
        channels_at = channels_by_bus(grid)
        for bus in grid.buses.number[ranked[candidates[ranked]][:_CANDIDATES]].tolist():
            channels = channels_at[bus]
            rows = sp.diags_array(1 / self._system.sigma(channels)) @ measurement_matrix(grid, channels)
            # Woodbury: Σ′ = Σ − Σ Aᴴ (I + A Σ Aᴴ)⁻¹ A Σ, with Σ = G⁻¹.
            spread = self._factor.solve(rows.conj().T.toarray())
            weights = np.linalg.inv(np.eye(len(channels)) + rows @ spread)
            yield bus, np.maximum(self.variance - ((spread @ weights) * spread.conj()).sum(axis=1).real, 0)


def _closed_rows(system: System) -> Floats:
    grid = system.grid
    closed = (
        not c.is_on_branch or grid.branches.in_service[grid.branch_end[c.branch_end][0]]
        for c in system.channels
    )
    return np.fromiter(closed, float)

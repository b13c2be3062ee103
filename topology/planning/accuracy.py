"""The accuracy to expect of a least-squares estimate from one frame, and what one more PMU would add.

With noise σ on each real and imaginary part, the gain is G = Hᴴ H / σ², and the variance of each part
of a bus's voltage is its entry on the diagonal of G⁻¹.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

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
        measured = _closed_rows(system)
        weighted = sp.diags_array(measured / system.sigma(system.channels)) @ system.h
        balances = system.grid.bus_admittance()[zero_injection] / (
            _ZERO_INJECTION_SIGMA_PU * system.grid.typical_power
        )
        gain = weighted.conj().T @ weighted + balances.conj().T @ balances
        # The second term is the least that survives round-off beside a very stiff branch.
        prior = ~observable / _UNSEEN_VARIANCE + gain.diagonal().real * np.where(observable, 1e-15, 1e-13)
        self._factor = splu(
            sp.csc_array(gain + sp.diags_array(prior), dtype=complex),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )
        pivots = np.abs(self._factor.U.diagonal())
        self.variance: Floats = _inverse_diagonal(self._factor.L, pivots)[self._factor.perm_c]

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


def _inverse_diagonal(lower: sp.csc_array, pivots: Floats) -> Floats:
    """The diagonal of Z = (L D Lᴴ)⁻¹ by Takahashi's recursion, which needs Z only where L has entries.

    The rows of a column of L are among those of its parent, its first row below the diagonal. So each
    column takes its dense block of Z from its parent's.
    """
    count = len(pivots)
    spans = [slice(start, stop) for start, stop in zip(lower.indptr[:-1], lower.indptr[1:], strict=True)]
    patterns = [{column, *lower.indices[span].tolist()} for column, span in enumerate(spans)]
    fronts, children = [], [0] * count
    for pattern in patterns:
        front = sorted(pattern)
        fronts.append(np.array(front))
        if len(front) > 1:
            patterns[front[1]].update(front[1:])  # in case an entry cancelled to zero
            children[front[1]] += 1

    diagonal = np.empty(count)
    blocks: dict[int, np.ndarray] = {}
    for column in reversed(range(count)):
        rows = fronts[column]
        block = np.full((len(rows), len(rows)), 1 / pivots[column], complex)
        if len(rows) > 1:
            entries = np.zeros(len(rows), complex)
            entries[rows.searchsorted(lower.indices[spans[column]])] = lower.data[spans[column]]
            parent = int(rows[1])
            within = fronts[parent].searchsorted(rows[1:])
            block[1:, 1:] = blocks[parent][within[:, None], within]
            block[1:, 0] = -block[1:, 1:] @ entries[1:]
            block[0, 1:] = block[1:, 0].conj()
            block[0, 0] -= block[0, 1:] @ entries[1:]
            children[parent] -= 1
            if not children[parent]:
                del blocks[parent]
        if children[column]:
            blocks[column] = block
        diagonal[column] = block[0, 0].real
    return diagonal

"""How well one set of phasors fits the network model, and which currents would fit if reversed.

In units of each channel's deviation, least squares leaves the residual r = S z, where S projects
away from the columns of H. Dropping channel i lowers the cost |r|² by |r_i|² / S_ii, which no other
change of that channel can beat. Reversing it lowers the cost by 4 Re(z_i* r_i) − 4 |z_i|² S_ii.
A current is reversed when that comes close to the best that dropping any one channel can do.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from grid_math.sparse_gain import SparseGain
from topology.grid import Bools, Complexes, Floats, Ints

MOST_ROUNDS = 12
CANDIDATES = 24  # the largest residuals
NOTICEABLE_COST = 6.0**2
CERTAIN_COST = 20.0**2
EXPLAINED_SHARE = 0.95


@dataclass(frozen=True)
class Reversal:
    rows: tuple[int, ...]  # these currents are reversed
    rivals: tuple[int, ...] = ()  # or else one of these is
    certain: bool = False  # no other fault in a single channel would look the same


class NetworkFit:
    """Least squares over the channels in `used`. Residuals are in deviations, and 0 for the others."""

    def __init__(self, h: sp.csr_array, sigma: Floats, used: Bools) -> None:
        # Holding down the weight of near-zero impedances keeps the gain matrix well conditioned.
        self._h, self._sigma, self._used = h, np.maximum(sigma, 1e-5 * abs(h).sum(axis=1)), used
        self._weight = used / self._sigma
        self._gain = SparseGain(sp.csr_array(sp.diags_array(self._weight) @ h))
        prior = np.full(h.shape[1], 1e-2)  # for buses that nothing measures
        self._factor = self._gain.factorise(np.ones(len(used)), prior)

    def residual(self, phasors: Complexes) -> Complexes:
        whitened = self._whitened(phasors)
        return whitened - self._gain.h @ self._factor.solve(self._gain.adjoint @ whitened)

    def loss(self, phasors: Complexes) -> float:
        return float(np.abs(self.residual(phasors)).sum())

    def reversals(self, phasors: Complexes, pmu_of_current: Ints) -> tuple[list[Reversal], int]:
        """The reversed currents, worst first, and how many channels were wrong in some other way.

        `pmu_of_current` tells for each channel whose current it is, and is -1 for a voltage.
        """
        fit, phasors, others = self, phasors.copy(), 0
        found: list[Reversal] = []
        for _ in range(MOST_ROUNDS):
            rows, dropping, reversing = fit._gains(phasors)
            if not len(rows) or dropping.max() < NOTICEABLE_COST:
                break
            reversing[pmu_of_current[rows] < 0] = 0
            reversal = fit._whole_pmu(phasors, pmu_of_current, rows, dropping.max())
            if reversal := reversal or _single_current(rows, dropping, reversing):
                found.append(reversal)
                phasors[list(reversal.rows)] *= -1
            else:
                used = fit._used.copy()
                used[rows[dropping.argmax()]] = False
                fit, others = NetworkFit(self._h, self._sigma, used), others + 1
        return found, others

    def _whole_pmu(
        self, phasors: Complexes, pmu_of_current: Ints, suspects: Ints, to_beat: float
    ) -> Reversal | None:
        """A PMU with all its currents reversed. They agree with each other, so none stands out alone."""
        before = np.abs(self.residual(phasors)) ** 2
        best, best_gain = None, 1.1 * to_beat + NOTICEABLE_COST
        for pmu in np.setdiff1d(pmu_of_current[suspects], [-1]):
            own = (pmu_of_current == pmu) & self._used
            after = np.abs(self.residual(np.where(own, -phasors, phasors))) ** 2
            gain = before.sum() - after.sum()
            if gain > best_gain and after[own].sum() < (1 - EXPLAINED_SHARE) * before[own].sum():
                best, best_gain = Reversal(tuple(np.flatnonzero(own).tolist())), gain
        return best

    def _whitened(self, phasors: Complexes) -> Complexes:
        return np.where(self._used, phasors, 0) * self._weight

    def _gains(self, phasors: Complexes) -> tuple[Ints, Floats, Floats]:
        """The suspect rows, and how far dropping or reversing each would lower the cost."""
        residual = self.residual(phasors)
        rows = np.argsort(-np.abs(residual))[:CANDIDATES]
        rows = rows[np.abs(residual[rows]) > 0.1]
        redundancy = np.maximum(1 - self._factor.fitted_variance[rows], 1e-6)
        z, r = self._whitened(phasors)[rows], residual[rows]
        return rows, np.abs(r) ** 2 / redundancy, 4 * (z.conj() * r).real - 4 * np.abs(z) ** 2 * redundancy


def _single_current(rows: Ints, dropping: Floats, reversing: Floats) -> Reversal | None:
    gain = reversing.max()
    if gain < EXPLAINED_SHARE * dropping.max():
        return None
    nearly = max(0, gain - max(NOTICEABLE_COST, 0.02 * gain))
    best, *rivals = (int(rows[k]) for k in np.argsort(-reversing) if reversing[k] > nearly)
    certain = gain > CERTAIN_COST and np.count_nonzero(dropping > nearly) == 1 + len(rivals)
    return Reversal((best,), tuple(rivals), bool(certain))

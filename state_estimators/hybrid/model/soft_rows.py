"""What the case and SCADA say. Both may be far off, so each value pulls with the M-Arctan loss."""

import numpy as np

from state_estimators.hybrid.model.rows import Rows
from state_estimators.hybrid.parameters import PARAMETERS as P
from state_estimators.protocol import Bools, Complexes, Floats, Ints, ScadaKind, Scan
from state_estimators.scada.objective import DEFAULT_WIDTH, pull

_MEDIAN_SQUARE = 0.455  # of a normal variable
_DRIFT_STEP = 2.0  # the most by which one scan changes the logarithm of the drift's variance


class SoftRows:
    """Arrays run over all rows. A power is held as its conjugate, and a magnitude as its square."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        plate = rows.nameplate
        self.target: Complexes = np.zeros(rows.count, complex)
        self.arrival = np.zeros((rows.count, 2), np.int64)  # frame, of a SCADA value
        self.switched_at = 0  # frame
        self.case_scale = 1.0  # how many times its declared variance the case has turned out to have
        self._drift_scale = 1.0  # the same for how fast SCADA's powers move
        self._sigma = np.full((rows.count, 2), np.inf)
        self._sigma[rows.level] = plate.load_share * np.array([1, P.imbalance_share])

        self._case_power = (plate.generation - plate.load).conj()
        self.target[rows.loads] = self._case_power
        size = np.hypot(np.abs(plate.load), plate.generation.real)
        sigma = plate.load_share * size + P.idle_bus_share * rows.typical_current
        regulated = np.isfinite(plate.set_point)
        self._sigma[rows.loads] = np.where(np.c_[plate.is_slack, regulated], np.inf, sigma[:, None])
        self._sigma[rows.loads][rows.model.zero_injection] = np.inf
        self.target[rows.set_points] = np.nan_to_num(plate.set_point) ** 2
        self._sigma[rows.set_points, 0] = np.where(regulated, 2 * P.set_point_std_pu, np.inf)

    def take(self, scan: Scan, frame: int) -> bool:
        """Whether values have come or gone, so that the weights cannot wait."""
        rows = self._rows
        kept = scan.kind != ScadaKind.TAP
        kind, column, branch = scan.kind[kept], scan.column[kept], scan.branch[kept]
        value, sigma = scan.value[kept], scan.sigma[kept]
        is_magnitude, is_reactive = kind == ScadaKind.VM, kind == ScadaKind.Q
        row = np.where(is_magnitude, rows.magnitudes.start, rows.injections.start) + column
        on_branch = branch >= 0
        row[on_branch] = rows.flows.start + rows.end_of(branch[on_branch], column[on_branch])
        place = row, is_reactive.astype(np.int64)
        self.target = self.target.copy()  # frames that are still open hold the old one
        held = np.where(is_magnitude, value**2, np.where(is_reactive, -value, value))
        target = self.target.view(float).reshape(-1, 2)
        self._measure_drift(place, np.where(is_magnitude, np.nan, held - target[place]), frame)
        target[place] = np.nan_to_num(held)
        is_news = bool((np.isfinite(self._sigma[place]) != np.isfinite(value)).any())
        self._sigma[place] = np.where(np.isfinite(value), sigma * np.where(is_magnitude, 2, 1), np.inf)
        self.arrival[place] = frame
        return is_news

    def flow_sigmas(self) -> Floats:
        """(branch ends, 2) each flow's size in deviations. NaN where there is none."""
        flows, sigma = self.target[self._rows.flows].view(float).reshape(-1, 2), self._sigma[self._rows.flows]
        return np.where(np.isfinite(sigma), np.abs(flows) / sigma, np.nan)

    def wanted(self, seen: Bools, conducting: Bools, live: Bools, *, all_loads: bool) -> Bools:
        """Which soft rows to fit. The case has no say where phasors see everything that a row touches."""
        rows, ends = self._rows, self._rows.model.branch_ends[conducting]
        wanted = np.isfinite(np.minimum(*self._sigma.T))
        beside_unseen = ~seen
        beside_unseen[ends[~seen[ends].all(axis=1)]] = True
        wanted[rows.loads] &= beside_unseen[: rows.own] | all_loads
        wanted[rows.loads] &= (
            np.bincount(ends.ravel(), minlength=rows.own)[: rows.own] > 0
        )  # nothing feeds it
        wanted[rows.set_points] &= ~seen[: rows.own]
        wanted[rows.loads.start : rows.flows.start] &= np.tile(live[: rows.own], 4)
        wanted[rows.flows] &= np.repeat(conducting, 2)
        wanted[rows.level] = wanted[rows.loads].any()
        return wanted

    def hold_loads(self, chosen: Ints, values: Complexes, wanted: Bools, were_measured: Bools) -> None:
        """While phasors are out, the injection that they last gave is a better guess than the case's."""
        loads = self._rows.loads
        held = (chosen >= loads.start) & (chosen < loads.stop) & (wanted & were_measured)[chosen]
        self.target = self.target.copy()
        self.target[loads] = np.where(wanted[loads], self.target[loads], self._case_power)
        self.target[chosen[held]] = values[held]

    def variance(self, chosen: Ints, frame: int) -> Floats:
        """(chosen, 2), infinite where nothing is known. A SCADA value is trusted less as it ages."""
        rows = self._rows
        is_magnitude = (chosen >= rows.magnitudes.start) & (chosen < rows.magnitudes.stop)
        drift = np.where(is_magnitude, 2 * P.magnitude_drift_pu, self._power_drift(chosen))
        age_s = 1 + np.abs(frame - self.arrival[chosen]) / rows.model.rate
        age_s += P.switched_age_s * (self.arrival[chosen] < self.switched_at)
        declared = self._sigma[chosen] ** 2
        drifted = self._drift_scale * drift[:, None] ** 2 * age_s
        is_scada = (chosen >= rows.injections.start)[:, None]
        return np.where(is_scada, declared + drifted, declared * self.case_scale)

    def _power_drift(self, chosen: Ints) -> Floats:
        rows = self._rows
        around = (chosen >= rows.flows.start) * P.loop_flow_share * rows.typical_current
        drift: Floats = P.power_drift_share * (np.abs(self.target[chosen]) + around)
        return drift

    def _measure_drift(self, place: tuple[Ints, Ints], changes: Floats, frame: int) -> None:
        """Widen the drift until half of the powers change, from scan to scan, by less than their median."""
        gap_s = np.abs(frame - self.arrival[place]) / self._rows.model.rate
        variance = self._drift_scale * self._power_drift(place[0]) ** 2 * gap_s + self._sigma[place] ** 2
        is_judged = np.isfinite(changes + variance) & (self.arrival[place] >= self.switched_at)
        votes = np.sign(changes**2 - _MEDIAN_SQUARE * variance)[is_judged]
        growth = np.exp(_DRIFT_STEP * votes.sum() / max(len(votes), P.drift_values))
        self._drift_scale = float(np.clip(self._drift_scale * growth, 1, P.most_drift_scale))

    def rescale(self, chosen: Ints, scores: Floats, redundancy: Floats) -> None:
        """Widen the case's deviations if its (chosen, 2) squared residuals, in sigmas, are too large."""
        of_case = chosen < self._rows.injections.start
        chi_square = self.case_scale * scores[of_case].sum() + P.declared_worth
        self.case_scale = max(1.0, float(chi_square / (redundancy[of_case].sum() + P.declared_worth)))


def robust_share(sigmas: Floats) -> Floats:
    """The share of its weight that a residual of so many sigmas keeps."""
    size = np.maximum(np.abs(sigmas), 1e-6)
    return pull(size, DEFAULT_WIDTH) / size

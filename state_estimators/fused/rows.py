"""The equations that an area has about its voltages: its channels, then its zero injections."""

from dataclasses import dataclass

import numpy as np

from state_estimators.fused.parameters import TUNING
from state_estimators.protocol import AreaModel, Bools, Complexes, Floats, Ints


@dataclass(slots=True, eq=False)
class Readings:
    """One frame, as (rows,). What is missing or impossible reads zero."""

    number: int  # of frames so far
    scale: float  # of the measured noise to the declared
    declared: Complexes  # in declared deviations
    values: Complexes  # in measured deviations, as are the sizes
    sizes: Floats
    arrived: Bools
    possible: Bools


class Rows:
    """Each equation is divided by its declared deviation, so that its noise is 1 in both parts."""

    def __init__(self, model: AreaModel) -> None:
        self._model = model
        self.channel_count = len(model.sigma)
        currents, injection_sigma = model.sigma[~model.is_voltage], TUNING.zero_injection_pu
        if len(currents):
            injection_sigma = TUNING.zero_injection_share * currents.min()
        injections = len(model.zero_injection)
        self.sigma: Floats = np.r_[model.sigma, np.full(injections, injection_sigma)]
        self.count = len(self.sigma)
        self.names = (*model.channel_names, *(f"Z{bus}" for bus in model.buses[model.zero_injection]))
        self.branch: Ints = np.r_[model.channel_branch, np.full(injections, -1)]
        self.pmu: Ints = np.r_[model.channel_pmu, np.full(injections, -1)]
        self.column: Ints = np.r_[model.pmu_column[model.channel_pmu], model.zero_injection]
        self.is_channel: Bools = np.arange(self.count) < self.channel_count
        self.is_voltage: Bools = self.is_channel & (self.branch < 0)
        self.is_current: Bools = self.branch >= 0
        self._channels = model.h.toarray() / model.sigma[:, None]
        largest = TUNING.largest_voltage_pu * np.abs(self._channels).sum(axis=1) * model.sigma
        self._largest = np.r_[largest, np.zeros(injections)]
        self._weight = 1 / self.sigma

    def matrix(self, closed: Bools) -> Complexes:
        """(rows, columns), with these branches closed."""
        model = self._model
        if self.count == self.channel_count:
            return self._channels
        admittance = np.zeros((len(model.buses),) * 2, complex)
        ends = model.branch_ends[closed]
        np.add.at(admittance, (ends[:, :, None], ends[:, None, :]), model.branch_admittance[closed])
        admittance[np.diag_indices(model.own_count)] += model.shunt
        return np.r_[self._channels, admittance[model.zero_injection] / self.sigma[-1]]

    def laplacian(self, closed: Bools) -> Floats:
        """Of the closed branches: which voltages move together."""
        ends = self._model.branch_ends[closed]
        laplacian = np.zeros((len(self._model.buses),) * 2)
        np.add.at(laplacian, (ends[:, :, None], ends[:, None, :]), [[1.0, -1.0], [-1.0, 1.0]])
        return laplacian

    def is_meshed(self, branch: int, closed: Bools) -> bool:
        """Whether another path may join the branch's ends. The neighbours count as one bus."""
        ends = np.minimum(self._model.branch_ends, self._model.own_count)
        others = ends[closed & (np.arange(len(ends)) != branch)]
        reached = np.arange(self._model.own_count + 1) == ends[branch, 0]
        while (frontier := reached[others[:, 0]] != reached[others[:, 1]]).any():
            reached[others[frontier]] = True
        return bool(reached[ends[branch, 1]])

    def of_unlit_buses(self, frame: Readings) -> Bools:
        """The zeros at buses whose voltage reads zero. They fit a dead bus as well as a live one."""
        zero = frame.possible & (frame.sizes < TUNING.flowing_sigmas)
        unlit = zero & self.is_voltage
        return zero & np.isin(self.column, self.column[unlit]) if np.count_nonzero(unlit) else unlit

    def read(self, phasors: Complexes, number: int, scale: float) -> Readings:
        declared = np.zeros(self.count, complex)
        declared[: self.channel_count] = phasors
        sizes = np.abs(declared)
        arrived = possible = sizes <= self._largest
        if np.count_nonzero(possible) < self.count:
            arrived = ~np.isnan(declared)
            declared[~possible] = sizes[~possible] = 0
        declared *= self._weight
        sizes *= self._weight
        return Readings(
            number, scale, declared, declared * complex(1 / scale), sizes / scale, arrived, possible
        )

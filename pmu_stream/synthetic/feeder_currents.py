"""The true currents of the generators and loads that PMUs measure."""

import numpy as np

from topology.feeders import share_without_channel, unmetered_share
from topology.grid import Complexes
from topology.system import System


class FeederCurrents:
    """A bus's feeders of one kind divide it as 1 : 1/2 : 1/3, less what `unmetered` says that they miss."""

    def __init__(self, system: System) -> None:
        grid, channels = system.grid, system.channels
        self.rows = np.flatnonzero([bool(channel.feeder) for channel in channels])  # among the channels
        self._bus = np.array([grid.position[channels[row].bus] for row in self.rows], np.int64)
        self._is_load = np.array([channels[row].feeder == "load" for row in self.rows], bool)
        shares = []
        for pmu in system.pmus:
            if kinds := [channel.feeder for channel in pmu.channels if channel.feeder]:
                within_reach = max(1 - share_without_channel(grid, pmu), 1e-9)
                metered = min((1 - unmetered_share(grid, pmu)) / within_reach, 1)
                for place, kind in enumerate(kinds):
                    whole = sum(1 / (n + 1) for n in range(kinds.count(kind)))
                    shares.append(metered / (kinds[:place].count(kind) + 1) / whole)
        self._share = np.array(shares)

    def at(self, voltage: Complexes, injections: Complexes, loads: Complexes) -> Complexes:
        """From each bus's voltage, generation less load, and load. Like every current, they leave the bus."""
        load, voltage = loads[self._bus], voltage[self._bus]
        drawn = np.where(self._is_load, load, -injections[self._bus] - load)
        return np.asarray(self._share * drawn / np.where(voltage == 0, 1, voltage), complex).conj()

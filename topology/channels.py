"""What a PMU measures, and the linear model z = H v of it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from topology.grid import Floats, Grid


@dataclass(frozen=True)
class Channel:
    """One phasor: `V3`, the voltage of bus 3, or `I3-1`, the current that leaves it towards bus 1.

    `V3#2` is a second reading of that voltage. `I3:gen`, `I3:load` and `I3:load#2` leave the bus into
    feeders: equipment that is no branch of the model.
    """

    name: str
    bus: int  # the number of the bus where it is measured

    @property
    def is_voltage(self) -> bool:
        return self.name.startswith("V")

    @property
    def feeder(self) -> str:
        """Either "gen" or "load"; empty for a voltage or a branch's current."""
        return self.name.partition(":")[2].partition("#")[0]

    @property
    def is_on_branch(self) -> bool:
        return not self.is_voltage and ":" not in self.name

    @property
    def branch_end(self) -> str:
        """A branch current's key in `Grid.branch_end`."""
        return self.name[1:]


def channels_by_bus(grid: Grid, *, in_service_only: bool = True) -> dict[int, list[Channel]]:
    """At every bus: its voltage, then the current of each branch there in case-file order."""
    numbers = grid.buses.number.tolist()
    channels = {bus: [Channel(f"V{bus}", bus)] for bus in numbers}
    branches = zip(grid.branches.ends.tolist(), grid.end_names, grid.branches.in_service, strict=True)
    for ends, names, in_service in branches:
        if in_service or not in_service_only:
            for position, name in zip(ends, names, strict=True):
                channels[numbers[position]].append(Channel(f"I{name}", numbers[position]))
    return channels


def is_further_channel(name: str, bus: int) -> bool:
    """Whether this names a further reading of the bus's voltage, or one of its feeders."""
    number = r"#([2-9]|[1-9][0-9])"
    return bool(re.fullmatch(rf"V{bus}{number}|I{bus}:(gen|load)({number})?", name))


def measurement_matrix(grid: Grid, channels: Sequence[Channel]) -> sp.csr_array:
    """Complex H, (channels, buses). A current's row is its closed branch's; a feeder's is empty."""
    rows: list[int] = []
    columns: list[int] = []
    values: list[complex] = []
    for row, channel in enumerate(channels):
        if channel.is_voltage:
            rows.append(row)
            columns.append(grid.position[channel.bus])
            values.append(1)
        elif channel.is_on_branch:
            branch, end = grid.branch_end[channel.branch_end]
            rows += [row, row]
            columns += grid.branches.ends[branch].tolist()
            values += grid.admittance[branch, end].tolist()
    return sp.csr_array((values, (rows, columns)), shape=(len(channels), grid.bus_count), dtype=complex)


def channel_bases(grid: Grid, channels: Sequence[Channel]) -> Floats:
    """Volts line to neutral, or amperes, in one per unit of each channel. NaN where base kV is 0."""
    base_kv = grid.buses.base_kv[[grid.position[channel.bus] for channel in channels]]
    volts = np.where(base_kv > 0, base_kv, np.nan) * 1e3 / np.sqrt(3)
    is_voltage = np.array([channel.is_voltage for channel in channels], bool)
    return np.where(is_voltage, volts, grid.base_mva * 1e6 / (3 * volts))

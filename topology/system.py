"""A system: the grid, its PMUs, and its division into areas."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from topology.channels import Channel, measurement_matrix
from topology.grid import Floats, Grid, Ints
from topology.system_file.spec import CHANNEL_KEYS, NoiseSpec, PmuSpec, SystemSpec
from user_files.errors import InputError, suggestion

WHOLE_GRID = "all"
_STREAM_BYTES = 56_000  # of the 65,535 in a C37.118 frame; the rest allows for uneven shares


@dataclass(frozen=True, eq=False)
class Pmu:
    bus: int
    idcode: int
    channels: tuple[Channel, ...]
    spec: PmuSpec

    def __repr__(self) -> str:
        return f"<Pmu at bus {self.bus}: {len(self.channels)} channels>"


@dataclass(frozen=True)
class Addresses:
    publish: str  # tcp://HOST:PORT
    listen: str  # tcp://HOST:PORT
    sources: tuple[str, ...]  # tcp:// or udp://
    http: str  # HOST:PORT
    stream: str | None


@dataclass(frozen=True, eq=False)
class Border:
    """The tie lines to one neighbour. Buses are positions in the area's grid, by rising bus number."""

    neighbour: str
    own: Ints
    far: Ints
    ties: Ints  # branches of the area's grid


@dataclass(frozen=True, eq=False)
class Area:
    """All that one area knows. Its grid holds its own buses, then the far ends of its tie lines."""

    name: str
    grid: Grid
    own_count: int
    pmus: tuple[Pmu, ...]
    borders: tuple[Border, ...]
    # Where its own buses, channels and PMUs, and its branches, stand among the system's.
    bus_rows: Ints
    channel_rows: Ints
    pmu_rows: Ints
    branch_rows: Ints

    def __repr__(self) -> str:
        return f"<Area {self.name}: {self.own_count} buses, {len(self.pmus)} PMUs>"

    @property
    def buses(self) -> Ints:
        """The numbers of its own buses."""
        return self.grid.buses.number[: self.own_count]

    @cached_property
    def channels(self) -> tuple[Channel, ...]:
        return tuple(channel for pmu in self.pmus for channel in pmu.channels)

    @cached_property
    def h(self) -> sp.csr_array:
        """[H H̃]: the first `own_count` columns are H, the rest H̃."""
        return measurement_matrix(self.grid, self.channels)


@dataclass(frozen=True, eq=False)
class System:
    """A checked system file with its case read. `load_system` makes one."""

    path: Path
    spec: SystemSpec
    grid: Grid
    pmus: tuple[Pmu, ...]
    area_of_bus: Ints  # for each bus of the grid, its area's position in the file

    def __repr__(self) -> str:
        name = f" {self.path.name}" if self.path.suffix else ""
        return (
            f"<System{name}: {len(self.buses)} buses, {len(self.area_names)} areas, "
            f"{len(self.pmus)} PMUs, {self.frequency} Hz, {self.rate} frames/s>"
        )

    @property
    def rate(self) -> int:
        return self.spec.rate

    @property
    def frequency(self) -> int:
        return self.spec.frequency

    @property
    def buses(self) -> Ints:
        return self.grid.buses.number

    @cached_property
    def area_names(self) -> tuple[str, ...]:
        return tuple(area.name for area in self.spec.area)

    @cached_property
    def channels(self) -> tuple[Channel, ...]:
        return tuple(channel for pmu in self.pmus for channel in pmu.channels)

    @cached_property
    def h(self) -> sp.csr_array:
        return measurement_matrix(self.grid, self.channels)

    @cached_property
    def noise(self) -> NoiseSpec:
        """The grid-wide figures. The default for currents follows the grid's size, not its base power."""
        noise = self.spec.noise
        scale = 1 if "current" in noise.model_fields_set else self.grid.typical_power
        return noise.model_copy(update={"current": scale * noise.current})

    def sigma(self, channels: Sequence[Channel]) -> Floats:
        """The deviation of the white noise in each real and imaginary part."""
        return self._figures("noise", channels, self.noise.model_dump())

    def declared_noise(self, channels: Sequence[Channel]) -> Floats:
        """`sigma` where the file gives it, and NaN where that is only the default."""
        return self._figures("noise", channels, self.spec.noise.model_dump(exclude_unset=True))

    def transformer_share(self, channels: Sequence[Channel]) -> Floats:
        """The deviation of each instrument transformer's ratio, and of its phase in radians."""
        return self._figures("uncertainty", channels, self.spec.uncertainty.model_dump())

    def _figures(self, table: str, channels: Sequence[Channel], grid_wide: dict[str, float]) -> Floats:
        """A channel's own figure, or else its PMU's, or else the grid's."""
        of_pmus = {pmu.bus: getattr(pmu.spec, table) for pmu in self.pmus}
        of_voltages, of_currents = CHANNEL_KEYS[table]
        figures = []
        for channel in channels:
            own, key = of_pmus.get(channel.bus, {}), of_voltages if channel.is_voltage else of_currents
            figures.append(own.get(channel.name, own.get(key, grid_wide.get(key, np.nan))))
        return np.array(figures, float)

    @cached_property
    def areas(self) -> tuple[Area, ...]:
        return tuple(self.area(name) for name in self.area_names)

    def area(self, name: str) -> Area:
        return self._cut(name, self.area_of_bus == self._area_position(name))

    @cached_property
    def whole(self) -> Area:
        """The one area of a centralized method: it owns everything."""
        return self._cut(WHOLE_GRID, np.ones(self.grid.bus_count, bool))

    def addresses(self, name: str) -> Addresses:
        """What the file leaves out is on loopback: publishers from `base_port`, then sources, then HTTP."""
        position, count = self._area_position(name), len(self.area_names)
        area, port = self.spec.area[position], self.spec.base_port + position
        publish = area.publish or f"tcp://127.0.0.1:{port}"
        source = (
            self.streams_at(f"tcp://127.0.0.1:{port + count}", name) if area.source is None else area.source
        )
        return Addresses(
            publish=publish,
            listen=area.listen or publish,
            sources=(source,) if isinstance(source, str) else tuple(source),
            http=area.http or f"127.0.0.1:{port + 2 * count}",
            stream=area.stream,
        )

    def streams_at(self, address: str, name: str) -> str | list[str]:
        """The `source` of an area replayed at this address: several streams, if one cannot hold it."""
        count = math.ceil(self._frame_bytes[self._area_position(name)] / _STREAM_BYTES)
        return [f"{address}/{idcode}" for idcode in range(1, count + 1)] if count > 1 else address

    @cached_property
    def _frame_bytes(self) -> Floats:
        """For each area, at most: its PMUs' blocks, and a recorded status for each end of its branches."""
        of_pmus = [
            16 + 8 * len(p.channels) + 32 * len(p.spec.map) + 2 * len(p.spec.breakers) for p in self.pmus
        ]
        count, (near, far) = len(self.area_names), self.area_of_bus[self.grid.branches.ends].T
        branches = np.bincount(np.r_[near, far[far != near]], minlength=count)
        return np.bincount(self.area_of_bus[self._pmu_positions], of_pmus, count) + 4.0 * branches

    def _area_position(self, name: str) -> int:
        if name not in self.area_names:
            raise InputError(self.path, f"there is no area '{name}'", suggestion(name, self.area_names))
        return self.area_names.index(name)

    @cached_property
    def _pmu_positions(self) -> Ints:
        return np.array([self.grid.position[pmu.bus] for pmu in self.pmus], np.int64)

    def _cut(self, name: str, owned: np.ndarray) -> Area:
        ends = self.grid.branches.ends
        branch_rows = np.flatnonzero(owned[ends].any(axis=1))
        own = np.flatnonzero(owned)
        touched = np.unique(ends[branch_rows])
        local = np.r_[own, touched[~owned[touched]]]
        grid = self.grid.part(local, branch_rows)
        owns_pmu = owned[self._pmu_positions]
        pmu_rows = np.flatnonzero(owns_pmu)
        return Area(
            name=name,
            grid=grid,
            own_count=len(own),
            pmus=tuple(self.pmus[row] for row in pmu_rows),
            borders=self._borders(grid, len(own), self.area_of_bus[local]),
            bus_rows=own,
            channel_rows=np.flatnonzero(np.repeat(owns_pmu, [len(pmu.channels) for pmu in self.pmus])),
            pmu_rows=pmu_rows,
            branch_rows=branch_rows,
        )

    def _borders(self, grid: Grid, own_count: int, area_of_bus: Ints) -> tuple[Border, ...]:
        def by_number(positions: Ints) -> Ints:
            unique = np.unique(positions)
            return unique[np.argsort(grid.buses.number[unique])]

        near, far = np.sort(grid.branches.ends, axis=1).T
        borders = []
        for neighbour in np.unique(area_of_bus[own_count:]):
            ties = np.flatnonzero((far >= own_count) & (area_of_bus[far] == neighbour))
            borders.append(
                Border(self.area_names[neighbour], by_number(near[ties]), by_number(far[ties]), ties)
            )
        return tuple(borders)

"""Which of a device's signals stand for a PMU's channels and breakers, by the system file.

Reading a stream and replaying one both start here, so they cannot disagree.
"""

import cmath
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from topology.channels import Channel, channel_bases
from topology.grid import Floats, Grid
from topology.system import Pmu
from topology.system_file.device_map import BreakerMap, PhasorMap

# The wire carries volts and amperes, but a case may have no base kV. Our own streams then assume one, and
# say so by an analog signal of this name in the PMU's block.
ASSUMED_BASE_KV = 100.0
ASSUMED_BASE_MARK = "ASSUMED 100 KV"

# A recording may hold the status of breakers that no PMU is mapped to. The replayer then adds a block of
# this name, with an analog for each branch end ("B3-1"): 1 closed, 0 open, absent if not reported.
RECORDED_BREAKERS = "RECORDED STATUS"

_THIRD_OF_A_TURN = cmath.rect(1, 2 * cmath.pi / 3)


@dataclass(frozen=True)
class Station:
    """How to know a block of a stream: by name, by idcode, or by both."""

    name: str | None
    idcode: int | None

    def __str__(self) -> str:
        parts = [f"station '{self.name}'"] * bool(self.name) + [f"idcode {self.idcode}"] * bool(self.idcode)
        return " with ".join(parts)


def station_of(pmu: Pmu, other: str | None = None) -> Station:
    """The PMU's own block, or another that one of its signals names."""
    if other:
        return Station(other, None)
    return Station(pmu.spec.station, pmu.spec.idcode) if pmu.spec.station else Station(None, pmu.idcode)


@dataclass(frozen=True)
class ChannelOrigin:
    channel: Channel
    station: Station
    phasors: tuple[str, ...]  # one, or three phases
    correction: complex

    @property
    def weights(self) -> list[complex]:
        """The channel is the sum of its phasors times these: (A + aB + a²C) / 3 for three."""
        count = len(self.phasors)
        return [self.correction * _THIRD_OF_A_TURN**phase / count for phase in range(count)]


def channel_origins(pmu: Pmu) -> list[ChannelOrigin]:
    origins = []
    for channel in pmu.channels:
        entry = pmu.spec.map.get(channel.name, channel.name)
        if isinstance(entry, PhasorMap):
            names = entry.phases or (entry.phasor or channel.name,)
            origins.append(ChannelOrigin(channel, station_of(pmu, entry.station), names, entry.correction))
        else:
            origins.append(ChannelOrigin(channel, station_of(pmu), (entry,), 1))
    return origins


def breaker_maps(pmu: Pmu) -> dict[str, BreakerMap]:
    return {
        end: entry if isinstance(entry, BreakerMap) else BreakerMap.model_construct(digital=entry)
        for end, entry in pmu.spec.breakers.items()
    }


def stations_needed(pmu: Pmu) -> list[Station]:
    of_breakers = [station_of(pmu, breaker.station) for breaker in breaker_maps(pmu).values()]
    return list(dict.fromkeys([origin.station for origin in channel_origins(pmu)] + of_breakers))


def assumed_bases(grid: Grid, channels: Sequence[Channel]) -> Floats:
    volts = ASSUMED_BASE_KV * 1e3 / np.sqrt(3)
    return np.array([volts if c.is_voltage else grid.base_mva * 1e6 / (3 * volts) for c in channels])


def outgoing_bases(grid: Grid, channels: Sequence[Channel]) -> tuple[Floats, list[bool]]:
    """Volts or amperes in one per unit of each channel that we send, and whether that base is assumed."""
    bases = channel_bases(grid, channels)
    is_assumed = np.isnan(bases)
    return np.where(is_assumed, assumed_bases(grid, channels), bases), is_assumed.tolist()

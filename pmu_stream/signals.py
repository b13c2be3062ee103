"""Which of a device's signals stand for a PMU's channels and breakers, by the system file.

Reading a stream and replaying one both start here, so they cannot disagree.
"""

import cmath
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from topology.channels import Channel, channel_bases
from topology.device_map import BreakerMap, PhasorMap
from topology.grid import Floats, Grid
from topology.system import Pmu

# The wire carries volts and amperes, but a case may have no base kV. Our own streams then assume one, and
# say so by an analog signal of this name in the PMU's block.
ASSUMED_BASE_KV = 100.0
ASSUMED_BASE_MARK = "ASSUMED 100 KV"

_THIRD_OF_A_TURN = cmath.rect(1, 2 * cmath.pi / 3)


@dataclass(frozen=True)
class ChannelOrigin:
    channel: Channel
    station: str | None  # None for the PMU's own block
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
            origins.append(ChannelOrigin(channel, entry.station, names, entry.correction))
        else:
            origins.append(ChannelOrigin(channel, None, (entry,), 1))
    return origins


def breaker_maps(pmu: Pmu) -> dict[str, BreakerMap]:
    return {
        end: entry if isinstance(entry, BreakerMap) else BreakerMap.model_construct(digital=entry)
        for end, entry in pmu.spec.breakers.items()
    }


def assumed_bases(grid: Grid, channels: Sequence[Channel]) -> Floats:
    volts = ASSUMED_BASE_KV * 1e3 / np.sqrt(3)
    return np.array([volts if c.is_voltage else grid.base_mva * 1e6 / (3 * volts) for c in channels])


def outgoing_bases(grid: Grid, channels: Sequence[Channel]) -> tuple[Floats, list[bool]]:
    """Volts or amperes in one per unit of each channel that we send, and whether that base is assumed."""
    bases = channel_bases(grid, channels)
    is_assumed = np.isnan(bases)
    return np.where(is_assumed, assumed_bases(grid, channels), bases), is_assumed.tolist()

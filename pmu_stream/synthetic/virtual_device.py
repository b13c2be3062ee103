"""The device that a system file describes: per-unit samples in, what that device would report out."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import accumulate, repeat

import numpy as np

from pmu_stream.c37118.configuration import (
    BITS_PER_WORD,
    Analog,
    Block,
    Component,
    Configuration,
    Format,
    Phasor,
    name_key,
)
from pmu_stream.c37118.data_frames import Readings, Words
from pmu_stream.c37118.status import INVALID
from pmu_stream.live.signals import (
    ASSUMED_BASE_KV,
    ASSUMED_BASE_MARK,
    RECORDED_BREAKERS,
    Station,
    breaker_maps,
    channel_origins,
    outgoing_bases,
    station_of,
)
from pmu_stream.sample import Sample
from topology.grid import Floats
from topology.system import System

_NO_IDCODE = 65535  # no PMU of a system file can have it
_PHASES = (Component.A, Component.B, Component.C)


@dataclass(frozen=True)
class _Bit:
    name: str
    ends: tuple[str, str]  # the branch, from the PMU's end and from the other
    closed_when: int


@dataclass
class _Draft:
    name: str
    idcode: int
    pmu_row: int  # whose frequency it reports
    phasors: dict[str, tuple[Phasor, int, complex]] = field(default_factory=dict)  # with channel row, factor
    bits: dict[str, _Bit] = field(default_factory=dict)
    has_assumed_base: bool = False

    def block(self, nominal_hz: int) -> Block:
        labels = [bit.name for bit in self.bits.values()]
        return Block(
            self.name,
            self.idcode,
            Format.FLOATS,
            nominal_hz,
            tuple(phasor for phasor, _, _ in self.phasors.values()),
            (Analog(ASSUMED_BASE_MARK),) * self.has_assumed_base,
            (*labels, *[""] * (-len(labels) % BITS_PER_WORD)),
        )


class VirtualDevice:
    """Some of a system's PMUs as one stream. With none, the stream carries only time stamps.

    The status of the branch ends in `recorded_ends` goes in a block of its own, whoever measured it.
    """

    def __init__(self, system: System, pmu_rows: Sequence[int], recorded_ends: Sequence[str] = ()) -> None:
        stations = _stations(system, pmu_rows)
        blocks = tuple(station.block(system.frequency) for station in stations)
        extra = []
        if recorded_ends:
            analogs = tuple(Analog(f"B{end}") for end in recorded_ends)
            extra.append(Block(RECORDED_BREAKERS, _NO_IDCODE, Format(0), system.frequency, (), analogs))
        elif not blocks:
            extra.append(Block("CLOCK", _NO_IDCODE, Format.FLOATS, system.frequency))
        self.configuration = Configuration((*blocks, *extra), system.rate)
        self._recorded_ends = recorded_ends

        wires = [wire for station in stations for wire in station.phasors.values()]
        self._channel_rows = np.array([row for _, row, _ in wires], np.intp)
        self._factors = np.array([factor for _, _, factor in wires], complex)
        self._block_of_phasor = np.repeat(np.arange(len(blocks)), [len(b.phasors) for b in blocks] or 0)
        self._pmu_rows = np.array([station.pmu_row for station in stations], np.intp)
        self._analogs = np.full(sum(len(block.analogs) for block in blocks), ASSUMED_BASE_KV)
        self._no_rocof = np.full(len(self.configuration.blocks), np.nan)

        self._bit_count = sum(len(block.digitals) for block in blocks)
        first_bits = accumulate((len(block.digitals) for block in blocks), initial=0)
        bits = [
            (index, position, bit)
            for index, (station, first) in enumerate(zip(stations, first_bits, strict=False))
            for position, bit in enumerate(station.bits.values(), first)
        ]
        self._bit_blocks = np.array([index for index, _, _ in bits], np.intp)
        self._bit_positions = np.array([position for _, position, _ in bits], np.intp)
        self._closed_when = np.array([bit.closed_when for *_, bit in bits], bool)
        self._near_ends, self._far_ends = ([bit.ends[side] for *_, bit in bits] for side in (0, 1))
        self.carried_ends = {*recorded_ends, *self._near_ends}
        # A bit cannot be absent, so it holds the last status reported, and at first the case's.
        grid = system.grid
        self._closed = np.array(
            [grid.branches.in_service[grid.branch_end[e][0]] for e in self._near_ends], bool
        )

    def read(self, sample: Sample) -> Readings:
        """`sample` is of the whole system."""
        phasors = sample.phasors[self._channel_rows] * self._factors
        hertz = self._no_rocof.copy()
        hertz[: len(self._pmu_rows)] = sample.hertz[self._pmu_rows]
        has_data = np.isfinite(hertz)
        has_data[len(self._pmu_rows) :] = True
        has_data[self._block_of_phasor[np.isfinite(phasors)]] = True
        if sample.breakers and self._near_ends:
            states = _states(sample, self._near_ends)
            if np.isnan(states).any():
                states = np.where(np.isnan(states), _states(sample, self._far_ends), states)
            is_reported = ~np.isnan(states)
            self._closed[is_reported] = states[is_reported] == 1
            has_data[self._bit_blocks[is_reported]] = True
        status = np.where(has_data, 0, INVALID).astype(np.uint16)
        analogs = np.append(self._analogs, _states(sample, self._recorded_ends))
        return Readings(status, phasors, hertz, self._no_rocof, analogs, self._digitals())

    def _digitals(self) -> Words:
        bits = np.zeros(self._bit_count, bool)
        bits[self._bit_positions] = self._closed == self._closed_when
        return np.packbits(bits, bitorder="little").view("<u2")


def _states(sample: Sample, ends: Sequence[str]) -> Floats:
    """1 for closed, 0 for open, NaN where not reported."""
    if not sample.breakers:
        return np.full(len(ends), np.nan)
    return np.fromiter(map(sample.breakers.get, ends, repeat(np.nan)), float, len(ends))


@lru_cache(maxsize=1)  # for all of a system's streams
def _bases(system: System) -> tuple[Floats, list[bool]]:
    return outgoing_bases(system.grid, system.channels)


def _stations(system: System, pmu_rows: Sequence[int]) -> list[_Draft]:
    stations: dict[tuple[str, int | None], _Draft] = {}
    by_name: dict[str, _Draft] = {}

    def draft_of(station: Station, row: int) -> _Draft:
        pmu, name = system.pmus[row], name_key(station.name or "")
        if station.idcode is None and name in by_name:
            return by_name[name]
        idcode = pmu.idcode if station == station_of(pmu) else _NO_IDCODE
        draft = stations.setdefault(
            (name, station.idcode), _Draft(station.name or f"BUS {pmu.bus}", idcode, row)
        )
        by_name.setdefault(name, draft)
        return draft

    grid = system.grid
    first_rows = list(accumulate((len(pmu.channels) for pmu in system.pmus), initial=0))
    bases, is_assumed = _bases(system)
    # A station whose idcode is given comes first, for those who know it only by name to join.
    for row in sorted(pmu_rows, key=lambda row: station_of(system.pmus[row]).idcode is None):
        draft_of(station_of(system.pmus[row]), row)
    for row in pmu_rows:
        pmu = system.pmus[row]
        for channel_row, origin in enumerate(channel_origins(pmu), first_rows[row]):
            station = draft_of(origin.station, row)
            station.has_assumed_base |= is_assumed[channel_row]
            count = len(origin.phasors)
            components = _PHASES if count == 3 else (Component.POSITIVE,)
            for name, weight, component in zip(origin.phasors, origin.weights, components, strict=True):
                phasor = Phasor(name, not origin.channel.is_voltage, component=component)
                wire = (phasor, channel_row, bases[channel_row] / (count * weight))
                station.phasors.setdefault(name_key(name), wire)
        for end, breaker in breaker_maps(pmu).items():
            branch, side = grid.branch_end[end]
            for name in breaker.digitals:
                bit = _Bit(name, (end, grid.end_names[branch][1 - side]), breaker.closed_when)
                draft_of(station_of(pmu, breaker.station), row).bits.setdefault(name_key(name), bit)
    return list(stations.values())

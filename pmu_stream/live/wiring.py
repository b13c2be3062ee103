"""Ties one device's configuration to an area's channels: volts and amperes in, per unit out."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate

import numpy as np

from pmu_stream.c37118.configuration import Configuration, name_key
from pmu_stream.c37118.data_frames import Readings
from pmu_stream.live.signals import (
    ASSUMED_BASE_MARK,
    RECORDED_BREAKERS,
    ChannelOrigin,
    Station,
    assumed_bases,
    breaker_maps,
    channel_origins,
    station_of,
    stations_needed,
)
from pmu_stream.sample import Sample
from topology.channels import channel_bases
from topology.grid import Bools
from topology.system import Area, Pmu, System
from user_files.errors import InputError, listing

_NAMES_SHOWN = 40


@dataclass(frozen=True)
class _Breaker:
    end: str
    block: int
    bits: list[int]  # counted through all the frame's digital words
    closed_when: int


class _Needs:
    """What an area looks for in each of its streams."""

    def __init__(self, area: Area) -> None:
        self.bases = channel_bases(area.grid, area.channels)
        self.assumed_bases = assumed_bases(area.grid, area.channels)
        self.first_rows = list(accumulate((len(pmu.channels) for pmu in area.pmus), initial=0))
        self.stations = [stations_needed(pmu) for pmu in area.pmus]
        self.pmu_rows: dict[str | int, list[int]] = {}  # by the key of each block that they draw on
        for row, (pmu, stations) in enumerate(zip(area.pmus, self.stations, strict=True)):
            for station in {station_of(pmu), *stations}:
                self.pmu_rows.setdefault(_key(pmu, station), []).append(row)


_needs = lru_cache(maxsize=1)(_Needs)


def _key(pmu: Pmu, station: Station) -> str | int:
    return name_key(station.name) if station.name else pmu.idcode


class _Contacts:
    """Reads all of a stream's mapped breakers at once."""

    def __init__(self, breakers: Sequence[_Breaker]) -> None:
        self.blocks = np.array([breaker.block for breaker in breakers], np.intp)
        self._ends = np.array([breaker.end for breaker in breakers], object)
        self._bits = np.array([bit for breaker in breakers for bit in breaker.bits], np.intp)
        self._closed_when = np.array([b.closed_when for b in breakers for _ in b.bits], np.uint8)
        self._first_bits = np.cumsum([0, *(len(breaker.bits) for breaker in breakers)])[:-1]

    def closed(self, readings: Readings, invalid: Bools) -> dict[str, bool]:
        if not self._ends.size:
            return {}
        bits = np.unpackbits(readings.digitals.astype("<u2").view(np.uint8), bitorder="little")
        is_closed = np.logical_or.reduceat(bits[self._bits] == self._closed_when, self._first_bits)
        is_known = ~invalid[self.blocks]
        return dict(zip(self._ends[is_known].tolist(), is_closed[is_known].tolist(), strict=True))


class Wiring:
    """What cannot be tied stays missing, and `faults` says why. A PMU that is simply absent is none."""

    def __init__(self, system: System, area: Area, configuration: Configuration, source: str) -> None:
        self.configuration = configuration
        self.tied: set[str] = set()  # channels and branch ends, by name
        self.faults: dict[str, InputError] = {}
        self.found_stations: set[Station] = set()
        self._system, self._area, self._source = system, area, source
        blocks = configuration.blocks
        self._first_phasor = list(accumulate((len(block.phasors) for block in blocks), initial=0))
        self._first_bit = list(accumulate((len(block.digitals) for block in blocks), initial=0))
        self._by_key: dict[str | int, list[int]] = {}
        for index, (name, block) in enumerate(zip(configuration.station_names, blocks, strict=True)):
            keys: set[str | int] = {name_key(name), name_key(block.station), block.idcode}
            for key in keys:
                self._by_key.setdefault(key, []).append(index)
        needs = _needs(area)
        self._bases, self._assumed_bases = needs.bases, needs.assumed_bases

        analogs = [(block.station, analog.name) for block in blocks for analog in block.analogs]
        recorded = {
            position: name[1:]
            for position, (station, name) in enumerate(analogs)
            if station == RECORDED_BREAKERS and name[1:] in area.grid.branch_end
        }
        self._recorded_analogs = np.array(list(recorded), np.intp)
        self._recorded_ends = np.array(list(recorded.values()), object)
        self._breakers: list[_Breaker] = []
        # Three terms for each channel, so that single phasors and three phases share one operation.
        self._terms = np.zeros((len(area.channels), 3), np.intp)
        self._weights = np.zeros((len(area.channels), 3), complex)
        self._channel_block = np.full(len(area.channels), -1)
        self._pmu_block = np.full(len(area.pmus), -1)
        for row in sorted({row for key in self._by_key for row in needs.pmu_rows.get(key, ())}):
            self._wire_pmu(area.pmus[row], row, needs.first_rows[row])
        self.rows = np.flatnonzero(self._channel_block >= 0)
        term_count = 3 if self._weights[:, 1].any() else 1
        self._terms, self._weights = (a[self.rows, :term_count] for a in (self._terms, self._weights))
        self._row_block = self._channel_block[self.rows]
        self._contacts = _Contacts(self._breakers)
        self.used_blocks = np.isin(np.arange(len(blocks)), np.r_[self._row_block, self._contacts.blocks])

    def sample(self, time: float, readings: Readings, invalid: Bools, mistimed: Bools) -> Sample:
        """A breaker's status does not need a good clock, so only `invalid` blocks lose it."""
        # Block -1, that of all that is not in this stream, is the last entry.
        is_unusable = np.append(invalid | mistimed, True)
        phasors = np.full(len(self._channel_block), np.nan, complex)
        phasors[self.rows] = (readings.phasors[self._terms] * self._weights).sum(axis=1)
        phasors[self.rows[is_unusable[self._row_block]]] = np.nan
        hertz = np.append(readings.hertz, np.nan)[self._pmu_block]
        hertz[is_unusable[self._pmu_block]] = np.nan
        return Sample(time, phasors, hertz, self._closed(readings, invalid))

    def _closed(self, readings: Readings, invalid: Bools) -> dict[str, bool]:
        if not self._recorded_ends.size:
            return self._contacts.closed(readings, invalid)
        states = readings.analogs[self._recorded_analogs]
        is_known = ~np.isnan(states)
        return dict(
            zip(self._recorded_ends[is_known].tolist(), (states[is_known] != 0).tolist(), strict=True)
        )

    def _wire_pmu(self, pmu: Pmu, pmu_row: int, first_row: int) -> None:
        with suppress(InputError):  # each channel that needs this block meets the same fault
            self._pmu_block[pmu_row] = self._block_for(pmu, station_of(pmu))
        for row, origin in enumerate(channel_origins(pmu), first_row):
            try:
                self._wire_channel(pmu, origin, row)
            except InputError as error:
                self.faults[origin.channel.name] = error
        for end, breaker in breaker_maps(pmu).items():
            try:
                if (index := self._block_for(pmu, station_of(pmu, breaker.station))) >= 0:
                    offered = self.configuration.blocks[index].digital_names
                    bits = self._find(pmu, index, breaker.digitals, offered, "digital", "breakers")
                    bits = [self._first_bit[index] + bit for bit in bits]
                    self._breakers.append(_Breaker(end, index, bits, breaker.closed_when))
                    self.tied.add(end)
            except InputError as error:
                self.faults[end] = error

    def _wire_channel(self, pmu: Pmu, origin: ChannelOrigin, row: int) -> None:
        index = self._block_for(pmu, origin.station)
        if index < 0:
            return
        block = self.configuration.blocks[index]
        positions = self._find(pmu, index, origin.phasors, block.phasor_names, "phasor", "map")
        for position in positions:
            if block.phasors[position].is_current == origin.channel.is_voltage:
                kind = "current" if origin.channel.is_voltage else "voltage"
                cause = f"{origin.channel.name} is mapped to '{block.phasor_names[position]}', a {kind}"
                raise self._problem(pmu, cause, "Correct the PMU's `map`.")
            if block.phasors[position].scale == 0:
                cause = f"the device gives '{block.phasor_names[position]}' a scale factor of 0"
                raise self._problem(pmu, cause, "Set that phasor's scale (PHUNIT or PHSCALE) in the device.")
        is_assumed = any(analog.name == ASSUMED_BASE_MARK for analog in block.analogs)
        base = (self._assumed_bases if is_assumed else self._bases)[row]
        if np.isnan(base):
            cause = f"the device sends volts and amperes, but the case gives bus {pmu.bus} no base kV"
            raise self._problem(pmu, cause, "Set `base_kv` in the system file.")
        self._terms[row] = self._first_phasor[index] + np.array(positions)
        self._weights[row, : len(positions)] = np.array(origin.weights) / base
        self._channel_block[row] = index
        self.tied.add(origin.channel.name)

    def _block_for(self, pmu: Pmu, station: Station) -> int:
        """-1 if it is not in this stream. A repeated name is that of its first block, as `probe` lists it."""
        candidates = self._by_key.get(_key(pmu, station), [])
        found = [k for k in candidates if station.idcode in (None, self.configuration.blocks[k].idcode)]
        if not found:
            return -1
        self.found_stations.add(station)
        if len(found) > 1 and not station.name:
            names = listing(f"'{self.configuration.station_names[index]}'" for index in found)
            raise self._problem(pmu, f"stations {names} share idcode {pmu.idcode}", "Choose with `station`.")
        block = self.configuration.blocks[found[0]]
        if block.nominal_hz != self._system.frequency:
            cause = f"the device is set to {block.nominal_hz} Hz, and the system to {self._system.frequency}"
            raise self._problem(pmu, cause, "Correct `frequency`, or the device.")
        return found[0]

    def _find(
        self, pmu: Pmu, index: int, names: Sequence[str], offered: list[str], what: str, key: str
    ) -> list[int]:
        positions = {name_key(name): position for position, name in enumerate(offered)}
        for name in names:
            if name_key(name) not in positions:
                choice = listing((f"'{each}'" for each in offered), _NAMES_SHOWN) or "none"
                cause = f"station '{self.configuration.station_names[index]}' has no {what} '{name}'"
                raise self._problem(pmu, cause, f"It offers {choice}. Correct the PMU's `{key}`.")
        return [positions[name_key(name)] for name in names]

    def _problem(self, pmu: Pmu, cause: str, cure: str) -> InputError:
        return InputError(f"{self._system.path}, PMU at bus {pmu.bus}, from {self._source}", cause, cure)


def unmended_faults(wirings: Sequence[Wiring]) -> list[InputError]:
    """Sources may each carry a part of one station, so what one lacks and another has is no fault."""
    tied = set[str]().union(*(wiring.tied for wiring in wirings))
    return [fault for wiring in wirings for name, fault in wiring.faults.items() if name not in tied]


def absent_stations(system: System, area: Area, wirings: Sequence[Wiring]) -> Iterator[InputError]:
    """A problem for each station that the area needs and none of its sources has."""
    found = set[Station]().union(*(wiring.found_stations for wiring in wirings))
    offered = [
        f"'{name}' (idcode {block.idcode})"
        for wiring in wirings
        for name, block in zip(wiring.configuration.station_names, wiring.configuration.blocks, strict=True)
    ]
    cure = f"On offer: {listing(offered, _NAMES_SHOWN) or 'nothing'}. Set the PMU's `idcode` or `station`."
    for pmu, stations in zip(area.pmus, _needs(area).stations, strict=True):
        for station in stations:
            if station not in found:
                yield InputError(f"{system.path}, PMU at bus {pmu.bus}", f"no source has {station}", cure)


def repeated_signals(wirings: Sequence[Wiring]) -> list[str]:
    """Those that several sources have: redundant PDCs, or different devices left at one factory name."""
    sources = Counter(name for wiring in wirings for name in wiring.tied)
    return sorted(name for name, count in sources.items() if count > 1)

"""What `pmu probe` prints. All of it is TOML, with the description in comments, so all can be pasted."""

from datetime import UTC, datetime
from itertools import accumulate

import numpy as np

from pmu_stream.c37118.configuration import BITS_PER_WORD, Block, Format, name_key
from pmu_stream.c37118.decoder import Data
from pmu_stream.c37118.status import is_invalid, is_mistimed
from pmu_stream.live.map_draft import bus_of, draft_pmu, toml_string
from pmu_stream.live.probe import Offer
from topology.grid import Complexes
from topology.system import System
from user_files.errors import InputError, listing, suggestion


def probe_report(offer: Offer, system: System | None, bus: int | None, station: str | None) -> str:
    configuration, data = offer.configuration, offer.data
    blocks, names = configuration.blocks, configuration.station_names
    first_phasor = list(accumulate((len(block.phasors) for block in blocks), initial=0))
    phasors = data.readings.phasors if data else np.full(first_phasor[-1], np.nan, complex)
    sections = [_comments(_stream_lines(offer, system))]
    for index in _chosen(offer, bus, station):
        block = blocks[index]
        values = phasors[first_phasor[index] : first_phasor[index + 1]]
        lines = _block_lines(block, names[index]) + _phasor_lines(block, values)
        lines += _other_lines(data, index) if data else _other_names(block)
        place = bus_of(block, names[index], system) if bus is None else bus
        if system and place not in system.grid.position:
            place = None
        draft = draft_pmu(block, names[index], values, place, system) if block.phasors else ""
        sections.append(_comments(lines) + draft)
    return "\n".join(sections)


def _chosen(offer: Offer, bus: int | None, station: str | None) -> list[int]:
    names = offer.configuration.station_names
    if station is not None:
        found = [index for index, name in enumerate(names) if name_key(name) == name_key(station)]
        if not found:
            raise InputError(offer.url, f"there is no station '{station}'", suggestion(station, names))
        return found
    if bus is None or len(names) == 1:
        return list(range(len(names)))
    found = [index for index, block in enumerate(offer.configuration.blocks) if block.idcode == bus]
    if len(found) != 1:
        cure = f"Say which is at bus {bus} with --station: {listing(names, 40)}."
        raise InputError(offer.url, f"the stream has {len(names)} stations", cure)
    return found


def _comments(lines: list[str]) -> str:
    return "".join(f"# {line}".rstrip() + "\n" for line in lines)


def _stream_lines(offer: Offer, system: System | None) -> list[str]:
    configuration, data = offer.configuration, offer.data
    lines = [
        f"Stream {offer.url.idcode}: {len(configuration.blocks)} PMU block(s), "
        f"{configuration.rate:g} frames a second, described by CFG-{offer.described_by.name[-1]}",
        *[f"Header: {offer.header[:500]}"] * bool(offer.header),
    ]
    if data:
        stamp = datetime.fromtimestamp(data.time, UTC).isoformat(" ", "milliseconds")
        lines.append(f"The values below are stamped {stamp}")
    else:
        lines.append("The device sent no data, so there are no values below.")
    if system and configuration.rate % system.rate:
        lines.append(f"The system's `rate` is {system.rate}: the device's should be that or a multiple.")
    if system and any(block.nominal_hz != system.frequency for block in configuration.blocks):
        lines.append(f"The system's `frequency` is {system.frequency} Hz, and the device's is not.")
    return [*lines, f"In its [[area]]: source = {toml_string(str(offer.url))}"]


def _block_lines(block: Block, station: str) -> list[str]:
    numbers = "float" if Format.FLOAT_PHASORS in block.format else "integer"
    form = "polar" if Format.POLAR in block.format else "rectangular"
    return [f"Station '{station}', idcode {block.idcode}, {block.nominal_hz} Hz, {numbers} {form} phasors"]


def _phasor_lines(block: Block, values: Complexes) -> list[str]:
    lines = []
    for name, phasor, value in zip(block.phasor_names, block.phasors, values, strict=True):
        kind, unit = ("current", "A") if phasor.is_current else ("voltage", "V")
        reading = "" if np.isnan(value) else f"{abs(value):12.3f} {unit} {np.angle(value, deg=True):8.2f} deg"
        if phasor.scale == 0:
            reading = "unreadable: its scale factor is 0. Set it in the device."
        lines.append(f"  {kind:9} {name:18} {reading}")
    return lines


def _other_names(block: Block) -> list[str]:
    analogs = [f"  {'analog':9} {name}" for name in block.analog_names]
    return analogs + [f"  {'digital':9} {name}" for name in block.digitals if name]


def _other_lines(data: Data, index: int) -> list[str]:
    readings, block, before = (
        data.readings,
        data.configuration.blocks[index],
        data.configuration.blocks[:index],
    )
    analogs = readings.analogs[sum(len(earlier.analogs) for earlier in before) :]
    words = readings.digitals[sum(earlier.word_count for earlier in before) :]
    lines = [f"  {'frequency':28} {readings.hertz[index]:12.3f} Hz"] * bool(
        np.isfinite(readings.hertz[index])
    )
    lines += [f"  {'analog':9} {n:18} {v:12.6g}" for n, v in zip(block.analog_names, analogs, strict=False)]
    for bit, (label, name) in enumerate(zip(block.digitals, block.digital_names, strict=True)):
        state = words[bit // BITS_PER_WORD] >> bit % BITS_PER_WORD & 1
        lines += [f"  {'digital':9} {name:18} {state:12}"] * bool(label or state)
    status = f"STAT is 0x{readings.status[index]:04x}"
    if is_invalid(readings.status)[index]:
        lines.append(f"  {status}: the data is flagged invalid, and an area would leave it out.")
    elif is_mistimed(readings.status, data.frame)[index]:
        lines.append(f"  {status}: the clock is not within 10 microseconds, so an area would leave it out.")
    return lines

"""A first draft of a tags table, with a note on each row that is not certain."""

import csv
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TextIO

from pmu_stream.recordings.layouts.sources import sources_of
from pmu_stream.recordings.signals import value_names
from pmu_stream.recordings.tags.matching import Match, Matcher
from pmu_stream.recordings.tags.stations import (
    Phasor,
    Signal,
    find_phasors,
    find_stations,
    guess_angle_unit,
    understand,
)
from pmu_stream.recordings.tags.survey import Surveyed, survey
from pmu_stream.recordings.tags.table import GUESSED, VOLTAGE_UNITS
from topology.system import Pmu, System
from user_files.errors import InputError, listing
from user_files.spreadsheets import as_text
from user_files.tables import TableSource


class DraftRow(NamedTuple):
    tag: str
    channel: str = ""
    part: str = ""
    unit: str = ""
    phase: str = ""
    scale: str = ""
    note: str = ""


def draft_tags(paths: Sequence[TableSource], system: System, warn: Callable[[str], None]) -> list[DraftRow]:
    """A row for every signal, in the files' order. One that is not understood has no channel."""
    surveyed = survey(sources_of(paths, (), warn), warn)
    if not any(signal.values for signal in surveyed):
        raise InputError(listing(paths, 3), "no signal holds a number", "Check that it is the right file.")
    own = set(value_names(system))
    signals = understand([_with_its_bus(signal, own) for signal in surveyed], system.frequency)
    angle_unit = guess_angle_unit(signals)
    phasors = find_phasors(signals, angle_unit)
    rows = {signal.position: _left_out(signal) for signal in signals}
    for phasor in phasors:
        rows |= _phasor_rows(phasor, None, False, angle_unit)
    matcher = Matcher(system)
    for station, (pmu, by_name) in matcher.place(find_stations(signals, phasors)).items():
        for phasor, match in matcher.channels(station, pmu).items():
            rows |= _phasor_rows(phasor, match, by_name, angle_unit)
        rows |= _other_rows(station.others, pmu, by_name)
    return [rows[position]._replace(tag=signal.tag) for position, signal in enumerate(surveyed)]


def _with_its_bus(signal: Surveyed, own: set[str]) -> Surveyed:
    """The product's own `I3-1.mag` as an export would spell it, so that its 3 is taken for no phase."""
    if signal.tag not in own:
        return signal
    channel, _, part = signal.tag.partition(".")
    return Surveyed(
        f"bus {channel[1:].replace('#', ' circuit')} {channel[0]} {part}", signal.hints, signal.values
    )


def _left_out(signal: Signal) -> DraftRow:
    notes = {
        "other": "not needed",
        "": "not understood",
        "F": "fill in the channel",
        "STAT": "fill in the channel",
    }
    return DraftRow(
        signal.tag, note=notes.get(signal.meaning.kind, "not part of a whole phasor that is needed")
    )


def _note(guessed: Sequence[str]) -> str:
    return f"{GUESSED} from the values: {', '.join(guessed)}" if guessed else ""


def _phasor_rows(
    phasor: Phasor, match: Match | None, by_name: bool, angle_unit: str
) -> Iterator[tuple[int, DraftRow]]:
    for position, tag, meaning, _ in phasor.signals:
        unit = meaning.unit or angle_unit if meaning.part == "ang" else match.unit if match else meaning.unit
        if match is None:
            yield position, DraftRow(tag, "", meaning.part, unit, meaning.phase, note="fill in the channel")
            continue
        guessed = ["PMU"] * (not by_name) + ["channel"] * (not match.by_name)
        # `kV` does not say whether it is line to line.
        guessed += ["unit"] * (unit != meaning.unit or f"{unit}-LL" in VOLTAGE_UNITS)
        yield position, DraftRow(tag, match.channel, meaning.part, unit, meaning.phase, note=_note(guessed))


def _other_rows(signals: Sequence[Signal], pmu: Pmu, by_name: bool) -> Iterator[tuple[int, DraftRow]]:
    hertz = [signal for signal in signals if signal.meaning.kind == "F"]
    for signal in signals:
        kind = signal.meaning.kind
        if kind == "STAT" or signal is hertz[0]:
            note = _note(["PMU"] * (not by_name))
            yield (
                signal.position,
                DraftRow(signal.tag, f"{kind}{pmu.bus}", unit="Hz" * (kind == "F"), note=note),
            )


def write_tags(file: TextIO, rows: Sequence[DraftRow]) -> None:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(DraftRow._fields)
    writer.writerows(map(as_written, rows))


def as_written(row: DraftRow) -> DraftRow:
    # A row that starts with # would be a comment.
    return row._replace(tag=f"'{row.tag}" if row.tag.startswith("#") else as_text(row.tag))

"""Reading a tags table, and finding its tags among the names of a file."""

import math
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from itertools import chain
from typing import NamedTuple

import numpy as np

from pmu_stream.recordings.signals import PHASES, POLAR, RECTANGULAR, Form, Signals, si_bases, signal_name
from topology.system import System
from user_files.errors import InputError, listing, suggestion
from user_files.spreadsheets import from_text
from user_files.tables import Row, Table, TableSource, column_key, open_table, quoted

COLUMNS = ("tag", "channel", "part", "unit", "phase")
GUESSED = "guessed"  # how a note starts that `gridhorizon tags` is not sure of
MAX_TAGS = 1_000_000

# What one of each unit is in volts line to neutral, amperes, degrees or hertz. Per unit needs no base.
VOLTAGE_UNITS = {"pu": 1.0, "V": 1.0, "kV": 1e3, "V-LL": 1 / math.sqrt(3), "kV-LL": 1e3 / math.sqrt(3)}
CURRENT_UNITS = {"pu": 1.0, "A": 1.0, "kA": 1e3}
ANGLE_UNITS = {"deg": 1.0, "rad": 180 / math.pi}
_TIME_FORMS = ("", "s", "ms", "us", "ns", "dmy", "mdy")
# fmt: off
_SPELLINGS = {
    "magnitude": "mag", "angle": "ang", "real": "re", "imag": "im", "imaginary": "im",
    "degree": "deg", "degrees": "deg", "°": "deg", "radian": "rad", "radians": "rad", "hertz": "hz",
    "volt": "v", "volts": "v", "vln": "v", "kvln": "kv", "perunit": "pu",
    "amp": "a", "amps": "a", "ampere": "a", "amperes": "a",
    "pos": "+", "positive": "+", "l1": "a", "l2": "b", "l3": "c",
}
# fmt: on


class Tag(NamedTuple):
    name: str
    slot: int
    scale: float  # to per unit, degrees or hertz


def spelled(word: str, choices: Iterable[str]) -> str | None:
    """The choice that a word stands for, in any letter case and punctuation."""

    def bare(text: str) -> str:
        letters = (
            "".join(c for c in unicodedata.normalize("NFKC", text).casefold() if c.isalnum() or c in "+°")
            or text.strip()
        )
        return _SPELLINGS.get(letters, letters)

    wanted = bare(word)
    return next((choice for choice in choices if bare(choice) == wanted), None)


def _folded(name: str) -> str:
    """A sign stays, since `V+` and `V-` are different sequences."""
    return column_key(name.replace("+", " plus ") + " minus" * name.endswith("-"))


class Tags:
    """What the names in a recording's files stand for. `path` is None for the product's own names."""

    def __init__(
        self, path: TableSource | None, signals: Signals, tags: Sequence[Tag], times: Mapping[str, str]
    ) -> None:
        self.path, self.signals, self.times = path, signals, times
        self.by_name = {tag.name: tag for tag in tags}
        self._by_folded: dict[str, list[Tag]] = {}
        for tag in tags if path else ():
            self._by_folded.setdefault(_folded(tag.name), []).append(tag)
        self._patterns = {name.partition(":")[0] for name in self.by_name if "*" in name.partition(":")[0]}

    @property
    def header_names(self) -> list[str]:
        """What a wide table's header may hold."""
        names = [*self.times, *self.by_name]
        return [*names, *(name.partition(":")[2] for name in names if self.path and ":" in name)]

    def qualified(self, names: Sequence[str], stems: Sequence[str]) -> list[str]:
        """Every way to write a signal's names in a tags table, the most exact first."""
        patterns = [p for p in sorted(self._patterns) if any(fnmatchcase(stem, p) for stem in stems)]
        return [*(f"{stem}:{name}" for stem in (*stems, *patterns) for name in names), *names]

    def find(self, spellings: Sequence[str]) -> tuple[int, Tag] | None:
        """The tag of a signal, and how far off its spelling is."""
        for rank, name in enumerate(spellings):
            if name in self.by_name:
                return rank, self.by_name[name]
        if not self._by_folded:  # left until now, since the product's own files seldom need it
            self._by_folded = {_folded(name): [tag] for name, tag in self.by_name.items()}
        for rank, name in enumerate(spellings, len(spellings)):
            if len(alike := self._by_folded.get(_folded(name), [])) == 1:
                return rank, alike[0]
        return None

    def assign(
        self, spellings: Mapping[int, Sequence[str]], name_of: Callable[[int], str], place: str
    ) -> dict[int, Tag]:
        """The tags of one table's signals. No two signals may share a tag or a slot."""
        best: dict[Tag, tuple[int, int]] = {}
        matches = ((self.find(names), at) for at, names in spellings.items())
        for (rank, tag), at in sorted((match, at) for match, at in matches if match is not None):
            if tag in best and best[tag][0] == rank:
                cause = f"{name_of(best[tag][1])} and {name_of(at)} could both be the tag {quoted(tag.name)}"
                raise InputError(place, cause, "Rename one of them, or write the tag in full.")
            best.setdefault(tag, (rank, at))
        taken: dict[int, Tag] = {}
        stats = self.signals.stats
        for tag in best:
            other = taken.setdefault(tag.slot, tag)
            if other is not tag and not stats.start <= tag.slot < stats.stop:
                cause = f"{quoted(other.name)} and {quoted(tag.name)} are both {self.signals.names[tag.slot]}"
                raise InputError(place, cause, f"Keep one of them in {self.path}.")
        return dict(sorted((at, tag) for tag, (_, at) in best.items()))


def own_tags(system: System, *, is_si: bool) -> Tags:
    signals = Signals(system)
    scales = np.ones(len(signals.names))
    if is_si:
        scales[: signals.phasors.stop : 2] /= si_bases(system, np.arange(len(system.channels)))
    return Tags(None, signals, list(map(Tag, signals.names, range(len(scales)), scales.tolist())), {})


class _Entry(NamedTuple):
    line: int
    tag: str
    channel: str
    part: str = ""
    phase: str = ""
    unit: str = ""
    scale: float = 1.0


def read_tags(path: TableSource, system: System, warn: Callable[[str], None]) -> Tags:
    with open_table(path, COLUMNS, warn=warn) as table:
        entries = _EntryReader(table, system).read(warn)
    times = {entry.tag: entry.unit for entry in entries if entry.channel == "time"}
    entries = [entry for entry in entries if entry.channel != "time"]
    forms = _forms(table, [entry for entry in entries if entry.part])
    signals = Signals(system, forms)
    slots = [signals.slot_of[signal_name(entry.channel, entry.part, entry.phase)] for entry in entries]
    scales = np.array([abs(entry.scale) if entry.part == "mag" else entry.scale for entry in entries])
    in_si = np.array([entry.part not in ("", "ang") and entry.unit != "pu" for entry in entries])
    scales[in_si] /= si_bases(system, signals.channel_of[slots][in_si])
    return Tags(path, signals, list(map(Tag, (e.tag for e in entries), slots, scales.tolist())), times)


class _EntryReader:
    def __init__(self, table: Table, system: System) -> None:
        self._table, self._system = table, system
        self._columns = {name: table.column(name) for name in COLUMNS[:2]}
        optional = {name: table.find(name) for name in (*COLUMNS[2:], "scale", "note")}
        self._columns |= {name: at for name, at in optional.items() if at is not None}
        self._is_voltage = {channel.name: channel.is_voltage for channel in system.channels}
        names = [*self._is_voltage, *(f"{kind}{pmu.bus}" for pmu in system.pmus for kind in ("F", "STAT"))]
        names += ["time", *(f"B{end}" for end in system.grid.branch_end)]
        self._channels = {column_key(name): name for name in names}

    def read(self, warn: Callable[[str], None]) -> list[_Entry]:
        table = self._table
        entries: dict[str, _Entry] = {}
        guessed = 0
        headings = (row for row in table.headings if self._cell(row, "channel"))
        for row in chain(headings, table.rows(1 + max(self._columns["tag"], self._columns["channel"]))):
            if not self._cell(row, "channel") or row.cells[0].lstrip().startswith("#"):
                continue
            entry = self._entry(row)
            if entries.setdefault(entry.tag, entry)[1:] != entry[1:]:
                cause = f"the tag {quoted(entry.tag)} is on line {entries[entry.tag].line} too"
                cure = "Keep one. Where files use the same names, write FILE-STEM:column."
                raise InputError(table.place(row.line), cause, cure)
            if len(entries) > MAX_TAGS:
                raise InputError(
                    table.name, f"there are over {MAX_TAGS:,} tags", "Check that it is the right file."
                )
            guessed += self._cell(row, "note").startswith(GUESSED)
        if not any(entry.part for entry in entries.values()):
            cure = "Fill in `channel` and `part`, such as V3 and mag."
            raise InputError(table.name, "no tag is assigned to a phasor", cure)
        if guessed:
            warn(f"{table.name}: {guessed:,} rows are marked as guessed. Check them, and clear their notes.")
        return list(entries.values())

    def _cell(self, row: Row, name: str) -> str:
        cell = from_text(row.cells[self._columns[name]].strip()) if name in self._columns else ""
        return cell[1:] if cell.startswith("'#") else cell

    def _choice(self, row: Row, name: str, choices: Iterable[str], of: str) -> str:
        word = self._cell(row, name)
        choice = spelled(word, choices)
        if choice is None:
            cause = f"{quoted(word)} is not a {name} of {of}" if word else f"{of} needs a {name}"
            options = listing(filter(None, choices))
            cure = f"Choose from {options}." if options else "Leave it empty."
            raise InputError(self._table.place(row.line, self._columns.get(name)), cause, cure)
        return choice

    def _entry(self, row: Row) -> _Entry:
        table, tag, written = self._table, self._cell(row, "tag"), self._cell(row, "channel")
        channel = self._channels.get(column_key(written))
        if channel is None:
            cause = f"no PMU of {self._system.path.name} has the channel {quoted(written)}"
            cure = f"{suggestion(written, self._channels.values())} An empty channel leaves the tag out."
            raise InputError(table.place(row.line, self._columns["channel"]), cause, cure)
        if not tag:
            raise InputError(table.place(row.line), "the tag is empty", "Give the signal's name.")
        scale = table.number(row, self._columns["scale"]) if self._cell(row, "scale") else 1.0
        if not 0 < abs(scale) < math.inf:
            cause = f"{quoted(self._cell(row, 'scale'))} cannot be a scale"
            raise InputError(
                table.place(row.line, self._columns["scale"]), cause, "Give a factor such as -1."
            )
        if channel not in self._is_voltage:
            self._choice(row, "part", [""], channel)
            if channel == "time":
                return _Entry(row.line, tag, channel, unit=self._choice(row, "unit", _TIME_FORMS, channel))
            if channel.startswith("F"):
                self._choice(row, "unit", ("Hz", ""), channel)
            elif scale != 1:
                raise InputError(table.place(row.line), f"{channel} cannot be scaled", "Leave it empty.")
            return _Entry(row.line, tag, channel, scale=scale)
        part = self._choice(row, "part", POLAR + RECTANGULAR, channel)
        units = (
            ANGLE_UNITS if part == "ang" else VOLTAGE_UNITS if self._is_voltage[channel] else CURRENT_UNITS
        )
        unit = self._choice(row, "unit", units, f"{channel}.{part}")
        phase = self._choice(row, "phase", ("", "+", *PHASES), channel).strip("+")
        return _Entry(row.line, tag, channel, part, phase, unit, scale * units[unit])


def _forms(table: Table, entries: Sequence[_Entry]) -> dict[tuple[str, str], Form]:
    """Each channel must be given in one way, and whole."""
    by_channel: dict[str, dict[str, list[_Entry]]] = {}
    for entry in entries:
        by_channel.setdefault(entry.channel, {}).setdefault(entry.phase, []).append(entry)
    forms = {}
    for channel, phases in by_channel.items():
        for phase, rows in phases.items():
            place, name = table.place(rows[0].line), f"{channel}{f', phase {phase},' * bool(phase)}"
            parts = sorted({row.part for row in rows}, key=(POLAR + RECTANGULAR).index)
            if tuple(parts) not in (POLAR, RECTANGULAR):
                cause = f"{name} has {'only ' * (len(parts) == 1)}{listing(parts)}"
                raise InputError(place, cause, "A phasor needs mag and ang, or else re and im.")
            if set(phases) not in ({""}, set(PHASES)):
                cause = f"{channel} has the phases {listing(sorted(each or '+' for each in phases))}"
                cure = "Give A, B and C, or else the positive sequence. Phase A alone can stand for it as +."
                raise InputError(place, cause, cure)
            signs = {row.scale < 0 for row in rows if row.part == "mag"}
            if len(signs) > 1:
                raise InputError(place, f"{name} is reversed in some tags only", "Give its scales one sign.")
            forms[channel, phase] = Form(tuple(parts) == POLAR, True in signs)
    return forms

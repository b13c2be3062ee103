"""The lines of a PSS/E RAW file as records of fields, in their sections."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice

from topology.formats.assembly import MAX_ROWS, too_many_rows
from user_files.errors import InputError

VERSIONS = range(29, 36)
_VERSION_CURE = f"Save the case from PSS/E as RAW version {VERSIONS[0]} to {VERSIONS[-1]}."
_MAX_LINE_CHARACTERS = 10_000
# A field is quoted or bare, and ends at a comma or at spaces. A slash starts a comment. PSS/E does not
# escape an apostrophe in a name, so these readings are tried in turn: a quotation closes before any
# separator; only before a comma; at the next mark, whatever follows.
_FIELDS = [
    re.compile(rf"""\s*+(?:('.*?'{closes}|"[^"]*+"|[^\s,'"/]++{ends})\s*+,?|(),|(.+))""")
    for closes, ends in ((r"(?![^\s,/])", r"(?!')"), (r"(?=\s*+(?:[,/]|$))", r"(?!')"), ("", ""))
]
_BUS_RECORD = re.compile(r"""\s*+\d++[\s,]++['"].{0,40}['"][\s,]++[\d.]++[\s,]++[1-4][\s,]""")
_VERSION_IN_COMMENT = re.compile(r"/.*?(?:PSS.{0,6}E|RAWD?|REV)[- ]?(\d\d)(?!\d)", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?", re.ASCII)
_SECTIONS = (
    *("bus", "load", "fixed shunt", "generator", "branch", "switching device", "transformer", "area"),
    *("two-terminal dc", "vsc dc", "impedance correction", "multi-terminal dc", "multi-section line"),
    *("zone", "inter-area transfer", "owner", "facts", "switched shunt", "gne", "induction machine"),
)
# Before version 31 a bus record holds its fixed shunt, and the switched shunts come earlier.
_OLD_SECTIONS = (
    *("bus", "load", "generator", "branch", "transformer", "area", "two-terminal dc", "vsc dc"),
    *("switched shunt", "impedance correction", "multi-terminal dc", "multi-section line", "zone"),
    *("inter-area transfer", "owner", "facts"),
)
_ALWAYS_PRESENT = _SECTIONS[: _SECTIONS.index("area")]
# The words by which the comment on a section's closing line names it.
_SECTION_NAMES = {name: re.compile(rf"BEGIN (?:SYSTEM )?{name}\b", re.IGNORECASE) for name in _SECTIONS}


@dataclass(frozen=True)
class Record:
    fields: list[str]
    path: object
    line: int
    unit: str = "line"  # what `line` counts

    @property
    def place(self) -> str:
        return f"{self.path}, {self.unit} {self.line}"

    def number(self, index: int, name: str, default: float | None = None) -> float:
        field = self.fields[index] if index < len(self.fields) else ""
        if not field and default is not None:
            return float(default)
        if _NUMBER.fullmatch(field) and math.isfinite(value := float(field.lower().replace("d", "e"))):
            return value
        cause = f"{name} (field {index + 1}) is " + (f"{field[:30]}, not a number" if field else "missing")
        raise InputError(self.place, cause, "Correct it, and check the version on the file's first line.")

    def whole(self, index: int, name: str, default: int | None = None, among: range | None = None) -> int:
        value, among = self.number(index, name, default), among or range(-(10**9), 10**9)
        if not value.is_integer() or int(value) not in among:
            cause = f"{name} (field {index + 1}) cannot be {value:g}"
            cure = f"Write a whole number from {among[0]} to {among[-1]}, and check the file's version."
            raise InputError(self.place, cause, cure)
        return int(value)

    def pair(self, index: int, names: str) -> complex:
        """Two fields that default to zero, as a real and an imaginary part."""
        real, imaginary = names.split()
        return complex(self.number(index, real, 0), self.number(index + 1, imaginary, 0))

    def text(self, index: int) -> str:
        field = self.fields[index] if index < len(self.fields) else ""
        return field[1:-1] if self.is_quoted(index) else field

    def is_quoted(self, index: int) -> bool:
        return index < len(self.fields) and self.fields[index].startswith(("'", '"'))

    def rating(self, index: int) -> float:
        """A limit, or 0 for none. PSS/E writes asterisks for one that is too wide for its column."""
        return self.number(index, "the limit") if _NUMBER.fullmatch(self.text(index)) else 0

    def is_on(self, index: int) -> bool:
        return bool(self.whole(index, "the status", 1, range(2)))


@dataclass(frozen=True)
class RawFile:
    version: int
    base_mva: float
    frequency_hz: float
    marked_as_changes: bool  # IC = 1
    sections: dict[str, list[list[Record]]]  # each piece of equipment takes one line or several

    def records(self, section: str) -> list[Record]:
        return [lines[0] for lines in self.sections[section]]


def _record(text: str, path: object, line: int) -> Record:
    if len(text) > _MAX_LINE_CHARACTERS:
        raise InputError(f"{path}, line {line}", "the line is too long", "Check that this is a RAW file.")
    for pattern in _FIELDS:
        found = pattern.findall(text.rstrip())
        rest = found[-1][2] if found else ""
        if not rest or rest[0] == "/":
            return Record([field for field, _, _ in found[: len(found) - bool(rest)]], path, line)
    raise InputError(f"{path}, line {line}", "a quotation mark is not closed", "Close it.")


def read_raw_file(text: str, path: object) -> RawFile:
    lines = text.split("\n")
    numbered = ((number, line) for number, line in enumerate(lines, 1) if not line.lstrip().startswith("@!"))
    number, first = next(((number, line) for number, line in numbered if line.strip()), (1, ""))
    header = _record(first, path, number)
    # Two title lines follow, but some programs write fewer.
    early = [(number, line) for number, line in islice(numbered, 2) if _BUS_RECORD.match(line)]
    records = (r for k, line in chain(early, numbered) if line and (r := _record(line, path, k)).fields)
    leading = list(islice(records, 1))
    version = _version(header, first, leading)
    sections = _sections(chain(leading, records), lines, version, path)
    raw = RawFile(
        version,
        base_power(header, 1),
        header.number(5, "BASFRQ", 0),
        bool(header.whole(0, "IC", 0)),
        sections,
    )
    # Before version 27, a branch had its ratio and angle where the shunts are now, and its status later.
    if version < 31 and any("." in branch.text(13) for branch in raw.records("branch")[:1]):
        raise InputError(header.place, "the branch data are those of a version before 29", _VERSION_CURE)
    return raw


def base_power(record: Record, index: int) -> float:
    if not 1e-6 <= (base_mva := record.number(index, "SBASE", 100)) <= 1e9:
        raise InputError(record.place, "SBASE is not a usable base power", "Give one such as 100.")
    return base_mva


def _version(header: Record, line: str, leading: list[Record]) -> int:
    """REV. Before version 31 there is none, but a comment or the first bus record tells."""
    version = header.whole(2, "REV", 0)
    if not version and (comment := _VERSION_IN_COMMENT.search(line[:200])):
        version = int(comment[1])
    if not version and leading and leading[0].is_quoted(1):
        version = {10: 30, 11: 30, 13: 33}.get(len(leading[0].fields), 0)
    if version not in VERSIONS:
        cause = f"this is RAW version {version}" if version else "the first line gives no RAW version"
        raise InputError(header.place, cause, _VERSION_CURE)
    # Read the old way, a newer bus record would give a shunt for its area and a voltage for its angle.
    if version < 31 and leading and "." in leading[0].text(7):
        cause = f"this is not a bus record of RAW version {version}"
        raise InputError(leading[0].place, cause, "Correct the version on the file's first line.")
    return version


def _sections(
    records: Iterator[Record], lines: list[str], version: int, path: object
) -> dict[str, list[list[Record]]]:
    sections: dict[str, list[list[Record]]] = {name: [] for name in _SECTIONS}
    order = [name for name in _SECTIONS if version >= 34 or name != "switching device"]
    order = order if version >= 31 else list(_OLD_SECTIONS)
    section, unread = order[0], order[1:]
    at_start = version >= 34
    for record in records:
        first = record.fields[0]
        if first.upper() == "Q":
            return sections
        # The system-wide data, which may be absent, is a run of keywords closed like a section.
        if at_start and (first[:1].isalpha() or first == "0"):
            at_start = first != "0"
            continue
        at_start = False
        if first == "0":
            # Some programs leave out or move sections, and say in the comment which one comes next.
            named = [name for name in unread if _SECTION_NAMES[name].search(lines[record.line - 1])]
            following = named or [name for name in order[order.index(section) :] if name in unread]
            if not following:
                return sections
            unread.remove(section := following[0])
        elif len(sections[section]) >= MAX_ROWS:
            raise too_many_rows(record.place)
        else:
            sections[section].append(_equipment(section, record, records, version))
    if section in _ALWAYS_PRESENT or sections[section]:
        raise InputError(path, f"the file ends within the {section} data", "Check that it is complete.")
    return sections


def _equipment(section: str, first: Record, records: Iterator[Record], version: int) -> list[Record]:
    lines = [first]

    def take(count: int) -> None:
        for _ in range(count):
            if (record := next(records, None)) is None:
                cause = f"the file ends within this record of the {section} data"
                raise InputError(first.place, cause, "Check that it is complete.")
            lines.append(record)

    counts = range(10_000)
    if section == "transformer":
        take(4 if first.whole(2, "K", 0) else 3)
    elif section in ("two-terminal dc", "vsc dc"):
        take(2)
    elif section == "multi-terminal dc":
        take(sum(first.whole(k, name, 0, counts) for k, name in enumerate(("NCONV", "NDCBS", "NDCLN"), 1)))
    elif section == "gne":
        after_buses = 3 + first.whole(2, "NTERM", 1, counts)
        values = (first.whole(after_buses + k, "the number of values", 0, counts) for k in range(3))
        take(1 + sum(math.ceil(count / 10) for count in values))
    elif section == "impedance correction" and version >= 34:
        # Six points a line, until one whose factor is zero.
        while len(lines[-1].fields) >= 18 and lines[-1].pair(len(lines[-1].fields) - 2, "Re(F) Im(F)"):
            take(1)
    return lines

"""The lines of a PSS/E RAW file as records of fields, in their sections."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

from topology.formats.assembly import MAX_ROWS, too_many_rows
from user_files.errors import InputError

VERSIONS = range(32, 36)
_MAX_LINE_CHARACTERS = 10_000
# A field is quoted or bare, and ends at a comma or at spaces. A slash starts a comment.
_FIELD = re.compile(r"""\s*+(?:('[^']*+'|"[^"]*+"|[^\s,'"/]++)\s*+,?|(),|(/.*|['"].*))""")
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?", re.ASCII)
_SECTIONS = (
    *("bus", "load", "fixed shunt", "generator", "branch", "switching device", "transformer", "area"),
    *("two-terminal dc", "vsc dc", "impedance correction", "multi-terminal dc", "multi-section line"),
    *("zone", "inter-area transfer", "owner", "facts", "switched shunt", "gne", "induction machine"),
)
_ALWAYS_PRESENT = _SECTIONS[: _SECTIONS.index("area")]
# The words by which the comment on a section's closing line names it.
_SECTION_NAMES = {name: re.compile(rf"BEGIN (?:SYSTEM )?{name}\b", re.IGNORECASE) for name in _SECTIONS}


@dataclass(frozen=True)
class Record:
    fields: list[str]
    path: object
    line: int

    @property
    def place(self) -> str:
        return f"{self.path}, line {self.line}"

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

    def is_on(self, index: int) -> bool:
        return bool(self.whole(index, "the status", 1, range(2)))


@dataclass(frozen=True)
class RawFile:
    version: int
    base_mva: float
    frequency_hz: float
    sections: dict[str, list[list[Record]]]  # each piece of equipment takes one line or several

    def records(self, section: str) -> list[Record]:
        return [lines[0] for lines in self.sections[section]]


def _record(text: str, path: object, line: int) -> Record:
    if len(text) > _MAX_LINE_CHARACTERS:
        raise InputError(f"{path}, line {line}", "the line is too long", "Check that this is a RAW file.")
    fields = []
    for field, _empty, rest in _FIELD.findall(text.rstrip()):
        if rest and rest[0] != "/":
            raise InputError(f"{path}, line {line}", "a quotation mark is not closed", "Close it.")
        if not rest:
            fields.append(field)
    return Record(fields, path, line)


def read_raw_file(text: str, path: object) -> RawFile:
    lines = text.split("\n")
    numbered = ((number, line) for number, line in enumerate(lines, 1) if not line.lstrip().startswith("@!"))
    number, first = next(((number, line) for number, line in numbered if line.strip()), (1, ""))
    header = _record(first, path, number)
    version = _version(header)
    for _title in range(2):
        next(numbered, None)
    records = (r for number, line in numbered if line and (r := _record(line, path, number)).fields)
    sections = _sections(records, lines, version, path)
    return RawFile(version, header.number(1, "SBASE", 100), header.number(5, "BASFRQ", 0), sections)


def _version(header: Record) -> int:
    cure = f"Save the whole case from PSS/E as RAW version {VERSIONS[0]} to {VERSIONS[-1]}."
    if header.whole(0, "IC", 0):
        raise InputError(header.place, "this file holds changes to another case (IC is not 0)", cure)
    version = header.whole(2, "REV", 0)
    if version not in VERSIONS:
        cause = f"this is RAW version {version}" if version else "the first line gives no RAW version"
        raise InputError(header.place, cause, cure)
    if not 1e-6 <= header.number(1, "SBASE", 100) <= 1e9:
        raise InputError(header.place, "SBASE is not a usable base power", "Give one such as 100.")
    return version


def _sections(
    records: Iterator[Record], lines: list[str], version: int, path: object
) -> dict[str, list[list[Record]]]:
    sections: dict[str, list[list[Record]]] = {name: [] for name in _SECTIONS}
    ahead = [name for name in _SECTIONS if version >= 34 or name != "switching device"]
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
            # Some programs leave out sections, and say in the comment which one comes next.
            named = (
                k for k, name in enumerate(ahead) if k and _SECTION_NAMES[name].search(lines[record.line - 1])
            )
            ahead = ahead[next(named, 1) :]
            if not ahead:
                return sections
        elif len(sections[ahead[0]]) >= MAX_ROWS:
            raise too_many_rows(record.place)
        else:
            sections[ahead[0]].append(_equipment(ahead[0], record, records, version))
    if ahead[0] in _ALWAYS_PRESENT or sections[ahead[0]]:
        raise InputError(path, f"the file ends within the {ahead[0]} data", "Check that it is complete.")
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

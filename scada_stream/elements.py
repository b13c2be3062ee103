"""What the `kind` and `element` cells of a row name."""

import re
import unicodedata

from scada_stream.measurements import AT_BUS, Kind
from scada_stream.units import CellError
from topology.grid import Grid
from user_files.errors import listing
from user_files.tables import quoted

_KINDS = {kind.name.lower(): kind for kind in Kind} | {"v": Kind.VM, "i": Kind.IM}
_DASHES = str.maketrans("−–—‐‑‒", "------")
_ELEMENT = re.compile(r"(\d{1,10})(?:[.,]0+|\s*-\s*(\d{1,10})(?:\s*#\s*(\d{1,4}))?)?", re.ASCII)
_GROUPED_BUS = re.compile(r"[1-9]\d{0,2}([,' ]\d{3})+", re.ASCII)
_DATE = re.compile(r"\d+[-/. ]+[^\W\d]{3,4}\b.*|[^\W\d]{3,4}[-/. ]+\d+|\d+([-/.])\d+\1\d+.*")


class UnknownElementError(CellError):
    """The case lacks this bus or branch."""


def tidy(cell: str) -> str:
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell).translate(_DASHES)
    # A spreadsheet needs '5-6 or ="5-6" to keep it from becoming a date, and may save either.
    return text.strip().lstrip("'=").strip('"')


def read_kind(cell: str) -> Kind:
    kind = _KINDS.get(tidy(cell).lower())
    if kind is None:
        cure = "Use vm, p or q; or for phasors va, im or ia."
        raise CellError(f"{quoted(cell)} is not a kind of measurement", cure)
    return kind


def read_element(grid: Grid, kind: Kind, cell: str) -> tuple[int, int] | None:
    """The positions of the meter's bus and branch; None where the case has that part of the grid dead."""
    text = tidy(cell)
    match = _ELEMENT.fullmatch(re.sub(r"\D", "", text) if _GROUPED_BUS.fullmatch(text) else text)
    if match is None:
        if _DATE.fullmatch(text):
            cure = "A spreadsheet turns 5-6 into a date: format the column as text, and enter it again."
            raise CellError(f"the element {quoted(cell)} is a date", cure)
        cure = "Write a bus as 5, a branch end as 5-6, and a second circuit as 5-6#2."
        raise CellError(f"{quoted(cell)} is not a bus or a branch end", cure)
    buses = [int(number) for number in match.groups()[:2] if number]
    for bus in buses:
        if bus not in grid.position and bus not in grid.isolated:
            raise UnknownElementError(f"the case has no bus {bus}", "Use the case's own bus numbers.")
    if len(buses) == 2 and kind in (Kind.VM, Kind.VA):
        raise CellError(f"a voltage is at a bus, and {quoted(cell)} is a branch", f"Write {buses[0]}.")
    if not grid.isolated.isdisjoint(buses):
        return None
    if len(buses) == 1:
        return grid.position[buses[0]], AT_BUS
    circuit = int(match[3] or 1)
    name = f"{buses[0]}-{buses[1]}" + (f"#{circuit}" if circuit != 1 else "")
    if name not in grid.branch_end:
        there = [end for end in grid.branch_end if end.startswith(f"{buses[0]}-")]
        cure = f"Bus {buses[0]} has {listing(there) or 'none'}."
        raise UnknownElementError(f"the case has no branch {name}", cure)
    return grid.position[buses[0]], grid.branch_end[name][0]

"""The file of PMUs that a user already has: `[[pmu]]` blocks, or just their bus numbers."""

import csv
import re
from pathlib import Path
from typing import Any

from topology.grid import Grid
from topology.system import Pmu
from topology.system_file.pmus import build_pmus
from topology.system_file.reading import parse_toml, read_toml_text, validate
from topology.system_file.spec import PmuSpec, SystemSpec
from topology.system_file.strict_model import StrictModel
from topology.system_file.toml_places import Places
from user_files.errors import InputError
from user_files.spreadsheets import is_remark

_BUS_HEADING = re.compile(r"(pmu[ _]?)?bus(es|[ _]?(number|no\.?|id|i))?", re.IGNORECASE)
_BUS = re.compile(r"(\d{1,10})(?:[.,]0*)?", re.ASCII)
_CURE = "List the bus numbers, one a line or in a column headed `bus`, or give [[pmu]] blocks."


class _PmuBlocks(StrictModel):
    pmu: list[PmuSpec]


def read_pmus(path: Path, grid: Grid) -> tuple[Pmu, ...]:
    places = read_toml_text(path)
    text = places.text
    if re.search(r"^[ \t]*(\[\[\s*pmu\s*\]\]|pmu\s*=)", text, re.MULTILINE):
        # A whole system file will do as well.
        document = {
            k: v for k, v in parse_toml(places).items() if k == "pmu" or k not in SystemSpec.model_fields
        }
        return pmus_of_blocks(document, grid, places)
    buses: dict[int, None] = {}
    for line, cell in _bus_cells(text, path):
        if not (found := _BUS.fullmatch(cell)):
            raise InputError(f"{path}, line {line}", f"'{cell[:40]}' is not a bus number", _CURE)
        if (bus := int(found[1])) not in grid.position:
            cause = (
                f"bus {bus} is isolated in the case" if bus in grid.isolated else f"the case has no bus {bus}"
            )
            raise InputError(
                f"{path}, line {line}", cause, "List buses that are in service, by the case's numbers."
            )
        buses[bus] = None
    if not buses:
        raise InputError(path, "the file names no PMU", _CURE)
    return build_pmus([PmuSpec(bus=bus) for bus in buses], grid, Places(path))


def pmus_of_blocks(document: dict[str, Any], grid: Grid, places: Places) -> tuple[Pmu, ...]:
    return build_pmus(validate(_PmuBlocks, document, places).pmu, grid, places)


def _bus_cells(text: str, path: Path) -> list[tuple[int, str]]:
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if not is_remark(line)]
    try:
        for index, (_, line) in enumerate(lines[:20]):
            delimiter = max(",;\t|", key=line.count)
            headings = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            for column, heading in enumerate(headings):
                if _BUS_HEADING.fullmatch(heading.strip()):
                    rows = csv.reader(
                        (row for _, row in lines[index + 1 :]), delimiter=delimiter, skipinitialspace=True
                    )
                    return [
                        (lines[index + rows.line_num][0], "".join(row[column : column + 1]).strip())
                        for row in rows
                        if "".join(row).strip()
                    ]
    except csv.Error as error:
        raise InputError(path, f"this is not a table ({error})", _CURE) from None
    rows_of_words = [
        (n, words) for n, line in lines if (words := re.findall(r'[^\s,;"]+', _without_remark(line)))
    ]
    widths = {len(words) for _, words in rows_of_words}
    if len(rows_of_words) > 1 and len(widths) == 1 and widths <= {2, 3}:
        raise InputError(path, "the table has several columns, and none is headed `bus`", _CURE)
    return [(n, word) for n, words in rows_of_words for word in words]


def _without_remark(line: str) -> str:
    marks = (at for at, character in enumerate(line) if character == "#")
    return line[: next((at for at in marks if is_remark(line[at : at + 40])), None)]

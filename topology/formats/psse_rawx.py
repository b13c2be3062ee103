"""PSS/E RAWX files: the records of RAW version 35, as JSON tables with named fields."""

import json
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from topology.formats.assembly import MAX_ROWS, too_many_rows
from topology.formats.psse import grid_from_raw
from topology.formats.psse_records import RawFile, Record, base_power
from topology.grid import Grid
from user_files.errors import InputError

_CURE = "Save it again from PSS/E as RAWX."
_RATES = " ".join(f"rate{k}" for k in range(1, 13))
_WINDING = "windv{0} nomv{0} ang{0} wdg{0}rate1" + " -" * 19 + " tab{0}"
# For each table, its section of a RAW file, and the fields of each line there. A dash is not read.
_LAYOUTS = {
    "bus": ("bus", ["ibus name baskv ide area - - vm va nvhi nvlo"]),
    "load": ("load", ["ibus - stat - - pl ql ip iq yp yq - - - dgenp dgenq dgenm"]),
    "fixshunt": ("fixed shunt", ["ibus - stat gl bl"]),
    "generator": ("generator", ["ibus - pg qg - - vs ireg - - - - - - - stat"]),
    "acline": ("branch", [f"ibus jbus - rpu xpu bpu - {_RATES} gi bi gj bj stat"]),
    "sysswd": ("switching device", [f"ibus jbus - xpu {_RATES} stat"]),
    "transformer": (
        "transformer",
        [
            "ibus jbus kbus - cw cz cm mag1 mag2 - name stat - - - - - - - - - zcod",
            "r1_2 x1_2 sbase1_2 r2_3 x2_3 sbase2_3 r3_1 x3_1 sbase3_1 vmstar anstar",
            *(_WINDING.format(k) for k in (1, 2, 3)),
        ],
    ),
    "twotermdc": ("two-terminal dc", ["-", "ipr", "ipi"]),
    "vscdc": ("vsc dc", ["-", "ibus1", "ibus2"]),
    "facts": ("facts", ["- ibus jbus"]),
    "swshunt": ("switched shunt", ["ibus - - - stat - - - - - - binit"]),
    # Of these devices only the buses matter, and an induction machine's record is no more than that.
    "ntermdcconv": ("induction machine", ["ib"]),
    "indmach": ("induction machine", ["ibus"]),
    "gne": ("gne", ["- - nterm bus1 bus2"]),
}


def parse_rawx(text: str, path: object) -> Grid:
    try:
        tables = json.loads(text)["network"]
        raw = _raw_file(tables, path)
    except json.JSONDecodeError as error:
        cause = f"this is not valid JSON ({error.msg})"
        raise InputError(f"{path}, line {error.lineno}", cause, _CURE) from None
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError):
        raise InputError(path, "this is not a `network` of tables with `fields` and `data`", _CURE) from None
    return grid_from_raw(raw, path)


def _raw_file(tables: dict[str, Any], path: object) -> RawFile:
    def record(table: str, number: int, row: dict[str, Any], fields: str) -> Record:
        return Record([_field(row.get(name)) for name in fields.split()], path, number, f"{table} row")

    sections: dict[str, list[list[Record]]] = defaultdict(list)
    for table, (section, layout) in _LAYOUTS.items():
        for number, row in _rows(tables, table, path):
            lines = layout[:4] if table == "transformer" and not row.get("kbus") else layout
            sections[section].append([record(table, number, row, fields) for fields in lines])
    corrections: dict[object, list[Record]] = {}
    for number, row in _rows(tables, "impcor", path):
        points = corrections.setdefault(row.get("itable"), [record("impcor", number, row, "itable")])
        points.append(record("impcor", number, row, "tap refact imfact"))
    sections["impedance correction"] = list(corrections.values())
    header = record("caseid", *next(_rows(tables, "caseid", path), (1, {})), "ic sbase basfrq")
    changes = bool(header.whole(0, "IC", 0))
    return RawFile(35, base_power(header, 1), header.number(2, "BASFRQ", 0), changes, sections)


def _rows(tables: dict[str, Any], name: str, path: object) -> Iterator[tuple[int, dict[str, Any]]]:
    table = tables.get(name, {"fields": [], "data": []})
    fields, data = [field.lower() for field in table["fields"]], table["data"]
    if len(data) > MAX_ROWS:
        raise too_many_rows(f"{path}, {name}")
    for number, row in enumerate(data if not data or isinstance(data[0], list) else [data], 1):
        yield number, dict(zip(fields, row, strict=False))


def _field(value: object) -> str:
    return "" if value is None else f"'{value}'" if isinstance(value, str) else str(value)

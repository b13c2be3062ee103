"""MATPOWER `.mat` files: the real matrices in a level 5 MAT-file, which MATLAB's -v6 and -v7 write.

SciPy's reader is not used: a damaged file can crash the interpreter in it, or unpack without bound.
"""

import struct
import zlib
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from topology.formats.assembly import MAX_ROWS
from topology.formats.matpower import FIELDS, grid_from_matpower
from topology.grid import Floats, Grid
from user_files.errors import InputError
from user_files.text_files import too_large

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_STRUCT_CLASS, _NUMBER_CLASSES, _COMPLEX_FLAG = 2, range(6, 16), 0x800
_CELL_CLASS, _TEXT_CLASS = 1, 4
_TEXT_TYPES = {1: "latin-1", 2: "latin-1", 4: "utf-16", 16: "utf-8", 17: "utf-16", 18: "utf-32"}
_MAX_ELEMENTS = 1000  # variables of a file, or members of a structure
_CURE = "In MATLAB or Octave, save it again with save('case.mat', 'mpc', '-v7')."


def parse_mat(content: bytes, path: object, max_bytes: int) -> Grid:
    order = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}.get(content[_HEADER_BYTES - 4 : _HEADER_BYTES])
    if order is None:
        raise InputError(path, "this is not a MAT-file of version 6 or 7 (7.3 is another format)", _CURE)
    try:
        structures = _structures(memoryview(content)[_HEADER_BYTES:], order, path, max_bytes)
    except InputError:
        raise
    except (ValueError, KeyError, struct.error, zlib.error):
        raise InputError(path, "the MAT-file is damaged or cut short", _CURE) from None
    cases = {name: fields for name, fields in structures.items() if "bus" in fields}
    if len(cases) != 1 and "mpc" not in cases:
        raise InputError(path, f"the file holds {len(cases) or 'no'} MATPOWER cases", _CURE)
    fields = cases.get("mpc") or next(iter(cases.values()))
    return grid_from_matpower(fields, path)


def _structures(data: memoryview, order: str, path: object, max_bytes: int) -> dict[str, dict[str, Any]]:
    """The case's tables in each structure, and under "" those that are variables of their own."""
    found: dict[str, dict[str, Any]] = {"": {}}
    room = max_bytes
    for kind, body in _elements(data, order):
        if kind == _COMPRESSED:
            unpacker = zlib.decompressobj()
            unpacked = unpacker.decompress(body, room + 1)
            if (room := room - len(unpacked)) < 0:
                raise too_large(path, max_bytes)
            if not unpacker.eof:
                raise ValueError("cut short")
            [(kind, body)] = _elements(memoryview(unpacked), order)
        if kind != _MATRIX:
            raise ValueError("not a variable")
        flags, shape, name, parts = _array(body, order)
        if flags & 0xFF == _STRUCT_CLASS and shape == (1, 1):
            found[name] = _members(parts, order)
        elif name in FIELDS:
            found[""] |= _table(name, body, order)
    return found


def _elements(data: memoryview, order: str, most: int = _MAX_ELEMENTS) -> Iterator[tuple[int, memoryview]]:
    offset = 0
    for _ in range(most):
        if offset >= len(data):
            return
        kind, size = struct.unpack_from(f"{order}II", data, offset)
        if kind >> 16:  # up to four bytes share the tag's eight
            kind, size, start, offset = kind & 0xFFFF, kind >> 16, offset + 4, offset + 8
        else:
            start, offset = offset + 8, offset + 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if start + size > len(data):
            raise ValueError("cut short")
        yield kind, data[start : start + size]
    raise ValueError("too many elements")


def _array(body: memoryview, order: str) -> tuple[int, tuple[int, ...], str, list[tuple[int, memoryview]]]:
    (_, flags), (_, shape), (_, name), *parts = _elements(body, order)
    dimensions = np.frombuffer(shape[: len(shape) // 4 * 4][:64], f"{order}i4").tolist()
    return struct.unpack_from(f"{order}I", flags)[0], tuple(dimensions), str(name, "latin-1"), parts


def _members(parts: list[tuple[int, memoryview]], order: str) -> dict[str, Any]:
    (_, width), (_, names), *members = parts
    starts = range(0, len(names), struct.unpack_from(f"{order}I", width)[0])
    tables: dict[str, Any] = {}
    for start, (_, body) in zip(islice(starts, _MAX_ELEMENTS), members, strict=True):
        name = str(names[start : start + starts.step], "latin-1").partition("\0")[0]
        if name in FIELDS and len(body):
            tables |= _table(name, body, order)
        elif name == "bus_name" and len(body):
            tables[name] = _texts(body, order)
    return tables


def _texts(body: memoryview, order: str) -> list[str]:
    """The strings of a cell array."""
    (_, flags), _, _, *cells = _elements(body, order, MAX_ROWS)
    if struct.unpack_from(f"{order}I", flags)[0] & 0xFF != _CELL_CLASS:
        return []
    return [_text(cell, order) if len(cell) else "" for _, cell in cells]


def _text(cell: memoryview, order: str) -> str:
    flags, _, _, parts = _array(cell, order)
    if flags & 0xFF != _TEXT_CLASS or not parts:
        return ""
    encoding = _TEXT_TYPES[parts[0][0]]
    if encoding in ("utf-16", "utf-32"):
        encoding += "-le" if order == "<" else "-be"
    return str(parts[0][1], encoding, "replace")


def _table(name: str, body: memoryview, order: str) -> dict[str, Floats]:
    flags, shape, _, parts = _array(body, order)
    if flags & 0xFF not in _NUMBER_CLASSES or flags & _COMPLEX_FLAG or len(shape) != 2:
        return {}
    [(kind, numbers)] = parts
    with np.errstate(invalid="ignore"):
        return {
            name: np.frombuffer(numbers, order + _NUMBER_TYPES[kind]).reshape(shape, order="F").astype(float)
        }

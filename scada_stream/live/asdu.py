"""The values in an IEC 60870-5-104 frame.

The library keeps the link, and could decode these. But it ties each point to one type, and drops the rest,
whereas a server answers an interrogation without time tags and reports changes with them.
"""

import math
import struct
from collections.abc import Callable, Iterator

from scada_stream.live.points import Address

_HEAD = struct.Struct("<6xBBBxH")  # past the link's control field: type, count, cause, station
_OVERFLOW, _BLOCKED, _SUBSTITUTED, _NOT_TOPICAL, _INVALID = 0x01, 0x10, 0x20, 0x40, 0x80
_IN_SEQUENCE, _TEST, _NEGATIVE, _CAUSE = 0x80, 0x80, 0x40, 0x3F
_INTERROGATION, _UNKNOWN_CAUSES = 100, range(44, 48)
_DOUBLE_POINT = (math.nan, 0.0, 1.0, math.nan)  # moving, off, on, faulty


def _state(number: float, quality: int) -> float:
    """An operator's entry is how a control room corrects a switch or a tap, so it counts."""
    is_stuck = quality & _BLOCKED and not quality & _SUBSTITUTED
    return math.nan if quality & (_INVALID | _NOT_TOPICAL) or is_stuck else number


def _step(body: bytes) -> float:
    is_moving, position = body[0] & 0x80, (body[0] & 0x3F) - (body[0] & 0x40)
    return math.nan if is_moving or body[1] & _OVERFLOW else _state(position, body[1])


def _measured(layout: str, unit: float = 1.0) -> Callable[[bytes], float]:
    def read(body: bytes) -> float:
        number, *quality = struct.unpack(layout, body)
        is_flagged = quality and quality[0] & (_OVERFLOW | _BLOCKED | _SUBSTITUTED | _NOT_TOPICAL | _INVALID)
        return math.nan if is_flagged else number * unit

    return read


# The type numbers with no time tag, a short one and a long one; the size without it; and its reader.
_FAMILIES: list[tuple[tuple[int, ...], int, Callable[[bytes], float]]] = [
    ((1, 2, 30), 1, lambda body: _state(body[0] & 1, body[0])),
    ((3, 4, 31), 1, lambda body: _state(_DOUBLE_POINT[body[0] & 3], body[0])),
    ((5, 6, 32), 2, _step),
    ((9, 10, 34), 3, _measured("<hB", 2**-15)),
    ((21,), 2, _measured("<h", 2**-15)),
    ((11, 12, 35), 3, _measured("<hB")),
    ((13, 14, 36), 5, _measured("<fB")),
]
_TYPES = {
    number: (size, tag_size, read)
    for numbers, size, read in _FAMILIES
    for number, tag_size in zip(numbers, (0, 3, 7), strict=False)
}


def sent_values(frame: bytes) -> Iterator[tuple[Address, float]]:
    """NaN where the quality is bad. Nothing from a test, from another type, or from a malformed frame."""
    if len(frame) < _HEAD.size:
        return
    type_number, qualifier, cause, station = _HEAD.unpack_from(frame)
    if type_number not in _TYPES or cause & (_TEST | _NEGATIVE):
        return
    (size, tag_size, read), count, body = _TYPES[type_number], qualifier & 0x7F, frame[_HEAD.size :]
    in_sequence = bool(qualifier & _IN_SEQUENCE)  # then only the first has its address
    stride = size + tag_size + 3 * (not in_sequence)
    if len(body) != count * stride + 3 * in_sequence:
        return
    for k in range(count):
        start = 0 if in_sequence else k * stride
        address = int.from_bytes(body[start : start + 3], "little") + k * in_sequence
        yield (station, address), read(body[3 + k * stride :][:size])


def refusing_station(frame: bytes) -> int | None:
    """The station whose interrogation this frame turns down."""
    if len(frame) < _HEAD.size:
        return None
    type_number, _, cause, station = _HEAD.unpack_from(frame)
    is_refusal = cause & _NEGATIVE or cause & _CAUSE in _UNKNOWN_CAUSES
    return station if type_number == _INTERROGATION and is_refusal else None

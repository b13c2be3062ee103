"""What areas tell their neighbours and their viewers, and how it becomes bytes and back."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import msgpack
import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError

from coordinator_free_net.arrays import (
    MAX_MAGNITUDE,
    Floats,
    pack,
    pack_symmetric,
    unpack,
    unpack_floats,
    unpack_semidefinite,
)
from coordinator_free_net.errors import MessageError as MessageError
from coordinator_free_net.wire import MAX_MESSAGE_BYTES, VERSION, BoundaryWire, EstimateWire, StatusWire

_FLOW_ROWS = 6
_ESTIMATE_COLUMNS = ("vm_pu", "va_deg", "vm_std", "va_std_deg")
# The first viewers refuse a quality that they do not know. They are told `degraded` for `inferred` and
# `unobservable` for `dead`, and the truth travels under a key that they ignore.
_FIRST_QUALITIES = np.array([0, 1, 2, 1, 2], np.uint8)


@dataclass(frozen=True)
class Terms:
    """What two neighbours must agree on before they use each other's numbers."""

    method: str
    rate: int
    boundary: str  # digest of the tie-line model


@dataclass(frozen=True, eq=False)
class BoundaryMessage:
    sender: str
    receiver: str
    frame: int
    terms: Terms
    vectors: Floats  # (blocks, size)
    matrices: Floats  # (blocks, size, size), symmetric and positive semidefinite
    notes: Floats  # flat
    ties: bytes = b""  # the sender's view of each tie line


@dataclass(frozen=True)
class EventNote:
    time: float
    kind: str
    subject: str
    detail: str


@dataclass(frozen=True)
class AlarmNote:
    kind: str  # that of the event which raised it
    subject: str
    since: float
    limit: float  # in pu or per cent of the rating, as are the next two
    value: float
    std: float


class ErrorNote(NamedTuple):
    """One fixed error of a calibration, in per cent or degrees."""

    element: str
    quantity: str
    finding: str
    rival: str
    declared: float
    history: tuple[tuple[float, ...], ...]  # time, error and deviation, up to the newest


class CalibrationNote(NamedTuple):
    findings: dict[str, int]  # how many errors have each
    worst: tuple[ErrorNote, ...]


@dataclass(frozen=True, eq=False)
class EstimateMessage:
    sender: str
    time: float
    buses: NDArray[np.int64]
    vm_pu: Floats
    va_deg: Floats
    vm_std: Floats
    va_std_deg: Floats
    quality: NDArray[np.uint8]
    open_branches: tuple[str, ...]
    events: tuple[EventNote, ...]
    flows: Floats | None = None  # (6, branches); NaN where unknown
    flows_of: int = 0  # a digest of those branches' names
    island_hertz: tuple[float, ...] = ()  # of each island that its buses are on; NaN if unknown
    island: NDArray[np.int64] | None = None  # (buses,) a place in those; None while they are all on one


@dataclass(frozen=True)
class StatusMessage:
    sender: str
    method: str
    frame_time: float | None
    frames: int
    frames_per_s: float
    latency_ms: float
    deadline_misses: int
    source_connected: bool
    neighbours: dict[str, str]  # heard, silent, mismatch or set_aside
    degraded_buses: int
    recent_events: tuple[EventNote, ...]
    troubles: tuple[str, ...] = ()  # what else is wrong, in words
    scada: str | None = None  # when its SCADA source last gave a value, in words
    alarms: tuple[AlarmNote, ...] = ()
    calibration: CalibrationNote | None = None


Message = BoundaryMessage | EstimateMessage | StatusMessage


def encode(message: Message) -> bytes:
    """Raises `MessageError` for what the format cannot hold. All else is judged on arrival."""
    if isinstance(message, BoundaryMessage):
        fields = _boundary_fields(message)
    elif isinstance(message, EstimateMessage):
        fields = _estimate_fields(message)
    else:
        fields = {"kind": "status", **vars(message), "recent_events": _event_rows(message.recent_events)}
        fields["alarms"] = [tuple(vars(alarm).values()) for alarm in message.alarms]
    # A packer is made for each message, and its default buffer is large enough to be slow to get.
    raw = msgpack.packb({"version": VERSION, **fields}, default=np.generic.item, buf_size=2**14)
    _check_size(raw)
    return raw


def decode(raw: bytes) -> Message:
    """Raises `MessageError`, and nothing else, whatever the bytes are."""
    _check_size(raw)
    try:
        fields = msgpack.unpackb(raw, use_list=False, max_array_len=2**16, max_map_len=2**12)
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException):
        raise MessageError("malformed", "the message is not msgpack") from None
    if not isinstance(fields, dict) or type(version := fields.get("version")) is not int:
        raise MessageError("malformed", "the message has no version")
    if version != VERSION:
        raise MessageError("version", f"message version differs: {version} there, {VERSION} here")
    kind = fields.get("kind")
    if not isinstance(kind, str) or kind not in _READERS:
        raise MessageError("malformed", "the message is of no known kind")
    try:
        return _READERS[kind](fields)
    except ValidationError as error:
        first = error.errors()[0]
        reason = "non_finite" if first["type"] == "finite_number" else "malformed"
        raise MessageError(reason, f"{first['loc'][0]}: {first['msg']}") from None


def _check_size(raw: bytes) -> None:
    if len(raw) > MAX_MESSAGE_BYTES:
        raise MessageError("oversized", f"the message has {len(raw)} bytes, more than {MAX_MESSAGE_BYTES}")


def _boundary_fields(message: BoundaryMessage) -> dict[str, Any]:
    vectors, matrices = message.vectors, message.matrices
    blocks, size = vectors.shape if vectors.ndim == 2 else (0, 0)
    if matrices.shape != (blocks, size, size) and (vectors.size or matrices.size):
        raise MessageError("shape", f"vectors {vectors.shape} and matrices {matrices.shape} do not match")
    return {
        "kind": "boundary",
        "sender": message.sender,
        "receiver": message.receiver,
        "frame": message.frame,
        **vars(message.terms),
        "blocks": blocks,
        "size": size,
        "vectors": pack(vectors),
        "matrices": pack_symmetric(matrices),
        "notes": pack(message.notes),
        **({"ties": message.ties} if message.ties else {}),
    }


def _read_boundary(fields: dict[str, Any]) -> BoundaryMessage:
    wire = BoundaryWire.model_validate(fields)
    return BoundaryMessage(
        wire.sender,
        wire.receiver,
        wire.frame,
        Terms(wire.method, wire.rate, wire.boundary),
        unpack_floats(wire.vectors, wire.blocks * wire.size).reshape(wire.blocks, wire.size),
        unpack_semidefinite(wire.matrices, wire.blocks, wire.size),
        unpack_floats(wire.notes, len(wire.notes) // 8),
        wire.ties,
    )


def _estimate_fields(message: EstimateMessage) -> dict[str, Any]:
    return {
        "kind": "estimate",
        "sender": message.sender,
        "time": message.time,
        "buses": pack(message.buses, "<i8"),
        **{column: pack(getattr(message, column)) for column in _ESTIMATE_COLUMNS},
        **_quality_fields(message.quality),
        "open_branches": message.open_branches,
        "events": _event_rows(message.events),
        **_flow_fields(message),
        "island_hertz": [hertz if math.isfinite(hertz) else None for hertz in message.island_hertz],
        **({} if message.island is None else {"island": pack(message.island, "<u2")}),
    }


def _flow_fields(message: EstimateMessage) -> dict[str, Any]:
    if message.flows is None:
        return {}
    return {
        "flows": pack(message.flows.clip(-MAX_MAGNITUDE, MAX_MAGNITUDE), "<f4"),
        "flows_of": message.flows_of,
    }


def _read_flows(raw: bytes) -> Floats:
    flows = unpack(raw, len(raw) // (4 * _FLOW_ROWS) * _FLOW_ROWS, "<f4")
    if np.isinf(flows).any():
        raise MessageError("non_finite", "a flow is infinite")
    with np.errstate(invalid="ignore"):  # of a signalling NaN
        return flows.astype(float).reshape(_FLOW_ROWS, -1)


def _quality_fields(quality: NDArray[np.uint8]) -> dict[str, bytes]:
    full, first = pack(quality, "u1"), pack(_FIRST_QUALITIES.take(quality, mode="clip"), "u1")
    return {"quality": first} if first == full else {"quality": first, "full_quality": full}


def _read_estimate(fields: dict[str, Any]) -> EstimateMessage:
    wire = EstimateWire.model_validate(fields)
    count = len(wire.quality)
    columns = {column: unpack_floats(getattr(wire, column), count) for column in _ESTIMATE_COLUMNS}
    quality = unpack(wire.full_quality or wire.quality, count, "u1")
    negative = any(columns[column].min(initial=0) < 0 for column in ("vm_pu", "vm_std", "va_std_deg"))
    if negative or quality.max(initial=0) >= len(_FIRST_QUALITIES):
        raise MessageError("magnitude", "a magnitude or deviation is negative, or a quality is unknown")
    island = unpack(wire.island, count, "<u2").astype(np.int64) if wire.island else None
    if island is not None and island.max() >= len(wire.island_hertz):
        raise MessageError("shape", "a bus is on an island that is not listed")
    return EstimateMessage(
        sender=wire.sender,
        time=wire.time,
        buses=unpack(wire.buses, count, "<i8"),
        quality=quality,
        open_branches=wire.open_branches,
        events=tuple(EventNote(*row) for row in wire.events),
        flows=_read_flows(wire.flows) if wire.flows else None,
        flows_of=wire.flows_of,
        island_hertz=tuple(math.nan if hertz is None else hertz for hertz in wire.island_hertz),
        island=island,
        **columns,
    )


def _read_status(fields: dict[str, Any]) -> StatusMessage:
    checked = dict(StatusWire.model_validate(fields))
    checked["recent_events"] = tuple(EventNote(*row) for row in checked["recent_events"])
    checked["alarms"] = tuple(AlarmNote(*row) for row in checked["alarms"])
    if checked["calibration"]:
        findings, rows = checked["calibration"]
        checked["calibration"] = CalibrationNote(findings, tuple(ErrorNote(*row) for row in rows))
    return StatusMessage(**checked)


def _event_rows(events: tuple[EventNote, ...]) -> list[tuple[float, str, str, str]]:
    return [(event.time, event.kind, event.subject, event.detail) for event in events]


_READERS: dict[str, Callable[[dict[str, Any]], Message]] = {
    "boundary": _read_boundary,
    "estimate": _read_estimate,
    "status": _read_status,
}

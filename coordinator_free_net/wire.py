"""The keys and types of each kind of message, as msgpack carries them. See docs/protocol.md."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

VERSION = 1
MAX_MESSAGE_BYTES = 4 * 2**20
MAX_BLOCKS = 1000
MAX_SIZE = 1000

_Name = Annotated[str, Field(max_length=1000)]
_Count = Annotated[int, Field(ge=0, lt=2**63)]
_Time = Annotated[float, Field(gt=-1e11, lt=1e11)]
_Event = tuple[_Time, str, str, str]
_Figure = Annotated[float, Field(ge=-1e20, le=1e20)]
_Alarm = tuple[_Name, _Name, _Time, _Figure, _Figure, _Figure]
_Readings = Annotated[tuple[tuple[_Time, _Figure, _Figure], ...], Field(min_length=1, max_length=100)]
_Error = tuple[_Name, _Name, _Name, _Name, _Figure, _Readings]


class _Wire(BaseModel):
    # Unknown keys are ignored, so that a release can add one without a new version.
    model_config = ConfigDict(strict=True, allow_inf_nan=False)

    sender: _Name


class BoundaryWire(_Wire):
    receiver: _Name
    frame: int = Field(gt=-(2**63), lt=2**63)
    method: _Name
    rate: _Count
    boundary: _Name
    blocks: int = Field(ge=0, le=MAX_BLOCKS)
    size: int = Field(ge=0, le=MAX_SIZE)
    vectors: bytes
    matrices: bytes
    notes: bytes
    ties: bytes = b""


class EstimateWire(_Wire):
    time: _Time
    buses: bytes
    vm_pu: bytes
    va_deg: bytes
    vm_std: bytes
    va_std_deg: bytes
    quality: bytes
    full_quality: bytes = b""
    open_branches: tuple[_Name, ...]
    events: tuple[_Event, ...]
    flows: bytes = b""
    flows_of: _Count = 0
    island_hertz: tuple[_Figure | None, ...] = ()
    island: bytes = b""


class StatusWire(_Wire):
    method: _Name
    frame_time: _Time | None
    frames: _Count
    frames_per_s: float
    latency_ms: float
    deadline_misses: _Count
    source_connected: bool
    neighbours: dict[_Name, Literal["heard", "silent", "mismatch", "set_aside"]]
    degraded_buses: _Count
    recent_events: tuple[_Event, ...]
    troubles: tuple[str, ...] = ()
    scada: _Name | None = None
    alarms: tuple[_Alarm, ...] = Field((), max_length=1000)
    calibration: tuple[dict[_Name, _Count], Annotated[tuple[_Error, ...], Field(max_length=100)]] | None = (
        None
    )

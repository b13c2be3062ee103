"""The system file's keys, as pydantic models."""

from typing import Annotated, Literal

from pydantic import Field

from topology.system_file.device_map import BreakerMap, PhasorMap
from topology.system_file.strict_model import StrictModel

MAX_AREAS = 1000
# In the tables that a PMU may override: the key for voltages, and the one for currents.
CHANNEL_KEYS = {
    "noise": ("voltage", "current"),
    "uncertainty": ("voltage_transformer", "current_transformer"),
}

Positive = Annotated[float, Field(gt=0)]
Share = Annotated[float, Field(ge=0, le=1)]
# Names end up in file names, host names, CSV cells and pages.
AreaName = Annotated[str, Field(pattern=r"^\w([\w .-]{0,61}\w)?$")]


class NoiseSpec(StrictModel):
    """The standard deviation of each real and imaginary part, per unit."""

    voltage: Positive = 0.005
    current: Positive = 0.01


class UncertaintySpec(StrictModel):
    """One standard deviation of each fixed error, as a share."""

    voltage_transformer: Share = 0.002  # of the ratio, and of the phase in radians
    current_transformer: Share = 0.004
    resistance: Share = 0.05
    reactance: Share = 0.02
    charging: Share = 0.03
    load: Annotated[float, Field(gt=0, le=10)] = 0.2  # of the case's loads and dispatch


class BoundsSpec(StrictModel):
    real: tuple[float, float]
    imag: tuple[float, float]


class AreaSpec(StrictModel):
    name: AreaName
    buses: list[int] = Field(min_length=1)
    publish: str | None = None  # where neighbours and viewers reach the area
    listen: str | None = None  # what it binds, where that differs from `publish`
    source: str | list[str] | None = None
    http: str | None = None  # metrics and health, HOST:PORT
    stream: str | None = None  # serve the estimates as C37.118 here
    scada: str | None = Field(None, min_length=1)  # a folder where scans arrive, or iec104://HOST:PORT
    scada_points: str | None = Field(None, min_length=1)  # the server's point list
    scada_units: Literal["pu", "si"] | None = None  # where no `unit` column says; default: pu
    scada_timezone: str | None = Field(None, min_length=1)  # of times with no offset; default: UTC
    scada_poll_s: float | None = Field(None, ge=0.5, le=3600)  # between interrogations of the server


class PmuSpec(StrictModel):
    bus: int
    proposed: bool = False  # `init` placed it, and it is not known to exist
    idcode: int | None = Field(None, ge=1, le=65534)
    channels: list[str] | None = None
    station: str | None = None
    map: dict[str, str | PhasorMap] = {}
    breakers: dict[str, str | BreakerMap] = {}
    # In place of the grid-wide figures: by a key of their table, or by a channel's name.
    noise: dict[str, Positive] = {}
    uncertainty: dict[str, Share] = {}
    unmetered: Share | None = None  # of the bus's load and generation, that its feeder channels miss


class SystemSpec(StrictModel):
    format: Literal[1] = 1
    case: str
    method: str | None = Field(None, max_length=100)
    frequency: Literal[50, 60]
    rate: int = Field(ge=1, le=240)
    base_port: int = Field(47100, ge=1024, le=65535)
    base_kv: Positive | dict[int, Positive] | None = None  # one value fills the case's zeros
    zero_injection: list[int] = []
    deadline_ms: float | None = Field(None, ge=1, le=2000)  # default: one frame period
    source_wait_ms: float | None = Field(None, ge=0, le=2000)  # default: half a frame period
    keys: str | None = None  # folder of CURVE keys, relative to the system file
    share_calibration: bool = False  # with viewers
    bundle: str | None = None  # the one area that a cut-down system file describes in full
    coordinates: dict[int, tuple[float, float]] = {}
    noise: NoiseSpec = NoiseSpec()
    uncertainty: UncertaintySpec = UncertaintySpec()
    bounds: BoundsSpec | None = None
    area: list[AreaSpec] = Field(min_length=1, max_length=MAX_AREAS)
    pmu: list[PmuSpec] = []

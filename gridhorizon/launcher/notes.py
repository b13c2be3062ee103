"""What the launcher and its children tell each other, over a private socket pair.

The areas' data never goes this way: the launcher hands out jobs, and then only listens.
"""

from dataclasses import dataclass
from typing import Literal

from area_agent.report import Report
from pmu_stream.recordings.files import RecordingFiles
from scada_stream.spool import Spool
from state_estimators.protocol import Calibration, Options
from topology.grid import Complexes
from topology.system import System


@dataclass(frozen=True)
class AreaJob:
    system: System
    area: str
    method: str
    options: Options
    live: bool
    calibration: Calibration | None = None
    scans: Spool | None = None


@dataclass(frozen=True)
class Recorded:
    files: RecordingFiles
    units: Literal["pu", "si"]
    lenient: bool = False


@dataclass(frozen=True)
class Simulated:
    scenario: str
    seed: int
    start: float
    frames: int | None  # None is endless


@dataclass(frozen=True)
class ReplayJob:
    system: System
    source: Recorded | Simulated
    live: bool


Action = Literal[
    "corrupt", "restore", "trip", "reclose", "miswire", "rewire", "shut_down", "energise", "island", "rejoin"
]
# Those that only field data have: the kind of fault, and whether it begins.
FIELD_ACTIONS = {
    "miswire": ("miswire", True),
    "rewire": ("miswire", False),
    "shut_down": ("dead", True),
    "energise": ("dead", False),
    "island": ("island", True),
    "rejoin": ("island", False),
}


@dataclass(frozen=True)
class Disturbance:
    """Asked of a simulating replayer."""

    action: Action
    subject: str


@dataclass(frozen=True)
class Disturbed:
    """The answer to a `Disturbance`."""

    refusal: str | None
    corrupted: tuple[str, ...]
    tripped: tuple[str, ...]
    field_faults: tuple[tuple[str, str], ...] = ()  # the kind and subject of each


@dataclass(frozen=True)
class Published:
    report: Report
    latency_s: float
    deadline_misses: int  # so far


@dataclass(frozen=True, eq=False)
class Truth:
    frame: int
    time: float
    voltage: Complexes


@dataclass(frozen=True)
class Progress:
    fraction: float


@dataclass(frozen=True)
class Warned:
    text: str


@dataclass(frozen=True)
class Finished:
    """The replayer has sent all that it had."""

    last_frame: int


@dataclass(frozen=True)
class Failed:
    message: str
    status: int


@dataclass(frozen=True)
class Heartbeat:
    """The child is still being scheduled."""


Note = Published | Truth | Progress | Warned | Finished | Failed | Heartbeat | Disturbed

"""What an estimator is given, what it gives back, and the two calls between.

Every frame, the driver calls `update` and then `estimate`, exactly once each. Frames are one period
apart: a lost frame arrives with every phasor missing. Between the two calls the driver exchanges one
`Boundary` with each neighbour. A centralized method is the case of one area with no links.
Only a method that declares `overlaps` may be given later frames before an earlier one is concluded.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import IntEnum, StrEnum
from typing import Any, Protocol, runtime_checkable

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from grid_math.arrays import Bools as Bools
from grid_math.arrays import Complexes as Complexes
from grid_math.arrays import Floats as Floats
from grid_math.arrays import Ints as Ints


class ModelError(ValueError):
    """A method cannot work with this model or these options."""

    def __init__(self, cause: str, cure: str) -> None:
        super().__init__(cause, cure)
        self.cause, self.cure = cause, cure

    def __str__(self) -> str:
        return f"{self.cause}. {self.cure}"


@dataclass(frozen=True, eq=False)
class Link:
    """The ends of the tie lines to one neighbour, as columns of the model, by rising bus number.

    So this area's `own` lines up with the neighbour's `far`, and the other way round.
    """

    neighbour: str
    own: Ints
    far: Ints


VOLTAGE, FEEDER = -1, -2  # in `AreaModel.channel_branch`, for the channels that are on no branch


@dataclass(frozen=True, eq=False)
class Nameplate:
    """What the case says of the equipment and the loads, and how far the system file trusts it."""

    impedance: Complexes  # (branches,) in series
    charging: Complexes  # (branches,) of the whole π section
    tap: Complexes  # (branches,) at the from end
    end_shunt: Complexes  # (branches, 2)
    is_transformer: Bools  # (branches,)

    voltage: Complexes  # (columns,) the case's own solution or starting point
    load: Complexes  # (own buses,), as are the next three
    generation: Complexes
    set_point: Floats  # NaN where no generator holds the voltage
    is_slack: Bools

    # One standard deviation each.
    transformer_share: Floats  # (channels,) of the instrument transformer's ratio, and its phase in radians
    branch_share: Floats  # (3,) of R, X and B
    load_share: float  # of the case's loads and dispatch
    unmetered_share: Floats  # (PMUs,) of the bus's load and generation, that its feeder channels miss
    white_noise: Floats  # (channels,) per unit; NaN where the file gives none


@dataclass(frozen=True, eq=False)
class AreaModel:
    """One area's measurement model, z = h v. Columns are its own buses, then its tie lines' far ends."""

    name: str
    buses: Ints  # (columns,) bus numbers
    own_count: int
    links: tuple[Link, ...]
    nominal_hz: float
    rate: float  # frames a second

    h: sp.csr_array  # (channels, columns), complex
    sigma: Floats  # (channels,) deviation of the real part and of the imaginary part
    channel_names: tuple[str, ...]
    channel_pmu: Ints  # (channels,) position among the area's PMUs
    channel_branch: Ints  # (channels,) or VOLTAGE or FEEDER; a feeder's row of `h` is empty
    pmu_column: Ints  # (PMUs,)

    branch_names: tuple[str, ...]  # every branch that touches an own bus, in service or not
    branch_ends: Ints  # (branches, 2) columns
    branch_admittance: Complexes  # (branches, 2, 2) currents into the closed branch from its end voltages
    branch_in_service: Bools  # as in the case
    shunt: Complexes  # (own buses,)
    zero_injection: Ints  # own columns with neither load nor generation
    nameplate: Nameplate | None = None

    @property
    def is_voltage(self) -> Bools:
        return np.equal(self.channel_branch, VOLTAGE)


@dataclass(frozen=True)
class Options:
    """Settings of the published methods. None is the method's own default."""

    window: int | None = None  # frames, the papers' N+1
    process_noise: float = 1e-6  # Q is this times I; infinity forgets the past
    initial_covariance: float | None = None
    voltage_thresholds: tuple[float, float, float] = (2.5, 3.5, 4.5)
    current_thresholds: tuple[float, float, float] = (3.0, 4.0, 5.0)
    residual_threshold: float = 3.0  # of `lnr`
    bounds: tuple[float, float, float, float] | None = None  # real low, high, imaginary low, high
    follow_frequency: bool = False  # the horizon's A turns the state at the measured frequency


class ScadaKind(IntEnum):
    VM = 0
    P = 1
    Q = 2
    TAP = 3


@dataclass(frozen=True, eq=False)
class Scan:
    """SCADA values that have just arrived, in per unit. Each stands until the next of its kind and place."""

    kind: Ints  # (values,) a `ScadaKind`
    column: Ints  # the own bus where it is measured
    branch: Ints  # of a flow, which leaves that bus, or of a tap; -1 for a magnitude or an injection
    value: Floats  # an injection is generation less load; a tap is its ratio; NaN withdraws a value
    sigma: Floats


@dataclass(frozen=True, eq=False)
class Frame:
    phasors: Complexes  # (channels,) per unit; NaN where missing, and for the currents of an open branch
    hertz: Floats  # (PMUs,) NaN where missing
    closed: Bools  # (branches,) by the case and the breakers' reported status
    number: int = 0  # counted from the UNIX epoch
    scans: tuple[Scan, ...] = ()


@dataclass(frozen=True, eq=False)
class Boundary:
    """What an area tells one neighbour about a frame. Never a raw measurement.

    The matrices are symmetric and positive semidefinite, or the wire refuses them; all is finite.
    """

    vectors: Floats  # (blocks, size) estimates or information vectors
    matrices: Floats  # (blocks, size, size) covariances or information matrices
    notes: Floats = field(default_factory=lambda: np.empty(0))  # whatever else the method needs, flat
    ties: bytes = b""  # a `TieStatus` for each tie line, by its ends' bus numbers and its circuit; or none


class TieStatus(IntEnum):
    """What an area knows of a tie line from its own side."""

    UNKNOWN = 0
    CARRIES_CURRENT = 1
    READS_ZERO = 2
    FOUND_OPEN = 3
    REPORTED_OPEN = 4


class Quality(IntEnum):
    OK = 0
    DEGRADED = 1
    UNOBSERVABLE = 2
    INFERRED = 3  # by design no PMU sees the bus: it rests on SCADA or on the case's loads
    DEAD = 4  # not energised; its voltage is 0


QUALITY_NAMES = tuple(quality.name.lower() for quality in Quality)


class EventKind(StrEnum):
    BAD_CHANNEL = "bad_channel"
    CHANNEL_RECOVERED = "channel_recovered"
    LINE_OPEN = "line_open"
    LINE_RECLOSED = "line_reclosed"
    DISTURBANCE = "disturbance"
    PMU_SILENT = "pmu_silent"
    PMU_BACK = "pmu_back"
    NEIGHBOUR_SILENT = "neighbour_silent"
    NEIGHBOUR_BACK = "neighbour_back"
    NEIGHBOUR_SET_ASIDE = "neighbour_set_aside"
    NEIGHBOUR_MISMATCH = "neighbour_mismatch"
    TIME_JUMP = "time_jump"
    ESTIMATOR_RESTARTED = "estimator_restarted"
    CHECKPOINT_SET_ASIDE = "checkpoint_set_aside"
    CALIBRATION_SET_ASIDE = "calibration_set_aside"
    MODEL_RELOADED = "model_reloaded"
    RELOAD_REFUSED = "reload_refused"
    CLOCK_ERROR = "clock_error"
    CLOCK_RECOVERED = "clock_recovered"
    TAP_CHANGED = "tap_changed"
    MODEL_MISMATCH = "model_mismatch"
    BAD_SCADA = "bad_scada"
    SCADA_RECOVERED = "scada_recovered"
    SCADA_SILENT = "scada_silent"
    SCADA_BACK = "scada_back"
    SCADA_FILE_SKIPPED = "scada_file_skipped"
    BUS_DEAD = "bus_dead"
    BUS_ENERGISED = "bus_energised"
    ISLAND_SPLIT = "island_split"
    ISLAND_REJOINED = "island_rejoined"
    VOLTAGE_LOW = "voltage_low"
    VOLTAGE_HIGH = "voltage_high"
    VOLTAGE_CLEARED = "voltage_cleared"
    OVERLOAD = "overload"
    OVERLOAD_CLEARED = "overload_cleared"


@dataclass(frozen=True)
class Event:
    kind: EventKind
    subject: str  # a channel, branch, PMU bus or area
    detail: str = ""


@dataclass(frozen=True)
class BadDatum:
    """A measurement that a method rejected, corrected or gave less weight."""

    channel: int  # row of the model
    action: str  # "rejected", "corrected" or "downweighted"
    residual_sigmas: float
    part: str = "both"  # "real", "imag" or "both"
    age: int = 0  # frames before the current one


@dataclass(frozen=True, eq=False)
class Estimate:
    """The state at the current frame, for every column of the model."""

    voltage: Complexes  # (columns,)
    covariance: Floats  # (columns, 2, 2) of each voltage's real and imaginary part
    quality: NDArray[np.uint8] | None = None  # (own buses,); None has the driver grade by what was missing
    events: tuple[Event, ...] = ()
    bad_data: tuple[BadDatum, ...] = ()
    found_open: tuple[int, ...] = ()  # branches that read as open though nobody reported it
    set_aside: tuple[str, ...] = ()  # neighbours heard but not used: ill-shaped or contradicted
    branch_admittance: Complexes | None = None  # (branches, 2, 2) for the flows, where the model's is mended
    is_aligned: bool = False  # `covariance` is of the parts along and across each voltage


class Estimator(Protocol):
    def update(self, frame: Frame) -> Mapping[str, Boundary]:
        """Take the area's own measurements. Return what to tell each neighbour."""
        ...

    def estimate(self, heard: Mapping[str, Boundary]) -> Estimate:
        """Take what the neighbours said of the same frame (the silent ones are absent), and conclude it."""
        ...


@runtime_checkable
class Resumable(Protocol):
    """An estimator whose memory can be saved between frames and put into a new one.

    One that overlaps is also asked while frames are open. It then gives its state after the newest
    `update`, and the estimator that restores it has no frame open.
    """

    def snapshot(self) -> dict[str, NDArray[Any]]: ...

    def restore(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        """Raises `ModelError` if the arrays do not fit."""
        ...


@dataclass(frozen=True, eq=False)
class Calibration:
    """What an area has learnt of its fixed errors. Deviations and errors are shares, phases radians."""

    area: str
    frame: int  # of the newest operating point, counted from the UNIX epoch

    channels: tuple[str, ...]
    gain: Complexes  # (channels,) what a channel reads, over the truth
    gain_std: Floats  # (channels, 2) of its ratio and its phase
    gain_declared: Floats  # (channels,) the deviation before any data
    white_noise: Floats  # (channels,) per unit, as measured

    branches: tuple[str, ...]  # a tie line is in both its areas' calibrations
    nameplate: Floats  # (branches, 3) the case's R, X and B
    branch_error: Floats  # (branches, 3) the true value is the case's times one plus this
    branch_std: Floats  # (branches, 3)
    branch_declared: Floats  # (3,)

    # Errors are numbered: each channel's ratio and phase, then each branch's R, X and B.
    rival: Ints  # (errors,) the nearby error that the data tell it from least, or -1
    rival_correlation: Floats  # (errors,)

    model_digest: str  # the horizon serves only the model that it was made for
    horizon: Mapping[str, NDArray[Any]]  # the kept operating points, as plain numeric arrays


Job = Callable[[], object]  # pure and picklable, so that any process can run it


@runtime_checkable
class Calibrating(Protocol):
    """An estimator with a slow loop, whose work the driver runs beside the frames, one job at a time."""

    def take_job(self) -> Job | None: ...

    def finish_job(self, result: object) -> None:
        """None if the job was lost. A result takes effect at a frame that the time stamps fix."""
        ...

    def calibration(self) -> Calibration | None:
        """The same object until there is a newer one."""
        ...

    def recall(self, calibration: Calibration) -> None:
        """Before the first frame: take what applies to this model. Raises `ModelError` if it is unsound."""
        ...


EstimatorFactory = Callable[[AreaModel, Options], Estimator]

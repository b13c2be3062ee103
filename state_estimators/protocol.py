"""What an estimator is given, what it gives back, and the two calls between.

Every frame, the driver calls `update` and then `estimate`, exactly once each. Frames are one period
apart: a lost frame arrives with every phasor missing. Between the two calls the driver exchanges one
`Boundary` with each neighbour. A centralized method is the case of one area with no links.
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
    channel_branch: Ints  # (channels,) -1 for a voltage
    pmu_column: Ints  # (PMUs,)

    branch_names: tuple[str, ...]  # every branch that touches an own bus, in service or not
    branch_ends: Ints  # (branches, 2) columns
    branch_admittance: Complexes  # (branches, 2, 2) currents into the closed branch from its end voltages
    branch_in_service: Bools  # as in the case
    shunt: Complexes  # (own buses,)
    zero_injection: Ints  # own columns with neither load nor generation

    @property
    def is_voltage(self) -> Bools:
        return self.channel_branch < 0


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


@dataclass(frozen=True, eq=False)
class Frame:
    phasors: Complexes  # (channels,) per unit; NaN where missing, and for the currents of an open branch
    hertz: Floats  # (PMUs,) NaN where missing
    closed: Bools  # (branches,) by the case and the breakers' reported status


@dataclass(frozen=True, eq=False)
class Boundary:
    """What an area tells one neighbour about a frame. Never a raw measurement.

    The matrices are symmetric and positive semidefinite, or the wire refuses them; all is finite.
    """

    vectors: Floats  # (blocks, size) estimates or information vectors
    matrices: Floats  # (blocks, size, size) covariances or information matrices
    notes: Floats = field(default_factory=lambda: np.empty(0))  # whatever else the method needs, flat


class Quality(IntEnum):
    OK = 0
    DEGRADED = 1
    UNOBSERVABLE = 2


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


class Estimator(Protocol):
    def update(self, frame: Frame) -> Mapping[str, Boundary]:
        """Take the area's own measurements. Return what to tell each neighbour."""
        ...

    def estimate(self, heard: Mapping[str, Boundary]) -> Estimate:
        """Take what the neighbours said of the same frame (the silent ones are absent), and conclude it."""
        ...


@runtime_checkable
class Resumable(Protocol):
    """An estimator whose memory can be saved between frames and put into a new one."""

    def snapshot(self) -> dict[str, NDArray[Any]]: ...

    def restore(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        """Raises `ModelError` if the arrays do not fit."""
        ...


EstimatorFactory = Callable[[AreaModel, Options], Estimator]

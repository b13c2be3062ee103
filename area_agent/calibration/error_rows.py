"""A calibration error by error, each with what can be said of it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from area_agent.calibration.entry import CHANNEL_PARTS, Entry, error_names, errors_of
from topology.grid import Floats

SURE_SIGMAS = 3.0
_HARDLY_SHRUNK = 0.8  # of the declared deviation
_CLOSE_RIVAL = 0.8  # correlation
_BEYOND_ANY_CLASS = 0.1  # a share, or radians: no instrument transformer in order is this far off
_WIRING_TOLERANCE_DEG = 10.0


@dataclass(frozen=True, eq=False)
class ErrorRow:
    """One fixed error. `error`, `std` and `declared` are shares, or radians for a phase."""

    entry: Entry
    place: int  # among the entry's errors
    element: str
    quantity: str
    error: float
    std: float
    declared: float
    rival: str  # empty unless the data can hardly tell the two apart
    nameplate: float | None  # of a branch's R, X or B
    white_noise: float | None  # of a channel

    @property
    def name(self) -> str:
        return f"{self.element} {self.quantity}"

    @property
    def unit(self) -> str:
        return "deg" if self.quantity == "phase" else "%"

    @property
    def scale(self) -> float:
        """To `unit`."""
        return 180 / np.pi if self.quantity == "phase" else 100.0

    @property
    def history(self) -> Floats:
        """(readings, 2) error and deviation, in `unit`."""
        return self.scale * np.array([reading.errors[self.place] for reading in self.entry.history], float)

    @property
    def finding(self) -> str:
        if abs(self.error) <= SURE_SIGMAS * self.std:
            return "undetermined" if self.std > _HARDLY_SHRUNK * self.declared else "none"
        if self.quantity in CHANNEL_PARTS and abs(self.error) > _BEYOND_ANY_CLASS:
            if self.quantity == "ratio":
                return "wrong ratio"
            for angle_deg, fault in ((180, "reversed"), (120, "wrong phase")):
                if abs(abs(self.scale * self.error) - angle_deg) < _WIRING_TOLERANCE_DEG:
                    return fault
        return "off" if self.severity[0] > 2 else "slight"

    @property
    def severity(self) -> tuple[float, float]:
        return severity_of(self.error, self.std, self.declared)


def severity_of(error: float, std: float, declared: float) -> tuple[float, float]:
    """What is surely there, then what may be, both in declared deviations."""
    declared = declared or float(np.finfo(float).eps)
    return max(abs(error) - 2 * std, 0) / declared, abs(error) / declared


def rows_of(entry: Entry) -> Iterator[ErrorRow]:
    learnt = entry.calibration
    names, errors, first_of_branches = error_names(learnt), errors_of(learnt), 2 * len(learnt.channels)
    declared = np.r_[learnt.gain_declared.repeat(2), np.tile(learnt.branch_declared, len(learnt.branches))]
    for place, (element, quantity) in enumerate(names):
        is_branch = place >= first_of_branches
        nameplate = float(learnt.nameplate.flat[place - first_of_branches]) if is_branch else None
        if nameplate == 0:
            continue  # no share of it is anything
        is_close = learnt.rival[place] >= 0 and abs(learnt.rival_correlation[place]) >= _CLOSE_RIVAL
        rival = " ".join(names[learnt.rival[place]]) if is_close else ""
        noise = None if is_branch else float(learnt.white_noise[place // 2])
        error, std = errors[place].tolist()
        yield ErrorRow(entry, place, element, quantity, error, std, declared[place], rival, nameplate, noise)

"""What can be made to go wrong in the field, and how `--fault` writes it."""

import math
import re
from dataclasses import dataclass
from typing import NamedTuple

from user_files.errors import InputError, suggestion


class FaultKind(NamedTuple):
    subject: str  # what it befalls
    size: float | None = None  # the default; None if it has no size
    sizes: tuple[float, float] = (0, 0)  # the least and the most


FAULT_KINDS = {
    "corrupt": FaultKind("channel"),
    "miswire": FaultKind("channel", -1, (-1000, 1000)),  # a factor
    "clock": FaultKind("PMU", 5, (-180, 180)),  # degrees
    "silence": FaultKind("PMU"),
    "tap": FaultKind("transformer", 0.0125, (-0.2, 0.2)),  # a share of the ratio
    "trip": FaultKind("line"),
    "dead": FaultKind("bus"),
    "island": FaultKind("area"),
}
_WRITTEN = re.compile(r"(\w+):([^=@]+)(?:=([^@]+))?(?:@([\d.]+)(?:-([\d.]+))?)?")


@dataclass(frozen=True)
class Fault:
    """Times are seconds from the first frame. Raises InputError for a kind, size or span that cannot be."""

    kind: str
    subject: str  # such as "I3-1", a bus or a PMU's bus as "3", a branch as "49-54#2", or an area's name
    size: float | None = None
    start_s: float = 0.0
    end_s: float = math.inf

    def __post_init__(self) -> None:
        if self.kind not in FAULT_KINDS:
            raise InputError(self.place, f"there is no '{self.kind}'", suggestion(self.kind, FAULT_KINDS))
        _, usual, (least, most) = FAULT_KINDS[self.kind]
        if self.size is not None and usual is None:
            raise InputError(self.place, f"`{self.kind}` has no size", "Leave it out.")
        if self.size is not None and not least <= self.size <= most:
            cause = f"the size {self.size:g} is out of range"
            raise InputError(self.place, cause, f"Give from {least:g} to {most:g}.")
        if not 0 <= self.start_s < self.end_s:
            raise InputError(self.place, "it does not end after it starts", "Give seconds, as in @2-10.")

    @property
    def place(self) -> str:
        return f"fault {self.kind}:{self.subject}"

    @property
    def amount(self) -> float:
        return (FAULT_KINDS[self.kind].size or 0) if self.size is None else self.size


def parse_fault(text: str) -> Fault:
    """KIND:SUBJECT[=SIZE][@START[-END]]"""
    cure = "Write KIND:SUBJECT[=SIZE][@START[-END]], as in trip:49-54@2-10 or clock:12=5@3."
    unreadable = InputError("--fault", f"'{text[:80]}' cannot be read", cure)
    if not (found := _WRITTEN.fullmatch(text.strip())):
        raise unreadable
    kind, subject, size, start, end = found.groups()
    try:
        numbers = float(size) if size else None, float(start or 0), float(end or math.inf)
    except ValueError:
        raise unreadable from None
    return Fault(kind.lower(), subject.strip(), *numbers)

"""What every layout gives the join: one table's share of each frame."""

from collections import Counter
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from datetime import tzinfo
from typing import NamedTuple, Protocol

from pmu_stream.recordings.frame_clock import FrameClock
from pmu_stream.recordings.tags.table import Tag, Tags
from topology.grid import Floats, Ints
from topology.system import System

TO_DRAFT_TAGS = "For an export's own names, give --tags TAGS.csv, which `gridhorizon tags` drafts."


class Share(NamedTuple):
    frame: int
    time: float
    slots: Ints
    values: Floats
    place: Callable[[int | None], str]  # of a slot, or of the whole frame


class Part(Protocol):
    """One table, checked and ready to be read."""

    name: str
    tags: list[Tag]  # of the signals that it has
    clock: FrameClock
    first_frame: int

    def shares(self) -> Generator[Share, None, None]:
        """Once, with rising frame numbers."""
        ...

    @property
    def fraction_read(self) -> float | None: ...


class Oddities:
    """What goes wrong in many rows is counted, and reported once."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._first_places: dict[str, str] = {}

    def note(self, what: str, place: str, count: int = 1) -> None:
        self._counts[what] += count
        self._first_places.setdefault(what, place)

    def report(self, warn: Callable[[str], None]) -> None:
        for what, count in self._counts.items():
            warn(f"{self._first_places[what]}: {what} ({count:,} in all, the first here).")


@dataclass(frozen=True)
class Context:
    """What the tables of one recording have in common."""

    system: System
    tags: Tags
    zone: tzinfo | None
    is_joined: bool
    is_lenient: bool
    warn: Callable[[str], None]
    oddities: Oddities = field(default_factory=Oddities)

    @property
    def is_export(self) -> bool:
        return self.tags.path is not None

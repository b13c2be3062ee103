"""What a configuration frame says: the PMU blocks of a stream, their signals, and how they are coded."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum, IntFlag
from functools import cached_property

from pmu_stream.c37118.frames import MICROSECONDS

BITS_PER_WORD = 16
SHORT_NAME_BYTES = 16  # of every name in CFG-1 and CFG-2


class Format(IntFlag):
    """A block's FORMAT word. With no flag, all is 16-bit integers and phasors are rectangular."""

    POLAR = 1
    FLOAT_PHASORS = 2
    FLOAT_ANALOGS = 4
    FLOAT_FREQUENCY = 8
    FLOATS = FLOAT_PHASORS | FLOAT_ANALOGS | FLOAT_FREQUENCY


class Component(IntEnum):
    """Which phase or sequence a phasor is. Only CFG-3 tells."""

    ZERO = 0
    POSITIVE = 1
    NEGATIVE = 2
    A = 4
    B = 5
    C = 6


@dataclass(frozen=True)
class Phasor:
    """Volts or amperes are what the frame holds, times `scale`, turned back by `offset_rad`."""

    name: str
    is_current: bool = False
    scale: float = 1.0
    offset_rad: float = 0.0
    component: Component | None = None


@dataclass(frozen=True)
class Analog:
    name: str
    scale: float = 1.0
    offset: float = 0.0


@dataclass(frozen=True)
class Block:
    """One PMU's part of every data frame."""

    station: str
    idcode: int
    format: Format
    nominal_hz: int
    phasors: tuple[Phasor, ...] = ()
    analogs: tuple[Analog, ...] = ()
    digitals: tuple[str, ...] = ()  # sixteen labels for each word, from its lowest bit
    change_count: int = 0

    @property
    def word_count(self) -> int:
        return len(self.digitals) // BITS_PER_WORD

    @cached_property
    def phasor_names(self) -> list[str]:
        return distinct_names((phasor.name for phasor in self.phasors), "phasor")

    @cached_property
    def analog_names(self) -> list[str]:
        return distinct_names((analog.name for analog in self.analogs), "analog")

    @cached_property
    def digital_names(self) -> list[str]:
        return distinct_names(self.digitals, "digital")


@dataclass(frozen=True)
class Configuration:
    blocks: tuple[Block, ...]
    rate: float  # frames a second; 0 if the device does not say
    time_base: int = MICROSECONDS

    @cached_property
    def station_names(self) -> list[str]:
        return distinct_names((block.station for block in self.blocks), "station")


def name_key(name: str) -> str:
    """Names are compared without regard to letter case or padding."""
    return " ".join(name.split()).casefold()


def distinct_names(names: Iterable[str], blank: str) -> list[str]:
    """Devices leave names blank and repeat them. These become "phasor 3" and "VA (2)"."""
    copies: dict[str, int] = {}
    distinct = []
    for position, given in enumerate(names, 1):
        name = stem = given or f"{blank} {position}"
        while name_key(name) in copies:
            copies[name_key(stem)] += 1
            name = f"{stem} ({copies[name_key(stem)]})"
        copies[name_key(name)] = 1
        distinct.append(name)
    return distinct

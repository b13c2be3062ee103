"""An export's signals, put together into phasors, and those into the stations that measure them."""

import cmath
import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from pmu_stream.recordings.signals import PHASES, POLAR, RECTANGULAR
from pmu_stream.recordings.tags.signal_names import Meaning, meaning_of, words_of
from pmu_stream.recordings.tags.survey import Surveyed

Words = tuple[str, ...]


class Signal(NamedTuple):
    position: int
    tag: str
    meaning: Meaning
    values: dict[str, float]


@dataclass(eq=False)
class Phasor:
    kind: str  # V or I
    signals: list[Signal]  # two parts, of one phase or of three; each with its part and phase settled
    values: dict[str, complex]  # the positive sequence, in the file's unit

    @property
    def size(self) -> float:
        return statistics.median(map(abs, self.values.values())) if self.values else 0.0

    @property
    def stated_unit(self) -> str:
        return next((s.meaning.unit for s in self.signals if s.meaning.part != "ang" and s.meaning.unit), "")


@dataclass(eq=False)
class Station:
    words: Words
    position: int
    phasors: list[Phasor] = field(default_factory=list)
    others: list[Signal] = field(default_factory=list)  # its frequency and STAT


def understand(surveyed: Sequence[Surveyed], nominal_hz: float) -> list[Signal]:
    siblings = {word for signal in surveyed for word in words_of(signal.tag)}
    signals = []
    for position, signal in enumerate(surveyed):
        meaning = meaning_of(signal.tag, signal.hints, siblings)
        live = [value for value in signal.values.values() if value]
        is_hertz = bool(live) and abs(statistics.median(live) - nominal_hz) < 0.05 * nominal_hz
        if meaning.kind == "F" and live and not is_hertz:
            meaning = replace(meaning, kind="other")  # a deviation from nominal, perhaps
        elif meaning.kind == "STAT" and any(value % 1 for value in live):
            meaning = replace(meaning, kind="other")
        signals.append(Signal(position, signal.tag, meaning, signal.values))
    return signals


def guess_angle_unit(signals: Sequence[Signal]) -> str:
    angles = [
        abs(v) for s in signals if s.meaning.part == "ang" and not s.meaning.unit for v in s.values.values()
    ]
    return "rad" if angles and max(angles) <= math.tau + 1e-3 else "deg"


def find_phasors(signals: Sequence[Signal], angle_unit: str) -> list[Phasor]:
    by_place: dict[tuple[str, Words], dict[str, dict[str, Signal]]] = {}
    for signal in signals:
        meaning = signal.meaning
        if meaning.kind in ("V", "I") or (meaning.part and not meaning.kind):
            phases = by_place.setdefault((meaning.kind, meaning.place), {})
            phases.setdefault(meaning.phase, {}).setdefault(meaning.part, signal)
    for (kind, place), phases in list(by_place.items()):  # `BUS kV` beside `BUS angle`
        owners = [by_place[key] for key in (("V", place), ("I", place)) if key in by_place]
        if not kind and len(owners) == 1:
            for phase, parts in phases.items():
                owners[0][phase] = parts | owners[0].get(phase, {})
    phasors = []
    for (kind, _), phases in by_place.items():
        pairs = {phase: pair for phase, parts in phases.items() if (pair := _pair(parts))}
        if {"1", "2", "3"} <= pairs.keys():
            pairs |= {letter: pairs.pop(digit) for digit, letter in zip("123", PHASES, strict=True)}
        single = pairs.get("") or pairs.get("1")
        three = {phase: pairs[phase] for phase in PHASES if phase in pairs}
        if kind and (single or len(three) == 3):
            phasors.append(_phasor(kind, {"": single} if single else three, angle_unit))
    return phasors


def _pair(parts: dict[str, Signal]) -> tuple[Signal, Signal] | None:
    return next(((parts[a], parts[b]) for a, b in (POLAR, RECTANGULAR) if a in parts and b in parts), None)


def _phasor(kind: str, pairs: dict[str, tuple[Signal, Signal]], angle_unit: str) -> Phasor:
    times = set.intersection(*(set(signal.values) for pair in pairs.values() for signal in pair))
    values = dict.fromkeys(sorted(times), 0j)
    for turns, (first, second) in enumerate(pairs.values()):
        to_radians = 1 if (second.meaning.unit or angle_unit) == "rad" else math.pi / 180
        for time in values:
            one, other = first.values[time], second.values[time]
            value = (
                cmath.rect(one, other * to_radians) if first.meaning.part == "mag" else complex(one, other)
            )
            values[time] += value * cmath.rect(1, turns * math.tau / 3) / len(pairs)
    signals = [
        s._replace(meaning=replace(s.meaning, phase=phase)) for phase, pair in pairs.items() for s in pair
    ]
    return Phasor(kind, signals, {time: value for time, value in values.items() if value})


def find_stations(signals: Sequence[Signal], phasors: Sequence[Phasor]) -> list[Station]:
    """A station has one frequency; or, where the export has none, one voltage."""
    voltages = [phasor.signals[0] for phasor in phasors if phasor.kind == "V"]
    hertz = [signal for signal in signals if signal.meaning.kind == "F"]
    anchors = hertz if 2 * len(hertz) > len(voltages) or len(hertz) > 1 else voltages
    stations = [Station(signal.meaning.before or signal.meaning.after, signal.position) for signal in anchors]
    by_start: dict[Words, list[Station]] = {}
    for station in stations:
        for length in range(1, len(station.words) + 1):
            by_start.setdefault(station.words[:length], []).append(station)

    def by_name(signal: Signal) -> list[Station]:
        words = signal.meaning.before
        if not words and signal.meaning.kind != "I":  # a current's only place is its far end
            words = signal.meaning.after
        starts = (words[:length] for length in range(len(words), 0, -1))
        alike = next((by_start[start] for start in starts if start in by_start), stations)
        return [station for station in alike if words[: len(station.words)] == station.words] or alike

    # What its name does not place stands with the phasor before it.
    last = None
    for phasor in sorted(phasors, key=lambda phasor: phasor.signals[0].position) if stations else ():
        choices, position = by_name(phasor.signals[0]), phasor.signals[0].position
        if last not in choices or (phasor.kind == "V" and len(choices) > 1):
            free = [station for station in choices if not station.phasors]
            last = free[0] if free else min(choices, key=lambda station: abs(station.position - position))
        assert last is not None
        last.phasors.append(phasor)
    for signal in signals if stations else ():
        if signal.meaning.kind in ("F", "STAT"):
            min(by_name(signal), key=lambda station: abs(station.position - signal.position)).others.append(
                signal
            )
    return [station for station in stations if station.phasors]

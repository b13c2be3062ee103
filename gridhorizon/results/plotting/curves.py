"""A run's estimates, read once and boiled down to curves of bounded length."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from gridhorizon.results.voltage_tables import VoltageFrame
from topology.grid import Floats, Ints
from user_files.errors import InputError, listing

MOST_POINTS = 4096
COUNTED_QUALITIES = ("degraded", "unobservable", "inferred", "dead")
SAME_TIME_S = 1.1e-3  # a spreadsheet may have rounded one file's times to the millisecond


@dataclass(frozen=True, eq=False)
class Traces:
    """Each point stands for one or more frames, and keeps their extremes, so a spike is never thinned out."""

    frames: int
    low: dict[str, Floats]  # (points, buses) for what each chosen bus has, and otherwise (points, 1)
    high: dict[str, Floats]

    @property
    def times(self) -> Floats:
        """(points,) UNIX seconds."""
        return self.low["time"][:, 0]

    def has(self, name: str) -> bool:
        return bool(np.isfinite(self.high[name]).any())


@dataclass(frozen=True, eq=False)
class Curves(Traces):
    buses: tuple[int, ...]
    reference: int
    mean_error_pu: float  # NaN without a truth


class Thinner:
    """Takes the same measures of each frame. Whenever it is full, it merges neighbouring points."""

    def __init__(self) -> None:
        self._widths: dict[str, int] = {}
        self._rows, self._rows_a_point = 0, 1

    def add(self, measures: dict[str, Floats]) -> None:
        row = np.concatenate(list(measures.values()))
        if not self._rows:
            self._widths = {name: len(values) for name, values in measures.items()}
            self._low, self._high = np.full((2, MOST_POINTS, len(row)), np.nan)
        if self._rows == MOST_POINTS * self._rows_a_point:
            for kept, extreme in ((self._low, np.fmin), (self._high, np.fmax)):
                kept[: MOST_POINTS // 2] = extreme(kept[::2], kept[1::2])
                kept[MOST_POINTS // 2 :] = np.nan
            self._rows_a_point *= 2
        at = self._rows // self._rows_a_point
        self._low[at], self._high[at] = np.fmin(self._low[at], row), np.fmax(self._high[at], row)
        self._rows += 1

    def traces(self) -> tuple[int, dict[str, Floats], dict[str, Floats]]:
        """The fields of Traces."""
        points, cuts = math.ceil(self._rows / self._rows_a_point), np.cumsum(list(self._widths.values()))[:-1]
        low, high = (
            dict(zip(self._widths, np.split(kept[:points], cuts, axis=1), strict=True))
            for kept in (self._low, self._high)
        )
        return self._rows, low, high


def read_curves(
    estimates: Iterable[VoltageFrame],
    truths: Iterable[VoltageFrame],
    buses: Sequence[int],
    reference: int | None,
) -> Curves:
    """By default, the first frame's lowest, middle and highest bus, with angles against its first."""
    pairs = _with_truth(estimates, truths)
    first = next(pairs)
    reference = int(first[0].buses[0]) if reference is None else reference
    if not buses:
        by_magnitude = first[0].buses[np.argsort(first[0].vm_pu)]
        buses = by_magnitude[[0, len(by_magnitude) // 2, -1]].tolist()
    chosen = tuple(dict.fromkeys(buses))
    wanted = np.array([bus if abs(bus) < 2**53 else math.nan for bus in (*chosen, reference)], float)
    thinner, unseen = Thinner(), {*chosen, reference}
    error_sum, scored = 0.0, 0
    for frame, truth in chain([first], pairs):
        measures = _measures(frame, truth, wanted)
        thinner.add(measures)
        if unseen:
            unseen.difference_update(frame.buses.tolist())
        if np.isfinite(error := measures["error"][0]):
            error_sum, scored = error_sum + error, scored + 1
    if unseen:
        flag = "--reference" if unseen == {reference} and reference not in chosen else "--bus"
        cure = f"Choose from {listing(first[0].buses.tolist())}."
        raise InputError(flag, f"the estimates have no bus {listing(sorted(unseen))}", cure)

    mean_error = error_sum / scored if scored else math.nan
    return Curves(*thinner.traces(), chosen, reference, mean_error)


def _with_truth(
    estimates: Iterable[VoltageFrame], truths: Iterable[VoltageFrame]
) -> Iterator[tuple[VoltageFrame, VoltageFrame | None]]:
    remaining = iter(truths)
    truth = next(remaining, None)
    for frame in estimates:
        while truth and truth.time < frame.time - SAME_TIME_S:
            truth = next(remaining, None)
        yield frame, truth if truth and truth.time <= frame.time + SAME_TIME_S else None


def _table_for(frame: VoltageFrame | None, buses: Floats | Ints) -> Floats:
    """The magnitudes, angles and their deviations at these buses: (4, buses), NaN where there is none."""
    table = np.full((4, len(buses)), np.nan)
    if frame:
        order = np.argsort(frame.buses)
        rows = order[np.searchsorted(frame.buses, buses, sorter=order) % len(order)]
        for at, column in enumerate((frame.vm_pu, frame.va_deg, frame.vm_std, frame.va_std_deg)):
            if column is not None:
                table[at] = np.where(frame.buses[rows] == buses, column[rows], np.nan)
    return table


def _relative(angles_deg: Floats) -> Floats:
    return (angles_deg[:-1] - angles_deg[-1] + 180) % 360 - 180


def _rms_of_parts(squared_lengths: Floats) -> float:
    """Over real and imaginary parts, like the AMSE."""
    known = squared_lengths[np.isfinite(squared_lengths)]
    return math.sqrt(known.mean() / 2) if len(known) else math.nan


def _measures(frame: VoltageFrame, truth: VoltageFrame | None, wanted: Floats) -> dict[str, Floats]:
    """`wanted` is the chosen buses, then the reference."""
    magnitude, angle, magnitude_std, angle_std = _table_for(frame, wanted)
    true_magnitude, true_angle, *_ = _table_for(truth, wanted)
    relative = _relative(angle)
    relative_std = np.hypot(angle_std[:-1], angle_std[-1]) * (wanted[:-1] != wanted[-1])
    true = _table_for(truth, frame.buses)
    errors = np.abs(frame.voltage - true[0] * np.exp(1j * np.radians(true[1])))
    stated = math.nan
    if frame.vm_std is not None and frame.va_std_deg is not None:
        stated = _rms_of_parts(frame.vm_std**2 + (frame.vm_pu * np.radians(frame.va_std_deg)) ** 2)
    qualities = [quality.casefold() for quality in frame.quality or ()]
    whole_grid = {
        "time": frame.time,
        "lowest": np.fmin.reduce(frame.vm_pu),
        "highest": np.fmax.reduce(frame.vm_pu),
        "error": _rms_of_parts(errors**2),
        "stated_error": stated,
        **{name: qualities.count(name) if qualities else math.nan for name in COUNTED_QUALITIES},
    }
    return {
        **{name: np.array([value]) for name, value in whole_grid.items()},
        "magnitude": magnitude[:-1],
        "magnitude_below": (magnitude - 2 * magnitude_std)[:-1],
        "magnitude_above": (magnitude + 2 * magnitude_std)[:-1],
        "magnitude_true": true_magnitude[:-1],
        "angle": relative,
        "angle_below": relative - 2 * relative_std,
        "angle_above": relative + 2 * relative_std,
        "angle_true": _relative(true_angle),
    }

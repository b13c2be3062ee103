"""Times, phasors and frequencies that are given apart: bare arrays by position, the rest by its labels."""

from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from gridhorizon.api.messages import warn
from pmu_stream.sample import Sample, frame_number
from topology.system import System
from user_files.errors import InputError, listing
from user_files.labels import Labelled, as_numbers, columns_of, require_same_rows
from user_files.tables import column_key
from user_files.time_column import TIME_NAMES

_TIME_KEYS = {column_key(name) for name in TIME_NAMES}


class Measured:
    """The `phasors` and `hertz` arguments: tables if `rows` is (frames,), and one frame if it is ()."""

    def __init__(self, system: System) -> None:
        self._names = {
            "phasors": [channel.name for channel in system.channels],
            "hertz": [f"F{pmu.bus}" for pmu in system.pmus],
        }
        self._channels = set(self._names["phasors"])
        self._channel_keys = set(map(column_key, self._channels))

    def arrays(self, rows: tuple[int, ...], phasors: Any, hertz: Any) -> tuple[np.ndarray, np.ndarray]:
        no_hertz = np.full((*rows, len(self._names["hertz"])), np.nan)
        return self._array("phasors", rows, phasors), self._array(
            "hertz", rows, no_hertz if hertz is None else hertz
        )

    def labelled(self, rows: tuple[int, ...], phasors: Any, hertz: Any, *, has_tags: bool) -> Labelled:
        """As the columns of a recording, without the time."""
        columns = [
            (
                label,
                as_numbers(f"phasors, column '{label}'", values, complex)
                if self._is_channel(label)
                else values,
            )
            for label, values in self._columns("phasors", rows, phasors, has_tags)
            if label in self._channels or column_key(str(label)) not in _TIME_KEYS
        ]
        if hertz is not None:
            columns += [
                (f"F{label}" if str(label).isdecimal() and not has_tags else label, values)
                for label, values in self._columns("hertz", rows, hertz, has_tags)
                if column_key(str(label)) not in _TIME_KEYS
            ]
        return columns

    def _is_channel(self, label: Any) -> bool:
        return label in self._channels or column_key(str(label)) in self._channel_keys

    def _columns(self, name: str, rows: tuple[int, ...], given: Any, has_tags: bool) -> Labelled:
        columns, names = columns_of(given), self._names[name]
        if columns is not None and rows and not has_tags and len(columns) == len(names):
            labels = [str(label) for label, _ in columns]
            if self._say_nothing(name, labels, np.asarray(columns[0][1]).dtype.kind == "c"):
                order = "channels" if name == "phasors" else "pmus"
                warn(
                    f"{name}: {listing(labels, 3)} are not known, and taken in the order of `system.{order}`."
                )
                return list(zip(names, (values for _, values in columns), strict=True))
        return list(zip(names, self._array(name, rows, given).T, strict=True)) if columns is None else columns

    def _say_nothing(self, name: str, labels: Sequence[str], is_complex: bool) -> bool:
        """Such tables were taken by position before labels were read, and still are."""
        if name == "phasors":
            return is_complex and not any(map(self._is_channel, labels))
        known = set(map(column_key, self._names[name]))
        return not any({column_key(label), column_key(f"F{label}")} & known for label in labels)

    def _array(self, name: str, rows: tuple[int, ...], given: Any) -> np.ndarray:
        array, shape = (
            as_numbers(name, given, complex if name == "phasors" else float),
            (*rows, len(self._names[name])),
        )
        if array.shape != shape:
            each = "a row for each time and a column" if rows else "a value"
            cure = f"Give {each} for each of `system.{'channels' if name == 'phasors' else 'pmus'}`."
            raise InputError(name, f"the shape is {array.shape}, not {shape}", cure)
        return array


def has_labels(*arguments: Any) -> bool:
    return any(columns_of(argument) is not None for argument in arguments)


def are_dates(times: Any) -> bool:
    try:
        array = np.asarray(times)
    except ValueError:
        return False
    first = array.flat[0] if array.size else None
    return (
        array.dtype.kind in "mM" or hasattr(first, "isoformat") or (isinstance(first, str) and ":" in first)
    )


def labelled_frames(system: System, times: Any, phasors: Any, hertz: Any, *, has_tags: bool) -> Labelled:
    """Seconds may have any origin, as for bare arrays: the table counts from 0, and `retimed` undoes it."""
    require_same_rows({"times": times, "phasors": phasors, "hertz": hertz})
    if not are_dates(times):
        frames = np.array([frame_number(time, system.rate) for time in _seconds(system, times)])
        times = (frames - frames[0]) / system.rate
    elif np.ndim(times) != 1:
        raise InputError("times", "this is not a list of times", "Give each frame's time.")
    return [("time", times), *Measured(system).labelled((len(times),), phasors, hertz, has_tags=has_tags)]


def retimed(samples: Generator[Sample, None, None], times: Any) -> Generator[Sample, None, None]:
    with closing(samples):
        for sample, time in zip(samples, as_numbers("times", times, float).tolist(), strict=True):
            yield replace(sample, time=time)


def bare_samples(system: System, times: Any, phasors: Any, hertz: Any) -> Generator[Sample, None, None]:
    """Taken as they are: only the shapes and the times are checked."""
    stamps = _seconds(system, times)
    measured = Measured(system).arrays(stamps.shape, phasors, hertz)
    return (Sample(float(time), z, f) for time, z, f in zip(stamps, *measured, strict=True))


def _seconds(system: System, times: Any) -> np.ndarray:
    stamps = as_numbers("times", times, float)
    if stamps.ndim != 1 or not len(stamps) or not np.isfinite(stamps).all():
        raise InputError(
            "times", "this is not a list of finite numbers", "Give each frame's time in seconds."
        )
    steps = np.diff([frame_number(time, system.rate) for time in stamps])
    if (steps < 1).any():
        row = int(np.argmax(steps < 1)) + 1
        cause = f"{stamps[row]:.6f} is not a later frame than {stamps[row - 1]:.6f}"
        raise InputError(f"times[{row}]", cause, f"Times must rise, by 1/{system.rate} s a frame.")
    if len(steps) > 3 and steps.min() > 1:
        cause = f"no two frames are 1/{system.rate} s apart"
        raise InputError("times", cause, "Give seconds, and set `rate` in the system file to the data's.")
    return stamps

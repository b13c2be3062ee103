"""Which of several result files are one run, and that run as one series of frames.

The files of different areas or periods belong together. Files that give the same buses or branches
at the same times are different runs, to be compared.
"""

import heapq
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gridhorizon.results.plotting.curves import SAME_TIME_S
from gridhorizon.results.plotting.flows import FlowFrame
from gridhorizon.results.voltage_tables import VoltageFrame
from user_files.tables import TableSource

Frame = TypeVar("Frame", VoltageFrame, FlowFrame)


class _Extent(NamedTuple):
    path: TableSource
    start: float
    end: float
    keys: frozenset[object]

    def repeats(self, other: "_Extent") -> bool:
        shared_s = min(self.end, other.end) - max(self.start, other.start)
        shorter_s = min(self.end - self.start, other.end - other.start)
        return shared_s >= shorter_s / 2 and not self.keys.isdisjoint(other.keys)


def _keys(frame: VoltageFrame | FlowFrame) -> np.ndarray:
    return frame.buses if isinstance(frame, VoltageFrame) else frame.ends


def split_into_runs(
    paths: Sequence[TableSource], read: Callable[[TableSource], Iterator[Frame]]
) -> list[list[TableSource]]:
    """The runs in the order of the paths, and each run's files in the order of time."""
    if len(paths) == 1:
        return [list(paths)]
    runs: list[list[_Extent]] = []
    for path in paths:
        frames = read(path)
        first = next(frames)
        end = max((frame.time for frame in frames), default=first.time)
        extent = _Extent(path, first.time, end, frozenset(_keys(first).tolist()))
        run = next((run for run in runs if not any(map(extent.repeats, run))), None)
        runs.append([extent]) if run is None else run.append(extent)
    return [[extent.path for extent in sorted(run, key=lambda extent: extent.start)] for run in runs]


def joined(files: Iterable[Iterator[Frame]]) -> Iterator[Frame]:
    """A bus or branch that two files have at one time counts once."""
    due: list[Frame] = []
    for frame in heapq.merge(*files, key=lambda frame: frame.time):
        if due and frame.time > due[0].time + SAME_TIME_S:
            yield _as_one(due)
            due = []
        due.append(frame)
    if due:
        yield _as_one(due)


def _as_one(frames: list[Frame]) -> Frame:
    if len(frames) == 1:
        return frames[0]
    kept = np.sort(np.unique(np.concatenate([_keys(frame) for frame in frames]), return_index=True)[1])
    columns: dict[str, Any] = {}
    for name in (field.name for field in fields(frames[0]) if field.name != "time"):
        parts = [getattr(frame, name) for frame in frames]
        columns[name] = None if any(part is None for part in parts) else np.concatenate(parts)[kept]
        if isinstance(parts[0], tuple) and columns[name] is not None:
            columns[name] = tuple(columns[name].tolist())
    return replace(frames[0], **columns)

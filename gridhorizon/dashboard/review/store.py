"""Every frame of a run, in a temporary file, so that memory does not grow with the run's length."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, NamedTuple

import numpy as np

from area_agent.limits.flows import FLOW_QUANTITIES
from gridhorizon.dashboard.documents import QUANTITIES
from topology.grid import Floats, Grid, Ints
from user_files.errors import InputError

MOST_BYTES = 2 * 10**9


class Stored(NamedTuple):
    """One frame. NaN is what no file has told."""

    values: Floats  # (quantities, buses)
    flows: Floats  # (flow quantities, branches)
    opened: Floats  # (branches,) 1 or 0


class FrameStore:
    def __init__(self, grid: Grid, file: IO[bytes]) -> None:
        self._file = file.fileno()
        self._buses, self._branches = grid.bus_count, len(grid.end_names)
        self._flows_at = len(QUANTITIES) * self._buses
        self._opened_at = self._flows_at + len(FLOW_QUANTITIES) * self._branches
        self._size = self._opened_at + self._branches
        self._slots: dict[int, int] = {}

    def frames(self) -> Ints:
        return np.array(sorted(self._slots), np.int64)

    def read(self, frame: int | None) -> Stored:
        if frame is None or frame not in self._slots:
            flat = np.full(self._size, np.nan)
        else:
            raw = os.pread(self._file, 4 * self._size, 4 * self._size * self._slots[frame])
            flat = np.frombuffer(raw, np.float32).astype(float)
        values, flows, opened = np.split(flat, [self._flows_at, self._opened_at])
        return Stored(values.reshape(len(QUANTITIES), -1), flows.reshape(len(FLOW_QUANTITIES), -1), opened)

    @contextmanager
    def changing(self, frame: int) -> Iterator[Stored]:
        stored = self.read(frame)
        yield stored
        slot = self._slots.setdefault(frame, len(self._slots))
        if 4 * self._size * (slot + 1) > MOST_BYTES:
            cause = f"these are more than {slot:,} frames, the most for a grid of this size"
            raise InputError("--results", cause, "Give the files of a shorter period.")
        raw = np.concatenate([part.ravel() for part in stored]).astype(np.float32).tobytes()
        written = 0
        while written < len(raw):  # a full disk takes a part, and refuses the rest with its reason
            written += os.pwrite(self._file, raw[written:], slot * len(raw) + written)

    def of_bus(self, frames: Ints, bus: int) -> Floats:
        """(quantities, frames)"""
        return self._series(frames, bus + self._buses * np.arange(len(QUANTITIES)))

    def of_branch(self, frames: Ints, branch: int) -> Floats:
        """(flow quantities, frames)"""
        return self._series(
            frames, self._flows_at + branch + self._branches * np.arange(len(FLOW_QUANTITIES))
        )

    def _series(self, frames: Ints, places: Ints) -> Floats:
        series = np.full((len(places), len(frames)), np.nan)
        for column, frame in enumerate(frames.tolist()):
            if (slot := self._slots.get(frame)) is not None:
                raw = b"".join(
                    os.pread(self._file, 4, at) for at in (4 * (slot * self._size + places)).tolist()
                )
                series[:, column] = np.frombuffer(raw, np.float32)
        return series

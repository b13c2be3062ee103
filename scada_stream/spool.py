"""One area's values in a scratch file, read back in order of time.

Each block is sorted as it is written, and the blocks are merged as they are read. So rows may come in
any order, and memory holds a few hundred values of each block.
"""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass, field
from operator import itemgetter
from pathlib import Path

import numpy as np

from scada_stream.values import NO_VALUES, STAMP_SLACK_S, VALUE, Values, current, newest
from user_files.errors import InputError

_READ_ROWS = 1024
_GATHERED_GROUPS = 1000


@dataclass
class Spool:
    """It can be pickled, and read by another process."""

    path: Path
    block_sizes: list[int] = field(default_factory=list)

    def append(self, values: Values) -> None:
        try:
            with self.path.open("ab") as file:
                file.write(values[np.argsort(values["time"])].tobytes())
        except OSError as error:
            cause = f"cannot keep the scans here while they are used ({error.strerror})"
            raise InputError(self.path.parent, cause, "Make room, or set TMPDIR to another folder.") from None
        self.block_sizes.append(len(values))

    def in_order(self) -> Iterator[tuple[float, Values]]:
        """Groups of values that share a time."""
        stops = np.cumsum(self.block_sizes).tolist()
        blocks = [self._block(stop - size, stop) for size, stop in zip(self.block_sizes, stops, strict=True)]
        return heapq.merge(*blocks, key=itemgetter(0))

    def _block(self, start: int, stop: int) -> Iterator[tuple[float, Values]]:
        for row in range(start, stop, _READ_ROWS):
            values = np.fromfile(self.path, VALUE, min(_READ_ROWS, stop - row), offset=row * VALUE.itemsize)
            for group in np.split(values, np.flatnonzero(np.diff(values["time"])) + 1):
                yield float(group["time"][0]), group


class SpoolReader:
    """A `ScanSource`."""

    def __init__(self, spool: Spool) -> None:
        self._groups = spool.in_order()
        self._next = next(self._groups, None)

    def until(self, time: float) -> Values:
        due = []
        while self._next and self._next[0] <= time + STAMP_SLACK_S:
            due.append(self._next[1])
            self._next = next(self._groups, None)
            if len(due) > _GATHERED_GROUPS:  # the file may begin days before the recording
                due = [newest(np.concatenate(due))]
        return current(np.concatenate(due), time) if due else NO_VALUES

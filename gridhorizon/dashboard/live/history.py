"""The last minute of some buses, in a ring of fixed size."""

import math

import numpy as np

from topology.grid import Floats, Ints

SPAN_S = 60
MOST_FRAMES_PER_S = 30
MOST_BUS_FRAMES = 3_000_000  # 60 MB of estimates
_EMPTY = np.iinfo(np.int64).min


def frame_stride(rate: int, bus_count: int) -> int:
    """One frame in this many is kept."""
    return math.ceil(max(rate / MOST_FRAMES_PER_S, SPAN_S * rate * bus_count / MOST_BUS_FRAMES))


class History:
    """Values are filed under their frame's number, so two histories are compared frame by frame."""

    def __init__(self, shape: tuple[int, int], rate: int, stride: int) -> None:
        """`shape` is that of one frame: (quantities, buses)."""
        self._stride = stride
        self._frames = np.full(max(1, SPAN_S * rate // stride), _EMPTY)
        self._values = np.zeros((len(self._frames), *shape), np.float32)

    def put(self, frame: int, values: Floats) -> None:
        if frame % self._stride == 0:
            slot = frame // self._stride % len(self._frames)
            self._frames[slot], self._values[slot] = frame, values

    def minute_to(self, frame: int) -> Ints:
        """The frames that would be kept of the minute that ends with this one."""
        return (frame // self._stride + np.arange(1 - len(self._frames), 1)) * self._stride

    def read(self, frames: Ints, bus: int) -> Floats:
        """(quantities, frames) of the bus at this position; NaN for a frame that is not here."""
        slots = frames // self._stride % len(self._frames)
        return np.where(self._frames[slots] == frames, self._values[slots, :, bus].T.astype(float), np.nan)

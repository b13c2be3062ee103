"""What `replay` plays: a recording, once or round and round, or a simulation stamped with the present."""

import math
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace

from pmu_stream.recordings.reading import Recording
from pmu_stream.sample import Sample, frame_number


def laps_of(
    open_again: Callable[[], AbstractContextManager[Recording]], rate: int, *, loop: bool
) -> Generator[Sample, None, None]:
    """Each lap starts one frame after the last one ended."""
    shift_frames = 0
    while True:
        first = last = None
        with open_again() as recording:
            for sample in recording:
                last = frame_number(sample.time, rate)
                first = last if first is None else first
                yield replace(sample, time=(last + shift_frames) / rate) if shift_frames else sample
        if first is None or last is None or not loop:
            return
        shift_frames += last - first + 1


def stamped_now(samples: Iterator[Sample], rate: int) -> Iterator[Sample]:
    """The samples one frame apart, from the moment that the first is asked for."""
    for number, sample in enumerate(samples, math.floor(time.time() * rate)):
        yield replace(sample, time=number / rate)

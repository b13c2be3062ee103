"""Live values between their arrival and the frame from which they count."""

import math
import threading

import numpy as np

from scada_stream.values import NO_VALUES, OLDEST_S, STAMP_SLACK_S, ValueKind, Values, current, newest
from topology.grid import Grid, Ints

_WAITING_VALUES = 500_000  # beyond this, as when frames have stopped, each meter keeps only its newest


class Inbox:
    """One thread may `add` while another takes."""

    def __init__(self, grid: Grid) -> None:
        self.clock_offset_s: float | None = None  # of the last values from the frames, if too far to count
        self._grid, self._lock = grid, threading.Lock()
        self._stamped = self._fresh = self._held = NO_VALUES
        self._places = grid.bus_count + grid.branches.ends.size
        self._given_until = np.full(len(ValueKind) * self._places, -math.inf)  # for each meter
        self._frame_time, self._held_until = -math.inf, math.inf

    def add(self, stamped: Values, fresh: Values) -> None:
        with self._lock:
            self._fresh = newest(np.concatenate([self._fresh, fresh])) if len(fresh) else self._fresh
            if len(stamped):
                waiting = np.concatenate([self._stamped, stamped])
                self._stamped = newest(waiting) if len(waiting) > _WAITING_VALUES else waiting

    def until(self, time: float, host_time: float) -> Values:
        """For the frame at `time`. `host_time` is now, on the clock of the values that have no stamp."""
        if time < self._frame_time:
            self._given_until[:] = -math.inf
        self._frame_time = time
        if not self._lock.acquire(blocking=False):  # a frame never waits
            return NO_VALUES
        stamped, fresh, self._stamped, self._fresh = self._stamped, self._fresh, NO_VALUES, NO_VALUES
        self._lock.release()
        if len(stamped):
            self._hold(stamped, time)
        due = self._release(time) if time + STAMP_SLACK_S >= self._held_until else NO_VALUES
        if not len(fresh):
            return due
        fresh = current(fresh, host_time)
        fresh["time"] = time
        return newest(np.concatenate([due, fresh]))

    def _hold(self, values: Values, time: float) -> None:
        offsets = values["time"] - time
        nearest = float(offsets[np.abs(offsets).argmin()])
        self.clock_offset_s = nearest if abs(nearest) > OLDEST_S else None
        self._held = np.concatenate([self._held, values[offsets <= OLDEST_S]])
        self._held_until = self._held["time"].min(initial=math.inf)

    def _release(self, time: float) -> Values:
        is_due = self._held["time"] <= time + STAMP_SLACK_S
        due, self._held = current(self._held[is_due], time), self._held[~is_due]
        self._held_until = self._held["time"].min(initial=math.inf)
        # A file that comes late, or is read again, must neither undo newer values nor make old ones young.
        due = due[due["time"] > self._given_until[self._meters(due)]]
        self._given_until[self._meters(due)] = due["time"]
        return due

    def _meters(self, values: Values) -> Ints:
        place, on_branch = values["bus"].astype(np.int64), values["branch"] >= 0
        branch = values["branch"][on_branch]
        is_to_end = self._grid.branches.ends[branch, 1] == place[on_branch]
        place[on_branch] = self._grid.bus_count + 2 * branch + is_to_end
        return values["kind"].astype(np.int64) * self._places + place

"""The second that is added to UTC, which SOC has no number for.

Some devices repeat the SOC of 23:59:59 for it. Others give it that of 00:00:00, which then comes twice,
the first time with the flag "leap second pending" and without "occurred". Both are read as 23:59:59 over
again, so that the frames of either kind of device join.
"""

from datetime import UTC, datetime

from pmu_stream.c37118.frames import Stamp

_PENDING, _OCCURRED, _DELETED = 0x10, 0x20, 0x40  # in a stamp's time quality
_DAY_S = 86_400


class LeapSecondWatch:
    """For one stream."""

    def __init__(self) -> None:
        self._last = Stamp()
        self._repeated_second: int | None = None

    def read(self, stamp: Stamp, time_base: int) -> tuple[float, bool]:
        """The UNIX time of the stream's next data frame, and whether that is in an added second."""
        last, self._last = self._last, stamp
        second = stamp.second
        if second == last.second and last.fraction - stamp.fraction >= time_base / 2:
            self._repeated_second = second
        if _starts_a_half_year(second + 1):
            return stamp.time(time_base), self._repeated_second == second
        is_pending = stamp.quality & (_PENDING | _OCCURRED | _DELETED) == _PENDING
        if is_pending and _starts_a_half_year(second) and self._repeated_second not in (second - 1, second):
            return Stamp(second - 1, stamp.fraction).time(time_base), True
        return stamp.time(time_base), False


def _starts_a_half_year(second: int) -> bool:
    """Every leap second so far has come before one of these midnights."""
    if second % _DAY_S:
        return False
    day = datetime.fromtimestamp(second, UTC)
    return day.day == 1 and day.month in (1, 7)

"""From a wall clock's times to UTC, through the hour that is skipped in spring and repeated in autumn.

Only the order of the rows tells the two passes through the repeated hour apart, and the rows that
tell may come an hour later. So on meeting that hour, the table's times are read once more, to find
the line at which the clock goes back.
"""

import math
import re
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo, available_timezones

from user_files.errors import InputError, suggestion

Stamp = tuple[int, float, Hashable]  # a row's line, its wall-clock time as if UTC, and the signal it is of
_NEAR_S = 60  # rows this close follow on each other; a clock that is put back jumps further
_OFFSET = re.compile(r"(?:utc|gmt)?([+-])(0?\d|1[0-4])(?::?([0-5]\d))?", re.IGNORECASE)


def find_zone(name: str) -> tzinfo:
    """An IANA zone in any letter case, or a fixed offset such as UTC-05:00."""
    if fixed := _OFFSET.fullmatch(name.strip()):
        offset = timedelta(hours=int(fixed[2]), minutes=int(fixed[3] or 0))
        return timezone(-offset if fixed[1] == "-" else offset)
    known = {zone.casefold(): zone for zone in sorted(available_timezones())}
    if zone := known.get(name.strip().casefold().replace(" ", "_")):
        return ZoneInfo(zone)
    cities = [zone for key, zone in known.items() if key.endswith(f"/{name.casefold().replace(' ', '_')}")]
    hint = suggestion(cities[0] if cities else name, [zone for zone in known.values() if "/" in zone])
    cure = "Give an IANA name such as America/Chicago, or a fixed offset such as UTC-06:00."
    raise InputError("--timezone", f"there is no zone '{name}'", hint if hint.startswith("Did") else cure)


@lru_cache(4096)
def _offsets_s(zone: tzinfo, minute: int) -> tuple[float, float]:
    """Before and after a change of the clock. They differ only in an hour that is skipped or repeated."""
    wall = datetime(1970, 1, 1, tzinfo=zone) + timedelta(minutes=minute)
    before, after = ((wall.replace(fold=fold).utcoffset() or timedelta()).total_seconds() for fold in (0, 1))
    return before, after


@dataclass
class _Passage:
    """What one series of rows shows of one repeated hour."""

    last_wall: float
    began_in_first: bool
    turn_line: int | None = None  # where the clock goes back
    ended_in_second: bool = False
    is_shuffled: bool = False

    def second_pass_from(self) -> float | None:
        """The line; None if the rows do not settle it."""
        if self.is_shuffled or (self.turn_line is None and self.began_in_first == self.ended_in_second):
            return None
        return self.turn_line or (0 if self.ended_in_second else math.inf)


class WallClock:
    """`read_again` gives the stamps of all the table's rows. It is None for a pipe."""

    def __init__(
        self, zone: tzinfo, place: Callable[[int], str], read_again: Callable[[], Iterable[Stamp]] | None
    ) -> None:
        self._zone, self._place, self._read_again = zone, place, read_again
        self._passages: dict[tuple[Hashable, int], _Passage] | None = None

    def utc(self, line: int, wall: float, series: Hashable = None) -> float:
        before, after = _offsets_s(self._zone, int(wall // 60))
        if before == after:
            return wall - before
        shown = f"{datetime(1970, 1, 1) + timedelta(seconds=wall):%Y-%m-%d %H:%M:%S}"
        cure = "Export the times in UTC, or give --timezone a fixed offset such as UTC-06:00."
        if before < after:
            raise InputError(self._place(line), f"the clocks of {self._zone} skip {shown}", cure)
        cause = f"{shown} comes twice in {self._zone}"
        if self._read_again is None:
            raise InputError(self._place(line), f"{cause}, and a pipe cannot be read ahead", "Name a file.")
        if self._passages is None:
            self._passages = self._trace(self._read_again())
        for key in (None, series):  # the whole table may be in order, or else each signal's rows
            passage = self._passages.get((key, _night(wall)))
            if passage and (turn := passage.second_pass_from()) is not None:
                return wall - (after if line >= turn else before)
        raise InputError(self._place(line), f"{cause}, and the order of the rows does not say which", cure)

    def _trace(self, stamps: Iterable[Stamp]) -> dict[tuple[Hashable, int], _Passage]:
        passages: dict[tuple[Hashable, int], _Passage] = {}
        previous: dict[Hashable, tuple[float, bool]] = {}
        for line, wall, series in stamps:
            before, after = _offsets_s(self._zone, int(wall // 60))
            repeats = before > after
            for key in {None, series}:
                last_wall, last_repeats = previous.get(key, (-math.inf, False))
                previous[key] = wall, repeats
                follows = 0 <= wall - last_wall < _NEAR_S
                if not repeats:
                    if last_repeats:
                        passage = passages[key, _night(last_wall)]
                        passage.ended_in_second = follows
                        passage.is_shuffled |= wall < last_wall
                    continue
                if (key, _night(wall)) not in passages:
                    passages[key, _night(wall)] = _Passage(wall, follows, is_shuffled=wall < last_wall)
                    continue
                passage = passages[key, _night(wall)]
                if wall < passage.last_wall - _NEAR_S and passage.turn_line is None and last_repeats:
                    passage.turn_line = line
                elif wall < passage.last_wall or not last_repeats:
                    passage.is_shuffled = True
                passage.last_wall = wall
        return passages


def _night(wall: float) -> int:
    return round(wall / 86_400)

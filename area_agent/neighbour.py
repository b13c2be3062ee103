"""What an area knows of one neighbour: its messages, whether to wait for the next, and how it stands."""

from collections import Counter
from enum import StrEnum

from area_agent.terms import difference
from coordinator_free_net.messages import BoundaryMessage, Terms
from state_estimators.protocol import Boundary, Event, EventKind


class Standing(StrEnum):
    HEARD = "heard"
    SILENT = "silent"
    MISMATCH = "mismatch"
    SET_ASIDE = "set_aside"


class Neighbour:
    def __init__(self, name: str, terms: Terms, inbox_frames: int, dropped: Counter[str]) -> None:
        self.name, self.terms = name, terms
        self.standing = Standing.SILENT
        self.heard_at: float | None = None
        self.mismatch = ""
        self._inbox: dict[int, Boundary] = {}
        self._inbox_frames, self._dropped = inbox_frames, dropped
        self._latest: int | None = None
        self._absent_frames = self._unused_frames = 0
        self._refused_at = 0.0
        self._is_late = False  # its last message came after that frame was published
        self._announced = (Standing.HEARD, "")

    def take(self, message: BoundaryMessage, concluded: int | None, now: float) -> bool:
        """Whether the message is news from a neighbour that agrees with us."""
        if message.terms != self.terms:
            self._dropped["mismatch"] += 1
            self.refuse(difference(self.terms, message.terms), now)
            return False
        frame = message.frame
        passed = concluded is not None and frame <= concluded
        overtaken = self._latest is not None and 0 <= self._latest - frame <= self.terms.rate
        if frame in self._inbox or (passed and overtaken):
            self._dropped["replayed"] += 1
            return False
        self.heard_at, self._is_late = now, passed
        self._forget_mismatch()
        if not overtaken:
            self._latest = frame
        if passed:
            self._dropped["late"] += 1
            return True
        self._inbox[frame] = Boundary(message.vectors, message.matrices, message.notes, message.ties)
        if len(self._inbox) > self._inbox_frames:
            del self._inbox[next(iter(self._inbox))]
            self._dropped["overflow"] += 1
        return True

    def refuse(self, reason: str, now: float) -> None:
        self.mismatch, self.standing, self._refused_at = reason, Standing.MISMATCH, now

    def review(self, now: float) -> None:
        """A mismatch stands only while it keeps showing: a neighbour that was stopped is just silent."""
        if self.mismatch and now - self._refused_at > 1 + 2 / self.terms.rate:
            self._forget_mismatch()

    def _forget_mismatch(self) -> None:
        if self.mismatch:
            self.mismatch, self.standing = "", Standing.SILENT
            self._absent_frames = self._unused_frames = 0

    def hold_to(self, terms: Terms) -> None:
        if terms != self.terms:
            self.terms, self._inbox = terms, {}

    def start_at(self, frame: int) -> None:
        """A timeline begins: give the neighbour the benefit of the doubt, and forget other timelines."""
        self._inbox = {k: v for k, v in self._inbox.items() if 0 <= k - frame <= self._inbox_frames}
        self._latest = max(self._inbox, default=frame - 1)

    def has(self, frame: int) -> bool:
        return frame in self._inbox

    def is_due(self, frame: int, lag_frames: int) -> bool:
        """Whether its message is worth waiting for: it has not passed this frame, nor fallen far behind."""
        return self._latest is not None and 0 < frame - self._latest <= lag_frames and not self.has(frame)

    def collect(self, frame: int) -> Boundary | None:
        return self._inbox.pop(frame, None)

    def settle(self, heard: bool, set_aside: bool) -> Event | None:
        """Note how a frame went. A lapse becomes an event only once it has lasted."""
        self._absent_frames = 0 if heard else self._absent_frames + 1
        self._unused_frames = 0 if heard and not set_aside else self._unused_frames + 1
        lasting = lasting_frames(self.terms.rate)
        if self._unused_frames == 0:
            self.standing = Standing.HEARD
        elif self.mismatch:
            self.standing = Standing.MISMATCH
        elif self._absent_frames >= lasting:
            self.standing = Standing.SILENT
        elif set_aside and self._unused_frames >= lasting:
            self.standing = Standing.SET_ASIDE
        else:
            return None
        news = (self.standing, self.mismatch if self.standing == Standing.MISMATCH else "")
        if news == self._announced:
            return None
        self._announced = news
        kind, detail = _EVENTS[self.standing]
        if self.standing == Standing.SILENT and self._is_late:
            detail += "; they come, but too late for `deadline_ms`"
        return Event(kind, self.name, news[1] or detail)


def lasting_frames(rate: int) -> int:
    """How long a silence lasts before it is reported: a third of a second, and at least four frames."""
    return max(4, rate // 3)


_EVENTS = {
    Standing.HEARD: (EventKind.NEIGHBOUR_BACK, ""),
    Standing.SILENT: (EventKind.NEIGHBOUR_SILENT, "no message in time"),
    Standing.MISMATCH: (EventKind.NEIGHBOUR_MISMATCH, ""),
    Standing.SET_ASIDE: (EventKind.NEIGHBOUR_SET_ASIDE, "its values do not fit this area's own measurements"),
}

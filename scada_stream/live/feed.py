"""An area's live SCADA: a reader process that is kept running, the values it brings, and how it fares."""

import re
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection

import numpy as np
from structlog.typing import FilteringBoundLogger

from scada_stream.live.inbox import Inbox
from scada_stream.live.source import News, Source
from scada_stream.values import Values

SILENT_S = 30.0  # or three polls, if that is longer
_STARTING_S = 5.0  # before a source that is not there yet is worth an event
_STUCK_S = 60.0
_RESTART_PAUSE_S = 1.0
_SKIP_SHOWN_S = 60.0
_WARNINGS_KEPT = 1000

Announce = Callable[[str, str, str], None]  # an event's kind, subject and detail


class ScadaFeed:
    """A `ScanSource`. Nothing that the source does reaches the caller as an error or a delay."""

    def __init__(self, source: Source, log: FilteringBoundLogger, announce: Announce) -> None:
        self.source, self._log, self._announce = source, log, announce
        self.values = self.withdrawn = self.skipped_files = self.restarts = 0
        self._inbox = Inbox(source.grid)
        self._started_at = time.monotonic()
        self._heard_at: float | None = None
        self._fault, self._announced = "not started yet", ""
        self._last_skipped: tuple[str, float] | None = None
        self._warned: set[str] = set()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._keep_reading, name="scada", daemon=True)
        self._thread.start()

    def until(self, frame_time: float, /) -> Values:
        return self._inbox.until(frame_time, time.time())

    def close(self, *, wait: bool = True) -> None:
        self._closing.set()
        self._thread.join(_STARTING_S * wait)

    @property
    def is_connected(self) -> bool:
        return not self._fault

    @property
    def age_s(self) -> float:
        """Since the last usable value, or else since the start."""
        return time.monotonic() - (self._heard_at or self._started_at)

    def state(self) -> str:
        return f"{self.age_s:.0f} s ago" if self._heard_at else "none yet"

    def troubles(self) -> list[str]:
        troubles = [f"SCADA: {outage}"] if (outage := self._outage()) else []
        if (skipped := self._last_skipped) and time.monotonic() - skipped[1] < _SKIP_SHOWN_S:
            troubles.append(f"SCADA: skipped {skipped[0]}")
        return troubles

    def _outage(self) -> str:
        if self._fault:
            return self._fault
        if self.age_s > (silent_s := max(SILENT_S, 3 * self.source.poll_s)):
            return f"no good value for over {silent_s:g} s"
        if (offset_s := self._inbox.clock_offset_s) is not None:
            side = "ahead of" if offset_s > 0 else "behind"
            return f"the scans' times are {abs(offset_s) / 60:.0f} min {side} the frames', and do not count"
        return ""

    def _keep_reading(self) -> None:
        while not self._closing.is_set():
            try:
                self._run_reader()
            except (EOFError, OSError) as error:
                self._fault, self.restarts = "its reader stopped, and is being restarted", self.restarts + 1
                self._warn(f"The reader stopped: {error!r}")
                self._review()
                self._closing.wait(_RESTART_PAUSE_S)

    def _run_reader(self) -> None:
        ours, theirs = socket.socketpair()
        with Connection(ours.detach()) as connection:
            with theirs:
                reader = subprocess.Popen(
                    # -P: a folder named like one of our packages, where the user stands, must not shadow it.
                    [sys.executable, "-P", "-m", "scada_stream.live.reader", str(theirs.fileno())],
                    pass_fds=[theirs.fileno()],
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                    start_new_session=True,  # Ctrl-C and SIGHUP are for the area
                )
            try:
                connection.send(self.source)
                self._listen(connection)
            finally:
                reader.kill()
                with suppress(subprocess.TimeoutExpired):  # a hung network drive may hold it
                    reader.wait(_STARTING_S)

    def _listen(self, connection: Connection) -> None:
        alive_at = time.monotonic()
        while not self._closing.is_set():
            if connection.poll(0.1):
                self._take(connection.recv())
                alive_at = time.monotonic()
            elif time.monotonic() - alive_at > _STUCK_S:
                raise TimeoutError(f"it was stuck for {_STUCK_S:g} s")
            self._review()

    def _take(self, news: News) -> None:
        self._fault = news.fault
        if count := len(news.stamped) + len(news.fresh):
            self._inbox.add(news.stamped, news.fresh)
            good = sum(int(np.isfinite(values["value"]).sum()) for values in (news.stamped, news.fresh))
            self.values, self.withdrawn = self.values + good, self.withdrawn + count - good
            self._heard_at = time.monotonic() if good else self._heard_at
        for name, error in news.skipped:
            self.skipped_files += 1
            self._last_skipped = name, time.monotonic()
            self._announce("scada_file_skipped", name, error)
        for warning in news.warnings:
            self._warn(warning)

    def _review(self) -> None:
        outage = self._outage()
        is_starting = not self._heard_at and self.age_s < _STARTING_S
        if bool(outage) != bool(self._announced) and not is_starting:
            self._announced = outage
            self._announce("scada_silent" if outage else "scada_back", self.source.area.name, outage)

    def _warn(self, text: str) -> None:
        """Once, although each scan may give the same cause."""
        key = re.sub(r"line [\d,]+|about [\d.e+-]+", "", text)
        if key not in self._warned and len(self._warned) < _WARNINGS_KEPT:
            self._warned.add(key)
            self._log.warning("scada_source", detail=text)

"""All of an area's sources as one series of per-unit samples, driven by the area's own poll loop."""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
from structlog.typing import FilteringBoundLogger

from pmu_stream.c37118.configuration import Configuration
from pmu_stream.c37118.decoder import Data
from pmu_stream.c37118.status import is_invalid, is_mistimed
from pmu_stream.live.alignment import Arrival, LiveAligner, LosslessAligner, is_nearest_to_slot
from pmu_stream.live.client import Client
from pmu_stream.live.plausibility import Plausibility
from pmu_stream.live.sockets import Watched
from pmu_stream.live.wiring import Wiring, absent_stations, repeated_signals, unmended_faults
from pmu_stream.sample import Sample, frame_number
from topology.grid import Bools
from topology.system import Area, System
from topology.system_file.stream_url import parse_stream_url
from user_files.errors import InputError, listing

TROUBLES = (
    "skipped_bytes",  # garbage, and frames with a wrong checksum
    "unreadable_frames",
    "other_stream_frames",
    "late_frames",  # after the wait for the other sources
    "stray_frames",  # stamped far from the other sources
    "invalid_blocks",
    "mistimed_blocks",
    "disconnects",
)
_REPEAT_WARNING_S = 60.0
_DROP_ADVICE = {
    "late": "Its frames come after the wait for them is over. Raise `source_wait_ms`.",
    "stray": "Its time stamps disagree with the other sources'. Check its clock.",
}


class AreaFeed:
    """`pump` raises InputError if, at the start, the sources offer none of the area's channels.

    Any lesser or later mismatch with the system file is logged, and leaves those channels missing.
    """

    def __init__(
        self,
        system: System,
        area: Area,
        urls: Sequence[str],
        *,
        lossless: bool,
        log: FilteringBoundLogger,
        corrects_channels: bool = False,
    ) -> None:
        self._system, self._area, self._log, self._lossless = system, area, log, lossless
        self.counters: Counter[str] = Counter(dict.fromkeys(TROUBLES, 0))
        with ExitStack() as opened:
            self._clients = []
            for url in dict.fromkeys(map(parse_stream_url, urls)):
                self._clients.append(Client(url, self.counters, log, lossless=lossless))
                opened.callback(self._clients[-1].close)
            self._opened = opened.pop_all()
        count = len(self._clients)
        wait_ms = system.spec.source_wait_ms
        wait_s = 0.5 / system.rate if wait_ms is None else wait_ms / 1000
        self._live = LiveAligner(count, system.rate, wait_s, self.counters, time.time() - time.monotonic())
        self._in_step = LosslessAligner(count, system.rate)
        self._wirings: dict[int, Wiring] = {}
        self._screens: dict[int, Plausibility] = {}
        self._was_ever_wired, self._corrects_channels = False, corrects_channels
        self._warned_at: dict[tuple[int, str], float] = {}

    @property
    def connected(self) -> bool:
        """Whether any source is."""
        return any(client.connected for client in self._clients)

    @property
    def ended(self) -> bool:
        return all(client.ended for client in self._clients) and not any(self._in_step.queues)

    def watched(self) -> Watched:
        return [entry for _, client in self._wanted() for entry in client.watched()]

    def next_wakeup(self) -> float | None:
        wakeups = [self._live.next_wakeup(), *(client.next_wakeup() for _, client in self._wanted())]
        return min((wakeup for wakeup in wakeups if wakeup is not None), default=None)

    def pump(self, now: float) -> list[Arrival]:
        arrivals = []
        for index, client in self._wanted():
            for data in client.pump(now):
                sample = self._convert(index, data, now)
                if sample is None:
                    continue
                if len(self._clients) == 1:
                    arrivals.append((sample, now))
                elif self._lossless:
                    self._in_step.queues[index].append(sample)
                elif reason := self._live.add(index, sample, data.configuration.rate, now):
                    self._warn(index, f"source_{reason}", now, _DROP_ADVICE[reason])
        if self._lossless:
            return arrivals + self._in_step.release([client.ended for client in self._clients], now)
        return arrivals + self._live.release(now)

    def remodel(self, system: System, area: Area, convert: Callable[[Sample], Sample]) -> None:
        """Go on, live and on the same connections, for another model. `convert` is for samples under way."""
        self._system, self._area, self._wirings, self._screens = system, area, {}, {}
        self._live.convert(convert)

    def close(self) -> None:
        self._opened.close()

    def _wanted(self) -> list[tuple[int, Client]]:
        """A lossless source that is ahead of the others is left unread, which bounds its queue."""
        return [(k, client) for k, client in enumerate(self._clients) if not self._in_step.queues[k]]

    def _convert(self, index: int, data: Data, now: float) -> Sample | None:
        wiring = self._wirings.get(index)
        if wiring is None or wiring.configuration is not data.configuration:
            wiring = self._rewire(index, data.configuration)
        stamp, rate = data.time, self._system.rate
        if data.configuration.rate > rate:
            if not is_nearest_to_slot(stamp, data.configuration.rate, rate):
                return None
            stamp = frame_number(stamp, rate) / rate
        status = data.readings.status
        invalid, mistimed = is_invalid(status), is_mistimed(status, data.frame)
        if not self._lossless and (invalid.any() or mistimed.any()):
            self._note_flags(index, "invalid", invalid & wiring.used_blocks, now)
            self._note_flags(index, "mistimed", mistimed & ~invalid & wiring.used_blocks, now)
        sample = wiring.sample(stamp, data.readings, invalid, mistimed)
        if self._lossless:
            return sample
        if data.is_leap_second:
            sample = replace(sample, is_leap_second=True)
        screen = self._screens[index]
        sample = screen.screen(sample)
        self._report(screen.new_problems())
        if self._corrects_channels and screen.held_count:
            screens = self._screens.values()
            if sum(each.proven_count for each in screens) > sum(each.held_count for each in screens):
                screen.let_through()
        return sample

    def _rewire(self, index: int, configuration: Configuration) -> Wiring:
        known = self._wirings.get(index)
        if known and known.configuration == configuration:
            known.configuration = configuration
            return known
        system, area, url = self._system, self._area, str(self._clients[index].url)
        wiring = self._wirings[index] = Wiring(system, area, configuration, url)
        self._screens[index] = Plausibility(system, area, wiring.rows)
        wirings = list(self._wirings.values())
        self._was_ever_wired |= bool(wiring.tied)
        problems = unmended_faults(wirings) if any(each.faults for each in wirings) else []
        if len(wirings) == len(self._clients):
            problems += absent_stations(system, area, wirings)
            if problems and (self._lossless or not self._was_ever_wired):
                raise problems[0]
        if not self._lossless:
            self._report(problems)
        if repeated := repeated_signals(wirings):
            advice = f"Several sources have {listing(repeated)}. They are taken for copies of one device."
            self._log.warning("pmu_in_several_sources", detail=advice)
        if configuration.rate % system.rate:
            advice = f"It sends {configuration.rate:g} frames a second, not a multiple of {system.rate}."
            self._log.warning("source_rate", source=url, detail=advice)
        return wiring

    def _note_flags(self, index: int, flag: str, flagged: Bools, now: float) -> None:
        blocks = np.flatnonzero(flagged)
        self.counters[f"{flag}_blocks"] += len(blocks)
        if blocks.size and self._may_warn(index, f"pmu_{flag}", now):
            names = self._wirings[index].configuration.station_names
            stations = listing(names[block] for block in blocks)
            self._warn(index, f"pmu_{flag}", now, f"Left out while the device flags it so: {stations}.")

    def _may_warn(self, index: int, event: str, now: float) -> bool:
        return now - self._warned_at.get((index, event), -math.inf) >= _REPEAT_WARNING_S

    def _warn(self, index: int, event: str, now: float, detail: str) -> None:
        if self._may_warn(index, event, now):
            self._warned_at[index, event] = now
            self._log.warning(event, source=str(self._clients[index].url), detail=detail)

    def _report(self, problems: Iterable[InputError]) -> None:
        for problem in dict.fromkeys(map(str, problems)):
            self._log.error("mapping_problem", detail=problem)

"""Listening to running areas, as the dashboard and `gridhorizon status` do."""

import math
import time
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np

from area_agent.limits.flows import FLOW_QUANTITIES, branch_digest
from coordinator_free_net.keys import viewer_keys
from coordinator_free_net.messages import EstimateMessage
from coordinator_free_net.viewer import Viewer
from gridhorizon.api.messages import python_errors, warn
from gridhorizon.api.results import Snapshot
from gridhorizon.api.systems import File, as_system
from gridhorizon.commands.options import keys_folder
from gridhorizon.jobs.area_status import ask_areas
from gridhorizon.results.data_frames import data_frame
from gridhorizon.results.findings import Finding
from pmu_stream.recordings.reading import warning_once
from pmu_stream.sample import frame_number
from state_estimators.protocol import QUALITY_NAMES
from topology.system import Area, System
from user_files.errors import InputError, listing

if TYPE_CHECKING:
    from pandas import DataFrame

_QUALITY_NAMES = np.array([*QUALITY_NAMES, "missing"])
_BACKLOG_S = 10  # of frames that wait for a slow caller
_LATEST_S = 5  # a frame further back than this is no straggler: time has jumped
_MOST_EVENTS = 10_000
_MOST_READS = 50  # at a go, so that a flood cannot hold up a frame
_STATUS_COLUMNS = (
    "method",
    "frame_time",
    "frames",
    "frames_per_s",
    "latency_ms",
    "deadline_misses",
    "degraded_buses",
)


@dataclass
class _Gathering:
    due: float  # on the monotonic clock
    shares: dict[str, tuple[Area, EstimateMessage]] = field(default_factory=dict)


class Subscription:
    """Running areas' estimates, put together by frame. `subscribe` makes one. Use it from one thread."""

    def __init__(
        self, system: System, names: list[str], keys: Path | None, wait_s: float, timeout_s: float | None
    ) -> None:
        self.system, self._wait_s, self._timeout_s = system, wait_s, timeout_s
        self._areas = {name: system.area(name) for name in names}
        self._rows = np.sort(np.concatenate([area.bus_rows for area in self._areas.values()]))
        self._frames: dict[int, _Gathering] = {}
        self._given: int | None = None
        self._events: deque[Finding] = deque(maxlen=_MOST_EVENTS)
        self._warn, self._is_closed = warning_once(warn), False
        self._addresses = {name: system.addresses(name).publish for name in names}
        self._viewer = Viewer(self._addresses, keys=viewer_keys(keys, names) if keys else None)

    @property
    def dropped(self) -> Counter[str]:
        """What was not used, by cause: such as `late` messages, and frames in a `backlog`."""
        return self._viewer.dropped

    def receive(self, timeout_s: float | None = None) -> Snapshot | None:
        """The next frame; None if there is none after `timeout_s`. By default it waits for ever."""
        if self._is_closed:
            raise InputError("receive", "this subscription is closed", "Make a new one.")
        give_up = math.inf if timeout_s is None else time.monotonic() + timeout_s
        self._read(0)
        while True:
            now, due = time.monotonic(), math.inf
            if self._frames:
                frame = self._oldest()
                gathering = self._frames[frame]
                is_whole = sum(area.own_count for area, _ in gathering.shares.values()) >= len(self._rows)
                if is_whole or now >= (due := gathering.due):
                    self._given = frame
                    return self._snapshot(list(self._frames.pop(frame).shares.values()))
            if now >= give_up:
                return None
            self._read(min(give_up - now, due - now, 1.0))

    def _oldest(self) -> int:
        """In the order of time, but for a jump back."""
        first = next(iter(self._frames))
        return min(frame for frame in self._frames if frame >= first - _LATEST_S * self.system.rate)

    def _read(self, timeout_s: float) -> None:
        for turn in range(_MOST_READS):
            if not (messages := self._viewer.receive(0 if turn else timeout_s)):
                break
            for message in messages:
                if isinstance(message, EstimateMessage):
                    self._take(message)
        for name, refusal in self._viewer.refusals.items():
            self._warn(f"Area {name} cannot be heard: {refusal}.")

    def _take(self, message: EstimateMessage) -> None:
        system, own = self.system, self._areas[message.sender]
        # A centralized method speaks for the whole grid, at the first area's address.
        area = own if len(message.buses) == own.own_count else system.whole
        if not np.array_equal(message.buses, area.buses):
            self.dropped["other_buses"] += 1
            self._warn(f"Area {message.sender} runs on another system file: it has other buses.")
            return
        self._events += (Finding(e.time, area.name, e.kind, e.subject, e.detail) for e in message.events)
        frame = frame_number(message.time, system.rate)
        if self._given is not None and 0 <= self._given - frame <= _LATEST_S * system.rate:
            self.dropped["late"] += 1
            return
        gathering = self._frames.setdefault(frame, _Gathering(time.monotonic() + self._wait_s))
        gathering.shares[message.sender] = area, message
        if len(self._frames) > (_BACKLOG_S + self._wait_s) * system.rate:
            self._given = self._oldest()
            del self._frames[self._given]
            self.dropped["backlog"] += 1

    def _snapshot(self, shares: list[tuple[Area, EstimateMessage]]) -> Snapshot:
        system, rows = self.system, self._rows
        values, quality = np.full((4, len(system.buses)), np.nan), np.full(len(system.buses), -1)
        for area, message in shares:
            values[:, area.bus_rows] = message.vm_pu, message.va_deg, message.vm_std, message.va_std_deg
            quality[area.bus_rows] = message.quality
        vm_pu, va_deg, vm_std, va_std_deg = values[:, rows]
        events = tuple(self._events)
        self._events.clear()
        return Snapshot(
            system,
            shares[0][1].time,
            system.buses[rows],
            vm_pu * np.exp(1j * np.radians(va_deg)),
            vm_std,
            va_std_deg,
            _QUALITY_NAMES[quality[rows]],
            events,
            (),
            partial(_flow_table, system, shares),
        )

    def __iter__(self) -> Iterator[Snapshot]:
        while not self._is_closed:
            if (snapshot := self.receive(self._timeout_s)) is None:
                places = listing(self._addresses.values(), 3)
                raise TimeoutError(f"no estimate came for {self._timeout_s:g} s from {places}")
            yield snapshot

    def close(self) -> None:
        if not self._is_closed:
            self._is_closed = True
            self._viewer.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Subscription to {listing(self._areas, 6)}{', closed' * self._is_closed}>"


def _flow_table(system: System, shares: list[tuple[Area, EstimateMessage]]) -> "DataFrame":
    """A tie line is given by its from bus's area, if that knows it."""
    grid = system.grid
    flows = np.full((len(FLOW_QUANTITIES), len(grid.branches.ends)), np.nan)
    for area, message in shares:
        sent = message.flows
        if (
            sent is not None
            and sent.shape[1] == len(area.branch_rows)
            and message.flows_of == branch_digest(area)
        ):
            is_own = area.grid.branches.ends[:, 0] < area.own_count
            counts = ~np.isnan(sent[0]) & (is_own | np.isnan(flows[0, area.branch_rows]))
            flows[:, area.branch_rows[counts]] = sent[:, counts]
    from_bus, to_bus = system.buses[grid.branches.ends].T
    circuits = [int(name.partition("#")[2] or 1) for name, _ in grid.end_names]
    labels = {"time": shares[0][1].time, "from_bus": from_bus, "to_bus": to_bus, "circuit": circuits}
    return data_frame(labels | dict(zip(FLOW_QUANTITIES, flows, strict=True)))


def _names(system: System, areas: Iterable[str] | str | None) -> list[str]:
    if areas is None:
        return [system.spec.bundle] if system.spec.bundle else list(system.area_names)
    if not (names := [areas] if isinstance(areas, str) else list(dict.fromkeys(areas))):
        raise InputError("areas", "there are none", f"Choose from {listing(system.area_names)}.")
    return names


def _require_seconds(**spans: float | None) -> None:
    for name, seconds in spans.items():
        if seconds is not None and not 0 <= seconds < math.inf:
            raise InputError(name, f"it cannot be {seconds}", "Give seconds.")


@python_errors()
def subscribe(
    system: System | File,
    areas: Iterable[str] | str | None = None,
    *,
    keys: File | None = None,
    wait_s: float = 0.25,
    timeout_s: float | None = None,
) -> Subscription:
    """Follow running areas, by default all, through their restarts. Iterating gives a `Snapshot` a frame.

    A frame waits up to `wait_s` for its last area; the buses of one that is silent are NaN, with the quality
    "missing". Iterating raises TimeoutError if nothing comes for `timeout_s`. `keys` is a folder with a
    viewer's CURVE keys, in place of the system's.

    While the areas of `grid.toml` run:

    >>> with gridhorizon.subscribe("grid.toml", timeout_s=30) as live:
    ...     for now in live:
    ...         if "missing" not in now.quality:
    ...             break
    >>> now.voltage_table().bus.size
    14
    """
    system = as_system(system)
    _require_seconds(wait_s=wait_s, timeout_s=timeout_s)
    folder = keys_folder(system, None if keys is None else Path(keys))
    return Subscription(system, _names(system, areas), folder, wait_s, timeout_s)


@python_errors()
def status(
    system: System | File,
    areas: Iterable[str] | str | None = None,
    *,
    keys: File | None = None,
    wait_s: float = 2.0,
) -> "DataFrame":
    """How the running areas are doing, as `gridhorizon status` finds it: a row for each, with its `faults`.

    While the areas of `grid.toml` run:

    >>> gridhorizon.status("grid.toml", wait_s=30).well.tolist()
    [True, True, True, True]
    """
    system = as_system(system)
    _require_seconds(wait_s=wait_s)
    folder = keys_folder(system, None if keys is None else Path(keys))
    answers = ask_areas(system, _names(system, areas), folder, wait_s)
    figures = [asdict(answer.status) if answer.status else {} for answer in answers]
    return data_frame(
        {
            "area": [answer.area for answer in answers],
            "well": [not answer.faults for answer in answers],
            "faults": [", ".join(answer.faults) for answer in answers],
        }
        | {name: [each.get(name, np.nan) for each in figures] for name in _STATUS_COLUMNS}
    )

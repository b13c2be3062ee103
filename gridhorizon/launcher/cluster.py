"""The areas and the replayer as processes of their own. The launcher only starts, watches and stops them."""

import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from multiprocessing.connection import wait
from typing import Self

from area_agent.plan import working_areas
from area_agent.report import Report
from gridhorizon.errors import RunError
from gridhorizon.jobs.method_choice import find_method
from gridhorizon.launcher import notes
from gridhorizon.launcher.children import Child
from gridhorizon.launcher.ports import on_free_ports
from scada_stream.spool import Spool
from state_estimators.protocol import Calibration, Options
from topology.system import System
from user_files.errors import listing

REPLAYER = "the replayer"
SILENCE_LIMIT_S = 30.0
_LAST_FRAME_PATIENCE_S = 10.0
_BLAME_PATIENCE_S = 5.0
_POLL_S = 0.1


class Cluster:
    """Use it from one thread. `system` has the addresses that the children really use."""

    def __init__(
        self,
        system: System,
        source: notes.Recorded | notes.Simulated,
        method: str,
        options: Options,
        *,
        live: bool,
        calibrations: Mapping[str, Calibration] | None = None,
        scans: Mapping[str, Spool] | None = None,
    ) -> None:
        self.areas = working_areas(system, find_method(method))
        self._method, self._options, self._live = method, options, live
        self._calibrations = dict(calibrations or {})  # the newest, so that a restarted area has it
        self._scans = scans or {}
        self._children: dict[str, Child] = {}
        with ExitStack() as stack:
            self.system = stack.enter_context(on_free_ports(system))
            stack.callback(self._stop_all)
            # All are started before any is given its job, since a large job blocks until it is read.
            self._children[""] = Child(REPLAYER, reads_input=True)
            for area in self.areas:
                self._children[area.name] = Child(f"area {area.name}")
            self._children[""].tell(notes.ReplayJob(self.system, source, live))
            for area in self.areas:
                self._give_job(area.name)
            self._closing = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.close()

    def process_id(self, area: str) -> int | None:
        return self._children[area].process.pid if area in self._children else None

    def stop_area(self, name: str) -> None:
        if name and name in self._children:
            self._children.pop(name).stop()

    def start_area(self, name: str) -> None:
        if name not in self._children:
            self._children[name] = Child(f"area {name}")
            self._give_job(name)

    def disturb(self, disturbance: notes.Disturbance) -> None:
        """The answer comes through `poll`, as a `Disturbed`."""
        self._children[""].tell(disturbance)

    def poll(self, timeout_s: float = _POLL_S) -> list[notes.Note]:
        """What the children have said. Raises `RunError` if one has died or stopped responding."""
        ready = wait([child.connection for child in self._children.values()], timeout_s)
        heard, now = [], time.monotonic()
        for child in self._children.values():
            if child.connection in ready:
                heard.append(self._read(child))
            elif now - child.heard_at > SILENCE_LIMIT_S * (1 + len(self._children) // 16):
                raise RunError(f"{child.label} (process {child.process.pid}) has stopped responding")
        for note in heard:
            if isinstance(note, notes.Published) and note.report.calibration:
                self._calibrations[note.report.area] = note.report.calibration
        return [note for note in heard if not isinstance(note, notes.Heartbeat)]

    def frames(self, on_note: Callable[[notes.Note], None]) -> Iterator[list[Report]]:
        """Each frame's reports, in the order of `areas`, until the replayer's last frame."""
        waiting: dict[str, deque[Report]] = {area.name: deque() for area in self.areas}
        last_frame = done_frame = None
        moved_at = time.monotonic()
        while last_frame is None or done_frame != last_frame:
            heard = self.poll()
            for note in heard:
                on_note(note)
                if isinstance(note, notes.Published):
                    waiting[note.report.area].append(note.report)
                elif isinstance(note, notes.Finished):
                    last_frame = note.last_frame
            while all(waiting.values()):
                oldest = min(queue[0].frame for queue in waiting.values())
                reports = [queue.popleft() for queue in waiting.values() if queue[0].frame == oldest]
                if len(reports) == len(waiting):
                    done_frame = oldest
                    yield reports
            if heard:
                moved_at = time.monotonic()
            elif (
                self._live and last_frame is not None and time.monotonic() - moved_at > _LAST_FRAME_PATIENCE_S
            ):
                behind = listing(name for name, queue in waiting.items() if not queue)
                raise RunError(f"the recording has ended, and its last frames never came out of {behind}")

    def _read(self, child: Child) -> notes.Note:
        try:
            return child.read()
        except RunError as error:
            # The replayer fails when an area does, and may be heard first. Let the area own up.
            if child.label == REPLAYER and error.status == 1 and not child.process.poll():
                areas = {area.connection: area for area in self._children.values() if area is not child}
                give_up = time.monotonic() + _BLAME_PATIENCE_S
                while (left_s := give_up - time.monotonic()) > 0:
                    ready = wait(list(areas), left_s)
                    for connection, area in areas.items():
                        if connection in ready:
                            area.read()
            raise

    def _give_job(self, name: str) -> None:
        learnt, scans = self._calibrations.get(name), self._scans.get(name)
        self._children[name].tell(
            notes.AreaJob(self.system, name, self._method, self._options, self._live, learnt, scans)
        )

    def _stop_all(self) -> None:
        for child in self._children.values():
            child.process.kill()
        for child in self._children.values():
            child.stop()

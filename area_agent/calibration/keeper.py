"""`--calibration FILE`: what each area starts from, and keeping the file up to date beside the frames."""

import shutil
import threading
import time
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Self

from structlog.typing import FilteringBoundLogger

from area_agent.agent import Agent
from area_agent.calibration.entry import Entry, calibration_for, newest_first, next_entry
from area_agent.calibration.file import Content, locked, read_calibrations, write_calibrations
from area_agent.operations.array_file import UnusableError, aside_name, require_place
from area_agent.report import LoggedEvent, Report
from state_estimators.methods import Method
from state_estimators.protocol import Calibration, Event, EventKind, ModelError, Options
from topology.formats.matpower_writer import matpower_text
from topology.system import Area, System
from user_files.errors import InputError

Frames = Iterable[list[Report]]

_REST_PER_WRITE = 20  # times as long as a write took, so that a fast run is not spent writing
_RETRY_S = 5.0
_CLOSING_PATIENCE_S = 30.0


class CalibrationKeeper:
    """Give `recalled` to the areas and `take` their reports. Leaving it writes whatever is still unsaved."""

    def __init__(
        self,
        path: Path,
        system: System,
        areas: Sequence[Area],
        method: Method,
        options: Options,
        log: FilteringBoundLogger,
    ) -> None:
        self._path, self._rate, self._log, self._run = path, system.rate, log, time.time()
        # A calibration is tried on these, so that one that a method refuses never touches a working area.
        trials = [Agent(system, area, method, options, live=False) for area in areas]
        if not all(trial.calibrates for trial in trials):
            cure = "Leave it out, or choose --method hybrid."
            raise InputError("--calibration", f"method {method.name} learns no calibration", cure)
        require_place(path, "a calibration")
        self.events: list[Event] = []  # for the next report
        self.recalled: dict[str, Calibration] = {}
        self.failure: OSError | None = None  # of the last write
        self._subject = areas[0].name
        with locked(path):
            entries = self._read().entries
            for trial in trials:
                self._try(trial, entries)
        own = (entry for entry in reversed(newest_first(entries)) if entry.area in self.recalled)
        self._entries = {entry.area: entry for entry in own}
        self._learnt: frozenset[str] = frozenset()  # the areas whose entries are from this run
        self.keep_case(system)
        self._unsaved, self._closing = threading.Event(), threading.Event()
        self._writer = threading.Thread(target=self._write_when_due, name="calibration", daemon=True)
        self._writer.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failed: object, *_: object) -> None:
        self._closing.set()
        self._unsaved.set()
        self._writer.join(_CLOSING_PATIENCE_S)
        if failed:
            return
        if self.failure or self._writer.is_alive():
            cause = self.failure.strerror if self.failure else "another process holds its lock"
            raise OSError(0, f"the newest calibration is not saved ({cause})", str(self._path))
        if not self._learnt:
            self._log.warning("calibration_unchanged", detail="too few frames came to learn from")

    def troubles(self) -> list[str]:
        failure = self.failure
        return [f"the calibration is not being saved to {self._path} ({failure.strerror})"] if failure else []

    def keep_case(self, system: System) -> None:
        """The case goes into the file, so that it can be corrected wherever the file is taken."""
        self._case = zlib.compress(matpower_text(system.grid).encode())

    def take(self, report: Report) -> None:
        """Never waits for the disk."""
        if calibration := report.calibration:
            last, seconds = self._entries.get(report.area), calibration.frame / self._rate
            self._entries[report.area] = next_entry(last, calibration, seconds, self._run)
            self._learnt |= {report.area}
            self._unsaved.set()

    def watch(self, frames: Frames) -> Frames:
        """Take a run's reports on their way, and add this file's events to them."""
        for reports in frames:
            for report in reports:
                self.take(report)
            while self.events:
                event = self.events.pop(0)
                reports = [
                    replace(r, events=(*r.events, event)) if r.area == event.subject else r for r in reports
                ]
            yield reports

    def _read(self) -> Content:
        try:
            return read_calibrations(self._path)
        except FileNotFoundError:
            return Content()
        except UnusableError as error:
            self._announce(self._subject, str(error), self._path.rename(aside_name(self._path)))
            return Content()

    def _try(self, trial: Agent, entries: Sequence[Entry]) -> None:
        if calibration := calibration_for(trial.model, entries):
            try:
                trial.recall(calibration)
            except ModelError as error:
                # A copy, since the other areas' entries stay in use.
                self._announce(trial.name, error.cause, shutil.copy2(self._path, aside_name(self._path)))
                return
            self.recalled[trial.name] = calibration
            channels = f"{len(calibration.channels)} of {len(trial.model.channel_names)}"
            self._log.info("calibration_recalled", area=trial.name, channels=channels)

    def _announce(self, area: str, cause: str, kept: Path | str) -> None:
        kind = EventKind.CALIBRATION_SET_ASIDE
        self._log.warning(kind.value, detail=cause, kept_as=str(kept))
        self.events.append(LoggedEvent(kind, area, f"{cause}; kept as {kept}"))

    def _write_when_due(self) -> None:
        saved: list[Entry] = []
        is_last = False
        while not is_last:
            self._unsaved.wait()
            self._unsaved.clear()
            is_last, began = self._closing.is_set(), time.monotonic()
            news = [self._entries[area] for area in sorted(self._learnt)]
            if news != saved and self._write(news):
                saved = news
            if self.failure:
                self._unsaved.set()
            self._closing.wait(_RETRY_S if self.failure else _REST_PER_WRITE * (time.monotonic() - began))

    def _write(self, news: list[Entry]) -> bool:
        try:
            with locked(self._path):
                write_calibrations(self._path, self._read().with_entries(news, self._case))
        except OSError as error:
            if not self.failure:
                self._log.error("output_failing", output=str(self._path), cause=error.strerror)
            self.failure = error
            return False
        if self.failure:
            self._log.info("output_recovered", output=str(self._path))
        self.failure = None
        return True


@contextmanager
def keeping(
    path: Path | None,
    system: System,
    areas: Sequence[Area],
    method: Method,
    options: Options,
    log: FilteringBoundLogger,
) -> Iterator[tuple[dict[str, Calibration], Callable[[Frames], Frames]]]:
    """For a finite run: what its areas start from, and what to pass its frames through."""
    if path is None:
        yield {}, iter
    else:
        with CalibrationKeeper(path, system, areas, method, options, log) as keeper:
            yield keeper.recalled, keeper.watch

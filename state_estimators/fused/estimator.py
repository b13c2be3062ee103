"""One area's `fused` estimator: its own filter, then the neighbours' word, then the verdicts."""

import cmath
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from state_estimators.fused import memory
from state_estimators.fused.conflict import Conflict, find_conflict
from state_estimators.fused.fusion import Borders, Fusion
from state_estimators.fused.grading import Grading, with_doubt
from state_estimators.fused.history import History
from state_estimators.fused.ladder import Ladder
from state_estimators.fused.modes import Modes, real_rows
from state_estimators.fused.motion import Motion
from state_estimators.fused.rows import ZERO_SIGMAS, Rows
from state_estimators.fused.tracker import Tracked, Tracker
from state_estimators.fused.watch import Watch
from state_estimators.protocol import (
    AreaModel,
    BadDatum,
    Bools,
    Boundary,
    Complexes,
    Estimate,
    Event,
    EventKind,
    Floats,
    Frame,
    ModelError,
    Options,
)

ABSENT_S, ABSENT_FRAMES = 0.2, 4  # a channel missing for both is no longer filled in
KEPT_MODES = 3  # sets of rows whose modes are kept for their return
QUIET_S = 2.0  # between two disturbances that are announced apart
USUAL_VOLTAGE = (0.7, 1.3)  # pu


@dataclass(slots=True, eq=False)
class _Pending:
    """A frame between `update` and `estimate`."""

    readings: Complexes  # in real deviations
    scale: float
    arrived: Bools
    possible: Bools
    closed: Bools
    tracked: Tracked
    bad_data: list[BadDatum]


class Fused:
    def __init__(self, model: AreaModel, options: Options) -> None:
        if options.bounds is not None:
            raise ModelError(
                "the method fused takes no bounds: no box holds voltages that turn off nominal frequency",
                "Leave the bounds out, or use mpmhe",
            )
        self._model = model
        self._rows = rows = Rows(model)
        self._modes_of = lru_cache(KEPT_MODES)(self._build_modes)
        self._used, self._closed = np.zeros(rows.count, bool), model.branch_in_service.copy()
        self._motion = Motion(model, self._modes_of(self._used.tobytes(), self._closed.tobytes()))
        self._tracker = Tracker(self._motion, rows, model.rate)
        self._history = History(rows)
        self._watch = Watch(model, rows)
        self._borders = Borders(model)
        self._grading = Grading(model)
        self._absent_frames = max(round(ABSENT_S * model.rate), ABSENT_FRAMES)
        self._frame = 0
        self._last_seen = np.full(rows.count, -self._absent_frames)
        self._last_disturbed = -round(QUIET_S * model.rate)
        self._scale, self._floor = 1.0, 0.0
        self._pending: _Pending

    def update(self, frame: Frame) -> Mapping[str, Boundary]:
        rows, motion, watch, scale = self._rows, self._motion, self._watch, self._scale
        self._frame += 1
        declared, sizes, possible = rows.read(frame.phasors)
        arrived = possible
        if np.count_nonzero(possible) < rows.count:
            arrived = possible.copy()
            arrived[: rows.channel_count] = ~np.isnan(frame.phasors)
            watch.benched |= arrived & ~possible
        watch.inspect(sizes / scale, possible)
        if scale != motion.scale:
            motion.rescale(scale)
        motion.predict(frame.hertz)
        self._choose_rows(possible, frame.closed & ~watch.open)

        readings, present = declared / scale, possible & self._used
        count = np.count_nonzero(present)
        if motion.modes.size and np.count_nonzero(present[: rows.channel_count]):
            tracked = self._tracker.update(readings, None if count == rows.count else present, self._floor)
            residuals = tracked.residuals * (scale / tracked.turn)
            if self._history.record(declared, residuals if count == rows.count else residuals * present):
                findings = self._history.review(motion.modes.redundancy)
                self._scale, self._floor = findings.scale, findings.floor
                watch.heed(findings)
        else:
            tracked = self._tracker.coast(self._floor)
        bad_data = watch.review(tracked.offsets)
        self._pending = _Pending(readings, scale, arrived, possible, self._closed, tracked, bad_data)
        return self._borders.tell(tracked.voltage, tracked.covariance, motion.modes)

    def estimate(self, heard: Mapping[str, Boundary]) -> Estimate:
        pending, modes, channels = self._pending, self._motion.modes, slice(self._rows.channel_count)
        tracked = pending.tracked
        covariance = tracked.covariance + modes.hidden_covariance if modes.hidden.size else tracked.covariance
        fusion = self._borders.fuse(tracked.voltage, covariance, modes, heard)
        events = self._hear_benched(fusion)
        disturbed = tracked.event >= 1 and self._frame - self._last_disturbed > QUIET_S * self._model.rate
        if tracked.event >= 1:
            self._last_disturbed = self._frame
        if disturbed:
            events.append(Event(EventKind.DISTURBANCE, self._model.name, "many readings changed at once"))

        believed = pending.possible & modes.used
        if tracked.doubted is not None:
            believed &= ~tracked.doubted
        agreeing = [report.neighbour for report in fusion.agreeing]
        blocks = self._grading.covariances(fusion.covariance, modes, float(disturbed))
        quality = self._grading.quality(believed[channels], modes.used[channels], pending.closed, agreeing)
        if fusion.contradicted and (conflict := self._examine(fusion, covariance)):
            blocks, quality = with_doubt(blocks, quality, conflict.corrections)
        if modes.hidden.size and agreeing:
            self._hold_hidden(fusion.voltage)
        return Estimate(
            voltage=fusion.voltage,
            covariance=blocks,
            quality=quality,
            events=tuple(events),
            bad_data=tuple(pending.bad_data),
            found_open=self._watch.found_open(),
            set_aside=(*fusion.malformed, *[report.neighbour for report in fusion.contradicted]),
        )

    def snapshot(self) -> dict[str, NDArray[Any]]:
        return {**memory.save(self._remembered(self._motion.ladder)), "modes": _mark(self._motion.modes)}

    def restore(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        used = memory.checked(arrays, "area._used", self._used)
        closed = memory.checked(arrays, "area._closed", self._closed)
        modes = self._modes_of(used.tobytes(), closed.tobytes())
        # Another grid, or another LAPACK, gives other modes, and the saved levels would mean nothing.
        if not np.allclose(
            memory.checked(arrays, "modes", _mark(modes)), _mark(modes), rtol=1e-6, atol=1e-12
        ):
            raise memory.unfit("modes")
        ladder = self._motion.fresh_ladder(modes)
        memory.load(self._remembered(ladder), arrays)
        self._motion.modes, self._motion.ladder = modes, ladder

    def _remembered(self, ladder: Ladder) -> memory.Remembered:
        own = ("_used", "_closed", "_frame", "_last_seen", "_last_disturbed", "_scale", "_floor")
        return {
            "area": (self, own),
            "ladder": (ladder, ("state", "weight", "unrest", "jitter")),
            "motion": (self._motion, ("scale", "hidden", "reported", "has_reported", "led")),
            "tracker": (self._tracker, ("last_offsets", "recent_event", "blind_frames")),
            "history": (self._history, ("readings", "residuals", "frames")),
            "watch": (self._watch, tuple(name for name in vars(self._watch) if not name.startswith("_"))),
            "grading": (self._grading, ("variance",)),
        }

    def _build_modes(self, used: bytes, closed: bytes) -> Modes:
        branches = np.frombuffer(closed, bool)
        return Modes(self._rows.matrix(branches), np.frombuffer(used, bool), self._rows.ties(branches))

    def _choose_rows(self, possible: Bools, closed: Bools) -> None:
        """Change to other modes when a row is benched, long absent or back, or a branch switches."""
        self._last_seen[possible] = self._frame
        used = (self._last_seen > self._frame - self._absent_frames) & ~self._watch.benched
        key = used.tobytes(), closed.tobytes()
        if key != (self._used.tobytes(), self._closed.tobytes()):
            self._used, self._closed = used, closed
            self._motion.change_modes(self._modes_of(*key))
            self._history.forget_residuals()

    def _hear_benched(self, fusion: Fusion) -> list[Event]:
        pending, modes, watch = self._pending, self._motion.modes, self._watch
        if not np.count_nonzero(watch.benched):
            return []
        rows = (watch.benched & ~modes.used & pending.arrived).nonzero()[0]
        matrix = modes.matrix[rows] / pending.scale
        residuals = pending.readings[rows] - matrix.dot(fusion.voltage)
        parts = real_rows(matrix.conj()).view(float)
        variances = (
            np.maximum((parts.dot(fusion.covariance) * parts).reshape(len(rows), -1).sum(axis=1) / 2, 0)
            if len(rows)
            else np.empty(0)
        )
        events = watch.judge(
            rows, residuals / pending.tracked.turn, variances, pending.possible, pending.scale
        )
        for row, residual in zip(rows.tolist(), residuals.tolist(), strict=True):
            if row < self._rows.channel_count and watch.benched[row]:
                pending.bad_data.append(BadDatum(row, "rejected", abs(residual)))
        return events

    def _examine(self, fusion: Fusion, covariance: Floats) -> Conflict | None:
        """Look for the cause of a contradiction among the area's own rows, and bench a likely one."""
        rows, pending = self._rows, self._pending
        sizes = np.abs(pending.readings)
        volts = sizes * rows.sigma * pending.scale
        unusual = rows.is_voltage & ((volts < USUAL_VOLTAGE[0]) | (volts > USUAL_VOLTAGE[1]))
        fallible = (unusual | ((sizes < ZERO_SIGMAS) & ~rows.is_voltage)) & pending.possible
        conflict = find_conflict(fusion, covariance, self._motion.modes, fallible)
        if conflict is not None:
            likely = conflict.rows[fallible[conflict.rows]]
            outvoted = len(fusion.contradicted) > 1
            self._watch.benched[conflict.rows[:1] if outvoted and not len(likely) else likely] = True
        return conflict

    def _hold_hidden(self, fused: Complexes) -> None:
        """Keep what the neighbours show of the hidden buses, against the day that they fall silent."""
        motion, tracked = self._motion, self._pending.tracked
        turn = tracked.turn
        if not np.count_nonzero(self._used[: self._rows.channel_count]):
            angle = cmath.phase(np.vdot(tracked.voltage, fused))
            motion.follow(angle)
            turn *= cmath.exp(1j * angle)
        motion.hold(fused / turn - tracked.voltage / tracked.turn)


def _mark(modes: Modes) -> Complexes:
    """One number for each mode, which changes if the mode does."""
    return np.linspace(1, 2, len(modes.shapes)) @ modes.shapes

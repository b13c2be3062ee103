"""One area's `fused` estimator: its own filter, then the neighbours' word, then the verdicts."""

import cmath
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from state_estimators.fused import memory
from state_estimators.fused.borders import Borders, Opinion, shared_onset
from state_estimators.fused.conflict import Conflict, find_conflict, is_far_fetched
from state_estimators.fused.fusion import Fusion, fuse
from state_estimators.fused.grading import Grading, with_doubt
from state_estimators.fused.history import History
from state_estimators.fused.ladder import Ladder
from state_estimators.fused.modes import Modes, real_rows
from state_estimators.fused.motion import Motion
from state_estimators.fused.rows import Rows
from state_estimators.fused.surprise import SurpriseTest
from state_estimators.fused.tracker import Tracked, Tracker
from state_estimators.fused.watch import LEAP_PU, Watch
from state_estimators.protocol import (
    AreaModel,
    BadDatum,
    Bools,
    Boundary,
    Complexes,
    Estimate,
    Event,
    EventKind,
    Frame,
    ModelError,
    Options,
)

ABSENT_S, ABSENT_FRAMES = 0.2, 4  # a channel missing for both is no longer filled in
KEPT_MODES = 3  # sets of rows whose modes are kept for their return
QUIET_S = 2.0  # between two disturbances that are announced apart
# Neighbours that stay mildly at odds show fixed errors of the instruments. The variance allowed for
# those, as a share of the declared, grows by this in each such frame and fades over this time.
ALLOWANCE_STEP, ALLOWANCE_S = 0.02, 20.0
SETTLING_S = 0.5  # after the start, in which all is new and nothing is a disturbance


@dataclass(slots=True, eq=False)
class _Pending:
    """A frame between `update` and `estimate`."""

    readings: Complexes  # in real deviations
    scale: float
    arrived: Bools
    possible: Bools
    tracked: Tracked
    own: Opinion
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
        self._surprise = SurpriseTest(rows.count)
        self._tracker = Tracker(self._motion, rows, self._surprise, model.rate)
        self._history = History(rows)
        self._watch = Watch(model, rows)
        self._borders = Borders(model)
        self._voltage_sigma = float(model.sigma[model.is_voltage].min(initial=np.inf))
        self._parts = np.arange(2 * len(model.buses))
        self._grading = Grading(model)
        self._absent_frames = max(round(ABSENT_S * model.rate), ABSENT_FRAMES)
        self._frame = 0
        self._last_seen = np.full(rows.count, -self._absent_frames)
        self._last_disturbed = -round((QUIET_S - SETTLING_S) * model.rate)
        self._scale, self._floor, self._allowance = 1.0, 0.0, 0.0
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
        watch.inspect(declared, sizes / scale, possible, self._closed)
        if scale != motion.scale:
            motion.rescale(scale)
        motion.predict(frame.hertz)
        self._choose_rows(possible, frame.closed & ~watch.open)

        readings, present = declared / scale, possible & self._used
        count, floor = np.count_nonzero(present), max(self._floor, self._allowance / scale**2)
        if motion.modes.size and np.count_nonzero(present[: rows.channel_count]):
            tracked = self._tracker.update(readings, None if count == rows.count else present, floor)
            residuals = tracked.residuals * (scale / tracked.turn)
            if self._history.record(declared, residuals if count == rows.count else residuals * present):
                findings = self._history.review(motion.modes.redundancy, watch.tolerance(scale) * scale)
                self._scale, self._floor = findings.scale, findings.floor
                watch.heed(findings)
        else:
            tracked = self._tracker.coast(floor)
        if tracked.moves is not None:
            watch.take_on_trust(np.abs(tracked.moves) * rows.sigma * scale > LEAP_PU / 2)
        bad_data = watch.review(tracked.offsets, scale)
        self._surprise.learn(len(bad_data), int(count))
        face_value = motion.modes.solve((declared - motion.modes.matrix.dot(tracked.voltage)) * present)
        state, shift = tracked.voltage.view(float), face_value.view(float)
        own = Opinion(self._model.name, self._parts, state, tracked.covariance, tracked.onset, shift)
        self._pending = _Pending(readings, scale, arrived, possible, tracked, own, bad_data)
        return self._borders.tell(own, motion.modes)

    def estimate(self, heard: Mapping[str, Boundary]) -> Estimate:
        pending, modes, channels = self._pending, self._motion.modes, slice(self._rows.channel_count)
        tracked, own = pending.tracked, pending.own
        others, set_aside = self._borders.read(heard)
        if modes.hidden.size:
            own.covariance = own.covariance + modes.hidden_covariance
        if onset := shared_onset(own, others, self._voltage_sigma * pending.scale):
            for opinion in (own, *others):
                opinion.catch_up(onset, modes.frame_covariance * pending.scale**2)
        fusion, conflict = fuse(own, others, modes), None
        if others and not np.count_nonzero(modes.used[channels]):
            fusion = self._follow(fusion, own, others)
        self._allowance *= 1 - 1 / (ALLOWANCE_S * self._model.rate)
        if min(fusion.weights, default=1) < 1:
            strain = max(min(4 * weight, 1 - weight) for weight in fusion.weights)
            self._allowance = min(self._allowance + ALLOWANCE_STEP * strain, 1.0)
            fusion, conflict = self._settle(fusion, own, others)
        used = tuple([other.area for other, weight in zip(others, fusion.weights, strict=True) if weight])
        set_aside += [other.area for other in others if other.area not in used]

        events = self._hear_benched(fusion)
        if tracked.event >= 1:
            if self._frame - self._last_disturbed > QUIET_S * self._model.rate:
                events.append(Event(EventKind.DISTURBANCE, self._model.name, "its voltages changed abruptly"))
            self._last_disturbed = self._frame

        believed = pending.possible & modes.used
        if tracked.doubted is not None:
            believed &= ~tracked.doubted
        blocks = self._grading.covariances(fusion, tracked.voltage, modes, onset)
        quality = self._grading.quality(believed[channels], modes.used[channels], self._closed, used)
        if conflict is not None:
            blocks, quality = with_doubt(blocks, quality, conflict.corrections)
        if modes.hidden.size and used:
            self._motion.hold((fusion.voltage - tracked.voltage) / tracked.turn)
        return Estimate(
            voltage=fusion.voltage,
            covariance=blocks,
            quality=quality,
            events=tuple(events),
            bad_data=tuple(pending.bad_data),
            found_open=self._watch.found_open(),
            set_aside=tuple(set_aside),
        )

    def snapshot(self) -> dict[str, NDArray[Any]]:
        return {**memory.save(self._remembered(self._motion.ladder)), "modes": _mark(self._motion.modes)}

    def restore(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        used = memory.checked(arrays, "area._used", self._used)
        closed = memory.checked(arrays, "area._closed", self._closed)
        modes = self._modes_of(used.tobytes(), closed.tobytes())
        # Another grid, or another LAPACK, gives other modes, and the saved levels would mean nothing.
        mark = _mark(modes)
        if not np.allclose(memory.checked(arrays, "modes", mark), mark, rtol=1e-6, atol=1e-12):
            raise memory.unfit("modes")
        ladder = self._motion.fresh_ladder(modes)
        optional = {"watch.taken_on_trust": self._watch.taken_on_trust}  # not every release saved it
        memory.load(self._remembered(ladder), {**optional, **arrays})
        self._motion.modes, self._motion.ladder = modes, ladder

    def _remembered(self, ladder: Ladder) -> memory.Remembered:
        return {
            "area": self,
            "ladder": ladder,
            "motion": self._motion,
            "tracker": self._tracker,
            "surprise": self._surprise,
            "history": self._history,
            "watch": self._watch,
            "grading": self._grading,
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
            self._watch.take_on_trust(used & ~self._used)
            self._used, self._closed = used, closed
            self._motion.change_modes(self._modes_of(*key))
            self._history.forget_residuals()

    def _hear_benched(self, fusion: Fusion) -> list[Event]:
        pending, modes, watch = self._pending, self._motion.modes, self._watch
        if not np.count_nonzero(watch.benched):
            return []
        rows = (watch.benched & ~modes.used & pending.arrived).nonzero()[0]
        matrix = modes.matrix[rows] / (pending.scale * pending.tracked.turn)
        readings = pending.readings[rows] / pending.tracked.turn
        residuals = readings - matrix.dot(fusion.voltage)
        # One frame's noise is allowed for, so that the filter's memory alone condemns no row.
        covariance = fusion.covariance + modes.frame_covariance * pending.scale**2
        parts = real_rows(matrix.conj()).view(float)
        variances = np.maximum((parts.dot(covariance) * parts).sum(axis=1), 0).reshape(-1, 2).sum(axis=1) / 2
        events = watch.judge(rows, readings, residuals, variances, pending.possible, pending.scale)
        for row, residual in zip(rows.tolist(), residuals.tolist(), strict=True):
            if row < self._rows.channel_count and watch.benched[row]:
                pending.bad_data.append(BadDatum(row, "rejected", abs(residual)))
        return events

    def _settle(self, fusion: Fusion, own: Opinion, others: list[Opinion]) -> tuple[Fusion, Conflict | None]:
        """Look for the cause of a disagreement among the area's own rows. Return what stays in doubt."""
        pending, modes, watch = self._pending, self._motion.modes, self._watch
        weighed = list(zip(others, fusion.weights, strict=True))
        opposed, agreeing = [o for o, w in weighed if w < 1], [o for o, w in weighed if w == 1]
        fallible = watch.fallible(pending.scale) & pending.possible
        conflict = find_conflict(own, opposed, agreeing, modes, fallible)
        contradicted = min(fusion.weights) == 0
        if conflict is None or not len(conflict.blamed):
            return fusion, conflict if contradicted else None
        mended = fuse(replace(own, covariance=own.covariance + conflict.freedom), others, modes)
        if contradicted:
            watch.benched[conflict.blamed] = True
        elif is_far_fetched(mended.voltage - fusion.voltage, opposed):
            return fusion, None
        return mended, None

    def _follow(self, fusion: Fusion, own: Opinion, others: list[Opinion]) -> Fusion:
        """With no readings of its own, the area turns as a whole as its borders do, and fuses from there."""
        tracked = self._pending.tracked
        weight = 1 / (fusion.covariance.diagonal()[::2] + 1e-4) ** 2
        turn = cmath.exp(1j * cmath.phase(np.vdot(tracked.voltage * weight, fusion.voltage)))
        self._motion.follow(cmath.phase(turn))
        tracked.voltage, tracked.turn = tracked.voltage * turn, tracked.turn * turn
        own.state = tracked.voltage.view(float)
        return fuse(own, others, self._motion.modes)


def _mark(modes: Modes) -> Complexes:
    """One number for each mode, which changes if the mode does."""
    return np.linspace(1, 2, len(modes.shapes)) @ modes.shapes

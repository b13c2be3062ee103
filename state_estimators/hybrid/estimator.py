"""The two loops, as one estimator.

Real PMUs have little white noise and large fixed errors, and the state moves in every frame. So the
fast loop solves each frame on its own, and the moving horizon is spent on what does stand still: the
slow loop estimates each transformer's gain and each branch's R, X and B from kept operating points.
"""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from grid_math.arrays import all_of, any_of
from state_estimators.common.switching import SwitchWatch
from state_estimators.hybrid.between.borders import Border
from state_estimators.hybrid.between.joint import Joiner, Joint
from state_estimators.hybrid.between.neighbours import Neighbours
from state_estimators.hybrid.between.tie_taps import TieTaps
from state_estimators.hybrid.fast.loop import FastLoop, Fit
from state_estimators.hybrid.fast.smoothing import Smoother
from state_estimators.hybrid.fast.solving import left_by
from state_estimators.hybrid.fast.white_noise import WhiteNoise
from state_estimators.hybrid.model.rows import Rows
from state_estimators.hybrid.model.state import State, stepped
from state_estimators.hybrid.parameters import PARAMETERS as P
from state_estimators.hybrid.slow import keeping
from state_estimators.hybrid.slow.horizon import Horizon
from state_estimators.hybrid.slow.learnt import Learnt
from state_estimators.hybrid.slow.operating_point import NewPoint, Window
from state_estimators.hybrid.verdicts.findings import Findings
from state_estimators.hybrid.verdicts.grading import Grader
from state_estimators.hybrid.verdicts.scada_watch import ScadaWatch
from state_estimators.hybrid.verdicts.sight import Sight, SightWatch
from state_estimators.protocol import (
    AreaModel,
    BadDatum,
    Bools,
    Boundary,
    Calibration,
    Estimate,
    Event,
    Floats,
    Frame,
    Job,
    Options,
)


@dataclass(eq=False)
class _OpenFrame:
    fit: Fit
    handed_on: State  # the state that later frames went on from, with what neighbours have added since
    excess_turn: Floats  # how much further than usual each bus has turned
    seen: Bools
    dead: Bools
    unlit: Bools
    found_open: tuple[int, ...]
    is_settled: bool  # the noise is known, and no tie line has since turned out to be open
    events: list[Event]


class Hybrid:
    def __init__(self, model: AreaModel, options: Options) -> None:
        self._rows = rows = Rows(model)
        self._noise, self._switches, self._horizon = WhiteNoise(rows), SwitchWatch(model), Horizon(rows)
        self._neighbours = Neighbours(rows, self._switches, self._horizon)
        self._fast = FastLoop(rows, self._noise, self._switches, self._neighbours.variables)
        self._joiner = Joiner(rows, self._neighbours, self._fast)
        self._findings = Findings(rows, self._fast)
        self._scada = ScadaWatch(rows, self._fast, self._findings)
        self._tie_taps = TieTaps(rows, self._fast, self._findings)
        self._sight_watch = SightWatch(rows, self._fast, self._neighbours)
        self._grader = Grader(rows, self._fast)
        self._smoother = Smoother()
        self._open: deque[_OpenFrame] = deque()
        self._window: Window | None = None
        self._frame, self._relays = 0, False
        self._stored: tuple[Learnt, Calibration] | None = None
        self._sighted: tuple[tuple[object, ...], Sight] | None = None

    def update(self, frame: Frame) -> Mapping[str, Boundary]:
        rows, fast, switches = self._rows, self._fast, self._switches
        self._frame = frame.number or self._frame + 1
        self._noise.take(frame.phasors)
        for scan in frame.scans:
            self._scada.take(scan, self._frame)
        by_scada, conducting = self._scada.switching, switches.conducting
        closed, doubted = by_scada.conducting(frame.closed), self._findings.doubted()
        events = switches.update(frame.phasors, self._noise.sigma, closed, doubted)
        if switches.conducting is not conducting:
            self._horizon.hurry()
        self._horizon.advance(self._frame)
        if (learnt := self._horizon.in_effect) is not fast.learnt:
            fast.recalibrate(learnt)
            self._findings.take_calibration(learnt)

        fit = fast.fit(self._frame, frame.phasors)
        seen = self._sight_watch.own(fit.model)
        self._open.append(
            _OpenFrame(
                fit,
                fast.state,
                fast.rotation.excess_turn,
                seen,
                switches.dead,
                switches.unlit,
                switches.found_open + by_scada.found_open,
                self._noise.is_known,
                events,
            )
        )
        if not rows.model.links:
            return {}
        return self._neighbours.tell(fit, seen, self._sight_watch.own_design, relays=self._relays)

    def estimate(self, heard: Mapping[str, Boundary]) -> Estimate:
        frame = self._open.popleft()
        fit = frame.fit
        sound = self._neighbours.listen(fit.frame, heard, len(self._open))
        if self._switches.is_behind:
            for behind in (frame, *self._open):
                behind.is_settled = False
        joint = self._joiner.join(fit, sound, frame.seen, self._switches.reads_zero, frame.is_settled)
        grades = self._grader.grade(fit, joint, self._sight(frame, sound), frame.unlit, frame.is_settled)
        state = stepped(fit.state, joint.step)
        bad_data = self._review(frame, joint, state)
        if grades.is_noisy:
            expected = fit.predicted.voltage * np.exp(-1j * frame.excess_turn)
            state = State(self._smoother.smoothed(expected, state.voltage, grades.white), state.extras)
        self._go_on_from(frame, state)
        self._relays = self._fast.infers or not any_of(frame.seen)
        if self._relays:
            disputed = joint.conflict.neighbours if joint.conflict else ()
            self._neighbours.remember(
                {b: m for b, m in sound.items() if b.neighbour not in disputed}, state.voltage
            )

        events = (*frame.events, *self._findings.events, *self._scada.review(fit, joint.step))
        self._findings.events.clear()
        unsound = () if len(heard) == len(sound) else tuple(heard.keys() - {b.neighbour for b in sound})
        return Estimate(
            np.where(frame.dead, 0, state.voltage) if any_of(frame.dead) else state.voltage,
            grades.covariance,
            grades.quality,
            events,
            (*bad_data, *fit.spikes.bad_data, *self._findings.corrections()),
            frame.found_open,
            unsound + (joint.conflict.neighbours if joint.conflict else ()),
            fit.model.admittance,
            is_aligned=True,
        )

    def take_job(self) -> Job | None:
        return self._horizon.take_job()

    def finish_job(self, result: object) -> None:
        self._horizon.finish_job(result)

    def calibration(self) -> Calibration | None:
        learnt = self._horizon.newest
        if learnt.points and (self._stored is None or self._stored[0] is not learnt):
            self._stored = learnt, keeping.stored(self._rows, learnt, self._noise.sigma, self._fast.held)
        return self._stored[1] if self._stored else None

    def recall(self, calibration: Calibration) -> None:
        learnt, noise, taps = keeping.recalled(self._rows, calibration)
        self._horizon.newest, self._horizon.heard, self._stored = (
            learnt,
            dict(learnt.heard),
            (learnt, calibration),
        )
        self._noise.recall(noise)
        self._fast.hold_taps(np.flatnonzero(taps), taps[taps != 0])
        if learnt.points:
            self._fast.state = learnt.points[-1].state

    def _sight(self, frame: _OpenFrame, heard: Mapping[Border, Boundary]) -> Sight:
        """Worked out when the model or the neighbours' notes have changed, with all else that they mean."""
        fit, neighbours = frame.fit, self._neighbours
        key = fit.model, neighbours.changes
        if self._sighted is None or self._sighted[0] != key or self._sighted[1].dead is not frame.dead:
            recent = neighbours.recent(fit.frame)
            for border, notes in recent:
                self._tie_taps.adopt(border, notes.taps)
            self._horizon.keep_step(notes.period for _, notes in recent)
            self._sighted = key, self._sight_watch.joint(fit.frame, fit.model, frame.seen, heard, frame.dead)
        return self._sighted[1]

    def _review(self, frame: _OpenFrame, joint: Joint, state: State) -> tuple[BadDatum, ...]:
        """Judge the rows that were left out, and add the frame to the coming operating point."""
        rows, fit, horizon, findings = self._rows, frame.fit, self._horizon, self._findings
        to_go = -fit.frame % horizon.period
        bad_data: tuple[BadDatum, ...] = ()
        if to_go == horizon.window - 1 and (frame.is_settled or not rows.channels.stop):
            self._window = Window(rows, fit, state)
        is_troubled = findings.is_busy or any_of(self._fast.aside) or any_of(self._switches.blank)
        if is_troubled or self._window:
            residual = left_by(fit.model, fit.residual[: rows.hard], joint.step)
            if is_troubled:
                bad_data = findings.review(fit, joint, residual, self._switches.blank)
            window, distance = self._window, self._fast.rotation.distance
            if window and distance(state.voltage, window.start, fit.model.leeway) < P.quiet_pu:
                window.add(fit, state, residual)
        if joint.conflict:
            if joint.conflict.culprit and frame.is_settled:
                self._fast.aside[joint.conflict.culprit[0]] = True
            self._tie_taps.settle(fit, joint.conflict)
        if self._window and to_go == 0:
            horizon.offer(self._point(self._window, fit))
            self._window = None
        return bad_data

    def _point(self, window: Window, fit: Fit) -> NewPoint | None:
        """None if the grid switched or swung, the PMUs are silent, or a conflict with a neighbour is new."""
        rows, learnt, relearn_frames = self._rows, self._horizon.newest, P.relearn_s * self._rows.model.rate
        joiner = self._joiner
        is_disputed = window.frames / 2 < joiner.conflict_frames < relearn_frames and joiner.is_of_the_grid
        if window.frames != self._horizon.window or (is_disputed and len(learnt.points) >= P.fewest_points):
            return None
        is_blind = rows.channels.stop and not fit.present[rows.channels].any()
        if is_blind or fit.model.circuit.conducting is not self._switches.conducting:
            return None
        relearn = ~learnt.calibrated(rows) | (self._findings.aside_frames >= relearn_frames)
        return window.point(
            fit,
            self._noise.sigma,
            relearn,
            self._findings.faulty,
            self._fast.moved_taps,
            self._fast.soft_variance(fit, self._neighbours.unheard(fit.frame)),
        )

    def _go_on_from(self, frame: _OpenFrame, state: State) -> None:
        """Carry what this frame has added into the state, which later frames may have moved on already."""
        fast = self._fast
        is_led = all_of(fast.rotation.is_led)
        if is_led and not self._open:
            fast.state = state
            return
        ratio, shift = state.voltage / frame.handed_on.voltage, state.extras - frame.handed_on.extras
        if self._open:
            # What their own readings fix, later frames have solved afresh: a correction would only echo.
            is_loose = frame.fit.model.state_variance > (P.linear_range_pu / 2) ** 2
            ratio = np.where(~frame.seen | is_loose[1 : 2 * len(ratio) : 2], ratio, 1)
            shift *= is_loose[2 * len(ratio) :]
        for later in self._open:
            later.handed_on = State(later.handed_on.voltage * ratio, later.handed_on.extras + shift)
        fast.state = State(fast.state.voltage * ratio, fast.state.extras + shift) if self._open else state
        if not is_led:
            fast.rotation.follow(ratio, len(self._open))

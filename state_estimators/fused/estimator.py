"""One area's `fused` estimator: its own filter, then the neighbours' word, then the verdicts.

Frames may overlap: `update` can take later frames before `estimate` concludes the oldest. The filter
never waits for a neighbour, so only the verdicts come late. A snapshot is of the newest `update`.
"""

import cmath
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from state_estimators.common.settings import MOST_FUSED_BUSES, require_dense_fit
from state_estimators.fused import memory
from state_estimators.fused.bad_data import BadData
from state_estimators.fused.boundary import BoundaryEstimate, Exchange, shared_onset
from state_estimators.fused.breakers import Breakers, Topology
from state_estimators.fused.conflict import Conflict, find_conflict, is_far_fetched
from state_estimators.fused.fusion import Fusion, fuse
from state_estimators.fused.grading import Grading, with_dead, with_doubt
from state_estimators.fused.history import History
from state_estimators.fused.local.coordinates import Coordinates, real_rows
from state_estimators.fused.local.disturbance import DisturbanceTest
from state_estimators.fused.local.filter import LocalEstimate
from state_estimators.fused.local.islands import Islands
from state_estimators.fused.local.model_bank import ModelBank
from state_estimators.fused.local.state import Guess
from state_estimators.fused.parameters import TUNING
from state_estimators.fused.rows import Readings, Rows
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


@dataclass(slots=True, eq=False)
class _OpenFrame:
    """All that `estimate` needs from `update`, which may have taken later frames since."""

    readings: Readings
    topology: Topology
    coordinates: Coordinates
    guesses: list[Guess]
    local: LocalEstimate
    own: BoundaryEstimate
    outliers: list[BadDatum]
    events: list[Event]


class Fused:
    def __init__(self, model: AreaModel, options: Options) -> None:
        if options.bounds is not None:
            raise ModelError(
                "the method fused takes no bounds: no box holds voltages that turn off nominal frequency",
                "Leave the bounds out, or use mpmhe",
            )
        require_dense_fit(len(model.buses), 1, "Or divide the grid into more areas.", MOST_FUSED_BUSES)
        self._model = model
        self._rows = rows = Rows(model)
        self._used, self._conducting = np.zeros(rows.count, bool), model.branch_in_service
        self._disturbance = DisturbanceTest(rows.count)
        self._islands = Islands(model, rows, self._disturbance)
        self._history = History(rows)
        self._bad_data = BadData(model, rows)
        self._breakers = Breakers(model, rows)
        self._exchange = Exchange(model)
        self._voltage_sigma = float(model.sigma[model.is_voltage].min(initial=np.inf))
        self._parts = np.arange(2 * len(model.buses))
        self._grading = Grading(model)
        self._absent_frames = max(round(TUNING.absent_s * model.rate), TUNING.absent_frames)
        self._frame = 0
        self._last_seen = np.full(rows.count, -self._absent_frames)
        self._last_disturbed = -round((TUNING.quiet_s - TUNING.settling_s) * model.rate)
        self._scale, self._floor, self._allowance = 1.0, 0.0, 0.0
        self._open: deque[_OpenFrame] = deque()

    def update(self, frame: Frame) -> Mapping[str, Boundary]:
        self._frame += 1
        readings, bad_data = self._rows.read(frame.phasors, self._frame, self._scale), self._bad_data
        switched = frame.closed.tobytes() != self._breakers.reported.tobytes()
        bad_data.inspect(readings, self._conducting, switched)
        events = self._breakers.update(readings, frame.closed, bad_data.withheld)
        topology = self._breakers.topology
        if np.count_nonzero(bad_data.excluded):
            events += bad_data.release(topology.idle)
        self._islands.predict(frame.hertz, self._scale)
        self._choose_rows(readings.possible, topology)

        coordinates, present = self._islands.coordinates, readings.possible & self._used
        local = self._filter_frame(readings, present, switched)
        outliers = bad_data.review(readings, local.gross_errors)
        self._disturbance.learn(len(outliers), int(np.count_nonzero(present)))
        events += self._announce_disturbance(local.disturbance)

        to_static = coordinates.solve((readings.declared - coordinates.matrix.dot(local.voltage)) * present)
        parts, shift = local.voltage.view(float), to_static.view(float)
        own = BoundaryEstimate(self._model.name, self._parts, parts, local.covariance, local.onset, shift)
        guesses = self._islands.guesses()
        self._open.append(_OpenFrame(readings, topology, coordinates, guesses, local, own, outliers, events))
        return self._exchange.tell(own, coordinates, self._breakers.watch.told)

    def estimate(self, heard: Mapping[str, Boundary]) -> Estimate:
        frame = self._open.popleft()
        local, coordinates = frame.local, frame.coordinates
        others, set_aside = self._exchange.read(heard)
        for other in others:
            self._breakers.hear(other.area, heard[other.area].ties, len(self._open))
        fusion, conflict, onset = self._fuse(frame, others)
        used = tuple([other.area for other, weight in zip(others, fusion.weights, strict=True) if weight])
        set_aside += [other.area for other in others if other.area not in used]
        events = frame.events + self._retest_excluded(frame, fusion)
        if not coordinates.all_observable and used:
            self._islands.hold(
                frame.guesses, fusion.voltage - local.voltage, local.turn / frame.guesses[0].turn
            )

        blocks = self._grading.covariances(fusion, local.voltage, coordinates, onset)
        quality = self._quality(frame, used)
        if conflict is not None:
            blocks, quality = with_doubt(blocks, quality, conflict.corrections)
        estimate = Estimate(
            voltage=fusion.voltage,
            covariance=blocks,
            quality=quality,
            events=tuple(events),
            bad_data=tuple(frame.outliers),
            found_open=self._found_open(frame),
            set_aside=tuple(set_aside),
        )
        return with_dead(estimate, frame.topology.dead) if frame.topology.any_dead else estimate

    def snapshot(self) -> dict[str, NDArray[Any]]:
        """Of a split area, only the largest island's filter is kept."""
        state = self._islands.first.state
        first = {"area._used": state.coordinates.used.copy(), "modes": _mark(state.coordinates)}
        return memory.save(self._remembered(state.bank)) | first

    def restore(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        used = memory.checked(arrays, "area._used", self._used)
        conducting = memory.checked(arrays, "area._closed", self._conducting)
        state, coordinates = self._islands.first.state, self._islands.coordinates_of(used, conducting)
        # Another grid, or another LAPACK, gives other coordinates, and the saved levels would mean nothing.
        mark = _mark(coordinates)
        if not np.allclose(memory.checked(arrays, "modes", mark), mark, rtol=1e-6, atol=1e-12):
            raise memory.unfit("modes")
        bank, own = state.fresh_bank(coordinates), self.snapshot()
        defaults = {key: own[key] for key in memory.LATER_KEYS}
        memory.load(self._remembered(bank), {**defaults, **arrays})
        state.coordinates, state.bank = coordinates, bank
        self._islands.keep_first()
        self._open.clear()

    def _remembered(self, bank: ModelBank) -> memory.Remembered:
        return {
            "area": self,
            "bank": bank,
            "state": self._islands.first.state,
            "filter": self._islands.first,
            "disturbance": self._disturbance,
            "history": self._history,
            "bad_data": self._bad_data,
            "breakers": self._breakers,
            "switches": self._breakers.watch,
            "grading": self._grading,
        }

    def _choose_rows(self, possible: Bools, topology: Topology) -> None:
        """Change to other coordinates when a row is excluded, long absent or back, or a branch switches."""
        self._last_seen[possible] = self._frame
        used = self._last_seen > self._frame - self._absent_frames
        used &= ~(self._bad_data.excluded | topology.idle)
        conducting = topology.conducting
        if (used.tobytes(), conducting.tobytes()) != (self._used.tobytes(), self._conducting.tobytes()):
            self._bad_data.take_on_trust(used & ~self._used)
            self._used, self._conducting = used, conducting
            self._islands.change_rows(used, conducting)
            self._history.forget_residuals()

    def _filter_frame(self, readings: Readings, present: Bools, switched: bool) -> LocalEstimate:
        """The area's own estimate. Its residuals also go to measure the noise and find lasting errors."""
        rows, bad_data, scale = self._rows, self._bad_data, readings.scale
        local = self._islands.update(
            readings, present, max(self._floor, self._allowance / scale**2), switched
        )
        if local.residuals is not None and self._history.record(readings.declared, local.residuals * scale):
            tolerance = bad_data.tolerance(readings) * scale
            findings = self._history.review(self._islands.coordinates.redundancy, tolerance)
            self._scale, self._floor = findings.scale, findings.floor
            bad_data.exclude_found(findings)
        if local.moves is not None:
            bad_data.take_on_trust(np.abs(local.moves) * rows.sigma * scale > TUNING.leap_pu / 2)
        return local

    def _announce_disturbance(self, belief: float) -> list[Event]:
        if belief < 1:
            return []
        quiet_frames, self._last_disturbed = self._frame - self._last_disturbed, self._frame
        if quiet_frames <= TUNING.quiet_s * self._model.rate:
            return []
        return [Event(EventKind.DISTURBANCE, self._model.name, "its voltages changed abruptly")]

    def _fuse(
        self, frame: _OpenFrame, others: list[BoundaryEstimate]
    ) -> tuple[Fusion, Conflict | None, float]:
        """Also gives what stays in doubt, and the belief that a disturbance began in this frame."""
        own, coordinates, scale = frame.own, frame.coordinates, frame.readings.scale
        if not coordinates.all_observable:
            own.covariance = own.covariance + coordinates.unobservable_covariance
        if onset := shared_onset(own, others, self._voltage_sigma * scale):
            for estimate in (own, *others):
                estimate.catch_up(onset, coordinates.frame_covariance * scale**2)
        fusion = fuse(own, others, coordinates)
        if others and not np.count_nonzero(coordinates.used[: self._rows.channel_count]):
            fusion = self._follow(frame, fusion, others)
        self._allowance *= 1 - 1 / (TUNING.allowance_s * self._model.rate)
        if min(fusion.weights, default=1) == 1:
            return fusion, None, onset
        strain = max(min(4 * weight, 1 - weight) for weight in fusion.weights)
        self._allowance = min(self._allowance + TUNING.allowance_step * strain, 1.0)
        return *self._settle(frame, fusion, others), onset

    def _settle(
        self, frame: _OpenFrame, fusion: Fusion, others: list[BoundaryEstimate]
    ) -> tuple[Fusion, Conflict | None]:
        """Look for the cause of a disagreement among the area's own rows. Return what stays in doubt."""
        own, coordinates = frame.own, frame.coordinates
        weighed = list(zip(others, fusion.weights, strict=True))
        opposed, agreeing = [o for o, w in weighed if w < 1], [o for o, w in weighed if w == 1]
        conflict = find_conflict(own, opposed, agreeing, coordinates, self._bad_data.fallible(frame.readings))
        contradicted = min(fusion.weights) == 0
        if conflict is None or not len(conflict.blamed):
            if contradicted:
                ties = self._breakers.zero_ties([other.area for other, weight in weighed if not weight])
                self._bad_data.exclude_zeros(frame.readings, ties)
            return fusion, conflict if contradicted else None
        mended = fuse(replace(own, covariance=own.covariance + conflict.freedom), others, coordinates)
        if contradicted:
            self._bad_data.excluded[conflict.blamed] = True
        elif is_far_fetched(mended.voltage - fusion.voltage, opposed):
            return fusion, None
        return mended, None

    def _follow(self, frame: _OpenFrame, fusion: Fusion, others: list[BoundaryEstimate]) -> Fusion:
        """With no readings of its own, the area turns as a whole as its borders do, and fuses from there."""
        local, own = frame.local, frame.own
        weight = 1 / (fusion.covariance.diagonal()[::2] + TUNING.led_by_pu**2) ** 2
        turn = cmath.exp(1j * cmath.phase(np.vdot(local.voltage * weight, fusion.voltage)))
        if not np.count_nonzero(self._used[: self._rows.channel_count]):
            self._islands.first.state.follow(frame.guesses[0], cmath.phase(turn))
        local.voltage, local.turn = local.voltage * turn, local.turn * turn
        own.state = local.voltage.view(float)
        return fuse(own, others, frame.coordinates)

    def _retest_excluded(self, frame: _OpenFrame, fusion: Fusion) -> list[Event]:
        readings, coordinates, bad_data = frame.readings, frame.coordinates, self._bad_data
        if not np.count_nonzero(bad_data.excluded):
            return []
        rows = (bad_data.excluded & ~coordinates.used & ~frame.topology.idle & readings.arrived).nonzero()[0]
        matrix = coordinates.matrix[rows] / readings.scale
        residuals = readings.values[rows] - matrix.dot(fusion.voltage)
        # One frame's noise is allowed for, so that the filter's memory alone condemns no row.
        covariance = fusion.covariance + coordinates.frame_covariance * readings.scale**2
        parts = real_rows(matrix.conj()).view(float)
        variances = np.maximum((parts.dot(covariance) * parts).sum(axis=1), 0).reshape(-1, 2).sum(axis=1) / 2
        # With the common angle taken out, a lasting error stands still and can be averaged.
        still = replace(readings, values=readings.values / frame.local.turn)
        events = bad_data.retest(
            still,
            rows,
            residuals / frame.local.turn,
            variances,
            self._breakers.zero_ties(self._breakers.watch.told),
        )
        for row, residual in zip(rows.tolist(), residuals.tolist(), strict=True):
            if row < self._rows.channel_count and bad_data.excluded[row]:
                frame.outliers.append(BadDatum(row, "rejected", abs(residual)))
        return events

    def _quality(self, frame: _OpenFrame, heard: tuple[str, ...]) -> NDArray[np.uint8]:
        used, channels = frame.coordinates.used, slice(self._rows.channel_count)
        believed = frame.readings.possible & used
        if frame.local.doubted is not None:
            believed &= ~frame.local.doubted
        believed &= ~(self._bad_data.excluded | self._rows.of_unlit_buses(frame.readings))
        return self._grading.quality(believed[channels], used[channels], frame.topology.conducting, heard)

    def _found_open(self, frame: _OpenFrame) -> tuple[int, ...]:
        """Less those whose current is back, though not yet for long enough to be used."""
        if not frame.topology.found_open:
            return ()
        flowing = self._rows.branch[frame.readings.sizes > TUNING.flowing_sigmas].tolist()
        return tuple(branch for branch in frame.topology.found_open if branch not in flowing)


def _mark(coordinates: Coordinates) -> Complexes:
    """One number for each coordinate, which changes if the coordinate does."""
    return np.linspace(1, 2, len(coordinates.shapes)) @ coordinates.shapes

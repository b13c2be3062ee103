"""One area's `fused` estimator: its own filter, then the neighbours' word, then the verdicts."""

import cmath
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from state_estimators.fused import memory
from state_estimators.fused.bad_data import BadData
from state_estimators.fused.boundary import BoundaryEstimate, Exchange, shared_onset
from state_estimators.fused.conflict import Conflict, find_conflict, is_far_fetched
from state_estimators.fused.fusion import Fusion, fuse
from state_estimators.fused.grading import Grading, with_doubt
from state_estimators.fused.history import History
from state_estimators.fused.local.coordinates import Coordinates, real_rows
from state_estimators.fused.local.disturbance import DisturbanceTest
from state_estimators.fused.local.filter import LocalEstimate, LocalFilter
from state_estimators.fused.local.model_bank import ModelBank
from state_estimators.fused.local.state import State
from state_estimators.fused.parameters import TUNING
from state_estimators.fused.rows import Rows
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

_KEPT_COORDINATES = 3  # sets of rows whose SVD is kept for their return


@dataclass(slots=True, eq=False)
class _Pending:
    """A frame between `update` and `estimate`."""

    readings: Complexes  # in measured deviations
    scale: float
    arrived: Bools
    possible: Bools
    local: LocalEstimate
    own: BoundaryEstimate
    outliers: list[BadDatum]


class Fused:
    def __init__(self, model: AreaModel, options: Options) -> None:
        if options.bounds is not None:
            raise ModelError(
                "the method fused takes no bounds: no box holds voltages that turn off nominal frequency",
                "Leave the bounds out, or use mpmhe",
            )
        self._model = model
        self._rows = rows = Rows(model)
        self._coordinates_of = lru_cache(_KEPT_COORDINATES)(self._build_coordinates)
        self._used, self._closed = np.zeros(rows.count, bool), model.branch_in_service.copy()
        self._state = State(model, self._coordinates_of(self._used.tobytes(), self._closed.tobytes()))
        self._disturbance = DisturbanceTest(rows.count)
        self._filter = LocalFilter(self._state, rows, self._disturbance, model.rate)
        self._history = History(rows)
        self._bad_data = BadData(model, rows)
        self._exchange = Exchange(model)
        self._voltage_sigma = float(model.sigma[model.is_voltage].min(initial=np.inf))
        self._parts = np.arange(2 * len(model.buses))
        self._grading = Grading(model)
        self._absent_frames = max(round(TUNING.absent_s * model.rate), TUNING.absent_frames)
        self._frame, self._reported_closed = 0, model.branch_in_service
        self._last_seen = np.full(rows.count, -self._absent_frames)
        self._last_disturbed = -round((TUNING.quiet_s - TUNING.settling_s) * model.rate)
        self._scale, self._floor, self._allowance = 1.0, 0.0, 0.0
        self._pending: _Pending

    def update(self, frame: Frame) -> Mapping[str, Boundary]:
        rows, state, bad_data, scale = self._rows, self._state, self._bad_data, self._scale
        self._frame += 1
        declared, sizes, possible = rows.read(frame.phasors)
        arrived = possible
        if np.count_nonzero(possible) < rows.count:
            arrived = possible.copy()
            arrived[: rows.channel_count] = ~np.isnan(frame.phasors)
            bad_data.excluded |= arrived & ~possible
        bad_data.inspect(declared, sizes / scale, possible, self._closed)
        if scale != state.scale:
            state.rescale(scale)
        state.predict(frame.hertz)
        switched = frame.closed.tobytes() != self._reported_closed.tobytes()
        self._reported_closed = frame.closed
        self._choose_rows(possible, frame.closed & ~bad_data.open)

        readings, present = declared / scale, possible & self._used
        count, floor = np.count_nonzero(present), max(self._floor, self._allowance / scale**2)
        if state.coordinates.size and np.count_nonzero(present[: rows.channel_count]):
            local = self._filter.update(readings, None if count == rows.count else present, floor, switched)
            residuals = local.residuals * (scale / local.turn)
            if self._history.record(declared, residuals if count == rows.count else residuals * present):
                findings = self._history.review(
                    state.coordinates.redundancy, bad_data.tolerance(scale) * scale
                )
                self._scale, self._floor = findings.scale, findings.floor
                bad_data.exclude_found(findings)
        else:
            local = self._filter.coast(floor)
        if local.moves is not None:
            bad_data.take_on_trust(np.abs(local.moves) * rows.sigma * scale > TUNING.leap_pu / 2)
        outliers = bad_data.review(local.gross_errors, scale)
        self._disturbance.learn(len(outliers), int(count))
        to_static = state.coordinates.solve(
            (declared - state.coordinates.matrix.dot(local.voltage)) * present
        )
        parts, shift = local.voltage.view(float), to_static.view(float)
        own = BoundaryEstimate(self._model.name, self._parts, parts, local.covariance, local.onset, shift)
        self._pending = _Pending(readings, scale, arrived, possible, local, own, outliers)
        return self._exchange.tell(own, state.coordinates)

    def estimate(self, heard: Mapping[str, Boundary]) -> Estimate:
        pending, coordinates, channels = (
            self._pending,
            self._state.coordinates,
            slice(self._rows.channel_count),
        )
        local, own = pending.local, pending.own
        others, set_aside = self._exchange.read(heard)
        if not coordinates.all_observable:
            own.covariance = own.covariance + coordinates.unobservable_covariance
        if onset := shared_onset(own, others, self._voltage_sigma * pending.scale):
            for estimate in (own, *others):
                estimate.catch_up(onset, coordinates.frame_covariance * pending.scale**2)
        fusion, conflict = fuse(own, others, coordinates), None
        if others and not np.count_nonzero(coordinates.used[channels]):
            fusion = self._follow(fusion, own, others)
        self._allowance *= 1 - 1 / (TUNING.allowance_s * self._model.rate)
        if min(fusion.weights, default=1) < 1:
            strain = max(min(4 * weight, 1 - weight) for weight in fusion.weights)
            self._allowance = min(self._allowance + TUNING.allowance_step * strain, 1.0)
            fusion, conflict = self._settle(fusion, own, others)
        used = tuple([other.area for other, weight in zip(others, fusion.weights, strict=True) if weight])
        set_aside += [other.area for other in others if other.area not in used]

        events = self._retest_excluded(fusion)
        if local.disturbance >= 1:
            if self._frame - self._last_disturbed > TUNING.quiet_s * self._model.rate:
                events.append(Event(EventKind.DISTURBANCE, self._model.name, "its voltages changed abruptly"))
            self._last_disturbed = self._frame

        believed = pending.possible & coordinates.used
        if local.doubted is not None:
            believed &= ~local.doubted
        blocks = self._grading.covariances(fusion, local.voltage, coordinates, onset)
        quality = self._grading.quality(believed[channels], coordinates.used[channels], self._closed, used)
        if conflict is not None:
            blocks, quality = with_doubt(blocks, quality, conflict.corrections)
        if not coordinates.all_observable and used:
            self._state.hold((fusion.voltage - local.voltage) / local.turn)
        return Estimate(
            voltage=fusion.voltage,
            covariance=blocks,
            quality=quality,
            events=tuple(events),
            bad_data=tuple(pending.outliers),
            found_open=self._bad_data.found_open(),
            set_aside=tuple(set_aside),
        )

    def snapshot(self) -> dict[str, NDArray[Any]]:
        return {**memory.save(self._remembered(self._state.bank)), "modes": _mark(self._state.coordinates)}

    def restore(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        used = memory.checked(arrays, "area._used", self._used)
        closed = memory.checked(arrays, "area._closed", self._closed)
        coordinates = self._coordinates_of(used.tobytes(), closed.tobytes())
        # Another grid, or another LAPACK, gives other coordinates, and the saved levels would mean nothing.
        mark = _mark(coordinates)
        if not np.allclose(memory.checked(arrays, "modes", mark), mark, rtol=1e-6, atol=1e-12):
            raise memory.unfit("modes")
        bank = self._state.fresh_bank(coordinates)
        # Not every release saved these.
        optional = {"watch.taken_on_trust": self._bad_data.taken_on_trust, "area.reported_closed": closed}
        memory.load(self._remembered(bank), {**optional, **arrays})
        self._state.coordinates, self._state.bank = coordinates, bank

    def _remembered(self, bank: ModelBank) -> memory.Remembered:
        return {
            "area": self,
            "bank": bank,
            "state": self._state,
            "filter": self._filter,
            "disturbance": self._disturbance,
            "history": self._history,
            "bad_data": self._bad_data,
            "grading": self._grading,
        }

    def _build_coordinates(self, used: bytes, closed: bytes) -> Coordinates:
        branches = np.frombuffer(closed, bool)
        return Coordinates(
            self._rows.matrix(branches), np.frombuffer(used, bool), self._rows.laplacian(branches)
        )

    def _choose_rows(self, possible: Bools, closed: Bools) -> None:
        """Change to other coordinates when a row is excluded, long absent or back, or a branch switches."""
        self._last_seen[possible] = self._frame
        used = (self._last_seen > self._frame - self._absent_frames) & ~self._bad_data.excluded
        used &= np.append(self._reported_closed, True)[self._rows.branch]
        key = used.tobytes(), closed.tobytes()
        if key != (self._used.tobytes(), self._closed.tobytes()):
            self._bad_data.take_on_trust(used & ~self._used)
            self._used, self._closed = used, closed
            self._state.change_coordinates(self._coordinates_of(*key))
            self._history.forget_residuals()

    def _retest_excluded(self, fusion: Fusion) -> list[Event]:
        pending, coordinates, bad_data = self._pending, self._state.coordinates, self._bad_data
        if not np.count_nonzero(bad_data.excluded):
            return []
        rows = (bad_data.excluded & ~coordinates.used & pending.arrived).nonzero()[0]
        matrix = coordinates.matrix[rows] / (pending.scale * pending.local.turn)
        readings = pending.readings[rows] / pending.local.turn
        residuals = readings - matrix.dot(fusion.voltage)
        # One frame's noise is allowed for, so that the filter's memory alone condemns no row.
        covariance = fusion.covariance + coordinates.frame_covariance * pending.scale**2
        parts = real_rows(matrix.conj()).view(float)
        variances = np.maximum((parts.dot(covariance) * parts).sum(axis=1), 0).reshape(-1, 2).sum(axis=1) / 2
        events = bad_data.retest(rows, readings, residuals, variances, pending.possible, pending.scale)
        for row, residual in zip(rows.tolist(), residuals.tolist(), strict=True):
            if row < self._rows.channel_count and bad_data.excluded[row]:
                pending.outliers.append(BadDatum(row, "rejected", abs(residual)))
        return events

    def _settle(
        self, fusion: Fusion, own: BoundaryEstimate, others: list[BoundaryEstimate]
    ) -> tuple[Fusion, Conflict | None]:
        """Look for the cause of a disagreement among the area's own rows. Return what stays in doubt."""
        pending, coordinates, bad_data = self._pending, self._state.coordinates, self._bad_data
        weighed = list(zip(others, fusion.weights, strict=True))
        opposed, agreeing = [o for o, w in weighed if w < 1], [o for o, w in weighed if w == 1]
        fallible = bad_data.fallible() & pending.possible
        conflict = find_conflict(own, opposed, agreeing, coordinates, fallible)
        contradicted = min(fusion.weights) == 0
        if conflict is None or not len(conflict.blamed):
            return fusion, conflict if contradicted else None
        mended = fuse(replace(own, covariance=own.covariance + conflict.freedom), others, coordinates)
        if contradicted:
            bad_data.excluded[conflict.blamed] = True
        elif is_far_fetched(mended.voltage - fusion.voltage, opposed):
            return fusion, None
        return mended, None

    def _follow(self, fusion: Fusion, own: BoundaryEstimate, others: list[BoundaryEstimate]) -> Fusion:
        """With no readings of its own, the area turns as a whole as its borders do, and fuses from there."""
        local = self._pending.local
        weight = 1 / (fusion.covariance.diagonal()[::2] + TUNING.led_by_pu**2) ** 2
        turn = cmath.exp(1j * cmath.phase(np.vdot(local.voltage * weight, fusion.voltage)))
        self._state.follow(cmath.phase(turn))
        local.voltage, local.turn = local.voltage * turn, local.turn * turn
        own.state = local.voltage.view(float)
        return fuse(own, others, self._state.coordinates)


def _mark(coordinates: Coordinates) -> Complexes:
    """One number for each coordinate, which changes if the coordinate does."""
    return np.linspace(1, 2, len(coordinates.shapes)) @ coordinates.shapes

"""One filter for each island of the area, since each turns at its own frequency.

An island's filter is the area's filter with the other islands' rows left out. The first also holds the
buses that no channel reaches. Islands here are what open branches have parted within the area; whether
the neighbours still join them does not matter.
"""

import copy
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from state_estimators.common.switching import connected_parts
from state_estimators.fused.local.coordinates import Coordinates
from state_estimators.fused.local.disturbance import DisturbanceTest
from state_estimators.fused.local.filter import LocalEstimate, LocalFilter
from state_estimators.fused.local.state import Guess, State
from state_estimators.fused.rows import Readings, Rows
from state_estimators.protocol import AreaModel, Bools, Complexes, Floats

_KEPT_COORDINATES = 6  # sets of rows whose SVD is kept for their return


@dataclass(frozen=True, eq=False)
class _Island:
    filter: LocalFilter
    columns: Bools


class Islands:
    def __init__(self, model: AreaModel, rows: Rows, test: DisturbanceTest) -> None:
        self._model, self._rows = model, rows
        self._cached = lru_cache(_KEPT_COORDINATES)(self._decompose)
        # Of the whole area. No row is in use yet.
        self.coordinates = self.coordinates_of(np.zeros(rows.count, bool), model.branch_in_service)
        first = LocalFilter(State(model, self.coordinates), rows, test, model.rate)
        self._islands = [_Island(first, np.ones(len(model.buses), bool))]

    @property
    def first(self) -> LocalFilter:
        return self._islands[0].filter

    def coordinates_of(self, used: Bools, conducting: Bools) -> Coordinates:
        return self._cached(used.tobytes(), conducting.tobytes())

    def keep_first(self) -> None:
        """After it has been restored. Any other island starts afresh from the next frame."""
        self._islands = [_Island(self.first, np.ones(len(self._model.buses), bool))]
        self.coordinates = self.first.state.coordinates

    def predict(self, hertz: Floats, scale: float) -> None:
        for island in self._islands:
            own = hertz if len(self._islands) == 1 else hertz[island.columns[self._model.pmu_column]]
            island.filter.state.predict(own, scale)

    def change_rows(self, used: Bools, conducting: Bools) -> None:
        """Each new island goes on from the filter that held most of it."""
        self.coordinates, before = self.coordinates_of(used, conducting), self._islands
        self._islands = []
        for columns in self._parts(used, conducting):
            overlap = [np.count_nonzero(island.columns & columns) for island in before]
            heir = copy.copy(before[int(np.argmax(overlap))].filter)
            heir.state = copy.copy(heir.state)
            heir.state.change_coordinates(self.coordinates_of(used & columns[self._rows.column], conducting))
            self._islands.append(_Island(heir, columns))

    def update(self, readings: Readings, present: Bools, floor: float, switched: bool) -> LocalEstimate:
        """`floor` and `switched` are as for `LocalFilter.update`."""
        if len(self._islands) == 1:
            return self._update(self.first, readings, present, floor, switched)
        estimates = [
            self._update(
                island.filter, readings, present & island.columns[self._rows.column], floor, switched
            )
            for island in self._islands
        ]
        joined = self._join(estimates)
        for island, estimate in zip(self._islands, estimates, strict=True):
            # Should it have to take another island's buses over, it finds them where they were.
            state = island.filter.state
            state.unobservable = np.where(island.columns, state.unobservable, joined.voltage / estimate.turn)
        return joined

    def guesses(self) -> list[Guess]:
        """Of the frame just taken."""
        return [island.filter.state.guess(island.filter.turn) for island in self._islands]

    def hold(self, then: list[Guess], change: Complexes, turn: complex) -> None:
        """Keep what the neighbours showed of unobservable buses, after they had led the area by `turn`."""
        for island, guess in zip(self._islands, then, strict=False):
            island.filter.state.hold(guess, change * island.columns / (guess.turn * turn))

    def _update(
        self, local: LocalFilter, readings: Readings, present: Bools, floor: float, switched: bool
    ) -> LocalEstimate:
        if not (local.state.coordinates.size and np.count_nonzero(present[: self._rows.channel_count])):
            return local.coast(floor)
        complete = np.count_nonzero(present) == len(present)
        return local.update(readings.values, None if complete else present, floor, switched)

    def _join(self, estimates: list[LocalEstimate]) -> LocalEstimate:
        """No two islands share a row or a column, so their results add up."""
        pairs = list(zip(self._islands, estimates, strict=True))
        covariance = np.zeros_like(estimates[0].covariance)
        for island, estimate in pairs:
            covariance += estimate.covariance * np.outer(*[island.columns.repeat(2)] * 2)
        doubted = [estimate.doubted for estimate in estimates if estimate.doubted is not None]
        residuals = [estimate.residuals for estimate in estimates if estimate.residuals is not None]
        moves = [estimate.moves for estimate in estimates if estimate.moves is not None]
        return replace(
            estimates[0],
            voltage=_total([estimate.voltage * island.columns for island, estimate in pairs]),
            covariance=covariance,
            gross_errors=_total([estimate.gross_errors for estimate in estimates]),
            residuals=_total(residuals) if residuals else None,
            doubted=np.logical_or.reduce(doubted) if doubted else None,
            disturbance=max(estimate.disturbance for estimate in estimates),
            onset=max(estimate.onset for estimate in estimates),
            moves=_total(moves) if moves else None,
        )

    def _parts(self, used: Bools, conducting: Bools) -> list[Bools]:
        """The columns of each island that has a channel in use. The largest comes first, with the rest."""
        label = connected_parts(self._model, conducting)
        measured = np.unique(label[self._rows.column[used & self._rows.is_channel]])
        others = sorted([label == part for part in measured], key=np.count_nonzero)[:-1]
        return [~np.logical_or.reduce([np.zeros(len(label), bool), *others]), *others]

    def _decompose(self, used: bytes, conducting: bytes) -> Coordinates:
        branches = np.frombuffer(conducting, bool)
        return Coordinates(
            self._rows.matrix(branches), np.frombuffer(used, bool), self._rows.laplacian(branches)
        )


def _total(arrays: list[Complexes]) -> Complexes:
    return np.sum(arrays, axis=0)

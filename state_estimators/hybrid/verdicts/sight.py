"""Which voltages phasors give: the area's own, with the neighbours', and if all were well."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from state_estimators.hybrid.between.borders import Border
from state_estimators.hybrid.between.neighbours import Neighbours
from state_estimators.hybrid.fast.linear_model import LinearModel
from state_estimators.hybrid.fast.loop import FastLoop
from state_estimators.hybrid.model.rows import Rows
from state_estimators.protocol import Bools


@dataclass(frozen=True, eq=False)
class Sight:
    """(columns,) each."""

    own: Bools  # by the area's own, in this frame
    joint: Bools  # with the neighbours'
    by_design: Bools  # if every PMU and neighbour worked
    dead: Bools


class SightWatch:
    def __init__(self, rows: Rows, fast: FastLoop, neighbours: Neighbours) -> None:
        self._rows, self._fast, self._neighbours = rows, fast, neighbours
        self._nothing = np.zeros(rows.columns, bool)
        self.own_design = self._by_design(self._nothing)
        fast.infers = not self.own_design[: rows.own].all() and not rows.model.links
        self._own: tuple[LinearModel, Bools] | None = None
        self._sight = Sight(self._nothing, self._nothing, self._nothing, self._nothing)

    def own(self, model: LinearModel) -> Bools:
        if self._own is None or self._own[0] is not model:
            self._own = model, self._fast.coverage.seen(model.used, model.circuit.conducting, self._nothing)
        return self._own[1]

    def joint(
        self, frame: int, model: LinearModel, own: Bools, heard: Collection[Border], dead: Bools
    ) -> Sight:
        """The same object while nothing changes. Also tells the fast loop what it need not infer."""
        rows, fast = self._rows, self._fast
        given, lately, designed = np.zeros((3, rows.columns), bool)
        for border, notes in self._neighbours.recent(frame):
            lately[border.columns] |= notes.seen
            given[border.columns] |= notes.seen & (border in heard)
        for border, notes in self._neighbours.notes.items():
            designed[border.columns] |= notes.seen_by_design
        by_design = self._by_design(designed)
        infers = not by_design[: rows.own].all()
        if infers != fast.infers or not np.array_equal(lately, fast.given):
            fast.given, fast.infers, fast.is_stale = lately, infers, True
        seen, was = fast.coverage.seen(model.used, model.circuit.conducting, given), self._sight
        if not (own is was.own and seen is was.joint and by_design is was.by_design and dead is was.dead):
            self._sight = Sight(own, seen, by_design, dead)
        return self._sight

    def _by_design(self, given: Bools) -> Bools:
        rows = self._rows
        return self._fast.coverage.seen(np.ones(rows.hard, bool), rows.model.branch_in_service, given)

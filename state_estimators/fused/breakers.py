"""Which branches conduct and which buses are dead: `SwitchWatch`, fed so that outliers do not sway it.

It is given the median of each channel's last three sizes; of an open branch or a dead bus, the least.
A voltage that comes back is too large for an outlier, so its PMU is believed at once.
It opens a branch only once the bad-data tests have shown that its zero contradicts the voltages.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from state_estimators.common.switching import SwitchWatch, tie_lines
from state_estimators.fused.parameters import TUNING
from state_estimators.fused.rows import Readings, Rows
from state_estimators.protocol import AreaModel, Bools, Event, TieStatus


@dataclass(frozen=True, eq=False)
class Topology:
    conducting: Bools  # (branches,)
    found_open: tuple[int, ...]  # branches that do not conduct, though no breaker here says so
    dead: Bools  # (columns,)
    any_dead: bool
    idle: Bools  # (rows,) of an open branch or a dead bus: they say nothing of the voltages


class Breakers:
    def __init__(self, model: AreaModel, rows: Rows) -> None:
        self._model, self._rows = model, rows
        self.watch = SwitchWatch(model, on_doubt_only=True)
        self.reported = model.branch_in_service
        self.last_sizes = self.earlier_sizes = np.full(rows.count, -1.0)  # in deviations; negative if missing
        self._sigma, self._scale = model.sigma, 1.0
        self._energised = np.where(rows.is_voltage, TUNING.energised_pu / rows.sigma, np.inf)
        self._ties = {link.neighbour: tie_lines(model, link) for link in model.links}
        self._heard = dict.fromkeys(self._ties, b"")
        self.topology = self._topology()

    def hear(self, neighbour: str, ties: bytes, frames_late: int) -> None:
        self.watch.hear(neighbour, ties, frames_late)
        if len(ties) == len(self._ties[neighbour]):
            self._heard[neighbour] = ties

    def zero_ties(self, neighbours: Iterable[str]) -> Bools:
        """(branches,) those that these neighbours take as closed while their current reads zero."""
        zero = np.zeros(len(self.reported), bool)
        for name in neighbours:
            ties = self._heard[name]
            zero[self._ties[name][: len(ties)]] = np.frombuffer(ties, np.uint8) == TieStatus.READS_ZERO
        return zero

    def update(self, frame: Readings, closed: Bools, wrong: Bools) -> list[Event]:
        """`wrong` are the rows that the others contradict."""
        watch, before = self.watch, self.topology
        if switched := closed.tobytes() != self.reported.tobytes():
            self.reported = closed
        if frame.scale != self._scale:
            self._sigma, self._scale = self._model.sigma * frame.scale, frame.scale
        sizes, last, earlier = np.where(frame.possible, frame.sizes, -1), self.last_sizes, self.earlier_sizes
        self.last_sizes, self.earlier_sizes = sizes, last
        lesser = np.minimum(sizes, last)
        median = np.maximum(lesser, np.minimum(np.maximum(sizes, last), earlier))
        np.minimum(lesser, earlier, out=median, where=before.idle)
        median[median < 0] = np.nan
        if np.count_nonzero(lit := sizes - median > self._energised / frame.scale):
            column = self._rows.column
            median = np.where(np.isin(column, column[lit]) & frame.possible, sizes, median)
        channels = slice(self._rows.channel_count)
        doubted = wrong[channels] if np.count_nonzero(wrong) else None
        events = watch.update(median[channels] * self._sigma + 0j, self._sigma, self.reported, doubted)
        if switched or watch.conducting is not before.conducting or watch.dead is not before.dead:
            self.topology = self._topology()
        return events

    def _topology(self) -> Topology:
        conducting, dead = self.watch.conducting, self.watch.dead
        idle = ~np.append(conducting, True)[self._rows.branch] | dead[self._rows.column]
        return Topology(conducting, self.watch.found_open, dead, bool(dead.any()), idle)

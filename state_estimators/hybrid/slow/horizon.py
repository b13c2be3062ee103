"""When operating points are taken, which are kept, and when a round's result takes effect.

All three follow from the time stamps, so neighbours keep the same points without agreeing on anything,
and a recording gives the same estimates however fast it is played.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from state_estimators.hybrid.between.borders import SlowMessage
from state_estimators.hybrid.model.rows import Rows
from state_estimators.hybrid.parameters import PARAMETERS as P
from state_estimators.hybrid.slow.learnt import Learnt, Point
from state_estimators.hybrid.slow.operating_point import NewPoint
from state_estimators.hybrid.slow.round import solve_round
from state_estimators.protocol import Floats, Job


class Horizon:
    def __init__(self, rows: Rows) -> None:
        self._rows, rate = rows, rows.model.rate
        self.newest = self.in_effect = Learnt.nothing(rows)  # of the rounds that have ended
        self.told = self.newest.told
        self.heard: dict[str, Floats] = {}  # each neighbour's latest slow message
        self.shortest_period = _power_of_two(
            max(P.shortest_period_frames, P.period_s_per_bus * rows.own * rate)
        )
        self._longest_period = max(self.shortest_period, _power_of_two(P.longest_period_s * rate))
        self._most_points = int(np.clip(P.point_buses // rows.own, P.fewest_points, P.most_points))
        self.period = self.wanted_period = P.shortest_period_frames
        self._rounds, self._due, self._next_due, self._neighbours_period = 0, 0, 0, math.inf
        self._waiting: NewPoint | None = None

    @property
    def window(self) -> int:
        """The frames that make a point. The last is a multiple of the period."""
        return min(self.period // 2, P.point_frames)

    def advance(self, frame: int) -> None:
        if frame >= self._due:
            self.told = self.newest.told
            # Before the neighbours' first word, the frames' own exchange knows more than a round does.
            if len(self.newest.points) != 1 or not self._rows.model.links:
                self.in_effect = self.newest

    def offer(self, point: NewPoint | None) -> None:
        """A window has ended, with a point or without."""
        self._waiting = point or self._waiting
        self._rounds += point is not None
        self._set_periods()

    def hurry(self) -> None:
        """The grid has changed, and new points are worth having soon."""
        self._rounds = min(self._rounds, 2 * P.rounds_per_period)
        self._set_periods()

    def keep_step(self, neighbours_periods: Iterable[float]) -> None:
        self._neighbours_period = min(neighbours_periods, default=math.inf)
        self._set_periods()

    def take_job(self) -> Job | None:
        if self._waiting is None:
            return None
        new, self._waiting = self._waiting, None
        self._next_due = new.last_frame + self.shortest_period // 2
        learnt = new.added_to(self._rows, self.newest)
        # Points that are close in time repeat each other, and a round costs about the cube of their number.
        rate = self._rows.model.rate
        span_s = abs(learnt.points[-1].frame - learnt.points[0].frame) / rate
        most = min(self._most_points, P.fewest_points + int(math.log2(max(1, span_s / P.repeating_s))))
        points = _thinned(learnt.points, most, self.heard, P.oldest_point_s * rate)
        return partial(_try_round, self._rows, replace(learnt, points=points), dict(self.heard))

    def finish_job(self, result: object) -> None:
        if isinstance(result, Learnt):
            self.newest, self._due = result, self._next_due

    def _set_periods(self) -> None:
        doublings = min(self._rounds // P.rounds_per_period, 32)
        grown = P.shortest_period_frames << doublings
        self.wanted_period = min(max(grown, self.shortest_period), self._longest_period)
        if self._rounds:
            agreed = _power_of_two(min(self.wanted_period, self._neighbours_period))
            self.period = max(self.shortest_period, agreed)


def _try_round(rows: Rows, learnt: Learnt, heard: Mapping[str, Floats]) -> Learnt | None:
    """A round that fails is tried without the neighbours, and otherwise costs only its point."""
    for messages in (heard, {}):
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                return solve_round(rows, learnt, messages)
        except (ArithmeticError, np.linalg.LinAlgError):
            continue
    return None


def _thinned(
    points: tuple[Point, ...], most: int, heard: Mapping[str, Floats], oldest: float
) -> tuple[Point, ...]:
    """Drop the points that leave the smallest gaps: those far apart in time differ, and so teach."""
    kept = list(points)
    while len(kept) > most:
        frames = np.array([point.frame for point in kept], float)
        age = np.abs(frames[-1] - frames)
        loss = np.r_[np.inf, np.abs(frames[2:] - frames[:-2])] / (age[:-1] + age.max() / 2)
        for message in heard.values():
            theirs = message[1 : 1 + int(message[0])]
            # A point that a neighbour has passed over ties the two areas together no longer.
            passed_over = (
                ~np.isin(frames, theirs) & (frames > theirs[0]) & (frames < SlowMessage.newest_frame(message))
            )
            loss[passed_over[:-1]] /= 4
            if (shared := np.isin(frames[:-1], theirs)).sum() == 1:  # as after the neighbour's restart
                loss[shared] *= 16
        loss[age[:-1] > oldest] = 0
        del kept[int(np.argmin(loss))]
    return tuple(kept)


def _power_of_two(least: float) -> int:
    return 1 << max(0, math.ceil(math.log2(max(least, 1))))

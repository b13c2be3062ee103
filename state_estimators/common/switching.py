"""Which branches conduct and which buses are dead, where no breaker says so.

A branch is open when its current has stopped at every end that is measured, and closed again only when
current returns: two islands come into phase now and then, so agreeing voltages prove nothing. A bus is
dead when its voltage reads zero and something else bears that out, since a PMU may simply send zeros.
"""

from collections import deque

import numpy as np

from grid_math.graphs import components
from state_estimators.protocol import (
    AreaModel,
    Bools,
    Complexes,
    Event,
    EventKind,
    Floats,
    Ints,
    Link,
    TieStatus,
)

ZERO_SIGMAS = 4.0  # noise alone reads more once in 3,000 frames
STOPPED_LEVELS = 3.0  # times that, from which noise alone never brings a current down to it
LIGHT_DROP_PU = 1e-3  # a current that drops less on the median branch may vanish in a PMU's rounding
DEAD_PU = 0.05  # induction from lines nearby keeps a dead bus below this
LASTING_S = 0.2  # before a finding is announced
RECLOSING_FRAMES = 3  # of current, so that a spike recloses nothing


def tie_lines(model: AreaModel, link: Link) -> Ints:
    """The branches to one neighbour, in an order that both sides share."""
    ties = np.flatnonzero(np.isin(model.branch_ends, link.far).any(axis=1))
    numbers = np.sort(model.buses[model.branch_ends[ties]], axis=1)
    return ties[np.lexsort((numbers[:, 1], numbers[:, 0]))]


def connected_parts(model: AreaModel, branches: Bools) -> Ints:
    """For each column, a label that it shares with those that these branches join it to."""
    return components(len(model.buses), model.branch_ends[branches])


class SwitchWatch:
    """Its arrays are replaced when they change and never written to, so `is` tells whether they have."""

    def __init__(self, model: AreaModel, *, on_doubt_only: bool = False) -> None:
        """`on_doubt_only` suits noisy data, in which a light load reads as zero too.

        A branch then opens only once its zero is doubted, and that is announced at once.
        """
        self._model, self._on_doubt_only = model, on_doubt_only
        branches, columns = len(model.branch_names), len(model.buses)
        self.conducting: Bools = model.branch_in_service
        self.dead: Bools = np.zeros(columns, bool)
        self.unlit = self.dead  # buses that read zero, which nothing bears out or contradicts
        self.muted: Bools = np.zeros(len(model.channel_names), bool)  # channels that say nothing of the state
        self.blank = self.muted  # voltages that read zero on a bus which is shown to be live
        self.reads_zero = self.muted
        self.is_behind = False  # a neighbour has told of an open tie since the last update
        self.found_open: tuple[int, ...] = ()
        self.told = {link.neighbour: b"" for link in model.links}

        self._ties = {link.neighbour: tie_lines(model, link) for link in model.links}
        self._heard = dict(self.told)
        self._unheard_frames = dict.fromkeys(self.told, 0)
        self._frames_late = dict(self._unheard_frames)
        self._stale_frames = max(RECLOSING_FRAMES, round(LASTING_S * model.rate))
        self._their_status = np.zeros(branches, np.uint8)
        self._column = model.pmu_column[model.channel_pmu]
        self._is_voltage = model.is_voltage
        self._currents = np.flatnonzero(model.channel_branch >= 0)
        self._branch = model.channel_branch[self._currents]
        ties = np.concatenate([np.empty(0, np.int64), *self._ties.values()])
        self._is_telling = self._is_voltage | np.isin(model.channel_branch, ties)
        self._charging = np.zeros(len(self._column))  # what a line draws while its other end is open
        self._charging[self._currents] = 1.5 * np.abs(model.branch_admittance.sum(axis=(1, 2)))[self._branch]
        if model.nameplate is not None:
            self._charging[self._currents] = 1.5 * np.abs(model.nameplate.charging)[self._branch]
        self._generates = np.ones(columns, bool)
        if model.nameplate is not None:
            plate = model.nameplate
            self._generates[: model.own_count] = (plate.generation != 0) | np.isfinite(plate.set_point)

        admittances = np.abs(model.branch_admittance[:, 0, 1])
        self._light_level = LIGHT_DROP_PU * float(np.median(admittances)) if branches else 0.0
        self._sigma: Floats | None = None
        self._zero_level = np.zeros(len(self._column))
        self._recent: deque[Floats] = deque(maxlen=self._stale_frames + 3)  # the channels' sizes
        self._closed = model.branch_in_service
        self._open, self._announced = np.zeros(branches, bool), np.zeros(branches, bool)
        self._open_frames, self._flowing_frames = np.zeros(branches, np.int64), np.zeros(branches, np.int64)
        self._lasting = 1 if on_doubt_only else max(RECLOSING_FRAMES, round(LASTING_S * model.rate))
        self._at_rest = False

    @property
    def announced(self) -> Bools:
        """The branches that this area has announced as open. Setting it takes them up after a restart."""
        return self._announced

    @announced.setter
    def announced(self, branches: Bools) -> None:
        self._open, self._announced, self._at_rest = branches.copy(), branches, False
        self._open_frames = self._lasting * branches.astype(np.int64)

    def hear(self, neighbour: str, ties: bytes, frames_late: int = 0) -> None:
        """`frames_late` counts the updates since the frame that it speaks of."""
        self._unheard_frames[neighbour], self._frames_late[neighbour] = 0, frames_late
        if ties != self._heard[neighbour] and len(ties) == len(self._ties[neighbour]):
            self._heard[neighbour], self._at_rest = ties, False
            self._their_status[self._ties[neighbour]] = np.frombuffer(ties, np.uint8)
            self.is_behind = bool((self.conducting & (self._their_status >= TieStatus.FOUND_OPEN)).any())

    def update(self, phasors: Complexes, sigma: Floats, closed: Bools, doubted: Bools | None) -> list[Event]:
        """`doubted` marks the channels that the others contradict, if there are any."""
        self._forget_stale_word()
        self.is_behind = False
        if sigma is not self._sigma:
            self._sigma, self._zero_level = sigma, ZERO_SIGMAS * sigma + DEAD_PU * self._is_voltage
        sizes = np.abs(phasors)
        zero = sizes < self._zero_level
        has_switched = closed.tobytes() != self._closed.tobytes()
        if has_switched or self._on_doubt_only:
            self._recent.clear()  # one breaker may stop other lines' currents too
        self._recent.append(sizes)
        is_calm = self._at_rest and not has_switched and (doubted is None or not (doubted & zero).any())
        if is_calm and zero.tobytes() == self.reads_zero.tobytes():
            return []
        changed, self.reads_zero = zero != self.reads_zero, zero
        stopped = self._lately_flowed(changed & zero)
        # In a large area some light current crosses the zero level in every frame, and means nothing by it.
        if is_calm and not (changed & (stopped | self._is_telling)).any():
            return []
        return self._judge(sizes, stopped, np.zeros_like(zero) if doubted is None else doubted, closed)

    def _lately_flowed(self, channels: Bools) -> Bools:
        """For two frames in a row. A PMU's filter takes some frames to bring a stopped current to zero.

        The longer ago, the larger it must have been: a light one may simply have wandered down.
        """
        rows, flowed = np.flatnonzero(channels), np.zeros_like(channels)
        least = np.maximum(STOPPED_LEVELS * self._zero_level[rows], self._light_level)
        levels = np.array([sizes[rows] for sizes in reversed(self._recent)]) / least
        pairs = np.minimum(levels[1:-1], levels[2:])
        flowed[rows] = (pairs > (1 + np.arange(len(pairs)))[:, None] ** 2).any(axis=0)
        return flowed

    def _forget_stale_word(self) -> None:
        """What a silent neighbour read of a tie's current no longer holds. An open tie stays open."""
        for name, frames in self._unheard_frames.items():
            self._unheard_frames[name] = frames + 1
            if frames == self._stale_frames and self._heard[name]:
                self.hear(name, bytes(told * (told >= TieStatus.FOUND_OPEN) for told in self._heard[name]))

    def _word_age(self) -> Ints:
        """(branches,) in frames, of what the neighbour last said of each tie."""
        age = np.zeros(len(self._open), np.int64)
        for name, ties in self._ties.items():
            age[ties] = self._unheard_frames[name] + self._frames_late[name]
        return age

    def _judge(self, sizes: Floats, stopped: Bools, doubted: Bools, closed: Bools) -> list[Event]:
        zero, theirs = self.reads_zero, self._their_status
        some = sizes >= self._zero_level
        # Once a bus is dead, a moment's noise on a current does not revive it.
        unlit = self._at_buses(zero & self._is_voltage) & (self.dead | ~self._at_buses(some))
        trusted_zero = zero & ~unlit[self._column]
        flowing = self._on_branches(sizes >= self._zero_level + self._charging)
        no_zero = ~self._on_branches(trusted_zero)
        # A line that only charges is open at its idle end, unless nothing else could keep that bus alive.
        hanging = self._at_buses(some) & ~self._generates & ~self._at_ends(flowing)
        flowing |= self._on_branches(some) & (no_zero | self._on_branches(zero & hanging[self._column]))
        quiet = closed & ~no_zero & ~flowing
        they_flow = theirs == TieStatus.CARRIES_CURRENT

        # What a neighbour read before our own current stopped does not close the line again.
        is_news = ~self._open | (self._word_age() <= self._open_frames)
        self._flowing_frames = (self._flowing_frames + 1) * (
            flowing | (they_flow & is_news & ~self.conducting)
        )
        self._open &= closed & (self._flowing_frames < np.where(self._announced, RECLOSING_FRAMES, 2))
        self._open |= quiet & (
            self._on_branches(zero & stopped) | (self._on_branches(zero & doubted) & ~they_flow)
        )
        they_open = (theirs >= TieStatus.FOUND_OPEN) & ~flowing
        switched_off = (~closed & self._model.branch_in_service) | (theirs == TieStatus.REPORTED_OPEN)
        witness = switched_off | quiet | they_open | (theirs == TieStatus.READS_ZERO)
        is_brief = self.dead[self._model.branch_ends].any(axis=1) & (self._flowing_frames < RECLOSING_FRAMES)
        fed = (flowing | they_flow) & closed & ~is_brief
        dead = self._dead(unlit, witness, fed, closed & ~switched_off, some)
        at_dead = dead[self._model.branch_ends].any(axis=1)
        conducting = closed & ~self._open & ~they_open & ~at_dead

        muted = (unlit | dead)[self._column]
        muted[self._currents] |= ~conducting[self._branch]
        self.blank = zero & self._is_voltage & (unlit & self._at_ends(fed))[self._column]
        self.unlit = unlit & ~dead & ~self._at_ends(fed)
        # A tie that ends at a dead bus is as surely off as one whose breaker says so.
        self._tell([at_dead | ~closed, self._open, quiet, flowing])
        events = self._announce(closed, dead)
        if not np.array_equal(conducting, self.conducting):
            self.conducting = conducting
        if not np.array_equal(muted, self.muted):
            self.muted = muted
        self.found_open = tuple(np.flatnonzero(closed & ~conducting).tolist())
        self._closed = closed
        self._at_rest = not (self._open.any() or unlit.any())
        return events

    def _dead(self, unlit: Bools, witness: Bools, fed: Bools, may_conduct: Bools, some: Bools) -> Bools:
        model, ends = self._model, self._model.branch_ends
        dead = np.zeros(len(unlit), bool)
        if unlit.any():
            group = connected_parts(model, may_conduct & unlit[ends].all(axis=1))
            borne_out = np.isin(group, group[self._at_ends(witness) | self.dead]) & ~np.isin(
                group, group[self._at_ends(fed)]
            )
            dead = unlit & borne_out
            # So is one that reads zero beyond a dead bus, with no sign of life between them.
            lifeless = ~self._at_buses(some) & ~self._at_ends(fed) & (np.arange(len(dead)) < model.own_count)
            group = connected_parts(model, may_conduct & lifeless[ends].all(axis=1))
            dead |= unlit & np.isin(group, group[dead])
        if dead.any() or (model.branch_in_service & ~may_conduct).any():
            # What is cut off for certain, with no source and no sign of life, is dead too.
            part = connected_parts(model, may_conduct & ~dead[ends].any(axis=1))
            dead |= ~np.isin(part, part[self._generates | self._at_buses(some)])
        return dead

    def _tell(self, conditions: list[Bools]) -> None:
        """One for each `TieStatus`, from the highest down."""
        status = np.select(conditions, sorted(TieStatus, reverse=True)[:-1]).astype(np.uint8)
        self.told = {name: status[ties].tobytes() for name, ties in self._ties.items()}

    def _announce(self, closed: Bools, dead: Bools) -> list[Event]:
        model, events = self._model, []
        self._open_frames = (self._open_frames + 1) * self._open
        announced = self._open_frames >= self._lasting
        for branch in np.flatnonzero((announced != self._announced) & closed):
            kind, detail = (
                (EventKind.LINE_OPEN, "its current has stopped")
                if announced[branch]
                else (EventKind.LINE_RECLOSED, "its current is back")
            )
            events.append(Event(kind, model.branch_names[branch], detail))
        self._announced = announced
        for column in np.flatnonzero(dead != self.dead):
            kind = EventKind.BUS_DEAD if dead[column] else EventKind.BUS_ENERGISED
            events.append(Event(kind, str(model.buses[column])))
            self.dead = dead
        return events

    def _at_buses(self, channels: Bools) -> Bools:
        return np.bincount(self._column[channels], minlength=len(self.dead)) > 0

    def _at_ends(self, branches: Bools) -> Bools:
        return np.bincount(self._model.branch_ends[branches].ravel(), minlength=len(self.dead)) > 0

    def _on_branches(self, channels: Bools) -> Bools:
        return np.bincount(self._branch[channels[self._currents]], minlength=len(self._open)) > 0

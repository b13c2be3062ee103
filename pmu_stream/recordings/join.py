"""Several tables as one series of frames: one for each PMU, one for each period, or both.

Each table is checked at the start and then closed until the join reaches its first frame, so a
month of one-minute files needs no more memory or open files than one.
"""

import heapq
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, closing
from difflib import get_close_matches
from typing import NamedTuple

import numpy as np

from pmu_stream.recordings.layouts.long import LongColumns, LongTable, Spool, names_own_signals
from pmu_stream.recordings.layouts.own_columns import foreign, has_own_names
from pmu_stream.recordings.layouts.part import TO_DRAFT_TAGS, Context, Part, Share
from pmu_stream.recordings.layouts.sources import Source
from pmu_stream.recordings.layouts.times import EARLIEST_DATE_S
from pmu_stream.recordings.layouts.wide import WideTable, tagged_columns
from topology.grid import Floats
from user_files.errors import InputError, listing
from user_files.tables import quoted

SAME_INSTANT_S = 1.5e-3  # stamps may be cut off at the millisecond


class JoinedFrame(NamedTuple):
    number: int
    time: float
    values: Floats  # by slot
    shares: Sequence[Share]
    begun: Sequence[str]  # the tables whose first frame this is

    def place(self, slot: int | None = None) -> str:
        holders = [share for share in self.shares if slot is not None and slot in share.slots]
        return holders[0].place(slot) if holders else self.shares[0].place(None)


class _Resting:
    """A wide table that has been checked, and is opened again when its time comes."""

    def __init__(self, source: Source, checked: WideTable, context: Context) -> None:
        self._source, self._context = source, context
        self.name, self.tags = checked.name, checked.tags
        self.clock, self.first_frame = checked.clock, checked.first_frame
        self._open: WideTable | None = None
        self._is_done = False

    def shares(self) -> Generator[Share, None, None]:
        with self._source.open() as table:
            self._open = WideTable(self._source, table, self._context)
            yield from self._open.shares()
            self._open, self._is_done = None, True

    @property
    def fraction_read(self) -> float | None:
        return self._open.fraction_read if self._open else float(self._is_done)


class Join:
    """What stays open is left to `closing_later`."""

    def __init__(self, sources: Sequence[Source], context: Context, closing_later: ExitStack) -> None:
        self._context, self._signals, self._closing = context, context.tags.signals, closing_later
        self._spool = closing_later.enter_context(closing(Spool()))
        self._names_seen: dict[str, None] = {}
        self._header_place = ""
        self._unused: list[str] = []
        parts = [part for source in sources if (part := self._prepare(source))]
        self._parts = sorted(parts, key=lambda part: (part.first_frame, part.name))
        self._check_signals()
        self._check_clocks()

    @property
    def fraction_read(self) -> float | None:
        fractions = [part.fraction_read for part in self._parts]
        return None if None in fractions else sum(filter(None, fractions)) / len(fractions)

    def _prepare(self, source: Source) -> Part | None:
        context = self._context
        with ExitStack() as stack:
            table = stack.enter_context(source.open())
            self._header_place = table.place(table.header_line)
            if tagged_columns(source, table, context) if context.is_export else has_own_names(table, context):
                wide = WideTable(source, table, context)
                self._saw(table.columns if context.is_export else ())
                if context.is_joined and source.can_reopen:
                    return _Resting(source, wide, context)
                self._closing.enter_context(stack.pop_all())
                return wide
            if LongColumns(table) and (context.is_export or names_own_signals(table, context)):
                long = LongTable(source, table, context, self._spool)
                self._saw(long.untagged)
                if long.tags:
                    return long
            else:
                self._saw(table.columns)
            if not context.is_export:
                raise foreign(self._header_place, context.system)
            self._unused.append(table.name)
            return None

    def _saw(self, names: Sequence[str]) -> None:
        self._names_seen |= dict.fromkeys(filter(None, names[: max(0, 10_000 - len(self._names_seen))]))

    def _check_signals(self) -> None:
        context, signals = self._context, self._signals
        tags, system = context.tags, context.system
        if not self._parts:
            cause = f"no signal has a tag in {tags.path}; it has {listing(map(quoted, self._names_seen), 4)}"
            raise InputError(listing(self._unused, 3), cause, TO_DRAFT_TAGS)
        if self._unused:
            context.warn(f"{listing(self._unused)}: left out, since no signal has a tag in {tags.path}.")
        place = listing((part.name for part in self._parts), 3) if context.is_joined else self._header_place
        found = {tag.name for part in self._parts for tag in part.tags}
        slots = {tags.by_name[name].slot for name in found}
        rows = set(signals.channel_of[list(slots)].tolist()) - {-1}
        lacking = [tag for name, tag in tags.by_name.items() if name not in found and tag.slot not in slots]
        # Half a phasor is a slip of the pen, and without its STAT a PMU's bad frames would pass.
        needed = set(np.flatnonzero(np.isin(signals.channel_of, list(rows))).tolist())
        if context.is_export:
            needed |= {signals.slot_of[f"STAT{system.channels[row].bus}"] for row in rows}
        for tag in (tag for tag in lacking if tag.slot in needed):
            cause = f"there is no signal {quoted(tag.name)}, for {signals.names[tag.slot]}"
            cure = f"Correct its name{f' in {tags.path}' * context.is_export}, or add the file that has it."
            # Any signal's name is much like its neighbours', so only a near miss is suggested.
            alike = get_close_matches(tag.name, self._names_seen.keys() - found, 1, 0.92)
            raise InputError(place, cause, f"Did you mean {quoted(alike[0])}?" if alike else cure)
        if not rows:
            raise InputError(place, "no signal is a phasor", "Add the files that hold the phasors.")
        if context.is_export and lacking:
            context.warn(f"{place}: no signals for the tags {listing(quoted(tag.name) for tag in lacking)}.")
        if absent := [channel.name for row, channel in enumerate(system.channels) if row not in rows]:
            context.warn(f"{place}: no columns for {listing(absent)}; missing from every frame.")

    def _check_clocks(self) -> None:
        first, last, rate = self._parts[0], self._parts[-1], self._context.system.rate
        if all(part.clock.too_slow for part in self._parts) and first.clock.too_slow:
            raise first.clock.too_slow
        if first.first_frame / rate < EARLIEST_DATE_S <= last.first_frame / rate:
            cause = f"its times count from a start of their own, and those of {last.name} are dates"
            raise InputError(first.name, cause, "Put the start in its name, such as _20260131_120000.")

    def frames(self) -> Iterator[JoinedFrame]:
        """Every frame that any table has."""
        waiting = deque(enumerate(self._parts))
        heads: list[tuple[int, int, Share, Iterator[Share]]] = []
        while waiting or heads:
            begun = []
            while waiting and (not heads or waiting[0][1].first_frame <= heads[0][0]):
                order, part = waiting.popleft()
                shares = self._closing.enter_context(closing(part.shares()))
                share = next(shares)
                heapq.heappush(heads, (share.frame, order, share, shares))
                begun.append(part.name)
            due = [heapq.heappop(heads)]
            while heads and heads[0][0] == due[0][0]:
                due.append(heapq.heappop(heads))
            now = [share for _, _, share, _ in due]
            yield JoinedFrame(now[0].frame, now[0].time, self._merged(now), now, begun)
            for _, order, _, rest in due:
                if following := next(rest, None):
                    heapq.heappush(heads, (following.frame, order, following, rest))

    def _merged(self, shares: Sequence[Share]) -> Floats:
        values = self._spread(shares[0])
        for share in shares[1:]:
            if abs(share.time - shares[0].time) > SAME_INSTANT_S:
                apart_ms = 1e3 * abs(share.time - shares[0].time)
                cause = (
                    f"this is stamped {apart_ms:.1f} ms away from the same frame in {shares[0].place(None)}"
                )
                raise InputError(share.place(None), cause, "Export the PMUs' own time stamps from both.")
            if not np.isnan(values[share.slots]).all():
                return self._overlapping(shares)
            values[share.slots] = share.values
        return values

    def _spread(self, share: Share) -> Floats:
        values = self._signals.nothing.copy()
        values[share.slots] = share.values
        return values

    def _overlapping(self, shares: Sequence[Share]) -> Floats:
        """One file may have good values where another has rejected ones. Good values must agree."""
        signals = self._signals
        values, rejected = signals.nothing.copy(), signals.nothing.copy()
        for share in shares:
            own = self._spread(share)
            is_bad = signals.slots_of(signals.flagged(own) | signals.dropped_out(own)) | signals.impossible(
                own
            )
            rejected = np.where(is_bad & ~np.isnan(own), own, rejected)
            own[is_bad] = np.nan
            differing = share.slots[signals.differ(share.slots, values[share.slots], own[share.slots])]
            if len(differing):
                slot = int(differing[0])
                other = next(earlier for earlier in shares if slot in earlier.slots)
                cause = f"{signals.names[slot]} has another value at this time in {other.place(slot)}"
                cure = "Leave one file out, or if they are of two PMUs, write their tags as FILE-STEM:column."
                raise InputError(share.place(slot), cause, cure)
            values = np.where(np.isnan(values), own, values)
        return np.where(np.isnan(values), rejected, values)

"""Each frame, neighbours trade their own estimates of the buses that they share, with honest covariances.

A message rests on its sender's own rows, so none is counted twice, and it enters as in a Kalman
filter. Its covariance includes what the fixed errors leave unknown. So where an area's own PMUs see
they prevail, and where they do not the neighbour's do. Covariances are of relative magnitudes and of
angles: they stay the same while the grid turns, and all that is derived from them is kept.

An area whose PMUs do not see all of it also relays what its other neighbours said a frame ago, as in
belief propagation. So a PMU's knowledge, and the angle, reach areas that are several borders away.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from grid_math.arrays import any_of
from state_estimators.common.switching import SwitchWatch
from state_estimators.hybrid.between.borders import Border, SlowMessage, borders_of, semidefinite
from state_estimators.hybrid.fast.linear_model import LinearModel
from state_estimators.hybrid.fast.loop import Fit
from state_estimators.hybrid.model.rows import Rows
from state_estimators.hybrid.model.state import RANGE_PU, State, kernel, stepped, within_range
from state_estimators.hybrid.parameters import PARAMETERS as P
from state_estimators.hybrid.slow.horizon import Horizon
from state_estimators.protocol import Bools, Boundary, Complexes, Floats, Ints

_HEAD = 4  # notes begin with: hops from a PMU, the period wanted, the slow message held, the count of taps
NO_PMU_NEAR = 32  # hops


@dataclass(frozen=True, eq=False)
class Notes:
    """What a neighbour says beside its estimate. It seldom changes."""

    hops: int  # areas between it and the nearest PMU
    period: float
    holds: float  # the newest point of our slow message that it has
    seen: Bools  # (border buses,) by its phasors
    seen_by_design: Bools
    taps: Floats  # (tie transformers,) each ratio over the case's, less one
    by_taps: Floats  # (tie transformers, border variables) how its estimate depends on them


@dataclass(frozen=True, eq=False)
class Fusion:
    """The Kalman update, with the voltages that both sides see first, so that they can be tested alone."""

    order: Ints  # among the heard neighbours' variables, laid end to end
    checked: int
    is_soft: Bools  # in that order: the sender has it from the case or from SCADA
    columns: Ints  # of their voltages, laid end to end
    covariance: Floats  # of the innovation
    by_border: Floats
    whitener: Floats  # the inverse of the covariance's Cholesky factor
    gain: Floats  # (variables, heard variables) on the whitened innovation

    @staticmethod
    def of(
        order: Ints, checked: int, is_soft: Bools, columns: Ints, covariance: Floats, by_border: Floats
    ) -> "Fusion":
        root = np.linalg.cholesky(covariance)
        whitener = solve_triangular(root, np.eye(len(root)), lower=True, check_finite=False)
        return Fusion(
            order, checked, is_soft, columns, covariance, by_border, whitener, by_border @ whitener.T
        )

    def widened(self, innovation: Floats, doubted: Bools) -> "Fusion":
        """These variables are trusted no better than they agree with ours."""
        covariance = self.covariance + np.diag(doubted * innovation**2)
        return Fusion.of(self.order, self.checked, self.is_soft, self.columns, covariance, self.by_border)

    def innovation(self, state: State, step: Floats, heard: Mapping[Border, Boundary]) -> Floats:
        """The neighbours' log voltages less ours, in `order`."""
        theirs = np.concatenate([message.vectors for message in heard.values()], axis=1)
        return self._log_gaps(state.voltage, step, theirs, *RANGE_PU)

    @kernel
    def _log_gaps(
        self, voltage: Complexes, step: Floats, theirs: Floats, least: float, most: float
    ) -> Floats:
        ratio = within_range(theirs[0].view(complex), least, most) / voltage[self.columns]
        # Taken about their mean turn, which is anything at all when an area with no PMU starts.
        turn = np.angle(ratio.sum())
        ours = step[: 2 * len(voltage)].view(complex)[self.columns]
        return (np.log(ratio * np.exp(-1j * turn)) + 1j * turn - ours).view(float)[self.order]


@dataclass(frozen=True, eq=False)
class _Draft:
    """All of a message that lasts from frame to frame."""

    matrices: Floats
    notes: Floats
    sources: list[Border]  # the other neighbours whose word it relays
    gain: Floats  # on their innovations


class Neighbours:
    def __init__(self, rows: Rows, switches: SwitchWatch, horizon: Horizon) -> None:
        self._rows, self._switches, self._horizon = rows, switches, horizon
        self.borders = borders_of(rows)
        self.variables = np.unique(
            np.concatenate([np.empty(0, np.int64), *(b.variables for b in self.borders)])
        )
        self._places = {border: np.searchsorted(self.variables, border.variables) for border in self.borders}
        self.notes: dict[Border, Notes] = {}
        self.changes = 0  # counts the frames in which more than the neighbours' voltages may have changed
        self._lasting: dict[Border, tuple[bytes, bytes]] = {}  # each one's notes and covariance
        self._fusable: list[object] = []  # all of the sound messages that a `Fusion` depends on
        self._note_bytes: dict[Border, bytes] = {}
        self._heard_at: dict[Border, int] = {}
        self._slow_sent: dict[Border, tuple[float, int]] = {}
        self._drafted: tuple[object, ...] = ()
        self._drafts: list[_Draft] = []
        self._last: dict[Border, tuple[Floats, Complexes]] = {}
        self._fusion: tuple[tuple[object, ...], Fusion] | None = None
        self._all_told: object = None  # the round whose messages every neighbour has

    def recent(self, frame: int) -> list[tuple[Border, Notes]]:
        patience = 1 + P.bridged_s * self._rows.model.rate
        return [(b, notes) for b, notes in self.notes.items() if frame - self._heard_at[b] <= patience]

    def unheard(self, frame: int) -> Bools:
        """(columns,) at the ends of tie lines that may have opened without our knowing."""
        unheard = np.zeros(self._rows.columns, bool)
        for border in {*self.borders} - {border for border, _ in self.recent(frame)}:
            unheard[border.columns] = True
        return unheard

    def tell(self, fit: Fit, seen: Bools, seen_by_design: Bools, *, relays: bool) -> dict[str, Boundary]:
        hops = 0
        if not any_of(seen):
            hops = 1 + min([NO_PMU_NEAR - 1, *(notes.hops for _, notes in self.recent(fit.frame))])
        if relays and not hops:  # after a step of the grid, the last frame's word no longer holds
            moves = (
                np.abs(fit.state.voltage / fit.predicted.voltage - 1) - fit.model.leeway[: 2 * len(seen) : 2]
            )
            relays = bool(moves[seen].max() < P.linear_step_pu)
        # With no PMU, only what comes from nearer to one is relayed: else a rumour could confirm itself.
        sources = {b: self.notes[b] for b in self._last if relays and (not hops or self.notes[b].hops < hops)}
        key = fit.model, hops, self._horizon.wanted_period, sources
        if key != self._drafted:
            holds = [SlowMessage.newest_frame(self._horizon.heard.get(b.neighbour)) for b in self.borders]
            self._drafted, period = key, self._horizon.wanted_period
            self._drafts = [
                self._draft(
                    fit, border, (hops, period, held), seen, seen_by_design, [*sources.keys() - {border}]
                )
                for border, held in zip(self.borders, holds, strict=True)
            ]
        voltage, told = stepped(fit.state, fit.step).voltage, {}
        if sources:
            moved = np.log(fit.state.voltage / fit.predicted.voltage) + fit.step[: 2 * len(voltage)].view(
                complex
            )
            news = {b: (self._last[b][1] - moved[b.columns]).view(float) for b in sources}
        slow = {} if self._horizon.told is self._all_told else self._slow_messages(fit.frame)
        for border, draft in zip(self.borders, self._drafts, strict=True):
            ours = voltage[border.columns]
            if draft.sources:
                ours *= np.exp((draft.gain @ np.concatenate([news[b] for b in draft.sources])).view(complex))
            notes = np.concatenate((draft.notes, slow[border])) if border in slow else draft.notes
            name = border.neighbour
            told[name] = Boundary(ours.view(float)[None], draft.matrices, notes, self._switches.told[name])
        return told

    def remember(self, heard: Mapping[Border, Boundary], voltage: Complexes) -> None:
        """What these neighbours said, against the frame's solution: it may be relayed in the next."""
        self._last = {
            b: (
                m.matrices[0],
                np.log(within_range(m.vectors[0].view(complex), *RANGE_PU) / voltage[b.columns]),
            )
            for b, m in heard.items()
        }

    def listen(self, frame: int, heard: Mapping[str, Boundary], frames_late: int) -> dict[Border, Boundary]:
        """Take the notes, and give the messages that are sound."""
        sound, changes = {}, self.changes
        for border in self.borders:
            message, size = heard.get(border.neighbour), len(border.variables)
            if message is None or message.vectors.shape != (1, size):
                continue
            lasting = message.notes.tobytes(), message.matrices.tobytes()
            if lasting != self._lasting.get(border):
                if not self._take_notes(border, message):
                    continue
                self._lasting[border], self.changes = lasting, changes + 1
            self._switches.hear(border.neighbour, message.ties, frames_late)
            self._heard_at[border], sound[border] = frame, message
        if self.changes != changes or not len(sound) == len(self._fusable) == len(self.borders):
            self.changes = changes + 1
            self._fusable = [(b, self.notes[b].seen.tobytes(), self._lasting[b][1]) for b in sound]
        return sound

    def _take_notes(self, border: Border, message: Boundary) -> bool:
        size = len(border.variables)
        if message.matrices.shape != (1, size, size) or len(message.notes) < _HEAD:
            return False
        length = _HEAD + size + max(0, int(message.notes[_HEAD - 1])) * (1 + size)
        if len(message.notes) < length:
            return False
        notes = message.notes[:length]
        if notes.tobytes() != self._note_bytes.get(border):
            self._note_bytes[border], self.notes[border] = notes.tobytes(), _read_notes(notes, border)
            self._all_told = None
        if SlowMessage.newest_frame(slow := message.notes[length:]):
            self._horizon.heard[border.neighbour], self._drafted = slow, ()
        return True

    def by_taps(self, model: LinearModel, border: Border) -> Floats:
        """(tie transformers, border variables) how the area's own estimate moves with each held tap."""
        rows = self._rows
        variables = 2 * rows.columns + rows.tap_extras.start + border.taps
        return (
            model.by_border[np.ix_(variables, self._places[border])]
            * model.weights[rows.taps][border.taps, :1]
        )

    def fusion(self, model: LinearModel, heard: Mapping[Border, Boundary], seen: Bools) -> Fusion:
        key = model, self._fusable
        if self._fusion is None or self._fusion[0] != key:
            # What our rows say of several neighbours' voltages at once can be tested too, if all are hard.
            seen = seen | (not model.has_soft_rows)
            columns = np.concatenate([border.columns for border in heard])
            they_see = np.repeat(np.concatenate([self.notes[border].seen for border in heard]), 2)
            both_see = they_see & np.repeat(seen[columns], 2)
            order = np.argsort(~both_see, kind="stable")
            places = np.concatenate([self._places[border] for border in heard])[order]
            ours = model.learnt.border_covariance
            theirs = block_diag(*(m.matrices[0] + ours.get(b.neighbour, 0) for b, m in heard.items()))
            by_border = model.by_border[:, places]
            covariance = by_border[self.variables[places]] + theirs[np.ix_(order, order)]
            covariance[np.diag_indices_from(covariance)] *= 1 + 1e-10
            covariance[np.diag_indices_from(covariance)] += P.finest_pu**2
            self._fusion = (
                key,
                Fusion.of(order, int(both_see.sum()), ~they_see[order], columns, covariance, by_border),
            )
        return self._fusion[1]

    def _draft(
        self,
        fit: Fit,
        border: Border,
        head: tuple[int, int, float],
        seen: Bools,
        seen_by_design: Bools,
        sources: list[Border],
    ) -> _Draft:
        model, columns, places = fit.model, border.columns, self._places[border]
        covariance, gain = model.by_border[np.ix_(border.variables, places)], np.empty(0)
        sources.sort(key=self.borders.index)
        if sources:
            variables = np.concatenate([source.variables for source in sources])
            relayed = block_diag(*(self._last[source][0] for source in sources))
            relayed += model.by_border[np.ix_(variables, np.searchsorted(self.variables, variables))]
            relayed += P.relayed_std_pu**2 * np.eye(len(variables))
            across = model.by_border[np.ix_(variables, places)]
            gain = np.linalg.solve(relayed, across).T
            covariance = semidefinite(covariance - gain @ across)
        covariance = (covariance + covariance.T) / 2 + model.learnt.border_covariance.get(border.neighbour, 0)
        taps = fit.held[border.taps], self.by_taps(model, border).ravel()
        notes = np.concatenate([(*head, len(border.taps)), seen[columns], seen_by_design[columns], *taps])
        return _Draft(covariance[None], notes, sources, gain)

    def _slow_messages(self, frame: int) -> dict[Border, Floats]:
        """A round's message goes once, and again every second while the neighbour says that it lacks it."""
        self._all_told, due = self._horizon.told, {}
        for border in self.borders:
            if (message := self._horizon.told.get(border.neighbour)) is None:
                continue
            newest, (sent, sent_at) = SlowMessage.newest_frame(message), self._slow_sent.get(border, (0, 0))
            is_lacking = border in self.notes and self.notes[border].holds != newest
            if is_lacking:
                self._all_told = None
            if sent != newest or (is_lacking and frame - sent_at >= self._rows.model.rate):
                self._slow_sent[border], due[border] = (newest, frame), message
        return due


def _read_notes(notes: Floats, border: Border) -> Notes:
    size, count = len(border.variables), len(border.taps)
    seen, by_design = notes[_HEAD : _HEAD + size].reshape(2, -1) > 0
    # A neighbour whose case has other transformers on this border tells nothing of ours.
    taps = notes[_HEAD + size :] if notes[_HEAD - 1] == count else np.zeros(count * (1 + size))
    hops, held = int(np.clip(notes[0], 0, NO_PMU_NEAR)), np.clip(taps[:count], -0.5, 0.5)
    return Notes(hops, notes[1], notes[2], seen, by_design, held, taps[count:].reshape(count, size))

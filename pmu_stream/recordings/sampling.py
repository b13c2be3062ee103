"""From a frame's values to its sample: flags, the checks of units and polarity, and impossible values."""

from collections.abc import Callable, Sequence

import numpy as np

from pmu_stream.recordings.checks import Units, check_against_network, check_scale
from pmu_stream.recordings.layouts.part import Context
from pmu_stream.recordings.tags.checks import check_phase_order, check_tagged_units
from pmu_stream.sample import Sample
from topology.grid import Floats

Place = Callable[[int], str]  # of a slot


class Sampler:
    """Values are by slot, as in `Signals`."""

    def __init__(self, context: Context, units: Units) -> None:
        self._context, self._units = context, units
        self._signals, self._note = context.tags.signals, context.oddities.note

    def blank_rejected(self, values: Floats, place: Place) -> None:
        """The PMUs that say themselves, or whose concentrator says, that they have no data."""
        signals = self._signals
        for find, first_slot, what in (
            (signals.flagged, signals.stats.start, "frames of a PMU that its STAT rejects"),
            (signals.dropped_out, signals.hertz.start, "frames of a PMU that are all zeros"),
        ):
            pmus = find(values)
            if np.count_nonzero(pmus):
                first = place(first_slot + int(pmus.argmax()))
                self._note(f"{what} taken as missing", first, int(pmus.sum()))
                values[signals.slots_of(pmus)] = np.nan

    def has_phasors(self, values: Floats) -> bool:
        return not np.isnan(self._signals.polar(values)[0]).all()

    def judge(self, frames: Sequence[Floats], place: str) -> None:
        """Refuse, or warn of, wrong units and polarity."""
        context, signals, system = self._context, self._signals, self._context.system
        magnitudes = np.array([signals.polar(values)[0] for values in frames])
        possible = [np.where(signals.impossible(values), np.nan, values) for values in frames]
        if tags := context.tags.path:
            check_phase_order(system, [signals.rotating_backwards(values) for values in frames], place, tags)
            check_tagged_units(system, magnitudes, place, tags, context.warn, lenient=context.is_lenient)
        else:
            check_scale(system, magnitudes, self._units, place, context.warn)
        magnitudes, angles = np.array([signals.polar(values) for values in possible]).swapaxes(0, 1)
        check_against_network(
            system, magnitudes, angles, place, context.warn, tags, lenient=context.is_lenient
        )

    def sample(self, time: float, values: Floats, place: Place) -> Sample:
        signals = self._signals
        absurd = signals.impossible(values)
        if np.count_nonzero(absurd):
            self._note("impossible values taken as missing", place(int(absurd.argmax())), int(absurd.sum()))
            values[absurd] = np.nan
        magnitudes, angles = signals.polar(values)
        phasors = magnitudes * np.exp(angles * (1j * np.pi / 180))
        return Sample(time, phasors, values[signals.hertz].copy(), signals.breaker_states(values))

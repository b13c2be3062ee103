"""A frame as one vector of numbers, with a slot for each signal, and the way from that to phasors.

Every layout is read into these slots, in per unit and degrees, so that files can be joined before
flags are applied and phases combined. The vector holds each channel's magnitude and angle, each
PMU's frequency, each PMU's STAT (1 if it rejects the frame), each branch end's breaker, and last
a pair for each phasor that is not a channel as it stands: a phase, or real and imaginary parts.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from topology.channels import channel_bases
from topology.grid import Bools, Complexes, Floats, Ints
from topology.system import System
from user_files.errors import InputError, listing

# Beyond these a cell holds no measurement, however bad, but a marker such as -9999 or 3.4e38.
LARGEST_VOLTAGE_PU = 10.0
LARGEST_CURRENT_PU = 1e4  # on 100 MVA
LOWEST_MAGNITUDE_PU = -0.1  # noise added to a magnitude of zero can make it negative
LARGEST_ANGLE_DEG = 1e9  # unwrapped angles grow without end
FREQUENCY_BAND = 0.25  # of the nominal frequency, either way

POLAR, RECTANGULAR, PHASES = ("mag", "ang"), ("re", "im"), ("A", "B", "C")
_TURNS = {"": 1, **{phase: np.exp(2j * np.pi * k / 3) / 3 for k, phase in enumerate(PHASES)}}


class Form(NamedTuple):
    """How a file gives one phasor."""

    is_polar: bool = True
    is_reversed: bool = False


def signal_name(channel: str, part: str = "", phase: str = "") -> str:
    return ".".join(filter(None, (channel, phase, part)))


def value_names(system: System) -> list[str]:
    """Each channel's magnitude and angle, then each PMU's frequency."""
    phasors = [f"{channel.name}.{part}" for channel in system.channels for part in POLAR]
    return [*phasors, *(f"F{pmu.bus}" for pmu in system.pmus)]


class Signals:
    """`forms` is by channel and phase, from a tags table. Without it the signals are the product's own."""

    def __init__(self, system: System, forms: Mapping[tuple[str, str], Form] | None = None) -> None:
        self._is_export = forms is not None
        pmus, channels = system.pmus, system.channels
        self._pmu_count, self._ends = len(pmus), list(system.grid.branch_end)
        self.phasors = slice(0, 2 * len(channels))
        self.hertz = slice(self.phasors.stop, self.phasors.stop + len(pmus))
        self.stats = slice(self.hertz.stop, self.hertz.stop + len(pmus))
        self.breakers = slice(self.stats.stop, self.stats.stop + len(self._ends))
        self._pairs = slice(self.breakers.stop, None)

        row_of = {channel.name: row for row, channel in enumerate(channels)}
        pairs = {key: form for key, form in (forms or {}).items() if key[1] or form != Form()}
        self._rows = np.array([row_of[channel] for channel, _ in pairs], int)
        self._is_polar = np.array([form.is_polar for form in pairs.values()], bool)
        self._is_phase = np.array([bool(phase) for _, phase in pairs], bool)
        signs = np.array([-1 if form.is_reversed else 1 for form in pairs.values()])
        self._weights = signs * np.array([_TURNS[phase] for _, phase in pairs], complex)
        self._combined = np.unique(self._rows)
        self.names = [
            *value_names(system),
            *(f"STAT{pmu.bus}" for pmu in pmus),
            *(f"B{end}" for end in self._ends),
            *(
                signal_name(channel, part, phase)
                for (channel, phase), form in pairs.items()
                for part in (POLAR if form.is_polar else RECTANGULAR)
            ),
        ]
        self.slot_of = {name: slot for slot, name in enumerate(self.names)}
        self.nothing = np.full(len(self.names), np.nan)

        # For each slot: the row of its channel or else -1, and the row of its PMU or else one more.
        others = np.full(self.breakers.stop - self.phasors.stop, -1)
        self.channel_of = np.concatenate([np.arange(len(channels)).repeat(2), others, self._rows.repeat(2)])
        pmu_at = {pmu.bus: row for row, pmu in enumerate(pmus)}
        self._pmu_of = np.array([pmu_at[channel.bus] for channel in channels] + [0])[self.channel_of]
        self._pmu_of[self.hertz] = self._pmu_of[self.stats] = np.arange(len(pmus))
        self._pmu_of[self.breakers] = [pmu_at.get(int(end.split("-")[0]), len(pmus)) for end in self._ends]
        self.is_angle = np.array([name.endswith(".ang") for name in self.names])
        self._sizes = np.flatnonzero((self.channel_of >= 0) & ~self.is_angle)
        self._lowest, self._highest = self._limits(system)

    def _limits(self, system: System) -> tuple[Floats, Floats]:
        is_voltage = np.array([channel.is_voltage for channel in system.channels] + [False])
        largest_current = LARGEST_CURRENT_PU * 100 / system.grid.base_mva
        highest = np.where(is_voltage[self.channel_of], LARGEST_VOLTAGE_PU, largest_current)
        highest[self.is_angle] = LARGEST_ANGLE_DEG
        is_magnitude = np.array([name.endswith(".mag") for name in self.names])
        lowest = np.where(is_magnitude, 0 if self._is_export else LOWEST_MAGNITUDE_PU, -highest)
        lowest[self.hertz] = (1 - FREQUENCY_BAND) * system.frequency
        highest[self.hertz] = (1 + FREQUENCY_BAND) * system.frequency
        return lowest, highest

    def flagged(self, values: Floats) -> Bools:
        """For each PMU, whether its STAT rejects this frame."""
        return values[self.stats] > 0

    def dropped_out(self, values: Floats) -> Bools:
        """For each PMU, whether it has nothing but the zeros that a concentrator puts in for silence."""
        hertz = values[self.hertz]
        # A dead bus reads zero too, but its PMU goes on giving a frequency.
        silent = ~(np.abs(hertz) > 0) if self._is_export else hertz == 0
        if not np.count_nonzero(silent):
            return silent
        sizes, pmus = np.abs(values[self._sizes]), self._pmu_of[self._sizes]
        zeros, others = (np.bincount(pmus, which, self._pmu_count) for which in (sizes == 0, sizes > 0))
        return silent & (zeros > 0) & (others == 0)

    def slots_of(self, pmus: Bools) -> Bools:
        return np.append(pmus, False)[self._pmu_of]

    def impossible(self, values: Floats) -> Bools:
        return (values < self._lowest) | (values > self._highest)

    def differ(self, slots: Ints | int, one: Floats | float, other: Floats | float) -> Bools:
        """Whether two values of the same slots are further apart than rounding explains."""
        with np.errstate(invalid="ignore"):
            apart = np.abs(np.subtract(one, other))
            turned = np.abs((apart + 180) % 360 - 180)
        is_size = self.channel_of[slots] >= 0
        allowed = np.where(is_size, 1e-3 * np.maximum(1, np.abs(one)), 0.01)
        return np.where(self.is_angle[slots], turned > 0.06, apart > allowed)

    def polar(self, values: Floats) -> tuple[Floats, Floats]:
        """Each channel's magnitude, and angle in degrees. Three phases give their positive sequence."""
        cells = values[self.phasors]
        if len(self._rows):
            cells, sums = cells.copy(), self._sums(values, self._weights)
            cells[2 * self._combined], cells[2 * self._combined + 1] = np.abs(sums), np.angle(sums, deg=True)
        return cells[0::2], cells[1::2]

    def rotating_backwards(self, values: Floats) -> Ints:
        """The channels whose three phases are mostly negative sequence."""
        forwards = np.abs(self._sums(values, self._weights))
        backwards = np.abs(self._sums(values, self._weights.conj() * self._is_phase))
        return self._combined[backwards > np.maximum(3 * forwards, 0.05)]

    def _sums(self, values: Floats, weights: Complexes) -> Complexes:
        first, second = values[self._pairs].reshape(-1, 2).T
        sums = np.zeros(self.phasors.stop // 2, complex)
        with np.errstate(invalid="ignore", over="ignore"):
            phasors = np.where(self._is_polar, first * np.exp(1j * np.radians(second)), first + 1j * second)
            np.add.at(sums, self._rows, weights * phasors)
        return sums[self._combined]

    def breaker_states(self, values: Floats) -> dict[str, bool]:
        states = values[self.breakers]
        known = (states >= 0).nonzero()[0]
        return dict(
            zip(map(self._ends.__getitem__, known.tolist()), (states[known] != 0).tolist(), strict=True)
        )


def si_bases(system: System, rows: Ints) -> Floats:
    """Volts line to neutral, or amperes, in one per unit of these channels."""
    channels = [system.channels[row] for row in rows.tolist()]
    bases = channel_bases(system.grid, channels)
    if np.isnan(bases).any():
        buses = dict.fromkeys(channels[row].bus for row in np.flatnonzero(np.isnan(bases)))
        cause = f"volts and amperes need a base kV, and the case gives none at bus {listing(buses)}"
        cure = "Add `base_kv = 138` to the system file, or one for each bus: `base_kv = {1 = 138, 2 = 69}`."
        raise InputError(system.path, cause, cure)
    return bases

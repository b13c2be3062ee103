"""The one list of rows that both loops fit, and the variables that they fit it with.

Every row is a sum of *terms*: bus voltages, currents into branch ends, shunts and feeders, or plain
variables. Each is complex, with a weight for each part. A phasor row is turned into the frame of its
bus's voltage, and a power row is multiplied by that voltage's conjugate, so no row changes when the
grid, or one island of it, turns. Hard rows come first: readings and laws, which are screened. Soft
rows follow: what the case and SCADA say, which only fills in what the hard rows leave open.
The case errs alike at all buses, so one level scales its loads and dispatch, and another its loads alone.
"""

from itertools import accumulate, pairwise

import numpy as np
import scipy.sparse as sp

from state_estimators.hybrid.model.state import State
from state_estimators.hybrid.parameters import PARAMETERS as P
from state_estimators.protocol import FEEDER, AreaModel, Floats, Ints, ModelError


def _slices(*sizes: int) -> list[slice]:
    return [slice(start, end) for start, end in pairwise(accumulate(sizes, initial=0))]


class Rows:
    def __init__(self, model: AreaModel) -> None:
        if model.nameplate is None:
            raise ModelError("the model has no nameplate data", "Build it with area_agent.model.area_model.")
        self.model, self.nameplate = model, model.nameplate
        self.columns, self.own, self.branches = len(model.buses), model.own_count, len(model.branch_names)
        self.channel_column = model.pmu_column[model.channel_pmu]
        self.feeder_channels = np.flatnonzero(model.channel_branch == FEEDER)
        self.feeder_column = self.channel_column[self.feeder_channels]
        self.tapped = np.flatnonzero(self.nameplate.is_transformer)
        self.balanced = np.union1d(model.zero_injection, self.feeder_column)
        admittances = 1 / np.abs(self.nameplate.impedance)
        self.typical_current = P.typical_drop_pu * float(np.median(admittances)) if self.branches else 1.0
        # A feeder's variables are in this unit, so that the anchor is as weak on them as on a voltage.
        self.feeder_unit = self.typical_current / P.typical_drop_pu

        channels, feeders, pmus = len(model.channel_names), len(self.feeder_channels), len(model.pmu_column)
        taps, own = len(self.tapped), self.own
        self.feeder_extras, self.level_extras, self.tap_extras, self.clock_extras = _slices(
            2 * feeders, 2, taps, pmus
        )
        self.variables = 2 * self.columns + self.clock_extras.stop
        self.errors = 2 * channels + 3 * self.branches  # each gain's two parts, then each R, X and B
        self.channels, self.balances, self.taps, self.clocks, *soft = _slices(
            channels, len(self.balanced), taps, pmus, 1, own, own, own, own, 2 * self.branches
        )
        self.level, self.loads, self.set_points, self.injections, self.magnitudes, self.flows = soft
        self.hard, self.count = self.clocks.stop, self.flows.stop
        self.terms, self.frame = self._sums()

    def start(self) -> State:
        """The case's own solution."""
        voltage = self.nameplate.voltage
        is_sound = np.abs(np.abs(voltage) - 1) < 0.5
        return State(np.where(is_sound, voltage, 1 + 0j), np.zeros(self.clock_extras.stop))

    def declared_errors(self) -> Floats:
        """(errors,) their deviations before any data."""
        shares = (
            np.repeat(self.nameplate.transformer_share, 2),
            np.tile(self.nameplate.branch_share, self.branches),
        )
        return np.maximum(np.concatenate(shares), P.finest_pu)

    def hard_variance(self, white_variance: Floats) -> Floats:
        """(hard rows, 2), with the fixed errors left out. Infinite for the part that a real row lacks."""
        model, plate = self.model, self.nameplate
        variance = np.full((self.hard, 2), np.inf)
        variance[self.channels] = white_variance[:, None]
        unmetered = np.zeros(self.columns)
        unmetered[model.pmu_column] = plate.unmetered_share
        unmetered = unmetered[: self.own] * np.hypot(np.abs(plate.load), np.abs(plate.generation))
        balance = (P.balance_share * self.typical_current) ** 2 + unmetered[self.balanced] ** 2
        variance[self.balances] = balance[:, None]
        variance[self.taps.start :, 0] = self.held_variance(variance)
        return variance

    def held_variance(self, variance: Floats) -> float:
        """Of taps and clocks: small beside the voltage rows', yet not so small that they escape screening."""
        voltages = variance[self.channels][self.model.is_voltage]
        return P.held_share**2 * (float(np.median(voltages)) if len(voltages) else P.voltage_noise_pu**2)

    def end_of(self, branch: Ints, column: Ints) -> Ints:
        """Branch ends are numbered twice the branch, plus one at its to end."""
        return 2 * branch + (self.model.branch_ends[branch, 1] == column)

    def _sums(self) -> tuple[sp.csr_array, Ints]:
        """Which terms each row adds up, and its frame: a bus, that plus `columns` for a power, or none."""
        model, own = self.model, np.arange(self.own)
        end_column = model.branch_ends.ravel()
        ends, shunts, feeders, plain = (
            np.arange(part.start, part.stop) + self.columns
            for part in _slices(
                len(end_column), self.own, len(self.feeder_column), self.clocks.stop - self.taps.start + 1
            )
        )
        count = int(plain[-1]) + 1

        def picking(terms: Ints) -> sp.csr_array:
            return sp.csr_array((np.ones(len(terms)), terms, np.arange(len(terms) + 1)), (len(terms), count))

        def summing(buses: Ints, terms: Ints) -> sp.csr_array:
            return sp.csr_array((np.ones(len(terms)), (buses, terms)), (self.columns, count))

        channel_term = self.channel_column.copy()
        on_branch = model.channel_branch >= 0
        channel_term[on_branch] = ends[
            self.end_of(model.channel_branch[on_branch], self.channel_column[on_branch])
        ]
        channel_term[self.feeder_channels] = feeders
        injected = summing(np.r_[end_column, own], np.r_[ends, shunts])
        balance = (injected + summing(self.feeder_column, feeders))[self.balanced]
        at_buses = [injected[own], picking(own)] * 2
        terms = sp.vstack([picking(channel_term), balance, picking(plain), *at_buses, picking(ends)], "csr")
        powers = self.columns + np.r_[np.tile(own, 4), end_column]
        return terms, np.r_[self.channel_column, self.balanced, np.full(len(plain), 2 * self.columns), powers]

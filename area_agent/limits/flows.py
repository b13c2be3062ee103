"""The flows of an area's branches, with a deviation that errs on the high side.

Estimators give each voltage's deviation, but not how the errors at a branch's two ends move together.
Taken as independent, they overstate a short branch's deviation many times. So where a PMU measures the
branch, the channel's own deviation counts if it is less: the estimate is at least as good as that.
"""

import zlib

import numpy as np

from area_agent.report import Report
from state_estimators.protocol import Quality
from topology.grid import Complexes, Floats, components
from topology.nodes import TieCurrents
from topology.system import Area, System

# The rows of an array of flows. Power goes into the branch; loading is its larger current over its rating.
FLOW_QUANTITIES = ("p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar", "loading_pct", "std_mva")
P_FROM, Q_FROM, P_TO, Q_TO, LOADING, FLOW_STD = range(len(FLOW_QUANTITIES))
_UNKNOWN_FROM_PU = 0.1  # of a far end's deviation: the neighbour is silent, and nothing here sees that bus


def branch_digest(area: Area) -> int:
    """Equal for two who list the same branches in the same order."""
    return zlib.crc32(" ".join(name for name, _ in area.grid.end_names).encode())


def branch_currents(area: Area, ties: TieCurrents, report: Report) -> Complexes:
    """(branches, 2) into each branch at its ends; NaN for a switch whose current does not follow."""
    grid, conducting = area.grid, report.conducting
    admittance = grid.admittance if report.branch_admittance is None else report.branch_admittance
    voltage = report.local_voltage.take(grid.branches.ends)
    current: Complexes = np.einsum("bij,bj->bi", admittance, voltage)
    current[~conducting] = 0
    ties.fill(current, report.local_voltage, conducting)
    if grid.branches.open_draw.any():
        current += grid.branches.open_draw * voltage * ~report.closed[:, None]
    return current


class FlowMeter:
    def __init__(self, system: System, area: Area) -> None:
        grid, branches = area.grid, area.grid.branches
        self.digest = branch_digest(area)
        self._area, self._ties = area, TieCurrents(system, area)
        self._from, self._to = branches.ends.T.copy()
        self._admittance = np.abs(grid.admittance[:, 0, 1])
        self._reactance_share = system.spec.uncertainty.reactance
        self._channels = np.flatnonzero([channel.is_on_branch for channel in area.channels])
        channels = [area.channels[row] for row in self._channels]
        self._metered = np.array([grid.branch_end[c.branch_end][0] for c in channels], np.int64)
        self._meter_bus = np.array([grid.position[c.bus] for c in channels], np.int64)
        self._noise, self._share = system.sigma(channels), system.transformer_share(channels)
        self._switches = np.flatnonzero(branches.is_tie)
        self._node = components(grid.bus_count, branches.ends[self._switches])

    def flows(self, report: Report) -> Floats:
        """(`FLOW_QUANTITIES`, branches). NaN where an end is unobservable, and for an unrated loading."""
        grid = self._area.grid
        current = branch_currents(self._area, self._ties, report)
        power = grid.base_mva * report.local_voltage.take(grid.branches.ends) * current.conj()
        sizes = np.abs(current)
        larger = np.maximum(sizes[:, 0], sizes[:, 1])
        flows = np.empty((len(FLOW_QUANTITIES), len(larger)))
        flows[:LOADING] = power.view(float).T
        flows[LOADING] = 100 * larger / grid.branches.rating
        flows[FLOW_STD] = grid.base_mva * np.where(report.conducting, self._deviation(report, larger), 0)
        flows[:, np.isnan(flows[FLOW_STD] + larger)] = np.nan
        return flows

    def _deviation(self, report: Report, current: Floats) -> Floats:
        own = np.maximum(report.vm_std, np.abs(report.voltage) * np.radians(report.va_std_deg))
        own[report.quality == Quality.UNOBSERVABLE] = np.nan
        of_buses = np.full(len(report.local_voltage), np.nan)
        of_buses[: len(own)] = own
        if report.far_std is not None:
            np.copyto(of_buses[len(own) :], report.far_std, where=report.far_std < _UNKNOWN_FROM_PU)
        across = self._admittance * np.hypot(of_buses[self._from], of_buses[self._to])
        deviation: Floats = np.hypot(across, self._reactance_share * current)

        is_sound = report.quality[self._meter_bus] == Quality.OK
        if report.bad_data:
            is_sound &= ~np.isin(self._channels, [datum.channel for datum in report.bad_data])
        metered = np.hypot(self._noise, self._share * current[self._metered])
        with np.errstate(invalid="ignore"):  # an unknown flow stays so
            np.minimum.at(deviation, self._metered[is_sound], metered[is_sound])

        if len(switches := self._switches):  # a switch's current is a sum of those that meet at its node
            variance = np.where(report.conducting, deviation**2, 0)
            variance[switches] = 0
            ends = self._node[self._area.grid.branches.ends]
            at_nodes = np.bincount(ends.ravel(), variance.repeat(2))
            deviation[switches] = np.fmin(deviation[switches], np.sqrt(at_nodes[ends[switches, 0]]))
        return deviation

"""Between an area's buses and branches, and the nodes that its estimator sees."""

from dataclasses import replace

import numpy as np

from area_agent.report import Report
from state_estimators.protocol import Bools, ScadaKind, Scan
from topology.nodes import node_area, node_rows, on_nodes
from topology.system import Area, System


class NodeMap:
    """`apart` names ties that are to stay branches. `system` and `area` are those of the nodes."""

    def __init__(self, system: System, area: Area, apart: frozenset[str] = frozenset()) -> None:
        self.apart, self.system = apart, on_nodes(system, apart)
        self.area, self._buses = node_area(self.system, area), area
        self._node = node_rows(self.area.grid, area.grid.buses.number)
        ends = area.grid.branch_end
        self.branches = np.array([ends[name][0] for name, _ in self.area.grid.end_names], np.int64)
        self._injects = ~np.isin(area.grid.buses.number, system.spec.zero_injection)
        # The newest SCADA injection at each bus, by its kind: the value, and its variance.
        self._injections = {
            kind: np.where(self._injects, np.nan, np.zeros((2, 1))) for kind in (ScadaKind.P, ScadaKind.Q)
        }

    def report_on_buses(self, report: Report, closed: Bools) -> Report:
        """`closed` is for the branches between buses."""
        if self.area.grid.bus_count == len(self._node):
            return report
        own, admittance = self._node[: self._buses.own_count], None
        if report.branch_admittance is not None:
            admittance = self._buses.grid.admittance.copy()
            admittance[self.branches] = report.branch_admittance
        return replace(
            report,
            local_voltage=report.local_voltage[self._node],
            vm_std=report.vm_std[own],
            va_std_deg=report.va_std_deg[own],
            quality=report.quality[own],
            closed=closed,
            found_open=tuple(self.branches[list(report.found_open)].tolist()),
            branch_admittance=admittance,
        )

    def scan_on_nodes(self, scan: Scan) -> Scan:
        """A flow within a node is dropped. A node's injection is the sum of its buses', once all are in."""
        if self.area.grid.bus_count == len(self._node):
            return scan
        row_of = np.full(len(self._buses.branch_rows) + 1, -1)  # the last is for "no branch"
        row_of[self.branches] = np.arange(len(self.branches))
        node, value, sigma = self._node[scan.column], scan.value.copy(), scan.sigma.copy()
        shared = (np.bincount(self._node)[node] > 1) & (scan.branch < 0)
        for kind, newest in self._injections.items():
            rows = np.flatnonzero(shared & (scan.kind == kind))
            metered = rows[self._injects[scan.column[rows]]]
            newest[:, scan.column[metered]] = value[metered], sigma[metered] ** 2
            total, variance = (np.bincount(self._node, part)[node[rows]] for part in newest)
            value[rows], sigma[rows] = total, np.where(variance > 0, np.sqrt(variance), sigma[rows])
        kept = (scan.branch < 0) | (row_of[scan.branch] >= 0)
        return Scan(scan.kind[kept], node[kept], row_of[scan.branch[kept]], value[kept], sigma[kept])

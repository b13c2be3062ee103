"""From an area of the grid to the plain arrays that the estimators take."""

import numpy as np

from state_estimators.protocol import AreaModel, Link
from topology.system import Area, System


def area_model(system: System, area: Area) -> AreaModel:
    grid = area.grid
    branches = [-1 if c.is_voltage else grid.branch_end[c.branch_end][0] for c in area.channels]
    return AreaModel(
        name=area.name,
        buses=grid.buses.number,
        own_count=area.own_count,
        links=tuple(Link(border.neighbour, border.own, border.far) for border in area.borders),
        nominal_hz=system.frequency,
        rate=system.rate,
        h=area.h,
        sigma=system.sigma(area.channels),
        channel_names=tuple(channel.name for channel in area.channels),
        channel_pmu=np.array([k for k, pmu in enumerate(area.pmus) for _ in pmu.channels], np.int64),
        channel_branch=np.array(branches, np.int64),
        pmu_column=np.array([grid.position[pmu.bus] for pmu in area.pmus], np.int64),
        branch_names=tuple(name for name, _ in grid.end_names),
        branch_ends=grid.branches.ends,
        branch_admittance=grid.admittance,
        branch_in_service=grid.branches.in_service,
        shunt=grid.buses.shunt[: area.own_count],
        zero_injection=np.flatnonzero(np.isin(area.buses, system.spec.zero_injection)),
    )

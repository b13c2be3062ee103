"""From an area of the grid to the plain arrays that the estimators take."""

import numpy as np

from state_estimators.protocol import FEEDER, VOLTAGE, AreaModel, Link, Nameplate
from topology.channels import Channel
from topology.feeders import unmetered_share
from topology.grid import BusKind, Ints
from topology.system import Area, System


def model_channel_rows(area: Area, *, feeders: bool) -> Ints:
    """Where each channel of the model stands among the area's."""
    return np.flatnonzero([feeders or not channel.feeder for channel in area.channels])


def area_model(system: System, area: Area, *, feeders: bool = True) -> AreaModel:
    """Only a method that `infers` can use `feeders`."""
    grid, rows = area.grid, model_channel_rows(area, feeders=feeders)
    channels = [area.channels[row] for row in rows]
    branches = [
        grid.branch_end[c.branch_end][0] if c.is_on_branch else VOLTAGE if c.is_voltage else FEEDER
        for c in channels
    ]
    return AreaModel(
        name=area.name,
        buses=grid.buses.number,
        own_count=area.own_count,
        links=tuple(Link(border.neighbour, border.own, border.far) for border in area.borders),
        nominal_hz=system.frequency,
        rate=system.rate,
        h=area.h[rows],
        sigma=system.sigma(channels),
        channel_names=tuple(channel.name for channel in channels),
        channel_pmu=np.array([k for k, pmu in enumerate(area.pmus) for _ in pmu.channels], np.int64)[rows],
        channel_branch=np.array(branches, np.int64),
        pmu_column=np.array([grid.position[pmu.bus] for pmu in area.pmus], np.int64),
        branch_names=tuple(name for name, _ in grid.end_names),
        branch_ends=grid.branches.ends,
        branch_admittance=grid.admittance,
        branch_in_service=grid.branches.in_service,
        shunt=grid.buses.shunt[: area.own_count],
        zero_injection=np.flatnonzero(np.isin(area.buses, system.spec.zero_injection)),
        nameplate=_nameplate(system, area, channels),
    )


def _nameplate(system: System, area: Area, channels: list[Channel]) -> Nameplate:
    buses, branches, generators, own = (
        area.grid.buses,
        area.grid.branches,
        area.grid.generators,
        area.own_count,
    )
    generation, set_point = np.zeros(len(buses.number), complex), np.full(len(buses.number), np.nan)
    np.add.at(generation, generators.bus, generators.power)
    set_point[generators.bus] = generators.setpoint
    set_point[buses.kind == BusKind.LOAD] = np.nan
    from_kv, to_kv = buses.base_kv[branches.ends].T
    shares = system.spec.uncertainty
    return Nameplate(
        impedance=branches.impedance,
        charging=branches.charging,
        tap=branches.tap,
        end_shunt=branches.end_shunt,
        is_transformer=branches.is_transformer | (branches.tap != 1) | (from_kv != to_kv),
        voltage=buses.voltage,
        load=buses.load[:own],
        generation=generation[:own],
        set_point=set_point[:own],
        is_slack=buses.kind[:own] == BusKind.REFERENCE,
        transformer_share=system.transformer_share(channels),
        branch_share=np.array([shares.resistance, shares.reactance, shares.charging]),
        load_share=shares.load,
        unmetered_share=np.array([unmetered_share(area.grid, pmu) for pmu in area.pmus]),
        white_noise=system.declared_noise(channels),
    )

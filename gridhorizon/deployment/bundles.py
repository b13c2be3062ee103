"""Cutting a system down to what one process may know."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from topology.formats.matpower_writer import matpower_text
from topology.grid import BusKind, Grid, take_rows
from topology.loading import system_from_spec
from topology.system import Area, System
from topology.system_file.spec import AreaSpec, PmuSpec
from topology.system_file.writing import system_toml

SYSTEM_FILE, CASE_FILE, KEY_FOLDER = "system.toml", "case.m", "keys"

# For each area, the address keys of its [[area]] block.
AddressBook = Mapping[str, Mapping[str, Any]]


def area_bundle(system: System, area: Area, addresses: AddressBook) -> dict[str, str]:
    """The area's own buses, branches and PMUs, its tie lines, and the numbers of the buses at their ends."""
    numbers, own = area.grid.buses.number, area.buses.tolist()
    blocks = {area.name: AreaSpec(name=area.name, buses=own, **addresses[area.name])}
    for border in area.borders:
        name = border.neighbour
        blocks[name] = AreaSpec(
            name=name, buses=numbers[border.far].tolist(), publish=addresses[name]["publish"]
        )
    return _files(
        system,
        _without_far_side(area),
        area=[blocks[name] for name in system.area_names if name in blocks],
        pmu=_with_idcodes(area),
        bundle=area.name,
        keys=KEY_FOLDER,
        coordinates={},
        zero_injection=sorted(set(own).intersection(system.spec.zero_injection)),
    )


def whole_bundle(system: System, addresses: AddressBook, *, keys: bool) -> dict[str, str]:
    """The whole grid, for a viewer or the replayer."""
    live = system.grid.position
    return _files(
        system,
        system.grid,
        area=[
            AreaSpec(name=area.name, buses=[bus for bus in area.buses if bus in live], **addresses[area.name])
            for area in system.spec.area
        ],
        keys=KEY_FOLDER if keys else None,
        coordinates={bus: place for bus, place in system.spec.coordinates.items() if bus in live},
        zero_injection=[bus for bus in system.spec.zero_injection if bus in live],
    )


def _files(system: System, grid: Grid, *, area: list[AreaSpec], **changes: Any) -> dict[str, str]:
    # The written case carries the base voltages.
    changes |= {"area": area, "case": CASE_FILE, "base_kv": None, "base_port": _clear_base_port(area)}
    spec = system.spec.model_copy(update=changes)
    system_from_spec(spec, grid, system.path)
    return {SYSTEM_FILE: system_toml(spec), CASE_FILE: matpower_text(grid)}


def _clear_base_port(areas: list[AreaSpec]) -> int:
    """The addresses that a bundle leaves out are never used, but must not clash with the ones it gives."""
    given = [str(getattr(area, key)) for area in areas for key in ("publish", "source", "http", "stream")]
    base = 20000
    for port in sorted(map(int, re.findall(r":(\d+)", " ".join(given)))):
        if base <= port < base + 3 * len(areas):
            base = port + 1
    return base


def _with_idcodes(area: Area) -> list[PmuSpec]:
    """A default ID code other than the bus number depends on the other areas' PMUs, so it is spelled out."""
    return [
        pmu.spec if pmu.idcode == pmu.bus else pmu.spec.model_copy(update={"idcode": pmu.idcode})
        for pmu in area.pmus
    ]


def _without_far_side(area: Area) -> Grid:
    """A far end keeps the case's voltage, which gives the usual flow of its tie line."""
    grid = area.grid
    buses, own = grid.buses, np.arange(grid.bus_count) < area.own_count
    blanked = replace(
        buses,
        kind=np.where(own, buses.kind, BusKind.LOAD),
        load=np.where(own, buses.load, 0),
        shunt=np.where(own, buses.shunt, 0),
    )
    return replace(grid, buses=blanked, generators=take_rows(grid.generators, own[grid.generators.bus]))

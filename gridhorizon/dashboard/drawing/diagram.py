"""What does not change while the dashboard runs: the answer to `/api/grid`."""

from typing import Any

import numpy as np

from gridhorizon.dashboard.documents import API_FORMAT, listed
from gridhorizon.dashboard.drawing.layout import as_points, bus_places
from gridhorizon.dashboard.drawing.territories import territories
from topology.grid import BusKind
from topology.system import System


def default_reference(system: System) -> int:
    """The case's reference bus, or else its first."""
    return int(system.buses[np.argmax(system.grid.buses.kind == BusKind.REFERENCE)])


def describe_grid(system: System) -> dict[str, Any]:
    grid, names, places = system.grid, system.area_names, bus_places(system)
    return {
        "format": API_FORMAT,
        "name": system.path.stem,
        "rate": system.rate,
        "frequency": system.frequency,
        "typical_mva": grid.typical_mva,
        "reference": default_reference(system),
        "buses": {
            "number": system.buses.tolist(),
            "name": grid.buses.name.tolist(),
            "area": [names[position] for position in system.area_of_bus.tolist()],
            "pmu": np.isin(system.buses, [pmu.bus for pmu in system.pmus]).tolist(),
            "base_kv": grid.buses.base_kv.tolist(),
            "vm_min": listed(grid.buses.voltage_limits[:, 0]),
            "vm_max": listed(grid.buses.voltage_limits[:, 1]),
            "place": as_points(places).round(3).tolist(),
        },
        "branches": {
            "name": [name for name, _ in grid.end_names],
            "ends": system.buses[grid.branches.ends].tolist(),
            "in_service": grid.branches.in_service.tolist(),
            "rating_mva": listed(grid.base_mva * grid.branches.rating),
        },
        "channels": [channel.name for channel in system.channels],
        "areas": [
            {
                "name": name,
                "outline": [as_points(ring).round(2).tolist() for ring in territory.rings],
                "label": [round(territory.label.real, 2), round(territory.label.imag, 2)],
            }
            for name, territory in zip(
                names, territories(places, system.area_of_bus, len(names)), strict=True
            )
        ],
    }

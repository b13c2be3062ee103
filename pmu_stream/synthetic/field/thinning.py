"""The same system with fewer PMUs, where a utility would have put them first."""

import numpy as np

from topology.loading import system_from_spec
from topology.system import System
from user_files.errors import InputError


def thinned(system: System, count: int) -> System:
    """Keep the best PMU of each area, then the best of the rest: by base kV, then by their channels.

    Proposed PMUs come after all that exist.
    """
    if not 1 <= count <= len(system.pmus):
        cause = f"{count} is out of range, as {system.path.name} has {len(system.pmus)} PMUs"
        raise InputError("--pmus", cause, "Give how many of them to keep.")
    grid = system.grid
    buses = np.array([grid.position[pmu.bus] for pmu in system.pmus])
    by_merit = np.lexsort(([-len(pmu.channels) for pmu in system.pmus], -grid.buses.base_kv[buses]))
    is_first = np.zeros(len(buses), bool)
    is_first[np.unique(system.area_of_bus[buses[by_merit]], return_index=True)[1]] = True
    is_proposed = np.array([system.pmus[row].spec.proposed for row in by_merit])
    kept = np.sort(by_merit[np.lexsort((~is_first, is_proposed))][:count])
    spec = system.spec.model_copy(update={"pmu": [system.pmus[row].spec for row in kept]})
    return system_from_spec(spec, grid, system.path)

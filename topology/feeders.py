"""How much of a bus's load and generation its feeder channels measure."""

from topology.grid import Grid
from topology.system import Pmu


def unmetered_share(grid: Grid, pmu: Pmu) -> float:
    """What the file says; or else the case's share of the kinds, load or generation, that have no channel."""
    return share_without_channel(grid, pmu) if pmu.spec.unmetered is None else pmu.spec.unmetered


def share_without_channel(grid: Grid, pmu: Pmu) -> float:
    metered = {channel.feeder for channel in pmu.channels if channel.feeder}
    if not metered:
        return 1.0
    bus, generators = grid.position[pmu.bus], grid.generators
    power = {"load": abs(grid.buses.load[bus]), "gen": abs(generators.power[generators.bus == bus].sum())}
    missed = sum(size for kind, size in power.items() if kind not in metered)
    return float(missed / sum(power.values())) if missed else 0.0

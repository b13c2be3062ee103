"""The channels and PMUs without which some bus is no longer observable from the PMUs."""

from collections import defaultdict, deque
from collections.abc import Collection, Sequence

from topology.channels import Channel
from topology.grid import Grid


class Dependence:
    """Searches outwards from a loss for another voltage channel, nearly always a step or two away."""

    def __init__(self, grid: Grid, channels: Sequence[Channel], observable: Collection[int]) -> None:
        self._voltages: dict[int, set[str]] = defaultdict(set)
        self._currents: dict[int, list[tuple[str, int]]] = defaultdict(list)  # the name, and the other bus
        self._ends: dict[str, list[int]] = {}
        for channel in channels:
            if channel.is_voltage:
                self._voltages[channel.bus].add(channel.name)
                self._ends[channel.name] = [channel.bus]
            elif channel.is_on_branch and channel.bus in observable:
                branch, _ = grid.branch_end[channel.branch_end]
                if grid.branches.in_service[branch]:
                    a, b = self._ends[channel.name] = grid.buses.number[grid.branches.ends[branch]].tolist()
                    self._currents[a].append((channel.name, b))
                    self._currents[b].append((channel.name, a))

    def buses_lost_without(self, channels: Sequence[Channel]) -> list[int]:
        gone = {channel.name for channel in channels}
        lost: set[int] = set()
        for bus in {bus for name in gone for bus in self._ends.get(name, ())}:
            if bus not in lost:
                lost |= self._adrift_with(bus, gone)
        return sorted(lost)

    def _adrift_with(self, start: int, gone: set[str]) -> set[int]:
        reached, queue = {start}, deque([start])
        while queue:
            bus = queue.popleft()
            if self._voltages[bus] - gone:
                return set()
            for name, other in self._currents[bus]:
                if name not in gone and other not in reached:
                    reached.add(other)
                    queue.append(other)
        return reached

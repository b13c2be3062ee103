"""What a live area will cost. The rules are those of docs/performance.md, which says how they were found."""

from dataclasses import dataclass

from state_estimators.common.settings import MOST_DENSE_UNKNOWNS, MOST_FUSED_BUSES
from state_estimators.methods import Method
from topology.system import Area, System

_MOST_BUSES = {"fused": MOST_FUSED_BUSES, **dict.fromkeys(("mpmhe", "pmhe"), MOST_DENSE_UNKNOWNS // 3)}
_CSV_ROW_BYTES, _PARQUET_ROW_BYTES = 65, 6.9
BUSY_CORE = 0.7  # beyond this share, a backlog is slow to clear


@dataclass(frozen=True)
class AreaCost:
    """The fields are keys of `check`'s JSON."""

    area: str
    method: str
    is_too_large: bool  # the method refuses it
    core_share: float | None  # None for a method that has no rule, as is the next
    memory_mb: float | None
    csv_gb_a_day: float  # of estimates
    parquet_gb_a_day: float


def area_costs(system: System, method: Method) -> list[AreaCost]:
    areas = system.areas if method.distributed else (system.whole,)
    areas = (system.area(system.spec.bundle),) if system.spec.bundle else areas
    return [_cost(area, method.name, system.rate) for area in areas]


def _cost(area: Area, method: str, rate: int) -> AreaCost:
    buses = area.grid.bus_count  # with the far ends of its tie lines
    core_share = memory_mb = None
    if method == "hybrid":
        bus_s = 2.1e-6 if area.borders else 0.9e-6
        core_share, memory_mb = rate * (2.7e-3 + bus_s * buses), 230 + 0.14 * buses
    elif method in _MOST_BUSES:
        core_share, memory_mb = rate * (1.5e-3 + 2.2e-3 * (buses / 125) ** 2.4), 105 + 7e-4 * buses**2
    giga_rows = area.own_count * rate * 86_400 / 1e9
    is_too_large = buses > _MOST_BUSES.get(method, buses)
    storage = giga_rows * _CSV_ROW_BYTES, giga_rows * _PARQUET_ROW_BYTES
    return AreaCost(area.name, method, is_too_large, core_share, memory_mb, *storage)

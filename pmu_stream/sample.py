"""One instant's measurements in per unit: what every source of frames yields."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from topology.grid import Complexes, Floats
from topology.system import Area


@dataclass(frozen=True, eq=False)
class Sample:
    """The phasors of a system's channels, or of one area's, in their order."""

    time: float  # UNIX seconds
    phasors: Complexes  # NaN where missing
    hertz: Floats  # one for each PMU, NaN where missing
    breakers: Mapping[str, bool] = field(default_factory=dict)  # closed or not, by branch end: "3-1"
    is_leap_second: bool = False  # 23:59:60, whose `time` is that of 23:59:59

    def for_area(self, area: Area) -> "Sample":
        """An area's share of a sample of the whole system."""
        breakers = {end: closed for end, closed in self.breakers.items() if end in area.grid.branch_end}
        phasors, hertz = self.phasors[area.channel_rows], self.hertz[area.pmu_rows]
        return Sample(self.time, phasors, hertz, breakers, self.is_leap_second)


def frame_number(time: float, rate: int) -> int:
    """The reporting slot of a time stamp, counted from the UNIX epoch."""
    # Not one half: every other frame of a stream at twice the rate would sit on the edge between slots.
    return math.floor(time * rate + 0.49)

"""How the simulated grid moves. Plain numbers, so that the command's help can list them quickly."""

import math
from dataclasses import dataclass
from typing import Literal

Noise = Literal["gaussian", "heavy"]


@dataclass(frozen=True)
class Scenario:
    walk_pu: float = 0.0  # deviation of each frame's random move, in each real and imaginary part
    swing_share: float = 0.0  # of each area's load
    swing_hz: float = 0.4
    step_share: float = 0.0  # of all load and generation
    step_at_s: float = 0.0
    step_lasts_s: float = math.inf  # then it is undone for as long again, and so on
    offset_hz: float = 0.0
    wander_hz: float = 0.0
    wander_period_s: float = 37.0
    noise: Noise = "gaussian"

    def stepped(self, seconds: float) -> bool:
        return seconds >= self.step_at_s and (seconds - self.step_at_s) // self.step_lasts_s % 2 == 0

    def turn_rad(self, seconds: float) -> float:
        """The angle that every phasor has gained: the integral of the frequency's deviation."""
        wander = 1 - math.cos(math.tau * seconds / self.wander_period_s)
        return math.tau * self.offset_hz * seconds + self.wander_hz * self.wander_period_s * wander


SCENARIOS = {
    "constant": Scenario(),
    "walk": Scenario(walk_pu=1e-3),
    "swing": Scenario(swing_share=0.025),
    "step": Scenario(step_share=0.08, step_at_s=2.0),
    "off-nominal": Scenario(offset_hz=-0.04),
    "demo": Scenario(
        swing_share=0.01,
        swing_hz=0.3,
        step_share=0.05,
        step_at_s=1.5,
        step_lasts_s=20.0,
        offset_hz=-0.015,
        wander_hz=0.01,
        noise="heavy",
    ),
}


@dataclass(frozen=True)
class FieldScenario:
    """How far, and how fast, the demand wanders. Shares are one standard deviation."""

    bus_share: float  # of each load and each generator's output, by itself
    area_share: float  # of each area's load; and again of all load and generation
    wander_s: float  # between unrelated states


FIELD_SCENARIOS = {
    "field": FieldScenario(bus_share=0.02, area_share=0.005, wander_s=30.0),
    "field-day": FieldScenario(bus_share=0.15, area_share=0.06, wander_s=6.0),
}

"""The keys of a `[[pmu]]` block that tie a real device's signals to channels and branches."""

import cmath
import math
from typing import Annotated, Literal, Self

from pydantic import Field, StringConstraints, model_validator

from topology.system_file.strict_model import StrictModel

SignalName = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=255)]


class PhasorMap(StrictModel):
    """Where a channel is in the device's stream, and how to correct it."""

    phasor: SignalName | None = None  # default: the channel's own name
    phases: tuple[SignalName, SignalName, SignalName] | None = None  # A, B and C, in order of rotation
    station: SignalName | None = None  # where that is not the PMU's own
    polarity: Literal[1, -1] = 1
    ratio: float = Field(1.0, ge=1e-9, le=1e9)
    angle_deg: float = Field(0.0, ge=-360, le=360)

    @model_validator(mode="after")
    def _one_origin(self) -> Self:
        if self.phasor and self.phases:
            raise ValueError("give either `phasor` or `phases`, not both")
        if self.phases and len({name.casefold() for name in self.phases}) < 3:
            raise ValueError("`phases` needs three different phasors")
        return self

    @property
    def correction(self) -> complex:
        """The channel is what the device reports, times this."""
        return self.polarity * cmath.rect(self.ratio, math.radians(self.angle_deg))


class BreakerMap(StrictModel):
    """The digital status bit that tells whether a branch is closed."""

    # Several where any one of them connects the branch, as in a ring bus or a breaker-and-a-half bay.
    digital: SignalName | Annotated[list[SignalName], Field(min_length=1)]
    station: SignalName | None = None
    closed_when: Literal[0, 1] = 1

    @property
    def digitals(self) -> list[str]:
        return [self.digital] if isinstance(self.digital, str) else self.digital

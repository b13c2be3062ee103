"""The keys of a `[[pmu]]` block that tie a real device's signals to channels and branches."""

from topology.strict_model import StrictModel


class PhasorMap(StrictModel):
    """Where a channel is in the device's stream, and how to correct it."""

    phasor: str


class BreakerMap(StrictModel):
    """The digital status bit that tells whether a branch is closed."""

    digital: str

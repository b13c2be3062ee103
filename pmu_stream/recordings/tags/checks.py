"""Mistakes in a tags table that a recording's first frames give away."""

import math
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from topology.grid import Floats, Ints
from topology.system import System
from user_files.errors import InputError, listing
from user_files.tables import TableSource

# What a voltage of 1 pu reads as under a wrong unit, and what it then is.
_SLIPS = (
    (math.sqrt(3), "line to line: add -LL to"),
    (1 / math.sqrt(3), "line to neutral: take -LL off"),
    *((1e3 * factor, "in volts, not kV: correct") for factor in (1, math.sqrt(3), 1 / math.sqrt(3))),
    *((1e-3 * factor, "in kV, not volts: correct") for factor in (1, math.sqrt(3), 1 / math.sqrt(3))),
)
_USUAL_PU = (0.88, 1.12)
_LIVE_PU = (0.3, 1.5)
_LARGEST_DROP_PU = 2.0  # along a branch: more than a fault at its far end gives
_IDLE_CURRENT_PU = 0.02


def check_phase_order(system: System, backwards: Sequence[Ints], place: str, tags: TableSource) -> None:
    """`backwards` holds, for each frame, the channels whose phases are mostly negative sequence."""
    counts = Counter(row for rows in backwards for row in rows.tolist())
    if names := [system.channels[row].name for row, count in counts.items() if 2 * count > len(backwards)]:
        cause = f"the phases of {listing(names)} rotate A, C, B, so they have no positive sequence"
        raise InputError(place, cause, f"Swap B and C in {tags}.")


def check_tagged_units(
    system: System,
    magnitudes: Floats,
    place: str,
    tags: TableSource,
    warn: Callable[[str], None],
    *,
    lenient: bool,
) -> None:
    """Each tag has its own unit, so each channel is judged. `magnitudes` is (frames, channels), in pu."""
    seen = np.flatnonzero((np.isfinite(magnitudes) & (magnitudes > 0)).any(axis=0))
    if not len(seen):
        return
    usable = np.where(np.isfinite(magnitudes) & (magnitudes > 0), magnitudes, np.nan)[:, seen]
    low, typical, high = np.nanquantile(usable, [0.1, 0.5, 0.9], axis=0, method="nearest")
    channels = [system.channels[row] for row in seen]
    is_voltage = np.array([channel.is_voltage for channel in channels])

    told = np.zeros(len(seen), bool)

    def refuse(which: np.ndarray, cure: str) -> None:
        which = which & ~told
        if which.any():
            names = listing(channel.name for channel, wrong in zip(channels, which, strict=True) if wrong)
            error = InputError(place, f"{names} would be about {typical[which][0]:.3g} pu", cure)
            told[which] = True
            of_its_kind = is_voltage == is_voltage[which][0]
            if not lenient or 2 * told[of_its_kind].sum() >= of_its_kind.sum():
                raise error
            warn(str(error))

    # A sag or a dead bus may read so too, but not steadily.
    steady = is_voltage & (high < 1.05 * low)
    for level, slip in _SLIPS:
        wrong = steady & (low > _USUAL_PU[0] * level) & (high < _USUAL_PU[1] * level)
        refuse(wrong, f"Such values are {slip} their unit in {tags}. Check the system's base kV too.")
    cure = f"Check their unit in {tags}, which bus they are at, and its base kV."
    refuse(is_voltage & (low > _LIVE_PU[1]), cure)
    if (typical[is_voltage] < _LIVE_PU[0]).all():
        refuse(steady, cure)

    # The largest admittance in a current's row is about that of its branch.
    admittance = np.abs(system.h[seen]).max(axis=1).toarray().ravel()
    refuse(
        ~is_voltage & (admittance > 0) & (low > _LARGEST_DROP_PU * admittance),
        f"No line could carry that. Check A and kA in {tags}.",
    )
    if (~is_voltage).any() and typical[~is_voltage].max() < _IDLE_CURRENT_PU:
        warn(f"{place}: no current is above {_IDLE_CURRENT_PU} pu. Check A and kA in {tags}.")

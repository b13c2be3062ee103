"""The work of `gridhorizon init`."""

import os
import shlex
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gridhorizon.commands.progress import progress_bar
from gridhorizon.defaults import FIELD_METHOD
from topology.formats.cases import read_case
from topology.grid import Grid
from topology.planning.drafting import Draft, draft_system
from topology.planning.outlook import measured_buses
from topology.system import Pmu
from topology.system_file.pmu_lists import read_pmus
from topology.system_file.spec import MAX_AREAS
from topology.system_file.writing import system_toml
from user_files.errors import InputError, listing
from user_files.output import STANDARD_STREAM, keep_copy, open_output, refuse_overwriting

_FREQUENCIES_HZ = (50, 60)
ASSUMED_FREQUENCY = "The case does not say 50 or 60 Hz, so 60 is assumed; --frequency sets it."


@dataclass(frozen=True)
class Wishes:
    """What the user asks of a new system. Raises InputError for what cannot be, whatever the case."""

    areas: str
    has_pmus: bool
    new_pmus: bool
    redundant: bool
    frequency: int | None
    rate: int | None

    def __post_init__(self) -> None:
        _area_count(self.areas)
        if self.frequency is not None and self.frequency not in _FREQUENCIES_HZ:
            raise InputError("--frequency", f"it cannot be {self.frequency}", "Give 50 or 60.")
        if not (self.new_pmus or self.has_pmus):
            raise InputError("--no-new-pmus", "there would be no PMU at all", "List yours with --pmus FILE.")
        if not self.new_pmus and self.redundant:
            raise InputError("--no-new-pmus", "--redundant asks for new ones", "Give one of the two.")


def stated_frequency(grid: Grid, given: int | None) -> int | None:
    return given or (int(grid.frequency_hz) if grid.frequency_hz in _FREQUENCIES_HZ else None)


def new_system(grid: Grid, case: str, wishes: Wishes, pmus: Sequence[Pmu], pmus_place: object) -> Draft:
    """`case` is the path to write into the file."""
    kept = [pmu for pmu in pmus if wishes.new_pmus or not pmu.spec.proposed]
    if not (kept or wishes.new_pmus):
        cure = "List the PMUs that you have, or remove `proposed = true` from their blocks."
        raise InputError(pmus_place, "it has no PMU but proposed ones", cure)
    frequency = stated_frequency(grid, wishes.frequency) or 60
    draft = draft_system(
        grid,
        case,
        area_count=_area_count(wishes.areas),
        existing=kept,
        new_pmus=wishes.new_pmus,
        redundant=wishes.redundant,
        frequency=frequency,
        rate=wishes.rate or frequency // 2,
    )
    spec = draft.system.spec.model_copy(update={"method": FIELD_METHOD})
    return replace(draft, system=replace(draft.system, spec=spec))


def write_new_system(
    case: Path,
    output: Path,
    *,
    areas: str,
    pmus: Path | None,
    new_pmus: bool,
    redundant: bool,
    frequency: int | None,
    rate: int | None,
) -> None:
    wishes = Wishes(areas, pmus is not None, new_pmus, redundant, frequency, rate)
    if case == STANDARD_STREAM:
        raise InputError("CASE", "the system file must be able to point at the case", "Name a file.")
    refuse_overwriting([output], [case, pmus])
    with open_output(output) as file, progress_bar("Dividing the grid and placing PMUs", None):
        grid = read_case(case)
        draft = new_system(
            grid, _path_from(output, case), wishes, read_pmus(pmus, grid) if pmus else (), pmus
        )
        text = system_toml(draft.system.spec)
        file.write(text)
        replaces = output != STANDARD_STREAM and output.is_file()
        copy = keep_copy(output) if replaces and output.read_bytes() not in (b"", text.encode()) else None
    lines = _summary(draft)
    if copy:
        lines.append(f"The {output.name} that was there is kept as {copy}.")
    if not stated_frequency(grid, frequency):
        lines.append(ASSUMED_FREQUENCY)
    if output != STANDARD_STREAM:
        lines.append(f"Next: gridhorizon check {shlex.quote(str(output))}")
    print("\n".join(lines), file=sys.stderr)


def _area_count(areas: str) -> int | None:
    if areas.lower() == "case":
        return None
    if not (areas.isdecimal() and len(areas) < 10 and 1 <= int(areas) <= MAX_AREAS):
        cure = f"Give a number from 1 to {MAX_AREAS}, or `case` for the case's own areas."
        raise InputError("--areas", f"it cannot be '{areas}'", cure)
    return int(areas)


def _path_from(output: Path, case: Path) -> str:
    """The case as seen from the system file's folder, or in full where that folder is not known."""
    target = case.parent.resolve() / case.name
    if any("\ud800" <= character <= "\udfff" for character in str(target)):
        raise InputError(case, "its path is not valid UTF-8, which a system file needs", "Rename it.")
    if output == STANDARD_STREAM or (output.exists() and not output.is_file()):
        return target.as_posix()
    try:
        return Path(os.path.relpath(target, output.parent.resolve())).as_posix()
    except ValueError:  # on another drive
        return target.as_posix()


def _summary(draft: Draft) -> list[str]:
    system = draft.system
    grid, sizes = system.grid, np.bincount(system.area_of_bus)
    ties = np.not_equal(*system.area_of_bus[grid.branches.ends[grid.branches.in_service]].T).sum()
    proposed = sorted(pmu.bus for pmu in system.pmus if pmu.spec.proposed)
    kept, measured = len(system.pmus) - len(proposed), measured_buses(system)
    lines = [
        f"Buses: {grid.bus_count}, of which {len(system.spec.zero_injection)} with zero injection",
        f"Areas: {len(sizes)}, of {sizes.min()} to {sizes.max()} buses, with {ties} tie lines",
        f"PMUs: {len(system.pmus)}, at {system.frequency} Hz and {system.rate} frames a second",
    ]
    if kept and proposed:
        lines.append(f"Your {kept} PMUs are kept, and more are added at buses {listing(proposed, 30)}.")
        lines.append("Those are marked `proposed = true`. To run on just yours, give --no-new-pmus.")
    elif proposed:
        lines.append("All are marked `proposed = true`. To run on your own, give --pmus FILE --no-new-pmus.")
    elif not measured.all():
        lines.append(
            f"Your PMUs measure {measured.sum()} buses; `hybrid` infers the other {(~measured).sum()}."
        )
    else:
        lines.append("Your PMUs are enough: none was added.")
    return lines + shortcomings(draft)


def shortcomings(draft: Draft) -> list[str]:
    placement, grid, lines = draft.placement, draft.system.grid, []
    if not placement.is_minimal:
        lines.append("The search ran out of time, so slightly fewer PMUs may do.")
    if placement.short:
        lines.append(f"These buses can be seen by only one PMU: {listing(placement.short)}.")
    if grid.isolated:
        lines.append(f"These buses are isolated in the case, and left out: {listing(sorted(grid.isolated))}.")
    return lines

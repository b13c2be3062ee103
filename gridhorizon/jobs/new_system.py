"""The work of `gridhorizon init`."""

import os
import shlex
import sys
from pathlib import Path

import numpy as np

from gridhorizon.commands.progress import progress_bar
from gridhorizon.defaults import FIELD_METHOD
from topology.formats.cases import read_case
from topology.planning.drafting import Draft, draft_system
from topology.system_file.pmu_lists import read_pmus
from topology.system_file.spec import MAX_AREAS
from topology.system_file.writing import system_toml
from user_files.errors import InputError, listing
from user_files.output import STANDARD_STREAM, keep_copy, open_output, refuse_overwriting

_FREQUENCIES_HZ = (50, 60)


def write_new_system(
    case: Path,
    output: Path,
    *,
    areas: str,
    pmus: Path | None,
    redundant: bool,
    frequency: int | None,
    rate: int | None,
) -> None:
    area_count = _area_count(areas)
    if frequency is not None and frequency not in _FREQUENCIES_HZ:
        raise InputError("--frequency", f"it cannot be {frequency}", "Give 50 or 60.")
    if case == STANDARD_STREAM:
        raise InputError("CASE", "the system file must be able to point at the case", "Name a file.")
    refuse_overwriting([output], [case, pmus])
    with open_output(output) as file, progress_bar("Dividing the grid and placing PMUs", None):
        grid = read_case(case)
        stated = frequency or (int(grid.frequency_hz) if grid.frequency_hz in _FREQUENCIES_HZ else None)
        frequency = stated or 60
        draft = draft_system(
            grid,
            _path_from(output, case),
            area_count=area_count,
            existing=read_pmus(pmus, grid) if pmus else (),
            redundant=redundant,
            frequency=frequency,
            rate=rate or frequency // 2,
        )
        text = system_toml(draft.system.spec.model_copy(update={"method": FIELD_METHOD}))
        file.write(text)
        replaces = output != STANDARD_STREAM and output.is_file()
        copy = keep_copy(output) if replaces and output.read_bytes() not in (b"", text.encode()) else None
    lines = _summary(draft)
    if copy:
        lines.append(f"The {output.name} that was there is kept as {copy}.")
    if not stated:
        lines.append("The case does not say 50 or 60 Hz, so 60 is assumed; --frequency sets it.")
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
    system, placement = draft.system, draft.placement
    grid, sizes = system.grid, np.bincount(system.area_of_bus)
    ties = np.not_equal(*system.area_of_bus[grid.branches.ends[grid.branches.in_service]].T).sum()
    kept = len(system.pmus) - len(placement.buses)
    lines = [
        f"Buses: {grid.bus_count}, of which {len(system.spec.zero_injection)} with zero injection",
        f"Areas: {len(sizes)}, of {sizes.min()} to {sizes.max()} buses, with {ties} tie lines",
        f"PMUs: {len(system.pmus)}, at {system.frequency} Hz and {system.rate} frames a second",
    ]
    if kept and placement.buses:
        lines.append(
            f"Your {kept} PMUs are kept, and more are added at buses {listing(sorted(placement.buses), 30)}."
        )
    elif kept:
        lines.append("Your PMUs are enough: none was added.")
    if not placement.is_minimal:
        lines.append("The search ran out of time, so slightly fewer PMUs may do.")
    if placement.short:
        lines.append(f"These buses can be seen by only one PMU: {listing(placement.short)}.")
    if grid.isolated:
        lines.append(f"These buses are isolated in the case, and left out: {listing(sorted(grid.isolated))}.")
    return lines

"""`gridhorizon keys`: CURVE keys for a system's areas and viewers."""

import re
from pathlib import Path
from typing import Annotated

import typer

from gridhorizon.commands.options import SystemArgument


def command(
    system: SystemArgument,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The key folder.")],
    area: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Only for this area.")] = None,
    viewer: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Only for this viewer.")] = None,
) -> None:
    """Make the CURVE keys that are missing: a pair for each area, and one for a viewer.

    Keys that are there stay as they are. --area and --viewer may be repeated.
    """
    from coordinator_free_net.keys import DEFAULT_VIEWER, VIEWERS, ensure_key_pair, viewer_names
    from topology.loading import load_system
    from user_files.errors import InputError

    loaded = load_system(system)
    areas, viewers = [loaded.area(name).name for name in area or []], viewer or []
    for name in viewers:
        if not re.fullmatch(r"\w[\w.-]{0,62}", name):
            raise InputError("--viewer", f"'{name}' cannot be a name", "Use letters, digits, '.' and '-'.")
    if not areas and not viewers:
        areas = [loaded.spec.bundle] if loaded.spec.bundle else list(loaded.area_names)
        viewers = viewer_names(output) or [DEFAULT_VIEWER]
    made = [path for name in areas for path in ensure_key_pair(output, name)]
    made += [path for name in viewers for path in ensure_key_pair(output / VIEWERS, name)]
    typer.echo("\n".join(map(str, made)) or f"{output} has these keys already.")

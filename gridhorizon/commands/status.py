"""`gridhorizon status`: how the running areas are doing."""

from typing import Annotated

import typer

from gridhorizon.commands.options import KeysOption, SystemArgument, keys_folder


def command(
    system: SystemArgument,
    area: Annotated[str | None, typer.Option(metavar="NAME", help="Ask this area alone.")] = None,
    keys: KeysOption = None,
    wait: Annotated[float, typer.Option(min=0.1, max=600, help="Seconds to wait for an answer.")] = 2.0,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON instead of a table.")] = False,
) -> None:
    """Show how the running areas are doing; exit 1 unless all are well."""
    from gridhorizon.jobs.area_status import ask_areas, print_json, print_table
    from topology.loading import load_system

    loaded = load_system(system)
    answers = ask_areas(loaded, [area] if area else loaded.area_names, keys_folder(loaded, keys), wait)
    (print_json if as_json else print_table)(answers)
    if any(answer.faults for answer in answers):
        raise typer.Exit(1)

"""`gridhorizon check`."""

from typing import Annotated

import typer

from gridhorizon.commands.options import MethodOption, SystemArgument


def command(
    system: SystemArgument,
    as_json: Annotated[bool, typer.Option("--json", help="Every finding and every bus, as JSON.")] = False,
    method: MethodOption = None,
) -> None:
    """Check a system: validity, observability, critical measurements and the accuracy to expect.

    Exit status 2 if the file is not valid or the method needs a bus that is not observable.
    """
    from gridhorizon.jobs.system_check import check_system

    check_system(system, method=method, as_json=as_json)

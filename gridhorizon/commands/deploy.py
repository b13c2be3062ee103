"""`gridhorizon deploy`: deployment files, keys and one bundle an area."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from gridhorizon.commands.options import KeysOption, MethodOption, SystemArgument, keys_folder


class Platform(StrEnum):
    COMPOSE = "compose"
    KUBERNETES = "kubernetes"
    SYSTEMD = "systemd"


_NEXT_STEP = {
    Platform.COMPOSE: "With the image {image} at hand, run there: docker compose up -d",
    Platform.KUBERNETES: "With the image {image} at hand, run there: kubectl apply --server-side -f .",
    Platform.SYSTEMD: "Copy each bundle into /etc/gridhorizon on its host, and install its unit.",
}


def command(
    system: SystemArgument,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The folder to write.")],
    platform: Annotated[Platform, typer.Option("--format", help="What is to run it.")] = Platform.COMPOSE,
    method: MethodOption = None,
    image: Annotated[
        str | None, typer.Option(help="The container image. Default: gridhorizon:VERSION.")
    ] = None,
    keys: KeysOption = None,
) -> None:
    """Write deployment files, keys and one bundle an area.

    Run it again after a change: keys stay, and no file that you edited or added is overwritten.
    """
    from importlib.metadata import version

    from gridhorizon.deployment.generate import deploy
    from gridhorizon.deployment.services import Role
    from gridhorizon.jobs.method_choice import hint_at_method, method_name
    from topology.loading import load_system

    loaded, image = load_system(system), image or f"gridhorizon:{version('gridhorizon')}"
    services, keyring = deploy(
        loaded,
        output,
        platform,
        method=method_name(loaded, method),
        image=image,
        keys=keys_folder(loaded, keys),
    )
    typer.echo(f"{output} holds the bundles {', '.join(service.folder for service in services)}.")
    if keyring.new:
        typer.echo(f"New keys were made for {', '.join(keyring.new)}.")
    for service in services:
        if service.role is Role.REPLAYER:
            typer.echo("No area has a `source`, so a replayer feeds them SIMULATED measurements.")
        elif service.secret_path not in service.files:
            typer.echo(f"Its owner must add the secret key {service.folder}/{service.secret_path}.")
    typer.echo(_NEXT_STEP[platform].format(image=image))
    hint_at_method(loaded, method, lambda text: typer.echo(text, err=True))

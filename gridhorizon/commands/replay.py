"""`gridhorizon replay`: stand in for the PMUs of every area."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from gridhorizon.commands.options import (
    FaultOption,
    ScadaUnitsOption,
    SystemArgument,
    TagsOption,
    TimezoneOption,
)


def command(
    system: SystemArgument,
    recording: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[REC]...", help="Several are joined. Without one, an endless simulation."),
    ] = None,
    speed: Annotated[float, typer.Option(help="1 is real time; from 0.001 to 1000.")] = 1.0,
    loop: Annotated[
        bool, typer.Option("--loop", help="Repeat the recording, with rising time stamps.")
    ] = False,
    wait: Annotated[float, typer.Option(help="Seconds to wait for areas that have not connected.")] = 30.0,
    units: Annotated[
        Literal["pu", "si"], typer.Option(help="Of the recording: per unit, or volts and amperes.")
    ] = "pu",
    tags: TagsOption = None,
    timezone: TimezoneOption = None,
    scenario: Annotated[str, typer.Option(help="Of the simulation, as for `simulate`.")] = "demo",
    seed: Annotated[int, typer.Option(min=0, help="Of the simulation.")] = 0,
    fault: FaultOption = None,
    bind: Annotated[
        str | None,
        typer.Option(metavar="HOST", help="Listen here, such as 0.0.0.0, and not on each source's own host."),
    ] = None,
    scada: Annotated[
        Path | None,
        typer.Option(
            metavar="SCANS.csv", help="Play these scans too, to where each area's `scada` key says."
        ),
    ] = None,
    scada_units: ScadaUnitsOption = None,
) -> None:
    """Serve each area its own PMUs as a paced C37.118 stream, at the area's `source` address."""
    from gridhorizon.jobs.replaying import replay_recording, replay_simulation
    from pmu_stream.recordings.files import RecordingFiles
    from topology.loading import load_system
    from user_files.errors import InputError

    if not 1e-3 <= speed <= 1e3:
        raise InputError("--speed", f"{speed:g} is out of range", "Give from 0.001 to 1000.")
    if not wait >= 0:
        raise InputError("--wait", f"{wait:g} is out of range", "Give 0 or more seconds.")
    if recording and fault:
        raise InputError("--fault", "a recording is played as it is", "Plant the fault with `simulate`.")
    if scada and not recording:
        raise InputError("--scada", "scans go with a recording", "Name one; `simulate --scada` writes both.")
    loaded = load_system(system)
    if recording:
        recorded = RecordingFiles(tuple(recording), tags, timezone)
        replay_recording(
            loaded,
            recorded,
            units=units,
            loop=loop,
            speed=speed,
            wait_s=wait,
            bind=bind,
            scada=scada,
            scada_units=scada_units or units,
        )
    else:
        replay_simulation(loaded, scenario, fault or (), seed=seed, speed=speed, wait_s=wait, bind=bind)

"""`gridhorizon pmu`: look at a device, or at the bytes that one sent."""

from pathlib import Path
from typing import Annotated

import typer

from gridhorizon.commands.options import OutputOption

command = typer.Typer(help="Look at a C37.118 device, or at a saved stream.", no_args_is_help=True)


@command.command()
def decode(
    file: Annotated[
        Path,
        typer.Argument(
            metavar="FILE",
            help="A pcap or pcapng file, or the bytes that a device sent; - is standard input.",
        ),
    ],
    output: OutputOption,
    idcode: Annotated[
        int | None, typer.Option(min=0, max=65535, help="Which stream, if the file holds several.")
    ] = None,
    sender: Annotated[
        str | None, typer.Option(metavar="HOST[:PORT]", help="Which device, if a capture holds several.")
    ] = None,
) -> None:
    """Write a saved C37.118 stream as a table, in volts, amperes and degrees."""
    from gridhorizon.commands.progress import progress_bar
    from pmu_stream.c37118.capture import open_capture
    from user_files.output import open_output, refuse_overwriting

    refuse_overwriting([output], [file])
    with (
        progress_bar("Decoding", 1) as advance,
        open_capture(file, idcode, advance, sender) as capture,
        open_output(output) as table,
    ):
        capture.write_csv(table)
    for note in capture.notes:
        typer.echo(f"note: {note}", err=True)


@command.command()
def probe(
    url: Annotated[
        str,
        typer.Argument(
            metavar="URL",
            help="tcp://HOST:PORT/IDCODE, udp://HOST:PORT/IDCODE or udp://HOST:PORT?spontaneous.",
        ),
    ],
    system: Annotated[
        str | None, typer.Option(help="A system file, to draft the map against its branches and base kV.")
    ] = None,
    bus: Annotated[int | None, typer.Option(help="The bus where the device measures.")] = None,
    station: Annotated[str | None, typer.Option(help="Show only this station of a PDC's stream.")] = None,
    timeout: Annotated[
        int | None, typer.Option(min=1, max=3600, help="Seconds to wait. Default: 5; 65 if spontaneous.")
    ] = None,
) -> None:
    """Show what a device offers, with a [[pmu]] block to paste into the system file."""
    from gridhorizon.errors import RunError
    from gridhorizon.jobs.probe_report import probe_report
    from pmu_stream.live.probe import probe
    from topology.loading import load_system
    from topology.system_file.stream_url import parse_stream_url
    from user_files.errors import InputError

    address = parse_stream_url(url)
    loaded = load_system(system) if system else None
    if loaded and bus is not None and bus not in loaded.grid.position:
        raise InputError("--bus", f"{system} has no bus {bus}", "Give one of the case's own bus numbers.")
    try:
        # A spontaneous stream may repeat its configuration only once a minute.
        offer = probe(address, timeout or (65 if address.spontaneous else 5))
    except ConnectionError as error:
        raise RunError(f"{address}: {error}. Check the address, and that the device is sending.") from None
    typer.echo(probe_report(offer, loaded, bus, station), nl=False)

"""`gridhorizon simulate`: a synthetic recording, and the truth behind it."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, TextIO

import typer

from gridhorizon.commands.options import FaultOption, OutputOption, SystemArgument


def command(
    system: SystemArgument,
    output: OutputOption,
    scenario: Annotated[
        str,
        typer.Option(
            help="Field data: field or field-day. The papers' data: constant, walk, swing, step, "
            "off-nominal, or demo (a mix of them)."
        ),
    ] = "constant",
    noise: Annotated[
        str | None,
        typer.Option(help="gaussian, or heavy (3 % outliers). Default: gaussian; heavy for demo."),
    ] = None,
    frames: Annotated[int, typer.Option(min=1, max=10**9, help="How many frames to write.")] = 300,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same recording.")] = 0,
    truth: Annotated[Path | None, typer.Option(help="Also write the true bus voltages here.")] = None,
    fault: FaultOption = None,
    errors: Annotated[Path | None, typer.Option(help="Also write field data's planted errors here.")] = None,
    error_seed: Annotated[
        int | None,
        typer.Option(min=0, help="Of the planted errors. Default: --seed."),
    ] = None,
    scada: Annotated[Path | None, typer.Option(help="Also write SCADA scans of field data here.")] = None,
    pmus: Annotated[
        int | None, typer.Option(min=1, help="Keep only this many PMUs. Needs --thinned.")
    ] = None,
    thinned: Annotated[
        Path | None, typer.Option(metavar="SYSTEM.toml", help="Write the system with those PMUs here.")
    ] = None,
) -> None:
    """Write a synthetic PMU recording for a system."""
    from gridhorizon.commands.progress import progress_bar
    from gridhorizon.jobs.simulating import (
        ScanWriter,
        require_field_scenario,
        start_simulator,
        write_errors,
        write_system,
    )
    from gridhorizon.results.voltage_tables import truth_output
    from pmu_stream.recordings.writer import recording_output
    from pmu_stream.simulation import FieldSimulator
    from pmu_stream.synthetic.field import thinning
    from pmu_stream.synthetic.field.scada import ScadaScanner
    from topology.loading import load_system
    from user_files.errors import InputError
    from user_files.output import open_output, refuse_overwriting

    if (pmus is None) != (thinned is None):
        cause = "the recording will need the system file that has just those PMUs"
        raise InputError("--pmus", cause, "Give both --pmus N and --thinned SYSTEM.toml.")
    require_field_scenario(
        scenario, {"--fault": fault or None, "--errors": errors, "--error-seed": error_seed, "--scada": scada}
    )
    loaded = load_system(system)
    inputs = [loaded.path, loaded.path.parent / loaded.spec.case]
    refuse_overwriting([output, truth, errors, scada, thinned], inputs)
    loaded = thinning.thinned(loaded, pmus) if pmus else loaded
    simulator = start_simulator(
        loaded, scenario, seed=seed, noise=noise, faults=fault or (), error_seed=error_seed
    )

    with ExitStack() as stack:

        def opened(path: Path) -> TextIO:
            return stack.enter_context(open_output(path))

        record = stack.enter_context(recording_output(output, loaded.pmus))
        write_truth = stack.enter_context(truth_output(truth, loaded.buses)) if truth else None
        scanner = scans = None
        if thinned:
            write_system(opened(thinned), loaded, thinned)
        if errors and isinstance(simulator, FieldSimulator):
            write_errors(opened(errors), simulator)
        if scada and isinstance(simulator, FieldSimulator):
            scanner, scans = ScadaScanner(simulator, seed=seed), ScanWriter(opened(scada))
        advance = stack.enter_context(progress_bar("Simulating", frames))
        for done in range(1, frames + 1):
            sample, voltage = next(simulator)
            record(sample)
            if write_truth:
                write_truth(sample.time, voltage)
            if scanner and scans:
                scans.write(scanner.arrived(sample.time))
            advance(done)

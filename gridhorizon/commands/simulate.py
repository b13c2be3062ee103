"""`gridhorizon simulate`: a synthetic recording, and the truth behind it."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, cast

import typer

from gridhorizon.commands.options import OutputOption, SystemArgument

# Fixed, so that one seed always gives the same file: 2026-01-01 00:00:00 UTC.
START = 1_767_225_600


def command(
    system: SystemArgument,
    output: OutputOption,
    scenario: Annotated[
        str, typer.Option(help="constant, walk, swing, step, off-nominal, or demo (a mix of them).")
    ] = "constant",
    noise: Annotated[
        str | None,
        typer.Option(help="gaussian, or heavy (3 % outliers). Default: gaussian; heavy for demo."),
    ] = None,
    frames: Annotated[int, typer.Option(min=1, max=10**9, help="How many frames to write.")] = 300,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same recording.")] = 0,
    truth: Annotated[Path | None, typer.Option(help="Also write the true bus voltages here.")] = None,
) -> None:
    """Write a synthetic PMU recording for a system."""
    from gridhorizon.commands.progress import progress_bar
    from gridhorizon.results.voltage_tables import TruthWriter
    from pmu_stream.recordings.writer import RecordingWriter
    from pmu_stream.simulation import simulate
    from pmu_stream.synthetic.scenarios import Noise
    from topology.loading import load_system
    from user_files.output import open_output, refuse_overwriting

    loaded = load_system(system)
    refuse_overwriting([output, truth], [loaded.path, loaded.path.parent / loaded.spec.case])
    simulator = simulate(loaded, scenario, seed=seed, start=START, noise=cast(Noise | None, noise))
    with ExitStack() as stack:
        recording = RecordingWriter(stack.enter_context(open_output(output)), loaded.pmus)
        truths = TruthWriter(stack.enter_context(open_output(truth)), loaded.buses) if truth else None
        advance = stack.enter_context(progress_bar("Simulating", frames))
        for done in range(1, frames + 1):
            sample, voltage = next(simulator)
            recording.write(sample)
            if truths:
                truths.write(sample.time, voltage)
            advance(done)

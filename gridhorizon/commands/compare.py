"""`gridhorizon compare`: several methods on one recording, as one table."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gridhorizon.commands.method_flags import with_method_flags
from gridhorizon.commands.options import (
    RecordingArgument,
    SystemArgument,
    TagsOption,
    TimezoneOption,
    UnitsOption,
)

if TYPE_CHECKING:
    from state_estimators.protocol import Options

_METHOD_HELP = "A method or FILE.py:Class; repeat it, or use commas. Default: all that accept the system."
_OUTPUT_HELP = "Where to write the table: CSV if the name ends in .csv, otherwise Markdown."


@with_method_flags
def command(
    system: SystemArgument,
    recording: RecordingArgument,
    truth: Annotated[Path, typer.Option(help="The true voltages: time,bus,vm_pu,va_deg.")],
    method: Annotated[list[str] | None, typer.Option("--method", "-m", help=_METHOD_HELP)] = None,
    output: Annotated[Path, typer.Option("--output", "-o", help=_OUTPUT_HELP)] = Path("-"),
    skip: Annotated[int, typer.Option(min=0, help="Frames at the start to leave unscored.")] = 0,
    units: UnitsOption = "pu",
    tags: TagsOption = None,
    timezone: TimezoneOption = None,
    *,
    options: "Options",
) -> None:
    """Score several methods on one recording against its truth."""
    from threadpoolctl import threadpool_limits

    from area_agent.operations.logs import configure_logging
    from gridhorizon.commands.progress import progress_bar
    from gridhorizon.jobs.comparison import chosen_methods, compare
    from pmu_stream.recordings.files import RecordingFiles
    from pmu_stream.recordings.reading import open_recording
    from pmu_stream.sample import Sample
    from topology.loading import load_system
    from user_files.errors import InputError
    from user_files.output import STANDARD_STREAM, open_output, refuse_overwriting

    warn = configure_logging().warning
    recorded = RecordingFiles(tuple(recording), tags, timezone)
    if truth == STANDARD_STREAM and truth in recording:
        raise InputError("--truth -", "the recording already comes from standard input", "Name a file.")
    loaded = load_system(system)
    methods = chosen_methods(method or [], loaded, options, warn)
    all_infer = all(method.infers for method in methods.values())
    own_files = [Path(name.rpartition(":")[0]) for name in methods if ":" in name]
    refuse_overwriting(
        [output], [loaded.path, loaded.path.parent / loaded.spec.case, *recorded.inputs, truth, *own_files]
    )

    def samples() -> Iterator[Sample]:
        with open_recording(recorded, loaded, units=units, lenient=all_infer, warn=warn) as source:
            for sample in source:
                show(source.fraction_read or 0)
                yield sample

    with open_output(output) as file:
        with progress_bar("Comparing", 1) as show, threadpool_limits(1):
            table = compare(loaded, samples(), truth, methods, options, skip_frames=skip, warn=warn)
        file.write(table.csv() if output.suffix.lower() == ".csv" else table.markdown())

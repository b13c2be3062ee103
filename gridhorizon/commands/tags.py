"""`gridhorizon tags`: a draft of the table that maps an export's signals to channels."""

from pathlib import Path

from gridhorizon.commands.options import OutputOption, RecordingArgument, SystemArgument, TimezoneOption


def command(
    system: SystemArgument,
    recording: RecordingArgument,
    output: OutputOption = Path("-"),
    timezone: TimezoneOption = None,
) -> None:
    """Draft the table for --tags from an export's names, units and values, and mark what is guessed."""
    from gridhorizon.jobs.new_tags import write_new_tags
    from pmu_stream.recordings.files import RecordingFiles
    from topology.loading import load_system

    write_new_tags(load_system(system), RecordingFiles(tuple(recording), None, timezone), output)

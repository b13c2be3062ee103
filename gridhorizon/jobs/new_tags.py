"""The work of `gridhorizon tags`."""

import io
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pmu_stream.recordings.files import RecordingFiles
from pmu_stream.recordings.reading import open_tables
from pmu_stream.recordings.tags.drafting import DraftRow, as_written, draft_tags, write_tags
from pmu_stream.recordings.tags.table import GUESSED
from topology.system import System
from user_files.errors import InputError, listing
from user_files.output import STANDARD_STREAM, refuse_overwriting, write_keeping_copy
from user_files.tables import InMemory, TableSource
from user_files.text_files import can_reread
from user_files.time_zones import find_zone


def write_new_tags(system: System, files: RecordingFiles, output: Path) -> None:
    refuse_overwriting([output], [system.path, system.path.parent / system.spec.case, *files.inputs])
    if files.timezone is not None:
        find_zone(files.timezone)
    lines: list[str] = []
    rows = draft_tags(files.paths, system, lines.append)
    text = io.StringIO()
    write_tags(text, rows)
    if copy := write_keeping_copy(output, text.getvalue()):
        lines.append(f"The {output.name} that was there is kept as {copy}.")

    assigned = [row for row in rows if row.channel]
    guessed = sum(row.note.startswith(GUESSED) for row in rows)
    lines.append(f"Signals: {len(rows):,}, of which {len(assigned):,} have a channel, {guessed:,} by a guess")
    name = "the table" if output == STANDARD_STREAM else str(output)
    lines += draft_faults(system, files.paths, files.timezone, rows, name)
    lines.append("Next: check the rows that have a note, and give the table with --tags.")
    print("\n".join("".join(c if c.isprintable() else "?" for c in line) for line in lines), file=sys.stderr)


def draft_faults(
    system: System, tables: Sequence[TableSource], timezone: str | None, rows: Sequence[DraftRow], name: str
) -> list[str]:
    """The channels that a draft lacks, and what reading the first frames with it says."""
    said: list[str] = []
    taken = {row.channel for row in rows if row.channel}
    if lacking := [channel.name for channel in system.channels if channel.name not in taken]:
        said.append(f"No signal was found for {listing(lacking)}.")
    if taken and all(isinstance(table, InMemory) or can_reread(table) for table in tables):
        draft = InMemory(name, DraftRow._fields, list(np.array(list(map(as_written, rows)), object).T))
        try:
            with open_tables(
                tables, system, tags=draft, timezone=timezone, units="pu", lenient=False, warn=said.append
            ):
                pass
        except InputError as error:
            said.append(f"As drafted, the recording is refused: {error}")
    repeats = (f"marked as {GUESSED}", "no columns for")
    return [line for line in said if not any(part in line for part in repeats)]

"""The work of `gridhorizon tags`."""

import io
import sys
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from pmu_stream.recordings.files import RecordingFiles
from pmu_stream.recordings.reading import open_recording
from pmu_stream.recordings.tags.drafting import draft_tags, write_tags
from pmu_stream.recordings.tags.table import GUESSED
from topology.system import System
from user_files.errors import InputError, listing
from user_files.output import STANDARD_STREAM, refuse_overwriting, write_keeping_copy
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
    taken = {row.channel for row in assigned}
    if lacking := [channel.name for channel in system.channels if channel.name not in taken]:
        lines.append(f"No signal was found for {listing(lacking)}.")
    if assigned and all(map(can_reread, files.paths)):
        lines += _trial(
            system, files, text.getvalue(), "the table" if output == STANDARD_STREAM else str(output)
        )
    lines.append("Next: check the rows that have a note, and give the table with --tags.")
    print("\n".join("".join(c if c.isprintable() else "?" for c in line) for line in lines), file=sys.stderr)


def _trial(system: System, files: RecordingFiles, table: str, name: str) -> list[str]:
    """What reading the first frames with the draft says of it."""
    said: list[str] = []
    with TemporaryDirectory() as folder:
        draft = Path(folder, "tags.csv")
        draft.write_text(table, encoding="utf-8")
        try:
            with open_recording(replace(files, tags=draft), system, warn=said.append):
                pass
        except InputError as error:
            said.append(f"As drafted, the recording is refused: {error}")
    repeats = (f"marked as {GUESSED}", "no columns for")
    return [line.replace(str(draft), name) for line in said if not any(part in line for part in repeats)]

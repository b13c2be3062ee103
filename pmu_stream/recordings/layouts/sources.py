"""The tables that a recording is made of, whatever holds them: files, a workbook's sheets, or arrays."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from pmu_stream.recordings.layouts.comtrade import open_comtrade
from user_files.errors import InputError
from user_files.output import STANDARD_STREAM
from user_files.parquet import is_parquet_folder
from user_files.tables import InMemory, Table, TableSource, open_table
from user_files.text_files import can_reread
from user_files.time_column import DAY_FIRST, FRACSEC_NAMES, MONTH_FIRST, SECOND_NAMES, TIME_NAMES
from user_files.workbooks import is_workbook, sheets_with_tables

_LAYOUT_NAMES = (*TIME_NAMES[1:], DAY_FIRST, MONTH_FIRST, *SECOND_NAMES, *FRACSEC_NAMES, "value")


@dataclass(frozen=True)
class Source:
    open: Callable[[], AbstractContextManager[Table]]
    stems: tuple[str, ...] = ()  # what a tag may start with, to mean this table alone
    can_reopen: bool = True


def sources_of(
    paths: Sequence[TableSource], names: Sequence[str], warn: Callable[[str], None]
) -> list[Source]:
    """`names` are the signals that a header may hold."""
    if paths.count(STANDARD_STREAM) > 1:
        raise InputError("-", "standard input can be read only once", "Name files.")
    expected = [TIME_NAMES[0], *names, *_LAYOUT_NAMES]
    sources = []
    for path in dict.fromkeys(paths):
        opener = partial(open_table, path, expected, warn=warn, any_names=True)
        if isinstance(path, InMemory):
            sources.append(Source(opener, (path.name,)))
            continue
        stem = Path(path.stem).stem if path.suffix.lower() == ".gz" else path.stem
        stems = tuple(dict.fromkeys((stem, path.stem, path.name)))
        if path.suffix.lower() in (".cfg", ".cff"):
            sources.append(Source(partial(open_comtrade, path, warn), stems))
        elif path.suffix.lower() == ".dat" and (configuration := _beside(path)):
            if configuration not in paths:
                raise InputError(
                    path, "this holds only the samples of a COMTRADE record", f"Name {configuration}."
                )
        elif is_workbook(path):
            titles = sheets_with_tables(path, expected)
            for title in titles:
                own = (title, *stems) if len(titles) > 1 else (*stems, title)
                sources.append(Source(partial(opener, sheet=title), own))
        else:
            sources.append(Source(opener, stems, can_reread(path) or is_parquet_folder(path)))
    return sources


def _beside(samples: Path) -> Path | None:
    return next(filter(can_reread, (samples.with_suffix(suffix) for suffix in (".cfg", ".CFG"))), None)

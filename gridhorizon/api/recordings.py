"""A recording as Python gives it: files, labelled tables, or a simulation."""

from collections.abc import Generator, Iterator, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from gridhorizon.api.messages import python_errors, warn
from gridhorizon.api.simulation import Simulation, recording_columns, sample_arrays
from gridhorizon.api.systems import File, as_method, as_system
from gridhorizon.jobs.new_tags import draft_faults
from gridhorizon.results.data_frames import data_frame, table_of_rows
from pmu_stream.recordings.checks import Units
from pmu_stream.recordings.reading import open_tables
from pmu_stream.recordings.tags import drafting
from pmu_stream.sample import Sample
from topology.system import System
from user_files.errors import InputError
from user_files.labels import in_memory, table_source
from user_files.tables import TableSource
from user_files.time_zones import find_zone

if TYPE_CHECKING:
    from pandas import DataFrame


def tables_of(recording: Any) -> list[TableSource]:
    """A table's name in a dict stands for a file's stem."""

    def is_table(item: Any) -> bool:
        return isinstance(item, str | PathLike) or hasattr(item, "columns")

    if isinstance(recording, Simulation):
        columns = recording_columns(recording.system, recording.times, recording.phasors, recording.hertz)
        return [in_memory("recording", list(columns.items()))]
    if isinstance(recording, Iterator | set):  # such as `Path.glob`
        recording = list(recording)
    if recording is None or (isinstance(recording, list | tuple | Mapping) and not recording):
        raise InputError("recording", "there is none", "Give files, a table, or `times` and `phasors`.")
    if isinstance(recording, list | tuple) and all(map(is_table, recording)):
        return [table_source(f"recording[{at}]", item) for at, item in enumerate(recording)]
    if isinstance(recording, Mapping) and all(hasattr(item, "columns") for item in recording.values()):
        return [table_source(str(name), item) for name, item in recording.items()]
    return [table_source("recording", recording)]


def zone_name(timezone: object) -> str | None:
    """A `ZoneInfo` or a fixed offset will do for its name."""
    return None if timezone is None else str(timezone)


@dataclass(frozen=True)
class Reading:
    """What the caller says of a recording."""

    units: Units
    tags: Any
    timezone: str | None

    @property
    def tag_table(self) -> TableSource | None:
        return None if self.tags is None else table_source("tags", self.tags)

    def samples(
        self, system: System, tables: Sequence[TableSource], *, lenient: bool
    ) -> Generator[Sample, None, None]:
        with open_tables(
            tables,
            system,
            tags=self.tag_table,
            timezone=zone_name(self.timezone),
            units=self.units,
            lenient=lenient,
            warn=warn,
        ) as samples:
            yield from samples


@python_errors()
def read_recording(
    system: System | File,
    recording: Any,
    *,
    units: Units = "pu",
    tags: Any = None,
    timezone: str | None = None,
) -> "DataFrame":
    """Any export, joined and checked, in the product's own columns: UNIX seconds, per unit and degrees.

    What its flags reject is NaN. The arguments are as for `estimate`.

    >>> gridhorizon.simulate("ieee14", frames=5).recording_table().to_csv("rec.csv", index=False)
    >>> gridhorizon.read_recording("ieee14", "rec.csv").shape
    (5, 65)
    """
    system = as_system(system)
    lenient = as_method(system, None).infers
    samples = list(Reading(units, tags, timezone).samples(system, tables_of(recording), lenient=lenient))
    ends = dict.fromkeys(end for sample in samples for end in sample.breakers)
    breakers = {f"B{end}": np.array([s.breakers.get(end, np.nan) for s in samples], float) for end in ends}
    return data_frame(recording_columns(system, *sample_arrays(samples)) | breakers)


@python_errors()
def draft_tags(system: System | File, recording: Any, *, timezone: str | None = None) -> "DataFrame":
    """The table that `gridhorizon tags` drafts. Check the rows that have a `note`, and give it as `tags`.

    >>> export = gridhorizon.simulate("ieee14", frames=30).recording_table()
    >>> export = export.rename(columns={"V2.mag": "BUS 2 VM", "V2.ang": "BUS 2 VA"})
    >>> gridhorizon.draft_tags("ieee14", export).iloc[0, :4].tolist()
    ['BUS 2 VM', 'V2', 'mag', 'pu']
    """
    system, tables = as_system(system), tables_of(recording)
    if (timezone := zone_name(timezone)) is not None:
        find_zone(timezone)
    rows = drafting.draft_tags(tables, system, warn)
    for fault in draft_faults(system, tables, timezone, rows, "tags"):
        warn(fault)
    return table_of_rows(drafting.DraftRow._fields, rows, [])

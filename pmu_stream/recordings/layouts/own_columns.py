"""A header in the product's own names, where a column that is not understood may be a mistake."""

import re
from collections.abc import Collection

from pmu_stream.recordings.layouts.part import TO_DRAFT_TAGS, Context
from pmu_stream.recordings.signals import value_names
from pmu_stream.recordings.tags.table import Tag
from topology.system import System
from user_files.errors import InputError, listing, suggestion
from user_files.tables import Table, column_key, quoted

# Only for the wording of a refusal: the names themselves come from the system.
_CHANNEL_LIKE = re.compile(r"(v_\d+(_\d+)?|f_\d+|[ib]_\d+_\d+(_\d+)?)(?=_|$)")
_TO_IGNORE = "To leave a column out, put # before its name."


def has_own_names(table: Table, context: Context) -> bool:
    """Or names that are meant to be, which get a message of their own."""
    is_phasor = (_CHANNEL_LIKE.match(key) and key.endswith(("_mag", "_ang")) for key in table.keys)
    return any(is_phasor) or any(context.tags.find([name]) for name in table.columns)


def own_columns(table: Table, context: Context, others: Collection[int]) -> dict[int, Tag]:
    """The signal in each column. `others` are the columns of time and quality."""
    place, signals = table.place(table.header_line), context.tags.signals
    column_of: dict[int, int] = {}
    tags: dict[int, Tag] = {}
    ignored = []
    for column, (name, key) in enumerate(zip(table.columns, table.keys, strict=True)):
        if column in others or not name or name.startswith("#"):
            continue
        if found := context.tags.find([name]):
            tags[column] = tag = found[1]
            if column_of.setdefault(tag.slot, column) != column:
                cause = f"columns {column_of[tag.slot] + 1} and {column + 1} are both {quoted(name)}"
                raise InputError(place, cause, f"Rename or remove one of them. {_TO_IGNORE}")
        elif key and not key.startswith("unnamed"):  # pandas writes its index without a name
            _refuse_if_data(table, context.system, column)
            ignored.append(quoted(name))
    for slot in column_of:
        if slot < signals.phasors.stop and slot ^ 1 not in column_of and not context.is_joined:
            cause = f"there is a column '{signals.names[slot]}' but no '{signals.names[slot ^ 1]}'"
            raise InputError(place, cause, f"A phasor needs both. {_TO_IGNORE}")
    if not tags or not (context.is_joined or min(column_of) < signals.phasors.stop):
        raise foreign(place, context.system)
    if ignored:
        context.warn(f"{place}: ignoring {listing(ignored)}, with no numbers in the first rows.")
    return tags


def foreign(place: str, system: System) -> InputError:
    cure = f"Expected names such as {listing(value_names(system)[:4])}. {TO_DRAFT_TAGS}"
    return InputError(place, f"no column holds a phasor of {system.path.name}", cure)


def _refuse_if_data(table: Table, system: System, column: int) -> None:
    """A column of remarks does no harm. One of numbers may be a measurement under a wrong name."""
    name = table.columns[column]
    channel_like = _CHANNEL_LIKE.match(table.keys[column])
    if not channel_like and not any(table.is_number(row.cells[column]) for row in table.first_rows):
        return
    names, taken = value_names(system), set(table.keys)
    hint = suggestion(name, [known for known in names if column_key(known) not in taken])
    if not hint.startswith("Did you mean"):
        hint = f"Columns have names such as {listing(names[:4])} and {names[-1]}."
    cause = f"unknown column {quoted(name)}"
    measured = {column_key(known.split(".")[0]) for known in names}
    if channel_like and channel_like[1].startswith("b"):
        cause, hint = f"{cause}: the grid has no such branch", "Name it as its current is named: B3-1."
    elif channel_like and channel_like[1] not in measured:
        cause += f": no PMU of {system.path.name} measures it"
    raise InputError(table.place(table.header_line), cause, f"{hint} {_TO_IGNORE} {TO_DRAFT_TAGS}")

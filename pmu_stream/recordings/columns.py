"""Which column of a recording holds what."""

import re
from collections.abc import Callable, Collection

import numpy as np

from topology.grid import Floats
from topology.system import System
from user_files.errors import InputError, listing, suggestion
from user_files.tables import Row, Table, column_key, quoted
from user_files.time_column import DAY_FIRST, MONTH_FIRST, TIME_NAMES

_CHANNEL_LIKE = re.compile(r"(v_\d+|f_\d+|[ib]_\d+_\d+(_\d+)?)(?=_|$)")
_BREAKER_WORDS = {"closed": True, "true": True, "open": False, "false": False}
_TO_IGNORE = "To leave a column out, put # before its name."


def value_names(system: System) -> list[str]:
    """Each channel's magnitude and angle, then each PMU's frequency."""
    phasors = [f"{channel.name}.{part}" for channel in system.channels for part in ("mag", "ang")]
    return [*phasors, *(f"F{pmu.bus}" for pmu in system.pmus)]


def expected_names(system: System) -> list[str]:
    return [TIME_NAMES[0], *value_names(system), *TIME_NAMES[1:], DAY_FIRST, MONTH_FIRST]


class RecordingColumns:
    """Checks a header against the system, and then takes values out of rows in the system's order."""

    def __init__(
        self, table: Table, system: System, time_columns: Collection[int], warn: Callable[[str], None]
    ) -> None:
        self._table, self._system = table, system
        self._place = table.place(table.header_line)
        self.names = value_names(system)
        slot_of_key = {column_key(name): slot for slot, name in enumerate(self.names)}
        end_of_key = {column_key(f"B{end}"): end for end in system.grid.branch_end}
        column_of_key: dict[str, int] = {}
        ignored = []
        for column, name in enumerate(table.columns):
            key = column_key(name)
            if column in time_columns or name.startswith("#"):
                continue
            if key in column_of_key:
                cause = f"columns {column_of_key[key] + 1} and {column + 1} are both {quoted(name)}"
                raise InputError(self._place, cause, f"Rename or remove one of them. {_TO_IGNORE}")
            if key in slot_of_key or key in end_of_key:
                column_of_key[key] = column
            elif key and not key.startswith("unnamed"):  # pandas writes its index without a name
                self._refuse_if_data(column)
                ignored.append(quoted(name))

        present = {slot_of_key[key]: column for key, column in column_of_key.items() if key in slot_of_key}
        self._check_phasors(present, warn)
        if ignored:
            warn(f"{self._place}: ignoring {listing(ignored)}, with no numbers in the first rows.")
        self._slots, columns = np.array(list(present)), list(present.values())
        span = range(columns[0], columns[-1] + 1)
        self._columns = span if len(span) == len(columns) else columns
        self._all_missing = np.full(len(self.names), np.nan)
        self._breakers = {end_of_key[key]: at for key, at in column_of_key.items() if key in end_of_key}
        self.cells_needed = 1 + max(*column_of_key.values(), *time_columns)

    def values(self, row: Row) -> Floats:
        """In the order of `names`; NaN where missing."""
        values = self._all_missing.copy()
        values[self._slots] = self._table.numbers(row, self._columns)
        return values

    def breakers(self, row: Row) -> dict[str, bool]:
        closed = {}
        for end, column in self._breakers.items():
            word = row.cells[column].strip().lower()
            state = _BREAKER_WORDS[word] if word in _BREAKER_WORDS else self._table.number(row, column)
            if state in (0, 1):
                closed[end] = bool(state)
            elif not np.isnan(state):
                cause = f"{quoted(word)} is not a breaker's state"
                raise InputError(self._table.place(row.line, column), cause, "Write 1 if closed, 0 if open.")
        return closed

    def _refuse_if_data(self, column: int) -> None:
        """A column of remarks does no harm. One of numbers may be a measurement under a wrong name."""
        table, system = self._table, self._system
        name = table.columns[column]
        channel_like = _CHANNEL_LIKE.match(column_key(name))
        if not channel_like and not any(table.is_number(row.cells[column]) for row in table.first_rows):
            return
        taken = {column_key(other) for other in table.columns}
        free = [known for known in self.names if column_key(known) not in taken]
        hint = suggestion(name, free)
        if not hint.startswith("Did you mean"):
            hint = f"Columns have names such as {listing(self.names[:4])} and {self.names[-1]}."
        cause = f"unknown column {quoted(name)}"
        measured = {column_key(known.split(".")[0]) for known in self.names}
        if channel_like and channel_like[1].startswith("b"):
            cause, hint = f"{cause}: the grid has no such branch", "Name it as its current is named: B3-1."
        elif channel_like and channel_like[1] not in measured:
            cause += f": no PMU of {system.path.name} measures it"
        raise InputError(self._place, cause, f"{hint} {_TO_IGNORE}")

    def _check_phasors(self, present: Collection[int], warn: Callable[[str], None]) -> None:
        absent = []
        for row, channel in enumerate(self._system.channels):
            magnitude, angle = 2 * row, 2 * row + 1
            if (magnitude in present) != (angle in present):
                has, lacks = (magnitude, angle) if magnitude in present else (angle, magnitude)
                cause = f"there is a column '{self.names[has]}' but no '{self.names[lacks]}'"
                raise InputError(self._place, cause, f"A phasor needs both. {_TO_IGNORE}")
            if magnitude not in present:
                absent.append(channel.name)
        if len(absent) == len(self._system.channels):
            cause = f"no column holds a phasor of {self._system.path.name}"
            raise InputError(self._place, cause, f"Expected names such as {listing(self.names[:4])}.")
        if absent:
            warn(f"{self._place}: no columns for {listing(absent)}; missing from every frame.")

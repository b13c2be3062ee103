"""Cells that hold a state and no measurement: STAT words, breakers, and a historian's quality."""

import math
import re
import unicodedata
from collections.abc import Callable

from pmu_stream.c37118.status import UNUSABLE
from pmu_stream.recordings.signals import Signals
from user_files.errors import InputError
from user_files.tables import Row, Table, quoted

QUALITY_NAMES = (
    *("quality", "qual", "q", "status", "flags"),
    *("quality_flags", "quality_code", "data_quality", "dataintegrity"),
)
_TRUE_IF_GOOD = ("good", "is_good", "isgood", "valid", "is_valid")
_TRUE_IF_BAD = ("bad", "is_bad", "invalid", "questionable", "is_questionable")
FLAG_NAMES = (*QUALITY_NAMES, *_TRUE_IF_GOOD, *_TRUE_IF_BAD)

_BREAKER_WORDS = {"closed": True, "true": True, "open": False, "false": False}
_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_GOOD = re.compile(r"good.*|ok|g|normal|valid|true")
_BAD = re.compile(
    r"b|false|.*(bad|invalid|not ?good|not ?valid|uncertain|questionable|suspect|fail|error|timeout|stale|"
    r"missing|no ?data|substitut|interpolat|estimated|discard|shutdown|scan off|not ?connect|poor).*"
)
_OPC_GOOD = range(192, 256)  # in OPC Classic, where 0 is bad. Elsewhere 0 is good, and a high bit bad.


def _whole_number(table: Table, row: Row, column: int) -> int | None:
    """Decimal or 0x hex. Raises ValueError for anything else but a missing value."""
    text = row.cells[column].strip().lower()
    number = int(text, 16) if text.startswith("0x") else table.number(row, column)
    if isinstance(number, float) and math.isnan(number):
        return None
    if not -(2**31) <= number < 2**32 or number % 1:
        raise ValueError
    return int(number)


def _read_stat(table: Table, row: Row, column: int) -> float:
    """1 if the word rejects the PMU's frame, and 0 if not."""
    try:
        word = _whole_number(table, row, column)
    except ValueError:
        cause = f"{quoted(row.cells[column])} is not a STAT word"
        raise InputError(table.place(row.line, column), cause, "Write it as 32768 or 0x8000.") from None
    return math.nan if word is None else float(word & UNUSABLE != 0)


def _read_breaker(table: Table, row: Row, column: int) -> float:
    word = row.cells[column].strip().lower()
    state = _BREAKER_WORDS[word] if word in _BREAKER_WORDS else table.number(row, column)
    if state not in (0, 1) and not math.isnan(state):
        cause = f"{quoted(word)} is not a breaker's state"
        raise InputError(table.place(row.line, column), cause, "Write 1 if closed, 0 if open.")
    return float(state)


def state_reader(signals: Signals, slot: int) -> Callable[[Table, Row, int], float] | None:
    """None for a slot that holds a plain number."""
    if signals.stats.start <= slot < signals.stats.stop:
        return _read_stat
    return _read_breaker if signals.breakers.start <= slot < signals.breakers.stop else None


class QualityColumn:
    """An empty cell says nothing against its value. A code that could mean either is refused."""

    def __init__(self, table: Table, column: int) -> None:
        self._table, self.column = table, column
        key = table.keys[column]
        self._good_if = True if key in _TRUE_IF_GOOD else False if key in _TRUE_IF_BAD else None
        self._verdicts: dict[str, bool] = {"": False}
        self._is_opc = any(self._code(row) in _OPC_GOOD for row in table.first_rows)

    def says_bad(self, row: Row) -> bool:
        cell = row.cells[self.column]
        verdict = self._verdicts.get(cell)
        if verdict is None:
            verdict = self.judge(row)
            if verdict is None:
                cause = f"the quality {quoted(cell)} could mean good or bad"
                cure = "Write Good or Bad; or name the column `good` if 1 is good, or `bad` if 1 is bad."
                raise InputError(self._table.place(row.line, self.column), cause, cure)
            if len(self._verdicts) < 1000:
                self._verdicts[cell] = verdict
        return verdict

    def judge(self, row: Row) -> bool | None:
        """Whether the value is bad; None if the cell is not understood."""
        word = unicodedata.normalize("NFKC", row.cells[self.column]).strip().lower()
        if word in ("", "nan", "null", "none", "no error"):
            return False
        code = self._code(row)
        if self._good_if is not None:
            truth = _TRUTH.get(word if code is None else str(code))
            return None if truth is None else truth != self._good_if
        if code is None:
            return True if _BAD.fullmatch(word) else False if _GOOD.fullmatch(word) else None
        if self._is_opc:
            return code & 0xFF not in _OPC_GOOD
        return False if code == 0 else True if not 0 < code < 0x8000 else None

    def _code(self, row: Row) -> int | None:
        try:
            return _whole_number(self._table, row, self.column)
        except ValueError:
            return None

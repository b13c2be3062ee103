"""Numbers as people and spreadsheets write them."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray
from pydantic_core import from_json

# fmt: off
MISSING = frozenset({
    "", "-", "--", "---", "?", "na", "n/a", "n.a.", "<na>", "null", "none", "missing",
    "nan", "-nan", "+nan", "-nan(ind)", "1.#qnan", "-1.#ind",
    "#n/a", "#na", "#nv", "#div/0!", "#value!", "#num!", "#ref!", "#null!", "#name?", "nat",
    # The states that a process historian writes in place of a value.
    "bad", "bad input", "bad data", "no data", "no sample", "i/o timeout", "comm fail", "not connect",
    "pt created", "scan off", "shutdown", "intf shut", "configure", "calc failed",
})
# fmt: on
_SIGNS = str.maketrans("−–—‐‑‒’", "------'")
_PLAIN = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.ASCII)
_ONE_MARK = re.compile(r"[+-]?\d*([.,])\d+(e[+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d*)?")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")  # 1,234: a fraction, or a thousand and more
_LONGEST_NUMBER = 100


class NumberError(ValueError):
    """Its arguments are the cause and the cure. The table adds the place."""


def _tidy(cell: str) -> str:
    text = cell.strip().lower()
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_SIGNS).replace("∞", "inf")
    if text in MISSING:
        return ""
    if text[0] == "(" and text[-1] == ")":
        return "-" + text[1:-1]
    return "-" + text[:-1] if text[-1] == "-" else text


class NumberStyle:
    """A table's decimal mark, learnt from its first cells. It settles only cells that read two ways."""

    def __init__(self, first_cells: Iterable[str]) -> None:
        votes: Counter[str] = Counter()
        self._group_marks: set[str] = set()
        for text in (_tidy(cell) for cell in first_cells if len(cell) <= _LONGEST_NUMBER):
            if _EITHER.fullmatch(text):
                continue
            if match := _ONE_MARK.fullmatch(text):
                votes[match[1]] += 1
            elif match := _GROUPED.fullmatch(text):
                self._group_marks.add(match[1])
                votes[match[2] or {".": ",", ",": "."}.get(match[1], "")] += 1
        self._decimal_mark = "," if votes[","] > votes["."] else "."

    def read(self, cell: str) -> float:
        """NaN for a cell that is empty or says that the value is missing."""
        if self._decimal_mark == "." and len(cell) <= _LONGEST_NUMBER and _PLAIN.fullmatch(cell):
            return float(cell)
        text = _tidy(cell)
        if not text:
            return math.nan
        if len(text) > _LONGEST_NUMBER:
            raise NumberError("is too long for a number", "Correct the cell, or leave it empty.")
        if either := _EITHER.fullmatch(text):
            if either[1] != self._decimal_mark:
                if either[1] not in self._group_marks:
                    readings = f"{text.replace(',', '.')} or {text.replace(either[1], '')}"
                    cure = "Use one decimal mark throughout, best a point, and no thousands separators."
                    raise NumberError(f"could be {readings}", cure)
                text = text.replace(either[1], "")
        elif grouped := _GROUPED.fullmatch(text):
            text = text.replace(grouped[1], "")
        text = text.replace(",", ".")
        if not _PLAIN.fullmatch(text):
            raise NumberError("is not a number", "Correct the cell, or leave it empty.")
        return float(text)

    def read_plain(self, cells: Sequence[str]) -> NDArray[np.float64] | None:
        """What `read` gives for each cell, many times faster; None if one of them needs `read`."""
        joined = "\n".join(cells)
        other_mark = "," if self._decimal_mark == "." else "."
        if other_mark in joined or "_" in joined or not joined.isascii():  # float() takes 1_0 for 10
            return None
        joined = joined.replace(",", ".")
        values = _as_json(joined)
        if values is None:
            plain = ["nan" if cell.strip() in MISSING else cell for cell in joined.lower().split("\n")]
            with suppress(ValueError):
                values = np.array(plain, float)
        return values if values is not None and len(values) == len(cells) else None


def _as_json(lines: str) -> NDArray[np.float64] | None:
    """Most numbers are valid JSON, which pydantic parses nearly three times as fast as float() does."""
    text = lines.encode()
    if text.translate(None, b"0123456789.eE+-Na \n"):
        return None
    commas = b",%b," % text.replace(b"\n", b",")
    if b",," in commas:
        commas = commas.replace(b",,", b",NaN,").replace(b",,", b",NaN,")
    try:
        numbers = from_json(b"[%b]" % commas[1:-1])
        return np.fromiter(numbers, float, len(numbers))
    except (ValueError, OverflowError):
        return None

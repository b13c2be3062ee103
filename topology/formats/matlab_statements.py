"""Cutting MATLAB text into statements, without comments and strings, and reading its tables of numbers."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from topology.formats.assembly import MAX_ROWS, too_many_rows
from topology.formats.matlab_arithmetic import NotUnderstoodError, Workspace
from topology.grid import Floats
from user_files.errors import InputError

MAX_STATEMENTS = 20_000
_CONTINUED = "\f"  # stands for `...` and its newline: white space that still counts as a line
_BLOCK_COMMENT_EDGE = re.compile(r"^[ \t]*[%#]([{}])[ \t]*$", re.MULTILINE)
_NOT_CODE = re.compile(r"""[%#].*|\.\.\..*\n?|'(?<![\w)\]}.']')(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+\"""")
_STRING_NUMBER = re.compile(r"\0(\d+)\0")
_BRACKET = re.compile(r"[\[\](){}]")
_BRACKET_OR_END = re.compile(r"[\[\](){}]|[;,\n][;,\s]*")
_PLAIN_NUMBERS = re.compile(r"[-+.\deE\s,]*", re.ASCII)
# What word processors and web pages put in place of a space or a minus sign.
_TYPOGRAPHY = {"\0": "?", "\f": " ", "\u00a0": " ", "\u2212": "-", "\u200b": "", "\ufeff": ""}


@dataclass(frozen=True)
class Statement:
    code: str  # with '' for each string
    line: int
    strings: tuple[str, ...]

    def quoted(self) -> str:
        words = " ".join(self.code[:200].split())
        return f"`{words[:70]}{'...' if len(words) > 70 else ''}`"


def _lines_in(code: str) -> int:
    return code.count("\n") + code.count(_CONTINUED)


def _without_block_comments(text: str) -> str:
    kept, depth, start = [], 0, 0
    for edge in _BLOCK_COMMENT_EDGE.finditer(text):
        if edge[1] == "{":
            if not depth:
                kept.append(text[start : edge.start()])
                start = edge.start()
            depth += 1
        elif depth:
            depth -= 1
            if not depth:
                kept.append("\n" * text.count("\n", start, edge.end()))
                start = edge.end()
    return "".join(kept) + ("" if depth else text[start:])


def statements(text: str, path: object) -> Iterator[Statement]:
    for odd, plain in _TYPOGRAPHY.items():
        text = text.replace(odd, plain)
    strings: list[str] = []

    def stand_in(match: re.Match[str]) -> str:
        first = match[0][0]
        if first not in "'\"":
            return _CONTINUED if first == "." else ""
        strings.append(match[0][1:-1].replace(2 * first, first))
        return f"\0{len(strings) - 1}\0"

    code = _NOT_CODE.sub(stand_in, _without_block_comments(text)) + "\n"
    start = position = depth = count = 0
    line = 1
    while mark := (_BRACKET if depth else _BRACKET_OR_END).search(code, position):
        position = mark.end()
        if mark[0] in "[({":
            depth += 1
        elif mark[0] in "])}":
            depth = max(depth - 1, 0)
        else:
            if (count := count + 1) > MAX_STATEMENTS:
                cause = f"the file has more than {MAX_STATEMENTS:,} statements"
                raise InputError(path, cause, "Save the case with MATPOWER's savecase.")
            if statement := code[start : mark.start()].strip():
                own = tuple(strings[int(number)] for number in _STRING_NUMBER.findall(statement))
                yield Statement(_STRING_NUMBER.sub("''", statement), line, own)
            line, start = line + _lines_in(code[start:position]), position
    if depth:
        cause = "a bracket opened here is never closed"
        raise InputError(f"{path}, line {line}", cause, "Check that the file is complete.")


def read_table(body: str, line: int, workspace: Workspace, path: object) -> tuple[Floats, list[int]]:
    """The matrix written between square brackets from `line` on, and the line of each of its rows."""
    if max(body.count("\n"), body.count(";")) > MAX_ROWS:
        raise too_many_rows(f"{path}, line {line}")
    rows, lines = [], []
    for text in body.split("\n"):
        for cells in text.split(";"):
            try:
                if len(row := _row(cells, workspace)):
                    rows.append(row)
                    lines.append(line)
            except NotUnderstoodError as error:
                cause = f"this row is not a row of numbers ({error})"
                cure = "Write numbers with a decimal point and spaces between them."
                raise InputError(f"{path}, line {line}", cause, cure) from None
            line += cells.count(_CONTINUED)
        line += 1
    widths = Counter(map(len, rows))
    if len(widths) > 1:
        usual = widths.most_common(1)[0][0]
        odd = next(index for index, row in enumerate(rows) if len(row) != usual)
        cause = f"this row has {len(rows[odd])} numbers, and the others of its table have {usual}"
        cure = "Give every row the same columns, with a decimal point and not a comma."
        raise InputError(f"{path}, line {lines[odd]}", cause, cure)
    return np.array(rows) if rows else np.zeros((0, 0)), lines


def _row(cells: str, workspace: Workspace) -> Floats:
    if re.search(r"\d,\d", cells) and re.search(r"\d\s+-?\d", cells) and "." not in cells:
        raise NotUnderstoodError("it seems to have decimal commas")
    if _PLAIN_NUMBERS.fullmatch(cells.replace("Inf", "")):
        try:
            return np.array(cells.replace(",", " ").split(), float)
        except ValueError:
            pass
    return workspace.evaluate(f"[{cells}]").ravel()

"""MATPOWER `.m` files.

A case is a MATLAB function. Most only write out tables, but some go on to convert ohms and kilowatts,
so the statements are followed in order. One that cannot be followed makes its target unknown. If that
reaches a table that the grid is built from, the case is refused: it is never read without it.
"""

import re
from collections.abc import Iterable

import numpy as np

from topology.formats.matlab_arithmetic import NotUnderstoodError, Workspace
from topology.formats.matlab_statements import Statement, read_table, statements
from topology.formats.matpower import FIELDS, grid_from_tables
from topology.grid import Grid
from user_files.errors import InputError


def _numbered(names: str, numbers: Iterable[int]) -> dict[str, int]:
    return dict(zip(names.split(), numbers, strict=True))


# What MATPOWER's index functions return, in their order.
_INDEX_FUNCTIONS = {
    "idx_bus": _numbered(
        "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN "
        "LAM_P LAM_Q MU_VMAX MU_VMIN",
        [*range(1, 5), *range(1, 18)],
    ),
    "idx_brch": _numbered(
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT MU_SF MU_ST "
        "ANGMIN ANGMAX MU_ANGMIN MU_ANGMAX",
        [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    ),
    "idx_gen": _numbered(
        "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX MU_PMIN MU_QMAX MU_QMIN "
        "PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
        [*range(1, 11), *range(22, 26), *range(11, 22)],
    ),
}
_HARMLESS = ("disp", "fprintf", "warning", "clc", "format")
_BLOCKS = ("if", "for", "parfor", "while", "switch", "try")
_ENDS = ("end", "endif", "endfor", "endwhile", "endswitch", "end_try_catch", "endfunction")
_NAME = r"[A-Za-z]\w*+(?:\.[A-Za-z]\w*+)*+"
_ASSIGNMENT = re.compile(rf"(?P<name>{_NAME})(?P<part>[^=]*+)=(?!=)(?P<value>.*)", re.DOTALL)
_UNPACKING = re.compile(r"\[(?P<names>[^=\]]*+)\]\s*+=(?!=)(?P<value>.*)", re.DOTALL)
_STRING_LIST = re.compile(r"\s*+[{\[][\s;,']*+[}\]]'?")
_CURE = "In MATLAB or Octave, run savecase('plain.m', loadcase(...)) and use that file."


def parse_matpower(text: str, path: object) -> Grid:
    script = _Script(path)
    for statement in statements(text, path):
        if not script.follow(statement):
            break
    variables = script.workspace.variables
    fields = {field: variables[name] for name, field in script.fields.items() if name in variables}

    def locate(table: str, row: int) -> str:
        lines = script.row_lines.get("gen" if table == "generator" else table)
        return f"{path}, line {lines[row]}" if lines else f"{path}, {table} row {row + 1}"

    return grid_from_tables(path, fields, locate, script.bus_names)


class _Script:
    def __init__(self, path: object) -> None:
        self.path = path
        self.workspace = Workspace()
        self.fields = {f"mpc.{field}": field for field in FIELDS}  # by the name of their variable
        self.row_lines: dict[str, list[int]] = {}
        self.bus_names: tuple[str, ...] = ()
        self._in_function = False
        self._runs: list[bool | None] = []  # for each open block; None where it cannot be told

    def follow(self, statement: Statement) -> bool:
        """False once the case's function is over."""
        word = re.match(r"\w*", statement.code)[0]  # type: ignore[index]
        rest = statement.code[len(word) :]
        if word == "function":
            first, self._in_function = not self._in_function, True
            if first:
                self._name_fields(rest)
            return first
        try:
            if word in (*_BLOCKS, *_ENDS, "else", "elseif"):
                self._follow_block(word, rest)
            elif False in self._runs or word in _HARMLESS:
                pass
            elif word == "return" and None not in self._runs:
                return False
            else:
                self._run(statement)
        except NotUnderstoodError as error:
            cause = f"{statement.quoted()} may change the grid, and cannot be followed: {error}"
            cure = (
                _CURE if self._in_function or self.workspace.variables else "Check that this is a case file."
            )
            raise InputError(f"{self.path}, line {statement.line}", cause, cure) from None
        return True

    def _name_fields(self, header: str) -> None:
        outputs = re.findall(r"\w+", header.partition("=")[0]) if "=" in header else ["mpc"]
        if len(outputs) == 1:
            self.fields = {f"{outputs[0]}.{field}": field for field in FIELDS}
        else:  # format 1 returns the tables one by one
            self.fields = dict(zip(outputs, ("baseMVA", "bus", "gen", "branch"), strict=False))

    def _follow_block(self, word: str, rest: str) -> None:
        if rest and word in (*_ENDS, "else"):
            raise NotUnderstoodError("a statement shares its line")
        if word in _BLOCKS:
            self._runs.append(self._truth(rest) if word == "if" else None)
            if len(self._runs) > 50:
                raise NotUnderstoodError("too many blocks are open")
        elif word in _ENDS:
            del self._runs[-1:]
        elif self._runs:
            self._runs[-1] = not self._runs[-1] if word == "else" and self._runs[-1] is not None else None
        if word in ("for", "parfor"):
            for name in re.findall(r"\w+", rest)[:1]:
                self._forget(name, "it is a loop's variable")
        elif "=" in re.sub(r"[=~<>!]=", "", rest) and False not in self._runs[:-1]:
            raise NotUnderstoodError("a statement shares its line")

    def _truth(self, condition: str) -> bool | None:
        try:
            value = self.workspace.evaluate(condition)
        except NotUnderstoodError:
            return None
        return bool(value.size and value.all())

    def _run(self, statement: Statement) -> None:
        if statement.code == "define_constants":
            for columns in _INDEX_FUNCTIONS.values():
                self._define(columns, columns.values())
        elif unpacking := _UNPACKING.fullmatch(statement.code):
            names = re.findall(rf"{_NAME}|~", unpacking["names"])
            for name in names:
                self._forget(name, "it calls a function")
            function = unpacking["value"].strip().removesuffix("()")
            self._define(names, _INDEX_FUNCTIONS.get(function, {}).values())
        elif assignment := _ASSIGNMENT.fullmatch(statement.code):
            if assignment["name"].endswith(".bus_name"):
                # Names that code computes or changes are dropped: none is better than another bus's.
                is_list = not assignment["part"].strip() and _STRING_LIST.fullmatch(assignment["value"])
                self.bus_names = statement.strings if is_list else ()
            try:
                self._assign(assignment, statement.line)
            except NotUnderstoodError as error:
                self._forget(assignment["name"], str(error))
        else:
            raise NotUnderstoodError("it is not an assignment")

    def _define(self, names: Iterable[str], numbers: Iterable[int]) -> None:
        self.workspace.variables.update(
            (n, np.array([[float(k)]])) for n, k in zip(names, numbers, strict=False)
        )

    def _assign(self, assignment: re.Match[str], line: int) -> None:
        name, part, value = assignment["name"], assignment["part"].strip(), assignment["value"].strip()
        if None in self._runs:
            raise NotUnderstoodError("it is in a loop or under a condition")
        if part:
            self.workspace.assign_part(name, part, self.workspace.evaluate(value))
        elif name not in self.fields:
            result = None if value.replace(" ", "") in ("struct", "struct()") else self._other(value, line)
            if result is not None or any(variable in self.workspace.variables for variable in self.fields):
                self._forget(name, "it replaces the case")
            if result is not None:
                self.workspace.variables[name] = result
        elif _is_table(value):
            table = read_table(value[1:-1], line, self.workspace, self.path)
            self.workspace.variables[name], self.row_lines[self.fields[name]] = table
        else:
            self.workspace.variables[name] = self.workspace.evaluate(value)
            self.row_lines.pop(self.fields[name], None)

    def _other(self, value: str, line: int) -> np.ndarray:
        """The value of a variable that matters only if a table comes to use it."""
        if not _is_table(value):
            return self.workspace.evaluate(value)
        try:
            return read_table(value[1:-1], line, self.workspace, self.path)[0]
        except InputError as error:
            raise NotUnderstoodError(error.cause) from None

    def _forget(self, name: str, reason: str) -> None:
        if any(f"{field}.".startswith(f"{name}.") for field in self.fields):
            raise NotUnderstoodError(reason)
        variables = self.workspace.variables
        self.workspace.spend(10 * len(variables))
        for variable in [variable for variable in variables if f"{variable}.".startswith(f"{name}.")]:
            del variables[variable]


def _is_table(value: str) -> bool:
    """Brackets around rows that name no other table and hold no further brackets."""
    plain = value.startswith("[") and value.endswith("]") and value.count("[") == 1
    return plain and not re.search(r"[A-Za-z]\w*+\.[A-Za-z]", value[:200])

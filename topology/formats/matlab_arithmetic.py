"""The arithmetic that MATPOWER cases convert their units with. Nothing here can call or open anything."""

import re
from collections.abc import Callable

import numpy as np

from topology.grid import Floats, Ints

_TOKEN = re.compile(
    r"(\s*)((?:\d+(?:\.(?![*/^])\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?|[A-Za-z]\w*(?:\.[A-Za-z]\w*)*|\.[*/^]|\S)",
    re.ASCII,
)
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan, "true": 1, "false": 0}
_FUNCTIONS: dict[str, Callable[[Floats], Floats]] = {
    "sqrt": np.sqrt,
    "abs": np.abs,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
}
_OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_MAX_EXPRESSION_CHARACTERS = 20_000
_MAX_DEPTH = 40
_MAX_NUMBERS = 100_000_000  # over the whole file, which bounds both time and memory
_NUMBERS_A_TOKEN = 50  # what reading a token costs, in the same currency


class NotUnderstoodError(Exception):
    """Code outside the small language that is read here. The message says which part."""


class Workspace:
    """A script's variables, all of them matrices. A structure's members go by names such as `mpc.bus`."""

    def __init__(self) -> None:
        self.variables: dict[str, Floats] = {}
        self._allowance = _MAX_NUMBERS

    def spend(self, numbers: int) -> None:
        self._allowance -= numbers
        if self._allowance < 0:
            raise NotUnderstoodError("the file computes too much")

    def evaluate(self, code: str) -> Floats:
        reader = _Reader(code, self)
        with np.errstate(all="ignore"):
            value = reader.sum()
        reader.expect("")
        return value

    def assign_part(self, name: str, subscripts: str, value: Floats) -> None:
        """`name(rows, columns) = value`, within the matrix's present size."""
        reader = _Reader(subscripts, self)
        matrix = reader.variable(name)
        with np.errstate(all="ignore"):
            rows, columns = reader.subscripts(matrix)
        reader.expect("")
        if value.size != 1 and value.shape != (len(rows), len(columns)):
            raise NotUnderstoodError("the two sides differ in size")
        self.spend(matrix.size)
        self.variables[name] = matrix.copy()
        self.variables[name][np.ix_(rows, columns)] = value


class _Reader:
    """Recursive descent, with MATLAB's precedence."""

    def __init__(self, code: str, workspace: Workspace) -> None:
        if len(code) > _MAX_EXPRESSION_CHARACTERS:
            raise NotUnderstoodError("the expression is too long")
        # Last first, each with the space before it.
        self._tokens: list[tuple[str, str]] = [("", ""), ("", ""), *_TOKEN.findall(code.rstrip())[::-1]]
        self._workspace = workspace
        self._open = ["("]
        self._ends: list[int] = []  # what `end` stands for
        workspace.spend(_NUMBERS_A_TOKEN * len(self._tokens))

    def _take(self, *wanted: str) -> str:
        return self._tokens.pop()[1] if self._tokens[-1][1] in wanted else ""

    def expect(self, token: str) -> None:
        if (found := self._tokens.pop()[1]) != token:
            raise NotUnderstoodError(f"unexpected '{found}'" if found else "it ends too soon")

    def _starts_element(self) -> bool:
        """Between square brackets, `1 -2` is two numbers and `1 - 2` is one."""
        return self._open[-1] == "[" and bool(self._tokens[-1][0]) and not self._tokens[-2][0]

    def sum(self) -> Floats:
        value = self._product()
        while not self._starts_element() and (operator := self._take("+", "-")):
            value = self._apply(operator, value, self._product())
        return value

    def _product(self) -> Floats:
        value = self._signed(self._power)
        while operator := self._take("*", "/", ".*", "./"):
            value = self._apply(operator, value, self._signed(self._power))
        return value

    def _signed(self, operand: Callable[[], Floats]) -> Floats:
        negative = False
        while sign := self._take("+", "-"):
            negative ^= sign == "-"
        return self._apply("*", operand(), np.array([[-1.0]])) if negative else operand()

    def _power(self) -> Floats:
        value = self._atom()
        while operator := self._take("^", ".^"):
            value = self._apply(operator, value, self._signed(self._atom))
        return value

    def _apply(self, operator: str, left: Floats, right: Floats) -> Floats:
        scalars = (left.size == 1, right.size == 1)
        elementwise = {"*": any(scalars), "/": scalars[1], "^": all(scalars)}.get(operator, True)
        if not elementwise or not (any(scalars) or left.shape == right.shape):
            raise NotUnderstoodError(f"'{operator}' between matrices")
        self._workspace.spend(max(left.size, right.size))
        return _OPERATORS[operator[-1]](left, right)

    def _atom(self) -> Floats:
        token = self._tokens[-1][1]
        if token == "(":
            return self._parenthesised()
        if token == "[":
            return self._matrix()
        if not re.match(r"\.?\d|[A-Za-z]", token, re.ASCII):
            raise NotUnderstoodError(f"unexpected '{token}'" if token else "it ends too soon")
        self._tokens.pop()
        if not token[0].isalpha():
            return np.array([[float(token.lower().replace("d", "e"))]])
        if token == "end" and self._ends:
            return np.array([[float(self._ends[-1])]])
        space, following = self._tokens[-1]
        called = following == "(" and not (space and self._open[-1] == "[")
        if called and token in _FUNCTIONS and token not in self._workspace.variables:
            argument = self._parenthesised()
            self._workspace.spend(argument.size)
            return _FUNCTIONS[token](argument)
        value = self.variable(token)
        return value[np.ix_(*self.subscripts(value))] if called else value

    def variable(self, name: str) -> Floats:
        if name in self._workspace.variables:
            return self._workspace.variables[name]
        if name in _CONSTANTS:
            return np.array([[float(_CONSTANTS[name])]])
        raise NotUnderstoodError(f"the value of '{name[:40]}' is not known")

    def _enter(self, bracket: str) -> None:
        self.expect(bracket)
        self._open.append(bracket)
        if len(self._open) > _MAX_DEPTH:
            raise NotUnderstoodError("too many brackets")

    def _leave(self, bracket: str) -> None:
        self.expect(bracket)
        self._open.pop()

    def _parenthesised(self) -> Floats:
        self._enter("(")
        value = self.sum()
        self._leave(")")
        return value

    def _matrix(self) -> Floats:
        self._enter("[")
        rows: list[list[Floats]] = [[]]
        while self._tokens[-1][1] != "]":
            if self._take(";"):
                rows.append([])
            elif not self._take(","):
                rows[-1].append(self.sum())
                space, following = self._tokens[-1]
                if not space and following not in (",", ";", "]"):
                    self.expect("]")
        self._leave("]")
        self._workspace.spend(sum(part.size for row in rows for part in row))
        try:
            return np.block([row for row in rows if row]) if any(rows) else np.zeros((0, 0))
        except ValueError:
            raise NotUnderstoodError("the rows differ in length") from None

    def subscripts(self, matrix: Floats) -> tuple[Ints, Ints]:
        self._enter("(")
        rows = self._subscript(matrix.shape[0])
        self.expect(",")
        columns = self._subscript(matrix.shape[1])
        self._leave(")")
        self._workspace.spend(len(rows) * len(columns))
        return rows, columns

    def _subscript(self, length: int) -> Ints:
        self._workspace.spend(length)
        if self._take(":"):
            return np.arange(length)
        self._ends.append(length)
        first = self.sum().ravel(order="F")
        last = self.sum().ravel() if self._take(":") else None
        self._ends.pop()
        given = first if last is None else np.r_[first, last]
        if not ((given >= 1) & (given <= length) & (given == np.floor(given))).all():
            raise NotUnderstoodError("a subscript is outside the table")
        if last is None:
            return given.astype(np.int64) - 1
        if len(first) != 1 or len(last) != 1:
            raise NotUnderstoodError("a range of matrices")
        return np.arange(int(given[0]) - 1, int(given[1]))

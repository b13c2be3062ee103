"""The line of a key or a value in a TOML file, which `tomllib` does not keep. For messages only."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

Keys = tuple[str | int, ...]  # as in ("pmu", 3, "map", "V3")

_TOKEN = re.compile(
    r'''#.*|"""(?s:.*?)"""|\'\'\'(?s:.*?)\'\'\'|"(?:[^"\\\n]|\\.)*"|'[^'\n]*'|[\[\]{}=,\n]|[^\s\[\]{}=,#"']+'''
)


@dataclass(frozen=True)
class Places:
    path: Path
    text: str = ""  # valid TOML; empty for a system that was built in memory

    def __call__(self, *keys: str | int) -> str:
        """The file, with the line of these keys or of the nearest table around them."""
        lines: dict[Keys, int] = {}
        for found, line in _walk(self.text):
            for length in range(1, len(found) + 1):
                lines.setdefault(found[:length], line)
        for length in range(len(keys), 0, -1):
            if keys[:length] in lines:
                return f"{self.path}, line {lines[keys[:length]]}"
        return str(self.path)


def _dotted(tokens: list[str]) -> Keys:
    parts = ([token[1:-1]] if token[0] in "\"'" else token.split(".") for token in tokens)
    return tuple(key for part in parts for key in part if key)


def _walk(text: str) -> Iterator[tuple[Keys, int]]:
    """Every table, key and array item, with its line."""
    line = 1
    blocks: Counter[Keys] = Counter()  # how many [[name]] so far
    table: Keys = ()
    here: Keys | None = None  # the value being read; None while reading a key or a header
    outer: list[tuple[str, Keys]] = []  # the open brackets of values
    words: list[str] = []
    header_depth = 0
    for match in _TOKEN.finditer(text):
        token = match[0]
        if token == "\n" and not outer:
            here, words, header_depth = None, [], 0
        elif token == "\n" or token[0] == "#":
            pass
        elif token in "]}" and outer:
            here = outer.pop()[1]
        elif here is None and token == "[":
            header_depth += 1
        elif here is None and token == "]":
            if words:
                table, words = _header(_dotted(words), blocks, is_array=header_depth == 2), []
                yield table, line
        elif here is None and token == "=":
            here, words = (*(outer[-1][1] if outer else table), *_dotted(words)), []
            yield here, line
        elif here is None:
            words.append(token)
        elif token == ",":
            here = (*here[:-1], int(here[-1]) + 1) if outer[-1][0] == "[" else None
        else:
            yield here, line
            if token in "[{":
                outer.append((token, here))
                here = (*here, 0) if token == "[" else None
        line += token.count("\n")


def _header(names: Keys, blocks: Counter[Keys], *, is_array: bool) -> Keys:
    keys: Keys = ()
    for depth, name in enumerate(names, 1):
        keys = (*keys, name)
        if is_array and depth == len(names):
            blocks[keys] += 1
        if blocks[keys]:
            keys = (*keys, blocks[keys] - 1)
    return keys

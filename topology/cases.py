"""Reading a grid model, whatever its format."""

from pathlib import Path

from topology.formats.matpower_script import parse_matpower
from topology.grid import Grid
from topology.text_files import read_text

MAX_CASE_BYTES = 100_000_000


def read_case(path: str | Path) -> Grid:
    return parse_matpower(read_text(path, MAX_CASE_BYTES), path)

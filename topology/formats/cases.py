"""Reading a grid model, whatever its format."""

import re
from pathlib import Path

from topology.grid import Grid
from user_files.errors import InputError
from user_files.text_files import open_binary, read_text, too_large

MAX_CASE_BYTES = 100_000_000
CASE_SUFFIXES = (".m", ".mat", ".raw", ".json")
_OTHER_FORMATS = (".sav", ".rawx", ".pwb", ".epc", ".pfd", ".xml", ".xlsx", ".p", ".uct", ".dss")
_CURE = "Export it as MATPOWER (.m, .mat), PSS/E RAW 32 to 35 (.raw) or pandapower (.json)."


def read_case(path: str | Path) -> Grid:
    """A MATPOWER, PSS/E RAW or pandapower case. The suffix tells which, or failing that the content."""
    path = Path(path)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix in _OTHER_FORMATS:
        raise InputError(path, f"a {suffix} file cannot be read as a case", _CURE)
    if suffix == ".mat":
        from topology.formats.matpower_binary import parse_mat

        with open_binary(path) as file:
            content = file.read(MAX_CASE_BYTES + 1)
        if len(content) > MAX_CASE_BYTES:
            raise too_large(path, MAX_CASE_BYTES)
        return parse_mat(content, path, MAX_CASE_BYTES)

    text = read_text(path, MAX_CASE_BYTES)
    if not text.strip():
        raise InputError(path, "the file is empty", _CURE)
    if suffix not in CASE_SUFFIXES:
        suffix = _suffix_by_content(text, path)
    if suffix == ".raw":
        from topology.formats.psse import parse_raw

        return parse_raw(text, path)
    if suffix == ".json":
        from topology.formats.pandapower_json import parse_pandapower

        return parse_pandapower(text, path)
    from topology.formats.matpower_script import parse_matpower

    return parse_matpower(text, path)


def _suffix_by_content(text: str, path: Path) -> str:
    start = text[:100_000].lstrip()
    if start.startswith("{"):
        return ".json"
    if re.match(r"@!|[01][ ,\t]+[\d.]+[ ,\t]+\d\d\b", start):
        return ".raw"
    if "baseMVA" in start:
        return ".m"
    raise InputError(path, "this is not a case in a known format", _CURE)

"""Reading a grid model, whatever its format."""

import re
from pathlib import Path

from topology.grid import Grid
from user_files.errors import InputError
from user_files.text_files import open_binary, read_text, too_large

MAX_CASE_BYTES = 100_000_000
_POWSYBL_SUFFIXES = (".zip", ".uct", ".ucte", ".xiidm", ".iidm", ".jiidm", ".xml")
CASE_SUFFIXES = (".m", ".mat", ".raw", ".rawx", ".json", *_POWSYBL_SUFFIXES)
_OTHER_FORMATS = (".sav", ".pwb", ".epc", ".pfd", ".xlsx", ".p", ".dss")
_CURE = "Export it as MATPOWER, PSS/E RAW or RAWX, pandapower JSON, CGMES (a zip), UCTE or XIIDM."


def read_case(path: str | Path) -> Grid:
    """A case in any known format. The suffix tells which, or failing that the content."""
    path = Path(path)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix in _OTHER_FORMATS:
        raise InputError(path, f"a {suffix} file cannot be read as a case", _CURE)
    if suffix == ".mat":
        from topology.formats.matpower_binary import parse_mat

        return parse_mat(_read_bytes(path), path, MAX_CASE_BYTES)
    if suffix == ".zip":
        from topology.formats.powsybl import parse_powsybl

        return parse_powsybl(_read_bytes(path), suffix, path)

    text = read_text(path, MAX_CASE_BYTES)
    if not text.strip():
        raise InputError(path, "the file is empty", _CURE)
    if suffix not in CASE_SUFFIXES:
        suffix = _suffix_by_content(text, path)
    if suffix in _POWSYBL_SUFFIXES:
        return _parse_for_powsybl(text, suffix, path)
    if suffix == ".rawx":
        from topology.formats.psse_rawx import parse_rawx

        return parse_rawx(text, path)
    if suffix == ".raw":
        from topology.formats.psse import parse_raw

        return parse_raw(text, path)
    if suffix == ".json":
        from topology.formats.pandapower_json import parse_pandapower

        return parse_pandapower(text, path)
    from topology.formats.matpower_script import parse_matpower

    return parse_matpower(text, path)


def _read_bytes(path: Path) -> bytes:
    with open_binary(path) as file:
        content = file.read(MAX_CASE_BYTES + 1)
    if len(content) > MAX_CASE_BYTES:
        raise too_large(path, MAX_CASE_BYTES)
    return content


def _parse_for_powsybl(text: str, suffix: str, path: Path) -> Grid:
    from topology.formats.powsybl import parse_powsybl

    if "rdf:RDF" in text[:10_000]:
        cure = "Put its EQ, TP, SSH and SV files and the boundary set into one zip, and name that."
        raise InputError(path, "this is one profile of a CGMES model", cure)
    # The text is UTF-8 from here on, whatever its XML declaration says.
    text = re.sub(r"^<\?xml[^>]*>", "", text.lstrip())
    if suffix in (".uct", ".ucte"):  # its columns are fixed
        return parse_powsybl(text.encode("ascii", "replace"), ".uct", path)
    return parse_powsybl(text.encode(), ".jiidm" if suffix == ".jiidm" else ".xiidm", path)


def _suffix_by_content(text: str, path: Path) -> str:
    start = text[:100_000].lstrip()
    if start.startswith("{"):
        return ".rawx" if '"caseid"' in start else ".json"
    if start.startswith("##C"):
        return ".uct"
    if start.startswith("<") and re.search("iidm|rdf:RDF", start):
        return ".xml"
    if re.match(r"@!|[01][ ,\t]+[\d.]+(?:[ ,\t]+\d\d\b|[ \t]*/)", start):
        return ".raw"
    if "baseMVA" in start:
        return ".m"
    raise InputError(path, "this is not a case in a known format", _CURE)

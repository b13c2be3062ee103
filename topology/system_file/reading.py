"""From the text of a system file to a `SystemSpec`, with each fault put in the user's terms."""

import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from topology.system_file.spec import SystemSpec
from topology.system_file.toml_places import Keys, Places
from user_files.errors import InputError, suggestion
from user_files.text_files import is_garbled, read_text

Model = TypeVar("Model", bound=BaseModel)

MAX_SYSTEM_BYTES = 20_000_000
_STRING_OR_COMMENT = re.compile(r"""("(?:[^"\\\n]|\\.)*+"|'[^'\n]*+'|#.*)""")
_EXAMPLES = {
    "case": 'case = "grid.m"',
    "frequency": "frequency = 50",
    "rate": "rate = 30",
    "area": "an [[area]] block with a name and buses",
    "name": 'name = "North"',
    "buses": "buses = [1, 2, 3]",
    "bus": "bus = 3",
}


def read_toml_text(path: Path) -> Places:
    """Comments may be in any code page. Names and paths must come out right."""
    text = read_text(path, MAX_SYSTEM_BYTES)
    for number, line in enumerate(text.split("\n"), 1):
        quoted = (
            "" if line.isascii() else " ".join(s for s in _STRING_OR_COMMENT.findall(line) if s[0] != "#")
        )
        if is_garbled(quoted):
            cause = "this text was saved in a code page that cannot be told"
            raise InputError(f"{path}, line {number}", cause, "Save the file as UTF-8.")
    return Places(path, text)


def parse_toml(places: Places) -> dict[str, Any]:
    pieces = _STRING_OR_COMMENT.split(places.text)
    pieces[::2] = [code.replace("\u00a0", " ") for code in pieces[::2]]  # as pasted from a web page
    try:
        return tomllib.loads("".join(pieces))
    except (ValueError, RecursionError) as error:
        found = re.fullmatch(r"(.*) \(at line (\d+), column \d+\)", str(error), re.DOTALL)
        reason = found[1] if found else str(error)
        place = f"{places.path}, line {found[2]}" if found else places.path
        line = places.text.split("\n")[int(found[2]) - 1] if found else ""
        cure = 'Write `key = value`, with text in "straight quotes" and lists in [brackets].'
        if "\\" in line:
            cure = "Write a path with / in place of \\."
        elif "overwrite" in reason or "twice" in reason:
            cure = "Give each key once; every area starts with [[area]] and every PMU with [[pmu]]."
        raise InputError(place, f"this is not valid TOML ({reason[:200]})", cure) from None


def read_spec(places: Places) -> SystemSpec:
    document = parse_toml(places)
    if not document:
        raise InputError(places.path, "the file is empty", "`gridhorizon init` writes a system file.")
    if isinstance(version := document.get("format"), int) and version > 1:
        cause = f"the file has format {version}, and this version of gridhorizon reads format 1"
        raise InputError(places("format"), cause, "Upgrade gridhorizon.")
    return validate(SystemSpec, document, places)


def validate(model: type[Model], document: dict[str, Any], places: Places) -> Model:
    try:
        spec = model.model_validate(document)
    except ValidationError as error:
        faults = error.errors(include_url=False)
    else:
        _refuse_truth_values(document, spec, (), places)
        return spec

    def rank(fault: ErrorDetails) -> tuple[bool, int, bool]:
        # Each member of a union finds a fault. The one that got furthest is the one that was meant.
        first = _keys(document, faults[0])
        keys = _keys(document, fault)
        return keys[: len(first)] != first, -len(keys), fault["type"].endswith("_type")

    # A misspelt key also shows as a missing one.
    unknown = (fault for fault in faults if fault["type"] == "extra_forbidden")
    fault = next(unknown, None) or min(faults[:20], key=rank)
    raise _explain(model, fault, _keys(document, fault), places)


def _refuse_truth_values(written: Any, read: Any, keys: Keys, places: Places) -> None:
    """Pydantic takes `true` for the number 1."""
    if isinstance(written, bool) and not isinstance(read, bool):
        raise InputError(places(*keys), f"{_name(keys)} is true or false", "Write a number.")
    if isinstance(written, dict):
        values = [getattr(read, k, True) for k in written] if isinstance(read, BaseModel) else read.values()
        for (key, value), result in zip(written.items(), values, strict=False):
            _refuse_truth_values(value, result, (*keys, key), places)
    elif isinstance(written, list):
        for index, (value, result) in enumerate(zip(written, read, strict=False)):
            if type(value) is not int:
                _refuse_truth_values(value, result, (*keys, index), places)


def _keys(document: Any, fault: ErrorDetails) -> Keys:
    """The fault's place in the document, without the names that pydantic gives to a union's members."""
    keys: list[str | int] = []
    for key in fault["loc"]:
        in_table = isinstance(document, dict) and key in document
        if in_table or (isinstance(document, list) and isinstance(key, int) and key < len(document)):
            keys.append(key)
            document = document[key]
    return (*keys, fault["loc"][-1]) if fault["type"] == "missing" else tuple(keys)


def _models(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models(argument)


def _known_keys(model: type[BaseModel], table: Keys) -> list[str]:
    models = [model]
    for key in table:
        fields = [m.model_fields[key] for m in models if isinstance(key, str) and key in m.model_fields]
        models = [inner for field in fields for inner in _models(field.annotation)] or models
    return [field.alias or name for m in models for name, field in m.model_fields.items()]


def _name(keys: Keys) -> str:
    return "`" + ".".join(key for key in keys if isinstance(key, str)) + "`"


def _explain(model: type[BaseModel], fault: ErrorDetails, keys: Keys, places: Places) -> InputError:
    place, kind, last = places(*keys), fault["type"], keys[-1] if keys else ""
    within = f" in {_name(keys[:-1])}" if len(keys) > 1 else ""
    if kind == "extra_forbidden":
        cure = suggestion(str(last), _known_keys(model, keys[:-1]))
        if within and last in model.model_fields:
            cure = "Move it to the top of the file, above the first [table]."
        return InputError(place, f"unknown key '{last}'{within}", cure)
    if kind == "missing" and isinstance(last, str):
        example = f", as in {_EXAMPLES[last]}" if last in _EXAMPLES else ""
        return InputError(place, f"the key '{last}' is missing{within}", f"Add it{example}.")
    if kind == "list_type" and keys in (("area",), ("pmu",)):
        return InputError(place, f"`{last}` is not a list of blocks", f"Start each with [[{last}]].")
    if kind == "value_error":
        cause, _, cure = fault["msg"].removeprefix("Value error, ").partition(". ")
        return InputError(place, f"{_name(keys)}: {cause.rstrip('.')}", cure or "Correct it.")
    cure = re.sub(r"^\w+ should", "It should", fault["msg"]).replace(" after validation", "")
    cure = re.sub(r"a valid dictionary.*", "a table", cure).replace("valid tuple", "list")
    if kind == "literal_error" and isinstance(fault["input"], str):
        cure += ", without quotes"
    elif kind == "missing":
        cure = "It has too few items"
    elif kind == "string_pattern_mismatch" and last == "name":
        cure = "Use up to 63 letters, digits and underscores, with spaces, dots or hyphens between them"
    return InputError(place, f"{_name(keys)} cannot be {repr(fault['input'])[:60]}", f"{cure}.")

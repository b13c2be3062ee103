"""A `SystemSpec` as the text of a system file, laid out for people to edit."""

import re
import textwrap
from typing import Any

import tomli_w

from topology.system_file.spec import SystemSpec

_WIDTH = 100


def system_toml(spec: SystemSpec) -> str:
    """Text that loads back to an equal spec. Keys at their defaults are left out."""
    document = {"format": spec.format, **spec.model_dump(mode="json", exclude_defaults=True, by_alias=True)}
    if noise := spec.noise.model_dump(exclude_unset=True):  # even at its default, it then says something
        document["noise"] = noise
    blocks = {name: document.pop(name, []) for name in ("area", "pmu")}
    sections = [_table((), document)]
    sections += [f"[[{name}]]\n{_table((name,), block)}" for name in blocks for block in blocks[name]]
    return "\n".join(sections)


def _table(parents: tuple[str, ...], table: dict[str, Any]) -> str:
    text = "".join(_entry(key, value) for key, value in table.items() if not isinstance(value, dict))
    for name, inner in table.items():
        if isinstance(inner, dict):
            text += f"\n[{'.'.join((*parents, name))}]\n"
            text += "".join(_entry(key, value) for key, value in inner.items())
    return text


def _entry(key: str, value: Any) -> str:
    line = f"{_key(key)} = {_value(value)}"
    if len(line) > _WIDTH and isinstance(value, list) and all(isinstance(item, int) for item in value):
        items = textwrap.fill(_value(value)[1:-1] + ",", _WIDTH, initial_indent="  ", subsequent_indent="  ")
        line = f"{_key(key)} = [\n{items}\n]"
    return line + "\n"


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _value(key)


def _value(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_key(key)} = {_value(item)}" for key, item in value.items()) + " }"
    return tomli_w.dumps({"v": value}).removeprefix("v = ").removesuffix("\n")

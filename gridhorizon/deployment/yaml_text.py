"""YAML that every parser reads alike."""

import re
from typing import Any

import yaml

HEADER = "# Written by `gridhorizon deploy`. To change it, change the system file and deploy again.\n"


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True


def _text(dumper: _Dumper, text: str) -> yaml.ScalarNode:
    # Parsers disagree on whether 1e3, 0o7 or y is text, so only what starts as a word or path goes bare.
    bare = re.fullmatch(r"(--|\./|[A-Za-z/])[\w./:-]+", text, re.ASCII)
    style = "|" if "\n" in text else None if bare else '"'
    return dumper.represent_scalar("tag:yaml.org,2002:str", text, style)


_Dumper.add_representer(str, _text)


def yaml_text(*documents: dict[str, Any]) -> str:
    return HEADER + yaml.dump_all(documents, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=1000)

"""The page's files: ours, and plotly.js from the `plotly` package, so that nothing is fetched."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from hashlib import sha256
from importlib.resources import files
from importlib.resources.abc import Traversable
from importlib.util import find_spec
from pathlib import Path

from gridhorizon.errors import RunError

# Not from `mimetypes`, which some machines set up to call scripts plain text.
_MEDIA_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_CHART_LIBRARY = "plotly.min.js"


@dataclass(frozen=True)
class Asset:
    body: bytes
    media_type: str

    @cached_property
    def etag(self) -> str:
        return sha256(self.body).hexdigest()[:16]


def load_assets() -> dict[str, Asset]:
    bodies = dict(_files_in(files(__package__) / "page", ""))
    bodies[_CHART_LIBRARY] = library = _chart_library()
    # The library adds an inline style for maps, which our policy forbids, unless that style's id is taken.
    style_ids = re.findall(rb'getElementById\("([0-9a-f]{64})"\)', library)
    taken = b"".join(b'<template id="%s"></template>' % style_id for style_id in style_ids)
    bodies["index.html"] = bodies["index.html"].replace(b"</head>", taken + b"</head>")
    return {
        name: Asset(body, _MEDIA_TYPES[Path(name).suffix])
        for name, body in bodies.items()
        if Path(name).suffix in _MEDIA_TYPES
    }


def _files_in(folder: Traversable, prefix: str) -> Iterator[tuple[str, bytes]]:
    for entry in folder.iterdir():
        if entry.is_dir():
            yield from _files_in(entry, f"{prefix}{entry.name}/")
        else:
            yield prefix + entry.name, entry.read_bytes()


def _chart_library() -> bytes:
    spec = find_spec("plotly")  # found, not imported
    if spec is None or spec.origin is None:
        raise RunError("the dashboard's charts come from the plotly package. Run `pip install plotly`.")
    return (Path(spec.origin).parent / "package_data" / _CHART_LIBRARY).read_bytes()

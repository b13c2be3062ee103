"""An area's `scada` key, and the keys that go with it."""

import re
from dataclasses import dataclass
from pathlib import Path

from topology.system_file.spec import AreaSpec, SystemSpec
from topology.system_file.toml_places import Places
from user_files.errors import InputError
from user_files.time_zones import find_zone

IEC104_PORT = 2404
_URL = re.compile(r"iec104://(\w[\w.-]{0,252})(?::(\d{1,5}))?/?", re.ASCII | re.IGNORECASE)
_FOR_SERVER, _FOR_FOLDER = ("scada_points", "scada_poll_s"), ("scada_timezone",)


@dataclass(frozen=True)
class Iec104Address:
    host: str
    port: int

    def __str__(self) -> str:
        return f"iec104://{self.host}:{self.port}"


def beside(system_path: Path, relative: str) -> Path:
    return (system_path.parent / relative.replace("\\", "/")).absolute()


def scada_place(system_path: Path, scada: str) -> Path | Iec104Address:
    """A folder or a server."""
    if "://" not in scada:
        return beside(system_path, scada)
    found = _URL.fullmatch(scada)
    if not found or not 0 < int(found[2] or IEC104_PORT) < 2**16:
        cure = "Name a folder, or write iec104://HOST:PORT with a name or an IPv4 address."
        raise InputError(system_path, f"`scada` cannot be '{scada[:100]}'", cure)
    return Iec104Address(found[1], int(found[2] or IEC104_PORT))


def check_scada_keys(spec: SystemSpec, places: Places) -> None:
    """The files that they name are read only by the area, which may be on another host."""
    for position, area in enumerate(spec.area):
        for key in ("scada", "scada_units", *_FOR_SERVER, *_FOR_FOLDER):
            try:
                if getattr(area, key) is not None:
                    _check_key(area, key, places.path)
            except InputError as error:
                raise InputError(places("area", position, key), error.cause, error.cure) from None


def _check_key(area: AreaSpec, key: str, path: Path) -> None:
    if area.scada is None:
        raise InputError(path, f"there is `{key}` but no `scada`", 'Add it, as in scada = "scans/".')
    is_folder = isinstance(scada_place(path, area.scada), Path)
    if key in (_FOR_SERVER if is_folder else _FOR_FOLDER):
        cause = f"`{key}` is for {'an IEC 104 server' if is_folder else 'a folder'}"
        raise InputError(path, cause, "Remove it.")
    if not is_folder and area.scada_points is None:
        raise InputError(path, "an IEC 104 server needs a point list", 'Add scada_points = "points.csv".')
    if key == "scada_timezone":
        find_zone(area.scada_timezone or "")

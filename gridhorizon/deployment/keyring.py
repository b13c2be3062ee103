"""Everyone's keys, and which of them go into which bundle."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import zmq

from coordinator_free_net.keys import (
    DEFAULT_VIEWER,
    PUBLIC,
    SECRET,
    VIEWERS,
    KeyPair,
    certificate,
    read_key_pair,
    viewer_names,
)
from gridhorizon.deployment.folder import File
from user_files.errors import InputError


@dataclass(frozen=True)
class Keyring:
    areas: Mapping[str, KeyPair]
    viewers: Mapping[str, KeyPair]
    new: tuple[str, ...]  # the parties that had no keys

    def for_area(self, name: str, neighbours: Iterable[str]) -> dict[str, File]:
        trusted = {neighbour: self.areas[neighbour] for neighbour in neighbours}
        trusted |= {f"{VIEWERS}/{viewer}": pair for viewer, pair in self.viewers.items()}
        return _own(name, self.areas[name]) | _public(trusted)

    def for_viewer(self) -> dict[str, File]:
        """Of several viewers, the bundle is for the first whose secret is at hand."""
        name = min(self.viewers, key=lambda viewer: (self.viewers[viewer].secret is None, viewer))
        return _own(f"{VIEWERS}/{name}", self.viewers[name]) | _public(self.areas)


def gather_keys(area_folders: Mapping[str, Path], viewer_folder: Path, *, make_missing: bool) -> Keyring:
    """Each party's keys from its key folder. New ones are only in memory, until the bundles are written."""
    owners: dict[bytes, Path] = {}
    new = []

    def pair(folder: Path, name: str) -> KeyPair:
        found, path = read_key_pair(folder, name), folder / f"{name}{PUBLIC}"
        if found is None and not make_missing:
            cure = f"Copy it from its owner, or make it with `gridhorizon keys SYSTEM -o {viewer_folder}`."
            raise InputError(path, "there is no such key", cure)
        if found is None:
            found = KeyPair(*zmq.curve_keypair())
            new.append(name)
        if owners.setdefault(found.public, path) != path:
            cause = f"this is the same key as {owners[found.public]}"
            raise InputError(path, cause, "Give each party a key of its own.")
        return found

    areas = {name: pair(folder, name) for name, folder in area_folders.items()}
    names = viewer_names(viewer_folder) or [DEFAULT_VIEWER]
    viewers = {name: pair(viewer_folder / VIEWERS, name) for name in names}
    return Keyring(areas, viewers, tuple(new))


def _own(stem: str, pair: KeyPair) -> dict[str, File]:
    files = {f"{stem}{PUBLIC}": File(certificate(pair.public), is_own_key=True)}
    if pair.secret:
        files[f"{stem}{SECRET}"] = File(
            certificate(pair.public, pair.secret), is_secret=True, is_own_key=True
        )
    return files


def _public(pairs: Mapping[str, KeyPair]) -> dict[str, File]:
    return {f"{stem}{PUBLIC}": File(certificate(pair.public)) for stem, pair in pairs.items()}

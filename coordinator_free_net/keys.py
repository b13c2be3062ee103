"""CURVE keys on disk, as ZeroMQ certificates.

A key folder holds `NAME.key` (public) and `NAME.key_secret` for areas, and the same under `viewers/`.
An area reads its own secret, its neighbours' public keys and every viewer's public key.
"""

import os
import re
import struct
import tempfile
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import zmq
from zmq.utils import z85

from coordinator_free_net.errors import MeshError

VIEWERS = "viewers"
DEFAULT_VIEWER = "viewer"
PUBLIC, SECRET = ".key", ".key_secret"
# Names a file to take one's own secret key from, where a service manager hands it over.
SECRET_FILE_VARIABLE = "GRIDHORIZON_SECRET_KEY_FILE"
_MAX_CERTIFICATE_BYTES = 2**16


@dataclass(frozen=True)
class KeyPair:
    public: bytes
    secret: bytes | None = field(repr=False)  # None where only its owner has it


@dataclass(frozen=True)
class Keys:
    """One party's key pair and the public keys that it trusts, all as Z85 text."""

    public: bytes
    secret: bytes = field(repr=False)
    areas: Mapping[str, bytes]
    viewers: frozenset[bytes] = frozenset()


def area_keys(folder: Path | str, name: str, neighbours: Iterable[str]) -> Keys:
    folder = Path(folder)
    secret = _own_secret(folder / f"{name}{SECRET}")
    areas = {neighbour: folder / f"{neighbour}{PUBLIC}" for neighbour in neighbours}
    viewers = sorted((folder / VIEWERS).glob(f"[!.]*{PUBLIC}"))
    public = {path: read_key(path) for path in [*areas.values(), *viewers]}
    owners = {zmq.curve_public(secret): folder / f"{name}{SECRET}"}
    for path, key in public.items():
        if owners.setdefault(key, path) != path:
            raise MeshError(
                path, f"this is the same key as {owners[key]}", "Give each party a key of its own."
            )
    return Keys(
        zmq.curve_public(secret),
        secret,
        {neighbour: public[path] for neighbour, path in areas.items()},
        frozenset(public[path] for path in viewers),
    )


def viewer_keys(folder: Path | str, areas: Iterable[str]) -> Keys:
    """The first viewer, by name, whose secret is in the folder."""
    folder = Path(folder)
    secrets = sorted((folder / VIEWERS).glob(f"[!.]*{SECRET}"))
    secret = _own_secret(secrets[0] if secrets else folder / VIEWERS / f"{DEFAULT_VIEWER}{SECRET}")
    return Keys(zmq.curve_public(secret), secret, {a: read_key(folder / f"{a}{PUBLIC}") for a in areas})


def viewer_names(folder: Path) -> list[str]:
    return sorted(
        {path.stem for half in (PUBLIC, SECRET) for path in (folder / VIEWERS).glob(f"[!.]*{half}")}
    )


def read_key(path: Path, half: str | None = None) -> bytes:
    """By default the secret key of a `.key_secret` file, and the public key of any other."""
    half = half or ("secret" if path.name.endswith(SECRET) else "public")
    try:
        with path.open("rb") as file:
            raw = file.read(_MAX_CERTIFICATE_BYTES)
    except OSError as error:
        cure = "Copy it from its owner, or make the keys with `gridhorizon keys SYSTEM -o DIR`."
        if isinstance(error, PermissionError):
            cure = "Run as the user who owns the file. With rootless containers, set GRIDHORIZON_UID=0."
        raise MeshError(path, f"cannot read the {half} key ({error.strerror})", cure) from None
    # Keys are ASCII, so dropping all else undoes byte order marks and UTF-16 alike.
    text = raw.decode("ascii", "ignore").replace("\0", "").replace("\r", "\n")
    found = re.search(rf"""^[ \t]*{half}-key\s*=\s*["']?([^\s"']{{40}})["']?\s*$""", text, re.MULTILINE)
    if found and _is_z85(found[1].encode()):
        return found[1].encode()
    raise MeshError(path, f"there is no valid {half}-key in this file", "Copy the file again, whole.")


def read_key_pair(folder: Path, name: str) -> KeyPair | None:
    """What the folder holds of one party's keys."""
    public_path, secret_path = folder / f"{name}{PUBLIC}", folder / f"{name}{SECRET}"
    if not os.path.lexists(secret_path):
        return KeyPair(read_key(public_path), None) if os.path.lexists(public_path) else None
    secret = read_key(secret_path)
    if public_path.exists() and read_key(public_path) != zmq.curve_public(secret):
        cure = "Remove the public file to have it made again from the secret one."
        raise MeshError(public_path, f"this key does not belong to {secret_path.name}", cure)
    return KeyPair(zmq.curve_public(secret), secret)


def ensure_key_pair(folder: Path, name: str) -> list[Path]:
    """Make what is missing of a key pair, and return the new files. A lone public key is someone else's."""
    made = []
    while (pair := read_key_pair(folder, name)) is None:
        made += _create(folder / f"{name}{SECRET}", certificate(*zmq.curve_keypair()), 0o600)
    if not (public_path := folder / f"{name}{PUBLIC}").exists():
        made += _create(public_path, certificate(pair.public), 0o644)
    return made


def _own_secret(usual: Path) -> bytes:
    return read_key(Path(os.environ.get(SECRET_FILE_VARIABLE) or usual), "secret")


def certificate(public: bytes, secret: bytes | None = None) -> str:
    lines = [
        "# CURVE secret key: keep it on its own host." if secret else "# CURVE public key: safe to hand out.",
        "metadata",
        "curve",
        f'    public-key = "{public.decode()}"',
    ]
    if secret:
        lines.append(f'    secret-key = "{secret.decode()}"')
    return "\n".join(lines) + "\n"


def _is_z85(key: bytes) -> bool:
    try:
        z85.decode(key)
    except (KeyError, ValueError, struct.error):
        return False
    return True


def _create(path: Path, text: str, mode: int) -> list[Path]:
    """The file appears whole, never open to others while secret, and never over one that is there."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile("w", dir=path.parent, prefix=".") as scratch:
            scratch.write(text)
            scratch.flush()
            os.fsync(scratch.fileno())
            Path(scratch.name).chmod(mode)
            os.link(scratch.name, path)
    except OSError as error:
        if os.path.lexists(path):
            return []  # another process was first
        cure = "Choose a folder that you may write to."
        raise MeshError(path, f"cannot write the key ({error.strerror})", cure) from None
    return [path]

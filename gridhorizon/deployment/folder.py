"""Writing a deployment into a folder that may hold an earlier one, keys, and other people's files.

A ledger holds the digest of every file that we wrote. Only a file that still matches it is replaced or
removed. A party's own keys are never in the ledger, so they are neither.
"""

import hashlib
import os
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from coordinator_free_net.keys import read_key
from user_files.errors import InputError

LEDGER = ".gridhorizon-deploy"


@dataclass(frozen=True)
class File:
    text: str
    is_secret: bool = False
    is_own_key: bool = False

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.text.encode()).hexdigest()


class _Ledger(BaseModel):
    format: Literal[1] = 1
    files: dict[str, str] = {}


def write_folder(root: Path, files: Mapping[str, File]) -> None:
    """Nothing is touched unless everything can be."""
    earlier = _read_ledger(root / LEDGER).files
    due = {name: file for name, file in files.items() if _is_due(root / name, file, earlier.get(name))}
    ledger = _Ledger(files={name: file.digest for name, file in files.items() if not file.is_own_key})
    try:
        # The bundles must be readable by the services' users, so it is this folder that keeps others out.
        root.mkdir(0o700, parents=True, exist_ok=True)
        for name in sorted(due, key=lambda name: not (due[name].is_own_key and due[name].is_secret)):
            _write(root / name, due[name])
        for name in earlier.keys() - files.keys():
            path = root / name
            if path.resolve().is_relative_to(root.resolve()) and _digest(path) == earlier[name]:
                path.unlink()
        _write(root / LEDGER, File(ledger.model_dump_json(indent=1) + "\n"))
    except OSError as error:
        cause, cure = f"cannot write here ({error.strerror})", "Choose a folder that you may write to."
        raise InputError(error.filename or root, cause, cure) from None


def _is_due(path: Path, file: File, recorded: str | None) -> bool:
    if not os.path.lexists(path):
        if blocking := next((p for p in path.parents if os.path.lexists(p) and not p.is_dir()), None):
            raise InputError(
                blocking, "a file is where a folder must go", "Move it, or choose another folder."
            )
        return True
    if file.is_own_key:
        if read_key(path).decode() not in file.text:
            cure = "Keys are never overwritten: remove the old pair yourself, or choose another folder."
            raise InputError(path, "another key is already here", cure)
        return False
    found = _digest(path)
    if found != file.digest and (found is None or found != recorded):
        cause = "this file was changed after `deploy` wrote it" if recorded else "`deploy` did not write this"
        raise InputError(path, cause, "Move it away, or choose another folder.")
    return found != file.digest


def _digest(path: Path) -> str | None:
    if not path.is_file() or not os.access(path, os.R_OK):
        return None
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _read_ledger(path: Path) -> _Ledger:
    try:
        return _Ledger.model_validate_json(path.read_bytes()) if path.exists() else _Ledger()
    except (OSError, ValidationError):
        cause = "this list of the files that `deploy` wrote cannot be read"
        raise InputError(path, cause, "Remove it, or choose another folder.") from None


def _write(path: Path, file: File) -> None:
    for parent in reversed(path.parents):
        if not parent.exists():
            parent.mkdir()
            parent.chmod(0o755)
    # Not `output.replacing`: a secret must be closed to others from its first byte.
    handle, name = tempfile.mkstemp(dir=path.parent, prefix=".")
    scratch = Path(name)
    try:
        with os.fdopen(handle, "wb") as stream:
            stream.write(file.text.encode())
            if file.is_own_key:
                stream.flush()
                os.fsync(handle)
        scratch.chmod(0o600 if file.is_secret else 0o644)
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)

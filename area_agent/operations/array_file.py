"""Named arrays in a NumPy `.npz` file: replaced whole, read without pickle, and never lost if unusable."""

import os
import shutil
import zipfile
from collections.abc import Mapping
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from user_files.errors import InputError

Arrays = dict[str, NDArray[Any]]

MAX_BYTES = 2**30


class UnusableError(Exception):
    """Why a file's content cannot be used."""


def require_place(path: Path, what: str) -> None:
    is_sound = not path.exists() or (path.is_file() and os.access(path, os.R_OK))
    if not is_sound or path == Path("-") or not os.access(path.resolve().parent, os.W_OK):
        cure = "Name a file that you may read, in a folder that exists and that you may write to."
        raise InputError(path, f"cannot keep {what} here", cure)


def read_arrays(path: Path, version: int) -> Arrays:
    """Raises `OSError` only if the file cannot be opened."""
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                    raise UnusableError(f"larger than {MAX_BYTES} bytes")
            file.seek(0)
            with np.load(file, allow_pickle=False) as saved:
                if (found := int(saved["format"])) != version:
                    raise UnusableError(f"format {found}, and this release reads {version}")
                return {name: np.asarray(saved[name]) for name in saved}
        except UnusableError:
            raise
        except Exception as error:  # numpy and zipfile have no one error for a damaged file
            raise UnusableError(f"corrupt ({error})") from None


def write_arrays(path: Path, version: int, arrays: Mapping[str, NDArray[Any]]) -> None:
    """One writer at a time: the scratch file has a fixed name, so that kills leave no heap of them."""
    path = path.resolve()
    scratch = path.with_name(f".{path.name}.new")
    try:
        with scratch.open("wb") as file:
            if path.exists():
                shutil.copymode(path, scratch)
            np.savez(file, **arrays, format=np.array(version))  # type: ignore[arg-type]
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def aside_name(path: Path) -> Path:
    names = (path.with_name(f"{path.name}.set-aside-{number}") for number in count(1))
    return next(name for name in names if not os.path.lexists(name))

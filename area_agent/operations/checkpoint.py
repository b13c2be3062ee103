"""Saving an estimator's memory, so that a restarted area does not begin from a flat start.

The file is a NumPy `.npz`: `format`, `owner` (a digest of the model, method and options), `frame`,
and the estimator's arrays under `state/`. It is replaced atomically.
"""

import hashlib
import os
import zipfile
from itertools import count
from pathlib import Path

import numpy as np
from structlog.typing import FilteringBoundLogger

from area_agent.stepper import Memory
from state_estimators.protocol import AreaModel, EventKind, Options
from user_files.errors import InputError

FORMAT = 1
MAX_BYTES = 2**30
_STATE = "state/"


class CheckpointFile:
    def __init__(self, path: Path, model: AreaModel, method: str, options: Options) -> None:
        if (path.exists() and not path.is_file()) or not os.access(path.parent, os.W_OK):
            cure = "Name a file in a folder that exists and that you may write to."
            raise InputError(path, "cannot keep a checkpoint here", cure)
        self._path = path
        self._owner = _owner(model, method, options)

    def load(self, log: FilteringBoundLogger) -> Memory | None:
        """A file that cannot be used is renamed, never overwritten."""
        if not self._path.exists():
            return None
        try:
            return self._read()
        except _UnusableError as error:
            cause = str(error)
        except Exception as error:  # numpy and zipfile have no one error for a damaged file
            cause = f"corrupt ({error})"
        names = (self._path.with_name(f"{self._path.name}.set-aside-{number}") for number in count(1))
        kept = self._path.rename(next(name for name in names if not name.exists()))
        log.warning(EventKind.CHECKPOINT_SET_ASIDE.value, detail=cause, kept_as=str(kept))
        return None

    def save(self, memory: Memory) -> None:
        scratch = self._path.with_name(f".{self._path.name}.new")
        arrays = {_STATE + name: array for name, array in memory.arrays.items()}
        arrays |= {
            "format": np.array(FORMAT),
            "owner": np.array(self._owner),
            "frame": np.array(memory.frame),
        }
        try:
            with scratch.open("wb") as file:
                np.savez(file, **arrays)  # type: ignore[arg-type]
                file.flush()
                os.fsync(file.fileno())
            scratch.replace(self._path)
        finally:
            scratch.unlink(missing_ok=True)

    def _read(self) -> Memory:
        with zipfile.ZipFile(self._path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise _UnusableError(f"larger than {MAX_BYTES} bytes")
        with np.load(self._path, allow_pickle=False) as saved:
            if int(saved["format"]) != FORMAT:
                raise _UnusableError(f"format {int(saved['format'])}, and this release reads {FORMAT}")
            if str(saved["owner"]) != self._owner:
                raise _UnusableError("foreign: made for another area, model, method or options")
            arrays = {name.removeprefix(_STATE): saved[name] for name in saved if name.startswith(_STATE)}
            return Memory(int(saved["frame"]), arrays)


class _UnusableError(Exception):
    """A sound file that is not for this area."""


def _owner(model: AreaModel, method: str, options: Options) -> str:
    # Only what was chosen, so that a release with a further option still opens the file.
    chosen = sorted((key, value) for key, value in vars(options).items() if value != vars(Options())[key])
    names = (model.name, method, chosen, float(model.rate), float(model.nominal_hz), model.channel_names)
    arrays = (model.buses, model.zero_injection, model.sigma, np.round(model.branch_admittance, 5) + 0.0)
    return hashlib.sha256(repr((names, [array.tolist() for array in arrays])).encode()).hexdigest()

"""Saving an estimator's memory, so that a restarted area does not begin from a flat start.

The file is a NumPy `.npz`: `format`, `owner` (a digest of the model, method and options), `frame`,
and the estimator's arrays under `state/`. It is replaced atomically.
"""

import copy
import hashlib
from pathlib import Path

import numpy as np
from structlog.typing import FilteringBoundLogger

from area_agent.operations.array_file import (
    UnusableError,
    aside_name,
    read_arrays,
    require_place,
    write_arrays,
)
from area_agent.report import LoggedEvent
from area_agent.stepper import Memory
from state_estimators.protocol import AreaModel, Event, EventKind, Options

FORMAT = 1
_STATE = "state/"


class CheckpointFile:
    def __init__(self, path: Path, model: AreaModel, method: str, options: Options) -> None:
        require_place(path, "a checkpoint")
        self.path, self._area, self._method = path, model.name, method
        self.set_aside: Event | None = None
        self._owner = _owner(model, method, options)

    def for_model(self, model: AreaModel, options: Options) -> "CheckpointFile":
        other = copy.copy(self)
        other._owner = _owner(model, self._method, options)
        return other

    def load(self, log: FilteringBoundLogger) -> Memory | None:
        """A file that cannot be used is renamed, never overwritten."""
        if not self.path.exists():
            return None
        try:
            return self._read()
        except UnusableError as error:
            kept = self.path.rename(aside_name(self.path))
            log.warning(EventKind.CHECKPOINT_SET_ASIDE.value, detail=str(error), kept_as=str(kept))
            self.set_aside = LoggedEvent(
                EventKind.CHECKPOINT_SET_ASIDE, self._area, f"{error}; kept as {kept}"
            )
            return None

    def save(self, memory: Memory) -> None:
        arrays = {_STATE + name: array for name, array in memory.arrays.items()}
        arrays |= {"owner": np.array(self._owner), "frame": np.array(memory.frame)}
        write_arrays(self.path, FORMAT, arrays)

    def _read(self) -> Memory:
        saved = read_arrays(self.path, FORMAT)
        if str(saved.get("owner")) != self._owner:
            raise UnusableError("foreign: made for another area, model, method or options")
        arrays = {name.removeprefix(_STATE): saved[name] for name in saved if name.startswith(_STATE)}
        try:
            return Memory(int(saved["frame"]), arrays)
        except (KeyError, TypeError, ValueError):
            raise UnusableError("corrupt (it has no frame number)") from None


def _owner(model: AreaModel, method: str, options: Options) -> str:
    # Only what was chosen, so that a release with a further option still opens the file.
    chosen = sorted((key, value) for key, value in vars(options).items() if value != vars(Options())[key])
    names = (model.name, method, chosen, float(model.rate), float(model.nominal_hz), model.channel_names)
    arrays = (model.buses, model.zero_injection, model.sigma, np.round(model.branch_admittance, 5) + 0.0)
    return hashlib.sha256(repr((names, [array.tolist() for array in arrays])).encode()).hexdigest()

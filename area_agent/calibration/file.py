"""The calibration file: a NumPy `.npz` without pickle. docs/calibration.md describes its keys."""

import fcntl
import os
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from area_agent.calibration.entry import Entry, Reading, covers, newest_first
from area_agent.operations.array_file import MAX_BYTES, Arrays, UnusableError, read_arrays, write_arrays
from state_estimators.protocol import Calibration

FORMAT = 1
KIND = "gridhorizon calibration"
_EARLIER_MODELS = 3  # how many of an area's entries are kept for channels and branches that it has lost
_HORIZON = "horizon/"
# For each array, NumPy's letter for its kind, and its shape in channels, branches, errors and readings.
_FIELDS: dict[str, tuple[str, tuple[str | int, ...]]] = {
    "area": ("U", ()),
    "frame": ("i", ()),
    "channels": ("U", ("c",)),
    "gain": ("c", ("c",)),
    "gain_std": ("f", ("c", 2)),
    "gain_declared": ("f", ("c",)),
    "white_noise": ("f", ("c",)),
    "branches": ("U", ("b",)),
    "nameplate": ("f", ("b", 3)),
    "branch_error": ("f", ("b", 3)),
    "branch_std": ("f", ("b", 3)),
    "branch_declared": ("f", (3,)),
    "rival": ("i", ("e",)),
    "rival_correlation": ("f", ("e",)),
    "model_digest": ("U", ()),
}
_HISTORY: dict[str, tuple[str, tuple[str | int, ...]]] = {
    "run": ("f", ()),
    "turns": ("i", ("r",)),
    "times": ("f", ("r",)),
    "history": ("f", ("r", "e", 2)),
}
_MAY_BE_NAN = ("white_noise", "history")
_TYPES = {"U": str, "i": np.int64, "f": float, "c": complex}


@dataclass(frozen=True)
class Content:
    entries: tuple[Entry, ...] = ()
    case: bytes = b""  # the last writer's case as MATPOWER text, deflated

    def with_entries(self, news: Sequence[Entry], case: bytes) -> "Content":
        """An area's new entry replaces its old one, unless that knows of something that the new does not."""
        kept = [entry for entry in self.entries if entry.area not in {new.area for new in news}]
        for new in news:
            own = [old for old in newest_first(self.entries) if old.area == new.area]
            earlier = [old for old in own if not covers(new.calibration, old.calibration)]
            kept += [new, *(replace(old, history=old.history[-1:]) for old in earlier[:_EARLIER_MODELS])]
        return Content(tuple(kept), case)

    def case_text(self) -> str:
        try:
            return zlib.decompressobj().decompress(self.case, MAX_BYTES).decode()
        except (zlib.error, UnicodeDecodeError) as error:
            raise UnusableError(f"corrupt ({error})") from None


def read_calibrations(path: Path) -> Content:
    """Raises `UnusableError`. An empty file, as `touch` or `mktemp` leaves it, holds nothing yet."""
    if not path.stat().st_size:
        return Content()
    arrays = read_arrays(path, FORMAT)
    if str(arrays.get("kind")) != KIND:
        raise UnusableError("not a calibration file")
    groups: dict[str, Arrays] = {}
    for key, array in arrays.items():
        number, _, name = key.partition("/")
        if name:
            groups.setdefault(number, {})[name] = array
    try:
        return Content(tuple(map(_entry, groups.values())), arrays["case"].tobytes())
    except KeyError as error:
        raise UnusableError(f"corrupt (it lacks {error})") from None


def looks_like_calibrations(path: Path) -> bool:
    """By the name of the archive's first member, so that a damaged file is known too. A pipe is not read."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                start = file.read(38)
            return start.startswith(b"PK") and start.endswith(b"kind.npy")
    return False


def write_calibrations(path: Path, content: Content) -> None:
    arrays: Arrays = {"kind": np.array(KIND), "case": np.frombuffer(content.case, np.uint8)}
    for number, entry in enumerate(content.entries):
        arrays |= {f"{number}/{name}": array for name, array in _arrays(entry).items()}
    write_arrays(path, FORMAT, arrays)


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Areas on one machine may be given the same file, and then take turns at it."""
    path = path.resolve()
    lock = path.with_name(f".{path.name}.lock")
    while True:
        with lock.open("a") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            is_current = False
            with suppress(FileNotFoundError):  # the last holder removes it
                is_current = os.path.samestat(lock.stat(), os.fstat(file.fileno()))
            if is_current:
                try:
                    yield
                finally:
                    lock.unlink(missing_ok=True)
                return


def _arrays(entry: Entry) -> Arrays:
    calibration, history = entry.calibration, entry.history
    arrays: Arrays = {
        name: np.asarray(getattr(calibration, name), _TYPES[kind]) for name, (kind, _) in _FIELDS.items()
    }
    arrays |= {_HORIZON + name: np.asarray(array) for name, array in calibration.horizon.items()}
    return arrays | {
        "run": np.array(entry.run),
        "turns": np.array([reading.turn for reading in history]),
        "times": np.array([reading.time for reading in history]),
        "history": np.array([reading.errors for reading in history], np.float32),
    }


def _entry(arrays: Arrays) -> Entry:
    _check(arrays)
    fields: dict[str, Any] = {name: arrays[name] for name in _FIELDS}
    fields |= {name: arrays[name].item() for name, (_, shape) in _FIELDS.items() if not shape}
    fields |= {name: tuple(arrays[name].tolist()) for name in ("channels", "branches")}
    horizon = {name.removeprefix(_HORIZON): arrays[name] for name in arrays if name.startswith(_HORIZON)}
    history = map(Reading, arrays["turns"].tolist(), arrays["times"].tolist(), arrays["history"])
    return Entry(Calibration(**fields, horizon=horizon), float(arrays["run"]), tuple(history))


def _check(arrays: Arrays) -> None:
    channels, branches = arrays["channels"].size, arrays["branches"].size
    errors, readings = 2 * channels + 3 * branches, max(1, arrays["turns"].size)
    sizes: dict[str | int, int] = {"c": channels, "b": branches, "e": errors, "r": readings, 2: 2, 3: 3}
    for name, (kind, shape) in (_FIELDS | _HISTORY).items():
        array = arrays[name]
        is_sound = array.dtype.kind == kind and array.shape == tuple(sizes[size] for size in shape)
        if is_sound and kind in "fc" and name not in _MAY_BE_NAN:
            is_deviation = name.endswith(("_std", "_declared"))
            is_sound = bool(np.isfinite(array).all()) and not (is_deviation and (array < 0).any())
        if not is_sound or (name == "rival" and ((array < -1) | (array >= errors)).any()):
            raise UnusableError(f"corrupt (its `{name}` is unsound)")

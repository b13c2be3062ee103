"""The last few frames, and the checks on a saved copy of an estimator's memory."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from state_estimators.common.coverage import readings
from state_estimators.protocol import Frame, ModelError

Arrays = Mapping[str, NDArray[Any]]


def unfit_memory(name: str) -> ModelError:
    return ModelError(f"the saved '{name}' does not fit this method, window and area", "Start without it.")


def saved(arrays: Arrays, name: str, like: NDArray[Any], *, rows: range | None = None) -> NDArray[Any]:
    """A copy of a saved array, if it is finite and shaped `like` this one (but for a number of `rows`)."""
    array = arrays.get(name)
    if array is None or array.dtype != like.dtype or array.ndim != like.ndim:
        raise unfit_memory(name)
    right_rows = len(array) == len(like) if rows is None else len(array) in rows
    if not (right_rows and array.shape[1:] == like.shape[1:] and np.isfinite(array).all()):
        raise unfit_memory(name)
    return array.copy()


def saved_covariance(arrays: Arrays, name: str, like: NDArray[Any]) -> NDArray[Any]:
    covariance = saved(arrays, name, like)
    try:
        np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        raise unfit_memory(name) from None
    return covariance


class FrameWindow:
    """`phasors` (zero where missing) and `present` are (frames so far, channels), oldest first."""

    def __init__(self, length: int, channels: int) -> None:
        self.length = length
        self.phasors = np.zeros((0, channels), complex)
        self.present = np.zeros((0, channels), bool)

    def __len__(self) -> int:
        return len(self.phasors)

    @property
    def is_full(self) -> bool:
        return len(self.phasors) == self.length

    def push(self, frame: Frame) -> None:
        phasors, present = readings(frame)
        if self.length == 1:
            self.phasors, self.present = phasors[None], present[None]
            return
        first = int(self.is_full)
        self.phasors = np.concatenate([self.phasors[first:], phasors[None]])
        self.present = np.concatenate([self.present[first:], present[None]])

    def snapshot(self) -> dict[str, NDArray[Any]]:
        return {"window": np.array([self.length]), "phasors": self.phasors, "present": self.present}

    def restored(self, arrays: Arrays) -> "FrameWindow":
        if saved(arrays, "window", np.array([self.length]))[0] != self.length:
            raise unfit_memory("window")
        window = FrameWindow(self.length, self.phasors.shape[1])
        window.phasors = saved(arrays, "phasors", self.phasors, rows=range(self.length + 1))
        window.present = saved(arrays, "present", np.zeros(window.phasors.shape, bool))
        return window

"""Saving named attributes of objects as arrays, and putting them back."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from state_estimators.protocol import ModelError

# By a prefix for the keys: an object, and the attributes that it remembers between frames.
Remembered = Mapping[str, tuple[object, tuple[str, ...]]]


def unfit(key: str) -> ModelError:
    return ModelError(f"the saved '{key}' does not fit this area's estimator", "Start without the checkpoint")


def save(remembered: Remembered) -> dict[str, NDArray[Any]]:
    return {
        f"{prefix}.{name}": np.array(getattr(holder, name))
        for prefix, (holder, names) in remembered.items()
        for name in names
    }


def checked(arrays: Mapping[str, NDArray[Any]], key: str, like: Any) -> NDArray[Any]:
    """A copy of a saved array, if it is finite and has the shape and type of `like`."""
    expected = np.asarray(like)
    array = arrays.get(key)
    if array is None or (array.shape, array.dtype) != (expected.shape, expected.dtype):
        raise unfit(key)
    if not np.isfinite(array).all():
        raise unfit(key)
    return array.copy()


def load(remembered: Remembered, arrays: Mapping[str, NDArray[Any]]) -> None:
    """All or nothing."""
    values = [
        (holder, name, checked(arrays, f"{prefix}.{name}", getattr(holder, name)))
        for prefix, (holder, names) in remembered.items()
        for name in names
    ]
    for holder, name, array in values:
        setattr(holder, name, array if array.ndim else array.item())

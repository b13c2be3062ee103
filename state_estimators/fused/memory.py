"""What `fused` remembers between frames, as the arrays of a checkpoint."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from state_estimators.protocol import ModelError

# Each key of a checkpoint, with the part of the estimator and the attribute that it holds.
# The keys are stored data: an attribute may be renamed, but its key stays.
KEYS = {
    "area._used": ("area", "_used"),
    "area._closed": ("area", "_closed"),
    "area._frame": ("area", "_frame"),
    "area._last_seen": ("area", "_last_seen"),
    "area._last_disturbed": ("area", "_last_disturbed"),
    "area._scale": ("area", "_scale"),
    "area._floor": ("area", "_floor"),
    "area._allowance": ("area", "_allowance"),
    "ladder.state": ("ladder", "state"),
    "ladder.weight": ("ladder", "weight"),
    "ladder.unrest": ("ladder", "unrest"),
    "ladder.fresh": ("ladder", "fresh"),
    "ladder.jitter": ("ladder", "jitter"),
    "ladder.jitter_trend": ("ladder", "jitter_trend"),
    "motion.scale": ("motion", "scale"),
    "motion.hidden": ("motion", "hidden"),
    "motion.reported": ("motion", "reported"),
    "motion.has_reported": ("motion", "has_reported"),
    "motion.led": ("motion", "led"),
    "tracker.last_offsets": ("tracker", "last_offsets"),
    "tracker.last_doubts": ("tracker", "last_doubts"),
    "tracker.recent_event": ("tracker", "recent_event"),
    "tracker.blind_frames": ("tracker", "blind_frames"),
    "surprise.share": ("surprise", "share"),
    "surprise.phasors": ("surprise", "phasors"),
    "history.readings": ("history", "readings"),
    "history.residuals": ("history", "residuals"),
    "history.frames": ("history", "frames"),
    "watch.benched": ("watch", "benched"),
    "watch.announced": ("watch", "announced"),
    "watch.frozen": ("watch", "frozen"),
    "watch.collapsed": ("watch", "collapsed"),
    "watch.bad_clock": ("watch", "bad_clock"),
    "watch.leapt": ("watch", "leapt"),
    "watch.open": ("watch", "open"),
    "watch.streak": ("watch", "streak"),
    "watch.hearings": ("watch", "hearings"),
    "watch.frames": ("watch", "frames"),
    "watch.last_jump": ("watch", "last_jump"),
    "watch.taken_on_trust": ("watch", "taken_on_trust"),
    "watch.misfit": ("watch", "misfit"),
    "watch.last_offsets": ("watch", "last_offsets"),
    "watch.declared": ("watch", "declared"),
    "watch.sizes": ("watch", "sizes"),
    "watch.earlier_sizes": ("watch", "earlier_sizes"),
    "grading.variance": ("grading", "variance"),
}

Remembered = Mapping[str, object]  # the parts of the estimator, by their names in KEYS


def unfit(key: str) -> ModelError:
    return ModelError(f"the saved '{key}' does not fit this area's estimator", "Start without the checkpoint")


def save(remembered: Remembered) -> dict[str, NDArray[Any]]:
    return {key: np.array(getattr(remembered[part], name)) for key, (part, name) in KEYS.items()}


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
        (remembered[part], name, checked(arrays, key, getattr(remembered[part], name)))
        for key, (part, name) in KEYS.items()
    ]
    for holder, name, array in values:
        setattr(holder, name, array if array.ndim else array.item())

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
    "area._closed": ("area", "_conducting"),
    "area.reported_closed": ("breakers", "reported"),
    "breakers.last_sizes": ("breakers", "last_sizes"),
    "watch.earlier_sizes": ("breakers", "earlier_sizes"),
    "area._frame": ("area", "_frame"),
    "area._last_seen": ("area", "_last_seen"),
    "area._last_disturbed": ("area", "_last_disturbed"),
    "area._scale": ("area", "_scale"),
    "area._floor": ("area", "_floor"),
    "area._allowance": ("area", "_allowance"),
    "ladder.state": ("bank", "state"),
    "ladder.weight": ("bank", "weight"),
    "ladder.unrest": ("bank", "jump_noise"),
    "ladder.fresh": ("bank", "unread"),
    "ladder.jitter": ("bank", "process_noise"),
    "ladder.jitter_trend": ("bank", "process_noise_trend"),
    "motion.scale": ("state", "scale"),
    "motion.hidden": ("state", "unobservable"),
    "motion.reported": ("state", "reported_step"),
    "motion.has_reported": ("state", "has_reported"),
    "motion.led": ("state", "led_step"),
    "tracker.last_offsets": ("filter", "last_errors"),
    "tracker.last_doubts": ("filter", "repeated_jumps"),
    "tracker.recent_event": ("filter", "recent_disturbance"),
    "tracker.blind_frames": ("filter", "blind_frames"),
    "surprise.share": ("disturbance", "outlier_share"),
    "surprise.phasors": ("disturbance", "phasors"),
    "history.readings": ("history", "readings"),
    "history.residuals": ("history", "residuals"),
    "history.frames": ("history", "frames"),
    "watch.benched": ("bad_data", "excluded"),
    "watch.announced": ("bad_data", "announced"),
    "watch.withheld": ("bad_data", "withheld"),
    "watch.frozen": ("bad_data", "frozen"),
    "watch.collapsed": ("bad_data", "collapsed"),
    "watch.bad_clock": ("bad_data", "bad_clock"),
    "watch.leapt": ("bad_data", "leapt"),
    "watch.open": ("switches", "announced"),
    "watch.streak": ("bad_data", "streak"),
    "watch.hearings": ("bad_data", "retests"),
    "watch.frames": ("bad_data", "frames"),
    "watch.last_jump": ("bad_data", "last_jump"),
    "watch.taken_on_trust": ("bad_data", "taken_on_trust"),
    "watch.misfit": ("bad_data", "mean_residual"),
    "watch.last_offsets": ("bad_data", "last_errors"),
    "watch.declared": ("bad_data", "declared"),
    "watch.sizes": ("bad_data", "sizes"),
    "grading.variance": ("grading", "variance"),
}
# Not every release saved these.
LATER_KEYS = ("area.reported_closed", "breakers.last_sizes", "watch.taken_on_trust", "watch.withheld")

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

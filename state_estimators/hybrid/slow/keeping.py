"""From what the slow loop has learnt to a `Calibration` that can be stored, and back."""

import hashlib
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from state_estimators.hybrid.between.borders import borders_of
from state_estimators.hybrid.model.rows import Rows
from state_estimators.hybrid.parameters import PARAMETERS as P
from state_estimators.hybrid.slow.learnt import Learnt, Point
from state_estimators.protocol import Calibration, Floats, ModelError

_LAYOUT = 2  # of the horizon's arrays and of the rows. Another is another model
# Stored names. They stay as they are, whatever the fields come to be called.
_ARRAYS = (
    "errors",
    "centre",
    "error_variance",
    "rival",
    "rival_correlation",
    "scales",
    "offset",
    "fixed_variance",
)
_BY_NEIGHBOUR = ("border_covariance", "told", "heard")
_OF_POINTS = ("frame", "voltage", "extras", "conducting", "target", "variance", "residual")
assert tuple(field.name for field in fields(Point)) == _OF_POINTS


def model_digest(rows: Rows) -> str:
    """Of all that a kept point's rows and variables depend on. Loads and `[uncertainty]` may change."""
    model, plate = rows.model, rows.nameplate
    names = (
        _LAYOUT,
        model.rate,
        model.channel_names,
        model.branch_names,
        [link.neighbour for link in model.links],
    )
    digest = hashlib.sha256(repr(names).encode())
    for array in (
        model.buses,
        rows.balanced,
        rows.tapped,
        model.shunt,
        plate.impedance,
        plate.charging,
        plate.tap,
    ):
        digest.update(np.asarray(array, np.complex64).tobytes())
    return digest.hexdigest()[:16]


def stored(rows: Rows, learnt: Learnt, white_noise: Floats, taps: Floats) -> Calibration:
    model, gains = rows.model, slice(2 * rows.channels.stop)
    horizon = {name: getattr(learnt, name) for name in _ARRAYS}
    horizon |= {f"point_{name}": np.array([getattr(p, name) for p in learnt.points]) for name in _OF_POINTS}
    for k, link in enumerate(model.links):
        horizon |= {
            f"{name}_{k}": getattr(learnt, name).get(link.neighbour, np.empty(0)) for name in _BY_NEIGHBOUR
        }
    std = np.sqrt(learnt.error_variance)
    return Calibration(
        area=model.name,
        frame=learnt.points[-1].frame,
        channels=model.channel_names,
        gain=learnt.gains(rows),
        gain_std=std[gains].reshape(-1, 2),
        gain_declared=rows.nameplate.transformer_share,
        white_noise=white_noise,
        branches=model.branch_names,
        nameplate=_nameplate(rows),
        branch_error=learnt.errors[gains.stop :].reshape(-1, 3),
        branch_std=std[gains.stop :].reshape(-1, 3),
        branch_declared=rows.nameplate.branch_share,
        rival=learnt.rival,
        rival_correlation=learnt.rival_correlation,
        model_digest=model_digest(rows),
        horizon=horizon | {"taps": taps},
    )


def recalled(rows: Rows, calibration: Calibration) -> tuple[Learnt, Floats, Floats]:
    """What was learnt, each channel's white noise (NaN where unknown), and the taps."""
    place = {name: k for k, name in enumerate(calibration.channels)}
    channels = np.array([place.get(name, -1) for name in rows.model.channel_names], np.int64)
    noise, gains = np.r_[calibration.white_noise, np.nan][channels], np.r_[calibration.gain, 1][channels]
    _require(np.isfinite(gains).all() and np.all(gains != 0) and not np.any((noise <= 0) | np.isinf(noise)))
    if calibration.horizon and calibration.model_digest == model_digest(rows):
        try:
            return (
                _horizon(rows, calibration.horizon),
                noise,
                _like(calibration.horizon["taps"], np.zeros(len(rows.tapped))),
            )
        except (LookupError, TypeError):
            _require(False)

    # The points served another model. What they taught becomes the centre of the priors.
    place = {name: k for k, name in enumerate(calibration.branches)}
    branches = np.array([place.get(name, -1) for name in rows.model.branch_names], np.int64)
    is_same = np.isclose(np.r_[calibration.nameplate, [[np.nan] * 3]][branches], _nameplate(rows), 1e-6, 0)
    errors = np.where(is_same, np.r_[calibration.branch_error, [[0.0] * 3]][branches], 0)
    _require(np.isfinite(errors).all() and np.all(errors > -1))
    centre = np.r_[(gains - 1).astype(complex).view(float), errors.ravel()]
    return Learnt.nothing(rows, centre), noise, np.zeros(len(rows.tapped))


def _horizon(rows: Rows, arrays: Mapping[str, NDArray[Any]]) -> Learnt:
    blank, start = Learnt.nothing(rows), rows.start()
    values: dict[str, Any] = {name: _like(arrays[name], getattr(blank, name)) for name in _ARRAYS}
    by_row = np.zeros((rows.count, 2))
    shapes = (
        start.voltage,
        start.extras,
        rows.model.branch_in_service,
        np.zeros(rows.count, complex),
        by_row,
        by_row[: rows.hard],
    )
    points = tuple(
        Point(
            int(frame),
            *(
                _like(array, like, name == "variance")
                for name, array, like in zip(_OF_POINTS[1:], rest, shapes, strict=True)
            ),
        )
        for frame, *rest in zip(*(arrays[f"point_{name}"] for name in _OF_POINTS), strict=False)
    )
    _require(
        0 < len(points) <= P.most_points and all(np.all(p.variance > 0) and p.voltage.all() for p in points)
    )
    _require(all(np.all(values[name] >= 0) for name in ("error_variance", "fixed_variance", "scales")))
    for name in _BY_NEIGHBOUR:
        found = {border: arrays[f"{name}_{k}"] for k, border in enumerate(borders_of(rows))}
        values[name] = {
            b.neighbour: _like(
                a, np.zeros((len(b.variables),) * 2 if name == "border_covariance" else a.size)
            )
            for b, a in found.items()
            if a.size
        }
    return Learnt(points=points, **values)


def _like(array: NDArray[Any], like: NDArray[Any], may_be_infinite: bool = False) -> NDArray[Any]:
    _require(array.shape == like.shape and array.dtype.kind == like.dtype.kind)
    _require(may_be_infinite or np.isfinite(array).all())
    return np.ascontiguousarray(array, like.dtype)


def _require(is_sound: bool | np.bool_) -> None:
    if not is_sound:
        raise ModelError("the calibration holds values that no run could have written", "Calibrate afresh")


def _nameplate(rows: Rows) -> Floats:
    plate = rows.nameplate
    return np.c_[plate.impedance.real, plate.impedance.imag, plate.charging.imag]

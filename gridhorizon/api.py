"""`gridhorizon estimate`, on arrays."""

from collections.abc import Iterator
from dataclasses import dataclass
from os import PathLike, fspath
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from threadpoolctl import threadpool_limits

from area_agent.in_process import run_in_process
from area_agent.plan import working_areas
from gridhorizon.jobs.method_choice import find_method, method_name
from gridhorizon.results.bus_order import BusOrder
from gridhorizon.results.findings import Finding, Suspect, findings, suspects
from pmu_stream.sample import Sample, frame_number
from state_estimators.methods import Method
from state_estimators.protocol import QUALITY_NAMES, Options
from topology.grid import Complexes, Floats, Ints
from topology.loading import load_system
from topology.system import System
from user_files.errors import InputError


@dataclass(frozen=True, eq=False)
class Estimates:
    """Arrays are (frames, buses) unless noted, with buses in the case file's order."""

    times: Floats  # (frames,) UNIX seconds
    buses: Ints  # (buses,)
    voltage: Complexes  # per unit
    vm_std: Floats
    va_std_deg: Floats
    quality: NDArray[np.str_]  # "ok", "degraded" or "unobservable"
    events: tuple[Finding, ...]
    bad_data: tuple[Suspect, ...]
    step_seconds: Floats  # (frames, areas) spent in each area's estimator

    @property
    def vm_pu(self) -> Floats:
        return np.abs(self.voltage)

    @property
    def va_deg(self) -> Floats:
        return np.angle(self.voltage, deg=True)


class _Inputs(NamedTuple):
    times: Floats
    phasors: Complexes
    hertz: Floats


def estimate(
    system: System | str | PathLike[str],
    times: ArrayLike,
    phasors: ArrayLike,
    *,
    hertz: ArrayLike | None = None,
    method: str | Method | None = None,
    options: Options | None = None,
) -> Estimates:
    """Estimate every bus voltage at every frame.

    `times` is (frames,) in seconds. `phasors` is (frames, channels), complex, per unit, in the order of
    `system.channels`, and `hertz` is (frames, PMUs); NaN is a missing value. Frames that `times` skips
    are filled in with predictions. `method` is by default the system file's, or else `fused`.
    Bad input raises `InputError`.
    """
    system = system if isinstance(system, System) else load_system(fspath(system))
    method = method if isinstance(method, Method) else find_method(method_name(system, method))
    samples = _samples(system, _checked(system, times, phasors, hertz))
    areas = working_areas(system, method)
    frames = run_in_process(system, samples, method, options or Options())
    with threadpool_limits(1):
        reports = list(frames)
    order = BusOrder(areas)
    states = [order.join(frame) for frame in reports]
    return Estimates(
        times=np.array([frame[0].time for frame in reports]),
        buses=system.buses,
        voltage=np.array([state.voltage for state in states]),
        vm_std=np.array([state.vm_std for state in states]),
        va_std_deg=np.array([state.va_std_deg for state in states]),
        quality=np.array(QUALITY_NAMES)[np.array([state.quality for state in states])],
        events=tuple(finding for frame in reports for finding in findings(frame)),
        bad_data=tuple(suspect for frame in reports for suspect in suspects(frame, areas, system.rate)),
        step_seconds=np.array([[report.step_seconds for report in frame] for frame in reports]),
    )


def _checked(system: System, times: ArrayLike, phasors: ArrayLike, hertz: ArrayLike | None) -> _Inputs:
    stamps = _array("times", times, float)
    if stamps.ndim != 1 or not len(stamps) or not np.isfinite(stamps).all():
        raise InputError(
            "times", "this is not a list of finite numbers", "Give each frame's time in seconds."
        )
    shapes = {"phasors": (len(stamps), len(system.channels)), "hertz": (len(stamps), len(system.pmus))}
    inputs = _Inputs(
        stamps,
        _array("phasors", phasors, complex),
        np.full(shapes["hertz"], np.nan) if hertz is None else _array("hertz", hertz, float),
    )
    for name, column in (("phasors", "system.channels"), ("hertz", "system.pmus")):
        if (shape := getattr(inputs, name).shape) != shapes[name]:
            cure = f"Give a row for each time and a column for each of `{column}`."
            raise InputError(name, f"the shape is {shape}, not {shapes[name]}", cure)
    return inputs


def _array(name: str, values: ArrayLike, kind: type) -> np.ndarray:
    try:
        array: np.ndarray = np.ma.asarray(values)
        if array.dtype.kind in "mM":
            raise TypeError("dates must be converted to seconds")
        return np.ma.filled(array.astype(kind), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(name, f"this is not an array of numbers ({error})", "Use NaN for gaps.") from None


def _samples(system: System, inputs: _Inputs) -> Iterator[Sample]:
    steps = np.diff([frame_number(time, system.rate) for time in inputs.times])
    if (steps < 1).any():
        row = int(np.argmax(steps < 1)) + 1
        cause = f"{inputs.times[row]:.6f} is not a later frame than {inputs.times[row - 1]:.6f}"
        raise InputError(f"times[{row}]", cause, f"Times must rise, by 1/{system.rate} s a frame.")
    if len(steps) > 3 and steps.min() > 1:
        cause = f"no two frames are 1/{system.rate} s apart"
        raise InputError("times", cause, "Give seconds, and set `rate` in the system file to the data's.")
    return (Sample(float(time), z, hertz) for time, z, hertz in zip(*inputs, strict=True))

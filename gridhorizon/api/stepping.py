"""Estimating a frame at a time, in the caller's own loop."""

import math
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

import numpy as np
from threadpoolctl import ThreadpoolController

from area_agent.calibration.keeper import keeping
from area_agent.in_process import AreasInProcess
from area_agent.plan import working_areas
from gridhorizon.api.arrays import Measured, has_labels
from gridhorizon.api.messages import python_errors, warn, warning_log
from gridhorizon.api.recordings import Reading
from gridhorizon.api.results import Run, Snapshot
from gridhorizon.api.systems import File, as_method, as_options, as_system
from gridhorizon.jobs.recorded_scans import require_takes_scada
from pmu_stream.recordings.checks import Units
from pmu_stream.recordings.reading import warning_once
from pmu_stream.recordings.single_frames import FrameReader
from pmu_stream.sample import Sample, frame_number
from scada_stream.scan_table import Conventions, scans_from_memory, seconds_in
from scada_stream.values import NO_VALUES, STAMP_SLACK_S, Values, current, own_values
from state_estimators.methods import Method
from state_estimators.protocol import Options
from topology.system import System
from user_files.errors import InputError
from user_files.labels import in_memory
from user_files.time_zones import find_zone


class _Waiting:
    """A `ScanSource`: one area's SCADA values, until their time has come."""

    def __init__(self) -> None:
        self._values = NO_VALUES

    def add(self, values: Values) -> None:
        values = np.concatenate([self._values, values])
        self._values = values[np.argsort(values["time"], kind="stable")]

    def until(self, time: float) -> Values:
        count = np.searchsorted(self._values["time"], time + STAMP_SLACK_S, "right")
        due, self._values = self._values[:count], self._values[count:]
        return current(due, time) if count else NO_VALUES


class StepEstimator:
    """Every area's estimator, fed a frame at a time. It gives what `estimate` gives for the same frames.

    The arguments are as for `estimate`. Its memory does not grow with the frames. With `calibration`, close
    it or use `with`, so that the last of what it has learnt is saved.

    >>> day = gridhorizon.simulate("ieee14", frames=5)
    >>> estimator = gridhorizon.StepEstimator("ieee14", method="mpmhe")
    >>> for time, phasors in zip(day.times, day.phasors):
    ...     now = estimator.step(time, phasors)
    >>> now
    <Snapshot at 1767225600.133: 14 buses, 100 % ok, 0 events>
    """

    @python_errors()
    def __init__(
        self,
        system: System | File,
        *,
        method: str | Method | None = None,
        options: Options | None = None,
        units: Units = "pu",
        tags: Any = None,
        timezone: str | None = None,
        scada_units: Units | None = None,
        calibration: File | None = None,
    ) -> None:
        self.system = system = as_system(system)
        self._method, options = as_method(system, method), as_options(options)
        self._areas = working_areas(system, self._method)
        self._run, self._measured = Run(system, self._areas), Measured(system)
        self._has_tags, self._is_per_unit, self._warn = tags is not None, units == "pu", warning_once(warn)
        tag_table = Reading(units, tags, timezone).tag_table
        self._reader = FrameReader(
            system, tags=tag_table, units=units, lenient=self._method.infers, warn=warn
        )
        self._conventions = Conventions(scada_units or units, find_zone(str(timezone)) if timezone else None)
        self._scada = {area.name: _Waiting() for area in self._areas if self._method.infers}
        self._time: float | None = None
        self._is_closed = False
        path = None if calibration is None else Path(calibration)
        with ExitStack() as stack:
            recalled, self._watch = stack.enter_context(
                keeping(path, system, self._areas, self._method, options, warning_log())
            )
            self._estimators = AreasInProcess(system, self._method, options, recalled, self._scada)
            self._closing = stack.pop_all()
        self._threads = ThreadpoolController()

    @python_errors()
    def step(self, time: Any, phasors: Any, *, hertz: Any = None, scada: Any = None) -> Snapshot:
        """Take the frame at `time`, which is UNIX seconds or a date. Frames that were skipped are predicted.

        `phasors` and `hertz` are arrays in the system's order. Or `phasors` is a dict or a Series, with the
        labels of a recording's columns or with complex values by channel; what it lacks is missing.
        `scada` holds rows of scans, each of which counts from its own time on. A frame that is refused
        changes nothing.
        """
        if self._is_closed:
            raise InputError("step", "this estimator is closed", "Make a new one.")
        seconds, blocks = self._seconds(time), []
        if scada is not None:
            require_takes_scada(self._method)
            blocks = list(scans_from_memory(scada, self.system.grid, self._conventions, self._warn))
        sample = self._sample(seconds, phasors, hertz)
        for block in blocks:
            for area in self._areas:
                self._scada[area.name].add(own_values(block, area))
        self._time = seconds
        with self._threads.limit(limits=1):
            return self._run.snapshot(self._watch(self._estimators.step(sample)))

    def _seconds(self, time: Any) -> float:
        try:
            is_number = isinstance(time, int | float | np.integer | np.floating)
            seconds = float(time) if is_number else seconds_in(self._conventions.zone)(time)
        except (TypeError, ValueError):
            seconds = math.nan
        if not abs(seconds) < 2**32:
            raise InputError("time", f"{time!r} is not a time", "Give UNIX seconds or a date.")
        rate = self.system.rate
        if self._time is not None and frame_number(seconds, rate) <= frame_number(self._time, rate):
            cause = f"{seconds:.6f} is not a later frame than {self._time:.6f}"
            raise InputError("time", cause, f"Times must rise, by 1/{rate} s a frame.")
        return seconds

    def _sample(self, time: float, phasors: Any, hertz: Any) -> Sample:
        if self._is_per_unit and not self._has_tags and not has_labels(phasors, hertz):
            return Sample(time, *self._measured.arrays((), phasors, hertz))
        cells = self._measured.labelled((), phasors, hertz, has_tags=self._has_tags)
        is_table = hasattr(phasors, "columns")  # of one row
        frame = in_memory("phasors", [(label, v if is_table and np.ndim(v) else [v]) for label, v in cells])
        if any(column.shape != (1,) for column in frame.columns):
            raise InputError("phasors", "this is not one frame", "Give one value for each label.")
        return self._reader.read(time, frame)

    def close(self) -> None:
        """Save the calibration, and warn of the values that were left out."""
        if not self._is_closed:
            self._is_closed = True
            self._closing.close()
            self._reader.report_oddities()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        reached = "no frame yet" if self._time is None else f"at {self._time:.3f}"
        return f"<StepEstimator: {self._method.name}, {len(self.system.buses)} buses, {reached}>"

"""Several methods on one recording, scored against its truth as both files stream by."""

from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import tee
from statistics import median

import numpy as np

from area_agent.in_process import run_in_process
from area_agent.plan import working_areas
from area_agent.report import Report
from gridhorizon.jobs.method_choice import find_method
from gridhorizon.results.bus_order import BusOrder
from gridhorizon.results.text_table import Cell, TextTable
from gridhorizon.results.voltage_tables import VoltageFrame, read_voltages
from pmu_stream.sample import Sample, frame_number
from state_estimators.common.settings import settle
from state_estimators.methods import METHODS, Method
from state_estimators.protocol import ModelError, Options, Quality
from topology.grid import Complexes, Ints
from topology.system import System
from user_files.errors import InputError, listing
from user_files.tables import TableSource

_INTERVAL_SIGMAS = 1.96
_COLUMNS = (
    "method",
    "amse_pu",
    "worst_frame_pu",
    "vm_rmse_pu",
    "va_rmse_deg",
    "coverage_pct",
    "ok_pct",
    "bad_data",
    "slowest_area_ms",
    "all_areas_ms",
)


@dataclass(frozen=True, eq=False)
class _Truth:
    frame: int
    rows: Ints  # in the system's grid
    voltage: Complexes


class _Score:
    def __init__(self, system: System, method: Method) -> None:
        self._order = BusOrder(working_areas(system, method))
        self._frames = self._values = self._bad_data = 0
        self._error_sum = self._worst = 0.0
        self._sums = np.zeros(4)  # squared magnitude and angle errors, values covered, values graded ok
        self._slowest_s, self._total_s = array("f"), array("f")

    def add(self, reports: Sequence[Report], truth: _Truth) -> None:
        state, rows = self._order.join(reports), truth.rows
        voltage = state.voltage[rows]
        error = float(np.sqrt(np.mean(np.abs(voltage - truth.voltage) ** 2) / 2))
        self._error_sum, self._worst = self._error_sum + error, max(self._worst, error)
        vm, va = np.abs(voltage) - np.abs(truth.voltage), np.angle(voltage * truth.voltage.conj(), deg=True)
        covered = np.abs([vm, va]) <= _INTERVAL_SIGMAS * np.array([state.vm_std, state.va_std_deg])[:, rows]
        self._sums += vm @ vm, va @ va, covered.sum() / 2, (state.quality[rows] == Quality.OK).sum()
        self._frames, self._values = self._frames + 1, self._values + len(rows)
        self._bad_data += sum(len(report.bad_data) for report in reports)
        self._slowest_s.append(max(report.step_seconds for report in reports))
        self._total_s.append(sum(report.step_seconds for report in reports))

    def cells(self) -> list[Cell]:
        vm, va, covered, ok = (self._sums / self._values).tolist()
        errors = [self._error_sum / self._frames, self._worst, vm**0.5, va**0.5]
        times_ms = [1e3 * median(self._slowest_s), 1e3 * median(self._total_s)]
        return [*errors, 100 * covered, 100 * ok, self._bad_data, *times_ms]


def chosen_methods(
    names: Sequence[str], system: System, options: Options, warn: Callable[[str], None]
) -> dict[str, Method]:
    """The methods named, singly or with commas. If none is, all of ours that accept this system."""
    if names:
        split = [name.strip() for group in names for name in group.split(",") if name.strip()]
        if not split:
            raise InputError("--method", "it names no method", f"Choose from {listing(METHODS, most=16)}.")
        return {name.lower() if name.lower() in METHODS else name: find_method(name) for name in split}
    try:
        settle(options)
    except ModelError as error:
        raise InputError("options", error.cause, error.cure) from None
    usable, refusals = {}, {}
    for name, method in METHODS.items():
        try:
            run_in_process(system, (), method, _options_of(method, options))
            usable[name] = method
        except InputError as refusal:
            refusals[name] = refusal
    for name, reason in refusals.items():
        if not usable:
            raise reason
        warn(f"{name} is left out: {reason.cause}")
    return usable


def compare(
    system: System,
    samples: Iterable[Sample],
    truth_path: TableSource,
    methods: Mapping[str, Method],
    options: Options,
    *,
    skip_frames: int,
    warn: Callable[[str], None],
) -> TextTable:
    """One row for each method. The truth may leave out buses and frames; only what it gives is scored."""
    if options.bounds and not any(method.takes_bounds for method in methods.values()):
        raise InputError("--bounds", "none of these methods has bounds", "Leave them out.")
    runs = [
        run_in_process(system, copy, method, _options_of(method, options))
        for copy, method in zip(tee(samples, len(methods)), methods.values(), strict=True)
    ]
    scores = [_Score(system, method) for method in methods.values()]
    truths = _truths(system, read_voltages(truth_path, warn=warn), truth_path)
    truth = next(truths, None)
    frames = scored = 0
    for frames, by_method in enumerate(zip(*runs, strict=True), 1):
        frame = by_method[0][0].frame
        while truth and truth.frame < frame:
            truth = next(truths, None)
        if truth and truth.frame == frame and frames > skip_frames:
            scored += 1
            for score, reports in zip(scores, by_method, strict=True):
                score.add(reports, truth)
    if frames <= skip_frames:
        raise InputError(f"--skip {skip_frames}", f"the recording has {frames} frames", "Skip fewer.")
    if not scored:
        cure = "Give the truth of this recording, with the same time stamps."
        raise InputError(truth_path, "it has no voltage for any of the frames to score", cure)
    if scored < frames - skip_frames:
        warn(f"{truth_path} covers {scored} of {frames - skip_frames} frames; the rest are not scored")
    return TextTable(_COLUMNS, [[name, *score.cells()] for name, score in zip(methods, scores, strict=True)])


def _options_of(method: Method, options: Options) -> Options:
    return options if method.takes_bounds else replace(options, bounds=None)


def _truths(system: System, frames: Iterable[VoltageFrame], path: TableSource) -> Iterator[_Truth]:
    position = system.grid.position
    for frame in frames:
        if strangers := [bus for bus in frame.buses.tolist() if bus not in position]:
            cause = f"the system has no bus {listing(strangers)}"
            raise InputError(f"{path}, time {frame.time:.6f}", cause, "Give the truth of this system.")
        given = np.isfinite(frame.vm_pu) & np.isfinite(frame.va_deg)
        if given.any():
            rows = np.array([position[bus] for bus in frame.buses[given].tolist()])
            voltage = frame.vm_pu[given] * np.exp(1j * np.radians(frame.va_deg[given]))
            yield _Truth(frame_number(frame.time, system.rate), rows, np.asarray(voltage, complex))

"""`gridhorizon simulate`, in memory."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np

from gridhorizon.api.messages import python_errors
from gridhorizon.api.systems import File, as_system
from gridhorizon.jobs.simulating import ERROR_COLUMNS, planted_errors, require_field_scenario, start_simulator
from gridhorizon.results.data_frames import data_frame, table_of_rows
from gridhorizon.results.voltage_tables import TRUTH_COLUMNS
from pmu_stream.recordings.signals import value_names
from pmu_stream.sample import Sample
from pmu_stream.simulation import Fault, FieldSimulator
from pmu_stream.synthetic.field.scada import ScadaScanner, ScadaValue
from pmu_stream.synthetic.field.thinning import thinned
from topology.grid import Complexes, Floats
from topology.system import System
from user_files.errors import InputError

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, eq=False)
class Simulation:
    """A synthetic recording and its truth. It can be given wherever a recording or a truth is asked for."""

    system: System  # with just the PMUs that were kept
    times: Floats  # (frames,) UNIX seconds
    phasors: Complexes  # (frames, channels) per unit; NaN where missing
    hertz: Floats  # (frames, PMUs)
    truth: Complexes  # (frames, buses)
    scada: tuple[ScadaValue, ...]  # none unless they were asked for
    _errors: tuple[tuple[str, str, float], ...] = field(default=())

    def recording_table(self) -> "DataFrame":
        """A row for each frame, as `gridhorizon simulate` writes it."""
        return data_frame(recording_columns(self.system, self.times, self.phasors, self.hertz))

    def truth_table(self) -> "DataFrame":
        """A row for each frame and bus, as `--truth` writes it."""
        return data_frame(truth_columns(self))

    def scada_table(self) -> "DataFrame":
        """A row for each SCADA value, as `--scada` writes it."""
        return table_of_rows(ScadaValue._fields, self.scada, ["time", "value", "sigma"])

    def error_table(self) -> "DataFrame":
        """The errors that are planted in field data, as `--errors` writes them: shares, and radians."""
        return table_of_rows(ERROR_COLUMNS, self._errors, ["error"])

    def __repr__(self) -> str:
        frames, channels = self.phasors.shape
        return f"<Simulation: {frames} frames, {channels} channels, {len(self.scada)} SCADA values>"


def recording_columns(system: System, times: Floats, phasors: Complexes, hertz: Floats) -> dict[str, Floats]:
    """In the product's own layout."""
    polar = np.stack([np.abs(phasors), np.angle(phasors, deg=True)], axis=2).reshape(len(times), -1)
    return {"time": times} | dict(zip(value_names(system), np.hstack([polar, hertz]).T, strict=True))


def truth_columns(simulation: Simulation) -> dict[str, np.ndarray]:
    times, buses, voltage = simulation.times, simulation.system.buses, simulation.truth.ravel()
    columns = (
        times.repeat(len(buses)),
        np.tile(buses, len(times)),
        np.abs(voltage),
        np.angle(voltage, deg=True),
    )
    return dict(zip(TRUTH_COLUMNS, columns, strict=True))


def sample_arrays(samples: Iterable[Sample]) -> tuple[Floats, Complexes, Floats]:
    times, phasors, hertz = zip(*((s.time, s.phasors, s.hertz) for s in samples), strict=True)
    return np.array(times), np.array(phasors), np.array(hertz)


def require_count(name: str, value: object, least: int) -> None:
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(name, f"it cannot be {value!r}", f"Give a whole number from {least} up.")


@python_errors()
def simulate(
    system: System | File,
    scenario: str = "constant",
    *,
    frames: int = 300,
    seed: int = 0,
    noise: str | None = None,
    faults: Iterable[str | Fault] | str = (),
    error_seed: int | None = None,
    scada: bool = False,
    pmus: int | None = None,
) -> Simulation:
    """The frames that `gridhorizon simulate` writes for the same settings.

    `scenario` is "field" or "field-day" for data as real PMUs give it; or one of the papers' kind:
    "constant", "walk", "swing", "step", "off-nominal" or "demo". `faults`, `error_seed` and `scada` are for
    field data. `pmus` keeps only so many PMUs: estimate with the result's `system` then.

    >>> day = gridhorizon.simulate("ieee14", "field", frames=60, faults=["silence:9@1-2"])
    >>> day.phasors.shape, day.truth.shape
    ((60, 29), (60, 14))
    >>> day.recording_table().columns[:4].tolist()
    ['time', 'V2.mag', 'V2.ang', 'I2-1.mag']
    """
    counts = {
        "frames": (frames, 1),
        "seed": (seed, 0),
        "error_seed": (error_seed or 0, 0),
        "pmus": (pmus or 1, 1),
    }
    for name, (value, least) in counts.items():
        require_count(name, value, least)
    faults = [faults] if isinstance(faults, str | Fault) else list(faults)
    require_field_scenario(
        scenario, {"faults": faults or None, "error_seed": error_seed, "scada": scada or None}
    )
    system = as_system(system) if pmus is None else thinned(as_system(system), pmus)
    simulator = start_simulator(
        system, scenario, seed=seed, noise=noise, faults=faults, error_seed=error_seed
    )
    in_the_field = simulator if isinstance(simulator, FieldSimulator) else None
    errors = tuple(planted_errors(in_the_field)) if in_the_field else ()
    scanner = ScadaScanner(in_the_field, seed=seed) if in_the_field and scada else None
    samples, truth, values = [], [], []
    for _ in range(frames):
        sample, voltage = next(simulator)
        samples.append(sample)
        truth.append(voltage.copy())
        values += scanner.arrived(sample.time) if scanner else []
    return Simulation(system, *sample_arrays(samples), np.array(truth), tuple(values), errors)

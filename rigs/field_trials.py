"""`hybrid` on simulated field data, in one process, with the truth beside it. For tests and benchmarks."""

from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from area_agent.in_process import AreasInProcess
from gridhorizon.results.bus_order import BusOrder
from pmu_stream.simulation import simulate_field
from pmu_stream.synthetic.field.faults import parse_fault
from pmu_stream.synthetic.field.scada import ScadaScanner
from rigs.schedules import START, system_named
from scada_stream.meters import find_meter
from scada_stream.values import VALUE, own_values
from state_estimators.methods import METHODS
from state_estimators.protocol import Options
from topology.loading import system_from_spec
from topology.system_file.spec import AreaSpec


def changed(system, **keys):
    """The system with these keys of its file replaced."""
    return system_from_spec(system.spec.model_copy(update=keys), system.grid, system.path)


def as_one_area(system):
    return changed(system, area=[AreaSpec(name="all", buses=system.buses.tolist())])


def rms(errors, axis=None):
    return np.sqrt(np.mean(np.abs(errors) ** 2, axis=axis) / 2)


@dataclass
class Trial:
    """Arrays are (frames, buses)."""

    system: object
    planted: object
    samples: list
    truth: np.ndarray
    voltage: np.ndarray
    vm_std: np.ndarray
    va_std_deg: np.ndarray
    quality: np.ndarray
    reports: list  # for each frame, of every area

    def error(self, frames=slice(None), buses=slice(None)):
        return rms((self.voltage - self.truth)[frames][:, buses])

    def sigmas(self, frames=slice(None), buses=slice(None)):
        """Errors of magnitude and of angle, over their reported deviations."""
        voltage, truth = self.voltage[frames][:, buses], self.truth[frames][:, buses]
        errors = np.abs(voltage) - np.abs(truth), np.angle(voltage * truth.conj(), deg=True)
        return np.array(errors) / [self.vm_std[frames][:, buses], self.va_std_deg[frames][:, buses]]

    def events(self):
        """Each as (frame, kind, subject, detail)."""
        return [
            (frame, event.kind.value, event.subject, event.detail)
            for frame, reports in enumerate(self.reports)
            for report in reports
            for event in report.events
        ]

    def named(self):
        return {(kind, subject) for _, kind, subject, _ in self.events()}

    def calibrations(self):
        return {r.area: r.calibration for reports in self.reports for r in reports if r.calibration}


class _Mailbox:
    def __init__(self):
        self.values = np.empty(0, VALUE)

    def until(self, time):
        return self.values


def _scans(simulator, seed, edit):
    scanner, grid, meters = ScadaScanner(simulator, seed=seed), simulator.system.grid, {}

    def arrived(time):
        rows = []
        for value in map(edit, scanner.arrived(time)):
            name = value.kind, value.element
            meters[name] = meters.get(name) or find_meter(grid, *name, "", "pu")
            rows.append((time, *meters[name][:3], value.value, value.sigma))
        return np.array(rows, VALUE)

    return arrived


def trial(
    system,
    frames,
    *faults,
    scenario="field",
    seed=1,
    error_seed=None,
    edit=None,
    scada=None,
    calibrations=None,
    model=None,
    method="hybrid",
    reports_breakers=False,
):
    """Faults are written as for `--fault`.

    `edit(frame, phasors)` may change the readings, and `scada(value)` gives each SCADA value as it
    should arrive. `model` is the system that the estimator is given, if not the true one.
    """
    system = system_named(system) if isinstance(system, str) else system
    model, faults = model or system, [parse_fault(fault) for fault in faults]
    simulator = simulate_field(system, scenario, seed=seed, start=START, faults=faults, error_seed=error_seed)
    mailboxes = {area.name: _Mailbox() for area in model.areas} if scada else {}
    areas = AreasInProcess(model, METHODS[method], Options(), calibrations or {}, mailboxes)
    arrived = _scans(simulator, seed, scada) if scada else None
    samples, truth, reports = [], [], []
    for frame, (sample, voltage) in enumerate(islice(simulator, frames)):
        if edit:
            edit(frame, sample.phasors)
        if reports_breakers:
            closed = zip(system.grid.end_names, simulator.true.grid.branches.in_service.tolist(), strict=True)
            sample = replace(sample, breakers={ends[0]: state for ends, state in closed})
        if arrived:
            values = arrived(sample.time)
            for area in model.areas:
                mailboxes[area.name].values = own_values(values, area)
        samples.append(sample)
        truth.append(voltage)
        reports += areas.step(sample)
    states = list(map(BusOrder(model.areas).join, reports))
    columns = (
        np.array([getattr(s, name) for s in states])
        for name in ("voltage", "vm_std", "va_std_deg", "quality")
    )
    return Trial(model, simulator.errors, samples, np.array(truth), *columns, reports)

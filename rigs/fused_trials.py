"""Recordings of a disturbed grid, a plain WLS to compare with, and `fused` driven by hand."""

import time
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import islice

import numpy as np

from area_agent.model import area_model
from area_agent.report import polar_deviations
from pmu_stream.simulation import simulate
from state_estimators.fused import Fused
from state_estimators.protocol import Frame, Options
from topology.loading import load_system, system_from_spec
from topology.power_flow import solve_power_flow
from user_files.errors import InputError

WARM_UP = 15
system_named = cache(load_system)


def changed(name, **fields):
    """A bundled system with other entries in its file."""
    system = system_named(name)
    return system_from_spec(system.spec.model_copy(update=fields), system.grid, system.path)


@dataclass
class Trial:
    """The truth, and what is wrong with the instruments. Things start to happen half way through."""

    system: object
    truth: np.ndarray  # (frames, buses)
    random: np.random.Generator
    noise: float = 1.0  # times the declared
    offsets: object = 0.0  # of every reading, which WLS is not told
    heavy: bool = False
    hertz: bool = True
    faults: list = field(default_factory=list)  # (frames, channels, true readings -> wrong ones)
    subject: str = ""  # what an event should name
    breakers: list = field(default_factory=list)  # (frames, branch name) in which a breaker reports it open

    def __post_init__(self):
        self.seconds = np.arange(len(self.truth)) / self.system.rate
        self.start = len(self.truth) // 2

    def spell(self, seconds):
        return slice(self.start, self.start + round(seconds * self.system.rate))

    def turn(self, hertz):
        angle = 2 * np.pi * np.cumsum(hertz + 0 * self.seconds) / self.system.rate
        self.truth *= np.exp(1j * angle)[:, None]

    def open_lines(self, frames, *names, reported=False, solve=True):
        """These lines' channels read noise. With `solve`, the truth is the power flow without them."""
        grid = self.system.grid
        lines = [grid.branch_end[name][0] for name in names]
        if solve:
            closed = grid.branches.in_service & ~np.isin(np.arange(len(grid.end_names)), lines)
            branches = replace(grid.branches, in_service=closed)
            self.truth[frames] = solve_power_flow(replace(grid, branches=branches))
        channels = np.flatnonzero(np.isin(self.channel_branch, lines))
        self.faults.append((frames, channels, lambda _, noise: noise))
        if reported:
            self.breakers += [(frames, grid.end_names[line][0]) for line in lines]

    def cut_off(self, frames, buses, reported=False):
        """Open every line that leaves these buses. Return their positions."""
        grid, inside = self.system.grid, [self.system.grid.position[bus] for bus in buses]
        cut = np.flatnonzero(np.isin(grid.branches.ends, inside).sum(axis=1) == 1)
        self.open_lines(frames, *(grid.end_names[line][0] for line in cut), reported=reported, solve=False)
        return inside

    @property
    def channel_branch(self):
        ends = self.system.grid.branch_end
        return np.array([-1 if c.is_voltage else ends[c.branch_end][0] for c in self.system.channels])

    def reported_open(self, frame):
        return [name for frames, name in self.breakers if frame in range(len(self.truth))[frames]]

    def channels_of(self, pmu):
        return [row for row, channel in enumerate(self.system.channels) if channel.bus == pmu.bus]

    def any_pmu(self):
        return self.system.pmus[self.random.integers(len(self.system.pmus))]

    def record(self):
        system, random = self.system, self.random
        parts = random.normal(size=(len(self.truth), len(system.channels), 2))
        if self.heavy:
            is_voltage = np.array([[channel.is_voltage] for channel in system.channels])
            wild = 10 * np.where(is_voltage, parts, random.uniform(-1, 1, parts.shape))
            parts = np.where(random.random(parts.shape) < 0.03, wild, parts)
        noise = self.noise * system.sigma(system.channels) * parts.view(complex)[..., 0]
        self.phasors = (system.h @ self.truth.T).T + noise + self.offsets
        self.faulty = np.zeros(self.phasors.shape, bool)
        for frames, channels, spoil in self.faults:
            self.phasors[frames, channels] = spoil(self.phasors[frames, channels], noise[frames, channels])
            self.faulty[frames, channels] = True
        at_pmus = self.truth[:, [system.grid.position[pmu.bus] for pmu in system.pmus]]
        turns = np.gradient(np.unwrap(np.angle(at_pmus), axis=0), axis=0)[:1]
        turns = np.r_[turns, np.angle(at_pmus[1:] * at_pmus[:-1].conj())] / (2 * np.pi)
        self.frequency = system.frequency + turns * system.rate + random.normal(0, 0.002, turns.shape)
        if not self.hertz:
            self.frequency[:] = np.nan
        return self


@cache
def _simulated(system, scenario, frames, seed):
    return np.array([truth for _, truth in islice(simulate(system, scenario, seed=seed, start=0), frames)])


def _moving(scenario):
    def disturb(trial):
        seed = int(trial.random.integers(1000)) if scenario == "walk" else 0
        trial.truth = _simulated(trial.system, scenario, len(trial.truth), seed).copy()

    return disturb


def _no_frequency(trial):
    trial.turn(0.4)
    trial.hertz = False


def _ramp(trial):
    trial.turn(-0.5 * np.clip(trial.seconds - trial.seconds[trial.start], 0, 2))


def _fault(trial):
    """A tenth of a second through 0.02 pu, with machines behind 0.2 pu; then the grid rings."""
    grid, voltage = trial.system.grid, trial.truth[0].copy()
    shunt = grid.buses.load.conj() / np.abs(voltage) ** 2
    shunt[grid.generators.bus] += 1 / 0.2j
    impedance = np.linalg.inv(grid.bus_admittance().toarray() + np.diag(shunt))
    bus, spell = trial.random.integers(len(voltage)), trial.spell(0.1)
    dip = impedance[:, bus] * voltage[bus] / (impedance[bus, bus] + 0.02j)
    trial.truth[spell] -= dip
    since = trial.seconds[spell.stop :] - trial.seconds[spell.stop]
    ringing = 0.2 * np.exp(-since / 1.5) * np.sin(2 * np.pi * 0.9 * since)
    trial.truth[spell.stop :] *= np.exp(1j * ringing[:, None] * np.abs(dip))


def _reclosing(trial, reported=False):
    """A loaded line with a PMU at each end is open for a second."""
    system, grid, branch = trial.system, trial.system.grid, trial.channel_branch
    lines, ends = np.unique(branch[np.abs(system.h @ trial.truth[0]) > 0.25], return_counts=True)
    for line in trial.random.permutation(lines[(ends == 2) & (lines >= 0)]):
        closed = grid.branches.in_service & (np.arange(len(grid.end_names)) != line)
        if np.bincount(grid.branches.ends[closed].ravel(), minlength=grid.bus_count).min() < 1:
            continue
        try:
            trial.open_lines(trial.spell(1), grid.end_names[line][0], reported=reported)
        except InputError:
            continue
        trial.subject = grid.end_names[line][0]
        return
    raise LookupError("no such line")


def _bad_voltage(spoil, seconds):
    def disturb(trial):
        trial.turn(0.02)
        row = trial.channels_of(trial.any_pmu())[0]
        trial.faults.append((trial.spell(seconds), row, spoil))
        trial.subject = trial.system.channels[row].name

    return disturb


def _clock_offset(trial):
    """Half a millisecond."""
    pmu, turn = trial.any_pmu(), np.exp(2j * np.pi * trial.system.frequency * 5e-4)
    trial.faults.append((slice(trial.start, None), trial.channels_of(pmu), lambda true, _: true * turn))
    trial.subject = f"V{pmu.bus}"


def _dropouts(trial):
    trial.turn(0.02)
    for pmu in trial.system.pmus:
        lost = 1 + np.flatnonzero(trial.random.random(len(trial.truth) - 1) < 0.1)
        trial.faults.append((lost[:, None], trial.channels_of(pmu), lambda true, _: true * np.nan))
    trial.faults.append((trial.spell(1), trial.channels_of(trial.any_pmu()), lambda true, _: true * np.nan))


def _instrument_errors(trial):
    """Half the declared deviation is a fixed error of each channel, and half is noise."""
    system = trial.system
    _moving("swing")(trial)
    fixed = (
        0.5 * system.sigma(system.channels) * trial.random.normal(size=2 * len(system.channels)).view(complex)
    )
    trial.noise, trial.offsets = 0.5, fixed


def _noise(times):
    def disturb(trial):
        _moving("demo")(trial)
        trial.noise = times

    return disturb


SCENARIOS = {
    "steady": lambda trial: None,
    "random walk": _moving("walk"),
    "off nominal": _moving("off-nominal"),
    "off nominal, no frequency": _no_frequency,
    "frequency ramp": _ramp,
    "swing": _moving("swing"),
    "load step": _moving("step"),
    "fault and clearing": _fault,
    "trip and reclosing": _reclosing,
    "reported trip": partial(_reclosing, reported=True),
    "dropouts": _dropouts,
    "gross error": _bad_voltage(lambda true, _: 1.3 * true, 1),
    "dead channel": _bad_voltage(lambda _, noise: noise, 1),
    "frozen channel": _bad_voltage(lambda true, _: true[0], 2),
    "clock offset": _clock_offset,
    "instrument errors": _instrument_errors,
    "noise x 3": _noise(3),
    "noise / 10": _noise(0.1),
}


def trial(system, scenario="steady", frames=240, seed=0, heavy=False):
    system = system_named(system) if isinstance(system, str) else system
    truth = np.tile(_simulated(system, "constant", 1, 0), (frames, 1))
    made = Trial(system, truth, np.random.default_rng(seed), heavy=heavy)
    SCENARIOS[scenario](made)
    return made.record()


def row_of(trial, name):
    return [channel.name for channel in trial.system.channels].index(name)


def wls(trial):
    """Each frame alone, from every PMU, told which channels are faulty. An unmeasured bus keeps its value."""
    sigma = trial.system.sigma(trial.system.channels)
    h = trial.system.h.toarray() / sigma[:, None]

    @cache
    def solver(pattern):
        rows = h * np.frombuffer(pattern, bool)[:, None]
        return np.linalg.solve(rows.conj().T @ rows + 1e-2 * np.eye(h.shape[1]), rows.conj().T)

    voltage = [np.ones(h.shape[1], complex)]
    for phasors, faulty in zip(trial.phasors, trial.faulty, strict=True):
        residual = np.nan_to_num(phasors) / sigma - h @ voltage[-1]
        voltage.append(voltage[-1] + solver((~faulty & ~np.isnan(phasors)).tobytes()) @ residual)
    return np.array(voltage[1:])


def errors(voltage, truth):
    """The root mean square error of each frame."""
    return np.sqrt(np.mean(np.abs(voltage - truth) ** 2, axis=1) / 2)


@dataclass
class Run:
    truth: np.ndarray  # (frames, buses), as are the next four
    voltage: np.ndarray
    vm_std: np.ndarray
    va_std_deg: np.ndarray
    quality: np.ndarray
    estimates: list  # for each frame, by area

    @property
    def errors(self):
        return errors(self.voltage, self.truth)

    @property
    def sigmas(self):
        """(frames, buses, 2) errors of magnitude and angle, in reported deviations."""
        turn = np.angle(self.voltage * self.truth.conj(), True)
        errors = np.abs([np.abs(self.voltage) - np.abs(self.truth), turn])
        return np.moveaxis(errors / np.maximum([self.vm_std, self.va_std_deg], 1e-300), 0, -1)

    @property
    def coverage(self):
        return np.mean(self.sigmas[WARM_UP:] <= 1.96)

    def events(self, *kinds):
        """(frame, kind, subject), of these kinds or of all."""
        found = [(k, e) for k, frame in enumerate(self.estimates) for a in frame.values() for e in a.events]
        return [(k, str(event.kind), event.subject) for k, event in found if not kinds or event.kind in kinds]


class Areas:
    """The estimators of a system's areas, or of the whole grid as one."""

    def __init__(self, system, whole=False):
        self.areas = [system.whole] if whole else system.areas
        self.models = {area.name: area_model(system, area) for area in self.areas}
        self.estimators = {name: Fused(model, Options()) for name, model in self.models.items()}
        self.seconds = dict.fromkeys(self.models, 0.0)

    def step(self, phasors, frequency, post=lambda sender, receiver, message: message, opened=()):
        return self.conclude(self.begin(phasors, frequency, opened), post)

    def begin(self, phasors, frequency, opened):
        told = {}
        for area in self.areas:
            model = self.models[area.name]
            closed = model.branch_in_service & ~np.isin(model.branch_names, opened)
            conducts = np.append(closed, True)[model.channel_branch]
            frame = Frame(
                np.where(conducts, phasors[area.channel_rows], np.nan), frequency[area.pmu_rows], closed
            )
            told[area.name] = self._timed(area.name, self.estimators[area.name].update, frame)
        return told

    def conclude(self, told, post):
        estimates = {}
        for name, estimator in self.estimators.items():
            heard = {sender: post(sender, name, sent[name]) for sender, sent in told.items() if name in sent}
            heard = {sender: message for sender, message in heard.items() if message is not None}
            estimates[name] = self._timed(name, estimator.estimate, heard)
        return estimates

    def run(self, trial, post=None, frames=slice(None), delay=0):
        """`post(frame, sender, receiver, message)` returns what arrives, or None, `delay` frames later."""
        numbers, told, estimates = range(len(trial.truth))[frames], {}, []
        for k in range(numbers.start, numbers.stop + delay):
            if k in numbers:
                told[k] = self.begin(trial.phasors[k], trial.frequency[k], trial.reported_open(k))
            if k - delay in numbers:
                arrives = partial(post, k - delay) if post else lambda sender, receiver, message: message
                estimates.append(self.conclude(told.pop(k - delay), arrives))
        truth = trial.truth[frames]
        run = Run(truth, np.empty_like(truth), *np.empty((3, *truth.shape)), estimates)
        for area in self.areas:
            own, rows = slice(area.own_count), area.bus_rows
            for k, estimate in enumerate(frame[area.name] for frame in estimates):
                run.voltage[k, rows], run.quality[k, rows] = estimate.voltage[own], estimate.quality
                deviations = polar_deviations(estimate.voltage[own], estimate.covariance[own])
                run.vm_std[k, rows], run.va_std_deg[k, rows] = deviations
        return run

    def _timed(self, name, call, argument):
        began = time.thread_time()
        result = call(argument)
        self.seconds[name] += time.thread_time() - began
        return result


def fused(trial, post=None, whole=False, delay=0):
    return Areas(trial.system, whole).run(trial, post, delay=delay)

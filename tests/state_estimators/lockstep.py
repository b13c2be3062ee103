"""Driving estimators by hand, frame by frame, with a say in which messages arrive."""

from dataclasses import dataclass
from functools import cache
from itertools import islice

import numpy as np

from area_agent.model import area_model
from gridhorizon.studies.trials import papers_system
from pmu_stream.simulation import simulate
from state_estimators.methods import METHODS
from state_estimators.protocol import Frame, Options

system_named = papers_system


@cache
def _recording(name, scenario, frames, seed, noise):
    run = list(islice(simulate(system_named(name), scenario, seed=seed, start=0, noise=noise), frames))
    return np.array([sample.phasors for sample, _ in run]), np.array([truth for _, truth in run])


def recording(name="ieee14", scenario="constant", frames=40, seed=0, noise="gaussian"):
    """Phasors (frames, channels) and true voltages (frames, buses), free to be changed."""
    return tuple(array.copy() for array in _recording(name, scenario, frames, seed, noise))


def channel(system, name):
    return [c.name for c in system.channels].index(name)


def real_model(system):
    """H and σ for [real parts; imaginary parts]."""
    h = system.h.toarray()
    return np.block([[h.real, -h.imag], [h.imag, h.real]]), np.tile(system.sigma(system.channels), 2)


def parts(values):
    return np.concatenate([values.real, values.imag], axis=-1)


def amse(voltage, truth):
    return np.sqrt(np.mean(np.abs(voltage - truth) ** 2, axis=1) / 2).mean()


@dataclass
class Run:
    voltage: np.ndarray  # (frames, buses), as are the next two
    deviation: np.ndarray
    quality: np.ndarray
    estimates: list  # for each frame, by area name


class Lockstep:
    def __init__(self, name, method, **options):
        self.system, self.method, self.options = system_named(name), METHODS[method], Options(**options)
        self.areas = self.system.areas if self.method.distributed else [self.system.whole]
        self.models = {area.name: area_model(self.system, area) for area in self.areas}
        self.estimators = {}
        for area in self.areas:
            self.restart(area.name)

    def restart(self, name):
        self.estimators[name] = self.method.build(self.models[name], self.options)

    def step(self, phasors, post=None, hertz=np.nan):
        """`post(sender, receiver, boundary)` returns what arrives, or None."""
        told = {}
        for area in self.areas:
            closed = self.models[area.name].branch_in_service
            frame = Frame(phasors[area.channel_rows], np.full(len(area.pmus), hertz), closed)
            told[area.name] = self.estimators[area.name].update(frame)
        estimates = {}
        for name, estimator in self.estimators.items():
            heard = {sender: sent[name] for sender, sent in told.items() if name in sent}
            if post:
                heard = {s: arrived for s, sent in heard.items() if (arrived := post(s, name, sent))}
            estimates[name] = estimator.estimate(heard)
        return estimates

    def run(self, phasors, post=None, hertz=np.nan):
        estimates = [self.step(frame, post, hertz) for frame in phasors]
        shape = (len(phasors), len(self.system.buses))
        run = Run(np.empty(shape, complex), np.empty(shape), np.empty(shape, int), estimates)
        for area in self.areas:
            own, mine = slice(area.own_count), [frame[area.name] for frame in estimates]
            run.voltage[:, area.bus_rows] = [estimate.voltage[own] for estimate in mine]
            run.deviation[:, area.bus_rows] = np.sqrt([estimate.covariance[own, 0, 0] for estimate in mine])
            run.quality[:, area.bus_rows] = [estimate.quality for estimate in mine]
        return run

"""Seeded fault schedules on the simulated network, and the invariants that must hold under any of them."""

from dataclasses import dataclass, replace
from functools import cache
from itertools import groupby, islice

import numpy as np

from area_agent.simulated_network import BadLinks, Crash, Partition, SimulatedNetwork, SourceOutage
from pmu_stream.sample import frame_number
from pmu_stream.simulation import simulate
from state_estimators.methods import METHODS
from topology.loading import load_system

START = 1_767_225_600
HEALED, RECOVERY, FRAMES = 60, 30, 110

system_named = cache(load_system)


def with_deadline(system, deadline_ms):
    return replace(system, spec=system.spec.model_copy(update={"deadline_ms": deadline_ms}))


def simulated(system, frames, scenario="constant", seed=0, noise="gaussian"):
    """Samples, and the truth as (frames, buses)."""
    pairs = list(islice(simulate(system, scenario, seed=seed, start=START, noise=noise), frames))
    return [sample for sample, _ in pairs], np.array([truth for _, truth in pairs])


def run_network(system, method, samples, *faults, seed=0):
    network = SimulatedNetwork(system, METHODS[method], faults, seed)
    network.run(samples)
    return network


def frames_of(system, publications):
    return [p.report.frame - frame_number(START, system.rate) for p in publications]


def random_faults(system, random):
    def fault():
        start = int(random.integers(3, HEALED - 5))
        span = start, int(random.integers(start + 1, HEALED + 1))
        area = str(random.choice(system.area_names))
        side = frozenset(name for name in system.area_names if name == area or random.random() < 0.3)
        kinds = [
            BadLinks(*span, loss=random.uniform(0, 0.6)),
            BadLinks(*span, random.uniform(0, 0.2), random.uniform(0, 0.5), random.uniform(0.005, 0.15)),
            Partition(*span, side),
            Crash(*span, area, checkpoint=bool(random.integers(2))),
            SourceOutage(*span, area),
        ]
        return kinds[random.integers(len(kinds))]

    return [fault() for _ in range(random.integers(1, 5))]


@dataclass
class Outcome:
    violations: list
    coverage: float  # of the 1.96-sigma intervals
    worst_sigmas: float  # among the rows marked ok
    recovery: float  # error from 30 frames after healing, over that of the same run without faults


def scores(system, network, truth, first):
    """Every published row's error, in per unit and in its own deviations, and its quality."""
    errors, sigmas, qualities = [], [], []
    for area in system.areas:
        publications = network.published[area.name]
        for frame, publication in zip(frames_of(system, publications), publications, strict=True):
            if frame >= first:
                report, true = publication.report, truth[frame, area.bus_rows]
                errors.append(np.abs(report.voltage - true))
                magnitude = (np.abs(report.voltage) - np.abs(true)) / report.vm_std
                angle = np.angle(report.voltage / true, deg=True) / report.va_std_deg
                sigmas.append(np.abs(np.c_[magnitude, angle]))
                qualities.append(report.quality)
    return np.concatenate(errors), np.concatenate(sigmas), np.concatenate(qualities)


@cache
def undisturbed(name, method, scenario, seed):
    system = system_named(name)
    samples, truth = simulated(system, FRAMES, scenario, seed)
    errors, _, _ = scores(system, run_network(system, method, samples), truth, HEALED + RECOVERY)
    return samples, truth, np.sqrt(np.mean(errors**2))


def order_violations(system, network, faults):
    for name, publications in network.published.items():
        down = {f for c in faults if isinstance(c, Crash) and c.area == name for f in range(c.start, c.end)}
        deaf = {
            f for c in faults if isinstance(c, SourceOutage) and c.area == name for f in range(c.start, c.end)
        }
        for _, life in groupby(publications, lambda publication: publication.life):
            frames = frames_of(system, life)
            if frames != list(range(frames[0], frames[-1] + 1)):
                yield f"{name} published out of order, twice or with a gap: {frames}"
        # With no source, an area that is about to die or has just started may never learn of a frame.
        if (
            lost := set(range(FRAMES))
            - down
            - (deaf if down else set())
            - set(frames_of(system, publications))
        ):
            yield f"{name} never published frames {sorted(lost)}"
        deadline_s = network.agents[name].deadline_s
        if any(p.report.arrival is not None and p.at - p.report.arrival > deadline_s for p in publications):
            yield f"{name} missed a deadline"


def try_schedule(name, method, seed):
    system, random = system_named(name), np.random.default_rng(seed)
    # Each method on grids that it claims to follow.
    scenario = ("constant", "off-nominal", "swing", "walk")[seed % 4] if method == "fused" else "walk"
    samples, truth, usual_error = undisturbed(name, method, scenario, seed % 40)
    faults = random_faults(system, random)
    network = run_network(system, method, samples, *faults, seed=seed)

    violations = list(order_violations(system, network, faults))
    errors, sigmas, quality = scores(system, network, truth, 0)
    late_errors, _, late_quality = scores(system, network, truth, HEALED + RECOVERY)
    outcome = Outcome(
        violations,
        coverage=float(np.mean(sigmas <= 1.96)),
        worst_sigmas=float(sigmas[quality == 0].max()),
        recovery=float(np.sqrt(np.mean(late_errors**2)) / usual_error),
    )
    checks = {
        "a value is not finite": np.isfinite(errors).all() and np.isfinite(sigmas).all(),
        "an honest area sent an invalid message": network.invalid_messages == 0,
        f"coverage is {outcome.coverage:.2f}": outcome.coverage >= 0.7,
        f"a row marked ok is {outcome.worst_sigmas:.1f} deviations out": outcome.worst_sigmas <= 7,
        f"the error after healing is {outcome.recovery:.2f} times the usual": outcome.recovery <= 2,
        "buses are still marked after healing": np.mean(late_quality > 0) <= 0.05,
    }
    violations += [f"{fault} under {faults}" for fault, holds in checks.items() if not holds]
    return outcome

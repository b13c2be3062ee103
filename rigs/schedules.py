"""Seeded fault schedules on the simulated network, and the invariants that must hold under any of them."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from itertools import groupby, islice

import numpy as np

from area_agent.simulated_network import BadLinks, Crash, Distance, Partition, SimulatedNetwork, SourceOutage
from pmu_stream.sample import frame_number
from pmu_stream.simulation import simulate, simulate_field
from pmu_stream.synthetic.field.faults import Fault
from pmu_stream.synthetic.field.simulator import fault_subjects
from state_estimators.methods import METHODS
from state_estimators.protocol import Quality
from topology.grid import components
from topology.loading import load_system
from user_files.errors import InputError

START = 1_767_225_600
HEALED, RECOVERY, FRAMES = 60, 30, 110
WORLDS = 48  # recordings, which the schedules take in turn
WIDE_DEADLINE_MS = 300
SETTLING_S = 0.2  # after a switching, besides the links' delay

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


def field_data(system, seed, switching=(), *, as_in_papers=False, reported=False, frames=FRAMES):
    """Samples and truth. `as_in_papers`, they have the papers' white noise in place of fixed errors."""
    if as_in_papers:
        fixed = ("voltage_transformer", "current_transformer", "resistance", "reactance", "charging")
        exact = system.spec.uncertainty.model_copy(update=dict.fromkeys(fixed, 0.0))
        system = replace(system, spec=system.spec.model_copy(update={"uncertainty": exact}))
    simulator, random = (
        simulate_field(system, seed=seed, start=START, faults=switching),
        np.random.default_rng(seed),
    )
    samples, truth, sigma = [], [], system.sigma(system.channels)
    for sample, voltage in islice(simulator, frames):
        if as_in_papers:
            noise = sigma * (random.normal(size=(len(sigma), 2)) @ [1, 1j])
            sample = replace(sample, phasors=simulator.true_phasors() + noise)
        if reported:
            closed = zip(system.grid.end_names, simulator.true.grid.branches.in_service.tolist(), strict=True)
            sample = replace(sample, breakers={ends[0]: state for ends, state in closed})
        samples.append(sample)
        truth.append(voltage)
    return samples, np.array(truth)


def candidates(system, kind, random):
    """What a switching may befall, in random order. A split leaves a generator and a PMU on each island."""
    if kind != "split":
        yield from ([subject] for subject in random.permutation(fault_subjects(system, kind)).tolist())
        return
    grid = system.grid
    ends, generators = grid.branches.ends, grid.generators
    generates = np.isin(np.arange(grid.bus_count), generators.bus[generators.power.real > 0])
    pmus = [grid.position[pmu.bus] for pmu in system.pmus]
    for _ in range(1000):
        inside = np.arange(grid.bus_count) == random.choice(np.flatnonzero(generates))
        for _ in range(random.integers(grid.bus_count // 2)):
            inside[ends[random.choice(np.flatnonzero(inside[ends].sum(axis=1) == 1))]] = True
        cut = grid.branches.in_service & (inside[ends].sum(axis=1) == 1)
        part = components(grid.bus_count, ends[grid.branches.in_service & ~cut])
        if len(set(part[generates]) & set(part[pmus])) == len(set(part)) > 1:
            yield [grid.end_names[branch][0] for branch in np.flatnonzero(cut)]


def unwatched_ends(system, faults):
    """The places of the buses that have no PMU and lose a line."""
    simulator = simulate_field(system, seed=0, start=START, faults=[replace(f, start_s=0) for f in faults])
    next(simulator)
    branches = system.grid.branches
    opened = branches.in_service & ~simulator.true.grid.branches.in_service
    return tuple(set(branches.ends[opened].ravel()) - {system.grid.position[pmu.bus] for pmu in system.pmus})


@dataclass(frozen=True)
class World:
    story: str
    samples: list
    truth: np.ndarray
    switchings: tuple = ()  # their frames
    unsure_buses: tuple = ()  # between those: a stopped current may just be a lost load

    def judged(self, settling_frames):
        """(frames, buses): the rows that the manual vouches for."""
        judged = np.ones(self.truth.shape, bool)
        for frame in self.switchings:
            judged[frame : frame + settling_frames] = False
        if self.unsure_buses:
            judged[slice(*self.switchings), self.unsure_buses] = False
        return judged


def world(system, method, number):
    """What the grid does, for each method within what it claims to follow."""
    if method not in ("hybrid", "fused"):
        return World("walk", *simulated(system, FRAMES, "walk", number))
    if number % 2 == 0:
        if method == "hybrid":
            return World("field", *field_data(system, number))
        scenario = ("constant", "off-nominal", "swing", "walk")[number // 2 % 4]
        return World(scenario, *simulated(system, FRAMES, scenario, number))
    random, kind = np.random.default_rng([number, 1]), ("trip", "dead", "island", "split")[number // 2 % 4]
    start, reported = random.integers(5, HEALED - 20), bool(number // 8 % 2)
    end = random.integers(start + 15, HEALED + 1)
    for subjects in candidates(system, kind, random):
        with suppress(InputError):  # the grid has no power flow without it
            span = start / system.rate, end / system.rate
            faults = [Fault("trip" if kind == "split" else kind, name, None, *span) for name in subjects]
            data = field_data(system, number, faults, as_in_papers=method == "fused", reported=reported)
            story = f"{'reported' if reported else 'unreported'} {kind}:{','.join(subjects)}"
            unsure = () if reported else unwatched_ends(system, faults)
            return World(f"{story} from frame {start} to {end}", *data, (start, end), unsure)
    raise ValueError(f"this grid bears no {kind}")


def random_faults(system, random):
    def fault():
        start = int(random.integers(3, HEALED - 5))
        span = start, int(random.integers(start + 1, HEALED + 1))
        area = str(random.choice(system.area_names))
        side = frozenset(name for name in system.area_names if name == area or random.random() < 0.3)
        kinds = [
            BadLinks(*span, loss=random.uniform(0, 0.6)),
            BadLinks(*span, random.uniform(0, 0.2), random.uniform(0, 0.5), random.uniform(0.005, 0.15)),
            Distance(*span, random.uniform(0.04, 0.2)),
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


def scores(system, network, truth, judged):
    """Every judged row's error, in per unit and in its own deviations, and its quality."""
    errors, sigmas, qualities = [], [], []
    for area in system.areas:
        publications = network.published[area.name]
        for frame, publication in zip(frames_of(system, publications), publications, strict=True):
            report, true, rows = publication.report, truth[frame, area.bus_rows], judged[frame, area.bus_rows]
            errors.append(np.abs(report.voltage - true)[rows])
            magnitude = np.abs(report.voltage) - np.abs(true)
            # A dead bus has no angle, and may be given with no deviation.
            angle = np.angle(report.voltage * true.conj(), deg=True) * (np.abs(true) > 0)
            deviations = np.maximum([report.vm_std, report.va_std_deg], 1e-9)
            sigmas.append((np.abs([magnitude, angle]) / deviations).T[rows])
            qualities.append(report.quality[rows])
    return np.concatenate(errors), np.concatenate(sigmas), np.concatenate(qualities)


def healed(truth):
    return np.indices(truth.shape)[0] >= HEALED + RECOVERY


@cache
def undisturbed(name, method, number):
    system = system_named(name)
    made = world(system, method, number)
    errors, _, _ = scores(system, run_network(system, method, made.samples), made.truth, healed(made.truth))
    return made, np.sqrt(np.mean(errors**2))


def order_violations(system, network, faults):
    for name, publications in network.published.items():
        deadline_s = network.agents[name].deadline_s
        open_frames = round(deadline_s * system.rate) - 1  # which die with the area
        crashes = [c for c in faults if isinstance(c, Crash) and c.area == name]
        down = {f for c in crashes for f in range(c.start - open_frames, c.end)}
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
        if any(p.report.arrival is not None and p.at - p.report.arrival > deadline_s for p in publications):
            yield f"{name} missed a deadline"


def try_schedule(name, method, seed):
    system, random = system_named(name), np.random.default_rng(seed)
    made, usual_error = undisturbed(name, method, seed % WORLDS)
    faults = random_faults(system, random)
    delay_s = 0
    if METHODS[method].overlaps and random.random() < 0.5:  # a wide network, which never heals
        system, delay_s = with_deadline(system, WIDE_DEADLINE_MS), random.uniform(0.04, 0.2)
        faults.append(Distance(0, 2 * FRAMES, delay_s))
    network = run_network(system, method, made.samples, *faults, seed=seed)
    judged = made.judged(round((SETTLING_S + delay_s) * system.rate))

    violations = list(order_violations(system, network, faults))
    errors, sigmas, quality = scores(system, network, made.truth, judged)
    late_errors, _, late_quality = scores(system, network, made.truth, healed(made.truth))
    outcome = Outcome(
        violations,
        coverage=float(np.mean(sigmas <= 1.96)),
        worst_sigmas=float(sigmas[np.isin(quality, (Quality.OK, Quality.DEAD))].max()),
        recovery=float(np.sqrt(np.mean(late_errors**2)) / usual_error),
    )
    checks = {
        "a value is not finite": np.isfinite(errors).all() and np.isfinite(sigmas).all(),
        "an honest area sent an invalid message": network.invalid_messages == 0,
        # Fixed errors are drawn once, and shared by most buses: a sound run may miss at all of them.
        f"coverage is {outcome.coverage:.2f}": outcome.coverage >= 0.7 or method == "hybrid",
        f"the median row is {np.median(sigmas):.1f} deviations out": np.median(sigmas) <= 2.5,
        f"a row marked ok is {outcome.worst_sigmas:.1f} deviations out": outcome.worst_sigmas <= 7,
        f"the error after healing is {outcome.recovery:.2f} times the usual": outcome.recovery <= 2,
        "buses are still marked after healing": np.mean(late_quality > 0) <= 0.05,
    }
    violations += [f"{fault} in {made.story}, under {faults}" for fault, holds in checks.items() if not holds]
    return outcome

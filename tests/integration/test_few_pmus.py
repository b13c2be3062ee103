"""`hybrid` on a handful of PMUs: against the truth, a wrong case, and what `check` expects."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

import gridhorizon
from pmu_stream.simulation import simulate_field
from pmu_stream.synthetic.field.thinning import thinned
from topology.loading import load_system
from topology.planning.outlook import outlook


def few(count, name="ieee118-field"):
    return thinned(load_system(name), count)


def estimated(system, seed, frames, *, case=None):
    """The last frame's errors and reported deviations, along and across each voltage, and its quality."""
    samples, truth = zip(*islice(simulate_field(system, "field", seed=seed, start=0), frames), strict=True)
    times, phasors = [sample.time for sample in samples], [sample.phasors for sample in samples]
    found = gridhorizon.estimate(case or system, times, phasors, method="hybrid")
    error = (found.voltage[-1] - truth[-1]) * np.exp(-1j * np.angle(truth[-1]))
    deviation = np.c_[found.vm_std[-1], np.radians(found.va_std_deg[-1]) * found.vm_pu[-1]]
    return np.c_[error.real, error.imag], deviation, found.quality[-1]


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def with_loads_times(system, factor):
    grid = system.grid
    buses = replace(grid.buses, load=factor * grid.buses.load)
    generators = replace(grid.generators, power=factor * grid.generators.power)
    return replace(system, grid=replace(grid, buses=buses, generators=generators))


@pytest.mark.parametrize("factor", [0.5, 2])
def test_a_case_with_half_or_double_the_loads_harms_no_measured_bus_and_stays_honest(factor):
    system = few(12)
    right, wrong, scores = [], [], []
    for seed in (1, 2):
        error, _, quality = estimated(system, seed, 40)
        right.append(error[quality == "ok"])
        error, deviation, its_quality = estimated(system, seed, 40, case=with_loads_times(system, factor))
        assert (its_quality == quality).all()
        wrong.append(error[quality == "ok"])
        scores.append((error / deviation)[quality == "inferred"])
    assert rms(np.vstack(wrong)) < 1.15 * rms(np.vstack(right))
    assert 0.4 < rms(np.vstack(scores)) < 1.5


@pytest.mark.parametrize(("name", "count"), [("ieee14", 1), ("ieee118-field", 12)])
def test_check_foretells_which_buses_are_inferred_and_how_well(name, count):
    system = few(count, name)
    expected = outlook(system)
    errors, _, qualities = zip(*(estimated(system, seed, 24) for seed in range(4)), strict=True)
    assert sorted(system.buses[qualities[0] == "ok"]) == expected.measured_buses
    assert sorted(system.buses[qualities[0] == "inferred"]) == expected.inferred_buses
    for quality, deviation in (("ok", expected.measured_rms_std), ("inferred", expected.inferred_rms_std)):
        assert 0.5 < rms(np.array(errors)[:, qualities[0] == quality]) / deviation < 1.5

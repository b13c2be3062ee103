import numpy as np
import pytest

from tests.topology.small_grids import write_system
from topology.channels import channels_by_bus, measurement_matrix
from topology.loading import load_system
from topology.planning.assessment import assess

ALL = {"A": range(1, 15)}


def deviations(system, channels):
    weighted = measurement_matrix(system.grid, channels).toarray() / system.sigma(channels)[:, None]
    real = np.block([[weighted.real, -weighted.imag], [weighted.imag, weighted.real]])
    return np.sqrt(np.linalg.inv(real.T @ real).diagonal()[: system.grid.bus_count])


@pytest.mark.parametrize("name", ["ieee14-minimal", "ieee118"])
def test_deviations_and_the_best_next_pmu_equal_dense_algebra(name):
    system = load_system(name)
    found = assess(system)
    np.testing.assert_allclose(
        [bus.vm_std for bus in found.buses], deviations(system, system.channels), rtol=1e-6
    )
    rms_with = {
        bus: np.sqrt(np.mean(deviations(system, [*system.channels, *channels]) ** 2))
        for bus, channels in channels_by_bus(system.grid).items()
        if bus not in [pmu.bus for pmu in system.pmus]
    }
    assert [pmu.bus for pmu in found.next_pmus] == sorted(rms_with, key=rms_with.get)[:5]
    assert found.next_pmus[0].rms_std == pytest.approx(min(rms_with.values()))


def test_critical_means_that_the_rank_falls_without_it():
    system = load_system("ieee118-minimal")
    found = assess(system)
    h = (system.h.toarray() != 0) * 1.0
    for row in np.flatnonzero(h.sum(axis=1) == 2):
        h[row, h[row].argmax()] = -1  # a line without charging

    def matters(rows):
        return np.linalg.matrix_rank(h[rows].T @ h[rows], hermitian=True) < 118

    expected = [c.name for c in system.channels if matters([other != c for other in system.channels])]
    assert [critical.channel for critical in found.critical_measurements] == expected
    expected = [pmu.bus for pmu in system.pmus if matters([c.bus != pmu.bus for c in system.channels])]
    assert [critical.bus for critical in found.critical_pmus] == expected


def test_what_is_unobservable_gets_no_deviation_and_a_cure(tmp_path):
    found = assess(load_system(write_system(tmp_path, ALL, [2, 7, 9])))
    assert (
        found.unobservable_buses == [bus.bus for bus in found.buses if bus.vm_std is None] == [6, 11, 12, 13]
    )
    assert found.missing_pmus == [found.next_pmus[0].bus] == [6]
    assert found.next_pmus[0].newly_observable_buses == [6, 11, 12, 13]


def test_a_bus_seen_only_through_a_zero_injection(tmp_path):
    found = assess(load_system(write_system(tmp_path, ALL, [2, 6, 9], "zero_injection = [7]")))
    assert found.observable and not found.areas[0].locally_observable
    assert found.zero_injection_dependent_buses == [8]
    assert 0.003 < found.buses[7].vm_std < 0.01


def test_no_pmus_at_all(tmp_path):
    found = assess(load_system(write_system(tmp_path, ALL, [])))
    assert (found.rms_std, len(found.missing_pmus)) == (None, 4)


def test_bounds_that_exclude_the_cases_voltages(tmp_path):
    path = write_system(tmp_path, ALL, [2, 6, 7, 9], "bounds = { real = [0, 2], imag = [-0.28, 1] }")
    assert "`bounds` exclude the case's own voltage at buses 14." in assess(load_system(path)).warnings

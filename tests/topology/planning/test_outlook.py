from dataclasses import replace

import numpy as np
import pytest

from tests.topology.small_grids import write_system
from topology.loading import load_system
from topology.planning.outlook import outlook

ALL = {"A": range(1, 15)}


def expected(folder, pmus, keys=""):
    return outlook(load_system(write_system(folder, ALL, pmus, keys)))


def test_a_lone_pmu_is_as_good_as_its_transformers_and_its_line(tmp_path):
    """Bus 8 hangs on bus 7 by a pure reactance, so V7 = V8 - jX I. The case has next to no say."""
    keys = (
        "[uncertainty]\nvoltage_transformer = 1e-4\ncurrent_transformer = 0.01\nreactance = 0.02\nload = 10"
    )
    found = expected(tmp_path, [8], keys)
    drop = 1.09 - 1.0615
    assert found.measured_buses == [7, 8]
    assert found.buses[7].vm_std == pytest.approx(1.09e-4, rel=0.01)
    assert found.buses[7].va_std_deg == pytest.approx(np.degrees(1e-4), rel=0.01)
    by_hand = np.linalg.norm([1.09e-4, 0.01 * drop, 0.02 * drop, 0.001 * 0.17615])
    assert found.buses[6].vm_std == pytest.approx(by_hand, rel=0.02)


def test_each_next_pmu_gives_what_is_promised_and_the_first_is_the_best(tmp_path):
    found, pmus = expected(tmp_path, [2]), [2]
    alone = {bus: expected(tmp_path, [2, bus]).rms_std for bus in range(1, 15) if bus != 2}
    assert found.next_pmus[0].bus == min(alone, key=alone.get)
    measured = found.measured_buses
    for step in found.next_pmus:
        pmus.append(step.bus)
        then = expected(tmp_path, pmus)
        assert step.rms_std == pytest.approx(then.rms_std, rel=1e-5)
        assert (measured := sorted(measured + step.newly_measured_buses)) == then.measured_buses


def test_scada_counts_in_the_areas_that_name_a_source(tmp_path):
    system = load_system(write_system(tmp_path, {"A": range(1, 6), "B": range(6, 15)}, [2]))

    def with_sources(*sources):
        areas = [a.model_copy(update={"scada": s}) for a, s in zip(system.spec.area, sources, strict=True)]
        return outlook(replace(system, spec=system.spec.model_copy(update={"area": areas})))

    none, one, both = with_sources(None, None), with_sources("in", None), with_sources("in", "in")
    assert one.scada_areas == ["A"]
    assert none.rms_std > one.rms_std > both.rms_std == pytest.approx(none.rms_std_with_scada)


def test_nothing_is_promised_where_no_pmu_gives_the_angle(tmp_path):
    found = expected(tmp_path, [])
    assert (found.rms_std, found.measured_buses) == (None, [])
    assert {bus.vm_std for bus in found.buses} == {None}


def test_a_feeder_shows_the_bus_beyond_the_one_branch_with_no_channel(tmp_path):
    path = write_system(tmp_path, ALL, [])
    block = '\n[[pmu]]\nbus = 14\nchannels = ["V14", "I14-9", "I14:load"]\n'
    path.write_text(path.read_text() + block)
    found = outlook(load_system(path))
    assert found.measured_buses == [9, 13, 14]
    assert found.buses[12].vm_std < 0.003

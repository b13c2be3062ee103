import tomllib

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rigs.raw_cases import raw_text
from topology.formats.matpower_script import parse_matpower
from topology.formats.matpower_writer import matpower_text
from topology.formats.psse import parse_raw
from topology.loading import load_system
from topology.system_file.spec import SystemSpec
from topology.system_file.writing import system_toml


@given(st.text(min_size=1, max_size=20))
def test_a_system_file_reads_back_whatever_its_text(text):
    signals = {
        "map": {text: {"phases": ["A", "B", "C"], "polarity": -1}},
        "breakers": {"1-2#2": {"digital": ["a"]}},
    }
    spec = SystemSpec.model_validate(
        {"case": text, "frequency": 50, "rate": 25, "base_kv": {1: 132.0}, "coordinates": {1: (0.5, -2)}}
        | {"noise": {"voltage": 1e-5}, "area": [{"name": "Süd", "buses": list(range(99)), "source": [text]}]}
        | {"pmu": [{"bus": 1, "station": text, **signals}, {"bus": 2}]}
    )
    assert SystemSpec.model_validate(tomllib.loads(system_toml(spec))) == spec


def test_a_grid_reads_back_even_when_cut_from_a_larger_one():
    whole = parse_raw(raw_text(), "made.raw")
    without_generators = whole.part(np.array([0, 1, 2, 3]), np.array([1]))
    for grid in (whole, without_generators, *(area.grid for area in load_system("ieee118").areas)):
        again = parse_matpower(matpower_text(grid), "again.m")
        assert (again.position, again.end_names) == (grid.position, grid.end_names)
        np.testing.assert_allclose(again.admittance, grid.admittance, rtol=1e-13)
        np.testing.assert_allclose(
            again.bus_admittance().toarray(), grid.bus_admittance().toarray(), rtol=1e-13
        )
        np.testing.assert_allclose(again.buses.load, grid.buses.load, rtol=1e-13)

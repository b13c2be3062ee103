import shutil
import sys
import zipfile

import numpy as np
import pytest

from topology.formats.cases import read_case
from topology.power_flow import solve_power_flow
from topology.stored_solution import unbalanced_buses
from user_files.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
pypowsybl = pytest.importorskip("pypowsybl")

from rigs.powsybl_cases import power_flow_error, saved  # noqa: E402

UCTE = """##C 2007.05.01
##N
##ZFR
FNORD_11              0 3 400.00 0.00000 0.00000 -100.00 0.00000
FSUD__11              0 0        100.000 0.00000 0.00000 0.00000
##L
FNORD_11 FSUD__11 1 0 0.0000 40.000 0.000000   1000
"""


def example(name):
    return getattr(pypowsybl.network, f"create_{name}")()


@pytest.mark.parametrize(
    ("name", "form", "tolerance_pu"),
    [
        ("micro_grid_be_network", "XIIDM", 1e-8),  # three windings, phase shifts, boundary lines
        ("ieee14", "XIIDM", 1e-8),  # lines between different nominal voltages
        ("eurostag_tutorial_example1_with_tie_lines_and_areas", "CGMES 2.4.15", 1e-8),
        ("four_substations_node_breaker_network", "CGMES 3", 1e-4),  # switches, DC lines, an SVC
    ],
)
def test_the_power_flow_equals_powsybls(tmp_path, name, form, tolerance_pu):
    path = saved(example(name), form, tmp_path / "grid")
    assert power_flow_error(path) < tolerance_pu
    assert not unbalanced_buses(read_case(path))


def test_a_line_that_is_open_at_one_end_still_draws_its_charging_current(tmp_path):
    network = example("eurostag_tutorial_example1_network")
    network.update_lines(id="NHV1_NHV2_2", connected2=False)
    path = saved(network, "XIIDM", tmp_path / "grid")
    assert power_flow_error(path) < 1e-8
    grid, line = read_case(path), network.get_lines().loc["NHV1_NHV2_2"]
    assert grid.branches.is_transformer.tolist() == [True, False, False, True]
    [row] = np.flatnonzero(~grid.branches.in_service)
    drawn = (
        100 * np.abs(grid.buses.voltage[grid.branches.ends[row]]) ** 2 * grid.branches.open_draw[row].conj()
    )
    np.testing.assert_allclose(drawn, [complex(line.p1, line.q1), 0], atol=1e-6)


def test_a_bus_keeps_its_number_when_the_rest_of_the_model_changes(tmp_path):
    def numbers():
        network.save(tmp_path / "grid.xiidm", "XIIDM")
        grid = read_case(tmp_path / "grid.xiidm")
        return dict(zip(grid.buses.name, grid.buses.number.tolist(), strict=True))

    network = example("four_substations_node_breaker_network")
    before = numbers()
    network.remove_elements(["LD1", "GH1", "S2VL1_BBS"])
    after = numbers()
    busbars = ("S1VL2_BBS1", "S1VL2_BBS2", "S3VL1_BBS")
    assert [after[name] for name in busbars] == [before[name] for name in busbars]


def test_ucte_against_the_formula_of_a_lossless_line(tmp_path):
    (tmp_path / "grid.UCT").write_bytes(UCTE.replace("\n", "\r\n").encode("utf-16"))
    grid = read_case(tmp_path / "grid.UCT")
    assert (grid.buses.name.tolist(), grid.frequency_hz) == (["FNORD_11", "FSUD__11"], 50)
    assert grid.branches.rating * grid.base_mva == pytest.approx(3**0.5 * 380)
    angle = np.arcsin(2 * 100 * 40 / 400**2) / 2
    np.testing.assert_allclose(380 * solve_power_flow(grid), [400, 400 * np.cos(angle) * np.exp(-1j * angle)])


def test_profiles_may_be_zipped_one_by_one_in_a_folder(tmp_path):
    path = saved(example("eurostag_tutorial_example1_network"), "CGMES 3", tmp_path / "grid")
    with zipfile.ZipFile(path) as flat, zipfile.ZipFile(tmp_path / "nested.zip", "w") as nested:
        for name in flat.namelist():
            with nested.open(f"model/{name}.zip", "w") as member, zipfile.ZipFile(member, "w") as inner:
                inner.writestr(name, flat.read(name))
        shutil.move(flat.extract(name, tmp_path), tmp_path / "profile.xml")
    assert (read_case(tmp_path / "nested.zip").bus_admittance() != read_case(path).bus_admittance()).nnz == 0
    with pytest.raises(InputError, match="one profile of a CGMES model"):
        read_case(tmp_path / "profile.xml")


@pytest.mark.parametrize("name", ["grid.zip", "grid.xiidm", "grid.uct"])
def test_refusals(tmp_path, monkeypatch, name):
    (tmp_path / name).write_text("<nothing/>")
    with pytest.raises(InputError, match=r"cannot read it|zip is damaged"):
        read_case(tmp_path / name)
    monkeypatch.setitem(sys.modules, "pypowsybl", None)
    with pytest.raises(InputError, match="pip install pypowsybl"):
        read_case(tmp_path / name)

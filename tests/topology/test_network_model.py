import numpy as np
import pytest
from pypower.api import case118, ext2int, makeYbus

from tests.topology.small_grids import grid_of, network
from topology.channels import channels_by_bus, measurement_matrix
from topology.loading import load_system
from user_files.errors import InputError


def test_h_equals_pypowers_branch_admittances_with_phase_shifters():
    case = case118()
    case["branch"][[7, 20], 9] = 12, -30
    case["branch"][20, 8] = 1.04
    case["branch"][33, 10] = 0
    for table, columns in (("bus", 1), ("gen", 1), ("branch", 2)):
        case[table][:, :columns] = 5000 - 7 * case[table][:, :columns]
    grid, inner = grid_of(case), ext2int(case)
    y_bus, y_from, y_to = makeYbus(inner["baseMVA"], inner["bus"], inner["branch"])
    by_name = {channel.name: channel for group in channels_by_bus(grid).values() for channel in group}
    for end, expected in enumerate((y_from, y_to)):
        channels = [by_name[f"I{names[end]}"] for row, names in enumerate(grid.end_names) if row != 33]
        np.testing.assert_allclose(
            measurement_matrix(grid, channels).toarray(), expected.toarray(), rtol=1e-12
        )
    np.testing.assert_allclose(grid.bus_admittance().toarray(), y_bus.toarray(), rtol=1e-12)


def test_the_areas_matrices_are_the_rows_of_the_whole():
    system = load_system("ieee118")
    voltage = system.grid.buses.voltage
    for area in system.areas:
        np.testing.assert_allclose(area.h @ area.grid.buses.voltage, (system.h @ voltage)[area.channel_rows])


def test_circuits_are_numbered_in_file_order_in_service_or_not():
    case = network([(1, 2), (2, 1), (2, 3), (1, 2)])
    case["branch"][0, 10] = 0
    case["bus"][2, 1] = 4
    grid = grid_of(case)
    assert [channel.name for channel in channels_by_bus(grid)[2]] == ["V2", "I2-1#2", "I2-1#3"]
    assert grid.isolated == {3}


def test_dead_islands_are_left_out_and_live_ones_kept():
    grid = grid_of(network([(1, 2), (3, 4), (5, 6)], buses=[1, 2, 3, 4, 5, 6, 7], generators=[1, 6]))
    assert (grid.buses.number.tolist(), grid.isolated) == ([1, 2, 5, 6], {3, 4, 7})


@pytest.mark.parametrize("base_mva", [0.1, 1, 100, 1000])
def test_a_tie_is_negligible_beside_its_lines_on_any_base(base_mva):
    case = network([(1, 2), (2, 3), (3, 4)])
    case["baseMVA"], case["branch"][:, 2:4] = (
        base_mva,
        np.array([[0, 2e-3], [0, 0], [0, 0.1]]) * base_mva / 100,
    )
    grid = grid_of(case)
    assert (grid.ties, grid.branches.impedance[1] * 100 / base_mva) == ((1,), pytest.approx(2e-6j))


def test_a_branch_from_a_bus_to_itself_is_its_shunt():
    case = network([(1, 2), (2, 2)])
    case["branch"][1, 4] = 0.3
    grid = grid_of(case)
    assert len(grid.end_names) == 1
    np.testing.assert_allclose(grid.buses.shunt, [0, 0.3j], atol=1e-14)


def test_too_many_buses_are_refused(monkeypatch):
    monkeypatch.setattr("topology.formats.assembly.MAX_BUSES", 2)
    with pytest.raises(InputError, match="3 buses, and the limit is 2"):
        grid_of(network([(1, 2), (2, 3)]))

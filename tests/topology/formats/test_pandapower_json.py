import json
import sys

import numpy as np
import pytest

from topology.formats.cases import read_case
from topology.power_flow import solve_power_flow
from user_files.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture
def pandapower():
    return pytest.importorskip("pandapower")


def substation(pp):
    net = pp.create_empty_network(sn_mva=50, f_hz=50)
    for index, kv in {0: 110, 3: 110, 4: 110, 7: 20, 8: 10, 9: 20, 12: 20, 13: 20, 14: 20}.items():
        pp.create_bus(net, kv, index=index, in_service=index != 12)
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    for ends in ((0, 3), (3, 0), (0, 4)):
        pp.create_line(net, *ends, 20, "149-AL1/24-ST1A 110.0", in_service=ends != (0, 4))
    pp.create_switch(net, 0, 1, "l", closed=False)
    pp.create_switch(net, 3, 4, "b")
    pp.create_switch(net, 7, 9, "b", closed=False)
    pp.create_transformer3w(net, 4, 7, 8, "63/25/38 MVA 110/20/10 kV", tap_pos=2)
    pp.create_transformer(net, 3, 9, "25 MVA 110/20 kV", tap_pos=-3)
    pp.create_line(net, 9, 12, 5, "NA2XS2Y 1x185 RM/25 12/20 kV")
    for bus in (7, 8, 9):
        pp.create_load(net, bus, 6, 2)
    pp.create_switch(net, 7, 13, "b", z_ohm=0.5)
    pp.create_sgen(net, 13, 3)
    pp.create_shunt(net, 8, -2)
    return net


def test_the_power_flow_equals_pandapowers_with_the_users_own_buses(pandapower, tmp_path):
    net = substation(pandapower)
    pandapower.to_json(net, tmp_path / "net.json")
    grid = read_case(tmp_path / "net.json")
    assert grid.buses.number.tolist() == [0, 3, 4, 7, 8, 9, 13, 1_000_001]
    assert (grid.isolated, grid.internal, grid.frequency_hz) == ({12, 14}, {1_000_001}, 50)
    opened = [
        names[0] for names, closed in zip(grid.end_names, grid.branches.in_service, strict=True) if not closed
    ]
    assert opened == ["3-0#2", "0-4", "7-9"]
    pandapower.runpp(net, numba=False, calculate_voltage_angles=True)
    solved = net.res_bus.drop([12, 14])
    expected = solved.vm_pu * np.exp(1j * np.radians(solved.va_degree))
    np.testing.assert_allclose(solve_power_flow(grid)[:7], expected, atol=2e-5)  # the tie's own drop


def test_modules_that_the_file_names_are_not_imported(pandapower, tmp_path, monkeypatch):
    (tmp_path / "named_by_the_file.py").write_text("class Thing: pass\n")
    monkeypatch.syspath_prepend(tmp_path)
    document = json.loads(pandapower.to_json(substation(pandapower)))
    document["_object"]["extra"] = {"_module": "named_by_the_file", "_class": "Thing", "_object": "{}"}
    document["_object"]["bus"]["_module"] = "named_by_the_file"
    (tmp_path / "net.json").write_text(json.dumps(document))
    assert read_case(tmp_path / "net.json").bus_count == 8
    assert "named_by_the_file" not in sys.modules


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("[1]", "not a pandapower"),
        ("{\n,", "line 2"),
        ('{"_class": "pandapowerNet", "_object": {}}', r"pip install pandapower"),
    ],
)
def test_refusals_without_pandapower(tmp_path, monkeypatch, text, said):
    monkeypatch.setitem(sys.modules, "pandapower", None)
    (tmp_path / "net.json").write_text(text)
    with pytest.raises(InputError, match=said):
        read_case(tmp_path / "net.json")

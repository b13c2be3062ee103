"""Systems made in memory are the ones that the commands and files give."""

import copy
import json
from dataclasses import asdict

import numpy as np
import pandapower
import pandapower.networks
import pandas as pd
import pytest
from pypower.api import case14, ppoption, runpf

import gridhorizon as api
from rigs.commands import gridhorizon


def test_a_matpower_dict_gives_pypowers_voltages_and_flows():
    system = api.init(case14(), 2, frequency=60, noise={"voltage": 1e-6, "current": 1e-6})
    result = api.estimate(system, api.simulate(system, frames=2), method="wls")
    solved = runpf(case14(), ppoption(VERBOSE=0, OUT_ALL=0))[0]
    np.testing.assert_allclose(
        result.voltage_table()[["vm_pu", "va_deg"]][:14], solved["bus"][:, 7:9], atol=1e-3
    )
    flows = result.flow_table()[["p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar"]]
    np.testing.assert_allclose(flows[:20], solved["branch"][:, 13:17], atol=0.01)


def test_a_pandapower_net_is_left_alone_and_survives_saving(tmp_path):
    net = pandapower.networks.example_simple()
    before = copy.deepcopy(net)
    system = api.init(net, keys="secrets")
    assert pandapower.toolbox.nets_equal(net, before)
    assert system.frequency == 50
    api.save_system(system, tmp_path / "grid.toml")
    saved = api.load_system(tmp_path / "grid.toml")
    assert (saved.spec.case, saved.spec.method, saved.channels) == ("grid-case.m", "hybrid", system.channels)
    np.testing.assert_allclose(saved.h.toarray(), system.h.toarray())
    pandapower.runpp(net)
    np.testing.assert_allclose(abs(api.simulate(saved, frames=1).truth[0]), net.res_bus.vm_pu, atol=1e-5)


def test_init_and_check_are_the_commands(tmp_path):
    case = api.load_system("ieee14").path.with_name("ieee14.m")
    (tmp_path / "pmus.txt").write_text("2\n9\n")
    gridhorizon("init", case, "--areas", 2, "--pmus", "pmus.txt", "-o", "a.toml", cwd=tmp_path)
    with pytest.warns(api.InputWarning, match="60 is assumed; `frequency` sets it"):
        system = api.init(case, 2, pmus=pd.DataFrame({"Bus": [2, 9]}))
    written = api.load_system(tmp_path / "a.toml")
    assert system.spec.model_dump(exclude={"case"}) == written.spec.model_dump(exclude={"case"})
    found = api.check(system)
    assert json.loads(gridhorizon("check", written.path, "--json").stdout) == {"format": 1, **asdict(found)}
    assert "Buses: 14, branches: 20" in str(found)
    assert found.bus_table().vm_std.tolist() == [bus.vm_std for bus in found.hybrid.buses]


def test_numpys_and_pandas_values_do_as_keys():
    areas = {"N": np.arange(1, 6), "S": {"buses": range(6, 15), "http": "127.0.0.1:9"}}
    base_kv = {bus: np.float64(138) for bus in np.arange(1, 15)}
    system = api.build_system(case14(), areas=areas, pmus=pd.Series([2, 6]), frequency=50, base_kv=base_kv)
    assert (system.area("S").own_count, system.rate, system.grid.buses.base_kv[0]) == (9, 25, 138)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ({"pmus": [99]}, "pmus: the case has no bus 99"),
        ({"pmus": 3}, "pmus: this is not a list"),
        ({"pmus": [{"bus": 2, "chanels": []}]}, "Did you mean 'channels'"),
        ({"areas": {"A": [1, 2]}}, "in no area"),
        ({"areas": 3}, "`init` makes areas"),
        ({"frequency": None}, "does not say 50 or 60"),
        ({"rate": 0}, "rate"),
        ({"nosie": {}}, "Did you mean 'noise'"),
        ({"method": "hybird"}, "Did you mean 'hybrid'"),
        ({"case": {"bus": []}}, "baseMVA is missing"),
        ({"case": [1]}, "a list is not a grid"),
    ],
)
def test_what_is_wrong_is_named(arguments, said):
    with pytest.raises(api.InputError, match=said):
        api.build_system(**{"case": case14(), "pmus": [2], "frequency": 60} | arguments)


def test_messages_name_arguments_and_not_flags():
    with pytest.raises(api.InputError, match=r"^new_pmus=False: .* List yours with `pmus`\.$"):
        api.init(case14(), new_pmus=False)


def test_saving_keeps_what_it_replaces(tmp_path):
    (tmp_path / "grid.toml").write_text("# mine")
    with pytest.warns(api.InputWarning, match="kept as"):
        api.save_system("ieee14", tmp_path / "grid.toml")
    assert (tmp_path / "grid.toml.1").read_text() == "# mine"

import shutil
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from area_agent.agent import Agent
from area_agent.in_process import run_in_process
from area_agent.plan import working_area
from area_agent.report import Report
from coordinator_free_net.keys import area_keys, viewer_keys
from gridhorizon.deployment.addressing import service_name
from pmu_stream.simulation import simulate
from rigs.commands import gridhorizon
from state_estimators.methods import METHODS
from state_estimators.protocol import Options
from tests.gridhorizon.deployment.systems import contents, deployed, varied
from topology.loading import load_system, system_from_spec
from topology.system_file.spec import UncertaintySpec
from topology.system_file.writing import system_toml

SYSTEM = varied("ieee118", zero_injection=[5, 9, 30, 38, 63, 64, 68, 71, 81], coordinates={1: (0, 1)})


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return deployed(SYSTEM, tmp_path_factory.mktemp("deployment"))


def bundle(root, name):
    return load_system(root / service_name(name) / "system.toml")


@pytest.mark.parametrize("method", ["hybrid", "fused", "mpmhe", "pmhe"])
def test_bundles_give_the_estimates_of_the_whole_file(root, method):
    method = METHODS[method]
    samples = [sample for sample, _ in islice(simulate(SYSTEM, "swing", seed=1, start=0), 8)]
    bundles = {name: bundle(root, name) for name in SYSTEM.area_names}
    agents = {
        name: Agent(own, working_area(own, method, name), method, Options(), live=False)
        for name, own in bundles.items()
    }
    for sample, reports in zip(samples, run_in_process(SYSTEM, samples, method, Options()), strict=True):
        for area in SYSTEM.areas:
            agents[area.name].take_sample(sample.for_area(area), 0)
        found = {}
        for name, agent in [*agents.items()] * 2:
            for output in agent.advance(0):
                if isinstance(output, Report):
                    found[name] = output
                else:
                    agents[output.receiver].take_message(output, 0)
        for name, expected in zip(SYSTEM.area_names, reports, strict=True):
            np.testing.assert_allclose(found[name].voltage, expected.voltage, atol=1e-9)
            np.testing.assert_allclose(found[name].vm_std, expected.vm_std, rtol=1e-6)
            np.testing.assert_array_equal(found[name].quality, expected.quality)


@pytest.mark.parametrize(("flags", "method"), [((), "hybrid"), (("--method", "PMHE"), "pmhe")])
def test_services_and_bundles_follow_the_files_method_and_keep_its_uncertainty(tmp_path, flags, method):
    system = varied(method="hybrid", uncertainty=UncertaintySpec(reactance=0.07))
    case, path = str(system.path.with_name(system.spec.case)), tmp_path / "system.toml"
    path.write_text(system_toml(system.spec.model_copy(update={"case": case})))
    gridhorizon("deploy", path, "--format", "systemd", "-o", tmp_path / "site", *flags)
    spec = bundle(tmp_path / "site", "A2").spec
    assert (spec.method, spec.uncertainty) == (method, system.spec.uncertainty)
    unit = (tmp_path / "site/gridhorizon-area-a2.service").read_text()
    assert f"--method {method}" in unit
    assert ("--calibration /var/lib/gridhorizon/area-a2/calibration" in unit) == (method == "hybrid")


@pytest.mark.parametrize("position", range(6))
def test_a_bundle_knows_its_own_buses_and_their_branches_and_no_more(root, position):
    block = SYSTEM.spec.area[position]
    own, cut = set(block.buses), bundle(root, block.name)
    pairs = [pair for pair in SYSTEM.buses[SYSTEM.grid.branches.ends].tolist() if own & set(pair)]
    known = {bus for pair in pairs for bus in pair}
    assert cut.buses[cut.grid.branches.ends].tolist() == pairs
    assert set(cut.buses.tolist()) == known
    assert cut.area_names == tuple(area.name for area in SYSTEM.spec.area if known & set(area.buses))
    assert {pmu.bus for pmu in cut.pmus} == own & {pmu.bus for pmu in SYSTEM.pmus}
    assert set(cut.spec.zero_injection) == own & set(SYSTEM.spec.zero_injection)
    assert [area.name for area in cut.spec.area if area.source or area.http] == [block.name]


def test_a_bundle_does_not_change_with_anything_beyond_its_tie_lines(root, tmp_path):
    grid = SYSTEM.grid
    foreign = ~np.isin(SYSTEM.buses, SYSTEM.area("A3").buses)
    inside = foreign[grid.branches.ends].all(axis=1)
    scale, beyond = 1 + 0.1 * foreign, ~np.isin(SYSTEM.buses, SYSTEM.area("A3").grid.buses.number)
    buses, generators = grid.buses, grid.generators
    changed = replace(
        grid,
        buses=replace(
            buses, load=buses.load * scale, shunt=buses.shunt + foreign, voltage=buses.voltage + beyond
        ),
        branches=replace(grid.branches, impedance=grid.branches.impedance * (1 + inside)),
        generators=replace(generators, power=generators.power + foreign[generators.bus]),
    )
    again = deployed(system_from_spec(SYSTEM.spec, changed, SYSTEM.path), tmp_path)
    for name, same in (("area-a3", True), ("area-a2", False)):
        assert ((again / name / "case.m").read_text() == (root / name / "case.m").read_text()) == same


def test_each_secret_is_in_one_file_and_neighbours_know_each_other(root, tmp_path):
    keys = {}
    for area in SYSTEM.areas:
        alone = shutil.copytree(root / service_name(area.name) / "keys", tmp_path / area.name)
        neighbours = [border.neighbour for border in area.borders]
        assert {path.stem for path in alone.glob("*.key")} == {area.name, *neighbours}
        keys[area.name] = area_keys(alone, area.name, neighbours)
    viewer = viewer_keys(root / "viewer/keys", SYSTEM.area_names)
    for own in (*keys.values(), viewer):
        assert all(keys[name].public == public for name, public in own.areas.items())
        (holder,) = [path for path, text in contents(root).items() if own.secret.decode() in text]
        assert (root / holder).stat().st_mode & 0o777 == 0o600
    assert all(own.viewers == {viewer.public} for own in keys.values())


def test_id_codes_base_voltages_and_dead_buses_survive_the_cut(tmp_path):
    plain = varied(base_kv=138.0)
    first, *others = plain.spec.pmu
    # The first PMU takes the last one's default code, and bus 99 is dead.
    pmus = [first.model_copy(update={"idcode": others[-1].bus}), *others]
    areas = [plain.spec.area[0].model_copy(update={"buses": [1, 2, 5, 99]}), *plain.spec.area[1:]]
    spec = plain.spec.model_copy(update={"pmu": pmus, "area": areas, "zero_injection": [7, 99]})
    system = system_from_spec(spec, replace(plain.grid, isolated=frozenset({99})), plain.path)
    deployed(system, tmp_path)
    bundles = [bundle(tmp_path, name) for name in system.area_names]
    assert {p.bus: p.idcode for cut in bundles for p in cut.pmus} == {p.bus: p.idcode for p in system.pmus}
    assert all((cut.grid.buses.base_kv == 138).all() for cut in bundles)
    assert load_system(tmp_path / "viewer/system.toml").buses.tolist() == system.buses.tolist()

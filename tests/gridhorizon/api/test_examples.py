"""The docstrings, the reference page and the example script do what they show."""

import doctest
import inspect
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import gridhorizon
from gridhorizon.launcher.ports import on_free_ports
from gridhorizon.shadowing import PACKAGES
from rigs.dashboard import StandIns

ROOT = Path(__file__).parents[3]
PAGE = (ROOT / "docs" / "python.md").read_text()
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
EXPORTED = {name: getattr(gridhorizon, name) for name in gridhorizon.__all__}
SHOWN = {
    name: thing
    for name, thing in EXPORTED.items()
    if inspect.isfunction(thing) or ">>>" in str(thing.__doc__)
}


@pytest.fixture
def running(tmp_path):
    with on_free_ports(gridhorizon.load_system("ieee14")) as system, StandIns(system):
        gridhorizon.save_system(system, tmp_path / "grid.toml")
        yield


def python(*arguments, cwd):
    return subprocess.run([sys.executable, *arguments], cwd=cwd, capture_output=True, text=True)


@pytest.mark.parametrize("name", ["gridhorizon", *SHOWN])
def test_a_docstring_has_an_example_that_runs(name, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    if name in ("subscribe", "status"):
        request.getfixturevalue("running")
    text = SHOWN.get(name, gridhorizon).__doc__
    example = doctest.DocTestParser().get_doctest(text, {"gridhorizon": gridhorizon}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted
    assert not failed


def test_the_reference_page_has_every_name_and_argument():
    assert [name for name in EXPORTED if not re.search(rf"`{name}\b", PAGE)] == []
    for name, thing in SHOWN.items():
        if name != "Estimates":
            shown = " ".join(line for line in PAGE.splitlines() if f"`{name}(" in line and line[0] == "|")
            assert set(inspect.signature(thing).parameters) <= set(re.findall(r"\w+", shown)), name


def test_the_reference_pages_examples_run(tmp_path, monkeypatch, running):
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in re.findall(r"```python\n(.*?)```", PAGE, re.S):
        exec(example, names)
    assert names["now"].quality.shape == (14,)


def test_the_example_script_finds_the_wrong_ratio_and_draws(tmp_path):
    done = python(ROOT / "examples" / "pandapower_to_plots.py", "out", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    faulty, worst = re.search(r"(V\d+) was made .*\n.*\n *(.*)", done.stdout).groups()
    assert worst.split()[:2] == [faulty, "ratio"]
    assert float(worst.split()[2]) == pytest.approx(15, abs=1)
    for name in ("estimates.png", "calibration.png"):
        assert (tmp_path / "out" / name).read_bytes().startswith(b"\x89PNG")
    assert len(gridhorizon.load_system(tmp_path / "out" / "case39.toml").buses) == 39


def test_the_version_is_the_projects():
    assert gridhorizon.__version__ == PROJECT["project"]["version"]


def test_reprs_are_short_on_a_large_system():
    system = gridhorizon.load_system("ieee118")
    day = gridhorizon.simulate(system, "field", frames=2, scada=True)
    stepper = gridhorizon.StepEstimator(system, method="wls")
    things = [
        *(system, system.grid, system.areas[0], system.pmus[0], day, stepper, gridhorizon.check(system)),
        gridhorizon.estimate(system, day.times, day.phasors, method="wls"),
        stepper.step(0, day.phasors[0]),
        gridhorizon.estimate_scada(system, [value[1:] for value in day.scada]),
    ]
    assert [repr(thing)[:200] for thing in things if len(repr(thing)) > 120] == []


@pytest.mark.parametrize("shadow", ["topology.py", "user_files/__init__.py"])
def test_a_module_of_the_users_that_hides_a_package_is_named_and_not_run(tmp_path, shadow):
    (tmp_path / shadow).parent.mkdir(exist_ok=True)
    (tmp_path / shadow).write_text("print('mine')")
    done = python("-c", "import gridhorizon", cwd=tmp_path)
    assert f"{tmp_path / shadow.removesuffix('/__init__.py')} hides gridhorizon's own package" in done.stderr
    assert not done.stdout


def test_a_folder_of_data_with_a_packages_name_hides_nothing(tmp_path):
    (tmp_path / "topology").mkdir()
    assert python("-c", "import gridhorizon", cwd=tmp_path).returncode == 0


def test_every_package_is_watched_for_shadows():
    assert sorted(PACKAGES) == PROJECT["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]

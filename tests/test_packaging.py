"""The wheel holds all that the product needs, away from the checkout."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from grid_math.compiled import is_built

ROOT = Path(__file__).parent.parent
ESTIMATE = """
import gridhorizon
from gridhorizon.cli import main
from grid_math.compiled import is_built

print(gridhorizon.load_system("ieee118").path, is_built())
main()
"""


@pytest.mark.parametrize("compiler", ["cc", "no-such-compiler", "false"])
def test_the_wheel_has_every_file_of_the_packages_and_runs(compiler, tmp_path):
    compiles = compiler == "cc"
    if compiles and not is_built():
        pytest.skip("the install had no C compiler")
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, env=os.environ | {"CC": compiler}, check=True)
    (wheel,) = tmp_path.glob("*.whl")
    assert wheel.name.endswith("py3-none-any.whl") != compiles
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
    files = [
        path.relative_to(ROOT)
        for marker in ROOT.glob("*/py.typed")
        for path in marker.parent.rglob("*")
        if path.is_file() and path.suffix not in (".pyc", ".so")
    ]
    assert Path("topology/systems/ieee118.m") in files
    assert [file for file in files if not (tmp_path / "site" / file).exists()] == []

    def installed(*arguments):
        environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
        command = [sys.executable, "-c", ESTIMATE, *arguments]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    place, built = installed("simulate", "ieee14", "--frames", "5", "-o", "rec.csv")[:2]
    assert place.startswith(str(tmp_path / "site"))
    assert built == str(compiles)
    installed("estimate", "ieee14", "rec.csv", "-o", "est.csv")
    assert len((tmp_path / "est.csv").read_text().splitlines()) == 1 + 5 * 14

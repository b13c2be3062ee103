"""The wheel holds all that the product needs, away from the checkout."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parent.parent


def test_the_wheel_has_every_file_of_the_packages_and_runs(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True
    )
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
    files = [
        path.relative_to(ROOT)
        for marker in ROOT.glob("*/py.typed")
        for path in marker.parent.rglob("*")
        if path.is_file() and path.suffix != ".pyc"
    ]
    assert Path("topology/systems/ieee118.m") in files
    assert [file for file in files if not (tmp_path / "site" / file).exists()] == []

    script = "import gridhorizon; print(gridhorizon.load_system('ieee118').path)"
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    found = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=environment, text=True)
    assert found.startswith(str(tmp_path / "site"))

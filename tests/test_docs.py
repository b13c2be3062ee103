"""The docs' examples run, and their links lead somewhere."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize(
    ("page", "language"),
    [
        ("running.md", "sh"),
        ("calibration.md", "sh"),
        ("choosing.md", "sh"),
        ("architecture.md", "python"),
    ],
)
def test_examples_run(tmp_path, page, language):
    (example,) = blocks(page, language)
    run_example(example, language, tmp_path)


def test_the_tutorial_prints_what_it_says(tmp_path):
    shutil.copy(ROOT / "topology/systems/ieee118.m", tmp_path / "grid.m")
    printed = run_example("".join(blocks("few-pmus.md", "sh")), "sh", tmp_path).splitlines()
    assert [line for line in "".join(blocks("few-pmus.md", "text")).splitlines() if line not in printed] == []
    assert (tmp_path / "grid.toml").read_text().count('scada = "drop"') == 3


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)


def run_example(example, language, folder):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    command = ["sh", "-ec", example] if language == "sh" else [sys.executable, "-c", example]
    done = subprocess.run(
        command, cwd=folder, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(), flags=re.S)
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_source_files_that_it_names_exist(page):
    """In the architecture's tables, a bare name is in the folder of the name before it."""
    for line in page.read_text().splitlines():
        folder = None
        for name in re.findall(r"[` ]((?:[\w.]+/)*\w+\.py)\b", line):
            if "/" in name:
                folder = (ROOT / name).parent
            assert folder is None or (folder / Path(name).name).exists(), name


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in PAGES[0].read_text()] == []

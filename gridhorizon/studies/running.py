"""Running studies by name, and writing their Markdown, CSV and PNG."""

import sys
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryFile

from gridhorizon.commands.progress import progress_bar
from gridhorizon.studies.catalogue import STUDIES
from gridhorizon.studies.study import Result
from user_files.errors import InputError, suggestion
from user_files.output import STANDARD_STREAM, open_output, replacing

_ALL = "all"


def list_studies() -> None:
    titles = {name: study.title for name, study in STUDIES.items()} | {_ALL: "Every study above"}
    for name, title in titles.items():
        print(f"{name:<17}{title}")


def run_studies(name: str, seeds: int, folder: Path | None) -> None:
    if name != _ALL and name not in STUDIES:
        raise InputError(f"study '{name}'", "there is no such study", suggestion(name, [*STUDIES, _ALL]))
    names = list(STUDIES) if name == _ALL else [name]
    folder = None if folder == STANDARD_STREAM else folder
    can_draw = find_spec("matplotlib") is not None
    if folder:
        _prepare(folder)
        if not can_draw:
            print("warning: no PNG without matplotlib. Run `pip install matplotlib`.", file=sys.stderr)
    for chosen in names:
        study = STUDIES[chosen]
        with progress_bar(chosen, 1) as show:
            measured = study.measure(seeds, show)
        markdown = f"# {study.title}\n\nAfter {study.source}.\n\n{measured.markdown()}"
        if folder:
            for suffix, text in (("md", markdown), ("csv", measured.csv())):
                with open_output(folder / f"{chosen}.{suffix}") as file:
                    file.write(text)
            if can_draw:
                _draw(study.title, measured, folder / f"{chosen}.png")
        # The files are UTF-8, but a terminal may lack the ± sign.
        encoding = sys.stdout.encoding or "utf-8"
        print(markdown if "±".encode(encoding, "ignore") else markdown.replace("±", "~"), flush=True)


def _prepare(folder: Path) -> None:
    """Find out before minutes of work whether their result can be kept."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=folder).close()
    except OSError as error:
        cure = "Name a folder that you may write to."
        raise InputError(folder, f"cannot write files here ({error.strerror})", cure) from None


def _draw(title: str, measured: Result, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(layout="constrained")
    figure.suptitle(title)
    measured.draw(figure)
    with replacing(path) as scratch:
        figure.savefig(scratch, format="png", dpi=120)

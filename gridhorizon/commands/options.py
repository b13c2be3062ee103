"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

SystemArgument = Annotated[
    str,
    typer.Argument(
        metavar="SYSTEM",
        help="A system file, or a bundled name: ieee14, ieee14-minimal, ieee118, ieee118-minimal.",
    ),
]
OutputOption = Annotated[Path, typer.Option("--output", "-o", help="Where to write; - is standard output.")]
KeysOption = Annotated[
    Path | None, typer.Option("--keys", help="Folder of CURVE keys, in place of the system file's `keys`.")
]

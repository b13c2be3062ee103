"""Output files that appear whole or not at all."""

import os
import secrets
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from topology.errors import InputError

STANDARD_STREAM = Path("-")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch file beside `path` that takes its place only if the block succeeds."""
    if path.is_dir():
        raise InputError(path, "this is a folder", "Name a file to write.")
    if path.exists() and not path.is_file():
        yield path  # a device or a pipe cannot be replaced
        return
    target = path.resolve()
    scratch = target.with_name(f".{secrets.token_hex(4)}.{target.name[-200:]}")
    try:
        scratch.touch(exist_ok=False)
    except OSError as error:
        cure = "Choose a folder that exists and that you may write to."
        raise InputError(path, f"cannot write here ({error.strerror})", cure) from None
    try:
        yield scratch
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


@contextmanager
def open_output(path: Path) -> Iterator[TextIO]:
    """A UTF-8 text stream to `path`, or to standard output for `-`. A failure keeps the old file."""
    if path == STANDARD_STREAM:
        yield sys.stdout
        sys.stdout.flush()
        return
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        yield file


def refuse_overwriting(outputs: Iterable[Path | None], inputs: Iterable[Path | None] = ()) -> None:
    """Stop before an output lands on an input or on another output."""
    taken = {os.path.realpath(path) for path in inputs if path and path != STANDARD_STREAM}
    for path in outputs:
        if path is None or str(path) == os.devnull:
            continue
        if os.path.realpath(path) in taken:
            raise InputError(path, "this command already reads or writes that file", "Choose another name.")
        taken.add(os.path.realpath(path))

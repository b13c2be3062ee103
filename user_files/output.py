"""Output files that appear whole or not at all."""

import os
import secrets
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, count
from pathlib import Path
from typing import TextIO

from user_files.errors import InputError

STANDARD_STREAM = Path("-")


@contextmanager
def replacing(path: Path, *, keep_partial: bool = False) -> Iterator[Path]:
    """A scratch file beside `path` that takes its place only if the block succeeds.

    With `keep_partial`, what was written before Ctrl-C or SIGTERM is kept, but never over another file.
    """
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
    except (KeyboardInterrupt, SystemExit):
        if keep_partial and scratch.exists():
            kept = scratch.replace(_free_name(target))
            print(f"interrupted: the rows so far are in {kept}", file=sys.stderr)
        raise
    finally:
        scratch.unlink(missing_ok=True)


def _free_name(path: Path) -> Path:
    names = (path.with_stem(f"{path.stem}.partial-{number}") for number in count(1))
    return next(name for name in chain([path], names) if not name.exists())


@contextmanager
def open_output(path: Path, *, keep_partial: bool = False) -> Iterator[TextIO]:
    """A UTF-8 text stream to `path`, or to standard output for `-`. A failure keeps the old file."""
    if path == STANDARD_STREAM:
        yield sys.stdout
        sys.stdout.flush()
        return
    with (
        replacing(path, keep_partial=keep_partial) as scratch,
        scratch.open("w", encoding="utf-8", newline="") as file,
    ):
        yield file


def keep_copy(path: Path) -> Path:
    """Copy a file that is about to be replaced to the first free of NAME.1, NAME.2 and so on."""
    copies = (path.with_name(f"{path.name}.{number}") for number in count(1))
    copy = next(copy for copy in copies if not os.path.lexists(copy))
    try:
        return Path(shutil.copy2(path, copy))
    except OSError as error:
        cause = f"cannot keep a copy before replacing it ({error.strerror})"
        raise InputError(path, cause, "Choose another name or folder.") from None


def write_keeping_copy(path: Path, text: str) -> Path | None:
    """Write a file that users edit. If that replaces other content, the copy of it that is kept."""
    with open_output(path) as file:
        file.write(text)
        replaces = path != STANDARD_STREAM and path.is_file()
        return keep_copy(path) if replaces and path.read_bytes() not in (b"", text.encode()) else None


def refuse_overwriting(outputs: Iterable[Path | None], inputs: Iterable[Path | None] = ()) -> None:
    """Stop before an output lands on an input or on another output."""
    taken = {os.path.realpath(path) for path in inputs if path and path != STANDARD_STREAM}
    for path in outputs:
        if path is None or str(path) == os.devnull:
            continue
        if os.path.realpath(path) in taken:
            raise InputError(path, "this command already reads or writes that file", "Choose another name.")
        taken.add(os.path.realpath(path))

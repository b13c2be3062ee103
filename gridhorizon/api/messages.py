"""The jobs' errors and warnings as a Python caller should get them: with arguments in place of flags."""

import logging
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import NoReturn

import structlog
from structlog.typing import EventDict, FilteringBoundLogger

from coordinator_free_net.errors import MeshError
from gridhorizon.errors import InputWarning
from gridhorizon.shadowing import PACKAGES
from user_files.errors import InputError

_WORDINGS = {
    r"--tags TAGS\.csv, which `gridhorizon tags` drafts": "`tags`, which `draft_tags` drafts",
    r"--scenario field or field-day": 'scenario="field" or "field-day"',
    r"--scada-units si\b": 'scada_units="si"',
    r"--(units|method|timezone) (si|hybrid|America/Chicago)\b": r'\1="\2"',
    r"--no-new-pmus": "new_pmus=False",
    r"--pmus FILE": "`pmus`",
    r"--bus\b": "`buses`",
    r"--branch\b": "`branches`",
    r"--error-seed": "`error_seed`",
    r"--fault\b": "`faults`",
    r"--([a-z]+)(?![\w-])": r"`\1`",
}
_ON_THE_WAY = (*PACKAGES, "contextlib", "structlog")
_COMMAND = r"(`gridhorizon \w+ [^`]*`)"


def _reworded(text: str) -> str:
    parts = re.split(_COMMAND, text)  # a whole command keeps its flags
    for flag, argument in _WORDINGS.items():
        parts[::2] = [re.sub(rf"(?<!\S){flag}", argument, part) for part in parts[::2]]
    return "".join(parts)


@contextmanager
def python_errors() -> Iterator[None]:
    """Also a decorator."""
    try:
        yield
    except (InputError, MeshError) as error:
        place = _reworded(error.place).replace("`", "") if error.place.startswith("--") else error.place
        raise InputError(place, _reworded(error.cause), _reworded(error.cure)) from None


def warn(text: str) -> None:
    """At the caller's line, however deep in the job it arises."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _ON_THE_WAY:
        frame, level = frame.f_back, level + 1
    warnings.warn(_reworded(text), InputWarning, stacklevel=level)


def warning_log() -> FilteringBoundLogger:
    """A log whose warnings and errors become Python warnings. The application's own logging is left alone."""

    def emit(_logger: object, _level: str, entry: EventDict) -> NoReturn:
        event = entry.pop("event")
        warn(": ".join([event, ", ".join(map(str, entry.values()))]) if entry else event)
        raise structlog.DropEvent

    wrapper = structlog.make_filtering_bound_logger(logging.WARNING)
    return structlog.wrap_logger(structlog.ReturnLogger(), [emit], wrapper)

"""Logs on standard error: readable on a terminal, one JSON object a line otherwise."""

import logging
import sys
from contextlib import suppress

import structlog
from structlog.typing import FilteringBoundLogger, Processor


class _StandardError:
    def msg(self, line: str) -> None:
        # A log on a full disk must not stop the estimates. The stream is looked up for each line,
        # since a progress bar swaps it to keep itself at the bottom.
        with suppress(OSError):
            sys.stderr.write(line + "\n")
            sys.stderr.flush()

    debug = info = warning = error = critical = msg


def configure_logging() -> FilteringBoundLogger:
    renderer: Processor = (
        structlog.dev.ConsoleRenderer(sort_keys=False, repr_native_str=True)
        if sys.stderr.isatty()
        else structlog.processors.JSONRenderer()
    )
    structlog.configure(
        processors=[structlog.processors.add_log_level, structlog.processors.TimeStamper("iso"), renderer],
        wrapper_class=structlog.make_filtering_bound_logger(logging.INFO),
        logger_factory=lambda *_: _StandardError(),
    )
    return structlog.get_logger()

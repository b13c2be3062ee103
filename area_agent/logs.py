"""Logs on standard error: readable on a terminal, one JSON object a line otherwise."""

import sys

import structlog
from structlog.typing import FilteringBoundLogger, Processor


def configure_logging() -> FilteringBoundLogger:
    renderer: Processor = (
        structlog.dev.ConsoleRenderer(sort_keys=False, repr_native_str=True)
        if sys.stderr.isatty()
        else structlog.processors.JSONRenderer()
    )
    structlog.configure(
        processors=[structlog.processors.add_log_level, structlog.processors.TimeStamper("iso"), renderer],
        wrapper_class=structlog.make_filtering_bound_logger(20),
        # Looked up for each line, since a progress bar swaps the stream to keep itself at the bottom.
        logger_factory=lambda *_: structlog.WriteLogger(sys.stderr),
    )
    return structlog.get_logger()

"""The `gridhorizon` command: finds the subcommand, runs it, and turns errors into exit statuses."""

import io
import os
import signal
import sys
from importlib import import_module
from types import FrameType
from typing import Annotated, NoReturn

import typer

from area_agent.errors import EstimatorError
from coordinator_free_net.errors import MeshError
from gridhorizon.errors import RunError
from user_files.errors import InputError

COMMANDS = (
    *("demo", "simulate", "estimate", "run"),
    *("init", "check", "tags", "pmu"),
    *("area", "replay", "status", "watch", "keys", "deploy"),
    *("calibration", "compare", "study", "plot", "scada"),
)


def _print_version(wanted: bool) -> None:
    if wanted:
        from gridhorizon import __version__

        typer.echo(f"gridhorizon {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Distributed state estimation for power grids, from PMU streams, with no coordinator.

    Start with `gridhorizon demo`. Exit status: 0 done, 2 bad input or usage, 1 failed while running.
    """


def build_app(names: tuple[str, ...] = COMMANDS) -> typer.Typer:
    """Each module of `gridhorizon.commands` offers `command`: a function, or a Typer with subcommands."""
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    app.callback()(_root)
    for name in names:
        command = import_module(f"gridhorizon.commands.{name}").command
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)
    return app


def _fail(message: object, status: int) -> NoReturn:
    # A message may quote the user's file, which must not be able to drive the terminal.
    text = "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in str(message))
    print(f"error: {text}", file=sys.stderr)
    sys.exit(status)


def _unwind(number: int, _frame: FrameType | None) -> NoReturn:
    sys.exit(128 + number)


def main() -> None:
    # The matrices are small and the areas share cores, so BLAS threads only get in each other's way.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # as in the files, whatever the locale
    signal.signal(signal.SIGTERM, _unwind)
    asked = tuple(name for name in sys.argv[1:2] if name in COMMANDS)
    try:
        build_app(asked or COMMANDS)(prog_name="gridhorizon")
    except (InputError, MeshError) as error:
        _fail(error, 2)
    except RunError as error:
        _fail(error, error.status)
    except EstimatorError as error:
        _fail(error, 1)
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else error, 1)

"""The published methods' settings as command-line options, for every command that runs a method."""

import functools
import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated, Any

import typer

from user_files.errors import InputError

# For each field of `Options`: its type or the names of its numbers, and its help.
_FLAGS: dict[str, tuple[type | str, str]] = {
    "window": (int, "Frames in the window of a published method. Default: 1 for wls, 3 for the rest."),
    "process_noise": (float, "Q is this times I; inf forgets the past. Default: 1e-6."),
    "initial_covariance": (float, "Of the flat start, times I. Default: the paper's."),
    "voltage_thresholds": ("A,B,R", "Of the robust weights, in sigmas. Default: 2.5,3.5,4.5."),
    "current_thresholds": ("A,B,R", "Of the robust weights, in sigmas. Default: 3,4,5."),
    "residual_threshold": (float, "The normalised residual above which lnr corrects. Default: 3."),
    "bounds": ("RE0,RE1,IM0,IM1", "A box on every voltage's real and imaginary part, in per unit."),
    "follow_frequency": (bool, "A published method turns its state, and its bounds, at the PMUs' frequency."),
}


def with_method_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Show the command's `options` parameter as one flag for each setting."""

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        from state_estimators.protocol import Options

        given = {name: arguments.pop(name) for name in _FLAGS}
        chosen = {name: _parsed(name, value) for name, value in given.items() if value is not None}
        command(**arguments, options=Options(**chosen))

    flags = [_parameter(name) for name in _FLAGS]
    own = [p for p in inspect.signature(command).parameters.values() if p.name != "options"]
    wrapper.__signature__ = inspect.Signature([*own, *flags])  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in [*own, *flags]}
    return wrapper


def _parameter(name: str) -> inspect.Parameter:
    kind, meaning = _FLAGS[name]
    flag = [f"--{name.replace('_', '-')}"] if kind is bool else []  # named, so that it gets no --no-… twin
    option = typer.Option(*flag, help=meaning, metavar=kind if isinstance(kind, str) else None)
    annotation = Annotated[(str if isinstance(kind, str) else kind) | None, option]  # type: ignore[valid-type]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


def _parsed(name: str, value: Any) -> Any:
    kind, _ = _FLAGS[name]
    if not isinstance(kind, str):
        return value
    with suppress(ValueError):
        if len(numbers := tuple(map(float, value.split(",")))) == len(kind.split(",")):
            return numbers
    raise InputError(
        f"--{name.replace('_', '-')}", f"'{value}' is not {kind}", "Give numbers, with commas between."
    )

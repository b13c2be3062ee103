"""Compiled twins of the functions that every frame spends its time in. See docs/architecture.md.

A function marked `@kernel` is written in NumPy, and says what is computed. Its twin has the same name
in the Cython module that `kernels_in` names, and takes its place if the install could compile it. A
kernel holds arithmetic only, so that no decision and no constant is written twice.
"""

from collections.abc import Callable
from importlib import import_module
from typing import Any, TypeVar, cast

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Each marked function that has been imported, and its twin if that was built.
TWINS: dict[Callable[..., Any], Callable[..., Any] | None] = {}


def is_built() -> bool:
    try:
        import_module(f"{__name__}.arrays")
    except (ImportError, TypeError, ValueError):  # the last two: built for a SciPy or NumPy with another ABI
        return False
    return True


def kernels_in(compiled_module: str) -> Callable[[_Function], _Function]:
    """The decorator that puts a function's twin from this module, named in full, in its place."""

    def kernel(function: _Function) -> _Function:
        TWINS[function] = None
        if is_built():
            TWINS[function] = getattr(import_module(compiled_module), function.__name__)
        return cast(_Function, TWINS[function] or function)

    return kernel

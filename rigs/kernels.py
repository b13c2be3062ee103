"""Putting something else in the place of the compiled kernels, for tests and benchmarks."""

import inspect
import pkgutil
import sys
from contextlib import ExitStack, contextmanager
from importlib import import_module
from unittest.mock import patch

import state_estimators
from grid_math import compiled


def twins():
    """Every function that is marked as a kernel, and its twin or None."""
    for module in pkgutil.walk_packages(state_estimators.__path__, "state_estimators."):
        if ".compiled." not in module.name:
            import_module(module.name)
    return compiled.TWINS


@contextmanager
def replaced(stand_in):
    """Each twin gives way to `stand_in(reference, twin)`, wherever it has been imported to."""
    reference_of = {id(twin): reference for reference, twin in twins().items() if twin}
    modules = [m for name, m in sys.modules.items() if name.startswith(("state_estimators.", "grid_math."))]
    modules = [module for module in modules if module.__file__.endswith(".py")]
    classes = {c for module in modules for c in vars(module).values() if inspect.isclass(c)}
    with ExitStack() as patches:
        for holder in (*modules, *classes):
            for name, value in list(vars(holder).items()):
                if id(value) in reference_of:
                    patches.enter_context(
                        patch.object(holder, name, stand_in(reference_of[id(value)], value))
                    )
        yield


def numpy_only():
    return replaced(lambda reference, twin: reference)

"""Finding a method by its name, or a user's own by its file or module."""

import importlib
import importlib.util
import sys
from pathlib import Path
from types import ModuleType

from state_estimators.methods import METHODS, Method
from user_files.errors import InputError, suggestion


def find_method(name: str) -> Method:
    """One of ours, `file.py:Class` or `module:Class`. A class with `distributed = True` runs in each area."""
    if known := METHODS.get(name.lower()):
        return known
    place = f"method '{name}'"
    source, _, class_name = name.rpartition(":")
    if not source:
        raise InputError(place, "there is no such method", suggestion(name, METHODS))
    module = _load(source, place)
    factory = getattr(module, class_name, None)
    if not callable(factory):
        classes = [key for key, value in vars(module).items() if hasattr(value, "estimate")]
        cure = suggestion(class_name, classes) if classes else "Define it, with `update` and `estimate`."
        raise InputError(place, f"{source} has no class '{class_name}'", cure)
    return Method(class_name, factory, distributed=getattr(factory, "distributed", False), takes_bounds=True)


def _load(source: str, place: str) -> ModuleType:
    try:
        if not source.endswith(".py"):
            return importlib.import_module(source)
        spec = importlib.util.spec_from_file_location(f"gridhorizon_method_{Path(source).stem}", source)
        assert spec
        assert spec.loader
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
    except (ImportError, OSError, SyntaxError, TypeError) as error:
        cure = "Give a Python file or an installed module, then a colon and the class."
        raise InputError(place, f"cannot load {source} ({error})", cure) from None
    return module

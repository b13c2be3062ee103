"""Finding a method by its name, or a user's own by its file or module."""

import importlib
import importlib.util
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType

from gridhorizon.defaults import DEFAULT_METHOD, FIELD_METHOD
from state_estimators.methods import METHODS, Method
from topology.system import System
from topology.system_file.reading import read_toml_text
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


def method_name(system: System, given: str | None) -> str:
    """The one given; or else the system file's; or else the default."""
    if given is not None:
        return given
    written = DEFAULT_METHOD if system.spec.method is None else system.spec.method
    if written.lower() not in METHODS:
        # Opening a system file must never run code that it names.
        cure = "Give your own estimator with --method." if ":" in written else suggestion(written, METHODS)
        place = read_toml_text(system.path)("method") if system.path.is_file() else system.path
        raise InputError(place, f"there is no method '{written}'", cure)
    return written.lower()


def hint_at_method(system: System, given: str | None, say: Callable[[str], object]) -> None:
    """One line, where nobody chose the method."""
    if given is None and system.spec.method is None:
        say(
            f"{system.path.name} names no `method`, so it is {DEFAULT_METHOD}. "
            f"For real PMUs, choose {FIELD_METHOD} there or with --method."
        )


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

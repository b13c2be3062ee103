"""Distributed state estimation for power grids. What this module exports is the public API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gridhorizon.api import Estimates, estimate
    from state_estimators.methods import Method
    from state_estimators.protocol import (
        AreaModel,
        BadDatum,
        Boundary,
        Estimate,
        Estimator,
        Frame,
        Options,
    )
    from topology.errors import InputError
    from topology.loading import load_system
    from topology.system import System

__all__ = [
    "AreaModel",
    "BadDatum",
    "Boundary",
    "Estimate",
    "Estimates",
    "Estimator",
    "Frame",
    "InputError",
    "Method",
    "Options",
    "System",
    "estimate",
    "load_system",
]

# Imported on first use, so that the command starts without numpy.
_HOMES = {
    "gridhorizon.api": ("Estimates", "estimate"),
    "state_estimators.methods": ("Method",),
    "state_estimators.protocol": (
        "AreaModel",
        "BadDatum",
        "Boundary",
        "Estimate",
        "Estimator",
        "Frame",
        "Options",
    ),
    "topology.errors": ("InputError",),
    "topology.loading": ("load_system",),
    "topology.system": ("System",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(module), name)
    raise AttributeError(f"module 'gridhorizon' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__

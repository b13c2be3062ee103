"""Distributed state estimation for power grids. What this module exports is the public API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gridhorizon.api import Estimates as Estimates
    from gridhorizon.api import estimate as estimate
    from gridhorizon.errors import RunError as RunError
    from gridhorizon.jobs.scada.estimation import estimate_scada as estimate_scada
    from gridhorizon.jobs.scada.results import ScadaEstimate as ScadaEstimate
    from gridhorizon.jobs.scada.results import SuspectBranch as SuspectBranch
    from gridhorizon.jobs.scada.results import SuspectMeasurement as SuspectMeasurement
    from state_estimators.methods import Method as Method
    from state_estimators.protocol import AreaModel as AreaModel
    from state_estimators.protocol import BadDatum as BadDatum
    from state_estimators.protocol import Boundary as Boundary
    from state_estimators.protocol import Estimate as Estimate
    from state_estimators.protocol import Estimator as Estimator
    from state_estimators.protocol import Frame as Frame
    from state_estimators.protocol import Options as Options
    from topology.loading import load_system as load_system
    from topology.system import System as System
    from user_files.errors import InputError as InputError

# Imported on first use, so that the command starts without numpy.
_HOME_OF = {
    name: module
    for module, names in {
        "gridhorizon.api": "Estimates estimate",
        "gridhorizon.errors": "RunError",
        "gridhorizon.jobs.scada.estimation": "estimate_scada",
        "gridhorizon.jobs.scada.results": "ScadaEstimate SuspectBranch SuspectMeasurement",
        "state_estimators.methods": "Method",
        "state_estimators.protocol": "AreaModel BadDatum Boundary Estimate Estimator Frame Options",
        "user_files.errors": "InputError",
        "topology.loading": "load_system",
        "topology.system": "System",
    }.items()
    for name in names.split()
}

if not TYPE_CHECKING:
    __all__ = sorted(_HOME_OF)

    def __getattr__(name: str) -> Any:
        if name not in _HOME_OF:
            raise AttributeError(f"module 'gridhorizon' has no attribute '{name}'")
        return getattr(import_module(_HOME_OF[name]), name)

    def __dir__() -> list[str]:
        return __all__

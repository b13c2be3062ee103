"""Distributed state estimation for power grids. What this module exports is the public API.

>>> system = gridhorizon.load_system("ieee14")
>>> gridhorizon.estimate(system, gridhorizon.simulate(system, frames=30)).voltage_table().shape
(420, 8)
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gridhorizon.shadowing import refuse_shadows

if TYPE_CHECKING:
    from gridhorizon.api.calibration import calibration_table as calibration_table
    from gridhorizon.api.calibration import corrected_system as corrected_system
    from gridhorizon.api.estimation import compare as compare
    from gridhorizon.api.estimation import estimate as estimate
    from gridhorizon.api.live import Subscription as Subscription
    from gridhorizon.api.live import status as status
    from gridhorizon.api.live import subscribe as subscribe
    from gridhorizon.api.plots import plot as plot
    from gridhorizon.api.plots import plot_calibration as plot_calibration
    from gridhorizon.api.recordings import draft_tags as draft_tags
    from gridhorizon.api.recordings import read_recording as read_recording
    from gridhorizon.api.results import Estimates as Estimates
    from gridhorizon.api.results import Snapshot as Snapshot
    from gridhorizon.api.simulation import Simulation as Simulation
    from gridhorizon.api.simulation import simulate as simulate
    from gridhorizon.api.stepping import StepEstimator as StepEstimator
    from gridhorizon.api.systems import Check as Check
    from gridhorizon.api.systems import build_system as build_system
    from gridhorizon.api.systems import check as check
    from gridhorizon.api.systems import init as init
    from gridhorizon.api.systems import save_system as save_system
    from gridhorizon.errors import InputWarning as InputWarning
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

    __version__: str

refuse_shadows()

# Imported on first use, so that the command starts without numpy.
_HOME_OF = {
    name: module
    for module, names in {
        "gridhorizon.api.calibration": "calibration_table corrected_system",
        "gridhorizon.api.estimation": "compare estimate",
        "gridhorizon.api.live": "Subscription status subscribe",
        "gridhorizon.api.plots": "plot plot_calibration",
        "gridhorizon.api.recordings": "draft_tags read_recording",
        "gridhorizon.api.results": "Estimates Snapshot",
        "gridhorizon.api.simulation": "Simulation simulate",
        "gridhorizon.api.stepping": "StepEstimator",
        "gridhorizon.api.systems": "Check build_system check init save_system",
        "gridhorizon.errors": "InputWarning RunError",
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
        if name == "__version__":
            return import_module("importlib.metadata").version("gridhorizon")
        if name not in _HOME_OF:
            raise AttributeError(f"module 'gridhorizon' has no attribute '{name}'")
        return getattr(import_module(_HOME_OF[name]), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]

"""The table of methods. Each is imported only when it is asked for."""

from dataclasses import dataclass
from importlib import import_module

from state_estimators.protocol import AreaModel, Estimator, EstimatorFactory, Options


@dataclass(frozen=True)
class Method:
    name: str
    build: EstimatorFactory
    distributed: bool = False  # one estimator an area; otherwise one for the whole grid
    needs_local_observability: bool = False  # each area from its own PMUs, given its neighbours' buses
    takes_bounds: bool = False
    overlaps: bool = False  # `update` may run ahead; `estimate` concludes the oldest open frame
    infers: bool = False  # needs no observability, and takes SCADA values and feeder currents


def _lazy(module: str, name: str) -> EstimatorFactory:
    def build(model: AreaModel, options: Options) -> Estimator:
        factory: EstimatorFactory = getattr(import_module(f"state_estimators.{module}"), name)
        return factory(model, options)

    return build


METHODS = {
    method.name: method
    for method in (
        Method("fused", _lazy("fused", "Fused"), distributed=True),
        Method(
            "mpmhe",
            _lazy("moving_horizon.partitioned", "Mpmhe"),
            distributed=True,
            needs_local_observability=True,
            takes_bounds=True,
        ),
        Method(
            "pmhe",
            _lazy("moving_horizon.partitioned", "Pmhe"),
            distributed=True,
            needs_local_observability=True,
            takes_bounds=True,
        ),
        Method("wls", _lazy("static.wls", "Wls")),
        Method("lnr", _lazy("static.lnr", "Lnr")),
        Method("lav", _lazy("static.lav", "Lav")),
        Method("qc", _lazy("static.m_estimators", "Qc")),
        Method("ql", _lazy("static.m_estimators", "Ql")),
        Method("ms", _lazy("static.m_estimators", "Ms")),
        Method("sr", _lazy("static.m_estimators", "Sr")),
        Method("mhe", _lazy("moving_horizon.mhe", "Mhe"), takes_bounds=True),
        Method("mmhe", _lazy("moving_horizon.mhe", "Mmhe"), takes_bounds=True),
        Method("rmhe", _lazy("moving_horizon.rmhe", "Rmhe"), takes_bounds=True),
    )
}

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


def _published(module: str, name: str) -> EstimatorFactory:
    def build(model: AreaModel, options: Options) -> Estimator:
        from state_estimators.common.frequency import FollowingFrequency

        estimator = _lazy(module, name)(model, options)
        return FollowingFrequency(estimator, model) if options.follow_frequency else estimator

    return build


METHODS = {
    method.name: method
    for method in (
        Method("hybrid", _lazy("hybrid", "Hybrid"), distributed=True, overlaps=True, infers=True),
        Method("fused", _lazy("fused", "Fused"), distributed=True, overlaps=True),
        Method(
            "mpmhe",
            _published("moving_horizon.partitioned", "Mpmhe"),
            distributed=True,
            needs_local_observability=True,
            takes_bounds=True,
        ),
        Method(
            "pmhe",
            _published("moving_horizon.partitioned", "Pmhe"),
            distributed=True,
            needs_local_observability=True,
            takes_bounds=True,
        ),
        Method("wls", _published("static.wls", "Wls")),
        Method("lnr", _published("static.lnr", "Lnr")),
        Method("lav", _published("static.lav", "Lav")),
        Method("qc", _published("static.m_estimators", "Qc")),
        Method("ql", _published("static.m_estimators", "Ql")),
        Method("ms", _published("static.m_estimators", "Ms")),
        Method("sr", _published("static.m_estimators", "Sr")),
        Method("mhe", _published("moving_horizon.mhe", "Mhe"), takes_bounds=True),
        Method("mmhe", _published("moving_horizon.mhe", "Mmhe"), takes_bounds=True),
        Method("rmhe", _published("moving_horizon.rmhe", "Rmhe"), takes_bounds=True),
    )
}

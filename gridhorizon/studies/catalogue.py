"""The studies, with the papers' settings and their published figures."""

import math
from dataclasses import replace

from gridhorizon.studies.amse_table import AmseTable, Row
from gridhorizon.studies.arctan import ArctanStudy
from gridhorizon.studies.error_curves import ErrorCurves, GrossError
from gridhorizon.studies.study import Study
from gridhorizon.studies.trials import Setting, Variant
from state_estimators.protocol import Options

_PARTITIONED_PAPER = (
    'T. Chen, Y. S. E. Foo, K. V. Ling and X. Chen, "Distributed State Estimation Using a Modified '
    'Partitioned Moving Horizon Strategy for Power Systems", Sensors, 2017'
)
_ROBUST_PAPER = (
    'T. Chen, "Robust state estimation for power systems via moving horizon strategy", '
    "Sustainable Energy, Grids and Networks 10, 46-54, 2017"
)

_WLS_1, _WLS_3 = (
    Variant("WLS, 1 frame", "wls", Options(window=1)),
    Variant("WLS, 3 frames", "wls", Options(window=3)),
)
_LNR, _LAV, _MHE, _MMHE, _PMHE, _MPMHE = (
    Variant(label, label.lower(), Options()) for label in ("LNR", "LAV", "MHE", "mMHE", "PMHE", "mPMHE")
)
_IEEE14, _IEEE14_HEAVY = Setting("ieee14", "gaussian"), Setting("ieee14", "heavy")
_IEEE118_HEAVY = Setting("ieee118", "heavy")


def _robust(method: str, window: int, process_noise: float | None = None) -> Variant:
    label = f"{method.upper()}, {window} frame{'s' * (window > 1)}"
    options = Options(window=window, initial_covariance=1e2)
    if process_noise:
        label += f", Q = {process_noise:.0e}".replace("e-0", "e-")
        options = replace(options, process_noise=process_noise)
    return Variant(label, method, options)


STUDIES: dict[str, Study] = {
    "partitioned-14": AmseTable(
        "Partitioned and centralized estimators on IEEE 14",
        _PARTITIONED_PAPER,
        (_IEEE14, _IEEE14_HEAVY, Setting("ieee14-minimal", "gaussian"), Setting("ieee14-minimal", "heavy")),
        (
            Row(_WLS_1, (2.4, 3.7, 3.2, 5.1)),
            Row(_WLS_3, (1.6, 2.1, 2.0, 4.1)),
            Row(_LNR, (1.6, 1.8, 2.0, 2.4)),
            Row(_LAV, (1.6, 1.8, 2.0, 2.4)),
            Row(_MHE, (1.2, 1.7, 1.7, 2.1)),
            Row(_MMHE, (1.3, 1.8, 1.8, 2.3)),
            Row(_PMHE, (1.2, 1.7, 3.3, 2.1)),  # 3.3 is likely a misprint
            Row(_MPMHE, (1.3, 1.8, 1.8, 2.3)),
        ),
        frames=100,
        unscored_frames=20,
    ),
    "partitioned-118": AmseTable(
        "Partitioned and centralized estimators on IEEE 118",
        _PARTITIONED_PAPER,
        (_IEEE118_HEAVY, Setting("ieee118-minimal", "heavy")),
        (
            Row(_WLS_1, (2.1, 4.2)),
            Row(_WLS_3, (1.8, 2.6)),
            Row(_LNR, (1.4, 2.2)),
            Row(_LAV, (1.4, 2.2)),
            Row(_MHE, (1.3, 2.1), (882, 330)),
            Row(_MMHE, (1.4, 2.2), (669, 264)),
            Row(_PMHE, (1.3, 2.1), (55, 33)),
            Row(_MPMHE, (1.4, 2.2), (32, 21)),
        ),
        frames=100,
        unscored_frames=20,
    ),
    "robust": AmseTable(
        "Robust estimators on IEEE 14",
        _ROBUST_PAPER,
        (_IEEE14, _IEEE14_HEAVY),
        (
            Row(_robust("wls", 1), (2.4, 3.7)),
            Row(_robust("qc", 1), (2.4, 3.0)),
            Row(_robust("ql", 1), (2.4, 3.0)),
            Row(_robust("ms", 1), (2.4, 2.8)),
            Row(_robust("sr", 1), (2.4, 2.8)),
            Row(_robust("lav", 1), (2.5, 3.0)),
            Row(_robust("mhe", 1, math.inf), (2.4, 3.7)),
            Row(_robust("rmhe", 1, math.inf), (2.4, 2.8)),
            Row(_robust("mhe", 1, 1e-5), (1.5, 2.2)),
            Row(_robust("rmhe", 1, 1e-5), (1.5, 1.6)),
            Row(_robust("lnr", 3), (1.6, 1.8)),
            Row(_robust("qc", 3), (1.5, 1.8)),
            Row(_robust("ql", 3), (1.5, 1.8)),
            Row(_robust("ms", 3), (1.5, 1.7)),
            Row(_robust("sr", 3), (1.5, 1.7)),
            Row(_robust("lav", 3), (1.6, 1.8)),
            Row(_robust("mhe", 3, 1e-6), (1.2, 1.7)),
            Row(_robust("rmhe", 3, 1e-6), (1.2, 1.4)),
        ),
        frames=60,
        unscored_frames=0,
    ),
    "convergence": ErrorCurves(
        "Error against frame, from a flat start",
        _PARTITIONED_PAPER,
        (_IEEE14, _IEEE118_HEAVY),
        (_WLS_1, _WLS_3, _MHE, _MMHE, _PMHE, _MPMHE),
        frames=60,
        tabled_frames=(1, 3, 5, 10, 20, 60),
    ),
    "outliers": ErrorCurves(
        "Outliers of 0.5 pu on the real part of I4-3 at frames 40 and 50",
        _PARTITIONED_PAPER,
        (_IEEE14,),
        (_WLS_1, _WLS_3, _LNR, _LAV, _MHE, _MMHE, _PMHE, _MPMHE),
        frames=60,
        tabled_frames=(39, 40, 43, 49, 50, 53),
        gross_errors=(GrossError(40, "I4-3", 1, offset_pu=0.5), GrossError(50, "I4-3", 1, offset_pu=0.5)),
    ),
    "gross-errors": ErrorCurves(
        "Gross errors of 60 % on the real part of V2 and the imaginary part of V7 at frame 23",
        _ROBUST_PAPER,
        (_IEEE14,),
        (
            _robust("wls", 1),
            *(_robust(method, 3) for method in ("lnr", "lav", "ql", "ms", "mhe", "rmhe")),
        ),
        frames=60,
        tabled_frames=(22, 23, 24, 26, 30),
        gross_errors=(GrossError(23, "V2", 1, share=0.6), GrossError(23, "V7", 1j, share=0.6)),
    ),
    "arctan": ArctanStudy(),
}

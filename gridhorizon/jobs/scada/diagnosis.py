"""The suspects of a snapshot, by name: bad measurements, and branches that the case has wrong."""

from dataclasses import dataclass

import numpy as np

from gridhorizon.jobs.scada.branch_faults import BranchFault, branch_faults, refined
from gridhorizon.jobs.scada.results import SuspectBranch, SuspectMeasurement
from scada_stream.measurements import Kind, Measurements
from state_estimators.scada.model import Problem, voltage_of
from state_estimators.scada.screening import Screening, screen
from state_estimators.scada.trust_region import Fit
from topology.grid import Complexes, Floats, Grid, Ints

_PASSES = 3


@dataclass(frozen=True, eq=False)
class Diagnosis:
    screening: Screening
    rivals: dict[int, Ints]
    suspects: tuple[SuspectMeasurement, ...]
    branches: tuple[SuspectBranch, ...]


def diagnose(grid: Grid, m: Measurements, problem: Problem, turn: Complexes, fit: Fit) -> Diagnosis:
    found, rivals = screen(problem, fit)
    faults: list[BranchFault] = []
    excused = np.zeros(len(m))
    # A wrong branch distorts the fit, which can hide a second one or put the blame on a sound one.
    for _ in range(_PASSES):
        standing = [fault for fault in faults if len(faults) == 1 or fault.shows_in(found)]
        known = {fault.causes[0].branch for fault in faults}
        fresh = branch_faults(grid, m, problem, turn, found, (found.doubt > 0) & (excused == 0), known)
        if not fresh and len(standing) == len(faults):
            break
        faults, excused = standing + fresh, np.zeros(len(m))
        for cause in (cause for fault in faults for cause in fault.causes):
            excused[cause.rows] += np.abs(cause.errors) + found.limit
        found, rivals = screen(problem, fit, excused)

    blamed: dict[int, str] = {}
    for fault in reversed(faults):
        cause = fault.causes[0]
        off = cause.rows[(np.abs(cause.errors) > found.limit) | np.isin(cause.rows, cause.cleared)]
        blamed |= dict.fromkeys(off.tolist(), fault.named.branch)

    rows = np.flatnonzero((found.doubt > 0) & (excused == 0) | np.isin(np.arange(len(m)), list(blamed)))
    expected = _expected(m, problem, turn, found)
    suspects = [
        SuspectMeasurement(
            int(m.line[row]),
            Kind(m.kind[row]).name.lower(),
            m.element(grid, row),
            float(m.value[row] * m.unit[row]),
            float(expected[row] * m.unit[row]),
            float(found.score[row] / found.noise),
            blamed.get(row),
            tuple(m.line[rivals.get(row, [])].tolist()),
        )
        for row in rows[np.argsort(-found.score[rows], kind="stable")].tolist()
    ]
    branches = tuple(refined(grid, m, problem, turn, found, faults)) if faults else ()
    return Diagnosis(found, rivals, tuple(suspects), branches)


def _expected(m: Measurements, problem: Problem, turn: Complexes, found: Screening) -> Floats:
    watched = problem.model.phasors @ voltage_of(found.state) / turn
    expected = np.where(m.kind == Kind.IM, np.abs(watched), m.value - found.error * problem.sigma)
    return np.where(m.kind == Kind.IA, np.angle(watched), expected)

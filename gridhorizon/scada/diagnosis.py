"""The suspects of a snapshot, by name: bad measurements, and branches that the case has wrong."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from gridhorizon.scada.measurements import AT_BUS, Kind, Measurements
from gridhorizon.scada.results import SuspectBranch, SuspectMeasurement
from state_estimators.scada.model import Problem, voltage_of
from state_estimators.scada.screening import Screening, screen
from state_estimators.scada.trust_region import Fit
from state_estimators.scada.wrong_branches import PARTS, WrongBranch, find_wrong_branches
from topology.grid import Complexes, Floats, Grid, Ints


@dataclass(frozen=True, eq=False)
class Diagnosis:
    screening: Screening
    rivals: dict[int, Ints]
    suspects: tuple[SuspectMeasurement, ...]
    branches: tuple[SuspectBranch, ...]


def diagnose(grid: Grid, m: Measurements, problem: Problem, turn: Complexes, fit: Fit) -> Diagnosis:
    found, rivals = screen(problem, fit)
    wrong: list[WrongBranch] = []
    if np.count_nonzero(found.doubt) >= 2:
        patterns = _patterns(grid, m, problem, turn, found.state)
        wrong = find_wrong_branches(found, patterns, grid.branches.ends, m.bus)

    excused, blamed, branches = np.zeros(len(m)), {}, []
    for each in wrong:
        excused[each.rows] += np.abs(each.errors) + found.limit
        off = each.rows[(np.abs(each.errors) > found.limit) | np.isin(each.rows, each.cleared)]
        blamed |= {row: grid.end_names[each.branch][0] for row in off.tolist() if row not in blamed}
    if wrong:
        found, rivals = screen(problem, fit, excused)
        patterns = _patterns(grid, m, problem, turn, found.state)
        branches = [_describe(grid, each, found, patterns) for each in wrong]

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
    return Diagnosis(found, rivals, tuple(suspects), tuple(branches))


def _expected(m: Measurements, problem: Problem, turn: Complexes, found: Screening) -> Floats:
    watched = problem.model.phasors @ voltage_of(found.state) / turn
    expected = np.where(m.kind == Kind.IM, np.abs(watched), m.value - found.error * problem.sigma)
    return np.where(m.kind == Kind.IA, np.angle(watched), expected)


def _stray_currents(grid: Grid, state: Floats) -> Complexes:
    """(branches, 2 ends, 3 parts): one unit of active, reactive and charging current, into the branch."""
    along = np.exp(1j * state[grid.branches.ends])
    through = np.c_[1 / grid.branches.tap.conj(), -np.ones(len(along))] * along[:, 1:]
    return np.stack([through, 1j * through, 1j * along], axis=2)


def _patterns(grid: Grid, m: Measurements, problem: Problem, turn: Complexes, state: Floats) -> sp.csc_array:
    """(rows, 3 branches): by how many sigmas each stray current moves each reading."""
    ends, rows = grid.branches.ends, np.arange(len(m))
    flow = m.branch != AT_BUS
    injection = ~flow & ~m.of(Kind.VM, Kind.VA)

    def picks(row: Ints, column: Ints, shape: tuple[int, int]) -> sp.csr_array:
        return sp.csr_array((np.ones(len(row)), (row, column)), shape)

    every_end = np.arange(ends.size)
    at_bus = picks(rows[injection], m.bus[injection], (len(m), grid.bus_count))
    sees = at_bus @ picks(ends.ravel(), every_end, (grid.bus_count, ends.size))
    sees += picks(rows[flow], (2 * m.branch + m.ends(grid))[flow], (len(m), ends.size))
    places = np.repeat(every_end, PARTS), (PARTS * (every_end[:, None] // 2) + np.arange(PARTS)).ravel()
    strays = sp.csr_array((_stray_currents(grid, state).ravel(), places), (ends.size, PARTS * len(ends)))
    response = problem.model.response(state) * turn / problem.sigma
    return sp.csc_array((sp.diags_array(response) @ sees @ strays).real)


def _describe(grid: Grid, wrong: WrongBranch, found: Screening, patterns: sp.csc_array) -> SuspectBranch:
    branch, closed = wrong.branch, grid.branches.in_service[wrong.branch]
    voltage = voltage_of(found.state)[grid.branches.ends[branch]]
    pattern = patterns[:, PARTS * branch : PARTS * (branch + 1)].toarray()[wrong.agreeing]
    # A nearly exact reading must not outvote the others on what is only a first-order pattern.
    weight = 1 / np.maximum(np.linalg.norm(pattern, axis=1), 1e-9)
    solver = np.linalg.pinv(pattern * weight[:, None], rcond=0.05) * weight
    per_sigma = _stray_currents(grid, found.state)[branch, 0] @ solver
    modelled = closed * grid.admittance[branch, 0] @ voltage
    measured = modelled + per_sigma @ found.residuals[wrong.agreeing]
    is_idle = abs(measured) < found.limit * np.linalg.norm(per_sigma) + 0.03 * abs(modelled)
    flows = (complex(grid.base_mva * voltage[0] * np.conj(current)) for current in (modelled, measured))
    name = grid.end_names[branch][0]
    return SuspectBranch(name, "closed" if not closed else "open" if is_idle else "parameters", *flows)

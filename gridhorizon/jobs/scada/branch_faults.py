"""Choosing among the branches that could explain the suspects, and saying what is wrong with each."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from gridhorizon.jobs.scada.results import Finding, SuspectBranch
from scada_stream.measurements import AT_BUS, Kind, Measurements
from state_estimators.scada.model import Problem
from state_estimators.scada.screening import RIVAL_MARGIN, Screening
from state_estimators.scada.wrong_branches import PARTS, WrongBranch, possible_wrong_branches, weigh_branch
from topology.grid import Bools, Complexes, Floats, Grid, Ints


@dataclass(frozen=True, eq=False)
class BranchFault:
    named: SuspectBranch
    causes: tuple[WrongBranch, ...]  # the named branch, then those that would do as well

    def shows_in(self, found: Screening) -> bool:
        """Whether its readings still disagree with a fit that does without them."""
        rows = np.unique(np.concatenate([cause.rows for cause in self.causes]))
        return bool((found.residuals[rows] ** 2).sum() > found.limit**2 + 3 * found.noise**2 * len(rows))


def branch_faults(
    grid: Grid,
    m: Measurements,
    problem: Problem,
    turn: Complexes,
    found: Screening,
    suspect: Bools,
    known: Collection[int],
) -> list[BranchFault]:
    """The best explanations first, each for suspects of its own. `known` branches are left out."""
    if suspect.sum() < 2:
        return []
    patterns = _patterns(grid, m, problem, turn, found.state)
    ranked = []
    for cause in possible_wrong_branches(found, suspect, patterns, grid.branches.ends, m.bus):
        if cause.branch not in known and suspect[cause.cleared].any():
            named = _describe(grid, m, problem, found, cause)
            # Branches in series explain much the same. A wrong status is the likelier: it is far more
            # common, and a flow of just zero is no coincidence.
            ranked.append((cause.margin + found.limit**2 * (named.finding != "parameters"), named, cause))
    ranked.sort(key=lambda entry: -entry[0])

    faults, explained = [], ~suspect
    for merit, named, cause in ranked:
        if 2 * explained[cause.cleared].sum() >= len(cause.cleared):
            continue
        explained[cause.cleared] = True
        others = [
            (name.branch, other)
            for its_merit, name, other in ranked
            if other is not cause
            and abs(merit - its_merit) < RIVAL_MARGIN * found.noise**2
            and 2 * np.isin(cause.cleared, other.cleared).sum() > len(cause.cleared)
        ]
        named = replace(named, alternatives=tuple(name for name, _ in others))
        faults.append(BranchFault(named, (cause, *(other for _, other in others))))
    return faults


def refined(
    grid: Grid,
    m: Measurements,
    problem: Problem,
    turn: Complexes,
    found: Screening,
    faults: list[BranchFault],
) -> Iterator[SuspectBranch]:
    """The faults sized again on a fit that they no longer distort."""
    patterns = _patterns(grid, m, problem, turn, found.state)
    for fault in faults:
        first = fault.causes[0]
        pattern = patterns[:, PARTS * first.branch : PARTS * (first.branch + 1)].toarray()
        cause = weigh_branch(found, first.branch, first.rows, first.rows[:0], pattern)
        # With alternatives, their readings are out of the fit too, and too little may be left.
        yield _describe(grid, m, problem, found, cause) if cause and len(fault.causes) == 1 else fault.named


def _describe(
    grid: Grid, m: Measurements, problem: Problem, found: Screening, cause: WrongBranch
) -> SuspectBranch:
    branch, closed = cause.branch, grid.branches.in_service[cause.branch]
    ends = grid.branches.ends[branch]
    angle, magnitude = found.state.reshape(2, -1)[:, ends]
    turned, raised = problem.moved(np.zeros(len(found.state)), cause.step).reshape(2, -1)[:, ends]
    # To first order, like the test that sized the stray current.
    voltage = np.exp(1j * angle) * (magnitude + raised + 1j * magnitude * turned)
    modelled = closed * grid.admittance[branch, 0] @ voltage
    measured = modelled + _stray_currents(grid, found.state)[branch, 0] @ cause.parts
    sigma = max(np.median(problem.sigma[cause.rows]), np.median(problem.sigma[~m.of(Kind.VM, Kind.VA)]))
    is_idle = abs(measured) < min(found.limit * sigma + 0.02 * abs(modelled), abs(modelled) / 2)
    finding: Finding = "closed" if not closed else "open" if is_idle else "parameters"
    by_case, by_readings = (complex(grid.base_mva * voltage[0] * np.conj(i)) for i in (modelled, measured))
    return SuspectBranch(grid.end_names[branch][0], finding, by_case, by_readings, ())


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

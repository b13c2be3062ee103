"""A SCADA estimate as text: the table of voltages, the table of suspects, and the report for people."""

from collections.abc import Iterator

from gridhorizon.jobs.scada.results import ScadaEstimate, SuspectBranch, SuspectMeasurement
from topology.grid import Names
from user_files.errors import listing
from user_files.spreadsheets import as_text

MOST_SHOWN = 20
_FINDINGS = {
    "open": "is in service in the case, and seems to be open",
    "closed": "is out of service in the case, and seems to be closed",
    "parameters": "seems to have a wrong impedance, charging, ratio or phase shift",
}


def voltage_table(estimate: ScadaEstimate, names: Names) -> Iterator[str]:
    """The buses' names are a last column, if the case gives any."""
    yield "bus,vm_pu,va_deg,vm_std,va_std_deg" + (",name\n" if names.any() else "\n")
    cells = [',"' + as_text(name).replace('"', '""') + '"' for name in names] if names.any() else names
    columns = estimate.buses, estimate.vm_pu, estimate.va_deg.round(10) + 0.0
    for bus, vm, va, vm_std, va_std, name in zip(
        *columns, estimate.vm_std, estimate.va_std_deg, cells, strict=True
    ):
        yield f"{bus},{vm:.10f},{va:.8f},{vm_std:.4g},{va_std:.4g}{name}\n"


def suspect_table(estimate: ScadaEstimate) -> Iterator[str]:
    yield "rank,line,kind,element,value,expected,score,cause,branch,alternatives\n"
    for rank, s in enumerate(estimate.suspects, 1):
        cause = "branch" if s.branch else "measurement"
        numbers = f"{s.value:.7g},{s.expected:.7g},{s.score:.1f}"
        others = " ".join(map(str, s.alternatives))
        yield f"{rank},{s.line},{s.kind},{s.element},{numbers},{cause},{s.branch or ''},{others}\n"


def report(estimate: ScadaEstimate) -> Iterator[str]:
    yield (
        f"Converged in {estimate.iterations} iterations: "
        f"{len(estimate.buses):,} buses from {estimate.measurement_count:,} measurements."
    )
    if references := estimate.reference_buses:
        yield f"The case's angle is kept at {_counted('bus', 'buses', references)}."
    if estimate.critical_lines:
        lines = _counted("line", "lines", estimate.critical_lines)
        yield f"Too little checks {lines}: a gross error there would go unseen."
    if not estimate.suspects and not estimate.suspect_branches:
        yield "No suspects."
    for branch in estimate.suspect_branches:
        yield ""
        yield from _branch_lines(branch, [s.line for s in estimate.suspects if s.branch == branch.branch])
    if bad := [suspect for suspect in estimate.suspects if suspect.branch is None]:
        yield ""
        yield "Suspect measurements, the worst first:"
        yield f"  {'line':>6}  {'kind':4}  {'element':13} {'value':>11} {'expected':>11} {'score':>8}"
        yield from map(_suspect_line, bad[:MOST_SHOWN])
        if len(bad) > MOST_SHOWN:
            yield f"  and {len(bad) - MOST_SHOWN:,} more; --bad-data FILE lists them all."


def _counted(one: str, many: str, items: tuple[object, ...]) -> str:
    return f"{one if len(items) == 1 else many} {listing(items)}"


def _branch_lines(branch: SuspectBranch, lines: list[int]) -> Iterator[str]:
    def flow(power: complex) -> str:
        return f"{power.real:z.1f} MW and {power.imag:z.1f} Mvar"

    yield f"Branch {branch.branch} {_FINDINGS[branch.finding]}."
    yield f"  The readings put {flow(branch.measured_mva)} into it, the case {flow(branch.modelled_mva)}."
    if branch.alternatives:
        yield f"  A fault in {_counted('branch', 'branches', branch.alternatives)} would read the same."
    if lines:
        yield f"  That accounts for {_counted('line', 'lines', tuple(sorted(lines)))}."


def _suspect_line(s: SuspectMeasurement) -> str:
    line = f"  {s.line:>6}  {s.kind:4}  {s.element:13} {s.value:>11.5g} {s.expected:>11.5g} {s.score:>8.1f}"
    return f"{line}  or else {_counted('line', 'lines', s.alternatives)}" if s.alternatives else line

"""What two neighbours must agree on before they use each other's data."""

import hashlib

import numpy as np

from coordinator_free_net.messages import Terms
from topology.system import Area, Border, System


def border_terms(system: System, area: Area, border: Border, method: str) -> Terms:
    """The same from either side of the border, however each side's case file is ordered."""
    grid = area.grid
    lines = []
    for tie in border.ties.tolist():
        numbers = grid.buses.number[grid.branches.ends[tie]]
        order = np.argsort(numbers)
        admittance = grid.admittance[tie][np.ix_(order, order)].ravel()
        # Rounded, so that a case that was written out and read again still agrees; + 0 clears -0.0.
        parts = np.round(np.r_[admittance.real, admittance.imag], 5) + 0.0
        lines.append((numbers[order].tolist(), parts.tolist()))
    model = repr((system.frequency, sorted(lines)))
    return Terms(method, system.rate, hashlib.sha256(model.encode()).hexdigest()[:16])


def difference(ours: Terms, theirs: Terms) -> str:
    """In words, for the operator."""
    found = []
    if ours.method != theirs.method:
        found.append(f"its method is {theirs.method!r} and ours is {ours.method!r}")
    if ours.rate != theirs.rate:
        found.append(f"its rate is {theirs.rate} frames a second and ours is {ours.rate}")
    if ours.boundary != theirs.boundary:
        found.append("its boundary model (tie lines, their admittances, nominal frequency) is not ours")
    return "; ".join(found)

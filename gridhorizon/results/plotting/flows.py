"""A table of branch flows, read back and boiled down to curves."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from gridhorizon.results.plotting.curves import Thinner, Traces
from gridhorizon.results.voltage_tables import frames_of
from topology.grid import Floats
from user_files.errors import InputError, listing
from user_files.tables import Table

FLOW_COLUMNS = ("from_bus", "to_bus", "p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar")


@dataclass(frozen=True, eq=False)
class FlowFrame:
    time: float
    ends: NDArray[
        np.str_
    ]  # such as 3-1, where the power leaves bus 3. Each branch's from end, then its to end
    p_mw: Floats
    q_mvar: Floats


@dataclass(frozen=True, eq=False)
class FlowCurves(Traces):
    ends: tuple[str, ...]


def read_flows(table: Table) -> Iterator[FlowFrame]:
    columns, circuit = [table.column(name) for name in FLOW_COLUMNS], table.find("circuit")
    for time, rows in frames_of(table):
        starts, ends, p_from, q_from, p_to, q_to = (table.numbers_down(rows, at) for at in columns)
        circuits = np.ones(len(rows)) if circuit is None else table.numbers_down(rows, circuit)
        names = [
            f"{near:.0f}-{far:.0f}" + f"#{number:.0f}" * (number > 1)
            for start, end, number in zip(starts.tolist(), ends.tolist(), circuits.tolist(), strict=True)
            for near, far in ((start, end), (end, start))
        ]
        p_mw, q_mvar = np.column_stack([p_from, p_to]).ravel(), np.column_stack([q_from, q_to]).ravel()
        yield FlowFrame(time, np.array(names), p_mw, q_mvar)


def read_flow_curves(frames: Iterable[FlowFrame], ends: Sequence[str]) -> FlowCurves:
    """By default, the three branches that carry the most power in the first frame."""
    rest = iter(frames)
    first = next(rest)
    if not ends:
        ends = first.ends[::2][np.argsort(-np.hypot(first.p_mw, first.q_mvar)[::2])[:3]].tolist()
    chosen = tuple(dict.fromkeys(re.sub(r"^[iI]|\s|#1$", "", end) for end in ends))
    thinner, unseen = Thinner(), set(chosen)
    for frame in chain([first], rest):
        is_chosen = frame.ends == np.array(chosen)[:, None]
        rows, found = is_chosen.argmax(axis=1), is_chosen.any(axis=1)
        unseen -= set(frame.ends[rows].tolist())
        p_mw, q_mvar = (np.where(found, column[rows], np.nan) for column in (frame.p_mw, frame.q_mvar))
        thinner.add({"time": np.array([frame.time]), "p": p_mw, "q": q_mvar})
    if unseen:
        cure = f"Choose from {listing(first.ends[::2].tolist())}, either way round."
        raise InputError("--branch", f"the flows have no branch {listing(sorted(unseen))}", cure)
    return FlowCurves(*thinner.traces(), chosen)

"""Asking running areas for their status, as a viewer, and printing it."""

import json
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from rich.console import Console
from rich.table import Table
from rich.text import Text

from coordinator_free_net.keys import viewer_keys
from coordinator_free_net.messages import StatusMessage
from coordinator_free_net.viewer import Viewer
from topology.system import System


@dataclass(frozen=True)
class Answer:
    area: str
    status: StatusMessage | None
    faults: tuple[str, ...]


def ask_areas(system: System, names: Sequence[str], keys: Path | None, wait_s: float) -> list[Answer]:
    addresses = {name: system.addresses(name).publish for name in names}
    statuses: dict[str, StatusMessage] = {}
    give_up = time.monotonic() + wait_s
    with Viewer(addresses, keys=viewer_keys(keys, names) if keys else None, estimates=False) as viewer:
        while len(statuses) < len(names) and (left_s := give_up - time.monotonic()) > 0:
            statuses |= {m.sender: m for m in viewer.receive(left_s) if isinstance(m, StatusMessage)}
        silences = {name: viewer.refusals.get(name, f"no answer at {addresses[name]}") for name in names}
    return [
        Answer(name, statuses.get(name), _faults(statuses[name]) if name in statuses else (silences[name],))
        for name in names
    ]


def _faults(status: StatusMessage) -> tuple[str, ...]:
    faults = [] if status.source_connected else ["no source"]
    if not status.frames_per_s:
        return (*faults, "no frames", *status.troubles)
    unheard = {name: standing for name, standing in status.neighbours.items() if standing != "heard"}
    faults += [f"{name} {standing.replace('_', ' ')}" for name, standing in unheard.items()]
    return (*faults, *status.troubles)


def print_json(answers: Sequence[Answer]) -> None:
    areas = {
        answer.area: {"well": not answer.faults, "faults": answer.faults}
        | (asdict(answer.status) if answer.status else {})
        for answer in answers
    }
    print(json.dumps({"format": 1, "areas": areas}, indent=2))


def print_table(answers: Sequence[Answer]) -> None:
    table = Table("Area", "Method", box=None)
    for heading in ("Frames/s", "Latency ms", "Late", "Degraded"):
        table.add_column(heading, justify="right")
    has_scada = any(answer.status and answer.status.scada for answer in answers)
    if has_scada:
        table.add_column("SCADA", justify="right")
    table.add_column("State", overflow="fold")
    for answer in answers:
        cells = ["-"] * 5
        if status := answer.status:
            rates = f"{status.frames_per_s:.1f}", f"{status.latency_ms:.1f}"
            cells = [status.method, *rates, str(status.deadline_misses), str(status.degraded_buses)]
        cells += [_printable((status and status.scada) or "-")] * has_scada
        faults = _printable(", ".join(answer.faults))
        state = Text(faults or "well", "red" if answer.faults else "green")
        table.add_row(Text(answer.area), *map(Text, cells), state)
    Console().print(table)


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)

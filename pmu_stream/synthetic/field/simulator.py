"""PMU frames from the field, with the truth and the errors that were planted in them."""

import threading
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from pmu_stream.sample import Sample, frame_number
from pmu_stream.synthetic.field.faults import FAULT_KINDS, Fault
from pmu_stream.synthetic.field.instruments import Instruments
from pmu_stream.synthetic.field.planted import draw_errors
from pmu_stream.synthetic.field.true_grid import TrueGrid
from pmu_stream.synthetic.scenarios import FieldScenario
from topology.grid import Complexes
from topology.system import System
from user_files.errors import InputError, suggestion

_OF_THE_NETWORK = ("trip", "tap", "dead", "island")


class FieldSimulator:
    """An endless iterator of (sample, true bus voltages).

    `errors` is what was planted, and `true` is the grid at the latest frame: its flows, loads and branches.
    One thread iterates. Any thread may begin or end a fault, which shows from the next frame on. One that
    cannot be made raises InputError and changes nothing.
    """

    def __init__(
        self,
        system: System,
        scenario: FieldScenario,
        *,
        seed: int,
        start: float,
        heavy: bool = False,
        faults: Iterable[Fault] = (),
        error_seed: int | None = None,
    ) -> None:
        self.system = system
        # Apart, so that one seed gives the same truth whatever the noise and the PMUs.
        _, of_grid, of_noise = np.random.default_rng(seed).spawn(3)
        [of_errors] = np.random.default_rng(seed if error_seed is None else error_seed).spawn(1)
        self.errors = draw_errors(system, of_errors)
        planned = [self._checked(fault) for fault in faults]
        self._changes = sorted(
            [(fault.end_s, False, fault) for fault in planned] + [(f.start_s, True, f) for f in planned],
            key=lambda change: change[:2],
        )
        try:
            self.true = TrueGrid(system, self.errors.true_grid(system.grid), scenario, of_grid)
        except InputError as error:
            raise InputError(system.path, f"cannot simulate: {error.cause}", error.cure) from None
        self._instruments = Instruments(system, self.errors, of_noise, heavy=heavy)
        self._first_frame, self._frames_made = frame_number(start, system.rate), 0
        self._active: dict[tuple[str, str], Fault] = {}
        self._lock = threading.RLock()

    def __iter__(self) -> "FieldSimulator":
        return self

    def __next__(self) -> tuple[Sample, Complexes]:
        rate, frame = self.system.rate, self._frames_made
        with self._lock:
            while self._changes and self._changes[0][0] <= frame / rate:
                _, begins, fault = self._changes.pop(0)
                (self.begin if begins else self.end)(fault)
            self._frames_made += 1
            self.true.advance(frame / rate)
            sample = self._instruments.read((self._first_frame + frame) / rate, self.true, self.faults)
            return sample, self.true.voltage

    def true_phasors(self) -> Complexes:
        """What perfect instruments would have read in the latest frame."""
        return self._instruments.true_phasors(self.true)

    @property
    def faults(self) -> tuple[Fault, ...]:
        """Those in force, oldest first. A branch is named from its from end."""
        return tuple(self._active.values())

    def begin(self, fault: Fault) -> None:
        """Now, whatever its times say. It replaces one of the same kind and subject."""
        fault = self._checked(fault)
        with self._lock:
            self._take_on(self._active | {(fault.kind, fault.subject): fault}, fault)

    def end(self, fault: Fault) -> None:
        fault = self._checked(fault)
        with self._lock:
            self._take_on({k: f for k, f in self._active.items() if k != (fault.kind, fault.subject)}, fault)

    # The disturbances of the papers' `Simulator`, under the same names.

    @property
    def corrupted(self) -> tuple[str, ...]:
        return tuple(fault.subject for fault in self.faults if fault.kind == "corrupt")

    @property
    def tripped(self) -> tuple[str, ...]:
        return tuple(fault.subject for fault in self.faults if fault.kind == "trip")

    def corrupt(self, channel: str) -> None:
        self.begin(Fault("corrupt", channel))

    def restore(self, channel: str) -> None:
        self.end(Fault("corrupt", channel))

    def trip(self, line: str) -> None:
        self.begin(Fault("trip", line))

    def reclose(self, line: str) -> None:
        self.end(Fault("trip", line))

    def _take_on(self, active: dict[tuple[str, str], Fault], changed: Fault) -> None:
        if changed.kind in _OF_THE_NETWORK and not self.true.switch(active.values()):
            cure = f"Choose another {FAULT_KINDS[changed.kind].subject}."
            raise InputError(changed.place, "the grid has no power flow after this change", cure)
        self._active = active

    def _checked(self, fault: Fault) -> Fault:
        what, subject, grid = FAULT_KINDS[fault.kind].subject, fault.subject, self.system.grid
        if what in ("line", "transformer") and subject in grid.branch_end:
            subject = grid.end_names[grid.branch_end[subject][0]][0]
        if subject not in (known := fault_subjects(self.system, fault.kind)):
            raise InputError(fault.place, f"there is no such {what} in service", suggestion(subject, known))
        return replace(fault, subject=subject)


def fault_subjects(system: System, kind: str) -> list[str]:
    """All that this kind of fault can befall."""
    grid, closed = system.grid, system.grid.branches.in_service
    match FAULT_KINDS[kind].subject:
        case "channel":
            return [channel.name for channel in system.channels]
        case "PMU":
            return [str(pmu.bus) for pmu in system.pmus]
        case "bus":
            return [str(bus) for bus in system.buses.tolist()]
        case "area":
            return list(system.area_names)
        case "transformer":
            from_kv, to_kv = grid.buses.base_kv[grid.branches.ends].T
            closed = closed & ((grid.branches.tap != 1) | (from_kv != to_kv))
    return [grid.end_names[branch][0] for branch in np.flatnonzero(closed)]

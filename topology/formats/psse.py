"""PSS/E RAW files as a `Grid`."""

from dataclasses import replace

import numpy as np

from topology.formats.assembly import FIRST_INTERNAL_BUS, assemble_grid, starting_voltage
from topology.formats.psse_records import RawFile, Record, read_raw_file
from topology.formats.psse_transformers import BranchRow, Transformers
from topology.grid import Branches, Buses, BusKind, Generators, Grid
from user_files.errors import InputError

_BUS_NUMBERS = range(1, FIRST_INTERNAL_BUS - 1)


def parse_raw(text: str, path: object) -> Grid:
    with np.errstate(all="ignore"):  # `assemble_grid` refuses what is not finite
        return _Case(read_raw_file(text, path)).grid(path)


class _Case:
    def __init__(self, raw: RawFile) -> None:
        self.raw = raw
        self.bus_records = raw.records("bus")
        numbers = [record.whole(0, "the bus number", among=_BUS_NUMBERS) for record in self.bus_records]
        self.row_of = {number: row for row, number in enumerate(numbers)}
        self.stars = [lines for lines in raw.sections["transformer"] if len(lines) == 5]
        self.buses = self._buses(numbers)
        self.injecting: set[int] = set()

    def grid(self, path: object) -> Grid:
        self._add_loads()
        self._add_shunts()
        generators, generator_records = self._generators()
        rows = [*self._lines(), *self._switches(), *self._transformers()]
        branches = Branches(
            ends=np.array([row.ends for row in rows], np.int64).reshape(-1, 2),
            impedance=np.array([row.impedance for row in rows], complex),
            charging=np.array([row.charging for row in rows], complex),
            tap=np.array([row.tap for row in rows], complex),
            end_shunt=np.array([row.end_shunt for row in rows], complex).reshape(-1, 2),
            in_service=np.array([row.in_service for row in rows], bool),
        )
        records = {
            "bus": self.bus_records + [lines[0] for lines in self.stars],
            "branch": [row.record for row in rows],
            "generator": generator_records,
        }
        grid = assemble_grid(
            path,
            self.raw.base_mva,
            self.buses,
            branches,
            generators,
            lambda table, row: records[table][row].place,
        )
        unmodelled = self._unmodelled_terminals()
        return replace(
            _with_solved_injections(grid, unmodelled),
            internal=frozenset(self.buses.number[len(self.bus_records) :].tolist()),
            injecting=frozenset(self.injecting | unmodelled),
            frequency_hz=self.raw.frequency_hz or None,
        )

    def _row(self, record: Record, index: int = 0) -> int:
        bus = abs(record.whole(index, "the bus number"))
        if bus not in self.row_of:
            raise InputError(
                record.place, f"the case does not define bus {bus}", "Add it or correct the number."
            )
        return self.row_of[bus]

    def _buses(self, numbers: list[int]) -> Buses:
        rows = [
            (
                r.whole(3, "IDE", 1),
                r.number(2, "BASKV", 0),
                r.whole(4, "AREA", 1),
                r.number(7, "VM", 1),
                r.number(8, "VA", 0),
            )
            for r in self.bus_records
        ]
        for first, impedances, *_ in self.stars:
            _, base_kv, area, _, _ = rows[self._row(first)]
            rows.append(
                (
                    BusKind.LOAD,
                    base_kv,
                    area,
                    impedances.number(9, "VMSTAR", 1),
                    impedances.number(10, "ANSTAR", 0),
                )
            )
        table = np.array(rows, float).reshape(-1, 5)
        return Buses(
            number=np.array(
                [*numbers, *range(FIRST_INTERNAL_BUS, FIRST_INTERNAL_BUS + len(self.stars))], np.int64
            ),
            kind=table[:, 0].astype(np.int64),
            load=np.zeros(len(table), complex),
            shunt=np.zeros(len(table), complex),
            voltage=starting_voltage(table[:, 3], table[:, 4]),
            base_kv=table[:, 1],
            area=table[:, 2].astype(np.int64).clip(min=0),
        )

    def _injecting_row(self, record: Record) -> int:
        row = self._row(record)
        self.injecting.add(int(self.buses.number[row]))
        return row

    def _add_loads(self) -> None:
        """Each load as the power that it draws at the case's voltage."""
        for record in self.raw.records("load"):
            row = self._injecting_row(record)
            if record.is_on(2):
                magnitude = abs(self.buses.voltage[row])
                power = record.pair(5, "PL QL") + record.pair(7, "IP IQ") * magnitude
                power += record.pair(9, "YP YQ").conjugate() * magnitude**2
                if self.raw.version >= 34 and record.number(16, "DGENM", 0):
                    power -= record.pair(14, "DGENP DGENQ")
                self.buses.load[row] += power / self.raw.base_mva

    def _add_shunts(self) -> None:
        for record in self.raw.records("fixed shunt"):
            if record.is_on(2):
                self.buses.shunt[self._row(record)] += record.pair(3, "GL BL") / self.raw.base_mva
            else:
                self._injecting_row(record)
        status, initial = (4, 11) if self.raw.version >= 35 else (3, 9)
        for record in self.raw.records("switched shunt"):
            row = self._injecting_row(record)
            if record.is_on(status):
                self.buses.shunt[row] += 1j * record.number(initial, "BINIT", 0) / self.raw.base_mva

    def _generators(self) -> tuple[Generators, list[Record]]:
        running, rows, setpoints = [], [], []
        for record in self.raw.records("generator"):
            row = self._injecting_row(record)
            # PSS/E runs the machines only of generator and swing buses.
            if record.is_on(15 if self.raw.version >= 35 else 14) and self.buses.kind[row] != BusKind.LOAD:
                remote = record.whole(7, "IREG", 0) not in (0, self.buses.number[row])
                setpoints.append(abs(self.buses.voltage[row]) if remote else record.number(6, "VS", 1))
                running.append(record)
                rows.append(row)
        power = np.array([record.pair(2, "PG QG") for record in running], complex) / self.raw.base_mva
        return Generators(self.buses.number[rows], power, np.array(setpoints, float)), running

    def _lines(self) -> list[BranchRow]:
        shunts = 19 if self.raw.version >= 34 else 9
        return [
            BranchRow(
                record,
                _ends(record),
                complex(record.number(3, "R", 0), record.number(4, "X")),
                record.is_on(shunts + 4),
                charging=1j * record.number(5, "B", 0),
                end_shunt=(record.pair(shunts, "GI BI"), record.pair(shunts + 2, "GJ BJ")),
            )
            for record in self.raw.records("branch")
        ]

    def _switches(self) -> list[BranchRow]:
        # Status 2 is a breaker stuck closed.
        return [
            BranchRow(
                record,
                _ends(record),
                1j * record.number(3, "X", 1e-4),
                record.whole(16, "STAT", 1, range(3)) > 0,
            )
            for record in self.raw.records("switching device")
        ]

    def _transformers(self) -> list[BranchRow]:
        base_kv = dict(zip(self.buses.number.tolist(), self.buses.base_kv.tolist(), strict=True))
        transformers, star_bus, rows = Transformers(self.raw, base_kv), FIRST_INTERNAL_BUS, []
        for lines in self.raw.sections["transformer"]:
            rows += transformers.branches(lines, star_bus)
            star_bus += len(lines) == 5
        return rows

    def _unmodelled_terminals(self) -> set[int]:
        """The buses of DC converters, FACTS devices, induction machines and user-defined devices."""
        sections = self.raw.sections
        fields = [
            (line, 0)
            for name in ("two-terminal dc", "vsc dc")
            for lines in sections[name]
            for line in lines[1:]
        ]
        for first, *rest in sections["multi-terminal dc"]:
            fields += [(line, 0) for line in rest[: first.whole(1, "NCONV", 0)]]
        fields += [(record, index) for record in self.raw.records("facts") for index in (1, 2)]
        fields += [(r, 3 + k) for r in self.raw.records("gne") for k in range(r.whole(2, "NTERM", 1))]
        buses = {abs(record.whole(index, "the bus number", 0)) for record, index in fields}
        # An induction machine's record may run on over further lines, which start with no bus number.
        machines = (r for r in self.raw.records("induction machine") if r.fields[0].isdecimal())
        return (buses | {record.whole(0, "the bus number") for record in machines}) & self.row_of.keys()


def _ends(record: Record) -> tuple[int, int]:
    # A minus sign marks the metered end.
    return abs(record.whole(0, "I")), abs(record.whole(1, "J"))


def _with_solved_injections(grid: Grid, buses: set[int]) -> Grid:
    """Give these buses the load that the case's own voltages imply, so that its power flow can be solved."""
    voltage = grid.buses.voltage
    if not buses or not np.angle(voltage).any():
        return grid
    load = -voltage * (grid.bus_admittance() @ voltage).conj()
    np.add.at(load, grid.generators.bus, grid.generators.power)
    load = np.where(np.isin(grid.buses.number, list(buses)), load, grid.buses.load)
    return replace(grid, buses=replace(grid.buses, load=load))

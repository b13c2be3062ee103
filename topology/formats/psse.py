"""PSS/E RAW files as a `Grid`."""

from dataclasses import replace

import numpy as np

from topology.formats.assembly import FIRST_INTERNAL_BUS, assemble_grid, bus_names, limits, starting_voltage
from topology.formats.psse_records import RawFile, Record, read_raw_file
from topology.formats.psse_transformers import BranchRow, Transformers
from topology.grid import Branches, Buses, BusKind, Generators, Grid
from topology.stored_solution import with_implied_loads
from user_files.errors import InputError

_BUS_NUMBERS = range(1, FIRST_INTERNAL_BUS - 1)
_ZERO_IMPEDANCE_PU = 1e-4  # THRSHZ: PSS/E solves a line with no more reactance, and no resistance, as a tie


def parse_raw(text: str, path: object) -> Grid:
    return grid_from_raw(read_raw_file(text, path), path)


def grid_from_raw(raw: RawFile, path: object) -> Grid:
    if raw.marked_as_changes and not _is_whole(raw):
        cause = "this file holds changes to another case (IC is not 0)"
        raise InputError(path, cause, "Apply them in PSS/E, and save the whole case as RAW.")
    with np.errstate(all="ignore"):  # `assemble_grid` refuses what is not finite
        return _Case(raw).grid(path)


def _is_whole(raw: RawFile) -> bool:
    """Some programs mark every file as changes. A whole case has a swing bus, and lists what it uses."""
    kind = {record.whole(0, "I"): record.whole(3, "IDE", 1) for record in raw.records("bus")}
    lines = [record for record in raw.records("branch") if record.is_on(_line_shunts(raw) + 4)]
    links = lines + [record for record in raw.records("transformer") if record.whole(11, "STAT", 1)]
    used = {bus for record in links for bus in _ends(record)}
    return BusKind.REFERENCE in kind.values() and bool(links) and used <= kind.keys()


def _line_shunts(raw: RawFile) -> int:
    return 19 if raw.version >= 34 else 9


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
        lines = [*self._lines(), *self._switches()]
        rows = [*lines, *self._transformers()]
        branches = Branches(
            ends=np.array([row.ends for row in rows], np.int64).reshape(-1, 2),
            impedance=np.array([row.impedance for row in rows], complex),
            charging=np.array([row.charging for row in rows], complex),
            tap=np.array([row.tap for row in rows], complex),
            end_shunt=np.array([row.end_shunt for row in rows], complex).reshape(-1, 2),
            in_service=np.array([row.in_service for row in rows], bool),
            rating=limits(np.array([row.rating_mva for row in rows], float) / self.raw.base_mva),
            is_transformer=np.arange(len(rows)) >= len(lines),
            is_tie=np.zeros(len(rows), bool),
            open_draw=np.zeros((len(rows), 2), complex),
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
            with_implied_loads(grid, unmodelled),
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
        area = 4 if self.raw.version >= 31 else 6
        voltage = 7 if self.raw.version >= 31 else 8
        rows = [
            (
                *(r.whole(3, "IDE", 1), r.number(2, "BASKV", 0), r.whole(area, "AREA", 1)),
                *(r.number(voltage, "VM", 1), r.number(voltage + 1, "VA", 0)),
                *((r.rating(10), r.rating(9)) if self.raw.version >= 33 else (0, 0)),
            )
            for r in self.bus_records
        ]
        for first, impedances, *_ in self.stars:
            row = self.row_of.get(abs(first.whole(0, "I")))
            stored = impedances.number(9, "VMSTAR", 1), impedances.number(10, "ANSTAR", 0)
            rows.append((BusKind.LOAD, *((0, 1) if row is None else rows[row][1:3]), *stored, 0, 0))
        table = np.array(rows, float).reshape(-1, 7)
        names = [record.text(1) for record in self.bus_records] + [lines[0].text(10) for lines in self.stars]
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
            name=bus_names(names),
            voltage_limits=limits(table[:, 5:]),
        )

    def _equipment(self, section: str, status: int) -> list[Record]:
        """A section's records, but for those that are out of service at a bus that is not listed."""
        records = self.raw.records(section)
        return [r for r in records if abs(r.whole(0, "the bus number")) in self.row_of or r.is_on(status)]

    def _injecting_row(self, record: Record) -> int:
        row = self._row(record)
        self.injecting.add(int(self.buses.number[row]))
        return row

    def _add_loads(self) -> None:
        """Each load as the power that it draws at the case's voltage."""
        for record in self._equipment("load", 2):
            row = self._injecting_row(record)
            if record.is_on(2):
                magnitude = abs(self.buses.voltage[row])
                power = record.pair(5, "PL QL") + record.pair(7, "IP IQ") * magnitude
                power += record.pair(9, "YP YQ").conjugate() * magnitude**2
                if self.raw.version >= 34 and record.number(16, "DGENM", 0):
                    power -= record.pair(14, "DGENP DGENQ")
                self.buses.load[row] += power / self.raw.base_mva

    def _add_shunts(self) -> None:
        for row, record in enumerate(self.bus_records if self.raw.version < 31 else ()):
            self.buses.shunt[row] = record.pair(4, "GL BL") / self.raw.base_mva
        for record in self._equipment("fixed shunt", 2):
            if record.is_on(2):
                self.buses.shunt[self._row(record)] += record.pair(3, "GL BL") / self.raw.base_mva
            else:
                self._injecting_row(record)
        for record in self.raw.records("switched shunt"):
            if self.raw.version >= 32:
                status, initial = (4, 11) if self.raw.version >= 35 else (3, 9)
                is_on = record.is_on(status)
            else:  # there is no status yet, and the fields before BINIT vary; the last of them is a name
                usual = 7 if self.raw.version >= 30 else 6 if not record.text(5) else 5
                is_on, initial = True, next((k + 1 for k in (5, 6) if record.is_quoted(k)), usual)
            if is_on:
                self.buses.shunt[self._row(record)] += (
                    1j * record.number(initial, "BINIT", 0) / self.raw.base_mva
                )
            self.injecting.add(abs(record.whole(0, "the bus number")))

    def _generators(self) -> tuple[Generators, list[Record]]:
        running, rows, setpoints = [], [], []
        status = 15 if self.raw.version >= 35 else 14
        for record in self._equipment("generator", status):
            row = self._injecting_row(record)
            # PSS/E runs the machines only of generator and swing buses.
            if record.is_on(status) and self.buses.kind[row] != BusKind.LOAD:
                remote = record.whole(7, "IREG", 0) not in (0, self.buses.number[row])
                setpoints.append(abs(self.buses.voltage[row]) if remote else record.number(6, "VS", 1))
                running.append(record)
                rows.append(row)
        power = np.array([record.pair(2, "PG QG") for record in running], complex) / self.raw.base_mva
        return Generators(self.buses.number[rows], power, np.array(setpoints, float)), running

    def _lines(self) -> list[BranchRow]:
        shunts = _line_shunts(self.raw)
        return [
            BranchRow(
                record,
                _ends(record),
                self._line_impedance(record),
                record.is_on(shunts + 4),
                record.rating(7 if self.raw.version >= 34 else 6),
                charging=1j * record.number(5, "B", 0),
                end_shunt=(record.pair(shunts, "GI BI"), record.pair(shunts + 2, "GJ BJ")),
            )
            for record in self.raw.records("branch")
        ]

    def _line_impedance(self, record: Record) -> complex:
        impedance = complex(record.number(3, "R", 0), record.number(4, "X"))
        if impedance.real or abs(impedance) > _ZERO_IMPEDANCE_PU:
            return impedance
        # The threshold can be changed, and other programs have none: the stored voltages show which it was.
        voltages = {self.buses.voltage[self.row_of.get(bus, 0)] for bus in _ends(record) if self.row_of}
        return 0 if len(voltages) == 1 else impedance

    def _switches(self) -> list[BranchRow]:
        # Status 2 is a breaker stuck closed.
        return [
            BranchRow(
                record,
                _ends(record),
                1j * x if abs(x := record.number(3, "X", 0)) > _ZERO_IMPEDANCE_PU else 0,
                record.whole(16, "STAT", 1, range(3)) > 0,
                record.rating(4),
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

"""CGMES, UCTE and XIIDM files as a `Grid`, from the tables of the network that PowSyBl imports.

Its tables are in kV, ohms and siemens. They become MATPOWER's tables here, since PowSyBl's own exports
to MATPOWER and RAW lose part of the model.
"""

import hashlib
import io
import logging
import warnings
import zipfile
import zlib
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from topology.formats.assembly import MAX_BUS_NUMBER
from topology.formats.matpower import grid_from_tables, open_at_ends
from topology.grid import BusKind, Grid
from topology.stored_solution import with_implied_loads
from user_files.errors import InputError
from user_files.text_files import too_large

_BASE_MVA = 100
_MAX_UNPACKED_BYTES = 2_000_000_000
_CURE = "Give a zip of all of a CGMES model's profiles with its boundary set, a UCTE file or an XIIDM file."

Row = dict[str, Any]


def parse_powsybl(content: bytes, suffix: str, path: Path) -> Grid:
    try:
        logging.disable(logging.WARNING)  # on import, it warns of optional parts that are not used here
        import pypowsybl
    except ImportError:
        cure = 'Install it with `pip install pypowsybl`, or `pip install ".[powsybl]"` in the clone.'
        raise InputError(path, "reading CGMES, UCTE or XIIDM needs pypowsybl", cure) from None
    finally:
        logging.disable(logging.NOTSET)
    try:
        network = pypowsybl.network.load_from_binary_buffer(_archive(content, suffix, path))
        with warnings.catch_warnings(action="ignore"):  # of columns that are not read
            return replace(_Case(network).grid(path), frequency_hz=50 if suffix == ".uct" else None)
    except (pypowsybl.PyPowsyblError, ArithmeticError) as error:
        said = " ".join(str(error).split())[:200].rstrip(".")
        raise InputError(path, f"PowSyBl cannot read it ({said})", _CURE) from None


def _archive(content: bytes, suffix: str, path: Path) -> io.BytesIO:
    """PowSyBl tells a format by a file's name, and would pick up similar names from a folder."""
    try:
        members = dict(_members(content, path)) if suffix == ".zip" else {f"grid{suffix}": content}
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, ValueError, EOFError, OSError, RuntimeError):
        cure = "Pack it again as a plain zip."
        raise InputError(path, "the zip is damaged, cut short or has a password", cure) from None
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    packed.seek(0)
    return packed


def _members(content: bytes, path: Path) -> Iterable[tuple[str, bytes]]:
    """CGMES profiles are often kept in a folder, or zipped one by one."""
    room, archives = _MAX_UNPACKED_BYTES, [(content, True)]
    while archives:
        packed, is_outer = archives.pop()
        with zipfile.ZipFile(io.BytesIO(packed)) as archive:
            if (room := room - sum(member.file_size for member in archive.infolist())) < 0:
                raise too_large(path, _MAX_UNPACKED_BYTES)
            for member in archive.infolist():
                name = Path(member.filename).name
                if is_outer and name.lower().endswith(".zip") and not name.startswith("."):
                    archives.append((archive.read(member), False))
                elif not (member.is_dir() or name.startswith(".")):
                    yield name, archive.read(member)


def bus_numbers(identifiers: Iterable[str]) -> dict[str, int]:
    """Nine digits from each identifier alone, so that a number outlives changes to the rest of the model."""
    numbers: dict[str, int] = {}
    taken: set[int] = set()
    for identifier in sorted(identifiers):
        digest = hashlib.sha256(identifier.encode()).digest()
        number = 10**8 + int.from_bytes(digest[:8]) % (9 * 10**8)
        while number in taken:
            number = number % MAX_BUS_NUMBER + 1
        taken.add(numbers.setdefault(identifier, number))
    return numbers


class _Case:
    """Buses are those of PowSyBl's bus-breaker view, and are known by their identifiers until the end."""

    def __init__(self, network: Any) -> None:
        self._network = network
        self._buses: dict[str, Row] = {}
        self._branches: list[Row] = []
        self._generators: list[tuple[str, complex, float]] = []  # bus, MVA, set point
        self._injecting: set[str] = set()
        self._unmodelled: set[str] = set()
        limits = network.get_loading_limits().reset_index()
        lasting = limits[(limits.acceptable_duration == -1) & (limits.type != "ACTIVE_POWER")]
        self._limits = {
            (r["element_id"], r["side"], r["type"]): r["value"] for r in lasting.to_dict("records")
        }

    def grid(self, path: Path) -> Grid:
        self._add_buses()
        self._add_lines()
        self._add_transformers()
        self._add_boundary_lines()
        self._add_switches()
        self._add_injections()
        self._add_generators()
        number = bus_numbers(bus["key"] for bus in self._buses.values())
        number = {identifier: number[bus["key"]] for identifier, bus in self._buses.items()}
        buses = dict(sorted(self._buses.items(), key=lambda item: (item[1]["name"], item[1]["key"])))
        branches = sorted(self._branches, key=lambda branch: branch["id"])
        places = {
            "bus": [bus["name"] for bus in buses.values()],
            "branch": [branch["id"] for branch in branches],
            "generator": [f"at {buses[bus]['name']}" for bus, _, _ in self._generators],
        }
        tables = {
            "baseMVA": np.array([[_BASE_MVA]]),
            "bus": np.array([_bus_row(number[key], bus) for key, bus in buses.items()]),
            "gen": np.array([(number[b], s.real, s.imag, 0, 0, v, 0, 1) for b, s, v in self._generators]),
            "branch": np.array([_branch_row(number, branch) for branch in branches]),
            "branch_shunt": np.array([branch["shunts"] for branch in branches], complex)
            .reshape(-1, 2)
            .view(float),
        }
        open_end = np.array([[not end for end in branch["connected"]] for branch in branches], bool)
        drawing = open_at_ends(tables, open_end.reshape(-1, 2))
        grid = grid_from_tables(
            path, tables, lambda table, row: f"{path}, {table} {places[table][row]}", places["bus"]
        )
        grid = replace(
            grid,
            internal=frozenset(number[key] for key, bus in buses.items() if bus["is_star"]),
            injecting=frozenset(number[bus] for bus in self._injecting | self._unmodelled) | drawing,
        )
        return with_implied_loads(grid, [number[bus] for bus in self._unmodelled])

    def _rows(self, table: str) -> list[Row]:
        return getattr(self._network, f"get_{table}")(all_attributes=True).reset_index().to_dict("records")

    def _add_bus(self, key: str, name: str, kv: float, solved: tuple[Any, Any], **more: Any) -> None:
        magnitude, angle_deg = (float(value or "nan") if value != 0 else 0 for value in solved)
        bus = {"key": key, "name": name, "kv": kv, "vm": magnitude / kv, "va": angle_deg, "limits": (0, 0)}
        self._buses[key] = bus | {"kind": BusKind.LOAD, "load": 0j, "shunt": 0j, "is_star": False} | more

    def _add_buses(self) -> None:
        levels = {level["id"]: level for level in self._rows("voltage_levels")}
        # In a node-breaker model a bus's identifier moves with the switches, but a busbar's does not.
        busbars: dict[str, Row] = {}
        for busbar in sorted(self._rows("busbar_sections"), key=lambda busbar: busbar["id"]):
            busbars.setdefault(busbar["bus_breaker_bus_id"], busbar)
        for bus in self._rows("bus_breaker_view_buses"):
            level, known_as = levels[bus["voltage_level_id"]], busbars.get(bus["id"], bus)
            kv, name = level["nominal_v"], known_as["name"] or known_as["id"]
            limits = level["high_voltage_limit"] / kv, level["low_voltage_limit"] / kv
            self._add_bus(bus["id"], name, kv, (bus["v_mag"], bus["v_angle"]), limits=limits)
            self._buses[bus["id"]]["key"] = known_as["id"]

    def _add_branch(
        self,
        row: Row,
        ends: tuple[str, str],
        connected: tuple[bool, bool],
        ohms: complex,
        siemens: tuple[complex, complex] = (0, 0),
        rho: complex | None = None,
        sides: tuple[str, str] = ("ONE", "TWO"),
    ) -> None:
        """PowSyBl's branch: the first bus's voltage times a transformer's `rho`, then a π section."""
        kv = [self._buses[end]["kv"] for end in ends]
        base_ohms, tap = kv[1] ** 2 / _BASE_MVA, kv[1] / ((rho or 1) * kv[0])
        ratings = [
            self._limits.get((row["id"], side, kind), np.inf) * factor
            for side, level in zip(sides, kv, strict=True)
            for kind, factor in (("APPARENT_POWER", 1), ("CURRENT", 3**0.5 * level / 1000))
        ]
        rating = min(ratings) if min(ratings) < 1e9 else row.get("rated_s", 0)
        # What both ends of a line have in common is its charging.
        charging = max(min(siemens[0].imag, siemens[1].imag), 0) * base_ohms
        near, far = (value * base_ohms - 1j * charging for value in siemens)
        branch = {"id": row["id"], "ends": ends, "connected": connected, "impedance": ohms / base_ohms}
        shunts = near / abs(tap) ** 2, far
        self._branches.append(
            branch
            | {
                "charging": 2 * charging,
                "shunts": shunts,
                "tap": tap if rho or tap != 1 else 0,
                "rating": rating,
            }
        )

    def _add_lines(self) -> None:
        for line in self._rows("lines"):
            siemens = complex(line["g1"], line["b1"]), complex(line["g2"], line["b2"])
            self._add_branch(line, *_terminals(line), complex(line["r"], line["x"]), siemens)

    def _add_transformers(self) -> None:
        for unit in self._rows("2_windings_transformers"):
            ends, connected = _terminals(unit)
            self._add_branch(unit, ends, connected, *_winding(unit, ""))
        for unit in self._rows("3_windings_transformers"):
            star, stored = f"{unit['id']} star", (unit.get("v"), unit.get("angle"))
            self._add_bus(star, unit["name"] or unit["id"], unit["rated_u0"], stored, is_star=True)
            for leg, side in zip("123", ("ONE", "TWO", "THREE"), strict=True):
                row = {"id": unit["id"], "rated_s": unit[f"rated_s{leg}"]}
                ends, connected = (unit[f"bus_breaker_bus{leg}_id"], star), (unit[f"connected{leg}"], True)
                self._add_branch(row, ends, connected, *_winding(unit, leg), sides=(side, ""))

    def _add_boundary_lines(self) -> None:
        """Each leads to a bus at the border, where its other half starts or the exchange is a load."""
        generation = {row["id"]: row for row in self._rows("boundary_lines_generation")}
        for line in self._rows("boundary_lines"):
            bus, key = line["bus_breaker_bus_id"], line["pairing_key"] or line["tie_line_id"] or line["id"]
            border = f"{key} border"
            if border not in self._buses:
                stored = line["boundary_v_mag"], line["boundary_v_angle"]
                self._add_bus(border, key, self._buses[bus]["kv"], stored)
            if not line["paired"]:
                self._injecting.add(border)
                self._buses[border]["load"] += line["connected"] * _power(line, "p0 q0")
                if line["id"] in generation and line["connected"]:
                    unit = generation[line["id"]]
                    held_kv = unit["target_v"] if unit["voltage_regulator_on"] else None
                    self._add_generator(border, _power(unit, "target_p target_q"), held_kv)
            ohms, siemens = complex(line["r"], line["x"]), (complex(line["g"], line["b"]), 0)
            self._add_branch(
                line, (bus, border), (line["connected"], True), ohms, siemens, sides=("NONE", "")
            )

    def _add_switches(self) -> None:
        for switch in self._rows("switches"):
            ends = switch["bus_breaker_bus1_id"], switch["bus_breaker_bus2_id"]
            if all(ends):  # the others lie within a bus
                self._add_branch(switch, ends, (not switch["open"],) * 2, 0)

    def _connected(self, table: str) -> Iterable[tuple[Row, Row]]:
        for row in self._rows(table):
            self._injecting.add(row["bus_breaker_bus_id"])
            if row["connected"]:
                yield row, self._buses[row["bus_breaker_bus_id"]]

    def _add_injections(self) -> None:
        for load, bus in self._connected("loads"):
            bus["load"] += _power(load, "p0 q0")
        for battery, bus in self._connected("batteries"):
            bus["load"] -= _power(battery, "target_p local_target_q")
        for shunt, bus in self._connected("shunt_compensators"):
            bus["shunt"] += complex(np.nan_to_num(shunt["g"]), shunt["b"]) * bus["kv"] ** 2
        for table in ("static_var_compensators", "vsc_converter_stations", "lcc_converter_stations"):
            self._unmodelled.update(row["bus_breaker_bus_id"] for row, _ in self._connected(table))
        for converter in self._rows("voltage_source_converters"):
            self._unmodelled.update(
                {converter.get(f"bus_breaker_bus{k}_id", "") for k in "12"} & self._buses.keys()
            )

    def _add_generators(self) -> None:
        slacks = set(self._network.get_extensions("slackTerminal").element_id)
        for generator, bus in self._connected("generators"):
            held_kv = None
            if generator["regulating"] and generator["regulation_mode"] == "VOLTAGE":
                # One that regulates another bus holds the voltage that its own has in the solution.
                own = generator["regulated_bus_id"] == generator["bus_id"]
                local = generator["local_target_v"]
                choices = (generator["regulation_value"], local) if own else (bus["vm"] * bus["kv"], local)
                held_kv = next((kv for kv in choices if kv > 0), None)
            solved = np.isfinite(generator["p"])
            power = -_power(generator, "p q") if solved else _power(generator, "target_p local_target_q")
            self._add_generator(generator["bus_breaker_bus_id"], power, held_kv)
            if generator["id"] in slacks:
                bus["kind"] = BusKind.REFERENCE
        if not any(bus["kind"] == BusKind.REFERENCE for bus in self._buses.values()) and self._generators:
            largest = max(self._generators, key=lambda generator: generator[1].real)
            self._buses[largest[0]]["kind"] = BusKind.REFERENCE

    def _add_generator(self, at: str, power: complex, held_kv: float | None) -> None:
        bus = self._buses[at]
        if held_kv and bus["kind"] == BusKind.LOAD:
            bus["kind"] = BusKind.GENERATOR
        self._generators.append((at, power, (held_kv or 0) / bus["kv"]))


def _power(row: Row, columns: str) -> complex:
    return complex(*np.nan_to_num([row[column] for column in columns.split()]))


def _terminals(row: Row) -> tuple[tuple[str, str], tuple[bool, bool]]:
    return (row["bus_breaker_bus1_id"], row["bus_breaker_bus2_id"]), (row["connected1"], row["connected2"])


def _winding(unit: Row, leg: str) -> tuple[complex, tuple[complex, complex], complex]:
    r, x, g, b = (unit[f"{name}{leg}_at_current_tap"] for name in "rxgb")
    return complex(r, x), (complex(g, b), 0), unit[f"rho{leg}"] * np.exp(1j * np.radians(unit[f"alpha{leg}"]))


def _bus_row(number: int, bus: Row) -> tuple[float, ...]:
    load, shunt = bus["load"], bus["shunt"]
    powers = load.real, load.imag, shunt.real, shunt.imag
    return (number, bus["kind"], *powers, 1, bus["vm"], bus["va"], bus["kv"], 1, *bus["limits"])


def _branch_row(number: dict[str, int], branch: Row) -> tuple[float, ...]:
    impedance, tap = branch["impedance"], branch["tap"]
    series = impedance.real, impedance.imag, branch["charging"], branch["rating"], 0, 0
    return (*(number[end] for end in branch["ends"]), *series, abs(tap), np.angle(tap, deg=True), 1)

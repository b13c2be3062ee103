"""PSS/E's transformers as π branches.

PSS/E puts an ideal transformer at each bus, with the impedance between them on the windings' own
voltage base, and the magnetising admittance at the first bus. Moving the second ratio t₂ across the
impedance gives one ratio t₁/t₂ and the impedance z t₂². Three windings meet at a star bus.
"""

import cmath
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from topology.formats.psse_records import RawFile, Record
from topology.grid import Complexes, Floats
from user_files.errors import InputError

_PAIRS = ("1-2", "2-3", "3-1")
_WINDING_OUT = {2: 1, 3: 2, 4: 0}  # STAT, and the one winding that it takes out of service
_TABLE_FIELD = {34: 22, 35: 23}  # 13 in earlier versions


@dataclass(frozen=True)
class BranchRow:
    record: Record
    ends: tuple[int, int]
    impedance: complex
    in_service: bool
    rating_mva: float
    charging: complex = 0
    tap: complex = 1
    end_shunt: tuple[complex, complex] = (0, 0)


@dataclass(frozen=True)
class _Winding:
    ratio: float  # per unit of the bus's base voltage
    rated: float  # NOMV, in the same unit
    shift_deg: float
    correction: complex  # the factor on the impedance at this tap position

    @property
    def tap(self) -> complex:
        return cmath.rect(self.ratio, math.radians(self.shift_deg))


class Transformers:
    def __init__(self, raw: RawFile, base_kv: Mapping[int, float]) -> None:
        self._raw, self._base_kv = raw, base_kv
        self._tables = dict(map(self._correction_table, raw.sections["impedance correction"]))

    def branches(self, lines: list[Record], star_bus: int) -> list[BranchRow]:
        """One branch, or three that meet at `star_bus`."""
        first, impedances, *winding_lines = lines
        buses = [abs(first.whole(k, name)) for k, name in enumerate("IJK"[: len(winding_lines)])]
        status = first.whole(11, "STAT", 1, range(5 if len(buses) == 3 else 2))
        if not status and not self._base_kv.keys() >= set(buses):
            return []
        ratings = [line.rating(3) for line in winding_lines]
        windings = [self._winding(first, line, bus) for line, bus in zip(winding_lines, buses, strict=True)]
        magnetising = self._magnetising(first, impedances, windings[0])
        if len(buses) == 2:
            one, two = windings
            impedance = self._impedance(first, impedances, 0) * one.correction * two.ratio**2
            ends, tap = (buses[0], buses[1]), one.tap / two.ratio
            shunts = (magnetising, 0)
            return [BranchRow(first, ends, impedance, bool(status), ratings[0], tap=tap, end_shunt=shunts)]

        between = [self._impedance(first, impedances, pair) for pair in range(3)]
        factors = [winding.correction for winding in windings]
        if first.whole(21, "ZCOD", 0):  # the tables then correct the impedances from bus to bus
            between, factors = [z * factor for z, factor in zip(between, factors, strict=True)], [1, 1, 1]
        return [
            BranchRow(
                first,
                (buses[k], star_bus),
                (between[k] + between[k - 1] - between[k - 2]) / 2 * factors[k],
                in_service=bool(status) and _WINDING_OUT.get(status) != k,
                rating_mva=ratings[k],
                tap=windings[k].tap,
                end_shunt=(0 if k else magnetising, 0),
            )
            for k in range(3)
        ]

    def _winding(self, first: Record, line: Record, bus: int) -> _Winding:
        if bus not in self._base_kv:
            cause = f"the transformer is at bus {bus}, which the case does not define"
            raise InputError(first.place, cause, "Add the bus or correct the number.")
        code, base_kv = first.whole(4, "CW", 1, range(1, 4)), self._base_kv[bus]
        rated_kv = line.number(1, "NOMV", 0)
        needs_kv = code == 2 or (rated_kv and (code == 3 or first.whole(6, "CM", 1) == 2))
        if needs_kv and base_kv <= 0:
            cause = f"the winding is given in kV, and bus {bus} has no base voltage"
            raise InputError(line.place, cause, "Give the bus its BASKV.")
        rated = rated_kv / base_kv if rated_kv and base_kv > 0 else 1
        # Some programs write 0 for the default.
        if code == 2:
            ratio = line.number(0, "WINDV", 0) / base_kv or 1
        else:
            ratio = (line.number(0, "WINDV", 0) or 1) * (rated if code == 3 else 1)
        if not (1e-3 < ratio < 1e3 and 1e-3 < rated < 1e3):
            cause = f"the winding's ratio comes to {ratio:g} per unit, and its rated voltage to {rated:g}"
            raise InputError(line.place, cause, "Check WINDV and NOMV against the code CW.")
        shift_deg = line.number(2, "ANG", 0)
        return _Winding(
            ratio, rated, shift_deg, self._correction(line, ratio / rated if code == 3 else ratio)
        )

    def _rating_mva(self, impedances: Record, pair: int) -> float:
        rating = impedances.number(3 * pair + 2, f"SBASE{_PAIRS[pair]}", self._raw.base_mva)
        if not 1e-6 <= rating <= 1e9:
            cause = f"SBASE{_PAIRS[pair]} is {rating:g} MVA"
            raise InputError(impedances.place, cause, "Give the winding's rated power.")
        return rating

    def _impedance(self, first: Record, impedances: Record, pair: int) -> complex:
        code = first.whole(5, "CZ", 1, range(1, 4))
        r = impedances.number(3 * pair, f"R{_PAIRS[pair]}", 0)
        x = impedances.number(3 * pair + 1, f"X{_PAIRS[pair]}")
        if code == 1:
            return complex(r, x)
        rating = self._rating_mva(impedances, pair)
        if code == 3:  # the load loss in watts, and the impedance's magnitude
            r /= 1e6 * rating
            x = _other_side(x, r, impedances, "the load loss is more than the impedance allows")
        return complex(r, x) * self._raw.base_mva / rating

    def _magnetising(self, first: Record, impedances: Record, winding: _Winding) -> complex:
        given = first.pair(7, "MAG1 MAG2")
        if first.whole(6, "CM", 1, range(1, 3)) == 1 or not given:
            return given
        # The no-load loss in watts, and the exciting current, both at the first winding's rated voltage.
        rating = self._rating_mva(impedances, 0)
        g = given.real / (1e6 * rating)
        cause = "the no-load loss is more than the exciting current allows"
        b = -abs(_other_side(given.imag, g, first, cause)) if given.imag else 0
        return complex(g, b) * rating / self._raw.base_mva / winding.rated**2

    def _correction_table(self, lines: list[Record]) -> tuple[int, tuple[Floats, Complexes]]:
        width = 3 if self._raw.version >= 34 else 2
        values = [line.number(k, "the table's entry", 0) for line in lines for k in range(len(line.fields))][
            1:
        ]
        points = np.array(values[: len(values) // width * width]).reshape(-1, width)
        factors = points[:, 1] + (1j * points[:, 2] if width == 3 else 0j)
        return lines[0].whole(0, "I"), (points[factors != 0, 0], factors[factors != 0])

    def _correction(self, line: Record, ratio: float) -> complex:
        table = line.whole(_TABLE_FIELD.get(self._raw.version, 13), "TAB", 0)
        if not table:
            return 1
        positions, factors = self._tables.get(table, (np.zeros(0), np.zeros(0, complex)))
        if not len(positions) or (positions[1:] < positions[:-1]).any():
            cause = f"impedance correction table {table} is missing, empty or out of order"
            cure = "Export the case with its tables, and check the version on the file's first line."
            raise InputError(line.place, cause, cure)
        by_angle = positions[0] < 0.5 or positions[-1] > 1.5
        return complex(np.interp(line.number(2, "ANG", 0) if by_angle else ratio, positions, factors))


def _other_side(hypotenuse: float, side: float, record: Record, cause: str) -> float:
    if abs(side) > abs(hypotenuse) * 1.001:
        raise InputError(record.place, cause, "Check the values against the codes CZ and CM.")
    return math.copysign(math.sqrt(max(hypotenuse * hypotenuse - side * side, 0)), hypotenuse)

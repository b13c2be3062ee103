"""Compare the admittances read from PSS/E RAW files with those of an independent reader, PowSyBl.

    uv run --with andes --with pypowsybl python -m benchmarks.grids.raw_corpus

The files are those of the `andes` package, and a made-up case in every CW, CZ and CM form. Star points
are eliminated on both sides.
"""

import itertools
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pypowsybl

from rigs.raw_cases import raw_text
from topology.formats.cases import read_case
from topology.stored_solution import unbalanced_buses


def without_star_points(matrix: np.ndarray, count: int) -> np.ndarray:
    return matrix[:count, :count] - matrix[:count, count:] @ np.linalg.solve(
        matrix[count:, count:], matrix[count:, :count]
    )


def powsybl_admittance(
    path: Path, buses: list[int], base_mva: float, ties: dict[frozenset, complex]
) -> np.ndarray:
    """`ties` has the reactances that we gave the branches without impedance, by their buses' rows."""
    network = pypowsybl.network.load(path)
    network.per_unit, network.nominal_apparent_power = True, base_mva
    stars = network.get_3_windings_transformers(all_attributes=True).to_dict("records")
    matrix = np.zeros((len(buses) + len(stars),) * 2, complex)

    def row(element: dict, side: object) -> int:
        return buses.index(int(element[f"bus_breaker_bus{side}_id"][1:]))

    def add(ends: list[int], impedance: complex, near: complex, far: complex, rho: complex) -> None:
        series = 1 / (
            ties[frozenset(ends)] if abs(impedance) <= 1e-4 and frozenset(ends) in ties else impedance
        )
        block = [[(series + near) * abs(rho) ** 2, -series * np.conj(rho)], [-series * rho, series + far]]
        matrix[np.ix_(ends, ends)] += block

    def add_winding(element: dict, side: object, ends: list[int]) -> None:
        r, x, g, b = (element[f"{name}{side}_at_current_tap"] for name in "rxgb")
        add(
            ends,
            complex(r, x),
            complex(g, b),
            0,
            element[f"rho{side}"] * np.exp(1j * element[f"alpha{side}"]),
        )

    for line in network.get_lines(all_attributes=True).to_dict("records"):
        if line["connected1"] and line["connected2"]:
            near, far = (complex(line[f"g{side}"], line[f"b{side}"]) for side in (1, 2))
            add([row(line, 1), row(line, 2)], complex(line["r"], line["x"]), near, far, 1)
    for unit in network.get_2_windings_transformers(all_attributes=True).to_dict("records"):
        if unit["connected1"] and unit["connected2"]:
            add_winding(unit, "", [row(unit, 1), row(unit, 2)])
    for star, unit in enumerate(stars, len(buses)):
        for side in (1, 2, 3):
            if unit[f"connected{side}"]:
                add_winding(unit, side, [row(unit, side), star])
    for shunt in network.get_shunt_compensators(all_attributes=True).to_dict("records"):
        matrix[row(shunt, ""), row(shunt, "")] += shunt["connected"] * complex(shunt["g"], shunt["b"])
    return without_star_points(matrix, len(buses))


def agrees(path: Path) -> bool:
    grid = read_case(path)
    buses = [bus for bus in grid.position if bus not in grid.internal]
    ties = {frozenset(grid.branches.ends[row].tolist()): grid.branches.impedance[row] for row in grid.ties}
    expected = powsybl_admittance(path, buses, grid.base_mva, ties)
    difference = without_star_points(grid.bus_admittance().toarray(), len(buses)) - expected
    error = (np.abs(difference).max(axis=1) / np.abs(expected.diagonal())).max()
    unbalanced = len(unbalanced_buses(grid))
    print(f"{path.name:28} {len(buses):4} buses  relative error {error:.0e}  unbalanced at {unbalanced}")
    return error < 1e-5  # PowSyBl rounds a ratio to its tap changer's step when that is very near


def main() -> None:
    paths = sorted(Path(find_spec("andes").origin).parent.rglob("*.raw"))
    with tempfile.TemporaryDirectory() as folder:
        # PowSyBl does not read version 34.
        for form in itertools.product((32, 33, 35), (1, 2, 3), (1, 2, 3), (1, 2)):
            paths.append(Path(folder, "v{}-cw{}-cz{}-cm{}.raw".format(*form)))
            paths[-1].write_text(raw_text(*form))
        wrong = [path.name for path in paths if not agrees(path)]
    print(f"{len(paths)} files; differing: {wrong or 'none'}")
    sys.exit(bool(wrong))


if __name__ == "__main__":
    main()

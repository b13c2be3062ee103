"""Cases and system files made up for tests."""

import numpy as np

from rigs.case_mutations import IEEE14
from topology.formats.matpower_script import parse_matpower


def case_text(case):
    """A PYPOWER case as a MATPOWER file."""
    text = f"function mpc = made\nmpc.baseMVA = {case['baseMVA']};\n"
    for name in ("bus", "gen", "branch"):
        rows = (" ".join(map(repr, row)) for row in np.asarray(case[name], float).tolist())
        text += f"mpc.{name} = [\n" + "".join(f"{row};\n" for row in rows) + "];\n"
    return text


def grid_of(case):
    return parse_matpower(case_text(case), "made.m")


def network(links, buses=None, generators=None):
    """Lines of 0.01 + 0.1j between unloaded buses, each with a generator unless some are named."""
    buses = buses or sorted({bus for link in links for bus in link})
    return {
        "version": "2",
        "baseMVA": 100,
        "bus": np.array([[bus, 1, 0, 0, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9] for bus in buses], float),
        "gen": np.array([[bus, 0, 0, 99, -99, 1, 100, 1, 99, 0] for bus in generators or buses], float),
        "branch": np.array([[a, b, 0.01, 0.1, 0, 0, 0, 0, 0, 0, 1, -360, 360] for a, b in links], float),
    }


def random_links(random, count, extra):
    """A tree on buses 1 to `count`, and up to `extra` further lines."""
    links = [(int(random.integers(1, bus)), bus) for bus in range(2, count + 1)]
    return links + [(a, b) for a, b in random.integers(1, count + 1, (extra, 2)).tolist() if a != b]


def write_system(folder, areas, pmus, top="", case=None):
    """`areas` maps names to buses. A PMU is its bus, or the text of its block."""
    (folder / "grid.m").write_text(IEEE14.read_text() if case is None else case_text(case))
    text = f'case = "grid.m"\nfrequency = 60\nrate = 30\n{top}\n'
    text += "".join(f'[[area]]\nname = "{name}"\nbuses = {list(buses)}\n' for name, buses in areas.items())
    text += "".join(f"[[pmu]]\n{pmu if isinstance(pmu, str) else f'bus = {pmu}'}\n" for pmu in pmus)
    (folder / "system.toml").write_text(text, encoding="utf-8")
    return folder / "system.toml"

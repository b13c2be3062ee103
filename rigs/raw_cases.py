"""A small PSS/E case, written in any version and with its transformers in any of their forms."""

import math

BASE_MVA = 200
BASE_KV = {10: 400, 20: 400, 30: 132, 40: 33, 50: 132}
# The physical transformers: buses, rated and tapped kV, and each pair's impedance on its own rating.
TWO_WINDING = {"buses": (20, 50), "rated": (410, 138), "tapped": (420, 135), "shift": (5, 0)}
TWO_WINDING |= {"z": [0.004 + 0.12j], "mva": [300], "magnetising": 0.0005 - 0.003j}
THREE_WINDING = {
    "buses": (10, 30, 40),
    "rated": (400, 130, 34),
    "tapped": (390, 133, 33),
    "shift": (0, 0, -3),
}
THREE_WINDING |= {
    "z": [0.003 + 0.14j, 0.006 + 0.08j, 0.005 + 0.11j],
    "mva": [250, 80, 60],
    "magnetising": 0.0004 - 0.002j,
}


def _line(*fields):
    return ",".join(f"{field:.12g}" if isinstance(field, float) else str(field) for field in fields)


def transformer_lines(unit, version, cw=1, cz=1, cm=1, status=1, table=0):
    buses, magnetising, rating = unit["buses"], unit["magnetising"], unit["mva"][0]
    if cm == 1:
        magnetising *= rating / BASE_MVA * (BASE_KV[buses[0]] / unit["rated"][0]) ** 2
    else:
        magnetising = complex(magnetising.real * rating * 1e6, abs(magnetising))
    owners = (1, 1.0, 0, 1.0, 0, 1.0, 0, 1.0)
    head = (*(*buses, 0)[:3], "'1 '", cw, cz, cm, magnetising.real, magnetising.imag, 2, "'T/1, A'", status)
    impedances = []
    for z, mva in zip(unit["z"], unit["mva"], strict=True):
        written = {1: z * BASE_MVA / mva, 2: z, 3: complex(z.real * mva * 1e6, abs(z))}[cz]
        impedances += [written.real, written.imag, float(mva)]
    lines = [_line(*head, *owners), _line(*impedances, *((1.0, 0.0) if len(buses) == 3 else ()))]
    for k, bus in enumerate(buses):
        ratio = unit["tapped"][k] / {1: BASE_KV[bus], 2: 1, 3: unit["rated"][k]}[cw]
        fields = [ratio, float(unit["rated"][k])]
        if k == 0 or len(buses) == 3:
            fields += [float(unit["shift"][k]), *[0.0] * (12 if version >= 34 else 3), 0, 0]
            fields += [*[0] * (version >= 35), 1.1, 0.9, 1.1, 0.9, 33, 0 if k else table, 0.0, 0.0, 0.0]
        lines.append(_line(*fields))
    return lines


def raw_text(version=33, cw=1, cz=1, cm=1, *, status=1, table=0, **more):
    """`more` adds lines to sections, which are named with underscores."""
    newer, newest = version >= 34, version >= 35
    ratings = ["'NAME'", *[0.0] * 12] if newer else [0.0] * 3
    sections = {
        "bus": [
            _line(
                bus, f"'B{bus}/X, Y'", float(kv), {10: 3, 50: 2}.get(bus, 1), 1 + (kv < 400), 1, 1, 1.0, 0.0
            )
            for bus, kv in BASE_KV.items()
        ],
        "load": ["30,'1 ',1,1,1,60.0,20.0,0.0,0.0,0.0,0.0,1,1", "40,'1 ',1,1,1,10.0,4.0,0.0,0.0,0.0,0.0,1,1"],
        "fixed shunt": ["30,'1 ',1,1.0,12.0", "40,'1 ',0,0.0,50.0"],
        "generator": [
            _line(
                bus, "'1 '", mw, 0.0, 99.0, -99.0, 1.02, 0, *[0] * newest, 100.0, 0.0, 1.0, 0.0, 0.0, 1.0, on
            )
            for bus, mw, on in ((10, 50.0, 1), (50, 20.0, 1), (50, 35.0, 0))
        ],
        "branch": [
            _line(10, 20, "'1 '", 0.002, 0.03, 0.2, *ratings, 0.001, -0.05, 0.0, -0.07, 1),
            _line(20, 10, "'2 '", 0.003, 0.04, 0.1, *ratings, 0.0, 0.0, 0.0, 0.0, 0),
            _line(30, 50, "'1 '", 0.02, 0.1, 0.01, *ratings, 0.0, 0.0, 0.0, 0.0, 1),
        ],
        **({"system switching device": []} if newer else {}),
        "transformer": [
            *transformer_lines(TWO_WINDING, version, cw, cz, cm, table=table),
            *transformer_lines(THREE_WINDING, version, cw, cz, cm, status),
        ],
        **{name: [] for name in ("area", "two-terminal dc", "vsc dc line", "impedance correction")},
        **{name: [] for name in ("multi-terminal dc", "multi-section line", "zone", "inter-area transfer")},
        **{name: [] for name in ("owner", "facts device")},
        "switched shunt": [
            _line(
                20,
                *["'1 '"] * newest,
                0,
                0,
                1,
                1.1,
                0.9,
                0,
                *[0] * newest,
                100.0,
                "''",
                -30.0,
                *[1] * newest,
                1,
                -30.0,
            )
        ],
        **{name: [] for name in ("gne", "induction machine", "substation")[: 1 + (version >= 33) + newer]},
    }
    lines = ["@!IC,SBASE,REV,XFRRAT,NXFRAT,BASFRQ"] * newer
    lines += [f"0, {BASE_MVA}.0, {version}, 0, 1, 50.00  / it's a test", "0 A title's first line", ""]
    lines += ["GENERAL, THRSHZ=0.0001, PQBRAK=0.7", "0 / END OF SYSTEM-WIDE DATA, BEGIN BUS DATA"] * newer
    for name, records in sections.items():
        lines += [
            *records,
            *more.get(name.replace(" ", "_").replace("-", "_"), []),
            f"0 / END OF {name.upper()} DATA",
        ]
    return "\n".join([*lines, "Q", ""])


def winding_currents(unit, voltages_pu):
    """The per-unit currents into a transformer's windings, from its equivalent circuit in kV and siemens."""
    turns = [
        kv * complex(math.cos(a), math.sin(a))
        for kv, a in zip(unit["tapped"], map(math.radians, unit["shift"]), strict=True)
    ]
    kv = [voltage * BASE_KV[bus] for voltage, bus in zip(voltages_pu, unit["buses"], strict=True)]
    per_turn = [v / n for v, n in zip(kv, turns, strict=True)]
    z = [z / mva for z, mva in zip(unit["z"], unit["mva"], strict=True)]
    legs = (
        [z[0] / 2] * 2
        if len(z) == 1
        else [(z[0] + z[2] - z[1]) / 2, (z[0] + z[1] - z[2]) / 2, (z[1] + z[2] - z[0]) / 2]
    )
    core = sum(v / leg for v, leg in zip(per_turn, legs, strict=True)) / sum(1 / leg for leg in legs)
    currents = [(v - core) / leg / n.conjugate() for v, leg, n in zip(per_turn, legs, turns, strict=True)]
    currents[0] += unit["magnetising"] * unit["mva"][0] / unit["rated"][0] ** 2 * kv[0]
    return [current * BASE_KV[bus] / BASE_MVA for current, bus in zip(currents, unit["buses"], strict=True)]

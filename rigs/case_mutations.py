"""Seeded damage to case files, for the property tests and for longer fuzzing."""

import io
import re
import warnings
from pathlib import Path

import numpy as np
from scipy.io import savemat

import topology
from rigs.raw_cases import raw_text
from topology.formats.cases import read_case
from user_files.errors import InputError

IEEE14 = Path(topology.__file__).with_name("systems") / "ieee14.m"
CONVERSION = """
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
    VA, BASE_KV] = idx_bus;
define_constants
%{
a block comment
%}
mpc.bus_name = {'one; %'; 'it''s ] two'};
ohms = (12.66 * 1e3)^2 / (mpc.baseMVA * 1e6);  % a comment
if 1
  mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R, BR_X]) / ohms;
else
  mpc.branch(1:end, 3) = 0;
end
mpc.bus(:, QD) = mpc.bus(:, PD) .* sin(acos(0.8));
"""
RAW_EXTRAS = {
    "two_terminal_dc": ["'DC 1',1,7.8,100.0,500.0", "20,2,20.0,5.0", "30,2,20.0,15.0"],
    "multi_terminal_dc": ["'MT',1,1,1,1", "40,2,18.0", "1,40,1", "1,2,'1',1"],
    "facts_device": ["'SVC',50,0,1"],
    "gne": ["'G','MODEL',1,30,2,0,0", "1,1,30", "0, 0.5"],
}
_WORDS = [
    *b"0 1 -1 2 3 4 10 20 33 35 0.0 1e308 -1e308 1e-320 1e999 99999999999999999999 NaN Inf -Inf".split(),
    *b"[ ] ( ) { } ; , : ' \" % %{ %} ... = == / * ^ .* - +".split(),
    *b"@! Q end if else for function return mpc mpc.bus".split(),
    *(b"", b" ", b"\n", b"\r", b"\t", b"\0", b"\xff", b"\xef\xbb\xbf", "²".encode(), "٣".encode(), b"[]"),
]


def mat_bytes(variables, **options):
    file = io.BytesIO()
    savemat(file, variables, **options)
    return file.getvalue()


def seeds(suffix):
    if suffix == ".m":
        return [IEEE14.read_bytes(), IEEE14.read_bytes() + CONVERSION.encode()]
    if suffix == ".mat":
        from pypower.api import case9

        return [
            mat_bytes({"mpc": case9()}),
            mat_bytes(case9()),
            mat_bytes({"mpc": case9()}, do_compression=True),
        ]
    tables = {33: ["1,0.9,1.1,1.1,0.9"], 35: ["1,-30.0,1.1,0.0,30.0,0.9,0.1,0.0,0.0,0.0"]}
    return [
        raw_text(32, 2, 3, 2).encode(),
        raw_text(34, 3, 2, 1, system_switching_device=["30,50,'@1',0.0"]).encode(),
        *(raw_text(v, table=1, impedance_correction=t, **RAW_EXTRAS).encode() for v, t in tables.items()),
    ]


def mutated(content, random):
    for _ in range(random.choice((1, 1, 1, 2, 3, 8))):
        start = random.randrange(len(content) + 1)
        stop = start + random.choice((0, 1, 2, 4, 30, 300))
        kind = random.randrange(7)
        if kind < 3 and (words := list(re.finditer(rb"[\w.]+", content))):
            start, stop = random.choice(words).span()
        elif kind == 3:
            start, stop = content.rfind(b"\n", 0, start) + 1, content.find(b"\n", start) + 1
        if kind == 3:
            new = content[start:stop] * random.choice((0, 2))
        elif kind == 4:
            new = random.randbytes(min(stop - start, 4))
            stop = start + len(new)
        elif kind == 5:
            new = content[(other := random.randrange(len(content) + 1)) : other + stop - start]
        else:
            new = random.choice(_WORDS) * random.choice((1, 1, 1, 1, 1, 2, 200))
        content = content[:start] + new + (content[stop:] if random.random() > 0.01 else b"")
    return content


def is_read(path):
    """Whether the case is read. It must give a sound grid or an InputError, and no warning."""
    with warnings.catch_warnings(action="error"):
        try:
            grid = read_case(path)
        except InputError as error:
            assert str(path) in error.place and error.cause and error.cure
            return False
        assert np.isfinite(grid.bus_admittance().data).all() and np.isfinite(grid.buses.load).all()
    assert len(grid.position) == grid.bus_count > 0
    assert len(grid.branch_end) == 2 * len(grid.branches.ends)
    return True

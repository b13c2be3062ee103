import gzip

import numpy as np
import pytest
from pypower.api import case57

from rigs.case_mutations import CONVERSION, IEEE14, mat_bytes
from tests.topology.small_grids import grid_of
from topology.formats.cases import read_case
from topology.formats.matlab_arithmetic import Workspace
from topology.formats.matpower_binary import parse_mat
from topology.formats.matpower_script import parse_matpower
from user_files.errors import InputError

TEXT = IEEE14.read_text()
PLAIN = read_case(IEEE14)


def assert_same(grid, expected):
    assert grid.position == expected.position
    np.testing.assert_array_equal(grid.bus_admittance().toarray(), expected.bus_admittance().toarray())
    np.testing.assert_array_equal(grid.buses.load, expected.buses.load)


@pytest.mark.parametrize(
    "text",
    [
        TEXT.replace(";\n\t", "\n\t"),
        TEXT.replace(";\n\t", "; "),
        TEXT.replace("\n\t", "\n").replace("\t", ", "),
        TEXT.replace("\t0.05917", " ... the reactance; ]\n 5.917D-2"),
        TEXT.replace("360;", "Inf; % it's ] ; a comment"),
        TEXT.replace("mpc", "net").replace("= 100", "= 2 * 10^2 / (1 + 1)"),
        TEXT.replace("function mpc", "function [baseMVA, bus, gen, branch]").replace("mpc.", ""),
        TEXT.replace("mpc.version", "mpc = struct();\nmpc.version"),
        TEXT.partition("\n")[2],
        TEXT + "%{\nmpc.baseMVA = 1;\n%}\nmpc.gencost = zeros(5, 7);\nmpc.note = 'mpc.baseMVA = 1';",
        TEXT + "fixed = 0;\nif fixed\n k = find(isinf(mpc.gen(:, 4)));\n mpc.gen(k, 4) = 0;\nend\nend",
        TEXT + "return\nmpc.baseMVA = 1;",
        TEXT + "\nfunction mpc = other\nmpc.baseMVA = 1;",
    ],
    ids=range(13),
)
def test_other_spellings_give_the_same_grid(text):
    assert_same(parse_matpower(text, "case.m"), PLAIN)


def test_unit_conversions_are_followed():
    grid = parse_matpower(TEXT + CONVERSION, "case.m")
    np.testing.assert_allclose(grid.branches.impedance, PLAIN.branches.impedance * 100 / 12.66**2)
    np.testing.assert_allclose(grid.buses.load, PLAIN.buses.load.real * (1 + 0.6j))


@pytest.mark.parametrize(
    ("code", "value"),
    [
        ("-2^2", [-4]),
        ("2^-1", [0.5]),
        ("2^3^2", [64]),
        ("8/2/2", [2]),
        ("[1 -2 3 - 1 (4)]", [1, -2, 2, 4]),
        ("1./[2 4]", [0.5, 0.25]),
    ],
)
def test_matlabs_precedence(code, value):
    assert Workspace().evaluate(code).ravel().tolist() == value


@pytest.mark.parametrize(
    "code",
    [
        "mpc = scale_load(2, mpc);",
        "[mpc, ok] = runpf(mpc);",
        "mpc.branch(:, 3) = mpc.branch(:, 3) / base_ohms();",
        "z = 2; z = lookup(z); mpc.branch(:, 3) = z;",
        "z = 2; for k = 1:3, z = z * 2; end; mpc.branch(:, 3) = z;",
        "z.a = 2; z = load('z'); mpc.branch(:, 3) = z.a;",
        "for k = 1:20, mpc.branch(k, 3) = 0; end",
        "if nargin > 0, mpc.baseMVA = 10; end",
        "if nargin > 0, return; end",
        "if (1) mpc.baseMVA = 10; end",
        "if 1, z = 1; else if 0, z = 2; end; z = 3; end; mpc.baseMVA = z;",
        "mpc.branch(3, :) = [];",
        "mpc.baseMVA *= 2;",
        "mpc.('baseMVA') = 2;",
        "convert_units;",
        "eval('mpc.baseMVA = 1');",
        "a = [1 1];" + "a = [a a];" * 60 + "mpc.baseMVA = a;",
    ],
    ids=lambda code: code[:30],
)
def test_code_that_cannot_be_followed_is_refused(code):
    with pytest.raises(InputError, match=r"case\.m, line 51: .* cannot be followed"):
        parse_matpower(TEXT + code, "case.m")


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("\t0.05917", "", "line 30: this row has 12 numbers"),
        ("0.05917", "O.05917", "line 30: this row is not a row of numbers"),
        ("0.05917", "NaN", "line 30: the branch's impedance"),
        ("\t13\t14\t", "\t13\t15\t", "line 49: the branch is at bus 15"),
        ("\t14\t1\t14.9", "\t13\t1\t14.9", "line 20: bus 13 is defined twice"),
        ("\t8\t0\t17.4", "\t8.5\t0\t17.4", "line 27: the bus number"),
        ("360;\n];", "360;", "line 29: a bracket opened here is never closed"),
        ("mpc.baseMVA = 100;", "", "mpc.baseMVA is missing"),
        ("= 100;", "= 0;", "base power"),
    ],
)
def test_faults_are_placed(old, new, said):
    with pytest.raises(InputError, match=said):
        parse_matpower(TEXT.replace(old, new), "case.m")


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("wrap", [dict, lambda case: {"other": "text", "ppc": case}])
def test_mat_files_written_by_scipy(tmp_path, compressed, wrap):
    case = case57() | {"baseMVA": np.uint8(100), "bus_name": np.array(["a", "b"], object), "order": {"x": 1}}
    (tmp_path / "case.MAT").write_bytes(mat_bytes(wrap(case), do_compression=compressed))
    assert_same(read_case(tmp_path / "case.MAT"), grid_of(case57()))


def test_an_overlong_table_is_refused_before_it_is_read():
    with pytest.raises(InputError, match="limit of 500,000 rows"):
        parse_matpower("mpc.bus = [" + "x;\n" * 500_001 + "];", "case.m")


def test_a_mat_file_may_not_unpack_past_the_limit():
    with pytest.raises(InputError, match="limit of 1 MB"):
        parse_mat(mat_bytes({"a": np.zeros(200_000)}, do_compression=True), "case.mat", 1_000_000)


def test_the_format_is_told_from_the_content_without_a_suffix(tmp_path):
    (tmp_path / "case.txt.gz").write_bytes(gzip.compress(TEXT.encode("utf-16")))
    assert_same(read_case(tmp_path / "case.txt.gz"), PLAIN)

import pytest

from rigs.case_mutations import IEEE14
from topology.formats.cases import read_case
from topology.system_file.pmu_lists import read_pmus
from user_files.errors import InputError


def read(folder, text):
    (folder / "pmus").write_text(text)
    return read_pmus(folder / "pmus", read_case(IEEE14))


@pytest.mark.parametrize(
    "text",
    [
        "2\n6\n\n9\n",
        "2, 6, 9, 6 # ours",
        "#new!\n########\n2\n#4\n6 #N/A until May\n9\n",
        'Our PMUs\nID;Name;Bus Number\n1;"A; B";2\n3;C;6,0\n;;\n4;D;9\n',
        'case = "old.m"\n[[pmu]]\nbus = 2\n[[pmu]]\nbus = 6\n[[pmu]]\nbus = 9\nidcode = 4\n',
    ],
)
def test_forms_of_the_list(tmp_path, text):
    assert [pmu.bus for pmu in read(tmp_path, text)] == [2, 6, 9]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("2\n99\n", "line 2: the case has no bus 99"),
        ("bus\n2\nNorth\n", "line 3: 'North' is not a bus number"),
        ("bus,station\n2,A\n#DIV/0!,B\n", "line 3: '#DIV/0!' is not a bus number"),
        ("2\n#N/A\n6\n", "line 2: '#N/A' is not a bus number"),
        ("2, #WERT!, 6\n", "line 1: '#WERT!' is not a bus number"),
        ("2,1\n6,3\n", "several columns"),
        ("[[pmu]]\nbus = 2\nidcod = 1", "line 3: unknown key"),
        ("\n", "names no PMU"),
    ],
)
def test_faults(tmp_path, text, said):
    with pytest.raises(InputError, match=said):
        read(tmp_path, text)

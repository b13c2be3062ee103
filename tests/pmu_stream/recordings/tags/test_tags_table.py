import pytest

from tests.pmu_stream.recordings.exported import (
    SYSTEM,
    TIMES,
    assert_read,
    export,
    read,
    write_rows,
    write_wide,
)
from tests.pmu_stream.recordings.written import bundled, rows_of, simulated
from topology.loading import system_from_spec
from user_files.errors import InputError

COLUMNS, TAGS = export()


def read_with(folder, tags, columns=COLUMNS, **options):
    return read(write_wide(folder / "x.csv", {"time": TIMES, **columns}), tags, **options)


def changed(row, column, cell, tags=TAGS):
    tags = [[*tag, ""] for tag in tags]
    tags[row][column] = cell
    return tags


def test_other_spellings(tmp_path):
    words = {"mag": "Magnitude", "ang": "ANGLE", "V": "volts", "A": "Amps", "deg": "°", "": "+"}
    tags = [
        [
            tag.lower().replace("_", " "),
            channel.lower(),
            *(words.get(cell, cell) if rest[0] else cell for cell in rest),
        ]
        for tag, channel, *rest in TAGS
    ]
    assert_read(read_with(tmp_path, [["unused", ""], ["# BAY_BUS_VM", "V4"], *tags, tags[0]])[0])


def test_an_exact_name_goes_first_and_a_sign_counts(tmp_path):
    columns = {"bay_bus_vm": TIMES * 0, **COLUMNS}
    assert_read(read_with(tmp_path, TAGS, columns)[0])
    columns = {name.replace("BAY_BUS_VM", "V-"): values for name, values in COLUMNS.items()}
    with pytest.raises(InputError, match=r"no signal 'V\+'"):
        read_with(tmp_path, changed(0, 0, "V+"), columns)


def test_a_reversed_current_is_refused_and_a_scale_mends_it(tmp_path):
    columns = COLUMNS | {
        "BAY_DALE_IA": COLUMNS["BAY_DALE_IA"] + 180,
        "BAY_DALE_IM": COLUMNS["BAY_DALE_IM"] / 2,
    }
    row = list(COLUMNS).index("BAY_DALE_IM")
    with pytest.raises(InputError, match=r"reversed current in I2-4.*`scale` of -1"):
        read_with(tmp_path, changed(row, 5, 2), columns)
    assert_read(read_with(tmp_path, changed(row, 5, -2), columns)[0])


@pytest.mark.parametrize(
    ("row", "column", "cell", "message"),
    [
        (0, 1, "V3", "line 2, column 'channel': no PMU of ieee14.toml has the channel 'V3'"),
        (0, 2, "size", "'size' is not a part of V2. Choose from mag, ang, re, im"),
        (0, 2, "re", "V2 has ang, re"),
        (1, 1, "", "V2 has only mag"),
        (0, 3, "", "V2.mag needs a unit"),
        (0, 3, "A", "'A' is not a unit of V2.mag"),
        (0, 5, "0", "cannot be a scale"),
        (1, 0, "BAY_BUS_VM", "line 3: the tag 'BAY_BUS_VM' is on line 2 too"),
        (1, 0, "BAY_BUS_VAA", "no signal 'BAY_BUS_VAA', for V2.ang. Did you mean 'BAY_BUS_VA'"),
        (11, 0, "BAY_STATE", "no signal 'BAY_STATE', for STAT2"),
        (0, 3, "V-LL", "V2 would be about 0.6.* take -LL off"),
        (0, 3, "kV", "in volts, not kV"),
        (0, 3, "pu", "V2 would be about 8.*Check their unit"),
        (2, 3, "kA", "I2-1 would be about .* Check A and kA"),
    ],
)
def test_a_wrong_row(tmp_path, row, column, cell, message):
    with pytest.raises(InputError, match=message):
        read_with(tmp_path, changed(row, column, cell))


def test_wrong_angle_units_and_a_missing_base(tmp_path):
    with pytest.raises(InputError, match=r"fit the network as radians.*tags\.csv"):
        read_with(tmp_path, TAGS, export(units=("V", "A", "rad"))[0])
    with pytest.raises(InputError, match="need a base kV"):
        read_with(tmp_path, TAGS, system=bundled("ieee14"))


def test_wrong_phases(tmp_path):
    columns, tags = export("{town}.{place}.{q}{phase}{part}", phases="ABC")
    swapped = [[*tag[:4], {"B": "C", "C": "B"}.get(tag[4], tag[4])] for tag in tags[:6]]
    with pytest.raises(InputError, match="the phases of V2 rotate A, C, B"):
        read_with(tmp_path, swapped + tags[6:], columns)
    with pytest.raises(InputError, match="V2 has the phases A, B"):
        read_with(tmp_path, tags[:4], columns)
    columns["BAY.BUS.VBM"][3] = -9999
    assert_read(read_with(tmp_path, tags, columns)[0], [(3, "V2")])


def test_second_voltages_and_feeders_by_their_own_names_and_by_tags(tmp_path):
    first = SYSTEM.spec.pmu[0].model_copy(update={"channels": ["V2", "V2#2", "I2-1", "I2:load", "I2:gen"]})
    system = system_from_spec(SYSTEM.spec.model_copy(update={"pmu": [first]}), SYSTEM.grid, SYSTEM.path)
    header, *rows = rows_of(system, samples := simulated(system, 5, noise="gaussian"))
    tags = [
        [f"P{at}", *name.split("."), "deg" if "ang" in name else "pu"]
        for at, name in enumerate(header)
        if "." in name
    ]
    for names, table in ((header, None), (["time", *(f"P{at}" for at in range(1, len(header)))], tags)):
        got, _ = read(write_rows(tmp_path / "x.csv", [names, *rows]), table, system=system)
        assert got[4].phasors == pytest.approx(samples[4].phasors, abs=2e-6)


def test_a_lenient_reader_passes_on_a_few_faulty_channels_but_no_faulty_file(tmp_path):
    row = list(COLUMNS).index("BAY_DALE_IM")
    for tags, said in (
        (changed(row, 5, -1), "reversed current in I2-4"),
        (changed(0, 3, "V-LL"), "V2 would"),
    ):
        samples, warnings = read_with(tmp_path, tags, lenient=True)
        assert len(samples) == 12
        assert said in warnings[0]
    with pytest.raises(InputError, match="take -LL off"):
        read_with(tmp_path, export(units=("V-LL", "A", "deg"))[1], lenient=True)
    with pytest.raises(InputError, match="all of them are reversed"):
        read_with(tmp_path, [[*tag, -1 if tag[3] == "A" else ""] for tag in TAGS], lenient=True)

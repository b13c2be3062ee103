import contextlib
import random

import numpy as np
import pytest

from rigs.case_mutations import mutated
from tests.topology.small_grids import network, write_system
from topology.loading import load_system
from user_files.errors import InputError

GOOD = """\
case = "grid.m"
frequency = 60
rate = 30
# top

[[area]]
name = "West"
buses = [1, 2, 3, 4, 5,
         6, 7]
# west

[[area]]
name = "East"
buses = [8, 9, 10, 11, 12, 13, 14]
# east

[[pmu]]
bus = 2
# two

[[pmu]]
bus = 9
# nine
"""


def load(folder, *changes):
    path, text = write_system(folder, {}, []), GOOD
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert old in text
        text = text.replace(old, new, 1)
    path.write_text(text, encoding="utf-8")
    return load_system(path)


@pytest.mark.parametrize(
    ("old", "new", "line", "said"),
    [
        ("frequency", "frequncy", 2, "unknown key 'frequncy'. Did you mean 'frequency'?"),
        ("# east", 'sorce = "x"', 15, "unknown key 'sorce' in `area`. Did you mean 'source'?"),
        ("# nine", "base_port = 5000", 23, "Move it to the top"),
        ("# nine", 'map = { V9 = { phasor = "VA", polarty = -1 } }', 23, "Did you mean 'polarity'?"),
        ("# nine", '[pmu.breakers."9-4"]\ndigtal = "CB"', 24, "Did you mean 'digital'?"),
        ("# nine", "[pmu.map]\nV9 = { ratio = 0 }", 24, "`pmu.map.V9.ratio` cannot be 0"),
        ("# nine", '[pmu.map]\nV9 = { phases = ["A", "A", "B"] }', 24, "three different"),
        ("# nine", '[pmu.map]\nV9 = { phases = ["A", "B"] }', 24, "too few"),
        ("# nine", "[noise]\nvoltage = -1", 24, "greater than 0"),
        ("# nine", "[bounds]\nreal = [1.1, 0.9]\nimag = [-1, 1]", 24, "not below"),
        ("rate = 30", "", None, "'rate' is missing"),
        ("rate = 30", "rate = true", 3, "Write a number"),
        ("rate = 30", "rate 30", 3, "not valid TOML"),
        ("60", "55", 2, "50 or 60"),
        ("# top", "format = 2", 4, "Upgrade"),
        ("grid.m", "gird.m", 1, "Did you mean 'grid.m'?"),
        ("grid.m", "C:\\grid.m", 1, "/ in place of"),
        ("6, 7]", "6]", None, "bus 7 is in no area"),
        ("6, 7]", "6, 7, 8]", 14, "bus 8 is in two areas, West and East"),
        ("6, 7]", "6, 7, 99]", 9, "no bus 99"),
        ("6, 7]", '6, "seven"]', 9, "integer"),
        ('"East"', '"West"', 13, "two areas are named"),
        ('"East"', '"WEST"', 13, "differ only in case"),
        ('"East"', '"../x"', 13, "letters, digits"),
        ('"East"', '"East\\n"', 13, "letters, digits"),
        ("bus = 9", "bus = 2", 22, "two PMUs at bus 2"),
        ("bus = 9", "bus = 15", 22, "no bus 15"),
        ("# nine", "idcode = 5\n[[pmu]]\nbus = 4\nidcode = 5", 26, "buses 9 and 4 share idcode 5"),
        ("# nine", 'channels = ["V9", "I4-9"]', 23, "Choose from V9, I9-4, I9-7"),
        ("# nine", 'channels = ["V9", "V9"]', 23, "twice"),
        ("# nine", "channels = []", 23, "no channels"),
        ("# nine", 'channels = ["V9"]\nmap = { I9-4 = "IA" }', 24, "not a channel of the PMU"),
        ("# nine", 'breakers = { 4-9 = "CB" }', 23, "Choose from 9-4"),
        ("# east", 'publish = "east:5000"', 15, "tcp://HOST:PORT"),
        ("# east", 'publish = "tcp://east:70000"', 15, "no port 70000"),
        ("# east", 'publish = "tcp://*:5000"', 15, "`listen`"),
        ("# east", 'publish = "tcp://localhost:47100"', 15, "default `publish` of area West"),
        ("# east", 'publish = "tcp://e:5000"\nhttp = "0.0.0.0:5000"', 16, "both the `publish`"),
        ("# east", 'source = "http://pdc:4712"', 15, "udp://HOST:PORT"),
        ("# east", "source = []", 15, "empty"),
        ("# top", "base_port = 65533", 4, "past 65535"),
        ("# top", "zero_injection = [7, 70]", 4, "no bus 70"),
        ("# top", "zero_injection = [4]", 4, "bus 4 has a load"),
        ("# top", "zero_injection = [8]", 4, "bus 8 has a generator"),
        ("# top", "base_kv = { 77 = 132 }", 4, "no bus 77"),
        ("# top", 'bundle = "Wets"', 4, "Did you mean 'West'?"),
    ],
)
def test_a_fault_is_named_with_its_line(tmp_path, old, new, line, said):
    with pytest.raises(InputError) as caught:
        load(tmp_path, old, new)
    assert said in str(caught.value)
    assert caught.value.place.split(": ")[0].endswith(f"system.toml, line {line}" if line else "system.toml")


def test_areas_on_their_own_hosts_may_use_the_same_ports_and_pdc(tmp_path):
    keys = (
        'publish = "tcp://{}:5601"\nlisten = "tcp://*:5601"\nhttp = "0.0.0.0:80"\nsource = "tcp://pdc:4712/7"'
    )
    system = load(tmp_path, "# west", keys.format("west"), "# east", keys.format("east"))
    assert system.addresses("East").publish == "tcp://east:5601"


def test_default_idcodes_avoid_those_given_and_fit_16_bits(tmp_path):
    buses = [1, 2, 3, 70000]
    path = write_system(
        tmp_path, {"A": buses}, [70000, 1, "bus = 2\nidcode = 3", 3], case=network([(1, 2)], buses)
    )
    assert [pmu.idcode for pmu in load_system(path).pmus] == [2, 1, 3, 4]


def test_pmus_of_named_stations_may_share_an_idcode(tmp_path):
    keys = 'idcode = 7\nstation = "RELAY"'
    assert [pmu.idcode for pmu in load(tmp_path, "# two", keys, "# nine", keys).pmus] == [7, 7]


def test_base_kv_fills_zeros_or_sets_buses(tmp_path):
    assert (load(tmp_path, "# top", "base_kv = 132").grid.buses.base_kv == 132).all()
    assert load(tmp_path, "# top", "base_kv = { 2 = 69 }").grid.buses.base_kv[:3].tolist() == [0, 69, 0]


@pytest.mark.parametrize("listed", [[1, 2], [1, 2, 3]])
def test_an_isolated_bus_may_be_listed_but_not_measured(tmp_path, listed):
    case = network([(1, 2), (2, 3)])
    case["bus"][2, 1] = 4
    system = load_system(write_system(tmp_path, {"A": listed}, [2], case=case))
    assert [channel.name for channel in system.channels] == ["V2", "I2-1"]
    with pytest.raises(InputError, match="isolated"):
        load_system(write_system(tmp_path, {"A": listed}, [3], case=case))


def test_the_papers_measurement_counts():
    counts = [
        2 * len(load_system(name).channels)
        for name in ("ieee14", "ieee14-minimal", "ieee118", "ieee118-minimal")
    ]
    np.testing.assert_equal(counts, [58, 38, 474, 314])


@pytest.mark.parametrize(
    ("name", "said"), [("ieee181", "Did you mean 'ieee118'"), ("grid.raw", "gridhorizon init")]
)
def test_what_is_not_a_system(name, said):
    with pytest.raises(InputError, match=said):
        load_system(name)


def test_code_pages_and_pasted_spaces(tmp_path):
    path = write_system(tmp_path, {}, [])
    path.write_bytes(GOOD.replace("West", "Süd").replace(" = ", "\u00a0= ").encode("cp1252"))
    assert load_system(path).area_names == ("Süd", "East")
    path.write_bytes(GOOD.replace("west", "Запад").encode("cp1251"))
    assert load_system(path).area_names == ("West", "East")
    path.write_bytes(GOOD.replace("West", "Запад").encode("cp1251"))
    with pytest.raises(InputError, match=r"line 7: .*UTF-8"):
        load_system(path)


def test_a_damaged_file_loads_or_is_an_input_error(tmp_path):
    signals = 'map = { V9 = { phases = ["A", "B", "C"] } }\n[pmu.breakers]\n"9-4" = { digital = ["a"] }'
    original = GOOD.replace("# nine", signals).replace("# top", "base_kv = { 1 = 132 }").encode()
    path, generator, loaded = write_system(tmp_path, {}, []), random.Random(0), 0
    for _ in range(300):
        path.write_bytes(mutated(original, generator))
        with contextlib.suppress(InputError):
            loaded += bool(load_system(path))
    assert 0 < loaded < 300

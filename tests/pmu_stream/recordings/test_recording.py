import gzip
import math
import random
import tracemalloc
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest

from pmu_stream.recordings.reading import open_recording
from pmu_stream.sample import frame_number
from rigs.commands import gridhorizon
from tests.pmu_stream.recordings.written import START, bundled, read_rows, rows_of, simulated
from topology.loading import system_from_spec
from topology.system_file.spec import PmuSpec
from user_files.errors import InputError

SYSTEM = bundled("ieee14")
SAMPLES = simulated(SYSTEM, 200)


@pytest.fixture
def rows():
    return rows_of(SYSTEM, SAMPLES)


def changed_system(**keys):
    return system_from_spec(SYSTEM.spec.model_copy(update=keys), SYSTEM.grid, SYSTEM.path)


def restamped(rows, stamp):
    return [rows[0], *([stamp(k), *row[1:]] for k, row in enumerate(rows[1:]))]


def assert_same(samples, expected):
    assert [sample.time for sample in samples] == [sample.time for sample in expected]
    for name in ("phasors", "hertz"):
        got, wanted = ([getattr(sample, name) for sample in some] for some in (samples, expected))
        np.testing.assert_allclose(got, wanted, atol=1e-6)


def test_a_row_written_by_hand(tmp_path):
    rows = [["F2", "v2.ANG", "Time", "V2.mag"], ["60.01", "-30", "2026-01-01T00:00:00.1Z", "1.04"]]
    [sample], [warning] = read_rows(tmp_path, SYSTEM, rows)
    assert sample.time == START + 0.1
    assert sample.phasors[0] == pytest.approx(1.04 * (math.sqrt(3) / 2 - 0.5j))
    assert sample.hertz[0] == 60.01
    assert np.isnan(sample.phasors[1:]).all()
    assert np.isnan(sample.hertz[1:]).all()
    assert "no columns for I2-1, I2-3" in warning


def test_what_is_written_reads_back_with_its_holes_and_breakers(tmp_path):
    system = changed_system(pmu=[PmuSpec(bus=2, breakers={"2-1": "CB1"}), *SYSTEM.spec.pmu[1:]])
    states = [{"2-1": True}, {}, {"2-1": False}]
    samples = [
        replace(sample, phasors=np.where(np.arange(29) == k, np.nan, sample.phasors), breakers=states[k % 3])
        for k, sample in enumerate(SAMPLES[:9])
    ]
    read, warnings = read_rows(tmp_path, system, rows_of(system, samples))
    assert_same(read, samples)
    assert [sample.breakers for sample in read] == states * 3
    assert not warnings


def test_volts_and_amperes(tmp_path, rows):
    for column, name in enumerate(rows[0]):
        if name.endswith(".mag"):
            one_pu = 138e3 / math.sqrt(3) if name[0] == "V" else 100e6 / (math.sqrt(3) * 138e3)
            for row in rows[1:]:
                row[column] = float(row[column]) * one_pu
    assert_same(read_rows(tmp_path, changed_system(base_kv=138.0), rows, "si")[0], SAMPLES)
    with pytest.raises(InputError, match=r"gives none at bus 2, 4.* Add `base_kv"):
        read_rows(tmp_path, SYSTEM, rows, "si")


@pytest.mark.parametrize(
    "stamp",
    [
        lambda k: f"{START + k / 30:.3f}",
        lambda k: f"{START + k / 30:.2f}",
        lambda k: START * 1000 + k * 1000 // 30,
        lambda k: f"{46023 + k / 30 / 86400:.10f}",
        lambda k: START + k / 30 + random.Random(k).uniform(-0.009, 0.009),
        lambda k: START + k / 30 + random.Random(k).uniform(0, 0.012),
    ],
    ids=["ms", "10 ms", "ms cut off", "spreadsheet days", "jitter", "latency"],
)
def test_rounded_and_jittered_stamps_snap_to_the_frames(tmp_path, rows, stamp):
    samples, warnings = read_rows(tmp_path, SYSTEM, restamped(rows, stamp))
    assert_same(samples, SAMPLES)
    assert not warnings


@pytest.mark.parametrize("jitter_s", [0, 0.001])
@pytest.mark.parametrize("offset_s", [0.005, 1 / 60, 0.017, 0.03])
def test_a_steady_offset_within_the_frame_is_kept(tmp_path, rows, offset_s, jitter_s):
    times = START + offset_s + np.arange(200) / 30
    stamps = times + np.random.default_rng(0).uniform(-jitter_s, jitter_s, 200)
    samples, warnings = read_rows(tmp_path, SYSTEM, restamped(rows, lambda k: f"{stamps[k]:.6f}"))
    np.testing.assert_allclose([sample.time for sample in samples], times, atol=2e-4, rtol=0)
    assert set(np.diff([frame_number(sample.time, 30) for sample in samples])) == {1}
    assert not warnings


def test_repeated_and_missing_frames_are_counted(tmp_path, rows):
    other_values = [rows[150][0], *rows[3][1:]]
    damaged = [*rows[:5], rows[4], rows[4], *rows[8:151], other_values, *rows[151:]]
    samples, warnings = read_rows(tmp_path, SYSTEM, damaged)
    assert_same(samples, SAMPLES[:4] + SAMPLES[7:])
    assert [warning.split(", ", 1)[1] for warning in warnings] == [
        "line 6: repeated frames left out (2 in all, the first here).",
        "line 8: frames missing (3 in all, the first here).",
        "line 151: rows left out that repeat a frame's time with other values (1 in all, the first here).",
    ]


def test_a_file_with_every_row_twice(tmp_path, rows):
    assert_same(read_rows(tmp_path, SYSTEM, [row for row in rows for _ in range(2)])[0], SAMPLES)


@pytest.mark.parametrize("line", [3, 170])
def test_time_going_backwards_names_the_line(tmp_path, rows, line):
    rows[line - 2], rows[line - 1] = rows[line - 1], rows[line - 2]
    with pytest.raises(InputError, match=f"line {line}: time goes backwards, .* since line {line - 1}"):
        read_rows(tmp_path, SYSTEM, rows)


@pytest.mark.parametrize("rate", [1, 10, 15, 20, 25, 50, 60, 120])
@pytest.mark.parametrize("decimals", [3, 6])
def test_another_rate_is_named(tmp_path, rows, rate, decimals):
    with pytest.raises(InputError, match=f"has {rate} frames a second, and the system 30.*`rate = {rate}`"):
        read_rows(tmp_path, SYSTEM, restamped(rows, lambda k: f"{START + k / rate:.{decimals}f}"))


@pytest.mark.parametrize(
    ("stamp", "message"),
    [
        (lambda k: START + k // 30, "first 120 rows share 4 time stamps.*spreadsheet rounded"),
        (lambda k: "1.76723E+09", "spreadsheet rounded"),
        (lambda k: START + (min(k, 130) + k) / 60, r"line 13\d: from here the rows come faster"),
        (lambda k: round(k * 1000 / 30), "Check the unit of the time column"),
    ],
)
def test_stamps_that_cannot_be_placed_are_refused(tmp_path, rows, stamp, message):
    with pytest.raises(InputError, match=message):
        read_rows(tmp_path, SYSTEM, restamped(rows, stamp))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("V2.mag", "V2.mgn", "unknown column 'V2.mgn'. Did you mean 'V2.mag'"),
        ("F2", "F3", "unknown column 'F3': no PMU of ieee14.toml measures it"),
        ("F2", "B2-9", "no such branch"),
        ("F2", "B2-1", "line 2, column 'B2-1': '59.9.*' is not a breaker's state"),
        ("F2", "rocof", "unknown column 'rocof'.*put # before its name"),
        ("V4.mag", "v2.mag", "columns 2 and 12 are both 'v2.mag'"),
        ("V2.ang", "#V2.ang", "there is a column 'V2.mag' but no 'V2.ang'"),
        ("time", "when", "no column 'time'"),
    ],
)
def test_a_wrong_header(tmp_path, rows, old, new, message):
    rows[0][rows[0].index(old)] = new
    with pytest.raises(InputError, match=message):
        read_rows(tmp_path, SYSTEM, rows)


def test_an_index_remarks_and_columns_marked_so_are_left_out(tmp_path, rows):
    wider = [["", *rows[0], "#STAT", "Remarks"], *([k, *row, 0, "checked"] for k, row in enumerate(rows[1:]))]
    samples, [warning] = read_rows(tmp_path, SYSTEM, wider)
    assert_same(samples, SAMPLES)
    assert "ignoring 'Remarks'" in warning


@pytest.mark.parametrize("cell", ["inf", "-Infinity", "3.4e38", "1e999", "-9999"])
def test_an_impossible_value_is_missing_and_reported(tmp_path, rows, cell):
    rows[2][1] = rows[2][-1] = cell
    samples, [warning] = read_rows(tmp_path, SYSTEM, rows)
    assert np.flatnonzero(np.isnan(samples[1].phasors)).tolist() == [0]
    assert np.isnan(samples[1].hertz[-1])
    assert "line 3, column 'V2.mag': impossible values taken as missing (2 in all" in warning


def test_a_recording_with_nothing_in_it(tmp_path, rows):
    with pytest.raises(InputError, match="no frames below the header"):
        read_rows(tmp_path, SYSTEM, rows[:1])
    with pytest.raises(InputError, match="no row holds a phasor"):
        read_rows(tmp_path, SYSTEM, [rows[0], *([row[0]] + [""] * 64 for row in rows[1:])])


@pytest.mark.filterwarnings("error")
def test_damage_of_any_kind_raises_only_input_errors(tmp_path, rows):
    chance = random.Random(0)
    junk = ["", "0", "-1", "1e308", "inf", '"', "1,5", "\0", "\n", "time", "2026-01-01", "1/1/0000", "٣", "("]
    for _ in range(150):
        damaged = [row.copy() for row in rows[: chance.choice([2, 3, 8])]]
        for _ in range(chance.choice([1, 3, 8])):
            column, cell = chance.choice([0, 1, 2, chance.randrange(65)]), chance.choice(junk)
            for row in chance.choice([damaged[1:], [chance.choice(damaged)]]):
                row[column] = cell
        with suppress(InputError):
            samples, _ = read_rows(tmp_path, SYSTEM, damaged)
            assert not any(np.isinf(sample.phasors).any() for sample in samples)


def test_a_long_file_is_read_as_it_goes(tmp_path, rows):
    path = tmp_path / "long.csv"
    body = "".join(f"{START + k / 30:.6f},{','.join(rows[1 + k % 200][1:])}\n" for k in range(3000))
    path.write_text(",".join(rows[0]) + "\n" + body)
    held, fractions = [], []
    with open_recording(path, SYSTEM, warn=pytest.fail) as recording:
        tracemalloc.start()
        for k, _ in enumerate(recording):
            if k % 1000 == 999:
                held.append(tracemalloc.get_traced_memory()[0])
                fractions.append(recording.fraction_read)
        tracemalloc.stop()
    assert held[-1] - held[0] < 50_000
    assert fractions == pytest.approx([1 / 3, 2 / 3, 1], abs=0.05)


def test_gzip_on_standard_input_gives_the_same_estimates(tmp_path, rows):
    clean, packed = tmp_path / "clean.csv", tmp_path / "packed"
    text = "".join(",".join(row) + "\n" for row in rows[:11])
    clean.write_text(text)
    packed.write_bytes(gzip.compress(text.replace(",", ";").replace(".", ",").encode("utf-16")))
    job = ["--method", "wls", "-o", "-"]
    with packed.open("rb") as stdin:
        piped = gridhorizon("estimate", "ieee14", "-", *job, stdin=stdin).stdout
    assert piped == gridhorizon("estimate", "ieee14", clean, *job).stdout
    assert piped.count("\n") == 1 + 10 * 14

import csv
import gzip
import signal
import subprocess
import threading
import tomllib
from contextlib import contextmanager

import numpy as np
import pytest

from pmu_stream.c37118.capture import open_capture
from rigs.commands import GRIDHORIZON, gridhorizon
from tests.pmu_stream import by_hand as hand
from tests.pmu_stream.by_hand import SEND_CFG2, SEND_HEADER, START, Pmu
from tests.pmu_stream.stream_rig import AMPERES, VOLTS, Device, Rig, free_port, free_url, ieee14_with, numbers
from topology.loading import load_system
from topology.system_file.writing import system_toml
from user_files.errors import InputError

ONE = [Pmu("ONE", 1, ("VA",))]
ROTATION = np.exp(-2j * np.pi / 3 * np.arange(3))


def saved(system, folder):
    case = str(system.path.with_name(system.spec.case))
    (folder / "system.toml").write_text(system_toml(system.spec.model_copy(update={"case": case})))
    return folder / "system.toml"


@contextmanager
def serving(device):
    stop = threading.Event()

    def serve():
        while not stop.wait(0.002):
            device.serve()

    thread = threading.Thread(target=serve)
    thread.start()
    try:
        yield device.url
    finally:
        stop.set()
        thread.join()
        device.close()


def test_decode_follows_a_stream_through_garbage_and_a_new_configuration(tmp_path):
    later = [Pmu("ONE", 1, ("VA", "=I, 1"), digitals=("CB",)), Pmu("TWO", 2, ("VA",))]
    stream = [
        hand.data(0, hand.block([3 + 4j])),
        hand.cfg2(ONE),
        hand.data(1, hand.block([2j], hertz=59.5)),
        b"garbage",
        hand.cfg2(later),
        hand.data(2, hand.block([-1, np.nan], words=[1]), hand.block([7], status=0x8000)),
    ]
    (tmp_path / "in.gz").write_bytes(gzip.compress(b"".join(stream)))
    with subprocess.Popen(["cat", tmp_path / "in.gz"], stdout=subprocess.PIPE) as pipe:
        done = gridhorizon("pmu", "decode", "-", "-o", "-", stdin=pipe.stdout)
    header, *rows = csv.reader(done.stdout.splitlines())
    assert header[:7] == [
        "time",
        "ONE:VA.mag",
        "ONE:VA.ang",
        "'=I, 1.mag",
        "'=I, 1.ang",
        "TWO:VA.mag",
        "TWO:VA.ang",
    ]
    assert [row[:7] for row in rows] == [
        ["1767225600.000000", "5", "53.1301024", "", "", "", ""],
        ["1767225600.033333", "2", "90", "", "", "", ""],
        ["1767225600.066667", "1", "180", "", "", "7", "0"],
    ]
    cells = [dict(zip(header, row, strict=True)) for row in rows]
    assert (cells[1]["ONE:freq"], cells[2]["CB"], cells[2]["TWO:stat"]) == ("59.5", "1", "32768")
    for note in ("7 bytes belong to no frame", "configuration changes", "precede", "flagged"):
        assert note in done.stderr


def test_decode_chooses_among_streams(tmp_path):
    path = tmp_path / "two.bin"
    path.write_bytes(
        b"".join(hand.cfg2(ONE, idcode=k) + hand.data(0, hand.block([k]), idcode=k) for k in (4, 5))
    )
    for idcode, magnitude in ((None, 4), (5, 5)):
        with open_capture(path, idcode, lambda _: None) as capture:
            assert [values[0] for _, values in capture.rows()] == [magnitude]
            assert "--idcode" in capture.notes[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "no C37.118 frame"),
        (b"\xaa\x01\x7f\xff" * 50_000, "no C37.118 frame"),
        (hand.data(0, hand.block([1])), "no configuration"),
        (b"\xd4\xc3\xb2\xa1" + hand.cfg2(ONE), "damaged or breaks off"),
        (hand.frame(0xB, b"", version=3), "2024 edition"),
        (gzip.compress(hand.cfg2(ONE))[:-9], "cut short"),
        (
            b"".join(hand.cfg2(ONE, rate) + hand.data(0, hand.block([1])) for rate in range(102)),
            "more than 100",
        ),
    ],
    ids=range(7),
)
def test_decode_refuses(tmp_path, content, message):
    (tmp_path / "in.bin").write_bytes(content)
    with pytest.raises(InputError, match=message), open_capture(tmp_path / "in.bin", None, lambda _: None):
        pass


def test_what_probe_drafts_reads_the_device_when_pasted(tmp_path):
    names = ("VAN", "VBN", "VCN", "IA TO 3", "IB TO 3", "IC TO 3", "I LINE 2-5", "I1")
    values = [*1.03 * VOLTS * ROTATION, *0.7 * AMPERES * ROTATION.conj(), 0.4j * AMPERES, 5]
    answers = {
        SEND_CFG2: hand.cfg2([Pmu('Yard "N"', 61, names, digitals=("CB 1",))], idcode=60),
        SEND_HEADER: hand.frame(hand.HEADER, b"Relay\n[[pmu]]\x1b", idcode=60),
        START: hand.data(0, hand.block(values, words=[1]), idcode=60),
    }
    path = saved(ieee14_with(""), tmp_path)
    with serving(Device(answers)) as url:
        report = gridhorizon("pmu", "probe", url, "--system", path, "--bus", 2, "--timeout", 60).stdout
    assert f'source = "{url}/60"' in report and "1.030 pu" in report and "CB 1" in report
    assert '# "I2-FAR" = "I1"' in report and "no current yet: I2-1, I2-4" in report
    assert tomllib.loads(report)["pmu"][0]["channels"] == ["V2", "I2-3", "I2-5"]
    with Rig(ieee14_with(report), [Device(answers)]) as rig:
        np.testing.assert_allclose(rig.take(1, step_s=0.02)[0].phasors, [1.03, 0.7, 0.4j], atol=1e-6)


def test_probe_of_a_closed_port_says_so():
    assert "refused" in gridhorizon("pmu", "probe", free_url(), "--timeout", 1, status=1).stderr


@pytest.mark.parametrize("stop_with", [signal.SIGTERM, signal.SIGINT])
def test_replay_loops_until_it_is_stopped(tmp_path, stop_with):
    port = free_port()
    areas = [{"name": "A", "buses": list(range(1, 15)), "source": f"tcp://pdc.invalid:{port}"}]
    path = saved(ieee14_with("", area=areas), tmp_path)
    (tmp_path / "rec.csv").write_text("time,V2.mag,V2.ang\n1767225600.0,1.01,0\n1767225600.033333,1.02,0\n")
    command = [
        *GRIDHORIZON,
        "replay",
        path,
        tmp_path / "rec.csv",
        "--loop",
        "--bind",
        "127.0.0.1",
        "--wait",
        "99",
    ]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as replay:
        try:
            assert any("replay_listening" in line for line in replay.stderr)
            with Rig(load_system(path), [f"tcp://127.0.0.1:{port}"]) as rig:
                samples = rig.take(5)[:5]
        finally:
            replay.send_signal(stop_with)
        assert replay.wait(60) == 0 and "Traceback" not in replay.stderr.read()
    assert numbers(samples) == [0, 1, 2, 3, 4]
    np.testing.assert_allclose(
        [sample.phasors[0] for sample in samples], [1.01, 1.02, 1.01, 1.02, 1.01], 1e-6
    )

import socket
import threading
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest

from pmu_stream.live import client
from tests.pmu_stream import by_hand as hand
from tests.pmu_stream.by_hand import SEND_CFG1, SEND_CFG2, SEND_CFG3, START, Pmu
from tests.pmu_stream.stream_rig import AMPERES, VOLTS, Device, Rig, free_port, free_url, ieee14_with, numbers
from user_files.errors import InputError

SYSTEM = ieee14_with('[[pmu]]\nbus = 2\nchannels = ["V2", "I2-1"]')
PMU = [Pmu("TWO", 2, ("V2", "I2-1"))]
SCALED = [Pmu("TWO", 2, ("V2", "I2-1"), scale=1.1)]
PER_UNIT = [1.02, 0.5j]


def measured(number, status=0, **envelope):
    return hand.data(number, hand.block([1.02 * VOLTS, 0.5j * AMPERES], status=status), **envelope)


def device(pmus=PMU, **answers):
    """One of the 2011 edition, which has version 2 on its CFG-3 alone."""
    return Device({SEND_CFG2: hand.cfg2(pmus), SEND_CFG3: hand.cfg3(pmus), START: answers.get("start", b"")})


def test_a_device_is_asked_for_its_configuration_and_read_through_garbage():
    with Rig(SYSTEM, [pmu := device()]) as rig:
        assert not rig.feed.connected
        rig.start()
        pmu.send(measured(0), b"\xaa\x01\xf0\0 junk", measured(1)[:-1], measured(2), measured(3))
        samples = rig.take(3)
        assert pmu.commands == [SEND_CFG2, SEND_CFG3, START] and rig.feed.connected
        assert numbers(samples) == [0, 2, 3]
        np.testing.assert_allclose(samples[0].phasors, PER_UNIT, rtol=1e-6)
        assert +rig.feed.counters == {"skipped_bytes": 9 + len(measured(1)) - 1}


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("replies_lost", [0, 1, 2])
def test_a_2011_device_is_read_by_its_cfg3_from_the_first_frame(version, replies_lost):
    pmu = Device({SEND_CFG2: hand.cfg2(SCALED, version=version), START: measured(0)})
    with Rig(SYSTEM, [pmu]) as rig:
        rig.until(lambda: pmu.commands.count(SEND_CFG3) == replies_lost, step_s=0.02)
        pmu.answers[SEND_CFG3] = hand.cfg3(SCALED)
        np.testing.assert_allclose(rig.take(1, 0.02)[0].phasors, np.multiply(PER_UNIT, 1.1), rtol=1e-6)


def test_cfg3_is_asked_for_ever_more_rarely_while_the_data_flows():
    pmu = Device({SEND_CFG2: hand.cfg2(SCALED)})
    with Rig(SYSTEM, [pmu]) as rig:
        rig.start(step_s=0.02)
        for second in range(40):
            if second == 20:
                pmu.answers[SEND_CFG3] = hand.cfg3(SCALED)
            rig.now += 1
            pmu.send(measured(30 * second))
            *_, last = rig.take(1)
        assert pmu.commands.count(SEND_CFG3) == 3 + 4
        np.testing.assert_allclose(last.phasors, np.multiply(PER_UNIT, 1.1), rtol=1e-6)


def test_a_device_that_has_a_cfg3_is_not_read_without_it_after_a_change():
    with Rig(SYSTEM, [pmu := device(SCALED, start=measured(0))]) as rig:
        rig.take(1)
        renamed = [replace(SCALED[0], station="NEW")]
        pmu.answers = {SEND_CFG2: hand.cfg2(renamed)}
        pmu.send(measured(1, 0x400))
        rig.until(lambda: pmu.commands.count(SEND_CFG3) == 7, step_s=0.02)
        pmu.answers[SEND_CFG3] = hand.cfg3(renamed)
        np.testing.assert_allclose(rig.take(1, 0.02)[0].phasors, np.multiply(PER_UNIT, 1.1), rtol=1e-6)


@pytest.mark.parametrize("hangs_up_on", [None, SEND_CFG3])
def test_cfg3_is_optional(hangs_up_on):
    pmu = Device({SEND_CFG2: hand.cfg2(PMU), START: measured(0)})
    pmu.hangs_up_on = hangs_up_on
    with Rig(SYSTEM, [pmu]) as rig:
        assert numbers(rig.take(1, step_s=0.02)) == [0]
        assert pmu.commands.count(SEND_CFG3) == (2 if hangs_up_on else 3)


@pytest.mark.parametrize("answer", [{SEND_CFG1: hand.cfg2(PMU, kind=hand.CFG1)}, {SEND_CFG3: hand.cfg3(PMU)}])
def test_a_device_without_cfg2(answer):
    with Rig(SYSTEM, [Device({**answer, START: measured(0)})]) as rig:
        assert numbers(rig.take(1, step_s=0.05)) == [0]


def test_the_stream_id_comes_from_the_url():
    answers = {SEND_CFG2: hand.cfg2(PMU, idcode=77), START: measured(0, idcode=77)}
    with Rig(SYSTEM, [Device(answers, idcode=77)]) as rig:
        rig.until(lambda: rig.logged("source_unreachable"), step_s=0.1)
        assert "HOST:PORT/IDCODE" in rig.logged("source_unreachable")[0]
    pmu = Device(answers, idcode=77)
    pmu.url += "/77"
    with Rig(SYSTEM, [pmu]) as rig:
        assert numbers(rig.take(1, step_s=0.02)) == [0]


def test_a_hang_up_at_the_first_command_points_to_the_stream_id():
    pmu = Device({})
    pmu.hangs_up_on, pmu.url = SEND_CFG2, pmu.url + "/62"
    with Rig(SYSTEM, [pmu]) as rig:
        rig.until(lambda: rig.logged("source_unreachable"))
        assert "hung up when asked for stream ID 62" in rig.logged("source_unreachable")[0]


def test_frames_of_the_2024_edition_are_named():
    with Rig(SYSTEM, [Device({SEND_CFG2: hand.frame(0xF, b"\0\1", version=3)})]) as rig:
        rig.until(lambda: rig.logged("source_unreachable"), step_s=0.1)
        assert "2024 edition" in rig.logged("source_unreachable")[0]
        assert set(+rig.feed.counters) == {"unreadable_frames"}


def test_a_scale_factor_of_zero_is_named():
    with (
        Rig(SYSTEM, [device([replace(PMU[0], scale=0)], start=measured(0))]) as rig,
        pytest.raises(InputError, match="gives 'V2' a scale factor of 0"),
    ):
        rig.take(1)


@pytest.mark.parametrize(
    ("status_before", "status_after", "extra"),
    [(0, 0x400, ()), (0x400, 0, ()), (0, 0, ("VX",))],
    ids=["flag rises, as in 2005", "flag falls, as in 2011", "no flag but a new size"],
)
def test_a_configuration_change_loses_and_misreads_no_frame(status_before, status_after, extra):
    with Rig(SYSTEM, [pmu := device()]) as rig:
        rig.start()
        rig.now += 1.5
        pmu.send(measured(0, status_before))
        changed = [Pmu("TWO", 2, ("I2-1", "V2", *extra))]
        pmu.answers = {SEND_CFG2: hand.cfg2(changed), SEND_CFG3: hand.cfg3(changed)}
        swapped = hand.block([0.5j * AMPERES, 1.02 * VOLTS, *[0] * len(extra)], status=status_after)
        pmu.send(hand.data(1, swapped), hand.data(2, swapped))
        samples = rig.take(3)
        assert numbers(samples) == [0, 1, 2]
        np.testing.assert_allclose([sample.phasors for sample in samples], [PER_UNIT] * 3, rtol=1e-6)


def test_a_pdcs_filler_is_not_taken_for_a_configuration_change():
    with Rig(SYSTEM, [pmu := device()]) as rig:
        rig.start()
        pmu.answers = {}
        pmu.send(measured(0), measured(1, 0xFFFF), measured(2))
        assert numbers(rig.take(3)) == [0, 1, 2]


@pytest.mark.parametrize(
    ("status", "envelope", "is_used"),
    [
        (0x8000, {}, False),
        (0x4000, {}, False),
        (0x2000, {}, False),
        (0x1000, {}, False),
        (0x0100, {"version": 2}, False),
        (0, {"quality": 0x0F}, False),
        (0x01C0, {}, False),  # a 2011 device has version 1 on its data frames
        (0x0AC3, {"version": 2, "quality": 0x15}, True),  # a trigger, and a clock within 10 µs
    ],
)
def test_status_and_time_quality(status, envelope, is_used):
    with Rig(SYSTEM, [device(start=measured(0, status, **envelope))]) as rig:
        (sample,) = rig.take(1)
        assert np.isfinite([*sample.phasors, *sample.hertz]).tolist() == [is_used] * 3
        assert len(rig.logged("pmu_invalid") + rig.logged("pmu_mistimed")) == (not is_used)


def test_it_reconnects_after_a_hang_up_and_after_silence():
    with Rig(SYSTEM, [pmu := device()]) as rig:
        rig.start()
        pmu.hang_up()
        rig.start(step_s=0.02)
        assert pmu.connections == 2
        answers, pmu.answers = pmu.answers, {}
        rig.until(lambda: pmu.connections == 3, step_s=0.1)
        pmu.answers = answers | {START: measured(5)}
        assert numbers(rig.take(1, step_s=0.05)) == [5]
        assert rig.logged("source_lost") == ["the source closed the connection", "the source sends no data"]


def test_a_quiet_device_that_still_answers_keeps_its_connection():
    with Rig(SYSTEM, [pmu := device()]) as rig:
        rig.until(lambda: pmu.commands.count(START) == 6, step_s=0.1)
        assert pmu.connections == 1


def test_retries_back_off_to_a_limit_and_are_logged_once():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with Rig(SYSTEM, [f"tcp://127.0.0.1:{closed.getsockname()[1]}"]) as rig:
            pauses = []
            for _ in range(9):
                rig.until(lambda: not rig.feed.watched() and rig.feed.next_wakeup() > rig.now)
                pauses.append(rig.feed.next_wakeup() - rig.now)
                rig.now += pauses[-1] + 1e-6
            assert pauses[:6] == sorted(pauses[:6]) and pauses[0] < 0.06 and 1.4 < pauses[-1] < 2.01
            assert rig.logged("source_unreachable") == ["Connection refused"]


def test_a_slow_name_service_does_not_hold_up_the_other_sources(monkeypatch):
    answer, real = threading.Event(), client.resolve
    slow = device()

    def resolve(url, numeric_only=False):
        if url.host == "slow.invalid" and not numeric_only:
            answer.wait(60)
            return [(socket.AF_INET, slow.listener.getsockname())]
        return real(url, numeric_only=True)

    monkeypatch.setattr(client, "resolve", resolve)
    slow.url = slow.url.replace("127.0.0.1", "slow.invalid")
    with Rig(SYSTEM, [slow, Device({SEND_CFG2: hand.cfg2(PMU), START: measured(0)})]) as rig:
        assert numbers(rig.take(1, step_s=0.01)) == [0] and not slow.connections
        answer.set()
        rig.start(step_s=0.01)


def test_a_socket_that_reaches_itself_is_let_go(monkeypatch):
    port, real = free_port(), client.new_socket

    def from_that_port(url, family):
        made = real(url, family)
        made.bind(("127.0.0.1", port))
        return made

    monkeypatch.setattr(client, "new_socket", from_that_port)
    with Rig(SYSTEM, [f"tcp://127.0.0.1:{port}"]) as rig:
        rig.until(lambda: rig.logged("source_unreachable"))
        socket.create_server(("127.0.0.1", port)).close()


def test_spontaneous_udp_waits_for_a_configuration_and_keeps_to_its_stream():
    url = free_url("udp")
    with Rig(SYSTEM, [f"{url}/1?spontaneous"]) as rig, socket.socket(type=socket.SOCK_DGRAM) as sender:
        for datagram in (measured(0), hand.cfg2(PMU), measured(1, idcode=9), measured(2) + measured(3)):
            sender.sendto(datagram, ("127.0.0.1", int(url.rpartition(":")[2])))
        assert numbers(rig.take(2)) == [2, 3] and rig.feed.connected
        rig.until(lambda: not rig.feed.connected, step_s=1)


@pytest.mark.parametrize("device_rate", [50, 60, 120])
def test_a_faster_device_gives_the_frame_nearest_each_slot(device_rate):
    frames = [
        hand.data(k, hand.block([VOLTS, k * AMPERES]), rate=device_rate) for k in range(device_rate + 1)
    ]
    with Rig(SYSTEM, [Device({SEND_CFG2: hand.cfg2(PMU, device_rate), START: b"".join(frames)})]) as rig:
        samples = rig.take(31, step_s=0.02)
        assert numbers(samples) == list(range(31))
        assert [round(s.phasors[1].real) for s in samples] == [round(k * device_rate / 30) for k in range(31)]
        assert bool(rig.logged("source_rate")) == (device_rate == 50)


def test_a_spontaneous_block_is_left_out_from_its_change_flag_to_its_new_configuration():
    url, swapped = free_url("udp"), hand.block([0.5j * AMPERES, 1.02 * VOLTS], status=0x400)
    changed = hand.cfg2([Pmu("TWO", 2, ("I2-1", "V2"))])
    with Rig(SYSTEM, [f"{url}?spontaneous"]) as rig, socket.socket(type=socket.SOCK_DGRAM) as sender:
        for datagram in (hand.cfg2(PMU), measured(0), hand.data(1, swapped), changed, hand.data(2, swapped)):
            sender.sendto(datagram, ("127.0.0.1", int(url.rpartition(":")[2])))
        found = [sample.phasors for sample in rig.take(3)]
        np.testing.assert_allclose(found, [PER_UNIT, [np.nan, np.nan], PER_UNIT], rtol=1e-6)
        assert "TWO" in rig.logged("source_reconfigured")[0]


def test_commands_go_by_tcp_and_data_comes_by_udp_from_that_device_alone():
    pmu, port = device(), free_port(socket.SOCK_DGRAM)
    pmu.url += f"?udp_port={port}"
    with Rig(SYSTEM, [pmu]) as rig:
        rig.start()
        for number, host in enumerate(["127.0.0.2", "127.0.0.1"]):
            with socket.socket(type=socket.SOCK_DGRAM) as sender:
                sender.bind((host, 0))
                sender.sendto(measured(number), ("127.0.0.1", port))
        assert numbers(rig.take(1)) == [1] and +rig.feed.counters == {"other_stream_frames": 1}


def test_a_device_may_answer_to_a_fixed_udp_port_and_from_any():
    port, answers = free_port(socket.SOCK_DGRAM), device(start=measured(0)).answers
    with socket.socket(type=socket.SOCK_DGRAM) as ear, socket.socket(type=socket.SOCK_DGRAM) as mouth:
        ear.bind(("127.0.0.1", 0))

        def serve():
            with suppress(BlockingIOError):
                mouth.sendto(answers[ear.recv(18, socket.MSG_DONTWAIT)[15]], ("127.0.0.1", port))

        url = f"udp://127.0.0.1:{ear.getsockname()[1]}?udp_port={port}"
        with Rig(SYSTEM, [url]) as rig:
            rig.also.append(serve)
            assert numbers(rig.take(1)) == [0]
            with pytest.raises(InputError, match=f"port {port} is in use"):
                Rig(SYSTEM, [url])


def test_an_unknown_multicast_interface_is_bad_input():
    with pytest.raises(InputError, match=r"no interface 'nowhere0'.*Choose from .*lo"):
        Rig(SYSTEM, ["udp://239.255.71.18:4713?spontaneous&interface=nowhere0"])

import socket
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, nullcontext
from dataclasses import replace
from itertools import islice, repeat
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pytest

from pmu_stream.c37118.configuration import Block, Configuration, Format, Phasor
from pmu_stream.c37118.data_frames import Readings
from pmu_stream.live.client import Client
from pmu_stream.live.estimate_stream import EstimateStream
from pmu_stream.live.server import MOST_CLIENTS, Server
from pmu_stream.sample import Sample
from pmu_stream.simulation import simulate
from pmu_stream.synthetic.playlists import laps_of
from pmu_stream.synthetic.replayer import Replayer
from rigs.commands import wait_until
from tests.pmu_stream import by_hand as hand
from tests.pmu_stream.stream_rig import (
    MAPPED,
    VOLTS,
    Rig,
    captured_log,
    free_port,
    free_url,
    ieee14_with,
    numbers,
)
from topology.loading import load_system
from topology.system_file.stream_url import parse_stream_url
from user_files.errors import InputError

START_COMMAND = hand.frame(hand.COMMAND, b"\0\2")


def simulated(system, count):
    return [sample for sample, _ in islice(simulate(system, "swing", seed=1, start=hand.SECOND), count)]


@contextmanager
def playing(system, urls, samples, speed=None, wait_s=None):
    stop, (log, capture) = threading.Event(), captured_log()
    with Replayer(system, urls, log) as replayer, ThreadPoolExecutor(1) as pool:
        try:
            yield pool.submit(replayer.play, samples, speed=speed, wait_s=wait_s, stop=stop), capture.entries
        finally:
            stop.set()


def replayed(system, area, urls, samples):
    flat = [url for each in urls.values() for url in ([each] if isinstance(each, str) else each)]
    with playing(system, urls, samples) as (done, _), Rig(system, flat, area, lossless=True) as rig:
        rig.until(lambda: rig.feed.ended)
        assert done.result(60) == len(samples) and not +rig.feed.counters
        return rig.samples


def assert_same(received, sent):
    assert [sample.time for sample in received] == pytest.approx([s.time for s in sent], abs=1e-6, rel=0)
    np.testing.assert_allclose([s.phasors for s in received], [s.phasors for s in sent], rtol=2e-7)
    np.testing.assert_allclose([s.hertz for s in received], [s.hertz for s in sent], rtol=1e-7)


def dial(url):
    return socket.create_connection(("127.0.0.1", parse_stream_url(url).port), timeout=60)


@pytest.mark.parametrize("name", ["ieee14", "ieee118"])
def test_lossless_play_to_one_reader_of_all_areas(name):
    system = load_system(name)
    sent = simulated(system, 300)
    sent[3].phasors[1] = sent[4].hertz[0] = np.nan
    sent[5].phasors[:], sent[5].hertz[:] = np.nan, np.nan
    del sent[7]
    assert_same(replayed(system, system.whole, {area: free_url() for area in system.area_names}, sent), sent)


def test_an_area_gets_only_its_own_pmus():
    system, url = load_system("ieee14"), free_url()
    with playing(system, {"A2": url}, simulated(system, 1)), Rig(system, [url]) as rig:
        (sample,) = rig.take(1)
    assert np.flatnonzero(np.isfinite(sample.phasors)).tolist() == system.area("A2").channel_rows.tolist()


def test_an_area_without_pmus_gets_time_stamps():
    system = ieee14_with("[[pmu]]\nbus = 2")
    assert numbers(replayed(system, system.area("A4"), {"A4": free_url()}, simulated(system, 3))) == [0, 1, 2]


def test_a_mapped_system_replays_to_itself_over_several_sources():
    system = ieee14_with(MAPPED + '[[pmu]]\nbus = 5\nidcode = 900\nmap.I5-1.station = "RELAY"')
    states = [{"2-1": bool(k & 1), "2-3": bool(k & 2), "2-4": bool(k & 4)} for k in range(8)]
    sent = [
        replace(sample, breakers=state) for sample, state in zip(simulated(system, 8), states, strict=True)
    ]
    received = replayed(system, system.area("A1"), {"A1": [free_url(), free_url()]}, sent)
    assert_same(received, sent)
    assert [sample.breakers for sample in received] == states


def test_recorded_breakers_arrive_though_no_pmu_is_mapped_to_them():
    system = load_system("ieee14")
    area, sent = system.area("A1"), simulated(system, 600)
    sent[2] = replace(sent[2], breakers={"3-2": False, "13-14": False})
    sent[4] = replace(sent[4], breakers={"3-2": True, "1-5": False})
    received = replayed(system, area, {"A1": free_url()}, sent)
    assert_same(received, [sample.for_area(area) for sample in sent])
    assert [sample.breakers for sample in received] == [sample.for_area(area).breakers for sample in sent]


@pytest.mark.parametrize("ending", ["", "/12", "?spontaneous"])
def test_udp(ending):
    system, url = load_system("ieee14"), free_url("udp") + ending
    area, sent = system.area("A2"), simulated(system, 5)
    with Rig(system, [url], area) as rig, playing(system, {"A2": url}, sent, speed=10):
        assert_same(rig.take(5), [sample.for_area(area) for sample in sent])


def test_lossless_play_fails_when_an_area_hangs_up():
    system, url = load_system("ieee14"), free_url()
    with playing(system, {"A1": url}, repeat(simulated(system, 1)[0])) as (done, _):
        with dial(url) as link:
            link.sendall(START_COMMAND)
            link.recv(1)
        with pytest.raises(ConnectionError, match="area A1"):
            done.result(60)


def test_paced_play_drops_a_stuck_client_and_serves_a_newcomer():
    system, url = load_system("ieee118"), free_url()
    (first,) = simulated(system, 1)
    with playing(system, {"all": url}, repeat(first), speed=1) as (_, log), dial(url) as stuck:
        stuck.sendall(START_COMMAND)
        wait_until(
            lambda: any("keep up" in entry.get("reason", "") for entry in log), "the client to be dropped"
        )
        with Rig(system, [url]) as rig:
            assert_same(rig.take(1, step_s=0.001)[:1], [first])


def test_idle_connections_do_not_crowd_out_a_reader():
    system, url = load_system("ieee14"), free_url()
    with playing(system, {"all": url}, simulated(system, 1)):
        idle = [dial(url) for _ in range(MOST_CLIENTS + 1)]
        assert idle[0].recv(1) == b""
        with Rig(system, [url]) as rig:
            assert numbers(rig.take(1)) == [0]
        for link in idle:
            link.close()


def test_a_port_in_use_is_bad_input_and_frees_the_others():
    system, free, (log, _) = load_system("ieee14"), free_url(), captured_log()
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(InputError, match="is in use"):
        Replayer(system, {"A1": free, "A2": f"tcp://127.0.0.1:{taken.getsockname()[1]}"}, log)
    socket.create_server(("127.0.0.1", parse_stream_url(free).port)).close()


def test_a_stream_too_large_for_cfg2_uses_cfg3_and_one_too_large_for_a_frame_is_refused():
    def server(url, count):
        block = Block("TWO", 2, Format.FLOATS, 60, tuple(Phasor(f"V{k}") for k in range(count)))
        return Server(parse_stream_url(url), Configuration((block,), 30), "", captured_log()[0])

    with pytest.raises(InputError, match="holds 65,535 bytes"):
        server(free_url(), 8200)
    large = server(url := free_url(), 8000)
    with Rig(ieee14_with('[[pmu]]\nbus = 2\nchannels = ["V2"]\nmap.V2 = "V7999"'), [url]) as rig:
        rig.also.append(large.pump)
        rig.until(lambda: large.streaming_count)
        nothing, volts = np.zeros(1), np.arange(8000) * 10 + 0j
        large.send(
            hand.SECOND, Readings(np.zeros(1, "u2"), volts, nothing, nothing, nothing[:0], nothing[:0])
        )
        assert rig.take(1)[0].phasors[0] == pytest.approx(79990 / VOLTS)
    large.close()


def test_laps_rise_by_whole_frames():
    lap = simulated(load_system("ieee14"), 4)
    del lap[2]
    assert numbers(islice(laps_of(lambda: nullcontext(lap), 30, loop=True), 7)) == [0, 1, 3, 4, 5, 7, 8]
    assert list(laps_of(lambda: nullcontext([]), 30, loop=True)) == []


@pytest.mark.parametrize("base_kv", [138, None])
def test_estimates_can_be_read_as_virtual_pmus(base_kv):
    blocks = "".join(f'[[pmu]]\nbus = {bus}\nchannels = ["V{bus}"]\n' for bus in (1, 2, 5))
    system, url = ieee14_with(blocks, base_kv=base_kv), free_url()
    stream = EstimateStream(system, system.area("A1"), url, captured_log()[0])
    voltage = np.array([1.06, 1.04 - 0.1j, 1.01 - 0.2j])
    with Rig(system, [url]) as rig:
        rig.also += [
            lambda: stream.pump(0),
            lambda: stream.publish(hand.SECOND, voltage, np.uint8([0, 1, 2])),
        ]
        np.testing.assert_allclose(rig.take(1)[0].phasors, [*voltage[:2], np.nan], rtol=1e-6)
    stream.close()


@pytest.mark.parametrize("scheme", ["tcp", "udp"])
def test_data_goes_to_the_udp_port(scheme):
    system, url = load_system("ieee14"), f"{free_url(scheme)}?udp_port={free_port(socket.SOCK_DGRAM)}"
    area, sent = system.area("A2"), simulated(system, 5)
    with playing(system, {"A2": url}, sent, speed=10), Rig(system, [url], area) as rig:
        assert_same(rig.take(5), [sample.for_area(area) for sample in sent])


@pytest.mark.parametrize("interface", ["lo", "127.0.0.1"])
@pytest.mark.parametrize(
    "form", ["udp://{group}:{port}?spontaneous", "{device}?udp_port={port}&group={group}"]
)
def test_multicast_on_a_chosen_interface(form, interface):
    url = form.format(group="239.255.71.18", port=free_port(socket.SOCK_DGRAM), device=free_url())
    system, url = load_system("ieee14"), f"{url}&interface={interface}"
    area, sent = system.area("A2"), simulated(system, 5)
    with Rig(system, [url], area) as rig, playing(system, {"A2": url}, sent, speed=10):
        assert_same(rig.take(5), [sample.for_area(area) for sample in sent])


@pytest.mark.parametrize(("station", "kinds"), [("North", [0x31]), ("North yard, bay seven", [0x52, 0x31])])
def test_only_cfg3_has_version_2_and_it_comes_unasked_where_cfg2_cuts_a_name(station, kinds):
    system, url = ieee14_with(f'[[pmu]]\nbus = 2\nstation = "{station}"'), free_url()
    requests = [hand.frame(hand.COMMAND, bytes([0, word])) for word in (hand.SEND_CFG2, hand.SEND_CFG3)]
    with playing(system, {"A1": url}, simulated(system, 1)), dial(url) as link, link.makefile("rb") as file:
        link.sendall(b"".join([*requests, START_COMMAND]))
        stream, found = file.read(), []
    while stream:
        found.append(stream[1])
        stream = stream[int.from_bytes(stream[2:4]) :]
    assert found == [*kinds, 0x52, 0x01]


@pytest.fixture(scope="module")
def large():
    """A chain of buses, each with a PMU: too many for one stream, of measurements or of estimates."""
    count = 3100
    with TemporaryDirectory() as folder:
        buses = "".join(f"{k} {3 if k == 1 else 1} 0 0 0 0 1 1 0 138 1 1.1 0.9;" for k in range(1, count + 1))
        lines = "".join(f"{k} {k + 1} 0 0.01 0 0 0 0 0 0 1 -360 360;" for k in range(1, count))
        tables = {
            "baseMVA": 100,
            "bus": f"[{buses}]",
            "gen": "[1 0 0 9 -9 1 100 1 9 0]",
            "branch": f"[{lines}]",
        }
        case = "".join(f"mpc.{name} = {value};\n" for name, value in tables.items())
        Path(folder, "chain.m").write_text(case)
        numbers = range(1, count + 1)
        head = f'case = "chain.m"\nfrequency = 60\nrate = 30\n[[area]]\nname = "A"\nbuses = {list(numbers)}\n'
        Path(folder, "s.toml").write_text(head + "".join(f"[[pmu]]\nbus = {k}\n" for k in numbers))
        return load_system(Path(folder, "s.toml"))


def test_a_large_area_has_several_streams_at_its_one_default_address(large):
    assert large.addresses("A").sources == tuple(f"tcp://127.0.0.1:47101/{k}" for k in (1, 2, 3))
    rng = np.random.default_rng(1)
    values = rng.normal(size=(3, len(large.channels), 2)) @ [1, 1j]
    sent = [Sample(hand.SECOND + k / 30, values[k], rng.normal(60, 0.1, len(large.pmus))) for k in range(3)]
    sent[1] = replace(sent[1], breakers={end: rng.random() < 0.5 for end in large.grid.branch_end})
    received = replayed(large, large.whole, {"A": large.streams_at(free_url(), "A")}, sent)
    assert_same(received, sent)
    assert [sample.breakers for sample in received] == [sample.breakers for sample in sent]


def test_estimates_that_one_frame_cannot_hold_go_on_in_the_next_stream_id(large):
    url, (log, _) = free_url(), captured_log()
    voltage, quality = np.exp(1e-3j * np.arange(3100)), np.zeros(3100, np.uint8)
    with ExitStack() as stack:
        stream = stack.enter_context(closing(EstimateStream(large, large.whole, f"{url}/7", log)))
        readers = [Client(parse_stream_url(f"{url}/{k}"), Counter(), log, lossless=True) for k in (7, 8)]
        found = [[], []]
        while not all(found):
            stream.pump(0)
            stream.publish(hand.SECOND, voltage, quality)
            for reader, frames in zip(readers, found, strict=True):
                frames += reader.pump(0)
        for reader in readers:
            reader.close()
    np.testing.assert_allclose(np.concatenate([f[0].readings.phasors for f in found]), voltage * VOLTS, 1e-6)
    assert [name for f in found for name in f[0].configuration.station_names] == [
        f"EST {k}" for k in large.buses
    ]

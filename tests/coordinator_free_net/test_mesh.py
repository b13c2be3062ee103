import itertools
import socket
from concurrent.futures import ThreadPoolExecutor

import msgpack
import numpy as np
import pytest
import zmq

from coordinator_free_net.errors import MeshError, MessageError
from coordinator_free_net.mesh import Mesh
from coordinator_free_net.messages import encode
from coordinator_free_net.viewer import Viewer
from tests.coordinator_free_net.samples import boundary, estimate, free_urls, join, pump, status


def mesh(name, urls, neighbours=None, **options):
    return Mesh(name, urls[name], {n: urls[n] for n in neighbours or urls if n != name}, **options)


@pytest.mark.parametrize("order", list(itertools.permutations(["A1", "A10", "A2"])))
def test_each_area_gets_only_its_own_messages_in_any_start_order(order, keep):
    urls = free_urls(*order)
    meshes = [keep(mesh(name, urls)) for name in order]
    join(*meshes)
    for sender, receiver in itertools.permutations(meshes, 2):
        sender.send(boundary(sender.name, receiver.name))
    heard = pump(meshes, lambda heard: all(len(got) >= 2 for got in heard.values()), "the messages")
    for one in meshes:
        assert sorted(m.sender for m in heard[one.name]) == sorted(set(order) - {one.name})
        assert not one.dropped


def test_a_restarted_neighbour_hears_and_is_heard_again(keep):
    urls = free_urls("A1", "A2")
    first = keep(mesh("A1", urls))
    for frame in range(3):
        with mesh("A2", urls) as second:

            def exchanged(heard, second=second, frame=frame):
                first.send(boundary("A1", "A2", frame))
                second.send(boundary("A2", "A1", frame))
                return all(got and got[-1].frame == frame for got in heard.values())

            pump([first, second], exchanged, "both directions")
    assert not first.dropped
    assert not first.refusals


def test_lossless_areas_lose_nothing_though_each_leaves_when_done():
    urls = free_urls("A1", "A2", "A3")
    chain = {"A1": ["A2"], "A2": ["A1", "A3"], "A3": ["A2"]}

    def run(name):
        with mesh(name, urls, chain[name], lossless=True) as own:
            poller, heard = zmq.Poller(), set()
            for watched in own.sockets:
                poller.register(watched, zmq.POLLIN)

            def wait_for(wanted):
                while not (own.all_subscribed and wanted <= heard):
                    assert poller.poll(30_000)
                    heard.update((m.sender, m.frame) for m in own.receive())

            wait_for(set())
            for frame in range(1100):
                for neighbour in chain[name]:
                    own.send(boundary(name, neighbour, frame, size=300 if frame == 1099 else 2))
                wait_for({(neighbour, frame) for neighbour in chain[name]})
            return len(heard)

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(run, chain)) == [1100, 2200, 1100]


def test_a_stalled_neighbour_misses_messages_and_never_blocks_the_sender(keep):
    urls = free_urls("A1", "A2")
    sender, stalled = keep(mesh("A1", urls)), keep(mesh("A2", urls))
    join(sender, stalled)
    bulky = boundary(notes=np.zeros(2**14))
    for _ in range(1000):
        sender.send(bulky)

    def caught_up(heard):
        sender.send(boundary(frame=1))
        return any(message.frame == 1 for message in heard["A2"])

    heard = pump([sender, stalled], caught_up, "a fresh message")
    assert 0 < sum(message.frame == 0 for message in heard["A2"]) < 500


def test_a_stalled_viewer_costs_the_others_nothing(keep):
    urls = free_urls("A1")
    area = keep(mesh("A1", urls))
    keep(Viewer(urls))
    pump([area], lambda _: area.has_viewers, "the stalled viewer")
    viewer = keep(Viewer(urls))
    pump([area], lambda _: area.announce(estimate()) or viewer.receive(0), "the second viewer")
    for frame in range(300):
        area.announce(estimate(buses=4000, time=frame))
        while (received := viewer.receive(30))[-1].time != frame:
            assert len(received[-1].buses) == 3


def test_viewers_come_and_go_and_may_ask_for_status_alone(keep):
    urls = free_urls("A1")
    area = keep(mesh("A1", urls))
    assert not area.has_viewers
    with Viewer(urls, estimates=False) as viewer:
        assert viewer.receive(0.01) == []
        pump([area], lambda _: area.has_viewers, "the viewer")
        area.announce(estimate())
        area.announce(status())
        assert viewer.receive(30) == [status()]
    pump([area], lambda _: not area.has_viewers, "the viewer to leave")


@pytest.fixture
def faulty(keep, plain_socket):
    """Area A2, and a bare socket in the place of its neighbour A1."""
    urls = free_urls("A1", "A2")
    neighbour = plain_socket(zmq.XPUB)
    neighbour.bind(urls["A1"])
    area = keep(mesh("A2", urls))
    assert neighbour.poll(30_000)
    assert neighbour.recv() == b"\1boundary/A2/"
    return area, lambda *parts: neighbour.send_multipart([b"boundary/A2/", *parts])


def test_bad_messages_are_dropped_and_counted(faulty):
    area, send = faulty
    send()
    send(b"\xc1")
    send(encode(boundary()), b"more")
    send(encode(boundary(sender="A3")))
    send(encode(boundary(receiver="A3")))
    send(encode(status()))
    send(encode(boundary(notes=np.array([np.inf]))))
    send(encode(boundary(matrices=-boundary().matrices)))
    send(encode(boundary(frame=9)))
    heard = pump([area], lambda heard: heard["A2"], "the good message")
    assert [message.frame for message in heard["A2"]] == [9]
    expected = {"malformed": 3, "wrong_sender": 1, "wrong_receiver": 2, "non_finite": 1, "indefinite": 1}
    assert area.dropped == expected


def test_another_version_is_named_until_it_is_mended(faulty):
    area, send = faulty
    send(msgpack.packb({"version": 2}))
    pump([area], lambda _: area.refusals, "the refusal")
    assert area.refusals == {"A1": "message version differs: 2 there, 1 here"}
    send(encode(boundary()))
    pump([area], lambda heard: heard["A2"], "the good message")
    assert not area.refusals


def test_the_link_outlives_an_oversized_message(faulty):
    area, send = faulty
    send(bytes(5 * 2**20))
    pump([area], lambda heard: send(encode(boundary())) or heard["A2"], "the link to be back")
    assert area.dropped == {"oversized": 1}


def test_an_unsendable_message_stops_only_a_lossless_area(keep):
    urls = free_urls("A1", "A2")
    misshapen = boundary(vectors=np.zeros((1, 1)))
    live = keep(mesh("A1", urls))
    live.send(misshapen)
    assert live.dropped == {"unsendable": 1}
    with pytest.raises(MessageError):
        keep(mesh("A2", urls, lossless=True)).send(misshapen)


def test_a_port_in_use_is_named():
    with socket.create_server(("127.0.0.1", 0)) as holder, pytest.raises(MeshError, match="port is in use"):
        Mesh("A1", f"tcp://127.0.0.1:{holder.getsockname()[1]}", {})


@pytest.mark.parametrize("url", ["127.0.0.1:5601", "ipc:///tmp/a", "tcp://127.0.0.1:70000", "tcp://a;b:1"])
def test_a_malformed_address_is_refused(url):
    with pytest.raises(MeshError, match="tcp://HOST:PORT"):
        Mesh("A1", url, {})
    with pytest.raises(MeshError, match="tcp://HOST:PORT"):
        Mesh("A1", free_urls("A1")["A1"], {"A2": url})


def test_host_names_work_on_both_ends(keep):
    urls = {name: url.replace("127.0.0.1", "localhost") for name, url in free_urls("A1", "A2").items()}
    first, second = keep(mesh("A1", urls)), keep(mesh("A2", urls))
    join(first, second)
    first.send(boundary())
    assert pump([second], lambda heard: heard["A2"], "the message")["A2"][0].sender == "A1"

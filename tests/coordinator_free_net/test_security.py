"""CURVE between real sockets: who gets in, and what each key may have."""

from dataclasses import replace

import pytest
import zmq

from coordinator_free_net.errors import MeshError
from coordinator_free_net.keys import area_keys, ensure_key_pair, viewer_keys
from coordinator_free_net.mesh import Mesh
from coordinator_free_net.messages import encode
from coordinator_free_net.viewer import Viewer
from tests.coordinator_free_net.samples import boundary, estimate, free_urls, join, pump, status

NEIGHBOURS = {"A1": ["A2", "A3"], "A2": ["A1"], "A3": ["A1"], "far": ["A1"]}


@pytest.fixture
def folder(tmp_path):
    for name in NEIGHBOURS:
        ensure_key_pair(tmp_path, name)
    ensure_key_pair(tmp_path / "viewers", "viewer")
    return tmp_path


@pytest.fixture
def urls():
    return free_urls(*NEIGHBOURS)


@pytest.fixture
def start(folder, urls, keep):
    def start(name, **options):
        options.setdefault("keys", area_keys(folder, name, NEIGHBOURS[name]))
        return keep(Mesh(name, urls[name], {n: urls[n] for n in NEIGHBOURS[name]}, **options))

    return start


@pytest.fixture
def client(folder, urls, plain_socket):
    """A bare subscriber to A1 that knows its public key."""

    def client(keys, topic=b"", kind=zmq.SUB):
        made = plain_socket(kind)
        if keys:
            made.curve_publickey, made.curve_secretkey = keys.public, keys.secret
            made.curve_serverkey = area_keys(folder, "A1", []).public
        made.get_monitor_socket(zmq.EVENT_DISCONNECTED)
        made.connect(urls["A1"])
        if kind == zmq.SUB:
            made.subscribe(topic)
        return made

    return client


def publish_everything(area):
    area.send(boundary("A1", "A2"))
    area.send(boundary("A1", "A3"))
    area.announce(estimate())
    area.announce(status())


def topics_received(area, subscriber, rounds=20):
    """The topics that reach a subscriber while the area publishes on all of them."""
    topics = []

    def enough(_):
        publish_everything(area)
        while subscriber.poll(0):
            topics.append(subscriber.recv_multipart()[0])
        return len(topics) >= rounds

    pump([area], enough, "messages")
    return set(topics)


@pytest.mark.parametrize("holder", ["no key", "unknown key", "non-adjacent area", "borrowed public key"])
def test_a_stranger_receives_nothing_and_changes_nothing(holder, folder, start, client):
    area, neighbour = start("A1"), start("A2")
    own = area_keys(folder, "A2", [])
    public, secret = zmq.curve_keypair()
    keys = {
        "no key": None,
        "unknown key": replace(own, public=public, secret=secret),
        "non-adjacent area": area_keys(folder, "far", []),
        "borrowed public key": replace(area_keys(folder, "A3", []), secret=secret),
    }[holder]
    stranger = client(keys)
    pump([area, neighbour], lambda _: stranger.get_monitor_socket().poll(0), "the stranger to be turned away")
    heard = pump([area, neighbour], lambda heard: publish_everything(area) or len(heard["A2"]) > 20, "A2")
    assert {message.sender for message in heard["A2"]} == {"A1"}
    assert not stranger.poll(0)
    assert not area.has_viewers
    assert not area.all_subscribed  # A3 is not running, and the stranger cannot stand in for it
    assert bool(area.dropped["unknown_key"]) == (holder in ("unknown key", "non-adjacent area"))


@pytest.mark.parametrize("holder", ["no key", "another area's key"])
def test_a_stranger_at_a_neighbours_address_is_not_heard(holder, folder, urls, start, plain_socket):
    stranger = plain_socket(zmq.XPUB)
    if holder != "no key":
        stranger.curve_secretkey, stranger.curve_server = area_keys(folder, "A3", []).secret, True
    stranger.bind(urls["A1"])
    area = start("A2")

    def refused(_):
        stranger.send_multipart([b"boundary/A2/", encode(boundary())])
        return area.refusals

    assert pump([area], refused, "the refusal") == {"A2": []}
    assert "key" in area.refusals["A1"]
    assert not stranger.poll(0)


def test_a_neighbour_cannot_speak_for_another(start):
    meshes = area, second, _ = start("A1"), start("A2"), start("A3")
    join(*meshes)
    second.send(boundary("A3", "A1"))
    second.send(boundary("A2", "A1"))
    heard = pump(meshes, lambda heard: heard["A1"], "the honest message")
    assert [message.sender for message in heard["A1"]] == ["A2"]
    assert area.dropped == {"wrong_sender": 1}


def test_a_key_that_asks_for_everything_gets_only_its_own_topics(folder, start, client):
    area = start("A1")
    viewer, neighbour = client(viewer_keys(folder, [])), client(area_keys(folder, "A2", []))
    assert topics_received(area, viewer) == {b"estimate", b"status"}
    assert topics_received(area, neighbour) == {b"boundary/A2/"}


def test_a_forbidden_topic_is_counted_and_not_sent(folder, start, client):
    area = start("A1")
    viewer = client(viewer_keys(folder, []), b"boundary/A2/")
    pump([area], lambda _: area.dropped["forbidden_topic"], "the refusal")
    viewer.subscribe(b"status")
    assert topics_received(area, viewer) == {b"status"}


def test_one_viewer_cannot_cancel_for_another(folder, urls, start, client, keep):
    area = start("A1")
    viewer = keep(Viewer({"A1": urls["A1"]}, keys=viewer_keys(folder, ["A1"]), estimates=False))
    pump([area], lambda _: area.has_viewers, "the viewer")
    other = client(viewer_keys(folder, []), kind=zmq.XSUB)
    for request in (b"\1status", b"\0status", b"hello"):
        other.send(request)
    pump([area], lambda _: area.dropped["malformed"], "the requests")
    area.announce(status())
    assert viewer.receive(30) == [status()]


def test_a_refused_area_says_so_and_gets_in_once_its_key_is_listed(folder, urls, start):
    area = start("A2")
    with Mesh("A1", urls["A1"], {}, keys=area_keys(folder, "A1", [])) as unaware:
        pump([area, unaware], lambda _: area.refusals, "the refusal")
        assert area.refusals == {"A1": "it does not accept our key"}
    mended = start("A1")
    pump([area, mended], lambda heard: mended.send(boundary()) or heard["A2"], "a message")
    assert not area.refusals


@pytest.mark.parametrize("host", ["0.0.0.0", "*", "[::]"])
def test_binding_beyond_loopback_needs_keys_or_consent(host, urls):
    with pytest.raises(MeshError, match="--insecure"):
        Mesh("A1", urls["A1"].replace("127.0.0.1", host), {})


def test_keys_or_consent_allow_it(folder, urls):
    for name, options in (("A1", {"insecure": True}), ("A2", {"keys": area_keys(folder, "A2", [])})):
        with Mesh(name, urls[name].replace("127.0.0.1", "0.0.0.0"), {}, **options) as area:
            assert area.sockets[0].last_endpoint.startswith(b"tcp://0.0.0.0:")

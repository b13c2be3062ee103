"""Messages and sockets for the tests of the mesh."""

import socket
import time
from dataclasses import replace

import numpy as np

from coordinator_free_net.messages import BoundaryMessage, EstimateMessage, EventNote, StatusMessage, Terms

EVENT = EventNote(1767225600.5, "line_open", "4-5", "Zürich")


def boundary(sender="A1", receiver="A2", frame=0, size=4, **changes):
    root = np.random.default_rng(size).normal(size=(2, size, size))
    product = root @ root.transpose(0, 2, 1)
    matrices = (product + product.transpose(0, 2, 1)) / 2
    message = BoundaryMessage(
        sender, receiver, frame, Terms("fused", 30, "abc"), root[:, :, 0], matrices, np.array([1.5, -2])
    )
    return replace(message, **changes)


def estimate(sender="A1", buses=3, **changes):
    ones = np.ones(buses)
    quality = (np.arange(buses) % 3).astype(np.uint8)
    columns = (np.arange(buses) + 2**33, ones, -20 * ones, ones / 1e3, ones / 10, quality)
    return replace(EstimateMessage(sender, 1767225600.5, *columns, ("4-5",), (EVENT,)), **changes)


def status(sender="A1", **changes):
    message = StatusMessage(sender, "fused", None, 7, 30.0, 1.5, 0, True, {"A2": "heard"}, 2, (EVENT,))
    return replace(message, **changes)


def free_urls(*names):
    probes = [socket.create_server(("127.0.0.1", 0)) for _ in names]
    urls = {name: f"tcp://127.0.0.1:{s.getsockname()[1]}" for name, s in zip(names, probes, strict=True)}
    for probe in probes:
        probe.close()
    return urls


def pump(meshes, until, what):
    """Serve the meshes until `until(heard)`. Returns what each of them heard, by name."""
    heard = {mesh.name: [] for mesh in meshes}
    give_up = time.monotonic() + 30
    while not until(heard):
        assert time.monotonic() < give_up, f"timed out waiting for {what}"
        time.sleep(0.002)
        for mesh in meshes:
            heard[mesh.name] += mesh.receive()
    return heard


def join(*meshes):
    pump(meshes, lambda _: all(mesh.all_subscribed for mesh in meshes), "the subscriptions")

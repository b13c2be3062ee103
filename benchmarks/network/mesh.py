"""What a message costs, and how soon a restarted neighbour is heard.

python benchmarks/network/mesh.py
"""

import socket
import statistics
import tempfile
import time
import timeit
from functools import partial
from pathlib import Path

import numpy as np

from coordinator_free_net.keys import area_keys, ensure_key_pair
from coordinator_free_net.mesh import Mesh
from coordinator_free_net.messages import BoundaryMessage, Terms, decode, encode


def message(size):
    root = np.random.default_rng(0).normal(size=(size, size // 2)) * 1e6
    terms = Terms("fused", 30, "0123456789abcdef")
    return BoundaryMessage("A", "B", 53016768000, terms, root[None, :, 0], (root @ root.T)[None], np.empty(0))


def microseconds(call):
    return 1e6 * min(timeit.repeat(call, timer=time.process_time, number=200, repeat=25)) / 200


def restart_delays_s(folder):
    urls = {}
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        for name, probe in (("A", a), ("B", b)):
            urls[name] = f"tcp://127.0.0.1:{probe.getsockname()[1]}"
            ensure_key_pair(folder, name)
    sent = message(20)
    with Mesh("B", urls["B"], {"A": urls["A"]}, keys=area_keys(folder, "B", ["A"])) as staying:
        for _ in range(20):
            began = time.monotonic()
            with Mesh("A", urls["A"], {"B": urls["B"]}, keys=area_keys(folder, "A", ["B"])) as restarted:
                while not staying.receive() and time.monotonic() < began + 10:
                    restarted.receive()
                    restarted.send(sent)
                    time.sleep(0.001)
                yield time.monotonic() - began
            time.sleep(0.2)
            staying.receive()


if __name__ == "__main__":
    print("| Matrix | Bytes | Encode, µs | Decode and check, µs |\n|---|---|---|---|")
    for size in (20, 100):
        sent = message(size)
        raw = encode(sent)
        costs = f"{microseconds(partial(encode, sent)):.0f} | {microseconds(partial(decode, raw)):.0f}"
        print(f"| {size} × {size} | {len(raw)} | {costs} |")
    with tempfile.TemporaryDirectory() as name:
        delays = list(restart_delays_s(Path(name)))
    print(f"Heard after a restart: median {statistics.median(delays):.2f} s, worst {max(delays):.2f} s")

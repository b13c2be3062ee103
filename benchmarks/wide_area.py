"""Live areas behind links with a one-way delay: how late their rows are, and how many are `ok`.

python -m benchmarks.wide_area [--system ieee14] [--method M] [--delay-ms D] [--deadline-ms 500]

Real `area` processes and a `replay`, on loopback. Each link passes through a relay that holds its bytes back.
Latency runs from the moment that the replayer begins to send a frame, to the area's estimate of it.
"""

import argparse
import os
import queue
import socket
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np

from benchmarks.speed.live import frames_and_latencies
from gridhorizon.results.text_table import TextTable
from rigs.live_grid import live_grid, port_of, read_rows

SETTLING_S = 3


def carry(source, sink, delay_s):
    held = queue.SimpleQueue()

    def deliver():
        with suppress(OSError):
            while (item := held.get())[1]:
                time.sleep(max(0, item[0] - time.monotonic()))
                sink.sendall(item[1])
            sink.shutdown(socket.SHUT_RDWR)

    sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    threading.Thread(target=deliver, daemon=True).start()
    with suppress(OSError):
        while data := source.recv(2**16):
            held.put((time.monotonic() + delay_s, data))
    held.put((0, b""))


@contextmanager
def slow_link(address, target, delay_s):
    def serve():
        with suppress(OSError):
            while client := listener.accept()[0]:
                try:
                    server = socket.create_connection(("127.0.0.1", port_of(target)))
                except OSError:  # the area is not up yet
                    client.close()
                    continue
                for ends in ((server, client), (client, server)):
                    threading.Thread(target=carry, args=(*ends, delay_s), daemon=True).start()

    with socket.create_server(("127.0.0.1", port_of(address))) as listener:
        threading.Thread(target=serve, daemon=True).start()
        yield
        listener.shutdown(socket.SHUT_RDWR)


def measure(options, method, delay_ms):
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        grid = stack.enter_context(live_grid(Path(folder), options.system, deadline_ms=options.deadline_ms))
        areas = [area.model_copy(update={"listen": grid.spare[area.name]}) for area in grid.system.spec.area]
        grid.write(grid.system.spec.model_copy(update={"area": areas}))
        grid.command = lambda name: [sys.executable, "-m", "benchmarks.speed.stamped", f"{folder}/{name}.npy"]
        names, rate = grid.system.area_names, grid.system.rate
        for area in areas:
            stack.enter_context(slow_link(area.publish, area.listen, delay_ms / 1e3))
            grid.start_area(area.name, "-m", method)
        grid.start_replay("--scenario", "constant")
        frames = slice(SETTLING_S * rate, round((SETTLING_S + options.seconds) * rate))
        grid.wait_for_more(1, names)
        time.sleep(options.seconds)
        grid.wait_for_more(frames.start + rate, names)
        grid.stop("replay", *names)
        latencies = np.concatenate([frames_and_latencies(folder, name, rate)[2][frames] for name in names])
        ok = []
        for area in grid.system.areas:
            qualities = np.array([row["quality"] for row in read_rows(grid.output(area.name))])
            ok += [*(qualities.reshape(-1, area.own_count)[frames] == "ok").ravel()]
    return [method, delay_ms, *np.percentile(latencies, [50, 99]), 100 * np.mean(ok)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--system", default="ieee14")
    parser.add_argument("--method", action="append")
    parser.add_argument("--delay-ms", type=int, action="append")
    parser.add_argument("--deadline-ms", type=float, default=500)
    parser.add_argument("--seconds", type=float, default=10)
    options = parser.parse_args()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command does before it loads NumPy
    rows = [
        measure(options, method, delay_ms)
        for method in options.method or ["hybrid", "fused", "mpmhe"]
        for delay_ms in options.delay_ms or [0, 20, 40, 100, 200]
    ]
    print(TextTable(["Method", "Delay ms", "Median ms", "p99 ms", "ok %"], rows).markdown())


if __name__ == "__main__":
    main()

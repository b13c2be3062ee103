"""Reads a live stream from pyc37, an independent C37.118 implementation.

uv venv /tmp/peer && uv pip install --python /tmp/peer/bin/python pyc37==1.0.2 psutil
python benchmarks/c37118/peer.py /tmp/peer/bin/python
"""

import cmath
import json
import os
import signal
import socket
import subprocess
import sys
import time
from collections import Counter
from contextlib import closing, contextmanager

import numpy as np
import structlog

from pmu_stream.live.client import Client
from pmu_stream.live.sockets import wait_for
from topology.system_file.stream_url import StreamUrl

FRAMES = 90
VOLTS_PER_COUNT, AMPERES_PER_COUNT = 9.15527, 0.45776
LOG = structlog.wrap_logger(structlog.ReturnLogger(), processors=[])

# Each frame's number travels as its analog, so that the reader knows which values to expect.
THEIR_PMU = """
import itertools, json, sys, time
from pyc37.frame import ConfigFrame2, DataFrame
from pyc37.pmu import Pmu

port, polar, floats = json.loads(sys.argv[1])
names = ["VA", "I1", "COUNT", *(f"CB{k}" for k in range(16))]
config = ConfigFrame2(7, 1000000, 1, "Peer", 7, (polar, floats, floats, False), 2, 1, 1, names,
                      [(915527, "v"), (45776, "i")], [(1, "pow")], [(0, 0xFFFF)], 60, 1, 30)
pmu = Pmu(pmu_id=7, port=port, ip="127.0.0.1", set_timestamp=False)
pmu.set_configuration(config)
pmu.run()
status = ("ok", True, "timestamp", False, False, False, 0, "<10", 0)
for k in itertools.count(1):
    second = -k / 1000 if polar and floats else -k
    frame = DataFrame(7, status, [(14000 + k, second), (1000, second)], 25, 0, [k], [k], config)
    frame.set_time(1767225600 + k, 1)
    pmu.send(frame.convert2bytes())
    time.sleep(1 / 30)
"""


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@contextmanager
def running(python: str, script: str, argument: object, **options):
    with subprocess.Popen(
        [python, "-c", script, json.dumps(argument)], start_new_session=True, **options
    ) as peer:
        try:
            yield peer
        finally:
            if peer.poll() is None:
                os.killpg(peer.pid, signal.SIGKILL)  # it forks for each client


def read_theirs(python: str, polar: bool, floats: bool) -> None:
    port, counters, received = free_port(), Counter(), []
    client = Client(StreamUrl("tcp", "127.0.0.1", port, 7), counters, LOG)
    with running(python, THEIR_PMU, [port, polar, floats], stdout=subprocess.DEVNULL), closing(client):
        give_up = time.monotonic() + 60
        while len(received) < FRAMES:
            assert time.monotonic() < give_up, client.trouble
            wait_for(client.watched(), 0.02)
            received += client.pump(time.monotonic())
    worst = 0.0
    for data in received:
        k = int(data.readings.analogs[0])
        angle = -k / (1000 if floats else 10000)
        sent = np.array([cmath.rect(size, angle) if polar else size - 1j * k for size in (14000 + k, 1000)])
        sent *= 1 if floats else np.array([VOLTS_PER_COUNT, AMPERES_PER_COUNT])
        worst = max(worst, np.abs(data.readings.phasors / sent - 1).max())
        assert (int(data.time), data.readings.digitals[0], data.readings.hertz[0]) == (
            1767225600 + k,
            k,
            60.025,
        )
    assert worst < 1e-6 and not +counters, (worst, counters)
    coding = f"{'float' if floats else 'integer'} {'polar' if polar else 'rectangular'}"
    print(f"{coding}: {len(received)} frames read, largest relative error {worst:.1e}")


if __name__ == "__main__":
    for polar in (False, True):
        for floats in (False, True):
            read_theirs(sys.argv[1], polar, floats)

"""A scripted device, and a driver for a feed, on real loopback sockets in one thread."""

import socket
import time
import tomllib
from contextlib import suppress

import numpy as np
import structlog
from structlog.testing import LogCapture

from pmu_stream.live.feed import AreaFeed
from pmu_stream.live.sockets import wait_for
from tests.pmu_stream.by_hand import SECOND, START
from topology.loading import load_system, system_from_spec
from topology.system_file.spec import SystemSpec

VOLTS = 138e3 / np.sqrt(3)
AMPERES = 100e6 / (3 * VOLTS)
MAPPED = """
[[pmu]]
bus = 2
station = "north  yard"
channels = ["V2", "I2-1", "I2-3"]
[pmu.map]
V2 = { phases = ["VA", "VB", "VC"] }
I2-1 = { phasor = "IW", polarity = -1, ratio = 1.25, angle_deg = 30 }
I2-3 = { phasor = "IX", station = "RELAY" }
[pmu.breakers]
2-1 = "CB1"
2-3 = { digital = "CB17", closed_when = 0 }
2-4 = { digital = ["CB2", "CB3"] }
"""


def free_port(kind=socket.SOCK_STREAM):
    with socket.socket(type=kind) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def free_url(scheme="tcp"):
    return f"{scheme}://127.0.0.1:{free_port(socket.SOCK_STREAM if scheme == 'tcp' else socket.SOCK_DGRAM)}"


def ieee14_with(pmus, **keys):
    """IEEE 14 at 138 kV, with these `[[pmu]]` blocks."""
    bundled = load_system("ieee14")
    document = bundled.spec.model_dump(exclude_defaults=True) | {"base_kv": 138} | keys | tomllib.loads(pmus)
    return system_from_spec(SystemSpec.model_validate(document), bundled.grid, bundled.path)


def captured_log():
    capture = LogCapture()
    return structlog.wrap_logger(None, processors=[capture], wrapper_class=structlog.BoundLogger), capture


class Device:
    """Answers each command with the bytes in `answers`; the test sends the data."""

    def __init__(self, answers, idcode=None):
        self.answers, self.idcode = answers, idcode
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.listener.setblocking(False)
        self.url = f"tcp://127.0.0.1:{self.listener.getsockname()[1]}"
        self.link, self.started, self.connections, self.commands = None, False, 0, []
        self.hangs_up_on = None

    def serve(self):
        with suppress(BlockingIOError):
            link, _ = self.listener.accept()
            self.hang_up()
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self.link, self.connections = link, self.connections + 1
        with suppress(BlockingIOError, ConnectionError):
            request = self.link.recv(18, socket.MSG_DONTWAIT) if self.link else b""
            if request and self.idcode in (None, int.from_bytes(request[4:6])):
                self._obey(request[15])

    def _obey(self, command):
        self.commands.append(command)
        self.started |= command == START
        self.send(self.answers.get(command, b""))
        if command == self.hangs_up_on:
            self.hang_up()

    def send(self, *frames):
        self.link.sendall(b"".join(frames))

    def hang_up(self):
        if self.link:
            self.link.close()
        self.link, self.started = None, False

    def close(self):
        self.hang_up()
        self.listener.close()


class Rig:
    """The feed's clock stands still unless the test moves it, so a busy machine changes nothing."""

    def __init__(self, system, sources, area=None, lossless=False, **options):
        self.devices = [source for source in sources if isinstance(source, Device)]
        log, self._capture = captured_log()
        urls = [getattr(source, "url", source) for source in sources]
        self.feed = AreaFeed(system, area or system.whole, urls, lossless=lossless, log=log, **options)
        self.now = time.monotonic()
        self.samples, self.also = [], []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.feed.close()
        for device in self.devices:
            device.close()

    def until(self, condition, step_s=0.0):
        give_up = time.monotonic() + 60
        while not condition():
            assert time.monotonic() < give_up, self._capture.entries
            for serve in [device.serve for device in self.devices] + self.also:
                serve()
            wait_for(self.feed.watched(), 0.002)
            self.samples += [sample for sample, _ in self.feed.pump(self.now)]
            self.now += step_s

    def start(self, step_s=0.0):
        self.until(lambda: all(device.started for device in self.devices), step_s)

    def take(self, count, step_s=0.0):
        self.until(lambda: len(self.samples) >= count, step_s)
        taken, self.samples = self.samples, []
        return taken

    def logged(self, event):
        return [
            entry.get("detail", entry.get("reason"))
            for entry in self._capture.entries
            if entry["event"] == event
        ]


def numbers(samples, rate=30):
    return [round((sample.time - SECOND) * rate) for sample in samples]

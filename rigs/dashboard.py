"""A dashboard process, a browser, and stand-ins for areas on real sockets, for tests and benchmarks."""

import http.client
import json
import re
import shutil
import subprocess
import threading
import time
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from urllib.parse import urlsplit

import numpy as np
from playwright.sync_api import sync_playwright

from area_agent.limits.flows import FlowMeter
from area_agent.report import Report
from coordinator_free_net.mesh import Mesh
from coordinator_free_net.messages import EstimateMessage, StatusMessage
from rigs.commands import GRIDHORIZON

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
_QUIET_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
FIRST_FRAME = 1767225600 * 30
TURN_DEG_A_FRAME = 7.0


def rated(system, ratings_mva, voltage_limits=None):
    """The system with these branches' ratings, and with one pair of limits for all buses."""
    grid = system.grid
    rating, limits = grid.branches.rating.copy(), grid.buses.voltage_limits.copy()
    for name, mva in ratings_mva.items():
        rating[grid.branch_end[name][0]] = mva / grid.base_mva
    if voltage_limits:
        limits[:] = voltage_limits
    buses, branches = replace(grid.buses, voltage_limits=limits), replace(grid.branches, rating=rating)
    return replace(system, grid=replace(grid, buses=buses, branches=branches))


def estimate(system, name, frame, **changes):
    """The case's own voltages, all turning together as they do off nominal frequency."""
    area = system.whole if name is None else system.area(name)
    voltage = area.grid.buses.voltage[: area.own_count]
    turned = voltage * np.exp(1j * np.radians(TURN_DEG_A_FRAME * (frame - FIRST_FRAME)))
    ones = np.ones(area.own_count)
    columns = np.abs(turned), np.angle(turned, deg=True), 0.002 * ones, 0.1 * ones, 0 * ones.astype(np.uint8)
    sender = name or system.area_names[0]
    return replace(EstimateMessage(sender, frame / system.rate, area.buses, *columns, (), ()), **changes)


def case_flows(system, name):
    """The changes that add the case's own flows to an `estimate`."""
    area = system.whole if name is None else system.area(name)
    grid, own, meter = area.grid, np.full(area.own_count, 1e-4), FlowMeter(system, area)
    known = grid.buses.voltage, own, own, np.zeros(area.own_count, np.uint8), grid.branches.in_service
    report = Report(
        area.name, 0, 0, *known, (), (), (), 0, 0, far_std=np.full(grid.bus_count - len(own), 1e-4)
    )
    return {"flows": meter.flows(report), "flows_of": meter.digest}


def status(system, name, **changes):
    neighbours = {border.neighbour: "heard" for border in system.area(name).borders}
    return replace(StatusMessage(name, "fused", None, 1, 30.0, 4.0, 0, True, neighbours, 0, ()), **changes)


class StandIns:
    """Every area of a system, published from one thread. Change the attributes while it runs."""

    def __init__(self, system):
        self.system = system
        self.reset()
        self._stop, self._thread = threading.Event(), threading.Thread(target=self._publish)

    def reset(self):
        self.silent, self.frameless = set(), set()
        self.estimate_changes, self.status_changes, self.late_frames = {}, {}, {}

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()

    def _publish(self):
        system, random = self.system, np.random.default_rng(0)
        firsts = {
            name: (estimate(system, name, FIRST_FRAME, **case_flows(system, name)), status(system, name))
            for name in system.area_names
        }
        with ExitStack() as stack:
            meshes = [stack.enter_context(Mesh(name, system.addresses(name).listen, {})) for name in firsts]
            started, step = time.monotonic(), 0
            while not self._stop.wait(started + step / system.rate - time.monotonic()):
                for mesh in meshes:
                    mesh.receive()
                    first, well = firsts[mesh.name]
                    if mesh.name not in self.silent and step % 7 == 0:
                        mesh.announce(replace(well, **self.status_changes.get(mesh.name, {})))
                    if mesh.name not in self.silent | self.frameless:
                        moved = {
                            "time": first.time + (step - self.late_frames.get(mesh.name, 0)) / system.rate,
                            "vm_pu": first.vm_pu + random.normal(0, 0.002, len(first.buses)),
                            "va_deg": (first.va_deg + TURN_DEG_A_FRAME * step + 180) % 360 - 180,
                        }
                        mesh.announce(replace(first, **moved | self.estimate_changes.get(mesh.name, {})))
                step += 1


class Served:
    def __init__(self, process, url):
        self.process, self.url, self.port = process, url, urlsplit(url).port

    def connect(self):
        return http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)

    def ask(self, path, method="GET", body=None, **headers):
        connection = self.connect()
        try:
            connection.request(method, path, body, {k.replace("_", "-"): v for k, v in headers.items()})
            reply = connection.getresponse()
            return reply.status, reply.headers, reply.read()
        finally:
            connection.close()

    def json(self, path):
        code, _, body = self.ask(path)
        assert code == 200, body
        return json.loads(body)

    def states(self):
        return {area["name"]: area["state"] for area in self.json("/api/state")["areas"]}


@contextmanager
def served(*arguments):
    """Runs a command that serves the dashboard, and checks that it stops cleanly."""
    command = [*GRIDHORIZON, *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            address = re.search(r"http://\S+", process.stdout.readline())
            assert address, process.stderr.read()
            yield Served(process, address[0])
        finally:
            process.terminate()
            errors = process.communicate(timeout=60)[1]
        assert (process.returncode, errors) == (0, "")


@contextmanager
def chromium():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=_QUIET_FLAGS)

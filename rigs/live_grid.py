"""Real `area` and `replay` processes on free loopback ports, for tests and benchmarks."""

import csv
import json
import subprocess
import urllib.error
import urllib.request
from contextlib import ExitStack, contextmanager
from itertools import islice

from prometheus_client.parser import text_string_to_metric_families

from gridhorizon.launcher.ports import on_free_ports
from rigs.commands import GRIDHORIZON, wait_until
from topology.loading import load_system
from topology.system_file.writing import system_toml

_NO_PROXY = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def read_rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def port_of(address):
    return int(address.rpartition(":")[2])


class LiveGrid:
    def __init__(self, folder, spec, spare):
        self.folder, self.spare = folder, spare
        self.path = folder / "system.toml"
        self.processes = {}
        self.write(spec)

    def write(self, spec):
        self.path.write_text(system_toml(spec))
        self.system = load_system(self.path)

    def output(self, area):
        return self.folder / f"{area}.csv"

    def start_area(self, name, *options):
        return self._start(name, "area", self.path, "--area", name, "-o", self.output(name), *options)

    def start_replay(self, *options, wait_s=120):
        return self._start("replay", "replay", self.path, *options, "--wait", wait_s)

    def command(self, name):
        return GRIDHORIZON

    def _start(self, name, *arguments):
        with (self.folder / f"{name}.log").open("a") as log:
            self.processes[name] = subprocess.Popen([*self.command(name), *map(str, arguments)], stderr=log)
        return self.processes[name]

    def log(self, name):
        lines = (self.folder / f"{name}.log").read_text().split("\n")[:-1]
        return [json.loads(line) for line in lines]

    def wait_for_event(self, name, event, **fields):
        wanted = {"event": event, **fields}.items()
        wait_until(lambda: any(wanted <= entry.items() for entry in self.log(name)), f"{event} from {name}")

    def frame_count(self, area):
        path = self.output(area)
        rows = path.read_bytes().count(b"\n") - 1 if path.exists() else 0
        return max(0, rows) // self.system.area(area).own_count

    def wait_for_more(self, frames, areas):
        goals = {area: self.frame_count(area) + frames for area in areas}
        wait_until(lambda: all(self.frame_count(a) >= goal for a, goal in goals.items()), f"frames {goals}")

    def frames(self, area):
        """The number of each frame in the area's output, in order."""
        with self.output(area).open() as file:
            rows = islice(file, 1, None, self.system.area(area).own_count)
            return [round(float(row.partition(",")[0]) * self.system.rate) for row in rows]

    def get(self, area, route):
        try:
            with _NO_PROXY.open(f"http://{self.system.addresses(area).http}{route}", timeout=30) as reply:
                return reply.status, reply.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()

    def metrics(self, area):
        """By name and any labels but the area: ("gridhorizon_buses", "ok")."""
        return {
            (sample.name, *(value for label, value in sample.labels.items() if label != "area")): sample.value
            for family in text_string_to_metric_families(self.get(area, "/metrics")[1])
            for sample in family.samples
        }

    def stop(self, *names):
        for name in names:
            self.processes[name].terminate()
        return [self.processes[name].wait(30) for name in names]


@contextmanager
def live_grid(folder, name, **settings):
    """`spare` has a further free address for each area."""
    with ExitStack() as stack:
        original = load_system(name)
        system, extra = (stack.enter_context(on_free_ports(original)) for _ in range(2))
        areas = [
            area.model_copy(update={"http": other.publish.removeprefix("tcp://")})
            for area, other in zip(system.spec.area, extra.spec.area, strict=True)
        ]
        case = str((original.path.parent / original.spec.case).resolve())
        spec = system.spec.model_copy(update={"area": areas, "case": case, **settings})
        grid = LiveGrid(folder, spec, {area.name: area.source for area in extra.spec.area})
        try:
            yield grid
        finally:
            for process in grid.processes.values():
                process.kill()
                process.wait()

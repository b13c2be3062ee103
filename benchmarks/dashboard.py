"""What the dashboard costs the server and the page, and how soon it shows a dead area.

python -m benchmarks.dashboard [SYSTEM ...]

The areas are stand-ins that publish the case's voltages, so that only the dashboard is measured.
"""

import statistics
import sys
import tempfile
import time
from pathlib import Path

import psutil

from gridhorizon.dashboard.drawing.diagram import describe_grid
from rigs.dashboard import StandIns, chromium, served
from rigs.live_grid import live_grid

SPAN_S = 10
CHOOSE_AND_PAINT = """async (bus) => {
    const started = performance.now();
    const search = document.getElementById("search");
    search.value = bus;
    search.dispatchEvent(new Event("change"));
    await new Promise((painted) => requestAnimationFrame(() => setTimeout(painted)));
    return performance.now() - started;
}"""
WHEN_DEAD = """(name) => new Promise((found) => setInterval(() => {
    const cards = [...document.querySelectorAll("[data-state=dead]")];
    if (cards.some((card) => card.dataset.area === name)) found();
}, 10))"""


def measure(browser, name):
    with tempfile.TemporaryDirectory() as folder, live_grid(Path(folder), name) as grid:
        system, started = grid.system, time.process_time()
        describe_grid(system)
        print(f"{name}: {system.grid.bus_count} buses, laid out in {time.process_time() - started:.2f} s")
        with StandIns(system) as areas, served("watch", grid.path, "--port", 0) as dashboard:
            page = browser.new_page(viewport={"width": 1366, "height": 768})
            page.goto(dashboard.url)
            page.wait_for_selector("#chart[data-shows]")
            time.sleep(60)  # until the chart is full
            server, tools = psutil.Process(dashboard.process.pid), page.context.new_cdp_session(page)
            tools.send("Performance.enable")

            def seconds_used():
                metrics = {m["name"]: m["value"] for m in tools.send("Performance.getMetrics")["metrics"]}
                return sum(server.cpu_times()[:2]), metrics["ThreadTime"]

            before = seconds_used()
            time.sleep(SPAN_S)
            on_server, on_page = ((b - a) / SPAN_S for a, b in zip(before, seconds_used(), strict=True))
            print(f"  server: {on_server:.0%} of a core, {server.memory_info().rss / 1e6:.0f} MB")
            print(f"  the page's main thread: {on_page:.0%} of a core")
            delays_ms = []
            for bus in system.buses[:11].tolist():
                delays_ms.append(page.evaluate(CHOOSE_AND_PAINT, bus))
                time.sleep(0.4)
            print(f"  from choosing a bus to the next paint: median {statistics.median(delays_ms):.0f} ms")
            areas.silent, started = {system.area_names[0]}, time.monotonic()
            page.evaluate(WHEN_DEAD, system.area_names[0])
            print(f"  a silent area shows as dead after {time.monotonic() - started:.2f} s")
            page.close()


if __name__ == "__main__":
    with chromium() as browser:
        for name in sys.argv[1:] or ["ieee118"]:
            measure(browser, name)

"""How soon the dashboard shows its first picture and each update, and what it costs.

python -m benchmarks.dashboard [SYSTEM | CASE:AREAS ...] [--settle SECONDS]

The areas are stand-ins that publish the case's voltages and flows, so that only the dashboard is measured.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from benchmarks.speed.area_costs import drafted_system
from rigs.dashboard import StandIns, chromium, served
from rigs.live_grid import live_grid

SPAN_S = 10
# For each state with values: when it was painted, and how long that took from the start of its drawing.
RECORD_PAINTS = """window.paints = [];
addEventListener("shown", ({ detail: { state, started } }) => {
    if (state?.time) setTimeout(() => paints.push([performance.now(), performance.now() - started]));
});"""
CHOOSE_AND_PAINT = """async (bus) => {
    const started = performance.now();
    const search = document.getElementById("search");
    search.value = bus;
    search.dispatchEvent(new Event("change"));
    await new Promise((painted) => requestAnimationFrame(() => setTimeout(painted)));
    return performance.now() - started;
}"""
WHEN_SILENT = """(name) => new Promise((found) => setInterval(() => {
    const cards = [...document.querySelectorAll("[data-state=dead]")];
    if (cards.some((card) => card.dataset.area === name)) found();
}, 10))"""


def updates(page, label):
    page.evaluate("paints.length = 0")
    time.sleep(SPAN_S)
    spent_ms = np.array(page.evaluate("paints"))[:, 1]
    median, most = np.percentile(spent_ms, [50, 95])
    pace = len(spent_ms) / SPAN_S
    print(f"  an update, {label}: median {median:.0f} ms, 95 % {most:.0f} ms; {pace:.1f} a second")


def measure(browser, grid, areas, settle_s):
    system, started = grid.system, time.monotonic()
    with served("watch", grid.path, "--port", 0) as dashboard:
        print(f"  the server listens after {time.monotonic() - started:.1f} s")
        time.sleep(settle_s)
        page = browser.new_page(viewport={"width": 1366, "height": 768})
        page.add_init_script(RECORD_PAINTS)
        page.goto(dashboard.url)
        page.wait_for_selector("#chart[data-shows]")
        print(f"  first picture: {page.evaluate('paints[0][0]') / 1e3:.2f} s")
        server, tools = psutil.Process(dashboard.process.pid), page.context.new_cdp_session(page)
        tools.send("Performance.enable")

        def seconds_used():
            metrics = {m["name"]: m["value"] for m in tools.send("Performance.getMetrics")["metrics"]}
            return np.array([sum(server.cpu_times()[:2]), metrics["ThreadTime"]])

        before = seconds_used()
        updates(page, "whole grid")
        on_server, on_page = (seconds_used() - before) / SPAN_S
        print(f"  server: {on_server:.0%} of a core, {server.memory_info().rss / 1e6:.0f} MB")
        print(f"  the page's main thread: {on_page:.0%} of a core")
        delays_ms = []
        for bus in system.buses[:11].tolist():
            delays_ms.append(page.evaluate(CHOOSE_AND_PAINT, bus))
            time.sleep(0.4)
        print(f"  from choosing a bus to the next paint: median {np.median(delays_ms):.0f} ms")
        while page.evaluate("import('./page/main.js').then(({ diagram }) => diagram.scale < 55)"):
            page.click("#zoom-in")
        updates(page, "zoomed in to the figures")
        areas.silent, started = {system.area_names[0]}, time.monotonic()
        page.evaluate(WHEN_SILENT, system.area_names[0])
        print(f"  an area that stops answering shows after {time.monotonic() - started:.2f} s")
        page.close()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("systems", nargs="*", default=["case2869pegase:24"])
    parser.add_argument("--settle", type=float, default=60, help="seconds for the histories to fill")
    options = parser.parse_args()
    with chromium() as browser:
        for name in options.systems:
            with tempfile.TemporaryDirectory() as folder:
                source = drafted_system(folder, *name.split(":")) if ":" in name else name
                with live_grid(Path(folder), source) as grid, StandIns(grid.system) as areas:
                    print(f"{name}: {grid.system}")
                    measure(browser, grid, areas, options.settle)


if __name__ == "__main__":
    main()

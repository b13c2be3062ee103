"""The page in Chromium."""

import json
import os
import re
import signal

import numpy as np
import pytest
from playwright.sync_api import expect

from coordinator_free_net.messages import EventNote
from rigs.commands import wait_until
from rigs.dashboard import CHROMIUM, StandIns, chromium, served
from rigs.live_grid import live_grid

pytestmark = [
    pytest.mark.skipif(not CHROMIUM and not os.environ.get("CI"), reason="there is no chromium on PATH"),
    pytest.mark.timeout(400),
]
expect.set_options(timeout=60_000)

MARKUP = "<img src=x onerror=alert(1)>"
# What the canvas really shows at each bus, and where on the page that is.
BUS_PIXELS = """async () => {
    const { diagram } = await import("./page/main.js");
    const pen = new OffscreenCanvas(diagram.canvas.width, diagram.canvas.height).getContext("2d");
    pen.drawImage(diagram.canvas, 0, 0);
    const { data, width } = pen.getImageData(0, 0, pen.canvas.width, pen.canvas.height);
    return diagram.points.map(([x, y]) => {
        const at = 4 * (Math.floor(y) * width + Math.floor(x));
        return { x, y, colour: `rgb(${data.slice(at, at + 3)})` };
    });
}"""
ASKED_COLOURS = "import('./page/main.js').then(({ diagram }) => diagram.scene.colours)"
CHART_CURVES = (
    """document.getElementById("chart").data.map(({ name, y }) => [name, y.filter((v) => v !== null)])"""
)


@pytest.fixture
def page():
    """Fails the test on any console error, dialog, or request that leaves this machine."""
    with chromium() as browser:
        page = browser.new_page(viewport={"width": 1366, "height": 768})
        page.set_default_timeout(60_000)
        faults = []
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("dialog", lambda dialog: faults.append(dialog.message))
        page.on("request", lambda sent: sent.url.startswith("http://127.0.0.1:") or faults.append(sent.url))
        yield page
        assert faults == []


def card(page, name):
    return page.locator(f"#areas [data-area={name}]")


def coloured_buses(page):
    pixels, asked = page.evaluate(f"Promise.all([({BUS_PIXELS})(), {ASKED_COLOURS}])")
    return sum(pixel["colour"] == colour for pixel, colour in zip(pixels, asked, strict=False))


def enter(page, label, text):
    page.get_by_role("textbox", name=label).fill(text)
    page.keyboard.press("Enter")


def test_the_demo_on_real_area_processes(page):
    with served("demo", "--watch", "--method", "fused") as demo:
        page.goto(demo.url)
        expect(page.locator("#areas [data-state=live]")).to_have_count(6)
        wait_until(lambda: coloured_buses(page) == 118, "118 buses on the canvas")

        spot = page.evaluate(BUS_PIXELS)[48]
        page.locator("#drawing canvas").click(position={"x": spot["x"], "y": spot["y"]})
        expect(page.locator("#bus-title")).to_contain_text("Bus 49")
        magnitude = page.locator("#bus-magnitude")
        first = wait_until(lambda: re.fullmatch(r"1\.0\d+ pu", magnitude.inner_text()), "a magnitude")[0]
        wait_until(lambda: magnitude.inner_text() not in (first, "–"), "another magnitude")

        expect(page.locator("#chart")).to_have_attribute("data-shows", "api/buses/49?reference=69")
        curves = page.evaluate(CHART_CURVES)
        assert [name for name, _ in curves] == ["±2σ", "Estimate", "Truth"] * 2
        assert [np.median(values) for _, values in curves[1:3]] == pytest.approx([1.025] * 2, abs=0.01)
        assert np.median(curves[4][1]) == pytest.approx(np.median(curves[5][1]), abs=1)
        expect(page.locator("#chart path.js-fill").first).to_be_visible()

        page.get_by_label("Channel").select_option("V49")
        page.get_by_role("button", name="Inject bad channel").click()
        expect(page.locator("#events")).to_contain_text("Bad channel V49")
        page.get_by_label("Line", exact=True).select_option("9-10")
        page.get_by_role("button", name="Trip line").click()
        expect(page.locator("#refusal")).to_contain_text("would split the grid")
        page.get_by_label("Line", exact=True).select_option("23-25")
        page.get_by_role("button", name="Trip line").click()
        expect(page.locator("#events")).to_contain_text("Line open 23-25")

        page.get_by_label("Area", exact=True).select_option("A3")
        page.get_by_role("button", name="Stop area").click()
        expect(card(page, "A3")).to_contain_text("Dead")
        expect(magnitude).to_have_text("–")
        expect(card(page, "A2")).to_contain_text("A3 silent")
        page.get_by_role("button", name="Start A3").click()
        expect(card(page, "A3")).to_have_attribute("data-state", "live")
        expect(magnitude).to_contain_text("pu")

        stop, as_json = json.dumps({"action": "stop", "subject": "A1"}), {"Content_Type": "application/json"}
        assert demo.ask("/api/demo")[0] == 405
        assert demo.ask("/api/demo", "POST", stop, Content_Type="text/plain")[0] == 415
        assert demo.ask("/api/demo", "POST", stop, Origin="http://other.example", **as_json)[0] == 403
        assert demo.ask("/api/demo", "POST", "[", **as_json)[0] == 400
        assert b"no area" in demo.ask("/api/demo", "POST", stop.replace("A1", ""), **as_json)[2]
        assert demo.json("/api/state")["demo"]["stopped"] == []
        page.close()


def test_hostile_text_stale_data_and_the_keyboard(page, tmp_path):
    with (
        live_grid(tmp_path, "ieee14") as grid,
        StandIns(grid.system) as areas,
        served("watch", grid.path, "--port", 0) as dashboard,
    ):
        page.goto(dashboard.url + "#bus=14&reference=2")
        expect(page.locator("#verdict")).to_have_text("4 areas live · 14 buses · no faults")
        expect(page.locator("#bus-angle")).to_have_text("−11.06°")  # in the published solution
        expect(page.locator("#demo")).to_be_hidden()

        notes = (EventNote(9e10, MARKUP, MARKUP, MARKUP), EventNote(-9e10, "constructor", "V99", ""))
        areas.status_changes = {
            "A2": {"method": MARKUP, "recent_events": notes, "neighbours": {MARKUP: "silent"}}
        }
        expect(page.locator("#events li")).to_contain_text([MARKUP, "V99"])
        expect(page.locator("#clock")).to_contain_text(MARKUP)
        enter(page, "Find bus", MARKUP)
        expect(page.locator("#bus-error")).to_contain_text("There is no bus <img")
        assert page.locator("img").count() == 1  # the logo

        page.locator("#drawing canvas").focus()
        for key in ("ArrowLeft", "ArrowRight"):
            page.keyboard.press(key)
            if "bus=14" not in page.url:
                break
        expect(page.locator("#bus-title")).not_to_contain_text("Bus 14")
        enter(page, "Find bus", "14")

        # Both are live, but of different frames, so their angles cannot be compared.
        reference_area = grid.system.area_names[grid.system.area_of_bus[1]]
        areas.late_frames = {reference_area: 300}
        expect(card(page, reference_area)).to_contain_text("Out of step")
        expect(page.locator("#bus-angle")).to_have_text("–")
        areas.frameless = {reference_area}
        expect(card(page, reference_area)).to_contain_text("No frames")
        page.get_by_text("Angle", exact=True).click()
        expect(page.locator("#notice")).to_contain_text("Reference bus 2 has no live data")
        enter(page, "Reference", "14")
        expect(page.locator("#bus-angle")).to_have_text("0.00°")

        # A server that hangs closes no connection.
        dashboard.process.send_signal(signal.SIGSTOP)
        try:
            expect(page.locator("#verdict")).to_contain_text("No connection")
            expect(page.locator("#areas [data-state=unknown]")).to_have_count(4)
            expect(page.locator("#bus-magnitude")).to_have_text("–")
            assert page.evaluate(ASKED_COLOURS) == []
        finally:
            dashboard.process.send_signal(signal.SIGCONT)
        expect(page.locator("#bus-magnitude")).to_contain_text("pu")

        page.set_viewport_size({"width": 360, "height": 740})
        page.wait_for_function("() => document.documentElement.scrollWidth <= 360")
        page.close()

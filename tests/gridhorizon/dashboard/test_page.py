"""The page in Chromium: on stand-ins for the areas, on finished results, and on the demo."""

import json
import os
import re
import signal
from dataclasses import replace

import numpy as np
import pytest
from playwright.sync_api import expect

from coordinator_free_net.messages import AlarmNote, CalibrationNote, ErrorNote, EventNote
from rigs.commands import gridhorizon, wait_until
from rigs.dashboard import CHROMIUM, StandIns, chromium, rated, served
from rigs.live_grid import live_grid
from state_estimators.protocol import Quality
from topology.formats.matpower_writer import matpower_text
from topology.loading import load_system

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
# The texts and the filled triangles that one drawing of the diagram puts on its canvases.
DRAWN = """async () => {
    const { diagram } = await import("./page/main.js");
    const pen = CanvasRenderingContext2D.prototype;
    const kept = Object.fromEntries(["fillText", "beginPath", "lineTo", "fill"].map((k) => [k, pen[k]]));
    const found = { texts: [], triangles: [], segments: diagram.segments };
    let corners = [];
    const spies = {
        fillText: (text) => found.texts.push(`${text}`),
        beginPath: () => (corners = []),
        lineTo: (x, y) => corners.push([x, y]),
        fill: () => corners.length === 3 && found.triangles.push(corners),
    };
    for (const key in kept) pen[key] = function (...all) { spies[key](...all); kept[key].apply(this, all); };
    diagram.restyle();
    diagram.draw();
    Object.assign(pen, kept);
    return found;
}"""
COUNT_PIXELS = """(variable) => {
    const canvas = document.querySelector("#drawing canvas");
    const pen = new OffscreenCanvas(canvas.width, canvas.height).getContext("2d");
    const pixels = () => new Uint32Array(pen.getImageData(0, 0, canvas.width, canvas.height).data.buffer);
    pen.fillStyle = getComputedStyle(canvas).getPropertyValue(variable);
    pen.fillRect(0, 0, 1, 1);
    const [wanted] = pixels();
    pen.clearRect(0, 0, 1, 1);
    pen.drawImage(canvas, 0, 0);
    return pixels().filter((pixel) => pixel === wanted).length;
}"""


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def page(browser):
    """Fails the test on any console error, dialog, or request that leaves this machine."""
    page = browser.new_page(viewport={"width": 1366, "height": 768})
    page.set_default_timeout(60_000)
    faults = []
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("dialog", lambda dialog: faults.append(dialog.message))
    page.on("request", lambda sent: sent.url.startswith("http://127.0.0.1:") or faults.append(sent.url))
    yield page
    page.close()
    assert faults == []


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    """IEEE 14 with names, base voltages and some ratings."""
    folder = tmp_path_factory.mktemp("grid")
    case = rated(load_system("ieee14"), {"1-2": 180, "2-3": 200, "1-5": 120}, (0.95, 1.12)).grid
    names = np.array(["Harbour", "Mill Lane", MARKUP, *[""] * 11], object)
    case = replace(case, buses=replace(case.buses, name=names, base_kv=np.full(14, 132.0)))
    (folder / "named.m").write_text(matpower_text(case))
    with live_grid(folder, "ieee14", case=str(folder / "named.m")) as grid:
        yield grid


@pytest.fixture(scope="module")
def running(grid):
    with StandIns(grid.system) as areas, served("watch", grid.path, "--port", 0) as dashboard:
        yield areas, dashboard


@pytest.fixture
def areas(running):
    running[0].reset()
    return running[0]


@pytest.fixture
def dashboard(running, areas):
    return running[1]


def card(page, name):
    return page.locator(f"#areas [data-area={name}]")


def coloured_buses(page):
    pixels, asked = page.evaluate(f"Promise.all([({BUS_PIXELS})(), {ASKED_COLOURS}])")
    return sum(pixel["colour"] == colour for pixel, colour in zip(pixels, asked, strict=False))


def enter(page, label, text):
    page.get_by_role("textbox", name=label).fill(text)
    page.keyboard.press("Enter")


def number(locator):
    found = wait_until(lambda: re.search(r"−?\d+\.?\d*", locator.inner_text()), "a number")
    return float(found[0].replace("−", "-"))


def qualities(*names):
    return {"quality": np.array([Quality[name.upper()] for name in names], np.uint8)}


def fits_a_phone(page):
    page.set_viewport_size({"width": 360, "height": 740})
    page.wait_for_function("() => document.documentElement.scrollWidth <= 360")


def test_flows_voltages_names_and_frequency(page, dashboard):
    """Against the published solution of IEEE 14, in which 156.9 MW and -20.4 Mvar leave bus 1 for bus 2."""
    page.goto(dashboard.url)
    expect(page.locator("#frequency")).to_have_text("60.583 Hz")  # 7 degrees a frame
    expect(card(page, "A4")).to_contain_text("60.583 Hz")
    enter(page, "Find", "mill")
    expect(page.locator("#detail-title")).to_have_text("Bus 2 (Mill Lane) A1 · 132 kV")
    assert number(page.locator("#bus-magnitude + dd")) == pytest.approx(1.045 * 132, abs=1.5)

    drawn = page.evaluate(DRAWN)
    middles = {}
    for name, sign in (("1-2", 1), ("3-4", -1)):
        start, end = np.array(drawn["segments"][dashboard.json("/api/grid")["branches"]["name"].index(name)])
        middles[name] = middle = (start + end) / 2
        tip = min(np.array(drawn["triangles"]), key=lambda corners: np.hypot(*corners.mean(0) - middle))[0]
        assert sign * np.dot(tip - middle, end - start) > 0
    assert page.evaluate(COUNT_PIXELS, "--warn-mark") > 20  # 1-2 is over 80 %

    page.locator("#drawing canvas").click(position=dict(zip("xy", middles["1-2"], strict=True)))
    expect(page.locator("#detail-title")).to_contain_text("Branch 1-2")
    expect(page.locator("#figures")).to_contain_text("1 (Harbour) → 2 (Mill Lane)")
    assert number(page.locator("#branch-flow")) == pytest.approx(156.9, abs=0.5)
    assert number(page.locator("#branch-flow + dd")) == pytest.approx(-20.4, abs=0.5)
    expect(page.locator("#branch-loading")).to_have_text("83 %")
    expect(page.locator("#chart")).to_have_attribute("data-shows", "api/branches/1-2")
    assert page.evaluate(CHART_CURVES)[1][1][-1] == pytest.approx(156.9, abs=0.5)

    for _ in range(2):
        page.get_by_label("Zoom in").click()
    texts = page.evaluate(DRAWN)["texts"]
    assert {"Harbour", "157 MW · 83 %"} <= set(texts)
    assert any(re.fullmatch(r"1[34]\d\.\d kV", text) for text in texts)
    enter(page, "Find", "4-3")
    expect(page.locator("#figures")).to_contain_text(f"4 → 3 ({MARKUP})")
    assert "branch=3-4" in page.url


def test_interchange_and_angle_differences(page, areas, dashboard):
    page.goto(dashboard.url + "#view=transfers")
    row = page.locator("#interchange tr", has_text="A1 → A2")
    # 2-3, 2-4 and 4-5, each at its from end, in the published solution.
    assert number(row.locator("td").nth(1)) == pytest.approx(73.24 + 56.13 + 61.16, abs=1)
    expect(card(page, "A4")).to_contain_text("Imports 35 MW")
    page.get_by_label("From bus").fill("harbour")
    enter(page, "To bus", "15")
    expect(page.locator("#pair-error")).to_have_text("There is no bus 15.")
    enter(page, "To bus", "14")
    page.reload()
    expect(page.locator("#pairs td")).to_have_text(["1 (Harbour) to 14", "16.04°", "± 0.14°", "Remove"])

    areas.silent = {"A1"}
    expect(card(page, "A1")).to_contain_text("No answer")
    expect(page.locator("#pairs")).to_contain_text("No data")
    assert number(row.locator("td").nth(1)) == pytest.approx(190.5, abs=1)  # by the other end
    assert "dead" not in page.locator("body").inner_text().lower()
    assert dashboard.states()["A1"] == "dead"
    page.get_by_role("button", name="Remove").click()
    expect(page.locator("#pairs tr")).to_have_count(0)
    fits_a_phone(page)


def test_alarms_come_worst_first_and_outlast_their_area(page, areas, dashboard):
    page.goto(dashboard.url)
    expect(page.locator("#verdict")).to_contain_text("no faults")
    expect(page.locator("#alarm-count")).to_have_text("None")
    assert page.evaluate(COUNT_PIXELS, "--bad") == 0
    tie = AlarmNote("overload", "2-3", 0, 100, 130, 2)
    low, foreign = (AlarmNote("voltage_low", bus, 0, 0.95, 0.93, 0.001) for bus in ("14", "1"))
    areas.status_changes = {
        "A1": {"alarms": (tie,)},
        "A2": {"alarms": (tie,)},
        "A4": {"alarms": (low, foreign)},
    }
    listed = [
        "Overload 2-3 130 ± 2.0 % of 200 MVA",
        "Low voltage 14 122.8 kV · 0.930 ± 0.001 pu · limit 0.95 pu",
    ]
    expect(page.locator("#alarms .signed")).to_have_text(listed)
    expect(page.locator("#verdict")).to_have_text("Overload on 2-3 and 1 more alarm")
    expect(page.locator("#areas .badge")).to_have_text(["1 alarm", "1 alarm", "Live", "1 alarm"])
    assert page.evaluate(COUNT_PIXELS, "--bad") > 100
    page.locator("#alarms").get_by_role("button", name="2-3").click()
    expect(page.locator("#branch-status")).to_have_text("Overload")
    areas.silent = {"A4"}
    expect(page.locator("#alarms li").last).to_contain_text("last known")
    fits_a_phone(page)


def test_a_card_tells_the_worst_and_dead_inferred_and_islands_show(page, areas, dashboard):
    page.goto(dashboard.url + "#bus=13")
    expect(page.locator("#verdict")).to_contain_text("no faults")
    wait_until(lambda: coloured_buses(page) == 14, "the buses")
    dark = page.evaluate(COUNT_PIXELS, "--dead")
    areas.estimate_changes = {"A4": qualities("ok", "inferred", "inferred")}
    expect(page.locator("#verdict")).to_have_text("4 areas live · 14 buses, 2 inferred · no faults")
    expect(page.locator("#bus-quality")).to_have_text("Inferred")
    expect(card(page, "A4")).to_contain_text("2 buses inferred")

    areas.estimate_changes = {
        "A2": qualities("ok", "ok", "degraded", "dead"),
        "A3": qualities("ok", "degraded", "unobservable", "ok"),
        "A4": qualities("degraded", "inferred", "ok"),
    }
    expect(page.locator("#areas .badge")).to_have_text(["Live", "Dead bus", "Unobservable", "Degraded"])
    expect(page.locator("#verdict")).to_have_text("1 bus dead · 1 bus unobservable · 3 buses degraded")
    assert page.evaluate(COUNT_PIXELS, "--dead") > dark + 30
    assert page.evaluate(COUNT_PIXELS, "--island") == 0

    areas.estimate_changes = {"A4": {"open_branches": ("6-12", "6-13", "9-14"), "island_hertz": (59.7,)}}
    expect(page.locator("#islands li")).to_have_text(
        ["Main island: 11 buses · 60.583 Hz", "Island of bus 12: 3 buses · 59.700 Hz"]
    )
    expect(card(page, "A4")).to_contain_text("Islanded")
    expect(page.locator("#bus-angle + dd")).to_have_text("Other island")
    assert page.evaluate(COUNT_PIXELS, "--island") > 500


def test_events_fold_and_can_be_filtered(page, areas, grid):
    notes = [EventNote(1, "line_open", "4-9", "its breaker"), EventNote(2, "bad_channel", "V2", "")]
    notes += [EventNote(9, "voltage_low", bus, "") for bus in ("4", "7", "8")]
    notes += [EventNote(10 + 70 * k, "disturbance", "A2", "") for k in range(90)]
    areas.status_changes = {"A2": {"recent_events": tuple(notes), "frame_time": 7000}}
    with served("watch", grid.path, "--port", 0) as dashboard:
        page.goto(dashboard.url)
        lines = page.locator("#events .signed")
        expect(lines).to_have_text(
            ["Disturbance ×90", "Low voltage 4, 7, 8", "Bad channel V2", "Line open 4-9"]
        )
        page.get_by_label("Filter events").fill("4")
        expect(lines).to_have_text(["Low voltage 4", "Line open 4-9"])
        page.get_by_label("Kind of events").select_option("Network")
        expect(lines).to_have_text(["Line open 4-9"])
        lines.get_by_role("button").click()
        expect(page.locator("#detail-title")).to_contain_text("Branch 4-9")
        page.get_by_label("Kind of events").select_option("All")
        page.get_by_label("Filter events").fill("MILL bad")
        expect(lines).to_have_text(["Bad channel V2"])
        page.close()


def test_the_calibration_view(page, areas, dashboard):
    page.goto(dashboard.url + "#view=calibration")
    expect(page.locator("#findings")).to_contain_text("share_calibration = true")
    settling = ((0, 0, 0.4), (10, 1.5, 0.2), (20, 1.9, 0.05))
    slight = ErrorNote(MARKUP, "X", "slight", MARKUP, 2, ((20, -3, 0.5),))
    shared = {"A1": slight, "A2": ErrorNote("I4-9", "ratio", "off", "4-9 X", 0.4, settling)}
    areas.status_changes = {
        name: {"calibration": CalibrationNote({error.finding: 1, "none": 5}, (error,))}
        for name, error in shared.items()
    }
    expect(page.locator("#findings")).to_contain_text("From A1, A2: 1 off · 1 slight · 10 in order")
    cells = ["I4-9 ratio", "+1.90 %", "± 0.05 %", "", "Off", "4-9 X", "A2"]
    expect(page.locator("#errors tr").first.locator("td")).to_have_text(cells)
    page.get_by_role("button", name="I4-9 ratio").click()
    expect(page.locator("#chart")).to_have_attribute("data-shows", "I4-9 ratio")
    assert page.evaluate(CHART_CURVES)[1] == ["Estimate", [0, 1.5, 1.9]]
    page.get_by_role("button", name=MARKUP).click()
    expect(page.locator("#error-size")).to_have_text("−3.00 %")
    assert page.locator("img").count() == 1  # the logo
    fits_a_phone(page)


def test_hostile_text_stale_data_and_the_keyboard(page, areas, dashboard):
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
    enter(page, "Find", "<img src=y>")
    expect(page.locator("#search-error")).to_contain_text("There is no bus or branch <img")
    assert page.locator("img").count() == 1  # the logo

    page.locator("#drawing canvas").focus()
    for key in ("ArrowLeft", "ArrowRight"):
        page.keyboard.press(key)
        if "bus=14" not in page.url:
            break
    expect(page.locator("#detail-title")).not_to_contain_text("Bus 14")
    enter(page, "Find", "14")

    # Both are live, but of different frames, so their angles cannot be compared.
    reference_area = areas.system.area_names[areas.system.area_of_bus[1]]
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


def test_finished_results_with_a_time_slider(page, grid, tmp_path):
    recording, *files = (tmp_path / name for name in ("rec.csv", "est.csv", "flows.csv", "events.csv", "cal"))
    field = "--scenario", "field", "--frames", 150, "--fault", "trip:1-5@2"
    gridhorizon("simulate", grid.path, *field, "-o", recording)
    outputs = [
        part
        for pair in zip(("-o", "--flows", "--events", "--calibration"), files, strict=True)
        for part in pair
    ]
    gridhorizon("estimate", grid.path, recording, "-m", "hybrid", *outputs)
    with served("watch", grid.path, "--port", 0, "--results", *files) as dashboard:
        page.goto(dashboard.url + "#branch=1-2")
        before = number(page.locator("#branch-flow"))
        expect(page.locator("#alarm-count")).to_have_text("None")
        expect(page.locator("#events .later", has_text="Overload 1-2")).to_have_count(1)

        page.get_by_role("slider").fill("149")
        expect(page.locator("#alarms")).to_contain_text("Overload 1-2")
        assert number(page.locator("#branch-flow")) > 1.3 * before
        assert number(page.locator("#frequency")) == pytest.approx(60, abs=0.1)
        page.reload()
        expect(page.get_by_role("slider")).to_have_value("149")
        expect(page.locator("#chart")).to_have_attribute("data-shows", "api/branches/1-2")
        assert len(page.evaluate(CHART_CURVES)[1][1]) == 150

        page.locator("#events li", has_text="Overload 1-2").locator("time button").click()
        expect(page.get_by_role("slider")).not_to_have_value("149")
        expect(page.locator("#alarms")).to_contain_text("Overload 1-2")
        page.get_by_label("One frame earlier").click()
        expect(page.locator("#alarm-count")).to_have_text("None")
        page.get_by_role("button", name="Play").click()
        expect(page.get_by_role("slider")).to_have_value("149")
        page.get_by_text("Calibration", exact=True).click()
        expect(page.locator("#errors")).to_contain_text("ratio")
        fits_a_phone(page)
        page.close()


def test_the_demo_on_real_area_processes(page):
    def press(button, subject):
        page.locator("#demo form", has=page.get_by_role("button", name=button)).locator(
            "select"
        ).select_option(subject)
        page.get_by_role("button", name=button, exact=True).click()

    with served("demo", "--watch") as demo:
        page.goto(demo.url)
        expect(page.locator("#areas [data-state=live]")).to_have_count(6)
        wait_until(lambda: coloured_buses(page) >= 110, "the buses on the canvas")
        assert not any(text.endswith("kV") for text in page.evaluate(DRAWN)["texts"])  # that comes with zoom

        spot = page.evaluate(BUS_PIXELS)[48]
        page.locator("#drawing canvas").click(position={"x": spot["x"], "y": spot["y"]})
        expect(page.locator("#detail-title")).to_contain_text("Bus 49")
        expect(page.locator("#chart")).to_have_attribute("data-shows", "api/buses/49?reference=69")
        curves = page.evaluate(CHART_CURVES)
        assert [name for name, _ in curves] == ["±2σ", "Estimate", "Truth"] * 2
        assert np.median(curves[1][1]) == pytest.approx(np.median(curves[2][1]), abs=0.01)
        assert np.median(curves[4][1]) == pytest.approx(np.median(curves[5][1]), abs=1)
        expect(page.locator("#chart path.js-fill").first).to_be_visible()

        wait_until(lambda: len(demo.json("/api/calibration")["areas"]) == 6, "every area's calibration")
        events = page.locator("#events")
        for button, subject, told in [
            ("Miswire", "V80", "Bad channel V80"),
            ("Corrupt", "V49", "V49"),
            ("De-energise", "53", "Bus dead 53"),
            ("Trip", "8-5", "Overload"),
            ("Island", "A6", "Island split"),
        ]:
            press(button, subject)
            expect(events).to_contain_text(told)
        expect(card(page, "A4")).to_contain_text("Dead bus")
        expect(page.locator("#alarms")).to_contain_text("Overload")
        expect(page.locator("#islands")).to_contain_text("Island of bus 100: 13 buses")
        for undoing in ("Rejoin A6", "Reclose 8-5", "Energise 53", "Restore V49", "Rewire V80"):
            page.get_by_role("button", name=undoing).click()
            expect(page.get_by_role("button", name=undoing)).to_have_count(0)
        expect(page.locator("#islands li")).to_have_count(0)
        expect(events).to_contain_text("Bus energised 53")

        press("Stop", "A3")
        expect(card(page, "A3")).to_contain_text("No answer")
        expect(page.locator("#bus-magnitude")).to_have_text("–")
        expect(card(page, "A2")).to_contain_text("A3 silent")
        page.get_by_role("button", name="Start A3").click()
        expect(page.locator("#bus-magnitude")).to_contain_text("pu")

        stop, as_json = json.dumps({"action": "stop", "subject": "A1"}), {"Content_Type": "application/json"}
        assert demo.ask("/api/demo")[0] == 405
        assert demo.ask("/api/demo", "POST", stop, Content_Type="text/plain")[0] == 415
        assert demo.ask("/api/demo", "POST", stop, Origin="http://other.example", **as_json)[0] == 403
        assert demo.ask("/api/demo", "POST", "[", **as_json)[0] == 400
        assert b"no area" in demo.ask("/api/demo", "POST", stop.replace("A1", ""), **as_json)[2]
        assert demo.json("/api/state")["demo"]["stopped"] == []
        page.close()

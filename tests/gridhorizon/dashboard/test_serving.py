import asyncio
import json
import socket
from contextlib import ExitStack, closing

import pytest
from aiohttp.test_utils import TestClient as Client
from aiohttp.test_utils import TestServer as Server

from gridhorizon.dashboard import routes
from rigs.commands import gridhorizon, wait_until
from rigs.dashboard import StandIns, served
from rigs.live_grid import live_grid
from tests.topology.small_grids import write_system
from topology.loading import load_system


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    with live_grid(tmp_path_factory.mktemp("grid"), "ieee14") as grid, StandIns(grid.system):
        yield grid


@pytest.fixture(scope="module")
def dashboard(grid):
    with served("watch", grid.path, "--port", 0, "--allow-host", "Grid.Example") as dashboard:
        wait_until(lambda: set(dashboard.states().values()) == {"live"}, "the areas")
        yield dashboard


def test_the_state_and_a_history_carry_what_the_areas_publish(grid, dashboard):
    assert dashboard.url.startswith("http://127.0.0.1:")
    state = wait_until(lambda: (s := dashboard.json("/api/state"))["areas"][0]["method"] and s, "a status")
    assert state["buses"]["vm_pu"] == pytest.approx(abs(grid.system.grid.buses.voltage), abs=0.02)
    assert state["areas"][0]["latency_ms"] == 4
    angles = wait_until(lambda: [a for a in dashboard.json("/api/buses/14")["va_deg"] if a], "a history")
    assert angles == pytest.approx([-16.04] * len(angles), abs=0.01)  # the published IEEE 14 solution


def test_the_stream_moves_on(dashboard):
    with closing(dashboard.connect()) as connection:
        connection.request("GET", "/api/stream")
        reply = connection.getresponse()
        assert reply.headers["Content-Type"] == "text/event-stream"
        times = (json.loads(line.removeprefix(b"data: "))["time"] for line in reply if line.strip())
        first = next(filter(None, times))
        assert next(time for time in times if time and time != first) > first


@pytest.mark.parametrize(
    ("headers", "code"),
    [
        ({"Host": "localhost:8080", "Origin": "http://localhost:8080"}, 200),
        ({"Host": "[::1]:1"}, 200),
        ({"Host": "GRID.example", "Origin": "https://grid.example"}, 200),
        ({"Host": "other.example"}, 403),
        ({"Host": "localhost.other.example"}, 403),
        ({"Host": "other.example@localhost"}, 403),
        ({"Host": "[::1"}, 403),
        ({"Origin": "http://other.example"}, 403),
        ({"Origin": "null"}, 403),
        ({"Host": "localhost:8080", "Origin": "http://localhost:8081"}, 403),
    ],
)
def test_host_and_origin_are_checked(dashboard, headers, code):
    for path in ("/", "/api/state", "/api/buses/1"):
        found, reply_headers, _ = dashboard.ask(path, **headers)
        assert found == code
        policy = reply_headers["Content-Security-Policy"]
        assert "default-src 'none'" in policy
        assert "unsafe" not in policy


@pytest.mark.parametrize(
    "path", ["/api/buses/15", "/api/buses/x", "/api/buses/1?reference=", "/page/..%2Froutes.py", "/api/demo"]
)
def test_what_is_not_there(dashboard, path):
    assert dashboard.ask(path)[0] == 404


def test_there_are_no_actions_outside_the_demo(dashboard):
    body = json.dumps({"action": "stop", "subject": "A1"})
    assert dashboard.ask("/api/demo", "POST", body, Content_Type="application/json")[0] == 404
    assert "demo" not in dashboard.json("/api/state")


def test_streams_are_limited_and_their_places_freed(dashboard):
    def open_stream(stack):
        connection = stack.enter_context(closing(dashboard.connect()))
        connection.request("GET", "/api/stream")
        return stack.enter_context(connection.getresponse()).status

    with ExitStack() as stack:
        assert [open_stream(stack) for _ in range(routes.MOST_STREAMS + 1)][-1] == 503
        assert dashboard.ask("/api/state")[0] == 200
    with ExitStack() as stack:
        wait_until(lambda: open_stream(stack) == 200, "a free place")


def test_a_reader_that_stalls_is_cut_off(monkeypatch):
    for name, value in {"MOST_STREAMS": 1, "WRITE_PATIENCE_S": 0.1, "STREAM_PERIOD_S": 0.001}.items():
        monkeypatch.setattr(routes, name, value)

    async def stall():
        board = routes.Dashboard(load_system("ieee14"))
        board.demo_state = lambda: {"padding": "x" * 500_000}
        async with Client(Server(board.app)) as client:
            stalled = await client.get("/api/stream")
            assert stalled.status == 200
            while (following := await client.get("/api/stream")).status == 503:
                await following.read()
                await asyncio.sleep(0.02)
            assert following.status == 200
            stalled.close()
            following.close()

    asyncio.run(asyncio.wait_for(stall(), 60))


def test_areas_that_refuse_our_keys_say_why(grid, tmp_path):
    gridhorizon("keys", grid.path, "-o", tmp_path)
    with served("watch", grid.path, "--port", 0, "--keys", tmp_path) as dashboard:
        wait_until(lambda: dashboard.states()["A1"] == "refused", "the refusal")
        assert "key" in dashboard.json("/api/state")["areas"][0]["refusal"]


def test_a_port_in_use_is_one_message(grid):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "--port" in gridhorizon("watch", grid.path, "--port", taken.getsockname()[1], status=2).stderr


def test_an_area_named_in_markup_is_refused_at_load(tmp_path):
    path = write_system(tmp_path, {"<img src=x onerror=alert(1)>": range(1, 15)}, [2, 6, 7, 9])
    assert "name" in gridhorizon("watch", path, "--port", 0, status=2).stderr


@pytest.mark.parametrize("arguments", [("--port", 0), ("--watch", "--frames", 5)])
def test_demo_flags_that_do_not_go_together(arguments):
    assert "--watch" in gridhorizon("demo", *arguments, status=2).stderr


def test_real_areas_raise_alarms_by_themselves_and_share_calibration_only_if_allowed(tmp_path):
    """IEEE 14 holds buses 6 and 8 above the case's own limit."""
    with live_grid(tmp_path, "ieee14", method="hybrid") as grid:
        grid.start_area("A2")
        grid.wait_for_event("A2", "started")
        grid.write(grid.system.spec.model_copy(update={"share_calibration": True}))
        for name in ("A1", "A3", "A4"):
            grid.start_area(name)
        grid.start_replay("--scenario", "field")
        grid.wait_for_event("A2", "voltage_high", subject="8")
        assert grid.metrics("A2")["gridhorizon_alarms", "voltage_high"] >= 1
        wait_until(lambda: ("gridhorizon_calibration_age_seconds",) in grid.metrics("A2"), "its calibration")
        with served("watch", grid.path, "--port", 0) as dashboard:
            wait_until(lambda: dashboard.json("/api/calibration")["areas"][-2:] == ["A3", "A4"], "the rest")
            grid.wait_for_more(3 * grid.system.rate, ["A2"])  # longer than an area waits between two
            assert "A2" not in dashboard.json("/api/calibration")["areas"]
            assert ("8", "A2") in {(a["subject"], a["area"]) for a in dashboard.json("/api/state")["alarms"]}

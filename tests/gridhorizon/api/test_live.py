"""The subscriber, against stand-ins for areas on real sockets."""

from contextlib import ExitStack, contextmanager
from itertools import islice

import numpy as np
import pytest
from pypower.api import case14, ppoption, runpf

import gridhorizon as api
from coordinator_free_net.mesh import Mesh
from coordinator_free_net.messages import EventNote
from coordinator_free_net.transport import ESTIMATE_TOPIC
from gridhorizon.launcher.ports import on_free_ports
from rigs.commands import wait_until
from rigs.dashboard import FIRST_FRAME, estimate
from rigs.live_grid import live_grid, read_rows


@pytest.fixture
def system():
    with on_free_ports(api.load_system("ieee14")) as moved:
        yield moved


@contextmanager
def listening(system, names=None, **options):
    """A subscription, and a function that has an area send a frame."""
    with ExitStack() as stack:
        live = stack.enter_context(api.subscribe(system, names, **options))
        meshes = {
            name: stack.enter_context(Mesh(name, system.addresses(name).listen, {}))
            for name in names or system.area_names
        }
        for mesh in meshes.values():
            wait_until(
                lambda m=mesh: not m.receive() and m._publisher.is_watched(ESTIMATE_TOPIC), "the viewer"
            )

        def send(name, frame, **changes):
            message = estimate(system, name, FIRST_FRAME + frame, **changes)
            meshes[message.sender].announce(message)

        yield live, send


def frame_of(snapshot):
    return round(snapshot.time * 30) - FIRST_FRAME


def test_frames_are_put_together_in_order_however_the_areas_take_turns(system):
    with listening(system, wait_s=60) as (live, send):
        for name in reversed(system.area_names):
            assert live.receive(0.02) is None
            for frame in range(3):
                send(name, frame)
        snapshots = list(islice(live, 3))
    assert list(map(frame_of, snapshots)) == [0, 1, 2]
    np.testing.assert_allclose(snapshots[0].voltage, system.grid.buses.voltage)


def test_a_silent_area_is_missing_and_its_late_event_still_told(system):
    with listening(system, ["A1", "A3"], wait_s=0.05) as (live, send):
        send("A1", 0)
        table = live.receive(30).voltage_table()
        assert set(table.area) == {"A1", "A3"}
        assert (table.vm_pu.isna() == (table.area == "A3")).all()
        assert set(table.quality[table.area == "A3"]) == {"missing"}
        send("A3", 0, events=(EventNote(1.0, "pmu_silent", "9", ""),))
        send("A3", 1)
        after = live.receive(30)
        assert (frame_of(after), after.events, live.dropped["late"]) == (
            1,
            ((1.0, "A3", "pmu_silent", "9", ""),),
            1,
        )
        send("A1", -9000)  # a replay starts over
        assert frame_of(live.receive(30)) == -9000


def test_a_centralized_method_speaks_for_all(system):
    with listening(system, wait_s=60) as (live, send):
        send(None, 0)
        np.testing.assert_allclose(live.receive(30).voltage, system.grid.buses.voltage)


def test_an_area_with_other_buses_is_not_believed(system):
    with (
        listening(system, ["A1"]) as (live, send),
        pytest.warns(api.InputWarning, match="another system file"),
    ):
        send("A1", 0, buses=system.area("A1").buses + 100)
        send("A1", 1)
        assert frame_of(live.receive(30)) == 1


def test_silence_times_out_and_shows_in_the_status(system):
    with api.subscribe(system, timeout_s=0.05) as live, pytest.raises(TimeoutError, match="no estimate came"):
        next(iter(live))
    table = api.status(system, "A2", wait_s=0.05)
    assert (table.well[0], table.faults[0][:9]) == (False, "no answer")
    with pytest.raises(api.InputError, match="no area 'A9'"):
        api.subscribe(system, "A9")


def test_real_areas_give_what_they_write_and_the_true_flows(tmp_path):
    with live_grid(tmp_path, "ieee14", deadline_ms=500) as grid:
        names = grid.system.area_names
        with api.subscribe(grid.path, wait_s=5, timeout_s=60) as live:
            for name in names:
                grid.start_area(name)
            grid.start_replay("--scenario", "constant")
            now = next(islice((each for each in live if (each.quality == "ok").all()), 20, None))
        assert api.status(grid.path, wait_s=30).frames.min() > 20
        grid.stop(*names)
    rows = [row for name in names for row in read_rows(grid.output(name)) if row["time"] == f"{now.time:.6f}"]
    written = {int(row["bus"]): float(row["vm_pu"]) for row in rows}
    assert written == pytest.approx(dict(zip(now.buses.tolist(), now.vm_pu, strict=True)), abs=1e-6)
    solved = runpf(case14(), ppoption(VERBOSE=0, OUT_ALL=0))[0]["branch"]
    flows = now.flow_table()[["from_bus", "to_bus", "p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar"]]
    np.testing.assert_allclose(flows, solved[:, [0, 1, 13, 14, 15, 16]], atol=5)

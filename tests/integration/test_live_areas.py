"""`area` and `replay` as separate processes on loopback. Long deadlines keep the machine's load out of it."""

import json
import signal
import socket
import subprocess
import threading
from contextlib import ExitStack, contextmanager, suppress

import msgpack
import numpy as np
import psutil
import pytest
import zmq

from coordinator_free_net.transport import boundary_topic
from grid_math.compiled import is_built
from pmu_stream.recordings.reading import open_recording
from rigs.commands import GRIDHORIZON, gridhorizon, wait_until
from rigs.live_grid import live_grid, port_of, read_rows
from tests.results import assert_same_estimates

FRAMES = 45


@contextmanager
def tap(address, target):
    """Relay `address` to `target`, and keep what the target sends."""
    streams = []

    def relay(source, sink, kept):
        with suppress(OSError), source, sink:
            while data := source.recv(65536):
                kept += data
                sink.sendall(data)

    def serve():
        with suppress(OSError):
            while True:
                client, _ = listener.accept()
                try:
                    server = socket.create_connection(("127.0.0.1", port_of(target)))
                except OSError:
                    client.close()
                    continue
                streams.append(bytearray())
                for ends in ((server, client, streams[-1]), (client, server, bytearray())):
                    threading.Thread(target=relay, args=ends, daemon=True).start()

    with socket.create_server(("127.0.0.1", port_of(address))) as listener:
        threading.Thread(target=serve, daemon=True).start()
        yield streams
        listener.shutdown(socket.SHUT_RDWR)


def recording_and_estimates(grid):
    recording, expected = grid.folder / "rec.csv", grid.folder / "expected.csv"
    gridhorizon("simulate", grid.path, "--frames", FRAMES, "-o", recording)
    gridhorizon("estimate", grid.path, recording, "-o", expected)
    return recording, read_rows(expected)


def assert_areas_wrote(grid, expected):
    names = grid.system.area_names
    wait_until(lambda: all(grid.frame_count(name) >= FRAMES for name in names), "every frame")
    assert grid.stop(*names) == [0] * len(names)
    for name in names:
        assert_same_estimates(read_rows(grid.output(name)), [row for row in expected if row["area"] == name])


def numbers_in(raw):
    """Every float32 and float64 that the bytes could hold, at any offset and in either byte order."""
    with np.errstate(all="ignore"):
        return {
            size: np.concatenate(
                [
                    np.frombuffer(raw, f"{order}f{size}", (len(raw) - offset) // size, offset)
                    for order in "<>"
                    for offset in range(size)
                ]
            ).astype(np.float32)
            for size in (4, 8)
        }


def share_found(values, raw):
    return max(np.isin(values.astype(np.float32), found).mean() for found in numbers_in(raw).values())


def test_six_processes_talk_only_to_their_neighbours_and_keep_their_measurements(tmp_path):
    with live_grid(tmp_path, "ieee118", deadline_ms=2000) as grid, ExitStack() as taps:
        system, names = grid.system, grid.system.area_names
        areas = [area.model_copy(update={"listen": grid.spare[area.name]}) for area in system.spec.area]
        grid.write(system.spec.model_copy(update={"area": areas}))
        sent = {area.name: taps.enter_context(tap(area.publish, area.listen)) for area in areas}
        recording, expected = recording_and_estimates(grid)
        processes = {name: psutil.Process(grid.start_area(name).pid) for name in names}
        grid.start_replay(recording, "--loop")
        grid.wait_for_more(FRAMES, names)

        assert len({process.pid for process in processes.values()}) == 6
        owner = {port_of(area.publish): area.name for area in areas}
        owner |= {port_of(area.source): f"source of {area.name}" for area in areas}
        grid_ends = np.array(names)[system.area_of_bus[system.grid.branches.ends]]
        for name, process in processes.items():
            bound = port_of(grid.spare[name])
            dialled = [c.raddr.port for c in process.net_connections() if c.raddr and c.laddr.port != bound]
            adjacent = set(grid_ends[(grid_ends == name).any(axis=1)].ravel()) - {name}
            assert sorted(owner[port] for port in dialled) == [*sorted(adjacent), f"source of {name}"]
            assert len(adjacent) < 5
        grid.stop(*names)

        with open_recording(recording, system, warn=pytest.fail) as samples:
            phasors = np.array([sample.phasors for sample in samples])
        for area in system.areas:
            rows = read_rows(grid.output(area.name))[: FRAMES * area.own_count]
            assert_same_estimates(rows, [row for row in expected if row["area"] == area.name])
            raw = b"".join(sent[area.name])
            assert raw.count(b"boundary") >= FRAMES * len(area.borders)
            own = phasors[:, area.channel_rows].ravel()
            for values in (own.real, own.imag, np.abs(own), np.angle(own, deg=True)):
                assert share_found(values, raw) < 0.01  # a few match by chance
                assert share_found(values, raw + values.tobytes()) == 1  # and the search does find a leak


@pytest.mark.parametrize("order", ["replay A1 A2 A3 A4", "A4 A2 replay A3 A1", "A3 A1 A4 A2 replay"])
def test_any_start_order_gives_the_same_result(tmp_path, order):
    with live_grid(tmp_path, "ieee14", deadline_ms=2000) as grid:
        recording, expected = recording_and_estimates(grid)
        for name in order.split():
            if name == "replay":
                grid.start_replay(recording)
                port = port_of(grid.system.addresses("A4").sources[0])
                replay = psutil.Process(grid.processes[name].pid)
                wait_until(lambda p=port, r=replay: any(c.laddr.port == p for c in r.net_connections()), name)
            else:
                grid.start_area(name, "--record", tmp_path / f"{name}-in.csv")
                grid.wait_for_event(name, "started")
        assert_areas_wrote(grid, expected)
        recorded, original = read_rows(tmp_path / "A1-in.csv"), read_rows(recording)
        assert [row["time"] for row in recorded] == [row["time"] for row in original]
        assert all(
            float(value) == pytest.approx(float(original[-1][key]), abs=1e-4)
            for key, value in recorded[-1].items()
        )


def test_five_areas_lose_nothing_while_the_sixth_is_killed_or_frozen(tmp_path):
    with live_grid(tmp_path, "ieee118", deadline_ms=300) as grid:
        names = grid.system.area_names
        others = [name for name in names if name != "A3"]
        checkpoint = tmp_path / "A3.checkpoint"
        for name in others:
            grid.start_area(name)
        victim = grid.start_area("A3", "--checkpoint", checkpoint)
        grid.start_replay("--scenario", "constant")
        grid.wait_for_more(40, names)
        wait_until(checkpoint.exists, "a checkpoint")
        assert grid.get("A2", "/readyz") == (200, "ok\n")

        victim.kill()
        victim.wait()
        written = grid.output("A3").read_bytes()
        grid.output("A3").write_bytes(written + b"1767225600.0,34,A")
        grid.wait_for_event("A2", "neighbour_silent", subject="A3")
        status = json.loads(gridhorizon("status", grid.path, "--json", "--wait", 3, status=1).stdout)["areas"]
        assert "no answer" in status["A3"]["faults"][0]
        assert "A3 silent" in status["A2"]["faults"]
        metrics = grid.metrics("A2")
        assert (
            metrics["gridhorizon_neighbour_age_seconds", "A3"]
            > metrics["gridhorizon_neighbour_age_seconds", "A1"]
        )
        assert metrics["gridhorizon_buses", "degraded"] > 0
        assert metrics["gridhorizon_latency_seconds_count",] > 40

        victim = grid.start_area("A3", "--checkpoint", checkpoint)
        grid.wait_for_more(30, names)
        grid.wait_for_event("A2", "neighbour_back", subject="A3")

        victim.send_signal(signal.SIGSTOP)
        grid.wait_for_more(30, others)
        victim.send_signal(signal.SIGCONT)
        wait_until(lambda: grid.metrics("A2")["gridhorizon_buses", "degraded"] == 0, "A2 to recover")
        status = [*GRIDHORIZON, "status", grid.path, "--wait", "30"]
        wait_until(lambda: subprocess.run(status, capture_output=True).returncode == 0, "all to be well")

        victim.send_signal(signal.SIGINT)
        assert victim.wait(30) == 0
        assert grid.stop(*others) == [0] * 5
        for name in others:
            assert set(np.diff(grid.frames(name))) == {1}
            assert grid.log(name)[-1]["frames"] == grid.frame_count(name)
        assert grid.output("A3").read_bytes().startswith(written[: written.rindex(b"\n")])
        assert {row["quality"] for row in read_rows(grid.output("A3"))} <= {"ok", "degraded"}
        steps = np.diff(grid.frames("A3"))
        assert steps.min() == 1
        assert (steps > 1).sum() == 1  # the kill; the freeze lost nothing


def test_areas_outlast_their_source_and_a_full_disk_and_refuse_another_method(tmp_path):
    with live_grid(tmp_path, "ieee14", deadline_ms=300) as grid:
        recording, _ = recording_and_estimates(grid)
        grid.start_area("A1", "--flows", "/dev/full")
        grid.start_area("A2", "--method", "pmhe")
        grid.wait_for_event("A1", "started", compiled=is_built())
        assert (grid.get("A1", "/healthz")[0], grid.get("A1", "/readyz")[0]) == (200, 503)
        for name in ("A3", "A4"):
            grid.start_area(name)
        for _ in range(2):  # the second time, the stamps start over
            assert grid.start_replay(recording).wait(120) == 0
        wait_until(lambda: grid.frame_count("A1") == 2 * FRAMES, "both replays")
        status = gridhorizon("status", grid.path, "--area", "A1", "--json", "--wait", 30, status=1)
        assert "are being dropped (No space left" in status.stdout
        assert grid.stop("A1") == [0]
        events = {entry["event"]: entry for entry in grid.log("A1")}
        assert "method is 'pmhe'" in events["neighbour_mismatch"]["detail"]
        assert "No space left" in events["output_failing"]["cause"]
        assert "time_jump" in events


@pytest.mark.parametrize("key", ["publish", "http"])
def test_a_port_in_use_is_bad_input(tmp_path, key):
    with live_grid(tmp_path, "ieee14") as grid:
        port = port_of(getattr(grid.system.addresses("A1"), key))
        with socket.create_server(("127.0.0.1", port)):
            done = gridhorizon("area", grid.path, "--area", "A1", "-o", grid.output("A1"), status=2)
        assert str(port) in done.stderr
        assert "in use" in done.stderr
        assert not grid.output("A1").exists()


def test_estimates_go_out_as_virtual_pmus_and_another_message_version_is_named(tmp_path):
    with live_grid(tmp_path, "ieee14", deadline_ms=300) as grid, zmq.Context() as context:
        first, *rest = grid.system.spec.area
        streaming = first.model_copy(update={"stream": grid.spare["A1"]})
        grid.write(grid.system.spec.model_copy(update={"area": [streaming, *rest]}))
        grid.start_area("A1")
        grid.start_replay(wait_s=0)
        grid.wait_for_more(5, ["A1"])
        offered = gridhorizon("pmu", "probe", grid.spare["A1"]).stdout
        assert all(f"EST {bus}" in offered for bus in (1, 2, 5))

        with context.socket(zmq.PUB) as newer:
            newer.linger = 0
            newer.bind(grid.system.addresses("A2").publish)

            def complaint():
                newer.send_multipart([boundary_topic("A1"), msgpack.packb({"version": 2})])
                return [entry for entry in grid.log("A1") if entry["event"] == "neighbour_mismatch"]

            (entry,) = wait_until(complaint, "the mismatch")
        assert (entry["subject"], entry["detail"]) == ("A2", "message version differs: 2 there, 1 here")

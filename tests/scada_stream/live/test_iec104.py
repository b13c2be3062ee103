"""The IEC 60870-5-104 source against lib60870's server, on loopback."""

import signal
import socket
import subprocess
import sys
import time
from contextlib import closing
from datetime import datetime

import c104
import numpy as np
import pytest
import structlog

from rigs.commands import wait_until
from scada_stream.live import feed
from scada_stream.live.asdu import sent_values
from scada_stream.live.feed import ScadaFeed
from scada_stream.live.points import read_points
from scada_stream.live.source import Source
from scada_stream.meters import meter_name
from scada_stream.scan_table import Conventions
from scada_stream.values import ValueKind
from topology.loading import load_system
from topology.system_file.scada_keys import Iec104Address

SYSTEM = load_system("ieee14")
POINTS = """station,address,kind,element,sigma,unit,scale,step,neutral
1,70001,vm,1,0.003,,,,
1,2,p,1-2,1,MW,400,,
1,3,q,1-2,1,Mvar,0.1,,
1,4,tap,5-6,,,,1.25,0
1,5,switch,1-5,,,,,
9,5,switch,2-5,,,,,
"""
LONE_SERVER = """
import sys, c104
server = c104.Server(ip="127.0.0.1", port=int(sys.argv[1]))
point = server.add_station(common_address=1).add_point(io_address=70001, type=c104.Type.M_ME_NC_1)
point.value = float(sys.argv[2])
server.start()
sys.stdin.read()
"""


class Listener:
    def __init__(self, folder):
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        (folder / "points.csv").write_text(POINTS)
        points = read_points(folder / "points.csv", SYSTEM.grid, SYSTEM.whole, Conventions(), pytest.fail)
        address = Iec104Address("127.0.0.1", self.port)
        source = Source(address, SYSTEM.grid, SYSTEM.whole, Conventions(), points, 0.5)
        self.events, self._held = [], {}
        self.feed = ScadaFeed(source, structlog.get_logger(), lambda kind, *_: self.events.append(kind))
        self.close = self.feed.close

    def wait_for(self, expected):
        def holds():
            for _, kind, bus, branch, value, _ in self.feed.until(time.time()).tolist():
                meter = f"{ValueKind(kind).name.lower()} {meter_name(SYSTEM.grid, bus, branch)}"
                self._held[meter] = None if np.isnan(value) else round(value, 4)
            return expected.items() <= self._held.items()

        wait_until(holds, expected, 30)


@pytest.fixture
def listener(tmp_path):
    with closing(Listener(tmp_path)) as listener:
        yield listener


def test_every_type_is_read_and_a_flagged_value_is_withdrawn(listener):
    server = c104.Server(ip="127.0.0.1", port=listener.port)
    stations = {number: server.add_station(common_address=number) for number in (1, 9)}

    def point(station, address, kind, info):
        added = stations[station].add_point(io_address=address, type=getattr(c104.Type, kind))
        added.info = info
        return added

    voltage = point(1, 70001, "M_ME_TF_1", c104.ShortInfo(actual=1.06, recorded_at=datetime.now()))
    point(1, 2, "M_ME_NA_1", c104.NormalizedInfo(actual=c104.NormalizedFloat(0.375)))
    point(1, 3, "M_ME_NB_1", c104.ScaledInfo(actual=c104.Int16(-204)))
    point(1, 4, "M_ST_NA_1", c104.StepInfo(state=c104.Int7(-5), transient=False))
    point(1, 5, "M_SP_NA_1", c104.SingleInfo(on=True))
    breaker = point(9, 5, "M_DP_NA_1", c104.DoubleInfo(state=c104.Double.OFF))
    point(1, 99, "M_ME_NC_1", c104.ShortInfo(actual=7.0))  # not listed
    server.start()
    try:
        listener.wait_for(
            {"vm 1": 1.06, "p 1-2": 1.5, "q 1-2": -0.204, "tap 5-6": 0.9375, "switch 1-5": 1, "switch 2-5": 0}
        )
        for flag in ("Invalid", "NonTopical", "Blocked", "Substituted", "Overflow"):
            for quality, value in ((getattr(c104.Quality, flag), None), (c104.Quality(), 1.06)):
                voltage.quality = quality
                voltage.transmit(cause=c104.Cot.SPONTANEOUS)
                listener.wait_for({"vm 1": value})
        breaker.info = c104.DoubleInfo(state=c104.Double.INTERMEDIATE)
        listener.wait_for({"switch 2-5": None})
        breaker.info = c104.DoubleInfo(state=c104.Double.ON, quality=c104.Quality.Substituted)
        listener.wait_for({"switch 2-5": 1})
    finally:
        server.stop()


def test_a_server_that_stalls_or_restarts_is_reported_and_taken_up_again(listener, monkeypatch):
    def serving(value):
        command = [sys.executable, "-c", LONE_SERVER, str(listener.port), str(value)]
        return subprocess.Popen(command, stdin=subprocess.PIPE)

    def wait_for_event(kind):
        wait_until(lambda: listener.events[-1:] == [kind], kind, 30)

    with serving(1.01) as server:
        try:
            listener.wait_for({"vm 1": 1.01})
            server.send_signal(signal.SIGSTOP)
            with monkeypatch.context() as patch:
                patch.setattr(feed, "SILENT_S", 0)
                wait_for_event("scada_silent")
                assert "no good value" in listener.feed.troubles()[0]
                server.send_signal(signal.SIGCONT)
                wait_for_event("scada_back")
        finally:
            server.kill()
    wait_for_event("scada_silent")
    assert "no connection" in listener.feed.troubles()[0]
    with serving(1.02) as server:
        try:
            listener.wait_for({"vm 1": 1.02})
            wait_for_event("scada_back")
        finally:
            server.kill()


def test_a_sequence_is_read_and_a_test_frame_or_a_short_one_is_not():
    def frame(cause):  # two scaled values, from address 0x010203 of station 7
        return bytes.fromhex(f"68 13 0000 0000 0b 82 {cause} 00 0700 030201 e803 00 18fc 00")

    assert list(sent_values(frame("14"))) == [((7, 0x010203), 1000), ((7, 0x010204), -1000)]
    assert not list(sent_values(frame("94")))
    assert not [value for size in range(21) for value in sent_values(frame("14")[:size])]

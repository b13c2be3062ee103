"""`gridhorizon area` or `replay`, noting when each frame was sent or its estimate published.

python -m benchmarks.speed.stamped STAMPS.npy COMMAND ...

An area's own latency starts when it reads a frame. These stamps are on the clock that all processes
share, so their difference also holds the time that the frame lay waiting for the area to get a core.
"""

import sys
import time
from array import array

import numpy as np

from gridhorizon.cli import main


def stamp_sending(stamps):
    from pmu_stream.live.server import Server

    send = Server.send_body

    def stamped(server, frame_time, *rest):
        stamps.extend((frame_time, time.monotonic()))
        send(server, frame_time, *rest)

    Server.send_body = stamped


def stamp_publishing(stamps):
    from area_agent.operations.vitals import Vitals

    record = Vitals.record

    def stamped(vitals, report, notes, now):
        if vitals.agent.last_sample:  # and not a prediction for a frame that never came
            stamps.extend((report.time, now))
        record(vitals, report, notes, now)

    Vitals.record = stamped


if __name__ == "__main__":
    path, stamps = sys.argv.pop(1), array("d")
    {"replay": stamp_sending, "area": stamp_publishing}[sys.argv[1]](stamps)
    try:
        main()
    finally:
        np.save(path, np.reshape(stamps, (-1, 2)))

"""The entry point of a child process: `python -m gridhorizon.launcher.child FD LABEL`."""

import gc
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from itertools import chain, islice
from multiprocessing.connection import Connection

from structlog.typing import FilteringBoundLogger

from area_agent.errors import EstimatorError
from area_agent.operations.logs import configure_logging
from area_agent.report import Report
from coordinator_free_net.errors import MeshError, MessageError
from gridhorizon.jobs.stop_signal import stop_on_signals
from gridhorizon.launcher import notes
from pmu_stream.sample import Sample, frame_number
from scada_stream.spool import SpoolReader
from user_files.errors import InputError

HEARTBEAT_PERIOD_S = 1.0


class Parent:
    """The line to the launcher. The child ends when the line does, so that none is left behind."""

    def __init__(self, connection: Connection) -> None:
        self.on_disturbance: Callable[[notes.Disturbance], notes.Disturbed] | None = None
        self._connection, self._sending = connection, threading.Lock()
        threading.Thread(target=self._listen, daemon=True).start()

    def tell(self, note: notes.Note) -> None:
        with self._sending:
            self._connection.send(note)

    def _listen(self) -> None:
        try:
            while True:
                self.tell(notes.Heartbeat())
                if self._connection.poll(HEARTBEAT_PERIOD_S):
                    disturbance = self._connection.recv()
                    refusal = notes.Disturbed("the simulation is not running", (), ())
                    self.tell(self.on_disturbance(disturbance) if self.on_disturbance else refusal)
        except (EOFError, OSError):
            os._exit(0)


def _run_area(job: notes.AreaJob, parent: Parent, log: FilteringBoundLogger) -> None:
    from area_agent.plan import working_area
    from area_agent.process import AreaProcess
    from gridhorizon.jobs.method_choice import find_method

    stop, method = stop_on_signals(), find_method(job.method)
    area = working_area(job.system, method, job.area)
    with AreaProcess(job.system, area, method, job.options, log, live=job.live) as process:

        def publish(report: Report) -> None:
            latency_s = time.monotonic() - report.arrival if report.arrival else 0.0
            parent.tell(notes.Published(report, latency_s, process.vitals.deadline_misses))

        if job.calibration:
            process.recall(job.calibration)
        if job.scans:
            process.read_scada(SpoolReader(job.scans))
        process.on_report.append(publish)
        gc.freeze()
        process.run(stop)


def _replay(job: notes.ReplayJob, parent: Parent, log: FilteringBoundLogger) -> None:
    from pmu_stream.synthetic.replayer import Replayer

    system, source = job.system, job.source
    samples = (
        _recorded(job, source, parent)
        if isinstance(source, notes.Recorded)
        else _simulated(job, source, parent)
    )
    last = first = next(samples)  # so that a bad file is refused before anyone waits for the areas

    def watched() -> Iterator[Sample]:
        nonlocal last
        for sample in chain([first], samples):
            last = sample
            yield sample

    with Replayer(
        system, {name: system.addresses(name).sources for name in system.area_names}, log
    ) as replayer:
        replayer.play(watched(), speed=1.0 if job.live else None, wait_s=None)
    parent.tell(notes.Finished(frame_number(last.time, system.rate)))
    threading.Event().wait()  # until the launcher hangs up


def _recorded(job: notes.ReplayJob, source: notes.Recorded, parent: Parent) -> Iterator[Sample]:
    from pmu_stream.recordings.reading import open_recording

    with open_recording(
        source.files,
        job.system,
        units=source.units,
        lenient=source.lenient,
        warn=lambda text: parent.tell(notes.Warned(text)),
    ) as recording:
        for count, sample in enumerate(recording):
            if count % 16 == 0:
                parent.tell(notes.Progress(recording.fraction_read or 0))
            yield sample


def _simulated(job: notes.ReplayJob, source: notes.Simulated, parent: Parent) -> Iterator[Sample]:
    from pmu_stream.simulation import simulate
    from pmu_stream.synthetic.field.faults import Fault
    from pmu_stream.synthetic.field.simulator import FieldSimulator

    simulator = simulate(job.system, source.scenario, seed=source.seed, start=source.start)
    field = simulator if isinstance(simulator, FieldSimulator) else None

    def disturb(disturbance: notes.Disturbance) -> notes.Disturbed:
        refusal = None
        try:
            if disturbance.action not in notes.FIELD_ACTIONS:
                getattr(simulator, disturbance.action)(disturbance.subject)
            elif field:
                kind, begins = notes.FIELD_ACTIONS[disturbance.action]
                (field.begin if begins else field.end)(Fault(kind, disturbance.subject))
            else:
                refusal = "Only field data have this fault. Start the demo with --method hybrid."
        except InputError as error:
            refusal = str(error)
        faults = tuple((fault.kind, fault.subject) for fault in field.faults) if field else ()
        return notes.Disturbed(refusal, simulator.corrupted, simulator.tripped, faults)

    parent.on_disturbance = disturb
    for sample, truth in islice(simulator, source.frames):
        parent.tell(notes.Truth(frame_number(sample.time, job.system.rate), sample.time, truth))
        yield sample


def main() -> None:
    connection = Connection(int(sys.argv[1]))
    job = connection.recv()
    parent, log = Parent(connection), configure_logging()
    try:
        if isinstance(job, notes.AreaJob):
            _run_area(job, parent, log)
        else:
            _replay(job, parent, log)
    except (InputError, MeshError) as error:
        parent.tell(notes.Failed(str(error), 2))
    except (EstimatorError, MessageError, OSError) as error:
        parent.tell(notes.Failed(str(error), 1))


if __name__ == "__main__":
    main()

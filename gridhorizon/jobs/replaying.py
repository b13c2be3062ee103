"""The replayer as a process of its own: it plays until the samples end, SIGTERM or Ctrl-C."""

import signal
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, suppress
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

from structlog.typing import FilteringBoundLogger

from area_agent.operations.logs import configure_logging
from gridhorizon.jobs.simulating import require_field_scenario
from pmu_stream.recordings.files import RecordingFiles
from pmu_stream.recordings.reading import Recording, Units, open_recording
from pmu_stream.sample import Sample
from pmu_stream.simulation import simulate, simulate_field
from pmu_stream.synthetic.field.faults import parse_fault
from pmu_stream.synthetic.playlists import laps_of, stamped_now
from pmu_stream.synthetic.replayer import Replayer
from scada_stream.live.player import ScanPlayer
from scada_stream.live.source import area_source, require_library
from scada_stream.recorded import open_scans
from topology.system import System
from topology.system_file.stream_url import parse_stream_url
from user_files.errors import InputError
from user_files.output import STANDARD_STREAM


def replay_recording(
    system: System,
    files: RecordingFiles,
    *,
    units: Units,
    loop: bool,
    speed: float,
    wait_s: float,
    bind: str | None,
    scada: Path | None = None,
    scada_units: Units = "pu",
) -> None:
    for path in files.inputs if loop else ():
        if path == STANDARD_STREAM or (path.exists() and not path.is_file()):
            raise InputError(path, "--loop cannot read this a second time", "Save the recording to a file.")
    log = configure_logging()
    laps, player = 0, None

    def open_lap() -> AbstractContextManager[Recording]:
        nonlocal laps
        laps += 1
        if player:
            player.rewind()
        report = log.warning if laps == 1 else log.debug
        return open_recording(
            files, system, units=units, lenient=True, warn=lambda text: report("recording", detail=text)
        )

    with closing(laps_of(open_lap, system.rate, loop=loop)) as samples, ExitStack() as stack:
        # A file that cannot be read is refused now, and not after the wait for the areas.
        first = list(islice(samples, 1))
        played: Iterator[Sample] = chain(first, samples)
        if scada:
            sources = [s for name in system.area_names if (s := area_source(system, name, log.warning))]
            if not sources:
                cure = 'Add scada = "scans/" to each [[area]], and the scans will be dropped there.'
                raise InputError("--scada", f"no area of {system.path} has a `scada` key", cure)
            for source in sources:
                require_library(source)
            areas = [source.area for source in sources]
            scans = stack.enter_context(
                open_scans(scada, system, areas, units=scada_units, timezone=files.timezone, warn=log.warning)
            )
            player = stack.enter_context(ScanPlayer(sources, scans.spools, speed=speed, bind=bind))
            played = _with_scans(played, player)
        _play(system, played, speed, wait_s, bind, log)


def _with_scans(samples: Iterator[Sample], player: ScanPlayer) -> Iterator[Sample]:
    for sample in samples:
        player.play(sample.time)
        yield sample


def replay_simulation(
    system: System,
    scenario: str,
    faults: Sequence[str],
    *,
    seed: int,
    speed: float,
    wait_s: float,
    bind: str | None,
) -> None:
    require_field_scenario(scenario, {"--fault": faults or None})
    simulator = (
        simulate_field(system, scenario, seed=seed, start=0, faults=map(parse_fault, faults))
        if faults
        else simulate(system, scenario, seed=seed, start=0)
    )
    samples = stamped_now((sample for sample, _ in simulator), system.rate)
    _play(system, samples, speed, wait_s, bind, configure_logging())


def _play(
    system: System,
    samples: Iterator[Sample],
    speed: float,
    wait_s: float,
    bind: str | None,
    log: FilteringBoundLogger,
) -> None:
    addresses = {
        name: [_bound_to(bind, url) for url in system.addresses(name).sources] for name in system.area_names
    }
    # An exception, since play may be blocked on a pipe that the recording comes through.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with suppress(KeyboardInterrupt), Replayer(system, addresses, log) as replayer:
        log.info("replay_listening", sources=addresses, wait_s=wait_s)
        replayer.play(samples, speed=speed, wait_s=wait_s)
    log.info("replay_ended")


def _bound_to(host: str | None, source: str) -> str:
    url = parse_stream_url(source)
    return str(replace(url, host=host.strip("[]")) if host and not url.spontaneous else url)

"""Recordings as lists of rows, for tests to damage before they read them."""

import io
from functools import cache
from itertools import islice

from pmu_stream.recordings.reading import open_recording
from pmu_stream.recordings.writer import RecordingWriter
from pmu_stream.simulation import simulate
from topology.loading import load_system

START = 1_767_225_600
bundled = cache(load_system)


def simulated(system, frames=40, scenario="off-nominal", seed=1, noise="heavy"):
    simulator = simulate(system, scenario, seed=seed, start=START, noise=noise)
    return [sample for sample, _ in islice(simulator, frames)]


def rows_of(system, samples):
    text = io.StringIO()
    writer = RecordingWriter(text, system.pmus)
    for sample in samples:
        writer.write(sample)
    return [line.split(",") for line in text.getvalue().splitlines()]


def read_rows(folder, system, rows, units="pu"):
    """The samples and the warnings."""
    path, warnings = folder / "recording.csv", []
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows), encoding="utf-8")
    with open_recording(path, system, units=units, warn=warnings.append) as recording:
        samples = list(recording)
    return samples, warnings

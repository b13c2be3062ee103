"""Processor time to simulate, write and read a frame of a recording, and the reader's memory.

python -m benchmarks.speed.recording_io [--system ieee118] [--frames 3000]
"""

import argparse
import gzip
import tempfile
import time
import tracemalloc
from collections import deque
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from pmu_stream.recordings.reading import open_recording
from pmu_stream.recordings.writer import RecordingWriter, recording_output
from pmu_stream.sample import Sample
from pmu_stream.simulation import simulate
from topology.loading import load_system
from topology.system import System


def write(path: Path, system: System, samples: list[Sample]) -> None:
    with path.open("w") as file:
        writer = RecordingWriter(file, system.pmus)
        for sample in samples:
            writer.write(sample)


def write_long(path: Path, wide: Path, frames: int) -> None:
    header, *rows = (line.split(",") for line in wide.read_text().splitlines()[: 1 + frames])
    values = (f"{row[0]},{header[at]},{row[at]}\n" for at in range(1, len(header)) for row in rows)
    path.write_text("time,tag,value\n" + "".join(values))


def read(path: Path, system: System) -> tuple[float, float]:
    """Seconds to open the file and judge its first frames, and to read all of it."""
    began = time.process_time()
    with open_recording(path, system, warn=print) as recording:
        opened = time.process_time()
        deque(recording, maxlen=0)
    return opened - began, time.process_time() - opened


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--system", default="ieee118")
    parser.add_argument("--frames", type=int, default=3000)
    options = parser.parse_args()
    system, frames = load_system(options.system), options.frames

    def show(what: str, seconds: float, more: str = "") -> None:
        print(f"{what:<30}{1e3 * seconds / frames:7.3f} ms a frame{more}")

    simulator = simulate(system, "demo", seed=0, start=1_767_225_600)
    began = time.process_time()
    samples = [sample for sample, _ in islice(simulator, frames)]
    show("simulate", time.process_time() - began)
    with tempfile.TemporaryDirectory() as folder:
        plain, holes, commas, packed, short = (Path(folder) / name for name in "abcde")
        began = time.process_time()
        write(plain, system, samples)
        show("write", time.process_time() - began)

        lost = np.random.default_rng(0).random((frames, len(system.channels))) < 0.05
        with_holes = zip(samples, lost, strict=True)
        write(
            holes, system, [replace(s, phasors=np.where(gone, np.nan, s.phasors)) for s, gone in with_holes]
        )
        commas.write_text(plain.read_text().replace(",", ";").replace(".", ","))
        packed.write_bytes(gzip.compress(plain.read_bytes(), 6))
        columnar = Path(folder) / "f.parquet"
        with recording_output(columnar, system.pmus) as record:
            deque(map(record, samples), maxlen=0)
        long = Path(folder) / "long"
        write_long(long, plain, frames // 10)
        for what, path in {
            "": plain,
            ", 5 % empty": holes,
            ", decimal commas": commas,
            ", gzip": packed,
            ", Parquet": columnar,
        }.items():
            opening_s, reading_s = read(path, system)
            show(f"read{what}", reading_s, f", after {opening_s:.2f} s to open")

        show("read, a row a value", 10 * sum(read(long, system)))

        write(short, system, samples[: frames // 10])
        for count, path in ((frames // 10, short), (frames, plain)):
            tracemalloc.start()
            read(path, system)
            print(f"peak memory, {count} frames: {tracemalloc.get_traced_memory()[1] / 1e6:.1f} MB")
            tracemalloc.stop()


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

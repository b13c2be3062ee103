"""A simulated recording as other programs would export it: their names, volts and amperes."""

import csv
import math
from datetime import UTC, datetime

import numpy as np

from pmu_stream.recordings.files import RecordingFiles
from pmu_stream.recordings.reading import open_recording
from tests.pmu_stream.recordings.written import bundled, simulated
from topology.loading import system_from_spec

_IEEE14 = bundled("ieee14")
SYSTEM = system_from_spec(_IEEE14.spec.model_copy(update={"base_kv": 138.0}), _IEEE14.grid, _IEEE14.path)
SAMPLES = simulated(SYSTEM, 12, noise="gaussian")
TIMES = np.array([sample.time for sample in SAMPLES])
PHASORS = np.array([sample.phasors for sample in SAMPLES])
HERTZ = np.array([sample.hertz for sample in SAMPLES])
VOLTS, AMPERES = 138e3 / math.sqrt(3), 100e6 / (math.sqrt(3) * 138e3)
TOWNS = (
    "-",
    "ASH",
    "BAY",
    "COVE",
    "DALE",
    "EDGE",
    "FORD",
    "GLEN",
    "HILL",
    "ISLE",
    "JETTY",
    "KNOLL",
    "LAKE",
    "MOOR",
    "NOOK",
)
_IN_ONE = {
    "V": VOLTS,
    "kV": VOLTS / 1e3,
    "kV-LL": 138,
    "V-LL": 138e3,
    "A": AMPERES,
    "kA": AMPERES / 1e3,
    "pu": 1,
}


def export(
    pattern="{town}_{place}_{q}{part}", parts="MA", units=("V", "A", "deg"), phases=("",), rectangular=False
):
    """Columns by name, and the rows of their tags table."""
    columns, tags = {}, []

    def add(name, values, *tag):
        columns[name] = np.array(values, float)
        tags.append([name, *tag])

    for row, pmu in enumerate(SYSTEM.pmus):
        town = TOWNS[pmu.bus]
        for channel in pmu.channels:
            unit = units[not channel.is_voltage]
            place = "BUS" if channel.is_voltage else TOWNS[int(channel.name.split("-")[1])]
            positive = PHASORS[:, SYSTEM.channels.index(channel)] * _IN_ONE[unit]
            for k, phase in enumerate(phases):
                turn = np.exp(-2j * np.pi * k / 3)
                # Negative and zero sequence, which must leave no trace.
                z = positive * (turn + (0.04j / turn + 0.03 if phase else 0))
                one, other = (
                    pattern.format(
                        town=town, bus=pmu.bus, place=place, q=channel.name[0], part=p, phase=phase
                    )
                    for p in parts
                )
                letter = "ABC"[k] * bool(phase)
                if rectangular:
                    add(one, z.real, channel.name, "re", unit, letter)
                    add(other, z.imag, channel.name, "im", unit, letter)
                else:
                    add(one, abs(z), channel.name, "mag", unit, letter)
                    add(other, np.angle(z, deg=units[2] == "deg"), channel.name, "ang", units[2], letter)
        head = pattern[: pattern.index("}") + 2].format(town=town, bus=pmu.bus)
        add(f"{head}FREQ", HERTZ[:, row], f"F{pmu.bus}", "", "Hz", "")
        add(f"{head}STAT", np.zeros(len(TIMES)), f"STAT{pmu.bus}", "", "", "")
    return columns, tags


def dates(form="%Y-%m-%d %H:%M:%S.%f", times=TIMES, zone=UTC):
    return [datetime.fromtimestamp(time, zone).strftime(form) for time in times]


def write_rows(path, rows, **dialect):
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, **dialect).writerows(rows)
    return path


def wide_rows(columns):
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def write_wide(path, columns):
    return write_rows(path, wide_rows(columns))


def write_tags(folder, tags):
    return write_rows(folder / "tags.csv", [["tag", "channel", "part", "unit", "phase", "scale"], *tags])


def read(paths, tags=None, timezone=None, system=SYSTEM, **options):
    """The samples and the warnings."""
    paths, warnings = paths if isinstance(paths, list) else [paths], []
    files = RecordingFiles(tuple(paths), tags and write_tags(paths[0].parent, tags), timezone)
    with open_recording(files, system, warn=warnings.append, **options) as recording:
        return list(recording), warnings


def assert_read(samples, missing=(), times=TIMES, atol=1e-6):
    """They are the simulated frames, but for the (frame, bus or channel name) that are missing."""
    phasors, hertz = PHASORS.copy(), HERTZ.copy()
    for frame, what in missing:
        phasors[frame, [what in (channel.bus, channel.name) for channel in SYSTEM.channels]] = np.nan
        hertz[frame, [pmu.bus == what for pmu in SYSTEM.pmus]] = np.nan
    np.testing.assert_allclose([sample.time for sample in samples], times, atol=2e-6, rtol=0)
    np.testing.assert_allclose([sample.phasors for sample in samples], phasors, atol=atol, rtol=0)
    np.testing.assert_allclose([sample.hertz for sample in samples], hertz, atol=10 * atol, rtol=0)

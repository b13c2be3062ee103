"""The `estimate` command and the Python API."""

import json
import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from pypower.api import case14, ppoption, runpf

import gridhorizon as api
from gridhorizon.results.tables import EventTable
from pmu_stream.recordings.reading import open_recording
from rigs.commands import GRIDHORIZON, gridhorizon
from rigs.live_grid import read_rows
from rigs.schedules import run_network, simulated, system_named
from state_estimators.protocol import Event, EventKind
from tests.results import voltages

SYSTEM = system_named("ieee14")
CASE = SYSTEM.path.parent / SYSTEM.spec.case
TIMES, PHASORS = np.arange(8) / 30, np.tile(SYSTEM.h @ SYSTEM.grid.buses.voltage, (8, 1))


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    path = tmp_path_factory.mktemp("recording") / "rec.csv"
    gridhorizon("simulate", "ieee14", "--frames", 90, "-o", path)
    return path


def system_file(folder, *edits, more=""):
    text = SYSTEM.path.read_text().replace('"ieee14.m"', json.dumps(str(CASE)))
    for old, new in edits:
        assert old in text
        text = text.replace(old, new)
    (folder / "system.toml").write_text(text + more)
    return folder / "system.toml"


def test_the_command_and_the_api_agree_and_flows_match_pypower(tmp_path, recording):
    done = gridhorizon(
        "estimate", "ieee14", "-", "-o", "-", "--flows", tmp_path / "flows.csv", input=recording.read_text()
    )
    assert done.stdout.startswith(
        "time,bus,area,vm_pu,va_deg,vm_std,va_std_deg,quality\n1767225600.000000,1,A1,"
    )
    (tmp_path / "est.csv").write_text(done.stdout)
    with open_recording(recording, SYSTEM, warn=pytest.fail) as samples:
        times, phasors, hertz = zip(*((s.time, s.phasors, s.hertz) for s in samples), strict=True)
    result = api.estimate("ieee14", times, phasors, hertz=hertz)
    rows = read_rows(tmp_path / "est.csv")
    np.testing.assert_allclose(voltages(rows), result.voltage.ravel(), atol=1e-6)
    np.testing.assert_allclose(
        [float(row["va_std_deg"]) for row in rows], result.va_std_deg.ravel(), rtol=1e-3
    )
    assert [row["quality"] for row in rows] == result.quality.ravel().tolist()

    solved = runpf(case14(), ppoption(VERBOSE=0, OUT_ALL=0))[0]["branch"]
    columns = ("from_bus", "to_bus", "p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar")
    flows = np.array([[float(row[c]) for c in columns] for row in read_rows(tmp_path / "flows.csv")])
    mean = flows.reshape(90, 20, 6)[30:].mean(axis=0)
    np.testing.assert_array_equal(mean[:, :2], solved[:, :2])
    np.testing.assert_allclose(mean[:, 2:], solved[:, 13:17], atol=1.0)


def test_a_system_files_bounds_bind_the_methods_that_have_bounds(tmp_path):
    system = system_file(tmp_path, more="\n[bounds]\nreal = [0.9, 1.02]\nimag = [-1, 1]\n")
    assert api.estimate(system, TIMES, PHASORS, method="mpmhe").voltage.real.max() == pytest.approx(
        1.02, abs=1e-4
    )
    assert api.estimate(system, TIMES, PHASORS, method="wls").voltage[0] == pytest.approx(
        SYSTEM.grid.buses.voltage
    )


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["nowhere.toml", "REC"], "nowhere.toml"),
        (["ieee14", "nowhere.csv"], "nowhere.csv"),
        (["ieee118", "REC"], "column"),
        (["ieee14", "REC", "--method", "mphme"], "Did you mean 'mpmhe'?"),
        (["ieee14", "REC", "--method", "missing.py:Mine"], "cannot load missing.py"),
        (["ieee14", "REC", "--method", "mpmhe", "--window", "0"], "window"),
        (["ieee14", "REC", "--bounds", "1,2"], "--bounds: '1,2' is not"),
        (["ieee14", "REC", "--method", "wls", "--bounds", "0,2,-1,1"], "method wls has none"),
        (["ieee14", "REC", "--flows", "REC"], "already reads or writes"),
        (["ieee14", "REC", "--flows", "no/such/folder.csv"], "cannot write here"),
        (["BLIND", "REC"], "not observable"),
    ],
)
def test_bad_input_gets_one_message_and_loses_nothing(tmp_path, recording, arguments, said):
    output = tmp_path / "est.csv"
    output.write_text("earlier results")
    stand_ins = {"REC": recording, "BLIND": system_file(tmp_path, ("[[pmu]]\nbus = 2\n", ""))}
    done = gridhorizon("estimate", *(stand_ins.get(a, a) for a in arguments), "-o", output, status=2)
    (message,) = done.stderr.splitlines()
    assert said in message
    assert output.read_text() == "earlier results"
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize(
    ("times", "phasors", "said"),
    [
        (TIMES, PHASORS[:, 1:], r"phasors: the shape is \(8, 28\), not \(8, 29\)"),
        (TIMES[::-1], PHASORS, r"times\[1\]"),
        (np.arange(8), PHASORS, "no two frames are 1/30 s apart"),
        (np.arange(8).astype("datetime64[s]"), PHASORS, "1 frames a second, and the system 30"),
        (TIMES, "words", "not an array of numbers"),
        ([], [], "times"),
    ],
)
def test_the_api_names_what_is_wrong_with_an_array(times, phasors, said):
    with pytest.raises(api.InputError, match=said):
        api.estimate(SYSTEM, times, phasors)


def test_a_reader_that_stops_early_is_no_error_to_shout_about(recording):
    command = [*GRIDHORIZON, "estimate", "ieee14", recording, "-m", "wls", "-o", "-"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert process.stderr.read() == b""


def test_standard_output_is_utf8_in_any_locale(tmp_path, recording):
    system = system_file(tmp_path, ('"A1"', '"Süd"'))
    ascii_only = os.environ | {"PYTHONIOENCODING": "ascii"}
    assert ",1,Süd," in gridhorizon("estimate", system, recording, "-o", "-", env=ascii_only).stdout


def test_event_text_cannot_become_a_formula():
    report = run_network(SYSTEM, "mpmhe", simulated(SYSTEM, 1)[0]).published["A1"][0].report
    report = replace(report, events=(Event(EventKind.NEIGHBOUR_MISMATCH, "A2", '=1+1,"x"'),))
    assert EventTable(SYSTEM, []).rows([report]).endswith(',A2,"\'=1+1,""x"""\n')


def test_help_loads_no_heavy_library():
    script = "import sys, gridhorizon.cli as c; c.build_app(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert not {"numpy", "scipy", "pydantic", "zmq", "structlog", "aiohttp"} & set(loaded.split())


def test_everything_exported_is_there():
    assert all(getattr(api, name).__name__ == name for name in api.__all__)

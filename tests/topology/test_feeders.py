"""Substations as they are metered: second voltages, and the currents of generators and loads."""

import csv
import json
from itertools import islice

import numpy as np
import pytest

import gridhorizon as api
from area_agent.model import area_model
from pmu_stream.simulation import simulate, simulate_field
from rigs.commands import gridhorizon
from state_estimators.methods import METHODS, Method
from state_estimators.protocol import FEEDER, BadDatum, Estimate
from tests.results import assert_same_estimates
from tests.topology.test_loading import load
from user_files.errors import InputError

AT_TWO = '"V2", "I2-1", "I2-3", "I2-4", "I2-5"'
OTHERS = "".join(f"[[pmu]]\nbus = {bus}\n" for bus in (6, 7, 8, 11, 13))


def metered(folder, feeders='"I2:gen", "I2:load", "I2:load#2",', more=""):
    """Bus 2 has a generator and a load. The PMU at bus 14 has nothing but a feeder."""
    alone = '[[pmu]]\nbus = 14\nchannels = ["I14:load"]' if feeders else ""
    return load(folder, "# two", f'channels = [{feeders} {AT_TWO}, "V2#2"]\n{more}', "# nine", OTHERS + alone)


def by_name(system, phasors):
    return dict(zip((channel.name for channel in system.channels), phasors, strict=True))


def test_the_currents_at_a_bus_sum_to_what_is_unmetered(tmp_path):
    for more, share in (("", 0), ("unmetered = 0.25", 0.25)):
        system = metered(tmp_path, more=more)
        simulator = simulate_field(system, seed=0, start=0)
        _, voltage = next(simulator)
        read = by_name(system, simulator.true_phasors())
        assert read["V2#2"] == read["V2"] == voltage[1]
        into_branches = sum(current for name, current in read.items() if name.startswith("I2-"))
        into_feeders = sum(current for name, current in read.items() if name.startswith("I2:"))
        assert into_branches + into_feeders == pytest.approx(share * into_branches, abs=1e-12)
        assert area_model(system, system.whole).nameplate.unmetered_share.tolist() == [share, *[1] * 6, 0]


def test_feeders_leave_the_bus_with_the_cases_powers(tmp_path):
    system = metered(tmp_path, more="noise = { voltage = 1e-9, current = 1e-9 }")
    read = by_name(system, next(simulate(system, "constant", seed=0, start=0))[0].phasors)
    assert read["V2"] * (read["I2:load"] + read["I2:load#2"]).conj() == pytest.approx(0.217 + 0.127j)
    assert (read["V2"] * read["I2:gen"].conj()).real == pytest.approx(-0.4)


def test_a_kind_with_no_channel_counts_as_unmetered(tmp_path):
    system = metered(tmp_path, '"I2:gen",')
    load_pu, generation_pu = abs(0.217 + 0.127j), abs(0.4 + 0.424j)
    share = area_model(system, system.whole).nameplate.unmetered_share[0]
    assert share == pytest.approx(load_pu / (load_pu + generation_pu))


@pytest.mark.parametrize("method", [name for name, method in METHODS.items() if not method.infers])
def test_a_method_that_takes_no_feeders_gives_the_same_result_and_names_the_same_channels(tmp_path, method):
    system, plain = metered(tmp_path), metered(tmp_path, "")
    simulator = simulate(system, "constant", seed=0, start=0)
    samples = [sample for sample, _ in islice(simulator, 3)]
    simulator.corrupt("V2#2")
    samples += [sample for sample, _ in islice(simulator, 9)]
    times, phasors = [s.time for s in samples], np.array([s.phasors for s in samples])
    kept = [not channel.feeder for channel in system.channels]
    found = api.estimate(system, times, phasors, method=method)
    expected = api.estimate(plain, times, phasors[:, kept], method=method)
    np.testing.assert_allclose(found.voltage, expected.voltage, atol=1e-9)
    assert [(d.time, d.channel) for d in found.bad_data] == [(d.time, d.channel) for d in expected.bad_data]
    assert [(e.kind, e.subject) for e in found.events] == [(e.kind, e.subject) for e in expected.events]
    if method in ("fused", "lnr"):
        assert "V2#2" in {datum.channel for datum in found.bad_data}


def test_a_method_that_infers_gets_feeders_with_empty_rows(tmp_path):
    class Probe:
        def __init__(self, model, options):
            self.rows = np.flatnonzero(model.channel_branch == FEEDER)
            assert model.h[self.rows].nnz == 0

        def update(self, frame):
            self.read = frame.phasors[self.rows].real
            return {}

        def estimate(self, heard):
            bad = tuple(
                BadDatum(row, "rejected", read) for row, read in zip(self.rows, self.read, strict=True)
            )
            return Estimate(np.ones(14, complex), np.zeros((14, 2, 2)), bad_data=bad)

    system = metered(tmp_path)
    phasors = np.arange(len(system.channels))
    found = api.estimate(system, [0], [phasors], method=Method("probe", Probe, infers=True))
    expected = {name: value for name, value in by_name(system, phasors).items() if ":" in name}
    assert {datum.channel: datum.residual_sigmas for datum in found.bad_data} == expected


def test_hybrid_takes_feeders_and_second_voltages_without_alarm(tmp_path):
    system = metered(tmp_path, more="unmetered = 0.1")
    samples, truth = zip(*islice(simulate_field(system, seed=0, start=0), 20), strict=True)
    found = api.estimate(system, [s.time for s in samples], [s.phasors for s in samples], method="hybrid")
    assert found.events == ()
    assert (np.abs(found.vm_pu - np.abs(truth)) < 3 * found.vm_std)[-1].all()
    assert found.vm_std[-1, 1] < 0.002 / np.sqrt(2)  # what its two transformers alone would give


def test_check_counts_a_second_voltage_and_not_a_feeder(tmp_path):
    def critical(channels):
        pmus = f'channels = [{channels}, "I2-1"]', "# nine", 'channels = ["I9:load"]'
        done = gridhorizon("check", load(tmp_path, "# two", *pmus).path, "--json", status=2)
        return [found["channel"] for found in json.loads(done.stdout)["critical_measurements"]]

    assert critical('"V2", "I2:gen"') == ["V2", "I2-1"]
    assert critical('"V2", "V2#2"') == ["I2-1"]


def test_they_pass_through_a_recording_and_mapped_c37118_streams(tmp_path):
    mapped = 'map = { "I2:gen" = { phasor = "UNIT 1", polarity = -1 }, "V2#2" = "BUS B" }'
    path, recording = metered(tmp_path, more=mapped).path, tmp_path / "rec.csv"
    gridhorizon("simulate", path, "--scenario", "field", "--frames", 40, "-o", recording)
    assert "I2:load#2.mag" in recording.read_text()
    direct = gridhorizon("estimate", path, recording, "-m", "fused", "-o", "-")
    streamed = gridhorizon("run", path, "--recording", recording, "-m", "fused", "-o", "-")
    # The case itself holds some buses above their limits.
    assert {json.loads(line)["event"] for line in direct.stderr.splitlines()} <= {"voltage_high"}
    assert_same_estimates(*(list(csv.DictReader(done.stdout.splitlines())) for done in (streamed, direct)))


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        (("# two", 'channels = ["I2:motor"]'), "line 19: 'I2:motor' is not a channel at bus 2.*I2:gen"),
        (("# two", 'channels = ["V2#1"]'), "not a channel"),
        (("# two", 'channels = ["I3:gen"]'), "not a channel"),
        (("# two", "unmetered = 0.1"), "line 19: .* no feeder"),
        (
            ("# top", "zero_injection = [7]", "bus = 9", 'bus = 7\nchannels = ["I7:load"]'),
            "the feeder I7:load",
        ),
    ],
)
def test_a_wrong_feeder_is_refused(tmp_path, changes, said):
    with pytest.raises(InputError, match=said):
        load(tmp_path, *changes)

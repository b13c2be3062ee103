"""Fault scenarios on the simulated network."""

from dataclasses import replace

import numpy as np
import pytest

from area_agent.simulated_network import BadLinks, Crash, Partition, SourceOutage, Tampering
from gridhorizon import estimate
from rigs.schedules import frames_of, run_network, simulated, system_named, try_schedule
from state_estimators.protocol import Quality

SYSTEM = system_named("ieee14")  # A1 has buses 1, 2 and 5, and borders A2 and A3
SAMPLES, TRUTH = simulated(SYSTEM, 90)
every_method = pytest.mark.parametrize("method", ["fused", "mpmhe", "pmhe"])


def reports(method, *faults, area="A1"):
    network = run_network(SYSTEM, method, SAMPLES, *faults)
    return [publication.report for publication in network.published[area]], network


def events(found, prefix=""):
    return [(e.kind, e.subject) for report in found for e in report.events if e.kind.startswith(prefix)]


def worst_error(found):
    rows = SYSTEM.area("A1").bus_rows
    return max(np.abs(report.voltage - TRUTH[0, rows]).max() for report in found)


@every_method
@pytest.mark.parametrize("seed", range(6))
def test_invariants_hold_under_a_random_schedule(method, seed):
    assert try_schedule("ieee14", method, seed).violations == []


@pytest.mark.parametrize("seed", range(4))
def test_invariants_hold_for_hybrid_on_field_data(seed):
    assert try_schedule("ieee14", "hybrid", seed).violations == []


@every_method
def test_a_live_area_on_a_sound_network_equals_the_lossless_one(method):
    found, _ = reports(method)
    times, phasors, hertz = zip(*((s.time, s.phasors, s.hertz) for s in SAMPLES), strict=True)
    lossless = estimate(SYSTEM, times, phasors, hertz=hertz, method=method)
    live = np.array([report.voltage for report in found])
    np.testing.assert_allclose(live, lossless.voltage[:, SYSTEM.area("A1").bus_rows], atol=1e-9)
    assert events(found) == []


@every_method
def test_an_area_cut_off_goes_on_degraded_and_wider_then_recovers(method):
    found, network = reports(method, Partition(30, 55, frozenset({"A1"})))
    sound, _ = reports(method)
    assert frames_of(SYSTEM, network.published["A1"]) == list(range(90))
    assert found[50].quality[1] == Quality.DEGRADED
    assert found[50].vm_std[1] > 1.05 * sound[50].vm_std[1]
    assert not found[85].quality.any()
    assert events(found, "neighbour") == [
        ("neighbour_silent", "A2"),
        ("neighbour_silent", "A3"),
        ("neighbour_back", "A2"),
        ("neighbour_back", "A3"),
    ]


def test_a_dead_neighbour_is_not_waited_for():
    _, network = reports("mpmhe", Crash(20, 80, "A2"))
    waits = [publication.at - publication.report.arrival for publication in network.published["A1"]]
    assert 0.02 < waits[20] < 1 / 30
    assert max(waits[25:80]) < 0.005


@every_method
def test_an_area_without_its_source_follows_its_neighbours(method):
    found, network = reports(method, SourceOutage(30, 60, "A1"))
    assert frames_of(SYSTEM, network.published["A1"]) == list(range(90))
    assert network.published["A1"][45].at < 46 / 30
    assert found[45].quality[0] == Quality.UNOBSERVABLE  # only the silent PMU sees bus 1
    assert found[59].vm_std[0] > found[45].vm_std[0] > found[29].vm_std[0]
    assert events(found, "pmu") == [("pmu_silent", "2"), ("pmu_back", "2")]


def test_duplicates_are_counted_and_change_nothing():
    found, network = reports("mpmhe", BadLinks(0, 90, duplication=1.0))
    sound, _ = reports("mpmhe")
    assert network.agents["A1"].dropped == {"replayed": 2 * 90}
    np.testing.assert_array_equal(found[-1].voltage, sound[-1].voltage)


@every_method
def test_a_checkpoint_spares_the_flat_start(method):
    cold, _ = reports(method, Crash(60, 62, "A1"), Partition(62, 63, frozenset({"A1"})))
    warm, _ = reports(method, Crash(60, 62, "A1", checkpoint=True), Partition(62, 63, frozenset({"A1"})))
    assert (warm[60].vm_std < 0.9 * cold[60].vm_std).all()
    assert events(warm, "checkpoint") == []


@pytest.mark.parametrize(
    ("terms", "named"),
    [
        ({"method": "pmhe"}, "method is 'pmhe'"),
        ({"rate": 60}, "rate is 60"),
        ({"boundary": "x"}, "boundary model"),
    ],
)
def test_a_neighbour_on_other_terms_is_refused_and_the_difference_named(terms, named):
    tampering = Tampering(
        0, 90, "A2", lambda message: replace(message, terms=replace(message.terms, **terms))
    )
    found, network = reports("mpmhe", tampering)
    (event,) = [event for report in found for event in report.events]
    assert (event.kind, event.subject) == ("neighbour_mismatch", "A2")
    assert named in event.detail
    assert network.agents["A1"].dropped["mismatch"] == 90
    assert found[-1].quality.any()


def other_method(start, end, method):
    return Tampering(start, end, "A2", lambda m: replace(m, terms=replace(m.terms, method=method)))


@pytest.mark.parametrize(
    ("then", "kinds", "standing"),
    [
        ([], ["mismatch", "back"], "heard"),
        ([Crash(10, 999, "A2")], ["mismatch", "silent"], "silent"),
        ([other_method(10, 20, "lav")], ["mismatch", "mismatch", "back"], "heard"),
    ],
    ids=["mended", "stopped", "mended wrongly at first"],
)
def test_a_mismatch_ends_with_its_cause(then, kinds, standing):
    found, network = reports("mpmhe", other_method(0, 10, "pmhe"), *then)
    assert events(found, "neighbour") == [(f"neighbour_{kind}", "A2") for kind in kinds]
    assert network.agents["A1"].neighbours["A2"].standing == standing


@every_method
@pytest.mark.parametrize(
    "change",
    [
        lambda message: replace(message, vectors=1.5 * message.vectors),
        lambda message: replace(message, vectors=np.ones((1, 1)), matrices=np.ones((1, 1, 1))),
    ],
    ids=["wrong values", "wrong shape"],
)
def test_a_neighbour_that_talks_nonsense_is_set_aside(method, change):
    found, _ = reports(method, Tampering(30, 60, "A2", change))
    assert events(found, "neighbour") == [("neighbour_set_aside", "A2"), ("neighbour_back", "A2")]
    assert worst_error(found[30:]) < 0.012
    assert found[50].quality.any()


def test_messages_that_are_not_finite_never_reach_the_estimator():
    found, network = reports(
        "mpmhe", Tampering(30, 40, "A2", lambda m: replace(m, vectors=m.vectors * np.nan))
    )
    assert network.invalid_messages == 10 * len(SYSTEM.area("A2").borders)
    assert worst_error(found[30:]) < 0.012


def test_an_inbox_is_bounded():
    samples, _ = simulated(SYSTEM, 320)
    flood = Tampering(0, 320, "A2", lambda message: replace(message, frame=message.frame + 10**6))
    network = run_network(SYSTEM, "mpmhe", samples, flood)
    assert network.agents["A1"].dropped["overflow"] == 20
    assert frames_of(SYSTEM, network.published["A1"]) == list(range(320))

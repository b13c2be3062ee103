"""Islands: their split, their frequencies and their rejoining, whatever the method."""

from dataclasses import replace

import numpy as np
import pytest

from area_agent.in_process import run_in_process
from area_agent.islands import IslandWatch
from area_agent.report import Report
from pmu_stream.synthetic.field.faults import Fault
from rigs.schedules import field_data, system_named
from state_estimators.methods import METHODS
from state_estimators.protocol import Options, Quality

SYSTEM = system_named("ieee14")
SOUTH = [6, 9, 10, 11, 12, 13, 14]  # areas A3 and A4
TO_SOUTH = ("4-9", "5-6", "7-9")


@pytest.mark.parametrize(
    ("method", "reported"), [("hybrid", True), ("hybrid", False), ("fused", True), ("wls", True)]
)
def test_a_split_and_its_end_are_announced_with_each_islands_frequency(method, reported):
    trips = [Fault("trip", name, None, 1, 4.5) for name in ("1-2", "2-3", "2-4", "2-5")]  # all round bus 2
    samples, truth = field_data(
        SYSTEM, 1, trips, as_in_papers=method != "hybrid", reported=reported, frames=240
    )
    frames = list(run_in_process(SYSTEM, samples, METHODS[method], Options()))
    found = [(r.area, e) for reports in frames for r in reports for e in r.events if "island" in e.kind]
    witnesses = ["all"] if method == "wls" else ["A1", "A2"]  # A2 sees bus 2 across its ties
    assert sorted((area, event.kind) for area, event in found) == [
        (area, kind) for area in witnesses for kind in ("island_rejoined", "island_split")
    ]
    assert "; bus 2 at 60.1" in found[0][1].detail
    true_hz = 60 + np.angle(truth[130] / truth[129]) * 30 / (2 * np.pi)
    apart = frames[130][0]
    assert apart.island_hertz == pytest.approx((true_hz[4], true_hz[1]), abs=0.01)
    assert np.flatnonzero(apart.island).tolist() == [1]
    assert all(report.island is None for report in frames[-1])


class Scene:
    """Shows an area's watch the case's voltages, turning as told."""

    def __init__(self, area=SYSTEM.whole):
        self.area, self.watch, self.frame = area, IslandWatch(SYSTEM, area), 0
        self.angle, self.random = np.zeros(area.grid.bus_count), np.random.default_rng(0)

    def play(self, seconds, hertz=0.0, buses=SOUTH, opened=(), quality=Quality.OK, heard=SYSTEM.area_names):
        """`buses` have this quality and run this much faster. Gives the events, with their times."""
        grid, own, events = self.area.grid, self.area.own_count, []
        moving, closed = np.isin(grid.buses.number, buses), grid.branches.in_service.copy()
        closed[[grid.branch_end[name][0] for name in opened]] = False
        for step in range(round(30 * seconds)):
            self.frame += 1
            self.angle += 2 * np.pi / 30 * (0.05 + moving * (hertz(step / 30) if callable(hertz) else hertz))
            noise = 0.003 * self.random.normal(size=grid.bus_count)
            voltage = grid.buses.voltage * np.exp(1j * (self.angle + noise))
            grades, ones = (moving[:own] * quality).astype(np.uint8), np.ones(own)
            report = Report(
                self.area.name,
                self.frame,
                self.frame / 30,
                voltage,
                ones,
                ones,
                grades,
                closed,
                (),
                (),
                (),
                0,
                0,
            )
            report = replace(report, far_std=np.full(grid.bus_count - own, 0.002))
            events += [(event.kind, step / 30) for event in self.watch.check(report, None, heard)]
        return events


def once(kind, at_s):
    return [(f"island_{kind}", pytest.approx(at_s, abs=0.35))]


def test_a_part_with_no_way_out_is_an_island_even_in_step():
    scene = Scene()
    assert scene.play(2) == []
    assert scene.play(40, opened=TO_SOUTH) == once("split", 0.5)
    assert scene.play(5) == once("rejoined", 2)
    assert scene.watch.island is None


def test_a_cut_that_nothing_measures_shows_by_the_frequencies():
    scene = Scene()
    scene.play(2)
    assert scene.play(5, -0.3, buses=[12, 13, 14]) == once("split", 2)
    assert scene.watch.island.tolist() == [0] * 11 + [1] * 3
    assert scene.watch.hertz == pytest.approx((60.05, 59.75), abs=0.002)
    assert scene.play(20) == []  # both may just be held at one frequency
    assert scene.play(15) == once("rejoined", 11)


def test_open_ties_are_a_split_only_when_the_far_ends_slip():
    scene = Scene(SYSTEM.area("A1"))
    assert scene.play(10, opened=["5-6"]) == []
    assert scene.play(5, 0.1, opened=["5-6"]) == once("split", 2.2)
    assert scene.watch.island is None
    assert scene.watch.hertz == pytest.approx((60.05,), abs=0.002)
    assert scene.play(5) == once("rejoined", 3)


@pytest.mark.parametrize(
    "change",
    [
        {"hertz": lambda t: 2.5 * (1 <= t < 1.02)},  # a step of 30°
        {"hertz": lambda t: 0.1 * np.sin(2 * np.pi * 0.25 * t)},  # a slow swing of ±23°
        {"hertz": -0.05, "quality": Quality.UNOBSERVABLE},  # held at their last values
        {"opened": TO_SOUTH, "quality": Quality.DEAD},
    ],
    ids=["step", "swing", "unobservable", "dead"],
)
def test_these_are_no_split(change):
    scene = Scene()
    assert scene.play(2) + scene.play(12, **change) + scene.play(5) == []


def test_a_silent_neighbours_stale_voltages_are_no_island():
    assert Scene(SYSTEM.area("A1")).play(6, -0.05, heard=["A2"]) == []


def test_an_island_whose_pmus_fall_silent_has_not_rejoined():
    scene, south = Scene(), {"buses": [12, 13, 14], "opened": ["6-12", "6-13", "9-14"]}
    assert scene.play(3, 0.2, **south) == once("split", 0.5)
    assert scene.play(40, quality=Quality.UNOBSERVABLE, **south) == []
    assert np.isnan(scene.watch.hertz[1])
    assert scene.play(5, 0.2, **south) == []
    assert scene.watch.hertz[1] == pytest.approx(60.25, abs=0.002)


def test_a_split_stands_when_the_model_is_reloaded():
    scene = Scene()
    assert scene.play(3, 0.2, opened=TO_SOUTH)
    old, scene.watch = scene.watch, IslandWatch(SYSTEM, SYSTEM.whole)
    scene.watch.take_over(old)
    assert scene.play(3, 0.2, opened=TO_SOUTH) == []
    assert scene.play(5) == once("rejoined", 3)

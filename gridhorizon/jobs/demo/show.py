"""The demo that ends by itself: a live table, then the methods side by side."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from statistics import fmean

from rich.console import Console
from rich.live import Live
from rich.table import Table
from threadpoolctl import threadpool_limits

from gridhorizon.jobs.demo.scoreboard import Score, Scoreboard
from gridhorizon.jobs.demo.worlds import FIELD, MOVING, PAPERS, Run, World
from gridhorizon.jobs.method_choice import find_method
from gridhorizon.launcher import notes
from gridhorizon.launcher.cluster import Cluster
from state_estimators.protocol import Options
from topology.loading import load_system
from topology.system import System

COMPARED = ("fused", "mpmhe", "wls")
ON_THE_PAPERS_DATA = ("mpmhe", "pmhe", "wls", "fused")
_PAPERS_FRAMES = 60
_REFRESH_S = 0.25

Columns = Mapping[str, Callable[[list[float]], float]]
_OVERALL: Columns = {"Mean error (AMSE)": fmean, "Worst frame": max}
_LEARNING: Columns = {
    "First tenth": lambda errors: fmean(errors[: 1 + len(errors) // 10]),
    "Last tenth": lambda errors: fmean(errors[-1 - len(errors) // 10 :]),
    **_OVERALL,
}


def world_of(method: str) -> World:
    """Each method runs live on the kind of data that it is made for."""
    return FIELD if find_method(method).infers else MOVING


def demo_cluster(
    method: str, seed: int, frames: int | None, system: System | None = None
) -> tuple[Cluster, notes.Simulated]:
    """The demo's processes, started."""
    world = world_of(method)
    source = notes.Simulated(world.scenario, seed, start=float(int(time.time())), frames=frames)
    return Cluster(system or load_system(world.system), source, method, Options(), live=True), source


def run_demo(method: str, seed: int, frames: int) -> None:
    world, console = world_of(method), Console(highlight=False)
    cluster, source = demo_cluster(method, seed, frames)
    with cluster:
        score, board = _watch(cluster, world, Console(stderr=True))
        console.print(board)
    run, live = Run(world, seed, source.start, frames), {f"{method} (live, above)": score}
    heading = f"Error against the truth over the same {len(score.errors)} frames, in 1e-3 pu:"
    with threadpool_limits(1):
        if world is MOVING:
            _print(console, heading, live | {n: run.score(n) for n in COMPARED if n != method}, _OVERALL)
            return
        rivals = {"weighted wls": run.weighted_wls(), "fused": run.score("fused")}
        _print(console, heading, live | rivals, _LEARNING)
        console.print("The weighted wls knows how large each kind of error is, but learns none of them.")
        run = replace(run, world=PAPERS, frames=min(frames, _PAPERS_FRAMES))
        heading = f"{PAPERS.description}\nError over {run.frames} frames, in 1e-3 pu:"
        _print(console, heading, {name: run.score(name) for name in (*ON_THE_PAPERS_DATA, method)}, _OVERALL)


def _watch(cluster: Cluster, world: World, console: Console) -> tuple[Score, Scoreboard]:
    console.print(
        f"{world.description}\nEach area is a process that hears only its own PMUs and its neighbours.\n",
        highlight=False,
    )
    score, board = Score(), Scoreboard(cluster)
    with Live(board, console=console, refresh_per_second=1 / _REFRESH_S, transient=True):
        for reports in cluster.frames(board.take):
            score.add(cluster.areas, reports, board.truths[reports[0].frame])
    return score, board


def _print(console: Console, heading: str, scores: Mapping[str, Score], columns: Columns) -> None:
    table = Table("Method", box=None)
    for name in columns:
        table.add_column(name, justify="right")
    for name, score in scores.items():
        table.add_row(name, *(f"{figure(score.errors):.2f}" for figure in columns.values()))
    console.print(f"\n{heading}")
    console.print(table)

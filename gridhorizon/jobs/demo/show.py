"""The demo that ends by itself: a live table, then the methods side by side."""

import time
from itertools import islice, tee

from rich.console import Console
from rich.live import Live
from rich.table import Table

from area_agent.in_process import run_in_process
from area_agent.plan import working_areas
from gridhorizon.commands.progress import progress_bar
from gridhorizon.jobs.demo.scoreboard import Score, Scoreboard
from gridhorizon.jobs.method_choice import find_method
from gridhorizon.launcher import notes
from gridhorizon.launcher.cluster import Cluster
from pmu_stream.simulation import simulate
from state_estimators.protocol import Options
from topology.loading import load_system
from topology.system import System

COMPARED = ("fused", "mpmhe", "wls")
_REFRESH_S = 0.25


def demo_cluster(method: str, seed: int, frames: int | None) -> tuple[Cluster, notes.Simulated]:
    """The demo's processes, started."""
    source = notes.Simulated("demo", seed, start=float(int(time.time())), frames=frames)
    return Cluster(load_system("ieee118"), source, method, Options(), live=True), source


def run_demo(method: str, seed: int, frames: int) -> None:
    cluster, source = demo_cluster(method, seed, frames)
    with cluster:
        score, board = _watch(cluster, Console(stderr=True))
        console = Console(highlight=False)
        console.print(board)
    system = cluster.system
    scores = {f"{method} (live, above)": score}
    scores |= {name: _replayed(system, source, name) for name in COMPARED if name != method}

    table = Table("Method", box=None)
    for heading in ("Mean error (AMSE)", "Worst frame"):
        table.add_column(heading, justify="right")
    for name, found in scores.items():
        table.add_row(name, f"{found.total / found.frames:.2f}", f"{found.worst:.2f}")
    console.print(f"\nError against the truth over the same {score.frames} frames, in 1e-3 pu:")
    console.print(table)


def _watch(cluster: Cluster, console: Console) -> tuple[Score, Scoreboard]:
    console.print(
        "IEEE 118 off nominal frequency, with load swings, load steps and outliers.\n"
        "Each area is a process that hears only its own PMUs and its neighbours.\n",
        highlight=False,
    )
    score, board = Score(), Scoreboard(cluster)
    with Live(board, console=console, refresh_per_second=1 / _REFRESH_S, transient=True):
        for reports in cluster.frames(board.take):
            score.add(cluster.areas, reports, board.truths[reports[0].frame])
    return score, board


def _replayed(system: System, source: notes.Simulated, name: str) -> Score:
    """The same frames again, through another method in this process."""
    method, score = find_method(name), Score()
    simulator = simulate(system, source.scenario, seed=source.seed, start=source.start)
    measured, true = tee(islice(simulator, source.frames))
    areas = working_areas(system, method)
    frames = run_in_process(system, (sample for sample, _ in measured), method, Options())
    with progress_bar(f"Comparing with {name}", source.frames) as show:
        for reports, (_, truth) in zip(frames, true, strict=True):
            score.add(areas, reports, truth)
            show(score.frames)
    return score

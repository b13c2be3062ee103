"""The demo behind the dashboard: it runs until stopped, and the page's buttons disturb it."""

import asyncio
import queue
import socket
import threading
from collections import deque
from concurrent.futures import Future
from dataclasses import replace
from typing import Any, Literal, get_args

import numpy as np
from aiohttp import web
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from gridhorizon.dashboard.routes import Dashboard
from gridhorizon.dashboard.serving import listening, serve
from gridhorizon.jobs.demo.show import demo_cluster, world_of
from gridhorizon.jobs.demo.worlds import FIELD
from gridhorizon.jobs.stop_signal import stop_on_signals
from gridhorizon.launcher import notes
from gridhorizon.launcher.cluster import Cluster
from topology.loading import load_system
from topology.system import System

_MOST_WAITING = 8
_POLL_S = 0.02
_ACTIONS = (*get_args(notes.Action), "stop", "start")
_RATING_MARGIN, _RATING_STEP_MVA = 1.4, 50


class _Action(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid")

    action: notes.Action | Literal["stop", "start"]
    subject: str = Field(max_length=100)


class _Controls:
    """Carries actions from the web server's loop to the one thread that may touch the cluster."""

    def __init__(self, cluster: Cluster, dashboard: Dashboard, is_field: bool) -> None:
        self._actions = [action for action in _ACTIONS if is_field or action not in notes.FIELD_ACTIONS]
        self._cluster, self._picture = cluster, dashboard.picture
        self._names = [area.name for area in cluster.areas]
        # Each future gets the reason for a refusal, or None.
        self._asked: queue.SimpleQueue[tuple[_Action, Future[str | None]]] = queue.SimpleQueue()
        self._unanswered: deque[Future[str | None]] = deque()
        self._waiting = 0
        self._disturbed = notes.Disturbed(None, (), ())
        self._stopped: frozenset[str] = frozenset()
        dashboard.demo_state = self._state
        dashboard.app.router.add_post("/api/demo", self._post)

    def _state(self) -> dict[str, Any]:
        def befallen(kind: str) -> list[str]:
            return [subject for of_kind, subject in self._disturbed.field_faults if of_kind == kind]

        return {
            "actions": self._actions,
            "areas": self._names,
            "stopped": sorted(self._stopped),
            "corrupted": self._disturbed.corrupted,
            "tripped": self._disturbed.tripped,
            "miswired": befallen("miswire"),
            "shut_down": befallen("dead"),
            "islanded": befallen("island"),
        }

    async def _post(self, request: web.Request) -> web.Response:
        # Another site's form cannot send this type.
        if request.content_type != "application/json":
            raise web.HTTPUnsupportedMediaType(text="Send application/json.")
        try:
            action = _Action.model_validate_json(await request.read())
        except ValidationError:
            example = f'{{"action": "{"|".join(self._actions)}", "subject": "NAME"}}'
            raise web.HTTPBadRequest(text=f"Send {example}.") from None
        if self._waiting >= _MOST_WAITING:
            raise web.HTTPTooManyRequests(text="Earlier actions are still under way. Try again.")
        answer: Future[str | None] = Future()
        answer.set_running_or_notify_cancel()  # so that it can be answered even if nobody waits any more
        self._asked.put((action, answer))
        self._waiting += 1
        try:
            refusal = await asyncio.wrap_future(answer)
        finally:
            self._waiting -= 1
        return web.json_response({"refusal": refusal, **self._state()})

    def drive(self, loop: asyncio.AbstractEventLoop, stop: threading.Event) -> None:
        """Poll the cluster steadily, since its children wait when they are not read."""
        try:
            while not stop.is_set():
                for note in self._cluster.poll(_POLL_S):
                    if isinstance(note, notes.Truth):
                        loop.call_soon_threadsafe(self._picture.take_truth, note.frame, note.voltage)
                    elif isinstance(note, notes.Disturbed):
                        self._disturbed = note
                        self._unanswered.popleft().set_result(note.refusal)
                if not self._asked.empty():
                    self._act(*self._asked.get())
        finally:
            stop.set()

    def _act(self, asked: _Action, answer: Future[str | None]) -> None:
        if asked.action != "stop" and asked.action != "start":
            self._unanswered.append(answer)
            self._cluster.disturb(notes.Disturbance(asked.action, asked.subject))
        elif asked.subject not in self._names:
            answer.set_result(f"There is no area '{asked.subject}'. Choose from {', '.join(self._names)}.")
        else:
            (self._cluster.stop_area if asked.action == "stop" else self._cluster.start_area)(asked.subject)
            self._stopped = frozenset(name for name in self._names if not self._cluster.process_id(name))
            answer.set_result(None)


def _for_show(system: System) -> System:
    """IEEE 118 has no ratings. These are made up: each branch's flow in the case, with room to spare."""
    grid = system.grid
    current = np.einsum("bij,bj->bi", grid.admittance, grid.buses.voltage[grid.branches.ends])
    steps = np.ceil(_RATING_MARGIN * grid.base_mva * np.abs(current).max(axis=1) / _RATING_STEP_MVA)
    branches = replace(grid.branches, rating=(steps + 1) * _RATING_STEP_MVA / grid.base_mva)
    spec = system.spec.model_copy(update={"share_calibration": True})
    return replace(system, spec=spec, grid=replace(grid, branches=branches))


def run_watched_demo(method: str, seed: int, port: int) -> None:
    with listening("127.0.0.1", port) as listener:
        world = world_of(method)
        cluster, _ = demo_cluster(method, seed, None, _for_show(load_system(world.system)))
        with cluster:
            asyncio.run(_run(cluster, listener, world is FIELD, stop_on_signals()))


async def _run(cluster: Cluster, listener: socket.socket, is_field: bool, stop: threading.Event) -> None:
    dashboard, loop = Dashboard(cluster.system), asyncio.get_running_loop()
    driving = loop.run_in_executor(None, _Controls(cluster, dashboard, is_field).drive, loop, stop)
    try:
        await serve(dashboard, listener, None, stop)
    finally:
        stop.set()
        await driving

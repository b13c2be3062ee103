"""The page and its JSON routes. See docs/dashboard.md."""

import asyncio
import json
import math
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from hashlib import sha256
from typing import Any

from aiohttp import web

from gridhorizon.dashboard.assets import load_assets
from gridhorizon.dashboard.documents import Source
from gridhorizon.dashboard.drawing.diagram import default_reference, describe_grid
from gridhorizon.dashboard.guard import add_headers, same_site_only
from gridhorizon.dashboard.live.picture import Picture
from gridhorizon.dashboard.review.timeline import Review
from topology.system import System

MOST_STREAMS = 32
STREAM_PERIOD_S = 0.2
WRITE_PATIENCE_S = 5.0
_MOST_REQUEST_BYTES = 4096


def _encoded(document: dict[str, Any]) -> bytes:
    return json.dumps(document, separators=(",", ":"), allow_nan=False).encode()


def _json(body: bytes) -> web.Response:
    return web.Response(body=body, content_type="application/json")


class Dashboard:
    """Feed `picture`, and serve `app`, from one event loop. With a `review`, that is shown instead."""

    def __init__(self, system: System, host_names: Iterable[str] = (), review: Review | None = None) -> None:
        self.system, self.review = system, review
        self.demo_state: Callable[[], dict[str, Any]] | None = None
        self._assets = load_assets()
        self._grid = _encoded(describe_grid(system) | ({"results": review.describe()} if review else {}))
        self._run = sha256(self._grid + str(time.time()).encode()).hexdigest()[:12]
        self._state, self._state_at = b"", -STREAM_PERIOD_S
        self._streams = 0
        self._started_at = time.monotonic()
        self.picture = Picture(system, self._started_at)
        self._source: Source = review or self.picture
        self.app = web.Application(
            middlewares=[same_site_only(host_names)], client_max_size=_MOST_REQUEST_BYTES
        )
        self.app.on_response_prepare.append(add_headers)
        self.app.router.add_get("/", self._get_asset)
        self.app.router.add_get("/page/{name:.+}", self._get_asset)
        self.app.router.add_get("/api/grid", self._get_grid)
        self.app.router.add_get("/api/state", self._get_state)
        self.app.router.add_get("/api/stream", self._get_stream, allow_head=False)
        self.app.router.add_get("/api/buses/{bus}", self._get_bus)
        self.app.router.add_get("/api/branches/{branch}", self._get_branch)
        self.app.router.add_get("/api/calibration", self._get_calibration)

    def _moment(self, asked: str | None = None) -> float:
        """The `now` of the source. Only results can be asked for a time."""
        if not self.review:
            return time.monotonic()
        with suppress(ValueError):
            if math.isfinite(moment := float(self.review.start if asked is None else asked)):
                return min(max(moment, self.review.start), self.review.end)
        raise web.HTTPBadRequest(text="Give `time` in UNIX seconds.")

    def _made_state(self, moment: float) -> bytes:
        uptime_s = round(time.monotonic() - self._started_at, 3)
        state = self._source.state(moment) | {"run": self._run, "uptime_s": uptime_s}
        return _encoded(state | ({"demo": self.demo_state()} if self.demo_state else {}))

    def _latest_state(self) -> bytes:
        """Made once for all who ask at about the same time."""
        now = time.monotonic() - self._started_at
        if now - self._state_at >= STREAM_PERIOD_S / 2:
            self._state, self._state_at = self._made_state(self._moment()), now
        return self._state

    async def _get_asset(self, request: web.Request) -> web.Response:
        asset = self._assets.get(request.match_info.get("name", "index.html"))
        if asset is None:
            raise web.HTTPNotFound
        headers = {"Cache-Control": "no-cache", "ETag": f'"{asset.etag}"'}
        if request.headers.get("If-None-Match") == headers["ETag"]:
            return web.Response(status=304, headers=headers)
        return web.Response(body=asset.body, content_type=asset.media_type, charset="utf-8", headers=headers)

    async def _get_grid(self, _: web.Request) -> web.Response:
        return _json(self._grid)

    async def _get_state(self, request: web.Request) -> web.Response:
        if self.review:
            return _json(self._made_state(self._moment(request.query.get("time"))))
        return _json(self._latest_state())

    async def _get_bus(self, request: web.Request) -> web.Response:
        bus = self._bus(request.match_info["bus"])
        reference = self._bus(request.query.get("reference", str(default_reference(self.system))))
        moment = self._moment(request.query.get("time"))
        return _json(_encoded(self._source.last_minute(bus, reference, moment)))

    async def _get_branch(self, request: web.Request) -> web.Response:
        name, ends = request.match_info["branch"], self.system.grid.branch_end
        if name not in ends:
            raise web.HTTPNotFound(text=f"There is no branch {name[:30]!r}. /api/grid lists the branches.")
        moment = self._moment(request.query.get("time"))
        return _json(_encoded(self._source.branch_minute(ends[name][0], moment)))

    async def _get_calibration(self, _: web.Request) -> web.Response:
        return _json(_encoded(self._source.calibration()))

    def _bus(self, text: str) -> int:
        with suppress(ValueError):
            if int(text) in self.system.grid.position:
                return int(text)
        raise web.HTTPNotFound(text=f"There is no bus {text[:30]!r}. /api/grid lists the buses.")

    async def _get_stream(self, request: web.Request) -> web.StreamResponse:
        """Nothing is queued for a slow reader: it gets the latest state when it is ready, or is cut off."""
        if self._streams >= MOST_STREAMS:
            raise web.HTTPServiceUnavailable(text=f"{MOST_STREAMS} streams are open already. Close one.")
        response = web.StreamResponse(
            headers={"Content-Type": "text/event-stream", "X-Accel-Buffering": "no"}
        )
        self._streams += 1
        try:
            await response.prepare(request)
            while True:
                async with asyncio.timeout(WRITE_PATIENCE_S):
                    await response.write(b"data: %s\n\n" % self._latest_state())
                await asyncio.sleep(STREAM_PERIOD_S)
        except (ConnectionError, TimeoutError):
            if request.transport:
                request.transport.abort()
        finally:
            self._streams -= 1
        return response

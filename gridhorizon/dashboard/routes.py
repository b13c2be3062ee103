"""The page and its JSON routes. See docs/dashboard.md."""

import asyncio
import json
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from hashlib import sha256
from typing import Any

from aiohttp import web

from gridhorizon.dashboard.assets import load_assets
from gridhorizon.dashboard.diagram import default_reference, describe_grid
from gridhorizon.dashboard.guard import add_headers, same_site_only
from gridhorizon.dashboard.picture import Picture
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
    """Feed `picture`, and serve `app`, from one event loop."""

    def __init__(self, system: System, host_names: Iterable[str] = ()) -> None:
        self.system = system
        self.demo_state: Callable[[], dict[str, Any]] | None = None
        self._assets = load_assets()
        self._grid = _encoded(describe_grid(system))
        self._run = sha256(self._grid + str(time.time()).encode()).hexdigest()[:12]
        self._state, self._state_at = b"", -STREAM_PERIOD_S
        self._streams = 0
        self._started_at = time.monotonic()
        self.picture = Picture(system, self._started_at)
        self.app = web.Application(
            middlewares=[same_site_only(host_names)], client_max_size=_MOST_REQUEST_BYTES
        )
        self.app.on_response_prepare.append(add_headers)
        self.app.router.add_get("/", self._get_asset)
        self.app.router.add_get("/page/{name}", self._get_asset)
        self.app.router.add_get("/api/grid", self._get_grid)
        self.app.router.add_get("/api/state", self._get_state)
        self.app.router.add_get("/api/stream", self._get_stream, allow_head=False)
        self.app.router.add_get("/api/buses/{bus}", self._get_bus)

    def _latest_state(self) -> bytes:
        """Made once for all who ask at about the same time."""
        now = time.monotonic() - self._started_at
        if now - self._state_at >= STREAM_PERIOD_S / 2:
            state = self.picture.state(time.monotonic()) | {"run": self._run, "uptime_s": round(now, 3)}
            if self.demo_state:
                state["demo"] = self.demo_state()
            self._state, self._state_at = _encoded(state), now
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

    async def _get_state(self, _: web.Request) -> web.Response:
        return _json(self._latest_state())

    async def _get_bus(self, request: web.Request) -> web.Response:
        bus = self._bus(request.match_info["bus"])
        reference = self._bus(request.query.get("reference", str(default_reference(self.system))))
        return _json(_encoded(self.picture.last_minute(bus, reference, time.monotonic())))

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

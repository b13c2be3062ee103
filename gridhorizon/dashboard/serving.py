"""Running the dashboard: its listening socket, and the loop that feeds it from the areas."""

import asyncio
import ipaddress
import logging
import socket
import sys
import threading
import time
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path

from aiohttp import web
from aiohttp.http import HttpProcessingError

from coordinator_free_net.keys import Keys, viewer_keys
from coordinator_free_net.viewer import Viewer
from gridhorizon.dashboard.guard import host_name
from gridhorizon.dashboard.review.reading import open_results
from gridhorizon.dashboard.routes import Dashboard
from gridhorizon.jobs.stop_signal import stop_on_signals
from topology.system import System
from user_files.errors import InputError

_POLL_S = 0.025


def watch(
    system: System,
    host: str,
    port: int,
    further_names: Sequence[str],
    keys: Path | None,
    results: Sequence[Path] = (),
) -> None:
    """Serve the running areas, or else these result files."""
    if system.spec.bundle:
        cause = f"this bundle describes area {system.spec.bundle} alone"
        raise InputError(system.path, cause, "Use the whole system file, or the viewer's bundle.")
    for name in further_names:
        if not host_name(name) or "*" in name:
            cure = "Give the name as it stands in the browser's address, such as grid.example.org."
            raise InputError(f"--allow-host {name}", "this is not a host name", cure)
    loaded_keys = viewer_keys(keys, system.area_names) if keys and not results else None
    with (
        listening(host, port) as listener,
        open_results(system, results) if results else nullcontext() as review,
    ):
        if not ipaddress.ip_address(listener.getsockname()[0]).is_loopback:
            print("warning: there is no login, so all who can reach this port see the grid", file=sys.stderr)
        dashboard = Dashboard(system, filter(None, map(host_name, [host, *further_names])), review)
        asyncio.run(serve(dashboard, listener, loaded_keys, stop_on_signals()))


def listening(host: str, port: int) -> socket.socket:
    try:
        found = socket.getaddrinfo(host.strip("[]"), port, type=socket.SOCK_STREAM)
        family, *_, address = min(found, key=lambda entry: entry[0])  # IPv4, if it has both
        return socket.create_server(address, family=family)
    except (OSError, UnicodeError) as error:
        reason = str(getattr(error, "strerror", None) or "not a host name").partition(" (")[0]
        cure = "Choose an address of this machine, and a free --port; 0 picks one."
        raise InputError(f"{host}:{port}", f"cannot serve the dashboard here ({reason})", cure) from None


def _page_url(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"


def _is_our_fault(record: logging.LogRecord) -> bool:
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError | ConnectionError))


async def serve(
    dashboard: Dashboard, listener: socket.socket, keys: Keys | None, stop: threading.Event
) -> None:
    """Print the page's address, and serve it until `stop` is set."""
    system, picture = dashboard.system, dashboard.picture
    logging.getLogger("aiohttp.server").addFilter(_is_our_fault)
    runner = web.AppRunner(dashboard.app, access_log=None, shutdown_timeout=0.1, keepalive_timeout=30)
    followed = () if dashboard.review else system.area_names
    with Viewer({name: system.addresses(name).publish for name in followed}, keys=keys) as viewer:
        await runner.setup()
        try:
            await web.SockSite(runner, listener).start()
            print(f"Dashboard at {_page_url(listener)} (Ctrl-C stops it)", flush=True)
            while not stop.is_set():
                messages, now = viewer.receive(0), time.monotonic()
                for message in messages:
                    picture.take(message, now)
                picture.look_around(viewer.refusals, now)
                await asyncio.sleep(_POLL_S)
        finally:
            await runner.cleanup()

"""An area's HTTP endpoints: /metrics, /healthz and /readyz."""

import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any

from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, ProcessCollector, generate_latest

from area_agent.operations.metrics import AreaCollector
from area_agent.operations.vitals import Vitals

MAX_CLIENTS = 16


class _Server(ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True

    def __init__(self, host: str, port: int, vitals: Vitals) -> None:
        host = host.replace("*", "0.0.0.0")
        families = {entry[0] for entry in socket.getaddrinfo(host, port)}
        self.address_family = socket.AF_INET if socket.AF_INET in families else socket.AF_INET6
        self.vitals, self.registry = vitals, CollectorRegistry()
        self.registry.register(AreaCollector(vitals))
        ProcessCollector(registry=self.registry)
        self._seats = threading.Semaphore(MAX_CLIENTS)
        super().__init__((host, port), _Handler)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._seats.acquire(blocking=False)

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        try:
            super().process_request_thread(request, client_address)
        finally:
            self._seats.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A client that hangs up is no news."""


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 5

    def do_GET(self) -> None:
        route, vitals = self.path.partition("?")[0], self.server.vitals
        checks = {"/healthz": vitals.not_alive, "/readyz": vitals.not_ready}
        if route == "/metrics":
            self._reply(HTTPStatus.OK, generate_latest(self.server.registry), CONTENT_TYPE_LATEST)
        elif route in checks:
            fault = checks[route]()
            self._reply(
                HTTPStatus.SERVICE_UNAVAILABLE if fault else HTTPStatus.OK, f"{fault or 'ok'}\n".encode()
            )
        else:
            self._reply(HTTPStatus.NOT_FOUND, b"try /metrics, /healthz or /readyz\n")

    def _reply(self, status: HTTPStatus, body: bytes, content_type: str = "text/plain") -> None:
        self.send_response(status)
        self.send_header("Content-Type", content_type)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """Probes come every few seconds, and would drown the log."""


@contextmanager
def serving_health(address: str, vitals: Vitals) -> Iterator[None]:
    """Serve at HOST:PORT from a thread. Raises OSError if the address cannot be bound."""
    host, _, port = address.rpartition(":")
    with _Server(host.strip("[]"), int(port), vitals) as server:
        threading.Thread(target=server.serve_forever, args=(0.2,), name="health", daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()

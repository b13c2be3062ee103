"""A system moved to free loopback ports, so that several runs can share a machine."""

import socket
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from topology.system import System


@contextmanager
def on_free_ports(system: System) -> Iterator[System]:
    with ExitStack() as reservations:

        def free_address() -> str:
            # On Linux a bound socket that never listens keeps the port from others, yet lets its owner bind.
            holder = reservations.enter_context(socket.socket())
            holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            holder.bind(("127.0.0.1", 0))
            return f"tcp://127.0.0.1:{holder.getsockname()[1]}"

        unused = {"listen": None, "http": None, "stream": None}
        areas = [
            area.model_copy(
                update={
                    "publish": free_address(),
                    "source": system.streams_at(free_address(), area.name),
                    **unused,
                }
            )
            for area in system.spec.area
        ]
        if sys.platform != "linux":
            reservations.close()
        yield replace(system, spec=system.spec.model_copy(update={"area": areas, "keys": None}))

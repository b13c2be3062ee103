"""The socket chores that the client and the server share."""

import errno
import ipaddress
import math
import select
import socket
from collections.abc import Iterable
from typing import Any

from topology.system_file.stream_url import StreamUrl
from user_files.errors import InputError

Watched = list[tuple[int, bool]]  # file descriptors to read, and whether to write them too
Endpoint = tuple[socket.AddressFamily, Any]

READ_BYTES = 1 << 16  # more than any datagram


def resolve(url: StreamUrl, *, numeric_only: bool = False) -> list[Endpoint]:
    """IPv4 first, as that is what PMUs mostly speak. Blocks on the name service unless `numeric_only`."""
    flags = socket.AI_NUMERICHOST if numeric_only else 0
    found = socket.getaddrinfo(url.host, url.port, type=_socket_kind(url), flags=flags)
    return sorted(((entry[0], entry[4]) for entry in found), key=lambda pair: pair[0] != socket.AF_INET)


def new_socket(url: StreamUrl, family: socket.AddressFamily) -> socket.socket:
    made = socket.socket(family, _socket_kind(url))
    made.setblocking(False)
    if url.scheme == "tcp":
        made.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        made.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    return made


def bind(url: StreamUrl) -> socket.socket:
    """A listening TCP socket, or a UDP socket that has joined its group if the address is multicast."""
    bound = None
    try:
        family, address = resolve(url)[0]
        bound = new_socket(url, family)
        if url.spontaneous and family == socket.AF_INET and ipaddress.ip_address(address[0]).is_multicast:
            bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            membership = socket.inet_aton(address[0]) + socket.inet_aton("0.0.0.0")
            bound.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
        bound.bind(address)
        if url.scheme == "tcp":
            bound.listen()
    except OSError as error:
        if bound:
            bound.close()
        if error.errno == errno.EADDRINUSE:
            cure = "Stop the program that holds it, or choose another port in the system file."
            raise InputError(url, f"port {url.port} is in use", cure) from None
        cure = "Give an address of this machine, or 0.0.0.0 for all of them, and a port above 1023."
        raise InputError(url, f"cannot listen here ({error.strerror})", cure) from None
    return bound


def wait_for(watched: Iterable[tuple[int, bool]], timeout_s: float) -> set[int]:
    """The descriptors that are ready, as soon as one is, or none after the timeout."""
    poller = select.poll()
    for descriptor, wants_write in watched:
        poller.register(descriptor, select.POLLIN | (select.POLLOUT if wants_write else 0))
    return {descriptor for descriptor, _ in poller.poll(max(0, math.ceil(timeout_s * 1000)))}


def _socket_kind(url: StreamUrl) -> socket.SocketKind:
    return socket.SOCK_STREAM if url.scheme == "tcp" else socket.SOCK_DGRAM

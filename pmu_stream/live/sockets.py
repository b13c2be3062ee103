"""The socket chores that the client and the server share."""

import errno
import ipaddress
import math
import select
import socket
import struct
from collections.abc import Iterable
from contextlib import suppress
from typing import Any
from urllib.parse import urlsplit

from structlog.typing import FilteringBoundLogger

from topology.system_file.stream_url import StreamUrl
from user_files.errors import InputError, listing

Watched = list[tuple[int, bool]]  # file descriptors to read, and whether to write them too
Endpoint = tuple[socket.AddressFamily, Any]

READ_BYTES = 1 << 16  # more than any datagram
_DATAGRAM_BUFFER_BYTES = 1 << 22  # asked for; the system's own limit may be lower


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
    else:
        with suppress(OSError):
            made.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _DATAGRAM_BUFFER_BYTES)
    return made


def bind(url: StreamUrl) -> socket.socket:
    """A listening TCP socket, or a UDP socket that has joined its group if the address is multicast."""
    bound = None
    try:
        family, address = resolve(url)[0]
        bound = new_socket(url, family)
        if url.spontaneous and ipaddress.ip_address(address[0]).is_multicast:
            bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            address = _join(bound, url, address)
        bound.bind(address)
        if url.scheme == "tcp":
            bound.listen()
    except (OSError, InputError) as error:
        if bound:
            bound.close()
        if isinstance(error, InputError):
            raise
        if error.errno == errno.EADDRINUSE:
            cure = "Stop the program that holds it, or choose another port in the system file."
            raise InputError(url, f"port {url.port} is in use", cure) from None
        cure = "Give an address of this machine, or 0.0.0.0 for all of them, and a port above 1023."
        raise InputError(url, f"cannot listen here ({error.strerror})", cure) from None
    return bound


def warn_if_loopback(address: object, log: FilteringBoundLogger, cure: str) -> None:
    """For any address that is listened on. Debian and others give a machine's own name 127.0.1.1."""
    host = urlsplit(f"//{str(address).rpartition('//')[2]}").hostname or ""
    if host.rstrip(".").rpartition(".")[2] == "localhost":
        return
    with suppress(OSError, UnicodeError):
        found = resolve(StreamUrl("tcp", host, 0))[0][1][0]
        if found != host and ipaddress.ip_address(found).is_loopback:
            detail = f"Here {host} means {found}, which other machines cannot reach. {cure}"
            log.warning("listening_on_loopback", address=str(address), detail=detail)


def data_url(url: StreamUrl, receiver: str) -> StreamUrl:
    """Where the datagrams of a stream with a `udp_port` arrive."""
    assert url.udp_port
    return StreamUrl("udp", url.group or receiver, url.udp_port, spontaneous=True, interface=url.interface)


def new_sender(url: StreamUrl, family: socket.AddressFamily) -> socket.socket:
    """A UDP socket whose multicast leaves by the URL's interface."""
    index, address = _interface(url, family)
    made = new_socket(StreamUrl("udp", url.host, url.port), family)
    try:
        if url.interface and family == socket.AF_INET6:
            made.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, index)
        elif url.interface:
            choice = struct.pack("4x4si", address, index) if index else address
            made.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, choice)
    except OSError:
        made.close()
        raise _no_interface(url) from None
    return made


def _join(member: socket.socket, url: StreamUrl, group: Any) -> Any:
    """Returns the address to bind."""
    index, address = _interface(url, member.family)
    packed = ipaddress.ip_address(group[0].partition("%")[0]).packed
    try:
        if member.family == socket.AF_INET6:
            index = index or group[3]
            member.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, packed + struct.pack("I", index))
            return (*group[:3], index)
        request = packed + address + (struct.pack("i", index) if index else b"")
        member.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)
    except OSError as error:
        if url.interface:
            raise _no_interface(url) from None
        cure = "Name the network that it comes on, as in &interface=eth1."
        raise InputError(url, f"cannot join this multicast group ({error.strerror})", cure) from None
    return group


def _interface(url: StreamUrl, family: socket.AddressFamily) -> tuple[int, bytes]:
    """Its index or else its IPv4 address. With neither, the routing table chooses."""
    if not url.interface:
        return 0, bytes(4)
    with suppress(OSError):
        return socket.if_nametoindex(url.interface), bytes(4)
    if family == socket.AF_INET:
        with suppress(ValueError):
            return 0, ipaddress.IPv4Address(url.interface).packed
    raise _no_interface(url)


def _no_interface(url: StreamUrl) -> InputError:
    cure = f"Choose from {listing(name for _, name in socket.if_nameindex())}."
    return InputError(url, f"this machine has no interface '{url.interface}' for that group", cure)


def wait_for(watched: Iterable[tuple[int, bool]], timeout_s: float) -> set[int]:
    """The descriptors that are ready, as soon as one is, or none after the timeout."""
    poller = select.poll()
    for descriptor, wants_write in watched:
        poller.register(descriptor, select.POLLIN | (select.POLLOUT if wants_write else 0))
    return {descriptor for descriptor, _ in poller.poll(max(0, math.ceil(timeout_s * 1000)))}


def _socket_kind(url: StreamUrl) -> socket.SocketKind:
    return socket.SOCK_STREAM if url.scheme == "tcp" else socket.SOCK_DGRAM

"""Addresses, topics and the socket settings that both ends share."""

import ipaddress
import re
import socket

import zmq

from coordinator_free_net.errors import MeshError

Context = zmq.Context[zmq.Socket[bytes]]
Socket = zmq.Socket[bytes]

ESTIMATE_TOPIC = b"estimate"
STATUS_TOPIC = b"status"
LIVE_QUEUE_MESSAGES = 64
LOSSLESS_QUEUE_MESSAGES = 1000
# The most messages that one call takes from one socket, so that a flood cannot hold up a frame.
BATCH_MESSAGES = 32

_URL = re.compile(r"tcp://(?:\[([0-9A-Fa-f:.]+)\]|([\w.-]+|\*)):(\d{1,5})", re.ASCII)


def boundary_topic(receiver: str) -> bytes:
    """Subscriptions match by prefix. The closing slash keeps A10's messages from A1."""
    return f"boundary/{receiver}/".encode()


def split_url(url: str) -> tuple[str, int]:
    found = _URL.fullmatch(url)
    if not found or not 0 < int(found[3]) < 2**16:
        raise MeshError(url, "this is not an address of the mesh", "Write it as tcp://HOST:PORT.")
    return found[1] or found[2], int(found[3])


def is_ip_address(host: str) -> bool:
    return ":" in host or host.replace(".", "").isdigit()


def local_address(url: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address:
    """The IP address to bind for `url`: ZeroMQ binds no host names."""
    host, _ = split_url(url)
    try:
        found = socket.getaddrinfo("0.0.0.0" if host == "*" else host, None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        cure = "Correct it, or set the area's `listen` to an address of this machine."
        raise MeshError(url, f"the host name '{host}' is unknown", cure) from None
    # Subscribers try IPv4 first.
    return ipaddress.ip_address(min(found, key=lambda entry: entry[0] != socket.AF_INET)[4][0])


def new_socket(context: Context, kind: int, *, lossless: bool) -> Socket:
    made = context.socket(kind)
    made.linger = 0
    made.sndhwm = made.rcvhwm = LOSSLESS_QUEUE_MESSAGES if lossless else LIVE_QUEUE_MESSAGES
    if not lossless:
        # A cut link is given up after about 3 s; otherwise TCP's back-off would outlast the cut by minutes.
        # These are TCP's heartbeats, since ZeroMQ's own can abort a process whose queue is full.
        made.tcp_keepalive = made.tcp_keepalive_idle = made.tcp_keepalive_intvl = 1
        made.tcp_keepalive_cnt = 2
        made.tcp_maxrt = 3000
        made.handshake_ivl = 5000
    return made

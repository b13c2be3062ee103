"""Watching the areas' estimates and status. The areas go on the same with or without a viewer."""

import time
from collections import Counter
from collections.abc import Mapping
from typing import Self

import zmq

from coordinator_free_net.keys import Keys
from coordinator_free_net.messages import BoundaryMessage, EstimateMessage, StatusMessage
from coordinator_free_net.subscriber import Subscriber
from coordinator_free_net.transport import ESTIMATE_TOPIC, STATUS_TOPIC

_LONGEST_WAIT_S = 0.1


class Viewer:
    """Follows areas, given by name and address, through their restarts. Use it from one thread."""

    def __init__(self, areas: Mapping[str, str], *, keys: Keys | None = None, estimates: bool = True) -> None:
        self.dropped: Counter[str] = Counter()
        topics = [STATUS_TOPIC, ESTIMATE_TOPIC] if estimates else [STATUS_TOPIC]
        self._subscriber = Subscriber(areas, topics, keys, self.dropped)
        self._watched = [(socket, zmq.POLLIN) for socket in self._subscriber.sockets]

    @property
    def refusals(self) -> dict[str, str]:
        """The areas that are there but cannot be heard, and why."""
        return self._subscriber.refusals

    def receive(self, timeout_s: float) -> list[EstimateMessage | StatusMessage]:
        """What has arrived, as soon as there is anything; nothing after `timeout_s`."""
        give_up = time.monotonic() + timeout_s
        while True:
            wait_s = min(max(give_up - time.monotonic(), 0), _LONGEST_WAIT_S)
            ready = dict(zmq.zmq_poll(self._watched, round(wait_s * 1000)))
            received = [m for m in self._subscriber.read(ready) if not isinstance(m, BoundaryMessage)]
            if received or time.monotonic() >= give_up:
                return received

    def close(self) -> None:
        self._subscriber.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

"""One area's place in the mesh: it publishes on one socket and listens to each neighbour on another."""

from collections import Counter
from collections.abc import Container, Mapping
from typing import Self

import zmq

from coordinator_free_net.errors import MessageError
from coordinator_free_net.keys import Keys
from coordinator_free_net.messages import BoundaryMessage, EstimateMessage, Message, StatusMessage, encode
from coordinator_free_net.publisher import Publisher
from coordinator_free_net.subscriber import Subscriber
from coordinator_free_net.transport import ESTIMATE_TOPIC, STATUS_TOPIC, Socket, boundary_topic


class Mesh:
    """Binds at once and never blocks. Use it from one thread.

    Call `receive` whenever one of `sockets` is readable, and a few times a second in any case: it also
    admits clients and mends connections. A lossless caller sends nothing before `all_subscribed` and
    waits for its neighbours every frame, so no queue can fill.
    """

    def __init__(
        self,
        name: str,
        listen: str,
        neighbours: Mapping[str, str],
        *,
        keys: Keys | None = None,
        insecure: bool = False,
        lossless: bool = False,
    ) -> None:
        self.name = name
        self.dropped: Counter[str] = Counter()
        self._lossless = lossless
        self._publisher = Publisher(
            listen, neighbours, keys, self.dropped, insecure=insecure, lossless=lossless
        )
        try:
            topics = [boundary_topic(name)]
            self._subscriber = Subscriber(neighbours, topics, keys, self.dropped, lossless=lossless)
        except BaseException:
            self._publisher.close()
            raise
        self.sockets: list[Socket] = [*self._publisher.sockets, *self._subscriber.sockets]
        self._watched = [(socket, zmq.POLLIN) for socket in self.sockets]

    @property
    def all_subscribed(self) -> bool:
        """Whether every neighbour has asked for its messages. It stays true when one leaves."""
        return not self._publisher.awaited

    @property
    def has_viewers(self) -> bool:
        return self._publisher.has_viewers

    @property
    def refusals(self) -> dict[str, str]:
        """The neighbours that are there but cannot be heard, and why."""
        return self._subscriber.refusals

    def receive(self, ready: Container[object] | None = None) -> list[BoundaryMessage]:
        """A caller that has just polled `sockets` may say which are `ready`."""
        if ready is None:
            ready = dict(zmq.zmq_poll(self._watched, 0))
        self._publisher.serve(ready)
        received = []
        for message in self._subscriber.read(ready):
            if isinstance(message, BoundaryMessage) and message.receiver == self.name:
                received.append(message)
            else:
                self.dropped["wrong_receiver"] += 1
        return received

    def send(self, message: BoundaryMessage) -> None:
        """What cannot be encoded is counted, or when lossless raises `MessageError`."""
        self._publish(boundary_topic(message.receiver), message)

    def announce(self, message: EstimateMessage | StatusMessage) -> None:
        topic = ESTIMATE_TOPIC if isinstance(message, EstimateMessage) else STATUS_TOPIC
        if self._publisher.is_watched(topic):
            self._publish(topic, message)

    def _publish(self, topic: bytes, message: Message) -> None:
        try:
            self._publisher.send(topic, encode(message))
        except MessageError:
            if self._lossless:
                raise
            self.dropped["unsendable"] += 1

    def close(self) -> None:
        self._subscriber.close()
        self._publisher.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

"""Reads one device's stream without ever blocking, and keeps trying when it is lost."""

import errno
import os
import random
import socket
import threading
import time
from collections import Counter
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import replace

import numpy as np
from structlog.typing import FilteringBoundLogger

from pmu_stream.c37118.decoder import Data, StreamDecoder
from pmu_stream.c37118.dialogue import CFG3_TRIES, Dialogue, Phase, quiet_limit_s
from pmu_stream.c37118.frames import VERSION_2005, Command, Frame, Stamp, command_frame, encode_frame
from pmu_stream.c37118.monologue import Monologue
from pmu_stream.c37118.status import INVALID
from pmu_stream.live.inlet import MOST_READS, Inlet
from pmu_stream.live.sockets import Endpoint, Watched, bind, data_url, new_socket, resolve, warn_if_loopback
from topology.system_file.stream_url import StreamUrl
from user_files.errors import InputError, listing

DEFAULT_IDCODE = 1
FIRST_RETRY_S, LONGEST_RETRY_S = 0.05, 2.0
ANSWER_LIMIT_S = 3.0  # for a connection to open, and for a quiet device to answer
BARREN_LIMIT_S = 60.0  # for a device that answers, but sends no data
_LOOKUP_POLL_S = 0.02
_ID_ADVICE = "a device answers only to its own stream ID, as in HOST:PORT/IDCODE"


class Client:
    """Call `pump` when a watched descriptor is ready, and at `next_wakeup`.

    A `lossless` client waits for ever once it is connected, and takes the end of the stream as final.
    """

    def __init__(
        self, url: StreamUrl, counters: Counter[str], log: FilteringBoundLogger, *, lossless: bool = False
    ) -> None:
        self.url = url
        self.decoder = StreamDecoder(url.idcode, counters)
        self.ended = False
        self.trouble = ""  # why no data comes, if that is known
        self._counters, self._log, self._lossless = counters, log.bind(source=str(url)), lossless
        if url.udp_port:  # so that a port in use is refused at the start
            bind(data_url(url, "127.0.0.1")).close()
        if url.spontaneous:
            warn_if_loopback(url, log, "Give 0.0.0.0 as the host.")
        self._socket = bind(url) if url.spontaneous else None
        self._inlets = [Inlet(self._socket, counters)] if self._socket else []
        self._monologue = Monologue(self.decoder)
        self._was_in_doubt = False
        self._dialogue: Dialogue | None = None
        self._lookup: Future[list[Endpoint]] | None = None
        self._untried: list[Endpoint] = []
        self._cfg3_tries, self._cfg3_hang_ups = CFG3_TRIES, 0
        self._is_flowing = False
        self._retry_s, self._retry_at = FIRST_RETRY_S, 0.0
        self._heard_at = self._data_at = time.monotonic()

    @property
    def connected(self) -> bool:
        if self.url.spontaneous:
            return self._is_flowing
        return self._dialogue is not None and (self._is_flowing or self._dialogue.phase is Phase.STREAMING)

    def watched(self) -> Watched:
        if self._socket and not self._inlets:
            return [(self._socket.fileno(), True)]  # connecting
        return [(inlet.socket.fileno(), False) for inlet in self._inlets]

    def next_wakeup(self) -> float | None:
        if self._socket is None:
            return None if self.ended else self._retry_at
        limit = self._patience_ends()
        if self._dialogue is None:
            return limit
        return self._dialogue.due if limit is None else min(limit, self._dialogue.due)

    def pump(self, now: float) -> list[Data]:
        data: list[Data] = []
        try:
            if self._socket is None and not self.ended and now >= self._retry_at:
                self._dial(now)
            if self._socket is None:
                return data
            if self._dialogue is None and not self.url.spontaneous:
                self._open_dialogue(self._socket, now)
            if self._dialogue or self.url.spontaneous:
                self._converse(now, data)
            if (limit := self._patience_ends()) is not None and now >= limit:
                raise TimeoutError(self.why_silent())
        except OSError as error:
            self._lose(self._explained(error), now)
        return data

    def send(self, command: Command) -> None:
        if self._socket is None or self._dialogue is None:
            return
        # A device that puts version 2 on every frame may expect it on the one command that is new in 2011.
        version = self.decoder.version if command is Command.SEND_CFG3 else VERSION_2005
        frame = encode_frame(command_frame(command, self._idcode(), Stamp(int(time.time())), version))
        # A device that has closed or stopped reading shows on the reading side, after its last data.
        with suppress(BlockingIOError, BrokenPipeError):
            if self.url.scheme == "udp" and self.url.udp_port and not self.url.group:
                self._inlets[-1].socket.sendto(frame, self._socket.getpeername())
            else:
                self._socket.send(frame)

    def close(self) -> None:
        if self.url.scheme == "udp" or self.url.udp_port:
            with suppress(OSError):
                self.send(Command.STOP)
        if self._socket:
            self._socket.close()
        for inlet in self._inlets:
            inlet.socket.close()
        self._socket, self._dialogue, self._inlets = None, None, []
        self._is_flowing = False

    def _idcode(self) -> int:
        return DEFAULT_IDCODE if self.decoder.idcode is None else self.decoder.idcode

    def _dial(self, now: float) -> None:
        if not self._untried:
            self._untried = self._look_up()
        if not self._untried:
            self._retry_at = now + _LOOKUP_POLL_S
            return
        family, address = self._untried.pop(0)
        self._socket = new_socket(self.url, family)
        self._heard_at = self._data_at = now
        if (code := self._socket.connect_ex(address)) not in (0, errno.EINPROGRESS):
            raise OSError(code, os.strerror(code))

    def _look_up(self) -> list[Endpoint]:
        """Empty while the name service is busy. Asked anew each time: a restarted container moves."""
        if self._lookup is None:
            with suppress(socket.gaierror):
                return resolve(self.url, numeric_only=True)
            self._lookup = Future()
            threading.Thread(target=_resolve_into, args=(self._lookup, self.url), daemon=True).start()
        if not self._lookup.done():
            return []
        lookup, self._lookup = self._lookup, None
        return lookup.result()

    def _open_dialogue(self, link: socket.socket, now: float) -> None:
        if code := link.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            raise OSError(code, os.strerror(code))
        try:
            peer = link.getpeername()
        except OSError:
            return  # still connecting
        # Dialling a closed local port can be given that very port to dial from, and so reach itself.
        if peer == link.getsockname():
            raise OSError(errno.ECONNREFUSED, os.strerror(errno.ECONNREFUSED))
        self._inlets = [Inlet(link, self._counters)]
        if self.url.udp_port:
            try:
                arrivals = bind(data_url(self.url, link.getsockname()[0]))
            except InputError as error:
                raise OSError(f"`udp_port`: {error.cause}") from None
            self._inlets.append(Inlet(arrivals, self._counters, sender=peer[0]))
        self.decoder = StreamDecoder(self.url.idcode, self._counters)
        tries = self._cfg3_tries if self._cfg3_hang_ups < 2 else 0
        self._dialogue = Dialogue(self.decoder, now, cfg3_tries=tries)
        self._heard_at = now

    def _converse(self, now: float, data: list[Data]) -> None:
        dialogue = self._dialogue
        # A lossless reader leaves what it cannot use yet with the sender.
        most_reads = 1 if self._lossless and self.url.scheme == "tcp" else MOST_READS
        frames: list[Frame] = []
        loss = None
        for inlet in self._inlets:
            try:
                frames += inlet.read(most_reads)
            except OSError as error:
                loss = error  # the last datagrams of a device that hangs up still count
        for frame in frames:
            self._heard_at = now
            if dialogue:
                data += dialogue.take(frame, now)
            elif result := self._overhear(frame, now):
                data.append(result)
        if dialogue and not loss:
            data += dialogue.tick(now)
            for command in dialogue.commands():
                self.send(command)
        if data:
            self._data_at, self._retry_s, self.trouble = now, FIRST_RETRY_S, ""
            if not self._is_flowing:
                self._is_flowing = True
                self._log.info("source_streaming")
        if loss:
            raise loss

    def _overhear(self, frame: Frame, now: float) -> Data | None:
        """A spontaneous frame's data, with the blocks that may have changed flagged as invalid."""
        data = self._monologue.take(frame, now)
        if data is None:
            return None
        in_doubt = self._monologue.in_doubt
        was_in_doubt, self._was_in_doubt = self._was_in_doubt, bool(in_doubt.any())
        if not self._was_in_doubt:
            return data
        if not was_in_doubt:
            stations = listing(data.configuration.station_names[k] for k in np.flatnonzero(in_doubt))
            detail = (
                f"Left out until the sender repeats its configuration, which may have changed: {stations}."
            )
            self._log.warning("source_reconfigured", detail=detail)
        status = np.where(in_doubt, data.readings.status | INVALID, data.readings.status)
        return replace(data, readings=replace(data.readings, status=status))

    def _patience_ends(self) -> float | None:
        quiet_s = quiet_limit_s(self.decoder.configuration)
        if self.url.spontaneous:
            return self._data_at + quiet_s + ANSWER_LIMIT_S
        if self._dialogue is None:
            return self._heard_at + ANSWER_LIMIT_S
        if self._lossless:
            return None
        if self._dialogue.phase is not Phase.STREAMING:
            return self._data_at + quiet_s + ANSWER_LIMIT_S
        return quiet_s + min(self._heard_at + ANSWER_LIMIT_S, self._data_at + BARREN_LIMIT_S)

    def why_silent(self) -> str:
        if self._dialogue is None and not self.url.spontaneous:
            return "the connection timed out"
        if fault := self._fault():
            return fault
        if self.decoder.configuration and self.url.udp_port:
            return f"no data comes to UDP port {self.url.udp_port}; check the device's setting and firewalls"
        if self.decoder.configuration or self.url.spontaneous:
            return "the source sends no data"
        return f"no configuration came for stream ID {self._idcode()}; {_ID_ADVICE}"

    def _fault(self) -> str:
        return next((inlet.fault for inlet in self._inlets if inlet.fault), self.decoder.last_fault)

    def _explained(self, error: OSError) -> str:
        is_hang_up = isinstance(error, ConnectionError) and self.url.scheme == "tcp"
        if is_hang_up and self._dialogue and self.decoder.configuration is None:
            return self._fault() or (
                f"the source hung up when asked for stream ID {self._idcode()}; {_ID_ADVICE}, "
                "and may admit only certain clients, or one at a time"
            )
        return error.strerror or str(error)

    def _lose(self, reason: str, now: float) -> None:
        was_connected = self.connected
        if self._lossless and was_connected:
            self.close()
            self.ended = True
            return
        if reason != self.trouble and not self._lossless:
            self._log.warning("source_lost" if was_connected else "source_unreachable", reason=reason)
        self.trouble = reason
        self._counters["disconnects"] += was_connected
        if self.url.spontaneous:
            self._is_flowing, self._data_at = False, now
            return
        # Some devices hang up on a command that they do not know. Once may be chance.
        if self._dialogue and self._dialogue.phase is Phase.REFINING:
            self._cfg3_hang_ups += 1
        elif was_connected:
            self._untried = []
        if self._dialogue and self.decoder.configuration:
            self._cfg3_tries = 1 if self._dialogue.lacks_cfg3 else CFG3_TRIES
        self.close()
        self._retry_at = now + self._retry_s * random.uniform(0.75, 1)
        self._retry_s = min(2 * self._retry_s, 4 * FIRST_RETRY_S if self._lossless else LONGEST_RETRY_S)


def _resolve_into(future: Future[list[Endpoint]], url: StreamUrl) -> None:
    try:
        future.set_result(resolve(url))
    except OSError as error:
        future.set_exception(error)

"""The receiving side's talk with a device. Frames and the time go in; data and commands to send come out.

    ASKING      for CFG-2, which every device knows; if that stays unanswered, for CFG-3 and then CFG-1
    REFINING    for CFG-3, whose scale factors change what the data means
    STREAMING   data is switched on

Nothing in a CFG-2 tells a 2011 device from a 2005 one, so all are asked for CFG-3. It is optional, and a
device that lacks it is silent, just as if the answer were lost. So the request is repeated: a few times
before the data starts, and then at ever longer intervals. A device that has answered once is waited for.

An edge of STAT's change flag leads back to ASKING, as does a data frame that no longer fits. Data that
comes meanwhile is held, and read once the answer is in: by the old configuration it could be misread.

Commands go one at a time, since some devices misread two that arrive together.
"""

import math
from collections import deque
from enum import Enum, auto
from itertools import cycle

from pmu_stream.c37118.configuration import Configuration
from pmu_stream.c37118.decoder import Data, StreamDecoder
from pmu_stream.c37118.frames import Command, Frame, FrameKind
from pmu_stream.c37118.status import ChangeFlags

ANSWER_WAIT_S = 1.0
CFG3_WAIT_S = 0.4
CFG3_TRIES = 3
QUIET_S = 2.0  # with no data for this long, the device is asked again
_FIRST_REMINDER_S = 2.0
_MOST_HELD = 256
_FURTHER_REQUESTS = (Command.SEND_CFG2, Command.SEND_CFG3, Command.SEND_CFG1)


class Phase(Enum):
    ASKING = auto()
    REFINING = auto()
    STREAMING = auto()


class Dialogue:
    """One connection's worth. Call `tick` at `due`."""

    def __init__(self, decoder: StreamDecoder, now: float, *, cfg3_tries: int = CFG3_TRIES) -> None:
        """`cfg3_tries` requests for CFG-3 go ahead of the data. With 0, it is never asked for."""
        self.decoder = decoder
        self.lacks_cfg3 = False  # as far as is known: every request went unanswered
        self._cfg3_tries = self._cfg3_tries_left = cfg3_tries
        self._has_cfg3 = False
        self._remind_at, self._reminder_s = math.inf, _FIRST_REMINDER_S
        self._commands: list[Command] = []
        self._held: deque[Frame] = deque(maxlen=_MOST_HELD)
        self._change_flags = ChangeFlags()
        self._refined: Configuration | None = None
        self._is_quiet = False
        self._ask(now)

    def commands(self) -> list[Command]:
        """What to send now."""
        commands, self._commands = self._commands, []
        return commands

    def take(self, frame: Frame, now: float) -> list[Data]:
        is_ours = self.decoder.idcode in (None, frame.idcode)
        is_data = is_ours and frame.kind is FrameKind.DATA
        if is_data and self.phase is not Phase.STREAMING:
            if self.decoder.configuration is not None:
                self._held.append(frame)
            return []
        if is_ours and frame.kind is FrameKind.CFG3 and self.phase is Phase.REFINING:
            self.due = now + CFG3_WAIT_S  # more fragments may be on their way
        result = self.decoder.take(frame)
        if isinstance(result, Configuration):
            return self._configured(frame, now)
        if not is_data:
            return []
        if result is None:
            if now >= self._asked_at + ANSWER_WAIT_S:
                self._held.append(frame)
                self._ask(now)
            return []
        self.due, self._is_quiet = now + self._quiet_s(), False
        if self._change_flags.moved(result.readings.status).any():
            self._held.append(frame)
            self._ask(now)
            return []
        if now >= self._remind_at:
            self._commands.append(Command.SEND_CFG3)
            self._reminder_s *= 2
            self._remind_at = now + self._reminder_s
        return [result]

    def tick(self, now: float) -> list[Data]:
        if now < self.due:
            return []
        if self.phase is Phase.STREAMING:
            self._commands.append(Command.SEND_CFG2)
            self.due, self._is_quiet = now + self._quiet_s(), True
        elif self.phase is Phase.ASKING:
            self._commands.append(next(self._requests))
            self.due = now + ANSWER_WAIT_S
        elif self._cfg3_tries_left > 0 or self._has_cfg3:
            self._refine(now)
        else:
            self.lacks_cfg3, self._remind_at = True, now + self._reminder_s
            return self._start(now)
        return []

    def _ask(self, now: float) -> None:
        self._commands.append(Command.SEND_CFG2)
        self._requests = cycle(c for c in _FURTHER_REQUESTS if self._cfg3_tries or c is not Command.SEND_CFG3)
        self._refined = None
        self.phase, self._asked_at, self.due = Phase.ASKING, now, now + ANSWER_WAIT_S

    def _refine(self, now: float) -> None:
        self._commands.append(Command.SEND_CFG3)
        self._cfg3_tries_left -= 1
        self.phase, self.due = Phase.REFINING, now + CFG3_WAIT_S

    def _configured(self, frame: Frame, now: float) -> list[Data]:
        configuration = self.decoder.configuration
        is_news = configuration is not self._refined
        self._refined = configuration
        if frame.kind is FrameKind.CFG3:
            self._has_cfg3, self.lacks_cfg3, self._remind_at = True, False, math.inf
        elif self.phase is Phase.REFINING:
            return []  # a repeated CFG-2 is not the answer
        elif is_news and self._cfg3_tries and not self.lacks_cfg3:
            self._refine(now)
            return []
        return [] if self.phase is Phase.STREAMING and not self._is_quiet else self._start(now)

    def _start(self, now: float) -> list[Data]:
        self._commands.append(Command.START)
        self.phase, self.due, self._is_quiet = Phase.STREAMING, now + self._quiet_s(), False
        held = [data for frame in self._held if isinstance(data := self.decoder.take(frame), Data)]
        self._held.clear()
        for data in held:
            self._change_flags.moved(data.readings.status)
        return held

    def _quiet_s(self) -> float:
        return quiet_limit_s(self.decoder.configuration)


def quiet_limit_s(configuration: Configuration | None) -> float:
    """How long a stream may pause before something is amiss."""
    return max(QUIET_S, 2 / configuration.rate) if configuration and configuration.rate else QUIET_S

"""The receiving side's talk with a device. Frames and the time go in; data and commands to send come out.

    ASKING      for CFG-2, which every device knows; if that stays unanswered, for CFG-3 and then CFG-1
    REFINING    a 2011 device is also asked for CFG-3, which is optional, so the wait is short
    STREAMING   data is switched on

The editions differ on STAT's change flag: in 2005 it rises after a change, in 2011 it falls at the change.
Both edges therefore lead back to ASKING, as does a data frame that no longer fits. Data that comes
meanwhile is held, and read once the answer is in: by the old configuration it could be misread.

Commands go one at a time, since some devices misread two that arrive together.
"""

from collections import deque
from enum import Enum, auto
from itertools import cycle

import numpy as np

from pmu_stream.c37118.configuration import Configuration
from pmu_stream.c37118.decoder import Data, StreamDecoder
from pmu_stream.c37118.frames import VERSION_2011, Command, Frame, FrameKind
from pmu_stream.c37118.status import CONFIGURATION_CHANGE, INVALID
from topology.grid import Bools

ANSWER_WAIT_S = 1.0
CFG3_WAIT_S = 0.5
QUIET_S = 2.0  # with no data for this long, the device is asked again
_MOST_HELD = 256
_FURTHER_REQUESTS = (Command.SEND_CFG2, Command.SEND_CFG3, Command.SEND_CFG1)


class Phase(Enum):
    ASKING = auto()
    REFINING = auto()
    STREAMING = auto()


class Dialogue:
    """One connection's worth. Call `tick` at `due`."""

    def __init__(self, decoder: StreamDecoder, now: float, *, try_cfg3: bool) -> None:
        self.decoder = decoder
        self.try_cfg3 = try_cfg3
        self._commands: list[Command] = []
        self._held: deque[Frame] = deque(maxlen=_MOST_HELD)
        self._change_flags: Bools | None = None
        self._refined: Configuration | None = None
        self._is_quiet = False
        self._ask(now)

    def commands(self) -> list[Command]:
        """What to send now."""
        commands, self._commands = self._commands, []
        return commands

    def take(self, frame: Frame, now: float) -> list[Data]:
        is_data = frame.kind is FrameKind.DATA and self.decoder.idcode in (None, frame.idcode)
        if is_data and self.phase is not Phase.STREAMING:
            if self.decoder.configuration is not None:
                self._held.append(frame)
            return []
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
        if not self._change_flag_moved(result):
            return [result]
        self._held.append(frame)
        self._ask(now)
        return []

    def tick(self, now: float) -> list[Data]:
        if now < self.due:
            return []
        if self.phase is Phase.STREAMING:
            self._commands.append(Command.SEND_CFG2)
            self.due, self._is_quiet = now + self._quiet_s(), True
        elif self.phase is Phase.REFINING:
            self.try_cfg3 = self.decoder.described_by is FrameKind.CFG3
            return self._start(now)
        else:
            self._commands.append(next(self._requests))
            self.due = now + ANSWER_WAIT_S
        return []

    def _ask(self, now: float) -> None:
        self._commands.append(Command.SEND_CFG2)
        self._requests = cycle(c for c in _FURTHER_REQUESTS if self.try_cfg3 or c is not Command.SEND_CFG3)
        self._refined = None
        self.phase, self._asked_at, self.due = Phase.ASKING, now, now + ANSWER_WAIT_S

    def _configured(self, frame: Frame, now: float) -> list[Data]:
        configuration = self.decoder.configuration
        is_news = configuration is not self._refined
        self._refined = configuration
        if is_news and self.try_cfg3 and frame.kind is not FrameKind.CFG3 and frame.version >= VERSION_2011:
            self._commands.append(Command.SEND_CFG3)
            self.phase, self.due = Phase.REFINING, now + CFG3_WAIT_S
            return []
        return [] if self.phase is Phase.STREAMING and not self._is_quiet else self._start(now)

    def _start(self, now: float) -> list[Data]:
        self._commands.append(Command.START)
        self.phase, self.due, self._is_quiet = Phase.STREAMING, now + self._quiet_s(), False
        held = [data for frame in self._held if isinstance(data := self.decoder.take(frame), Data)]
        self._held.clear()
        for data in held:
            self._change_flag_moved(data)
        return held

    def _change_flag_moved(self, data: Data) -> bool:
        status, before = data.readings.status, self._change_flags
        flags = self._change_flags = (status & CONFIGURATION_CHANGE) != 0
        if before is None or len(before) != len(flags) or flags.tobytes() == before.tobytes():
            return False
        # A PDC's filler for an absent PMU says nothing of its configuration.
        np.copyto(flags, before, where=(status & INVALID) != 0)
        return bool((flags != before).any())

    def _quiet_s(self) -> float:
        return quiet_limit_s(self.decoder.configuration)


def quiet_limit_s(configuration: Configuration | None) -> float:
    """How long a stream may pause before something is amiss."""
    return max(QUIET_S, 2 / configuration.rate) if configuration and configuration.rate else QUIET_S

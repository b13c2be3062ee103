"""Follows one stream: keeps its configuration up to date, and reads each data frame by it."""

from collections import Counter
from dataclasses import dataclass

from pmu_stream.c37118.configuration import Configuration
from pmu_stream.c37118.configuration_frames import Cfg3Joiner, decode_configuration
from pmu_stream.c37118.data_frames import DataLayout, Readings
from pmu_stream.c37118.frames import VERSION_2005, Frame, FrameError, FrameKind
from pmu_stream.c37118.leap_second import LeapSecondWatch

CONFIGURATION_KINDS = (FrameKind.CFG1, FrameKind.CFG2, FrameKind.CFG3)


@dataclass(frozen=True, eq=False)
class Data:
    time: float  # UNIX seconds
    readings: Readings
    configuration: Configuration  # the same object for as long as nothing changes
    frame: Frame
    is_leap_second: bool = False  # 23:59:60, whose `time` is that of 23:59:59


class StreamDecoder:
    """Without an `idcode` it follows the first stream whose configuration it sees."""

    def __init__(self, idcode: int | None, counters: Counter[str]) -> None:
        self.idcode = idcode
        self.configuration: Configuration | None = None
        self.described_by: FrameKind | None = None
        self.version = VERSION_2005  # on its CFG-1 or CFG-2; some devices put 2 on every frame
        self.header = ""
        self.last_fault = ""
        self._counters = counters
        self._layout: DataLayout | None = None
        self._joiner = Cfg3Joiner()
        self._leap_seconds = LeapSecondWatch()
        self._last_read: dict[FrameKind, tuple[bytes, Configuration]] = {}
        self._last_cfg2: Configuration | None = None

    def take(self, frame: Frame) -> Data | Configuration | None:
        """What a frame brings: data, or the configuration in force after it. Faults are counted."""
        if frame.kind is FrameKind.COMMAND:
            return None
        if self.idcode not in (None, frame.idcode):
            self._counters["other_stream_frames"] += 1
            self.last_fault = f"frames come with stream ID {frame.idcode}, not {self.idcode}"
            return None
        try:
            if frame.kind is FrameKind.DATA:
                return self._read_data(frame)
            if frame.kind in CONFIGURATION_KINDS:
                return self._read_configuration(frame)
        except FrameError as error:
            self._counters["unreadable_frames"] += 1
            self.last_fault = str(error)
            return None
        text = frame.body.decode(errors="replace")
        self.header = " ".join("".join(c if c.isprintable() else " " for c in text).split())
        return None

    def _read_data(self, frame: Frame) -> Data:
        if self.configuration is None or self._layout is None:
            raise FrameError("data frames come, but no configuration to read them by")
        time_base = self.configuration.time_base
        if frame.stamp.fraction > time_base:
            raise FrameError("a time stamp's fraction is more than a second")
        readings = self._layout.decode(frame.body)
        time, is_leap_second = self._leap_seconds.read(frame.stamp, time_base)
        return Data(time, readings, self.configuration, frame, is_leap_second)

    def _read_configuration(self, frame: Frame) -> Configuration | None:
        is_cfg3 = frame.kind is FrameKind.CFG3
        body = self._joiner.add(frame.body) if is_cfg3 else frame.body
        # CFG-1 lists what a device could send. It is used only for want of anything better.
        if body is None or (frame.kind is FrameKind.CFG1 and self.described_by not in (None, frame.kind)):
            return None
        offered = self._decoded(frame.kind, body)
        if not is_cfg3:
            self.version = frame.version
        if frame.kind is FrameKind.CFG2:
            previous, self._last_cfg2 = self._last_cfg2, offered
            is_uncounted_change = previous and previous != offered and _outline(previous) == _outline(offered)
            if not is_uncounted_change and self._repeats_cfg3(offered):
                return self.configuration
        if offered != self.configuration:
            self._layout = DataLayout(offered)
            self.configuration = offered
        self.idcode, self.described_by = frame.idcode, frame.kind
        return self.configuration

    def _decoded(self, kind: FrameKind, body: bytes) -> Configuration:
        """A spontaneous stream repeats its configuration, and reading a large one takes several frames."""
        if kind not in self._last_read or self._last_read[kind][0] != body:
            self._last_read[kind] = body, decode_configuration(body, cfg3=kind is FrameKind.CFG3)
        return self._last_read[kind][1]

    def _repeats_cfg3(self, cfg2: Configuration) -> bool:
        """CFG-3 has the full names and scales, so a CFG-2 of the same stream must not displace it."""
        held = self.configuration
        return self.described_by is FrameKind.CFG3 and held is not None and _outline(held) == _outline(cfg2)


def _outline(configuration: Configuration) -> object:
    blocks = [
        (b.idcode, b.format, len(b.phasors), len(b.analogs), b.word_count, b.change_count)
        for b in configuration.blocks
    ]
    return blocks, configuration.rate, configuration.time_base

"""The envelope that every C37.118 frame shares: sync word, size, stream ID, time stamp and checksum."""

import math
import struct
from binascii import crc_hqx
from dataclasses import dataclass
from enum import IntEnum

HEAD = struct.Struct(">BBHHII")
SYNC = 0xAA
ENVELOPE_BYTES = HEAD.size + 2
MAX_FRAME_BYTES = 65535
MAX_BODY_BYTES = MAX_FRAME_BYTES - ENVELOPE_BYTES
# The edition that defined a frame's kind. So under that of 2011, only CFG-3 has version 2.
VERSION_2005, VERSION_2011, VERSION_2024 = 1, 2, 3
MICROSECONDS = 1_000_000


class FrameError(ValueError):
    """Bytes that are not the frame they claim to be, or content that no frame can hold."""


class FrameKind(IntEnum):
    DATA = 0
    HEADER = 1
    CFG1 = 2
    CFG2 = 3
    COMMAND = 4
    CFG3 = 5


class Command(IntEnum):
    STOP = 1
    START = 2
    SEND_HEADER = 3
    SEND_CFG1 = 4
    SEND_CFG2 = 5
    SEND_CFG3 = 6


@dataclass(frozen=True, slots=True)
class Stamp:
    second: int = 0  # SOC: UNIX seconds
    fraction: int = 0  # FRACSEC: in parts of the configuration's time base
    quality: int = 0  # leap second flags, and the clock's error in the low four bits

    @classmethod
    def at(cls, time: float, time_base: int = MICROSECONDS) -> "Stamp":
        if not 0 <= time < 2**32 - 1:
            raise FrameError(f"C37.118 time stamps run from 1970 to 2106, and {time:g} s is outside")
        whole = math.floor(time)
        carry, fraction = divmod(round((time - whole) * time_base), time_base)
        return cls(whole + carry, fraction)

    def time(self, time_base: int) -> float:
        # One division of integers rounds once, so this is the float that the decimal stamp parses to.
        return (self.second * time_base + self.fraction) / time_base


@dataclass(frozen=True, slots=True)
class Frame:
    kind: FrameKind
    idcode: int  # of the stream
    stamp: Stamp
    body: bytes
    version: int = 0  # 0 is written as the version of its kind


def checksum(data: bytes | bytearray) -> int:
    """CRC-CCITT. Over a whole frame, its own checksum included, it is zero."""
    return crc_hqx(data, 0xFFFF)


def encode_frame(frame: Frame) -> bytes:
    size = len(frame.body) + ENVELOPE_BYTES
    if size > MAX_FRAME_BYTES:
        raise FrameError(f"a frame holds {MAX_FRAME_BYTES:,} bytes, and this one needs {size:,}")
    stamp = frame.stamp
    fraction = stamp.quality << 24 | stamp.fraction
    version = frame.version or (VERSION_2011 if frame.kind is FrameKind.CFG3 else VERSION_2005)
    head = HEAD.pack(SYNC, frame.kind << 4 | version, size, frame.idcode, stamp.second, fraction)
    return head + frame.body + checksum(head + frame.body).to_bytes(2)


def unpack_frame(checked: bytes) -> Frame:
    """One whole frame whose sync word, size and checksum are known to be right."""
    _, kind, _, idcode, second, fraction = HEAD.unpack_from(checked)
    stamp = Stamp(second, fraction & 0xFFFFFF, fraction >> 24)
    return Frame(FrameKind(kind >> 4), idcode, stamp, checked[HEAD.size : -2], kind & 0xF)


def command_frame(command: Command, idcode: int, stamp: Stamp, version: int = VERSION_2005) -> Frame:
    return Frame(FrameKind.COMMAND, idcode, stamp, command.to_bytes(2), version)


def command_in(frame: Frame) -> Command | None:
    """None for any other frame, and for extended and user-defined commands."""
    word = int.from_bytes(frame.body[:2])
    is_known = frame.kind is FrameKind.COMMAND and Command.STOP <= word <= Command.SEND_CFG3
    return Command(word) if is_known else None

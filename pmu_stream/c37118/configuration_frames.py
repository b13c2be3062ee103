"""The bodies of CFG-1, CFG-2 and CFG-3 frames, read and written."""

import math
import struct
from typing import Any

from pmu_stream.c37118.configuration import (
    BITS_PER_WORD,
    SHORT_NAME_BYTES,
    Analog,
    Block,
    Component,
    Configuration,
    Format,
    Phasor,
)
from pmu_stream.c37118.frames import MAX_BODY_BYTES, FrameError

MAX_CFG3_BYTES = 4 << 20  # over all its fragments
_FRAGMENT_BYTES = 60_000  # a fragment also fits a UDP datagram
_ONLY_FRAGMENT, _LAST_FRAGMENT = 0, 0xFFFF
_PHUNIT_STEP = 1e-5  # volts or amperes
_CURRENT_BIT = 0x08  # of a CFG-3 phasor type
_COMPONENTS = {component.value: component for component in Component}
_SITE = "3fcii"  # CFG-3: latitude, longitude, elevation, service class, window, group delay


class _Cursor:
    def __init__(self, body: bytes, *, long_names: bool) -> None:
        self._body, self._long_names = body, long_names
        self.position = 0

    def take(self, layout: str) -> tuple[Any, ...]:
        try:
            values = struct.unpack_from(f">{layout}", self._body, self.position)
        except struct.error:
            raise FrameError("the configuration ends before all that it announces") from None
        self.position += struct.calcsize(f">{layout}")
        return values

    def name(self) -> str:
        size = self.take("B")[0] if self._long_names else SHORT_NAME_BYTES
        raw: bytes = self.take(f"{size}s")[0].partition(b"\0")[0]
        try:
            text = raw.decode()
        except UnicodeDecodeError:
            text = raw.decode("latin-1")
        # Names reach terminals, logs and tables.
        return "".join(letter if letter.isprintable() else " " for letter in text).strip()


def decode_configuration(body: bytes, *, cfg3: bool) -> Configuration:
    """A CFG-1 or CFG-2 body, or what `Cfg3Joiner` gives."""
    cursor = _Cursor(body, long_names=cfg3)
    time_base, count = cursor.take("IH")
    time_base &= 0xFFFFFF
    if not time_base:
        raise FrameError("the configuration's TIME_BASE is 0")
    blocks = tuple(_read_block(cursor, cfg3) for _ in range(count))
    (rate,) = cursor.take("h")
    if cursor.position != len(body):
        raise FrameError("the configuration is longer than all that it announces")
    return Configuration(blocks, rate if rate >= 0 else -1 / rate, time_base)


def _read_block(cursor: _Cursor, cfg3: bool) -> Block:
    station = cursor.name()
    idcode, format_word, *counts = cursor.take("H16x4H" if cfg3 else "5H")
    coding = Format(format_word & 0xF)
    phasor_names = [cursor.name() for _ in range(counts[0])]
    analog_names = [cursor.name() for _ in range(counts[1])]
    digitals = tuple(cursor.name() for _ in range(counts[2] * BITS_PER_WORD))
    if cfg3:
        phasors = tuple(_read_phscale(cursor, name) for name in phasor_names)
        analogs = tuple(Analog(name, *_finite(cursor.take("ff"))) for name in analog_names)
    else:
        phasors = tuple(_read_phunit(cursor, name, coding) for name in phasor_names)
        # The standard leaves the meaning of ANUNIT to the user, so these values stay as they are sent.
        analogs = tuple(Analog(name) for name in analog_names)
        cursor.take(f"{4 * len(analogs)}x")
    cursor.take(f"{4 * counts[2]}x{_SITE if cfg3 else ''}")
    nominal, change_count = cursor.take("HH")
    return Block(station, idcode, coding, 50 if nominal & 1 else 60, phasors, analogs, digitals, change_count)


def _read_phunit(cursor: _Cursor, name: str, coding: Format) -> Phasor:
    (unit,) = cursor.take("I")
    scale = 1.0 if Format.FLOAT_PHASORS in coding else (unit & 0xFFFFFF) * _PHUNIT_STEP
    return Phasor(name, bool(unit >> 24 & 1), scale)


def _read_phscale(cursor: _Cursor, name: str) -> Phasor:
    kind, *correction = cursor.take("2xBxff")
    scale, offset_rad = _finite(tuple(correction))
    return Phasor(name, bool(kind & _CURRENT_BIT), scale, offset_rad, _COMPONENTS.get(kind & 7))


def _finite(numbers: tuple[float, ...]) -> tuple[float, ...]:
    if not all(map(math.isfinite, numbers)):
        raise FrameError("a scale factor in the configuration is not a number")
    return numbers


class Cfg3Joiner:
    """Puts the fragments of a CFG-3 back together."""

    def __init__(self) -> None:
        self._joined = bytearray()
        self._next_index: int | None = None

    def add(self, body: bytes) -> bytes | None:
        """The whole configuration, if this fragment is its last."""
        index, fragment = int.from_bytes(body[:2]), body[2:]
        expected, self._next_index = self._next_index, None
        if index in (_ONLY_FRAGMENT, 1):
            self._joined.clear()
        elif expected is None or index not in (expected, _LAST_FRAGMENT):
            raise FrameError("a fragment of the CFG-3 is missing")
        if len(self._joined) + len(fragment) > MAX_CFG3_BYTES:
            raise FrameError(f"the CFG-3 is larger than {MAX_CFG3_BYTES >> 20} MiB")
        self._joined += fragment
        if index in (_ONLY_FRAGMENT, _LAST_FRAGMENT):
            return bytes(self._joined)
        self._next_index = index + 1
        return None


def cfg2_body(configuration: Configuration) -> bytes | None:
    """Also the body of a CFG-1. None if it does not fit a frame. Names are cut to 16 bytes."""
    body = _encode(configuration, cfg3=False)
    return body if len(body) <= MAX_BODY_BYTES else None


def has_long_names(configuration: Configuration) -> bool:
    """Whether a CFG-2 cuts any."""
    return any(
        len(name.encode()) > SHORT_NAME_BYTES
        for block in configuration.blocks
        for name in (block.station, *_signal_names(block))
    )


def _signal_names(block: Block) -> list[str]:
    return [*(p.name for p in block.phasors), *(a.name for a in block.analogs), *block.digitals]


def cfg3_bodies(configuration: Configuration, fragment_bytes: int = _FRAGMENT_BYTES) -> list[bytes]:
    whole = _encode(configuration, cfg3=True)
    fragments = [whole[at : at + fragment_bytes] for at in range(0, len(whole), fragment_bytes)]
    indices = [*range(1, len(fragments)), _LAST_FRAGMENT] if len(fragments) > 1 else [_ONLY_FRAGMENT]
    return [index.to_bytes(2) + fragment for index, fragment in zip(indices, fragments, strict=True)]


def _encode(configuration: Configuration, *, cfg3: bool) -> bytes:
    rate = configuration.rate
    return b"".join(
        [
            struct.pack(">IH", configuration.time_base, len(configuration.blocks)),
            *(_write_block(block, cfg3) for block in configuration.blocks),
            struct.pack(">h", round(-1 / rate if 0 < rate < 1 else rate)),
        ]
    )


def _write_block(block: Block, cfg3: bool) -> bytes:
    counts = (len(block.phasors), len(block.analogs), block.word_count)
    parts = [
        _write_name(block.station, cfg3),
        struct.pack(">H16x4H" if cfg3 else ">5H", block.idcode, block.format, *counts),
        *(_write_name(name, cfg3) for name in _signal_names(block)),
        *(_write_phscale(phasor) if cfg3 else _write_phunit(phasor) for phasor in block.phasors),
        *(struct.pack(">ff", a.scale, a.offset) if cfg3 else struct.pack(">I", 1) for a in block.analogs),
    ]
    for first in range(0, len(block.digitals), BITS_PER_WORD):
        labels = block.digitals[first : first + BITS_PER_WORD]
        parts.append(struct.pack(">HH", 0, sum(1 << bit for bit, label in enumerate(labels) if label)))
    if cfg3:
        parts.append(struct.pack(f">{_SITE}", math.inf, math.inf, math.inf, b"M", 0, 0))  # place unknown
    parts.append(struct.pack(">HH", block.nominal_hz == 50, block.change_count))
    return b"".join(parts)


def _write_name(name: str, cfg3: bool) -> bytes:
    raw = name.encode()[: 255 if cfg3 else SHORT_NAME_BYTES].decode(errors="ignore").encode()
    return bytes([len(raw)]) + raw if cfg3 else raw.ljust(SHORT_NAME_BYTES)


def _write_phunit(phasor: Phasor) -> bytes:
    steps = round(phasor.scale / _PHUNIT_STEP)
    if not 0 <= steps <= 0xFFFFFF:
        raise FrameError(f"the scale factor of {phasor.name} does not fit a CFG-2")
    return struct.pack(">I", phasor.is_current << 24 | steps)


def _write_phscale(phasor: Phasor) -> bytes:
    component = Component.POSITIVE if phasor.component is None else phasor.component
    kind = _CURRENT_BIT * phasor.is_current | component
    return struct.pack(">2xBxff", kind, phasor.scale, phasor.offset_rad)

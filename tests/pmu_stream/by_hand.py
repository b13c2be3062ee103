"""C37.118 frames packed field by field from the standard's tables, with none of the product's code."""

import struct
from dataclasses import dataclass

SECOND = 1_767_225_600
DATA, HEADER, CFG1, CFG2, COMMAND, CFG3 = range(6)
STOP, START, SEND_HEADER, SEND_CFG1, SEND_CFG2, SEND_CFG3 = range(1, 7)


def crc(data):
    register = 0xFFFF
    for byte in data:
        register ^= byte << 8
        for _ in range(8):
            register = (register << 1 ^ (0x1021 if register & 0x8000 else 0)) & 0xFFFF
    return register


def frame(kind, body, *, idcode=1, second=SECOND, fraction=0, quality=0, version=1):
    head = struct.pack(
        ">BBHHII", 0xAA, kind << 4 | version, len(body) + 16, idcode, second, quality << 24 | fraction
    )
    return head + body + struct.pack(">H", crc(head + body))


@dataclass
class Pmu:
    """Phasors whose name starts with I are currents. `scale` is in volts or amperes a count."""

    station: str
    idcode: int
    phasors: tuple = ()
    format: int = 0b1110
    analogs: tuple = ()
    digitals: tuple = ()
    scale: float = 1.0
    offset_rad: float = 0.0
    hertz: int = 60

    @property
    def words(self):
        return -(-len(self.digitals) // 16)

    @property
    def names(self):
        return [*self.phasors, *self.analogs, *self.digitals, *[""] * (-len(self.digitals) % 16)]

    @property
    def counts(self):
        return struct.pack(">4H", self.format, len(self.phasors), len(self.analogs), self.words)


def cfg2(pmus, rate=30, time_base=1_000_000, kind=CFG2, **envelope):
    body = struct.pack(">IH", time_base, len(pmus))
    for pmu in pmus:
        body += pmu.station.encode()[:16].ljust(16) + struct.pack(">H", pmu.idcode) + pmu.counts
        body += b"".join(name.encode()[:16].ljust(16) for name in pmu.names)
        for name in pmu.phasors:
            body += struct.pack(">I", name.startswith("I") << 24 | round(pmu.scale * 1e5))
        body += b"\0\0\0\1" * len(pmu.analogs) + b"\0\0\xff\xff" * pmu.words
        body += struct.pack(">HH", pmu.hertz == 50, 0)
    return frame(kind, body + struct.pack(">h", rate), **envelope)


def cfg3_body(pmus, rate=30):
    """Every analog is scaled by 2 and offset by 5."""

    def name(text):
        return bytes([len(text.encode())]) + text.encode()

    body = struct.pack(">IH", 1_000_000, len(pmus))
    for pmu in pmus:
        body += name(pmu.station) + struct.pack(">H", pmu.idcode) + bytes(16) + pmu.counts
        body += b"".join(map(name, pmu.names))
        for each in pmu.phasors:
            body += struct.pack(">HBBff", 0, 8 * each.startswith("I") | 1, 0, pmu.scale, pmu.offset_rad)
        body += struct.pack(">ff", 2, 5) * len(pmu.analogs) + b"\0\0\xff\xff" * pmu.words
        body += struct.pack(">fffciiHH", 40, -90, 200, b"P", 33_000, 16_000, pmu.hertz == 50, 0)
    return body + struct.pack(">h", rate)


def cfg3(pmus, rate=30, **envelope):
    return frame(CFG3, b"\0\0" + cfg3_body(pmus, rate), version=2, **envelope)


def block(phasors, *, status=0, hertz=60.0, words=()):
    """A PMU's part of a data frame, in floats and rectangular."""
    parts = [part for phasor in phasors for part in (complex(phasor).real, complex(phasor).imag)]
    return struct.pack(f">H{len(parts)}fff{len(words)}H", status, *parts, hertz, 0, *words)


def data(number, *blocks, rate=30, **envelope):
    second, part = divmod(number, rate)
    return frame(
        DATA, b"".join(blocks), second=SECOND + second, fraction=round(part / rate * 1e6), **envelope
    )

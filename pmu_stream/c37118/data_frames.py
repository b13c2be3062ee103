"""The body of a data frame, read and written in a few array operations however many PMUs it holds.

Every field is one or two 16-bit words, and each block may code its fields differently. So a table is built
once from the configuration, with a row for each real number in the frame: the word where it starts, its
coding and its scale. A frame is then one gather of the floats and one of the integers.
"""

from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np
from numpy.typing import NDArray

from pmu_stream.c37118.configuration import Configuration, Format
from pmu_stream.c37118.frames import ENVELOPE_BYTES, MAX_BODY_BYTES, MAX_FRAME_BYTES, FrameError
from topology.grid import Complexes, Floats

Words = NDArray[np.uint16]

_FLOAT, _SIGNED, _UNSIGNED = range(3)
_NUMBER = np.dtype([("word", np.intp), ("coding", np.int8), ("scale", float), ("offset", float)])
_ABSENT = -0x8000  # what a signed integer holds in place of NaN
_RADIANS_PER_COUNT, _HERTZ_PER_COUNT, _ROCOF_PER_COUNT = 1e-4, 1e-3, 1e-2


@dataclass(frozen=True, eq=False)
class Readings:
    """One data frame. The signals of all blocks stand in a row, in configuration order; absent is NaN."""

    status: Words  # (blocks,) STAT
    phasors: Complexes  # volts and amperes
    hertz: Floats  # (blocks,)
    rocof: Floats  # (blocks,) hertz a second
    analogs: Floats
    digitals: Words


class DataLayout:
    def __init__(self, configuration: Configuration) -> None:
        table = self._lay_out(configuration)
        if self.body_bytes > MAX_BODY_BYTES:
            size = self.body_bytes + ENVELOPE_BYTES
            raise FrameError(f"a data frame holds {MAX_FRAME_BYTES:,} bytes, and this one needs {size:,}")
        self._scale, self._offset = table["scale"].copy(), table["offset"].copy()
        self._floats = np.flatnonzero(table["coding"] == _FLOAT)
        self._float_words = (table["word"][self._floats, None] + [0, 1]).ravel()
        self._integers = np.flatnonzero(table["coding"] != _FLOAT)
        self._integer_words = table["word"][self._integers]
        self._is_signed = table["coding"][self._integers] == _SIGNED

        blocks = configuration.blocks
        self._polar = np.flatnonzero([Format.POLAR in b.format for b in blocks for _ in b.phasors])
        self._factor = np.array(
            [p.scale * np.exp(-1j * p.offset_rad) for b in blocks for p in b.phasors], complex
        )
        # A scale factor of zero would pass every reading off as a dead line.
        self._factor[self._factor == 0] = np.nan

    def _lay_out(self, configuration: Configuration) -> NDArray[np.void]:
        groups: list[list[tuple[int, int, float, float]]] = [[], [], [], []]
        parts, hertz, rocof, analogs = groups
        status, digitals = [], list[int]()
        word = 0

        def place(coding: int, scale: float = 1, offset: float = 0) -> tuple[int, int, float, float]:
            nonlocal word
            start, word = word, word + (2 if coding == _FLOAT else 1)
            return start, coding, scale, offset

        for block in configuration.blocks:
            status.append(place(_UNSIGNED)[0])
            for _ in block.phasors:
                if Format.FLOAT_PHASORS in block.format:
                    parts += [place(_FLOAT), place(_FLOAT)]
                elif Format.POLAR in block.format:
                    parts += [place(_UNSIGNED), place(_SIGNED, _RADIANS_PER_COUNT)]
                else:
                    parts += [place(_SIGNED), place(_SIGNED)]
            is_float = Format.FLOAT_FREQUENCY in block.format
            hertz.append(place(_FLOAT) if is_float else place(_SIGNED, _HERTZ_PER_COUNT, block.nominal_hz))
            rocof.append(place(_FLOAT) if is_float else place(_SIGNED, _ROCOF_PER_COUNT))
            coding = _FLOAT if Format.FLOAT_ANALOGS in block.format else _SIGNED
            analogs += [place(coding, analog.scale, analog.offset) for analog in block.analogs]
            digitals += [place(_UNSIGNED)[0] for _ in range(block.word_count)]

        self.body_bytes = 2 * word
        self._status_words, self._digital_words = np.array(status, np.intp), np.array(digitals, np.intp)
        self._groups = [slice(*ends) for ends in pairwise(accumulate(map(len, groups), initial=0))]
        return np.array([row for group in groups for row in group], _NUMBER)

    def decode(self, body: bytes) -> Readings:
        if len(body) != self.body_bytes:
            raise FrameError(f"a data frame holds {len(body)} bytes of data, not {self.body_bytes}")
        words = np.frombuffer(body, ">u2")
        numbers = np.empty(len(self._scale))
        with np.errstate(all="ignore"):
            numbers[self._floats] = words[self._float_words].view(">f4")
            if self._integers.size:
                unsigned = words[self._integer_words]
                counts = np.where(self._is_signed, unsigned.view(">i2"), unsigned)
                numbers[self._integers] = np.where(counts == _ABSENT, np.nan, counts)
            numbers = numbers * self._scale + self._offset
            numbers[np.isinf(numbers)] = np.nan
            parts, hertz, rocof, analogs = (numbers[group] for group in self._groups)
            phasors = parts.view(complex)
            if self._polar.size:
                polar = phasors[self._polar]
                phasors[self._polar] = polar.real * np.exp(1j * polar.imag)
            phasors = phasors * self._factor
        status = words[self._status_words].astype(np.uint16)
        return Readings(status, phasors, hertz, rocof, analogs, words[self._digital_words].astype(np.uint16))

    def encode(self, readings: Readings) -> bytes:
        """A value that its coding cannot hold goes out as absent."""
        words = np.empty(self.body_bytes // 2, ">u2")
        with np.errstate(all="ignore"):
            phasors = readings.phasors / self._factor
            if self._polar.size:
                polar = phasors[self._polar]
                phasors[self._polar] = np.abs(polar) + 1j * np.angle(polar)
            numbers = np.concatenate([phasors.view(float), readings.hertz, readings.rocof, readings.analogs])
            numbers = (numbers - self._offset) / self._scale
            words[self._float_words] = numbers[self._floats].astype(">f4").view(">u2")
            if self._integers.size:
                counts = np.rint(numbers[self._integers])
                fits = np.abs(counts) <= np.where(self._is_signed, 0x7FFF, 0xFFFF)
                # An integer magnitude has no code for absent: the angle after it carries that.
                fits[1:] &= fits[:-1] | self._is_signed[:-1]
                words[self._integer_words] = np.where(fits, counts, _ABSENT).astype(np.int32) & 0xFFFF
        words[self._status_words] = readings.status
        words[self._digital_words] = readings.digitals
        return words.tobytes()

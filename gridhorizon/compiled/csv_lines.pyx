"""Twin of gridhorizon/results/csv_lines.py. Wherever the rounding is in doubt, Python formats the number."""

from cpython.mem cimport PyMem_Free, PyMem_Realloc
from cpython.unicode cimport PyUnicode_AsUTF8AndSize, PyUnicode_DecodeUTF8
from libc.math cimport fabs, signbit
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from grid_math.compiled.arrays cimport Arrays, Index, Size

import numpy as np

cdef double[20] TENS
TENS[:] = [float(10**power) for power in range(20)]


cdef class Text:
    cdef char* start
    cdef Size size, room

    def __dealloc__(self):
        PyMem_Free(self.start)

    cdef char* end(self, Size needed) except NULL:
        cdef void* moved
        if self.size + needed >= self.room:
            moved = PyMem_Realloc(self.start, 2 * (self.size + needed) + 4096)
            if moved == NULL:
                raise MemoryError
            self.start, self.room = <char*>moved, 2 * (self.size + needed) + 4096
        return self.start + self.size

    cdef int add(self, str piece) except -1:
        cdef Size count
        cdef const char* letters = PyUnicode_AsUTF8AndSize(piece, &count)
        memcpy(self.end(count), letters, count)
        self.size += count
        return 0


cdef inline Size decimal(double value, int places, bint is_general, char* out) noexcept:
    """Writes `%.{places}f`, or `%.{places}g` where that has no exponent, and a comma. 0 if in doubt."""
    cdef double size = fabs(value), scaled
    cdef int decimals = places
    if is_general:
        decimals = 0
        while decimals < places + 3 and size * TENS[decimals] < TENS[places - 1]:
            decimals += 1
    scaled = size * TENS[decimals]
    if not scaled < 1e12 or (is_general and not TENS[places - 1] < scaled < TENS[places] - 1):
        return 0
    cdef int64_t whole = <int64_t>(scaled + 0.5)
    if fabs(scaled - whole) > 0.499:
        return 0
    while is_general and decimals and whole % 10 == 0:
        whole, decimals = whole // 10, decimals - 1
    cdef Size digits = decimals + 1, place
    while whole >= TENS[digits]:
        digits += 1
    cdef Size count = (signbit(value) != 0) + digits + (decimals > 0)
    out[0], out[count] = b"-", b","
    out += count
    for place in range(digits):
        if place == decimals and decimals:
            out -= 1
            out[0] = b"."
        out -= 1
        out[0] = 48 + whole % 10
        whole //= 10
    return count + 1


def csv_lines(str stamp, list labels, numbers, tuple formats, list words, list endings):
    cdef Arrays arrays = Arrays()
    cdef Size rows = len(labels), columns = len(formats), row, column, count
    cdef const double* values = arrays.read(numbers, rows * columns)
    cdef const Index* places = arrays.read_indices(np.array([int(f[2:-1]) for f in formats]), columns, 12)
    cdef bytes kinds = "".join([f[-1] for f in formats]).encode()
    cdef const char* kind = kinds
    cdef Text text = Text()
    for row in range(rows):
        text.add(stamp)
        text.add(labels[row])
        for column in range(columns):
            count = decimal(values[row * columns + column], places[column], kind[column] == b"g", text.end(32))
            text.size += count
            if not count:
                text.add(formats[column] % values[row * columns + column] + ",")
        text.add(words[row])
        text.add(endings[row])
    return PyUnicode_DecodeUTF8(text.end(0) - text.size, text.size, NULL)

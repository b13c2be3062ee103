cimport numpy as cnp

ctypedef Py_ssize_t Size
ctypedef cnp.int64_t Index
ctypedef cnp.npy_bool Flag


cdef class Arrays:
    cdef list _held
    cdef void* _data(self, object array, int kind, Size count, bint writing) except NULL
    cdef const double* read(self, object array, Size count) except NULL
    cdef const double* read_complex(self, object array, Size count) except NULL
    cdef const Flag* read_flags(self, object array, Size count) except NULL
    cdef const Index* read_indices(self, object array, Size count, Size limit) except NULL
    cdef double* write(self, object array, Size count) except NULL
    cdef double* write_complex(self, object array, Size count) except NULL
    cdef Flag* write_flags(self, object array, Size count) except NULL
    cdef Index* write_indices(self, object array, Size count) except NULL
    cdef double* zeros(self, Size count) except NULL
    cdef double* scratch(self, Size count) except NULL


cdef object new_floats(Size count)
cdef object new_complexes(Size count)
cdef object new_flags(Size count)
cdef object new_indices(Size count)
cdef object new_matrix(Size rows, Size columns)

cdef void matrix_vector(
    const double* matrix, Size rows, Size columns, const double* vector, double* out
) noexcept
cdef void vector_matrix(
    const double* vector, const double* matrix, Size rows, Size columns, double* out
) noexcept
cdef void matrix_matrix(
    const double* left, const double* right, Size rows, Size inner, Size columns, double* out
) noexcept
cdef void gram(const double* factor, Size rows, Size columns, double* out) noexcept
cdef bint cholesky(double* matrix, Size size) noexcept
cdef void invert_lower(double* lower, Size size) noexcept
cdef void solve_lower(const double* lower, Size size, double* right, Size columns) noexcept


cdef inline double dot(const double* left, const double* right, Size count) noexcept:
    cdef double total = 0
    cdef Size k
    for k in range(count):
        total += left[k] * right[k]
    return total


cdef inline double clip(double value, double least, double most) noexcept:
    return least if value < least else most if value > most else value


cdef inline void turn_by(const double* values, Size count, double real, double imag, double* out) noexcept:
    """`count` complex values times one. `out` may be `values`."""
    cdef Size k
    cdef double x, y
    for k in range(count):
        x, y = values[2 * k], values[2 * k + 1]
        out[2 * k], out[2 * k + 1] = x * real - y * imag, x * imag + y * real


cdef inline double square_size(const double* values, Size k) noexcept:
    """Of the complex value at `k`."""
    return values[2 * k] * values[2 * k] + values[2 * k + 1] * values[2 * k + 1]

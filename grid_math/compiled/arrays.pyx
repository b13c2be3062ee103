"""NumPy's arrays as C sees them, and BLAS on them.

Every pointer that a kernel uses comes from an `Arrays`, which checks the type and the length, and keeps
the memory alive for as long as the kernel runs. Matrices are stored row by row, and complex numbers as
pairs of doubles. Fortran takes each matrix for its transpose, hence the swapped arguments below.
"""

cimport numpy as cnp
from libc.string cimport memset
from scipy.linalg.cython_blas cimport dgemm, dgemv, dsyrk, dtrsm
from scipy.linalg.cython_lapack cimport dpotrf, dtrtri

cnp.import_array()

cdef double ZERO = 0, ONE = 1
cdef int STEP = 1


cdef class Arrays:
    def __cinit__(self):
        self._held = []

    cdef void* _data(self, object array, int kind, Size count, bint writing) except NULL:
        if not (cnp.PyArray_Check(array) and cnp.PyArray_TYPE(array) == kind and cnp.PyArray_ISCARRAY(array)):
            if writing:
                raise TypeError("a kernel can write only to a contiguous array of its own type")
            array = cnp.PyArray_FROM_OTF(array, kind, cnp.NPY_ARRAY_CARRAY_RO)
        if cnp.PyArray_SIZE(array) != count:
            raise ValueError(f"a kernel was given {cnp.PyArray_SIZE(array)} values in place of {count}")
        self._held.append(array)
        return cnp.PyArray_DATA(array)

    cdef const double* read(self, object array, Size count) except NULL:
        return <double*>self._data(array, cnp.NPY_DOUBLE, count, False)

    cdef const double* read_complex(self, object array, Size count) except NULL:
        return <double*>self._data(array, cnp.NPY_CDOUBLE, count, False)

    cdef const Flag* read_flags(self, object array, Size count) except NULL:
        return <Flag*>self._data(array, cnp.NPY_BOOL, count, False)

    cdef const Index* read_indices(self, object array, Size count, Size limit) except NULL:
        """Each is checked to be from 0 to below `limit`."""
        cdef const Index* indices = <Index*>self._data(array, cnp.NPY_INT64, count, False)
        cdef Size k
        for k in range(count):
            if not 0 <= indices[k] < limit:
                raise IndexError(f"a kernel was given the index {indices[k]} into {limit} values")
        return indices

    cdef double* write(self, object array, Size count) except NULL:
        return <double*>self._data(array, cnp.NPY_DOUBLE, count, True)

    cdef double* write_complex(self, object array, Size count) except NULL:
        return <double*>self._data(array, cnp.NPY_CDOUBLE, count, True)

    cdef Flag* write_flags(self, object array, Size count) except NULL:
        return <Flag*>self._data(array, cnp.NPY_BOOL, count, True)

    cdef Index* write_indices(self, object array, Size count) except NULL:
        return <Index*>self._data(array, cnp.NPY_INT64, count, True)

    cdef double* zeros(self, Size count) except NULL:
        return self.write(new_floats(count), count)

    cdef double* scratch(self, Size count) except NULL:
        """Not cleared."""
        return self.write(new_matrix(1, count), count)


cdef object _zeros(Size count, int kind):
    cdef cnp.npy_intp length = count
    return cnp.PyArray_ZEROS(1, &length, kind, 0)


cdef object new_floats(Size count):
    return _zeros(count, cnp.NPY_DOUBLE)


cdef object new_complexes(Size count):
    return _zeros(count, cnp.NPY_CDOUBLE)


cdef object new_flags(Size count):
    return _zeros(count, cnp.NPY_BOOL)


cdef object new_indices(Size count):
    return _zeros(count, cnp.NPY_INT64)


cdef object new_matrix(Size rows, Size columns):
    """Unlike the others, not cleared."""
    cdef cnp.npy_intp[2] shape = [rows, columns]
    return cnp.PyArray_EMPTY(2, shape, cnp.NPY_DOUBLE, 0)


cdef void matrix_vector(
    const double* matrix, Size rows, Size columns, const double* vector, double* out
) noexcept:
    cdef int m = columns, n = rows
    memset(out, 0, rows * sizeof(double))
    if m and n:
        dgemv("T", &m, &n, &ONE, <double*>matrix, &m, <double*>vector, &STEP, &ONE, out, &STEP)


cdef void vector_matrix(
    const double* vector, const double* matrix, Size rows, Size columns, double* out
) noexcept:
    cdef int m = columns, n = rows
    memset(out, 0, columns * sizeof(double))
    if m and n:
        dgemv("N", &m, &n, &ONE, <double*>matrix, &m, <double*>vector, &STEP, &ONE, out, &STEP)


cdef void matrix_matrix(
    const double* left, const double* right, Size rows, Size inner, Size columns, double* out
) noexcept:
    cdef int m = columns, n = rows, k = inner
    if m and n and k:
        dgemm("N", "N", &m, &n, &k, &ONE, <double*>right, &m, <double*>left, &k, &ZERO, out, &m)
    else:
        memset(out, 0, rows * columns * sizeof(double))


cdef void gram(const double* factor, Size rows, Size columns, double* out) noexcept:
    """factorᵀ factor, exactly symmetric."""
    cdef int n = columns, k = rows
    cdef Size i, j
    if not (n and k):
        memset(out, 0, columns * columns * sizeof(double))
        return
    dsyrk("U", "N", &n, &k, &ONE, <double*>factor, &n, &ZERO, out, &n)
    for i in range(columns):
        for j in range(i):
            out[j * columns + i] = out[i * columns + j]


cdef bint cholesky(double* matrix, Size size) noexcept:
    """Replaces the matrix by the lower triangle L of LLᵀ. False if it is not positive definite."""
    cdef int n = size, failed = 0
    cdef Size i, j
    if n:
        # OpenBLAS is quicker at Fortran's lower triangle, so that is made and then turned over.
        dpotrf("L", &n, matrix, &n, &failed)
    for i in range(size):
        for j in range(i):
            matrix[i * size + j], matrix[j * size + i] = matrix[j * size + i], 0
    return not failed


cdef void invert_lower(double* lower, Size size) noexcept:
    cdef int n = size, failed = 0
    if n:
        dtrtri("U", "N", &n, lower, &n, &failed)


cdef void solve_lower(const double* lower, Size size, double* right, Size columns) noexcept:
    """Replaces `right` (size, columns) by L⁻¹ right."""
    cdef int m = columns, n = size
    if m and n:
        dtrsm("R", "U", "N", "N", &m, &n, &ONE, <double*>lower, &n, right, &m)

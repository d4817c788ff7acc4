"""Checks and factors of stacks of matrices."""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, frexp, ldexp, sin, sqrt
from scipy.linalg.cython_blas cimport dsyrk
from scipy.linalg.cython_lapack cimport dgeqp3, dpotrf, dpstrf
from scipy_blas cimport blas_int

cdef enum:
    TILE = 64  # a transposed walk stays in cache
    LARGE = 128  # rows and columns, past which a pivoted QR is slow for want of matrix products

cdef double CLEAR = 1e-7  # a squared singular value or pivot that a Gram matrix's rounding cannot explain


def symmetrise(double[:, :, ::1] matrix, double[:, ::1] sd, double slack):
    """Average each matrix with its transpose in place, and fill in the roots of its diagonal.

    Returns None, or (matrix, i, j) for the first entry that is not finite, is a negative variance,
    differs from its mirror image or exceeds sd_i sd_j. `slack` is on the scale of a correlation.
    """
    cdef Py_ssize_t k, i, j, tile, d = matrix.shape[1]
    cdef double a, b, size
    for k in range(matrix.shape[0]):
        for i in range(d):
            sd[k, i] = sqrt(matrix[k, i, i])
            if not sd[k, i] - sd[k, i] == 0:
                return k, i, i
        for tile in range(0, d, TILE):
            for i in range(tile, d):
                for j in range(tile, min(tile + TILE, i)):
                    a, b, size = matrix[k, i, j], matrix[k, j, i], sd[k, i] * sd[k, j]
                    if not (fabs(a - b) <= slack * size and fabs(a) - size <= slack * size):
                        return k, i, j
                    if a != b:
                        matrix[k, i, j] = matrix[k, j, i] = 0.5 * a + 0.5 * b
    return None


cdef inline double correlation(double entry, double first, double second) noexcept nogil:
    cdef double size = first * second
    return max(-1.0, min(1.0, entry / size)) if size > 0 else 0.0


def correlations(const double[:, :, ::1] matrix, const double[:, ::1] sd):
    """A constant coordinate gets a row of zeros."""
    cdef Py_ssize_t k, i, j, d = matrix.shape[1]
    result = np.empty((matrix.shape[0], d, d))
    cdef double[:, :, ::1] out = result
    with nogil:
        for k in range(matrix.shape[0]):
            for i in range(d):
                for j in range(d):
                    out[k, i, j] = correlation(matrix[k, i, j], sd[k, i], sd[k, j])
                out[k, i, i] = sd[k, i] > 0
    return result


cdef void unpivot(double* rows, blas_int* pivots, int count, int size, double* spare) noexcept nogil:
    # Move row i to row pivots[i] - 1 in place, cycle by cycle.
    cdef Py_ssize_t start, at, target, j
    for start in range(count):
        if pivots[start] == 0:
            continue
        for j in range(size):
            spare[j] = rows[start * size + j]
        at = start
        while pivots[at]:
            target, pivots[at] = pivots[at] - 1, 0
            for j in range(size):
                spare[j], rows[target * size + j] = rows[target * size + j], spare[j]
            at = target


cdef bint exceeds(double* matrix, blas_int size, double least) noexcept nogil:
    # Whether all eigenvalues are above `least`, by the entries on and under the diagonal, which are lost.
    cdef blas_int info = 0
    cdef Py_ssize_t i
    for i in range(size):
        matrix[i * (size + 1)] -= least
    dpotrf("U", &size, matrix, &size, &info)
    return info == 0


def definite(double[:, :, ::1] corr, double least):
    """Whether every eigenvalue of every matrix is above `least`. The matrices are overwritten."""
    cdef Py_ssize_t k
    cdef bint found = True
    with nogil:
        for k in range(corr.shape[0]):
            found = found and exceeds(&corr[k, 0, 0], corr.shape[1], least)
    return found


def cholesky(double[:, :, ::1] corr, double tolerance):
    """Overwrite each matrix with an F such that it is F Fᵀ, and return the ranks.

    Pivoting stops when no variance above `tolerance` is left. Columns past the rank are zero.
    """
    cdef blas_int d = corr.shape[1], rank = 0, info = 0
    cdef Py_ssize_t k, i, j
    ranks, memory = np.empty(corr.shape[0], np.intp), bytearray(d * (2 * sizeof(double) + sizeof(blas_int)))
    cdef Py_ssize_t[::1] out = ranks
    cdef double* work = <double*><char*>memory
    cdef blas_int* pivots = <blas_int*>(work + 2 * d)
    with nogil:
        for k in range(corr.shape[0]):
            dpstrf("U", &d, &corr[k, 0, 0], &d, &pivots[0], &rank, &tolerance, &work[0], &info)
            out[k] = rank
            if rank == 0:
                for i in range(d):
                    pivots[i] = i + 1
            for i in range(d):
                for j in range(min(i + 1, rank), d):
                    corr[k, i, j] = 0
            unpivot(&corr[k, 0, 0], &pivots[0], d, d, &work[0])
    return ranks


def normalise(double[:, :, ::1] normals, const double[:, ::1] matrix, const double[:, :, ::1] factor):
    """Scale the rows of `normals` = matrix @ factor to unit length, or to 0 if they are only rounding.

    Returns their lengths, their projections on one line, and the least and greatest size of a row's terms.
    """
    cdef Py_ssize_t k, i, j, d = factor.shape[1], r = factor.shape[2]
    lengths, projections = np.empty((2, normals.shape[0], normals.shape[1]))
    cdef double[:, ::1] length_of = lengths, projection_of = projections
    cdef double[::1] work = np.empty(d + r)
    cdef double* sizes = &work[0]
    cdef double* line = &work[d]
    cdef double* row
    cdef double reach, unit, length, projection, least = INFINITY, most = 0
    cdef int power
    with nogil:
        for j in range(r):
            line[j] = sin((j + 1.0) ** 2)
        for k in range(normals.shape[0]):
            for i in range(d):
                sizes[i] = 0
                for j in range(r):
                    sizes[i] = max(sizes[i], fabs(factor[k, i, j]))
            for i in range(normals.shape[1]):
                row, reach, length, projection = &normals[k, i, 0], 0, 0, 0
                for j in range(d):
                    reach += fabs(matrix[i, j]) * sizes[j]
                least, most = min(least, reach), max(most, reach)
                frexp(reach, &power)
                unit = ldexp(1, power)
                for j in range(r):
                    row[j] /= unit
                    length += row[j] * row[j]
                length = sqrt(length) if length >= (16 * DBL_EPSILON) ** 2 else 0
                for j in range(r):
                    row[j] = row[j] / length if length else 0
                    projection += row[j] * line[j]
                length_of[k, i], projection_of[k, i] = length * unit, projection
    return lengths, projections, least, most


cdef bint spans(double* normals, blas_int m, blas_int r, double* gram) noexcept nogil:
    # Whether the rows clearly span all r columns.
    cdef double one = 1, zero = 0
    dsyrk("U", "N", &r, &m, &one, normals, &r, &zero, gram, &r)
    return exceeds(gram, r, CLEAR)


cdef int mark_independent(
    double* normals, blas_int m, blas_int r, blas_int* marks, double* gram, blas_int* pivots, double* work
) noexcept nogil:
    # The rows that a pivoted QR would take first, as far as their Gram matrix can tell. Returns how many.
    cdef double one = 1, zero = 0, least = CLEAR
    cdef blas_int count = 0, info = 0, i
    dsyrk("U", "T", &m, &r, &one, normals, &r, &zero, gram, &m)
    dpstrf("U", &m, gram, &m, pivots, &count, &least, work, &info)
    for i in range(min(count, r)):
        marks[pivots[i] - 1] = 1
    return min(count, r)


def project(double[:, :, ::1] normals):
    """Rotate each set of unit rows in place so that it fills only its first columns; return how many."""
    cdef blas_int m = normals.shape[1], r = normals.shape[2], info = 0
    cdef blas_int size = 2 * m + (m + 1) * min(r, 32) + r
    cdef Py_ssize_t k, i, j, rank
    cdef double tolerance = 32 * DBL_EPSILON * sqrt(r)
    ranks = np.empty(normals.shape[0], np.intp)
    cdef Py_ssize_t[::1] out = ranks
    cdef bint large = min(m, r) > LARGE, squarish = m <= 2 * r
    if large:
        size = 64 * (m + r + 65)  # room for LAPACK's blocks
    cdef blas_int[::1] pivots = np.empty(2 * m, f"i{sizeof(blas_int)}")
    cdef double[::1] work = np.empty(size), tau = np.empty(r)
    cdef double[::1] gram = np.empty((m if squarish else r,) * 2).ravel() if large else None
    with nogil:
        for k in range(normals.shape[0]):
            if large and m >= r and spans(&normals[k, 0, 0], m, r, &gram[0]):
                out[k] = r
                continue
            for i in range(m):
                pivots[i] = 0
            rank = 0
            if large and squarish:  # marked rows go first, in blocks and without pivoting
                rank = mark_independent(&normals[k, 0, 0], m, r, &pivots[0], &gram[0], &pivots[m], &work[0])
            dgeqp3(&r, &m, &normals[k, 0, 0], &r, &pivots[0], &tau[0], &work[0], &size, &info)
            while rank < min(m, r) and fabs(normals[k, rank, rank]) > tolerance:
                rank += 1
            out[k] = rank
            for i in range(m):
                for j in range(min(i + 1, rank), r):
                    normals[k, i, j] = 0
            unpivot(&normals[k, 0, 0], &pivots[0], m, r, &work[0])
    return ranks

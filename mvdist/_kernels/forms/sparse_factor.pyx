"""Sparse Cholesky factors Q = L Lᵀ: their pattern, their values, solves, and the diagonal of Q⁻¹.

A lower triangle is held by columns, as `starts`, `rows` and `values`. Each column's rows ascend from its
diagonal. The elimination tree and its uses are in Davis, Direct Methods for Sparse Linear Systems (2006).
"""

import numpy as np

from libc.math cimport sqrt

from mvdist._kernels.interrupt import poll

cdef double POLL_WORK = 2e7


cdef inline int count_work(double* done, double more) except -1 nogil:
    done[0] += more
    if done[0] > POLL_WORK:
        done[0] = 0
        with gil:
            poll()
    return 0


def analyse(const Py_ssize_t[::1] starts, const int[::1] columns, double most_entries, double most_work):
    """For a symmetric pattern: the elimination tree, and the length of each column of L.

    The lengths are None as soon as their sum, or that of their squares, passes its limit.
    """
    cdef Py_ssize_t n = starts.shape[0] - 1, i, j, p
    parents, lengths = np.full(n, n, np.intp), np.ones(n, np.intp)
    cdef Py_ssize_t[::1] parent = parents, length = lengths, seen = np.arange(n)
    cdef double entries = n, work = n, before, done = 0
    with nogil:
        for i in range(n):
            before = entries
            for p in range(starts[i], starts[i + 1]):
                j = columns[p]
                while j < i and seen[j] != i:
                    entries, work = entries + 1, work + 2 * length[j] + 1
                    seen[j], length[j], parent[j] = i, length[j] + 1, min(parent[j], i)
                    j = parent[j]
            if entries > most_entries or work > most_work:
                break
            count_work(&done, entries - before)
    return parents, None if entries > most_entries or work > most_work else lengths


def postorder(const Py_ssize_t[::1] parent):
    """The place of each node in an order that keeps every subtree together, just before its root."""
    cdef Py_ssize_t n = parent.shape[0], j
    places = np.empty(n, np.intp)
    cdef Py_ssize_t[::1] place = places, size = np.ones(n + 1, np.intp), free = np.full(n + 1, n - 1, np.intp)
    for j in range(n):
        size[parent[j]] += size[j]
    for j in range(n - 1, -1, -1):
        place[j] = free[parent[j]]
        free[parent[j]] -= size[j]
        free[j] = place[j] - 1
    return places


def fill(
    const Py_ssize_t[::1] starts, const int[::1] columns, const Py_ssize_t[::1] parent,
    const Py_ssize_t[::1] factor_starts,
):
    """The rows of L, from what `analyse` found."""
    cdef Py_ssize_t n = parent.shape[0], i, j, p
    result = np.empty(factor_starts[n], np.intc)
    cdef int[::1] rows = result
    cdef Py_ssize_t[::1] end = np.array(factor_starts) + 1, seen = np.arange(n)
    with nogil:
        for i in range(n):
            rows[factor_starts[i]] = <int>i
            for p in range(starts[i], starts[i + 1]):
                j = columns[p]
                while j < i and seen[j] != i:
                    rows[end[j]], seen[j] = <int>i, i
                    end[j] += 1
                    j = parent[j]
    return result


def cholesky(
    const Py_ssize_t[::1] starts, const int[::1] rows, const Py_ssize_t[::1] matrix_starts,
    const int[::1] matrix_rows, const double[::1] matrix, const double[::1] added, const double[::1] least,
):
    """The values of L for `matrix` + diag(`added`), and each squared pivot less its own addition.

    Whatever falls outside the pattern is dropped. L takes those pivots as at least `least`, and the work
    stops at one that is not positive even so.
    """
    cdef Py_ssize_t n = starts.shape[0] - 1, j, k, p, following
    arrays = np.zeros(starts[n]), np.ones(n)
    cdef double[::1] values = arrays[0], pivots = arrays[1], column = np.zeros(n)
    # Finished columns wait in a list for the row of their next entry, which is `at`.
    cdef Py_ssize_t[::1] waiting = np.full(n, -1, np.intp), link = np.empty(n, np.intp), at = np.array(starts)
    cdef double entry, pivot, work, done = 0
    with nogil:
        for j in range(n):
            for p in range(starts[j], starts[j + 1]):
                column[rows[p]] = 0
            for p in range(matrix_starts[j], matrix_starts[j + 1]):
                column[matrix_rows[p]] = matrix[p]
            k, work = waiting[j], 20
            while k >= 0:
                entry, following = values[at[k]], link[k]
                for p in range(at[k], starts[k + 1]):
                    column[rows[p]] -= entry * values[p]
                work += starts[k + 1] - at[k]
                at[k] += 1
                if at[k] < starts[k + 1]:
                    link[k], waiting[rows[at[k]]] = waiting[rows[at[k]]], k
                k = following
            pivots[j], pivot = column[j], column[j] if column[j] > least[j] else least[j]
            if not pivot > 0:
                break
            values[starts[j]] = sqrt(pivot + added[j])
            for p in range(starts[j] + 1, starts[j + 1]):
                entry = column[rows[p]] / values[starts[j]]
                values[p] = entry if entry * entry > 1e-200 * pivot else 0  # subnormal numbers are slow
            at[j] += 1
            if at[j] < starts[j + 1]:
                link[j], waiting[rows[at[j]]] = waiting[rows[at[j]]], j
            count_work(&done, work)
    return arrays


def product(const Py_ssize_t[::1] starts, const int[::1] rows, const double[::1] values, less=None):
    """The lower triangle of L Lᵀ, by columns that start with their diagonal but are not sorted.

    With `less`, a matrix by columns, it is that matrix less L Lᵀ, on the diagonal and outside L's pattern.
    """
    cdef Py_ssize_t n = starts.shape[0] - 1, j, k, p, following, count, first, total = 0
    cdef const Py_ssize_t[::1] matrix_starts = np.zeros(n + 1, np.intp) if less is None else less[0]
    cdef const int[::1] matrix_rows = rows if less is None else less[1]
    cdef const double[::1] matrix = values if less is None else less[2]
    arrays = [np.zeros(n + 1, np.intp), np.empty(2 * starts[n] + n, np.intc), np.empty(2 * starts[n] + n)]
    cdef Py_ssize_t[::1] out_starts = arrays[0]
    cdef int[::1] out_rows = arrays[1], met = np.empty(n + 1, np.intc), last_met = np.full(n, -1, np.intc)
    cdef double[::1] out = arrays[2], column = np.zeros(n)
    # As in `cholesky`, columns wait in a list for the row of their next entry.
    cdef Py_ssize_t[::1] waiting = np.full(n, -1, np.intp), link = np.empty(n, np.intp), at = np.array(starts)
    cdef double entry, sign = 1 if less is None else -1, work, done = 0
    with nogil:
        for j in range(n):
            link[j], k, count, work = waiting[j], j, 0, 20
            while k >= 0:
                entry, following = sign * values[at[k]], link[k]
                for p in range(at[k], starts[k + 1]):
                    column[rows[p]] += entry * values[p]
                    met[count] = rows[p]
                    count, last_met[rows[p]] = count + (last_met[rows[p]] != j), <int>j
                work += starts[k + 1] - at[k]
                at[k] += 1
                if at[k] < starts[k + 1]:
                    link[k], waiting[rows[at[k]]] = waiting[rows[at[k]]], k
                k = following
            for p in range(matrix_starts[j], matrix_starts[j + 1]):
                if matrix_rows[p] >= j:
                    column[matrix_rows[p]] += matrix[p]
                    met[count] = matrix_rows[p]
                    count, last_met[matrix_rows[p]] = count + (last_met[matrix_rows[p]] != j), <int>j
            if total + count > out.shape[0]:
                with gil:
                    arrays[1:] = [np.resize(array, 2 * total + count) for array in arrays[1:]]
                    out_rows, out = arrays[1:]
            first = 1 if sign > 0 else starts[j + 1] - starts[j]  # column j's own rows were met first
            for p in range(count):
                if p == 0 or p >= first:
                    out_rows[total], out[total] = met[p], column[met[p]]
                    total += 1
                column[met[p]] = 0
            out_starts[j + 1] = total
            count_work(&done, work)
    return arrays[0], arrays[1][:total].copy(), arrays[2][:total].copy()


def inverse_diagonal(const Py_ssize_t[::1] starts, const int[::1] rows, const double[::1] values):
    """The variance of each variable's conditional mean, by Takahashi's recursion. Add 1 / L[j, j]².

    It is exact if the pattern has all its fill. Otherwise, covariances outside it are taken as 0.
    """
    cdef Py_ssize_t n = starts.shape[0] - 1, j, k, p, q, stop
    result = np.zeros(n)
    cdef double[::1] explained = result, inverse = np.zeros(starts[n]), weight = np.zeros(n)
    cdef double[::1] sums = np.zeros(n)
    cdef double own, total, work, done = 0
    with nogil:
        for j in range(n - 1, -1, -1):
            stop, work = starts[j + 1], 20
            for p in range(starts[j] + 1, stop):
                weight[rows[p]], sums[rows[p]] = -values[p] / values[starts[j]], 0
            for p in range(starts[j] + 1, stop):
                k = rows[p]
                own, total = weight[k], weight[k] * inverse[starts[k]]
                for q in range(starts[k] + 1, starts[k + 1]):
                    total += weight[rows[q]] * inverse[q]
                    sums[rows[q]] += own * inverse[q]
                sums[k] += total
                work += starts[k + 1] - starts[k]
            for p in range(starts[j] + 1, stop):
                inverse[p] = sums[rows[p]]
                explained[j] += weight[rows[p]] * inverse[p]
                weight[rows[p]] = 0
            explained[j] = max(explained[j], 0.0)
            inverse[starts[j]] = explained[j] + 1 / (values[starts[j]] * values[starts[j]])
            count_work(&done, work)
    return result


def integrate_out(
    double[:, ::1] form, const double[:, ::1] loads, double[:, ::1] products, double[::1] squares
):
    """Take the mean of exp(-rᵀ W r / 2) over r + b z, for a standard normal z and each row b of `loads`.

    That keeps its shape, so `form` W is overwritten. Each row also gets its W b and its bᵀ W b.
    """
    cdef Py_ssize_t size = form.shape[0], j, a, b
    cdef double entry, square, done = 0
    cdef double* product
    with nogil:
        for j in range(loads.shape[0]):
            product, square = &products[j, 0], 0
            for a in range(size):
                product[a] = 0
            for a in range(size):
                if loads[j, a] != 0:
                    for b in range(size):
                        product[b] += loads[j, a] * form[a, b]
            for a in range(size):
                square += loads[j, a] * product[a]
            squares[j], entry = square, 1 / (1 + square)
            for a in range(size):
                if product[a] != 0:
                    for b in range(size):
                        form[a, b] -= product[a] * product[b] * entry
            count_work(&done, size * size)


def solve(
    const Py_ssize_t[::1] starts, const int[::1] rows, const double[::1] values, double[:, ::1] vectors,
    bint transposed,
):
    """Overwrite each row of `vectors` with L⁻¹, or L⁻ᵀ, times it."""
    cdef Py_ssize_t n = starts.shape[0] - 1, row, j, p
    cdef double* x
    cdef double entry, done = 0
    with nogil:
        for row in range(vectors.shape[0]):
            x = &vectors[row, 0]
            if transposed:
                for j in range(n - 1, -1, -1):
                    entry = x[j]
                    for p in range(starts[j] + 1, starts[j + 1]):
                        entry -= values[p] * x[rows[p]]
                    x[j] = flushed(entry / values[starts[j]])
            else:
                for j in range(n):
                    x[j] = entry = flushed(x[j] / values[starts[j]])
                    if entry != 0:
                        for p in range(starts[j] + 1, starts[j + 1]):
                            x[rows[p]] -= values[p] * entry
            count_work(&done, starts[n])


cdef inline double flushed(double x) noexcept nogil:
    # A long series decays through the subnormal numbers, which are slow.
    return 0 if -1e-290 < x < 1e-290 else x

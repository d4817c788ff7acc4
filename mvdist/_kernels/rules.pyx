"""The bookkeeping of the log-space rules in _methods/line.py.

An integrand arrives as three rows: the log of a weight, the log of a factor, and the factor's relative error.
"""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, M_PI, ceil, cos, exp, fabs, fmax, fmin, hypot, log, sin

cdef enum:
    FEWEST = 25  # nodes in a pass of the trapezoid rule
    MOST = 257
    PATIENCE = 3  # passes that may fail to converge before panels take over
    LONGEST_RULE = 33

# Just short of the grid's highest frequency, where the error has a phase and cannot vanish by luck.
cdef double PROBE_COS = cos(0.94 * M_PI), PROBE_SIN = sin(0.94 * M_PI)
# Two nodes can hide a peak where weight and factor each change by more than this, in opposite ways.
cdef double HIDING = 2.0


def spread(const Py_ssize_t[::1] rows, const double[:, ::1] windows):
    """Equally spaced nodes in the windows (lower, upper, count) of the given rows, and the row of each."""
    cdef Py_ssize_t i, j, row, count, total = 0
    cdef double step
    for i in range(rows.shape[0]):
        total += <Py_ssize_t>windows[2, rows[i]]
    owner_array, nodes_array = np.empty(total, np.intp), np.empty(total)
    cdef Py_ssize_t[::1] owner = owner_array
    cdef double[::1] nodes = nodes_array
    total = 0
    for i in range(rows.shape[0]):
        row = rows[i]
        count = <Py_ssize_t>windows[2, row]
        step = (windows[1, row] - windows[0, row]) / (count - 1)
        for j in range(count):
            owner[total + j] = row
            nodes[total + j] = windows[0, row] + j * step
        total += count
    return owner_array, nodes_array


cdef inline double highest(const double* weight, const double* factor, Py_ssize_t count) noexcept nogil:
    cdef double top = -INFINITY
    cdef Py_ssize_t j
    for j in range(count):
        if weight[j] + factor[j] > top:
            top = weight[j] + factor[j]
    return top


cdef inline double hidden_peak(const double* weight, const double* factor) noexcept nogil:
    """The log of the most that a factor with no inner maximum can hide between two nodes."""
    cdef double bound = fmax(weight[0], weight[1]) + fmax(factor[0], factor[1])
    return bound if bound > HIDING + fmax(weight[0] + factor[0], weight[1] + factor[1]) else -INFINITY


cdef inline double extension(double end, double inner, double cut, Py_ssize_t count) noexcept nogil:
    """The steps past an end at which a concave logarithm is sure to be under the cut."""
    if inner > end:
        return fmin(2 + 1.2 * (end - cut) / (inner - end), 3 * count)
    return 3 * count


cdef bint judge_row(
    const double* weight, const double* factor, const double* inner, double tolerance, bint dips,
    double* window, double* result, Py_ssize_t stride,
) noexcept nogil:
    """Sum one pass, plan the next in `window`, and say whether there is to be one."""
    cdef Py_ssize_t j, count = <Py_ssize_t>window[2 * stride], last = count - 1
    cdef Py_ssize_t first_kept = 0, last_kept = last
    cdef double step = (window[stride] - window[0]) / last, top = highest(weight, factor, count)
    cdef double total = 0, carried = 0, alternating = 0, real = 0, imaginary = 0, hidden = 0, term, turned
    result[2 * stride] += count
    if top == -INFINITY:
        return False
    for j in range(count):
        term = exp(weight[j] + factor[j] - top)
        total += term
        carried += term * inner[j]
        alternating = term - alternating
        turned = real * PROBE_COS - imaginary * PROBE_SIN + term
        imaginary = real * PROBE_SIN + imaginary * PROBE_COS
        real = turned
    if dips:
        for j in range(last):
            hidden += exp(hidden_peak(weight + j, factor + j) - top)

    # A factor that dips may rise again to 1, so only the weight can close a window.
    cdef double cut = top + log(0.25 * tolerance), share = 0 if dips else 1
    cdef double left = weight[0] + (factor[0] if share else 0)
    cdef double right = weight[last] + (factor[last] if share else 0)
    cdef double rough = (fmax(fabs(alternating), hypot(real, imaginary)) + hidden) / total
    cdef double rounding = 4 * DBL_EPSILON * (4 + fabs(top)), ends = exp(left - top) + exp(right - top)
    cdef bint resolved = rough <= 0.5 * tolerance + rounding + carried / total
    if resolved and left <= cut and right <= cut:
        result[0] = top + log(total * step)
        result[stride] = rough + ends + rounding + carried / total
        return False

    if not dips:
        while weight[first_kept + 1] + factor[first_kept + 1] < cut - 1 and first_kept < last - 1:
            first_kept += 1
        while weight[last_kept - 1] + factor[last_kept - 1] < cut - 1 and last_kept > first_kept + 1:
            last_kept -= 1
    cdef double start = first_kept, stop = last_kept, nodes
    if left > cut:
        start = -extension(left, weight[1] + (factor[1] if share else 0), cut, count)
    if right > cut:
        stop = last + extension(right, weight[last - 1] + (factor[last - 1] if share else 0), cut, count)
    if left > cut or right > cut:
        nodes = fmin(stop - start + 1, fmax(count, MOST / 2))
    elif 3 * (stop - start) < count:
        nodes = count
    else:
        nodes = fmin(2 * (stop - start) + 1, fmax(count, MOST))
        # Halving the step at best raises the error to the fourth power.
        window[3 * stride] += 1 if rough < 0.03 else 2
    window[stride] = window[0] + stop * step
    window[0] += start * step
    window[2 * stride] = fmax(ceil(nodes), FEWEST)
    if left > cut or right > cut:
        return True
    return window[3 * stride] < PATIENCE and window[stride] - window[0] > 1e-9 * fabs(window[0])


def judge(
    const Py_ssize_t[::1] rows, const double[:, ::1] values, double tolerance, bint dips,
    double[:, ::1] windows, double[:, ::1] results,
):
    """Apply the trapezoid rule to the values at `spread`'s nodes; return the rows that need another pass.

    windows has the rows lower, upper, count and failures; results has log value, relative error and count.
    """
    remaining_array = np.empty(rows.shape[0], np.intp)
    cdef Py_ssize_t[::1] remaining = remaining_array
    cdef Py_ssize_t i, row, count, start = 0, kept = 0
    with nogil:
        for i in range(rows.shape[0]):
            row = rows[i]
            count = <Py_ssize_t>windows[2, row]
            if judge_row(
                &values[0, start], &values[1, start], &values[2, start], tolerance, dips,
                &windows[0, row], &results[0, row], windows.shape[1],
            ):
                remaining[kept] = row
                kept += 1
            start += count
    return remaining_array[:kept]


def sum_panels(
    const double[:, ::1] values, const double[::1] left, const double[::1] right,
    const double[:, ::1] rule, bint dips,
):
    """For each panel: a log scale and, in its units, the integral, its error and the error that stays.

    rule has the rows nodes (on [0, 1]), weights, and those that give the last Chebyshev coefficients.
    """
    cdef Py_ssize_t p, j, k, count = rule.shape[1]
    sums_array = np.zeros((4, left.shape[0]))
    cdef double[:, ::1] sums = sums_array
    cdef double terms[LONGEST_RULE]
    cdef const double* weight
    cdef const double* factor
    cdef double top, bound, total, carried, error, coefficient, length, least
    with nogil:
        for p in range(left.shape[0]):
            weight, factor, length = &values[0, p * count], &values[1, p * count], right[p] - left[p]
            top = highest(weight, factor, count)
            sums[0, p] = top + log(length)
            if not sums[0, p] > -INFINITY:
                sums[0, p] = -INFINITY
                continue
            total, carried, error, least = 0, 0, 0, 1
            for j in range(count):
                terms[j] = exp(weight[j] + factor[j] - top)
                least = terms[j] if terms[j] < least else least
                total += rule[1, j] * terms[j]
                carried += rule[1, j] * terms[j] * values[2, p * count + j]
            for k in range(2, rule.shape[0]):
                coefficient = 0
                for j in range(count):
                    coefficient += rule[k, j] * terms[j]
                error += fabs(coefficient)
            if dips and error > 1e-4:
                bound = top
                for j in range(count - 1):
                    bound = fmax(bound, hidden_peak(weight + j, factor + j))
                if bound > top:
                    sums[0, p] += bound - top
                    total, carried, error = total * exp(top - bound), carried * exp(top - bound), 1
            sums[1, p], sums[2, p] = total, error
            # The logarithms are rounded, and so are the nodes.
            sums[3, p] = carried + 4 * DBL_EPSILON * (
                (4 + fabs(top)) * total + (1 - least) * fmax(fabs(left[p]), fabs(right[p])) / length
            )
    return sums_array


def tally(const Py_ssize_t[::1] owner, const double[:, ::1] sums, double tolerance, double[:, ::1] results):
    """Add the panels of each row into results (log value, relative error), and mark those to be split."""
    cdef Py_ssize_t p, row, n = results.shape[1]
    split_array = np.zeros(owner.shape[0], np.uint8)
    cdef unsigned char[::1] split = split_array
    cdef double[:, ::1] totals = np.zeros((5, n))  # log scale, integral, error, error that stays, panels
    cdef double unit, allowed, error
    with nogil:
        totals[0, :] = -INFINITY
        for p in range(owner.shape[0]):
            totals[0, owner[p]] = fmax(totals[0, owner[p]], sums[0, p])
            totals[4, owner[p]] += 1
        for p in range(owner.shape[0]):
            row = owner[p]
            if sums[0, p] > -INFINITY:
                unit = exp(sums[0, p] - totals[0, row])
                totals[1, row] += unit * sums[1, p]
                totals[2, row] += unit * sums[2, p]
                totals[3, row] += unit * sums[3, p]
        for p in range(owner.shape[0]):
            row = owner[p]
            allowed = 0.5 * tolerance * totals[1, row]
            if totals[2, row] > allowed + totals[3, row] and sums[2, p] > sums[3, p]:
                split[p] = exp(sums[0, p] - totals[0, row]) * sums[2, p] * totals[4, row] > allowed
        for row in range(n):
            if totals[4, row]:
                results[0, row] = totals[0, row] + log(totals[1, row])
                error = totals[2, row] + totals[3, row]
                results[1, row] = error / totals[1, row] if error else 0
    return split_array.view(bool)

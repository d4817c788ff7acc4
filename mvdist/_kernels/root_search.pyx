"""The steps of the root search in _search/inverse.py, for n rows at once.

An evaluation arrives as three rows: how far the probit is past its target, the error of that, and a
number that is 0 unless the method was random.
"""

import numpy as np

from libc.math cimport INFINITY, NAN, exp, fabs, floor, hypot, isnan, log2

cdef double SPAN = 0.15  # the change in probit over which the slope is taken
cdef double WIDEST = 30.0  # span in u
cdef double EXACT = 1e-11  # in u, where a deterministic search stops
cdef double FINE = 4e-5  # in u; with no tolerance given, such an error never earns a warning
cdef double TIGHTEST = 1e-14  # rtol for an evaluation
cdef double REACH = 660.0  # in u; exp(u) must leave room for the problem's own units

cdef enum:
    MISS, ERROR, RANDOM


cdef struct Row:
    double start
    double u
    double error  # in u
    double low  # the bracket
    double high
    double span  # between the three loose evaluations; 0 once the root is located
    double slope  # of the probit in u
    double doubt  # the slope's relative error
    double bend  # the slope's relative change for a unit of u
    double tolerance
    double shortfall  # the error of the last evaluation, if no better one is to be had
    double last_u  # the last accurate evaluation
    double last_miss
    double last_error
    bint random
    bint coarse  # a deterministic method's default accuracy was not enough


# Far out the probits are infinite, and their NaN differences must reach the tests that refuse a step.
cdef inline double most(double a, double b) noexcept:
    return a if a > b or isnan(a) else b


cdef inline double least(double a, double b) noexcept:
    return a if a < b or isnan(a) else b


cdef inline double clip(double x, double low, double high) noexcept:
    return least(most(x, low), high)


cdef void narrow(Row* row, double u, double miss, double error) noexcept:
    if miss < -2 * error:
        row.low = most(row.low, u)
    if miss > 2 * error:
        row.high = least(row.high, u)


cdef bint move(Row* row, double step, double miss) noexcept:
    """Take the step if it stays in the bracket, else halve or widen that. Returns whether it was taken."""
    cdef double reach = 1 + fabs(row.u - row.start)
    cdef bint inside = row.low <= row.u + step <= row.high and fabs(step) <= 2 * reach
    if inside:
        row.u += step
    elif row.high - row.low < INFINITY:
        row.u = (row.low + row.high) / 2
    else:
        row.u += 2 * reach * ((miss < 0) - (miss > 0))
    row.u = clip(row.u, -REACH, REACH)
    return inside


cdef bint pinned(Row* row) noexcept:
    """Whether the bracket has closed, as it does on a jump in the probability."""
    if not row.high - row.low < 1e-14 * fabs(row.u) + 1e-22:
        return False
    row.error = 0
    return True


cdef void halley(Row* row, const double* misses, const double* errors) noexcept:
    """A step from three evaluations. The root is located once it rests between them."""
    cdef double width = row.high - row.low
    cdef double h = row.span, miss = misses[1], rise = misses[2] - misses[0]
    cdef double slope = rise / (2 * h), bend = 2 * (misses[2] - 2 * miss + misses[0]) / rise / h
    cdef double step = -miss / slope, noise = hypot(errors[0], errors[2]) / rise, suited = WIDEST
    cdef int k
    for k in range(3):
        narrow(row, row.u + (k - 1) * h, misses[k], errors[k])
    step /= clip(1 + step * bend / 2, 0.5, 2)
    cdef bint taken = move(row, step if slope > 0 else NAN, miss)
    row.slope, row.bend = slope * exp(clip(step * bend, -1, 1)), fabs(bend)
    row.doubt = noise + (bend * h) ** 2 + fabs(step) * (row.bend / 4 + noise / h)
    row.error = errors[1] / slope + fabs(step) * row.doubt
    # Noise calls for a wide span, and a kink or a nearby edge of the support for a narrow one.
    if 0 < slope < INFINITY:
        suited = least(most(SPAN, 8 * errors[1]) / slope, WIDEST)
    cdef bint kinked = fabs(miss) < 1 and not fabs(bend * h) < 0.5 + 4 * noise
    row.span = least(h / 4 if kinked else least(suited, 4 * h), 2 * most(row.high - row.low, 1e-24))
    if pinned(row) or (taken and not kinked and fabs(step) < h and noise < 0.25):
        row.span = 0
    elif row.high - row.low == width < FINE:  # at an edge of the support, rounding can hide the root's side
        row.span, row.error = 0, width


cdef void secant(Row* row, double miss, double error) noexcept:
    """A step from one evaluation, on the slope from the last two if that is surer than the one it has."""
    cdef double gone = row.u - row.last_u, rise = miss - row.last_miss, slope = rise / gone
    cdef double noise = (error + row.last_error) / fabs(rise), doubt = noise + row.bend * fabs(gone)
    cdef double gap = fabs(row.slope - slope) / most(row.slope, slope)
    # Near an edge of the support the probit has a cliff, and a slope taken across it is wrong past its doubt.
    cdef bint refuted = gap > row.doubt + doubt, far = fabs(miss) > SPAN + 2 * error
    cdef bint stalled = noise < 0.25 and fabs(miss) > fabs(row.last_miss) / 2
    narrow(row, row.u, miss, error)
    if 0 < slope < INFINITY:
        if refuted:
            row.bend, doubt = gap / fabs(gone), noise + gap
        if doubt < row.doubt or refuted or stalled:
            row.slope, row.doubt = slope, doubt
    row.last_u, row.last_miss, row.last_error = row.u, miss, error
    cdef double step = -miss / row.slope, drift = fabs(step) * (row.doubt + row.bend * fabs(step))
    if far and stalled and row.high - row.low < INFINITY:
        step = NAN
    row.error = error / row.slope + drift if move(row, step, miss) else row.high - row.low
    if far:
        row.error = most(row.error, row.high - row.low)
    pinned(row)


cdef class Search:
    cdef bytearray memory
    cdef Row* rows
    cdef const double[::1] per_log  # the derivative of the probit by the log of the probability, at the root
    cdef readonly bint endless  # whether a root lies beyond reach

    def __init__(self, const double[:] start, const double[::1] per_log):
        cdef Py_ssize_t i
        cdef Row* row
        self.memory, self.per_log = bytearray(start.shape[0] * sizeof(Row)), per_log
        self.rows = <Row*><char*>self.memory
        for i in range(start.shape[0]):
            row = self.rows + i
            row.start, row.u, row.error = start[i], clip(start[i], -REACH, REACH), INFINITY
            row.low, row.high, row.span = -INFINITY, INFINITY, SPAN / 3
            row.slope, row.doubt, row.last_u = 1, 1, NAN

    def roots(self):
        """Each row's u, and its error."""
        cdef Py_ssize_t i
        result = np.empty((2, self.per_log.shape[0]))
        cdef double[:, ::1] out = result
        for i in range(out.shape[1]):
            out[0, i], out[1, i] = self.rows[i].u, self.rows[i].error
        return result

    def adopt(self, Py_ssize_t i, double u, double error, double slope, double doubt, double bend):
        """Take a row as located by a guess, which no evaluation has confirmed."""
        cdef Row* row = self.rows + i
        row.start = row.u = clip(u, -REACH, REACH)
        row.error, row.slope, row.doubt, row.bend = error, slope, doubt, bend
        row.span, row.random = 0, True

    def probes(self):
        """The rows that are not yet located, three times each, and the u at which to evaluate them."""
        cdef Py_ssize_t i, k, count = 0, size = 3 * self.per_log.shape[0]
        rows_array, u_array = np.empty(size, np.intp), np.empty(size)
        cdef Py_ssize_t[::1] rows = rows_array
        cdef double[::1] u = u_array
        for i in range(self.per_log.shape[0]):
            for k in range(3 if self.rows[i].span != 0 else 0):
                rows[count], u[count] = i, self.rows[i].u + (k - 1) * self.rows[i].span
                count += 1
        return rows_array[:count], u_array[:count]

    def locate(self, const Py_ssize_t[::1] rows, const double[:, ::1] found):
        """Take in the evaluations at the probes."""
        cdef Py_ssize_t k
        cdef Row* row
        for k in range(0, rows.shape[0], 3):
            row = self.rows + rows[k]
            halley(row, &found[MISS, k], &found[ERROR, k])
            row.random = found[RANDOM, k + 1] != 0
            self.endless |= row.low >= REACH or row.high <= -REACH

    def needs(self, const double[:] tolerances, bint explicit, double loosest):
        """The rows that miss their tolerance in u, by the rtol of their next evaluation; 1 is the default."""
        cdef Py_ssize_t i
        cdef Row* row
        cdef double tolerance, stride, wanted
        cdef dict groups = {}
        for i in range(self.per_log.shape[0]):
            row = self.rows + i
            row.tolerance = tolerance = tolerances[i]
            if row.error <= most(tolerance if row.random else least(tolerance, EXACT), 1.5 * row.shortfall):
                continue
            # The last step is as doubtful as the slope, so a long one needs a stage before it.
            stride = 2 * row.error * row.doubt
            if stride < tolerance:
                wanted = most(0.95 * tolerance - stride / 3, 0.6 * tolerance)
            else:
                wanted = most(0.4 * tolerance / row.doubt, tolerance / 2)
            wanted *= row.slope / self.per_log[i]
            wanted = least(wanted, loosest) if wanted > TIGHTEST else TIGHTEST
            # Rounding to quarter octaves lets rows share a call.
            wanted = 2 ** (floor(4 * log2(wanted)) / 4) if row.random or row.coarse or explicit else 1
            groups.setdefault(wanted, []).append(i)
        return groups

    def refine(self, const Py_ssize_t[::1] rows, const double[:, ::1] found, double rtol, bint fixed):
        """Take in the evaluations that these rows asked for."""
        cdef Py_ssize_t k
        cdef Row* row
        cdef double known
        for k in range(rows.shape[0]):
            row = self.rows + rows[k]
            secant(row, found[MISS, k], found[ERROR, k])
            row.random = found[RANDOM, k] != 0
            # Where no step could be taken, the same evaluation would only be asked for again.
            known = row.error if row.u == row.last_u else found[ERROR, k] / row.slope
            if fixed or rtol <= TIGHTEST or found[ERROR, k] > 1.05 * rtol * self.per_log[rows[k]]:
                row.shortfall = known
            elif row.random:
                row.shortfall = 0
            elif rtol < 1:
                row.shortfall = least(known, row.tolerance / 1.5)
            else:
                row.coarse = known > most(row.tolerance / 1.5, FINE)
                row.shortfall = 0 if row.coarse else known
            self.endless |= row.low >= REACH or row.high <= -REACH

"""The books of a randomised run: which points to evaluate next, the error so far, and when to stop."""

import numpy as np

from libc.math cimport INFINITY, NAN, exp, fabs, isnan, log, log1p, sqrt
from libc.stdint cimport int64_t, uint64_t

from .lanes cimport BLOCK
from .layouts cimport ERROR, FIELDS, LOG_VALUE, N_EVALS, REL_ERROR, STD_ERROR, VALUE
from .points cimport scramble

cdef enum:  # the columns of Sampler.terms
    LOG_SCALE, RELATIVE_BIAS, ABSOLUTE_BIAS, PEAK

cdef enum:
    GIVE_UP = 8  # without a hit by this fraction of the budget, the rest would bring too few
    ROW_PIECES = 64
    STEP_JOBS = 1 << 18

cdef double UNSEEN = 4.6  # an event of probability 4.6 / N escapes N points once in a hundred runs
cdef double FIRST_CAUTION = 1.25  # the first round has nothing to be compared with


cdef class Ledger:
    cdef readonly object table, active, waiting, forecast
    cdef readonly int64_t points  # in the last list of jobs, of which none counts for less than a block
    cdef double[:, ::1] out, totals
    cdef const double[:, ::1] terms
    cdef const double[:, :, ::1] hidden
    cdef int64_t[::1] done, target
    cdef unsigned char[::1] going, paused
    cdef double[::1] needed, earlier
    cdef int64_t most, piece
    cdef Py_ssize_t served  # the rows that the last list of jobs reached
    cdef uint64_t key
    cdef double atol, rtol, quantile, rate
    cdef bint explicit, flipped

    def __init__(
        self, terms, hidden, flipped, rate, atol, rtol, explicit, key, replicates, quantile, first, most,
        piece,
    ):
        count = len(terms)
        self.terms, self.hidden, self.flipped, self.rate = terms, hidden, flipped, rate
        self.atol, self.rtol, self.explicit = atol, rtol, explicit
        self.key, self.quantile, self.most, self.piece = key, quantile, most, piece
        self.out = self.table = np.zeros((FIELDS, count))
        self.done = np.zeros(count, np.int64)
        self.going = self.active = np.empty(count, np.uint8)
        self.paused = self.waiting = np.zeros(count, np.uint8)  # rows that a rival run is serving
        self.needed = self.forecast = np.zeros(count)
        self.earlier = np.zeros(count)
        self.target, self.totals = np.empty(count, np.int64), np.zeros((count, replicates))
        self.going[:], self.target[:] = True, first

    cdef inline bint runs(self, Py_ssize_t row) noexcept nogil:
        return self.going[row] and not self.paused[row]

    cdef inline void mark(self, int64_t* marks, Py_ssize_t row) noexcept nogil:
        # Where a row's next points start, pause and stop. The pause, at half the target, shows how fast
        # the error falls. A distant target takes several steps, so that the list of jobs stays short.
        cdef int64_t done = self.done[row], half = self.target[row] // 2, stride = ROW_PIECES * self.piece
        marks[0], marks[2] = done, min(self.target[row], (done // stride + 1) * stride)
        marks[1] = half if 0 < done < half < marks[2] else done

    cdef inline int64_t pieces(self, int64_t start, int64_t stop) noexcept nogil:
        return (stop - start + self.piece - 1) // self.piece

    def jobs(self):
        """(row, key, start, stop) for each piece of the next round. They depend on no other row."""
        cdef Py_ssize_t row, replicate, stage, count = 0, replicates = self.totals.shape[1]
        cdef int64_t start
        cdef int64_t[3] marks
        self.served = 0
        while self.served < self.going.shape[0] and count * replicates < STEP_JOBS:
            if self.runs(self.served):
                self.mark(marks, self.served)
                count += self.pieces(marks[0], marks[1]) + self.pieces(marks[1], marks[2])
            self.served += 1
        result = np.empty((count * replicates, 4), np.int64)
        cdef int64_t[:, ::1] job = result
        count, self.points = 0, 0
        with nogil:
            for row in range(self.served):
                self.mark(marks, row)
                for stage in range(2 * self.runs(row)):
                    for replicate in range(replicates):
                        start = marks[stage]
                        while start < marks[stage + 1]:
                            job[count, 0], job[count, 1] = row, <int64_t>scramble(self.key, replicate)
                            job[count, 2], job[count, 3] = start, min(start + self.piece, marks[stage + 1])
                            self.points += max(job[count, 3] - start, BLOCK)
                            start += self.piece
                            count += 1
        return result

    def record(self, const double[::1] sums):
        """Take the sum for each job, and plan the next round. Returns whether there is one."""
        cdef Py_ssize_t row, replicate, stage, _, at = 0
        cdef int64_t[3] marks
        cdef double mean = 0, spread = 0
        cdef bint more = self.served < self.going.shape[0]
        with nogil:
            for row in range(self.served):
                if not self.runs(row):
                    continue
                self.mark(marks, row)
                for stage in range(2):
                    for replicate in range(self.totals.shape[1]):
                        for _ in range(self.pieces(marks[stage], marks[stage + 1])):
                            self.totals[row, replicate] += sums[at]
                            at += 1
                    mean, spread = self.moments(row, max(marks[stage + 1], 1))
                    if marks[stage + 1] == self.target[row] // 2:
                        self.earlier[row] = spread
                self.done[row] = marks[2]
                if marks[2] < self.target[row]:
                    more = True
                    continue
                if self.out[N_EVALS, row]:  # a standard error that falls unusually fast may be luck
                    self.judge(row, mean, spread, max(spread, self.earlier[row] * 0.6 * 2 ** -self.rate))
                else:
                    self.judge(row, mean, spread, spread * (FIRST_CAUTION if marks[2] < self.most else 1))
                more |= self.going[row]
        return more

    cdef (double, double) moments(self, Py_ssize_t row, int64_t points) noexcept nogil:
        cdef Py_ssize_t k, count = self.totals.shape[1]
        cdef double mean = 0, squares = 0
        for k in range(count):
            mean += self.totals[row, k] / count
        if count == 1:
            return mean / points, NAN
        for k in range(count if mean else 0):
            squares += (self.totals[row, k] / mean - 1) ** 2
        return mean / points, fabs(mean) / points * sqrt(squares / count / (count - 1))

    cdef double unseen(self, Py_ssize_t row, double mean, double evals) noexcept nogil:
        # What the replicates cannot show, because none of them may have met it.
        cdef Py_ssize_t k
        cdef double bound = UNSEEN * self.terms[row, PEAK] / evals, known = 0
        if not mean > 0:
            return max(bound, UNSEEN / evals)
        if self.hidden is None:
            return bound
        for k in range(self.hidden.shape[1]):
            known += self.hidden[row, k, 0] * exp(-0.25 * evals * self.hidden[row, k, 1])
        return min(bound, known)

    cdef void judge(self, Py_ssize_t row, double mean, double spread, double cautious) noexcept nogil:
        cdef double evals = <double>self.done[row] * self.totals.shape[1]
        cdef double log_scale = self.terms[row, LOG_SCALE], scale = exp(log_scale)
        cdef double bias = fabs(mean) * self.terms[row, RELATIVE_BIAS] + self.terms[row, ABSOLUTE_BIAS]
        cdef double unseen = self.unseen(row, mean, evals), seen = self.quantile * cautious
        cdef double noise = sqrt(seen * seen + unseen * unseen) if seen > 1e-150 else seen + unseen
        cdef double log_value = log_scale + log(mean) if mean > 0 else -INFINITY
        cdef double per_unit = 1 / mean if mean > 0 else INFINITY, allowed, excess
        log_value = 0 if log_value > 0 else log_value
        if self.flipped:
            log_value = log1p(-exp(log_value))
            per_unit = exp(log_scale - log_value)
            bias += 2.3e-16 / max(scale, 1e-300)
            scale = max(scale, 1e-300)
        self.out[VALUE, row], self.out[LOG_VALUE, row] = exp(log_value), log_value
        self.out[ERROR, row], self.out[REL_ERROR, row] = (noise + bias) * scale, (noise + bias) * per_unit
        self.out[STD_ERROR, row], self.out[N_EVALS, row] = spread * scale, evals
        if self.totals.shape[1] > 1 and not self.out[ERROR, row] <= 1:
            self.out[ERROR, row] = 1
        if self.totals.shape[1] > 1 and isnan(self.out[REL_ERROR, row]):  # from 0 * inf
            self.out[REL_ERROR, row] = INFINITY
        if isnan(mean) or mean == INFINITY:
            self.out[VALUE, row] = self.out[LOG_VALUE, row] = NAN
            self.out[ERROR, row], self.out[REL_ERROR, row] = 1, INFINITY
            self.going[row], self.needed[row] = False, INFINITY
            return
        allowed = self.atol / scale if self.atol else 0
        if self.explicit:
            allowed = max(allowed, self.rtol / per_unit)
        else:
            allowed = min(allowed, self.rtol / per_unit)
        # Once the noise is far under the bias, more points cannot help.
        excess = noise / max(0.999 * allowed - bias, 0.1 * bias, 1e-300)
        self.needed[row] = evals * (excess ** (1 / self.rate) - 1) if bias < allowed else INFINITY
        self.going[row] = excess > 1 and self.done[row] < (self.most if mean > 0 else self.most // GIVE_UP)
        # Leap as if the error fell faster than it is expected to, so as not to overshoot.
        self.target[row] = 2 * self.done[row]
        while self.target[row] < min(0.7 * excess ** (0.8 / self.rate), 16.0) * self.done[row]:
            self.target[row] *= 2
        self.target[row] = min(max(self.target[row], BLOCK), self.most)

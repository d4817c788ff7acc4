"""Box probabilities of a Gaussian Markov chain, by Nystrom's method: see _methods/markov.py."""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, M_PI, NAN, ceil, exp, fabs, log, sqrt

from mvdist._kernels.interrupt import poll

from mvdist._kernels.lanes cimport exp_lane, larger, smaller
from mvdist._kernels.masses cimport bounded, tail_lane

cdef enum:
    LANES = 8  # every Gauss rule has a multiple of this many nodes
    PANEL = 64  # the longest rule
    LEVELS = 7
    MOST_NODES = 2000000

cdef double ROOT = sqrt(2 * M_PI)
cdef double PAIR_COST = 1.5  # nanoseconds for one entry of a transition kernel


cdef class Chain:
    """One row at a time, with signs flipped so that no step is negative."""

    cdef Py_ssize_t m
    cdef const double[:, :, ::1] rules
    cdef double[::1] lower, upper, width, steps, sds, precision
    cdef double[::1] mode, tilt, sides, ratios  # sides is -1 or 1 where the mode is on a limit
    cdef double[::1] starts, lengths, counts
    cdef double[:, ::1] grid  # nodes, weights and values of two neighbouring variables
    cdef double log_peak, nearest, work, n_evals

    def __init__(self, Py_ssize_t m, rules):
        self.m, self.rules, self.grid = m, rules, np.empty((6, 4 * PANEL))
        (
            self.lower, self.upper, self.width, self.steps, self.sds, self.precision, self.mode, self.tilt,
            self.sides, self.ratios, self.starts, self.lengths, self.counts,
        ) = np.zeros((13, m))

    cdef void load(
        self, const double* lower, const double* upper, const double* width, const Py_ssize_t* order,
        const double* steps,
    ) noexcept nogil:
        cdef Py_ssize_t i
        cdef bint flipped = False
        self.nearest, self.n_evals, self.log_peak = INFINITY, 0, 0
        for i in range(self.m):
            self.lower[i] = bounded(-upper[order[i]] if flipped else lower[order[i]])
            self.upper[i] = bounded(-lower[order[i]] if flipped else upper[order[i]])
            self.width[i], self.steps[i] = width[order[i]], fabs(steps[i])
            self.sds[i] = sqrt((1 - steps[i]) * (1 + steps[i]))
            self.precision[i] = (steps[i] / self.sds[i]) ** 2 + (1 / self.sds[i - 1] ** 2 if i else 1)
            self.nearest = smaller(self.nearest, larger(0, smaller(self.upper[i], -self.lower[i])))
            self.mode[i], self.tilt[i], self.sides[i] = 0, 0, 0
            flipped ^= steps[i] < 0

    cdef void interpolate(self) noexcept nogil:
        """The likeliest path through the limits marked in `sides`, with its gradient and log density."""
        cdef Py_ssize_t i
        cdef double link, pivot, innovation
        for i in range(self.m):
            if self.sides[i]:
                self.ratios[i], self.mode[i] = 0, self.lower[i] if self.sides[i] < 0 else self.upper[i]
                continue
            link = self.steps[i - 1] / self.sds[i - 1] ** 2 if i else 0
            pivot = self.precision[i] - (link * self.ratios[i - 1] if i else 0)
            self.ratios[i] = self.steps[i] / self.sds[i] ** 2 / pivot
            self.mode[i] = link * self.mode[i - 1] / pivot if i else 0
        for i in range(self.m - 2, -1, -1):
            self.mode[i] += self.ratios[i] * self.mode[i + 1]
        self.tilt[0], self.log_peak = self.mode[0], -0.5 * self.mode[0] ** 2
        for i in range(self.m - 1):
            innovation = (self.mode[i + 1] - self.steps[i] * self.mode[i]) / self.sds[i]
            self.log_peak -= 0.5 * innovation * innovation
            self.tilt[i + 1] = innovation / self.sds[i]
            self.tilt[i] -= self.steps[i] * self.tilt[i + 1]

    cdef bint find_mode(self) noexcept nogil:
        """The box's likeliest point, by an active set. Against cycles, late rounds only add or release."""
        cdef Py_ssize_t i, attempt, changes
        cdef double slack
        for attempt in range(100 + min(4 * self.m, 10000000 // self.m)):
            self.interpolate()
            changes = 0
            for i in range(self.m):
                slack = 1e-6 / sqrt(self.precision[i])
                if not self.sides[i] and not self.lower[i] - slack <= self.mode[i] <= self.upper[i] + slack:
                    self.sides[i], self.tilt[i] = -1 if self.mode[i] < self.lower[i] else 1, 0
                    changes += 1
            if attempt < 10 or not changes:
                for i in range(self.m):
                    if self.sides[i] * self.tilt[i] > 1e-3:
                        self.sides[i] = 0
                        changes += 1
            if not changes:
                return True
        return False

    cdef double plan(self, double depth, int level, bint complement) noexcept nogil:
        """Set each variable's window about the mode, its nodes, and `work`. Return the most nodes."""
        cdef Py_ssize_t i
        cdef double low, high, pull, reach, nodes, panels, most = 0
        self.work = 0
        for i in range(self.m):
            low, high = self.lower[i] - self.mode[i], self.upper[i] - self.mode[i]
            # The neighbours' limits push a variable off its own, by about its conditional deviation.
            pull = larger(0, fabs(self.tilt[i]) - 2 * sqrt(self.precision[i]))
            reach = 2 * depth / (pull + sqrt(pull * pull + 2 * depth))
            if complement:
                reach = sqrt(self.nearest * self.nearest + 2 * depth)
            if self.width[i] < reach:
                self.starts[i], self.lengths[i] = -self.width[i] if self.sides[i] > 0 else low, self.width[i]
            else:
                self.starts[i] = larger(low, -reach)
                self.lengths[i] = larger(0, smaller(high, reach) - self.starts[i])
            nodes = 0.25 * self.lengths[i] * sqrt(2 * depth * self.precision[i])
            panels = ceil(larger(nodes, 1) / (PANEL - 2 * LANES))
            nodes += panels * (3 + 2 * level) + 0.5 * sqrt(depth * fabs(self.tilt[i]) * self.lengths[i])
            panels = ceil(nodes / PANEL)
            self.counts[i] = panels * LANES * ceil(nodes / (panels * LANES))
            most = larger(most, self.counts[i])
            if i:
                reach = 2 * sqrt(2 * depth) * self.sds[i - 1] / (self.steps[i - 1] * self.lengths[i])
                self.work += PAIR_COST * self.counts[i - 1] * (2 * LANES + self.counts[i] * smaller(reach, 1))
        return most

    cdef Py_ssize_t place(self, Py_ssize_t i, double* nodes, double* weights) noexcept nogil:
        """Composite Gauss nodes for variable i; the weights have the tilt but not the window's length."""
        cdef Py_ssize_t count = <Py_ssize_t>self.counts[i], panels = (count + PANEL - 1) // PANEL, p, j
        cdef Py_ssize_t size = count // panels
        cdef const double* unit_nodes = &self.rules[size // LANES - 1, 0, 0]
        cdef const double* unit_weights = &self.rules[size // LANES - 1, 1, 0]
        cdef double start = self.starts[i], length = self.lengths[i] / panels, tilt = self.tilt[i]
        for p in range(panels):
            for j in range(size):
                nodes[p * size + j] = start + length * (p + unit_nodes[j])
                weights[p * size + j] = unit_weights[j] / panels
        for j in range(count):
            weights[j] *= exp_lane(-tilt * nodes[j])
        self.n_evals += count
        return count

    cdef double sweep(self, double depth, bint complement) except? -1 nogil:
        """The log probability. A node holds its weight times P(the earlier variables are inside | it)."""
        cdef Py_ssize_t i, j, count = 0, before
        cdef double* nodes
        cdef double* values
        cdef double* weights = &self.grid[4, 0]
        cdef double* terms = &self.grid[5, 0]
        cdef double square = self.nearest * self.nearest, log_scale = 0, total, since_poll = 0
        cdef double escaped = tail_lane(self.upper[0], square) + tail_lane(-self.lower[0], square)
        for i in range(self.m - complement):
            nodes, values, before = &self.grid[i % 2, 0], &self.grid[2 + i % 2, 0], count
            count = self.place(i, nodes, weights)
            for j in range(count):
                values[j] = i == 0
            if i:
                transit(
                    &self.grid[1 - i % 2, 0], &self.grid[3 - i % 2, 0], before, nodes, values, count,
                    self.steps[i - 1], self.sds[i - 1], sqrt(2 * depth),
                )
            for j in range(count):
                values[j] *= weights[j]
            total = add(values, count)
            if not total * self.lengths[i] > 0:
                return 0 if complement else NAN
            log_scale += log(total) + log(self.lengths[i] / (ROOT * self.sds[i]))
            for j in range(count):
                values[j] *= 1 / total
            if complement:
                escapes(
                    nodes, values, count, self.steps[i], self.sds[i], self.lower[i + 1], self.upper[i + 1],
                    square, terms,
                )
                escaped += add(terms, count) * exp(log_scale) * self.sds[i]
            since_poll += count
            if since_poll > 100000:
                since_poll = 0
                with gil:
                    poll()
        if complement:
            return log(escaped) - 0.5 * square
        for j in range(count):
            terms[j] = values[j] * exp_lane(-0.5 * nodes[j] * nodes[j])
        return self.log_peak + log_scale + log(add(terms, count))

    cdef int refine(self, double tolerance, bint complement, double budget, double[:] result) except -1 nogil:
        """Widen the windows and thicken the nodes until two sweeps agree."""
        cdef double depth = 1 + log(self.m / tolerance), most, value, rounding
        cdef int level
        if not complement and not self.find_mode():
            return 0
        for level in range(LEVELS):
            most = self.plan(depth, level, complement)
            budget -= self.work
            if not (most <= MOST_NODES and budget >= (self.work if level == 0 else 0)):
                break
            if most > self.grid.shape[1]:
                with gil:
                    self.grid = np.empty((6, <Py_ssize_t>most))
            value = self.sweep(depth, complement)
            if not fabs(value) < INFINITY:
                break
            rounding = DBL_EPSILON * (8 * fabs(value) + 16 * self.m + most)
            if level:
                result[1] = fabs(value - result[0]) + rounding + self.m * exp(-depth)
            result[0], result[2] = value, self.n_evals
            if result[1] <= tolerance + 2 * rounding:
                break
            depth *= 1.25
        return 0


cdef inline double add(const double* terms, Py_ssize_t count) noexcept nogil:
    cdef double partial[LANES]
    cdef Py_ssize_t i, j
    for j in range(LANES):
        partial[j] = 0
    for i in range(count // LANES):
        for j in range(LANES):
            partial[j] += terms[i * LANES + j]
    for j in range(1, LANES):
        partial[0] += partial[j]
    return partial[0]


cdef void transit(
    const double* sources, const double* masses, Py_ssize_t n_sources, const double* targets, double* values,
    Py_ssize_t n_targets, double step, double sd, double reach,
) noexcept nogil:
    """values += sum of mass * exp(-((source - step target) / sd)^2 / 2), over the pairs within reach."""
    cdef Py_ssize_t j, k, first = 0, stop = 0
    cdef double source, mass, gap, rate = -0.5 / (sd * sd)
    for k in range(n_sources):
        source, mass = sources[k], masses[k]
        if mass < 1e-100:  # subnormal products are slow
            continue
        while first < n_targets and step * targets[first + LANES - 1] < source - reach * sd:
            first += LANES
        while stop < n_targets and step * targets[stop] <= source + reach * sd:
            stop += LANES
        for j in range(first, stop):
            gap = source - step * targets[j]
            values[j] += mass * exp_lane(rate * gap * gap)


cdef void escapes(
    const double* nodes, const double* values, Py_ssize_t count, double step, double sd, double lower,
    double upper, double square, double* terms,
) noexcept nogil:
    """values * exp((square - node^2) / 2) * P(the next variable is outside | node)."""
    cdef Py_ssize_t j
    cdef double above, below, least, scale = 1 / sd
    for j in range(count):
        above, below = (upper - step * nodes[j]) * scale, (step * nodes[j] - lower) * scale
        least = larger(0, smaller(above, below)) ** 2
        terms[j] = (tail_lane(above, least) + tail_lane(below, least)) * values[j] * exp_lane(
            0.5 * (square - nodes[j] * nodes[j] - least)
        )


def solve(
    const double[:, ::1] lower, const double[:, ::1] upper, const double[:, ::1] width,
    const Py_ssize_t[:, ::1] order, const double[:, ::1] steps, const Py_ssize_t[::1] which, rules,
    double tolerance, bint complement, double budget,
):
    """(3, n): the log value, relative error and nodes of each row. rules[k] is Gauss's of 8 (k + 1) nodes."""
    cdef Py_ssize_t row
    results_array = np.zeros((3, lower.shape[0]))
    cdef double[:, ::1] results = results_array
    cdef Chain chain = Chain(lower.shape[1], rules)
    for row in range(lower.shape[0]):
        poll()
        with nogil:
            results[1, row] = INFINITY
            chain.load(
                &lower[row, 0], &upper[row, 0], &width[row, 0], &order[which[row], 0], &steps[which[row], 0]
            )
            chain.refine(tolerance, complement, budget, results[:, row])
    return results_array

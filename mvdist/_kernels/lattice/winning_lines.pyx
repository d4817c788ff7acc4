# build: each instruction set
"""The chance that each contender is the largest, integrated exactly along a line of its own.

The contenders are V = loc S + shift + root z. Through each point z, contender i has the line along its
direction, on which every Vᵢ - Vⱼ is linear. So it is the largest on an interval, whose mass is a difference
of normal tails. All contenders share the point and its V.
"""

import numpy as np

from libc.math cimport INFINITY, fabs
from libc.stdint cimport int64_t, uint32_t

from mvdist._kernels.math.fits cimport scaled_tail_fit
from mvdist._kernels.math.lanes cimport BLOCK, exp_lane, larger, real, scaled_tail, smaller
from mvdist._kernels.math.product cimport TILE, multiply_tile
from mvdist._kernels.math.scale cimport log_scale_fall, logistic_block
from mvdist._kernels.math.steps cimport quantile
from mvdist._kernels.rqmc.points cimport Job, block_indices, block_sum, tent_block

from mvdist._kernels.interrupt import poll

# A contender that is a mean of others wins at one point of its line, which rounding widens by less than this.
cdef double NARROWEST = 1e-11

cdef enum:
    HALF = 64  # lanes whose limits stay in registers while every rival is met

cdef enum:  # the rows of `numbers`
    LOC, SHIFT, UNIT, RISE


def multipliers(
    const double[:, ::1] heights,
    const double[:, ::1] inverse_sd,
    const double[:, ::1] limits,
    double[:, ::1] hazards,
    double[:, ::1] curvatures,
):
    """Fill the last two with the slope of log Φ and minus its curvature, at each scaled lead less its limit.

    The lead of contender i over j is heights[i, i] - heights[i, j], times inverse_sd[i, j].
    """
    cdef Py_ssize_t i, j, m = heights.shape[0]
    cdef double u, bell, tail, hazard, top
    with nogil:
        for i in range(m):
            top = heights[i, i]
            for j in range(m):
                u = smaller((top - heights[i, j]) * inverse_sd[i, j] - limits[i, j], 20.0)
                bell = exp_lane(-0.5 * u * u) if u > 0.0 else 1.0
                tail = scaled_tail(fabs(u))
                hazard = 0.3989422804014327 * bell / (1.0 - bell * tail if u > 0.0 else tail)
                hazards[i, j] = hazard
                curvatures[i, j] = smaller(larger(hazard * (hazard + u), 0.0), 1.0)


cdef inline bint interval(
    double* low, double* high, const real* values, const real* place, const real* reciprocal, Py_ssize_t i,
    Py_ssize_t m,
) noexcept nogil:
    # Where on its line contender i is the largest, if the point is at `place`. Returns whether it has an end.
    cdef real[HALF] own, start, stop
    cdef real factor, step
    cdef const real* rival
    cdef Py_ssize_t j, half
    cdef bint ends = False
    cdef int lane
    for half in range(BLOCK // HALF):
        for lane in range(HALF):
            own[lane], start[lane], stop[lane] = values[i * BLOCK + half * HALF + lane], -1e30, 1e30
        for j in range(m):
            factor, rival = reciprocal[j], values + j * BLOCK + half * HALF
            if factor > 0:
                for lane in range(HALF):
                    step = (rival[lane] - own[lane]) * factor
                    start[lane] = step if step > start[lane] else start[lane]
            elif factor < 0:
                ends = True
                for lane in range(HALF):
                    step = (rival[lane] - own[lane]) * factor
                    stop[lane] = step if step < stop[lane] else stop[lane]
        for lane in range(HALF):
            low[half * HALF + lane] = <double>start[lane] + place[half * HALF + lane]
            high[half * HALF + lane] = <double>stop[lane] + place[half * HALF + lane]
    return ends


cdef inline void masses(
    double* mass, double* moment, double* excess, const double* low, const double* high, bint ends
) noexcept nogil:
    # The integrals of φ(t), t φ(t) and (t² - 1) φ(t) over each interval, mirrored to lie mostly above 0.
    cdef double near, far, size, bell, tail
    cdef int lane
    for lane in range(BLOCK):
        near = larger(low[lane], -high[lane])
        size = smaller(fabs(near), 40.0)
        bell = exp_lane(-0.5 * size * size)
        tail = bell * scaled_tail_fit(size)
        mass[lane], moment[lane] = tail if near > 0.0 else 1.0 - tail, 0.3989422804014327 * bell
        excess[lane] = moment[lane] * (size if near > 0.0 else -size)
    if not ends:
        return
    for lane in range(BLOCK):
        far = larger(high[lane], -low[lane])
        size = smaller(fabs(far), 40.0)
        bell = exp_lane(-0.5 * size * size)
        tail = larger(mass[lane] - bell * scaled_tail_fit(size), 0.0)
        size = excess[lane] - 0.3989422804014327 * bell * size
        excess[lane] = size if low[lane] + NARROWEST < high[lane] else 0.0
        bell = moment[lane] - 0.3989422804014327 * bell
        bell = bell if low[lane] + high[lane] >= 0.0 else -bell
        mass[lane] = tail if low[lane] + NARROWEST < high[lane] else 0.0
        moment[lane] = bell if low[lane] + NARROWEST < high[lane] else 0.0


cdef inline double add_sums(double* out, Py_ssize_t apart, const double* terms, double unit) noexcept nogil:
    # Add the terms' sum, and those of their squares and fourth powers in this unit. Returns the first.
    cdef double[BLOCK] powers
    cdef double size, total = block_sum(terms, BLOCK)
    cdef int lane
    out[0] += total
    for lane in range(BLOCK):
        size = smaller(fabs(terms[lane]) * unit, 1e70)
        size = size if size > 1e-70 else 0.0  # subnormal numbers are slow
        powers[lane] = size * size
    out[apart] += block_sum(&powers[0], BLOCK)
    for lane in range(BLOCK):
        powers[lane] *= powers[lane]
    out[2 * apart] += block_sum(&powers[0], BLOCK)
    return total


cdef struct Settings:
    Py_ssize_t m
    Py_ssize_t r
    const double* numbers
    const double* mix  # NULL for the chances
    const uint32_t* vector
    double df
    double left  # the scale of the left tail from which log S is drawn


cdef inline void draw(
    const Settings* p, const Job* job, int64_t start, const real* root, real* z, real* values, double* weight
) noexcept nogil:
    # One block of points z, with the contenders' values there and the weights of the t's scale.
    cdef uint32_t[BLOCK] index
    cdef double[BLOCK] scale, log_weight
    cdef real[BLOCK] stretch
    cdef real loc, shift
    cdef Py_ssize_t j, first = 0, rows, student = p.df < INFINITY
    cdef int lane
    block_indices(index, start)
    for lane in range(BLOCK):
        stretch[lane], weight[lane] = 1, 1
    if student:
        tent_block(&scale[0], index, p.vector, job.key, 0)
        logistic_block(scale, log_weight, p.df, p.df, p.left)
        for lane in range(BLOCK):
            weight[lane] = exp_lane(log_weight[lane] - log_scale_fall(scale[lane], p.df))
            stretch[lane] = <real>exp_lane(scale[lane])
    for lane in range(job.stop - start, BLOCK):
        weight[lane] = 0
    for j in range(p.r):
        tent_block(z + j * BLOCK, index, p.vector, job.key, j + student)
    for j in range(p.r * BLOCK):
        z[j] = quantile(z[j])
    while first < p.m:  # the root is lower triangular
        rows = min(TILE, p.m - first)
        multiply_tile(values + first * BLOCK, root + first * p.r, p.r, rows, z, min(first + rows, p.r))
        first += TILE
    for j in range(p.m):
        loc, shift = <real>p.numbers[LOC * p.m + j], <real>p.numbers[SHIFT * p.m + j]
        for lane in range(BLOCK):
            values[j * BLOCK + lane] += loc * stretch[lane] + shift


cdef inline void add_maximum(
    const Settings* p, double* out, const real* values, const double* weight, const double* won,
    const double* gain, double* square,
) noexcept nogil:
    # `gain` and `square` sum the integrals of the contenders and of their squares over their intervals, and
    # `won` is the sum of the masses less 1.
    cdef double[BLOCK] top
    cdef Py_ssize_t j
    cdef int lane
    for lane in range(BLOCK):
        top[lane] = -INFINITY
    for j in range(p.m):
        for lane in range(BLOCK):
            top[lane] = larger(top[lane], values[j * BLOCK + lane])
    for lane in range(BLOCK):
        square[lane] -= weight[lane] * top[lane] * top[lane]
        top[lane] *= weight[lane]
    out[4] += block_sum(&top[0], BLOCK)
    out[5] += block_sum(gain, BLOCK)
    out[6] += block_sum(won, BLOCK)
    out[7] += block_sum(square, BLOCK)
    for lane in range(BLOCK):
        top[lane] = p.mix[0] * top[lane] + p.mix[1] * gain[lane] + p.mix[2] * won[lane]
        top[lane] += p.mix[3] * square[lane]
    add_sums(out + 1, 1, top, p.mix[4])


cdef int add_block(
    const Settings* p, const Job* job, int64_t start, const real* root, const real* directions,
    const real* reciprocals, real* z, double* out,
) except -1 nogil:
    cdef real* values = z + p.r * BLOCK
    cdef real* places = values + p.m * BLOCK
    cdef const real* place
    cdef double[BLOCK] weight, low, high, mass, moment, excess, won, gain, square
    cdef double rise, base, part
    cdef Py_ssize_t i, m = p.m, count = min(job.stop - start, BLOCK)
    cdef int lane
    draw(p, job, start, root, z, values, weight)
    for lane in range(BLOCK):
        won[lane], gain[lane], square[lane] = -1.0 if lane < count else 0.0, 0.0, 0.0
    for i in range(m):
        if i % TILE == 0:
            multiply_tile(places, directions + i * p.r, p.r, min(TILE, m - i), z, p.r)
        if i % 1024 == 1023:
            with gil:
                poll()
        place, rise = places + i % TILE * BLOCK, p.numbers[RISE * m + i]
        masses(mass, moment, excess, low, high, interval(low, high, values, place, reciprocals + i * m, i, m))
        if p.mix == NULL:
            for lane in range(BLOCK):
                mass[lane] *= weight[lane]
            out[0] += add_sums(out + 1 + i, m, mass, p.numbers[UNIT * m + i])
            continue
        for lane in range(BLOCK):
            won[lane] += weight[lane] * mass[lane]
            base = values[i * BLOCK + lane] - rise * place[lane]
            part = base * mass[lane] + rise * moment[lane]
            gain[lane] += weight[lane] * part
            square[lane] += weight[lane] * (
                base * part + rise * (base * moment[lane] + rise * (mass[lane] + excess[lane]))
            )
    if p.mix != NULL:
        out[0] += count
        add_maximum(p, out, values, weight, won, gain, square)
    return 0


def sums(
    const real[:, ::1] root,
    const real[:, ::1] directions,
    const real[:, ::1] reciprocals,
    const double[:, ::1] numbers,
    const uint32_t[::1] vector,
    double df,
    double left,
    const double[::1] mix,
    const int64_t[:, ::1] jobs,
):
    """The sums of each job. `reciprocals[i, j]` is 1 over the slope of Vᵢ - Vⱼ along the direction of i.

    With no `mix`: the sum of all masses, then each contender's, then its squares and its fourth powers.
    With one: the count of points, and then those three sums of a blend of the point's maximum, the integral
    of each contender over its interval, the masses' sum less 1, and the like integral of the squares less the
    maximum's square; and then the sums of those four parts. The last two have the mean 0.
    The first four entries of `mix` are their coefficients, and the last is the unit of the powers.
    """
    cdef Py_ssize_t j, m = root.shape[0], r = root.shape[1]
    cdef double[::1] memory = np.empty((r + m + TILE) * BLOCK + 8)
    result = np.zeros((jobs.shape[0], 1 + 3 * m if mix is None else 8))
    cdef double[:, ::1] out = result
    cdef real* z = <real*>(&memory[0] + (-(<size_t>&memory[0]) % 64) // 8)  # on a cache line
    cdef const Job* job
    cdef int64_t start
    cdef Settings p = Settings(m, r, &numbers[0, 0], NULL, &vector[0], df, left)
    if mix is not None:
        p.mix = &mix[0]
    with nogil:
        for j in range(jobs.shape[0]):
            job = <const Job*>&jobs[j, 0]
            start = job.start
            while start < job.stop:
                add_block(&p, job, start, &root[0, 0], &directions[0, 0], &reciprocals[0, 0], z, &out[j, 0])
                start += BLOCK
    return result

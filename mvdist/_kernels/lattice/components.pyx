# build: each instruction set
"""The normal mass that slabs cut from a line, in float32 lanes: see _sampling/samplers/components.py.

With x along the line, face i reads lower[i] S ≤ x + shift[i] + head[i] @ y + rest[i] @ w ≤ upper[i] S.
A point is one draw of w, with `reuse` draws of y and S, and each of those stands for all of (±y, ±w).
Under the tent map each odd point of a lattice is the opposite of the one before, so only the even are drawn.
"""

import numpy as np

from libc.math cimport INFINITY
from libc.stdint cimport int64_t, uint32_t

from mvdist._kernels.lattice.line_ends cimport FIELDS, GROUP, LOWER, UPPER, draw, draw_scales, shorten
from mvdist._kernels.math.lanes cimport BLOCK, larger32, smaller32, upper_tail32
from mvdist._kernels.math.product cimport multiply_tile
from mvdist._kernels.rqmc.points cimport Job, block_sum, reverse_bits

from mvdist._kernels.interrupt import poll

cdef enum:
    ROWS = 24  # faces in one product
    POLL_NUMBERS = 1 << 22

FACE_GROUP = GROUP


cdef struct Field:
    Py_ssize_t m  # a multiple of GROUP
    Py_ssize_t k
    Py_ssize_t r
    Py_ssize_t reuse
    const float* head
    const float* rest
    const float* limits  # only the t has shifts
    const uint32_t* vector
    const double* series
    Py_ssize_t terms
    bint complement
    float* y
    float* w
    float* residuals  # m rows of lanes
    float* heights  # ROWS rows of lanes


cdef inline void cut_lines(
    float* up, float* down, const Field* p, const float* scales, Py_ssize_t flips, bint student
) noexcept nogil:
    cdef Py_ssize_t first = 0, rows, i, face, flip, offset
    cdef float sign
    cdef const float* heights
    cdef const float* residuals
    cdef const float* limits
    while first < p.m:
        rows = min(<Py_ssize_t>ROWS, p.m - first)
        multiply_tile(p.heights, p.head + first * p.k, p.k, rows, p.y, p.k)
        for i in range(rows // GROUP):
            face, heights = first + i * GROUP, p.heights + i * GROUP * BLOCK
            residuals, limits = p.residuals + face * BLOCK, p.limits + face * FIELDS
            for flip in range(flips):
                offset, sign = 2 * BLOCK * flip, 1 - 2 * flip
                shorten(up + offset, heights, residuals, sign, scales, limits, UPPER, student, GROUP)
                shorten(down + offset, heights, residuals, sign, scales, limits, LOWER, student, GROUP)
        first += ROWS


cdef double line_total(const Field* p, const Job* job, int64_t start, Py_ssize_t turn) noexcept nogil:
    cdef uint32_t[BLOCK] index
    cdef float[2 * BLOCK] scales
    cdef float[4 * BLOCK] up, down
    cdef float one = 1, zero = 0, outside
    cdef Py_ssize_t lane, flips = 2 if p.r else 1, student = p.terms > 0
    for lane in range(BLOCK):  # the draws that share a w are a small lattice of their own
        index[lane] = reverse_bits(<uint32_t>(2 * ((start + lane) * p.reuse + turn)))
    for lane in range(4 * BLOCK):
        up[lane] = down[lane] = INFINITY
    draw(p.y, p.k, index, p.vector, job.key, student)
    if student:
        draw_scales(&scales[0], index, p.vector, job.key, p.series, p.terms)
        cut_lines(up, down, p, scales, flips, True)
    else:
        cut_lines(up, down, p, scales, flips, False)
    for lane in range(2 * BLOCK * flips):
        outside = upper_tail32(up[lane]) + upper_tail32(down[lane])
        up[lane] = smaller32(outside, one) if p.complement else larger32(one - outside, zero)
    cdef double total = 0
    for lane in range(2 * flips):
        total += block_sum(&up[lane * BLOCK], BLOCK)
    return total / (2 * flips)


cdef double block_total(const Field* p, const Job* job, int64_t start) except -1 nogil:
    cdef uint32_t[BLOCK] index
    cdef Py_ssize_t first = 0, rows, turn, lane
    cdef double total = 0
    cdef bint large = p.m * p.r > POLL_NUMBERS
    for lane in range(BLOCK):
        index[lane] = reverse_bits(<uint32_t>(2 * (start + lane)))
    draw(p.w, p.r, index, p.vector, job.key, p.k + 1)
    while p.r and first < p.m:
        rows = min(<Py_ssize_t>ROWS, p.m - first)
        multiply_tile(p.residuals + first * BLOCK, p.rest + first * p.r, p.r, rows, p.w, p.r)
        first += ROWS
        if large:
            with gil:
                poll()
    for turn in range(p.reuse):
        total += line_total(p, job, start, turn)
    return total / p.reuse


def sums(
    const float[:, :, ::1] head,
    const float[:, :, ::1] rest,
    const float[:, :, ::1] limits,
    Py_ssize_t reuse,
    const uint32_t[::1] vector,
    const double[::1] series,
    bint complement,
    const int64_t[:, ::1] jobs,
):
    """The sum of the estimates for each job, which must be of whole blocks."""
    cdef Field p
    p.m, p.k, p.r, p.reuse, p.complement = head.shape[1], head.shape[2], rest.shape[2], reuse, complement
    p.vector, p.terms = &vector[0], series.shape[0]
    p.series = &series[0] if p.terms else NULL
    cdef float[::1] memory = np.zeros((p.k + p.r + p.m + ROWS) * BLOCK + 16, np.float32)
    result = np.zeros(jobs.shape[0])
    cdef double[::1] out = result
    cdef const Job* job
    cdef Py_ssize_t j
    cdef int64_t start
    p.y = &memory[0] + (-(<size_t>&memory[0]) % 64) // 4  # on a cache line
    p.w, p.residuals = p.y + p.k * BLOCK, p.y + (p.k + p.r) * BLOCK
    p.heights = p.residuals + p.m * BLOCK
    with nogil:
        for j in range(jobs.shape[0]):
            job = <const Job*>&jobs[j, 0]
            p.head, p.limits = &head[job.row, 0, 0], &limits[job.row, 0, 0]
            p.rest = &rest[job.row, 0, 0] if p.r else NULL
            start = job.start
            while start < job.stop:
                out[j] += block_total(&p, job, start)
                start += BLOCK
    return result

# build: each instruction set
"""The mass that each leading part of some slabs cuts from a line: see _sampling/running/lines.py.

The faces read as in components.pyx. A point is one draw of w and TURNS draws of y and S. The entries of w are
in TURNS groups, and each turn gives the groups the signs of one row of a Hadamard matrix.
"""

import numpy as np

from libc.math cimport INFINITY
from libc.stdint cimport int64_t, uint32_t

from mvdist._kernels.lattice.line_ends cimport (
    FIELDS, GROUP, LOWER, UPPER, draw, draw_scales, is_limited, shorten,
)
from mvdist._kernels.math.lanes cimport BLOCK, smaller32, upper_tail32
from mvdist._kernels.math.product cimport multiply_tile
from mvdist._kernels.math.vectors cimport unrolled
from mvdist._kernels.rqmc.points cimport Job, block_sum, reverse_bits, scramble

from mvdist._kernels.interrupt import poll

cdef enum:
    TURNS = 64
    ROWS = 12  # faces in a tile, after which every line is read
    STRIDE = (ROWS + 1) * BLOCK  # between two turns' residuals; the spare row spreads them over the cache
    LINES = 4 * BLOCK  # of a turn, for (±y, ±w)

TILE_FACES, PATTERNS = ROWS, TURNS


cdef struct Turn:
    float[2][LINES] ends  # how far each line runs towards each side
    float[2][LINES] tails  # the mass beyond
    float[2 * BLOCK] scales


cdef struct Field:
    Py_ssize_t reach
    Py_ssize_t k
    Py_ssize_t size  # of a group; with none, there is one turn
    Py_ssize_t turns
    const float* head
    const float* rest
    const float* limits
    const Py_ssize_t* close_turns
    const uint32_t* vector
    const double* series
    Py_ssize_t terms
    float* y
    float* w
    float* residuals  # of a tile, for each turn
    float* heights  # of a tile, in one turn
    Turn* lines


cdef inline unrolled combine(float* rows, Py_ssize_t step) noexcept nogil:
    # Two stages of the Walsh-Hadamard transform, across the turns of one face.
    cdef Py_ssize_t outer, inner, lane, far = step * STRIDE
    cdef float a, b, c, d
    cdef float* x
    for outer in range(TURNS // (4 * step)):
        for inner in range(step):
            x = rows + 4 * outer * far + inner * STRIDE
            for lane in range(BLOCK):
                a, b = x[lane] + x[far + lane], x[lane] - x[far + lane]
                c, d = x[2 * far + lane] + x[3 * far + lane], x[2 * far + lane] - x[3 * far + lane]
                x[lane], x[far + lane], x[2 * far + lane], x[3 * far + lane] = a + c, b + d, a - c, b - d


cdef void find_residuals(const Field* p, Py_ssize_t first) noexcept nogil:
    cdef Py_ssize_t group, face, rank = TURNS * p.size
    cdef const float* columns
    for group in range(TURNS):
        columns = p.rest + first * rank + group * p.size
        multiply_tile(p.residuals + group * STRIDE, columns, rank, ROWS, p.w + group * p.size * BLOCK, p.size)
    for face in range(ROWS):
        combine(p.residuals + face * BLOCK, 1)
        combine(p.residuals + face * BLOCK, 4)
        combine(p.residuals + face * BLOCK, 16)


cdef void find_tails(float* tails, const float* ends) noexcept nogil:
    # Within a larger function, GCC would not inline the tail, and so not vectorise this loop.
    cdef int lane
    for lane in range(LINES):
        tails[lane] = upper_tail32(ends[lane])


cdef inline unrolled cut(
    Turn* turn, const float* heights, const float* residuals, const float* limits, int side, bint student,
    int faces, int groups,
) noexcept nogil:
    # Pass so many groups of faces, and bring the tails on this side up to date.
    cdef float* ends = turn.ends[side]
    cdef const float* own
    cdef int group, flip, at
    if not is_limited(limits, side, groups * faces):
        return
    for group in range(groups):
        at, own = group * faces * BLOCK, limits + group * faces * FIELDS
        for flip in range(2):
            shorten(
                ends + 2 * BLOCK * flip, heights + at, residuals + at, 1 - 2 * flip, turn.scales, own, side,
                student, faces,
            )
    find_tails(turn.tails[side], ends)


cdef void read(float* outside, const Turn* turn) noexcept nogil:
    cdef float total
    cdef int lane, copy, line
    for lane in range(BLOCK):
        total = 0
        for copy in range(4):
            line = copy * BLOCK + lane
            total += smaller32(turn.tails[LOWER][line] + turn.tails[UPPER][line], 1)
        outside[lane] += total


cdef inline unrolled add_tile(
    double* sums, double* shown, const Field* p, Py_ssize_t first, bint student
) noexcept nogil:
    # The close turns are read after every face, and give the shape of the curve within the tile. It is moved
    # to meet what all the turns have `shown` before the tile, and what they show after it.
    cdef float[ROWS + 2][BLOCK] outside  # the close turns before the tile and after each face; the others
    cdef double[ROWS + 2] mean
    cdef const float* limits = p.limits + first * FIELDS
    cdef const float* residuals
    cdef Py_ssize_t number, i, at, close = p.close_turns[first // ROWS]
    cdef Turn* turn
    for i in range(ROWS + 2):
        for at in range(BLOCK):
            outside[i][at] = 0
    for number in range(p.turns):
        turn, residuals = p.lines + number, p.residuals + number * STRIDE
        multiply_tile(p.heights, p.head + first * p.k, p.k, ROWS, p.y + number * p.k * BLOCK, p.k)
        if number < close:
            read(outside[0], turn)
            for i in range(ROWS):
                at = i * BLOCK
                cut(turn, p.heights + at, residuals + at, limits + i * FIELDS, LOWER, student, 1, 1)
                cut(turn, p.heights + at, residuals + at, limits + i * FIELDS, UPPER, student, 1, 1)
                read(outside[i + 1], turn)
        else:
            cut(turn, p.heights, residuals, limits, LOWER, student, GROUP, ROWS // GROUP)
            cut(turn, p.heights, residuals, limits, UPPER, student, GROUP, ROWS // GROUP)
            read(outside[ROWS + 1], turn)
    for i in range(ROWS + 2):
        mean[i] = block_sum(&outside[i][0], BLOCK) / (4 * close)
    cdef double before = shown[0], after = (mean[ROWS] + mean[ROWS + 1]) * close / p.turns
    for i in range(1, min(<Py_ssize_t>ROWS, p.reach - first) + 1):
        sums[first + i - 1] += mean[i] + ((ROWS - i) * (before - mean[0]) + i * (after - mean[ROWS])) / ROWS
    shown[0] = after


cdef int add_block(double* sums, const Field* p, const Job* job, int64_t start) except -1 nogil:
    cdef uint32_t[BLOCK] index, shuffle
    cdef Py_ssize_t number, lane, side, first = 0, student = p.terms > 0
    cdef double shown = 0
    cdef Turn* turn
    for lane in range(BLOCK):
        index[lane] = reverse_bits(<uint32_t>(2 * (start + lane)))
        # The draws that share a w are a small lattice. In order, its first few would lie in the same strata.
        shuffle[lane] = scramble(~job.key, start + lane) % p.turns
    draw(p.w, TURNS * p.size, index, p.vector, job.key, p.k + 1)
    for number in range(p.turns):
        turn = p.lines + number
        for lane in range(BLOCK):
            index[lane] = reverse_bits(<uint32_t>(2 * ((start + lane) * p.turns + (number ^ shuffle[lane]))))
        draw(p.y + number * p.k * BLOCK, p.k, index, p.vector, job.key, student)
        if student:
            draw_scales(turn.scales, index, p.vector, job.key, p.series, p.terms)
        for side in range(2):
            for lane in range(LINES):
                turn.ends[side][lane], turn.tails[side][lane] = INFINITY, 0
    while first < p.reach:
        if first % (64 * ROWS) == 0 and first:
            with gil:
                poll()
        if p.size:
            find_residuals(p, first)
        if student:
            add_tile(sums, &shown, p, first, True)
        else:
            add_tile(sums, &shown, p, first, False)
        first += ROWS
    return 0


def sums(
    const float[:, ::1] head, const float[:, ::1] rest, const float[:, ::1] limits,
    const Py_ssize_t[::1] close_turns, const uint32_t[::1] vector, const double[::1] series,
    Py_ssize_t count, Py_ssize_t reach, const int64_t[:, ::1] jobs,
):
    """(jobs, count): the sums for the outside of the first `reach` parts, and then 0.

    The faces are padded to whole tiles, each of which has its `close_turns`. Jobs are of whole blocks.
    """
    cdef Field p
    p.reach, p.k, p.size, p.terms = reach, head.shape[1], rest.shape[1] // TURNS, series.shape[0]
    p.head, p.limits, p.close_turns, p.vector = &head[0, 0], &limits[0, 0], &close_turns[0], &vector[0]
    p.turns = TURNS if p.size else 1
    p.rest = &rest[0, 0] if p.size else NULL
    p.series = &series[0] if p.terms else NULL
    cdef Py_ssize_t j, each_turn = (p.k + p.size) * BLOCK + STRIDE + sizeof(Turn) // sizeof(float)
    cdef float[::1] memory = np.zeros(p.turns * each_turn + ROWS * BLOCK + 16, np.float32)
    p.y = &memory[0] + (-(<size_t>&memory[0]) % 64) // 4  # on a cache line
    p.w = p.y + p.turns * p.k * BLOCK
    p.residuals = p.w + p.turns * p.size * BLOCK
    p.heights = p.residuals + p.turns * STRIDE
    p.lines = <Turn*>(p.heights + ROWS * BLOCK)
    result = np.zeros((jobs.shape[0], count))
    cdef double[:, ::1] out = result
    cdef const Job* job
    cdef int64_t start
    with nogil:
        for j in range(jobs.shape[0]):
            job = <const Job*>&jobs[j, 0]
            start = job.start
            while start < job.stop:
                add_block(&out[j, 0], &p, job, start)
                start += BLOCK
    return result

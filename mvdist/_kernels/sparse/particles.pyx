# build: each instruction set
"""A particle filter along a sparse factor, and Gibbs sweeps: see _sampling/sparse/look_ahead.py.

Variables are drawn from the last to the first. With g and e the products of variable j's two rows with the
earlier draws, it is N(g - α - e, 1) within its limits, and the log weight gains

    log(mass) + share g² / 2 - (α + e) g + (α + e)² / 2 - E[j, j] y² / 2.

A row is held as a column of _kernels/forms/sparse_factor.pyx, but names the slots that hold its variables.
Its first entry has the variable's own slot. A variable with one finite limit has it above.

    centre    g, from the `rows` of the factor L; and then the mean g - α - e
    dropped   e, from the `rest` E that the factor leaves out
    LINEAR    α, of the variable's Gaussian site
    offset    α + e
    SHARE     the site's share of the variable's precision

Under constraints the first few variables are *dependent*: each is a sum over the others, which the slot of
its own number holds. They have no steps of their own. See _sampling/sparse/dependent.py for these rows:

    carried   the dependent variables whose limits also bind a step, and how far it moves each
    gains     what the running sums add to g; a dependent variable's row divides its site out
    loads     what a draw's distance from its mean under L adds to the running sums
"""

import numpy as np

from libc.math cimport INFINITY
from libc.stdint cimport int64_t, uint32_t, uint64_t

from mvdist._kernels.math.lanes cimport BLOCK, real
from mvdist._kernels.math.product cimport dot
from mvdist._kernels.math.steps cimport (
    MASS_BOTH, MASS_HIGH, MASS_LOW, TAPE, bell_at_limit, quantile, tilted_step,
)
from mvdist._kernels.math.weighted_steps cimport RUN, plain_draws, plain_masses, step_in_logs, take_logs
from mvdist._kernels.rqmc.points cimport block_indices, reverse_bits, scramble, tent_block
from mvdist._kernels.rqmc.resampling cimport choose_parents, relative_weights
from mvdist._kernels.sparse.edges cimport AT_BOTH, AT_LOWER, AT_SHIFT, AT_UPPER, EDGE_FIELDS, MEAN, add_edges

from mvdist._kernels.interrupt import poll

cdef enum:  # the last axis of a table of steps
    LOW, HIGH, SPAN, LINEAR, SHARE, STEP_FIELDS

cdef double SPREAD = 0.5  # resample when the effective share of the points falls under this
cdef double THIN = 0.05  # in a narrower interval, the densities at its ends cancel
cdef double POLL_WORK = 1e6  # entries times blocks
cdef double MOST_HISTORY = 2.0 ** 26  # lanes; past it a run that keeps its history stops resampling


cdef struct Matrix:
    const Py_ssize_t* starts
    const int* slots
    const void* values
    Py_ssize_t dependent  # how many variables are; the other fields are set only if some are
    const Matrix* carried
    const Matrix* gains
    const Matrix* loads


cdef struct Binding:  # for each lane, the dependent variable whose limit ends its interval, or -1
    int[BLOCK] low
    int[BLOCK] high


cdef inline void row_product(real* out, const Matrix* matrix, Py_ssize_t j, const real* y) noexcept nogil:
    cdef const real* values = <const real*>matrix.values
    cdef const int* slots = matrix.slots
    cdef Py_ssize_t p = matrix.starts[j] + 1, stop = matrix.starts[j + 1], size = BLOCK
    cdef const real* y0
    cdef const real* y1
    cdef const real* y2
    cdef const real* y3
    cdef real a, b, c, d
    cdef int lane
    for lane in range(BLOCK):
        out[lane] = 0
    while p + 4 <= stop:
        y0, y1, y2 = y + slots[p] * size, y + slots[p + 1] * size, y + slots[p + 2] * size
        y3, a, b, c, d = y + slots[p + 3] * size, values[p], values[p + 1], values[p + 2], values[p + 3]
        for lane in range(BLOCK):
            out[lane] += (a * y0[lane] + b * y1[lane]) + (c * y2[lane] + d * y3[lane])
        p += 4
    while p < stop:
        y0, a = y + slots[p] * size, values[p]
        for lane in range(BLOCK):
            out[lane] += a * y0[lane]
        p += 1


cdef inline void spread_change(
    real* y, const Matrix* matrix, Py_ssize_t j, const real* draw, const real* origin
) noexcept nogil:
    # Adds row j, times the draw's distance from `origin`, to the slots that the row names.
    cdef real[BLOCK] change
    cdef real* goal
    cdef real slope
    cdef Py_ssize_t p
    cdef int lane
    for lane in range(BLOCK):
        change[lane] = draw[lane] - origin[lane]
    for p in range(matrix.starts[j] + 1, matrix.starts[j + 1]):
        goal, slope = y + <Py_ssize_t>matrix.slots[p] * BLOCK, (<const real*>matrix.values)[p]
        for lane in range(BLOCK):
            goal[lane] += slope * change[lane]


cdef inline bint narrow(
    real* low, real* high, Binding* binding, const Matrix* carried, Py_ssize_t j, const real* y,
    const real* origin, const double* table,
) noexcept nogil:
    # Cuts variable j's interval to the limits of those that it carries, which are `y` when it is `origin`.
    # Returns whether any has a limit.
    cdef bint is_limited = False
    cdef const real* value
    cdef real per_slope, first, last, end
    cdef Py_ssize_t p
    cdef int lane, other
    for lane in range(BLOCK):
        binding.low[lane], binding.high[lane] = -1, -1
    for p in range(carried.starts[j] + 1, carried.starts[j + 1]):
        other, per_slope = carried.slots[p], 1 / (<const real*>carried.values)[p]
        first, last = <real>table[STEP_FIELDS * other + LOW], <real>table[STEP_FIELDS * other + HIGH]
        if first == -INFINITY and last == INFINITY:
            continue
        if per_slope < 0:
            first, last = last, first
        is_limited, value = True, y + other * BLOCK
        for lane in range(BLOCK):
            end = origin[lane] + (first - value[lane]) * per_slope
            binding.low[lane] = other if end > low[lane] else binding.low[lane]
            low[lane] = end if end > low[lane] else low[lane]
        for lane in range(BLOCK):
            end = origin[lane] + (last - value[lane]) * per_slope
            binding.high[lane] = other if end < high[lane] else binding.high[lane]
            high[lane] = end if end < high[lane] else high[lane]
    return is_limited


cdef inline void narrowed_step(
    double* log_weight, real* draw, double* tape, const real* u, const real* low, const real* high,
    const real* centre, const Binding* binding, double span,
) noexcept nogil:
    # A step within what `narrow` left, which may be nothing.
    cdef double[BLOCK] a, b, width, uniform, drawn
    cdef int lane
    for lane in range(BLOCK):
        a[lane], b[lane] = <double>low[lane] - centre[lane], <double>high[lane] - centre[lane]
        width[lane], uniform[lane] = <double>high[lane] - low[lane], u[lane]
        if binding.low[lane] < 0 and binding.high[lane] < 0:
            width[lane] = span
        elif not width[lane] > 0:
            a[lane], b[lane], width[lane] = 0, 0, 0
    tilted_step(log_weight, drawn, uniform, a, b, width, 0.0, tape)
    for lane in range(BLOCK):
        if width[lane] > 0:
            draw[lane] = <real>(centre[lane] + drawn[lane])
        else:
            log_weight[lane] = -INFINITY
            tape[MASS_LOW + lane] = tape[MASS_HIGH + lane] = tape[MASS_BOTH + lane] = 0


cdef void dependent_sites(
    real* offset, real* gain, const Matrix* rows, Py_ssize_t j, const real* y, const real* origin,
    const double* table,
) noexcept nogil:
    # Divides out the sites of the dependent variables that step j completes.
    cdef const Matrix* carried = rows.carried
    cdef real[BLOCK] root
    cdef real slope, linear
    cdef Py_ssize_t p, other
    cdef int lane
    for p in range(carried.starts[j] + 1, carried.starts[j + 1]):
        other, slope = carried.slots[p], (<const real*>carried.values)[p]
        linear = <real>table[STEP_FIELDS * other + LINEAR]
        row_product(&root[0], rows.gains, other, y)
        offset[0] += linear * slope
        for lane in range(BLOCK):
            gain[lane] += <real>0.5 * root[lane] * root[lane]
            gain[lane] -= linear * (y[other * BLOCK + lane] - slope * origin[lane])


cdef void advance(
    double* log_weight, real* y, const Matrix* rows, const Matrix* rest, const double* table,
    const uint32_t* index, const uint32_t* vector, uint64_t key, Py_ssize_t top, Py_ssize_t bottom,
) noexcept nogil:
    # One block, from variable top - 1 down to bottom.
    cdef real[BLOCK] low, high, centre, dropped, u, start, mass, sign, product, gain, ones, origin
    cdef double[TAPE] tape
    cdef Binding binding
    cdef real offset, linear, share, half_diagonal
    cdef bint is_last
    cdef real* draw
    cdef real* floor
    cdef const double* step
    cdef Py_ssize_t j
    cdef int lane
    for lane in range(BLOCK):
        product[lane], gain[lane], ones[lane] = <real>1 if log_weight[lane] > -INFINITY else <real>0, 0, 1
    bottom = max(bottom, rows.dependent)
    for j in range(top - 1, bottom - 1, -1):
        step, draw = table + STEP_FIELDS * j, y + <Py_ssize_t>rows.slots[rows.starts[j]] * BLOCK
        row_product(&centre[0], rows, j, y)
        if rest != NULL:
            row_product(&dropped[0], rest, j, y)
        share, linear, is_last = <real>(1 - step[SHARE]), <real>step[LINEAR], False
        if rows.dependent:
            row_product(&mass[0], rows.gains, j, y)
            for lane in range(BLOCK):
                origin[lane] = share * centre[lane]
                centre[lane] += mass[lane]
            is_last = rows.carried.starts[j + 1] > rows.carried.starts[j] + 1
            if is_last:
                dependent_sites(&linear, &gain[0], rows, j, y, &origin[0], table)
        share = <real>(0.5 * step[SHARE])
        for lane in range(BLOCK):
            offset = linear + (dropped[lane] if rest != NULL else <real>0)
            gain[lane] += (share * centre[lane] - offset) * centre[lane] + <real>0.5 * offset * offset
            centre[lane] -= offset
            low[lane], high[lane] = <real>step[LOW], <real>step[HIGH]
        tent_block(&u[0], index, vector, key, j + 1)
        floor = &low[0] if step[LOW] > -INFINITY else <real*>NULL
        if is_last and narrow(&low[0], &high[0], &binding, rows.carried, j, y, &origin[0], table):
            narrowed_step(log_weight, draw, tape, &u[0], &low[0], &high[0], &centre[0], &binding, step[SPAN])
            for lane in range(BLOCK):
                product[lane] = product[lane] if log_weight[lane] > -INFINITY else <real>0
        elif floor == NULL and step[HIGH] == INFINITY:
            for lane in range(BLOCK):
                draw[lane] = centre[lane] + quantile(u[lane])
        elif plain_masses(&mass[0], &start[0], &sign[0], floor, &high[0], &centre[0], &product[0], False):
            for lane in range(BLOCK):
                product[lane] *= mass[lane]
            plain_draws(draw, &u[0], &mass[0], &start[0], &sign[0], &centre[0], &product[0], floor != NULL)
        else:
            for lane in range(BLOCK):
                log_weight[lane] -= 0.5 * centre[lane] * centre[lane]  # which that step adds
            step_in_logs(
                log_weight, draw, &product[0], &u[0], floor, &high[0], &centre[0], &ones[0], step[SPAN]
            )
        if rows.dependent:
            spread_change(y, rows.loads, j, draw, &origin[0])
        if rest != NULL and (<const real*>rest.values)[rest.starts[j]] != 0:
            half_diagonal = <real>0.5 * (<const real*>rest.values)[rest.starts[j]]
            for lane in range(BLOCK):
                gain[lane] -= half_diagonal * draw[lane] * draw[lane]
        if j % RUN == 0 or j == bottom:
            take_logs(log_weight, &product[0], &gain[0])


cdef void copy_lanes(
    real* y, Py_ssize_t slots, const int* source, const int* target, int copies
) noexcept nogil:
    # A few slots at a time, so that each cache line is fetched once.
    cdef Py_ssize_t first, slot
    cdef real* origin
    cdef real* goal
    cdef int j
    for first in range(0, slots, 8):
        for j in range(copies):
            origin = y + source[j] // BLOCK * slots * BLOCK + source[j] % BLOCK
            goal = y + target[j] // BLOCK * slots * BLOCK + target[j] % BLOCK
            for slot in range(first, min(first + 8, slots)):
                goal[slot * BLOCK] = origin[slot * BLOCK]


cdef void carried_edges(
    double* sums, double* shares, double* tape, double* middle, const Binding* binding, const Matrix* carried,
    Py_ssize_t j, const real* y, const double* weight, double span,
) noexcept nogil:
    # Where a dependent variable's limit ended the interval, the slope there is that variable's. Every step
    # that carries it has such an estimate, which counts by how far the step can move it.
    cdef double[BLOCK] below, above, value
    cdef double slope, lower, upper, room = min(span, 1.0)
    cdef double* own
    cdef Py_ssize_t p
    cdef int lane, other
    for p in range(carried.starts[j] + 1, carried.starts[j + 1]):
        other, slope = carried.slots[p], (<const real*>carried.values)[p]
        for lane in range(BLOCK):
            below[lane] = tape[MASS_LOW + lane] * (binding.low[lane] == other)
            above[lane] = tape[MASS_HIGH + lane] * (binding.high[lane] == other)
            value[lane] = y[other * BLOCK + lane]
        lower, upper = room * dot(below, weight, BLOCK), room * dot(above, weight, BLOCK)
        if slope < 0:
            lower, upper, slope = -upper, -lower, -slope
        own = sums + EDGE_FIELDS * other
        own[AT_LOWER] += lower
        own[AT_UPPER] += upper
        own[AT_BOTH] += lower + upper
        own[AT_SHIFT] += lower + upper
        own[MEAN] += room * slope * dot(value, weight, BLOCK)
        shares[other] += room * slope
    for lane in range(BLOCK):
        lower = tape[MASS_LOW + lane] * (binding.low[lane] < 0)
        upper = tape[MASS_HIGH + lane] * (binding.high[lane] < 0)
        slope = tape[MASS_BOTH + lane]
        below[lane] = slope if (binding.low[lane] < 0) & (binding.high[lane] < 0) else lower + upper
        middle[lane] += below[lane] - slope  # so that the mean stays that within the whole interval
        tape[MASS_LOW + lane], tape[MASS_HIGH + lane], tape[MASS_BOTH + lane] = lower, upper, below[lane]


cdef void gibbs_step(
    double* sums, double* shares, real* y, const Matrix* rows, const double* table, const real* u,
    const real* ones, const double* weight, Py_ssize_t j,
) noexcept nogil:
    # Draws variable j given all the others, but for the dependent ones, which move with it.
    cdef real[BLOCK] low, high, centre, start, mass, sign, before
    cdef double[BLOCK] a, b, width, uniform, middle, unused, drawn
    cdef double[TAPE] tape
    cdef Binding binding
    cdef const double* step = table + STEP_FIELDS * j
    cdef bint is_narrowed = False
    cdef real* floor = &low[0] if step[LOW] > -INFINITY else <real*>NULL
    cdef real per_mass
    cdef int lane
    row_product(&centre[0], rows, j, y)
    for lane in range(BLOCK):
        centre[lane] -= <real>step[LINEAR]
        low[lane], high[lane], middle[lane] = <real>step[LOW], <real>step[HIGH], centre[lane]
    if rows.dependent:
        for lane in range(BLOCK):
            before[lane], unused[lane] = y[j * BLOCK + lane], 0
        is_narrowed = narrow(&low[0], &high[0], &binding, rows.carried, j, y, &before[0], table)
        floor = &low[0] if is_narrowed else floor
    if step[SPAN] > THIN and plain_masses(
        &mass[0], &start[0], &sign[0], floor, &high[0], &centre[0], ones, False
    ):
        plain_draws(y + j * BLOCK, u, &mass[0], &start[0], &sign[0], &centre[0], ones, floor != NULL)
        for lane in range(BLOCK):
            per_mass = <real>0.3989422804014327 / mass[lane]
            tape[MASS_LOW + lane] = -bell_at_limit(<real>(low[lane] - centre[lane])) * per_mass
            tape[MASS_HIGH + lane] = bell_at_limit(<real>(high[lane] - centre[lane])) * per_mass
            tape[MASS_BOTH + lane] = tape[MASS_LOW + lane] + tape[MASS_HIGH + lane]
    elif is_narrowed:
        narrowed_step(unused, y + j * BLOCK, tape, u, &low[0], &high[0], &centre[0], &binding, step[SPAN])
    else:
        for lane in range(BLOCK):
            a[lane], b[lane] = step[LOW] - middle[lane], step[HIGH] - middle[lane]
            width[lane], uniform[lane], unused[lane] = step[SPAN], u[lane], 0
        tilted_step(unused, drawn, uniform, a, b, width, 0.0, tape)
        for lane in range(BLOCK):
            y[j * BLOCK + lane] = <real>(middle[lane] + drawn[lane])
    if rows.dependent:
        spread_change(y, rows.carried, j, y + j * BLOCK, &before[0])
        carried_edges(sums, shares, tape, middle, &binding, rows.carried, j, y, weight, step[SPAN])
    add_edges(sums + EDGE_FIELDS * j, tape, middle, weight, weight, weight)


cdef class Rows:
    """A row for each variable. The values' precision is that of the lanes."""

    cdef tuple arrays
    cdef Matrix matrix
    cdef object dtype
    cdef bint single

    def __init__(
        self, const Py_ssize_t[::1] starts, const int[::1] slots, values, Py_ssize_t dependent=0,
        Rows carried=None, Rows gains=None, Rows loads=None,
    ):
        cdef const unsigned char[::1] raw = values.view(np.uint8)
        self.arrays = np.asarray(starts), np.asarray(slots), values, dependent, carried, gains, loads
        self.dtype, self.single = values.dtype, values.itemsize == 4
        self.matrix = Matrix(
            &starts[0], &slots[0], &raw[0], dependent, matrix_of(carried), matrix_of(gains), matrix_of(loads)
        )

    def __reduce__(self):
        return Rows, self.arrays


cdef const Matrix* matrix_of(Rows rows) noexcept:
    return &rows.matrix if rows is not None else NULL


cdef void advance_any(
    double* log_weight, unsigned char* y, Rows rows, const Matrix* rest, const double* table,
    const uint32_t* index, const uint32_t* vector, uint64_t key, Py_ssize_t top, Py_ssize_t bottom,
) noexcept nogil:
    if rows.single:
        advance(log_weight, <float*>y, &rows.matrix, rest, table, index, vector, key, top, bottom)
    else:
        advance(log_weight, <double*>y, &rows.matrix, rest, table, index, vector, key, top, bottom)


cdef aligned_lanes(Py_ssize_t rows, dtype):
    memory = np.zeros(rows * BLOCK + 16, dtype)
    cdef const unsigned char[::1] raw = memory.view(np.uint8)
    cdef Py_ssize_t skip = (-(<size_t>&raw[0]) % 64) // memory.itemsize
    return memory[skip : skip + rows * BLOCK]


def assign_slots(const Py_ssize_t[::1] starts, const int[::1] rows):
    """For a lower triangle: a slot for each variable, which is used again once no column needs it."""
    cdef Py_ssize_t n = starts.shape[0] - 1, j, p
    result = np.empty(n, np.intc)
    cdef int[::1] slot = result, free = np.empty(n, np.intc)
    cdef Py_ssize_t[::1] last = np.arange(n)
    cdef int used = 0, spare = 0
    for j in range(n - 1, -1, -1):
        for p in range(starts[j], starts[j + 1]):
            last[rows[p]] = j
    for j in range(n - 1, -1, -1):
        if spare:
            spare -= 1
            slot[j] = free[spare]
        else:
            slot[j], used = used, used + 1
        for p in range(starts[j], starts[j + 1]):
            if last[rows[p]] == j:
                free[spare], spare = slot[rows[p]], spare + 1
    return result


def run(
    Rows rows, Rows rest, Py_ssize_t slots, const double[:, ::1] table, const uint32_t[::1] vector,
    uint64_t key, int64_t first, int count, Py_ssize_t stretch, list history=None,
):
    """An island of `count` points from `first` on, whose weights are judged every `stretch` variables.

    Returns each lane's log weight and first ancestor, and the sum of the weights' relative variances over
    the epochs between resamplings. Each resampling adds its variable and every lane's parent to `history`.
    """
    cdef int blocks = (count + BLOCK - 1) // BLOCK, lanes = blocks * BLOCK, block, copies, j
    arrays = np.where(np.arange(lanes) < count, 0.0, -INFINITY), np.arange(lanes, dtype=np.intc)
    cdef double[::1] log_weight = arrays[0], weight = np.empty(lanes)
    cdef int[::1] ancestor = arrays[1], source = np.empty(lanes, np.intc), target = np.empty(lanes, np.intc)
    cdef unsigned char[::1] y = aligned_lanes(blocks * slots, rows.dtype).view(np.uint8)
    cdef uint32_t[::1] index = np.empty(lanes, np.uint32)
    cdef const Matrix* extra = matrix_of(rest)
    cdef Py_ssize_t top = table.shape[0], bottom, size = y.shape[0] // blocks
    cdef double unit, square = 1, variance = 0, work = 0, room = MOST_HISTORY
    cdef bint recorded = history is not None
    with nogil:
        for block in range(blocks):
            block_indices(&index[block * BLOCK], first + block * BLOCK)
        while top > 0:
            bottom = max(top - stretch, 0)
            for block in range(blocks):
                advance_any(
                    &log_weight[block * BLOCK], &y[block * size], rows, extra, &table[0, 0],
                    &index[block * BLOCK], &vector[0], key, top, bottom,
                )
            work += blocks * (rows.matrix.starts[top] - rows.matrix.starts[bottom] + 20.0 * stretch)
            top = bottom
            unit, square = relative_weights(&weight[0], &log_weight[0], lanes)
            if top and SPREAD * square > 1 and room > 0:
                variance += square - 1
                copies = choose_parents(
                    &source[0], &target[0], &log_weight[0], &weight[0], unit, lanes,
                    scramble(scramble(~key, first), top),
                )
                for j in range(copies):
                    ancestor[target[j]] = ancestor[source[j]]
                if rows.single:
                    copy_lanes(<float*>&y[0], slots, &source[0], &target[0], copies)
                else:
                    copy_lanes(<double*>&y[0], slots, &source[0], &target[0], copies)
                if recorded:
                    room -= lanes
                    with gil:
                        parents = np.arange(lanes, dtype=np.intc)
                        parents[np.asarray(target)[:copies]] = np.asarray(source)[:copies]
                        history.append((top, parents))
            if work > POLL_WORK:
                work = 0
                with gil:
                    poll()
    return *arrays, variance + max(square - 1, 0.0)


def paths(
    Rows rows, Rows rest, Py_ssize_t slots, const double[:, ::1] table, const uint32_t[::1] vector,
    uint64_t key, const Py_ssize_t[::1] tops, const int64_t[:, ::1] points,
):
    """A block that takes row i of `points` from variable tops[i] - 1 downwards, with no resampling.

    Returns the last draws in each slot, (slots, BLOCK), and the log weights.
    """
    draws, log_weights = aligned_lanes(slots, rows.dtype), np.zeros(BLOCK)
    cdef unsigned char[::1] y = draws.view(np.uint8)
    cdef const Matrix* extra = matrix_of(rest)
    cdef double[::1] log_weight = log_weights
    cdef uint32_t[BLOCK] index
    cdef Py_ssize_t epoch
    cdef int lane
    with nogil:
        for epoch in range(tops.shape[0]):
            for lane in range(BLOCK):
                index[lane] = reverse_bits(<uint32_t>points[epoch, lane])
            advance_any(
                &log_weight[0], &y[0], rows, extra, &table[0, 0], index, &vector[0], key, tops[epoch],
                tops[epoch + 1] if epoch + 1 < tops.shape[0] else 0,
            )
    return draws.reshape(-1, BLOCK), log_weights


def gibbs(
    Rows rows, real[:, ::1] y, const double[:, ::1] table, const uint32_t[::1] vector, uint64_t key,
    const double[::1] weight, Py_ssize_t sweeps,
):
    """Moves `y`, and returns (d, EDGE_FIELDS): the sums of edges.pxd at S = 1, over all the sweeps.

    Each sweep reads the `vector` from one place further on, so it must have d + `sweeps` components.
    """
    result = np.zeros((y.shape[0], EDGE_FIELDS))
    cdef double[:, ::1] sums = result
    cdef Py_ssize_t dependent = rows.matrix.dependent
    cdef double[::1] shares = np.zeros(dependent + 1)
    cdef real[BLOCK] u, ones
    cdef uint32_t[BLOCK] index
    cdef Py_ssize_t sweep, j
    cdef int lane
    with nogil:
        block_indices(index, 0)
        for lane in range(BLOCK):
            ones[lane] = 1
        for sweep in range(sweeps):
            for j in range(dependent, y.shape[0]):
                tent_block(&u[0], index, &vector[sweep], scramble(key, sweep), j)
                gibbs_step(
                    &sums[0, 0], &shares[0], &y[0, 0], &rows.matrix, &table[0, 0], &u[0], &ones[0],
                    &weight[0], j,
                )
                if j % 8192 == 8191:
                    with gil:
                        poll()
    if sweeps:
        result[:dependent] *= sweeps / np.asarray(shares)[:dependent, None]
    return result

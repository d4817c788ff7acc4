# build: each instruction set
"""A particle filter along a sparse factor: see _sampling/sparse/look_ahead.py. Its sweeps are in gibbs.pxd.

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
from mvdist._kernels.math.steps cimport TAPE, quantile
from mvdist._kernels.math.weighted_steps cimport RUN, plain_draws, plain_masses, step_in_logs, take_logs
from mvdist._kernels.rqmc.points cimport block_indices, reverse_bits, scramble, tent_block
from mvdist._kernels.rqmc.resampling cimport choose_parents, relative_weights
from mvdist._kernels.sparse.edges cimport EDGE_FIELDS
from mvdist._kernels.sparse.gibbs cimport gibbs_step
from mvdist._kernels.sparse.rows cimport (
    HIGH, LINEAR, LOW, SHARE, SPAN, STEP_FIELDS, Binding, Matrix, narrow, narrowed_step, row_product,
    spread_change,
)

from mvdist._kernels.interrupt import poll

cdef double SPREAD = 0.5  # resample when the effective share of the points falls under this
cdef double POLL_WORK = 1e6  # entries times blocks
cdef double MOST_HISTORY = 2.0 ** 26  # lanes; past it a run that keeps its history stops resampling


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

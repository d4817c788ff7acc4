# The sparse rows that the particle filter and the Gibbs sweeps read, and the limits that constraints add.
# particles.pyx describes their layout.

from libc.math cimport INFINITY

from mvdist._kernels.math.lanes cimport BLOCK, real
from mvdist._kernels.math.steps cimport MASS_BOTH, MASS_HIGH, MASS_LOW, tilted_step

cdef enum:  # the last axis of a table of steps
    LOW, HIGH, SPAN, LINEAR, SHARE, STEP_FIELDS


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

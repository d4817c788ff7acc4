# One Gibbs step for a block of paths, which adds to the sums of edges.pxd. See _sampling/sparse/sweeps.py.

from libc.math cimport INFINITY

from mvdist._kernels.math.lanes cimport BLOCK, real
from mvdist._kernels.math.product cimport dot
from mvdist._kernels.math.steps cimport MASS_BOTH, MASS_HIGH, MASS_LOW, TAPE, bell_at_limit, tilted_step
from mvdist._kernels.math.weighted_steps cimport plain_draws, plain_masses
from mvdist._kernels.sparse.edges cimport AT_BOTH, AT_LOWER, AT_SHIFT, AT_UPPER, EDGE_FIELDS, MEAN, add_edges
from mvdist._kernels.sparse.rows cimport (
    HIGH, LINEAR, LOW, SPAN, STEP_FIELDS, Binding, Matrix, narrow, narrowed_step, row_product, spread_change,
)


cdef inline void carried_edges(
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


cdef inline void gibbs_step(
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
    cdef bint is_wide = step[SPAN] > 0.05  # in a narrower interval, the densities at its ends cancel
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
    if is_wide and plain_masses(&mass[0], &start[0], &sign[0], floor, &high[0], &centre[0], ones, False):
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

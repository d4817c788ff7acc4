# One step of separation of variables, on a block of points: given each lane's interval (low, high) for
# the next standard normal y, weigh the lane by the interval's probability and draw y inside it.
#
# A tape, if there is one, takes the step's derivatives for the reverse pass.

from libc.math cimport fabs, sqrt

from .fits cimport exp_fit, tail_inverse_fit
from .interval cimport hairline_factor
from .lanes cimport (
    BLOCK,
    exp2_lane32,
    exp_lane,
    larger,
    larger32,
    log_lane,
    log_lane_or_zero,
    normal_quantile,
    normal_quantile32,
    real,
    scaled_tail,
    smaller,
    upper_tail,
    upper_tail32,
)

cdef enum:
    # Offsets into a step's tape: d log(mass) by low, by high and by both at once, then dy by low and high
    MASS_LOW = 0
    MASS_HIGH = BLOCK
    MASS_BOTH = 2 * BLOCK
    DRAW_LOW = 3 * BLOCK
    DRAW_HIGH = 4 * BLOCK
    TAPE = 5 * BLOCK


cdef inline real below(real x) noexcept nogil:
    if real is float:
        return upper_tail32(-x)
    else:
        return upper_tail(-x)


cdef inline real quantile(real p) noexcept nogil:
    if real is float:
        return normal_quantile32(p)
    else:
        return normal_quantile(p)


cdef inline real bell(real x) noexcept nogil:
    if real is float:
        return exp2_lane32(larger32(x * x * <float>-0.7213475204444817, <float>-60.0))
    else:
        return exp_lane(-0.5 * x * x)


cdef inline void plain_step(
    real* weight, real* y, const real* uniform, const real* low, const real* high, real* tape
) noexcept nogil:
    # Accurate to rounding in absolute terms. `low` is NULL if it is -inf, and `y` if no draw is needed.
    cdef real[BLOCK] start, mass
    cdef real at_low, at_high, per_mass, per_draw
    cdef real tiny = <real>1e-9 if real is float else <real>1e-200
    cdef int lane
    for lane in range(BLOCK):
        mass[lane] = below(high[lane])
    if low != NULL:
        for lane in range(BLOCK):
            start[lane] = below(low[lane])
            mass[lane] = mass[lane] - start[lane] if mass[lane] > start[lane] else <real>0
    else:
        for lane in range(BLOCK):
            start[lane] = 0
    for lane in range(BLOCK):
        weight[lane] *= mass[lane]
    if y != NULL:
        for lane in range(BLOCK):
            y[lane] = quantile(<real>(start[lane] + uniform[lane] * mass[lane]))
    if tape == NULL:
        return
    for lane in range(BLOCK):
        tape[DRAW_HIGH + lane] = bell(high[lane])
    for lane in range(BLOCK):
        tape[DRAW_LOW + lane] = 0
    if low != NULL:
        for lane in range(BLOCK):
            tape[DRAW_LOW + lane] = bell(low[lane])
    for lane in range(BLOCK):
        per_mass = <real>0.3989422804014327 / (mass[lane] if mass[lane] > tiny else tiny)
        at_low, at_high = tape[DRAW_LOW + lane] * per_mass, tape[DRAW_HIGH + lane] * per_mass
        tape[MASS_LOW + lane], tape[MASS_HIGH + lane], tape[MASS_BOTH + lane] = -at_low, at_high, at_high - at_low
    if y != NULL:
        for lane in range(BLOCK):
            per_draw = <real>1 / bell(y[lane])
            tape[DRAW_LOW + lane] *= per_draw - uniform[lane] * per_draw
            tape[DRAW_HIGH + lane] *= uniform[lane] * per_draw


cdef inline double tail_point(double square) noexcept nogil:
    # The x with Q(x) = exp(-square / 2) <= 1/2. Past the fit's range an asymptotic series takes over.
    cdef double radius = sqrt(smaller(square, 1500.0)), far = larger(square, 1500.0)
    cdef double logs = log_lane(far) + 1.8378770664093453, inverse = 1.0 / far
    cdef double gap = (logs - (logs - 2.0) * inverse) * inverse, first = 1.0 / (far - logs)
    far += gap * (1.0 + gap * (0.5 + gap / 3.0)) - logs - first * (2.0 - 5.0 * first)
    return sqrt(far) if square > 1500.0 else radius - tail_inverse_fit(radius)


cdef inline void tilted_step(
    double* log_weight, double* y, const double* uniform, const double* low, const double* high,
    const double* width, double tilt, double* tape,
) noexcept nogil:
    # y is drawn from N(tilt, 1) instead. Accurate in relative terms, for any interval: it is mirrored to
    # lie mostly above 0, from `near` to `far`, and exp(-depth) is taken out of every tail area.
    cdef double[BLOCK] sign, near, far, depth, beyond, mass, point, fall
    cdef double a, b, w, middle, area, side, at_near, at_far, both, share, ratio
    cdef int lane
    for lane in range(BLOCK):
        a, b = smaller(larger(low[lane] - tilt, -1e154), 1e154), larger(smaller(high[lane] - tilt, 1e154), -1e154)
        sign[lane] = -1.0 if a + b < 0.0 else 1.0
        near[lane], far[lane] = larger(a, -b), larger(b, -a)
        depth[lane] = 0.5 * larger(near[lane], 0.0) * larger(near[lane], 0.0)
        w = smaller(larger(width[lane], 0.0), 1e100)
        fall[lane] = w * (near[lane] + 0.5 * w) if w < 1e3 else 0.5 * (far[lane] - near[lane]) * fabs(a + b)
    for lane in range(BLOCK):
        a, b, w = near[lane], larger(far[lane], 0.0), smaller(larger(width[lane], 0.0), 1.0)
        at_near = exp_lane(-0.5 * smaller(a, 0.0) * smaller(a, 0.0))
        beyond[lane] = scaled_tail(b) * exp_lane(-fall[lane] if a > 0.0 else -0.5 * b * b)
        area = scaled_tail(fabs(a)) * at_near
        area = (area if a > 0.0 else 1.0 - area) - beyond[lane]
        middle = a + 0.5 * w
        share = exp_lane(-0.5 * w * (a + 0.25 * w)) * w * hairline_factor(middle, 0.5 * w)
        mass[lane] = 0.3989422804014327 * at_near * share if w * larger(middle, 1.0) < 0.2 else area
    for lane in range(BLOCK):
        log_weight[lane] += log_lane_or_zero(mass[lane]) - depth[lane]
    if y != NULL:
        for lane in range(BLOCK):
            area = beyond[lane] + mass[lane] * (uniform[lane] if sign[lane] < 0.0 else 1.0 - uniform[lane])
            side = -1.0 if area > 0.5 else 1.0
            area = log_lane(larger(smaller(area, 1.0 - area), 1e-300))
            point[lane] = smaller(larger(side * tail_point(2.0 * (depth[lane] - area)), near[lane]), far[lane])
        for lane in range(BLOCK):
            y[lane] = tilt + sign[lane] * point[lane]
            log_weight[lane] -= tilt * (y[lane] - 0.5 * tilt)
    if tape == NULL:
        return
    for lane in range(BLOCK):
        a, w = smaller(near[lane], 0.0), -fall[lane]
        at_near = 0.3989422804014327 * exp_lane(-0.5 * a * a) / larger(mass[lane], 1e-300)
        at_far = at_near * exp_lane(w)
        both = at_near * (w + w * w * exp_fit(w)) if w > -0.3 else at_far - at_near
        tape[MASS_LOW + lane] = -at_near if sign[lane] > 0.0 else -at_far
        tape[MASS_HIGH + lane] = at_far if sign[lane] > 0.0 else at_near
        tape[MASS_BOTH + lane] = sign[lane] * both
    if y != NULL:
        for lane in range(BLOCK):
            ratio = 0.5 * (point[lane] - near[lane]) * (point[lane] + near[lane])
            at_near, at_far = exp_lane(smaller(ratio, 600.0)), exp_lane(smaller(ratio - fall[lane], 600.0))
            tape[DRAW_LOW + lane] = (1.0 - uniform[lane]) * (at_near if sign[lane] > 0.0 else at_far)
            tape[DRAW_HIGH + lane] = uniform[lane] * (at_far if sign[lane] > 0.0 else at_near)

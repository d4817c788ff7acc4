# Where the faces cut a block of lines, in float32 lanes, for components.pyx and running_lines.pyx.

from libc.math cimport INFINITY
from libc.stdint cimport uint32_t, uint64_t

from mvdist._kernels.math.lanes cimport BLOCK, normal_quantile32, smaller32
from mvdist._kernels.math.scale cimport scale_block
from mvdist._kernels.math.vectors cimport unrolled
from mvdist._kernels.rqmc.points cimport tent_block

cdef enum:  # a row of `limits`
    LOWER, UPPER, SHIFT, FIELDS

cdef enum:
    GROUP = 4  # faces that share each load and store of the line's ends


cdef inline void draw(
    float* out, Py_ssize_t count, const uint32_t* index, const uint32_t* vector, uint64_t key,
    Py_ssize_t first,
) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(count):
        tent_block(out + j * BLOCK, index, vector, key, first + j)
    for j in range(count * BLOCK):
        out[j] = normal_quantile32(out[j])


cdef inline void draw_scales(
    float* scales, const uint32_t* index, const uint32_t* vector, uint64_t key, const double* series,
    Py_ssize_t terms,
) noexcept nogil:
    # The t's S for each point, and then for its opposite.
    cdef int lane
    tent_block(scales, index, vector, key, 0)
    for lane in range(BLOCK):
        scales[BLOCK + lane] = <float>1 - scales[lane]
    scale_block(scales, series, terms)
    scale_block(scales + BLOCK, series, terms)


cdef inline bint is_limited(const float* limits, int side, int faces) noexcept nogil:
    cdef int i
    for i in range(faces):
        if limits[i * FIELDS + side] != (INFINITY if side == UPPER else -INFINITY):
            return True
    return False


cdef inline unrolled shorten(
    float* ends, const float* heights, const float* residuals, float flip, const float* scales,
    const float* limits, int side, bint student, int faces,
) noexcept nogil:
    # `ends` is how far the line runs towards this side, for the point and its opposite. Each has its own S.
    # There are at most GROUP faces.
    cdef float[GROUP] limit, shift
    cdef float sign = 1 if side == UPPER else -1, height, one, other
    cdef int i, lane, first = 0 if side == UPPER else BLOCK, second = BLOCK - first
    if not is_limited(limits, side, faces):
        return
    for i in range(faces):
        limit[i], shift[i] = sign * limits[i * FIELDS + side], sign * limits[i * FIELDS + SHIFT]
    for lane in range(BLOCK):  # a height that shortens the way up lengthens the way down
        one, other = ends[first + lane], ends[second + lane]
        for i in range(faces):
            height = heights[i * BLOCK + lane] + flip * residuals[i * BLOCK + lane]
            if student:
                one = smaller32(one, limit[i] * scales[first + lane] - shift[i] - height)
                other = smaller32(other, limit[i] * scales[second + lane] - shift[i] + height)
            else:
                one, other = smaller32(one, limit[i] - height), smaller32(other, limit[i] + height)
        ends[first + lane], ends[second + lane] = one, other

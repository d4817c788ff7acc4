"""Boxes of one to five faces by quadrature: for slabs, for a frozen distribution, and as ufuncs."""

import numpy as np

from mvdist._kernels.interrupt import poll

cimport numpy as cnp
from cpython.float cimport PyFloat_AS_DOUBLE
from libc.math cimport INFINITY, NAN, fabs
from libc.stdint cimport INT64_MAX
from libc.string cimport memcpy

from mvdist._kernels.box_rows cimport Answers, Request, solve_block
from mvdist._kernels.gauss cimport Rules, fill_rules
from mvdist._kernels.lanes cimport BLOCK, larger, log_lane
from mvdist._kernels.pairs cimport pair_cdfs
from mvdist._kernels.small_box cimport (
    MOST_FACES,
    POLL_EVALS,
    Geometry,
    Lanes,
    Work,
    determinant,
    find_residues,
    geometry_of,
    lanes_on,
    padded,
)


cdef extern from "<fenv.h>" nogil:
    int FE_ALL_EXCEPT
    int feclearexcept(int flags)

cnp.import_array()
cnp.import_ufunc()

cdef Rules RULES
fill_rules(&RULES)


cdef bint should_stop(void* raised) noexcept nogil:
    with gil:
        try:
            poll()
        except BaseException as error:
            (<list>raised).append(error)
            return True
    return False


cdef Work start_work(void* raised) noexcept nogil:
    """An exception from polling is put in the list `raised`; with NULL there is no polling."""
    cdef Work work = Work(&RULES, 0, INT64_MAX, POLL_EVALS, False, NULL, raised)
    if raised != NULL:
        work.poll = should_stop
    return work


cdef Request request_of(double df, bint complement, tuple tolerance):
    return Request(df, complement, tolerance[0], tolerance[1], tolerance[2], tolerance[3])


cdef Answers values_or_logs(double* values, double* logs, bint log) noexcept nogil:
    if not log:
        logs = NULL
    return Answers(values, logs, NULL, NULL)


def solve(
    const double[:, :, ::1] corr,
    const double[:, :, ::1] source,
    bint from_normals,
    bint singular,
    const Py_ssize_t[:] which,
    const double[:, :] lower,
    const double[:, :] upper,
    const double[:, :] width,
    const double[:, ::1] shift,
    double df,
    bint complement,
    tuple tolerance,
):
    """The value, its log, the relative error and the evaluations of each row, as (4, n).

    `source` is the covariances or normals that `corr` was rounded from.
    `tolerance` is (atol, rtol, cap, most_evals), as in box_rows.Request.
    """
    cdef double storage[3 * MOST_FACES * BLOCK]
    cdef double results[4][BLOCK]
    cdef Lanes boxes = lanes_on(storage, BLOCK)
    cdef Answers answers = Answers(&results[0][0], &results[1][0], &results[2][0], &results[3][0])
    cdef Request request = request_of(df, complement, tolerance)
    cdef list raised = []
    cdef Work work = start_work(<void*>raised)
    cdef Py_ssize_t rows = which.shape[0], first = 0, row
    cdef int size = corr.shape[1], count, i, k
    cdef const double* shifts = NULL
    cdef Geometry geometry
    if not 1 <= size <= MOST_FACES:
        raise ValueError(f"quadrature takes 1 to {MOST_FACES} faces; found {size}")
    table = np.empty((4, rows))
    cdef double[:, ::1] out = table
    with nogil:
        while first < rows and not work.stopped:
            count = 1
            while count < BLOCK and first + count < rows and which[first + count] == which[first]:
                count += 1
            geometry = geometry_of(&corr[which[first], 0, 0], size, singular)
            find_residues(&geometry, &source[which[first], 0, 0], source.shape[2] if from_normals else 0)
            for i in range(padded(count)):
                row = first + min(i, count - 1)
                for k in range(size):
                    boxes.lower[k][i], boxes.upper[k][i] = lower[row, k], upper[row, k]
                    boxes.width[k][i] = width[row, k]
            if shift is not None:
                shifts = &shift[first, 0]
            solve_block(&geometry, &boxes, shifts, count, &request, &answers, &work)
            for k in range(4):
                memcpy(&out[k, first], results[k], count * sizeof(double))
            first += count
    if raised:
        raise raised.pop()
    return table


cdef struct Table:  # rows of limits, with strides in doubles; data is NULL for infinite limits
    const double* data
    Py_ssize_t row
    Py_ssize_t column


cdef bint read_point(object given, int size, double* point) noexcept:
    """Take one point in its commonest forms, without calling into Python."""
    cdef int k
    if type(given) is cnp.ndarray:
        if not (cnp.PyArray_NDIM(given) == 1 and cnp.PyArray_DIM(given, 0) == size and is_plain(given)):
            return False
        for k in range(size):
            point[k] = (<double*>cnp.PyArray_GETPTR1(given, k))[0]
        return True
    if size == 1 and isinstance(given, float):
        point[0] = PyFloat_AS_DOUBLE(given)
        return True
    if not (type(given) is list or type(given) is tuple) or len(given) != size:
        return False
    for k in range(size):
        item = given[k]
        if isinstance(item, float):
            point[k] = PyFloat_AS_DOUBLE(item)
        elif type(item) is int and -9007199254740992 <= item <= 9007199254740992:
            point[k] = item
        else:
            return False
    return True


cdef bint is_plain(cnp.ndarray array) noexcept:
    return cnp.PyArray_TYPE(array) == cnp.NPY_DOUBLE and cnp.PyArray_ISBEHAVED_RO(array)


cdef Table table_of(cnp.ndarray rows, Py_ssize_t count, int size) except *:
    if rows is None:
        return Table(NULL, 0, 0)
    if not (is_plain(rows) and rows.ndim == 2 and rows.shape[0] == count and rows.shape[1] == size):
        raise ValueError(f"the limits must be aligned float64 of shape ({count}, {size})")
    return Table(<double*>cnp.PyArray_DATA(rows), rows.strides[0] // 8, rows.strides[1] // 8)


cdef inline void gather(
    Table table, Py_ssize_t first, int count, int face, double missing, double* out
) noexcept nogil:
    cdef const double* data
    cdef int i
    if table.data == NULL:
        for i in range(padded(count)):
            out[i] = missing
        return
    data = table.data + first * table.row + face * table.column
    if table.row == 2:  # a stride known to the compiler lets it shuffle whole vectors
        for i in range(count):
            out[i] = data[2 * i]
    else:
        for i in range(count):
            out[i] = data[table.row * i]
    for i in range(count, padded(count)):
        out[i] = out[0]


cdef class Direct:
    """Boxes of one central law whose matrix has full rank, straight from the caller's limits."""

    cdef readonly int dim
    cdef readonly double df
    cdef Geometry geometry
    cdef Request request
    cdef double loc[MOST_FACES]
    cdef double sd[MOST_FACES]

    def __init__(
        self, const double[:] loc, const double[:] sd, const double[:, ::1] corr, const double[:, ::1] matrix,
        double df, tuple tolerance
    ):
        cdef int size = loc.shape[0], k
        if not 1 <= size <= MOST_FACES:
            raise ValueError(f"quadrature takes 1 to {MOST_FACES} faces; found {size}")
        self.geometry, self.request = geometry_of(&corr[0, 0], size, False), request_of(df, False, tolerance)
        self.dim, self.df = size, df
        find_residues(&self.geometry, &matrix[0, 0], 0)
        for k in range(size):
            self.loc[k], self.sd[k] = loc[k], sd[k]

    def point(self, lower, upper, bint log):
        """The probability of one box, or None if it is given in another form or cannot be certified."""
        cdef double low[MOST_FACES]
        cdef double high[MOST_FACES]
        cdef double value = 0.0
        cdef Table lows = Table(&low[0], 0, 1), highs = Table(&high[0], 0, 1)
        if upper is None:
            highs.data = NULL
        elif not read_point(upper, self.dim, high):
            return None
        if lower is None:
            lows.data = NULL
        elif not read_point(lower, self.dim, low):
            return None
        return value if self.run(lows, highs, 1, log, &value) else None

    def fill(self, lower, upper, bint log, double[::1] out):
        """Write the probabilities of (n, d) limits; false if any cannot be certified."""
        cdef Py_ssize_t rows = out.shape[0]
        cdef Table lows = table_of(lower, rows, self.dim), highs = table_of(upper, rows, self.dim)
        return rows == 0 or self.run(lows, highs, rows, log, &out[0])

    cdef bint run(self, Table lower, Table upper, Py_ssize_t rows, bint log, double* out) except -1:
        cdef double storage[3 * MOST_FACES * BLOCK]
        cdef double results[2][BLOCK]
        cdef Lanes boxes = lanes_on(storage, BLOCK)
        cdef Answers answers = values_or_logs(results[0], results[1], log)
        cdef list raised = []
        cdef Work work = start_work(<void*>raised)
        cdef Py_ssize_t first = 0
        cdef bint good = True
        cdef int count, k
        with nogil:
            while first < rows and good:
                count = min(rows - first, BLOCK)
                for k in range(self.dim):
                    self.standardise(lower, upper, first, count, k, &boxes)
                good = solve_block(&self.geometry, &boxes, NULL, count, &self.request, &answers, &work)
                memcpy(out + first, results[log], count * sizeof(double))
                first += count
        if raised:
            raise raised.pop()
        return good

    cdef void standardise(
        self, Table lower, Table upper, Py_ssize_t first, int count, int k, Lanes* boxes
    ) noexcept nogil:
        """The same arithmetic as limits.standardise, for the same bits."""
        cdef double* low = boxes.lower[k]
        cdef double* high = boxes.upper[k]
        cdef double* width = boxes.width[k]
        cdef double loc = self.loc[k], sd = self.sd[k]
        cdef int i
        gather(upper, first, count, k, INFINITY, high)
        if lower.data == NULL:
            for i in range(padded(count)):
                low[i], width[i], high[i] = -INFINITY, high[i] + INFINITY, (high[i] - loc) / sd
            return
        gather(lower, first, count, k, -INFINITY, low)
        for i in range(padded(count)):
            width[i], low[i], high[i] = (high[i] - low[i]) / sd, (low[i] - loc) / sd, (high[i] - loc) / sd


cdef struct Signature:  # the arguments are the limits, the correlations, and perhaps df
    int size
    bint has_df
    bint log


cdef inline double* element(char** args, const cnp.npy_intp* steps, int k, Py_ssize_t row) noexcept nogil:
    return <double*>(args[k] + row * steps[k])


cdef bint read_law(
    const Signature* signature, const double* parameters, Geometry* geometry, Request* request
) noexcept nogil:
    """False for parameters that describe no law."""
    cdef double corr[9]
    cdef int size = signature.size, i, j, k = 0
    cdef bint valid = True
    for i in range(size):
        corr[i * size + i] = 1.0
        for j in range(i + 1, size):
            corr[i * size + j] = corr[j * size + i] = parameters[k]
            valid &= fabs(parameters[k]) <= 1.0
            k += 1
    geometry[0] = geometry_of(corr, size, False)
    request[0] = Request(parameters[k] if signature.has_df else INFINITY, False, 0.0, 1.0, 1.0, 0)
    return valid and request.df > 0.0 and (size < 3 or determinant(geometry) > -1e-13)


cdef void cdf_loop(
    char** args, const cnp.npy_intp* shape, const cnp.npy_intp* steps, void* data
) noexcept nogil:
    """Consecutive elements with equal parameters share a block."""
    cdef const Signature* signature = <Signature*>data
    cdef double storage[3 * MOST_FACES * BLOCK]
    cdef double results[2][BLOCK]
    cdef double parameters[3]
    cdef Lanes boxes = lanes_on(storage, BLOCK)
    cdef Answers answers = values_or_logs(results[0], results[1], signature.log)
    cdef Work work = start_work(NULL)
    cdef int size = signature.size, count, i, k
    cdef int inputs = size * (size + 1) // 2 + signature.has_df
    cdef Py_ssize_t first = 0
    cdef bint same, valid
    cdef Geometry geometry
    cdef Request request
    while first < shape[0]:
        for k in range(size, inputs):
            parameters[k - size] = element(args, steps, k, first)[0]
        count, same = 0, True
        while same:
            count += 1
            same = count < BLOCK and first + count < shape[0]
            for k in range(size, inputs):
                same = same and element(args, steps, k, first + count)[0] == parameters[k - size]
        valid = read_law(signature, parameters, &geometry, &request)
        if valid:
            for k in range(size):
                for i in range(padded(count)):
                    boxes.upper[k][i] = element(args, steps, k, first + min(i, count - 1))[0]
                    boxes.lower[k][i], boxes.width[k][i] = -INFINITY, boxes.upper[k][i] + INFINITY
            solve_block(&geometry, &boxes, NULL, count, &request, &answers, &work)
        for i in range(count):
            element(args, steps, inputs, first + i)[0] = results[signature.log][i] if valid else NAN
        first += count
    feclearexcept(FE_ALL_EXCEPT)  # lanes that are thrown away may overflow; NumPy would warn of that


cdef void pair_loop(
    char** args, const cnp.npy_intp* shape, const cnp.npy_intp* steps, void* data
) noexcept nogil:
    """The bivariate normal: lanes with their own correlations, then cdf_loop where digits would be lost."""
    cdef double columns[5][BLOCK]
    cdef char* one[4]
    cdef cnp.npy_intp single = 1
    cdef bint log = (<Signature*>data).log
    cdef double most = 1.0 - 1e-4 if log else 1.0
    cdef Py_ssize_t first = 0
    cdef int count, i, k
    while first < shape[0]:
        count = min(shape[0] - first, BLOCK)
        for k in range(3):
            for i in range(count):
                columns[k][i] = element(args, steps, k, first + i)[0]
        pair_cdfs(columns[0], columns[1], columns[2], count, &RULES, columns[3])
        if log:
            for i in range(count):
                columns[4][i] = log_lane(larger(columns[3][i], 1e-300))
        for i in range(count):
            if 2e-5 <= columns[3][i] <= most:
                element(args, steps, 3, first + i)[0] = columns[3 + log][i]
            else:
                for k in range(4):
                    one[k] = <char*>element(args, steps, k, first + i)
                cdf_loop(one, &single, steps, data)
        first += count
    feclearexcept(FE_ALL_EXCEPT)


cdef Signature[4] SIGNATURES = [
    Signature(2, False, False),
    Signature(2, False, True),
    Signature(2, True, False),
    Signature(3, False, False),
]
cdef void* DATA[4]
cdef cnp.PyUFuncGenericFunction LOOPS[4]
cdef char[7] TYPES = [cnp.NPY_DOUBLE] * 7
cdef list KEPT = []  # NumPy does not copy a ufunc's name and docstring


def make_ufunc(int kind, str name, str doc):
    """Kinds 0 to 3 are the bivariate normal, its log, the bivariate t and the trivariate normal."""
    if not 0 <= kind < 4:
        raise ValueError(f"kind must be 0 to 3; found {kind}")
    cdef Signature* signature = &SIGNATURES[kind]
    cdef bytes own_name = name.encode(), own_doc = doc.encode()
    cdef int inputs = signature.size * (signature.size + 1) // 2 + signature.has_df
    KEPT.extend((own_name, own_doc))
    DATA[kind] = signature
    LOOPS[kind] = <cnp.PyUFuncGenericFunction>(pair_loop if inputs == 3 else cdf_loop)
    return cnp.PyUFunc_FromFuncAndData(LOOPS + kind, DATA + kind, TYPES, 1, inputs, 1, -1, own_name, own_doc, 0)

# The fields of the arrays that several kernels share.

cdef enum:  # the rows of Estimates.table
    VALUE, LOG_VALUE, ERROR, REL_ERROR, STD_ERROR, N_EVALS, METHOD, FIELDS

cdef enum:  # the last axis of Plan.bounds
    LOWER, UPPER, SHIFT, WIDTH

cdef enum:  # a row of tilts starts with these, and goes on with the mean of each variable
    LOG_SCALE, LOG_S, STIFFNESS, MEANS

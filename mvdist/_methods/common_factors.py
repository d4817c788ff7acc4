"""Separation of variables that draws a few common factors first.

Any B that leaves corr - B Bᵀ positive definite gives an unbiased estimate. If that remainder is nearly
diagonal, the integrand depends almost wholly on the few factors, and the sine transform on those makes the
lattice converge as in a low dimension. Nothing is approximated: a poor fit only costs time.
"""

import math
from collections.abc import Iterator

import numpy as np

from mvdist._arrays import Floats, Indices, where
from mvdist._forms.faces import Faces
from mvdist._forms.slabs import Slabs
from mvdist._kernels import loadings as kernel
from mvdist._methods.plan import Plan, by_cholesky

# Root mean square correlations left by the factors: too small to add another, and too large to gain much.
_CLOSE, _USEFUL = 2e-3, 0.05


def plans(slabs: Slabs) -> Iterator[tuple[Indices, Plan, int]]:
    """The rows that fit each number of factors, their plan, and how many coordinates to smooth."""
    faces = slabs.faces
    matrix, sd = faces.covariance or (faces.corr, np.ones((len(faces), faces.count)))
    loadings, counts = kernel.fit(matrix, sd, _CLOSE, _USEFUL)
    for count in sorted(set(counts.tolist()) - {0}):
        rows = where(counts[slabs.which] == count)
        members, which = (
            np.unique(slabs.which[rows], return_inverse=True) if len(faces) > 1 else ([0], 0 * rows)
        )
        size = count + faces.count
        joint, joint_sd = np.empty((len(members), size, size)), np.ones((len(members), size))
        joint_sd[:, count:] = sd[members]
        joint[:, :count, :count], joint[:, count:, count:] = np.eye(count), matrix[members]
        joint[:, count:, :count] = loadings[members, :, :count] * joint_sd[:, count:, None]
        joint[:, :count, count:] = joint[:, count:, :count].swapaxes(1, 2)
        limits = np.empty((4, len(rows), size))
        limits[:, :, :count] = _FREE
        for k, field in enumerate((slabs.lower, slabs.upper, slabs.width, slabs.shift)):
            limits[k, :, count:] = 0 if field is None else field[rows]
        lower, upper, width, shift = limits
        joined = Slabs(Faces(size, matrix=joint, sd=joint_sd), which, lower, upper, width, shift, slabs.df)
        plan = by_cholesky(joined)
        valid = where(plan.least_variance > 1e-5)
        if len(valid):
            yield rows[valid], plan.take(valid), count + (slabs.df < math.inf)


_FREE: Floats = np.array([-np.inf, np.inf, np.inf, 0])[:, None, None]

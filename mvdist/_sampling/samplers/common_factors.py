"""Separation of variables that draws a few common factors first.

Any B that leaves corr - B Bᵀ positive definite gives an unbiased estimate. If that remainder is nearly
diagonal, the integrand depends almost wholly on the few factors, and the sine transform on those makes the
lattice converge as in a low dimension. Nothing is approximated: a poor fit only costs time.
"""

import math
from collections.abc import Iterator

import numpy as np

from mvdist._arrays import Floats, Indices, where
from mvdist._forms.slabs import Slabs
from mvdist._kernels.columns import LOWER, UPPER
from mvdist._kernels.interrupt import detached
from mvdist._kernels.lattice import loadings as kernel
from mvdist._options import Options
from mvdist._prepared.few_factors import CLOSE
from mvdist._prepared.triangular import Triangular, after_factors

_USEFUL = 0.05  # the factors gain little if they leave a larger root mean square correlation
_SETTLED = 2e-5  # a change in a loading that makes no difference to the value

# The partials by the matrix treat the remainder as diagonal. Over the largest, their bias was 0.3 to 0.4
# times the longest row of what remains.
_SLOPE_BIAS = 0.4


def leading(system: Triangular) -> int:
    """How many of its first variables are common factors, which have no limits."""
    return int((np.isinf(system.bounds[0][:, [LOWER, UPPER]]).all(axis=1)).cumprod().sum())


def slope_bias(system: Triangular) -> Floats:
    """The bias of the derivatives by the matrix, relative to the largest of them."""
    if not (common := leading(system)):
        return np.zeros(len(system.ends))
    rest = system.factor[:, common:, common:]
    return np.asarray(_SLOPE_BIAS * np.sqrt(np.einsum("nij,nij->ni", rest, rest).max(axis=1) - 1))


def systems(slabs: Slabs, options: Options, for_gradient: bool) -> Iterator[tuple[Indices, Triangular, int]]:
    """The rows that fit each number of factors, their system, and how many coordinates to smooth."""
    faces = slabs.faces
    covariance = faces.covariance or (faces.corr, np.ones((len(faces), faces.count)))
    tolerance = max(options.atol, options.rtol) if options.explicit else options.atol
    aims = CLOSE, _USEFUL, _SETTLED
    if for_gradient:
        aims = min(CLOSE, 10 * tolerance), _USEFUL, min(_SETTLED, tolerance / 4)
    loadings, counts = detached(lambda: kernel.fit(*covariance, *aims), 100.0 * covariance[0].size)
    for count in sorted(set(counts.tolist()) - {0}):
        rows = where(counts[slabs.which] == count)
        group = slabs if len(rows) == len(slabs) else slabs.rows(rows)
        system = after_factors(group, covariance, loadings[..., :count].copy())
        usable = system.least_variance > 1e-5
        if for_gradient:
            usable &= slope_bias(system) <= np.minimum(options.allowed(system.log_estimate), _USEFUL)
        if len(valid := where(usable)):
            yield rows[valid], system.take(valid), count + (slabs.df < math.inf)

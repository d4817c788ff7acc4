"""Separation of variables on a randomised lattice (Genz, 1992)."""

import math

import numpy as np

from mvdist._forms.slabs import Slabs
from mvdist._kernels.vector.lattice import Integrand
from mvdist._methods import replicates
from mvdist._methods.estimates import Estimates
from mvdist._methods.plan import arrange
from mvdist._methods.points import generating_vector
from mvdist._methods.scale import log_scale_series
from mvdist._options import Options


def integrate(slabs: Slabs, options: Options) -> Estimates:
    plan = arrange(slabs)
    n, m, r = plan.factor.shape
    single = not options.fixed
    series, bias = log_scale_series(slabs.df, single)
    factor = plan.factor.astype(np.float32) if single else plan.factor
    smoothed = 4 if r - (slabs.df == math.inf) <= 4 and m == r else 0
    integrand = Integrand(
        factor, plan.bounds, plan.ends, None, generating_vector(r), series, smoothed, slabs.df
    )
    terms = np.zeros((n, 4))
    terms[:, 1], terms[:, 2] = plan.summary[:, 1] if single else 1e-9, bias
    sampler = replicates.Sampler(
        "lattice", integrand.sums, 3 * r + m * r / 30, terms, plan.hidden, options.complement
    )
    return replicates.integrate(sampler, options)

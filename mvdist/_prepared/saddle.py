"""The saddle point of the minimax tilt (Botev, 2017), which every question takes from here.

Values and gradients draw around it (_sampling/samplers/tilting.py). Draws and moments also need a bound on
the weights, which tilt.py adds.
"""

from typing import NamedTuple

import numpy as np

from mvdist._arrays import Floats, Mask, where
from mvdist._forms.slabs import Slabs
from mvdist._kernels.columns import LOG_S
from mvdist._kernels.lattice import tilt as kernel
from mvdist._prepared import active_faces
from mvdist._prepared.shared import shared
from mvdist._prepared.triangular import Triangular, at_likely_scale, likely_log_scales, rearrange

# A face with a larger precision means a minute region, or multipliers that grew until rounding stopped them.
_RUNAWAY = 1e14


class Saddle(NamedTuple):
    """The saddles of n systems. A row that was not solved has no tilt, and its point is the origin."""

    system: Triangular
    tilts: Floats  # a row for each system, in the layout that the kernels' integrand takes
    precisions: Floats  # (n, m): what each face's limits add to the precision there
    solved: Mask
    points: Floats  # (n, r): the variables
    multipliers: Floats  # (n, m): each face's Lagrange multiplier

    @property
    def log_s(self) -> Floats:
        return self.tilts[:, LOG_S].copy()

    @property
    def standard_precisions(self) -> Floats:
        """The `precisions` for faces of unit variance, in which they can be compared."""
        return self.precisions * self.system.scale**2


@shared
def of_all_faces(slabs: Slabs) -> Saddle:
    """The saddle that every face steers, with the variables in order of tightness."""
    system = at_likely_scale(slabs)
    return solve(system, system.bounds, likely_log_scales(slabs), slabs.df)


@shared
def of_active_faces(slabs: Slabs) -> Saddle:
    """The saddle with the variables following the faces that hold the mass."""
    first = of_all_faces(slabs)
    weights = np.empty_like(first.precisions)
    np.put_along_axis(weights, first.system.order, first.standard_precisions + 1e-9, axis=1)
    if active_faces.fits(slabs):
        system, steering, _ = active_faces.steer(slabs, first.log_s, weights)
    else:
        system = rearrange(slabs, np.exp(first.log_s), weights)
        steering = system.bounds
    saddle = solve(system, steering, first.log_s, slabs.df)
    # Where this one failed, the first saddle's S cannot be trusted either.
    saddle.tilts[~saddle.solved, LOG_S] = likely_log_scales(slabs)[~saddle.solved]
    return saddle


def solve(system: Triangular, steering: Floats, log_s: Floats, df: float) -> Saddle:
    """The saddle of a system under the `steering` bounds, from a first guess at log S.

    A surplus face that barely involves its last variable is scaled up enormously, which can defeat Newton's
    method. Such rows get a second try, with the surplus faces at unit length.
    """
    saddle = Saddle(system, *kernel.saddles(system.factor, steering, system.ends, log_s, df))
    _, faces, rank = system.factor.shape
    if faces == rank or not len(rows := where(~saddle.solved | (saddle.precisions.max(axis=1) > _RUNAWAY))):
        return saddle
    hard = system.take(rows)
    shrink = 1 / np.abs(hard.scale)
    np.put_along_axis(shrink, np.minimum(hard.firsts, faces - 1), 1.0, axis=1)
    factor, bounds = hard.factor * shrink[..., None], steering[rows] * shrink[..., None]
    second = Saddle(hard, *kernel.saddles(factor, bounds, hard.ends, log_s[rows], df))
    second.precisions[:] *= shrink**2
    second.multipliers[:] *= shrink
    softer = second.precisions.max(axis=1) < 1e-6 * saddle.precisions[rows].max(axis=1)
    better = ~saddle.solved[rows] | (second.solved & softer)
    for field, values in zip(saddle[1:], second[1:], strict=True):
        field[rows[better]] = values[better]
    return saddle

"""Separation of variables in the caller's order, whose partial products are the leading parts' probabilities.

A block of points is resampled when its weights have spread, so the error stays relative along a long series.
But no point looks ahead. Where a later limit lies far from all of them, the weights rest on a few, and from
that part on the error says only how small the probability must be.
"""

import math
from functools import partial

import numpy as np
from scipy import linalg

from mvdist._arrays import Floats, Indices, require_room
from mvdist._forms.faces import Faces
from mvdist._forms.slabs import Slabs
from mvdist._kernels.columns import BLOCK
from mvdist._kernels.interrupt import detached
from mvdist._kernels.lattice import running as kernel
from mvdist._kernels.rqmc.stopping import ORDINARY_WEIGHT, TRUSTED_SIZE, UNSEEN_COUNT
from mvdist._options import Options
from mvdist._questions.routes import route
from mvdist._sampling.points import generating_vector
from mvdist._sampling.replicates import Sums
from mvdist._sampling.running.passes import Pass
from mvdist._sampling.samplers.genz import GRID_BIAS
from mvdist._scale.series import log_scale_series

_PILOT_KEY = 0


def triangular_factor(faces: Faces) -> Floats:
    """(m, rank), with the faces in their own order. A face that those before it fix has 0 on the diagonal."""
    require_room("the factor of the box's faces", (faces.count, faces.rank), 3)

    def factorise() -> Floats:
        if faces.rank == faces.count and faces.given_normals is None:
            lower, failed = linalg.lapack.dpotrf(faces.corr[0].T, lower=False)
            if not failed:
                return np.ascontiguousarray(lower.T)
        # Without pivots, only reflections are stable for a singular matrix.
        lower = np.asarray(np.linalg.qr(faces.normals[0].T, "r")).T
        return np.ascontiguousarray(lower * np.where(lower.diagonal() < 0, -1, 1))

    return detached(factorise, faces.count * faces.rank**2)


class Steps:
    """The faces' factor, and the probability of each part as some blocks of points find it."""

    def __init__(self, slabs: Slabs, blocks: int = 1) -> None:
        self.count, self.rank, self.places = slabs.faces.count, slabs.faces.rank, slabs.places
        self.factor = triangular_factor(slabs.faces)
        shift = np.zeros(self.count) if slabs.shift is None else slabs.shift[0]
        bounds = np.column_stack([slabs.lower[0], slabs.upper[0], shift, slabs.width[0]])
        series, self.series_bias = log_scale_series(slabs.df, False)
        self.units = np.ones(self.count)
        self.arguments = self.factor, bounds, self.units, generating_vector(self.rank + 1), series
        job = np.array([[0, _PILOT_KEY, 0, blocks * BLOCK]], np.int64)
        self.rough: Floats = kernel.inside_sums(*self.arguments, self.count, job)[0, 0] / (blocks * BLOCK)
        self.units[:] = np.minimum.accumulate(np.where(self.rough > 0, self.rough, 1))

    def point_cost(self, reach: Indices | int) -> Floats | float:
        drawn = np.minimum(reach, self.rank)
        cost: Floats = 2 * reach + 18 * drawn + (reach - drawn / 2) * drawn / 12
        return cost


class Inside(Pass):
    route = route("lattice", "running separation of variables")
    fields = kernel.INSIDE_FIELDS
    gives_outside = False

    def __init__(self, steps: Steps, options: Options) -> None:
        self.steps = steps
        super().__init__(steps.count, options, steps.places, 0.6)

    def sums_to(self, reach: int) -> Sums:
        return partial(kernel.inside_sums, *self.steps.arguments, reach)

    def point_cost(self, reach: Indices | int) -> Floats | float:
        return self.steps.point_cost(reach)

    def beyond_noise(self, means: Floats, totals: Floats, evals: Floats) -> tuple[Floats, Floats]:
        """Resampling hides the weights' spread, so a part is no surer than any before it."""
        _, squares, fourths, block_squares, block_fourths = totals
        sizes, blocks = means / self.steps.units, np.ceil(evals / BLOCK)
        # About the heaviest point and the heaviest block, over the mean. As heavy ones may have been missed.
        point, block = np.sqrt([fourths / squares, block_fourths / block_squares]) / sizes
        unseen = UNSEEN_COUNT * np.maximum(point / evals, (block - ORDINARY_WEIGHT) / blocks)
        is_sound = (sizes * evals) ** 2 / squares >= np.minimum(TRUSTED_SIZE, evals / 4)
        is_sound &= (sizes * evals / BLOCK) ** 2 / block_squares >= np.minimum(TRUSTED_SIZE, blocks / 4)
        sound = int(np.logical_and.accumulate(is_sound & (unseen < math.inf)).sum())
        unseen[:sound] = np.maximum.accumulate(unseen[:sound]) * means[:sound]
        # Whatever the later parts have missed is a share of the last sound one that its points did not meet.
        missed = unseen[sound - 1] if sound else UNSEEN_COUNT / evals[0]
        unseen[sound:] = missed + 2 * means[sound:]
        faces = np.arange(1, self.count + 1)
        bias = (GRID_BIAS * faces + self.steps.series_bias) * means
        return unseen, bias

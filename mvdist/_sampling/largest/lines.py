"""Choosing each contender's line, and the rest of what _kernels/lattice/winning_lines.pyx needs.

The best line points at the mean of z given that the contender wins, since the interval's start then has no
linear term. That mean is θ = Σ λⱼ nⱼ over the unit normals of its leads over the rivals, where λⱼ is the
hazard of lead j once its own term is taken out of θ. This is expectation propagation with one fixed variance.
Its equations are those of an augmented Lagrangian, and are solved for all contenders at once by conjugate
gradients. A poor line costs only variance.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import lapack

from mvdist._arrays import Floats, Indices, require_room, where
from mvdist._kernels.interrupt import poll
from mvdist._kernels.lattice import winning_lines as kernel
from mvdist._sampling.points import generating_vector

_CAVITY_SD = 0.8  # of a lead, given the others
_ROUNDS, _STEPS = 4, 3  # updates of the multipliers, and steps of conjugate gradients for each
_CHANCE_POWER = 0.2  # how much a contender's chance counts in its place in the order
_FEW = 16  # contenders, for which double precision costs little
_CLOSE = 1e-3  # of the largest deviation; a difference that varies less needs double precision
_SINGLE_BIAS, _DOUBLE_BIAS = 3e-6, 1e-8  # relative: of float32, and of lattice points with 32 bits


class Lines(NamedTuple):
    """One row's contenders with the likeliest first, in units of the largest deviation of a difference."""

    order: Indices  # the contender at each place
    unit: float
    centres: Floats  # (2, m), less the first's
    root: Floats  # (m, r), lower triangular
    directions: Floats  # (m, r), of length 1
    log_chances: Floats  # rough ones
    # How many deviations each lies behind its strongest rival, and how many each is behind the first
    depths: Floats
    gaps: Floats
    df: float
    log_scales: Floats  # about the log of S when each wins
    is_delicate: bool  # whether float32 would lose the contest to rounding

    def cost(self, single: bool) -> float:
        """Nanoseconds a point, in single precision or in double."""
        m, r = map(int, self.root.shape)
        return (30 + 1.5 * r + m * r / 170 + m * ((m + 0.6 * r) / 45 + 2)) * (1 if single else 2)

    def allows_single(self, tolerance: float) -> bool:
        """Whether single precision is good enough for this relative error, and worth its bias."""
        return not self.is_delicate and tolerance >= 10 * _SINGLE_BIAS and len(self.root) > _FEW

    def bias(self, single: bool) -> float:
        return _SINGLE_BIAS if single else _DOUBLE_BIAS

    def sums(self, root: Floats, wide: bool, single: bool) -> "partial[Floats]":
        """The kernel, which still needs its `mix` and jobs. If `wide`, S reaches where the rarest win."""
        heights = self.directions @ root.T
        slopes = heights.diagonal()[:, None] - heights
        kind, least = (np.float32, 1e-14) if single else (np.float64, 1e-100)
        reciprocals = 1 / np.copysign(np.maximum(np.abs(slopes), least), slopes)
        np.fill_diagonal(reciprocals, 0)
        units = np.exp(-self.log_chances.clip(-650, 0))
        numbers = np.array([*self.centres.clip(-1e14, 1e14), units, heights.diagonal()])
        left = max(1.3 / self.df, -0.5 * wide * self.log_scales.min())
        arrays: list[Any] = [
            np.ascontiguousarray(each, kind) for each in (root, self.directions, reciprocals)
        ]
        arrays += numbers, generating_vector(root.shape[1] + 1), self.df, left
        return partial(kernel.sums, *arrays)


def _difference_deviations(root: Floats) -> Floats:
    """The standard deviation of each difference of two contenders, (m, m), with 1 on the diagonal."""
    squares = np.einsum("ij,ij->i", root, root)
    sizes = squares + squares[:, None]
    variances = sizes - 2 * root @ root.T
    np.fill_diagonal(variances, 1)
    cancelled = variances < 1e-8 * sizes
    for i in where(cancelled.any(axis=1)).tolist():
        variances[i, cancelled[i]] = np.square(root[cancelled[i]] - root[i]).sum(axis=1)
    sd: Floats = np.sqrt(variances.clip(1e-200))
    return sd


def _winning_means(root: Floats, sd: Floats, limits: Floats) -> tuple[Floats, Floats]:
    """About each contender's mean of z given that it wins, and the log of its chance.

    Contender i wins if its lead over each j, in units of sd[i, j], exceeds limits[i, j].
    """
    inverse_sd, limits = 1 / (_CAVITY_SD * sd), limits / _CAVITY_SD
    means, heights = np.zeros(root.shape), np.zeros(sd.shape)
    hazards, curvatures = np.zeros((2, *sd.shape))
    for _ in range(_ROUNDS):
        moved, search, previous = limits + hazards, np.zeros(root.shape), np.inf
        kernel.multipliers(heights, inverse_sd, moved, hazards, curvatures)
        for _ in range(_STEPS):
            poll()
            forces = hazards * inverse_sd
            descent = forces.sum(axis=1)[:, None] * root - forces @ root - means
            squares = np.einsum("ij,ij->i", descent, descent)[:, None] + 1e-300
            search, previous = descent + np.minimum(squares / previous, 1) * search, squares
            rises = search @ root.T
            leads = (rises.diagonal()[:, None] - rises) * inverse_sd
            curvature = np.einsum("ij,ij->i", search, search) + np.einsum(
                "ij,ij,ij->i", curvatures, leads, leads
            )
            step = (np.einsum("ij,ij->i", descent, search) / (curvature + 1e-300))[:, None]
            means += step * search
            heights += step * rises
            kernel.multipliers(heights, inverse_sd, moved, hazards, curvatures)
    scores = (heights.diagonal()[:, None] - heights) * inverse_sd - moved
    near = scores < 5
    terms = np.zeros(sd.shape)
    terms[near] = special.log_ndtr(scores[near]) + hazards[near] ** 2 / 2
    return means, np.minimum(terms.sum(axis=1) - np.einsum("ij,ij->i", means, means) / 2, 0)


def _is_nearly_flat(root: Floats) -> bool:
    """Whether some contender is about a weighted mean of others, so that it wins on short intervals."""
    pivots = np.asarray(np.linalg.qr((root[1:] - root[0]).T, "r")).diagonal()
    return len(pivots) < len(root) - 1 or bool(np.abs(pivots).min() < _CLOSE)


def _coarse_to_fine(root: Floats, chances: Floats) -> Indices:
    """The likeliest contender, and then in turn the one that the earlier ones say least about.

    As in a Brownian bridge, the lattice's first and best axes then give the outline of a correlated field.
    """
    weighted = root * chances[:, None] ** _CHANCE_POWER
    pivots = lapack.dpstrf(weighted @ weighted.T, tol=0)[1].astype(np.intp) - 1
    return np.concatenate([[leader := chances.argmax()], pivots[pivots != leader]])


def lines_of(centres: Floats, root: Floats, df: float, for_the_mean: bool) -> Lines:
    """For the contenders centres[0] S + centres[1] + root z, ordered to suit the question."""
    require_room("the contenders' lines", (len(root), len(root)), 16)
    root = root - root.mean(axis=0)
    unit = float(np.abs(root).max()) or float(np.ptp(centres[1])) or 1.0
    unit *= float(np.linalg.norm(root / unit, axis=1).max()) or 1.0
    root, centres = root / unit, (centres - centres[:, centres.sum(axis=0).argmax(), None]) / unit
    sd = _difference_deviations(root)
    by_scale, fixed = ((part - part[:, None]) / sd for part in centres)
    # A contender that is far behind in loc wins when S is small.
    log_scales = -0.5 * np.log1p(np.minimum(by_scale.max(axis=1), 1e100) ** 2 / df)
    limits = by_scale * np.exp(log_scales)[:, None] + fixed
    np.fill_diagonal(limits, -np.inf)
    means, log_chances = _winning_means(root, sd, limits.clip(-30, 40))
    if df < math.inf:
        log_chances += df * (log_scales - np.expm1(2 * log_scales) / 2)
    chances = np.exp(log_chances - log_chances.max())
    # Only differences count. About the likely winners' mean, the first few axes hold most of what matters.
    centred = root - chances @ root / chances.sum()
    order = _coarse_to_fine(centred, chances) if for_the_mean else np.argsort(-log_chances, kind="stable")
    turn, triangle = np.linalg.qr(centred[order].T)
    directions = means[order] @ turn
    directions[~directions.any(axis=1), 0] = 1
    directions /= np.abs(directions).max(axis=1, keepdims=True)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    centres = centres[:, order] - centres[:, order[0], None]
    is_delicate = bool(_is_nearly_flat(root) or sd.min() < _CLOSE or np.abs(centres[1]).max() > 30 or df < 1)
    rough = log_chances[order], limits.max(axis=1)[order], limits[order, order[0]]
    return Lines(order, unit, centres, triangle.T, directions, *rough, df, log_scales[order], is_delicate)

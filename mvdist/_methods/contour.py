"""Ellipsoids by inverting a Laplace transform along a contour through its saddle point.

P(Q > x) = 1/(2πi) ∫ exp(K(t) - t x) dt / t, with K the cumulant function of the quadratic form Q. The
mean over the t's S is part of K, so normal, t and noncentral t each take one sum of about 64 nodes.
_kernels/inversion.pxd has the details. Only a noncentral t over an ellipsoid that is not centred on its
location needs an outer integral over S, and costs several hundred times as much.

Range: any weights, centre and df, either tail, past underflow. Weakness: a centre m standard deviations away
costs about eps m, as the rounding of the inputs does, and a tiny df costs about eps / df.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from mvdist._arrays import Floats, Indices
from mvdist._forms.quadric import Quadric
from mvdist._kernels.vector import contour as kernel
from mvdist._methods import workers
from mvdist._methods.estimates import Estimates
from mvdist._methods.scale_panels import mean_over_scale
from mvdist._options import DEFAULTS, Options

_CHUNK_WORK = 1e7
_OUTER_NODES = 600  # a typical count of values of S


def form_cost(n_terms: int) -> float:
    """Nanoseconds for one tail of one form."""
    return 3000.0 + 200.0 * n_terms


def cost(quadric: Quadric, options: Options) -> float:
    nested = quadric.shift is not None and quadric.center.any()
    return form_cost(quadric.weights.shape[1]) * (_OUTER_NODES if nested else 1)


def in_chunks(
    function: Callable[..., Floats],
    columns: tuple[Floats, ...],
    constants: tuple[Any, ...],
    options: Options,
    row_cost: float,
) -> Floats:
    """`function(*columns, *constants)`, a few rows at a time. Its result has a column for each row."""
    count, size = len(columns[0]), max(1, int(_CHUNK_WORK / row_cost))
    if count <= size and not options.progress:
        return function(*columns, *constants)
    starts = range(0, max(count, 1), size)
    tasks = [(*(column[start : start + size] for column in columns), *constants) for start in starts]
    return np.concatenate(workers.run(function, tasks, options, count * row_cost), axis=1)


def integrate(quadric: Quadric, options: Options) -> Estimates:
    weights, center, shift, level = quadric.weights, quadric.center, quadric.shift, quadric.level
    row_cost = form_cost(weights.shape[1])

    def direct(rows: Indices | slice, offset: Floats, moving: bool) -> Floats:
        columns = weights[rows], np.square(offset[rows]), level[rows]
        constants = quadric.df, moving, options.complement
        return in_chunks(kernel.ellipsoids, columns, constants, options, row_cost)

    if shift is None:
        table = direct(slice(None), center, True)
    elif quadric.df == np.inf:
        table = direct(slice(None), center - shift, False)
    else:
        table = np.empty((4, len(quadric)))
        centred, shifted = ~center.any(axis=1), shift.any(axis=1)
        for mask, offset, moving in ((~shifted, center, True), (shifted & centred, shift, False)):
            table[:, mask] = direct(np.flatnonzero(mask), offset, moving)
        if (rows := shifted & ~centred).any():
            columns = weights[rows] / level[rows, None], center[rows], shift[rows]
            constants = quadric.df, options.complement
            table[:, rows] = in_chunks(_nested, columns, constants, options, _OUTER_NODES * row_cost)
    return Estimates.from_logs("contour", table[0], table[1], table[3])


def _nested(weights: Floats, center: Floats, shift: Floats, df: float, complement: bool) -> Floats:
    """The kernel's table for P(Σ weights (Z + shift - center S)² ≤ S²)."""
    table = _over_scale(weights, center, shift, df, upper=False)
    if complement:
        # The complement is near 1 but for a dip, which panels can miss unless it holds much of the law of S.
        large = table[0] > -0.5
        outside = -np.expm1(table[0])
        table[0], table[1] = np.log(outside), np.exp(table[0]) * table[1] / outside + np.finfo(float).eps
        if large.any():
            table[:, large] = _over_scale(weights[large], center[large], shift[large], df, upper=True)
    return table


def _over_scale(weights: Floats, center: Floats, shift: Floats, df: float, upper: bool) -> Floats:
    def given_scale(rows: Indices, s: Floats) -> tuple[Floats, Floats]:
        moved = center[rows] * s[:, None]
        offset = moved - shift[rows]
        columns = weights[rows], offset * offset, s * s
        row_cost = form_cost(weights.shape[1])
        log_value, rel_error, log_density, _ = in_chunks(
            kernel.ellipsoids, columns, (np.inf, False, upper), DEFAULTS.serial(), row_cost
        )
        # Rounding in the offset acts as a change of the level, and no more than it would on a half-space.
        as_level = np.abs(weights[rows] * offset * moved).sum(axis=1) * np.exp(log_density - log_value)
        as_plane = np.abs(moved).sum(axis=1) * np.sqrt(1 - 2 * log_value)
        return log_value, rel_error + np.nan_to_num(np.finfo(float).eps * np.fmin(as_level, as_plane))

    # Below the first S the ellipsoid is far smaller than the noise; past the second S has run out.
    reach = np.maximum(np.abs(center), weights**-0.5).max(axis=1)
    lowest = np.maximum(-45 - np.log1p(reach), -340)
    highest = 0.5 * np.log(4000 + 4 * (weights.shape[1] + 100 + np.square(shift).sum(axis=1)) / df)
    log_value, rel_error, n_evals = mean_over_scale(given_scale, df, lowest, highest)
    return np.stack([log_value, rel_error, np.full_like(log_value, np.nan), n_evals])

"""Second derivatives of a box, from its derivatives by the sets of up to four sides.

The gradient is made of the F_S of one and two sides. Each is a density times the chance of a smaller box, so
its own gradient is made of F_S and of the sets with one or two sides more. See "Derivatives" in
docs/methods/holonomic.md, whose symbols the comments use.

Every step adds up multiples of the table's entries. So the same steps on the entries' errors, with the sizes
of the multipliers, bound the errors of the result.
"""

from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from mvdist._arrays import EPSILON, Floats, Indices, Mask
from mvdist._forms.slabs import Slabs
from mvdist._integrate1d.line import Logs
from mvdist._options import Options
from mvdist._prepared import patterns
from mvdist._questions.gradient.partials import finite
from mvdist._questions.hessian import LARGEST_ERROR, HessianQuestion, Hessians, matrix_entries
from mvdist._questions.question import Question
from mvdist._scale import mixture_hessian
from mvdist._scale.mixture import TYPICAL_NODES
from mvdist._solvers.holonomic import NORMAL, fits, probability_at_nodes, recursion, sides
from mvdist._solvers.over_scale import Request, node_budget

_NUMBERS = 2**18  # in the Hessians of the normal problems that are solved at once
_TOLERANCE = 1e-10
_MOST_DF = 1e4  # a second derivative by df is smaller than its terms by about df
_FAR = 40.0  # a side this far out has no density, and the powers of a stand-in for infinity would overflow
# Nanoseconds for a row. Past this, differences of the quick gradients of an exact structure are preferred.
_CHEAP = 2e6


class _Columns(NamedTuple):
    """Where the sets S of one size stand in a table, with the sets that hold them. Column 0 holds 0."""

    coordinates: Indices  # (sets, size): T
    sides: Indices  # (sets, size), with `per_face` of them for each coordinate
    of_set: Indices  # (sets,)
    plus_one: Indices  # (sets, m * per_face): S + r
    plus_two: Indices  # (per_face², sets, m, m): S + s + r, for each choice of sides of two coordinates


class _Multipliers(NamedTuple):
    """What the table's entries are multiplied by, for each row and set S. Fixed coordinates have no C."""

    residual: Floats  # (n, sets, m, m): I - R[:, T] R_TT⁻¹, which takes Z to what T does not predict of it
    slope: Floats  # (n, sets, m): -R_TT⁻¹ b_S, the derivative of log f_S by the limits
    curvature: Floats  # (n, sets, entries): the derivative of log f_S by the `matrix_entries`
    # Stretching a coordinate together with its limits changes nothing. So the derivative by its variance is a
    # sum of those by its limits and by its covariances, with these two multipliers.
    stretch: Floats  # (n, sets, m, per_face): -(b - μ_k) / (2 C_kk)
    regression: Floats  # (n, sets, m, m): -C_kj / C_kk


def _takes(slabs: Slabs, options: Options, question: Question[Any]) -> Mask | bool:
    return slabs.shift is None and not _MOST_DF < slabs.df < np.inf and fits(slabs, options)


def _cost(slabs: Slabs, options: Options, question: Question[Any]) -> Floats:
    """Infinite for a row whose terms would cancel, and for a large one with structure."""
    boxes = recursion.boxes_of(slabs)
    work, least_error, _ = recursion.forecast(boxes, rtol=_TOLERANCE, complement=options.complement)
    if (work > _CHEAP).any() and (structure := patterns.classify(slabs.faces)) is not None:
        work[(work > _CHEAP) & (structure.kinds[slabs.which] != patterns.NONE)] = np.inf
    if slabs.df < np.inf:  # its tail lies at a small S, where the normal is far from cancelling
        return work * TYPICAL_NODES
    return np.where(least_error <= LARGEST_ERROR, work, np.inf)


@np.errstate(all="ignore")  # a row that overflows is left unsolved
def _hessian(slabs: Slabs, options: Options, question: HessianQuestion) -> Hessians:
    faces, whole = slabs.faces.count, question.unsolved(slabs, options)
    _, height, width = whole.second.shape
    budget = node_budget(slabs, options)
    differentiate = partial(_of_normal, options, budget, question)

    def probability(nodes: Slabs, complement: bool, rtol: float) -> Logs:
        return probability_at_nodes(nodes, Request(complement, _TOLERANCE, budget, options))

    step = max(_NUMBERS // (height * width * (1 if slabs.df == np.inf else TYPICAL_NODES)), 1)
    for start in range(0, len(slabs), step):
        piece = slabs.subset(rows := np.arange(start, min(start + step, len(slabs))))
        if slabs.df == np.inf:
            values, errors = differentiate(piece, options.complement, np.ones(len(rows)), np.zeros(len(rows)))
        else:
            shape = 1 + height, 1 + width
            values, errors = mixture_hessian.over_scale(
                probability, differentiate, piece, options.complement, shape
            )

        # From the derivatives of P, over P, to those of log P.
        second = values[:, 1:, 1:] - values[:, 1:, :1] * values[:, :1, 1:]
        second[:, :, :height] = (second[:, :, :height] + second[:, :, :height].mT) / 2
        error = errors.max(axis=(1, 2)) + 2 * errors[:, 0, 1:].max(axis=1) * np.abs(values[:, 0, 1:]).max(
            axis=1
        )
        by_limits = second[:, 1 : 1 + 2 * faces, 1 : 1 + 2 * faces]
        by_mean = by_limits[:, 0::2] + by_limits[:, 1::2]
        error /= np.abs(by_mean[..., 0::2] + by_mean[..., 1::2]).max(axis=(1, 2))
        whole.second[rows], whole.rel_error[rows] = second, np.where(error <= LARGEST_ERROR, error, np.inf)
    whole.units[:, 0], whole.units[:, 1:] = slabs.df, 1
    whole.units[:, 1 : 1 + 2 * faces][np.isinf(_limits(slabs)).reshape(len(slabs), -1)] = np.inf
    return whole


def _limits(slabs: Slabs) -> Floats:
    return np.stack([slabs.lower, slabs.upper], axis=2)


def _of_normal(
    options: Options,
    budget: float,
    question: HessianQuestion,
    slabs: Slabs,
    complement: bool,
    scale: Floats,
    score: Floats,
) -> Floats:
    """A `mixture_hessian.Differentiate`."""
    count, faces, order = len(slabs), slabs.faces.count, 2 + question.matrix_orders
    solution = recursion.solve(
        recursion.boxes_of(slabs),
        rtol=_TOLERANCE,
        complement=complement,
        order=order,
        derivative_rtol=_TOLERANCE,
        budget=budget,
        options=options,
    )
    tables = np.array([solution.derivatives, solution.derivative_errors])
    tables[1] += 8 * EPSILON * np.abs(tables[0])
    limits = finite(_limits(slabs)).clip(-_FAR, _FAR)
    per_face = 2 if (slabs.width < np.inf).any() else 1
    if per_face == 1:  # all but one of the sets on some coordinates are 0, and their sum spares most work
        tables = np.add.reduceat(tables, _table_layout(faces, 1, order)[0], axis=2)
        limits = limits.sum(axis=2, keepdims=True)
    tables = np.concatenate([np.zeros((2, count, 1)), tables], axis=2)

    corr, solved = slabs.faces.corr, solution.error < np.inf
    if len(corr) > 1 or not solved.any():  # a matrix that was refused may have no inverse
        corr = np.where(solved[:, None, None], corr[slabs.which], np.eye(faces))
    columns = [_columns(faces, per_face, order, size) for size in range(3 if order == 4 else 2)]
    multipliers = [_multipliers(corr, limits, sets) for sets in columns]
    sizes = [_Multipliers(*map(np.abs, signed)) for signed in multipliers]
    first, second = _derivatives(tables[0], columns, multipliers, order > 2, -1)
    first_errors, errors = _derivatives(tables[1], columns, sizes, order > 2, 1)

    _, height, width = second.shape
    bordered = np.zeros((2, count, 1 + height, 1 + width))
    bordered[0, :, 0, 0], bordered[:, :, 1:, 1:] = 1, (second, errors)
    bordered[:, :, 0, 1:] = first[:, :width], first_errors[:, :width]
    bordered[:, :, 1:, 0] = first[:, :height], first_errors[:, :height]
    # Each of the question's parameters is one of these, times a factor. That of an infinite limit is 0.
    source = np.r_[0, 0, 1 + np.arange(2 * faces) * per_face // 2, 1 + limits[0].size : 1 + width]
    factors = np.ones((2, count, len(source)))
    factors[..., 1] = score, np.abs(score)
    factors[..., 2 : 2 + 2 * faces] = np.isfinite(_limits(slabs)).reshape(count, -1) * scale[:, None]
    height = 1 + question.shape(faces)[0]
    return bordered[:, :, source[:height, None], source] * factors[..., :height, None] * factors[:, :, None]


def _derivatives(
    table: Floats, columns: list[_Columns], multipliers: list[_Multipliers], by_matrix: bool, sign: int
) -> tuple[Floats, Floats]:
    """The first and second derivatives of P. `sign` is that of the one subtraction, and +1 for errors."""
    first = _gradients(table, columns[0], multipliers[0], True)[:, 0]
    second = _gradients(table, columns[1], multipliers[1], by_matrix)
    if len(columns) == 2:
        return first, second
    count, _, faces, per_face = multipliers[0].stretch.shape
    of_corners = _gradients(table, columns[2], multipliers[2], True)
    of_pairs = of_corners.reshape(count, -1, per_face**2, first.shape[1]).sum(axis=2) / 2
    second = np.concatenate([second, of_pairs], axis=1)

    # The derivatives by the variances are these sums of the others. Their rows follow by symmetry, but for
    # the block on the diagonal, which comes of differentiating the sums.
    sums = np.zeros((count, faces, second.shape[1]))
    each_side = np.arange(faces * per_face)
    sums[:, each_side // per_face, each_side] = multipliers[0].stretch.reshape(count, -1)
    later, earlier = np.tril_indices(faces, -1)
    pair = len(each_side) + np.arange(len(later))
    sums[:, later, pair] = sums[:, earlier, pair] = multipliers[0].regression[:, 0, later, earlier]
    by_variances = second[:, :, -faces:]
    corner = sums @ by_variances + sign * first[:, -faces:, None] * np.eye(faces)
    return first, np.concatenate([second, np.concatenate([by_variances.mT, corner], axis=2)], axis=1)


def _gradients(table: Floats, columns: _Columns, multipliers: _Multipliers, by_matrix: bool) -> Floats:
    """The gradient of each F_S (n, sets, parameters), by the limits and perhaps by the matrix."""
    residual, slope, curvature, stretch, regression = multipliers
    # An index array would lay the rows out innermost, and BLAS then rounds a batch unlike a single row.
    value, by_limits = table.take(columns.of_set, axis=1)[..., None], table.take(columns.plus_one, axis=1)
    by_free_limits = by_limits.reshape(stretch.shape).copy()
    # A fixed coordinate moves the means of the free ones.
    by_shift = (by_free_limits.sum(axis=3)[:, :, None] @ residual)[:, :, 0]
    each_set = np.arange(len(columns.of_set))[:, None]
    by_limits[:, each_set, columns.sides] = (by_shift + slope * value)[:, each_set, columns.coordinates]
    if not by_matrix:
        return by_limits
    by_free_matrix = sum(table.take(corners, axis=1) for corners in columns.plus_two) / 2
    assert isinstance(by_free_matrix, np.ndarray)
    each = np.arange(slope.shape[2])
    by_free_matrix[:, :, each, each] = np.vecdot(stretch, by_free_limits) + np.vecdot(
        regression, by_free_matrix
    )
    later, earlier = matrix_entries(len(each))
    by_entries = (residual.mT @ by_free_matrix @ residual)[:, :, later, earlier] + curvature * value
    by_entries += (
        by_shift[..., later] * slope[..., earlier] + slope[..., later] * by_shift[..., earlier]
    ) / 2
    return np.concatenate([by_limits, by_entries], axis=2)


def _multipliers(corr: Floats, limits: Floats, columns: _Columns) -> _Multipliers:
    """`corr` has a matrix for each row or one for all, and `limits` is (n, m, per_face)."""
    count, faces, _ = limits.shape
    fixed, each_set = columns.coordinates, np.arange(len(columns.of_set))[:, None]
    precision = np.zeros((len(corr), len(fixed), faces, faces))
    block = fixed[:, :, None], fixed[:, None]
    precision[:, each_set[..., None], *block] = np.linalg.inv(corr[:, *block])
    free = np.ones((len(fixed), faces, 1))
    free[each_set, fixed] = 0
    residual = (np.eye(faces) - corr[:, None] @ precision) * free
    conditional = residual @ corr[:, None]
    variance = np.where(free, conditional.diagonal(0, 2, 3)[..., None], np.inf)

    on_sides = np.zeros((count, len(fixed), faces, 1))
    on_sides[:, each_set, fixed, 0] = limits.reshape(count, -1)[:, columns.sides]
    slope = -(precision @ on_sides)[..., 0]
    stretch = -(limits[:, None] + (slope @ corr)[..., None]) / (2 * variance)
    later, earlier = matrix_entries(faces)
    curvature = (slope[..., later] * slope[..., earlier] - precision[:, :, later, earlier]) / 2
    return _Multipliers(residual, slope, curvature, stretch, -conditional / variance)


@cache
def _table_layout(faces: int, per_face: int, order: int) -> tuple[Indices, Indices]:
    """For each set that a table tells apart: its first column in a `Solution`, and a bit for each side."""
    sets = sides.side_sets(faces, order)
    starts = [i for i, chosen in enumerate(sets) if per_face == 2 or not any(side % 2 for side in chosen)]
    return np.array(starts), np.array([sum(1 << side * per_face // 2 for side in sets[i]) for i in starts])


@cache
def _columns(faces: int, per_face: int, order: int, size: int) -> _Columns:
    bits = _table_layout(faces, per_face, order)[1]
    ascending = bits.argsort()

    def column(wanted: Indices, count: int) -> Indices:
        """It is 0 for what names a coordinate twice."""
        place = ascending[np.minimum(bits.searchsorted(wanted, sorter=ascending), len(bits) - 1)]
        return np.where((bits[place] == wanted) & (np.bitwise_count(wanted) == count), 1 + place, 0)

    sets = bits[np.bitwise_count(bits) == size] if size else np.zeros(1, np.intp)
    side_bits = 1 << np.arange(faces * per_face)
    members = np.nonzero(sets[:, None] & side_bits)[1].reshape(len(sets), size)
    by_face = side_bits.reshape(faces, per_face).T
    corners = (by_face[:, None, :, None] | by_face[None, :, None, :]).reshape(-1, 1, faces, faces)
    return _Columns(
        members // per_face,
        members,
        column(sets, size),
        column(sets[:, None] | side_bits, size + 1),
        column(sets[:, None, None] | corners, size + 2),
    )


SOLVER = replace(NORMAL, takes=_takes, cost=_cost, probability=None, gradient=None, hessian=_hessian)

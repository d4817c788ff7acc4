"""An implicit covariance given some of its coordinates, which stays sparse or of low rank.

The given coordinates keep their places. They become independent, with variance 1, and get no limits.
"""

from collections.abc import Callable
from copy import copy
from typing import NamedTuple

import numpy as np
from scipy import linalg

from mvdist._arrays import Floats, Mask
from mvdist._forms.implicit.low_rank import FactorModel
from mvdist._forms.implicit.markov_field import Columns, MarkovField
from mvdist._forms.implicit.operator import Operator
from mvdist._forms.implicit.unfactored import UnfactoredField, with_fill
from mvdist._kernels.forms import sparse_factor

_FEW_FREE = 1000  # so many variables are always worth an exact factor


class Completed(NamedTuple):
    """For n vectors x of the given coordinates, whose own covariance is C."""

    means: Floats  # (n, d): x, and the conditional means of the others
    scores: Floats  # (n, d): C⁻¹ x, and 0 for the others
    distances: Floats  # (n,): xᵀ C⁻¹ x


class Conditional(NamedTuple):
    operator: Operator
    log_volume: float  # half the log determinant of C, less that of any error in the operator's own
    complete: Callable[[Floats], Completed]  # it takes (n, d), and ignores the coordinates that are not given
    # Under constraints the given coordinates may fix others, which then keep their places likewise. They may
    # also fix some of their own number. C is then singular, and `complete` first moves x to its support.
    fixed: Mask | bool = False
    redundant: int = 0


def in_factors(model: FactorModel, exact: Mask) -> Conditional:
    seen = model.loadings * (exact / model.unique_sd)[:, None]
    # Of the factors' precision
    root = np.asarray(np.linalg.qr(np.vstack([np.eye(model.rank), seen]), mode="r"))
    loadings = linalg.solve_triangular(root, model.loadings.T, trans="T").T

    def complete(values: Floats) -> Completed:
        standard = np.where(exact, values, 0) / model.unique_sd
        factors = linalg.cho_solve((root, False), (standard @ seen).T, check_finite=False).T
        residuals = standard - factors @ seen.T
        distances = np.vecdot(residuals, residuals) + np.vecdot(factors, factors)
        return Completed(
            np.where(exact, values, factors @ model.loadings.T), residuals / model.unique_sd, distances
        )

    log_volume = float(np.log(np.abs(root.diagonal())).sum() + np.log(model.unique_sd[exact]).sum())
    return Conditional(
        FactorModel(loadings * ~exact[:, None], np.where(exact, 1, model.unique)), log_volume, complete
    )


def in_field(field: MarkovField, exact: Mask, exactly: bool) -> Conditional:
    """The others' precision is their block of Q. Under Vecchia its exact factor may be dear, and is found
    only if it is small or wanted `exactly`."""
    rest = _block(field, exact)
    if isinstance(rest, UnfactoredField):
        is_needed = exactly or rest.preconditioner is None
        if (is_needed or np.count_nonzero(~exact) <= _FEW_FREE) and (filled := with_fill(rest)):
            if rest.preconditioner is not None:
                filled.without_fill = copy(rest)
                filled.without_fill.log_volume = filled.log_volume
            rest = filled
        if is_needed and not rest.is_normalised:
            raise ValueError(
                "the field has too many sites for its exact factor, which this needs. For a density, loglik "
                "does without that unless the kernel is very smooth"
            )

    def complete(values: Floats) -> Completed:
        means = np.where(exact, values, 0)
        if not exact.all():
            means -= rest.times(np.where(exact, 0, field.precision_times(means)))
        white = field.whiten(means)
        return Completed(means, np.where(exact, field.precision_times(means), 0), np.vecdot(white, white))

    return Conditional(rest, field.log_volume - rest.log_volume, complete)


def _block(field: MarkovField, exact: Mask) -> MarkovField:
    """A factor's pattern that has all its fill keeps that when variables are taken out."""
    known = exact[field.order]
    pattern, precision = _without(field.factor, known), _without(field.precision, known)
    nominal = np.where(exact, 1, field.rough_variances)
    if field.filled:
        values, _ = sparse_factor.cholesky(
            pattern.starts, pattern.rows, *precision, np.zeros(field.dim), pattern.diagonal**2
        )
        rest = MarkovField(field.order, pattern._replace(values=values), precision)
    else:
        rest = UnfactoredField(field.order, pattern, precision, nominal)
    rest.rounding = field.rounding
    return rest


def _without(matrix: Columns, known: Mask) -> Columns:
    """With those rows and columns replaced by the identity's."""
    columns = np.arange(len(known)).repeat(np.diff(matrix.starts))
    struck = known[matrix.rows] | known[columns]
    kept = ~struck | (matrix.rows == columns)
    starts = np.append(0, np.bincount(columns[kept], minlength=len(known)).cumsum())
    return Columns(starts, matrix.rows[kept], np.where(struck, 1, matrix.values)[kept])

"""From what a caller gives as a covariance to a Shape."""

import sys
from typing import Any

import numpy as np

from mvdist._arrays import (
    MAX_DIMENSION,
    MAX_IMPLICIT,
    Floats,
    read_only,
    require_dimension,
    require_finite,
    require_room,
    sized,
    view_floats,
)
from mvdist._forms import defects, definite
from mvdist._forms.implicit.shape import Covariance, Implicit
from mvdist._forms.repair import advice_for
from mvdist._forms.shape import RELATIVE_ROUNDING, ROOT, ROUNDING, SIZES, VALUES, Diagonal, Factored, Shape
from mvdist._labels import is_frame

_FEW = 32  # dimensions, up to which it does not pay to ask whether a matrix is diagonal


def check(name: str, value: Any, dim: int | None, repair: bool | None = False) -> Shape:
    """From a scalar, a diagonal, a stack of matrices, a sparse matrix, or a Covariance of ours or SciPy's.

    `repair` is None where the caller has no such keyword to offer.
    """
    if type(value) is dict and VALUES in value:  # from `Shape.argument`
        if ROOT in value:
            return Factored.of(np.array(value[VALUES]), value[ROOT], value.get(SIZES))
        shape = check(name, value[VALUES], dim)
        shape.relative_rounding = value.get(RELATIVE_ROUNDING, 0.0)
        if ROUNDING in value:
            known = 0 if shape.rounding_variance is None else shape.rounding_variance
            shape.rounding_variance = np.maximum(value[ROUNDING].reshape(shape.sd.shape), known)
        return shape
    if hasattr(value, "whiten"):  # known without importing scipy.stats
        return _from_scipy(name, value, repair)
    if type(value) is not np.ndarray:
        if isinstance(value, Covariance):
            if value._operator is not None:
                return Implicit(value._operator, value)
            value = _singular(name, value)
        elif (sparse := sys.modules.get("scipy.sparse")) and sparse.issparse(value):
            value = _from_sparse(name, value)
    given = sized(name, value)
    size = given.shape
    if len(size) > 1 and size[-1] != size[-2]:
        raise ValueError(f"{name} must be square; found shape {size}")
    dim = size[-1] if size else dim or 1
    require_dimension(name, dim, MAX_DIMENSION if len(size) > 1 else MAX_IMPLICIT)
    double = given is value and type(given) is np.ndarray and given.dtype.char == "d"
    single = not double and is_single(value)
    if dim > _FEW and len(size) > 1:
        if isinstance(given, np.ndarray) and _is_diagonal(given):
            given = np.asanyarray(given.diagonal()).ravel()
        else:
            require_room(name, size, 2 if double else 3)  # a copy and a factor, beside any conversion
    given = view_floats(name, given)
    if given.ndim < 2:
        return _diagonal(name, np.full(dim, given), single, repair)
    matrix, sd, rank, rounding_variance = definite.judge(name, given, single, repair)
    return Shape(read_only(matrix), sd, rank, given.shape[:-2], None, rounding_variance)


def _singular(name: str, value: Covariance) -> Floats:
    if value.shape[0] > MAX_DIMENSION:
        raise ValueError(
            f"{name} has a 0 in its diagonal part, so it is written out, and it has {value.shape[0]:,} "
            f"dimensions; mvdist takes 1 to {MAX_DIMENSION:,} for that. Make the diagonal positive"
        )
    return value.toarray()


def _from_sparse(name: str, value: Any) -> Any:
    if value.ndim == 2 and value.shape[0] != value.shape[1]:
        raise ValueError(f"{name} must be square; found shape {value.shape}")
    require_dimension(name, value.shape[-1], MAX_IMPLICIT)
    if value.ndim == 2:
        by_rows = value.tocsr(copy=True)
        if by_rows.count_nonzero() == np.count_nonzero(diagonal := by_rows.diagonal()):
            return diagonal
        if len(diagonal) > MAX_DIMENSION:
            raise ValueError(
                f"{name} has {len(diagonal):,} dimensions; mvdist takes 1 to {MAX_DIMENSION:,} for a sparse "
                "covariance, which is written out. For a sparse inverse, use mvdist.covariance.Precision"
            )
    require_room(name, value.shape, 3)
    return value.toarray()


def is_single(value: Any) -> bool:
    """Whether it holds only float32 or less: as an array, as a DataFrame, or as lists of them."""
    if type(value) in (list, tuple):
        return all(map(is_single, value))
    if type(value) in (float, int):
        return False
    kinds = set(value.dtypes) if is_frame(value) else (getattr(value, "dtype", None),)
    return all(getattr(kind, "kind", None) == "f" and getattr(kind, "itemsize", 8) < 8 for kind in kinds)


def _is_diagonal(matrix: Any) -> bool:
    if matrix.ndim != 2 or matrix.dtype.kind not in "fiub" or hasattr(matrix, "mask") or matrix[0, 1:].any():
        return False
    return bool(np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal()))


def _diagonal(name: str, variances: Floats, single: bool, repair: bool | None) -> Shape:
    require_finite(name, variances)
    rounding_variance = None
    if variances.min() < 0:
        if repair:
            defects.require_repairable_variances(name, variances, float(variances.max()))
        else:
            float_format = defects.SINGLE if single else defects.DOUBLE
            defects.require_rounded_variances(name, variances, float_format, advice_for(repair))
            rounding_variance = np.maximum(-variances, 0)[None]
        variances = np.maximum(variances, 0)
    rank = np.array([np.count_nonzero(variances)], np.intp)
    return Diagonal(variances[None], np.sqrt(variances)[None], rank, (), None, rounding_variance)


def _from_scipy(name: str, value: Any, repair: bool | None) -> Shape:
    """Keep the factor: multiplied out, it would lose half its digits."""
    dim = value.shape[-1]
    require_dimension(name, dim)
    matrix = view_floats(name, value.covariance)
    if matrix.ndim != 2 or _is_diagonal(matrix):
        return check(name, matrix, None, repair)
    require_finite(name, matrix)
    require_room(name, matrix.shape, 6)
    try:
        with np.errstate(all="ignore"):
            root = view_floats(name, value.colorize(np.eye(dim))).T
    except (AttributeError, NotImplementedError):  # a caller's own subclass
        return check(name, matrix, None, repair)
    if not np.isfinite(root).all():  # a negative eigenvalue, which may be only rounding
        return check(name, matrix, None, repair)
    return Factored.of(matrix / 2 + matrix.T / 2, root)

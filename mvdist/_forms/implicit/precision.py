"""Checking a sparse precision matrix, ordering it, and factorising it."""

from typing import Any, NoReturn
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from mvdist._arrays import EPSILON, MAX_IMPLICIT, Indices, has_room, require_dimension, view_floats
from mvdist._forms.implicit.markov_field import Columns, MarkovField
from mvdist._kernels.forms import orders, sparse_factor

_ASYMMETRY = 1e-10  # on the scale of the diagonal
_DOUBLES_PER_ENTRY = 6  # the factor, the sampler's own, and the inverse on their pattern
_MOST_ENTRIES = 2**31 - 1
_MOST_WORK = 1e12  # the sum of the columns' squared lengths: ten minutes, for each of several factorisations
_SINGULAR = 0.01  # a matrix is refused if its rounding could change a probability by this share
_PROBES = 8

_FILLED: WeakKeyDictionary[MarkovField, MarkovField | None] = WeakKeyDictionary()


def checked(matrix: Any, is_constrained: bool = False) -> Any:
    """A symmetric copy by columns, without stored zeros. Constraints may hold an island, whose row is 0."""
    given: Any = matrix if sparse.issparse(matrix) else view_floats("matrix", matrix)
    if len(given.shape) != 2 or given.shape[0] != given.shape[1]:
        raise ValueError(f"matrix must be square; found shape {given.shape}")
    require_dimension("matrix", given.shape[0], MAX_IMPLICIT)
    if given.dtype.kind not in "fiub":
        raise TypeError(f"matrix must hold real numbers; found {given.dtype}")
    asymmetry = 1e-5 if given.dtype.kind == "f" and given.dtype.itemsize < 8 else _ASYMMETRY
    entries: Any = sparse.coo_array(given, dtype=np.float64, copy=True).tocsc().tocoo()
    if not np.isfinite(entries.data).all():
        at = int(np.argmin(np.isfinite(entries.data)))
        raise ValueError(
            f"matrix must be finite; found {entries.data[at]} at index [{entries.row[at]}, {entries.col[at]}]"
        )
    own, diagonal = entries.tocsc(), entries.diagonal()
    is_island = abs(own).sum(axis=0) + abs(own).sum(axis=1) == 0
    if (wrong := (diagonal <= 0) & ~(is_island & is_constrained & ~is_island.all())).any():
        at = int(wrong.argmax())
        not_definite(f"its diagonal has {diagonal[at]:g} at index {at}" + ", an island" * int(is_island[at]))
    gaps = (own - own.T).tocoo()
    sizes = np.abs(gaps.data) / np.sqrt(diagonal[gaps.row]) / np.sqrt(diagonal[gaps.col])
    if sizes.max(initial=0.0) > asymmetry:
        i, j = int(gaps.row[sizes.argmax()]), int(gaps.col[sizes.argmax()])
        raise ValueError(
            f"matrix must be symmetric; found {own[i, j]:.15g} at index [{i}, {j}] and {own[j, i]:.15g} at "
            f"[{j}, {i}]"
        )
    own = (own / 2 + own.T / 2).tocsc()
    own.eliminate_zeros()
    return own


def with_fill(field: MarkovField) -> MarkovField | None:
    """The same law with a factor that has all its fill, unless that is too large or loses its digits."""
    if field not in _FILLED:
        try:
            _FILLED[field] = factorise(field.whole_precision[field.place][:, field.place], _MOST_WORK / 30)
        except ValueError:
            _FILLED[field] = None
    return _FILLED[field]


def factorise(matrix: Any, most_work: float = _MOST_WORK) -> MarkovField:
    order, parent, lengths = _analysed(matrix, most_work)
    # Whole subtrees then follow each other, so a sampler holds few variables at a time.
    places = sparse_factor.postorder(parent)
    earlier = np.argsort(places)
    return _factorised(
        matrix, order[earlier], np.append(places, len(order))[parent[earlier]], lengths[earlier]
    )


def in_order(matrix: Any, order: Indices) -> MarkovField:
    """For a matrix that is much like the one for which this order was found."""
    parent, lengths = sparse_factor.analyse(*_permuted(matrix, order)[:2], np.inf, np.inf)
    assert lengths is not None
    return _factorised(matrix, order, parent, lengths)


def _factorised(matrix: Any, order: Indices, parent: Indices, lengths: Indices) -> MarkovField:
    precision, starts = _permuted(matrix, order), np.append(0, np.cumsum(lengths))
    rows, zeros = sparse_factor.fill(*precision[:2], parent, starts), np.zeros(len(order))
    values, pivots = sparse_factor.cholesky(starts, rows, *precision, zeros, zeros)
    if not pivots.min() > 0:
        not_definite(
            f"it is singular or indefinite, as its factorisation shows at index {order[pivots.argmin()]}"
        )
    field = MarkovField(order, Columns(starts, rows, values), precision)
    # Rounding moves Q[j, j] by its last bit, and so the log density by that times the variance.
    probes = field.colour(np.random.default_rng(0).standard_normal((_PROBES, field.dim)))
    field.rounding = 2 * EPSILON * float((matrix.diagonal() * probes**2).sum()) / _PROBES
    if not field.rounding < _SINGULAR:
        not_definite("it is singular to rounding")
    return field


def not_definite(cause: str) -> NoReturn:
    raise ValueError(
        f"matrix must be positive definite, but {cause}. An intrinsic field, such as a random walk with no "
        "fixed start, needs constraints that remove what it leaves free, such as a sum of 0 over each "
        "connected part"
    )


def _permuted(matrix: Any, order: Indices) -> Columns:
    return Columns.of(matrix[order][:, order])


def _analysed(matrix: Any, most_work: float) -> tuple[Indices, Indices, Indices]:
    """The order with the least fill, its elimination tree, and the lengths of the factor's columns."""
    dim, best = matrix.shape[0], None
    most, unfilled = _MOST_ENTRIES, (matrix.nnz + dim) // 2
    # A shuffled chain must be put in line, for the exact method.
    chain = np.diff(matrix.indptr).max() <= 3
    for ordering in (_banded,) if chain else (_natural, _banded, None):
        order = ordering(matrix) if ordering else _minimum_degree(matrix, most, most_work)
        if order is None:
            continue
        # A band that is filled to ten times the matrix is not worth finishing.
        limit = min(most, 10 * unfilled) if ordering else most
        parent, lengths = sparse_factor.analyse(*_permuted(matrix, order)[:2], limit, most_work)
        if lengths is not None:
            best, most = (order, parent, lengths), int(lengths.sum()) - 1
            if most < unfilled:
                break
    if best is None or not has_room(_DOUBLES_PER_ENTRY * most):
        size = f"about {8e-9 * _DOUBLES_PER_ENTRY * most:,.1f} GB, which is more memory than there is"
        if best is None:
            size = f"too much memory and time: over {most_work:.0e} operations"
        raise ValueError(
            f"matrix is too large: its Cholesky factor fills in, and would need {size}. Use fewer links "
            "between distant variables, or Vecchia"
        )
    return best


def _natural(matrix: Any) -> Indices:
    """A series is then drawn from its start."""
    return np.arange(matrix.shape[0] - 1, -1, -1)


def _banded(matrix: Any) -> Indices:
    order: Indices = reverse_cuthill_mckee(matrix, symmetric_mode=True).astype(np.intp)
    return order


def _minimum_degree(matrix: Any, most_entries: float, most_work: float) -> Indices | None:
    degrees = np.diff(matrix.indptr)
    crowded = degrees > max(16, 10 * np.sqrt(len(degrees)))  # they would make it quadratic, so they go last
    rest = np.flatnonzero(~crowded)
    order = orders.minimum_degree(*_permuted(matrix, rest)[:2], most_entries, most_work)
    return None if order is None else np.append(rest[order], np.flatnonzero(crowded))

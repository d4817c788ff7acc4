"""The regions bounded by hyperplanes."""

import math
import operator
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from mvdist._arrays import (
    Floats,
    Mask,
    as_finite,
    as_floats,
    brief,
    broadcast,
    first,
    located,
    plain,
    read_only,
    require_dimension,
    require_room,
    sized,
    view_floats,
)
from mvdist._forms.regions import Polytopes
from mvdist._kernels import small_arrays
from mvdist._labels import align, align_rows, align_together, is_labelled, labels_of, row_labels, shared_index
from mvdist._regions.region import Region

MAX_FACES, MAX_ENTRIES = 1_000_000, 625_000_000


def check_limits(lower: Floats, upper: Floats, names: tuple[str, str] = ("lower", "upper")) -> None:
    """Refuse limits that cross. NaN passes: it spoils its own row alone."""
    if small_arrays.plainly_ordered(lower, upper):
        return
    try:
        shape = np.broadcast(lower, upper).shape
    except ValueError:
        found = f"{names[0]} {lower.shape}, {names[1]} {upper.shape}"
        raise ValueError(f"the limits must broadcast together; found {found}") from None
    require_room(f"the batch of {names[0]} {lower.shape}, {names[1]} {upper.shape}", shape, 1 / 8)
    crossed = lower > upper
    if crossed.any():
        index = first(crossed)
        low, high = (limit[index] for limit in np.broadcast_arrays(lower, upper))
        raise ValueError(f"{names[0]} must not exceed {names[1]}; found {low} > {high}{located(index)}")


def check_last_axis(name: str, array: Floats, size: int, owner: str) -> None:
    if array.ndim and array.shape[-1] != size:
        raise ValueError(
            f"the last axis of {name} must have length {size}, {owner}; found shape {array.shape}"
        )


def check_faces(name: str, value: ArrayLike) -> Floats:
    """Matrices with a row for each face, as (..., m, d)."""
    given = sized(name, value)
    shape = given.shape
    if not shape:
        raise ValueError(f"{name} must be a matrix with one row for each face; found shape {shape}")
    require_dimension(name, shape[-1])
    if math.prod(shape[-2:-1]) > MAX_FACES or math.prod(shape) > MAX_ENTRIES:
        most = f"{MAX_FACES:,} rows and {MAX_ENTRIES:,} entries"
        raise ValueError(f"{name} has shape {shape}; mvdist takes at most {most}")
    matrix = as_finite(name, given)
    return matrix if matrix.ndim > 1 else matrix[None]


def permuted(array: Floats, order: list[int]) -> Floats:
    """With its last axis in this order. A scalar stands for every coordinate, so it stays."""
    return read_only(array.take(order, axis=-1)) if array.shape[-1:] == (len(order),) else array


def _has_nan(vectors: Floats) -> Any:
    return np.isnan(np.atleast_1d(vectors)).any(axis=-1)


class Box(Region):
    """The points with ``lower <= x <= upper`` in every coordinate.

    Parameters
    ----------
    lower, upper : array_like, shape (..., d)
        A scalar stands for every coordinate. Leading axes make a batch of boxes.

    Examples
    --------
    >>> from mvdist import Box
    >>> Box([0, 0], [1, 2]).contains([[0.5, 1.5], [2, 1]])
    array([ True, False])
    """

    __module__ = "mvdist"

    lower: Floats
    upper: Floats

    def __init__(self, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> None:
        if is_labelled(lower) or is_labelled(upper):
            labels, (lower, upper) = align_together(lower=lower, upper=upper)
            self._labelled(labels, shared_index(lower=(lower, 1), upper=(upper, 1)))
        self.__dict__.update(lower=as_floats("lower", lower), upper=as_floats("upper", upper))
        check_limits(self.lower, self.upper)

    @property
    def _dim(self) -> int | None:
        return max(self.lower.shape[-1:] + self.upper.shape[-1:], default=None)

    @property
    def _batch(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.lower.shape[:-1], self.upper.shape[:-1])

    @property
    def _has_nan(self) -> Any:
        return _has_nan(self.lower) | _has_nan(self.upper)

    def _permuted(self, order: list[int]) -> Self:
        return type(self)(permuted(self.lower, order), permuted(self.upper, order))

    def at_least(self, k: ArrayLike) -> Region:
        """The region in which at least k of the limited coordinates lie within their limits.

        A coordinate with no finite limit is not counted. An array of k makes a batch that shares its work.

        Examples
        --------
        >>> from mvdist import Box, mvnormal
        >>> mvnormal(np.zeros(3)).integrate(Box(upper=0).at_least([1, 2, 3])).value.round(12)
        array([0.875, 0.5  , 0.125])
        """
        return AtLeast(self, k)

    def contains(self, x: ArrayLike) -> Any:
        """Whether each point lies in the box. The last axis of `x` is the dimension.

        Examples
        --------
        >>> from mvdist import Box
        >>> Box(0, [1, 2]).contains([[0.5, 2], [1.5, 1]])
        array([ True, False])
        """
        return plain(self._within(x).all(axis=-1))

    def _within(self, x: ArrayLike) -> Mask:
        """For each point, whether each coordinate lies within its limits."""
        self._index_with("the box", "x", x)
        points = np.atleast_1d(view_floats("x", align("x", x, "the box", self.labels)))
        for limit in (self.lower, self.upper):
            if limit.ndim:
                check_last_axis("x", points, limit.shape[-1], "the box's dimension")
        broadcast(
            points.shape[-1] / 2,
            x=points.shape[:-1],
            lower=self.lower.shape[:-1],
            upper=self.upper.shape[:-1],
        )
        return np.asarray((self.lower <= points) & (points <= self.upper))

    def __reduce__(self) -> tuple[Any, ...]:
        return Box, (self.lower, self.upper), self._state()

    def __repr__(self) -> str:
        return f"Box(lower={brief(self.lower)}, upper={brief(self.upper)})"


class Polytope(Region):
    """The points with ``lower <= A @ x <= b``. The region may be unbounded, flat or empty.

    Parameters
    ----------
    A : array_like, shape (..., m, d)
        One row for each face, up to a million. A vector is a single face.
    b, lower : array_like, shape (..., m)
        No limit by default. A scalar stands for every face. The leading axes of all three make a batch.

    Examples
    --------
    >>> from mvdist import Polytope
    >>> Polytope([[1, 1], [-1, 0], [0, -1]], [1, 0, 0]).contains([0.2, 0.3])
    True
    """

    __module__ = "mvdist"

    A: Floats
    b: Floats
    lower: Floats

    def __init__(self, A: ArrayLike, b: ArrayLike = np.inf, lower: ArrayLike = -np.inf) -> None:
        if is_labelled(A) or is_labelled(b) or is_labelled(lower):
            index = shared_index(A=(A, 2), b=(b, 1), lower=(lower, 1))
            A = align("A", A, "", None)
            faces = row_labels(A)
            A = align_rows("A", A, "its first matrix", faces)
            _, (b, lower) = align_together("the rows of A", faces, b=b, lower=lower)
            self._labelled(labels_of(A), index)
        matrix = check_faces("A", A)
        self.__dict__.update(A=matrix, b=as_floats("b", b), lower=as_floats("lower", lower))
        check_last_axis("b", self.b, matrix.shape[-2], "the number of rows of A")
        check_last_axis("lower", self.lower, matrix.shape[-2], "the number of rows of A")
        check_limits(self.lower, self.b, ("lower", "b"))
        if matrix.ndim > 2:
            broadcast(0, **self._leading)

    @property
    def _leading(self) -> dict[str, tuple[int, ...]]:
        return {"A": self.A.shape[:-2], "b": self.b.shape[:-1], "lower": self.lower.shape[:-1]}

    @property
    def _dim(self) -> int:
        return int(self.A.shape[-1])

    @property
    def _batch(self) -> tuple[int, ...]:
        return broadcast(0, **self._leading)

    @property
    def _has_nan(self) -> Any:
        return _has_nan(self.lower) | _has_nan(self.b)

    def _permuted(self, order: list[int]) -> Self:
        return type(self)(permuted(self.A, order), self.b, lower=self.lower)

    def at_least(self, k: ArrayLike) -> Region:
        """The region in which at least k of the limited rows lie within their limits. See `Box.at_least`.

        Examples
        --------
        >>> from mvdist import Polytope
        >>> Polytope([[1, 0], [0, 1], [1, 1]], lower=1).at_least(2).contains([[2, 0], [0.6, 0.6]])
        array([ True, False])
        """
        return AtLeast(self, k)

    def contains(self, x: ArrayLike) -> Any:
        """Whether each point lies in the polytope. The last axis of `x` is the dimension.

        Examples
        --------
        >>> from mvdist import Polytope
        >>> Polytope([[1, 1]], 1).contains([[0.5, 0.5], [1, 1]])
        array([ True, False])
        """
        return plain(self._within(x).all(axis=-1))

    def _within(self, x: ArrayLike) -> Mask:
        """For each point, whether each row lies within its limits."""
        self._index_with("the polytope", "x", x)
        points = np.atleast_1d(view_floats("x", align("x", x, "the polytope", self.labels)))
        check_last_axis("x", points, self.A.shape[-1], "the number of columns of A")
        broadcast(1.5 * self.A.shape[-2], x=points.shape[:-1], **self._leading)
        return Polytopes(self.lower, self.b, self.A).within(points)

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Polytope, lower=self.lower), (self.A, self.b), self._state()

    def __repr__(self) -> str:
        return f"Polytope(A={brief(self.A)}, b={brief(self.b)}, lower={brief(self.lower)})"


def intersection(parts: Sequence[Box | Polytope], dim: int) -> Polytope:
    """The one polytope that has all their faces. It has no labels."""
    faces = [np.eye(dim) if isinstance(part, Box) else part.A for part in parts]
    batch = np.broadcast_shapes(*(part._batch for part in parts))
    matrices = np.broadcast_shapes(*(rows.shape[:-2] for rows in faces))

    def joined(limits: Iterable[Floats]) -> Floats:
        pairs = zip(limits, faces, strict=True)
        return np.concatenate([np.broadcast_to(limit, (*batch, rows.shape[-2])) for limit, rows in pairs], -1)

    A = np.concatenate([np.broadcast_to(rows, (*matrices, *rows.shape[-2:])) for rows in faces], axis=-2)
    upper = joined(part.upper if isinstance(part, Box) else part.b for part in parts)
    return Polytope(A, upper, lower=joined(part.lower for part in parts))


class AtLeast(Region):
    """The points that meet at least k of a box's or a polytope's conditions. `at_least` makes it."""

    _conditions: Box | Polytope
    _k: Floats

    def __init__(self, conditions: Box | Polytope, k: ArrayLike) -> None:
        needed = as_floats("k", k)
        if (wrong := ~((needed >= 0) & (needed < np.inf) & (needed == np.floor(needed)))).any():
            index = first(wrong)
            raise ValueError(f"k must be a whole number, at least 0; found {needed[index]:g}{located(index)}")
        broadcast(0, **{"the limits": conditions._batch}, k=needed.shape)
        self.__dict__.update(_conditions=conditions, _k=needed)
        self._labelled(conditions.labels, conditions._index_with("the limits", "k", k, 0))

    @property
    def _dim(self) -> int | None:
        return self._conditions._dim

    @property
    def _batch(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self._conditions._batch, self._k.shape)

    @property
    def _has_nan(self) -> Any:
        return self._conditions._has_nan

    def _permuted(self, order: list[int]) -> Self:
        return type(self)(self._conditions._permuted(order), self._k)

    def contains(self, x: ArrayLike) -> Any:
        """Whether each point lies in the region. The last axis of `x` is the dimension.

        Examples
        --------
        >>> from mvdist import Box
        >>> Box(upper=[0, 0, np.inf]).at_least(2).contains([[-1, -1, 5], [-1, 1, 5]])
        array([ True, False])
        """
        conditions = self._conditions
        upper = conditions.upper if isinstance(conditions, Box) else conditions.b
        points = align("x", x, "the region", self.labels)
        met = conditions._within(points) & ((conditions.lower > -np.inf) | (upper < np.inf))
        broadcast(0, x=met.shape[:-1], k=self._k.shape)
        is_known = ~(_has_nan(view_floats("x", points)) | self._has_nan)
        return plain(np.asarray((met.sum(axis=-1) >= self._k) & is_known))

    def __reduce__(self) -> tuple[Any, ...]:
        """By the public method, so that no pickle names a private class."""
        return operator.methodcaller("at_least", self._k), (self._conditions,), self._state()

    def __repr__(self) -> str:
        return f"{self._conditions!r}.at_least({brief(np.minimum(self._k, 2**62).astype(np.int64))})"

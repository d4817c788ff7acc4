"""The region bounded by a quadric."""

import math
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from mvdist._arrays import (
    Floats,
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
from mvdist._forms import covariance
from mvdist._forms.quadric import principal_axes
from mvdist._forms.regions import within_level
from mvdist._kernels.forms import axes
from mvdist._labels import align, align_square, align_together, by_row, is_labelled, labels_of, shared_index
from mvdist._regions.linear import check_last_axis, permuted
from mvdist._regions.region import Region

_ORTHOGONAL = 1e-6  # what single precision leaves in RᵀR - I


def _refuse(name: str, array: Floats, wrong: Any, needed: str) -> None:
    if np.count_nonzero(wrong):
        index = first(wrong)
        raise ValueError(f"{name} must be {needed}; found {array[index]}{located(index)}")


_ROUNDING_KEY = "_doubt"  # pickles hold it, so it never changes


class Ellipsoid(Region):
    """The points with ``(x - center) @ matrix @ (x - center) <= level``.

    Parameters
    ----------
    matrix : array_like
        A scalar, which fits any dimension, a diagonal, or a positive semidefinite matrix. A singular one
        makes a cylinder. A full matrix cannot hold an axis ratio past about 1e7: use `from_axes` for those.
    center : array_like, shape (..., d), optional
        The origin by default. A scalar stands for every coordinate.
    level : array_like, shape (...), default 1
        Leading axes of `center` and `level` make a batch of ellipsoids. A negative level is empty.

    Examples
    --------
    >>> from mvdist import Ellipsoid
    >>> ellipse = Ellipsoid([1 / 4, 1], center=[1, 0])
    >>> ellipse.contains([[2.5, 0], [1, 1.5]])
    array([ True, False])
    >>> print(*ellipse.distance_range([5, 0]))
    2.0 6.0
    """

    __module__ = "mvdist"

    matrix: Floats
    center: Floats
    level: Floats
    _root: Floats  # matrix = rootᵀ root: a scalar, a diagonal or (q, d)
    _axes: tuple[Floats, Floats | None] | None  # what `from_axes` was given

    def __init__(self, matrix: ArrayLike, center: ArrayLike | None = None, level: ArrayLike = 1) -> None:
        if is_labelled(matrix) or is_labelled(center):
            labels, (matrix, center) = align_together(matrix=align_square("matrix", matrix), center=center)
            self._labelled(labels)
        given = sized("matrix", matrix)
        if given.ndim > 2:
            raise ValueError(f"matrix must be a scalar, a diagonal or one matrix; found shape {given.shape}")
        if given.ndim == 2:
            shape = covariance.check("matrix", matrix, None, repair=None)
            if shape.rounding_variance is not None:
                self.__dict__[_ROUNDING_KEY] = shape.rounding_variance[0]
            given, root = shape.matrix[0], np.ascontiguousarray(shape.root[0].T)
        else:
            given = as_finite("matrix", given)
            _refuse("matrix", given, given < 0, "positive semidefinite")
            root = np.asarray(np.sqrt(given))
        self._fill(given, root, center, level, None)

    def _fill(
        self, matrix: Floats, root: Floats, center: ArrayLike | None, level: ArrayLike, axes: Any
    ) -> None:
        self._labelled(None, shared_index(center=(center, 1), level=(level, 0)))
        middle = as_floats("center", np.zeros(matrix.shape[-1:]) if center is None else center)
        _refuse("center", middle, np.isinf(middle), "finite")
        if matrix.ndim:
            require_dimension("matrix", len(matrix))
            check_last_axis("center", middle, len(matrix), "the size of matrix")
        elif middle.ndim:
            require_dimension("center", middle.shape[-1])
        self.__dict__.update(
            matrix=matrix, center=middle, level=as_floats("level", level), _root=root, _axes=axes
        )
        broadcast(0, center=middle.shape[:-1], level=self.level.shape)

    @classmethod
    def ball(cls, radius: ArrayLike, center: ArrayLike | None = None) -> Self:
        """The points within `radius` of `center`. Both may have leading axes.

        Examples
        --------
        >>> from mvdist import Ellipsoid
        >>> Ellipsoid.ball([1, 2], [0, 0, 3]).contains([0, 0, 1.5])
        array([False,  True])
        """
        size = view_floats("radius", radius)
        _refuse("radius", size, size < 0, "at least 0")
        lost = ((size > 0) & (size < 1e-153)) | ((size > 1e154) & (size < np.inf))
        _refuse("radius", size, lost, "0, infinite or between 1e-153 and 1e154, so that it can be squared")
        return cls(1.0, center, size * size)._labelled(
            None, shared_index(radius=(radius, 0), center=(center, 1))
        )

    @classmethod
    def from_axes(
        cls, semi_axes: ArrayLike, center: ArrayLike | None = None, rotation: ArrayLike | None = None
    ) -> Self:
        """The ellipsoid with these semi-axes, which keep their digits whatever their ratio.

        Parameters
        ----------
        semi_axes : array_like, shape (d,)
            Positive lengths. An infinite one makes a cylinder.
        center : array_like, shape (..., d), optional
        rotation : array_like, shape (d, d), optional
            An orthogonal matrix whose columns are the directions of the axes.

        Examples
        --------
        >>> from mvdist import Ellipsoid
        >>> Ellipsoid.from_axes([3, 1], rotation=[[0, -1], [1, 0]]).contains([0, 2.5])
        True
        """
        if rotation is None:
            labels, (semi_axes, center) = align_together(semi_axes=semi_axes, center=center)
        else:  # its rows are the coordinates, and its columns the axes
            semi_axes = align("semi_axes", semi_axes, "the columns of rotation", labels_of(rotation))
            labels, rotation = by_row("rotation", rotation)
            labels, (center,) = align_together("the rows of rotation", labels, center=center)
        lengths = as_floats("semi_axes", semi_axes)
        if lengths.ndim != 1:
            raise ValueError(
                f"semi_axes must have one length for each dimension; found shape {lengths.shape}"
            )
        require_dimension("semi_axes", len(lengths))
        _refuse("semi_axes", lengths, ~(lengths >= 1e-153), "positive (at least 1e-153)")
        root, turn = 1 / lengths, None
        with np.errstate(under="ignore"):
            if rotation is not None:
                turn = _check_rotation(rotation, len(lengths))
                root = np.ascontiguousarray(root[:, None] * turn.T)
            matrix = root * root if turn is None else root.T @ root
        ellipsoid = cls.__new__(cls)
        ellipsoid._fill(read_only(matrix), root, center, 1.0, (lengths, turn))
        return ellipsoid._labelled(labels)

    def _permuted(self, order: list[int]) -> Self:
        matrix, root, center = (permuted(array, order) for array in (self.matrix, self._root, self.center))
        axes = None
        if self._axes:
            lengths, turn = self._axes
            axes = (lengths[order], None) if turn is None else (lengths, turn[order])
        ellipsoid = type(self).__new__(type(self))
        ellipsoid._fill(
            read_only(matrix[order]) if matrix.ndim == 2 else matrix, root, center, self.level, axes
        )
        if self._rounding_variance is not None:
            ellipsoid.__dict__[_ROUNDING_KEY] = self._rounding_variance[order]
        return ellipsoid

    @property
    def _rounding_variance(self) -> Floats | None:
        """If the matrix was mended, how much of each diagonal entry may be rounding."""
        return self.__dict__.get(_ROUNDING_KEY)

    @property
    def _dim(self) -> int | None:
        shape = self.matrix.shape or self.center.shape
        return shape[-1] if shape else None

    @property
    def _batch(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.center.shape[:-1], self.level.shape)

    @property
    def _has_nan(self) -> Any:
        return np.isnan(np.atleast_1d(self.center)).any(axis=-1) | np.isnan(self.level)

    def _root_in(self, dim: int) -> Floats:
        """The (q, dim) matrix G for which the region is |G (x - center)|² ≤ level."""
        if self._root.ndim == 2:
            return self._root
        require_room("the ellipsoid's matrix", (dim, dim), 2)
        return np.diag(np.full(dim, self._root))

    def _offsets(self, name: str, value: ArrayLike, copies: int) -> Floats:
        self._index_with("the ellipsoid", name, value)
        points = np.atleast_1d(view_floats(name, align(name, value, "the ellipsoid", self.labels)))
        if self._dim is not None:
            check_last_axis(name, points, self._dim, "the ellipsoid's dimension")
        require_dimension(name, points.shape[-1])
        shapes = {name: points.shape[:-1], "center": self.center.shape[:-1], "level": self.level.shape}
        broadcast(copies * points.shape[-1], **shapes)
        return points - self.center

    @np.errstate(all="ignore")
    def contains(self, x: ArrayLike) -> Any:
        """Whether each point lies in the ellipsoid. The last axis of `x` is the dimension.

        Examples
        --------
        >>> from mvdist import Ellipsoid
        >>> Ellipsoid.ball(5).contains([[3, 4], [4, 4]])
        array([ True, False])
        """
        offsets, root = self._offsets("x", x, 3), self._root
        if root.ndim == 2:
            form = np.square(offsets @ root.T).sum(axis=-1)
        else:
            form = np.square(np.where((root == 0) & np.isinf(offsets), 0, offsets * root)).sum(axis=-1)
        return plain(within_level(form, self.level))

    @property
    @np.errstate(all="ignore")
    def volume(self) -> Any:
        """The volume of each ellipsoid: infinite for a cylinder, and 0 if it is flat or empty.

        Examples
        --------
        >>> from mvdist import Ellipsoid
        >>> print(round(Ellipsoid.from_axes([2, 0.5]).volume, 6))
        3.141593
        """
        dim = self._dim
        if dim is None:
            raise ValueError(
                "a scalar matrix with no center fits any dimension; give a center to get a volume"
            )
        if self._axes:
            gains = 1 / self._axes[0]
        elif self._root.ndim == 2:
            gains = np.append(self._principal(dim)[0], np.zeros(dim - len(self._root)))
        else:
            gains = np.full(dim, self._root)
        unit = dim / 2 * math.log(math.pi) - math.lgamma(dim / 2 + 1) - np.log(gains).sum()
        volume = np.where(self.level <= 0, 0, np.exp(unit + dim / 2 * np.log(self.level)))
        if not gains.any():
            volume = np.where(self.level == 0, np.inf, volume)
        return plain(volume + 0 * np.atleast_1d(self.center).max(axis=-1))

    def _principal(self, dim: int) -> tuple[Floats, Floats]:
        return principal_axes(self._root_in(dim), np.eye(dim)[None])

    @np.errstate(all="ignore")
    def distance_range(self, point: ArrayLike | None = None) -> tuple[Any, Any]:
        """The least and the greatest distance from a point to the surface.

        Parameters
        ----------
        point : array_like, shape (..., d), optional
            The origin by default. It may lie inside, on an axis or at the centre.

        Returns
        -------
        least, greatest : float or ndarray
            The greatest is infinite for a cylinder. Both are NaN for an empty ellipsoid.

        Examples
        --------
        >>> from mvdist import Ellipsoid
        >>> print(*Ellipsoid.from_axes([4, 2, 1]).distance_range())
        1.0 4.0
        """
        if point is None and self._dim is None and self.center != 0:
            raise ValueError("a scalar matrix with a scalar center fits any dimension; give a point")
        offsets = self._offsets("point", np.zeros(self._dim or 1) if point is None else point, 6)
        _refuse("point", offsets, np.isinf(offsets), "finite")
        batch, dim = np.broadcast_shapes(offsets.shape[:-1], self.level.shape), offsets.shape[-1]
        offsets = np.array(np.broadcast_to(offsets, (*batch, dim)), order="C").reshape(-1, dim)
        level = np.broadcast_to(self.level, batch).flatten()
        (gains,), (turned,) = self._principal(dim)
        bounded = gains > 0
        along = np.einsum("nd,kd->nk", offsets, turned[bounded] / gains[bounded, None])
        scaled = gains[bounded] / np.sqrt(level)[:, None]
        distances = axes.surface_distances(np.ascontiguousarray(scaled), np.ascontiguousarray(along))
        if bounded.sum() < dim:
            distances[1] = np.inf
        distances[:, np.isnan(offsets).any(axis=1) | ~(level >= 0)] = np.nan
        least, greatest = distances.reshape(2, *batch)
        return plain(least), plain(greatest)

    def __reduce__(self) -> tuple[Any, ...]:
        if self._axes:
            return type(self).from_axes, (self._axes[0], self.center, self._axes[1]), self._state()
        state = (
            self._state()
            if self._rounding_variance is None
            else {**(self._state() or {}), _ROUNDING_KEY: self._rounding_variance}
        )
        return type(self), (self.matrix, self.center, self.level), state

    def __repr__(self) -> str:
        if self._axes:
            lengths, turn = self._axes
            rotation = "" if turn is None else f", rotation={brief(turn)}"
            return f"Ellipsoid.from_axes({brief(lengths)}, center={brief(self.center)}{rotation})"
        return f"Ellipsoid({brief(self.matrix)}, center={brief(self.center)}, level={brief(self.level)})"


def _check_rotation(rotation: ArrayLike, dim: int) -> Floats:
    given = sized("rotation", rotation)
    if given.shape != (dim, dim):
        raise ValueError(f"rotation must have shape {(dim, dim)}, to match semi_axes; found {given.shape}")
    turn = as_finite("rotation", given)
    with np.errstate(all="ignore"):
        misfit = np.abs(turn.T @ turn - np.eye(dim)).max()
    if not misfit <= _ORTHOGONAL:
        raise ValueError(f"rotation must be orthogonal; found RᵀR off the identity by {misfit:.2g}")
    return turn

"""The law of A X + b, and the operators that spell it."""

import sys
from abc import abstractmethod
from typing import Any, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike

from mvdist._arrays import Floats, as_finite, broadcast, require_dimension, require_room
from mvdist._distributions.distribution import Distribution
from mvdist._distributions.probabilities import Probabilities
from mvdist._forms.implicit.kernel_law import ApproximateField
from mvdist._forms.implicit.shape import Implicit
from mvdist._forms.linear import normals_of
from mvdist._forms.shape import ROOT, ROUNDING, SIZES, VALUES, Diagonal, Factored, Shape, apply
from mvdist._kernels.interrupt import detached
from mvdist._labels import LabelledArray, align, align_rows, align_together, batch_index, read, row_labels
from mvdist._names import Labels, are_names, common_index
from mvdist._regions.linear import check_last_axis

_MOST_DIGITS = 30  # a factor with a greater exponent could take a structured covariance out of its range


class Affine(Probabilities):
    dim: int

    # With these, NumPy and pandas leave `array * X` and `series + X` to the reflected operators below.
    __array_ufunc__ = None
    __pandas_priority__ = 5000

    @abstractmethod
    def _centres(self) -> tuple[Floats, Floats | None]:
        """The location and the noncentrality, as they were given."""

    @abstractmethod
    def _like(self, loc: Floats, matrix: object, noncentrality: Floats | None) -> Self:
        """A law of the same family and df, with these parameters."""

    def affine(self, A: ArrayLike, b: ArrayLike = 0) -> Self:
        """The law of A X + b.

        ``A @ X``, ``X @ A.T``, ``c * X``, ``X / c``, ``X + b`` and ``X - b`` are the same. There `c` is a
        number, or has an entry for each coordinate.

        Parameters
        ----------
        A : array_like, shape (..., m, d)
            A vector is one row, and a number multiplies every coordinate. A frame's columns are matched to
            the law's labels, and its rows label the new law. pandas does not allow ``frame @ X``.
        b : array_like, shape (..., m), default 0
            The leading axes of both broadcast with those of the distribution.

        Examples
        --------
        >>> from mvdist import mvnormal
        >>> X = mvnormal([1, 2], [[1, 0.5], [0.5, 1]])
        >>> X.affine([1, -1], 10)
        mvnormal(mean=[9.], cov=[[1.]])
        >>> (2 * X + 1).mean
        array([3., 5.])
        """
        index = self._index_with("the distribution", "A", A, 2)
        A = self._aligned("A", A)
        names = row_labels(A)
        matrix = as_finite("A", align_rows("A", A, "its first matrix", names))
        if not matrix.ndim:
            return self._scaled(matrix, b)
        matrix = np.atleast_2d(matrix)
        check_last_axis("A", matrix, self.dim, "the distribution's dimension")
        require_dimension("A @ X", matrix.shape[-2])
        broadcast(
            matrix.shape[-2] * sum(matrix.shape[-2:]), A=matrix.shape[:-2], distribution=self._law.batch
        )
        loc, delta = self._centres()
        with np.errstate(all="ignore"):
            centres = apply(matrix, loc), None if delta is None else apply(matrix, delta)
            return self._shifted(
                *centres, _image(self._law.shape, matrix), b, names if are_names(names) else None, index
            )

    def _scaled(self, c: ArrayLike, b: ArrayLike = 0, invert: bool = False) -> Self:
        labels, (c,) = align_together("the distribution", self.labels, c=_not_a_law(c))
        factors, index = as_finite("c", c), self._index_with("the distribution", "c", c)
        check_last_axis("c", factors, self.dim, "the distribution's dimension")
        broadcast(self.dim, c=factors.shape[:-1], distribution=self._law.batch)
        if invert and not factors.all():
            raise ZeroDivisionError("a distribution cannot be divided by 0")
        loc, delta = self._centres()
        with np.errstate(all="ignore"):
            factors = 1 / factors if invert else factors
            centres = factors * loc, None if delta is None else factors * delta
            return self._shifted(*centres, _stretched(self._law.shape, factors), b, labels, index)

    def _shifted(
        self,
        loc: Floats,
        delta: Floats | None,
        matrix: object,
        b: ArrayLike,
        labels: Labels | None,
        index: Any,
    ) -> Self:
        labels, (b,) = align_together("the new coordinates", labels, b=_not_a_law(b))
        offset = as_finite("b", b)
        index = common_index({"the distribution": index, "b": batch_index(b)}, strict=False)
        check_last_axis("b", offset, loc.shape[-1], "the new law's dimension")
        broadcast(
            loc.shape[-1],
            b=offset.shape[:-1],
            distribution=np.broadcast_shapes(loc.shape[:-1], self._law.batch),
        )
        return self._like(_in_range(loc + offset), matrix, delta)._labelled(labels, index)

    def __rmatmul__(self, A: ArrayLike) -> Self:
        if not np.ndim(A := read("A", _not_a_law(A))):
            raise ValueError("@ needs a matrix or a vector; to multiply by a number, write c * X")
        return self.affine(A)

    def __matmul__(self, B: ArrayLike) -> Self:
        table = align("B", _not_a_law(B), "", None)
        if isinstance(table, LabelledArray):
            return self.__rmatmul__(table.T)
        matrix = as_finite("B", table)
        if matrix.ndim > 1 and table is not B:  # a list of frames or of rows
            raise TypeError("X @ B takes one labelled matrix; for a list of them, use X.affine")
        return self.__rmatmul__(matrix.mT if matrix.ndim > 1 else matrix)

    def __mul__(self, c: ArrayLike) -> Self:
        return self._scaled(c)

    def __rmul__(self, c: ArrayLike) -> Self:
        return self._scaled(c)

    def __truediv__(self, c: ArrayLike) -> Self:
        return self._scaled(c, invert=True)

    def __neg__(self) -> Self:
        return self._scaled(-1)

    def __add__(self, b: ArrayLike) -> Self:
        return self._scaled(1, b)

    def __radd__(self, b: ArrayLike) -> Self:
        return self._scaled(1, b)

    def __sub__(self, b: ArrayLike) -> Self:
        labels, (b,) = align_together("the distribution", self.labels, b=_not_a_law(b))
        return self._scaled(1, -as_finite("b", b))._labelled(
            labels, self._index_with("the distribution", "b", b)
        )

    def __rsub__(self, b: ArrayLike) -> Self:
        return self._scaled(-1, b)

    @property
    def __array_interface__(self) -> NoReturn:
        """pandas' @ never defers: it makes an array of its right side, and then fails on that one's shape."""
        caller = sys._getframe(1)
        if caller.f_code.co_name == "dot" and caller.f_globals.get("__name__", "").startswith("pandas"):
            raise TypeError("pandas does not allow A @ X for a distribution; write X.affine(A) or X @ A.T")
        raise AttributeError("__array_interface__")


def _not_a_law(operand: Any) -> Any:
    if isinstance(operand, Distribution):
        raise TypeError(
            "two distributions cannot be combined, since their joint law is not known; "
            "make that law, and use its affine"
        )
    return operand


def _in_range(array: Floats) -> Floats:
    if not np.isfinite(array).all():
        raise ValueError("the parameters of A X + b overflow; rescale A and b")
    return array


def _stretched(shape: Shape, factors: Floats) -> object:
    """The matrix of `factors * X`, as a constructor takes it."""
    if not factors.ndim and abs(factors) == 1:
        return shape.argument()
    factors = factors * np.ones(shape.dim)
    is_moderate = factors.ndim == 1 and (np.abs(np.log10(np.abs(factors))) < _MOST_DIGITS).all()
    source = shape.source if isinstance(shape, Implicit) and is_moderate else None
    if source is not None and (structured := source._stretched(factors)) is not None:
        return structured
    if isinstance(shape, Diagonal) and factors.ndim == 1:
        matrix = shape.values[0] * factors**2
    else:
        require_room("the matrices of c * X", (*factors.shape, shape.dim), 3)
        matrix = _stack(shape, shape.matrix) * (factors[..., None] * factors[..., None, :])
    if isinstance(shape, Factored) and factors.ndim == 1:
        return {VALUES: _in_range(matrix), ROOT: shape.root[0] * factors[:, None]}
    if shape.rounding_variance is None:
        return _in_range(matrix)
    return {VALUES: _in_range(matrix), ROUNDING: _stack(shape, shape.rounding_variance) * factors**2}


def _image(shape: Shape, matrix: Floats) -> object:
    """The matrix of `matrix @ X`, as a constructor takes it.

    A dense one is formed from the factor, so it is never indefinite, and a difference of close coordinates
    keeps the digits that the factor has.
    """
    if isinstance(shape, Implicit) and not isinstance(shape.operator, ApproximateField):
        products = shape.operator.times(matrix) @ matrix.mT
        return _in_range(products / 2 + products.mT / 2)
    if isinstance(shape, Diagonal):
        root = matrix * shape.sd[0]
    else:
        root = detached(lambda: matrix @ _stack(shape, shape.root), matrix.size * shape.root.shape[-1])
    if shape.singular and not isinstance(shape, Diagonal):  # a constant is left with only rounding
        rows = matrix.reshape(-1, shape.dim)
        varies = normals_of(rows, shape.root, shape.root)[1] > 0
        members = np.arange(len(shape.rank)).reshape(*shape.batch, 1)
        root *= varies[members, np.arange(len(rows)).reshape(matrix.shape[:-1])][..., None]
    product = _in_range(detached(lambda: root @ root.mT, root.size * root.shape[-2]))
    if shape.rounding_variance is not None:
        return {VALUES: product, ROUNDING: apply(matrix**2, _stack(shape, shape.rounding_variance))}
    if root.ndim > 2:
        return product
    if isinstance(shape, Diagonal):
        return {VALUES: product, ROOT: root}
    sizes = detached(lambda: np.abs(matrix) @ np.abs(shape.root[0]), matrix.size * root.shape[-1])
    return {VALUES: product, ROOT: root, SIZES: sizes}


def _stack(shape: Shape, members: Floats) -> Floats:
    """An array with an entry for each member of the shape, under the leading axes that they stand for."""
    return members.reshape(*shape.batch, *members.shape[1:])

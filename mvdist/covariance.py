"""Covariances of up to a million dimensions, for `cov` or `shape`.

Box probabilities, `logpdf`, `rvs` and `entropy` never write these matrices out.
"""

import operator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mvdist._arrays import MAX_IMPLICIT, Floats, Indices, as_finite, lazy, read_only, require_dimension
from mvdist._forms.changes import held_neighbors
from mvdist._forms.implicit import kernel_law, low_rank, precision, vecchia
from mvdist._forms.implicit.constrained import ConstrainedField
from mvdist._forms.implicit.kernel_calls import Covariances, Kernel
from mvdist._forms.implicit.markov_field import Columns
from mvdist._forms.implicit.neighborhoods import sites_of
from mvdist._forms.implicit.operator import Operator
from mvdist._forms.implicit.shape import Covariance
from mvdist._forms.parametric import Parametric
from mvdist._labels import align, align_square, align_together, by_row, labels_of
from mvdist._signatures import shorten

__all__ = ["LowRank", "Parametric", "Precision", "Vecchia"]

_HEYWOOD = 1e-17  # a smaller share of a variance is lost in it, and dividing by it would cost digits
_LARGEST, _RANGE = 1e250, 1e150  # of a precision's diagonal; past them its factor drops entries as negligible
_EXTENT = 1e100  # of the sites, or its inverse; squared distances must stay within doubles


def _by_row(name: str, value: Any, columns: str) -> Floats:
    """A matrix with a row for each coordinate. A vector is one column."""
    array = as_finite(name, value)
    if array.ndim not in (1, 2):
        raise ValueError(f"{name} must have shape (d, {columns}) or (d,); found shape {array.shape}")
    require_dimension(name, len(array), MAX_IMPLICIT)
    return array if array.ndim == 2 else array[:, None]


def _variances(name: str, value: Any, dim: int, owner: str) -> Floats:
    variances = as_finite(name, value)
    if variances.shape not in ((), (dim,)):
        raise ValueError(
            f"{name} must be a scalar or have length {dim}, {owner}; found shape {variances.shape}"
        )
    variances = read_only(np.full(dim, variances))
    if variances.min() < 0:
        raise ValueError(
            f"{name} must not be negative; found {variances.min()} at index {variances.argmin()}"
        )
    return variances


class LowRank(Covariance):
    """The matrix ``loadings @ loadings.T + diag(diagonal)``: a factor model.

    One factor is exact. With more, the factors are integrated over, which suits up to about 20.

    Parameters
    ----------
    loadings : array_like, shape (d, k) or (d,)
        A DataFrame's index gives the labels.
    diagonal : array_like, shape (d,) or scalar
        The variances given the factors. With a 0 among them, even to rounding, only the dense methods apply.

    Attributes
    ----------
    shape : tuple

    Examples
    --------
    >>> import numpy as np
    >>> from mvdist import mvnormal
    >>> from mvdist.covariance import LowRank
    >>> X = mvnormal(cov=LowRank(np.ones(99_999), 1))
    >>> print(f"{X.orthant():.6e}")  # 1 / (d + 1)
    1.000000e-05
    """

    loadings: Floats
    diagonal: Floats

    def __init__(self, loadings: ArrayLike, diagonal: ArrayLike) -> None:
        labels, loadings = by_row("loadings", loadings)
        labels, (diagonal,) = align_together("the rows of loadings", labels, diagonal=diagonal)
        matrix = _by_row("loadings", loadings, "factors")
        unique = _variances("diagonal", diagonal, len(matrix), "the number of rows of loadings")
        with np.errstate(over="ignore"):
            if not np.isfinite(np.einsum("dk,dk->d", matrix, matrix) + unique).all():
                raise ValueError("loadings is too large: the variances overflow; rescale it")
        self.__dict__.update(loadings=matrix, diagonal=unique, shape=(len(matrix),) * 2)
        self._labelled(labels)

    @lazy
    def _operator(self) -> low_rank.FactorModel | None:
        kept = self.diagonal > _HEYWOOD * np.einsum("dk,dk->d", self.loadings, self.loadings)
        return low_rank.FactorModel(self.loadings, self.diagonal) if kept.all() else None

    def _block(self, kept: Indices) -> Floats:
        return low_rank.dense(self.loadings[kept], self.diagonal[kept])

    def _marginal(self, kept: Indices) -> "LowRank":
        return LowRank(self.loadings[kept], self.diagonal[kept])

    def _stretched(self, factors: Floats) -> "LowRank":
        return LowRank(self.loadings * factors[:, None], self.diagonal * factors**2)

    def __reduce__(self) -> tuple[Any, ...]:
        return LowRank, (self.loadings, self.diagonal), self._state()

    def __repr__(self) -> str:
        return f"LowRank(<{self.shape[0]:,} variables, {self.loadings.shape[1]:,} factors>)"


class Precision(Covariance):
    """The inverse of a sparse matrix: an autoregression, a Markov random field or a pedigree.

    A tridiagonal matrix is a Markov chain, and exact.

    Parameters
    ----------
    matrix : scipy.sparse array or matrix, shape (d, d)
        Symmetric and positive definite, in any format. It is factorised at once.
    constraints : array_like, shape (k, d) or (d,), optional
        The law is that given ``constraints @ x = 0``. The matrix may then be singular along what they remove,
        as an intrinsic field's is. With more than 64, a box needs a dense matrix.

    Attributes
    ----------
    shape : tuple

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import sparse
    >>> from mvdist import mvnormal
    >>> from mvdist.covariance import Precision
    >>> steps = sparse.eye_array(50) - sparse.eye_array(50, k=-1)
    >>> print(round(mvnormal(cov=Precision(steps.T @ steps)).orthant(), 8))  # a random walk stays positive
    0.07958924
    """

    _matrix: Any
    _constraints: Floats | None

    def __init__(self, matrix: Any, *, constraints: Any = None) -> None:
        matrix = align_square("matrix", matrix)
        own = precision.checked(matrix, constraints is not None)
        diagonal = own.diagonal()
        least, most = float(diagonal[diagonal > 0].min()), float(diagonal.max())
        if most > min(_LARGEST, _RANGE * least):
            raise ValueError(
                f"the diagonal of matrix must be under {_LARGEST:g}, and within a factor of {_RANGE:g}; "
                f"found {least:g} to {most:g}. Rescale the variables"
            )
        if constraints is not None:
            constraints = align("constraints", constraints, "matrix", labels_of(matrix))
            constraints = constraints.toarray() if hasattr(constraints, "toarray") else constraints
            constraints = np.atleast_2d(as_finite("constraints", constraints))
            if constraints.shape[1:] != own.shape[1:]:
                raise ValueError(
                    f"constraints must have shape (k, {own.shape[1]}); found {constraints.shape}"
                )
        law = precision.factorise(own) if constraints is None else ConstrainedField(own, constraints)
        self.__dict__.update(_matrix=own, _constraints=constraints, _operator=law, shape=own.shape)
        self._labelled(labels_of(matrix))

    def _stretched(self, factors: Floats) -> "Precision":
        matrix = self._matrix.tocoo(copy=True)
        matrix.data = matrix.data / (factors[matrix.row] * factors[matrix.col])
        constraints = None if self._constraints is None else self._constraints / factors
        return Precision(matrix, constraints=constraints)

    def __getstate__(self) -> dict[str, Any]:
        """Plain arrays, which outlast SciPy's classes."""
        return {
            "matrix": tuple(Columns.of(self._matrix)),
            "constraints": self._constraints,
            "labels": self.labels,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        Precision.__init__(self, Columns(*state["matrix"]).array(), constraints=state.get("constraints"))
        self._labelled(state["labels"])

    def __repr__(self) -> str:
        count = self._operator.nullity
        constraints = f", {count:,} constraint{'s' * (count > 1)}" if count else ""
        return f"Precision(<{self.shape[0]:,} variables, {self._matrix.nnz:,} entries{constraints}>)"


def _neighbor_count(neighbors: int, sites: int) -> int:
    if isinstance(neighbors, bool) or not hasattr(neighbors, "__index__"):
        raise TypeError(f"neighbors must be an integer or None; found {neighbors!r}")
    count = operator.index(neighbors)
    if count < min(1, sites - 1):
        raise ValueError(f"neighbors must be at least 1; found {count}")
    return count


class Vecchia(Covariance):
    """A Gaussian process at many sites, by Vecchia's approximation: each is conditioned on a few near ones.

    Parameters
    ----------
    sites : array_like, shape (d, k) or (d,)
        Points, in units in which nearness means correlation. A DataFrame's index gives the labels. Their
        order and neighbours are remembered, so another kernel on the same sites costs much less.
    kernel : callable
        ``kernel(a, b)`` maps shapes (p, k) and (q, k) to covariances (p, q). It is quicker if it also takes
        stacks, (..., p, k) and (..., q, k). One that can be called as ``kernel(a)``, like scikit-learn's, is
        called so. It is not kept.
    neighbors : int, optional
        With no number, this stands for the kernel's own law. Up to 4,000 sites probabilities use its whole
        matrix. Otherwise the neighbours are chosen, and errors include an estimate of the approximation's.
        With a number it is Vecchia's law, and errors are for that.
    nugget : array_like, shape (d,) or scalar, default 0
        The variance of independent noise, such as a probit's 1. It is kept out of the approximation, which is
        far better for that. Sites that have it may repeat.

    Attributes
    ----------
    shape : tuple

    Examples
    --------
    >>> import numpy as np
    >>> from mvdist import mvnormal
    >>> from mvdist.covariance import Vecchia
    >>> def kernel(a, b):
    ...     return np.exp(-np.linalg.norm(a[..., :, None, :] - b[..., None, :, :], axis=-1) / 0.3)
    >>> sites = np.random.default_rng(0).random((200, 2))
    >>> round(mvnormal(cov=Vecchia(sites, kernel)).logcdf(np.zeros(200), rtol=0.05))
    -10
    """

    neighbors: int | None
    _operator: Operator | None
    _matrix: Floats  # if there is no operator

    def __init__(
        self, sites: ArrayLike, kernel: Kernel, neighbors: int | None = None, *, nugget: ArrayLike = 0
    ) -> None:
        labels, sites = by_row("sites", sites)
        labels, (nugget,) = align_together("the rows of sites", labels, nugget=nugget)
        points = _by_row("sites", sites, "k")
        if not points.shape[1]:
            raise ValueError(f"sites must have at least one column; found shape {points.shape}")
        extent = max(float(column.max()) - float(column.min()) for column in points.T)
        if extent and not 1 / _EXTENT < extent < _EXTENT:
            raise ValueError(
                f"sites must span between {1 / _EXTENT:g} and {_EXTENT:g}; found {extent:g}. Rescale them"
            )
        if not callable(kernel):
            raise TypeError(
                f"kernel must be a function of two arrays of sites; found {type(kernel).__name__}"
            )
        count = None if neighbors is None else _neighbor_count(neighbors, len(points))
        noise, known = _variances("nugget", nugget, len(points), "the number of sites"), sites_of(points)
        vecchia.require_noise_at_repeats(known, noise)
        covariances = Covariances(kernel, points)
        vecchia.require_no_noise_in_kernel(covariances, known)
        used = min((each for each in (count, held_neighbors.get()) if each is not None), default=None)
        if used is not None:
            self.__dict__.update(_operator=vecchia.factorise(covariances, known, noise, used))
        elif isinstance(law := kernel_law.of_kernel(covariances, known, noise), Operator):
            self.__dict__.update(_operator=law)
        else:
            self.__dict__.update(_operator=None, _matrix=law)
        self.__dict__.update(neighbors=count, shape=(len(points),) * 2)
        self._labelled(labels)

    def _block(self, kept: Indices) -> Floats:
        return self._matrix[np.ix_(kept, kept)] if self._operator is None else self._operator.block(kept)

    def _stretched(self, factors: Floats) -> "Vecchia | None":
        if self._operator is None or np.ptp(factors):
            return None
        twin = object.__new__(Vecchia)
        twin.__setstate__(kernel_law.stretched(self.__getstate__(), abs(factors[0])) | {"labels": None})
        return twin

    def __getstate__(self) -> dict[str, Any]:
        law = {"matrix": self._matrix} if self._operator is None else kernel_law.plain_data(self._operator)
        return law | {"neighbors": self.neighbors, "labels": self.labels}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "factor" not in state:
            self.__dict__.update(
                _operator=None, _matrix=read_only(state["matrix"]), shape=state["matrix"].shape
            )
        else:
            law = kernel_law.from_plain_data(state)
            self.__dict__.update(_operator=law, shape=(law.dim,) * 2)
        self.__dict__.update(neighbors=state["neighbors"])
        self._labelled(state["labels"])

    def __repr__(self) -> str:
        return f"Vecchia(<{self.shape[0]:,} sites>, neighbors={self.neighbors})"


shorten(globals())

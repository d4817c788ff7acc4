"""The multivariate normal law."""

import math
from typing import Any

from numpy.typing import ArrayLike

from mvdist._arrays import Floats, Indices, brief, lazy
from mvdist._distributions.elliptical import Elliptical
from mvdist._names import Labels


class mvnormal(Elliptical):
    """A frozen multivariate normal distribution.

    Parameters
    ----------
    mean : array_like, shape (..., d), optional
        Zero by default.
    cov : array_like or scipy.stats.Covariance, default 1
        A scalar, a diagonal, or positive semidefinite matrices of shape (..., d, d). The leading axes of
        `mean` and `cov` make a batch of distributions.
    allow_singular : bool, default True
        Whether to accept a singular `cov`.
    seed : optional
        Seeds `rvs`, and nothing else. A copy or a pickle goes on from the same draw.
    repair : bool, default False
        If `cov` is not positive semidefinite, take the nearest matrix that is, with the same diagonal.

    Attributes
    ----------
    labels : tuple or None
        The coordinates' names, if it was built from labelled objects. Later arguments are matched to them.

    Examples
    --------
    >>> import numpy as np
    >>> from mvdist import mvnormal
    >>> X = mvnormal(cov=np.full((3, 3), 0.5) + 0.5 * np.eye(3))
    >>> print(round(X.orthant(), 12))
    0.25
    """

    __module__ = "mvdist"

    mean: Floats

    def __init__(
        self,
        mean: ArrayLike | None = None,
        cov: Any = 1,
        allow_singular: bool = True,
        seed: Any = None,
        *,
        repair: bool = False,
    ) -> None:
        mean, _ = self._set_up(("mean", "cov"), mean, cov, math.inf, None, allow_singular, seed, repair)
        self.__dict__.update(mean=mean)

    @lazy
    def cov(self) -> Floats:
        """The covariance, as matrices of shape (..., d, d)."""
        return self._matrix()

    def _centres(self) -> tuple[Floats, None]:
        return self.mean, None

    def _like(self, loc: Floats, matrix: object, noncentrality: Floats | None) -> "mvnormal":
        return mvnormal(loc, matrix, self.allow_singular)

    def marginal(self, dimensions: Any) -> "mvnormal":
        """The distribution of the coordinates with these indices or labels, or under this mask.

        Under integer labels, an integer that could be either raises. Give labels as a pandas index then.

        Examples
        --------
        >>> from mvdist import mvnormal
        >>> mvnormal([1, 2, 3], [4, 5, 6]).marginal([2, 0]).mean
        array([3., 1.])
        """
        return self._marginal(*self._selection(dimensions))

    def _marginal(self, kept: Indices, labels: Labels | None) -> "mvnormal":
        cov = self._law.shape.argument(kept)
        return mvnormal(self.mean[..., kept], cov, self.allow_singular)._labelled(labels, self._index)

    def _of_its_kind(self, loc: Floats, matrix: Any, df: Any) -> "mvnormal":
        return mvnormal(loc, matrix)

    def conditional(self, indices: Any, values: ArrayLike) -> "mvnormal":
        """The distribution of the other coordinates, given that those with these indices have these values.

        `indices` may be labels or a mask. Leading axes of `values` make a batch of distributions.

        Examples
        --------
        >>> from mvdist import mvnormal
        >>> mvnormal(cov=[[1, 0.5], [0.5, 1]]).conditional(0, 2)
        mvnormal(mean=[1.], cov=[[0.75]])
        """
        if (given := self._given(indices, values)) is None:
            return self
        mean, cov, _, names = given
        return mvnormal(mean, cov, self.allow_singular)._labelled(*names)

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = self.mean, self._law.shape.argument(), self.allow_singular, self._seed
        return mvnormal, arguments, self._state()

    def __repr__(self) -> str:
        return f"mvnormal(mean={brief(self.mean)}, cov={self._law.shape.brief()})"

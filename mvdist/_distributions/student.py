"""The multivariate t law, central or not."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mvdist._arrays import Floats, Indices, as_floats, brief, first, float_or_array, lazy, located
from mvdist._distributions.elliptical import Elliptical
from mvdist._names import Labels


class mvt(Elliptical):
    """A frozen multivariate t distribution: ``loc + (Z + noncentrality) / S``.

    Z is normal with covariance `shape`, and ``df * S**2`` is χ² on `df` degrees of freedom.

    Parameters
    ----------
    loc : array_like, shape (..., d), optional
        Zero by default.
    shape : array_like or scipy.stats.Covariance, default 1
        A scalar, a diagonal, or positive semidefinite matrices of shape (..., d, d). The leading axes of
        `loc`, `shape`, `df` and `noncentrality` make a batch of distributions.
    df : array_like, shape (...), default 1
        Any positive number. Infinity gives the normal.
    allow_singular : bool, default True
        Whether to accept a singular `shape`.
    seed : optional
        Seeds `rvs`, and nothing else. A copy or a pickle goes on from the same draw.
    noncentrality : array_like, shape (..., d), optional
        Unlike `loc`, it is divided by S, as in power calculations. ``[0, 1, 2]`` is one law in three
        dimensions, and ``[[0], [1], [2]]`` is three laws in one.
    repair : bool, default False
        If `shape` is not positive semidefinite, take the nearest matrix that is, with the same diagonal.

    Attributes
    ----------
    labels : tuple or None
        The coordinates' names, if it was built from labelled objects. Later arguments are matched to them.

    Examples
    --------
    >>> from mvdist import mvt
    >>> print(round(mvt(shape=[[1, 0.5], [0.5, 1]], df=4.5).cdf([0, 0]), 12))
    0.333333333333
    """

    __module__ = "mvdist"

    loc: Floats
    df: Any  # a float, or an array for a batch
    noncentrality: Floats | None

    def __init__(
        self,
        loc: ArrayLike | None = None,
        shape: Any = 1,
        df: ArrayLike | None = 1,
        allow_singular: bool = True,
        seed: Any = None,
        *,
        noncentrality: ArrayLike | None = None,
        repair: bool = False,
    ) -> None:
        dfs = df if type(df) is float else float_or_array(as_floats("df", 1 if df is None else df))
        if not (dfs > 0 if type(dfs) is float else np.all(dfs > 0)):
            given = np.asarray(dfs)
            index = first(~(given > 0))
            raise ValueError(
                f"df must be positive, or inf for the normal; found {given[index]}{located(index)}"
            )
        loc, delta = self._set_up(
            ("loc", "shape"), loc, shape, dfs, noncentrality, allow_singular, seed, repair
        )
        self.__dict__.update(loc=loc, df=dfs, noncentrality=delta)
        if type(dfs) is not float:
            self._labelled(None, self._index_with("the other parameters", "df", df, 0))

    @lazy
    def shape(self) -> Floats:
        """The covariance of Z, as matrices of shape (..., d, d)."""
        return self._matrix()

    def _centres(self) -> tuple[Floats, Floats | None]:
        return self.loc, self.noncentrality

    def _like(self, loc: Floats, matrix: object, noncentrality: Floats | None) -> "mvt":
        return mvt(loc, matrix, self.df, self.allow_singular, noncentrality=noncentrality)

    def marginal(self, dimensions: Any) -> "mvt":
        """The distribution of the coordinates with these indices or labels, or under this mask.

        Under integer labels, an integer that could be either raises. Give labels as a pandas index then.

        Examples
        --------
        >>> from mvdist import mvt
        >>> print(round(mvt([1, 2, 3], df=1).marginal(0).cdf(2), 6))
        0.75
        """
        return self._marginal(*self._selection(dimensions))

    def _marginal(self, kept: Indices, labels: Labels | None) -> "mvt":
        delta = None if self.noncentrality is None else self.noncentrality[..., kept]
        shape = self._law.shape.argument(kept)
        return mvt(self.loc[..., kept], shape, self.df, self.allow_singular, noncentrality=delta)._labelled(
            labels, self._index
        )

    def _of_its_kind(self, loc: Floats, matrix: Any, df: Any) -> "mvt":
        return mvt(loc, matrix, df)

    def conditional(self, indices: Any, values: ArrayLike) -> "mvt":
        """The distribution of the other coordinates, given that those with these indices have these values.

        `indices` may be labels or a mask. Leading axes of `values` make a batch of distributions. Each given
        coordinate adds a degree of freedom. A noncentral t raises `ValueError`.

        Examples
        --------
        >>> from mvdist import mvt
        >>> mvt(shape=[[1, 0.5], [0.5, 1]], df=2).conditional(0, 2)
        mvt(loc=[1.], shape=[[1.5]], df=3)
        """
        if (given := self._given(indices, values)) is None:
            return self
        loc, shape, df, names = given
        return mvt(loc, shape, df, self.allow_singular)._labelled(*names)

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = self.loc, self._law.shape.argument(), self.df, self.allow_singular, self._seed
        return partial(mvt, noncentrality=self.noncentrality), arguments, self._state()

    def __repr__(self) -> str:
        df = brief(self.df) if np.ndim(self.df) else f"{self.df:g}"
        extra = "" if self.noncentrality is None else f", noncentrality={brief(self.noncentrality)}"
        return f"mvt(loc={brief(self.loc)}, shape={self._law.shape.brief()}, df={df}{extra})"

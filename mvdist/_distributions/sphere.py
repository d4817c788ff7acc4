"""The noncentral chi-square and F laws, as squared lengths of a normal and a t vector."""

from functools import partial
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from mvdist._arrays import (
    Floats,
    as_floats,
    brief,
    broadcast,
    float_or_array,
    lazy,
    require_dimension,
    require_room,
    view_floats,
)
from mvdist._distributions.moments import Terms
from mvdist._distributions.normal import mvnormal
from mvdist._distributions.probabilities import Probabilities
from mvdist._distributions.scalar import ScalarLaw, require_positive
from mvdist._distributions.student import mvt
from mvdist._forms.law import Law
from mvdist._kernels.contour import tails as kernel
from mvdist._labels import shared_index
from mvdist._options import Keywords
from mvdist._regions.ellipsoid import Ellipsoid

_SERIES_COST = 400.0  # nanoseconds a point: between the series' 50 and the contour that may stand in for it


class SphereLaw(ScalarLaw, Probabilities):
    _given: dict[str, Floats]  # the constructor's arguments, df first
    _per_df: bool

    def _set_up(self, per_df: bool, **arguments: ArrayLike) -> None:
        given = {
            name: require_positive(
                name, as_floats(name, value), or_zero=name == "nc", or_infinite=name == "dfd"
            )
            for name, value in arguments.items()
        }
        batch = broadcast(3, **{name: array.shape for name, array in given.items()})
        if batch:
            self._labelled(None, shared_index(**{name: (value, 0) for name, value in arguments.items()}))
        columns = given["dfn" if per_df else "df"], given["nc"], given.get("dfd", np.array(np.inf))
        df, nc, dfd = (np.broadcast_to(array, batch) for array in columns) if batch else columns
        weight = np.asarray(1 / df) if per_df else np.ones(batch)
        self.__dict__.update(
            {name: float_or_array(array) for name, array in given.items()}, _given=given, _per_df=per_df
        )
        terms = Terms(weight[..., None], df[..., None], nc[..., None], 0.0, dfd, 0.0)
        self._bind(terms, partial(kernel.sphere_at, per_df), partial(kernel.spheres, per_df), df, nc, dfd)

    @lazy
    def _dim(self) -> int:
        name = next(iter(self._given))
        values = np.unique(self._given[name])
        if len(values) != 1:
            raise ValueError(f"{name} must be one number for the law to have a vector; found {brief(values)}")
        df = float(values[0])
        if df % 1:
            raise ValueError(f"{name} must be a whole number for the law to have a vector; found {df}")
        require_dimension(f"the vector of {name} coordinates", int(df))
        return int(df)

    @lazy
    def vector(self) -> mvnormal | mvt:
        """The law of the vector whose length is taken. The region methods act on it."""
        require_room("the batch of vectors", (*self._batch, self._dim), 4)
        axis = np.eye(1, self._dim)[0]
        if not self._per_df:
            return mvnormal(np.sqrt(self._terms.nc) * axis)
        origin = np.zeros((*self._batch, self._dim))
        return mvt(origin, df=self._given["dfd"], noncentrality=np.sqrt(self._given["nc"])[..., None] * axis)

    @property
    def _law(self) -> Law:
        return self.vector._law

    def critical_value(
        self,
        p: ArrayLike,
        tail: str = "lower",
        *,
        contrasts: ArrayLike | str | None = None,
        **options: Unpack[Keywords],
    ) -> Any:
        """The equicoordinate quantile of `vector`. For a χ² or F test's critical value, use `ppf`.

        It bounds each coordinate of the vector, not its squared length. The arguments are those of
        `mvnormal.critical_value`.

        Examples
        --------
        >>> from mvdist import ncx2_sphere
        >>> print(round(ncx2_sphere(2).critical_value(0.95), 3), round(ncx2_sphere(2).ppf(0.95), 3))
        1.955 5.991
        """
        return super().critical_value(p, tail, contrasts=contrasts, **options)

    def sphere(self, x: ArrayLike) -> Ellipsoid:
        """The ball that holds `vector` with probability `cdf(x)`.

        Examples
        --------
        >>> from mvdist import ncx2_sphere
        >>> X = ncx2_sphere(5, 2.56)
        >>> print(round(X.integrate(X.sphere(2.5)).value, 9), round(X.cdf(2.5), 9))
        0.092873221 0.092873221
        """
        with np.errstate(over="ignore"):
            return Ellipsoid(
                1.0, np.zeros(self._dim), view_floats("x", x) * (self._dim if self._per_df else 1)
            )

    def _by_region(self, x: ArrayLike, want: int, given: Keywords) -> Any:
        outside = bool(want & kernel.UPPER) != given.get("complement", False)
        options: Keywords = {**given, "complement": outside}
        result = self.integrate(self.sphere(x), **options)
        return result.log_value if want & kernel.LOG else result.value

    def _row_cost(self, want: int) -> float:
        return super()._row_cost(want) if want & kernel.QUANTILE else _SERIES_COST

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(float_or_array(array) for array in self._given.values()), self._state()

    def __repr__(self) -> str:
        shown = (f"{name}={brief(array) if array.ndim else array}" for name, array in self._given.items())
        return f"{type(self).__name__}({', '.join(shown)})"


class ncx2_sphere(SphereLaw):
    """The noncentral χ² law: that of the squared length of Z + √nc e₁, for a standard normal Z.

    It has the methods of a frozen `scipy.stats.rv_continuous`, accurate however far out in a tail.
    With a whole `df` it also has the region methods of `mvnormal`, which act on `vector`.

    Parameters
    ----------
    df : array_like
        The degrees of freedom: any positive numbers.
    nc : array_like, default 0
        The noncentrality, as in `scipy.stats.ncx2`: the squared distance. It broadcasts with `df`.

    Examples
    --------
    >>> from mvdist import ncx2_sphere
    >>> print(round(ncx2_sphere(5, 2.56).cdf(2.5), 9))
    0.092873221
    >>> print(round(ncx2_sphere(20, 499.5).logsf(4995), 8))
    -1161.57514109
    """

    __module__ = "mvdist"

    df: Any
    nc: Any

    def __init__(self, df: ArrayLike, nc: ArrayLike = 0) -> None:
        self._set_up(False, df=df, nc=nc)


class ncf_sphere(SphereLaw):
    """The noncentral F law: that of the squared length of (Z + √nc e₁) / S, over `dfn`.

    It has the methods of a frozen `scipy.stats.rv_continuous`, accurate however far out in a tail.
    With a whole `dfn` it also has the region methods of `mvt`, which act on `vector`.

    Parameters
    ----------
    dfn, dfd : array_like
        The degrees of freedom of the numerator and of S: any positive numbers. `dfd` may be infinite.
    nc : array_like, default 0
        The noncentrality, as in `scipy.stats.ncf`: the squared distance. The three broadcast together.

    Examples
    --------
    >>> from mvdist import ncf_sphere
    >>> print(round(ncf_sphere(4, 25, 1.44).cdf(3), 9))
    0.905848047
    >>> print(round(ncf_sphere(1, 7).isf(0.05), 9))
    5.591447851
    """

    __module__ = "mvdist"

    dfn: Any
    dfd: Any
    nc: Any

    def __init__(self, dfn: ArrayLike, dfd: ArrayLike, nc: ArrayLike = 0) -> None:
        self._set_up(True, dfn=dfn, dfd=dfd, nc=nc)

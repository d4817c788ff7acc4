"""A normal or t law, given that it lies in a region."""

import math
from typing import TYPE_CHECKING, Any, Unpack, cast

import numpy as np
from numpy.typing import ArrayLike

from mvdist._arrays import Floats, broadcast, lazy, plain, require_room
from mvdist._distributions import conditional, fewer_coordinates, likelihood, margins
from mvdist._distributions.restriction import Restriction
from mvdist._engine import draws, moments, sparse_draws, support
from mvdist._engine import margins as sparse_margins
from mvdist._forms.implicit.shape import is_small
from mvdist._labels import align_points
from mvdist._names import are_names, preferred
from mvdist._options import Keywords, Workers, parse
from mvdist._questions.draws.question import METHODS
from mvdist._questions.moments.implicit import poor_error
from mvdist._regions.linear import check_limits
from mvdist._regions.observations import Observations
from mvdist._regions.region import Region
from mvdist._result import Moments

if TYPE_CHECKING:
    from mvdist._distributions.elliptical import Elliptical


class Truncated(Restriction):
    """The law of an `mvnormal` or `mvt`, given that it lies in a region. ``X.truncate(region)`` makes it.

    Parameters
    ----------
    distribution : mvnormal or mvt
    region : Box, Polytope, Ellipsoid, Polygon, a combination of those, or Observations
        Its leading axes broadcast with those of the distribution. Every row must have some probability,
        however small. A region's row with a NaN gives NaN. The exact entries of Observations are constants.
        The law is conditioned on any equalities among the faces, and its density is then on their subspace.

    Attributes
    ----------
    distribution, region, dim
        What it was made from, and the dimension. A labelled region is put in the distribution's order.
    labels : tuple or None
        The distribution's, or else the region's.

    Examples
    --------
    >>> from mvdist import Box, mvnormal
    >>> T = mvnormal(cov=[[1, 0.5], [0.5, 1]]).truncate(Box(lower=30))
    >>> bool(T.region.contains(T.rvs(1000, rng=1)).all())
    True
    """

    __module__ = "mvdist"

    _batch: tuple[int, ...]

    def __init__(self, distribution: "Elliptical", region: Region) -> None:
        if not hasattr(distribution, "truncate"):
            raise TypeError(
                f"distribution must be an mvnormal or an mvt; found {type(distribution).__name__}"
            )
        if isinstance(region, Region) and not isinstance(region, Observations):
            matched = distribution._matched(region)
        else:
            matched = likelihood.as_observations(region, distribution.dim, distribution)
        self.__dict__.update(distribution=distribution, region=matched, dim=distribution.dim)
        problem = self._problem if self._sparse is None else self._sparse
        support.require_probability(likelihood.without_exact_entries(problem))
        self.__dict__.update(_batch=problem.batch)
        index = distribution._index_with(
            "the distribution", "the region", matched if matched._batch else None
        )
        self._labelled(preferred(distribution.labels, matched.labels), index)

    @lazy
    def _samplers(self) -> list[draws.Slice]:
        return []

    def rvs(
        self,
        size: int | tuple[int, ...] | None = 1,
        random_state: Any = None,
        *,
        rng: Any = None,
        method: str = "auto",
        workers: Workers = None,
        progress: bool = False,
    ) -> Any:
        """Draw an array of shape ``size + batch + (dim,)``. Axes of length one are dropped, as in SciPy.

        Parameters
        ----------
        size : int or tuple of int, default 1
        rng, random_state : optional
            Either overrules the distribution's `seed`.
        method : {"auto", "exact", "chain"}
            "exact" draws are independent. Where they would take too long it raises `ValueError`, with the
            acceptance rate. "chain" is a Markov chain, warmed up and thinned. "auto" is exact if it can be.
        workers, progress
            As for `integrate`. Neither changes a draw.

        Warns
        -----
        AccuracyWarning
            With the effective sample size, if "auto" ran the chain, or if under a tenth of a chain's draws
            were effective.

        Examples
        --------
        >>> from mvdist import Ellipsoid, mvt
        >>> mvt([0, 0], df=4).truncate(Ellipsoid.ball(1, [50, 0])).rvs(5, rng=1).shape
        (5, 2)
        """
        if not isinstance(method, str) or method not in METHODS:
            raise ValueError(f"method must be one of {', '.join(METHODS)}; found {method!r}")
        source, counts = self.distribution._draw_arguments(size, random_state, rng)
        options = parse({"rng": source, "workers": workers, "progress": progress})
        shape = (*counts, *self._batch, self.dim)
        require_room("the sample", shape)
        count = math.prod(counts)
        if (
            self._sparse is None
            or (points := sparse_draws.draw(self._sparse, count, method, options)) is None
        ):
            points = draws.draw(self._problem, count, method, options, self._samplers)
        return points.reshape(shape).squeeze()[()]

    def moments(self, **options: Unpack[Keywords]) -> Moments:
        """The mean and the covariance, with their errors.

        Parameters
        ----------
        **options
            As for `integrate`, but `atol` and `rtol` are both in units of the truncated standard deviations,
            and the default is 1e-3. A deterministic rule aims far lower anyway. `method` may be "quadrature",
            which refuses to sample, or "lattice", which always does.

        Warns
        -----
        AccuracyWarning
            If the tolerance was missed or, with none given, an error is over 0.01 standard deviations.

        Examples
        --------
        >>> from mvdist import Box, mvnormal
        >>> found = mvnormal(1e6).truncate(Box(0, 1000)).moments()
        >>> print(f"{found.mean[0]:.6f} {found.cov[0, 0]:.3e}")
        999.999999 1.002e-12
        """
        return self._moments(options, slice(2))

    def _moments(self, options: Keywords, judged: slice) -> Moments:
        found = moments.moments(self._problem, parse(_inside(options, "a moment")), judged)
        return Moments(*(field.reshape(*self._batch, *field.shape[1:]) for field in found[:4]))

    def mean(self, **options: Unpack[Keywords]) -> Any:
        """The mean, of shape (..., d). One that does not exist is infinite or NaN. See `moments`.

        With no tolerance, past 100 dimensions, it warns only of an error over 0.1 standard deviations.

        Examples
        --------
        >>> from mvdist import Box, mvt
        >>> mvt([0, 0], df=1).truncate(Box([0, 0], [np.inf, np.inf])).mean()
        array([inf, inf])
        """
        return self._margin("mean", options)

    def var(self, **options: Unpack[Keywords]) -> Any:
        """Each coordinate's variance, of shape (..., d). A structured covariance stays as it is.

        The options are those of `moments`, so a tolerance is relative.
        With none, past 100 dimensions, it warns only of an error over 0.25.

        Examples
        --------
        >>> from mvdist import Box, mvnormal
        >>> mvnormal([0, 0]).truncate(Box([0, -np.inf])).var().round(6)  # 1 - 2 / π, and 1
        array([0.36338, 1.     ])
        """
        return self._margin("var", options)

    def _margin(self, kind: str, options: Keywords) -> Floats:
        parsed = parse(_inside(options, "a moment"))
        problem = self._problem if self._sparse is None else self._sparse
        avoids_a_matrix = kind == "mean" or self._sparse is not None or not is_small(self.dim)
        if avoids_a_matrix and sparse_margins.applies(problem, parsed):
            return sparse_margins.moment(problem, parsed, kind)
        judged = slice(1) if kind == "mean" else slice(1, 2)
        found = moments.moments(self._problem, parsed, judged, poor_error(kind, self.dim))
        values = found.mean if kind == "mean" else found.cov.diagonal(0, 1, 2).copy()
        return values.reshape(*self._batch, self.dim)

    def marginal_cdf(self, x: ArrayLike, **options: Unpack[Keywords]) -> Any:
        """P(X[i] ≤ x[i]) for each coordinate i, of shape (..., d).

        With new sites entered as missing, this predicts them all.

        Parameters
        ----------
        x : array_like, shape (..., d) or scalar
        **options
            As for `integrate`. Up to 20 dimensions, a box or a polytope gets the accuracy of `cdf`, as any
            region does up to 3. Otherwise all the values share one run, and either tolerance is absolute.

        Warns
        -----
        AccuracyWarning
            If the tolerance was missed or, with none given, an error is over 0.02; past 100 dimensions, 0.05.

        Examples
        --------
        >>> from mvdist import Box, mvnormal
        >>> mvnormal(cov=[[1, 0.5], [0.5, 1]]).truncate(Box(upper=[0, np.inf])).marginal_cdf(0).round(6)
        array([1.      , 0.666667])
        """
        points = self._points("x", np.full(self.dim, x) if np.isscalar(x) else x)
        return margins.cdf(self, points, _inside(options, "marginal_cdf"))

    def cov(self, **options: Unpack[Keywords]) -> Any:
        """The covariance, of shape (..., d, d). See `moments`.

        Examples
        --------
        >>> from mvdist import Box, mvnormal
        >>> mvnormal(1, 0.1**2).truncate(Box(0, 1)).cov().round(9)
        array([[0.0036338]])
        """
        return self._moments(options, slice(1, 2)).cov

    def _points(self, name: str, value: ArrayLike) -> Floats:
        self._index_with("the distribution", name, value, self.distribution._core_of(value))
        if self.labels != self.distribution.labels:
            value = align_points(name, value, "the region", self.labels)
        points = self.distribution._points(name, value)
        broadcast(3 * self.dim, **{name: points.shape[:-1]}, distribution=self._batch)
        return np.broadcast_to(points, (*points.shape[:-1], self.dim))

    @lazy
    def _default_log_mass(self) -> Any:
        return self._parent.integrate(self._region).log_value

    def _log_mass(self, options: Keywords) -> Any:
        return (
            self._parent.integrate(self._region, **options).log_value if options else self._default_log_mass
        )

    def logpdf(self, x: ArrayLike, **options: Unpack[Keywords]) -> Any:
        """The log density at each point: -inf outside the region. Axes of length one are dropped.

        The options are those of `integrate`, for the region's probability. Either tolerance is relative.

        Examples
        --------
        >>> from mvdist import Box, mvnormal
        >>> mvnormal().truncate(Box(lower=0)).logpdf([-1, 0]).round(6)
        array([     -inf, -0.225791])
        """
        points, log_mass = self._points("x", x), self._log_mass(_relative(_inside(options, "a density"), 1))
        with np.errstate(all="ignore"):
            logs = self._parent._density.log_pdf(points) - log_mass
        return np.where(self._region.contains(points) | np.isnan(logs), logs, -np.inf).squeeze()[()]

    def pdf(self, x: ArrayLike, **options: Unpack[Keywords]) -> Any:
        """The density at each point: 0 outside the region. The options are those of `logpdf`.

        Examples
        --------
        >>> from mvdist import Box, mvnormal
        >>> mvnormal().truncate(Box(lower=0)).pdf([-1, 0]).round(6)
        array([0.      , 0.797885])
        """
        with np.errstate(all="ignore"):
            return np.exp(self.logpdf(x, **options))

    def cdf(self, x: ArrayLike, *, lower_limit: ArrayLike | None = None, **options: Unpack[Keywords]) -> Any:
        """P(every X[i] ≤ x[i]), or P(lower_limit ≤ X ≤ x), given the region.

        The options are those of `integrate`. ``complement=True`` gives ``1 - cdf`` without cancellation.

        Examples
        --------
        >>> from mvdist import Box, mvnormal
        >>> print(round(mvnormal(cov=[[1, 0.5], [0.5, 1]]).truncate(Box(upper=[0, np.inf])).cdf([0, 0]), 6))
        0.666667
        """
        with np.errstate(all="ignore"):
            return plain(np.exp(np.asarray(self.logcdf(x, lower_limit=lower_limit, **options))))

    def logcdf(
        self, x: ArrayLike, *, lower_limit: ArrayLike | None = None, **options: Unpack[Keywords]
    ) -> Any:
        """The log of `cdf`, accurate after `cdf` underflows.

        Examples
        --------
        >>> from mvdist import Box, mvnormal
        >>> print(round(mvnormal().truncate(Box(upper=0)).logcdf(-40), 6))
        -803.915295
        """
        if lower_limit is not None and not are_names(self.labels):
            x, lower_limit = self.distribution._aligned_limits(x, lower_limit)
        upper = self._points("x", x)
        lower = np.array(-np.inf) if lower_limit is None else self._points("lower_limit", lower_limit)
        check_limits(lower, upper, ("lower_limit", "x"))
        lower, upper = np.broadcast_arrays(lower, upper)
        own = _relative({**options, "complement": False}, 2) if options else options
        with np.errstate(all="ignore"):
            logs = (self._log_beyond if parse(options).complement else self._log_within)(lower, upper, own)
            return plain(np.minimum(np.asarray(logs) - self._log_mass(own), 0))

    def marginal(self, dimensions: Any) -> "Truncated":
        """The law of the coordinates with these indices or labels, or under this mask.

        It raises `ValueError` unless the others have no limits or, under a normal, are independent of these.
        Only then is the marginal law a truncated normal or t.

        Examples
        --------
        >>> from mvdist import Box, mvnormal
        >>> mvnormal(cov=[[1, 0.5], [0.5, 1]]).truncate(Box([0, -np.inf])).marginal(0)
        Truncated(mvnormal(mean=[0.], cov=[[1.]]), Box(lower=[0.], upper=[inf]))
        """
        kept, labels = self._parent._copy(self.labels)._selection(dimensions)
        region = fewer_coordinates.marginal_region(self._parent._law, self._region, kept)
        return Truncated(self._parent._marginal(kept, labels)._labelled(None, self._index), region)

    def conditional(self, indices: Any, values: ArrayLike) -> "Truncated":
        """The law of the other coordinates, given that those with these indices have these values.

        It is the distribution's `conditional`, truncated to the region's section at those values.

        Examples
        --------
        >>> from mvdist import Polytope, mvnormal
        >>> mvnormal(cov=[[1, 0.5], [0.5, 1]]).truncate(Polytope([1, 1], 3)).conditional(0, 2)
        Truncated(mvnormal(mean=[1.], cov=[[0.75]]), Polytope(A=[[1.]], b=[1.], lower=[-inf]))
        """
        law = self.distribution._copy(self.labels, _index=self._index)
        if (split := law._split(indices, values)) is None:
            return self
        given, rest, points, names = split
        broadcast(2 * self.dim, values=points.shape[:-1], distribution=self._batch)
        region = fewer_coordinates.section(self.region, self.dim, given, points)
        law = law._of_its_kind(*conditional.parameters(law._law, given, rest, points))
        return Truncated(law._labelled(*names), region)

    def __reduce__(self) -> tuple[Any, ...]:
        return Truncated, (self.distribution, self.region)

    def __repr__(self) -> str:
        return f"Truncated({self.distribution!r}, {self.region!r})"


def _inside(options: Keywords, what: str) -> Keywords:
    # Parsing all the options here would advance a Generator that was given as rng.
    if parse({"complement": options.get("complement", False)}).complement:
        raise ValueError(f"{what} has no complement; leave that option out")
    return options


def _relative(options: Keywords, parts: int) -> Keywords:
    """Options for each of the probabilities in a ratio, whose relative errors add."""
    parsed, names = parse(options), ("atol", "rtol", "abseps", "releps")
    if not parsed.explicit:
        return options
    rest = {name: value for name, value in options.items() if name not in names}
    return cast(Keywords, {**rest, "rtol": max(parsed.atol, parsed.rtol) / parts})

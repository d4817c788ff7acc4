"""The region methods that every vector law has."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from mvdist._arrays import first, located, view_floats
from mvdist._distributions import adjusted, inverses, likelihood
from mvdist._distributions.distribution import Distribution
from mvdist._distributions.parameters import by_parameters, differentiable
from mvdist._distributions.problems import box_problem, region_problem, require_convex
from mvdist._engine import probability, running
from mvdist._engine.gradient import gradient as engine_gradient
from mvdist._forms.law import Law
from mvdist._forms.parametric import Parametric
from mvdist._labels import align, align_square, shared_index
from mvdist._options import Keywords, parse
from mvdist._questions.gradient.fields import fields_of
from mvdist._regions.ellipsoid import Ellipsoid
from mvdist._regions.linear import Box, Polytope, check_last_axis
from mvdist._regions.observations import Observations
from mvdist._regions.region import Region
from mvdist._result import Gradient, Likelihood, Result


class Probabilities(Distribution):
    _parametric: Parametric | None = None  # the matrix as it was given, if it has derivatives

    if TYPE_CHECKING:

        @property
        def _law(self) -> Law: ...

    def integrate(self, region: Region, **options: Unpack[Keywords]) -> Result:
        """The probability of a region, with its error.

        Parameters
        ----------
        region : Box, Polytope, Ellipsoid or Polygon
            Or a region made of those by ``|``, ``&``, ``-``, ``~`` and `at_least`. Its leading axes broadcast
            with those of the distribution.
        method : str, default "auto"
            Or force "quadrature", "holonomic", "orthoscheme", "lattice", "directions", "binning", "crude"
            or "contour".
        complement : bool, default False
            The probability of being outside the region, accurate when it is tiny.
        atol, rtol : float, optional
            Stop at ``error <= max(atol, rtol * value)``. If one is given, the other is 0. With neither,
            the aim is an error under 1e-5 and under 0.1% of the value.
        max_evals : int, optional
            A cap on integrand evaluations for each problem.
        n_points, n_replicates : int, optional
            A run of fixed size with no tolerance. A rule may round `n_points` up.
        rng : default 0
            Anything `numpy.random.default_rng` takes. None draws fresh entropy.
        workers : int, map-like callable or Executor, optional
            By default, threads where the job is large enough. It never changes a bit of the answer.
        progress : bool, default False
            Show a tqdm bar.
        independent_rows : bool, default False
            Each row of a batch draws its own random shifts, so that errors average out in a sum. A row's
            value then depends on its place.

        Returns
        -------
        Result

        Warns
        -----
        AccuracyWarning
            If the tolerance was missed or, with none given, the error is over 1e-3 or 1% of the value.

        Notes
        -----
        SciPy's spellings `abseps`, `releps`, `maxpts` and `random_state` are accepted too.

        References
        ----------
        "lattice": Genz (1992), J. Comput. Graph. Stat. 1, 141; Botev (2017), J. R. Stat. Soc. B 79, 125.
        "quadrature": Plackett (1954), Biometrika 41, 351.
        "holonomic": Koyama and Takemura (2015), Japan J. Indust. Appl. Math. 32, 187.
        "orthoscheme": Miwa, Hayter and Kuriki (2003), J. R. Stat. Soc. B 65, 223.
        "directions", "binning" and "crude": Somerville (1998), J. Comput. Graph. Stat. 7, 529.
        "contour": Imhof (1961), Biometrika 48, 419.

        Examples
        --------
        >>> from mvdist import Box, mvnormal
        >>> result = mvnormal(cov=[[1, 0.5], [0.5, 1]]).integrate(Box(-8, 8), complement=True)
        >>> print(f"{result.value:.6e}", result.converged)
        2.488381e-15 True
        """
        return probability.result(region_problem(self._law, self._matched(region)), parse(options))

    def prob_box(
        self, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf, **options: Unpack[Keywords]
    ) -> Any:
        """P(lower ≤ X ≤ upper). The limits are those of `Box`, and the options those of `integrate`.

        Examples
        --------
        >>> from mvdist import mvnormal
        >>> print(round(mvnormal(cov=[[1, 0.5], [0.5, 1]]).prob_box([-1, 0], [1, np.inf]), 6))
        0.341345
        """
        if self.labels is not None:
            lower, upper = self._aligned("lower", lower), self._aligned("upper", upper)
        return self._probability(Box(lower, upper), options)

    def prob_running(
        self, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf, **options: Unpack[Keywords]
    ) -> Any:
        """For each k, the probability that the first k coordinates lie within their limits.

        Parameters
        ----------
        lower, upper : array_like, shape (..., d)
            As for `Box`.
        **options
            As for `integrate`. A tolerance binds every entry. ``complement=True`` gives the probability that
            one of the first k lies outside, and keeps its digits when that is tiny.

        Returns
        -------
        ndarray, shape (..., d)
            In the order of the distribution's coordinates. It is monotone, and ends in `prob_box`. It is
            exact for a Markov chain. A value under 1e-280 or `atol` may be given as 0. Any other structured
            covariance is written out, for up to 25,000 coordinates. Given `atol`, those that are nearly sure
            do not count, nor those that follow a value under it.

        Examples
        --------
        The chance that a random walk has stayed positive:

        >>> from mvdist import mvnormal
        >>> steps = np.arange(1, 7)
        >>> mvnormal(cov=np.minimum.outer(steps, steps)).prob_running(lower=0).round(5)
        array([0.5    , 0.375  , 0.3125 , 0.27344, 0.24609, 0.22559])
        """
        if self.labels is not None:
            lower, upper = self._aligned("lower", lower), self._aligned("upper", upper)
        box = self._paired("the limits", Box(lower, upper))
        return running.values(region_problem(self._law, box), parse(options))

    def orthant(self, signs: ArrayLike | None = None, **options: Unpack[Keywords]) -> Any:
        """P(every signs[i] X[i] ≥ 0). The signs are 1 or -1, and all 1 by default.

        Examples
        --------
        >>> from mvdist import mvnormal
        >>> print(round(mvnormal(cov=[[1, 0.5], [0.5, 1]]).orthant([1, -1]), 6))
        0.166667
        """
        given = view_floats("signs", 1 if signs is None else self._aligned("signs", signs))
        self._paired("signs", signs)
        check_last_axis("signs", given, self._law.dim, "the distribution's dimension")
        if (np.abs(given) != 1).any():
            index = first(np.abs(given) != 1)
            raise ValueError(f"signs must be 1 or -1; found {given[index]}{located(index)}")
        problem = box_problem(self._law, np.where(given > 0, 0, -np.inf), np.where(given > 0, np.inf, 0))
        return probability.values(problem, parse(options), log=False)

    def prob_polytope(
        self, A: ArrayLike, b: ArrayLike = np.inf, *, lower: ArrayLike = -np.inf, **options: Unpack[Keywords]
    ) -> Any:
        """P(lower ≤ A X ≤ b). The arguments are those of `Polytope`, and the options those of `integrate`.

        Examples
        --------
        >>> from mvdist import mvnormal
        >>> X = mvnormal(cov=[[1, 0.5], [0.5, 1]])
        >>> print(round(X.prob_polytope([[-1, 0], [0, -1], [1, 1]], [0, 0, 2]), 6))  # a triangle
        0.210821
        """
        return self._probability(Polytope(self._aligned("A", A), b, lower=lower), options)

    def prob_ellipsoid(
        self,
        matrix: ArrayLike,
        center: ArrayLike | None = None,
        level: ArrayLike = 1,
        **options: Unpack[Keywords],
    ) -> Any:
        """P((X - center)ᵀ matrix (X - center) ≤ level). See `Ellipsoid`, and `integrate` for the options.

        Examples
        --------
        >>> from mvdist import mvnormal
        >>> print(round(mvnormal([0, 0]).prob_ellipsoid(np.eye(2), level=2), 6))  # 1 - 1/e
        0.632121
        """
        if self.labels is not None:
            matrix = align_square("matrix", matrix, "the distribution", self.labels)
            center = self._aligned("center", center)
        return self._probability(Ellipsoid(matrix, center, level), options)

    def critical_value(
        self,
        p: ArrayLike,
        tail: str = "lower",
        *,
        contrasts: ArrayLike | str | None = None,
        **options: Unpack[Keywords],
    ) -> Any:
        """The c with P(every T[i] ≤ c) = p: an equicoordinate quantile.

        Parameters
        ----------
        p : array_like
            Strictly between 0 and 1. With ``complement=True``, the probability of the opposite event.
        tail : {"lower", "upper", "both", "greater", "less", "two-sided"}
            Whether every T[i] ≤ c, every T[i] ≥ c, or every ``abs(T[i])`` ≤ c. The last three name the same
            three by a test's alternative.
        contrasts : array_like or {"pairwise", "control"}, optional
            T is X itself, or else each contrast of X divided by its own scale. "pairwise" is X[j] - X[i]
            for all j > i (Tukey), and "control" is X[j] - X[0] (Dunnett).
        **options
            As for `integrate`, but `atol` and `rtol` apply to c. By default c is within 3e-4.

        References
        ----------
        Dunnett (1955), J. Am. Stat. Assoc. 50, 1096.

        Examples
        --------
        >>> from mvdist import mvt
        >>> print(round(mvt(shape=[1, 1, 1], df=30).critical_value(0.95, "both", contrasts="pairwise"), 5))
        2.46527
        """
        return inverses.critical_value(
            self._law, self._paired("p", p, 0), tail, self._aligned("contrasts", contrasts), parse(options)
        )

    def adjusted_p(
        self,
        t: ArrayLike,
        tail: str = "lower",
        *,
        contrasts: ArrayLike | str | None = None,
        **options: Unpack[Keywords],
    ) -> Any:
        """Single-step adjusted p-values: ``adjusted_p(critical_value(p))`` is 1 - p.

        Parameters
        ----------
        t : array_like
            Observed statistics, in any number and order. The result has their shape, broadcast with a
            batch of laws. Each T[i] must have location 0 and scale 1: for the covariance of estimates,
            give ``contrasts=np.eye(d)``.
        tail : {"lower", "upper", "both", "greater", "less", "two-sided"}
            As for `critical_value`: P(some T[i] > t), P(some T[i] < t), or P(some ``abs(T[i]) > abs(t)``).
        contrasts : array_like or {"pairwise", "control"}, optional
            As for `critical_value`. Each t is then a contrast over its own standard error.
        **options
            As for `integrate`. ``complement=True`` gives one minus each p-value.

        Notes
        -----
        The values of one call share their work. They are monotone in t, and equal to those of single
        calls within their errors, not to the bit.

        Examples
        --------
        >>> from mvdist import mvt
        >>> mvt(shape=[1, 1, 1], df=30).adjusted_p([0.8, -2.46527, 4], "both", contrasts="pairwise").round(4)
        array([0.7059, 0.05  , 0.0011])
        """
        return adjusted.adjusted_p(
            self._law, self._paired("t", t, 0), tail, self._aligned("contrasts", contrasts), parse(options)
        )

    def scale_to(self, region: Box | Polytope | Ellipsoid, p: ArrayLike, **options: Unpack[Keywords]) -> Any:
        """The factor by which a region must be stretched to hold the probability p.

        An ellipsoid is stretched about its centre. A box or polytope is stretched about the
        distribution's location, which it must contain. `atol` and `rtol` apply to the factor.

        Examples
        --------
        >>> from mvdist import Ellipsoid, mvnormal
        >>> print(round(mvnormal([0, 0]).scale_to(Ellipsoid.ball(1), 0.5), 8))  # the circular error probable
        1.17741002
        """
        require_convex(region, "scale_to")
        shared_index(distribution=(self, 1), region=(region, 1), p=(p, 0))
        return inverses.scale_to(self._law, self._matched(region), p, parse(options))

    def gradient(
        self, region: Box | Polytope | Ellipsoid | Observations, **options: Unpack[Keywords]
    ) -> Gradient:
        """The log probability of a region, with its derivatives by the law and the region, and their errors.

        Parameters
        ----------
        region : Box, Polytope, Ellipsoid or Observations
            Its leading axes broadcast with those of the distribution. Observations give each row's log
            likelihood, unweighted.
        **options
            As for `integrate`. A tolerance binds the derivatives too, relative to the largest entry of each
            field in standard units. With ``method="lattice"`` and `n_points`, they are those of the estimate
            itself, which suits a line search.

        Returns
        -------
        Gradient
            In the order of the distribution's labels.

        Warns
        -----
        AccuracyWarning
            If the tolerance was missed or, with none given, an error is over 5% of its field's largest entry;
            and if a derivative does not exist, which makes it NaN.

        Examples
        --------
        >>> from mvdist import Box, mvnormal
        >>> mvnormal([0, 0]).gradient(Box(upper=0)).mean.round(6)
        array([-0.797885, -0.797885])
        """
        require_convex(region, "gradient")
        parsed, law = parse(options), self._law
        if isinstance(region, Region) and not isinstance(region, Observations):
            problem = region_problem(law, self._matched(region))
        else:
            problem = likelihood.observed_problem(law, likelihood.as_observations(region, law.dim, self))
            likelihood.refuse_complement(parsed)
        problem = differentiable(problem, self._parametric, parsed)
        answer = engine_gradient(problem, parsed, fields_of(problem, hasattr(self, "df")))
        return by_parameters(answer, self._parametric, summed=False)

    def loglik(self, data: Any, *, gradient: bool = False, **options: Unpack[Keywords]) -> Likelihood:
        """The log likelihood of rows of data, in which exact values, intervals and gaps may be mixed.

        Each row gives the density of its exact entries, times the conditional probability of its intervals.

        Parameters
        ----------
        data : Observations, or array_like of shape (n, d)
            An array or a frame holds exact values, with NaN for the missing ones. The distribution is one
            law, or a batch with one for each row.
        gradient : bool, default False
            Whether to find the derivatives too.
        **options
            As for `integrate`, but `atol` and `rtol` apply to the sum. With neither, the aim is the larger of
            0.01 and 1e-5 of its size. With `n_points`, the sum is a smooth function of the parameters.

        Returns
        -------
        Likelihood

        Warns
        -----
        AccuracyWarning
            If the tolerance was missed or, with none given, the error is over ten times the aim, and 1e-4 d.

        Examples
        --------
        >>> import numpy as np
        >>> from mvdist import Observations, mvnormal
        >>> data = Observations([[1, -np.inf], [np.nan, 0]], [[1, 0], [np.nan, 2]], weights=[3, 1])
        >>> print(f"{mvnormal(cov=[[1, 0.5], [0.5, 1]]).loglik(data):.6f}")
        -8.795656
        """
        parsed, law = parse(options), self._law
        likelihood.refuse_complement(parsed)
        given = data if isinstance(data, Region) else Observations(data)
        observations = likelihood.as_observations(given, law.dim, self)
        problem = likelihood.observed_problem(law, observations)
        problem = differentiable(problem, self._parametric, parsed) if gradient else problem
        fields = fields_of(problem, hasattr(self, "df")) if gradient else frozenset()
        answer = likelihood.likelihood(problem, observations.weights, fields, parsed)
        if not gradient:
            return answer
        slopes = by_parameters(answer.gradient, self._parametric, summed=True)
        return likelihood.shaped_like(replace(answer, gradient=slopes), given)

    def _aligned(self, name: str, value: Any) -> Any:
        return align(name, value, "the distribution", self.labels)

    def _matched(self, region: Any) -> Any:
        self._paired("the region", region)
        return (
            region._matched(self.labels) if self.labels is not None and isinstance(region, Region) else region
        )

    def _probability(self, region: object, options: Keywords) -> Any:
        problem = region_problem(self._law, self._paired("the region", region))
        return probability.values(problem, parse(options), log=False)

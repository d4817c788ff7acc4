"""The methods of a frozen `scipy.stats.rv_continuous`, for the laws that the contour kernel serves."""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any, Unpack

import numpy as np
from numpy import float64
from numpy.typing import ArrayLike

from mvdist._arrays import Floats, as_number, broadcast, first, located, plain, view_floats
from mvdist._distributions import expectation, moments
from mvdist._distributions.distribution import Distribution
from mvdist._engine.shortfall import Shortfall
from mvdist._kernels.contour import tails as kernel
from mvdist._options import POOR_ABSOLUTE, Keywords, generator, parse
from mvdist._questions.probability import Estimates, misses
from mvdist._solvers.contour import ellipsoids
from mvdist._warn import warn

_LOWER, _UPPER, _LOG = kernel.LOWER, kernel.UPPER, kernel.LOG
_DENSITY, _QUANTILE = kernel.DENSITY, kernel.QUANTILE
_NUMBERS = frozenset({float, int, np.float64})
_QUANTILE_STEPS = 8
_FINE = 1e-6  # with no tolerance given, an error under this needs no further look


def require_positive(name: str, array: Floats, *, or_zero: bool = False, or_infinite: bool = False) -> Floats:
    good = ((array >= 0) if or_zero else (array > 0)) & (or_infinite | (array < np.inf))
    if not good.all():
        index = first(~good)
        needed = ("" if or_infinite else "finite and ") + ("not negative" if or_zero else "positive")
        raise ValueError(f"{name} must be {needed}; found {array[index]}{located(index)}")
    return array


class ScalarLaw(Distribution):
    """The kernels are called as `kernel(*parameters, x - loc, want)`, with numbers or with columns."""

    _terms: moments.Terms
    _loc: float
    _parameters: tuple[Floats, ...]  # those that broadcast, each of shape `_batch`
    _batch: tuple[int, ...]
    _point_kernel: Callable[..., tuple[float, float]]
    _column_kernel: Callable[..., Floats]
    _at: expectation.Point | None  # the point kernel, with the parameters bound if they are numbers

    def _bind(
        self,
        terms: moments.Terms,
        point_kernel: Callable[..., tuple[float, float]],
        column_kernel: Callable[..., Floats],
        *parameters: Floats,
    ) -> None:
        batch = parameters[0].shape if parameters else ()
        self.__dict__.update(
            _terms=terms,
            _loc=terms.loc,
            _parameters=parameters,
            _batch=batch,
            _point_kernel=point_kernel,
            _column_kernel=column_kernel,
            _at=None if batch else partial(point_kernel, *map(float, parameters)),
        )

    def _evaluate(self, x: Any, want: int, given: Keywords | None = None, name: str = "x") -> Any:
        """What `want` asks for. The kernel's values are logarithms, but for a quantile."""
        if type(x) in _NUMBERS and not given and self._at:
            value, rel_error = self._at(x if want & _QUANTILE else x - self._loc, want)
            if rel_error < _FINE and value < 700:
                if want & _QUANTILE:
                    return float64(value + self._loc)
                return float64(value if want & _LOG else math.exp(value))
        options = parse(given or {})
        self._paired(name, x, 0)
        if options.method not in ("auto", "contour"):
            return self._by_region(x, want, given or {})
        points = view_floats(name, x)
        shape = broadcast(2 + len(self._parameters), **{name: points.shape, "the parameters": self._batch})
        values, shortfall, start = np.empty(math.prod(shape)), Shortfall(), 0
        want ^= _UPPER * options.complement
        with np.errstate(all="ignore"):
            points = points - self._loc if self._loc and not want & _QUANTILE else points
            columns = tuple(_column(array, shape) for array in (*self._parameters, points))
            for found, rel_errors, _, _ in ellipsoids.chunks(
                self._column_kernel, columns, (want,), options, self._row_cost(want)
            ):
                part = values[start : start + len(found)]
                start += len(part)
                if want & (_QUANTILE | _LOG):
                    np.add(found, self._loc if want & _QUANTILE else 0, out=part)
                else:
                    kernel.exponentiate(found, part)
                if options.explicit or not rel_errors.max(initial=0) < _FINE:
                    shortfall.add(len(part), misses(_as_estimates(found, rel_errors, want), options))
                else:
                    shortfall.add(len(part))
        shortfall.warn()
        return plain(values.reshape(shape))

    def _row_cost(self, want: int) -> float:
        return ellipsoids.form_cost(self._terms.weights.shape[-1]) * (
            _QUANTILE_STEPS if want & _QUANTILE else 1
        )

    def _by_region(self, x: ArrayLike, want: int, given: Keywords) -> Any:
        """A tail by a method other than the contour."""
        raise ValueError(
            f"method {given['method']!r} does not fit {type(self).__name__}; use 'auto' or 'contour'"
        )

    def cdf(self, x: ArrayLike, **options: Unpack[Keywords]) -> Any:
        """P(X ≤ x), with a small relative error however small it is.

        Examples
        --------
        >>> from mvdist import genchi2
        >>> genchi2([2, 1], df=2).cdf([1, 10]).round(6)
        array([0.048929, 0.842568])
        """
        return self._evaluate(x, _LOWER, options)

    def sf(self, x: ArrayLike, **options: Unpack[Keywords]) -> Any:
        """P(X > x), with a small relative error however small it is.

        Examples
        --------
        >>> from mvdist import genchi2
        >>> print(f"{genchi2([2, 1], df=2).sf(200):.6e}")
        3.857500e-22
        """
        return self._evaluate(x, _UPPER, options)

    def logcdf(self, x: ArrayLike, **options: Unpack[Keywords]) -> Any:
        """The log of `cdf`, which stays finite after that underflows.

        Examples
        --------
        >>> from mvdist import genchi2
        >>> print(round(genchi2([2, 1], df=2).logcdf(1e-200), 6))
        -923.806626
        """
        return self._evaluate(x, _LOWER | _LOG, options)

    def logsf(self, x: ArrayLike, **options: Unpack[Keywords]) -> Any:
        """The log of `sf`, which stays finite after that underflows.

        Examples
        --------
        >>> from mvdist import genchi2
        >>> print(round(genchi2([2, 1], df=2).logsf(8000), 6))
        -1999.306853
        """
        return self._evaluate(x, _UPPER | _LOG, options)

    def pdf(self, x: ArrayLike) -> Any:
        """The density at x.

        Examples
        --------
        >>> from mvdist import genchi2
        >>> print(round(genchi2([2, 1], df=2).pdf(4), 6))
        0.116272
        """
        return self._evaluate(x, _DENSITY)

    def logpdf(self, x: ArrayLike) -> Any:
        """The log of `pdf`, which stays finite after that underflows.

        Examples
        --------
        >>> from mvdist import genchi2
        >>> print(round(genchi2([2, 1], df=2).logpdf(8000), 6))
        -2000.693147
        """
        return self._evaluate(x, _DENSITY | _LOG)

    def ppf(self, q: ArrayLike) -> Any:
        """The x with cdf(x) = q. As in SciPy, it is NaN for q outside [0, 1].

        Examples
        --------
        >>> from mvdist import genchi2
        >>> genchi2([2, 1], df=2).ppf([0.25, 0.95]).round(6)
        array([ 2.772589, 14.704553])
        """
        return self._evaluate(q, _QUANTILE | _LOWER, name="q")

    def isf(self, q: ArrayLike) -> Any:
        """The x with sf(x) = q. As in SciPy, it is NaN for q outside [0, 1].

        Examples
        --------
        >>> from mvdist import genchi2
        >>> print(round(genchi2([2, 1], df=2).isf(1e-20), 6))
        186.979396
        """
        return self._evaluate(q, _QUANTILE | _UPPER, name="q")

    def median(self) -> Any:
        """The x with cdf(x) = 1/2.

        Examples
        --------
        >>> from mvdist import genchi2
        >>> print(round(genchi2([2, 1], df=2).median(), 6))
        4.911789
        """
        return self.ppf(0.5)

    def interval(self, confidence: ArrayLike) -> tuple[Any, Any]:
        """The ends of the interval that holds `confidence` and leaves equal tails.

        Examples
        --------
        >>> from mvdist import genchi2
        >>> np.round(genchi2([2, 1], df=2).interval(0.9), 6)
        array([ 1.012385, 14.704553])
        """
        share = view_floats("confidence", self._paired("confidence", confidence, 0))
        if (bad := (share < 0) | (share > 1)).any():
            index = first(bad)
            raise ValueError(f"confidence must be from 0 to 1; found {share[index]}{located(index)}")
        return self.ppf((1 - share) / 2), self.isf((1 - share) / 2)

    def support(self) -> tuple[Any, Any]:
        """The least and greatest values that X can take.

        Examples
        --------
        >>> from mvdist import genchi2
        >>> print(*genchi2([2, -1]).support())
        -inf inf
        """
        lower, upper = self._ends()
        return plain(np.full(self._batch, lower)), plain(np.full(self._batch, upper))

    def _ends(self) -> tuple[float, float]:
        lower = -math.inf if self._terms.has_negative else self._loc
        return lower, math.inf if self._terms.has_positive else self._loc

    def rvs(
        self, size: int | tuple[int, ...] | None = None, random_state: Any = None, *, rng: Any = None
    ) -> Any:
        """Random draws, in an array of shape `size`. Seed them with `random_state` or `rng`.

        Examples
        --------
        >>> from mvdist import genchi2
        >>> genchi2([2, 1], df=2).rvs((5, 2), rng=1).shape
        (5, 2)
        """
        if random_state is not None and rng is not None:
            raise TypeError("rng was given twice, once as random_state; pass only one")
        source = generator("rng", random_state if rng is None else rng)
        shape = self._batch if size is None else np.broadcast_shapes(size)
        if broadcast(3, size=shape, parameters=self._batch) != shape:
            raise ValueError(f"size must end in the parameters' shape {self._batch}; found {size}")
        with np.errstate(all="ignore"):
            return plain(self._draws(source, shape))

    def _draws(self, source: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        weights, df, nc, sd, dfd, loc = self._terms
        total = sd * source.standard_normal(shape) if sd else np.zeros(shape)
        for j in range(weights.shape[-1]):
            total += weights[..., j] * source.noncentral_chisquare(df[..., j], nc[..., j], shape)
        if (finite := dfd < np.inf).any():
            square = source.chisquare(np.where(finite, dfd, 1), shape) / dfd
            total = np.where(finite & (total != 0), total / square, total)
        return np.asarray(total + loc)

    def _summary(self, letters: str) -> list[Any]:
        with np.errstate(all="ignore"):
            summary = moments.summary(self._terms)
        return [plain(summary[letter]) for letter in letters]

    def stats(self, moments: str = "mv") -> Any:
        """Those of the mean, variance, skewness and excess kurtosis whose letters, of "mvsk", are given.

        Examples
        --------
        >>> from mvdist import genchi2
        >>> print(*genchi2([2, 1], df=2).stats("mv"))
        6.0 20.0
        """
        if not isinstance(moments, str):
            raise TypeError(f"moments must be a string of letters from 'mvsk'; found {moments!r}")
        if not moments or set(moments) - set("mvsk"):
            raise ValueError(f"moments must hold letters from 'mvsk'; found {moments!r}")
        values = self._summary("".join(letter for letter in "mvsk" if letter in moments))
        return tuple(values) if len(values) > 1 else values[0]

    def mean(self) -> Any:
        """The mean. It is infinite or NaN unless dfd > 2.

        Examples
        --------
        >>> from mvdist import genchi2
        >>> print(genchi2([2, 1], df=2).mean())
        6.0
        """
        return self._summary("m")[0]

    def var(self) -> Any:
        """The variance. It is infinite unless dfd > 4.

        Examples
        --------
        >>> from mvdist import genchi2
        >>> print(genchi2([2, 1], df=2).var())
        20.0
        """
        return self._summary("v")[0]

    def std(self) -> Any:
        """The standard deviation. It is infinite unless dfd > 4.

        Examples
        --------
        >>> from mvdist import genchi2
        >>> print(round(genchi2([2, 1], df=2).std(), 6))
        4.472136
        """
        return self._summary("d")[0]

    def moment(self, order: int = 1) -> Any:
        """E X^order, for a whole order up to 100. It is infinite or NaN unless dfd > 2 order.

        Examples
        --------
        >>> from mvdist import genchi2
        >>> print(round(genchi2([2, 1], df=2).moment(2), 6))
        56.0
        """
        number = as_number("order", order)
        if number not in range(101):
            raise ValueError(f"order must be a whole number from 0 to 100; found {order}")
        with np.errstate(all="ignore"):
            return plain(self._moment(int(number)))

    def _moment(self, order: int) -> Floats:
        return np.asarray(moments.raw_moment(self._terms, order))

    def _for_each(
        self, what: str, integral: Callable[[expectation.Point, float], tuple[float, float]]
    ) -> Any:
        values, errors = np.empty(self._batch), np.zeros(self._batch)
        units = np.maximum(np.abs(self._terms.weights).max(axis=-1), self._terms.sd)
        for index in np.ndindex(self._batch):
            at = partial(self._point_kernel, *(float(array[index]) for array in self._parameters))
            values[index], errors[index] = integral(at, float(units[index]))
        if not (worst := errors.max(initial=0)) < POOR_ABSOLUTE:
            warn(f"{what} reached a relative error of only {worst:.1g}; the integral may diverge")
        return plain(values)

    def entropy(self) -> Any:
        """The differential entropy, in nats.

        Examples
        --------
        >>> from mvdist import genchi2
        >>> print(round(genchi2([1], df=2).entropy(), 6))  # 1 + log 2
        1.693147
        """
        return self._for_each("entropy", expectation.entropy)

    def expect(
        self,
        func: Callable[[float], float] | None = None,
        lb: float | None = None,
        ub: float | None = None,
        conditional: bool = False,
        **keywords: Any,
    ) -> Any:
        """The mean of func(X) 1(lb ≤ X ≤ ub), or that of func(X) given the event if `conditional`.

        `func` defaults to the identity. Other keywords go to `scipy.integrate.quad`.

        Examples
        --------
        >>> from mvdist import genchi2
        >>> print(round(genchi2([1], df=2).expect(lb=10, conditional=True), 6))
        12.0
        """
        lower = -math.inf if lb is None else as_number("lb", lb)
        upper = math.inf if ub is None else as_number("ub", ub)
        if not lower <= upper:
            raise ValueError(f"lb must be at most ub, and neither may be NaN; found {lower} and {upper}")

        def shifted(x: float) -> float:
            return (operator.pos if func is None else func)(np.float64(x + self._loc))

        limits = lower - self._loc, upper - self._loc
        return self._for_each(
            "expect", lambda at, _: expectation.expectation(at, shifted, limits, conditional, **keywords)
        )


def _column(array: Floats, shape: tuple[int, ...]) -> Floats:
    return (array if array.shape == shape else np.broadcast_to(array, shape)).reshape(-1)


def _as_estimates(values: Floats, rel_error: Floats, want: int) -> Estimates:
    asked = ~np.isnan(rel_error)  # NaN in gives NaN out, quietly
    values, rel_error = np.where(want & _QUANTILE, 0, values[asked]), rel_error[asked]
    # Once the value has underflowed only its log is left, and the error that counts is the log's own.
    return Estimates.from_logs(
        ellipsoids.ROUTE, values, np.where(values < -745, rel_error / -values, rel_error), 0
    )

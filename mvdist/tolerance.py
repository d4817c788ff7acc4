"""Tolerance regions for a multivariate normal population.

From a sample of `n` with mean x̄ and covariance S, the region (x − x̄)ᵀ S⁻¹ (x − x̄) ≤ K holds at least the
share `content` of the population, with probability `confidence`. K is the `factor`.
"""

import math
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mvdist import _options
from mvdist._methods import workers
from mvdist._options import Options
from mvdist._regions.ellipsoid import Ellipsoid
from mvdist._shortfall import warn
from mvdist._tolerance import chi2, extremes, inverse, john, quadrature, sample, simulation
from mvdist._tolerance.design import LEAST_TAIL, MAX_N, Design, design, dimension, positive, share
from mvdist._tolerance.mixture import Answer, Question

__all__ = ["confidence", "confidence_bounds", "content", "factor", "region", "sample_size"]

_METHODS = ("auto", *john.METHODS, "krishnamoorthy-mondal")


def _parse(method: str, given: Mapping[str, Any]) -> Options:
    if not isinstance(method, str) or method not in _METHODS:
        kind = ValueError if isinstance(method, str) else TypeError
        raise kind(f"method must be one of {', '.join(_METHODS)}; found {method!r}")
    options = _options.parse(given)
    if options.complement:
        raise ValueError("complement does not apply to a tolerance region")
    return options


def _solve(method: str, plan: Design, question: Question, options: Options) -> Answer:
    with workers.Call(options):
        if method in john.METHODS:
            return john.solve(method, plan, question)
        solve = quadrature.solve if plan.spherical else simulation.solve
        return solve(plan, question, method == "auto", options)


def _needed(
    method: str, plan: Design, content: float, confidence: float | None, options: Options, rival: float | None
) -> Answer:
    if confidence is None:
        return Answer(john.expected_factor(plan, content), content)
    return _solve(method, plan, Question(content, share("confidence", confidence), rival), options)


def _warn_if_poor(answer: Answer, options: Options) -> Answer:
    if answer.is_poor(options):
        warn(
            f"the confidence {answer.confidence:.12g} is only known to within {answer.error:.1e}; "
            "raise max_evals if you set it, loosen atol or rtol, or fix a longer run with n_points"
        )
    return answer


def factor(
    n: float,
    dim: int,
    content: float = 0.95,
    confidence: float | None = 0.95,
    *,
    method: str = "auto",
    df: float | None = None,
    known_shape: bool = False,
    **options: Any,
) -> float:
    """The tolerance factor K of the region (x − x̄)ᵀ S⁻¹ (x − x̄) ≤ K.

    In one dimension, K is the square of the usual two-sided factor k of x̄ ± k s.

    Parameters
    ----------
    n : int
        The number of observations in x̄. It may be fractional if `df` is given.
    dim : int
        The number of variables, up to 500.
    content : float, optional
        The share of the population that the region should hold.
    confidence : float or None, optional
        The probability that it does. None gives the region whose expected content is `content`.
    method : str, optional
        ``"auto"`` attains the confidence to within 0.001. ``"john"``, ``"john-geometric"``,
        ``"john-harmonic"`` and ``"krishnamoorthy-mondal"`` are published approximations.
    df : float, optional
        The degrees of freedom of S; ``n - 1`` by default.
    known_shape : bool, optional
        Whether S is s² times a known matrix. Then `df` belongs to s².
    **options
        `atol` and `rtol` bound the error of the confidence attained. `max_evals`, `n_points`,
        `n_replicates`, `rng`, `workers` and `progress` act on the simulation, as they do elsewhere.

    Returns
    -------
    float
        The factor.

    Examples
    --------
    >>> from mvdist import tolerance
    >>> round(tolerance.factor(30, 3, content=0.95, confidence=0.9), 1)
    12.1
    >>> round(tolerance.factor(10, 1, content=0.9) ** 0.5, 4)
    2.8563
    """
    parsed, plan = _parse(method, options), design(n, dim, df, known_shape)
    answer = _needed(method, plan, share("content", content), confidence, parsed, None)
    return _warn_if_poor(answer, parsed).factor


def confidence(
    n: float,
    dim: int,
    content: float,
    factor: float,
    *,
    method: str = "auto",
    df: float | None = None,
    known_shape: bool = False,
    **options: Any,
) -> float:
    """The probability that the region with this factor holds at least `content`.

    Parameters
    ----------
    n, dim, content
        As for `factor`.
    factor : float
        The factor K.
    method, df, known_shape, **options
        As for `factor`. An approximation gives the confidence that it claims, not the true one.

    Returns
    -------
    float
        The confidence.

    Examples
    --------
    >>> from mvdist import tolerance
    >>> k = tolerance.factor(20, 5, 0.9, 0.95, method="john")
    >>> round(tolerance.confidence(20, 5, 0.9, k), 2)
    0.25
    """
    parsed, plan = _parse(method, options), design(n, dim, df, known_shape)
    question = Question(share("content", content), None, positive("factor", factor))
    return _warn_if_poor(_solve(method, plan, question, parsed), parsed).confidence


def content(
    n: float,
    dim: int,
    confidence: float | None,
    factor: float,
    *,
    method: str = "auto",
    df: float | None = None,
    known_shape: bool = False,
    **options: Any,
) -> float:
    """The share of the population that the region with this factor holds, with the given confidence.

    Parameters
    ----------
    n, dim, confidence
        As for `factor`. With ``confidence=None`` the result is the expected content.
    factor : float
        The factor K.
    method, df, known_shape, **options
        As for `factor`.

    Returns
    -------
    float
        The content.

    Examples
    --------
    >>> from mvdist import tolerance
    >>> round(tolerance.content(20, 5, 0.95, 21.68), 2)
    0.9
    """
    parsed, plan = _parse(method, options), design(n, dim, df, known_shape)
    factor = positive("factor", factor)
    expected = john.expected_content(plan, factor)
    if confidence is None:
        return expected
    needed = cache(lambda content: _needed(method, plan, content, confidence, parsed, factor))
    simulated = not (plan.spherical or method in john.METHODS)
    least = simulation.least_content(plan) if simulated else LEAST_TAIL
    precision = 1e-4 / math.sqrt(plan.df) if simulated else 1e-12
    with workers.progress(parsed):
        found = inverse.content(lambda content: needed(content).factor, factor, expected, least, precision)
    _warn_if_poor(needed(found), parsed)
    return found


def sample_size(
    dim: int,
    content: float,
    confidence: float | None,
    factor: float,
    *,
    method: str = "auto",
    df: float | None = None,
    known_shape: bool = False,
    **options: Any,
) -> int:
    """The least `n` at which this factor is enough for the content and confidence.

    Parameters
    ----------
    dim, content, confidence
        As for `factor`.
    factor : float
        The factor K.
    method, df, known_shape, **options
        As for `factor`. A given `df` stays fixed as `n` varies.

    Returns
    -------
    int
        The sample size.

    Raises
    ------
    ValueError
        If no sample size is enough.

    Examples
    --------
    >>> from mvdist import tolerance
    >>> tolerance.sample_size(5, 0.9, 0.95, 22.0)
    20
    """
    parsed, dim = _parse(method, options), dimension(dim)
    content, factor = share("content", content), positive("factor", factor)
    if df is not None:
        least = 1
    elif design(MAX_N, dim, df, known_shape).spherical:
        least = 2
    else:
        least = dim + 1 if confidence is None else max(dim + 1, math.floor(john.least_df(method, dim)) + 2)

    @cache
    def needed(n: int) -> Answer:
        return _needed(method, design(n, dim, df, known_shape), content, confidence, parsed, factor)

    with workers.progress(parsed):
        found = inverse.sample_size(lambda n: needed(n).factor, factor, least)
    _warn_if_poor(needed(found), parsed)
    return found


def confidence_bounds(
    n: float,
    dim: int,
    content: float,
    factor: float,
    *,
    df: float | None = None,
    known_shape: bool = False,
    **options: Any,
) -> tuple[float, float]:
    """John's bounds on the confidence, from the balls inside and around the region.

    Like his factor, they neglect terms of order 1 / n². So where the region is itself a ball
    (``dim=1`` or a known shape) they meet at his approximation, and need not enclose the truth.

    Parameters
    ----------
    n, dim, content
        As for `factor`.
    factor : float
        The factor K.
    df, known_shape, **options
        As for `factor`. Nothing here is random, so the options change nothing.

    Returns
    -------
    lower, upper : float
        From the least and the greatest eigenvalue of the Wishart matrix.

    Examples
    --------
    >>> from mvdist import tolerance
    >>> np.round(tolerance.confidence_bounds(11, 2, 0.9, 14.03), 3)
    array([0.83 , 0.999])
    """
    _parse("auto", options)
    plan = design(n, dim, df, known_shape)
    threshold = plan.df * john.ball(plan, share("content", content)) / positive("factor", factor)
    with np.errstate(all="ignore"):
        if plan.spherical:
            both = float(chi2.tail(plan.df, np.array(threshold), upper=True))
            return both, both
        return extremes.exceed(plan.dim, plan.df, threshold)


def region(
    data: ArrayLike,
    content: float = 0.95,
    confidence: float | None = 0.95,
    *,
    method: str = "auto",
    **options: Any,
) -> Ellipsoid:
    """The tolerance region of a sample.

    Parameters
    ----------
    data : array_like or DataFrame, shape (n, dim)
        A row for each observation. A vector is one variable.
    content, confidence, method, **options
        As for `factor`.

    Returns
    -------
    Ellipsoid
        Its `center` is the sample mean, its `matrix` the inverse sample covariance and its `level` K.

    Raises
    ------
    ValueError
        For a missing value, a constant or collinear column, or too few rows.

    Examples
    --------
    >>> from mvdist import tolerance
    >>> data = np.random.default_rng(1).normal([170, 70], [8, 10], size=(40, 2))
    >>> tolerance.region(data, content=0.9).contains([[172, 75], [150, 110]])
    array([ True, False])
    """
    parsed = _parse(method, options)
    with np.errstate(all="ignore"):
        table = sample.summarise(data)
    n, dim = table.values.shape
    answer = _needed(method, design(n, dim, None, False), share("content", content), confidence, parsed, None)
    return Ellipsoid(table.precision, table.mean, _warn_if_poor(answer, parsed).factor)

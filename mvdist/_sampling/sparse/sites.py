"""Gaussian sites for the limits of one box, by expectation propagation.

The scheme is that of _kernels/lattice/sites.pyx. Sites add τ to the diagonal of the precision Q. A sweep
factorises Q + diag(τ) for the variance of each cavity, which is the law without that variable's own site.
Between sweeps those are held, and Newton's method finds the means, by conjugate gradients on that factor.
That kernel holds a dense factor of the covariance, so the two share only the cut of a cavity and the guard.
"""

from abc import ABC, abstractmethod
from copy import copy
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np

from mvdist._arrays import Floats
from mvdist._forms.implicit.unfactored import conjugate_gradients, dot
from mvdist._kernels.columns import LOWER, SHIFT, UPPER, WIDTH
from mvdist._kernels.sparse import factors as kernel
from mvdist._prepared import site_guard

_SWEEPS, _NEWTON_STEPS, _GRADIENT_STEPS = 20, 60, 40
_FIRST_CAVITY = 0.3  # the power of a variable's own variance in it, beside that given the earlier ones
_SETTLED = 0.01  # the squared relative change in τ that is not worth a sweep
_NEGLIGIBLE = 1e-6  # and the squared change, in units of the whole precision
_TIGHT = 100  # times the cavity's precision
_MISFIT = 0.01  # in variances for each variable, between sweeps; and in all, at the end


class Cuts(NamedTuple):
    """Each variable's cavity, cut to its limits."""

    mean: Floats
    cut_precision: Floats  # what the limits add to the cavity's precision
    share: Floats  # of that, for the Gaussian site
    limit: Floats  # the two limits, weighed by how much each binds
    trend: Floats  # the slope of the log mass by log S, less α times that limit
    cavity: Floats  # its variance before the cut


class Twist(ABC):
    """A law under Gaussian sites of these precisions."""

    precisions: Floats

    @abstractmethod
    def under(self, precisions: Floats) -> Self:
        """The same law under other sites."""

    @abstractmethod
    def wanted(self, cuts: Cuts) -> Floats:
        """The sites' precisions that these cuts call for."""

    @abstractmethod
    def precision_times(self, vector: Floats) -> Floats:
        """The precision matrix without the sites, times a vector."""

    @abstractmethod
    def solve(self, vector: Floats) -> Floats:
        """The covariance under the sites, times a vector. It may be approximate."""

    @abstractmethod
    def cavities(self) -> Floats:
        """Each variable's variance under all the sites but its own."""

    def on_support(self, mean: Floats) -> Floats:
        """A point near it that meets any constraints."""
        return mean

    def with_multipliers(self, linear: Floats, wanted: Floats) -> Floats:
        """The sites' α may gain any sum of the constraints' rows. This is the nearest to `wanted`."""
        return linear


T = TypeVar("T", bound=Twist)


class Fit(Generic[T]):
    """The sites at S = `s`. `linear` is their α, Q times `mean`. Arrays never change, so copies are cheap."""

    def __init__(self, twist: T, bounds: Floats, variances: Floats, given: Floats, s: float) -> None:
        """The variances are each variable's own, and those `given` the variables that are drawn before it."""
        self.bounds, self.s = bounds, s
        self.mean = self.linear = self.centre = np.zeros(len(bounds))
        self.cavity: Floats = variances**_FIRST_CAVITY * given ** (1 - _FIRST_CAVITY)
        self.twist, self.fresh = twist.under(twist.wanted(self.cuts())), True

    def cuts(self) -> Cuts:
        return Cuts._make((*kernel.cut(self.bounds, self.s, self.centre, self.cavity), self.cavity))

    def refine(self) -> Self:
        """Sweep until τ settles. Equal limits overshoot together, so a site that turns back is damped."""
        rates, previous = np.ones(len(self.mean)), np.zeros(len(self.mean))
        for _ in range(_SWEEPS):
            self._settle(_MISFIT * len(self.mean))
            present, wanted = self.twist.precisions, self.twist.wanted(self.cuts())
            variances = self.cavity / (1 + wanted * self.cavity)
            change, size = (wanted - present) * variances, wanted * variances
            if not self.fresh and not dot(change, change) > _SETTLED * dot(size, size) + _NEGLIGIBLE:
                break
            rates, previous = np.where(change * previous < 0, rates / 2, np.minimum(1.2 * rates, 1)), change
            self.twist = self.twist.under(present + rates * (wanted - present))
            self.cavity, self.fresh = self.twist.cavities(), False
            self.centre = self.mean - self.cavity * self.linear
        self._settle(_MISFIT)
        return self

    def guarded_twist(self) -> T:
        """The twist to draw from: the fitted one, with any sites that are too narrow weakened."""
        twist, cavity, origin = self.twist, self.cavity, self.bounds[:, SHIFT] + self.mean
        lower, upper = (self.s * self.bounds[:, side] - origin for side in (LOWER, UPPER))

        def covariance_times(vectors: Floats) -> Floats:
            return np.column_stack([twist.solve(vector.copy()) for vector in vectors[0].T])[None]

        for _ in range(site_guard.REFITS):
            variance = cavity / (1 + twist.precisions * cavity)
            faces = np.array([lower, upper, variance, twist.precisions, self.linear])[:, None]
            narrow = site_guard.too_narrow(site_guard.Marginals(*faces), covariance_times)[0]
            if not narrow.any():
                break
            twist = twist.under(twist.precisions * np.where(narrow, site_guard.WEAKENING, 1))
            cavity = twist.cavities()
        return twist

    def at_scale(self, s: float) -> Self:
        """The fit at another S, with the same cavities."""
        other = copy(self)
        other.s = s
        other._settle(_MISFIT)
        return other

    def slope(self) -> float:
        """The slope of log P by log S."""
        cuts = self.cuts()
        # The mean settles long before the cavity's centre where the limits are tight, and after it elsewhere.
        tight = cuts.cut_precision * self.cavity > _TIGHT
        linear = np.where(tight, self.linear, (cuts.mean - self.centre) / self.cavity)
        return float(cuts.trend.sum()) - dot(linear, cuts.limit)

    def variances(self) -> Floats:
        """Roughly the variances within the box."""
        widths = self.s * self.bounds[:, WIDTH]
        variances: Floats = np.minimum(1 / (1 / self.cavity + self.cuts().cut_precision), widths**2 / 12)
        return variances

    def _settle(self, tolerance: float) -> None:
        """Newton's method for the means, with the cavities' variances held."""
        for _ in range(_NEWTON_STEPS):
            table = kernel.cut(self.bounds, self.s, self.centre, self.cavity)
            cut, cut_precision = table[:2]
            wanted = (cut - self.centre) / self.cavity + cut_precision * (cut - self.mean)
            move = self._response(cut_precision, wanted - self.linear)
            self.mean = self.mean + move
            self.linear = self.twist.with_multipliers(
                self.twist.precision_times(self.mean), wanted - cut_precision * move
            )
            self.centre = kernel.moved_centres(self.centre, self.cavity, table, self.mean)
            if not dot((self.mean - cut) ** 2, 1 / self.cavity + cut_precision) > tolerance:
                break

    def _response(self, cut_precision: Floats, imbalance: Floats, floor: float = 1e-8) -> Floats:
        """(Q + diag(cut_precision))⁻¹ imbalance."""

        def times(vector: Floats) -> Floats:
            return self.twist.precision_times(vector) + cut_precision * vector

        return conjugate_gradients(times, self.twist.solve, imbalance, 1e-3, floor, _GRADIENT_STEPS)

    def response(self, linear_change: Floats, limit_change: Floats) -> tuple[Floats, Floats]:
        """About how the mean and α move, if Q times the mean and the limits do so by a little."""
        cut_precision = self.cuts().cut_precision
        move = self._response(cut_precision, cut_precision * limit_change - linear_change, 0.0)
        return move, cut_precision * (limit_change - move)


def oriented(bounds: Floats, units: Floats) -> tuple[Floats, Floats]:
    """Bounds in which a single finite limit is the upper, and the signed `units` that they are in."""
    scaled = bounds / units[:, None]  # first, since a limit such as 1e308 may become infinite
    flipped = (scaled[:, LOWER] > -np.inf) & (scaled[:, UPPER] == np.inf)
    signed = np.where(flipped, -units, units)
    scaled[flipped] *= -1
    scaled[flipped, UPPER] = scaled[flipped, LOWER]
    scaled[flipped, LOWER], scaled[flipped, WIDTH] = -np.inf, np.inf
    return scaled, signed


def unscaled(edges: Floats, signed: Floats) -> Floats:
    """(5, d): the sums of _kernels/sparse/edges.pxd, for the bounds from before `oriented`."""
    lower, upper, both, shift, mean = edges.T
    slopes = np.where(signed < 0, upper, lower), np.where(signed < 0, lower, upper), both, shift
    return np.array([*(slope / signed for slope in slopes), mean * signed])

"""Regions whose every answer follows from one formula: the probability that a normal gives them.

Let X = (Z + δ) / S with Z ~ N(0, Σ), fix a vector v, and put w = Σ v. Let p(s, t) be the probability that
Z + δ + t w lies in s times the region, and let primes be derivatives by t at 0. Then, given S = s,

    E[v·Z; inside] = p′,        E[(v·Z)²; inside] = v·w p + p″,

and adding h w wᵀ to Σ adds h p″ / 2 to p. Means of these over S give the probability, a derivative by each
field of a gradient, and the mean and variance of v·X. The primes are five-point differences.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special, stats

from mvdist import Box, Ellipsoid, Polytope
from reference import events, rays
from reference.largest import largest
from reference.truncated import gauss

REACH = 7.5  # standard deviations
_SPACING = 0.4  # of the trapezoid rule over a factor, which suits modest loadings in few dimensions
_FACTOR_NODES = np.arange(-7, 7.1, _SPACING)
_FACTOR_WEIGHTS = _SPACING * stats.norm.pdf(_FACTOR_NODES)
_UNIT_NODES, _UNIT_WEIGHTS = gauss(48)
_FIRST, _SECOND = np.array([1, -8, 0, 8, -1]) / 12, np.array([-1, 16, -30, 16, -1]) / 12


@dataclass(frozen=True, eq=False)
class Family:
    shape: np.ndarray
    region: object
    normal: Callable[[float, np.ndarray], float]  # P(Z + mean lies in s times the region), of s and the mean
    step: float = 0.004  # of the differences
    of_limits: Callable[[np.ndarray, np.ndarray], float] | None = None  # for a box: P(lower ≤ Z ≤ upper)
    loadings: np.ndarray | None = None  # of the factors, given which the coordinates are independent

    def leading(self, count):
        """The box that limits only so many of the first coordinates."""
        free = np.arange(len(self.shape)) >= count
        limits = np.where(free, -np.inf, self.region.lower), np.where(free, np.inf, self.region.upper)
        return box_family(self.shape, *limits, self.of_limits)


def _density(x):
    return np.exp(-x * x / 2) / math.sqrt(2 * math.pi)


def _between(lower, upper, centre, sd):
    return special.ndtr((upper - centre) / sd) - special.ndtr((lower - centre) / sd)


def box_family(shape, lower, upper, probability, **more):
    """`probability` is that of the centred normal, given the limits."""
    lower, upper = (np.broadcast_to(limit, len(shape)).astype(float) for limit in (lower, upper))

    def normal(s, mean):
        return probability(s * lower - mean, s * upper - mean)

    return Family(shape, Box(lower, upper), normal, of_limits=probability, **more)


def factors(loadings, lower, upper):
    """Unit variances and one or two common factors, given which the coordinates are independent."""
    loadings = np.reshape(loadings, (len(loadings), -1)).astype(float)
    sd, count = np.sqrt(1 - (loadings**2).sum(axis=1)), loadings.shape[1]
    nodes = np.array(list(itertools.product(_FACTOR_NODES, repeat=count)))
    nodes = nodes[(nodes**2).sum(axis=1) < REACH**2]
    centres, weights = nodes @ loadings.T, (_SPACING * _density(nodes)).prod(axis=1)

    def probability(low, high):
        return weights @ _between(low, high, centres, sd).prod(axis=1)

    return box_family(loadings @ loadings.T + np.diag(sd**2), lower, upper, probability, loadings=loadings)


def count(loadings, lower, k):
    """At least k coordinates exceed their limits, under one or two factors."""
    loadings = np.reshape(loadings, (len(loadings), -1))

    def normal(s, mean):
        return events.count_tails(loadings, s * lower - mean, step=_SPACING)[k]

    return Family(events.factor_shape(loadings), Box(lower).at_least(k), normal)


def either(first, second, both):
    """The union of two families' regions under one matrix, given the family of their common part."""

    def normal(s, mean):
        return first.normal(s, mean) + second.normal(s, mean) - both.normal(s, mean)

    return Family(first.shape, first.region | second.region, normal)


def half_disc(radius, centre):
    """The part of a disc to the right of its centre, by vertical strips."""
    turns, weights = gauss(48, 0, math.pi / 2)

    def normal(s, mean):
        (x, y), heights = s * np.array(centre) - mean, s * radius * np.cos(turns)
        return (weights * heights) @ (
            _density(x + s * radius * np.sin(turns)) * _between(-heights, heights, y, 1)
        )

    return Family(np.eye(2), Ellipsoid.ball(radius, centre) & Box([centre[0], -np.inf]), normal)


def side_by_side(first, second):
    """Two boxes, independent given S."""
    size = len(first.shape)
    shape = np.zeros((size + len(second.shape),) * 2)
    shape[:size, :size], shape[size:, size:] = first.shape, second.shape
    box = Box(np.r_[first.region.lower, second.region.lower], np.r_[first.region.upper, second.region.upper])
    return Family(shape, box, lambda s, mean: first.normal(s, mean[:size]) * second.normal(s, mean[size:]))


def with_parallel_faces(family):
    """The same box as a polytope, in which the lower limit of the first coordinate is a face of its own."""
    box, axes = family.region, np.eye(len(family.shape))
    upper, lower = np.r_[box.upper, -2 * box.lower[0]], np.r_[-np.inf, box.lower[1:], -np.inf]
    return Family(family.shape, Polytope(np.r_[axes, -2 * axes[:1]], upper, lower=lower), family.normal)


def chain(steps, lower, upper):
    """A Markov chain, by its forward density on Gauss nodes."""
    shape = np.eye(len(steps) + 1)
    for i in range(len(steps)):
        shape[i, i + 1 :] = shape[i + 1 :, i] = np.cumprod(steps[i:])

    def probability(low, high):
        low, high = np.clip([low, high], -REACH, REACH)[..., None]
        nodes, weights = low + (high - low) * _UNIT_NODES, (high - low) * _UNIT_WEIGHTS
        masses = weights[0] * _density(nodes[0])
        for i, step in enumerate(steps):
            sd = math.sqrt(1 - step**2)
            masses = weights[i + 1] * (_density((nodes[i + 1, :, None] - step * nodes[i]) / sd) @ masses) / sd
        return masses.sum()

    return box_family(shape, lower, upper, probability)


def band(size, left, right, lower, upper):
    """The moving average X_i = left F_i + right F_(i+1) + noise, by summing out one F after another."""
    sd = math.sqrt(1 - left**2 - right**2)
    centres = left * _FACTOR_NODES[:, None] + right * _FACTOR_NODES

    def probability(low, high):
        masses = _FACTOR_WEIGHTS
        for limits in zip(low, high, strict=True):
            masses = masses @ _between(*limits, centres, sd) * _FACTOR_WEIGHTS
        return masses.sum()

    shape = np.eye(size) + left * right * (np.eye(size, k=1) + np.eye(size, k=-1))
    return box_family(shape, lower, upper, probability)


def differences(groups, span):
    """All differences of independent variables are within `span`: a sum over which variable is the least."""
    axes = np.eye(groups)

    def normal(s, mean):
        least = _FACTOR_NODES[:, None]
        within = _between(least, least + s * span, mean, 1)
        others = np.where(axes[:, None], 1, within).prod(axis=2)
        return _SPACING * (_density(least - mean).T * others).sum()

    rows = [a - b for a, b in itertools.combinations(axes, 2)]
    return Family(axes, Polytope(rows, span, lower=-span), normal)


def polygon(angles, bounds):
    """Faces at these angles and distances, by vertical strips between all their crossings."""
    faces = np.c_[np.cos(angles), np.sin(angles)]
    pairs = np.array(list(itertools.combinations(range(len(faces)), 2)))
    to_crossings = np.linalg.inv(faces[pairs])[:, 0]

    def normal(s, mean):
        limits = s * bounds - faces @ mean
        crossings = (to_crossings * limits[pairs]).sum(axis=1)
        edges = np.sort(np.clip(np.r_[-REACH, crossings, REACH], -REACH, REACH))[:, None]
        widths = np.diff(edges, axis=0)
        x, weights = (edges[:-1] + widths * _UNIT_NODES).ravel(), (widths * _UNIT_WEIGHTS).ravel()
        heights = (limits - x[:, None] * faces[:, 0]) / faces[:, 1]
        floor, roof = heights[:, faces[:, 1] < 0].max(axis=1), heights[:, faces[:, 1] > 0].min(axis=1)
        return weights @ (_density(x) * np.maximum(_between(floor, roof, 0, 1), 0))

    return Family(np.eye(2), Polytope(faces, bounds), normal)


def ellipsoid(semi_axes, center):
    def normal(s, mean):
        return rays.ellipsoid(s * np.array(semi_axes), s * np.array(center) - mean, terms=70)

    return Family(np.eye(len(center)), Ellipsoid.from_axes(semi_axes, center), normal)


def log_trivariate_orthant(upper, corr):
    """By Gauss's rule over two coordinates, within 0.8 of the corner that holds the mass."""
    nodes, weights = gauss(200, 0, 0.8)
    points = upper[:2] - np.stack(np.meshgrid(nodes, nodes), axis=-1)
    slopes = np.linalg.solve(corr[:2, :2], corr[:2, 2])
    last = special.log_ndtr((upper[2] - points @ slopes) / np.sqrt(1 - slopes @ corr[:2, 2]))
    logs = stats.multivariate_normal(cov=corr[:2, :2]).logpdf(points) + last
    return special.logsumexp(logs, b=np.outer(weights, weights))


def nearly_singular_tail():
    """The least eigenvalue is 6e-9. The last three limits imply the first, so they give the truth."""
    corr = np.eye(4)
    corr[np.triu_indices(4, 1)] = [
        *(0.9944087084763807, 0.7268941152246099, -0.8808066864907943),
        *(0.7837034234086762, -0.9258802232042062, -0.912339600758955),
    ]
    corr += corr.T - np.eye(4)

    def probability(low, high):
        return math.exp(log_trivariate_orthant(high[1:], corr[1:, 1:]))

    return box_family(corr, -np.inf, [-4.8326, -3.7374, -2.6422, -1.547], probability, step=1e-4)


class Truth:
    """The answers for a family under one law, whose location is 0. A t needs df of about 8 or more."""

    def __init__(self, family, df, shift):
        self.family, self.df, self.shift = family, df, shift
        self.v = np.cos(1 + 2.0 * np.arange(len(shift)))
        self.w = family.shape @ self.v
        self.scales, self.weights = np.ones(1), np.ones(1)
        if df < math.inf:
            self.scales, weights = gauss(32, 0, 3.2)
            self.weights = weights * stats.chi.pdf(self.scales, df, scale=df**-0.5)

    def _given_scales(self, move=0.0, size=1.0):
        return np.array([self.family.normal(size * s, self.shift + move * self.w) for s in self.scales])

    @cached_property
    def _p(self):
        return self._given_scales()

    @cached_property
    def _primes(self):
        step = self.family.step
        table = [self._given_scales(k * step) if k else self._p for k in range(-2, 3)]
        return _FIRST @ table / step, _SECOND @ table / step**2

    @cached_property
    def probability(self):
        return float(self.weights @ self._p)

    @cached_property
    def running(self):
        """The probability of each leading part of a box."""
        parts = (self.family.leading(count + 1) for count in range(len(self.shift)))
        return np.array([Truth(part, self.df, self.shift).probability for part in parts])

    @cached_property
    def largest(self):
        """Each coordinate's chance of being the largest, which S leaves alone, and the maximum's mean."""
        loadings = self.family.loadings
        chances, maximum = largest(self.shift, loadings, np.sqrt(1 - (loadings**2).sum(axis=1)))
        return chances, maximum * (self.weights @ (1 / self.scales))

    def _mean(self, terms):
        return float(self.weights @ terms) / self.probability

    @cached_property
    def slopes(self):
        """The derivatives of log P as each thing moves; "size" is the log of a factor on the whole region."""
        (first, second), s, df, step = self._primes, self.scales, self.df, self.family.step / 4
        slopes = {"location along w": self._mean(s * first), "shape along w wᵀ": self._mean(second) / 2}
        # Putting A (I + h w vᵀ) for A adds 2 h w wᵀ to Σ, and h (v·δ) w to δ.
        slopes["faces along w vᵀ"] = self._mean(second + self.v @ self.shift * first)
        slopes["noncentrality along w"] = self._mean(first)
        if df == math.inf:
            table = [self._given_scales(size=1 + k * step) for k in range(-2, 3)]
            return slopes | {"size": self._mean(_FIRST @ table / step), "df": 0.0}
        by_df = (math.log(df / 2) + 1 - special.digamma(df / 2) + 2 * np.log(s) - s * s) / 2
        return slopes | {"size": self._mean(df * (s * s - 1) * self._p), "df": self._mean(by_df * self._p)}

    @cached_property
    def moments(self):
        """The mean and the variance of v·X."""
        (first, second), p, centre = self._primes, self._p, self.v @ self.shift
        mean = self._mean((first + centre * p) / self.scales)
        square = self._mean(
            ((self.v @ self.w + centre**2) * p + 2 * centre * first + second) / self.scales**2
        )
        return mean, square - mean**2

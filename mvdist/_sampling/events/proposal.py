"""What the samplers of a formula share: their interface, their pilot runs and their draws of the t's S."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from mvdist._arrays import Floats, Indices
from mvdist._forms.events.form import Geometry
from mvdist._forms.events.formula import Formula
from mvdist._kernels.formulas import uniforms
from mvdist._kernels.interrupt import poll
from mvdist._options import Options
from mvdist._sampling.points import generating_vector
from mvdist._sampling.weights import effective_size, log_mean

NORMAL_DF = 1e15  # from here on, S is 1 to within what a sampler could see
_FEW = 5  # effective points, whose mean shows nothing
_STEADY = 30  # the effective points that a pilot's weights are flattened to, before anything is fitted
_HIDDEN_SHARE = 3e-3  # at the usual tolerances, a hidden weight costs as many points as this much variance
_LOG_SCALES = 300.0  # an S outside exp(±this) acts as if it were at that end


class Weighted(NamedTuple):
    """Some points. One lies in the formula if its count is at least the formula's `need`."""

    log_weights: Floats
    counts: Indices
    points: Floats | None = None  # (n, d), in the caller's coordinates

    def inside(self, need: int) -> Floats:
        """The log weights, whose mean estimates the probability."""
        return np.where(self.counts >= need, self.log_weights, -np.inf)


class Proposal(Protocol):
    """It must pickle."""

    @property
    def dimensions(self) -> int:
        """How many uniforms a weight takes."""

    @property
    def point_dimensions(self) -> int:
        """How many a whole point takes."""

    def weigh(self, uniforms: Floats) -> Weighted:
        """For each column. They number a multiple of BLOCK."""

    def place(self, uniforms: Floats) -> Weighted:
        """The same with the points."""


class Fitted(NamedTuple):
    """A proposal, and what was learnt in fitting it to a formula."""

    proposal: Proposal | None  # None if the formula was shown to be empty
    need: int
    pilot: Weighted
    route: int = 0
    cost: float = 1.0  # nanoseconds for a weight
    rounding: float = 0.0  # the relative error that comes of short intervals
    log_hidden: float = -math.inf  # the log of the weight that a point could have in a part that none has met
    shared: bool = False  # whether its points also serve a greater `need`
    # The log of the mean of weight times count, and its relative error, if another method has found that
    witness: tuple[float, float] | None = None
    bounded: bool = False  # whether a run that meets nothing has shown that no more than `log_hidden` allows

    @property
    def size(self) -> float:
        """The effective points of the pilot."""
        return effective_size(self.pilot.inside(self.need)) if self.proposal else 0.0

    @property
    def log_value(self) -> float:
        return log_mean(self.pilot.inside(self.need))

    @property
    def effort(self) -> float:
        """About the nanoseconds for a given error, to within a factor that all proposals share."""
        if not self.size:
            return math.inf
        hidden = _HIDDEN_SHARE * math.exp(min(self.log_hidden - self.log_value, 100))
        return self.cost * max(len(self.pilot.counts) / self.size - 1, hidden, 1e-3)

    def falls_short_of(self, other: "Fitted") -> bool:
        """Whether its pilot found clearly less. A proposal that misses a part can still have even weights."""
        if not (self.size and other.size > _FEW):
            return False
        return self.log_value < other.log_value - 3 * math.sqrt(1 / self.size + 1 / other.size)


# Its last argument is the highest moment of X that will be taken.
Fit = Callable[[Geometry, Formula, Options, int], Fitted]
EMPTY = Fitted(None, 1, Weighted(np.zeros(0), np.zeros(0, np.intp)))


def pilot_uniforms(dimensions: int, count: int, turn: int) -> Floats:
    """Points that never change, so that a proposal depends on the problem alone."""
    poll()
    return uniforms.lattice(generating_vector(dimensions), 1 + turn, 0, count)


def steadied(log_weights: Floats) -> Floats:
    """Shares that sum to 1: the weights, raised to a power under 1 if a few of them would decide all."""
    enough = min(_STEADY, np.isfinite(log_weights).sum() / 2)
    while effective_size(log_weights) < enough:
        log_weights = 0.7 * log_weights
    weights = np.exp(log_weights - log_weights.max())
    return np.asarray(weights / weights.sum())


def choose(shares: Floats, uniform: Floats) -> tuple[Indices, Floats]:
    """A component of a mixture for each uniform, and what is left of the uniform."""
    ends = shares.cumsum()
    chosen = np.minimum(ends.searchsorted(uniform), len(shares) - 1)
    return chosen, ((ends[chosen] - uniform) / shares[chosen]).clip(1e-12, 1 - 1e-12)


@dataclass(frozen=True, slots=True)
class Scales:
    """Logistic laws for log S. Their left tails are heavier than its own, so the weights are bounded.

    Given a rare side, log S keeps its shape and only moves, so a component needs no more than a centre.
    """

    df: float
    power: int = 0  # of the highest moment, which makes the target's tail that much heavier

    @property
    def is_normal(self) -> bool:
        return self.df >= NORMAL_DF

    @property
    def spread(self) -> float:
        return max(1.3 / (self.df - self.power), 0.45 / math.sqrt(self.df))

    def likely(self, distance: float) -> float:
        """About the mean of log S, given that W lies so far out."""
        return (
            0.0 if self.is_normal else -math.log(math.hypot(1, distance / math.sqrt(self.df))) - 0.5 / self.df
        )

    def draw(self, centres: Floats, uniform: Floats) -> Floats:
        if self.is_normal:
            return np.zeros(len(uniform))
        return np.asarray(centres + self.spread * np.log(uniform / (1 - uniform)))

    def log_ratios(self, centres: Floats, log_scales: Floats) -> Floats:
        """(components, n): the log of each component's density over that of log S itself."""
        if self.is_normal:
            return np.zeros((len(centres), len(log_scales)))
        half, sizes = self.df / 2, np.abs(log_scales - centres[:, None]) / self.spread
        peak = 0.5 * math.log(self.df / math.pi) - 1 / (12 * half)
        if half < 1e3:
            peak = math.log(2) + half * (math.log(half) - 1) - math.lgamma(half)
        twice = 2 * np.minimum(log_scales, _LOG_SCALES)
        prior = peak - half * (np.expm1(twice) - twice)
        return np.asarray(-sizes - 2 * np.log1p(np.exp(-sizes)) - math.log(self.spread) - prior)


def scales_of(log_scales: Floats) -> Floats:
    return np.asarray(np.exp(log_scales.clip(-_LOG_SCALES, _LOG_SCALES)))

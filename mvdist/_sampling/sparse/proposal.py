"""What the two samplers of an implicit box share: weighted points, and the sums that a job returns."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mvdist._arrays import Floats, Indices, Mask
from mvdist._forms.implicit.operator import Operator
from mvdist._forms.implicit.tangents import Tangent
from mvdist._kernels.columns import AT_BOTH, AT_SHIFT, BLOCK, POWERS
from mvdist._kernels.math import log_scale
from mvdist._sampling.replicates import Jobs, Sampler
from mvdist._sampling.sparse.scale import Scales

PILOT_KEY = 0


class WeightedPoints(NamedTuple):
    weights: Floats  # in units of exp(log_scale); points with one ancestor count as one
    log_s: Floats
    edges: Floats | None  # (5, d), weighted likewise, in the caller's order
    by_parameters: Floats  # (p,): the slopes of the log weights, weighted likewise
    population: "Population | None"


class Population(NamedTuple):
    """Weighted draws from within the box, in the caller's order."""

    weights: Floats  # (lanes,)
    s: Floats
    values: Floats  # (d, lanes), of X less its location
    centres: Floats  # (d, lanes): each one's mean given all else that was drawn, before its own limits
    families: Indices  # draws that share an ancestor are correlated
    is_normal: Mask | np.bool_ = np.True_  # given all else; if not, its centre is its draw
    stray: Floats | float = 0.0  # the known noise in the centres' weighted sums, where there is no limit


class Request(NamedTuple):
    """What a proposal is to give beside its weights."""

    edges: tuple[int, ...] = ()
    tangents: tuple[Tangent[tuple[Operator, Floats]], ...] = ()  # each with its bounds
    # From the proposal and a population, the weighted sums of so many quantities for each coordinate
    statistic: Callable[["Proposal", Population], Floats] | None = None
    statistics: int = 0
    draws: bool = False
    power: int = 0  # of 1 / S, that the means must bear

    @property
    def needs_population(self) -> bool:
        return self.draws or self.statistics > 0

    @property
    def needs_paths(self) -> bool:
        return bool(self.edges) or self.needs_population


class Proposal(ABC):
    """For one box. Beside the POWERS of the weights, a job sums the edges and any statistic that are
    requested, and then the slopes by the parameters and by df."""

    route: int
    scales: Scales
    variances: Floats  # about those of Z within the box, in the caller's order
    given_sd: Floats  # of each variable, given all that is sampled beside it
    finite: Mask  # (2, d): which limits are
    request: Request
    origin: Floats  # about the mean of X within the box, less its location
    cost: float  # nanoseconds for a point
    log_scale: float
    bias: float  # relative
    piece = first = smallest = BLOCK  # the fewest points in a job, in a replicate and in an island
    rate = 0.6
    feature = 1.0

    @abstractmethod
    def points(self, key: int, start: int, stop: int) -> Iterator[WeightedPoints]: ...

    @property
    def sd(self) -> Floats:
        """About those of X within the box."""
        return np.sqrt(self.variances) / math.exp(self.scales.mode)

    def steepest(self, edge: int) -> Floats:
        """The size of one point's slope where that limit binds, and 0 where there is no limit."""
        finite = self.finite[edge] if edge < AT_BOTH else self.finite.any(axis=0)
        sizes: Floats = finite / self.given_sd * (1 if edge == AT_SHIFT else math.exp(self.scales.mode))
        return sizes

    def rough_error(self, totals: Floats, quantile: float) -> float:
        """A relative error from the replicates' sums, where the weights rest on too few points, or inf."""
        return math.inf

    def relative(self, log_weights: Floats) -> Floats:
        weights: Floats = np.exp(np.minimum(log_weights - self.log_scale, 600))
        return weights

    @property
    def width(self) -> int:
        tangents, vectors = self.request.tangents, len(self.request.edges) + self.request.statistics
        return POWERS + (vectors * len(self.variances) + len(tangents) + 1 if vectors else 0)

    def sums(self, jobs: Jobs) -> Floats:
        sums = np.zeros((len(jobs), self.width))
        for job_sums, (_, key, start, stop) in zip(sums, jobs.tolist(), strict=True):
            for weights, log_s, edges, by_parameters, population in self.points(key % 2**64, start, stop):
                powers = weights
                for power in range(POWERS):
                    job_sums[power] += powers.sum()
                    powers = np.where(powers > 1e-150, powers, 0) ** 2
                if edges is not None:
                    vectors, statistic = [*edges[list(self.request.edges)]], self.request.statistic
                    vectors += (
                        [] if statistic is None or population is None else [*statistic(self, population)]
                    )
                    job_sums[POWERS:-1] += np.concatenate([*vectors, by_parameters])
                    job_sums[-1] += (weights * _df_slope(log_s, self.scales.df)).sum()
        return sums

    def sampler(self, complement: bool) -> Sampler:
        return Sampler(
            self.route,
            1,
            self.sums,
            self.cost,
            self.log_scale,
            relative_bias=self.bias + 2e-15 * abs(self.log_scale),
            feature=self.feature,
            flipped=complement,
            rate=self.rate,
            width=self.width,
            heavy=True,
            bounded=False,
            first_points=self.first,
            least_piece=self.piece,
            fewest=self.first if self.request.needs_paths else BLOCK,
        )


def _df_slope(log_s: Floats, df: float) -> Floats | float:
    """Of the log density of log S."""
    if df == math.inf:
        return 0.0
    peaks = log_scale.log_density(np.zeros(2), df * np.array([1 + 1e-4, 1 - 1e-4]))
    slopes: Floats = (peaks[0] - peaks[1]) / (2e-4 * df) - log_scale.exp_rest(2 * log_s) / 2
    return slopes

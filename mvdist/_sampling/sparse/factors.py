"""A factor model: given the factors and S, the variables are independent, so only those are sampled.

Expectation propagation gives the factors' mean and covariance within the box. The proposal is that normal
with a cubic term in each axis, which makes its tails heavier than any normal's and so bounds the weights.

Range: up to about 20 factors, or more if each has many variables.
Weakness: where the variances given the factors are tiny, the integrand has steps and converges slowly.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtri

from mvdist._arrays import Floats, lazy
from mvdist._forms.implicit.low_rank import FactorModel
from mvdist._forms.implicit.operator import Operator
from mvdist._kernels.columns import BLOCK, LOWER, SHIFT, UPPER, WIDTH
from mvdist._kernels.sparse import factors as kernel
from mvdist._kernels.truncated import intervals
from mvdist._questions.routes import route
from mvdist._sampling.points import generating_vector
from mvdist._sampling.sparse import scale, sites
from mvdist._sampling.sparse.proposal import PILOT_KEY, Population, Proposal, Request, WeightedPoints
from mvdist._sampling.sparse.sites import Cuts, Fit, Twist
from mvdist._sampling.weights import log_mean

ROUTE = route("lattice", "over the factors")
# The cubic term: light where a pilot without it has weights of under this variance, and else heavy.
_LIGHT, _NORMAL, _HEAVY = 0.005, 0.02, 0.03
_FARTHEST = 1e50  # a log weight beyond it may come of limits that the kernel clipped
_SHARP = 3  # a loading this many times the deviation beside it makes a step that points may miss


@dataclass(eq=False)
class _Twist(Twist):
    """A factor model under Gaussian sites."""

    model: FactorModel
    precisions: Floats

    def under(self, precisions: Floats) -> Self:
        return replace(self, precisions=precisions)

    def wanted(self, cuts: Cuts) -> Floats:
        return cuts.cut_precision

    @lazy
    def _damping(self) -> Floats:
        return 1 / (1 + self.precisions * self.model.unique)

    @lazy
    def root(self) -> Floats:
        """A root of the factors' covariance, along its axes, the widest first."""
        loadings = self.model.loadings
        seen = np.einsum("dk,dl->kl", loadings * (self.precisions * self._damping)[:, None], loadings)
        values, axes = np.linalg.eigh(np.nan_to_num(seen))
        root: Floats = axes / np.sqrt(1 + np.maximum(values, 0))
        return root

    @lazy
    def _rows(self) -> Floats:
        rows: Floats = np.einsum("dk,kl->dl", self.model.loadings, self.root)
        return rows

    def precision_times(self, vector: Floats) -> Floats:
        return self.model.precision_times(vector)

    def solve(self, vector: Floats) -> Floats:
        common = np.einsum("dk,k->d", self._rows, np.einsum("dk,d->k", self._rows, self._damping * vector))
        solution: Floats = self._damping * (self.model.unique * vector + common)
        return solution

    def cavities(self) -> Floats:
        common = np.einsum("dk,dk->d", self._rows, self._rows)
        rest = np.maximum(1 - self.precisions * self._damping * common, 1e-8)
        cavities: Floats = np.minimum(self.model.unique + common / rest, self.model.variances)
        return cavities


class Factors(Proposal):
    """Weighted draws of the factors and S."""

    route, rate = ROUTE, 0.8

    def __init__(self, model: FactorModel, bounds: Floats, df: float, request: Request) -> None:
        def factor_means(fit: Fit[_Twist]) -> Floats:
            means: Floats = np.einsum("dk,d->k", model.loadings, fit.linear)
            return means

        s = scale.first_guess(bounds, model.variances, df)
        fit = Fit(_Twist(model, np.zeros(model.dim)), bounds, model.variances, model.unique, s)
        fit, self.scales = scale.fitted(fit, df, factor_means, request.power)
        self.request, self.variances, self.root = request, fit.variances(), fit.guarded_twist().root
        self.origin, wanted = (fit.mean + bounds[:, SHIFT]) / fit.s, request.needs_paths
        self.given_sd, self.finite = model.unique_sd, np.isfinite(bounds.T[:2])
        self.bounds, self.units = sites.oriented(bounds, model.unique_sd)
        self.loadings = model.loadings / self.units[:, None]
        self.centre = self.loadings, self.bounds
        self.tangents = [each.map(lambda moved: _aligned(model, *moved)) for each in request.tangents]
        if not wanted:
            kept = self.bounds[:, UPPER] < np.inf
            self.bounds, self.loadings = self.bounds[kept], self.loadings[kept]
        count, two_sided = len(self.bounds), int((self.bounds[:, LOWER] > -np.inf).sum())
        self.cost = (
            4 * (count + two_sided) + (0.1 * count + 40) * (model.rank + 2) + 12 * count * bool(wanted)
        )
        self.cost *= 1 + len(self.tangents) / 2 + 2 * request.needs_population
        self.bias = 1e-9 * (model.rank + 1) + 4e-15 * count
        self.feature = float(np.abs(self.loadings).max(initial=0.0) > _SHARP)
        self.cubic = 0.0
        log_weights = self._weighed(PILOT_KEY, 0, BLOCK)[0]
        self.log_scale = log_mean(log_weights) if log_weights.max() > -_FARTHEST else np.nan
        self.cubic = _LIGHT if self.relative(log_weights).var() < _NORMAL else _HEAVY

    def _weighed(self, key: int, start: int, stop: int) -> tuple[Floats, Floats, Floats, Floats]:
        """The log weights, the factors, S and log S."""
        blocks = -(-(stop - start) // BLOCK)
        rank = len(self.root)
        first = int(self.scales.df < np.inf)  # under the t, S takes the first coordinate
        uniforms = kernel.uniforms(generating_vector(rank + 1), key, start, blocks)
        s, log_weights, log_s = self.scales.draw(uniforms[:, 0])
        scores = ndtri(uniforms[:, first : first + rank])
        linear, cubic = 1 - 2 * self.cubic, self.cubic * scores**2
        factors = np.einsum("kl,bln->bkn", self.root, scores * (linear + cubic))
        factors = np.ascontiguousarray(factors + self.scales.mean_at(s).swapaxes(1, 2))
        log_weights += ((scores**2 - factors**2) / 2 + np.log(linear + 3 * cubic)).sum(axis=1)
        log_weights += np.linalg.slogdet(self.root)[1] + kernel.log_masses(
            self.loadings, self.bounds, factors, s
        )
        log_weights.reshape(-1)[stop - start :] = -np.inf
        return log_weights, factors, s, log_s

    def points(self, key: int, start: int, stop: int) -> Iterator[WeightedPoints]:
        request = self.request
        step = BLOCK if request.needs_population else stop - start  # a population holds every variable
        for first in range(start, stop, step):
            log_weights, factors, s, log_s = self._weighed(key, first, min(first + step, stop))
            weights, edges, population = self.relative(log_weights), None, None
            if request.needs_paths:
                sums = kernel.edge_sums(self.loadings, self.bounds, factors, s, weights)
                edges = sites.unscaled(sums, self.units)
            if request.needs_population:
                population = self._population(factors[0], s[0], weights[0], [key, first])
            yield WeightedPoints(weights, log_s, edges, self._by_parameters(factors, s, weights), population)

    def _by_parameters(self, factors: Floats, s: Floats, weights: Floats) -> Floats:
        """The factors' own law has no parameters, so only the box's probability given them changes."""
        slopes = []
        for tangent in self.tangents:
            centre = kernel.log_masses(*self.centre, factors, s) if tangent.stencil.one_sided else 0
            near, far = (
                kernel.log_masses(*moved, factors, s) - centre for moved in (tangent.near, tangent.far)
            )
            slopes.append((weights * np.where(weights > 0, tangent.stencil.slope(near, far), 0)).sum())
        return np.array(slopes)

    def _population(self, factors: Floats, s: Floats, weights: Floats, seed: list[int]) -> Population:
        centres = self.loadings @ factors + self.bounds[:, [SHIFT]]
        lower, upper, width = (self.bounds[:, [column]] * s for column in (LOWER, UPPER, WIDTH))
        origin, key = np.clip(centres, lower, upper), int(np.random.default_rng(seed).integers(2**63))
        low, high, centre = ((each - origin).ravel() for each in (lower, upper, centres))
        values = origin + intervals.draws(low, high, width.ravel(), centre, 1, key).reshape(origin.shape)
        units = self.units[:, None] / s
        return Population(weights, s, values * units, centres * units, np.arange(BLOCK))


def _aligned(model: FactorModel, moved: Operator, bounds: Floats) -> tuple[Floats, Floats]:
    """The kernel's loadings and bounds for a nearly equal model, with its factors turned to match."""
    assert isinstance(moved, FactorModel)
    left, _, right = np.linalg.svd(moved.loadings.T @ model.loadings, full_matrices=False)
    bounds, units = sites.oriented(bounds, moved.unique_sd)
    return moved.loadings @ (left @ right) / units[:, None], bounds

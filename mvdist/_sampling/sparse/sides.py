"""The slopes of a field's box that holds most of the probability, where draws from within seldom meet a side.

The slope of P by a limit is its variable's density there, times the chance that the others are inside given
that. One free draw serves every side: it is moved to each along that variable's column of the covariance.
Only the coordinates that such a move may take across a limit are moved, and the rest is bounded as a bias.

Range: the normal. The set-up takes a solve for each side that matters, so it grows faster than the factor.
"""

import math

import numpy as np
from scipy import special

from mvdist._arrays import Floats, Indices
from mvdist._forms.implicit.box import ImplicitBox
from mvdist._forms.implicit.low_rank import FactorModel
from mvdist._kernels.columns import BLOCK
from mvdist._options import Options
from mvdist._questions.routes import route
from mvdist._sampling.ratios import Ratios, soundly
from mvdist._sampling.replicates import Jobs, Run, Sampler

ROUTE = route("lattice", "moved to each side")
_MOST_OUTSIDE, _LIKELIEST_SIDE = 2, 0.25  # the sum of the sides' probabilities, and the largest of them
_SETUP_BUDGET, _MOST_NUMBERS, _NUMBERS_AT_ONCE = 3e10, 2**23, 2**19
_NEGLIGIBLE = 0.1  # of the tolerance: a side with less of the largest density, and the bias of any other
_MOST_MOVED = 1024


def suits(box: ImplicitBox, options: Options, tolerance: float) -> bool:
    operator = box.operator
    if box.df < math.inf or isinstance(operator, FactorModel) or not operator.is_normalised:
        return False
    if not all(
        operator.draws_like(moved.operator) for each in box.tangents for moved in (each.near, each.far)
    ):
        return False
    chances = special.ndtr(np.concatenate([box.lower, -box.upper]) / np.sqrt(operator.rough_variances))
    if not (0 < chances.sum() < _MOST_OUTSIDE and chances.max() < _LIKELIEST_SIDE):
        return False
    cost = len(_mattering(box, tolerance)) * (2 * operator.entries + 60 * operator.dim)
    return cost < max(_SETUP_BUDGET, options.budget)


def _log_densities(box: ImplicitBox, variances: Floats) -> Floats:
    """(2, d), at the lower and the upper limits."""
    return -(np.concatenate([box.lower, box.upper]) ** 2 / variances + np.log(2 * math.pi * variances)) / 2


def _mattering(box: ImplicitBox, tolerance: float) -> Indices:
    """Their flat places. The hundredth allows for rough variances, and for a side that others hide."""
    logs = _log_densities(box, box.operator.rough_variances) + np.log(box.operator.rough_variances) / 2
    return np.flatnonzero(logs > logs.max() + math.log(max(tolerance, 1e-12) * _NEGLIGIBLE / 100))


class Sides:
    """The sums are 1, whether the rest is inside at each side, and the slopes of P by the parameters."""

    def __init__(self, box: ImplicitBox, tolerance: float) -> None:
        self.box, self.places, operator = box, _mattering(box, tolerance), box.operator
        is_upper, self.chosen = np.divmod(self.places, operator.dim)
        self.limits = np.where(is_upper, box.upper[0, self.chosen], box.lower[0, self.chosen])
        self.signs = 2.0 * is_upper - 1
        count, variances = len(self.chosen), operator.rough_variances.copy()
        most = min(operator.dim - 1, _MOST_MOVED, max(_MOST_NUMBERS // count, 1))
        step = max(1, _NUMBERS_AT_ONCE // operator.dim)
        self.moved = np.empty((count, most), np.intc)
        self.slopes = np.empty((count, most))
        left = np.empty((count, most + 1))
        for start in range(0, count, step):
            part = slice(start, start + step)
            self.moved[part], self.slopes[part], left[part], variances[self.chosen[part]] = self._nearest(
                part, most
            )
        self.variances, logs = variances, _log_densities(box, variances)
        self.log_unit = float(logs.max())
        self.densities = np.exp(logs - self.log_unit)
        self.own = self.densities.take(self.places)
        sizes = self.own * np.sqrt(variances[self.chosen])
        biases = (left * sizes[:, None]).max(axis=0)[:-1]
        needed = int(np.count_nonzero(biases > _NEGLIGIBLE * tolerance * sizes.max()))
        self.moved, self.slopes = self.moved[:, :needed], self.slopes[:, :needed]
        self.bias = left[:, needed].copy()
        self.changes = [each.difference(self._features, box)[0] for each in box.tangents]

    def _nearest(self, part: slice, most: int) -> tuple[Indices, Floats, Floats, Floats]:
        """For these sides: the coordinates that a move affects most, their regression slopes, a bound on the
        chance that it takes one across a limit beyond the first 0, 1, ... of them, and their variances."""
        box, chosen, variances = self.box, self.chosen[part], self.box.operator.rough_variances
        columns, each = box.operator.columns(chosen), np.arange(len(chosen))
        own = columns[each, chosen]
        slopes = columns / own[:, None]
        means = slopes * self.limits[part, None]
        sd = np.sqrt(np.maximum(variances - slopes * columns, 1e-6 * variances))
        effects = np.zeros(columns.shape)
        for sign, limit in (1, box.lower), (-1, box.upper):
            if np.isfinite(limit).any():
                effects += 2 * np.abs(
                    special.ndtr(sign * (limit - means) / sd)
                    - special.ndtr(sign * limit / np.sqrt(variances))
                )
        effects[each, chosen] = -1
        moved = np.argpartition(-effects, most - 1, axis=1)[:, :most]
        moved = np.take_along_axis(moved, np.argsort(-np.take_along_axis(effects, moved, 1), axis=1), 1)
        removed = np.column_stack([0 * own, np.take_along_axis(effects, moved, 1).cumsum(axis=1)])
        left = np.clip(effects.sum(axis=1, keepdims=True) + 1 - removed, 0, 1)
        return moved, np.take_along_axis(slopes, moved, 1), left, own

    def _features(self, box: ImplicitBox) -> Floats:
        limits = np.concatenate([box.lower, box.upper]).take(self.places)
        return np.array([limits, box.operator.variances[self.chosen]])

    def sums(self, jobs: Jobs) -> Floats:
        sums = np.zeros((len(jobs), 1 + len(self.chosen) + len(self.changes)))
        for job_sums, (_, key, start, stop) in zip(sums, jobs.tolist(), strict=True):
            for first in range(start, stop, BLOCK):
                size = min(BLOCK, stop - first), self.box.operator.width
                job_sums += self._of_block(np.random.default_rng([key % 2**64, first]).standard_normal(size))
        return sums

    def _of_block(self, white: Floats) -> Floats:
        box, draws = self.box, np.ascontiguousarray(self.box.operator.colour(white).T)
        lower, upper, moves = box.lower.T, box.upper.T, self.limits[:, None] - draws[self.chosen]
        is_out = (draws < lower) | (draws > upper)
        outside = is_out.sum(axis=0, dtype=np.intc) - is_out[self.chosen]
        for moved, slopes in zip(self.moved.T, self.slopes.T, strict=True):
            after = draws[moved] + slopes[:, None] * moves
            outside += ((after < lower[moved]) | (after > upper[moved])).view(np.int8) - is_out[moved].view(
                np.int8
            )
        inside, by_parameters = outside == 0, []
        for tangent, (limits, variances) in zip(box.tangents, self.changes, strict=True):
            # With the white noise held, a parameter carries each draw across a side at this speed.
            speeds = tangent.difference(lambda moved: moved.operator.colour(white).T[self.chosen], box)[0]
            speeds += moves * (variances / self.variances[self.chosen] / 2)[:, None]
            by_parameters.append((self.signs * self.own) @ (inside * (limits[:, None] - speeds)).sum(axis=1))
        return np.concatenate([[len(white)], inside.sum(axis=1), by_parameters])

    def run(self, options: Options, tolerance: float) -> tuple[Floats, Floats, Floats]:
        """In units of exp(log_unit): the slopes of P by the limits (2, d), their errors, and (2, p) for the
        parameters."""
        operator, count = self.box.operator, len(self.chosen)
        cost = (1 + 3 * len(self.changes)) * (operator.entries + 15 * operator.width) + 4 * count * (
            2 + self.moved.shape[1]
        )
        sampler = Sampler(ROUTE, 1, self.sums, cost, rate=0.5, width=1 + count + len(self.changes))
        sizes = self.own * np.sqrt(self.variances[self.chosen])
        ratios = _Chances(
            Run(sampler, soundly(options), self.box.places), sizes, tolerance, len(self.changes)
        )
        (means,), (noise,) = ratios.finish()
        # A side that was left out has a chance between 0 and 1.
        chances, errors = np.full((2, *self.densities.shape), 0.5)
        chances.put(self.places, means[:count])
        errors.put(self.places, noise[:count] + self.bias + operator.rounding * (1 - self.log_unit))
        slopes = np.array([means[count:], noise[count:]])
        for place, (limits, variances) in enumerate(self.changes):
            speeds = np.abs(limits) + np.abs(variances * self.limits) / self.variances[self.chosen]
            slopes[1, place] += (self.own * self.bias) @ speeds
        slopes[1] += self._left_out() * np.array([tangent.speed for tangent in self.box.tangents])
        return chances * self.densities * [[-1], [1]], errors * self.densities, slopes

    def _left_out(self) -> float:
        """About the most that the other sides add to the slope by a parameter of unit speed."""
        limits = np.abs(np.concatenate([self.box.lower, self.box.upper]))
        parts = self.densities * (np.where(self.densities > 0, limits, 0) + np.sqrt(self.variances))
        parts.put(self.places, 0)
        return float(parts.sum())


class _Chances(Ratios):
    """Each chance is held to a share of the largest slope."""

    def __init__(self, run: Run, sizes: Floats, tolerance: float, others: int) -> None:
        self.sizes, self.tolerance = sizes, tolerance
        super().__init__(run, run.options, np.r_[np.ones(len(sizes)), np.zeros(others)])

    def worst(self, values: Floats, errors: Floats) -> Floats:
        largest, error = ((each[:, : len(self.sizes)] * self.sizes).max(axis=1) for each in (values, errors))
        return np.asarray(error / largest / (0.8 * self.tolerance))

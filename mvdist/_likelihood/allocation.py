"""How much work each row gets, so that the weighted sum meets its tolerance at the least cost.

Rows with few intervals are integrated exactly. The others first get a very short run. If the sum's error is
then too large, that run only serves to plan the next: an estimate that was kept because its own spread
looked small would be biased, and over many rows the bias would outgrow the noise.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mvdist._arrays import Floats, Indices, Mask, where
from mvdist._engine import approximation
from mvdist._engine.slices import rough_cost
from mvdist._forms.problem import Problem
from mvdist._forms.regions import Boxes
from mvdist._likelihood.rows import BOUND, Rows, by_short_runs, by_the_table, groups, interval_counts
from mvdist._likelihood.sums import Spread
from mvdist._options import DEFAULT_BUDGET, POOR_DERIVATIVES, Options, budgets
from mvdist._sampling import short_runs
from mvdist._sampling.replicates import FIXED_POINTS, REPLICATES
from mvdist._solvers.holonomic import recursion

_ROUNDS = 6
_RATE = 0.85  # a row's error is expected to fall like its points to minus this power
_MARGIN = 0.75  # of the tolerance, for the next round to aim at
_FEW_ROWS, _FEW_REPLICATES = 200, 4  # among more rows, the others' spreads steady the sum's error
_ALWAYS_EXACT = 3  # intervals in a row
_NODES_OF_A_T = 50
_TYPICAL_LOG = 0.4  # the size of an interval's log probability
_EXPLICIT = 1e-5  # a row's relative error that is asked for as a tolerance, and not as an aim

# Work, in nominal nanoseconds. Rows are exact if each costs less than the first, or all less than the second.
_CHEAP_ROW, _CHEAP_SUM = 2e4, 1.5e8
_CHEAP_STEP = 1e7  # the second for a run of fixed size, which an optimiser will repeat hundreds of times
_SAMPLERS_WORK = 2.0  # times a row's `rough_cost`: beyond it, the table's samplers repay their preparation
_SAMPLERS_WORK_ON_A_T = 12  # times that
_ROW_BUDGET = 8  # times the `rough_cost`, for the most that a row may take by default if there are many


class Excess(NamedTuple):
    value: float
    derivatives: float


class Window(NamedTuple):
    """Some distinct rows of the data, as a flat problem."""

    problem: Problem[Boxes]
    weights: Floats
    places: Indices  # where each row first stands in the data
    share: float  # of all the rows
    allowed: Callable[[float], float]  # the error of the whole sum, given this window's part of it

    def allowed_for(self, rows: Rows) -> float:
        return self.allowed(float(np.where(self.weights > 0, rows.log_value, 0) @ self.weights))

    def excess(self, rows: Rows, with_derivatives: bool) -> Excess:
        """The errors over what they may be. Over the windows, variances add up and so do biases."""
        spread = Spread.of(rows, self.weights)
        error = spread.noise_bound / math.sqrt(self.share) + spread.bias / self.share
        of_derivatives = spread.derivative_error / POOR_DERIVATIVES if with_derivatives else 0.0
        return Excess(error / max(self.allowed_for(rows), 1e-300), of_derivatives)


def solve(window: Window, wanted: frozenset[str], options: Options) -> Rows:
    problem, count = window.problem, len(window.weights)
    exact_work = _exact_work(problem)
    cheap = exact_work <= max(
        _CHEAP_ROW, (_CHEAP_STEP if options.fixed else _CHEAP_SUM) * window.share / count
    )
    if options.method == "lattice":
        cheap = interval_counts(problem.region) == 0
    short = ~cheap & (options.method in ("auto", "lattice") and short_runs.suits(problem.law))
    many = np.count_nonzero(short) >= _FEW_ROWS * window.share
    replicates = options.n_replicates or (_FEW_REPLICATES if many else REPLICATES)
    first = _power_above(options.n_points or FIXED_POINTS) if options.fixed else 1
    points = np.where(short, max(first, short_runs.FEWEST_POINTS), 0.0)  # 0 for the table of solvers
    points[points * replicates > (options.max_evals or math.inf)] = 0
    rtols = np.full(count, loosest := _first_rtol(window))  # for the table
    rows, again, earlier = Rows.empty(count, problem.law.dim, wanted), np.ones(count, bool), math.inf
    # A fixed size is for the rows that need a sampler.
    fixed = ~cheap & ~short & options.fixed
    for attempt in range(_ROUNDS):
        options = replace(options, key=hash((options.key, attempt)) % 2**64)
        for size, chosen in groups(points, again & (points > 0)):
            part = problem if len(chosen) == count else problem.take(chosen)
            rows.put(
                chosen,
                by_short_runs(part, window.places[chosen], int(size), replicates, bool(wanted), options),
            )
        points[np.isnan(rows.log_value)] = 0
        rtols = np.minimum(rtols, loosest)
        for rtol, chosen in groups(np.where(fixed, 0, rtols), again & (points == 0)):
            rows.put(
                chosen,
                by_the_table(problem.take(chosen), wanted, _table_options(window, chosen, rtol, options)),
            )
        excess = window.excess(rows, bool(wanted))
        if options.fixed or not 1 < max(excess) < math.inf or max(excess) > 0.8 * earlier:
            break
        # A row that missed its own tolerance has used up its budget, and would only do so again.
        errors = rows.bias if approximation.applies(problem.law) else BOUND * rows.noise
        is_spent = (points == 0) & (errors > 1.5 * rtols) & (rtols >= _EXPLICIT)
        again = _plan(window, rows, excess, points, rtols, replicates, exact_work, options) & ~is_spent
        earlier = max(excess)
    return rows


def _first_rtol(window: Window) -> float:
    """A few long rows, such as the one of a field, may need much less than the usual two digits."""
    guess = -_TYPICAL_LOG * float(window.weights @ interval_counts(window.problem.region))
    even = window.allowed(guess) * math.sqrt(window.share) / (float(np.linalg.norm(window.weights)) or 1)
    return min(max(_MARGIN * even, 1e-2), 0.5)


def _exact_work(problem: Problem[Boxes]) -> Floats:
    """About what a deterministic method would spend on each row, with no structure to help it."""
    box, intervals = problem.region, interval_counts(problem.region)
    two_sided = ((box.lower < box.upper) & np.isfinite(box.upper - box.lower)).sum(axis=1)
    work = recursion.SET_WORK * 2.0**intervals * 1.5**two_sided
    return np.where(
        intervals <= _ALWAYS_EXACT, 0, work * (1 if problem.law.df == math.inf else _NODES_OF_A_T)
    )


def _power_above(number: Floats | float) -> Floats:
    return np.asarray(np.exp2(np.ceil(np.log2(number))))


def _table_options(window: Window, chosen: Indices, rtol: float, options: Options) -> Options:
    """For rows that are to meet this relative error. 0 stands for a fixed size."""
    dim, rows = window.problem.law.dim, len(window.weights) / window.share
    least = _ROW_BUDGET * rough_cost(dim, dim) / DEFAULT_BUDGET
    budget = options.budget * min(max(least, 10 / rows, 1e-2), max(budgets(dim) / 2, 1))
    options = replace(options, budget=budget, key=hash((options.key, int(window.places[chosen[0]]))) % 2**64)
    if not rtol:
        return options
    # An aim is given as a tolerance only where it must be, since that would bind the derivatives too.
    explicit = rtol < _EXPLICIT
    return replace(
        options, n_points=None, n_replicates=None, atol=float(not explicit), rtol=rtol, explicit=explicit
    )


def _plan(
    window: Window,
    rows: Rows,
    excess: Excess,
    points: Floats,
    rtols: Floats,
    replicates: int,
    exact_work: Floats,
    options: Options,
) -> Mask:
    """Set the `points` and `rtols` of the next round, and return the rows that are to take part in it."""
    weights, random = window.weights, (rows.noise > 0) & (window.weights > 0)
    allowed = window.allowed_for(rows)
    even_share = allowed * window.share / weights.sum() / 4
    coarse: Mask = (rows.noise == 0) & (rows.bias > even_share) & (weights > 0)
    coarse &= float(rows.bias[coarse] @ weights[coarse]) > allowed * window.share / 4
    rtols[coarse] = min(max(even_share, 1e-13), 9e-6)
    if not len(noisy := where(random)):
        return coarse
    noise = _steadied(rows.noise[noisy])
    work = np.where(points[noisy] > 0, points[noisy], short_runs.FEWEST_POINTS)
    growth = _growth(weights[noisy] * noise, work, excess.value)
    if excess.derivatives > _MARGIN:  # the rows whose derivatives are noisy need not be those whose logs are
        of_derivatives = np.sqrt(weights[noisy]) * _steadied(np.minimum(rows.derivative_noise[noisy], 1e100))
        growth = np.fmax(growth, _growth(of_derivatives, work, excess.derivatives))
    wanted_points = _power_above(np.maximum(growth / 1.25, 1) * work) * (points[noisy] > 0)
    dim = window.problem.law.dim
    samplers_work = _SAMPLERS_WORK * (1 if window.problem.law.df == math.inf else _SAMPLERS_WORK_ON_A_T)
    other_work = np.minimum(samplers_work * rough_cost(dim, dim), exact_work[noisy])
    affordable = short_runs.cost(dim, wanted_points * replicates) <= other_work
    points[noisy] = wanted_points * (
        affordable & (wanted_points * replicates <= (options.max_evals or math.inf))
    )
    rtols[noisy] = _power_above(np.maximum(BOUND * noise * np.maximum(growth, 1e-6) ** -_RATE, 1e-13)) / 1.4
    return np.asarray(coarse | random)


def _steadied(noise: Floats) -> Floats:
    """A spread from a few replicates can be far too small by chance, so each row borrows from the others."""
    variances = noise**2
    return np.asarray(np.sqrt(0.8 * variances + 0.2 * min(variances.mean(), 10 * np.median(variances))))


def _growth(errors: Floats, work: Floats, excess: float) -> Floats:
    """The cheapest factors on the rows' work that remove this excess from the norm of their errors."""
    # Lagrange's rule: work goes as this power of the error that a row would have at unit work.
    errors = np.maximum(errors, 1e-100)
    growth = (errors * work**_RATE) ** (2 / (2 * _RATE + 1)) / work
    now, then = np.linalg.norm(errors), np.linalg.norm(errors * growth**-_RATE)
    return np.asarray(growth * (then / now * excess / _MARGIN) ** (1 / _RATE))

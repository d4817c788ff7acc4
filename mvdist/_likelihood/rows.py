"""The log likelihoods of distinct rows, each by the short runs or by the table of solvers."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from mvdist._arrays import Floats, Indices, Mask, where
from mvdist._engine import approximation, gradient, probability
from mvdist._engine.slices import in_slices, rough_cost
from mvdist._forms.implicit.shape import is_implicit
from mvdist._forms.problem import Problem
from mvdist._forms.regions import Boxes
from mvdist._options import Options
from mvdist._questions.gradient.fields import row_shape
from mvdist._questions.gradient.partials import Derivatives
from mvdist._questions.probability import Estimates
from mvdist._sampling import short_runs

BOUND = 2.9  # standard errors in a 99% bound from the table's samplers, which is how their noise is read
_RANDOM_METHODS = ("lattice", "directions", "binning", "crude")
# A run that stops by its own spread has a slight bias, and float32 lanes have one too. Either is far under
# this share of the run's error, but it has the same sign in every row.
_COMMON_SHARE = 0.02
_ENTRY_COST = 4  # nanoseconds for an entry of the matrix, in conditioning a row on its exact entries
_COST_OF_A_T = 10  # times that of a normal row
_VARIANCE_SHARE = 0.25  # of a log's variance: the bias that may remain once half of it has been added


@dataclass(slots=True)
class Rows:
    """Noise is independent from row to row, and bias is not. Arrays have the rows on their first axis."""

    log_value: Floats
    noise: Floats  # the standard error of that log; 0 for a deterministic method
    bias: Floats  # a bound on the rest of its error
    freedom: Floats  # the degrees of freedom behind `noise`
    derivative_noise: Floats  # the largest error of a derivative over the largest one, in the same sense
    values: dict[str, Floats]  # the fields of the gradient
    errors: dict[str, Floats]  # standard errors where there is noise, and else bounds

    @classmethod
    def empty(cls, count: int, dim: int, wanted: frozenset[str]) -> Self:
        values, errors = (
            {name: np.empty((count, *row_shape(name, dim, dim))) for name in wanted} for _ in range(2)
        )
        log_value, noise, bias, freedom, derivative_noise = np.full((5, count), np.nan)
        return cls(log_value, noise, bias, freedom, derivative_noise, values, errors)

    def put(self, rows: Indices, other: "Rows") -> None:
        """The rows are distinct and ascending. If they are all, `other` gives up its gradient's arrays."""
        for name in "log_value", "noise", "bias", "freedom", "derivative_noise":
            getattr(self, name)[rows] = getattr(other, name)
        for fields, given in (self.values, other.values), (self.errors, other.errors):
            for name in fields:
                if len(rows) == len(self.noise):
                    fields[name] = given[name]
                else:
                    fields[name][rows] = given[name]


def by_short_runs(
    problem: Problem[Boxes], places: Indices, points: int, replicates: int, gradient: bool, options: Options
) -> Rows:
    runs = short_runs.run(problem, places, points, replicates, gradient, options)
    # No noise may be exactly 0, which would pass for a deterministic answer.
    noise = np.sqrt(runs.variance) + runs.rounding if replicates > 1 else np.full(len(problem), np.nan)
    bias, freedom = runs.rounding + _VARIANCE_SHARE * runs.variance, np.full(len(problem), replicates - 1.0)
    return Rows(runs.log_value, noise, bias, freedom, runs.derivative_noise, runs.values, runs.std_errors)


def by_the_table(problem: Problem[Boxes], wanted: frozenset[str], options: Options) -> Rows:
    whole = Rows.empty(len(problem), problem.law.dim, wanted)
    size = problem.law.dim**2 if "cov" in wanted else 0
    for rows, part in in_slices(
        partial(_of_slice, wanted), problem, replace(options, independent_rows=True), size, _row_cost(problem)
    ):
        whole.put(np.arange(rows.start, rows.stop), part)
    return whole


def interval_counts(box: Boxes) -> Indices:
    limited = (box.lower != box.upper) & (np.isfinite(box.lower) | np.isfinite(box.upper))
    counts: Indices = limited.sum(axis=1)
    return counts


def _row_cost(problem: Problem[Boxes]) -> float | None:
    """Only a row's intervals are integrated. Threads would slow down rows that are mostly exact."""
    if is_implicit(problem.law.shape):
        return None
    counts, dim = np.bincount(interval_counts(problem.region)).tolist(), problem.law.dim
    of_intervals = sum(rows * rough_cost(faces, faces) for faces, rows in enumerate(counts)) / sum(counts)
    of_intervals *= 1 if problem.law.df == math.inf else _COST_OF_A_T
    return min(of_intervals + _ENTRY_COST * dim**2, rough_cost(dim, dim))


def _of_slice(wanted: frozenset[str], problem: Problem[Boxes], options: Options) -> Rows:
    if wanted:
        estimates, values, errors, derivative_error = gradient.of_slice(wanted, problem, options)
    else:
        estimates, values, errors, derivative_error = Derivatives(
            probability.of_slice(problem, options), {}, {}, np.zeros(len(problem))
        )
    error = _log_error(problem, estimates)
    random, is_zero = _is_random(problem, estimates), estimates.log_value == -math.inf
    # If no point fell inside a row, it is not known to be impossible.
    error[is_zero] = np.where(random & (estimates.value == 0) & (estimates.error > 0), math.inf, 0)[is_zero]
    random &= error < math.inf
    noise = np.where(random | np.isnan(error), error / BOUND, 0)
    bias = np.where(random, _COMMON_SHARE * error + noise**2 / 2, error)
    for field in errors.values():
        field[random] /= BOUND
    freedom = np.full(len(problem), math.inf)
    return Rows(estimates.log_value, noise, bias, freedom, derivative_error / BOUND, values, errors)


def _log_error(problem: Problem[Boxes], estimates: Estimates) -> Floats:
    """The error of each row's log. Usually a relative error of 1 leaves it no bound.

    A sampled field's estimate is nearly lognormal, though, and Vecchia's error is that of a log.
    """
    relative = estimates.rel_error
    error: Floats = -np.log1p(-np.minimum(relative, 1))
    if is_implicit(problem.law.shape):
        of_a_field = np.minimum(relative, 1) + np.log(np.maximum(relative, 1))
        error = np.where(np.isin(estimates.method_names(), "lattice"), of_a_field, error)
    return error


def _is_random(problem: Problem[Boxes], estimates: Estimates) -> Mask:
    """An error that includes the rounding or the approximation of the matrix is common to all the rows."""
    if approximation.applies(problem.law) or problem.law.shape.rounding_variance is not None:
        return np.zeros(len(problem), bool)
    return np.asarray(np.isin(estimates.method_names(), _RANDOM_METHODS) & (estimates.n_evals > 0))


def groups(keys: Floats, chosen: Mask) -> list[tuple[float, Indices]]:
    """Each distinct key among the chosen rows, with its rows."""
    return [(key, where(chosen & (keys == key))) for key in np.unique(keys[chosen]).tolist()]

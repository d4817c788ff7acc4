"""Answers under a kernel's own law where Vecchia's approximation stands for it, with the error that it adds.

Each question is put to the finest approximation and to two coarser ones: see _forms/implicit/kernel_law.py.
Where the kernel's matrix is kept as well, only a box's gradient and truncated mean, which cost the dense
methods minutes at that size, come from the approximation.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from mvdist._arrays import Floats
from mvdist._forms.implicit.field_part import field_of
from mvdist._forms.implicit.kernel_law import ApproximateField, FieldWithMatrix
from mvdist._forms.implicit.shape import Implicit
from mvdist._forms.law import Law
from mvdist._forms.problem import Problem
from mvdist._forms.regions import Boxes, Observed
from mvdist._options import Options
from mvdist._questions import routes
from mvdist._questions.gradient.partials import WORST, Derivatives, column, largest
from mvdist._questions.moments.implicit import Margin
from mvdist._questions.probability import Estimates

T = TypeVar("T")

_DEVIATIONS = 2  # of the log density's error, in the least error that a value can claim
_LEAST_SHARE = 0.25  # of the tolerance, for each run
_SQUARED_ERRORS = {"mean": 2, "var": 4, "cdf": 0.5}  # the most for each unit of divergence


def applies(law: Law) -> bool:
    return isinstance(law.shape, Implicit) and isinstance(law.shape.operator, ApproximateField)


def _field(law: Law) -> ApproximateField:
    assert isinstance(law.shape, Implicit) and isinstance(law.shape.operator, ApproximateField)
    return law.shape.operator


def _has_matrix(law: Law) -> bool:
    return isinstance(_field(law), FieldWithMatrix)


def _answers(
    function: Callable[..., T], problem: Problem[Any], options: Options
) -> Iterator[tuple[T, float]]:
    """Under the finest approximation and then each coarser one, with its multiplier."""
    law, approximation = problem.law, _field(problem.law)
    # Sampling noise is part of each distance, so the runs must leave room for its multiple.
    share = max(1 / (1 + max(multiplier for _, multiplier in approximation.coarser)), _LEAST_SHARE)
    options = replace(options, atol=share * options.atol, rtol=share * options.rtol)
    for field, multiplier in (approximation.finest, 0.0), *approximation.coarser:
        shape = Implicit(field).shifted(law.shape.noncentrality)
        parts = 2 if field is approximation.finest else 4  # so that the three runs share one budget
        max_evals = options.max_evals and max(options.max_evals // parts, 1)
        allowed = replace(options, budget=options.budget / parts, max_evals=max_evals)
        yield function(replace(problem, law=replace(law, shape=shape)), allowed), multiplier


def _distance(one: Floats, other: Floats) -> Floats:
    """0 where both are the same infinity or the first is NaN, and infinite where only the other is NaN."""
    apart = np.where(np.isnan(other), np.inf, np.abs(one - other))
    return np.where((one == other) | np.isnan(one), 0.0, apart)


def _cover(
    problem: Problem[Any], estimates: Estimates, coarser: list[tuple[Estimates, float]], options: Options
) -> None:
    log_errors = [times * _distance(estimates.log_value, other.log_value) for other, times in coarser]
    # Both distances can be small by chance too. A box that pins every site, as rounded data do, has about
    # the error of the log density, whose variance is twice the divergence. Other boxes get a share of that,
    # by the information that they hold for each site.
    law, information = problem.law, np.nan_to_num(-estimates.log_value, posinf=0.0) / problem.law.dim
    if isinstance(box := problem.region, Observed):  # an exact entry pins its site, whatever its density
        exact = (box.lower == box.upper).mean(axis=1)
        information = np.where(
            exact > 0, (np.isfinite(box.lower) | np.isfinite(box.upper)).mean(axis=1), information
        )
    information = np.clip(information, 0, 1)
    log_errors.append(_DEVIATIONS * np.sqrt(2 * _field(law).divergence * information))
    added = np.expm1(np.minimum(np.max(log_errors, axis=0), 690))
    dominant = added > estimates.rel_error
    estimates.rel_error += added
    estimates.error = np.minimum(estimates.error + added * estimates.value, 1)
    estimates.n_evals += sum(other.n_evals for other, _ in coarser)
    short = estimates.short(options)
    short = short[dominant[short]]
    estimates.route[short] = [routes.approximated(str(name)) for name in estimates.take(short).method_names()]


def probabilities(solve: Callable[..., Estimates], problem: Problem[Any], options: Options) -> Estimates:
    if _has_matrix(problem.law):
        return solve(problem.written_out(), options)
    (estimates, _), *coarser = _answers(solve, problem, options)
    _cover(problem, estimates, coarser, options)
    return estimates


def running(solve: Callable[..., Estimates], problem: Problem[Any], options: Options) -> Estimates:
    """As `probabilities`, for leading parts. One that is under the tolerance is known only to be small."""
    if _has_matrix(problem.law):
        return solve(problem.written_out(), options)
    (estimates, _), *coarser = _answers(solve, problem, options)
    for other, _ in coarser:
        is_small = np.fmax(estimates.value, other.value) < options.explicit * options.atol / 2
        other.log_value[is_small] = estimates.log_value[is_small]
    _cover(problem, estimates, coarser, options)
    return estimates


def derivatives(
    differentiate: Callable[..., Derivatives],
    solve: Callable[..., Estimates],
    problem: Problem[Any],
    options: Options,
) -> Derivatives:
    if _has_matrix(problem.law) and not isinstance(problem.region, Boxes):
        return differentiate(problem.written_out(), options)  # the approximation would be written out too
    (finest, _), *coarser = _answers(differentiate, problem, options)
    if _has_matrix(problem.law):
        finest.estimates.put(slice(None), solve(problem.written_out(), options))
    else:
        _cover(problem, finest.estimates, [(other.estimates, times) for other, times in coarser], options)
    added_share = np.zeros(len(problem))
    for name, values in finest.values.items():
        # One entry's distance is often small by chance, so every entry gets the largest.
        distances = [times * largest(_distance(values, other.values[name])) for other, times in coarser]
        added, errors = np.max(distances, axis=0), finest.errors[name]
        # A field that is 0 by symmetry was judged against another size, which its relative error reveals.
        size = np.fmax(
            largest(values), largest(errors) / np.where(finest.rel_error > 0, finest.rel_error, np.inf)
        )
        added_share = np.fmax(added_share, np.minimum(added / size, WORST))
        errors += np.where(values == 0, 0, column(added, errors))  # a side with no limit has no slope
    finest.rel_error[:] += added_share
    return finest


def margins(margin: Callable[..., Margin], problem: Problem[Any], options: Options, kind: str) -> Margin:
    """Each coordinate's "mean", "var" or "cdf" within its box, and each row's largest error."""
    # For data that suit the law, the divergence bounds the errors. A small one spares the coarser runs.
    law, approximation = problem.law, _field(problem.law)
    bound = math.sqrt(_SQUARED_ERRORS[kind] * approximation.divergence)
    if not options.explicit and bound < _LEAST_SHARE * options.rtol:
        finest = replace(law, shape=Implicit(approximation.finest).shifted(law.shape.noncentrality))
        values, errors = margin(replace(problem, law=finest), replace(options, rtol=options.rtol - bound))
        return Margin(values, errors + bound)
    ((values, errors), _), *coarser = _answers(margin, problem, options)
    scales = values if kind == "var" else np.ones(1)
    if kind == "mean":
        # Within the box, a deviation lies between a site's own and that given the earlier sites. It is also
        # no more than the distance from the mean to a limit.
        field = field_of(_field(problem.law).finest)
        between = np.sqrt(np.sqrt(field.rough_variances) / field.factor.diagonal[field.place])[
            : problem.law.dim
        ]
        scales = np.fmin(between, np.fmin(values - problem.region.lower, problem.region.upper - values))
    added = np.max([times * _distance(values, other) for (other, _), times in coarser], axis=0)
    return Margin(values, errors + np.where(scales > 0, added / scales, 0).max(axis=1))

"""Draws of a truncated law whose covariance is never written out. See docs/methods/sparse.md."""

import math
from typing import Any

import numpy as np

from mvdist._arrays import Floats, Mask
from mvdist._engine import draws, structured, support
from mvdist._engine.shortfall import Shortfall
from mvdist._engine.structured import Given
from mvdist._forms.implicit.kernel_law import ApproximateField
from mvdist._forms.implicit.operator import Operator
from mvdist._forms.implicit.shape import Implicit, operator_of
from mvdist._forms.problem import Problem, split_implicit
from mvdist._forms.regions import Boxes
from mvdist._options import Options
from mvdist._parallel import workers
from mvdist._questions.draws.question import DrawsQuestion, misses
from mvdist._sampling.sparse import draws as sampler

_DENSE = 1000  # up to this dimension the dense samplers are affordable, and far more often exact
_PILOT, _LEAST_ACCEPTED = 128, 6
_NUMBERS_AT_ONCE = 2**21


def draw(problem: Problem[Any], count: int, method: str, options: Options) -> Floats | None:
    """(count, rows, d), or None if they are for the dense samplers."""
    shape = problem.law.shape
    if not (
        isinstance(shape, Implicit) and isinstance(problem.region, Boxes) and structured.has_sampler(problem)
    ):
        return None
    if (shape.dim <= _DENSE and not structured.is_overdetermined(problem)) or method == "chain":
        return None
    out, effective = np.empty((count, len(problem), shape.dim)), np.full(len(problem), np.inf)
    question = DrawsQuestion(method, count, count * len(problem), shape.dim)
    with workers.Call(options):
        for row in range(len(problem) if count else 0):
            ((_, part, exact),) = structured.patterns(problem.rows(range(row, row + 1)))
            if (
                drawn := _of_row(part, exact, question, options, np.random.default_rng([options.key, row]))
            ) is None:
                return None
            out[:, row], effective[row] = np.clip(drawn[0], part.region.lower, part.region.upper), drawn[1]
    Shortfall().add(len(problem), misses(effective, count, method, resampled=True)).warn()
    return out


def _of_row(
    problem: Problem[Boxes], exact: Mask, question: DrawsQuestion, options: Options, rng: np.random.Generator
) -> tuple[Floats, float] | None:
    """The draws, by the first way that is exact or else by resampling, and their effective sample size."""
    law, count, operator = problem.law, question.count, operator_of(problem.law.shape)
    if isinstance(operator, ApproximateField):
        operator.warn_of_draws()
        operator = operator.finest
    rest = Given.of(problem, exact, operator)
    support.require_given(rest)
    boxes, stretch = rest.boxes(np.arange(1)), float(rest.stretch[0])
    box, counts, marginals = split_implicit(boxes, law.noncentrality is None)
    if counts[0] < 0:
        return np.full((count, law.dim), np.nan), math.inf
    limited = (np.isfinite(box.lower) | np.isfinite(box.upper))[0]
    known, values = exact | limited, np.broadcast_to(problem.region.lower, (count, law.dim)).copy()
    if not limited.any():
        return _completed(problem, operator, exact, values, rng), math.inf
    if marginals:
        values[:, limited] = stretch * draws.draw(marginals[0][2], count, question.method, options, [])[:, 0]
    elif (accepted := _by_rejection(problem, operator, exact, count, rng)) is not None:
        return accepted, math.inf
    elif (offsets := sampler.by_a_tree(box, question, options, rng)) is not None:
        values[:, limited] = stretch * (boxes.law.loc + offsets)[:, limited]
    elif question.method == "exact":
        return None
    else:
        offsets, effective = sampler.resampled(box, count, options, rng)
        return np.where(rest.known, rest.known_values, stretch * (boxes.law.loc + offsets)), effective
    return _completed(problem, operator, known, values, rng), math.inf


def _completed(
    problem: Problem[Boxes], operator: Operator, known: Mask, values: Floats, rng: np.random.Generator
) -> Floats:
    """Draw the other coordinates given the `values` of the known ones, by kriging a free draw's residual."""
    law, rest = problem.law, structured.conditional(operator, known)
    complete, df = rest.complete, law.df + known.sum() - rest.redundant
    free = operator.colour(rng.standard_normal((len(values), operator.width)))
    offsets = np.where(known, values - law.loc, 0)
    means, _, distances = complete(offsets[:1] if (offsets == offsets[0]).all() else offsets)
    residuals = free - complete(free).means + (0 if law.noncentrality is None else law.noncentrality)
    if law.df < math.inf:
        residuals *= np.sqrt((law.df + distances) / rng.chisquare(df, len(values)))[:, None]
    return np.where(known, values, law.loc + means + residuals)


def _by_rejection(
    problem: Problem[Boxes], operator: Operator, exact: Mask, count: int, rng: np.random.Generator
) -> Floats | None:
    """Unless a pilot shows that too few free draws lie in the box."""
    lower, upper = problem.region.lower, problem.region.upper

    def inside(size: int) -> Floats:
        free = _completed(problem, operator, exact, np.broadcast_to(lower, (size, operator.dim)), rng)
        return free[((lower <= free) & (free <= upper)).all(axis=1)]

    if not len(inside(_PILOT // 8)) or len(inside(_PILOT)) < _LEAST_ACCEPTED:
        return None
    kept = [np.empty((0, operator.dim))]
    while sum(map(len, kept)) < count:
        kept.append(inside(max(1, min(2 * count, _NUMBERS_AT_ONCE // operator.dim))))
    return np.concatenate(kept)[:count]

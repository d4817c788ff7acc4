"""Draws of a truncated law whose covariance is never written out. See docs/methods/sparse.md."""

import math
from functools import partial
from typing import Any

import numpy as np

from mvdist._arrays import Floats, Mask
from mvdist._engine import draws, structured, support, table
from mvdist._engine.shortfall import Shortfall
from mvdist._engine.structured import Given
from mvdist._forms.implicit.given import Conditional
from mvdist._forms.implicit.kernel_law import ApproximateField
from mvdist._forms.implicit.operator import Operator
from mvdist._forms.implicit.shape import Implicit, operator_of
from mvdist._forms.problem import Problem, split_implicit
from mvdist._forms.regions import Boxes
from mvdist._options import Options
from mvdist._parallel import workers
from mvdist._questions.draws.implicit import PathsQuestion
from mvdist._questions.draws.question import DrawsQuestion, misses

_DENSE = 1000  # up to this dimension the dense samplers are affordable, and far more often exact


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
    """The draws and their effective sample size, or None if exact ones were asked for and cannot be had."""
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
    unlimited = _Completion(problem, operator, exact, rest.conditional)
    values = np.broadcast_to(problem.region.lower, (count, law.dim))
    if not limited.any():
        return unlimited(values, rng), math.inf
    if marginals:
        values = values.copy()
        values[:, limited] = stretch * draws.draw(marginals[0][2], count, question.method, options, [])[:, 0]
    else:
        asked = PathsQuestion(question, rng, partial(_offsets, unlimited, stretch, boxes.law.loc))
        if (paths := table.solve(box, options, asked)).offsets is None:
            return None
        values = np.where(rest.known, rest.known_values, stretch * (boxes.law.loc + paths.offsets))
        if paths.is_whole:
            return values, paths.effective
    return _Completion(problem, operator, exact | limited)(values, rng), math.inf


class _Completion:
    """Draws the other coordinates given the values of the `known` ones, by kriging a free draw's residual."""

    def __init__(
        self, problem: Problem[Boxes], operator: Operator, known: Mask, conditional: Conditional | None = None
    ) -> None:
        self.problem, self.operator, self.known = problem, operator, known
        self.conditional = structured.conditional(operator, known) if conditional is None else conditional

    def __call__(self, values: Floats, rng: np.random.Generator) -> Floats:
        law, known, complete = self.problem.law, self.known, self.conditional.complete
        free = self.operator.colour(rng.standard_normal((len(values), self.operator.width)))
        offsets = np.where(known, values - law.loc, 0)
        means, _, distances = complete(offsets[:1] if (offsets == offsets[0]).all() else offsets)
        residuals = free - complete(free).means + (0 if law.noncentrality is None else law.noncentrality)
        if law.df < math.inf:
            df = law.df + known.sum() - self.conditional.redundant
            residuals *= np.sqrt((law.df + distances) / rng.chisquare(df, len(values)))[:, None]
        return np.where(known, values, law.loc + means + residuals)

    def __reduce__(self) -> tuple[Any, ...]:
        """The conditional law holds a closure, so another process makes its own."""
        return _Completion, (self.problem, self.operator, self.known)


def _offsets(
    given_exact: _Completion, stretch: float, loc: Floats, count: int, rng: np.random.Generator
) -> Floats:
    """Draws with no limits, in the units of the box that the exact entries leave."""
    seen = np.broadcast_to(given_exact.problem.region.lower, (count, given_exact.operator.dim))
    return given_exact(seen, rng) / stretch - loc

"""Each coordinate's own law within a box, under a covariance that is never written out."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mvdist._arrays import Floats, Indices, where
from mvdist._forms.implicit.box import ImplicitBox
from mvdist._forms.implicit.operator import Operator
from mvdist._forms.implicit.shape import is_small
from mvdist._forms.problem import Problem, split_implicit
from mvdist._forms.regions import Boxes
from mvdist._options import Options, budgets
from mvdist._questions.misses import Miss, advice, verdict
from mvdist._questions.moments import problem as dense
from mvdist._questions.moments.question import POOR, tolerance_of
from mvdist._questions.question import Question, Solve

# With no tolerance given, any coordinate's error may be so large: among few of them, and in a field
_POOR = {"mean": (POOR, 0.1), "var": (POOR, 0.25), "cdf": (0.02, 0.05)}
PATIENCE = 1 / 8  # the share of a field's budget that goes to doing better than that


class Margin(NamedTuple):
    values: Floats  # (n, d), or (1, k d) for k points; a solver measures a mean from the location
    errors: (
        Floats  # (n,): each row's largest. A mean's is in standard deviations, and a variance's is relative.
    )


@dataclass(frozen=True, slots=True)
class MarginQuestion(Question[Margin]):
    """The moments that are asked of an `ImplicitBox`, which has one row."""

    name: ClassVar[str] = "moments"

    kind: str  # "mean", "var" or "cdf"
    points: Floats | None = None  # (k, d), for the cdf of a single row

    def unsolved(self, form: Any, options: Options) -> Margin:
        dim = form.law.dim if isinstance(form, Problem) else form.operator.dim
        width = dim if self.points is None else self.points.size
        return Margin(np.full((len(form), width), np.nan), np.full(len(form), np.inf))

    def short(self, answer: Margin, form: ImplicitBox, options: Options, sampling: bool) -> Indices:
        return where(~(answer.errors < max(tolerance_of(options), POOR)))

    def improve(self, answer: Margin, rows: Indices, other: Margin) -> None:
        better = ~(answer.errors[rows] < other.errors)
        answer.values[rows[better]], answer.errors[rows[better]] = other.values[better], other.errors[better]

    def failure(self, answer: Margin, form: ImplicitBox) -> str | None:
        return "no rule that gives this mean" if (answer.errors == np.inf).any() else None


def of_problem(solve: Solve, problem: Problem[Boxes], options: Options, question: MarginQuestion) -> Margin:
    values, errors = question.unsolved(problem, options).values, np.full(len(problem), np.nan)
    is_mean = question.kind == "mean"
    if question.points is not None:
        question = replace(question, points=question.points - problem.law.loc)
    for rows, group in problem.groups():
        law, region = group.law, group.region
        # The other coordinates' means are linear in those of a marginal only if it is central and has a mean.
        box, counts, marginals = split_implicit(group, is_mean and law.noncentrality is None and law.df > 1)
        rest = counts >= 0
        for few, kept, marginal in marginals:
            moments = dense.of_problem(solve, marginal, options)
            values[rows[few]] = law.loc[few] + _regressed(box.operator, kept, marginal, moments.mean)
            values[rows[few, None], kept], errors[rows[few]] = moments.mean, moments.worst[:, 0]
            rest[few] = False
        for row in where(rest).tolist():
            (own,), (errors[rows[row]],) = solve(box.subset(np.array([row])), options, question)
            values[rows[row]] = (
                np.clip(law.loc[row] + own, region.lower[row], region.upper[row]) if is_mean else own
            )
    return Margin(values, errors)


def poor_error(kind: str, dim: int) -> float:
    return _POOR[kind][not is_small(dim)]


def for_size(options: Options, kind: str, dim: int) -> Options:
    """With no tolerance given, a field gets one that does not tighten with its size, and the work for it."""
    if options.explicit or is_small(dim):
        return options
    return replace(
        options, rtol=poor_error(kind, dim), budget=options.budget * max(1 / PATIENCE, budgets(dim))
    )


def misses(errors: Floats, options: Options, kind: str, dim: int) -> Iterator[Miss]:
    limit = poor_error(kind, dim)
    if kind != "cdf":
        yield from dense.misses(errors, options, limit)
        return
    poor = errors > (tolerance_of(options) if options.explicit else limit)
    if poor.any() and not options.fixed:
        worst = float(errors[poor].max())
        message = f"in {{which}} the marginal probabilities {verdict(options)}: an error reached {worst:.1e}."
        yield Miss(
            "marginal cdf", int(poor.sum()), worst, f"{message} {advice(options, worst, sampled=True)}"
        )


def _regressed(operator: Operator, kept: Indices, marginal: Problem[Boxes], means: Floats) -> Floats:
    """Return how far all the coordinates' means move, given the `means` of those that are `kept`."""
    weights, law = np.zeros((len(means), operator.dim)), marginal.law
    matrix, offsets = law.shape.matrix[0], means - law.loc
    if law.shape.singular:  # as constraints may make it
        sd = np.where(law.shape.sd[0] > 0, law.shape.sd[0], 1)
        weights[:, kept] = offsets / sd @ np.linalg.pinv(matrix / sd / sd[:, None], 1e-13, True) / sd
    else:
        weights[:, kept] = [np.linalg.solve(matrix, offset) for offset in offsets]
    return operator.times(weights)

"""Rows of data under a covariance that is never written out, and the derivatives by its parameters.

This is the sparse twin of conditioning.py. The rows with one pattern of exact entries share a conditional
operator, under which their intervals are boxes. A parameter moves that operator and those boxes, so the
solvers get their neighbours along it. See docs/methods/sparse.md.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from mvdist._arrays import EPSILON, Floats, Indices, Mask, where
from mvdist._engine import conditioning
from mvdist._forms.implicit import given
from mvdist._forms.implicit.field_part import FieldPart, field_of
from mvdist._forms.implicit.given import Completed, Conditional
from mvdist._forms.implicit.low_rank import FactorModel
from mvdist._forms.implicit.operator import Operator
from mvdist._forms.implicit.shape import Implicit, is_implicit, is_small, operator_of
from mvdist._forms.problem import Problem
from mvdist._forms.regions import Boxes, Observed
from mvdist._options import Options
from mvdist._questions.gradient import linear
from mvdist._questions.gradient.fields import parameter_fields
from mvdist._questions.gradient.partials import Derivatives
from mvdist._questions.probability import Estimates

if TYPE_CHECKING:  # it would slow `import mvdist`
    from mvdist._forms.implicit.constrained import ConstrainedField

_OFF_SUPPORT = 1e-7  # standard deviations that exact entries may stray by, as for a density
_TIGHT = 1e-3  # a tolerance that is worth an exact factor, for rows that then need no sampler


def applies(problem: Problem[Any]) -> bool:
    """For a problem that has been written out if that is better."""
    shape = problem.law.shape
    if not is_implicit(shape) or not isinstance(problem.region, Boxes):
        return False
    if (operator := operator_of(shape)).tangents:
        return True
    if is_for_the_dense_route(problem):
        return False
    has_fixed = operator.fixed.any() and not getattr(shape, "tangents", ())
    return isinstance(problem.region, Observed) or bool(has_fixed)


def is_for_the_dense_route(problem: Problem[Any]) -> bool:
    """Whether the field has constraints, and is small or has no sampler, and that route takes its rows."""
    operator = operator_of(problem.law.shape)
    if not operator.nullity or (has_sampler(problem) and not is_small(operator.dim)):
        return False
    return not is_overdetermined(problem)


def has_sampler(problem: Problem[Any]) -> bool:
    """Under a noncentral t, a coordinate that constraints fix still moves with S."""
    operator = operator_of(problem.law.shape)
    return operator.has_sampler and not (operator.fixed.any() and problem.law.noncentrality is not None)


def is_overdetermined(problem: Problem[Any]) -> bool:
    """Whether constraints make some exact entries of a row fix others, which the dense route refuses."""
    shape, box = problem.law.shape, problem.region
    if not (isinstance(shape, Implicit) and shape.operator.nullity and isinstance(box, Observed)):
        return False
    exact = np.broadcast_to(box.lower == box.upper, (*problem.batch, shape.dim)).reshape(-1, shape.dim)
    return any(
        _constrained(shape.operator).overdetermines(np.frombuffer(row, bool))
        for row in {row.tobytes() for row in exact}
    )


def _constrained(operator: Operator) -> "ConstrainedField":
    return cast("ConstrainedField", operator)


def conditional(
    operator: Operator, exact: Mask, exactly: bool = False, is_central: bool = True
) -> Conditional:
    if operator.nullity and (exact.any() or (is_central and operator.fixed.any())):
        return _constrained(operator).given(exact)
    if not exact.any():
        return Conditional(
            operator, 0.0, lambda values: Completed(0 * values, 0 * values, np.zeros(len(values)))
        )
    if isinstance(operator, FactorModel):
        return given.in_factors(operator, exact)
    if isinstance(operator, FieldPart):
        return operator.given(exact, exactly)
    return given.in_field(field_of(operator), exact, exactly)


class Given(NamedTuple):
    """n rows of one df, given the same exact entries. Under the t those stretch the rest."""

    problem: Problem[Boxes]
    exact: Mask  # (d,)
    conditional: Conditional
    completed: Completed
    stretch: Floats  # (n,)
    log_density: Floats
    is_possible: Mask  # (n,): whether what is known meets the constraints and its limits

    @classmethod
    def of(cls, problem: Problem[Boxes], exact: Mask, operator: Operator, exactly: bool = False) -> "Given":
        law, box = problem.law, problem.region
        rest = conditional(operator, exact, exactly, law.noncentrality is None)
        if exact.any():
            conditioning.require_central(law)
        completed = rest.complete(np.where(exact, box.lower - law.loc, 0))
        df, count = (np.full(len(problem), each, float) for each in (law.df, exact.sum() - rest.redundant))
        radius, is_possible = np.sqrt(completed.distances), np.ones(len(problem), bool)
        logs = conditioning.log_density(df, count, radius) - rest.log_volume * exact.any()
        if rest.redundant or np.any(rest.fixed):
            values = law.loc + completed.means
            slack = _OFF_SUPPORT * np.sqrt(operator.variances) * (1 + radius[:, None]) + 1e-15 * np.abs(
                values
            )
            strays = exact & (np.abs(values - box.lower) > slack)
            is_possible = ~(strays | (rest.fixed & ((values < box.lower) | (values > box.upper)))).any(axis=1)
        stretch = conditioning.stretch(df, count, completed.distances)
        return cls(problem, exact, rest, completed, stretch, logs, is_possible)

    @property
    def known(self) -> Mask:
        """The exact entries, and any that they or the constraints fix."""
        return self.exact | self.conditional.fixed

    @property
    def known_values(self) -> Floats:
        return np.where(self.exact, self.problem.region.lower, self.problem.law.loc + self.completed.means)

    @property
    def rank(self) -> float:
        """The dimension of the exact entries' density."""
        return float(self.exact.sum() - self.conditional.redundant)

    def boxes(self, rows: Indices) -> Problem[Boxes]:
        """These rows' intervals, over their stretch."""
        problem, stretch = self.problem.take(rows), self.stretch[rows, None]
        law, box = problem.law, problem.region
        # A row that is impossible gets intervals of no width.
        reach = np.where(self.is_possible[rows, None], np.inf, 0)
        known = self.known & ~(np.isnan(box.lower) | np.isnan(box.upper))
        lower, upper = np.where(known, -reach, box.lower), np.where(known, reach, box.upper)
        shape = Implicit(self.conditional.operator).shifted(law.shape.noncentrality)
        loc, df = (law.loc + self.completed.means[rows]) / stretch, law.df + self.rank
        return replace(
            problem,
            law=replace(law, loc=loc, shape=shape, df=df),
            region=Boxes(lower / stretch, upper / stretch),
        )

    @property
    def to_integrate(self) -> Indices:
        box = self.problem.region
        limited = ~self.exact & ((box.lower != -np.inf) | (box.upper != np.inf))
        return where(limited.any(axis=1) | ~self.is_possible | (not self.conditional.operator.is_normalised))

    @property
    def rounding(self) -> Floats:
        """Of the log density."""
        share = 16 * EPSILON + self.conditional.operator.rounding / len(self.exact)
        size = np.abs(self.log_density) + self.completed.distances / self.stretch**2 + self.exact.sum()
        return np.asarray(share * size * self.exact.any())

    def add_density(self, estimates: Estimates) -> None:
        estimates.log_value += self.log_density
        estimates.rel_error += self.rounding


def patterns(problem: Problem[Boxes]) -> Iterator[tuple[Indices, Problem[Boxes], Mask]]:
    """The rows that share their df and their exact entries, as a problem, with those entries."""
    for rows, group in problem.groups():
        exact = (group.region.lower == group.region.upper) & isinstance(group.region, Observed)
        members: dict[bytes, list[int]] = {}
        for row, pattern in enumerate(exact):
            members.setdefault(pattern.tobytes(), []).append(row)
        for same in map(np.array, members.values()):
            yield rows[same], group.take(same), exact[same[0]]


def _exactly(problem: Problem[Boxes], options: Options) -> bool:
    box = problem.region
    no_intervals = ((box.lower == box.upper) | (np.isinf(box.lower) & np.isinf(box.upper))).all()
    return bool(no_intervals) and (
        options.method == "quadrature" or (options.explicit and options.rtol < _TIGHT)
    )


def probabilities(
    solve: Callable[[Problem[Boxes], Options], Estimates], problem: Problem[Boxes], options: Options
) -> Estimates:
    whole = Estimates.empty(len(problem))
    for rows, part, exact in patterns(problem):
        rest = Given.of(part, exact, _bare(operator_of(part.law.shape)), _exactly(part, options))
        estimates = Estimates.known("quadrature", np.full(len(rows), float(not options.complement)))
        if len(limited := rest.to_integrate):
            estimates.put(limited, solve(rest.boxes(limited), options))
        rest.add_density(estimates)
        whole.put(rows, estimates)
    return whole


def _bare(operator: Operator) -> Operator:
    return operator.with_tangents(lambda _: ()) if operator.tangents else operator


def derivatives(
    differentiate: Callable[[frozenset[str], Problem[Boxes], Options], Derivatives],
    wanted: frozenset[str],
    problem: Problem[Boxes],
    options: Options,
) -> Derivatives:
    whole = Derivatives.unsolved(len(problem))
    for rows, part, exact in patterns(problem):
        whole.put(
            rows,
            _of_pattern(
                partial(differentiate, wanted | {"mean", "lower", "upper"}), wanted, part, exact, options
            ),
        )
    return whole


def _of_pattern(
    differentiate: Callable[[Problem[Boxes], Options], Derivatives],
    wanted: frozenset[str],
    problem: Problem[Boxes],
    exact: Mask,
    options: Options,
) -> Derivatives:
    operator = operator_of(problem.law.shape)
    given_under = partial(Given.of, problem, exact, exactly=_exactly(problem, options))
    centre, tangents = given_under(_bare(operator)), [each.map(given_under) for each in operator.tangents]
    answer = linear.settled(problem, np.ones(len(problem)), options, wanted | {"mean", "lower", "upper"})
    limited = centre.to_integrate
    for chosen in limited[:, None] if tangents or not len(limited) else limited[None]:
        boxes = centre.boxes(chosen)
        assert isinstance(boxes.law.shape, Implicit)
        boxes.law.shape.tangents = tuple(each.map(partial(Given.boxes, rows=chosen)) for each in tangents)
        answer.put(chosen, differentiate(boxes, options))
    for name, tangent in zip(parameter_fields(len(tangents)), tangents, strict=True):
        answer.errors[name] += tangent.bias
    if exact.any():
        _through_the_exact_entries(answer, centre, operator)
        for name, tangent in zip(parameter_fields(len(tangents)), tangents, strict=True):
            slope, error = tangent.difference(lambda each: each.log_density, centre, centre.rounding)
            answer.values[name] += slope
            answer.errors[name] += error
        centre.add_density(answer.estimates)
    return answer


def _through_the_exact_entries(answer: Derivatives, rest: Given, operator: Operator) -> None:
    """Turn the derivatives of the boxes into those of the rows, in place."""
    values, errors, law = answer.values, answer.errors, rest.problem.law
    (_, scores, distances), count = rest.completed, np.full(len(rest.stretch), rest.rank)
    weight, weight_error = rest.stretch**-2, 0 * count  # -2 times the derivative by the squared distance
    if law.df < math.inf:
        boxes = rest.boxes(np.arange(len(count)))
        limits = [
            np.nan_to_num(limit - boxes.law.loc, posinf=0, neginf=0)
            for limit in (boxes.region.lower, boxes.region.upper)
        ]
        by_log_variance = -(np.vecdot(limits[0], values["lower"]) + np.vecdot(limits[1], values["upper"])) / 2
        error = (np.vecdot(abs(limits[0]), errors["lower"]) + np.vecdot(abs(limits[1]), errors["upper"])) / 2
        per_distance, per_df = conditioning.stretch_slopes(law.df, count, distances)
        weight, weight_error = weight - 2 * per_distance * by_log_variance, 2 * per_distance * error
        if "df" in values:
            values["df"] += conditioning.density_by_df(np.full(len(count), law.df), count, distances)
            values["df"] += per_df * by_log_variance
            errors["df"] += np.abs(per_df) * error + rest.rounding / law.df
    for fields in values, errors:
        for name in "mean", "lower", "upper":
            fields[name] = fields[name] / rest.stretch[:, None]
    by_exact = -weight[:, None] * scores
    error = (weight_error + rest.rounding)[:, None] * (
        np.abs(scores) + np.abs(scores).mean(axis=1, keepdims=True)
    )
    if values["mean"].any():

        def regressed(slopes: Floats) -> Floats:
            return rest.conditional.complete(operator.times(slopes)).scores

        # The regression has no matrix to take the sizes of, so the errors go through it with a few signs.
        signs = np.random.default_rng(0).choice([-1, 1], (2, law.dim))
        error += 2 * np.max([np.abs(regressed(errors["mean"] * each)) for each in (1, *signs)], axis=0)
        by_exact += regressed(values["mean"])
    for name, sign in ("upper", 1), ("mean", -1):
        values[name][:, rest.exact] = sign * by_exact[:, rest.exact]
        errors[name][:, rest.exact] = error[:, rest.exact]

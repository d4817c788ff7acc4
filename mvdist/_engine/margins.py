"""Each coordinate's mean, variance or distribution function within boxes, with no matrix written out."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mvdist._arrays import Floats, require_room
from mvdist._engine import approximation, rounded_moments, structured, support, table
from mvdist._engine.shortfall import Shortfall
from mvdist._engine.slices import in_slices
from mvdist._forms.implicit.shape import is_implicit, operator_of
from mvdist._forms.problem import Problem
from mvdist._forms.regions import Boxes, Observed
from mvdist._options import Options
from mvdist._parallel import workers
from mvdist._questions.moments import implicit
from mvdist._questions.moments.implicit import Margin, MarginQuestion
from mvdist._questions.moments.problem import misses

_LONG = 5000  # a longer diagonal is treated as an implicit matrix is, and gets no covariance


def applies(problem: Problem[Any], options: Options) -> bool:
    shape = problem.law.shape
    fits = isinstance(problem.region, Boxes) and options.method in ("auto", "lattice")
    return fits and is_implicit(shape, _LONG) and structured.has_sampler(problem)


def moment(problem: Problem[Boxes], options: Options, kind: str) -> Floats:
    """The "mean" or the "var"."""
    shape = (*problem.batch, problem.law.dim)
    require_room(f"the {kind}", shape)
    values, errors = np.empty((len(problem), problem.law.dim)), np.empty(len(problem))
    with workers.Call(options):
        for rows, part in in_slices(partial(_of_slice, MarginQuestion(kind)), problem, options):
            values[rows], errors[rows] = part
    Shortfall().add(len(problem), misses(errors, options)).warn()
    return values.reshape(shape)


def cdf(problem: Problem[Boxes], options: Options, points: Floats) -> Floats:
    """All the points (..., d) that fall to one row of the batch share its run."""
    *batch, dim = shape = np.broadcast_shapes(points.shape, (*problem.batch, 1))
    points = np.broadcast_to(points, shape)
    owners = np.broadcast_to(np.arange(len(problem)).reshape(problem.batch), batch)
    values, errors = np.empty(shape), np.zeros(len(problem))
    with workers.Call(options):
        for row in range(len(problem) if values.size else 0):
            question = MarginQuestion("cdf", points[owners == row])
            part = _of_slice(question, problem.rows(range(row, row + 1), options.independent_rows), options)
            values[owners == row], errors[row] = part.values.reshape(-1, dim), part.errors[0]
    Shortfall().add(len(problem), implicit.cdf_misses(errors, options)).warn()
    return values


def _of_slice(question: MarginQuestion, problem: Problem[Boxes], options: Options) -> Margin:
    if approximation.applies(problem.law):
        return approximation.margins(partial(_of_slice, question), problem, options, question.kind)
    if isinstance(problem.region, Observed) or operator_of(problem.law.shape).fixed.any():
        return _given_exact_entries(question, problem, options)
    values, errors = implicit.of_problem(table.solve, problem, options, question)
    if rounding := (operator := operator_of(problem.law.shape)).rounding:
        offsets = values - problem.law.loc if question.kind == "mean" else 0 * problem.law.loc
        errors += rounded_moments.mean_share(rounding, offsets, np.sqrt(operator.rough_variances))
    return Margin(values, errors)


def _given_exact_entries(question: MarginQuestion, problem: Problem[Boxes], options: Options) -> Margin:
    whole, points = question.unsolved(problem, options), question.points
    for rows, part, exact in structured.patterns(problem):
        rest = structured.Given.of(part, exact, operator_of(part.law.shape))
        support.require_given(rest)
        stretch, seen, known = rest.stretch[:, None], rest.known_values, rest.known
        asked = question if points is None else replace(question, points=points / stretch)
        values, whole.errors[rows] = _of_slice(asked, rest.boxes(np.arange(len(rows))), options)
        if points is not None:
            whole.values[rows] = np.where(
                known, np.heaviside(points - seen, 1), values.reshape(points.shape)
            ).ravel()
        elif question.kind == "mean":
            whole.values[rows] = np.where(known, seen, values * stretch)
        else:
            whole.values[rows] = np.where(known, 0, values * stretch**2)
    return whole

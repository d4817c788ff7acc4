"""Each coordinate's mean, variance or distribution function within a region, with no covariance formed."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mvdist._arrays import Floats, require_room
from mvdist._engine import approximation, draws, rounded_moments, structured, support, table
from mvdist._engine.shortfall import Shortfall
from mvdist._engine.slices import in_slices
from mvdist._forms.implicit.shape import is_implicit, operator_of
from mvdist._forms.problem import Problem
from mvdist._forms.regions import Boxes, Observed
from mvdist._kernels.columns import BLOCK
from mvdist._options import Options
from mvdist._parallel import workers
from mvdist._questions.moments import implicit
from mvdist._questions.moments.implicit import Margin, MarginQuestion
from mvdist._questions.moments.question import POOR, tolerance_of
from mvdist._questions.routes import route
from mvdist._sampling.ratios import Ratios, soundly
from mvdist._sampling.replicates import Jobs, Run, Sampler
from mvdist._warn import collected_warnings

_LONG = 5000  # a longer diagonal is treated as an implicit matrix is, and gets no covariance
_DRAWS, _NUMBER_COST = route("lattice", "truncated draws"), 20  # nanoseconds for one coordinate of a draw


def applies(problem: Problem[Any], options: Options) -> bool:
    shape = problem.law.shape
    fits = isinstance(problem.region, Boxes) and options.method in ("auto", "lattice")
    return fits and is_implicit(shape, _LONG) and structured.has_sampler(problem)


def moment(problem: Problem[Boxes], options: Options, kind: str) -> Floats:
    """The "mean" or the "var"."""
    shape = (*problem.batch, problem.law.dim)
    require_room(f"the {kind}", shape)
    values, errors = np.empty((len(problem), problem.law.dim)), np.empty(len(problem))
    options = implicit.for_size(options, kind, problem.law.dim)
    with workers.Call(options):
        for rows, part in in_slices(partial(_of_slice, MarginQuestion(kind)), problem, options):
            values[rows], errors[rows] = part
    Shortfall().add(len(problem), implicit.misses(errors, options, kind, problem.law.dim)).warn()
    return values.reshape(shape)


def cdf(problem: Problem[Boxes], options: Options, points: Floats) -> Floats:
    """All the points (..., d) that fall to one row of the batch share its run."""
    *batch, dim = shape = np.broadcast_shapes(points.shape, (*problem.batch, 1))
    points = np.broadcast_to(points, shape)
    owners = np.broadcast_to(np.arange(len(problem)).reshape(problem.batch), batch)
    values, errors = np.empty(shape), np.zeros(len(problem))
    options = implicit.for_size(options, "cdf", dim)
    with workers.Call(options):
        for row in range(len(problem) if values.size else 0):
            question = MarginQuestion("cdf", points[owners == row])
            part = _of_slice(question, problem.rows(range(row, row + 1), options.independent_rows), options)
            values[owners == row], errors[row] = part.values.reshape(-1, dim), part.errors[0]
    Shortfall().add(len(problem), implicit.misses(errors, options, "cdf", dim)).warn()
    return values


def cdf_by_draws(problem: Problem[Any], options: Options, points: Floats) -> Floats:
    """For any region. The replicates are separate runs, so their spread holds for a Markov chain too."""
    shape, dim = np.broadcast_shapes(points.shape, (*problem.batch, 1)), problem.law.dim
    size, kept = math.prod(shape), list[Any]()

    def sums(jobs: Jobs) -> Floats:
        counts = np.empty((len(jobs), 1 + size))
        for row, (_, key, start, stop) in zip(counts, jobs.tolist(), strict=True):
            own = replace(options, key=hash((key, start)) % 2**64)
            with collected_warnings():
                drawn = draws.draw(problem, stop - start, "auto", own, kept)
            drawn = drawn.reshape(
                stop - start, *[1] * (len(shape) - len(problem.batch) - 1), *problem.batch, dim
            )
            row[0], row[1:] = stop - start, np.heaviside(points - drawn, 1).sum(axis=0).ravel()
        return counts

    if not size:
        return np.empty(shape)
    sampler = Sampler(_DRAWS, 1, sums, _NUMBER_COST * dim, whole_lattices=False, rate=0.5, width=1 + size)
    sampler.least_piece = max(2 ** (22 - size.bit_length()), BLOCK)
    asked = replace(
        options, explicit=True, atol=tolerance_of(options) if options.explicit else POOR / 2, rtol=0.0
    )
    values, errors = _Shares(Run(sampler, soundly(options).serial()), asked).finish()
    Shortfall().add(1, implicit.misses(np.nan_to_num(errors).max(axis=1), options, "cdf", dim)).warn()
    return values.reshape(shape)


class _Shares(Ratios):
    def worst(self, values: Floats, errors: Floats) -> Floats:
        """A point or a row with a NaN must not stop the others."""
        return np.asarray(np.nan_to_num(errors).max(axis=1) / self.options.atol)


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

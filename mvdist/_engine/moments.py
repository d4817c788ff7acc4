"""The moments of a batch of truncated laws."""

from typing import Any

from mvdist._arrays import require_room
from mvdist._engine import rounded_moments, table
from mvdist._engine.shortfall import Shortfall
from mvdist._engine.slices import in_slices
from mvdist._forms.problem import Problem
from mvdist._options import Options
from mvdist._parallel import workers
from mvdist._questions.moments.lifted import LiftedMoments
from mvdist._questions.moments.problem import misses
from mvdist._questions.moments.question import POOR


def moments(
    problem: Problem[Any], options: Options, judged: slice = slice(2), poor: float = POOR
) -> LiftedMoments:
    """The warning is for the `judged` ones of the mean and the covariance."""
    table.require_method(problem.kind, options, "moments")
    problem, count, dim = problem.written_out(), len(problem), problem.law.dim
    require_room("the covariance", (*problem.batch, dim, dim), 2 + 12 / max(count, 1))
    found = LiftedMoments.missing(count, dim)
    with workers.Call(options):
        for rows, part in in_slices(rounded_moments.moments, problem, options):
            found.put(rows, part)
    Shortfall().add(count, misses(found.worst[:, judged].max(axis=1), options, poor)).warn()
    return found

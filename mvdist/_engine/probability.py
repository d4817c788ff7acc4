"""The probabilities of a batch."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mvdist._arrays import out_of_room, plain, require_room
from mvdist._engine import approximation, conditioning, rounding, structured, table
from mvdist._engine.shortfall import Shortfall
from mvdist._engine.slices import in_slices
from mvdist._forms.problem import Problem
from mvdist._options import Options
from mvdist._parallel import workers
from mvdist._questions.probability import Estimates, misses, of_problem
from mvdist._result import Result

_RESULT_NUMBERS = 24  # the size of a row of a Result, in doubles, with its strings


def result(problem: Problem[Any], options: Options) -> Result:
    with workers.Call(options):
        found = estimates(problem, options)
    answer = found.result(problem.batch, options)
    if answer.converged is not True:
        Shortfall().add(len(found), misses(found, options)).warn()
    return answer


def values(problem: Problem[Any], options: Options, log: bool) -> Any:
    """The probabilities or their logs alone, without holding the other fields of a large batch."""
    if not problem.batch:
        single = result(problem, options)
        return single.log_value if log else single.value
    found, shortfall = np.empty(len(problem)), Shortfall()
    with workers.Call(options):
        for rows, part in _slices(problem, options):
            shortfall.add(len(part), misses(part, options))
            found[rows] = part.log_value if log else part.value
    shortfall.warn()
    return plain(found.reshape(problem.batch))


def estimates(problem: Problem[Any], options: Options) -> Estimates:
    """With no warning, for callers that judge the errors themselves."""
    if not problem.batch:
        if options.method != "auto":  # which has a probability for every region
            table.require_method(problem.kind, options)
        try:
            return of_slice(problem.rows(range(1)), options)
        except MemoryError as error:
            raise out_of_room() from error
    require_room("the batch", problem.batch, _RESULT_NUMBERS)
    found = Estimates.empty(len(problem))
    for rows, part in _slices(problem, options):
        found.put(rows, part)
    return found


def _slices(problem: Problem[Any], options: Options) -> Iterator[tuple[slice, Estimates]]:
    table.require_method(problem.kind, options)
    return in_slices(of_slice, problem, options)


def of_slice(problem: Problem[Any], options: Options) -> Estimates:
    if approximation.applies(problem.law):
        return approximation.probabilities(of_slice, problem, options)
    solved = table.for_method(problem, options, "probability")
    if structured.applies(solved):
        return structured.probabilities(of_slice, solved, options)
    if conditioning.applies(solved):
        return conditioning.probabilities(of_slice, solved, options)
    found = of_problem(table.solve, solved, options)
    rounding.cover(found, solved, options)
    return found

"""Cutting a batch into slices of rows that fit in memory, and sharing those among the workers."""

import math
from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import Any, TypeVar

import numpy as np

from mvdist._arrays import Indices, out_of_room
from mvdist._engine import repeats
from mvdist._forms.events.combinations import Combinations
from mvdist._forms.problem import Problem
from mvdist._options import Options
from mvdist._parallel import workers
from mvdist._parallel.tasks import Tasks, as_slice

T = TypeVar("T")

SLICE_NUMBERS = 2**20  # the numbers that each of a slice's working arrays may hold
SLICE_ROWS = 2**14
SLICE_WORK = 2e8  # nanoseconds, by `rough_cost`
_CHEAP_ROW = 2e3  # by the same: a normal row of up to three faces is solved as soon as it is compared
_HELD_SLICES = 16  # the answers that wait to be copied to equal rows may fill so many slices


def in_slices(
    function: Callable[[Problem[Any], Options], T],
    problem: Problem[Any],
    options: Options,
    row_numbers: int = 0,
    row_cost: float | None = None,
) -> Iterator[tuple[slice, T]]:
    """`function` of each slice as a flat problem, with the rows that it stands for. It must pickle.

    Equal rows are solved once, which changes no bit, as no row's answer depends on its batch. A row's answer
    may take `row_numbers`. `row_cost` is for a caller that knows better than `rough_cost`.
    """
    count, cost = len(problem), row_cost or rough_cost(problem.faces, problem.law.dim)
    cheap = cost <= _CHEAP_ROW and problem.law.df == math.inf
    labels = None if count <= 1 or cheap or options.independent_rows else repeats.row_labels(problem)
    if labels is None:
        yield from _chosen_in_slices(function, problem, range(count), options, row_numbers, cost)
        return
    step = max(1, SLICE_NUMBERS // max(row_numbers, problem.law.dim))
    distinct = np.count_nonzero(labels == np.arange(count))
    window = count if distinct <= _HELD_SLICES * step else _HELD_SLICES * step
    for start in range(0, count, window):
        _, firsts, copies = np.unique(labels[start : start + window], return_index=True, return_inverse=True)
        solved = _chosen_in_slices(function, problem, start + firsts, options, row_numbers, cost)
        answers = repeats.combined(lambda *parts: np.concatenate(parts), *(part for _, part in solved))
        for offset in range(0, len(copies), step):
            sources, first = copies[offset : offset + step], start + offset
            yield slice(first, first + len(sources)), repeats.combined(itemgetter(sources), answers)


def _chosen_in_slices(
    function: Callable[[Problem[Any], Options], T],
    problem: Problem[Any],
    chosen: range | Indices,
    options: Options,
    row_numbers: int,
    cost: float,
) -> Iterator[tuple[slice, T]]:
    """Workers share the slices if there are enough of them, and else the work within each."""
    count = len(chosen)
    step = max(
        1, min(SLICE_NUMBERS // max(_row_numbers(problem), row_numbers), SLICE_ROWS, int(SLICE_WORK / cost))
    )
    ways = workers.width(options, cost * count) if count > 3 else 1
    if ways > 1 or (options.progress and count > 3):
        step = min(step, -(-count // (ways if workers.is_remote(options) else 4 * ways)))
    if isinstance(problem.region, Combinations) and (together := problem.region.shared_rows) > 1:
        # Rows that differ only in k share a run, so the workers must have no say in where a slice ends.
        step = together * max(SLICE_NUMBERS // (together * problem.region.row_size(problem.law.dim)), 1)
    here = count <= step or (ways == 1 and not options.progress)
    each = options if here else options.serial()
    tasks = Tasks(
        count, step, lambda rows: (problem.rows(chosen[as_slice(rows)], options.independent_rows), each)
    )
    results = (
        (function(*task) for task in tasks)
        if here
        else workers.stream(function, tasks, options, cost * count)
    )
    try:
        for index, result in enumerate(results):
            yield as_slice(tasks.rows(index)), result
    except MemoryError as error:
        raise out_of_room() from error


def fixed_slices(problem: Problem[Any], row_numbers: int = 0) -> Iterator[tuple[range, Problem[Any]]]:
    """Slices whose ends no option moves, for work that is seeded by slice. Rows take `row_numbers` more."""
    step = max(1, SLICE_NUMBERS // (max(_row_numbers(problem), problem.law.dim**2) + row_numbers))
    return iter(Tasks(len(problem), step, lambda rows: (rows, problem.rows(rows))))


def _row_numbers(problem: Problem[Any]) -> int:
    """In the normals of one row's faces, or the axes of its ellipsoid."""
    faces, dim = problem.faces, problem.law.dim
    return dim * (dim if faces is None else max(faces, 1))


def rough_cost(faces: int | None, dim: int) -> float:
    """Nanoseconds for an easy row. An ellipsoid has None for its faces."""
    if faces is None:
        return 2e3 + 300 * dim
    return (100, 100, 200, 2e3)[faces] if faces <= 3 else 2e3 * faces * min(faces, dim)

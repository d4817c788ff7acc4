"""The probability of every leading part of each box in a batch."""

from dataclasses import replace
from functools import partial

import numpy as np

from mvdist._arrays import Floats, Indices, require_room, where
from mvdist._engine import approximation, probability, rounding, running_sites, table
from mvdist._engine.shortfall import Shortfall
from mvdist._engine.slices import SLICE_NUMBERS, in_slices
from mvdist._forms import linear
from mvdist._forms.implicit.box import ImplicitBox
from mvdist._forms.implicit.shape import Implicit
from mvdist._forms.problem import Problem
from mvdist._forms.regions import Boxes
from mvdist._forms.shape import Diagonal
from mvdist._forms.slabs import Slabs
from mvdist._kernels.columns import FIELDS
from mvdist._options import Options
from mvdist._parallel import workers
from mvdist._questions.probability import Estimates, misses
from mvdist._questions.running import RunningQuestion, estimates_of
from mvdist._solvers import implicit

_FEW_DIMENSIONS = 5  # so few have closed forms, which take all the parts of a whole batch together
_MANY = 256  # coordinates that bind; fewer are all solved, whatever the tolerance


def values(problem: Problem[Boxes], options: Options, order: Indices | None = None) -> Floats:
    """With the batch's axes, and then one for the parts. Coordinates join them in this `order`."""
    table.require_method(Slabs, options)
    dim, shortfall = problem.law.dim, Shortfall()
    order = np.arange(dim) if order is None else order
    require_room("the batch", (*problem.batch, dim))
    probabilities = np.empty((len(problem), dim))
    with workers.Call(options):
        for rows, tables in in_slices(partial(_tables, order), problem, options, FIELDS * dim):
            parts = Estimates(np.ascontiguousarray(tables.reshape(-1, FIELDS).T))
            shortfall.add(len(parts), misses(parts, options))
            probabilities[rows] = _monotone(
                parts.value.reshape(-1, dim), parts.error.reshape(-1, dim), options
            )
    shortfall.warn()
    return probabilities.reshape(*problem.batch, dim)


def _monotone(values: Floats, errors: Floats, options: Options) -> Floats:
    """A value that is out of order gives way to a more accurate one, and so keeps its own bound."""
    sign = -1 if options.complement else 1
    falling = sign * values
    least = np.fmax.accumulate((falling - errors)[:, ::-1], axis=1)[:, ::-1]
    ordered = np.abs(np.fmin.accumulate(np.fmax(falling, least), axis=1))
    return np.where(np.isnan(values), np.nan, ordered)


def _tables(order: Indices, problem: Problem[Boxes], options: Options) -> Floats:
    """(rows, d, FIELDS), since equal rows are copied along the first axis."""
    return _of_slice(order, problem, options).table.T.reshape(len(problem), problem.law.dim, FIELDS)


def _of_slice(order: Indices, problem: Problem[Boxes], options: Options) -> Estimates:
    """The parts of the first row, then those of the second, and so on."""
    count, dim = len(problem), problem.law.dim
    if approximation.applies(problem.law):
        return approximation.running(partial(_of_slice, order), problem, options)
    has_one_pass = table.TABLE.has_method(Slabs, options, "running")
    if not has_one_pass or (dim <= _FEW_DIMENSIONS and options.method != "lattice"):
        rows, ends = np.divmod(np.arange(count * dim), dim)
        return _separately(order, problem, rows, ends, options)
    estimates = Estimates.empty(count * dim)
    for row in range(count):
        ((_, single),) = problem.take(np.array([row])).groups()
        parts = _of_row(order, single, options)
        rounding.cover_running(parts, single, order, options, partial(_of_row, order))
        estimates.put(slice(row * dim, (row + 1) * dim), parts)
    return estimates


def _separately(
    order: Indices, problem: Problem[Boxes], rows: Indices, ends: Indices, options: Options
) -> Estimates:
    """For each of these rows, the part that ends at this place in the order, as a box of its own."""
    dim, estimates = problem.law.dim, Estimates.empty(len(rows))
    step = max(1, SLICE_NUMBERS // dim**2)
    places = np.argsort(order)
    for start in range(0, len(rows), step):
        chosen = slice(start, start + step)
        boxes, is_free = problem.take(rows[chosen]), places > ends[chosen, None]
        lower, upper = boxes.region.lower, boxes.region.upper
        limited = Boxes(np.where(is_free, -np.inf, lower), np.where(is_free, np.inf, upper))
        estimates.put(chosen, probability.of_slice(replace(boxes, region=limited), options))
    return estimates


def _of_row(order: Indices, problem: Problem[Boxes], options: Options) -> Estimates:
    law = problem.law
    limits, known, kept = linear.leading_parts(law, problem.region.lower, problem.region.upper, order)
    if _limits_the_scale(problem):
        return _separately(order, problem, np.zeros(law.dim, np.intp), np.arange(law.dim), options)
    estimates = Estimates.known("quadrature", 1 - known if options.complement else known)
    if len(kept):
        sites = order[kept]
        chain = _chain(problem, limits, sites, options)
        is_long = len(kept) > _MANY and chain is None and not isinstance(law.shape, Diagonal)
        if is_long and options.explicit and options.atol:
            answer = _of_those_in_doubt(problem, limits, sites, options)
        else:
            answer = _solve(problem, limits, sites, options, chain)
        parts = where((known == 1) & (np.arange(law.dim) >= kept[0]))
        estimates.put(parts, answer.take(np.searchsorted(kept, parts, side="right") - 1))
    return estimates


def _limits_the_scale(problem: Problem[Boxes]) -> bool:
    """Whether a limit falls on a coordinate of a noncentral t that varies with S alone, which is no face."""
    law, box = problem.law, problem.region
    if law.noncentrality is None or not law.shape.singular:
        return False
    is_limited = (box.lower != -np.inf) | (box.upper != np.inf)
    return bool((is_limited & (law.shape.sd[law.which] == 0) & (law.noncentrality != 0)).any())


def _chain(problem: Problem[Boxes], limits: Floats, sites: Indices, options: Options) -> Slabs | None:
    """The slabs of an implicit matrix, if these sites are a chain in this order and so need no matrix."""
    law = problem.law
    if not isinstance(law.shape, Implicit) or options.method == "lattice" or (np.diff(sites) < 0).any():
        return None
    shift = None if law.noncentrality is None else law.noncentrality.reshape(1, -1)
    lower, upper, width = limits[:, None]
    return implicit.chain_in_order(ImplicitBox(law.shape.operator, lower, upper, width, shift, law.df))


def _solve(
    problem: Problem[Boxes], limits: Floats, sites: Indices, options: Options, slabs: Slabs | None = None
) -> Estimates:
    """The parts that end at each of these sites, in a box that limits no others."""
    if slabs is None:
        if isinstance(problem.law.shape, Implicit):
            running_sites.require_few(len(sites))
        slabs = linear.slabs_in_order(problem.law, limits, sites)
    order = np.append(sites, np.setdiff1d(np.arange(problem.law.dim), sites))

    def separately(faces: Indices, options: Options) -> Estimates:
        return _separately(order, problem, np.zeros(len(faces), np.intp), faces, options)

    return table.solve(replace(slabs, places=problem.places), options, RunningQuestion(separately))


def _of_those_in_doubt(
    problem: Problem[Boxes], limits: Floats, sites: Indices, options: Options
) -> Estimates:
    """As `_solve`, but the sites that do not matter only add to the errors: see running_sites.py."""
    law, failing = problem.law, np.zeros(len(sites))
    sure, failing[sure] = running_sites.sure(law, limits, sites, options.atol)
    in_doubt, failing = np.delete(np.arange(len(sites)), sure), np.cumsum(failing)
    asked = replace(options, atol=options.atol - failing[-1])
    count = running_sites.first_count(law, limits, sites[in_doubt], options.atol)
    while True:
        solved = _solve(problem, limits, sites[in_doubt[:count]], asked)
        last, error = abs(options.complement - solved.value[-1]), solved.error[-1]
        is_lost = error > max(last, asked.atol)  # a longer box would be no surer
        if count >= len(in_doubt) or last + error < options.atol or is_lost:
            break
        most = running_sites.most_written_out()  # which is tried before anything is refused
        count = min(2 * count, most) if count < most else 2 * count
    # Each part is read at its latest site in doubt, if it has one, and is then thinned by the sure sites.
    latest = np.searchsorted(in_doubt, np.arange(len(sites)), side="right") - 1
    answer, is_past = solved.take(latest.clip(0, len(solved) - 1)), latest >= len(solved)
    values = np.select([is_past, latest < 0], [options.complement, not options.complement], answer.value)
    values += (options.complement - values) * failing
    errors = np.select([is_past, latest < 0], [last + error, failing], answer.error + failing)
    return estimates_of(answer.route, values, errors, answer.std_error, answer.n_evals)

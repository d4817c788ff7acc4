"""A formula as disjoint convex cells, which are handed back to the table. Their answers add up.

Every term is positive, so a rare union and a difference that nearly cancels both keep their digits.

Range: flat faces, or the shells of single ellipsoids; thousands of cells in the plane, and else up to 128.
Weakness: the cells multiply with each part of a union.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mvdist._arrays import EPSILON, Floats, where
from mvdist._forms.events import formula
from mvdist._forms.events.form import Events, Geometry
from mvdist._forms.events.formula import Cell, Formula
from mvdist._forms.law import Law
from mvdist._forms.problem import Problem
from mvdist._forms.regions import Boxes, Ellipsoids, Polytopes
from mvdist._options import Options
from mvdist._questions import probability
from mvdist._questions.moments import problem as moments
from mvdist._questions.moments.events import EVENT_MOMENTS, judged
from mvdist._questions.moments.lifted import LiftedMoments
from mvdist._questions.moments.stats import outer
from mvdist._questions.probability import Estimates
from mvdist._questions.question import Solve
from mvdist._questions.routes import route
from mvdist._solvers.solver import Solver

EXACT, SAMPLED = route("quadrature", "disjoint cells"), route("lattice", "disjoint cells")
# The most cells: in the plane or with three faces, with up to five faces, with more, and to be sampled
_MOST_SIMPLE, _MOST_SMALL, _MOST_LARGE, _MOST_SAMPLED = 20_000, 1000, 128, 24
_LEAST_EVALS_OF_A_T = 3000  # for one cell: a rule over the scale takes so many, whatever its cap
_ROUGH = 0.05  # the relative error of a first look at the cells that must be sampled
# Generous nanoseconds for a sampler: at an absolute and at a relative error of 1, at least, and by default
_ABSOLUTE_COST, _RELATIVE_COST, _LEAST_COST, _DEFAULT_COST = 1e3, 5e4, 5e8, 4e9
_NEGLIGIBLE = 1e-14  # of the whole; such a cell may be a sliver of rounding, whose moments cannot be found


def sampled_cost(options: Options) -> float:
    """The nanoseconds past which an exact method should leave one formula to the samplers."""
    if options.method != "auto":
        return math.inf
    if not options.explicit:
        return _DEFAULT_COST
    rates = (_ABSOLUTE_COST, options.atol), (_RELATIVE_COST, options.rtol)
    return max(min(cost / max(tolerance, 1e-10) ** 2 for cost, tolerance in rates), _LEAST_COST)


def disjoint_cells(geometry: Geometry, whole: Formula) -> list[Cell] | None:
    """None if they are too many, or if one has a curved face and another besides."""
    faces = geometry.flat_count + len(geometry.curves)
    simple = faces <= 3 or geometry.law.shape.root.shape[-1] <= 2
    cells = formula.cells(whole, _MOST_SIMPLE if simple else _MOST_SMALL if faces <= 5 else _MOST_LARGE, True)
    if cells is None or any(len(cell) > 1 and is_curved(geometry, cell) for cell in cells):
        return None
    return cells


def is_curved(geometry: Geometry, cell: Cell) -> bool:
    return max(cell, default=-1) >= geometry.flat_count


def convex_part(geometry: Geometry, cell: Cell) -> Cell:
    """Without the conditions that a point lie outside an ellipsoid."""
    flat = geometry.flat_count
    return {
        face: (lower if face < flat else -math.inf, upper)
        for face, (lower, upper) in cell.items()
        if face < flat or upper < math.inf
    }


def problem_of(geometry: Geometry, cells: list[Cell], place: int | None = None) -> Problem[Any]:
    """Flat cells as a batch of boxes or polytopes. A row of the caller's at a `place` has its own shifts."""
    count, law = len(cells), geometry.law
    size = max([1, *map(len, cells)]) if geometry.coordinates is None else law.dim
    lower = np.full((count, size), -np.inf)
    upper = np.full((count, size), np.inf)
    faces = np.zeros((count, size), int)
    for row, cell in enumerate(cells):
        columns = slice(len(cell)) if geometry.coordinates is None else geometry.coordinates[list(cell)]
        lower[row, columns], upper[row, columns] = np.reshape(list(cell.values()), (-1, 2)).T
        faces[row, columns] = list(cell)
    region = (
        Polytopes(lower, upper, geometry.matrix[faces])
        if geometry.coordinates is None
        else Boxes(lower, upper)
    )
    places = None if place is None else np.full(count, place, np.intp)
    return Problem(law.take(np.zeros(count, np.intp)), region, (count,), places)


def ellipsoids_of(geometry: Geometry, face: int, levels: Floats) -> Problem[Ellipsoids]:
    (root, center), rows = geometry.curves[face - geometry.flat_count], np.zeros(len(levels), np.intp)
    return Problem(geometry.law.take(rows), Ellipsoids(center[None][rows], levels, root), (len(levels),))


def whole_space(law: Law) -> Problem[Boxes]:
    return Problem(law, Boxes(np.full((1, 1), -np.inf), np.full((1, 1), np.inf)), (1,))


def smallest_cover(
    solve: Solve, geometry: Geometry, cell: Cell, options: Options
) -> tuple[Problem[Any], Estimates]:
    """The least likely of a cell's polytope and the ellipsoids that it lies in, with its probability."""
    convex = convex_part(geometry, cell)
    flat = {face: limits for face, limits in convex.items() if face < geometry.flat_count}
    covers = [problem_of(geometry, [flat]) if flat else whole_space(geometry.law)]
    covers += [ellipsoids_of(geometry, face, np.array([convex[face][1]])) for face in convex.keys() - flat]
    solved = ((cover, probability.of_problem(solve, cover, options)) for cover in covers)
    return min(solved, key=lambda pair: pair[1].log_value[0])


def log_ceilings(estimates: Estimates) -> Floats:
    """The logs of the values plus their errors."""
    return np.asarray(np.fmin(np.logaddexp(estimates.log_value, _log_errors(estimates)), 0))


def probabilities(
    solve: Solve, geometry: Geometry, cells: list[Cell], options: Options, place: int | None = None
) -> Estimates:
    """Of each cell, by whichever method suits it. They share the budget."""
    count, estimates = len(cells), Estimates.empty(len(cells))
    max_evals = options.max_evals and max(options.max_evals // max(count, 1), 1)
    each = replace(
        options, method="auto", complement=False, budget=options.budget / max(count, 1), max_evals=max_evals
    )
    curved = np.array([is_curved(geometry, cell) for cell in cells], bool)
    if len(rows := where(~curved)):
        problem = problem_of(geometry, [cells[row] for row in rows], place)
        estimates.put(rows, probability.of_problem(solve, problem, each))
    for row in where(curved).tolist():
        estimates.put(np.array([row]), _shell(solve, geometry, cells[row], each))
    return estimates


def _shell(solve: Solve, geometry: Geometry, cell: Cell, options: Options) -> Estimates:
    """Between two levels of one ellipsoid: a difference of its lower tails, or of the upper if smaller."""
    ((face, levels),) = cell.items()
    problem, tight = ellipsoids_of(geometry, face, np.array(levels)), options.relative(1e-12)
    tails = probability.of_problem(solve, problem, tight)
    if levels[1] == math.inf or tails.value[0] > 0.5:
        tails = probability.of_problem(solve, problem, replace(tight, complement=True))
    small, large = np.sort(tails.log_value)
    log_value = large + np.log(-np.expm1(small - large)) if large > -np.inf else large
    return _estimate(log_value, np.logaddexp.reduce(_log_errors(tails)), 0, tails.n_evals.sum())


def _log_errors(estimates: Estimates) -> Floats:
    relative = estimates.log_value + np.log(estimates.rel_error)
    logs = np.where(estimates.rel_error < np.inf, relative, np.log(estimates.error))
    return np.where(np.isnan(estimates.log_value), np.inf, logs)


def _estimate(log_value: float, log_error: float, std_error: float, n_evals: float) -> Estimates:
    rel_error = np.exp(log_error - log_value) if log_error > -np.inf else 0.0
    log_value = min(log_value, 0.0)
    estimates = Estimates.from_logs(
        SAMPLED if std_error else EXACT, np.array([log_value]), rel_error, n_evals
    )
    estimates.error, estimates.std_error = min(np.exp(log_error), 1), std_error
    return estimates


def total(parts: Estimates) -> Estimates:
    """The cells share their random shifts, so their errors are added as if they all had one sign."""
    log_value = np.logaddexp.reduce(parts.log_value, initial=-np.inf)
    rounding = log_value + np.log(4 * EPSILON * (1 + min(abs(log_value), 1e300)))
    log_error = np.logaddexp.reduce(_log_errors(parts), initial=rounding)
    return _estimate(log_value, log_error, parts.std_error.sum(), parts.n_evals.sum())


def settled(
    solve: Solve, geometry: Geometry, cells: list[Cell], options: Options, place: int | None = None
) -> Estimates | None:
    """Each cell's probability, as accurately as their sum needs; or None if that is out of reach."""
    if geometry.law.df < math.inf and (options.max_evals or math.inf) < _LEAST_EVALS_OF_A_T * len(cells):
        return None
    budget = min(options.budget / 2, sampled_cost(options))
    shared = replace(options, atol=options.atol / max(len(cells), 1), budget=budget)
    parts = probabilities(solve, geometry, cells, replace(shared, deterministic=True))
    floors = np.fmax(parts.log_value + np.log1p(-parts.rel_error), -np.inf)
    known = np.logaddexp.reduce(floors, initial=-np.inf)
    allowed = float(options.allowed(np.array(known)))
    # Sampling cannot better a rule that is near its rounding.
    enough = (_log_errors(parts) <= known + np.log(allowed / max(len(cells), 1))) | (parts.rel_error < 1e-7)
    if not len(rows := where(~enough & ~(parts.rel_error <= allowed))):
        return parts
    if len(rows) > _MOST_SAMPLED or options.deterministic or options.method == "quadrature":
        return None if np.isnan(parts.log_value).any() else parts
    rest = [cells[row] for row in rows]
    if not options.fixed:
        cap = options.max_evals and max(options.max_evals // 2, 1)
        rough = replace(options.relative(_ROUGH), budget=options.budget / 8, max_evals=cap)
        parts.improve(rows, probabilities(solve, geometry, rest, rough, place))
        whole = total(parts)
        allowed = float(options.allowed(whole.log_value)[0]) * (1 - min(whole.rel_error[0], 0.5))
        atol = 0.5 * allowed * whole.value[0] / len(rows)
        options = replace(options.relative(0.49 * allowed), atol=atol, max_evals=cap)
    parts.improve(rows, probabilities(solve, geometry, rest, options, place))
    return parts


def _one(
    solve: Solve, geometry: Geometry, whole: Formula, options: Options, place: int | None
) -> Estimates | None:
    cells, others = (disjoint_cells(geometry, side) for side in (whole, formula.negated(whole)))
    for side, complement in (cells, False), (others, True):
        if side is not None and len(side) == 1 and not is_curved(geometry, side[0]):
            asked = replace(options, method="auto", complement=complement)
            asked = replace(asked, deterministic=options.deterministic or options.method == "quadrature")
            return probability.of_problem(solve, problem_of(geometry, side, place), asked)
    if cells is not None and (parts := settled(solve, geometry, cells, options, place)) is not None:
        return total(parts)
    if others is not None and (
        parts := settled(solve, geometry, others, replace(options, deterministic=True))
    ):
        outside = total(parts)
        return _estimate(
            np.log1p(-outside.value[0]), np.log(outside.error[0] + EPSILON), 0, outside.n_evals[0]
        )
    return None


def _place(events: Events, row: int) -> int | None:
    return None if events.places is None else int(events.places[row])


def _probability(solve: Solve, events: Events, options: Options, question: Any) -> Estimates | None:
    estimates = Estimates.unsolved("quadrature", len(events))
    for row, whole in enumerate(events.asked(options.complement)):
        if (answer := _one(solve, events.geometry, whole, options, _place(events, row))) is not None:
            estimates.put(np.array([row]), answer)
    return None if np.isnan(estimates.log_value).all() else estimates


def _moments(solve: Solve, events: Events, options: Options, question: Any) -> LiftedMoments:
    geometry, answer = events.geometry, EVENT_MOMENTS.unsolved(events, options)
    for row, whole in enumerate(events.formulas):
        cells = disjoint_cells(geometry, whole)
        if cells is None or any(is_curved(geometry, cell) for cell in cells):
            continue
        # A relative error in a cell's probability moves the moments by about as many standard deviations.
        weighing = options if options.fixed else options.relative(max(options.atol, options.rtol) / 8)
        if (parts := settled(solve, geometry, cells, weighing, _place(events, row))) is None:
            continue
        log_total = total(parts).log_value[0]
        shares, doubts = np.exp(parts.log_value - log_total), np.exp(_log_errors(parts) - log_total)
        if not len(kept := where(shares > 0)):
            continue
        problem = problem_of(geometry, [cells[cell] for cell in kept], _place(events, row))
        each = moments.of_problem(
            solve, problem, replace(options.tightened(0.5), budget=options.budget / len(kept))
        )
        sound = (each.worst < np.inf).all(axis=1) | (shares[kept] > _NEGLIGIBLE)
        each, kept = LiftedMoments._make(field[sound] for field in each), kept[sound]
        answer.put(np.array([row]), _mixture(each, shares[kept], doubts[kept], geometry.origin))
    return answer


def _mixture(cells: LiftedMoments, shares: Floats, doubts: Floats, origin: Floats) -> LiftedMoments:
    """`doubts` are the errors of the cells' shares."""
    start = cells.mean[shares.argmax()]  # so that a constant coordinate stays exact
    mean = np.where(np.isfinite(start), start + shares @ (cells.mean - start), shares @ cells.mean)
    offsets = cells.mean - mean
    about_mean = cells.cov + outer(offsets, offsets)
    cov = np.einsum("n,nde->de", shares, about_mean)
    varies = cov.diagonal() != 0
    mean_error = varies * (
        shares @ cells.mean_error + doubts @ np.abs(offsets) + 2 * EPSILON * np.abs(origin)
    )
    moved = outer(np.abs(offsets), varies * cells.mean_error + mean_error)
    cov_error = np.einsum("n,nde->de", shares, cells.cov_error + moved + moved.swapaxes(1, 2))
    return judged(
        origin + mean, cov, mean_error, cov_error + np.einsum("n,nde->de", doubts, np.abs(about_mean - cov))
    )


def solver(solve: Solve) -> Solver:
    return Solver(
        "quadrature",
        "disjoint cells",
        (Events,),
        needs="a region that is a few disjoint polytopes",
        probability=partial(_probability, solve),
        moments=partial(_moments, solve),
    )

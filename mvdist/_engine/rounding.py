"""Growing the errors to cover rounding in the matrix itself, which no solver sees.

Mostly the problem is solved again with noise of the rounding's size added, and the error grows by the move.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mvdist._arrays import Floats, Indices, Mask, where
from mvdist._engine import rescaling, table
from mvdist._forms.definite import has_exact_rank
from mvdist._forms.faces import least_variance
from mvdist._forms.noisy_faces import REACH, without_noisy_limits
from mvdist._forms.problem import Problem
from mvdist._forms.regions import Boxes, Ellipsoids, Polytopes
from mvdist._forms.shape import Shape
from mvdist._options import DEFAULT_BUDGET, Options
from mvdist._questions import routes
from mvdist._questions.probability import Estimates, of_problem
from mvdist._questions.running import tolerable

NOISE_MULTIPLE = 2  # of the rounding variance: once for the rounding, and once for the mending
COARSE = 1e-4  # rounding, as a share of a variance, from which even a sampler can see it in a correlation
_MAGNIFIED = 1e3  # times the noise's standard deviation, so that a loose run can see its effect
_LOOSE = {"explicit": True, "atol": 0.0, "rtol": 1e-3, "budget": DEFAULT_BUDGET / 30}
_SMOOTH = 0.25  # a greater relative move means that the region has features as fine as the noise
_STEEPEST = 10  # a bound on a relative move, over the noise's share of a standard deviation
_SMALL = math.log(1e-5)  # a greater probability has no feature as fine as the last bits of the input


def cover(estimates: Estimates, problem: Problem[Any], options: Options) -> list[int]:
    """Grow the errors in place, and return the rows whose values came from `rescaling` instead."""
    rescaled: list[int] = []
    shape, logs = problem.law.shape, estimates.log_value
    if (logs.item() if len(logs) == 1 else np.fmin.reduce(logs, initial=0.0)) < _SMALL:
        before = logs.copy()
        rescaling.recover(estimates, problem, options)
        rescaled = where(np.abs(logs - before) > 0).tolist()
        if shape.singular and type(shape) is Shape and not options.complement:
            _cover_dropped_variance(estimates, problem, options)
    if shape.relative_rounding:
        _cover_factorisation(estimates, problem, options)
    if (relaxed := without_noisy_limits(problem)) is not None:
        _cover_noisy_limits(estimates, *relaxed, options)
    if shape.rounding_variance is not None or _is_mended(problem.region):
        _cover_noise(estimates, problem, shape.rounding_variance, options)
    return rescaled


def cover_running(
    parts: Estimates,
    problem: Problem[Boxes],
    order: Indices,
    options: Options,
    solve: Callable[[Problem[Boxes], Options], Estimates],
) -> None:
    """As `cover`, for the leading parts of one box, which `solve` gives.

    Their errors only decide whether to warn, so noise that could not earn a warning gets no second run.
    """
    law, shape = problem.law, problem.law.shape
    if shape.relative_rounding:
        _cover_factorisation(parts, problem, options)
    if shape.rounding_variance is None:
        return
    if (relaxed := without_noisy_limits(problem)) is not None:
        second = solve(relaxed[1], for_a_check(options))
        _grow(parts, second, np.add(*_moves(parts, second)), options)
    sd, noise = shape.sd[law.which], shape.rounding_variance[law.which]
    shares = np.where(_is_cut(problem, sd) & (noise > 0), np.sqrt(noise) / sd, 0)[0, order]
    if not (_STEEPEST * np.maximum.accumulate(shares) * parts.value > tolerable(parts.value, options)).any():
        return
    noisy = replace(law, shape=shape.widened(NOISE_MULTIPLE * shape.rounding_variance, False))
    second = solve(
        replace(problem, law=noisy), for_a_check(options, budget=min(options.budget, DEFAULT_BUDGET))
    )
    move, move_error = _moves(parts, second)
    _grow(parts, second, np.where(move > parts.rel_error + move_error, move + move_error, 0), options)


def for_a_check(options: Options, **changes: Any) -> Options:
    """The options of a second run, which need not fit the method or the size that the caller chose."""
    return replace(options, method="auto", n_points=None, n_replicates=None, progress=False, **changes)


def _is_mended(region: object) -> bool:
    return isinstance(region, Ellipsoids) and region.rounding is not None


def _cover_noise(
    estimates: Estimates, problem: Problem[Any], rounding_variance: Floats | None, options: Options
) -> None:
    """Cover what noise of these variances (K, d) in the law, and any in an ellipsoid's matrix, could do.

    The move is at most in proportion to the noise's standard deviation, so for most boxes one cheap run under
    magnified noise settles the matter.
    """
    law, mended = problem.law, _is_mended(problem.region)

    def with_noise(rows: Indices, multiple: float, common: bool, **changes: Any) -> Estimates:
        noisy = problem.take(rows)
        if rounding_variance is not None:
            noisy.law.shape = law.shape.widened(multiple * rounding_variance, common)
        if mended:
            noisy.region = noisy.region.widened(multiple)
        noisy.places = None
        return of_problem(table.solve, noisy, for_a_check(options, **changes))

    noise = np.zeros(law.loc.shape) if rounding_variance is None else rounding_variance[law.which]
    sd = law.shape.sd[law.which]
    unsure = (estimates.rel_error < np.inf) & (noise.any(axis=1) | mended)
    bound = np.where(unsure, np.inf, 0)  # on the relative move
    if isinstance(problem.region, Boxes) and len(rows := where(unsure & ~_swamped(problem, sd, noise))):
        first = estimates.take(rows)
        move = np.add(*_moves(first, with_noise(rows, NOISE_MULTIPLE * _MAGNIFIED**2, False, **_LOOSE)))
        bound[rows] = np.where(move < _SMOOTH, (move + first.rel_error) / _MAGNIFIED, np.inf)
    unsure &= bound > estimates.rel_error
    # Independent noise moves the variances and the rank, and common noise the covariances.
    exact = estimates.std_error == 0
    coarse = ((noise > COARSE * sd**2) & (sd > 0)).any(axis=1)
    runs = [(exact, False), (~exact, False), (exact & noise.any(axis=1), True), (~exact & coarse, True)]
    solver_error = estimates.rel_error.copy()
    halved = {"atol": options.atol / 2, "rtol": options.rtol / 2}
    for chosen, common in runs:
        if not len(rows := where(chosen & unsure)):
            continue
        # Noise can spoil a structure, and no sampler would then reach the tolerance of an exact method.
        budget = min(options.budget, DEFAULT_BUDGET) if exact[rows[0]] else options.budget
        first = estimates.take(rows)
        second = with_noise(rows, NOISE_MULTIPLE, common, budget=budget, **halved)
        move, move_error = _moves(first, second)
        seen = (move > solver_error[rows] + move_error) | (move_error > 2 * solver_error[rows])
        _grow(first, second, np.where(seen, np.minimum(move + move_error, bound[rows]), 0), options)
        estimates.put(rows, first)


def _cover_dropped_variance(estimates: Estimates, problem: Problem[Any], options: Options) -> None:
    """A matrix that is singular only to rounding may really vary across its subspace, by about 1e-8.

    That counts where a region only grazes the subspace, which shows when its limits are moved out a little.
    """
    law, region, shape = problem.law, problem.region, problem.law.shape
    if not isinstance(region, Boxes | Polytopes):
        return
    has_volume = (region.lower < region.upper).all(axis=1)
    rows = where((estimates.log_value < _SMALL) & (estimates.std_error == 0) & has_volume)
    if not len(rows):
        return
    dropped = least_variance(law.dim) * shape.sd**2
    margin = REACH * region.spread(np.sqrt(dropped)[law.which])
    loosened = problem.with_limits(region.lower - margin, region.upper + margin).take(rows)
    move, _ = _moves(estimates.take(rows), of_problem(table.solve, loosened, for_a_check(options, **_LOOSE)))
    rows = rows[move > _SMOOTH]
    for member in np.unique(law.which[rows]):
        if has_exact_rank(shape.matrix[member], int(shape.rank[member])):
            rows = rows[law.which[rows] != member]
    if len(rows):
        grazing = estimates.take(rows)
        _cover_noise(grazing, problem.take(rows), dropped, options)
        estimates.put(rows, grazing)


def _cover_noisy_limits(estimates: Estimates, rows: Indices, relaxed: Problem[Any], options: Options) -> None:
    """Cover the answer in which a variance that may be only rounding is 0."""
    first, second = estimates.take(rows), of_problem(table.solve, relaxed, for_a_check(options))
    _grow(first, second, np.add(*_moves(first, second)), options)
    estimates.put(rows, first)


def _cover_factorisation(estimates: Estimates, problem: Problem[Any], options: Options) -> None:
    """A tail magnifies the rounding of a sparse factor by half its squared distance."""
    law, region = problem.law, problem.region
    depth = np.nan_to_num(-estimates.log_value, posinf=0.0)
    # A long series has a large log without any far limit.
    if isinstance(region, Boxes) and not options.complement:
        shift = 0 if law.noncentrality is None else np.abs(law.noncentrality)
        gaps = np.maximum(region.lower - law.loc, law.loc - region.upper) + shift
        depth = np.fmin(depth, (np.maximum(gaps, 0) / rescaling.face_sd(problem)).max(axis=1) ** 2 / 2)
    exact = (estimates.rel_error == 0) | np.isnan(estimates.rel_error)
    _grow(estimates, estimates, np.where(exact, 0, law.shape.relative_rounding * (1 + depth)), options)


def _swamped(problem: Problem[Boxes], sd: Floats, noise: Floats) -> Mask:
    """Boxes that cut through a coordinate which magnified noise would swamp. Their move stops growing."""
    return np.asarray((_is_cut(problem, sd) & (_MAGNIFIED * np.sqrt(noise) > sd / 4)).any(axis=1))


def _is_cut(problem: Problem[Boxes], sd: Floats) -> Mask:
    """For each row and coordinate, whether a limit is near enough to cut anything off."""
    law, box = problem.law, problem.region
    reach = REACH * sd + (0 if law.noncentrality is None else np.abs(law.noncentrality))
    return np.asarray((np.abs(box.lower - law.loc) <= reach) | (np.abs(box.upper - law.loc) <= reach))


def _moves(first: Estimates, second: Estimates) -> tuple[Floats, Floats]:
    """How far apart the values are, and the error of the second, both relative to the first."""
    ratio = np.exp(second.log_value - first.log_value)
    move = np.abs(np.expm1(second.log_value - first.log_value))
    error = np.where(ratio > 0, ratio * second.rel_error, second.error / first.value)
    # An exact 0 stays exact where the noise gives it less than any double.
    still_zero = (first.log_value == -np.inf) & (second.value + second.error == 0)
    move, error = (np.where(still_zero, 0, np.where(np.isnan(size), np.inf, size)) for size in (move, error))
    return move, np.where(second.rel_error == 0, 0, error)


def _grow(first: Estimates, second: Estimates, rel_error: Floats, options: Options) -> None:
    """Raise the errors of `first` to `rel_error`. Where that is infinite, `second` gives the absolute one."""
    error = np.where(
        rel_error < np.inf, rel_error * first.value, np.abs(second.value - first.value) + second.error
    )
    grown = (rel_error > first.rel_error) | ((rel_error == np.inf) & (error > first.error))
    first.error[grown] = np.fmin(error, 1)[grown]
    first.rel_error[grown] = rel_error[grown]
    short = first.short(options)
    short = short[grown[short]]
    first.route[short] = [routes.rounded(str(method)) for method in first.take(short).method_names()]

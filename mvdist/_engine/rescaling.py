"""Regions whose size is lost when their limits are put in standard units, so that they seem to be empty.

A width may underflow, a t's distance may overflow, and a tiny polytope's limits may round onto one point once
the mean is taken from them. In each case the probability is a power of the region's scale. So the region is
brought to a scale that doubles hold, and the answer is scaled back in logs. A wedge whose
faces pass for parallel cannot be opened in that way, and only gets an error that covers it.
"""

import math
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from mvdist._arrays import EPSILON, Floats, where
from mvdist._engine import table
from mvdist._forms.events.combinations import Combinations
from mvdist._forms.implicit.shape import Implicit
from mvdist._forms.problem import Problem
from mvdist._forms.regions import Ellipsoids, Polytopes
from mvdist._options import AIM_RELATIVE, Options
from mvdist._questions.probability import Estimates, of_problem

_UNDERFLOW = -640  # a log probability over this holds no width that has lost digits

# In standard deviations: a limit under the first makes all those under the second grow by the third.
_VANISHING, _TINY, _GROWTH = 1e-280, 1e-100, 2.0**260
# A t's region that lies past the first is shrunk by the second, which leaves it past 1e69.
_REMOTE, _SHRINKAGE = 1e250, 2.0**-600
# As shares of the terms that make up a face's standard limit: a face is near a point within the first, and is
# moved out to the second, where neither rounding nor the slope of the density counts for much.
_NEAR, _RESOLVED = 1e-11, 1e-8
_STEP = 16  # the ratio of the two scales from which the power is read
_QUICK_PROGRAM = 10_000  # entries of A, up to which a linear program is cheap beside a run that fell short


def recover(estimates: Estimates, problem: Problem[Any], options: Options) -> None:
    """Solve anew, in place, the rows of a flat problem whose regions were lost in standard units."""
    # An ellipsoid's reduction refuses what it cannot hold, and a combination has no one scale.
    if isinstance(problem.region, Ellipsoids | Combinations):
        return
    rows = where(estimates.log_value < _UNDERFLOW * np.minimum(problem.law.each_df, 1))
    for rescale in (_recover_remote,) if options.complement else (_recover_remote, _recover_narrow):
        if len(rows):
            chosen = estimates.take(rows)
            rescale(chosen, problem.take(rows), options)
            estimates.put(rows, chosen)
    if isinstance(problem.region, Polytopes) and not options.complement:
        _recover_flat(estimates, problem, options)


def _solve(problem: Problem[Any], options: Options) -> Estimates:
    estimates = of_problem(table.solve, problem, options)
    recover(estimates, problem, options)
    return estimates


def _sd(problem: Problem[Any]) -> Floats:
    shape = problem.law.shape
    sd = np.sqrt(shape.operator.rough_variances)[None] if isinstance(shape, Implicit) else shape.sd
    return sd[problem.law.which]


def face_sd(problem: Problem[Any]) -> Floats:
    """For each row and face, at least the face's standard deviation."""
    bound: Floats = problem.region.spread(_sd(problem))
    return bound


def _scaled(estimates: Estimates, log_factor: Floats, added_error: Floats | float = 0.0) -> Estimates:
    """These probabilities times a factor."""
    log_value = estimates.log_value + log_factor
    value = np.exp(log_value)
    rel_error = estimates.rel_error + added_error + 4 * EPSILON * np.abs(log_factor)
    scaled = Estimates(estimates.table.copy())
    scaled.value, scaled.log_value = value, log_value
    scaled.error, scaled.rel_error = np.fmin(value * rel_error, 1), rel_error
    scaled.std_error *= np.exp(log_factor)
    return scaled


def _recover_remote(estimates: Estimates, problem: Problem[Any], options: Options) -> None:
    """Far out, a t's probability falls as the distance to the power -df."""
    law, region = problem.law, problem.region
    if law.df == math.inf:
        return
    centre = region.heights(law.loc)
    distance = (np.maximum(region.lower - centre, centre - region.upper) / face_sd(problem)).max(axis=1)
    df = np.broadcast_to(law.each_df, len(problem))
    if len(rows := where(((-distance if options.complement else distance) > _REMOTE) & (df < math.inf))):
        nearer = problem.with_limits(_SHRINKAGE * region.lower, _SHRINKAGE * region.upper).take(rows)
        nearer.law.loc = _SHRINKAGE * nearer.law.loc
        shrunk = of_problem(table.solve, nearer, options)
        solved = shrunk.log_value != -np.inf
        estimates.put(rows[solved], _scaled(shrunk, df[rows] * math.log(_SHRINKAGE)).take(solved))


def _recover_narrow(estimates: Estimates, problem: Problem[Any], options: Options) -> None:
    """A width underflows only between limits that are tiny themselves, so those are magnified about 0."""
    limits = problem.region.lower, problem.region.upper
    if not any(((limit != 0) & (np.abs(limit) < _TINY)).any() for limit in limits):
        return  # without the variances, which an implicit covariance may find costly
    sd = face_sd(problem)
    sizes = np.array([np.where(limit == 0, np.inf, np.abs(limit) / sd) for limit in limits])
    if not len(rows := where(np.fmin.reduce(sizes, axis=(0, 2)) < _VANISHING)):
        return

    def magnified(factor: float) -> Estimates:
        grown = (
            np.where(size < _TINY, factor * limit, limit) for limit, size in zip(limits, sizes, strict=True)
        )
        return _solve(problem.with_limits(*grown).take(rows), options)

    recovered, power = _extrapolate(magnified(_GROWTH), magnified(_STEP * _GROWTH), _GROWTH)
    estimates.put(rows[power > 0], recovered.take(power > 0))


def _extrapolate(smaller: Estimates, larger: Estimates, factor: float) -> tuple[Estimates, Floats]:
    """From regions magnified by `factor` and by `_STEP` times that, their own probabilities, and the powers.

    The power is the number of directions in which a region is thin. It is NaN if the region is empty.
    """
    rise = larger.log_value - smaller.log_value
    power = np.rint(rise / math.log(_STEP))
    power[np.isinf(power)] = np.nan
    misfit = np.abs(np.expm1(rise - power * math.log(_STEP)))
    recovered = _scaled(smaller, -power * math.log(factor), misfit)
    recovered.n_evals += larger.n_evals
    return recovered, power


def _recover_flat(estimates: Estimates, problem: Problem[Polytopes], options: Options) -> None:
    """Polytopes that are flat or nearly so in standard units, but not in the caller's own numbers."""
    lower, upper = problem.region.lower, problem.region.upper
    suspect = estimates.log_value == -np.inf
    if math.prod(problem.region.matrix.shape[-2:]) <= _QUICK_PROGRAM and not options.fixed:
        suspect |= estimates.rel_error > max(options.rtol, AIM_RELATIVE)
    if not (suspect := suspect & (lower < upper).all(axis=1)).any():
        return
    terms = face_sd(problem) + problem.region.spread(np.abs(problem.law.loc))
    # One quick pass over the batch spares most empty rows a linear program each.
    if len(zeros := where(suspect & (estimates.log_value == -np.inf))):
        loosened = problem.with_limits(
            lower - _NEAR * (terms + np.abs(lower)), upper + _NEAR * (terms + np.abs(upper))
        )
        quick = replace(options, method="auto", deterministic=True, progress=False)
        bounds = of_problem(table.solve, loosened.take(zeros), quick)
        suspect[zeros] = bounds.log_value != -np.inf
    for row in where(suspect)[:, None]:
        single = problem.take(row)
        if row[0] in zeros and _has_thin_wedge(single):
            estimates.error[row] = np.fmin(bounds.value + bounds.error, 1)[zeros == row]
            estimates.rel_error[row] = np.inf
        elif (recovered := _of_thin_polytope(single, terms[row[0]], options)) is not None and (
            row[0] in zeros or recovered.rel_error < estimates.rel_error[row]
        ):
            estimates.put(row, recovered)


def _has_thin_wedge(problem: Problem[Polytopes]) -> bool:
    """Whether two faces of one row pass for parallel, though they differ by more than their last bits."""
    matrix = problem.region.matrix.reshape(problem.region.matrix.shape[-2:]) * _sd(problem)
    matrix = matrix[matrix.any(axis=1)]
    directions = matrix / matrix[np.arange(len(matrix)), np.abs(matrix).argmax(axis=1), None]
    # Sorted along one generic line, such faces are neighbours.
    heights = directions @ np.sqrt(np.arange(2, matrix.shape[1] + 2))
    order = np.abs(heights).argsort()
    directions = (directions * np.sign(heights)[:, None])[order]
    gaps = np.abs(np.diff(directions, axis=0))
    last_bits = 4 * EPSILON * np.abs(directions[1:])
    return bool(((gaps.max(axis=1) < _NEAR / 10) & (gaps > last_bits).any(axis=1)).any())


def _of_thin_polytope(problem: Problem[Polytopes], terms: Floats, options: Options) -> Estimates | None:
    """One row, magnified about its deepest point. None if the last bits of its numbers could close it."""
    region = problem.region
    matrix = region.matrix.reshape(region.matrix.shape[-2:])
    # Each side is normals @ x ≤ limits.
    normals, terms = np.vstack([-matrix, matrix]), np.tile(terms, 2)
    limits = np.concatenate([np.broadcast_to(side[0], len(matrix)) for side in (-region.lower, region.upper)])
    sides = where(np.isfinite(limits / terms))  # a huge limit can overflow, and a constant face has no terms
    point = _deepest_point(normals[sides] / terms[sides, None], limits[sides] / terms[sides])
    if point is None:
        return None
    terms += np.abs(limits)
    near = sides[np.abs(limits[sides] - normals[sides] @ point) < _NEAR * terms[sides]]
    gaps = np.array([_exact_gap(limits[side], normals[side], point) for side in near])
    last_bits = EPSILON / 2 * (np.abs(limits[near]) + np.abs(normals[near]) @ np.abs(point))
    if not gaps.any():
        return None
    factor = _RESOLVED / ((np.abs(gaps) + last_bits) / terms[near]).max()

    def with_gaps(new_gaps: Floats) -> Estimates:
        moved = limits.copy()
        moved[near] += new_gaps - gaps
        lower, upper = moved.reshape(2, 1, -1)
        return of_problem(table.solve, problem.with_limits(-lower, upper), options)

    if with_gaps(factor * (gaps - last_bits)).log_value[0] == -np.inf:
        return None
    recovered, power = _extrapolate(with_gaps(factor * gaps), with_gaps(_STEP * factor * gaps), factor)
    return recovered if power[0] > 0 else None


def _deepest_point(normals: Floats, limits: Floats) -> Floats | None:
    """The x that maximises the least of limits - normals @ x, up to 1."""
    from scipy.optimize import linprog  # slow to import, and seldom needed

    units = np.abs(normals).max(axis=0, initial=0.0)
    units[units == 0] = 1
    dim = len(units)
    with_depth = np.column_stack([normals / units, np.ones(len(limits))])
    bounds = [(None, None)] * dim + [(None, 1.0)]
    program = linprog(np.append(np.zeros(dim), -1), with_depth, limits, bounds=bounds, method="highs-ds")
    return None if program.x is None else np.asarray(program.x[:dim] / units)


def _exact_gap(limit: float, normal: Floats, point: Floats) -> float:
    """limit - normal @ point, rounded only once."""
    products = (Fraction(a) * Fraction(x) for a, x in zip(normal.tolist(), point.tolist(), strict=True))
    return float(Fraction(limit) - sum(products))

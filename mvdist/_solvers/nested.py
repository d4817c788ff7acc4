"""Moments of one normal problem of low rank, by nested tanh-sinh rules that do not cancel.

Each variable but the last runs over the quantiles of the exact sampler's proposal, so the nodes lie where
the mass does and the integrand is bounded. The last has its moments in closed form. A polytope's range is
cut at its vertices, between which the integrand is smooth.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import combinations
from typing import Any

import numpy as np
from scipy import special

from mvdist._arrays import EPSILON, Floats, Indices
from mvdist._forms.quadric import Quadric
from mvdist._forms.slabs import Slabs
from mvdist._kernels.columns import LOWER, UPPER, WIDTH
from mvdist._kernels.truncated import intervals
from mvdist._options import Options
from mvdist._parallel.tasks import cut
from mvdist._prepared import ellipsoid_tilt, tilt
from mvdist._prepared.tilt import Tilted
from mvdist._prepared.triangular import rearrange
from mvdist._questions.moments.question import MomentsQuestion
from mvdist._questions.moments.stats import Stats, outer, refined, weighted
from mvdist._questions.question import Question
from mvdist._questions.truncation import origins
from mvdist._solvers.solver import Solver

_REACH = 3.1  # of the tanh-sinh variable; the levels then come within 1e-15 of 0 and 1
_MOST_NUMBERS = 2**24
_ROUNDING = 1e-10  # in standard deviations: what the quantiles of a thin interval keep
_LEAST_SHARE = 0.03  # of the last change, as the error; these rules can slow down after a fast start
_THIN = 1e-3  # a face's width, in conditional standard deviations
_WIDEST = 1e150  # a wider face counts as open, since it may overflow at only some of a t's scales
_NUMBER_COST = 20  # nanoseconds
_MOST_SIDES = {1: math.inf, 2: 300, 3: 32}  # by rank, where there are vertices to find
_SIDES_AT_ONCE = 8  # against which every candidate vertex is checked
_MOST_RANK = 4


def _takes(form: Slabs | Quadric, options: Options, question: Question[Any]) -> bool:
    if form.df < math.inf:
        return False
    if isinstance(form, Quadric):
        return bool(form.weights.shape[1] <= _MOST_RANK)
    faces, rank = form.faces.count, form.faces.rank
    return rank <= _MOST_RANK if faces == rank else faces <= _MOST_SIDES.get(rank, 0)


@cache
def _rule(steps: int) -> tuple[Floats, Floats]:
    """Return levels in (0, 1) and their log weights, with this many to each side of ½."""
    t = np.arange(-steps, steps + 1) * (_REACH / steps)
    x = math.pi * np.sinh(t)
    logs = np.log(math.pi * np.cosh(t) * _REACH / steps) + special.log_expit(x) + special.log_expit(-x)
    return special.expit(x), logs


def _rules(
    solve: Callable[[int], Stats], size: Callable[[int], float], budget: float
) -> Iterator[Callable[[], Stats]]:
    """Yield ever finer rules within the budget. `size` gives the numbers in a rule of so many steps."""
    steps = 6
    while size(steps) <= min(_MOST_NUMBERS, budget / _NUMBER_COST) and steps < 2**14:
        yield partial(solve, steps)
        steps *= 2


def _vertices(normals: Floats, limits: Floats) -> Floats:
    """Return the first coordinate of each vertex of normals @ x ≤ limits (k, sides), sorted; inf pads."""
    sides, rank = normals.shape
    corners = np.array(list(combinations(range(sides), rank)), np.intp).reshape(-1, rank)
    corners = corners[np.abs(np.linalg.det(normals[corners])) > 1e-14]
    inverse, parts = np.linalg.inv(normals[corners]), []
    for rows in cut(len(limits), 2**20 / max(len(corners) * min(sides, _SIDES_AT_ONCE), 1)):
        bounds = limits[rows]
        points = inverse @ bounds.T[corners]
        slack = 1e-9 * np.abs(points).max(axis=1, keepdims=True)
        inside, left = np.ones((len(corners), len(bounds)), bool), np.arange(len(corners))
        for some in cut(sides, _SIDES_AT_ONCE):  # the first few rule out most corners
            inside[left] &= (normals[some] @ points[left] <= bounds.T[some] + slack[left]).all(axis=1)
            left = left[inside[left].any(axis=1)]
        parts.append(np.where(inside, points[:, 0], np.inf).T)
    firsts = np.sort(np.concatenate(parts), axis=1)
    return firsts[:, np.isfinite(firsts).any(axis=0)]


class _PolytopeRule:
    """The nested rule for one row of slabs, in the variables of its tilted triangular system."""

    def __init__(self, slabs: Slabs, system: Tilted, lead: Indices) -> None:
        self.factor, self.ends, self.bounds = system.factor[0], system.ends[0], system.bounds[0]
        self.tilts, self.mode, self.firsts = system.tilts[0], system.mode[0], system.firsts[0]
        self.lead, places = lead[None], system.order[0].argsort()[lead]
        self.to_faces = self.factor[places] / system.scale[0, places, None]
        self.origin = origins.nearest(slabs.lower, slabs.upper)[:, lead]
        at = -self.to_faces @ self.mode  # the system's own origin, which is exact for its first faces
        slots, variables = np.nonzero(places[:, None] == self.firsts)
        at[slots] = system.origin[0, variables]
        limits = slabs.lower[0, lead], slabs.upper[0, lead], slabs.width[0, lead]
        self.offset, self.panels = origins.between(at, self.origin[0], *limits), 1.0
        surplus = np.delete(self.factor, self.firsts, axis=0)
        self.surplus = np.linalg.solve(self.to_faces.T, surplus.T).T
        self.heights = np.abs(surplus) @ np.abs(self.mode)
        # A thin face's value would cancel as a sum over the variables, so it stands in for its own variable.
        self.thin = self.bounds[self.firsts, WIDTH] < _THIN
        stand_ins = np.where(self.thin[:, None], self.factor[self.firsts], np.eye(len(self.firsts)))
        self.from_values = np.linalg.solve(stand_ins.T, self.to_faces.T).T
        slots, variables = slots[self.thin[variables]], variables[self.thin[variables]]
        self.from_values[slots] = np.eye(len(self.firsts))[variables] / system.scale[0, places[slots], None]

    def _moved(
        self, k: int, eta: Floats, node: Indices, low: Floats, high: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Return what these nodes add to variable k to make its stand-in, and the limits of that."""
        if not self.thin[k]:
            return np.zeros(len(node)), low, high
        sums = (self.factor[self.firsts[k] : self.ends[k], :k] @ eta.T)[0, node]  # the bits of `_interval`
        lower, upper = self.bounds[self.firsts[k], [LOWER, UPPER]]
        low = np.where(low == lower - sums, lower, low + sums)
        return sums, low, np.where(high == upper - sums, upper, high + sums)

    def _interval(self, k: int, eta: Floats) -> tuple[Floats, Floats, Floats]:
        faces = slice(self.firsts[k], self.ends[k])
        sums, bounds = self.factor[faces, :k] @ eta.T, self.bounds[faces, :, None]
        low, high = (bounds[:, LOWER] - sums).max(axis=0), (bounds[:, UPPER] - sums).min(axis=0)
        width = np.full(len(eta), self.bounds[faces, WIDTH].min())
        return low, high, width if faces.stop == faces.start + 1 else np.minimum(width, high - low)

    def _panels(self, k: int, eta: Floats) -> tuple[Indices, Floats, Floats, Floats]:
        """Cut variable k's interval at each node where the later faces meet. Each panel names its node."""
        low, high, width = self._interval(k, eta)
        later, rank = self.firsts[k + 1], len(self.ends)
        if len(self.factor) - later == rank - k - 1 or not len(eta):
            return np.flatnonzero(width > 0), low[width > 0], high[width > 0], width[width > 0]
        sides = np.vstack([-self.factor[later:], self.factor[later:]])
        limits = np.concatenate([-self.bounds[later:, LOWER], self.bounds[later:, UPPER]])
        sides, limits = sides[limits < 1e100], limits[limits < 1e100]
        lengths = np.hypot.reduce(sides[:, k:], axis=1)
        cuts = _vertices(sides[:, k:] / lengths[:, None], (limits - eta @ sides[:, :k].T) / lengths)
        cuts = np.column_stack([low, np.clip(cuts, low[:, None], high[:, None]), high])
        uncut = (cuts[:, :-1] == low[:, None]) & (cuts[:, 1:] == high[:, None])
        widths = np.where(uncut, width[:, None], np.diff(cuts))
        node, panel = np.nonzero((widths > 0) & (width > 0)[:, None])
        return node, cuts[node, panel], cuts[node, panel + 1], widths[node, panel]

    def size(self, steps: int) -> float:
        return float(self.panels * (2 * steps + 1) ** (len(self.ends) - 1) * len(self.factor))

    def solve(self, steps: int) -> Stats:
        (levels, rule), eta, logs, last = _rule(steps), np.zeros((1, 0)), np.zeros(1), len(self.ends) - 1
        values = eta  # the variables, with the thin faces standing in
        for k in range(last):
            node, low, high, width = self._panels(k, eta)
            (sums, low, high), centre = self._moved(k, eta, node, low, high), self.tilts[k] + self.mode[k]
            mass, value = intervals.quantiles(low, high, width, centre + sums, levels)
            mass, x = mass - sums * (centre + sums / 2), value - sums[:, None]
            values = np.column_stack([values[node].repeat(len(levels), axis=0), value.ravel()])
            logs = ((logs[node] + mass)[:, None] + rule - self.tilts[k] * x).ravel()
            eta = np.column_stack([eta[node].repeat(len(levels), axis=0), x.ravel()])
        self.panels = len(eta) / len(levels) ** last
        low, high, width = self._interval(last, eta)
        inside = np.flatnonzero(width > 0)
        sums, low, high = self._moved(last, eta, inside, low[inside], high[inside])
        masses, means, variances, _ = intervals.moments(low, high, width[inside], self.mode[last] + sums)
        masses -= sums * (self.mode[last] + sums / 2)
        points = np.column_stack([values[inside], means]) @ self.from_values.T
        log_mass, shares, mean, cov = weighted(points, logs[inside] + masses)
        cov += (shares @ variances) * outer(self.to_faces[:, -1], self.to_faces[:, -1])
        log_mass -= self.mode @ self.mode / 2
        # A small polytope's size is a difference of limits, each known only to rounding.
        spread = np.sqrt(np.abs(((self.surplus @ cov) * self.surplus).sum(axis=1)))
        rounding = _ROUNDING + 2 * EPSILON * (self.heights / spread).max(initial=0)
        moments = np.array([log_mass]), (mean + self.offset)[None], cov[None]
        return Stats.of(self.lead, self.origin, *moments, rounding)


def _lead_faces(slabs: Slabs) -> Indices:
    """Choose independent faces (n, r), the thinnest first. Scaling the limits does not change them."""
    if slabs.faces.count == slabs.faces.rank:
        return np.tile(np.arange(slabs.faces.rank), (len(slabs), 1))
    width = np.where(slabs.width < _WIDEST, slabs.width, np.inf)
    thinness = np.round(np.log2(width.min(axis=1, keepdims=True) / width))
    thinness = np.nan_to_num(thinness, nan=-np.inf)
    system = rearrange(slabs, None, np.where(width < np.inf, 1e6 * 4 ** np.maximum(thinness, -8), 1e-6))
    return np.take_along_axis(system.order, tilt.first_faces(system), axis=1)


def _of_slabs(slabs: Slabs, options: Options, question: MomentsQuestion) -> Stats:
    saddle, lead = tilt.solved(slabs), _lead_faces(slabs)

    def of_row(row: int, aim: float) -> Stats | None:
        problem = _PolytopeRule(slabs.rows(np.array([row])), saddle.take(np.array([row])), lead[row])
        return refined(_rules(problem.solve, problem.size, options.capped_budget), aim, _LEAST_SHARE)

    return question.row_by_row(slabs, options, of_row)


def _ellipsoid(form: Quadric, penalty: float, steps: int) -> Stats:
    """Apply the nested rule to one ellipsoid. The axis along which the mass is thinnest comes last."""
    (levels, rule), precision = _rule(steps), 2 * penalty * form.weights[0]
    order = np.argsort(np.abs(precision * form.center[0]) / (1 + precision) ** 1.5, kind="stable")
    weights, center, precision = form.weights[0, order], form.center[0, order], precision[order]
    offset, origin = -center / (1 + precision), center * precision / (1 + precision)
    points, logs, gap = np.zeros((1, 0)), np.zeros(1), form.level - weights @ offset**2
    for j, last in enumerate(np.arange(len(order)) == len(order) - 1):
        # The later axes may go as far as the centre.
        room = (gap + weights[j + 1 :] @ offset[j + 1 :] ** 2) / weights[j]
        inside = offset[j] ** 2 + room > 0
        points, logs, gap, room = points[inside], logs[inside], gap[inside], room[inside]
        half = np.sqrt(offset[j] ** 2 + room)
        far = -offset[j] - np.copysign(half, offset[j])
        low, high = np.minimum(far, -room / far), np.maximum(far, -room / far)
        if last:
            break
        unit = math.sqrt(1 + precision[j])
        mass, x = intervals.quantiles(low * unit, high * unit, 2 * half * unit, 0 * half, levels)
        x /= unit
        by_node = x * (precision[j] * x / 2 - origin[j])
        logs = ((logs + mass - math.log(unit))[:, None] + rule + by_node).ravel()
        gap = (gap[:, None] - weights[j] * x * (2 * offset[j] + x)).ravel()
        points = np.column_stack([points.repeat(len(levels), axis=0), x.ravel()])
    masses, means, variances, _ = intervals.moments(low, high, 2 * half, np.full(len(half), -origin[-1]))
    log_mass, shares, mean, cov = weighted(np.column_stack([points, means]), logs + masses)
    cov[-1, -1] += shares @ variances
    back, log_mass = order.argsort(), log_mass - origin @ origin / 2
    mean, cov = (mean + offset)[None, back], cov[None, back[:, None], back]
    return Stats.of(np.arange(len(back))[None], form.center, np.array([log_mass]), mean, cov, _ROUNDING)


def _of_ellipsoids(quadric: Quadric, options: Options, question: MomentsQuestion) -> Stats:
    size, penalties = quadric.weights.shape[1], ellipsoid_tilt.penalties(quadric)

    def of_row(row: int, aim: float) -> Stats | None:
        rule = partial(_ellipsoid, quadric.take(np.array([row])), penalties[row])
        rules = _rules(rule, lambda steps: size * (2 * steps + 1) ** (size - 1), options.capped_budget)
        return refined(rules, aim, _LEAST_SHARE)

    return question.row_by_row(quadric, options, of_row)


def _moments(form: Slabs | Quadric, options: Options, question: MomentsQuestion) -> Stats:
    if isinstance(form, Slabs):
        return _of_slabs(form, options, question)
    return _of_ellipsoids(form, options, question)


SOLVER = Solver(
    "quadrature", "nested rules", (Slabs, Quadric), _takes, "at most four dimensions", moments=_moments
)

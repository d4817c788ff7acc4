"""Draws from a region that is made of others.

Exact draws pick a convex cover by its probability, draw in it as in any convex region, and keep the point if
it lies in the region and in no earlier cover. Where too few would be kept, a Markov chain runs on pools of a
sampler's weighted points: it moves to the next pool by the ratio of their weights, and shows one point of it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mvdist._arrays import Floats, Indices, where
from mvdist._engine import table
from mvdist._forms.events import formula
from mvdist._forms.events.form import Events, Geometry
from mvdist._forms.events.formula import Formula
from mvdist._forms.problem import Problem
from mvdist._kernels.columns import BLOCK
from mvdist._kernels.interrupt import poll
from mvdist._options import DEFAULTS, Options
from mvdist._parallel.tasks import as_slice
from mvdist._questions.draws.question import DrawsQuestion, new_key
from mvdist._questions.probability import PROBABILITY, Estimates
from mvdist._sampling import events as samplers
from mvdist._sampling.draws import TooSlow, too_slow
from mvdist._sampling.weights import effective_size
from mvdist._solvers.events import cells

# The engine's `draw` for convex regions, which comes as an argument since it calls this module
Draw = Callable[[Problem[Any], int, str, Options, list[Any]], Floats]

_MOST_COVERS = 2000
_COVER_RTOL = 1e-3  # a cover's probability is an error in the law of the draws
_COVER_SETUP = 3e6  # nanoseconds for the sampler of one cover
_AMPLE_RATE = 0.01  # of acceptance, over which a chain would gain nothing
_NUMBERS_AT_ONCE = 2**22
_POOL, _LARGEST_POOL, _WARM_UP = 8, 4096, 30  # effective points in a pool; its most points; pools passed over
ROUGH = replace(DEFAULTS.relative(0.2), budget=DEFAULTS.budget / 4)


@dataclass(slots=True)
class _Covers:
    problems: list[Problem[Any]]
    # What a point must do to be kept: lie in its own cover's cell, and in none of those before it
    terms: list[Formula]
    log_masses: Floats
    disjoint: bool = False
    samplers: dict[int, list[Any]] = field(default_factory=dict)

    def draw(
        self, draw: Callable[..., Floats], geometry: Geometry, count: int, rng: np.random.Generator
    ) -> Floats:
        """The points that are kept of `count`. `draw` takes a cover, a size, a key and the kept samplers."""
        shares = np.exp(self.log_masses - self.log_masses.max())
        sizes, parts = rng.multinomial(count, shares / shares.sum()), []
        for cover in where(sizes > 0).tolist():
            kept = self.samplers.setdefault(cover, [])
            parts.append(draw(self.problems[cover], int(sizes[cover]), new_key(rng), kept)[:, 0])
        points, owners = geometry.origin + np.vstack(parts), np.arange(len(sizes)).repeat(sizes)
        if not self.disjoint:
            values, first = geometry.values(points), np.full(count, -1)
            for cover, term in enumerate(self.terms):
                start = int(owners.searchsorted(cover))
                first[start:][(first[start:] < 0) & formula.holds(term, values[:, start:])] = cover
            points = points[first == owners]
        return rng.permutation(points)


def _single(problem: Problem[Any]) -> Problem[Any]:
    """Its one row with no batch axes, so that the engine keeps its samplers."""
    region = problem.region.select(lambda array, core: array[0])
    return Problem(
        replace(problem.law, loc=problem.law.loc[0], which=np.zeros((), np.intp), batch=()), region, ()
    )


def _covers(geometry: Geometry, whole: Formula) -> _Covers | None:
    """None if they are too many, or if their probabilities cannot be found well enough to choose by."""
    options = DEFAULTS.relative(_COVER_RTOL)
    if not geometry.curves and (terms := cells.disjoint_cells(geometry, whole)):
        parts = cells.settled(table.solve, geometry, terms, replace(options, deterministic=True))
        if parts and cells.total(parts).rel_error[0] <= _COVER_RTOL:
            problems = [_single(cells.problem_of(geometry, [cell])) for cell in terms]
            return _Covers(problems, [], parts.log_value, disjoint=True)
    if not (terms := formula.cells(whole, _MOST_COVERS, False)):
        return None
    each = replace(options, budget=5 * options.budget / len(terms))
    covers = [cells.smallest_cover(table.solve, geometry, cell, each) for cell in terms]
    parts = Estimates(np.hstack([estimate.table for _, estimate in covers]))
    if not cells.total(parts).rel_error[0] <= _COVER_RTOL:
        return None
    return _Covers(
        [_single(cover) for cover, _ in covers], list(map(formula.of_cell, terms)), parts.log_value
    )


class EventSource:
    """The draws of one formula. What it learns is kept for the next call."""

    def __init__(self, events: Events) -> None:
        self.geometry, (self.whole,) = events.geometry, events.formulas
        self.log_mass = float(table.solve(events, ROUGH, PROBABILITY).log_value[0])
        self.plain = _Covers([_single(cells.whole_space(self.geometry.law))], [self.whole], np.zeros(1))
        self.prepared: dict[str, Any] = {}

    def _rate(self, covers: _Covers) -> float:
        return float(np.exp(min(self.log_mass - np.logaddexp.reduce(covers.log_masses), 0.0)))

    def _cost(self, covers: _Covers, count: int) -> float:
        """Nanoseconds for each draw that is kept."""
        geometry, dim = self.geometry, self.geometry.law.dim
        leaves = sum(1 for term in covers.terms for _ in formula.leaves_of(term))
        each = (
            100 + 30 * dim + 0.1 * dim * (dim * (1 + len(geometry.curves)) + geometry.flat_count) + 3 * leaves
        )
        return float(np.divide(each, self._rate(covers))) + _COVER_SETUP * min(
            len(covers.problems) / count, 1
        )

    def fill(self, draw: Draw, out: Floats, question: DrawsQuestion, options: Options, row: int) -> float:
        """Write `out` (count, d). Returns the effective sample size, which is inf unless a chain ran."""

        def in_cover(cover: Problem[Any], size: int, key: int, kept: list[Any]) -> Floats:
            return draw(cover, size, "exact", replace(options, key=key, progress=False), kept)

        rng, count, covers = np.random.default_rng([options.key, row]), len(out), self.plain
        if self._cost(covers, count) * count > 10 * _COVER_SETUP:
            if "covers" not in self.prepared:
                self.prepared["covers"] = _covers(self.geometry, self.whole) or self.plain
            covers = min(covers, self.prepared["covers"], key=lambda covers: self._cost(covers, count))
        rate, faces = self._rate(covers), self.geometry.flat_count + len(self.geometry.curves)
        cost = self._cost(covers, count)
        try:
            if not cost <= question.affordable(faces, self.geometry.rank) and not rate > _AMPLE_RATE:
                raise too_slow(rate, question.total * cost, "use method='chain'")
            filled, most = 0, max(_NUMBERS_AT_ONCE // max(faces, out.shape[1]), BLOCK)
            while filled < count:
                wanted = count if covers.disjoint else min(math.ceil(1.2 * (count - filled + 3) / rate), most)
                points = covers.draw(in_cover, self.geometry, wanted, rng)[: count - filled]
                out[filled : filled + len(points)] = points
                filled += len(points)
        except TooSlow:  # here or within a cover
            if question.method == "exact":
                raise
            return self._chain(out, rng)
        return math.inf

    def _chain(self, out: Floats, rng: np.random.Generator) -> float:
        if "fitted" not in self.prepared:
            self.prepared["fitted"] = samplers.fit(table.solve, self.geometry, self.whole, ROUGH, 0)
        fitted = self.prepared["fitted"]
        pilot, dimensions = fitted.pilot.inside(fitted.need), fitted.proposal.point_dimensions
        size = min(math.ceil(_POOL * len(pilot) / max(effective_size(pilot), 1)), _LARGEST_POOL)
        step = max(_NUMBERS_AT_ONCE // 4 // (size * (dimensions + self.geometry.flat_count)), 1)
        log_weights, shown = np.empty(len(out) + _WARM_UP), np.empty((len(out) + _WARM_UP, out.shape[1]))
        for start in range(0, len(shown), step):
            poll()
            pools = min(step, len(shown) - start)
            weighted = fitted.proposal.place(
                rng.uniform(1e-16, 1, (dimensions, -(-pools * size // BLOCK) * BLOCK))
            )
            logs = weighted.inside(fitted.need)[: pools * size].reshape(pools, size)
            picked = np.arange(pools) * size + (logs + rng.gumbel(size=logs.shape)).argmax(axis=1)
            log_weights[start : start + pools] = np.logaddexp.reduce(logs, axis=1)
            shown[start : start + pools] = weighted.points[picked]
        states = _metropolis(log_weights, rng)[_WARM_UP:]
        if log_weights[states[0]] == -np.inf:
            raise ValueError(
                "no sampler found enough points of the region to draw from it; write it in fewer parts"
            )
        out[:] = shown[states]
        return float(len(states) ** 2 / np.square(np.bincount(states)).sum())


def _metropolis(log_weights: Floats, rng: np.random.Generator) -> Indices:
    """The pool that the chain is in after each has been offered."""
    states, state, logs = np.empty(len(log_weights), np.intp), 0, log_weights.tolist()
    for offer, handicap in enumerate(rng.standard_exponential(len(logs)).tolist()):
        if logs[offer] + handicap > logs[state]:
            state = offer
        states[offer] = state
    return states


class EventSlice:
    """Some rows of a batch, with a source for each, as `Slice` has for convex regions."""

    def __init__(self, draw: Draw, rows: range, problem: Problem[Any]) -> None:
        self.draw, self.rows = draw, rows
        self.sources: dict[int, EventSource] = {}
        self.unlimited: dict[int, Problem[Any]] = {}  # the rows whose region is certain
        for places, group in problem.groups():
            reduction = group.reduce()
            for members, events in reduction.parts:
                for number, place in enumerate(places[members].tolist()):
                    self.sources[rows[place]] = EventSource(events.take(np.array([number])))
            for member in where(reduction.known == 1).tolist():
                self.unlimited[rows[places[member]]] = cells.whole_space(group.law.take(np.array([member])))

    def fill(self, out: Floats, method: str, options: Options) -> Floats:
        """Write these rows of `out` (count, rows, d). Returns effective sample sizes, as `Slice` does."""
        question = DrawsQuestion(method, len(out), out.shape[0] * out.shape[1], out.shape[2])
        out[:, as_slice(self.rows)] = np.nan
        effective = [
            source.fill(self.draw, out[:, row], question, options, row)
            for row, source in self.sources.items()
        ]
        for row, problem in self.unlimited.items():
            seeded = replace(options, key=new_key(np.random.default_rng([options.key, row])))
            out[:, row] = self.draw(problem, len(out), method, seeded, [])[:, 0]
        return np.array(effective)

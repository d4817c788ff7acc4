"""A sparse precision: separation of variables that looks ahead, with resampling.

Gaussian sites stand for the limits still to come. Under them, each variable's law given the earlier ones is
a column of the factor in twisted_field.py. Its own site is divided out and its true limits applied. Whatever
that factor leaves out enters the weights, so the estimate is unbiased for any sites.

The variance of a log weight grows with d, so the points form islands that are resampled within themselves.
An island's estimate is unbiased, and nearly normal if it has several points for each unit of that variance.
Under the t each island has one S.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mvdist._arrays import Floats, lazy
from mvdist._forms.implicit.markov_field import Columns, MarkovField
from mvdist._forms.implicit.operator import Operator
from mvdist._forms.implicit.unfactored import dot
from mvdist._kernels.columns import BLOCK, LOWER, SHIFT, UPPER, WIDTH
from mvdist._kernels.sparse import factors, particles
from mvdist._options import Options
from mvdist._questions.routes import route
from mvdist._sampling import thresholds
from mvdist._sampling.points import generating_vector
from mvdist._sampling.replicates import run_size
from mvdist._sampling.sparse import scale
from mvdist._sampling.sparse.lineages import Block, History, Lineages
from mvdist._sampling.sparse.pathwise import Neighbour
from mvdist._sampling.sparse.proposal import PILOT_KEY, Proposal, Request, WeightedPoints
from mvdist._sampling.sparse.sites import Fit
from mvdist._sampling.sparse.steps import DOUBLE_COST, ENTRY_COST, Steps, kernel_rows
from mvdist._sampling.sparse.sweeps import Sweeps
from mvdist._sampling.sparse.twisted_field import TwistedField
from mvdist._sampling.weights import log_mean

ROUTE = route("lattice", "sparse look-ahead")
_POINTS_PER_VARIANCE = 6  # in an island, at least
_ISLAND_NUMBERS = 2**25  # the most draws that an island holds at once
_LARGEST = 2048  # points in an island, unless the pilot asks for more
_POINTS_FOR_ANCESTORS, _BESIDE_PATHS = 100, 512  # for each unit of variance, and at most
_STRETCH_VARIANCE = 0.1  # that the weights gain between two looks at them
_GRID_BIAS, _SINGLE_BIAS = 1e-9, 1e-7  # for each variable, from the tails that a uniform's last bit cuts off
_CACHED = 1000  # with more slots a block leaves the cache, and an entry costs twice as much
_PATHS_COST = 3e5  # nanoseconds of Python for one island's paths, which is most of the work in a small field
_LONG = 50  # a variance that takes many resamplings
_SCALES = 4  # islands in a replicate's first round under the t
_SHARP_SCALE = 0.04  # a law of log S this narrow is checked by islands, as the sites' error may exceed it


class _Island(NamedTuple):
    log_weights: Floats
    ancestors: Any
    variance: float  # about that of the log of its estimate, times its points


def _in_order(field: MarkovField, bounds: Floats) -> Floats:
    hidden = np.zeros((field.dim - len(bounds), bounds.shape[1]))
    hidden[:, [LOWER, UPPER, WIDTH]] = -np.inf, np.inf, np.inf
    return np.vstack([bounds, hidden])[field.order]


class Islands(Proposal):
    """Islands of resampled points. The arrays are in the factor's order, but for those of `Proposal`."""

    route = ROUTE

    def __init__(
        self, twist: TwistedField, bounds: Floats, df: float, request: Request, options: Options
    ) -> None:
        """The variables past those that have `bounds` are hidden. `twist` has no sites yet."""
        field = twist.field
        self.request, self.place, self.finite = request, field.place[: len(bounds)], np.isfinite(bounds.T[:2])
        bounds, variances = _in_order(field, bounds), field.rough_variances[field.order]
        prior = field.factor.diagonal
        s = twist.feasible_scale(bounds, scale.first_guess(bounds, variances, df))
        fit = Fit(twist, bounds, variances, prior**-2.0, s)
        fit, self.scales = scale.fitted(fit, df, lambda fit: np.array([fit.mean, fit.linear]), request.power)
        self.variances, twist = fit.variances()[self.place], fit.guarded_twist()
        self.origin, self.steps = ((fit.mean + bounds[:, SHIFT]) / fit.s)[self.place], Steps(twist, bounds)
        cancelled = dot(prior * fit.mean, prior * fit.mean) + abs(self.steps.constant)
        self.bias = field.rounding + _GRID_BIAS * field.dim + 1e-15 * cancelled
        matrices, slot = self.steps.matrices, self.steps.slot
        self.slots, self.vector, self.stretch = int(slot.max()) + 1, generating_vector(field.dim + 1), 16
        entries = sum(len(matrix.rows) for matrix in (*matrices, *self.steps.ties.matrices))
        self.cost = 3 * field.dim + 2 * int(self.finite.all(axis=0).sum()) + ENTRY_COST * entries
        self.cost += ENTRY_COST * entries * (self.slots > _CACHED)
        dtype = self._choose_precision(matrices, slot, options)
        self._size(options)
        if self.variance > 4 * BLOCK:  # the first pilot's estimate may then be too low by any factor
            self._pilot(self.smallest)
        if 0 < self.scales.right < _SHARP_SCALE and math.isfinite(self.log_scale):
            self._recentre()
        if request.needs_paths:
            self._prepare_lineages(fit, twist, dtype)

    def _prepare_lineages(self, fit: Fit[TwistedField], twist: TwistedField, dtype: type) -> None:
        field, sweeps = twist.field, Sweeps(fit, twist, self.steps, dtype, self.piece)
        if self.request.tangents:  # the neighbours need the room
            field.release_products()

        def neighbour(moved: tuple[Operator, Floats]) -> Neighbour:
            return Neighbour(twist.moved(moved[0]), _in_order(field, moved[1]), fit, self.steps)

        tangents, centre = [each.map(neighbour) for each in self.request.tangents], None
        if any(each.stencil.one_sided for each in tangents):
            centre = Neighbour(twist, fit.bounds, fit, self.steps)
        is_free = ~(self.finite[0] | self.finite[1])
        self.lineages = Lineages(
            self.steps, sweeps, tangents, centre, self.place, is_free, self.request.needs_population
        )
        self.given_sd = np.abs(sweeps.units)[self.place]
        again = 1 + 2 * len(tangents) * (DOUBLE_COST if dtype is np.float32 else 1)
        self.cost += ((again * self.cost + sweeps.cost) * BLOCK + _PATHS_COST) / self.piece

    def _pilot(self, count: int) -> None:
        """Sets the weights' unit and their variance."""
        s, log_weight, _ = self.scales.draw(np.array(self.scales.peak))
        table, constant = self._table(s)
        island = self._island(table, PILOT_KEY, 0, count)
        self.log_scale = log_mean(island.log_weights) + constant + float(log_weight)
        self.variance = island.variance

    def _choose_precision(self, matrices: list[Columns], slot: Any, options: Options) -> type:
        """float32 lanes, if they move the log weights by far less than the error that the run will have."""
        table = self._table(np.exp(np.array(self.scales.mode)))[0]
        double, single = (
            kernel_rows(matrices, dtype, slot, self.steps.ties) for dtype in (np.float64, np.float32)
        )
        exact, rounded = (
            particles.run(rows, rest, self.slots, table, self.vector, PILOT_KEY, 0, BLOCK, len(table))[0]
            for rows, rest in (double, single)
        )
        change = rounded - exact
        if self.steps.ties.dependent:  # many points then have no weight, and a draw needs all its digits
            change = change[exact > -np.inf]
            change = np.array([np.inf]) if self.request.draws or len(change) < BLOCK // 8 else change
        bias = float(abs(change.mean()) + 3 * change.std() / math.sqrt(len(change)))
        bias += _SINGLE_BIAS * len(table)
        self.rows = single if bias < 1 else double
        self._pilot(2 * BLOCK)
        room = math.sqrt(self.variance / math.prod(run_size(self.sampler(False), options)))
        if not options.complement:
            room = max(room, float(options.allowed(np.array(min(self.log_scale, 0.0)))))
        if min(room, 1) > thresholds.SINGLE_MARGIN * bias:
            self.bias += bias
            return np.float32
        self.rows, self.cost = double, DOUBLE_COST * self.cost
        return np.float64

    def _size(self, options: Options) -> None:
        """Set the islands' sizes, and the steps between looks at the weights, from the pilot's variance."""
        variance = self.variance if self.variance > 1e-9 else 1e-9
        self.stretch = 4 * int(min(max(_STRETCH_VARIANCE * len(self.steps.bounds) / variance / 4, 1), 32))
        scales = 1 if self.scales.df == math.inf else _SCALES
        most = min(run_size(self.sampler(False), options)[1] // scales, _ISLAND_NUMBERS // self.slots)
        needed = _POINTS_PER_VARIANCE * variance / math.sqrt(scales)
        # Only a block of an island's paths is swept, so for means more islands are better than larger ones.
        # But the block should have many ancestors, and beside its paths a few more points cost little.
        if self.request.needs_paths:
            needed = max(needed, min(_POINTS_FOR_ANCESTORS * variance, _BESIDE_PATHS))
        largest = needed if self.request.needs_paths else max(needed, _LARGEST)
        needed = largest if options.fixed and scales == 1 else needed
        self.smallest = BLOCK
        while self.piece < largest and 2 * self.piece <= most:
            self.piece *= 2
            self.smallest *= 2 if self.smallest < needed else 1
        self.piece = self.smallest if self.request.draws else self.piece
        self.first = self.smallest * scales

    def _islands(self, start: int, stop: int) -> Iterator[tuple[int, int]]:
        """The first point and the size of those that begin in this range.

        They grow with the run, since the pilot does not see all of the variance. Under the t they grow more
        slowly, so that each doubling of the run has a finer rule for S.
        """
        first = start - start % self.piece
        while first < stop:
            doublings = max(first // self.first, 1).bit_length() - 1
            size = min(
                self.smallest << (doublings if self.scales.df == math.inf else doublings // 2), self.piece
            )
            if first >= start:
                yield first, size
            first += size

    def _recentre(self) -> None:
        """Move the proposal for S to where a pair of islands on either side puts the mode."""
        scales = self.scales
        spread = 0.53 * (scales.left + scales.right)  # a normal's deviation, for such a logistic
        for _ in range(4):
            s, log_weights, logs = scales.draw(np.array([0.12, 0.88]))
            for side in range(2):
                table, constant = self._table(s[side])
                log_weights[side] += constant + log_mean(self._island(table, PILOT_KEY, 0, self.smallest)[0])
            move = spread**2 * (log_weights[1] - log_weights[0]) / (logs[1] - logs[0])
            if not 0.4 * spread < abs(move) < math.inf:
                break
            scales.mode += float(np.clip(move, -10 * spread, 10 * spread))

    def rough_error(self, totals: Floats, quantile: float) -> float:
        """A relative error where islands were too small for their weights to be trusted, or inf.

        Over many resamplings an island's log estimate is normal, and too low by half its variance.
        """
        if self.variance < _LONG or len(totals) < 4 or not totals.min() > 0:
            return math.inf
        spread = max(float(np.log(totals).std(ddof=1)), math.sqrt(self.variance / self.piece), 0.5)
        return math.expm1(min(2 * spread * (spread + quantile), 690))

    def _table(self, s: Floats) -> tuple[Floats, float]:
        return self.steps.table(s, *self.scales.mean_at(s))

    @lazy
    def _normal_table(self) -> tuple[Floats, float]:
        return self._table(np.array(1.0))

    def _vector(self, key: int) -> Any:
        """A block has few distinct components, and two neighbours that share one get noisy variances.

        So for those each replicate deals them out anew.
        """
        return np.random.default_rng(key).permutation(self.vector) if self.request.statistics else self.vector

    def _island(self, table: Floats, key: int, start: int, count: int, history: Any = None) -> _Island:
        (rows, rest), vector = self.rows, self._vector(key)
        return _Island(
            *particles.run(rows, rest, self.slots, table, vector, key, start, count, self.stretch, history)
        )

    def points(self, key: int, start: int, stop: int) -> Iterator[WeightedPoints]:
        for first, size in self._islands(start, stop):
            s, log_weight, log_s = np.array(1.0), np.array(0.0), np.array(0.0)
            if self.scales.df == math.inf:
                table, constant = self._normal_table
            else:
                uniform = factors.uniforms(self.vector[:1], key, first // size, 1)[0, 0, 0]
                s, log_weight, log_s = self.scales.draw(uniform)
                table, constant = self._table(s)
            history: History | None = [] if self.request.needs_paths else None
            island = self._island(table, key, first, size if stop >= BLOCK else stop, history)
            weights = self.relative(island.log_weights + constant + log_weight)
            by_ancestor = np.bincount(island.ancestors, weights).astype(float)
            if history is None or not weights.any():
                yield WeightedPoints(by_ancestor, log_s, None, np.empty(0), None)
                continue
            block = Block.of(weights, island.ancestors, history, len(table), self._vector(key), key, first)
            yield WeightedPoints(
                by_ancestor, log_s, *self.lineages.sums(block, table, s, self.scales.mean_at(s))
            )

"""At least k of m coordinates, when they are independent or have a few factors: every k from one grid.

Given the factor and the t's scale S, the law of the count is a convolution of positive terms. The trapezoid
rule averages it over both. The integrand is at most the density of those two, which says how far the grid
must reach, and its log bends by at most 1 + Σ λ² / (1 - λ²) along the factor, which says how fine it must be.
The error is the change from a grid half as fine. A second and a third factor get outer grids.

Range: any m, loadings of either sign, both tails, past underflow.
Weakness: a node costs m min(k, m - k) operations, a loading near 1 needs many nodes, and each
further factor multiplies them.
"""

import itertools
import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from mvdist._arrays import EPSILON, Floats, Indices, where
from mvdist._forms.events.form import Events, Geometry
from mvdist._forms.events.formula import Formula, Gate, Leaf
from mvdist._kernels.columns import BLOCK
from mvdist._kernels.formulas import counts as kernel
from mvdist._options import Options
from mvdist._prepared import patterns
from mvdist._prepared.few_factors import few_factors
from mvdist._questions.probability import Estimates
from mvdist._questions.routes import route
from mvdist._scale import mixture_vector
from mvdist._solvers.events.cells import sampled_cost
from mvdist._solvers.over_scale import tolerance
from mvdist._solvers.solver import Solver

ROUTE = route("quadrature", "counts under one factor")
SEVERAL = route("quadrature", "counts under a few factors")
_STEP = 0.5  # of the narrowest peak's standard deviation
_LEAST_GAP = 1e-6  # of 1 - λ²
_FIRST_DEPTH = 20.0  # the grid is first laid out for probabilities down to exp(-this)
_BUDGETS = 10  # where the grid is slow, as for thousands of coordinates, the sampler is far slower
_CALL_COST = 4e4  # nanoseconds for each node of the further factors, apart from the kernel's work
_OUT_OF_REACH = -1e5  # a log probability; the kernel cannot tell those far below it from 0


class _OverBudget(Exception):
    pass


@dataclass(slots=True)
class _Grid:
    """The tails of one count, for some k. A tail is P(count ≥ k), or P(count < k) if `below`."""

    lower: Floats  # (m,), in standard units
    upper: Floats
    width: Floats
    shift: Floats
    inside: NDArray[np.uint8]  # whether a coordinate counts within its limits, or beyond them
    loadings: Floats  # (m, factors), with the strongest factor first
    df: float
    needs: Indices
    below: bool
    budget: float
    in_logs: bool = False
    nodes: int = 0

    @property
    def unique(self) -> Floats:
        return np.asarray(1 - np.square(self.loadings).sum(axis=1))

    @property
    def steps(self) -> Floats:
        return np.asarray(_STEP / np.sqrt(1 + (1 / self.unique) @ np.square(self.loadings)))

    @property
    def node_cost(self) -> float:
        return float(len(self.lower) * (8 + self.needs.max() * (2.5 if self.in_logs else 0.15)))

    def least_cost(self, rtol: float) -> float:
        """About the nanoseconds that the first grid takes."""
        first, *others = 2 * math.sqrt(2 * (_FIRST_DEPTH + 5 - math.log(rtol))) / self.steps
        scales = 1 if self.df == math.inf else mixture_vector.FEWEST_NODES
        return float(scales * math.prod(others) * (_CALL_COST + (first + BLOCK / 2) * self.node_cost) / 2)

    def given_scale(self, lower: Floats, upper: Floats, width: Floats, depth: float) -> Floats:
        """(2, k): the log tails of a normal problem, on the whole grid of the factors and on half of it."""
        (step, *steps), first, others = self.steps, self.loadings[:, 0], self.loadings[:, 1:]
        sd = np.sqrt(1 - np.square(others).sum(axis=1))
        total = np.full((2, len(self.needs)), -np.inf)
        reaches = (math.ceil(math.sqrt(2 * depth) / each) for each in steps)
        for node in itertools.product(*(range(-reach, reach + 1) for reach in reaches)):
            values = np.multiply(node, steps)
            if (fall := values @ values / 2) >= depth:
                continue
            self.budget -= _CALL_COST * bool(node)
            limits = np.array([lower - others @ values, upper - others @ values, width]) / sd
            tails = self.given_others(limits, first / sd, step, depth - fall)
            tails += np.log(np.divide(steps, math.sqrt(2 * math.pi))).sum() - fall
            tails[1] += -math.inf if any(index % 2 for index in node) else len(node) * math.log(2)
            total = np.logaddexp(total, tails)
        return total

    def given_others(self, limits: Floats, loadings: Floats, step: float, depth: float) -> Floats:
        """The same under one factor, for lower and upper limits and widths (3, m)."""
        half = math.ceil(math.sqrt(2 * depth) / step) if loadings.any() else 0
        size, top = -(-(2 * half + 1) // BLOCK) * BLOCK, int(self.needs.max())
        self.budget -= size * self.node_cost
        if self.budget < 0:
            raise _OverBudget
        factors = step * np.arange(-size / 2, size / 2, dtype=np.float64)
        log_weights = math.log(step / math.sqrt(2 * math.pi)) - factors**2 / 2
        if not half:
            log_weights[:] = -math.log(size)
        self.nodes += 2 * half + 1
        nodes = factors.reshape(-1, BLOCK), log_weights.reshape(-1, BLOCK)
        lower, upper, width = limits
        masses = kernel.log_masses(lower, upper, width, self.inside, loadings, *nodes, top, self.in_logs)
        masses = np.array([np.logaddexp(*masses), masses[0] + math.log(2)])
        if self.below:
            return np.asarray(np.logaddexp.accumulate(masses, axis=1)[:, self.needs - 1])
        return np.asarray(np.logaddexp.accumulate(masses[:, ::-1], axis=1)[:, top - self.needs])

    def to_depth(self, depth: float, rtol: float) -> tuple[Floats, Floats]:
        """The log tails and their relative errors, leaving out where the density is under exp(-depth)."""

        def at_scale(s: float, log_density: float) -> Floats:
            limits = self.lower * s - self.shift, self.upper * s - self.shift, self.width * s
            fine, coarse = self.given_scale(*limits, max(depth + min(log_density, 0), 1))
            # The factors' error is judged after the mean over S, in which much of it cancels.
            return np.array([fine, np.full(len(fine), -np.inf), coarse])

        if self.df == math.inf:
            logs, errors, coarse = at_scale(1, 0)
        else:
            limits = np.abs([self.lower, self.upper])
            farthest = limits[limits < np.inf].max(initial=0) * (1 + np.abs(self.shift).max())
            logs, errors, coarse = mixture_vector.over_scale(at_scale, self.df, farthest, rtol, depth)
        return logs, np.exp(errors - logs) + np.abs(np.expm1(coarse - logs))

    def tails(self, rtol: float) -> tuple[Floats, Floats]:
        margin, least = 5 - math.log(rtol), -_FIRST_DEPTH
        while True:
            depth, before, node_cost = margin - least, self.budget, self.node_cost
            logs, errors = self.to_depth(depth, rtol)
            if not self.in_logs and logs.min() < math.log(kernel.LEAST_PLAIN):
                self.in_logs = True
            elif (
                logs.min() >= least
                or (self.df == math.inf and not self.loadings.any())
                or least <= _OUT_OF_REACH
            ):
                break
            else:  # a deeper grid can only raise a tail, and may raise it far
                least = max(logs.min() - 1, 4 * least)
            growth = ((margin - least) / depth) ** (self.loadings.shape[1] / 2) * self.node_cost / node_cost
            if self.loadings.shape[1] > 1 and 1.5 * growth * (before - self.budget) > self.budget:
                logs[logs < math.log(kernel.LEAST_PLAIN)] = -np.inf  # the rest keep their honest errors
                break
        rounding = EPSILON * (16 * self.lower.size + 8 * np.abs(logs)) / self.unique.min()
        left_out = 4 * np.exp(-depth - logs) if self.df < math.inf or self.loadings.any() else 0
        left_out *= depth ** ((self.loadings.shape[1] - 1) / 2)
        errors = np.where(logs > _OUT_OF_REACH, errors + rounding + left_out, np.inf)
        return np.minimum(logs, 0), errors


def _loadings(geometry: Geometry, leaves: tuple[Leaf, ...]) -> Floats | None:
    """(m, factors), turned so that the factors bend the integrand separately."""
    chosen = np.array([leaf.face for leaf in leaves], np.intp)
    if chosen.max() >= geometry.flat_count or len(np.unique(chosen)) < len(chosen):
        return None
    if len(chosen) > geometry.law.shape.root.shape[-1]:
        return None
    structure = patterns.classify(faces := geometry.faces(chosen))
    if structure is not None and structure.kinds[0] == patterns.DIAGONAL:
        return np.zeros((len(chosen), 1))
    if structure is not None and structure.kinds[0] == patterns.FACTOR:
        loadings = np.array(structure.values[0])[:, None]
    elif (several := few_factors(faces.corr[0])) is None:
        return None
    else:
        loadings = several
    if (unique := 1 - np.square(loadings).sum(axis=1, keepdims=True)).min() <= _LEAST_GAP:
        return None
    return np.asarray(loadings @ np.linalg.svd(loadings / np.sqrt(unique), full_matrices=False)[2].T)


def _grid(
    geometry: Geometry, leaves: tuple[Leaf, ...], loadings: Floats, needs: Indices, budget: float
) -> _Grid:
    """It counts the leaves that fail, if that needs fewer counts to be told apart."""
    faces, lower, upper, inside = (np.array(column) for column in zip(*leaves, strict=True))
    width = (upper - lower) / geometry.sd[faces]
    below = len(leaves) + 1 - needs.min() < needs.max()
    return _Grid(
        geometry.standardised(faces, lower),
        geometry.standardised(faces, upper),
        width,
        geometry.shifts[faces],
        (inside != below).view(np.uint8),
        loadings,
        geometry.law.df,
        len(leaves) + 1 - needs if below else needs,
        bool(below),
        budget,
    )


def counts_among(formulas: list[Formula]) -> dict[tuple[Leaf, ...], list[int]]:
    """For each set of leaves, the rows that ask for at least some number of them."""
    groups = defaultdict(list)
    for row, whole in enumerate(formulas):
        if isinstance(whole, Gate) and whole.is_count:
            groups[cast("tuple[Leaf, ...]", whole.children)].append(row)
    return groups


def _probability(events: Events, options: Options, question: Any) -> Estimates | None:
    formulas, estimates = events.asked(options.complement), Estimates.unsolved("quadrature", len(events))
    for leaves, rows in counts_among(formulas).items():
        if (loadings := _loadings(events.geometry, leaves)) is None:
            continue
        needs = np.array([cast(Gate, formulas[row]).need for row in rows])
        grid = _grid(events.geometry, leaves, loadings, needs, _BUDGETS * options.capped_budget)
        is_one = loadings.shape[1] == 1
        if not is_one:
            grid.budget = min(grid.budget, sampled_cost(options) * len(needs))
        if not is_one and 1.5 * grid.least_cost(tolerance(options)) > grid.budget:
            continue
        try:
            logs, errors = grid.tails(tolerance(options))
        except _OverBudget:
            continue
        if len(solved := where(errors < np.inf)):
            found = Estimates.from_logs(
                ROUTE if is_one else SEVERAL, logs[solved], errors[solved], grid.nodes
            )
            estimates.put(np.array(rows)[solved], found)
    return None if np.isnan(estimates.log_value).all() else estimates


SOLVER = Solver(
    "quadrature",
    "counts under one factor",
    (Events,),
    needs="a count of coordinates that have up to three factors",
    probability=_probability,
)

"""Means over a box: the slopes of its log probability, and the mean of the truncated law."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from mvdist._arrays import EPSILON, Floats, Indices
from mvdist._forms.implicit.box import ImplicitBox
from mvdist._kernels.columns import AT_BOTH, AT_LOWER, AT_SHIFT, AT_UPPER, MEAN
from mvdist._kernels.integrate1d import scale_nodes
from mvdist._options import Options
from mvdist._questions.probability import Estimates
from mvdist._sampling.ratios import Ratios
from mvdist._sampling.refinement import Verdict
from mvdist._sampling.replicates import Run
from mvdist._sampling.sparse import sampled
from mvdist._sampling.sparse.proposal import Proposal, Request
from mvdist._solvers import implicit

_SINGLE = 1e-6  # the rounding of float32 lanes
_FAR_SCORE = 5  # the slope of a limit's log chance by its log variance, where points begin to miss it
_FEW_POINTS = 0.25  # a slope whose noise is this share of it rests on a few points, and may be far too small


class Means(NamedTuple):
    estimates: Estimates  # of the probability, in one row
    values: Floats  # (k, d): the edges that were requested, and then any statistic
    errors: Floats
    by_df: Floats  # the slope of log P, and its error
    sd: Floats  # about those of the truncated law
    by_parameters: Floats  # (2, p): the slopes, and their errors
    origin: Floats  # the proposal's


class Aim(NamedTuple):
    """A smaller error than the one required, which is pursued only for a while."""

    excess: float = math.inf
    work: float = 0.0  # nanoseconds


_NO_AIM = Aim()


def means(
    box: ImplicitBox, request: Request, options: Options, excess: Callable[[Means], float], aim: Aim = _NO_AIM
) -> Means:
    """Run one row until its probability meets `options`, and `excess`, errors over theirs, is under 1."""
    wanted, is_plain = request.edges, not request.needs_population
    boxes = [box, *(moved for tangent in box.tangents for moved in (tangent.near, tangent.far))]
    if (
        box.df < math.inf and is_plain and all(each.is_cone(0) for each in boxes)
    ):  # S is then independent of it
        half = box.df / 2
        up, down = special.poch(half, 0.5) / math.sqrt(half), math.inf
        if box.df > 1:
            down = math.sqrt(half) / float(special.poch(half - 0.5, 0.5))
        moments = np.array([[down if edge == MEAN else 1 if edge == AT_SHIFT else up] for edge in wanted])

        def scaled(normal: Means) -> Means:
            return normal._replace(values=normal.values * moments, errors=normal.errors * moments)

        normal_box = replace(box, df=math.inf)
        return scaled(
            means(normal_box, request._replace(power=0), options, lambda normal: excess(scaled(normal)), aim)
        )
    if implicit.is_independent(box) and is_plain and not box.tangents:
        return _independent(box, wanted, options)
    proposal = sampled.propose(box, box.df, request, options)
    if proposal is None:
        nothing = np.full((len(wanted) + request.statistics, box.operator.dim), np.nan)
        slopes = np.full((2, 1 + len(box.tangents)), np.nan)
        return Means(
            Estimates.unsolved("lattice", 1),
            nothing,
            nothing,
            slopes[:, 0],
            nothing[0],
            slopes[:, 1:],
            nothing[0],
        )
    run = Run(proposal.sampler(options.complement), options, box.places)
    edges = _Edges(run, proposal, box, excess, aim.excess)
    edges.settle(edges.run_rows, aim.work / proposal.cost / run.replicates)
    return edges.as_means(*edges.finish())._replace(estimates=sampled.finish(run, proposal))


class _Edges(Ratios):
    """The means of all that a proposal sums."""

    def __init__(
        self, run: Run, proposal: Proposal, box: ImplicitBox, excess: Callable[[Means], float], aim: float
    ) -> None:
        self.excess_of, self.origin, request = excess, proposal.origin, proposal.request
        self.sd, self.aim, self.edges = proposal.sd, aim, request.edges
        # Where the sampler has no rare feature of its own, a limit that hardly binds is one for its slope.
        by_limits = request.edges[:2] == (AT_LOWER, AT_UPPER) and not proposal.feature
        self.binding = _binding_chances(box, proposal) if by_limits else None
        spans = [self.sd if edge == MEAN else proposal.steepest(edge) for edge in request.edges]
        spans += [np.ones(len(self.sd))] * request.statistics
        self.end, self.truncation = np.size(spans), np.array([each.truncation for each in request.tangents])
        self.rounding = np.array([each.stencil.gain * each.near[0].rounding for each in request.tangents])
        spans_in_line = np.concatenate([*spans, [_FAR_SCORE * each.speed for each in request.tangents], [0]])
        self.is_mean = np.zeros(len(spans_in_line), bool)
        self.is_mean[: len(request.edges) * len(self.sd)] = np.repeat(
            np.equal(request.edges, MEAN), len(self.sd)
        )
        super().__init__(run, run.options, spans_in_line)

    def as_means(self, values: Floats, errors: Floats) -> Means:
        edges, edge_errors = (flat[0, : self.end].reshape(-1, len(self.sd)) for flat in (values, errors))
        slopes = np.array([values[0, self.end :], errors[0, self.end :]])
        slopes[1, :-1] += self.truncation * np.abs(slopes[0, :-1]) + self.rounding
        return Means(
            self.run.estimates, edges, edge_errors, slopes[:, -1], self.sd, slopes[:, :-1], self.origin
        )

    def bias(self, values: Floats, rows: Indices) -> Floats:
        """A mean is summed from a point among the mass, so a thin slab or a far tail keeps its digits."""
        sizes = np.abs(values)
        of_a_mean = _SINGLE * np.minimum(sizes, self.spans) + 16 * EPSILON * sizes
        return np.asarray(np.where(self.is_mean, of_a_mean, _SINGLE * sizes) + 1e-8 * self.spans)

    def unseen(self, values: Floats, noise: Floats, escape: Floats, rows: Indices) -> Floats:
        if self.binding is None:
            return super().unseen(values, noise, escape, rows)
        is_doubtful = (noise >= _FEW_POINTS * np.abs(values))[0, : self.binding.size].reshape(2, -1)
        lower, upper = is_doubtful * np.minimum(self.binding, escape)
        by_edge = {AT_LOWER: lower, AT_UPPER: upper, AT_BOTH: lower + upper, AT_SHIFT: lower + upper}
        chances = np.concatenate([by_edge[edge] for edge in self.edges])
        # A parameter may move only the variable of such a limit.
        return np.pad(chances, (0, values.shape[1] - len(chances)), "maximum")

    def judge(self, rows: Indices) -> Verdict:
        return super().judge(rows)._replace(aim=self.aim)

    def worst(self, values: Floats, errors: Floats) -> Floats:
        return np.array([self.excess_of(self.as_means(values, errors))])


def _binding_chances(box: ImplicitBox, proposal: Proposal) -> Floats:
    """(2, d): about the most chance that a variable comes near its lower and its upper limit.

    Cutting a normal to a box makes no tail heavier, so Chernoff's bound holds about the new mean, with the
    old variance. A t's is the mean of that over S.
    """
    distances = (np.concatenate([box.lower, box.upper]) - proposal.origin) * math.exp(proposal.scales.mode)
    squares = distances**2 / box.operator.rough_variances
    chances: Floats = np.exp(-(squares if box.df == math.inf else box.df * np.log1p(squares / box.df)) / 2)
    return chances


def _independent(box: ImplicitBox, wanted: tuple[int, ...], options: Options) -> Means:
    """Independent variables have closed forms."""
    sd, shift = np.sqrt(box.operator.variances), 0 if box.shift is None else box.shift
    lower, upper, width = (box.lower - shift) / sd, (box.upper - shift) / sd, box.width / sd
    logs = scale_nodes.log_marginals(lower, upper, width, False) + math.log(2 * math.pi) / 2
    below, above = -np.exp(-(lower**2) / 2 - logs), np.exp(-(upper**2) / 2 - logs)
    middle = np.nan_to_num(lower + upper, nan=0.0) / 2
    both = np.where(middle > 0, below, above) * -np.expm1(
        -np.nan_to_num(width * np.abs(middle), nan=0.0, posinf=np.inf)
    )
    values = np.vstack([below / sd, above / sd, both / sd, both / sd, shift - both * sd])[list(wanted)]
    errors = 8 * EPSILON * (4 - np.minimum(logs, 0)) * np.abs(values)
    spread = sd * np.minimum(width / math.sqrt(12), 1 / np.hypot(1, both))[0]
    return Means(
        implicit.integrate(box, options),
        values,
        errors,
        np.zeros(2),
        spread,
        np.empty((2, 0)),
        np.zeros(len(sd)),
    )

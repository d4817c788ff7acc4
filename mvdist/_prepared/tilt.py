"""Proposals with bounded weights for any slabs, measured from the saddle of the minimax tilt (Botev, 2017).

Write the faces as L y, and draw each y_k from N(tilt_k, 1) within its limits. The log weight is concave in
y and S together, so it lies under its tangent at any point. The tilts are solved for backwards, to make that
tangent flat in y at the origin. The bound thus holds wherever the origin is, and is least at the saddle.
Its slope in S goes into S's proposal. A face that is not its variable's first enters as a Lagrange term.

The kernels work in η = y - S drift + L⁻¹ shift, which is 0 at the origin for every S.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from mvdist._arrays import Floats, Indices, Mask, where
from mvdist._forms.slabs import Slabs
from mvdist._kernels.columns import LOWER, SHIFT, UPPER
from mvdist._kernels.truncated import proposals as kernel
from mvdist._prepared import active_faces, barrier, saddle
from mvdist._prepared.saddle import Saddle
from mvdist._prepared.shared import shared
from mvdist._prepared.triangular import Triangular, at_scale, rearrange
from mvdist._questions.draws.proposals import STEP_COST, Proposals, scale_envelope
from mvdist._questions.truncation import origins

_MISPLACED = 1e3  # the precision that a face's limits add, over that of a face which is drawn before it


class Tilted(NamedTuple):
    """Face i reads bounds[i, 0] S ≤ factor[i] @ η + bounds[i, 2] ≤ bounds[i, 1] S."""

    factor: Floats  # (n, m, r)
    bounds: Floats  # (n, m, 4)
    ends: Indices  # (n, r)
    order: Indices  # (n, m), as in Triangular
    scale: Floats
    firsts: Indices  # (n, r): each variable's first face
    origin: Floats  # (n, r): those faces' values, in the slabs' units
    s: Floats  # (n,): S at the saddle
    mode: Floats  # (n, r): the prior's mean of η there
    drift: Floats  # how fast that falls with S
    tilts: Floats
    peak: Floats  # (n,): the bound on the log weight, less -|mode|² / 2
    scales: Floats  # (n, 3): S's envelope
    solved: Mask  # (n,): whether the origin is the saddle of all the faces

    def take(self, rows: Indices) -> "Tilted":
        return Tilted._make(field[rows] for field in self)

    def sides(self, df: float) -> barrier.Constraints:
        """The constraints of the first row."""
        return barrier.Constraints.of(
            self.factor[0], self.bounds[0], self.mode[0], self.drift[0], self.s[0], df
        )

    def copy(self) -> "Tilted":
        return Tilted._make(field.copy() for field in self)

    def plain_bounds(self) -> Floats:
        """The bounds for a standard normal y in place of η, which is y + mode - (S - s) drift."""
        vectors = np.stack([self.drift, self.drift, self.mode + self.s[:, None] * self.drift], axis=2)
        bounds = self.bounds.copy()
        bounds[..., [LOWER, UPPER, SHIFT]] += self.factor @ vectors
        return bounds

    def improve(self, rows: Indices, other: "Tilted", df: float) -> None:
        """Take the other's proposals for these rows wherever their bound is lower. Call it on a copy."""
        better = other.log_bound(df) < self.log_bound(df)[rows]
        for field, values in zip(self, other, strict=True):
            field[rows[better]] = values[better]

    @property
    def lead(self) -> Indices:
        """(n, r): where each variable's first face stands in the slabs."""
        return np.take_along_axis(self.order, self.firsts, axis=1)

    def log_bound(self, df: float) -> Floats:
        """The bound on each row's log weight, up to a constant of the problem."""
        bound: Floats = self.peak - (self.mode**2).sum(axis=1) / 2
        if df < math.inf:
            mode, _, linear = self.scales.T
            bound += df * (np.log(mode) - mode**2 / 2) + linear * (mode - self.s)
        return np.where(np.isnan(bound), np.inf, bound)

    def proposals(self, df: float) -> Proposals:
        """The kernel's proposals, with the lead faces in ascending order."""
        (_, faces, rank), lead = self.factor.shape, self.lead
        order = lead.argsort(axis=1)
        units = 1 / np.take_along_axis(self.scale, self.firsts, axis=1)
        means = np.zeros((len(lead), kernel.SITE + 1, rank))
        means[:, kernel.TILT], means[:, kernel.CENTRE] = self.tilts, self.tilts + self.mode
        means[:, kernel.DRIFT], means[:, kernel.UNIT] = self.drift, units
        heads = np.zeros((len(lead), kernel.CURVE + 1))
        heads[:, kernel.BOUND], heads[:, kernel.LIKELY] = self.peak, self.s
        if df < math.inf:
            heads[:, kernel.SLOPE] = self.scales[:, 2] - (self.mode * self.drift).sum(axis=1)
            heads[:, kernel.CURVE] = (self.drift**2).sum(axis=1) / 2
        arrays = self.scales, self.factor, self.bounds, self.ends, order.argsort(axis=1), means, heads
        cost = STEP_COST * (rank + 2 * (df < math.inf)) + faces + (faces - rank / 2) * rank / 12
        lead, origin = np.sort(lead), np.take_along_axis(self.origin, order, axis=1)
        return Proposals(partial(kernel.Tilt, df), arrays, lead, origin, cost)


@shared
def tilted(slabs: Slabs) -> Tilted:
    """The proposals with the lowest bound among those that are quick to find."""
    first = saddle.of_all_faces(slabs)
    best = _at_saddle(slabs, first)
    if slabs.faces.count == slabs.faces.rank:
        # A face that is tight alone may be idle beside the others. Drawn first, it ranges far too widely.
        holds = 1 + first.standard_precisions
        is_misplaced = holds > _MISPLACED * np.minimum.accumulate(holds, axis=1)
        if len(rows := np.flatnonzero(is_misplaced.any(axis=1))):
            misplaced, best = slabs.subset(rows), best.copy()
            best.improve(rows, _at_saddle(misplaced, saddle.of_active_faces(misplaced)), slabs.df)
        return best
    if active_faces.fits(slabs):
        # Each surplus face with a multiplier loosens the bound, so a saddle of fewer faces may do better.
        active = saddle.of_active_faces(slabs)
        system = active.system
        leading = np.zeros(system.order.shape, bool)
        np.put_along_axis(leading, first_faces(system), True, axis=1)
        lead_bounds = np.where(leading[..., None], system.bounds, active_faces.FREE)
        best = best.copy()
        for rival in (active, saddle.solve(system, lead_bounds, first.log_s, slabs.df)):
            best.improve(np.arange(len(slabs)), _at_saddle(slabs, rival), slabs.df)
    return best._replace(solved=np.zeros(len(slabs), bool))


@shared
def solved(slabs: Slabs) -> Tilted:
    """`tilted`, with the barrier's try where Newton's method failed, unless there are surplus faces."""
    system = tilted(slabs)
    rows = where(~system.solved & (slabs.faces.count == slabs.faces.rank))
    return _with_barrier(slabs, system, rows) if len(rows) else system


def with_rates(slabs: Slabs, enough: float) -> tuple[Tilted, Proposals, Floats]:
    """The system, its proposals and their acceptance rates. Under `enough`, the barrier has a try."""
    system = tilted(slabs)
    proposals = system.proposals(slabs.df)
    rates = proposals.rates()
    if len(rows := where(~system.solved & (rates < enough))):
        system = _with_barrier(slabs, system, rows)
        proposals = system.proposals(slabs.df)
        rates[rows] = proposals.take(rows).rates()
    return system, proposals, rates


def _with_barrier(slabs: Slabs, system: Tilted, rows: Indices) -> Tilted:
    """A copy in which these rows have the barrier's proposals, wherever those are better."""
    rivals = [_by_barrier(slabs.subset(row), system.s[row]) for row in rows[:, None]]
    system = system.copy()
    for row, rival in zip(rows[:, None], rivals, strict=True):
        system.improve(row, rival, slabs.df)
    return system


def _by_barrier(slabs: Slabs, s: Floats) -> Tilted:
    """The proposals of one row, with the variables following the faces that hold its mass most tightly."""
    df, faces, rank = slabs.df, slabs.faces.count, slabs.faces.rank
    zeros, unsolved = (np.zeros((1, rank)), np.zeros((1, faces))), np.zeros(1, bool)
    system = at_scale(slabs, s)
    start = _from_origin(slabs, system, *zeros, s, unsolved)
    if faces > rank:
        sides = start.sides(df)
        _, slack, multiplier = barrier.centre(sides, rank / faces, 0.01)
        precisions = sides.by_face(multiplier / slack / sides.gains**2, faces)
        weights = np.empty((1, faces))
        weights[0, start.order[0]] = precisions * start.scale[0] ** 2
        system = rearrange(slabs, s, np.nan_to_num(weights, posinf=0.0) + 1e-9)
        start = _from_origin(slabs, system, *zeros, s, unsolved)
    sides = start.sides(df)
    point, _, multiplier = barrier.centre(sides, 0.2 / faces, 1e-3, (start.bounds[0], start.firsts[0], s[0]))
    s_step = s * (point[-1] if df < math.inf else 0)
    points = point[:rank] - start.mode + s_step * start.drift
    multipliers = sides.by_face(multiplier / sides.gains, faces)
    return _from_origin(slabs, system, points, multipliers[None], s + s_step, unsolved)


def first_faces(system: Triangular) -> Indices:
    """Each variable's first face. An origin needs one for every variable."""
    firsts = system.firsts
    if (firsts == system.ends).any():
        raise ValueError("the region's faces are dependent to within rounding, but not exactly; drop some")
    return firsts


def _at_saddle(slabs: Slabs, point: Saddle) -> Tilted:
    return _from_origin(
        slabs, point.system, point.points, point.multipliers, np.exp(point.log_s), point.solved
    )


def _from_origin(
    slabs: Slabs, system: Triangular, points: Floats, multipliers: Floats, s: Floats, solved: Mask
) -> Tilted:
    """The proposals whose origin is at these values of y and S."""
    df, (count, faces, rank), factor = slabs.df, system.factor.shape, system.factor
    rows, firsts = np.arange(count)[:, None], first_faces(system)
    lead, scale = system.order[rows, firsts], system.scale[rows, firsts]
    triangle, shift = factor if faces == rank else factor[rows, firsts], system.bounds[rows, firsts, SHIFT]
    limits = slabs.lower[rows, lead], slabs.upper[rows, lead], slabs.width[rows, lead]
    values = (np.einsum("nij,nj->ni", triangle, points) + shift) / (scale * s[:, None])
    origin = origins.snapped(values, *limits, 1e-3 / (np.abs(scale).max(axis=1) * s)[:, None])
    # Forward substitution, for the origin's y at S = 1 and for the y that the shift stands for.
    solution = np.stack([scale * origin, shift], axis=1)
    for k in range(1, rank):
        solution[:, :, k] -= np.einsum("nij,nj->ni", solution[:, :, :k], triangle[:, k, :k])
    bounds = system.bounds.copy()
    if faces > rank:
        bounds[..., :3] -= np.einsum("nmj,nij->nmi", factor, solution[:, [0, 0, 1]])
    low, high = (scale * limit for limit in origins.offsets(origin, *limits))
    bounds[rows, firsts, :3] = np.stack([np.minimum(low, high), np.maximum(low, high), 0 * scale], axis=-1)
    drift = solution[:, 0].copy()
    mode = solution[:, 1] - s[:, None] * drift
    tilts, peak, slope = kernel.stationary_tilts(factor, bounds, system.ends, multipliers, mode, drift, s)
    scales = scale_envelope(df, np.full(count, df), slope + (mode * drift).sum(axis=1))
    fields = system.ends, system.order, system.scale, firsts, origin, s, mode, drift
    return Tilted(factor, bounds, *fields, tilts, peak, scales, solved)

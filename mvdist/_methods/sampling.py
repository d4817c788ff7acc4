"""Which sampler integrates which slabs.

Each row first gets the sampler that is safe for it: tilted in a tail, the union near 1, else the plain
lattice. Where that promises to be slow, rivals are tried against it.
"""

import math
from collections.abc import Iterator

import numpy as np

from mvdist._arrays import Indices, Mask
from mvdist._forms.emptiness import is_flat
from mvdist._forms.slabs import Slabs
from mvdist._methods import common_factors, directions, lattice, tilting, union
from mvdist._methods import thresholds as at
from mvdist._methods.estimates import Estimates
from mvdist._methods.lattice import Separated
from mvdist._methods.plan import Plan, arrange
from mvdist._methods.replicates import BLOCK, REPLICATES
from mvdist._methods.tournament import Tournament
from mvdist._options import Options


def integrate(slabs: Slabs, options: Options) -> Estimates:
    race, sides = Tournament(len(slabs), options), union.sides_of(slabs)
    # A run of fixed size stays with the estimator that `gradient` differentiates.
    rare = (sides.log_total < at.RARELY_OUTSIDE) & (options.complement or not options.fixed)
    if rare.any():
        rows = np.flatnonzero(rare)
        race.enter(rows, union.sampler(slabs.subset(rows), sides.take(rows), options.complement))
        if len(rows) == len(slabs):
            return race.finish()
    rows = np.flatnonzero(~rare)
    rest = slabs.subset(rows)
    plan = arrange(rest)
    tail = in_tail(rest, plan)
    flat: list[int] = []
    for own, separated, lost in first_choices(rest, plan, tail, options):
        empty = [
            k for k in np.flatnonzero(lost) if rest.faces.rank < rest.faces.count and is_flat(rest, own[k])
        ]
        flat += rows[own[empty]].tolist()
        race.enter(rows[own], separated.sampler, empty)
    if not options.fixed and options.max_evals is None:
        _enter_rivals(race, rows, rest, plan, sides.take(rows), ~tail)
    estimates = race.finish()
    if flat:
        estimates.put(
            np.array(flat), Estimates.known("lattice", np.full(len(flat), float(options.complement)))
        )
    return estimates


def in_tail(slabs: Slabs, plan: Plan) -> Mask:
    tail = plan.log_estimate < at.TAIL
    if slabs.faces.count > slabs.faces.rank:
        tail |= tilting.untilted_peak(plan, slabs.df) < at.TAIL_PEAK
    return tail


def first_choices(
    slabs: Slabs, plan: Plan, tail: Mask, options: Options
) -> Iterator[tuple[Indices, Separated, Mask]]:
    """Rows, their separation of variables, and which of them it found no way into."""
    if tail.any():
        rows = np.flatnonzero(tail)
        yield rows, *tilting.tilted(slabs.subset(rows), plan.take(rows), options.complement)
    size = lattice.coordinates(slabs)
    smooth = size <= at.ALWAYS_SMOOTH and slabs.faces.count == slabs.faces.rank
    for rows, separated in _plain(plan, ~tail, slabs.df, options, size if smooth else 0):
        yield rows, separated, np.zeros(len(rows), bool)


def _plain(
    plan: Plan, wanted: Mask, df: float, options: Options, smoothed: int
) -> Iterator[tuple[Indices, Separated]]:
    """The plain samplers for these rows: in float32 where the tolerance has room for it."""
    # With a tolerance on the complement, its size stands in for that of P.
    log_size = plan.log_estimate
    if options.complement:
        log_size = np.log(-np.expm1(np.minimum(log_size, 0)))
    room = options.allowed(log_size) * np.exp(log_size - plan.log_estimate)
    single = (room > at.SINGLE_MARGIN * (plan.rounding + 1e-6)) & (df >= 1 and not options.fixed)
    for narrow, chosen in ((True, wanted & single), (False, wanted & ~single)):
        if chosen.any():
            rows = np.flatnonzero(chosen)
            yield rows, lattice.plain(plan.take(rows), df, options.complement, narrow, smoothed)


def _enter_rivals(
    race: Tournament, rows: Indices, slabs: Slabs, plan: Plan, sides: union.Sides, body: Mask
) -> None:
    options, df, count, rank = race.options, slabs.df, slabs.faces.count, slabs.faces.rank
    plain_cost = lattice.point_cost(count, rank, df, single=True)

    def worth(point_cost: float, eligible: Mask = body) -> Indices:
        entry = at.ENTRY_WORK + BLOCK * REPLICATES * point_cost
        return np.flatnonzero(eligible & (race.remaining[rows] > at.RIVALRY * entry))

    if count == rank and count in at.FACTOR_FACES and len(own := worth(plain_cost)):
        for fitted, joint, smoothed in common_factors.plans(slabs.subset(own)):
            for part, separated in _plain(joint, np.ones(len(fitted), bool), df, options, smoothed):
                race.enter(rows[own[fitted[part]]], separated.sampler)
    size = lattice.coordinates(slabs)
    if count == rank and at.ALWAYS_SMOOTH < size <= at.MAYBE_SMOOTH:
        eligible = np.zeros(len(rows), bool)
        eligible[worth(30 * plain_cost)] = True  # it needs that many more points to show its worth
        for own, separated in _plain(plan, eligible, df, options, size):
            race.enter(rows[own], separated.sampler)
    lines_fit = (
        options.method == "auto" and rank < count and rank <= at.DIRECTIONS_RANK and slabs.shift is None
    )
    if lines_fit and len(own := worth(plain_cost)):
        race.enter(rows[own], directions.sampler(slabs.subset(own), options))
    if len(own := worth(union.point_cost(count, rank, df), body & (sides.log_total < at.OFTEN_OUTSIDE))):
        race.enter(rows[own], union.sampler(slabs.subset(own), sides.take(own), options.complement))
    if len(own := worth(6 * plain_cost, body & (race.inside(rows) < math.exp(at.MAYBE_TAIL)))):
        race.enter(
            rows[own], tilting.tilted(slabs.subset(own), plan.take(own), options.complement)[0].sampler
        )

"""Which separations of variables enter a tournament. These are the samplers that have a reverse pass.

Each row first gets the one that is safe for it: tilted in a tail, else plain. Where that promises to be
slow, common factors and the sine transform are tried against it.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mvdist._arrays import Indices, Mask, where
from mvdist._forms.emptiness import is_flat
from mvdist._forms.slabs import Slabs
from mvdist._methods import thresholds as at
from mvdist._methods.sampled import common_factors, lattice, tilting
from mvdist._methods.sampled.plan import Plan, arrange
from mvdist._methods.sampled.tournament import Tournament


class Field(NamedTuple):
    """What other samplers need to know of those that have entered."""

    plan: Plan
    body: Mask  # the rows that are open to rivals
    flat: list[int]  # those that were proved to have no volume, and are not run
    lost: list[int]  # those in a tail for which no tilt was found


def enter(race: Tournament[Any], slabs: Slabs, for_slopes: bool = False) -> Field:
    count, rank = slabs.faces.count, slabs.faces.rank
    if count == rank > at.ONE_FACTORISATION and not race.options.fixed:
        # A problem this large is alone in its slice, and there is no room to race two of its plans.
        for rows, joint, smoothed in common_factors.plans(slabs, race.options, for_slopes):
            if joint.log_estimate[0] > at.TAIL:
                _enter_plain(race, rows, joint, slabs.df, smoothed)
                return Field(joint, np.zeros(1, bool), [], [])
            del joint
    plan, size = arrange(slabs), lattice.coordinates(slabs)
    tail = plan.log_estimate < at.TAIL
    if count > rank:
        tail |= tilting.untilted_peak(plan, slabs.df) < at.TAIL_PEAK
    body, tails = ~tail, _enter_tilted(race, where(tail), slabs, plan)
    rows = where(body)
    _enter_plain(
        race, rows, plan.take(rows), slabs.df, size if count == rank and size <= at.ALWAYS_SMOOTH else 0
    )
    if count > rank:
        return Field(plan, body, *tails)
    cost = lattice.point_cost(count, rank, slabs.df, single=True)
    if at.FACTOR_FACES <= count <= at.ONE_FACTORISATION and len(rows := race.open_to(cost, body)):
        for fitted, joint, smoothed in common_factors.plans(slabs.subset(rows), race.options, for_slopes):
            _enter_plain(race, rows[fitted], joint, slabs.df, smoothed)
    if at.ALWAYS_SMOOTH < size <= at.MAYBE_SMOOTH:
        rows = race.open_to(at.SMOOTH_DELAY * cost, body)
        _enter_plain(race, rows, plan.take(rows), slabs.df, size)
    return Field(plan, body, *tails)


def _enter_tilted(
    race: Tournament[Any], rows: Indices, slabs: Slabs, plan: Plan
) -> tuple[list[int], list[int]]:
    """Returns the rows that are flat, and those that are lost."""
    if not len(rows):
        return [], []
    sampler, lost = tilting.tilted(slabs.subset(rows), plan.take(rows), race.options.complement)
    doubtful = where(lost).tolist() if slabs.faces.rank < slabs.faces.count else []
    empty = [k for k in doubtful if is_flat(slabs, rows[k])]
    race.enter(rows, sampler, empty)
    return rows[empty].tolist(), rows[lost].tolist()


def _enter_plain(race: Tournament[Any], rows: Indices, plan: Plan, df: float, smoothed: int) -> None:
    """`plan` is for these rows. They run in float32 where the tolerance has room for it."""
    options = race.options
    if not len(rows):
        return
    if options.complement:
        log_inside = plan.log_estimate
        room = options.allowed(np.log(-np.expm1(np.minimum(log_inside, 0)))) * np.expm1(-log_inside)
    else:  # P may well exceed its estimate, and under the t by any amount
        room = options.allowed(np.minimum(plan.log_estimate + (1.5 if df == math.inf else math.inf), 0))
    if not (options.explicit or smoothed):  # the aim may be beyond the budget, and then speed counts most
        cost = lattice.point_cost(plan.factor.shape[1], plan.factor.shape[2], df, single=False)
        room = np.maximum(room, (cost / options.budget) ** 0.75)
    single = room > (at.SINGLE_MARGIN * (plan.rounding + 1e-6) if df >= 1 and not options.fixed else math.inf)
    for narrow, own in ((True, where(single)), (False, where(~single))):
        if len(own):
            race.enter(rows[own], lattice.plain(plan.take(own), df, options.complement, narrow, smoothed))

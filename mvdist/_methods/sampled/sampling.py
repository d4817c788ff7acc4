"""Which sampler integrates which slabs.

A row near 1 starts with the union, and any other with a separation of variables. Where that promises to be
slow, rivals are tried against it.
"""

import numpy as np

from mvdist._arrays import where
from mvdist._forms.slabs import Slabs
from mvdist._methods import thresholds as at
from mvdist._methods.estimates import Estimates
from mvdist._methods.sampled import directions, lattice, separations, tilting, union
from mvdist._methods.sampled.replicates import Run
from mvdist._methods.sampled.tournament import Tournament
from mvdist._options import Options


def integrate(slabs: Slabs, options: Options) -> Estimates:
    sides = union.sides_of(slabs)
    # A run of fixed size stays with the estimator that `gradient` differentiates.
    rare = (sides.log_total < at.RARELY_OUTSIDE) & (options.complement or not options.fixed)
    if len(slabs) == 1:
        return (_outside if rare[0] else _inside)(slabs, sides, options)
    estimates = Estimates.unsolved("lattice", len(slabs))
    for method, rows in ((_outside, where(rare)), (_inside, where(~rare))):
        if len(rows):
            estimates.put(rows, method(slabs.subset(rows), sides.take(rows), options))
    return estimates


def _lines_fit(slabs: Slabs, options: Options) -> bool:
    rank = slabs.faces.rank
    return (
        options.method == "auto"
        and slabs.shift is None
        and rank < slabs.faces.count
        and rank <= at.DIRECTIONS_RANK
    )


def _outside(slabs: Slabs, sides: union.Sides, options: Options) -> Estimates:
    race, faces, rows = Tournament(len(slabs), options, Run), slabs.faces, np.arange(len(slabs))
    lines, union_cost = _lines_fit(slabs, options), union.point_cost(faces.count, faces.rank, slabs.df)
    if lines and faces.count > at.UNION_FACES:
        race.enter(rows, directions.sampler(slabs, options))
        lines, rows = False, race.open_to(union_cost)
    if len(rows):
        race.enter(rows, union.sampler(slabs.subset(rows), sides.take(rows), options.complement))
    if lines and len(
        rows := race.open_to(lattice.point_cost(faces.count, faces.rank, slabs.df, single=False))
    ):
        race.enter(rows, directions.sampler(slabs.subset(rows), options))
    return race.finish()[0]


def _inside(slabs: Slabs, sides: union.Sides, options: Options) -> Estimates:
    race = Tournament(len(slabs), options, Run)
    plan, body, flat, lost = separations.enter(race, slabs)
    df, count, rank = slabs.df, slabs.faces.count, slabs.faces.rank
    cost = lattice.point_cost(count, rank, df, single=True)
    if _lines_fit(slabs, options) and len(rows := race.open_to(cost, body)):
        race.enter(rows, directions.sampler(slabs.subset(rows), options))
    apart = body & (sides.log_total < at.OFTEN_OUTSIDE)
    if len(rows := race.open_to(union.point_cost(count, rank, df), apart)):
        race.enter(rows, union.sampler(slabs.subset(rows), sides.take(rows), options.complement))
    if count > rank and len(rows := race.open_to(6 * cost, body & (race.inside() < at.MAYBE_TAIL))):
        race.enter(rows, tilting.tilted(slabs.subset(rows), plan.take(rows), options.complement)[0])
    estimates, _ = race.finish()
    if lost:
        tilting.distrust(estimates, np.array(lost), slabs.shift is not None, options.complement)
    if flat:
        known = np.full(len(flat), float(options.complement))
        estimates.put(np.array(flat), Estimates.known("lattice", known))
    return estimates

"""Which sampler integrates which slabs.

Each row first gets the sampler that is safe for it: tilted in a tail, the union near 1, else the plain
lattice. Where that promises to be slow, rivals are tried against it.
"""

import math
from collections.abc import Iterator

import numpy as np

from mvdist._arrays import Indices, Mask, where
from mvdist._forms.emptiness import is_flat
from mvdist._forms.slabs import Slabs
from mvdist._methods import thresholds as at
from mvdist._methods.estimates import Estimates
from mvdist._methods.sampled import common_factors, directions, lattice, replicates, tilting, union
from mvdist._methods.sampled.lattice import Separated
from mvdist._methods.sampled.plan import Plan, arrange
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
    race, faces, rows = Tournament(len(slabs), options), slabs.faces, np.arange(len(slabs))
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
    return race.finish()


def _inside(slabs: Slabs, sides: union.Sides, options: Options) -> Estimates:
    if slabs.faces.count == slabs.faces.rank > at.ONE_FACTORISATION and (
        alone := _factors_alone(slabs, options)
    ):
        return alone
    race, plan = Tournament(len(slabs), options), arrange(slabs)
    tail = in_tail(slabs, plan)
    flat: list[int] = []
    for rows, separated, lost in first_choices(slabs, plan, tail, options):
        doubtful = where(lost).tolist() if slabs.faces.rank < slabs.faces.count else ()
        empty = [k for k in doubtful if is_flat(slabs, rows[k])]
        flat += [rows[k] for k in empty]
        race.enter(rows, separated.sampler, empty)
    if len(race.open_to(0, ~tail)):
        _enter_rivals(race, slabs, plan, sides, ~tail)
    estimates = race.finish()
    if flat:
        estimates.put(
            np.array(flat), Estimates.known("lattice", np.full(len(flat), float(options.complement)))
        )
    return estimates


def _factors_alone(slabs: Slabs, options: Options) -> Estimates | None:
    """A problem this large is alone in its slice, and there is no room to race two of its plans."""
    for _, joint, smoothed in () if options.fixed else common_factors.plans(slabs):
        for _, separated in _plain(joint, joint.log_estimate > at.TAIL, slabs.df, options, smoothed):
            return replicates.integrate(separated.sampler, options)
    return None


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
        rows = where(tail)
        yield rows, *tilting.tilted(slabs.subset(rows), plan.take(rows), options.complement)
    size = lattice.coordinates(slabs)
    smooth = size <= at.ALWAYS_SMOOTH and slabs.faces.count == slabs.faces.rank
    for rows, separated in _plain(plan, ~tail, slabs.df, options, size if smooth else 0):
        yield rows, separated, np.zeros(len(rows), bool)


def _plain(
    plan: Plan, wanted: Mask, df: float, options: Options, smoothed: int
) -> Iterator[tuple[Indices, Separated]]:
    """The plain samplers for these rows: in float32 where the tolerance has room for it."""
    if options.complement:
        room = options.allowed(np.log(-np.expm1(np.minimum(plan.log_estimate, 0)))) * np.expm1(
            -plan.log_estimate
        )
    else:  # P may well exceed its estimate, and under the t by any amount
        room = options.allowed(np.minimum(plan.log_estimate + (1.5 if df == math.inf else math.inf), 0))
    if not (options.explicit or smoothed):  # the aim may be beyond the budget, and then speed counts most
        cost = lattice.point_cost(plan.factor.shape[1], plan.factor.shape[2], df, single=False)
        room = np.maximum(room, (cost / options.budget) ** 0.75)
    single = (room > at.SINGLE_MARGIN * (plan.rounding + 1e-6)) & (df >= 1 and not options.fixed)
    for narrow, chosen in ((True, wanted & single), (False, wanted & ~single)):
        if chosen.any():
            rows = where(chosen)
            yield rows, lattice.plain(plan.take(rows), df, options.complement, narrow, smoothed)


def _enter_rivals(race: Tournament, slabs: Slabs, plan: Plan, sides: union.Sides, body: Mask) -> None:
    options, df, count, rank = race.options, slabs.df, slabs.faces.count, slabs.faces.rank
    cost, size = lattice.point_cost(count, rank, df, single=True), lattice.coordinates(slabs)
    if (
        count == rank
        and at.FACTOR_FACES <= count <= at.ONE_FACTORISATION
        and len(rows := race.open_to(cost, body))
    ):
        for fitted, joint, smoothed in common_factors.plans(slabs.subset(rows)):
            for own, separated in _plain(joint, np.ones(len(fitted), bool), df, options, smoothed):
                race.enter(rows[fitted[own]], separated.sampler)
    if count == rank and at.ALWAYS_SMOOTH < size <= at.MAYBE_SMOOTH:
        wanted = np.zeros(len(slabs), bool)
        wanted[race.open_to(at.SMOOTH_DELAY * cost, body)] = True
        for rows, separated in _plain(plan, wanted, df, options, size):
            race.enter(rows, separated.sampler)
    if _lines_fit(slabs, options) and len(rows := race.open_to(cost, body)):
        race.enter(rows, directions.sampler(slabs.subset(rows), options))
    apart = body & (sides.log_total < at.OFTEN_OUTSIDE)
    if len(rows := race.open_to(union.point_cost(count, rank, df), apart)):
        race.enter(rows, union.sampler(slabs.subset(rows), sides.take(rows), options.complement))
    if count > rank and len(rows := race.open_to(6 * cost, body & (race.inside() < at.MAYBE_TAIL))):
        race.enter(rows, tilting.tilted(slabs.subset(rows), plan.take(rows), options.complement)[0].sampler)

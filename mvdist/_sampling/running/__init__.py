"""Every leading part of a box, by sampling.

One pass through the inside serves any part, one along lines the body of a smooth field, and one around the
outside the first parts, which may be left very rarely. Parts in a tail that no pass can reach are then solved
as problems of their own.
"""

from dataclasses import replace

import numpy as np

from mvdist._arrays import Floats, Indices, where
from mvdist._forms.slabs import Slabs
from mvdist._kernels.columns import BLOCK
from mvdist._options import DEFAULT_BUDGET, Options
from mvdist._prepared import patterns
from mvdist._questions.probability import Estimates
from mvdist._questions.running import RunningQuestion, estimates_of, own_budget, poor_tails, tolerable
from mvdist._sampling import fields
from mvdist._sampling.replicates import REPLICATES
from mvdist._sampling.running import lines, outside
from mvdist._sampling.running.inside import Inside, Steps
from mvdist._sampling.running.passes import Pass
from mvdist._solvers.solver import Solver

_RARELY_LEFT = 0.2  # up to this chance of the outside, the pass around it is tried
_UNLIKELY = 1e-4  # a part with a smaller chance is no use to the lines, whose error is absolute
_SOON = 2e7  # nanoseconds; a pass with less to do gets no rival
_HEAD_START = 8  # the lines run alone if they promise to finish within so many of the inside's first rounds
_TRIAL = DEFAULT_BUDGET / 16  # the work after which a pass's forecasts are believed


def _running(slabs: Slabs, options: Options, question: RunningQuestion) -> Estimates:
    answer = question.unsolved(slabs, options)
    if not isinstance(slabs.faces, patterns.Known):  # which have no matrix
        answer = _best(_passes(slabs, options), slabs.faces.count, options)
    tails = poor_tails(answer, options)
    if budget := own_budget(tails, options):
        answer.improve(tails, question.separately(tails, replace(options, budget=budget)))
    return answer


def _best(passes: list[Pass], count: int, options: Options) -> Estimates:
    """Each part's surest estimate. A late part's best bound may be the chance of an earlier one."""
    zeros = np.zeros(count)
    answer = estimates_of(Inside.route, zeros + options.complement, zeros + 1, zeros, zeros)
    answer.put(slice(passes[0].count), passes[0].estimates())
    for sampled in passes[1:]:
        other = sampled.estimates()
        better = where(~(answer.error[: sampled.count] <= other.error))
        answer.put(better, other.take(better))
    chances = 1 - answer.value if options.complement else answer.value
    ceilings = np.fmin.accumulate(chances + answer.error)
    if len(capped := where(ceilings < answer.error)):
        chances = np.minimum(chances, ceilings)[capped]
        values, spent = 1 - chances if options.complement else chances, answer.take(capped)
        answer.put(
            capped, estimates_of(Inside.route, values, ceilings[capped], spent.std_error, spent.n_evals)
        )
    return answer


def _passes(slabs: Slabs, options: Options) -> list[Pass]:
    """The hardest part goes to the pass that promises to finish it soonest.

    That pass also takes the parts that it would finish on the way. The others then serve those that are left.
    """
    options = replace(options, max_evals=options.max_evals and max(options.max_evals // 2, 1))
    steps = Steps(slabs)
    passes, chances = _first_passes(slabs, steps, options)
    # The outside's pass is dear, and an absolute tolerance seldom needs it.
    count = min(int(np.count_nonzero(chances > 1 - _RARELY_LEFT)), outside.most_faces(slabs))
    work = _forecasts(passes, steps.count, options).min(axis=0)
    if count and (options.complement if options.fixed else work[:count].max() > work[count:].max(initial=0)):
        passes.append(outside.Outside(slabs, steps.factor, count, options))
    budget, waiting = options.budget, list(range(len(passes)))
    while waiting:
        work = _forecasts(passes, steps.count, options)
        least, best = work.min(axis=0), work.argmin(axis=0)
        if not len(owed := where((least > 0) & np.isin(best, waiting))):
            break
        hardest = owed[least[owed].argmax()]
        number, rivals = int(best[hardest]), len(np.unique(best[owed]))
        parts = where((least > 0) & (work[number] <= least[hardest]))
        budget -= _finish(passes[number], parts, budget / rivals, options)
        waiting.remove(number)
    return passes


def _first_passes(slabs: Slabs, steps: Steps, options: Options) -> tuple[list[Pass], Floats]:
    """The inside's pass, the lines' or both, after their first rounds; and each part's rough chance."""
    is_free = not options.fixed and options.max_evals is None
    first_round = REPLICATES * BLOCK * steps.point_cost(steps.count)
    passes: list[Pass] = []
    if is_free and options.explicit and options.atol > _UNLIKELY and first_round > _SOON:
        # On a large field the lines often finish in less time than the inside's first round would take.
        # They get every part, since one block of points can die out too soon.
        passes = _lines(slabs, steps, steps.rough.clip(2 * _UNLIKELY), options)
        if passes and _forecasts(passes, steps.count, options).max() < _HEAD_START * first_round:
            return passes, steps.rough
    inside = Inside(steps, options)
    chances = 1 - inside.values if options.complement else inside.values
    if is_free and not passes and inside.forecast()[chances > _UNLIKELY].max(initial=0) > _SOON:
        passes = _lines(slabs, steps, chances, options)
    return [inside, *passes], chances


def _lines(slabs: Slabs, steps: Steps, chances: Floats, options: Options) -> list[Pass]:
    """Their pass through the parts that are likely enough, if it suits those."""
    count = int(np.count_nonzero(chances > _UNLIKELY))
    if not count or not fields.is_field(leading := lines.leading(slabs, steps.factor, count)).all():
        return []
    return [lines.Lines(leading, chances[:count], options)]


def _forecasts(passes: list[Pass], count: int, options: Options) -> Floats:
    """(passes, parts): the work that each would take, which is 0 where a part has converged."""
    work = np.full((len(passes), count), np.inf)
    for row, sampled in zip(work, passes, strict=True):
        row[: sampled.count] = np.where(sampled.excess() > 1, np.nan_to_num(sampled.forecast(), nan=1e300), 0)
    if options.explicit:
        work[:, _best(passes, count, options).error <= options.atol] = 0
    return work


def _finish(sampled: Pass, parts: Indices, budget: float, options: Options) -> float:
    """Run until these parts have converged, but for tails that are better solved alone. Returns the work."""
    sampled.advance(parts, min(_TRIAL, budget))
    tails = np.intersect1d(parts, poor_tails(sampled.estimates(), options))
    tails = tails[~(sampled.forecast(tolerable(sampled.values, options))[tails] < DEFAULT_BUDGET / 4)]
    sampled.advance(np.setdiff1d(parts, tails) if own_budget(tails, options) else parts, budget)
    return sampled.work


SOLVER = Solver("lattice", "running samplers", (Slabs,), samples=True, running=_running)

"""The probability of slabs, by a race of the samplers in rivals.py."""

import math

import numpy as np

from mvdist._arrays import where
from mvdist._forms.slabs import Slabs
from mvdist._options import Options
from mvdist._prepared.sides import sides_of
from mvdist._questions.probability import PROBABILITY, Estimates, ProbabilityQuestion
from mvdist._sampling import rivals, thresholds
from mvdist._sampling.contest import Contest
from mvdist._sampling.race import Race
from mvdist._sampling.replicates import Run
from mvdist._sampling.samplers import first_exit

_SAMPLED_REACH = 1e295


def integrate(slabs: Slabs, options: Options, question: ProbabilityQuestion = PROBABILITY) -> Estimates:
    """Samplers draw no S under about 1e-304, so the part of a t that lies past 1e295 counts as error."""
    estimates = _in_groups(slabs, options)
    if slabs.df < math.inf:
        sizes = np.abs([slabs.lower, slabs.upper])
        far_limits = ((sizes > _SAMPLED_REACH) & (sizes < np.inf)).sum(axis=(0, 2))
        if far_limits.any():
            rows = np.flatnonzero(far_limits)
            # P(|T| > x) is under (sqrt(df) / x) ** df.
            log_unseen = np.log(far_limits[rows]) + slabs.df * math.log(math.sqrt(slabs.df) / _SAMPLED_REACH)
            # So small an S also shrinks every interval, and the narrowest must still hold its variable.
            log_widths = np.log(slabs.width[rows].min(axis=1).clip(1e-300))
            log_unseen += np.minimum(log_widths + math.log(1e3 / _SAMPLED_REACH), 0)
            estimates.error[rows] += np.exp(log_unseen)
            share = np.exp(log_unseen - estimates.log_value[rows])
            estimates.rel_error[rows] += np.where(estimates.log_value[rows] > -np.inf, share, 0)
    return estimates


def _in_groups(slabs: Slabs, options: Options) -> Estimates:
    """The rows near 1 race apart from the others, and no race has more rows than its rivals can hold."""
    is_rarely_left = sides_of(slabs).log_total < thresholds.RARELY_OUTSIDE
    # A run of fixed size stays with the estimator that `gradient` differentiates.
    is_near_one = is_rarely_left & (options.complement or not options.fixed)
    if len(slabs) == 1:
        return _race(slabs, bool(is_near_one[0]), options)
    estimates = Estimates.unsolved("lattice", len(slabs))
    step = first_exit.most_rows(slabs.faces.count, slabs.faces.rank)
    for near_one in True, False:
        alike = where(is_near_one == near_one)
        for rows in (alike[start : start + step] for start in range(0, len(alike), step)):
            estimates.put(rows, _race(slabs.subset(rows), near_one, options))
    return estimates


def _race(slabs: Slabs, near_one: bool, options: Options) -> Estimates:
    race = Race(len(slabs), options, Run, slabs.places)
    latecomers = rivals.enter(Contest(race, slabs, near_one))
    return race.finish(latecomers)

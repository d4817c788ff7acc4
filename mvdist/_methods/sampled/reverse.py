"""The derivatives of the lattice's estimate of log P, by a reverse pass over the same points.

The order of the variables, the tilt and the loadings of common factors are held fixed. The probability
depends on none of them. A run of fixed size has no common factors, and the other two change only in steps,
so between those steps this is the exact derivative of its estimate.
"""

from functools import partial

import numpy as np

from mvdist._arrays import Floats, Indices, where
from mvdist._forms.slabs import Slabs
from mvdist._kernels import unwind
from mvdist._kernels.interrupt import detached
from mvdist._methods import workers
from mvdist._methods.estimates import Estimates, Slopes
from mvdist._methods.sampled import separations
from mvdist._methods.sampled.lattice import Separated
from mvdist._methods.sampled.replicates import Jobs, Run
from mvdist._methods.sampled.tournament import Tournament
from mvdist._options import Options

_REVERSE_COST = 3  # of a point with its derivatives, in points without
_TASK_NUMBERS = 2**21  # the most derivatives that one task should return


def gradient(slabs: Slabs, options: Options) -> tuple[Estimates, Slopes]:
    count, faces = slabs.lower.shape
    race, slopes = Tournament(count, options, partial(_ReverseRun, faces)), Slopes.zeros(count, faces)
    separations.enter(race, slabs, for_slopes=True)
    estimates, winners = race.finish()
    for number, (rows, run) in enumerate(race.entrants):
        if len(won := where(winners[rows] == number)):
            slopes.put(rows[won], run.slopes(won))
    return estimates, slopes


class _ReverseRun(Run):
    """A run that also adds up the kernel's derivatives over all its points."""

    def __init__(self, faces: int, sampler: Separated, options: Options) -> None:
        super().__init__(sampler, options)
        self.integrand, self.plan = sampler.integrand, sampler.plan
        count, size, _ = self.plan.factor.shape
        self.faces, self.common = faces, size - faces
        self.totals, self.table = np.zeros(count), np.zeros((count, size, size + 4))

    def sums(self, jobs: Jobs) -> Floats:
        options, size, cost, found = self.options, self.replicates, _REVERSE_COST * self.cost, []
        groups = jobs.reshape(-1, size, 4)  # each lies in one row
        least = max(workers.task_count(options, cost), len(groups) * self.table[0].size // _TASK_NUMBERS)
        step = size * -(-len(groups) // least)
        tasks = [(jobs[start : start + step], size, self.common) for start in range(0, len(jobs), step)]
        results = workers.stream(self.integrand.slopes, tasks, options, cost)
        for (part, *_), (sums, slopes) in zip(tasks, results, strict=True):
            unwind.add_up(self.totals, self.table, part, sums, slopes)
            found.append(sums)
        return np.concatenate(found)

    def slopes(self, rows: Indices) -> Slopes:
        """For these rows of the run."""
        plan, faces, weights = self.plan, self.faces, 1 / self.totals
        if self.options.complement:
            weights *= -np.expm1(-self.estimates.log_value)
        arguments = self.table, weights, plan.factor, plan.bounds, plan.scale, plan.order, rows, faces
        return Slopes(*detached(lambda: unwind.by_faces(*arguments), 3.0 * len(rows) * faces**3))

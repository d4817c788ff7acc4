"""The derivatives of the lattice's estimate of log P, by a reverse pass over the same points.

The order of the variables and the tilt are held fixed. Both change only in steps, so between those steps
this is the exact derivative of the estimate.
"""

import numpy as np

from mvdist._arrays import Floats
from mvdist._forms.slabs import Slabs
from mvdist._kernels.interrupt import detached
from mvdist._methods import workers
from mvdist._methods.estimates import Estimates, Slopes
from mvdist._methods.sampled import replicates, sampling
from mvdist._methods.sampled.lattice import Separated
from mvdist._methods.sampled.plan import Plan, arrange
from mvdist._options import Options

_REVERSE_COST = 3  # of a point with its derivatives, in points without
_TASK_NUMBERS = 2**21  # the most derivatives that one task should return


def gradient(slabs: Slabs, options: Options) -> tuple[Estimates, Slopes]:
    count, faces = slabs.lower.shape
    estimates, slopes, plan = Estimates.unsolved("lattice", count), Slopes.zeros(count, faces), arrange(slabs)
    for rows, separated, _ in sampling.first_choices(slabs, plan, sampling.in_tail(slabs, plan), options):
        run = replicates.Run(separated.sampler, options)
        by_plan, part = _finish(run, separated), run.estimates
        if options.complement:
            by_plan *= -np.expm1(-part.log_value)[:, None, None]
        estimates.put(rows, part)
        slopes.put(rows, _undo_plan(separated.plan, by_plan))
    return estimates, slopes


def _finish(run: replicates.Run, separated: Separated) -> Floats:
    """Take the run to its end. Returns the kernel's derivatives over all its points, divided by their sum."""
    options, size, (count, faces, _) = run.options, run.replicates, separated.plan.factor.shape
    totals, table = np.zeros(count), np.zeros((count, faces, faces + 4))
    while len(jobs := run.ledger.jobs()):
        groups, cost, found = jobs.reshape(-1, size, 4), _REVERSE_COST * run.cost(jobs), []  # one row in each
        least = max(workers.task_count(options, cost), len(groups) * faces**2 // _TASK_NUMBERS)
        tasks = [(part.reshape(-1, 4), size) for part in np.array_split(groups, min(least, len(groups)))]
        results = workers.stream(separated.integrand.slopes, tasks, options, cost)
        for (part, _), (sums, slopes) in zip(tasks, results, strict=True):
            np.add.at(totals, part[:, 0], sums)
            np.add.at(table, part[::size, 0], slopes)
            found.append(sums)
        run.ledger.record(np.concatenate(found))
    table /= totals[:, None, None]
    return table


def _undo_plan(plan: Plan, table: Floats) -> Slopes:
    """From derivatives by the plan's scaled rows to those by the faces' limits and covariance."""
    by_lower, by_upper, by_both, by_move = np.moveaxis(table[..., :4], -1, 0)
    lower, upper, shift, width = np.moveaxis(np.nan_to_num(plan.bounds, posinf=0, neginf=0), -1, 0)
    scale, by_factor, size = plan.scale, table[..., 4:], plan.scale.shape[1]
    # A face's scale is 1 / L_ii, and multiplies all of its row. A hairline's two limits would cancel.
    stretch = np.where(
        plan.bounds[..., 3] < 1, lower * by_both + width * by_upper, lower * by_lower + upper * by_upper
    )
    diagonal = stretch - shift * by_move - np.einsum("nij,nij->ni", by_factor, plan.factor)
    by_factor[:, np.arange(size), np.arange(size)] = diagonal
    by_factor *= -scale[..., None]

    def through_cholesky() -> Floats:  # Murray (2016): L⁻ᵀ Φ(Lᵀ L̄) L⁻¹, where Φ halves the diagonal
        inverse = np.linalg.inv(plan.factor) * scale[:, None]
        inner = np.tril((plan.factor / scale[..., None]).swapaxes(1, 2) @ by_factor)
        inner[:, np.arange(size), np.arange(size)] /= 2
        lopsided: Floats = inverse.swapaxes(1, 2) @ inner @ inverse
        return (lopsided + lopsided.swapaxes(1, 2)) / 2

    matrix = detached(through_cholesky, 8.0 * len(scale) * size**3)
    flipped, back, rows = scale < 0, np.argsort(plan.order), np.arange(len(scale))[:, None]
    limits = np.where(flipped, by_upper, by_lower), np.where(flipped, by_lower, by_upper), by_both
    by_lower, by_upper, by_both = ((values * scale)[rows, back] for values in limits)
    return Slopes(by_lower, by_upper, by_both, matrix[rows[..., None], back[..., None], back[:, None]])

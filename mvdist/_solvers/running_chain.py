"""Every leading part of a Markov chain, from one forward pass.

The density of each variable, given that those before it are inside, is carried along on Gauss nodes. The
complement is summed over the first variable outside. A t is the mean of such passes over its scale.
"""

import math
from typing import Any

import numpy as np

from mvdist._arrays import Floats
from mvdist._forms.slabs import Slabs
from mvdist._kernels import small_arrays
from mvdist._kernels.structure import markov as kernel
from mvdist._options import EXPLICIT_BUDGET, Options
from mvdist._prepared import patterns
from mvdist._questions.probability import Estimates
from mvdist._questions.question import Question
from mvdist._questions.running import RunningQuestion, estimates_of
from mvdist._scale import mixture, mixture_vector
from mvdist._solvers import markov, over_scale, structures
from mvdist._solvers.solver import Solver

_MOST_NODES = 1500  # over the scale


def steps_in_order(slabs: Slabs) -> Floats | None:
    """Each face's correlation with the next, and then 0. It is None unless they are a chain in this order."""
    faces = slabs.faces
    if faces.rank < faces.count or (structure := patterns.classify(faces)) is None:
        return None
    if structure.kinds[0] == patterns.DIAGONAL:
        return np.zeros(faces.count)
    if structure.kinds[0] != patterns.MARKOV:
        return None
    moves, steps = np.diff(structure.order[0]), structure.values[0, :-1]
    if (moves == 1).all():
        return np.append(steps, 0.0)
    return np.append(steps[::-1], 0.0) if (moves == -1).all() else None


def _takes(slabs: Slabs, options: Options, question: Question[Any]) -> bool:
    return steps_in_order(slabs) is not None


def _running(slabs: Slabs, options: Options, question: RunningQuestion) -> Estimates:
    steps, gaps, count = steps_in_order(slabs), structures.gaps(slabs), slabs.faces.count
    assert steps is not None
    lower, upper, width = slabs.lower[0], slabs.upper[0], slabs.width[0]
    shift = 0 if slabs.shift is None else slabs.shift[0]
    limits = np.abs([lower, upper])
    farthest = float(limits[limits < np.inf].max())
    is_normal = slabs.df == math.inf or farthest == 0  # S does not move a limit of 0
    # A chain that has no matrix may be too long for any sampler.
    budget = EXPLICIT_BUDGET if isinstance(slabs.faces, patterns.Known) else options.capped_budget
    budget, rtol = budget / (1 if is_normal else mixture.TYPICAL_NODES), over_scale.tolerance(options)
    work = np.zeros(count)

    def at_scale(s: float, log_density: float) -> Floats:
        scaled = lower * s - shift, upper * s - shift, width * s
        logs, rel_error, n_evals = kernel.running(
            *scaled, steps, markov.rules(), 0.3 * rtol, options.complement, budget
        )
        logs[rel_error == np.inf] = -np.inf
        small_arrays.add_rounding(
            logs.clip(-750), rel_error, gaps, np.zeros(count, np.intp), options.complement
        )
        values = np.exp(logs)
        errors = np.where(rel_error < 0.1, rel_error * values, 1)
        if not options.complement:  # a part that failed is still less likely than those before it
            errors = np.where(rel_error < 0.1, errors, np.minimum.accumulate(values + errors))
        work[:] += np.nan_to_num(n_evals, posinf=0)
        return np.array([logs, np.log(errors)])

    if is_normal:
        logs = at_scale(1, 0)
    else:
        logs = mixture_vector.over_scale(at_scale, slabs.df, farthest, rtol, most_nodes=_MOST_NODES)
    values, errors = np.exp(logs)
    return estimates_of(markov.ROUTE, values, errors, np.zeros(count), work)


SOLVER = Solver("quadrature", "running Markov chain", (Slabs,), _takes, running=_running)

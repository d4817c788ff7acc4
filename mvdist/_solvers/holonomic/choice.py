"""How many digits the holonomic method aims at, and when "auto" prefers it to the lattice.

Its work doubles or triples with each face and grows slowly with the digits. A sampler's is the other way
round. Each row is judged alone, so that its batch cannot change its bits. Work is in nominal nanoseconds.
"""

import math
from typing import Any

import numpy as np

from mvdist._arrays import Floats
from mvdist._forms.slabs import Slabs
from mvdist._options import Options
from mvdist._prepared.few_factors import is_near_few_factors
from mvdist._questions.question import Question
from mvdist._solvers.holonomic import recursion
from mvdist._solvers.over_scale import DEFAULT_TOLERANCE, LOOSEST, TIGHTEST, tolerance

# With no tolerance given, a row of up to so many sets of sides takes all the digits, which then cost under a
# quarter of a millisecond. Gradients come in long batches, and a t has dozens of nodes, so both stop sooner.
_PRECISE_SETS = {"probability": 2**10, "gradient": 2**6}
_PRECISE_FACES_OF_A_T = 6
_DERIVATIVE_SHARE, _LOOSEST_DERIVATIVE = 0.03, 1e-3  # a matrix's diagonal adds up the errors of its row
_DF_MARGIN = 20
_SURELY_CHEAP = 8  # faces, which need no forecast
_NODES = 50  # for a t, with an allowance for the thin boxes at its least scales

# Up to this work a deterministic answer is worth more than any time that a sampler could save.
_CHEAP = {"probability": 1.5e6, "gradient": 6e6}
# A typical first round of the lattice on a dense box: its work for each face, and its relative error.
_FIRST_ROUND = {"probability": (1.5e4, 2e-3), "gradient": (5e4, 2e-2)}
_RATE = 0.75  # the sampler's error falls like its work to minus this power
_DEFAULT_DERIVATIVE_AIM = 3e-3
# Problems differ widely in how hard they are to sample. So the lattice gets a trial, with this share of the
# recursion's work, unless it is expected to need so many times that work.
_TRIAL_SHARE, _HOPELESS = 0.7, 20
_FACTORS_REACH = 1e-6  # under a few common factors, a first round often has about this error


def aims(slabs: Slabs, options: Options, question: Question[Any]) -> Floats | float:
    """The relative error to aim at, for all rows or for each. The true one is about a thousand times less."""
    if options.explicit:
        return tolerance(options)
    faces, most = slabs.faces.count, _PRECISE_SETS[question.name]
    if 3**faces <= most or 2**faces > most:
        return DEFAULT_TOLERANCE if 2**faces <= most else LOOSEST
    return np.where(recursion.count_sets(slabs.width) <= most, DEFAULT_TOLERANCE, LOOSEST)


def derivative_aim(options: Options) -> float:
    if not options.explicit:
        return _LOOSEST_DERIVATIVE
    return min(max(_DERIVATIVE_SHARE * options.derivative_tolerance, TIGHTEST), _LOOSEST_DERIVATIVE)


def aim_of_a_t(slabs: Slabs, options: Options, question: Question[Any]) -> float:
    if not options.explicit:
        return DEFAULT_TOLERANCE if slabs.faces.count <= _PRECISE_FACES_OF_A_T else 0.7 * LOOSEST
    if question.name == "probability":
        return tolerance(options)
    # The derivative by df is smaller than its terms by about df, and by more for a large probability.
    by_df = derivative_aim(options) / (_DF_MARGIN * (1 + min(slabs.df, 30)))
    return max(min(tolerance(options), by_df), TIGHTEST)


def cost(slabs: Slabs, options: Options, question: Question[Any]) -> Floats | float:
    """Infinite for a row whose terms would cancel beyond the tolerance."""
    if slabs.faces.count <= _SURELY_CHEAP and slabs.df == math.inf:
        return 0.0
    return _forecast(slabs, options, question)[0]


def trial_budget(slabs: Slabs, options: Options, question: Question[Any]) -> Floats | float:
    """What the lattice may spend first. It is in steps, so that the rows of a batch can share their runs."""
    if slabs.faces.count <= _SURELY_CHEAP and slabs.df == math.inf:
        return 0.0
    work, allowed = _forecast(slabs, options, question)
    if question.name == "gradient":
        allowed = (
            np.minimum(allowed, options.derivative_tolerance) if options.explicit else _DEFAULT_DERIVATIVE_AIM
        )
    face_work, first_error = _FIRST_ROUND[question.name]
    sampled = face_work * slabs.faces.count * (first_error / allowed) ** (1 / _RATE)
    budget = _TRIAL_SHARE * np.exp2(np.round(np.log2(work)))
    is_costly, is_hopeful = work > _CHEAP[question.name], sampled < _HOPELESS * work
    may_be_easy = is_costly & ~is_hopeful & (allowed >= _FACTORS_REACH)
    if question.name == "probability" and may_be_easy.any():
        is_hopeful |= may_be_easy & is_near_few_factors(slabs.faces)[slabs.which]
    return np.where(is_costly & is_hopeful, budget, 0.0)


def _forecast(slabs: Slabs, options: Options, question: Question[Any]) -> tuple[Floats, Any]:
    """Each row's work, and the relative error that it is allowed. A t is judged where S = 1."""
    student = slabs.df < math.inf
    aim = aim_of_a_t(slabs, options, question) if student else aims(slabs, options, question)
    work, least_error, log_value = recursion.forecast(
        recursion.boxes_of(slabs), rtol=aim, complement=options.complement
    )
    allowed = options.allowed(log_value)
    # A t's tail lies at a small S, where the normal is far from cancelling.
    hopeful = (least_error <= np.maximum(allowed, TIGHTEST) * 10) | student
    return np.where(hopeful, work * (_NODES if student else 1), np.inf), allowed

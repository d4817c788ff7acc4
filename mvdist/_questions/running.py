"""The question of the probability of every leading part of a box: its first face, its first two, and so on.

It is asked of slabs that have one row, with their faces in the caller's order. The answer is `Estimates` with
an entry for each face.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mvdist._arrays import Floats, Indices, where
from mvdist._forms.slabs import Slabs
from mvdist._options import POOR_ABSOLUTE, POOR_RELATIVE, Options
from mvdist._questions.probability import PROBABILITY, Estimates
from mvdist._questions.question import Question

UNDERFLOW = 1e-280  # one pass is not worked in logs, so a smaller value is only known to be that small
_TAIL = 0.01  # under this, the samplers of a single probability are far better than those of one pass
_MARGIN = 0.5  # of the error that earns a warning
_OWN_BUDGETS = 4  # that the parts which are solved separately may share


@dataclass(frozen=True, slots=True)
class RunningQuestion(Question[Estimates]):
    name: ClassVar[str] = "running"

    # The probabilities of the leading parts that end at these faces, each as a problem of its own
    separately: Callable[[Indices, Options], Estimates]

    def unsolved(self, form: Slabs, options: Options) -> Estimates:
        return Estimates.unsolved("lattice", form.faces.count)

    def short(self, answer: Estimates, form: Slabs, options: Options, sampling: bool) -> Indices:
        return np.zeros(min(len(PROBABILITY.short(answer, form, options, sampling)), 1), np.intp)

    def improve(self, answer: Estimates, rows: Indices, other: Estimates) -> None:
        answer.improve(np.arange(len(answer)), other)

    def failure(self, answer: Estimates, form: Slabs) -> None:
        """A method that was forced refuses when the parts are solved `separately`."""


def estimates_of(
    route: int | Floats, value: Floats, error: Floats, std_error: Floats, n_evals: Floats
) -> Estimates:
    """From values and absolute errors."""
    value = value.clip(0, 1)
    rel_error = np.where(value + error < UNDERFLOW, 0, error / value)
    estimates = Estimates.from_logs(0, np.log(value), np.nan_to_num(rel_error, nan=np.inf), n_evals)
    estimates.error = np.fmin(error, 1)
    estimates.std_error = std_error
    estimates.route = route
    return estimates


def tolerable(value: Floats, options: Options) -> Floats:
    """The error with which a value is safe from a warning."""
    if options.explicit:
        return np.maximum(options.atol, options.rtol * value)
    return _MARGIN * np.minimum(POOR_ABSOLUTE, POOR_RELATIVE * value)


def poor_tails(answer: Estimates, options: Options) -> Indices:
    """The entries that are not tolerable, and which a problem of their own should better."""
    is_poor = ~(answer.error <= tolerable(answer.value, options)) & (answer.rel_error != 0)
    return where(is_poor & ~(answer.value > _TAIL))


def own_budget(ends: Indices, options: Options) -> float:
    """For each of the parts that end at these faces. It is 0 if they cannot all be solved separately."""
    if options.fixed or options.max_evals is not None or not len(ends):
        return 0.0
    budget, faces = min(_OWN_BUDGETS / len(ends), 1) * options.budget, float(ends.mean())
    first_round = 2e6 + 1e5 * faces + 500 * faces**2 + faces**3  # nanoseconds, with the set-up
    return budget if first_round <= budget else 0.0

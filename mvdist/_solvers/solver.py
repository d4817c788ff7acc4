"""What a solver tells the table about itself."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mvdist._arrays import Floats, Mask
from mvdist._forms.problem import Form
from mvdist._options import Options
from mvdist._questions import routes
from mvdist._questions.draws.implicit import Paths
from mvdist._questions.draws.question import Plan
from mvdist._questions.gradient.partials import Derivatives
from mvdist._questions.hessian import HessianQuestion, Hessians
from mvdist._questions.largest import ChancesQuestion, MaximumQuestion, Means
from mvdist._questions.probability import Estimates, ProbabilityQuestion
from mvdist._questions.question import Answer, Question
from mvdist._questions.running import RunningQuestion

Takes = Callable[[Any, Options, Question[Any]], Mask | bool]
Cost = Callable[[Any, Options, Question[Any]], Floats | float]


def takes_any(form: Form, options: Options, question: Question[Any]) -> bool:
    return True


def only_if_forced(form: Form, options: Options, question: Question[Any]) -> float:
    """The cost of a solver that "auto" never takes."""
    return math.inf


@dataclass(frozen=True, slots=True)
class Solver:
    """One way to answer some of the questions. Every function takes a form, the options and the question.

    An answer may leave some rows unsolved, and None leaves them all. Those go on to the next solver.
    """

    method: str  # the value of `method=` that forces it; the solvers that share one run in turn
    name: str
    forms: tuple[type[Form], ...]
    takes: Takes = takes_any  # which rows it fits
    needs: str = ""  # the same in words, for a refusal; it is empty for a solver that answers every row
    # Nanoseconds for a row, or for each. "auto" passes over the rows that would exceed the budget.
    # It is None for a solver that holds itself to the budget.
    cost: Cost | None = None
    samples: bool = False  # whether its answers depend on random numbers
    probability: Callable[[Any, Options, ProbabilityQuestion], Estimates | None] | None = None
    gradient: Callable[[Any, Options, Any], Derivatives | None] | None = None
    hessian: Callable[[Any, Options, HessianQuestion], Hessians | None] | None = None
    running: Callable[[Any, Options, RunningQuestion], Estimates | None] | None = None
    moments: Callable[[Any, Options, Any], Any] | None = None
    draws: Callable[[Any, Options, Any], Plan | Paths | None] | None = None
    chances: Callable[[Any, Options, ChancesQuestion], Means] | None = None
    maximum: Callable[[Any, Options, MaximumQuestion], Means] | None = None

    def __post_init__(self) -> None:
        for register in routes.unsolved, routes.settled, routes.rounded, routes.approximated:
            register(self.method)  # other processes send back only the numbers of their routes

    def answer(self, form: Form, options: Options, question: Question[Answer]) -> Answer:
        """Ask this solver alone, for a caller that knows that it suits every row."""
        answer: Answer | None = getattr(self, question.name)(form, options, question)
        return question.unsolved(form, options) if answer is None else answer

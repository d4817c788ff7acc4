"""The derivatives by a `Parametric`'s parameters: through its matrix, or along an operator's tangents."""

from dataclasses import replace
from typing import Any

from mvdist._engine import structured, table
from mvdist._forms.changes import OperatorChanges
from mvdist._forms.implicit.shape import Implicit
from mvdist._forms.parametric import Parametric
from mvdist._forms.problem import Problem
from mvdist._forms.regions import Boxes
from mvdist._options import Options
from mvdist._result import Gradient


def differentiable(problem: Problem[Any], parametric: Parametric | None, options: Options) -> Problem[Any]:
    """The problem in a form whose gradient gives those derivatives."""
    if parametric is None:
        return problem
    changes = parametric._changes
    if not (isinstance(changes, OperatorChanges) and isinstance(problem.region, Boxes)):
        return problem.written_out()
    if structured.is_for_the_dense_route(problem):
        return problem.written_out()
    shape = Implicit(changes.operator).shifted(problem.law.shape.noncentrality)
    return table.for_method(replace(problem, law=replace(problem.law, shape=shape)), options, "gradient")


def by_parameters(gradient: Gradient, parametric: Parametric | None, summed: bool) -> Gradient:
    if parametric is None or gradient.parameters is not None:
        return gradient
    if gradient.cov is None:
        raise ValueError("the diagonal is too long for its derivatives; let the function return a LowRank")
    return parametric._matrix_changes.chained(gradient, summed)

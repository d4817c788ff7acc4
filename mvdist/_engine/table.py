"""Every solver, in the order in which "auto" tries them."""

from typing import Any

from mvdist._engine.choose import Table
from mvdist._forms.implicit.box import ImplicitBox
from mvdist._forms.implicit.shape import Implicit, is_small
from mvdist._forms.problem import Form, Problem
from mvdist._options import Options
from mvdist._questions.question import Answer, Question
from mvdist._sampling import directions, draws, events, largest, lattice, running, sparse
from mvdist._solvers import (
    blocks,
    cones,
    contour,
    each_part,
    emptiness,
    factor,
    few_faces,
    holonomic,
    implicit,
    independent,
    markov,
    nested,
    pairwise,
    polygon,
    running_chain,
    scale_mixture,
    sections,
    tallis,
    tridiagonal,
)
from mvdist._solvers.events import cells, counts, plane
from mvdist._solvers.holonomic import choice, hessian
from mvdist._solvers.largest import grid, one_by_one
from mvdist._solvers.trial import after_trial


def solve(form: Form, options: Options, question: Question[Answer]) -> Answer:
    """Answer a question about each row of a standard form. The wrappers below hand their parts back to it."""
    return TABLE.solve(form, options, question)


_LATTICE = lattice.solver(solve)
TABLE = Table(
    [
        # Up to three faces, quadrature beats everything at any tolerance, even a search for structure.
        few_faces.UP_TO_THREE,
        tallis.solver(solve),
        pairwise.SOLVER,
        polygon.SOLVER,
        # A row has only one kind of structure, so the order of these affects time alone. The band is first,
        # since a small one is solved in less time than it takes to ask the others.
        tridiagonal.SOLVER,
        independent.SOLVER,
        *blocks.by_blocks(solve),
        factor.SOLVER,
        markov.SOLVER,
        few_faces.FOUR_OR_FIVE,
        after_trial(holonomic.NORMAL, _LATTICE, choice.trial_budget),
        after_trial(holonomic.STUDENT, _LATTICE, choice.trial_budget),
        hessian.SOLVER,
        after_trial(few_faces.SECOND_TRY, _LATTICE, few_faces.trial_budget),
        *contour.SOLVERS,
        nested.SOLVER,
        scale_mixture.solver(solve),
        scale_mixture.draws_solver(solve),
        *holonomic.for_moments(tallis.solver(solve), scale_mixture.solver(solve)),
        tridiagonal.BY_NAME,
        cones.SOLVER,
        emptiness.SOLVER,
        implicit.SOLVER,
        lattice.ALONG_THE_SIDES,
        sections.solver(solve),
        _LATTICE,
        lattice.IN_ELLIPSOIDS,
        draws.CHAIN,
        *sparse.solvers(solve),
        *directions.SOLVERS,
        # The largest coordinate
        one_by_one.few(solve),
        grid.SOLVER,
        one_by_one.several(solve),
        largest.solver(solve),
        # Regions that are made of others
        counts.SOLVER,
        cells.solver(solve),
        plane.SOLVER,
        *events.solvers(solve),
        # The leading parts of a box
        running_chain.SOLVER,
        each_part.SOLVER,
        running.SOLVER,
    ]
)


def require_method(kind: type[Form], options: Options, question: str = "probability") -> None:
    TABLE.require_method(kind, options, question)


def for_method(problem: Problem[Any], options: Options, question: str) -> Problem[Any]:
    """The problem with its matrix written out, if that is quicker or the method cannot do without."""
    if not isinstance(problem.law.shape, Implicit):
        return problem
    if not TABLE.has_method(ImplicitBox, options, question):
        return problem.written_out()
    return written_out_if_small(problem) if options.method == "auto" else problem


def written_out_if_small(problem: Problem[Any]) -> Problem[Any]:
    shape = problem.law.shape
    if not isinstance(shape, Implicit) or shape.tangents or shape.operator.tangents:
        return problem
    small = shape.operator.is_normalised and is_small(shape.dim) and shape.keeps_digits_when_dense
    return problem.written_out() if small else problem

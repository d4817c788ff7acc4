"""The samplers for boxes under an implicit covariance: a sparse precision, or a factor model."""

from functools import partial

from mvdist._forms.implicit.box import ImplicitBox
from mvdist._questions.question import Solve
from mvdist._sampling.sparse import draws, gradient, margins, sampled
from mvdist._solvers.solver import Solver


def solvers(solve: Solve) -> tuple[Solver, ...]:
    integrals = Solver(
        "lattice",
        "sparse samplers",
        (ImplicitBox,),
        samples=True,
        probability=sampled.integrate,
        gradient=partial(gradient.gradient, solve),
        moments=margins.answer,
    )
    return integrals, *draws.SOLVERS

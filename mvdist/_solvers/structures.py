"""Which rows have a kind of exact structure, as the solver for that kind needs to know."""

from typing import Any

import numpy as np

from mvdist._arrays import Floats, Mask
from mvdist._forms.slabs import Slabs
from mvdist._prepared import patterns
from mvdist._prepared.patterns import Structure
from mvdist._questions.gradient.partials import GradientQuestion
from mvdist._questions.probability import ProbabilityQuestion
from mvdist._questions.question import Question
from mvdist._solvers.solver import Takes

NEEDS = "exact structure"
# Moments and draws are measured from the faces' normals. Under this 1 - ρ², a correlation has lost digits
# that those still have.
_SOUND_GAP = 1e-7
_NESTED_FACES = 3  # up to here the nested rules for moments beat those for any structure


def has(kind: int, slabs: Slabs, question: Question[Any]) -> Mask | bool:
    """Mark the rows that have this kind of structure, and whose solver can answer this question."""
    faces = slabs.faces
    structure = patterns.classify(faces)
    if structure is None:
        return False
    if len(structure.kinds) == 1:  # the commonest call needs no arrays
        if structure.kinds.item() != kind:
            return False
        if isinstance(question, ProbabilityQuestion):
            return True
    fits = structure.kinds == kind
    if not isinstance(question, ProbabilityQuestion):
        if isinstance(question, GradientQuestion):
            fits &= faces.rank == faces.count
        elif kind != patterns.BLOCKS:
            fits &= (structure.gaps > _SOUND_GAP) & (faces.rank == faces.count)
            fits &= kind == patterns.DIAGONAL or question.name == "draws" or faces.count > _NESTED_FACES
    return bool(fits[0]) if len(fits) == 1 else np.asarray(fits[slabs.which])


def takes(kind: int) -> Takes:
    """Make the `Solver.takes` of a solver that needs nothing but this kind of structure."""
    return lambda slabs, options, question: has(kind, slabs, question)


def of(slabs: Slabs) -> Structure:
    """Return the structure of slabs that a solver has taken."""
    structure = patterns.classify(slabs.faces)
    assert structure is not None
    return structure


def gaps(slabs: Slabs) -> Floats:
    return of(slabs).gaps

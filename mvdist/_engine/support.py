"""The check that every region of a batch has some probability, so that a law can be truncated to it."""

from typing import Any

import numpy as np

from mvdist._arrays import located
from mvdist._engine import direct_draws, event_draws, table
from mvdist._engine.slices import fixed_slices
from mvdist._engine.structured import Given
from mvdist._forms.emptiness import is_flat
from mvdist._forms.events.form import Events
from mvdist._forms.implicit.shape import Implicit, operator_of
from mvdist._forms.noisy_faces import without_noisy_limits
from mvdist._forms.problem import Form, Problem
from mvdist._forms.regions import Boxes
from mvdist._forms.slabs import Slabs
from mvdist._questions.probability import PROBABILITY
from mvdist._sampling.samplers import tilting
from mvdist._warn import warn

_NOISY_SHARE = 1e-2  # of a limited variance; noise of this size can move a moment as far as counts as poor
_NARROWEST = 1e-312  # standard deviations; a smaller width has underflowed to fewer than eleven digits


@np.errstate(all="ignore")
def require_probability(problem: Problem[Any]) -> None:
    """Raise if a row's region has none, and warn if that rests on a variance which may be only rounding."""
    warned = False
    for rows, part in () if direct_draws.fits(problem) else fixed_slices(problem):
        if not warned and without_noisy_limits(part, _NOISY_SHARE) is not None:
            warned = True
            warn(
                "the truncated law may be wrong: a limit falls on a variance that is hardly more than the "
                "rounding of the matrix's largest entries. If that variance is really 0, drop its limit. "
                "If it is real, put the variables in like units."
            )
        for places, group in part.groups():
            reduction = _without_fixed(group).reduce()
            empty = reduction.known == 0
            for members, form in reduction.parts:
                empty[members] = False
                empty[members[_unmet(form) if isinstance(form, Events) else _flat(form)]] = True
                if isinstance(form, Slabs):
                    empty[members[(form.width < _NARROWEST).any(axis=1)]] = True
            if empty.any():
                index = np.unravel_index(rows[places[empty.argmax()]], problem.batch)
                raise ValueError(
                    f"the region{located(tuple(map(int, index)))} has no probability: it is empty, flat "
                    "or too far out for a double, or misses a singular law's subspace. "
                    "Write an equality as a face with equal limits"
                )


def _without_fixed(problem: Problem[Any]) -> Problem[Any]:
    """Coordinates that constraints fix would have the matrix written out."""
    shape = problem.law.shape
    if not (isinstance(shape, Implicit) and isinstance(problem.region, Boxes) and shape.operator.fixed.any()):
        return problem
    return Given.of(problem, np.zeros(shape.dim, bool), shape.operator).boxes(np.arange(len(problem)))


def require_given(given: Given) -> None:
    """Under constraints, a row's exact entries may leave its intervals no probability."""
    if operator_of(given.problem.law.shape).nullity:
        require_probability(given.boxes(np.arange(len(given.problem))))


def _unmet(events: Events) -> list[int]:
    """The rows of which no solver finds any part."""
    rows: list[int] = np.flatnonzero(
        ~(table.solve(events, event_draws.ROUGH, PROBABILITY).log_value > -np.inf)
    ).tolist()
    return rows


def _flat(form: Form) -> list[int]:
    if not isinstance(form, Slabs) or form.faces.count == form.faces.rank:
        return []
    rows = np.flatnonzero(((form.lower >= 0) | (form.upper <= 0)).any(axis=1) | (form.shift is not None))
    if len(rows) > 1:  # a linear program for each would be slow, so the tilt first clears most of them
        doubtful = form.subset(rows)
        rows = rows[tilting.tilted(doubtful, False)[1]]
    return [row for row in rows.tolist() if is_flat(form, row)]

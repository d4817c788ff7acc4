"""A distribution and a region, reduced to the problems that the engine takes. `Truncated` builds on it."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from mvdist._arrays import Floats, lazy
from mvdist._distributions import equalities, likelihood
from mvdist._distributions.problems import region_problem
from mvdist._engine import structured
from mvdist._forms.implicit.shape import Implicit, is_small
from mvdist._forms.problem import Problem
from mvdist._labels import Labelled
from mvdist._options import Keywords
from mvdist._regions.linear import Box, Polytope, intersection
from mvdist._regions.observations import Observations
from mvdist._regions.region import Combination, Region

if TYPE_CHECKING:
    from mvdist._distributions.elliptical import Elliptical


class Restriction(Labelled):
    """Each problem is made when it is first needed, since a large field must never be conditioned densely."""

    distribution: "Elliptical"
    region: Region
    dim: int

    @lazy
    def _reduced(self) -> "tuple[Elliptical, Region]":
        """The distribution given any equalities, and the rest of the region, to which that is truncated."""
        parent, rest = self.distribution, self.region
        if isinstance(rest, Observations):
            given, rest = likelihood.given_exact_entries(parent._law, rest)
            parent = parent if given is None else parent._of_its_kind(*given)
        region_problem(parent._law, rest)  # which checks that they suit each other
        if isinstance(rest, Box | Polytope):
            return equalities.given_equalities(parent, rest)
        return (
            equalities.given_shared_equalities(parent, rest)
            if isinstance(rest, Combination)
            else (parent, rest)
        )

    @property
    def _parent(self) -> "Elliptical":
        return self._reduced[0]

    @property
    def _region(self) -> Region:
        return self._reduced[1]

    @lazy
    def _unconditioned(self) -> Problem[Any] | None:
        """A box or rows of data under the distribution itself, with equal limits as exact entries."""
        if not isinstance(self.region, Box | Observations):
            return None
        return likelihood.with_exact_entries(self.distribution._law, self.region)

    @lazy
    def _sparse(self) -> Problem[Any] | None:
        """The same, if the matrix is structured and too large to be conditioned densely."""
        shape = self.distribution._law.shape
        if not isinstance(shape, Implicit) or (problem := self._unconditioned) is None:
            return None
        is_large = not is_small(shape.dim) or structured.is_overdetermined(problem)
        return problem if is_large and structured.has_sampler(problem) else None

    @lazy
    def _problem(self) -> Problem[Any]:
        return region_problem(self._parent._law, self._region)

    def _log_within(self, lower: Floats, upper: Floats, options: Keywords) -> Any:
        """The log probability of a box's common part with the region."""
        region = self._region
        if isinstance(region, Box):
            lower, upper = np.maximum(lower, region.lower), np.minimum(upper, region.upper)
            crossed = (lower > upper).any(axis=-1)
            logs = self._parent.integrate(Box(np.minimum(lower, upper), upper), **options).log_value
            return np.where(crossed & ~np.isnan(logs), -np.inf, logs)
        box = Box(lower, upper)
        both = intersection([region, box], self.dim) if isinstance(region, Polytope) else region & box
        return self._parent.integrate(both, **options).log_value

    def _log_beyond(self, lower: Floats, upper: Floats, options: Keywords) -> Any:
        """The log probability of the part of the region that is outside a box."""
        parts = [self._log_within(*part, options) for part in _outside(lower, upper)]
        return special.logsumexp(parts, axis=0)


def _outside(lower: Floats, upper: Floats) -> list[tuple[Floats, Floats]]:
    """The outside of a box as disjoint boxes, by the first coordinate that leaves it."""
    parts, each = [], np.arange(lower.shape[-1])
    for axis in each:
        low, high = np.where(each < axis, lower, -np.inf), np.where(each < axis, upper, np.inf)
        parts.append((np.where(each == axis, np.nextafter(upper, np.inf), low), high))
        if not (lower[..., axis] == -np.inf).all():
            parts.append((low, np.where(each == axis, np.nextafter(lower, -np.inf), high)))
    return parts

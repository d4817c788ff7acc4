"""Each coordinate's distribution function under a truncated law, by the way that suits its size."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from mvdist._arrays import Floats
from mvdist._engine import margins, table
from mvdist._forms.implicit.shape import Implicit
from mvdist._forms.problem import Problem
from mvdist._forms.slabs import Slabs
from mvdist._options import Keywords, parse
from mvdist._regions.linear import Box, Polytope

if TYPE_CHECKING:
    from mvdist._distributions.truncated import Truncated

# Up to these dimensions each coordinate gets an integral of its own: in a box or polytope, and in any region
_FEW, _VERY_FEW = 20, 3
_INVERTED = 1000  # up to this one, the sparse sampler is quick enough on a dense precision


def cdf(law: "Truncated", points: Floats, given: Keywords) -> Floats:
    # `_region` conditions the dense matrix, so the dimension is asked first.
    if law.dim > _FEW or (law.dim > _VERY_FEW and not isinstance(law._region, Box | Polytope)):
        problem, options = _with_a_precision(law._unconditioned), parse(given)
        if problem is not None and margins.applies(problem, options):
            return margins.cdf(problem, options, points)
        table.require_method(Slabs, options)
        if options.method != "auto":
            raise ValueError(
                f"method={options.method!r} does not fit: this marginal_cdf comes from draws; use 'auto'"
            )
        return margins.cdf_by_draws(law._problem, options, points)
    points = np.broadcast_to(points, np.broadcast_shapes(points.shape, (*law._batch, 1)))
    alone = np.eye(law.dim, dtype=bool).reshape(law.dim, *[1] * (points.ndim - 1), law.dim)
    return np.moveaxis(
        np.reshape(law.cdf(np.where(alone, points, np.inf), **given), (law.dim, *points.shape[:-1])), 0, -1
    )


def _with_a_precision(problem: Problem[Any] | None) -> Problem[Any] | None:
    if problem is None or isinstance(shape := problem.law.shape, Implicit) or shape.dim > _INVERTED:
        return problem
    if shape.batch or shape.singular or shape.rounding_variance is not None:
        return None
    from mvdist._forms.implicit import precision  # it would slow `import mvdist`

    try:
        inverse = np.linalg.inv(shape.matrix[0])
        field = precision.factorise(precision.checked(inverse / 2 + inverse.T / 2))
    except ValueError:  # it is singular to rounding
        return None
    return replace(problem, law=replace(problem.law, shape=Implicit(field).shifted(shape.noncentrality)))

"""Slabs ordered and factorised for separation of variables."""

from typing import NamedTuple

import numpy as np

from mvdist._arrays import Floats, Indices
from mvdist._forms.slabs import Slabs
from mvdist._kernels.vector import ordering

# Below this conditional variance, rounding in a Cholesky factor can change the problem.
_SMALLEST_PIVOT = 1e-9


class Plan(NamedTuple):
    """Face i reads bounds[i, 0] S ≤ factor[i] @ y + bounds[i, 2] ≤ bounds[i, 1] S, for standard normal y."""

    factor: Floats  # (n, m, r); each row's last entry that is not zero is 1
    bounds: Floats  # (n, m, 4): lower, upper, shift, width
    ends: Indices  # (n, r): how many faces involve nothing past each variable
    order: Indices  # (n, m): where each face stands in the slabs
    scale: Floats  # (n, m): what it was multiplied by
    # (n, 3): a rough log P, the relative bias of float32, and the least conditional variance (0 if m > r)
    summary: Floats
    hidden: Floats  # (n, m, 2), as in Sampler

    def take(self, rows: Indices) -> "Plan":
        return self if len(rows) == len(self.ends) else Plan(*(field[rows] for field in self))


def arrange(slabs: Slabs, s: Floats | None = None, weights: Floats | None = None) -> Plan:
    """The plan that suits S = s. `weights` (n, m) overrule the order: heavy faces come first."""
    faces = slabs.faces
    rows = slabs.which, slabs.lower, slabs.upper, slabs.width, slabs.shift, s, weights
    if faces.covariance is None or faces.rank < faces.count:
        return Plan(*ordering.plan(faces.normals, None, *rows))
    plan = Plan(*ordering.plan(*faces.covariance, *rows))
    if not plan.summary[:, 2].min() > _SMALLEST_PIVOT:
        fragile = np.flatnonzero(~(plan.summary[:, 2] > _SMALLEST_PIVOT))
        again = ordering.plan(faces.normals, None, *(None if a is None else a[fragile] for a in rows))  # type: ignore[arg-type]
        for field, values in zip(plan, again, strict=True):
            field[fragile] = values
    return plan

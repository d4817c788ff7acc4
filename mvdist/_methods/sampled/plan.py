"""Slabs ordered and factorised for separation of variables."""

from typing import NamedTuple

from mvdist._arrays import Floats, Indices, where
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
    summary: Floats  # (n, 3), named below
    hidden: Floats  # (n, m, 2), as in Sampler

    @property
    def log_estimate(self) -> Floats:
        """A rough log P, from the first face of each variable."""
        return self.summary[:, 0]

    @property
    def rounding(self) -> Floats:
        """The relative bias that float32 lanes could add."""
        return self.summary[:, 1]

    @property
    def least_variance(self) -> Floats:
        """Of a face given the variables before it."""
        return self.summary[:, 2]

    def take(self, rows: Indices) -> "Plan":
        return self if len(rows) == len(self.ends) else Plan._make(field[rows] for field in self)


def after_factors(slabs: Slabs, covariance: tuple[Floats, Floats], loadings: Floats) -> Plan:
    """The plan whose first variables are common factors, with these (K, m, k) loadings."""
    return _plan(*covariance, slabs, None, None, loadings)


def arrange(slabs: Slabs, s: Floats | None = None, weights: Floats | None = None) -> Plan:
    """The plan that suits S = s. `weights` (n, m) overrule the order: heavy faces come first."""
    faces = slabs.faces
    if faces.covariance is None or faces.rank < faces.count:
        return _plan(faces.normals, None, slabs, s, weights)
    plan = _plan(*faces.covariance, slabs, s, weights)
    if not plan.least_variance.min() > _SMALLEST_PIVOT:
        rows = where(~(plan.least_variance > _SMALLEST_PIVOT))
        fragile = slabs.take(rows)
        own_s, own_weights = (None if a is None else a[rows] for a in (s, weights))
        again = _plan(fragile.faces.normals, None, fragile, own_s, own_weights)
        for field, values in zip(plan, again, strict=True):
            field[rows] = values
    return plan


def _plan(
    source: Floats,
    sd: Floats | None,
    slabs: Slabs,
    s: Floats | None,
    weights: Floats | None,
    loadings: Floats | None = None,
) -> Plan:
    limits = slabs.lower, slabs.upper, slabs.width, slabs.shift
    return Plan(*ordering.plan(source, sd, slabs.which, *limits, s, weights, loadings))

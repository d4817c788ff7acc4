"""Operators that stand for a kernel's own law, and that know how far Vecchia's approximation is from it.

Each holds two coarser approximations too, with a half and a quarter of the neighbours. An answer's error
shrinks about as the square root of the Kullback-Leibler divergence from the kernel's law, or faster. So if
that root is r times a coarser law's, the answer is off by about r / (1 - r) times its distance from the
coarser answer. One distance can be small by chance, which is why there are two.

Up to some thousands of sites the kernel's matrix is kept as well.
"""

import math
from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import linalg

from mvdist._arrays import Floats, Indices, lazy, read_only
from mvdist._forms.implicit import vecchia
from mvdist._forms.implicit.field_part import FieldPart, field_of
from mvdist._forms.implicit.kernel_calls import Covariances, scales
from mvdist._forms.implicit.markov_field import Columns, MarkovField
from mvdist._forms.implicit.neighborhoods import Sites
from mvdist._forms.implicit.operator import Operator
from mvdist._forms.implicit.tangents import Tangent
from mvdist._options import POOR_ABSOLUTE, POOR_RELATIVE
from mvdist._warn import warn

_DENSE_ALONE = 500  # up to so many sites, the dense methods are quick for every question
_MATRIX_KEPT = 4000  # up to so many, the matrix and its root take 256 MB, and a probability some seconds
_NEIGHBORS = (30, 60, 120)
_MOST_WORK = 2e8  # sites times squared neighbours: some seconds for the factor, and for a sampler's set-up
_CLOSE_ENOUGH = 1e-6  # a divergence that is not worth more neighbours; a far tail can magnify it 1,000 times
_GREATEST_RATIO = 0.8  # of r, which a sample of the sites can put near 1
_CAUTION = 3  # at 2, about one error in fifty was too small


class Coarser(NamedTuple):
    """An approximation with fewer neighbours."""

    field: Operator
    multiplier: float  # turns the distance from its answer into an error


class ApproximateField(Operator):
    """Vecchia's law, standing for the kernel's. Answers that carry no error warn of the difference."""

    def __init__(self, finest: Operator, coarser: list[Coarser], divergence: float) -> None:
        self.finest, self.coarser, self.divergence = finest, coarser, divergence
        self.neighbors = finest.neighbors
        self.dim = finest.dim
        self.entries = finest.entries
        self.rounding = finest.rounding
        self.knows_variances = False

    @lazy
    def log_volume(self) -> float:
        return self.finest.log_volume

    @property
    def width(self) -> int:
        return self.finest.width

    @property
    def variances(self) -> Floats:
        return self.finest.variances

    @property
    def rough_variances(self) -> Floats:
        return self.finest.rough_variances

    def times(self, vectors: Floats) -> Floats:
        return self.finest.times(vectors)

    def with_tangents(self, tangents_of: Callable[[Operator], tuple[Tangent[Operator], ...]]) -> Self:
        twin = copy(self)
        twin.finest = self.finest.with_tangents(tangents_of)
        twin.coarser = [Coarser(field.with_tangents(tangents_of), times) for field, times in self.coarser]
        twin.tangents = twin.finest.tangents
        return twin

    def block(self, kept: Indices) -> Floats:
        matrix = self.finest.block(kept)
        error = max(
            multiplier * (np.abs(field.block(kept) - matrix) / scales(matrix)).max(initial=0.0)
            for field, multiplier in self.coarser
        )
        if error > POOR_ABSOLUTE:
            self._warn("a correlation that is written out", error)
        return matrix

    def colour(self, white: Floats) -> Floats:
        self.warn_of_draws()
        return self.finest.colour(white)

    def warn_of_draws(self) -> None:
        self._warn_of_density("the log density of the law that these draws follow")

    def whiten(self, vectors: Floats) -> Floats:
        self._warn_of_density("the log density")
        return self.finest.whiten(vectors)

    def warn_of_entropy(self) -> None:
        """Vecchia's entropy exceeds the kernel's by exactly the divergence."""
        if self.divergence > POOR_RELATIVE:
            self._warn("the entropy", self.divergence)

    def _warn_of_density(self, what: str) -> None:
        # At a draw, the log ratio of the densities has the divergence as mean, and twice that as variance.
        error = self.divergence + 3 * math.sqrt(2 * self.divergence)
        if error > POOR_RELATIVE:
            self._warn(what, error)

    def _warn(self, what: str, error: float) -> None:
        warn(
            f"{what} may be off the kernel's own by {error:.1e}, because of Vecchia's approximation. Give "
            f"neighbors={self.neighbors} to ask for the approximate law itself, or "
            "pass the kernel's dense matrix."
        )


class FieldWithMatrix(ApproximateField):
    """As an operator, this is the kernel's own matrix."""

    def __init__(self, field: ApproximateField, matrix: Floats) -> None:
        super().__init__(field.finest, field.coarser, field.divergence)
        self.matrix, self.root = matrix, vecchia.definite_roots(matrix[None], np.arange(len(matrix))[None])[0]
        self.log_volume = float(np.log(self.root.diagonal()).sum())

    @property
    def width(self) -> int:
        return self.dim

    def block(self, kept: Indices) -> Floats:
        return self.matrix[np.ix_(kept, kept)]

    def colour(self, white: Floats) -> Floats:
        coloured: Floats = white @ self.root.T
        return coloured

    def whiten(self, vectors: Floats) -> Floats:
        columns = vectors.reshape(-1, self.dim).T
        white: Floats = linalg.solve_triangular(self.root, columns, lower=True, check_finite=False)
        return white.T.reshape(vectors.shape)

    def warn_of_entropy(self) -> None:
        """The entropy is exact, as the density is."""

    def times(self, vectors: Floats) -> Floats:
        products: Floats = vectors @ self.matrix
        return products

    @lazy
    def variances(self) -> Floats:
        return self.matrix.diagonal().copy()


def of_kernel(covariances: Covariances, sites: Sites, nugget: Floats) -> ApproximateField | Floats:
    """An operator, or else a matrix that is for the dense methods alone."""
    if len(nugget) > _MATRIX_KEPT:
        return _approximate(covariances, sites, nugget)
    matrix = read_only(vecchia.whole_matrix(covariances, sites, nugget))
    if len(matrix) <= _DENSE_ALONE:
        return matrix
    try:
        return FieldWithMatrix(_approximate(covariances, sites, nugget), matrix)
    except ValueError:  # it is singular to rounding, which the dense methods allow
        return matrix


def _approximate(covariances: Covariances, sites: Sites, nugget: Floats) -> ApproximateField:
    """With the fewest neighbours that are close enough, or else the most that are affordable."""
    divergences, neighbors = vecchia.divergences(covariances, sites.order), _NEIGHBORS[0]
    factorise = partial(vecchia.factorise, covariances, sites, nugget)
    fields = {neighbors: factorise(neighbors)}
    for more in _NEIGHBORS[1:]:
        if divergences[neighbors] < _CLOSE_ENOUGH or len(sites.order) * more**2 > _MOST_WORK:
            break
        try:
            fields[more] = factorise(more)
        except ValueError:  # a smooth kernel is singular to rounding among so many
            break
        neighbors = more
    coarser = []
    for fewer in neighbors // 2, neighbors // 4:
        ratio = math.sqrt(divergences[neighbors] / divergences[fewer]) if divergences[fewer] > 0 else 0.0
        # The sample may have missed the hardest sites, so no error is trusted to fall faster than 1 / m².
        ratio = min(max(ratio, (fewer / neighbors) ** 2), _GREATEST_RATIO)
        field = fields.get(fewer) or factorise(fewer)
        coarser.append(Coarser(field, _CAUTION * ratio / (1 - ratio)))
    return ApproximateField(fields[neighbors], coarser, float(divergences[neighbors]))


def plain_data(operator: Operator) -> dict[str, Any]:
    """For the pickle of a Vecchia. Arrays and numbers outlast private classes."""
    if not isinstance(operator, ApproximateField):
        field = field_of(operator)
        return {
            "order": field.order,
            "factor": tuple(field.factor),
            "variances": field.nominal,
            "dim": operator.dim,
            "used": operator.neighbors,
        }
    coarser = [(plain_data(field), multiplier) for field, multiplier in operator.coarser]
    data = plain_data(operator.finest) | {"coarser": coarser, "divergence": operator.divergence}
    return data | {"matrix": operator.matrix} if isinstance(operator, FieldWithMatrix) else data


def stretched(data: dict[str, Any], scale: float) -> dict[str, Any]:
    """The `plain_data` of the field times a positive number."""
    factor = Columns(*data["factor"])
    data = data | {"factor": tuple(factor._replace(values=factor.values / scale))}
    data |= {name: data[name] * scale**2 for name in ("variances", "matrix") if data.get(name) is not None}
    if "coarser" in data:
        data["coarser"] = [(stretched(each, scale), multiplier) for each, multiplier in data["coarser"]]
    return data


def from_plain_data(data: dict[str, Any]) -> Operator:
    field = MarkovField(data["order"], Columns(*data["factor"]), None, data["variances"])
    finest = FieldPart(field, data["dim"]) if data.get("dim", field.dim) < field.dim else field
    finest.neighbors = data.get("used", int(np.diff(field.factor.starts).max()) - 1)
    if "coarser" not in data:
        return finest
    coarser = [Coarser(from_plain_data(each), multiplier) for each, multiplier in data["coarser"]]
    approximate = ApproximateField(finest, coarser, data["divergence"])
    return FieldWithMatrix(approximate, data["matrix"]) if "matrix" in data else approximate

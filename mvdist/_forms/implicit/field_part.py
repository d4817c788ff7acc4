"""Some variables of a Markov field, as when it is seen through independent noise.

Σ + diag(nugget) has no sparse precision. But the noisy values and the field together have one.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mvdist._arrays import Floats, Mask, lazy
from mvdist._forms.implicit import given
from mvdist._forms.implicit.markov_field import MarkovField
from mvdist._forms.implicit.operator import Operator


class FieldPart(Operator):
    """The first `dim` variables of `field`. The others are hidden."""

    def __init__(self, field: MarkovField, dim: int) -> None:
        self.field, self.dim, self.entries, self.rounding = field, dim, field.entries, field.rounding
        self.knows_variances, self.is_normalised = field.knows_variances, field.is_normalised

    @property
    def width(self) -> int:
        return self.field.dim

    def padded(self, vectors: NDArray[Any]) -> NDArray[Any]:
        return np.concatenate(
            [vectors, np.zeros((*vectors.shape[:-1], self.width - self.dim), vectors.dtype)], -1
        )

    @lazy
    def _hidden(self) -> given.Conditional:
        return given.in_field(self.field, np.arange(self.width) < self.dim, exactly=True)

    @lazy
    def log_volume(self) -> float:
        return self._hidden.log_volume

    def colour(self, white: Floats) -> Floats:
        return self.field.colour(white)[..., : self.dim]

    def draws_like(self, other: Operator) -> bool:
        return self.field.draws_like(field_of(other))

    def whiten(self, vectors: Floats) -> Floats:
        whole = self._hidden.complete(self.padded(vectors.reshape(-1, self.dim))).means
        return self.field.whiten(whole).reshape(*vectors.shape[:-1], self.width)

    def times(self, vectors: Floats) -> Floats:
        return self.field.times(self.padded(vectors))[..., : self.dim]

    @property
    def variances(self) -> Floats:
        return self.field.variances[: self.dim]

    @property
    def rough_variances(self) -> Floats:
        return self.field.rough_variances[: self.dim]

    def given(self, exact: Mask, exactly: bool) -> given.Conditional:
        whole = given.in_field(self.field, self.padded(exact), exactly)
        assert isinstance(whole.operator, MarkovField)

        def complete(values: Floats) -> given.Completed:
            means, scores, distances = whole.complete(self.padded(values))
            return given.Completed(means[:, : self.dim], scores[:, : self.dim], distances)

        return given.Conditional(FieldPart(whole.operator, self.dim), whole.log_volume, complete)


def field_of(operator: Operator) -> MarkovField:
    field = operator.field if isinstance(operator, FieldPart) else operator
    assert isinstance(field, MarkovField)
    return field

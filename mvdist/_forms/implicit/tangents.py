"""The neighbours of an implicit covariance along each of its parameters, for derivatives by differences."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

from mvdist._forms.differences import Stencil

T = TypeVar("T")
U = TypeVar("U")


class Tangent(NamedTuple, Generic[T]):
    """Something at the two steps of a stencil: an operator, or what has been made of it."""

    stencil: Stencil
    near: T
    far: T
    speed: float  # of the covariance, on the scale of its correlations
    truncation: float  # the relative error of the covariance's own difference
    bias: float = 0.0  # the error of a log likelihood's slope that comes of a moving jitter

    def map(self, function: Callable[[T], U]) -> "Tangent[U]":
        return Tangent(self.stencil, function(self.near), function(self.far), *self[3:])

    def difference(self, function: Callable[[T], Any], centre: T, noise: Any = 0.0) -> tuple[Any, Any]:
        """The slope of a function whose values have errors of `noise`, and the error of that slope."""
        middle = function(centre)
        near, far = function(self.near) - middle, function(self.far) - middle
        slope, bend = self.stencil.slope(near, far), self.stencil.bend(near, far) / self.stencil.step
        # The third derivative is taken to be to the second as it is for the covariance.
        return slope, self.truncation * abs(slope) + self.truncation**0.5 * abs(
            bend
        ) + self.stencil.gain * noise

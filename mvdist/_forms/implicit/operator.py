"""What an implicit covariance can do."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from typing import Self

import numpy as np

from mvdist._arrays import Floats, Indices, Mask, require_dense, require_room
from mvdist._forms.implicit.tangents import Tangent

_NUMBERS_AT_ONCE = 2**21


class Operator(ABC):
    """A covariance Σ = R Rᵀ. Vectors are (..., d), and each is rounded alike in any batch."""

    dim: int
    entries: int  # about the multiplications in one product by R
    log_volume: float  # log det R
    jitter: Floats | float = 0.0  # a Vecchia's nugget, where that is so small that it went into the kernel
    knows_variances = True  # if not, they cost as much as the dense matrix
    rounding: float = 0.0  # the relative change that the factorisation's rounding can make to a probability
    neighbors = 0  # of each site, under Vecchia's approximation
    nullity = 0  # the dimension less the rank
    has_sampler = True  # if not, a box needs the dense matrix of the coordinates that it limits
    fixed: Mask = np.zeros(1, bool)  # the coordinates that have no variance, for which there is no sampler
    is_normalised = True  # if not, `log_volume` is too large by an amount that only a sampler can find
    tangents: tuple[Tangent["Operator"], ...] = ()  # one for each parameter, if derivatives are wanted

    @property
    def width(self) -> int:
        """The columns of R."""
        return self.dim

    def with_tangents(self, tangents_of: Callable[["Operator"], tuple[Tangent["Operator"], ...]]) -> Self:
        twin = copy(self)
        twin.tangents = tangents_of(self)
        return twin

    @abstractmethod
    def colour(self, white: Floats) -> Floats:
        """R times each."""

    @abstractmethod
    def whiten(self, vectors: Floats) -> Floats:
        """The shortest vector that R takes to each."""

    @abstractmethod
    def times(self, vectors: Floats) -> Floats:
        """Σ times each."""

    @property
    @abstractmethod
    def variances(self) -> Floats: ...

    @property
    def rough_variances(self) -> Floats:
        """Close to `variances`, at any size."""
        return self.variances

    def draws_like(self, other: "Operator") -> bool:
        """Whether a nearly equal covariance makes nearly the same draws from the same white noise."""
        return False

    def meets(self, lower: Floats, upper: Floats, shift: Floats | None) -> bool:
        """Whether the law's support passes through the inside of a box."""
        return True

    def columns(self, chosen: Indices) -> Floats:
        """(len(chosen), d), of Σ."""
        units = np.zeros((len(chosen), self.dim))
        units[np.arange(len(chosen)), chosen] = 1
        return self.times(units)

    def block(self, kept: Indices) -> Floats:
        """The dense matrix of these coordinates."""
        require_dense(len(kept))
        require_room("the dense matrix", (len(kept),) * 2)
        matrix, step = np.empty((len(kept), len(kept))), max(1, _NUMBERS_AT_ONCE // self.dim)
        for start in range(0, len(kept), step):
            matrix[start : start + step] = self.columns(kept[start : start + step])[:, kept]
        for row in range(1, len(kept)):
            matrix[row, :row] = matrix[:row, row]
        return matrix

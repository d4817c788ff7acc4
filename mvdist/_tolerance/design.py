"""The checked arguments of a tolerance problem."""

import math
from dataclasses import dataclass

import numpy as np

from mvdist._arrays import as_number

MAX_DIM = 500
MAX_N = 10**9
LEAST_TAIL = 1e-12  # how near 0 and 1 a content or confidence may lie


@dataclass(frozen=True)
class Design:
    n: float
    dim: int
    df: float
    known_shape: bool

    @property
    def spherical(self) -> bool:
        """Whether the region is a ball once the population is standardised."""
        return self.known_shape or self.dim == 1

    @property
    def scale_df(self) -> float:
        """The degrees of freedom of the region's overall size: those of s², or of trace S."""
        return self.df if self.known_shape else self.df * self.dim


def design(n: object, dim: object, df: object, known_shape: object) -> Design:
    dim = dimension(dim)
    if not isinstance(known_shape, bool | np.bool_):
        raise TypeError(f"known_shape must be True or False; found {known_shape!r}")
    size, least = as_number("n", n), 1 if known_shape else dim
    if not 1 <= size <= MAX_N:
        raise ValueError(f"n must be from 1 to {MAX_N:,}; found {n}")
    if df is None:
        if not (size.is_integer() and size > least):
            raise ValueError(f"n must be a whole number, at least {least + 1} for dim = {dim}; found {n}")
        return Design(size, dim, size - 1, bool(known_shape))
    freedom = as_number("df", df)
    if not least <= freedom <= MAX_N:
        raise ValueError(f"df must be from {least} to {MAX_N:,} for dim = {dim}; found {df}")
    return Design(size, dim, freedom, bool(known_shape))


def dimension(dim: object) -> int:
    value = as_number("dim", dim)
    if not (value.is_integer() and 1 <= value <= MAX_DIM):
        raise ValueError(f"dim must be a whole number from 1 to {MAX_DIM}; found {dim}")
    return int(value)


def share(name: str, given: object) -> float:
    value = as_number(name, given)
    if not LEAST_TAIL <= value <= 1 - LEAST_TAIL:
        raise ValueError(f"{name} must be between 0 and 1, and {LEAST_TAIL} or more from both; found {given}")
    return value


def positive(name: str, given: object) -> float:
    value = as_number(name, given)
    if not 0 < value < math.inf:
        raise ValueError(f"{name} must be positive and finite; found {given}")
    return value

"""The regions bounded by hyperplanes."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mvdist._arrays import (
    Floats,
    Frozen,
    as_finite,
    as_floats,
    brief,
    broadcast,
    first,
    located,
    plain,
    require_dimension,
    view_floats,
)
from mvdist._kernels import quick

MAX_FACES, MAX_ENTRIES = 1_000_000, 625_000_000


def check_limits(lower: Floats, upper: Floats, names: tuple[str, str] = ("lower", "upper")) -> None:
    """Refuse limits that cross. NaN passes: it spoils its own row alone."""
    if quick.plainly_ordered(lower, upper):
        return
    try:
        crossed = lower > upper
    except ValueError:
        found = f"{names[0]} {lower.shape}, {names[1]} {upper.shape}"
        raise ValueError(f"the limits must broadcast together; found {found}") from None
    if crossed.any():
        index = first(crossed)
        low, high = (limit[index] for limit in np.broadcast_arrays(lower, upper))
        raise ValueError(f"{names[0]} must not exceed {names[1]}; found {low} > {high}{located(index)}")


def check_last_axis(name: str, array: Floats, size: int, owner: str) -> None:
    if array.ndim and array.shape[-1] != size:
        raise ValueError(
            f"the last axis of {name} must have length {size}, {owner}; found shape {array.shape}"
        )


class Box(Frozen):
    """The points with ``lower <= x <= upper`` in every coordinate.

    Parameters
    ----------
    lower, upper : array_like, shape (..., d)
        A scalar stands for every coordinate. Leading axes make a batch of boxes.

    Examples
    --------
    >>> from mvdist import Box
    >>> Box([0, 0], [1, 2]).contains([[0.5, 1.5], [2, 1]])
    array([ True, False])
    """

    __module__ = "mvdist"

    lower: Floats
    upper: Floats

    def __init__(self, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> None:
        self.__dict__.update(lower=as_floats("lower", lower), upper=as_floats("upper", upper))
        check_limits(self.lower, self.upper)

    def contains(self, x: ArrayLike) -> Any:
        """Whether each point lies in the box. The last axis of `x` is the dimension."""
        points = np.atleast_1d(view_floats("x", x))
        for limit in (self.lower, self.upper):
            if limit.ndim:
                check_last_axis("x", points, limit.shape[-1], "the box's dimension")
        broadcast(x=points.shape[:-1], lower=self.lower.shape[:-1], upper=self.upper.shape[:-1])
        return plain(((self.lower <= points) & (points <= self.upper)).all(axis=-1))

    def __reduce__(self) -> tuple[Any, ...]:
        return Box, (self.lower, self.upper)

    def __repr__(self) -> str:
        return f"Box(lower={brief(self.lower)}, upper={brief(self.upper)})"


class Polytope(Frozen):
    """The points with ``lower <= A @ x <= b``. The region may be unbounded, flat or empty.

    Parameters
    ----------
    A : array_like, shape (m, d)
        One row for each face, up to a million. A vector is a single face.
    b, lower : array_like, shape (..., m)
        A scalar stands for every face. Leading axes make a batch of polytopes.

    Examples
    --------
    >>> from mvdist import Polytope
    >>> Polytope([[1, 1], [-1, 0], [0, -1]], [1, 0, 0]).contains([0.2, 0.3])
    True
    """

    __module__ = "mvdist"

    A: Floats
    b: Floats
    lower: Floats

    def __init__(self, A: ArrayLike, b: ArrayLike, *, lower: ArrayLike = -np.inf) -> None:
        given = view_floats("A", A)
        if given.ndim not in (1, 2):
            raise ValueError(f"A must be a matrix with one row for each face; found shape {given.shape}")
        given = np.atleast_2d(given)
        require_dimension("A", given.shape[1])
        if len(given) > MAX_FACES or given.size > MAX_ENTRIES:
            most = f"{MAX_FACES:,} rows and {MAX_ENTRIES:,} entries"
            raise ValueError(f"A has shape {given.shape}; mvdist takes at most {most}")
        self.__dict__.update(A=as_finite("A", given), b=as_floats("b", b), lower=as_floats("lower", lower))
        check_last_axis("b", self.b, len(given), "the number of rows of A")
        check_last_axis("lower", self.lower, len(given), "the number of rows of A")
        check_limits(self.lower, self.b, ("lower", "b"))

    def contains(self, x: ArrayLike) -> Any:
        """Whether each point lies in the polytope. The last axis of `x` is the dimension."""
        points = np.atleast_1d(view_floats("x", x))
        check_last_axis("x", points, self.A.shape[1], "the number of columns of A")
        broadcast(x=points.shape[:-1], b=self.b.shape[:-1], lower=self.lower.shape[:-1])
        with np.errstate(all="ignore"):
            heights = points @ self.A.T
        return plain(((self.lower <= heights) & (heights <= self.b)).all(axis=-1))

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Polytope, lower=self.lower), (self.A, self.b)

    def __repr__(self) -> str:
        return f"Polytope(A={brief(self.A)}, b={brief(self.b)}, lower={brief(self.lower)})"

"""What all regions share, and the regions that the operators |, &, - and ~ make of them."""

import operator
from functools import reduce
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from mvdist._arrays import broadcast, lazy, plain, view_floats
from mvdist._labels import Labelled, align, is_labelled
from mvdist._names import Labels, permutation, preferred

MAX_PARTS, MAX_DEPTH = 10_000, 60
_OPERATORS = {"|": operator.or_, "&": operator.and_}
_SHOWN_OPERANDS, _SHOWN_PARTS = 4, 30


class Region(Labelled):
    # NumPy must not take a region for an array of objects, and apply an operator to each entry.
    __array_ufunc__ = None

    _part_count = 1  # with repeats
    _depth = 0

    @property
    def _dim(self) -> int | None:
        """None if it fits any dimension."""
        raise TypeError(f"{type(self).__name__} cannot be combined with |, &, - or ~")

    @property
    def _batch(self) -> tuple[int, ...]:
        raise NotImplementedError

    @property
    def _has_nan(self) -> Any:
        """For each row of its batch. No point lies in such a row, nor in its complement."""
        return False

    if TYPE_CHECKING:  # every region that can be combined has it

        def contains(self, x: ArrayLike) -> Any: ...

    def _matched(self, labels: Labels | None) -> Self:
        """This region, with its coordinates in the order of a distribution's labels."""
        return self._ordered_as("the region", "the distribution", labels)

    def _ordered_as(self, name: str, owner: str, labels: Labels | None) -> Self:
        order = permutation(name, self.labels, owner, labels)
        return self if order is None else self._permuted(order)._labelled(labels, self._index)

    def _permuted(self, order: list[int]) -> Self:
        raise NotImplementedError

    def __or__(self, other: "Region") -> "Region":
        return Combination.of("|", self, other) if isinstance(other, Region) else NotImplemented

    def __and__(self, other: "Region") -> "Region":
        return Combination.of("&", self, other) if isinstance(other, Region) else NotImplemented

    def __sub__(self, other: "Region") -> "Region":
        return self & ~other if isinstance(other, Region) else NotImplemented

    def __invert__(self) -> "Region":
        return Combination(
            "~", (self,), self.labels, self._dim, self._batch, self._part_count, self._depth + 1
        )._labelled(None, self._index)

    def __bool__(self) -> bool:
        raise TypeError("a region is neither true nor false; write a | b, a & b and ~a, not or, and, not")


class Combination(Region):
    """The union, intersection or complement of regions. The operators |, &, - and ~ make it."""

    _operator: str
    _operands: tuple[Region, ...]
    _sizes: tuple[int | None, tuple[int, ...]]

    def __init__(
        self,
        symbol: str,
        operands: tuple[Region, ...],
        labels: Labels | None,
        dim: int | None,
        batch: tuple[int, ...],
        part_count: int,
        depth: int,
    ) -> None:
        if part_count > MAX_PARTS:
            raise ValueError(f"a region may have {MAX_PARTS:,} parts, repeats included; found {part_count:,}")
        if depth > MAX_DEPTH:
            raise ValueError(
                f"regions may be nested {MAX_DEPTH} deep, and a run of one operator counts once; "
                f"found {depth}"
            )
        self.__dict__.update(_operator=symbol, _operands=operands, _sizes=(dim, batch))
        self.__dict__.update(_part_count=part_count, _depth=depth)
        self._labelled(labels)

    @classmethod
    def of(cls, symbol: str, left: Region, right: Region) -> Self:
        """A run of one operator becomes one list of operands, so that a long union is not deep."""
        if None not in (left._dim, right._dim) and left._dim != right._dim:
            raise ValueError(f"the regions must have one dimension; found {left._dim} and {right._dim}")
        batch = broadcast(0, **{"the first region": left._batch, "the second": right._batch})
        right = right._ordered_as("the second region", "the first", left.labels)
        operands: tuple[Region, ...] = ()
        depth = 0
        for side in left, right:
            goes_on = isinstance(side, Combination) and side._operator == symbol
            operands += side._operands if isinstance(side, Combination) and goes_on else (side,)
            depth = max(depth, side._depth + (not goes_on))
        labels, parts = preferred(left.labels, right.labels), left._part_count + right._part_count
        index = left._index_with("the first region", "the second region", right)
        return cls(symbol, operands, labels, left._dim or right._dim, batch, parts, depth)._labelled(
            None, index
        )

    @property
    def _dim(self) -> int | None:
        return self._sizes[0]

    @property
    def _batch(self) -> tuple[int, ...]:
        return self._sizes[1]

    @lazy
    def _has_nan(self) -> Any:
        return reduce(operator.or_, (operand._has_nan for operand in self._operands))

    def _ordered_as(self, name: str, owner: str, labels: Labels | None) -> Self:
        """A part with no labels stays as it is: it goes by position, as it would alone."""
        if permutation(name, self.labels, owner, labels) is None:
            return self
        operands = tuple(operand._ordered_as(name, owner, labels) for operand in self._operands)
        ordered = type(self)(self._operator, operands, labels, *self._sizes, self._part_count, self._depth)
        return ordered._labelled(None, self._index)

    def __invert__(self) -> Region:
        return self._operands[0] if self._operator == "~" else super().__invert__()

    def contains(self, x: ArrayLike) -> Any:
        """Whether each point lies in the region. The last axis of `x` is the dimension.

        Examples
        --------
        >>> from mvdist import Box, Ellipsoid
        >>> (Box(-1, 1) - Ellipsoid.ball(1)).contains([[0.9, 0.9], [0.5, 0.5]])
        array([ True, False])
        """
        points = np.atleast_1d(view_floats("x", align("x", x, "the region", self.labels)))
        # Each part reads labelled points for itself, since one with no labels goes by position.
        inside = self._holds(x if is_labelled(x) else points)
        return plain(np.asarray(inside & ~(np.isnan(points).any(axis=-1) | self._has_nan)))

    def _holds(self, points: Any) -> Any:
        inside = (
            operand._holds(points)
            if isinstance(operand, Combination)
            else np.asarray(operand.contains(points))
            for operand in self._operands
        )
        return ~next(inside) if self._operator == "~" else reduce(_OPERATORS[self._operator], inside)

    def __reduce__(self) -> tuple[Any, ...]:
        """By the operators, so that no pickle names a private class."""
        if self._operator == "~":
            return operator.invert, self._operands
        return reduce, (_OPERATORS[self._operator], self._operands)

    def __repr__(self) -> str:
        return self._text(0)

    def _text(self, level: int) -> str:
        if level > 1 and self._part_count > _SHOWN_PARTS:
            return "(...)"
        texts = [
            operand._text(level + 1) if isinstance(operand, Combination) else repr(operand)
            for operand in self._operands[:_SHOWN_OPERANDS]
        ]
        if self._operator == "~":
            return f"~{texts[0]}"
        if more := len(self._operands) - len(texts):
            texts.append(f"... {more:,} more")
        joined = f" {self._operator} ".join(texts)
        return f"({joined})" if level else joined

"""The standard form of boxes under an implicit covariance: P(lower S ≤ Z + shift ≤ upper S)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mvdist._arrays import Floats, Indices, where
from mvdist._forms.implicit.operator import Operator
from mvdist._forms.implicit.shape import Implicit, is_small
from mvdist._forms.implicit.tangents import Tangent
from mvdist._forms.law import Law
from mvdist._forms.reduction import Reduction
from mvdist._kernels.forms import limits as kernel

# A box that binds few coordinates goes to the dense methods, with the matrix of those alone: always up to
# the first number, and up to the second if they are at most this share of all and their columns are cheap.
_FEW, _SOME, _SHARE, _COLUMNS_WORK = 3, 1000, 0.25, 1e9


@dataclass(slots=True, eq=False)
class ImplicitBox:
    """n problems under one covariance of Z, in its own units. Every width is positive, and no limit NaN.

    Coordinates with no finite limit stay, since dropping them would fill a sparse precision in.
    """

    operator: Operator
    lower: Floats  # (n, d)
    upper: Floats
    width: Floats  # as in Slabs
    shift: Floats | None
    df: float
    places: Indices | None = None
    tangents: tuple[Tangent["ImplicitBox"], ...] = ()  # of a box with one row

    def __len__(self) -> int:
        return len(self.lower)

    def subset(self, rows: Indices) -> Self:
        shift = None if self.shift is None else self.shift[rows]
        places = None if self.places is None else self.places[rows]
        return type(self)(
            self.operator, self.lower[rows], self.upper[rows], self.width[rows], shift, self.df, places
        )

    def is_cone(self, row: int) -> bool:
        """Whether every finite limit is 0, so that S does not move it."""
        return not any(limit[np.isfinite(limit)].any() for limit in (self.lower[row], self.upper[row]))

    def binding(self, row: int) -> Indices:
        return where(np.isfinite(self.lower[row]) | np.isfinite(self.upper[row]))


def centred(law: Law, operator: Operator, lower: Floats, upper: Floats) -> tuple[ImplicitBox, Indices]:
    """Every row, and its number of binding coordinates: -1 if it is empty, and -2 if it has a NaN."""
    limits = np.empty((3, *law.loc.shape))
    limits[0], limits[1] = lower, upper
    counts = kernel.standardise(limits, law.loc, law.which, np.ones((1, law.dim)), None, None, None, law.df)
    shift = None if law.noncentrality is None else np.broadcast_to(law.noncentrality, law.loc.shape)
    if not operator.is_normalised:  # its sampler must run even with no limits
        counts[counts == 0] = 1
    for row in where(counts > _most_dense(operator)).tolist() if operator.nullity else ():
        if not operator.meets(limits[0, row], limits[1, row], None if shift is None else shift[row]):
            counts[row] = -1
    return ImplicitBox(operator, limits[0], limits[1], limits[2], shift, law.df), counts


def settled(counts: Indices) -> Floats:
    """The probabilities of the rows that bind nothing."""
    return np.array([np.nan, 0.0, 1.0]).take(counts + 2, mode="clip")


def _most_dense(operator: Operator) -> float:
    """A box that binds no more coordinates goes to the dense methods."""
    if not operator.has_sampler or operator.fixed.any() or (operator.nullity and is_small(operator.dim)):
        return operator.dim
    return max(_FEW, min(_SOME, _SHARE * operator.dim, _COLUMNS_WORK / operator.entries))


def marginals(law: Law, box: ImplicitBox, counts: Indices) -> Iterator[tuple[Indices, Indices, Law]]:
    """The rows that bind the same few coordinates, those coordinates, and their dense law."""
    if not isinstance(law.shape, Implicit) or not box.operator.is_normalised:
        return
    groups: dict[bytes, list[int]] = {}
    for row in where((counts > 0) & (counts <= _most_dense(box.operator))).tolist():
        groups.setdefault(box.binding(row).tobytes(), []).append(row)
    for members in groups.values():
        rows, kept = np.array(members, np.intp), box.binding(members[0])
        own = law.take(rows)
        own.loc, own.shape = own.loc.take(kept, axis=1), law.shape.marginal(kept)
        if own.noncentralities is not None:
            own.noncentralities = own.noncentralities.take(kept, axis=1)
        yield rows, kept, own


def part_of(limit: Floats, law: Law, rows: Indices, kept: Indices) -> Floats:
    part: Floats = np.broadcast_to(limit, law.loc.shape)[rows[:, None], kept]
    return part


def reduce(law: Law, lower: Floats, upper: Floats, densely: Callable[..., Reduction[Any]]) -> Reduction[Any]:
    assert isinstance(law.shape, Implicit)
    box, counts = centred(law, law.shape.operator, lower, upper)
    known, rest = settled(counts), counts > 0
    parts: list[tuple[Indices, Any]] = []
    for rows, kept, own in marginals(law, box, counts):
        reduction = densely(own, part_of(lower, law, rows, kept), part_of(upper, law, rows, kept))
        known[rows], rest[rows] = reduction.known, False
        parts += [(rows[within], form) for within, form in reduction.parts]
    if rest.any():
        parts.append((where(rest), box if rest.all() else box.subset(where(rest))))
    return Reduction(known, tuple(parts))

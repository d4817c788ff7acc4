"""The law of loc + (Z + noncentrality) / S as the engine sees it, for normal and t alike."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from mvdist._arrays import Floats, Indices, batch_rows
from mvdist._forms.shape import Shape


@dataclass(slots=True, eq=False)
class Law:
    loc: Floats  # (..., d)
    shape: Shape  # of Z; it also holds the noncentrality
    which: Indices  # (...), the member of `shape` for each problem
    df: float  # inf for the normal, which then has no noncentrality
    batch: tuple[int, ...]  # what the leading axes of `loc` and `which` broadcast to

    @property
    def dim(self) -> int:
        return int(self.loc.shape[-1])

    @property
    def noncentrality(self) -> Floats | None:
        return self.shape.noncentrality

    def rows(self, batch: tuple[int, ...], rows: range) -> Self:
        """These rows of the law broadcast to `batch`: loc is (n, d), and which is (n,)."""
        if not batch:
            return type(self)(self.loc[None], self.shape, self.which[None], self.df, (1,))
        shape, which = self.shape, batch_rows(self.which, 0, batch, rows)
        if len(shape.matrix) > 1 and len(rows) < math.prod(batch):
            members, which = np.unique(which, return_inverse=True)
            shape = shape.take(members)
        return type(self)(batch_rows(self.loc, 1, batch, rows), shape, which, self.df, (len(rows),))

    def take(self, rows: Indices) -> Self:
        """These rows of a law that `rows` has flattened."""
        return type(self)(self.loc[rows], self.shape, self.which[rows], self.df, (len(rows),))

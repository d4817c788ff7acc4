"""What the particle filter reads for one field under Gaussian sites: its rows, and a table of its steps."""

from typing import Any

import numpy as np

from mvdist._arrays import Floats, lazy
from mvdist._forms.implicit.markov_field import Columns
from mvdist._forms.implicit.unfactored import dot
from mvdist._kernels.columns import LOWER, SHIFT, UPPER, WIDTH
from mvdist._kernels.sparse import particles
from mvdist._sampling.sparse import sites, twisted_field
from mvdist._sampling.sparse.twisted_field import Ties, TwistedField

ENTRY_COST, DOUBLE_COST = 0.12, 2.5  # nanoseconds for an entry of a row; and double over single


def kernel_rows(matrices: list[Columns], dtype: type, slot: Any, ties: Ties) -> tuple[Any, Any]:
    """The kernel's two arguments, of which the second may be None."""

    def rows(matrix: Columns, *more: Any) -> particles.Rows:
        return particles.Rows(matrix.starts, slot[matrix.rows], matrix.values.astype(dtype), *more)

    first, *rest = matrices
    return rows(first, ties.dependent, *map(rows, ties.matrices)), rows(rest[0]) if rest else None


class Steps:
    """The arrays are in the factor's order."""

    def __init__(self, twist: TwistedField, bounds: Floats) -> None:
        self.bounds, self.units = sites.oriented(bounds, twist.pivots**-0.5)
        self.shares = twist.precisions / (twist.pivots + twist.precisions)
        self.constant = float(np.log(np.abs(self.units)).sum()) - twist.field.log_volume
        self.matrices, self.ties = twist.rows(self.units), twist.ties(self.units)

    @lazy
    def slot(self) -> Any:
        """For each variable and running sum. A slot is used again once no later step needs it."""
        dependent, sums, _ = self.ties
        shared = particles.assign_slots(*twisted_field.joint_pattern(self.matrices))[dependent:]
        own = np.arange(dependent + sums, dtype=np.intc)
        return np.concatenate([own[:dependent], shared + len(own), own[dependent:]])

    def table(self, s: Floats, mean: Floats, linear: Floats) -> tuple[Floats, float]:
        """The steps of _kernels/sparse/particles.pyx at this S, and the log of the weights' unit.

        The variables are measured from `mean`, and `linear` is Q times that.
        """
        bounds = self.bounds
        offset = bounds[:, SHIFT] + mean / self.units
        limits = bounds[:, LOWER] * s - offset, bounds[:, UPPER] * s - offset, bounds[:, WIDTH] * s
        return np.column_stack([*limits, linear * self.units, self.shares]), self.constant - dot(
            mean, linear
        ) / 2

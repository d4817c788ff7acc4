"""A sparse precision under Gaussian sites: Q + diag(τ) = L Lᵀ + E, with L on the pattern of Q's own factor.

E is 0 if that pattern has all its fill. Vecchia's has not, but in maximin order the factorisation that drops
the fill is still close (Schäfer, Katzfuss and Owhadi, 2021), and a point then costs no more than d neighbors.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from mvdist._arrays import Floats, lazy
from mvdist._forms.implicit.field_part import field_of
from mvdist._forms.implicit.markov_field import Columns, MarkovField
from mvdist._forms.implicit.operator import Operator
from mvdist._forms.implicit.unfactored import BROKEN, on_pattern_of
from mvdist._kernels.forms import sparse_factor
from mvdist._sampling.sparse.sites import Cuts, Twist

_UNLINKED = 1e-13  # a partial correlation that is only the rounding of a product of factors
_OWN_POWER = 4  # a lower one makes the weights of a smooth or noiseless field worse


class Breakdown(Exception):
    """The factorisation cannot do without its fill, as for a very smooth kernel."""


class Ties(NamedTuple):
    """What the kernel needs under constraints. See dependent.py."""

    dependent: int = 0  # the first so many variables
    sums: int = 0  # the running sums beside theirs
    matrices: Sequence[Columns] = ()  # the kernel's `carried`, and for the filter its `gains` and `loads`


@dataclass(eq=False)
class TwistedField(Twist):
    field: MarkovField
    precisions: Floats

    def under(self, precisions: Floats) -> Self:
        return replace(self, precisions=precisions)

    def moved(self, operator: Operator) -> Self:
        """A nearly equal law under the same sites, in the same order."""
        return replace(self, field=on_pattern_of(self.field, field_of(operator)))

    def feasible_scale(self, bounds: Floats, s: float) -> float:
        """An S near this one at which the box has some probability."""
        return s

    def wanted(self, cuts: Cuts) -> Floats:
        """A site is weakened lest the weights grow a heavy tail, but that adds variance at every limit.

        If a variable's variance is mostly its own, as under noise, its site barely narrows the earlier ones.
        It is then nearly whole.
        """
        own = np.minimum(1 / (self.pivots * cuts.cavity), 1) if self.precisions.any() else 0
        precisions: Floats = (cuts.share + (1 - cuts.share) * own**_OWN_POWER) * cuts.cut_precision
        return precisions

    @lazy
    def _factorised(self) -> tuple[Floats, Floats, Floats]:
        """The entries of L, its pivots, and those pivots raised to at least Q's own."""
        prior = self.field.factor
        least = prior.diagonal**2
        values, pivots = sparse_factor.cholesky(
            prior.starts, prior.rows, *self.field.precision, self.precisions, least
        )
        if not self.field.filled and not (pivots > BROKEN * least).all():
            raise Breakdown
        return values, pivots, np.fmax(pivots, least)

    @property
    def factor(self) -> Columns:
        return self.field.factor._replace(values=self._factorised[0])

    @property
    def pivots(self) -> Floats:
        """The precision of each variable given the earlier ones, without its own site."""
        return self._factorised[2]

    def precision_times(self, vector: Floats) -> Floats:
        return self.field.ordered_precision_times(vector)

    def solve(self, vector: Floats) -> Floats:
        return self.factor.solved(vector, False, True)

    def _explained(self) -> Floats:
        """Each variable's variance, less 1 / L[j, j]²."""
        return sparse_factor.inverse_diagonal(*self.factor)

    def cavities(self) -> Floats:
        explained, pivots = self._explained(), self._factorised[2]
        whole = pivots + self.precisions
        rest = np.maximum(pivots / whole - self.precisions * explained, 1e-8 * pivots / whole)
        most = self.field.rough_variances[self.field.order]
        cavities: Floats = np.fmin((explained + 1 / whole) / rest, most)
        return cavities

    def rows(self, units: Floats) -> list[Columns]:
        """The particle filter's rows, for variables in these units: those from L, and from any E."""
        factor = self.factor
        rows = [scaled(factor, units, -factor.diagonal * units)]
        if not self.field.filled:
            rest = Columns(*sparse_factor.product(*factor, self.field.precision))
            rest.values[rest.starts[:-1]] = self._factorised[1] - self.pivots
            rows.append(scaled(rest, units, units))
        return rows

    def ties(self, units: Floats) -> Ties:
        return Ties()

    def links(self, signs: Floats) -> tuple[Columns, Floats, Ties]:
        """The rows for each variable's mean given all the others, in units of its deviation; those units;
        and what else a Gibbs step moves."""
        from scipy.sparse import diags_array

        whole = self.field.whole_precision
        units = np.copysign(whole.diagonal() ** -0.5, signs)
        rest = scaled(Columns.of(whole - diags_array(whole.diagonal())), units, -units).array()
        rest.data[np.abs(rest.data) < _UNLINKED] = 0
        rest.eliminate_zeros()
        return diagonal_first(rest, np.zeros(self.field.dim)), units, Ties()


def joint_pattern(matrices: list[Columns]) -> tuple[Any, Any]:
    return Columns.of(sum(matrix._replace(values=np.ones(len(matrix.rows))).array() for matrix in matrices))[
        :2
    ]


def scaled(matrix: Columns, row_units: Floats, column_units: Floats) -> Columns:
    values = matrix.values * row_units[matrix.rows] * column_units.repeat(np.diff(matrix.starts))
    return matrix._replace(values=np.where(np.abs(values) > 1e-18, values, 0))  # or float32 goes subnormal


def diagonal_first(matrix: Any, diagonal: Floats) -> Columns:
    """The columns of a matrix that has no diagonal, each headed by its entry of `diagonal`."""
    starts, rows, values = Columns.of(matrix)
    columns, heads = np.arange(len(starts)), starts[:-1]
    return Columns(starts + columns, np.insert(rows, heads, columns[:-1]), np.insert(values, heads, diagonal))

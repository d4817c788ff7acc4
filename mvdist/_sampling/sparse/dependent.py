"""A field under k constraints, for the particle filter: k *dependent* variables are sums over the others.

With y_P = G y_R, the others have the precision Q_RR + Q_RP G + Gᵀ Q_PR + Gᵀ (Q_PP + τ_P) G. That is a sparse
matrix A, which has the law's anchors to make it definite, and a quadratic form in 3 k sums: G y, Q_PR y and
the anchors' values. A sum over y is also one over the white variables of A's factor. So a particle keeps 3 k
running sums r, and integrating out the steps to come leaves a form exp(-rᵀ W r / 2) that corrects its own.

A dependent variable is complete at the last step that moves it. Its limits narrow that step's interval and
its site is divided out there, so a path's weight is continuous, as pathwise derivatives need. A Gibbs step
moves the dependent variables along with its own. Both work best if those are the loosest variables.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Self

import numpy as np
from scipy import linalg, sparse

from mvdist._arrays import EPSILON, Floats, Indices, Mask, lazy, require_room
from mvdist._forms.implicit import precision
from mvdist._forms.implicit.constrained import ConstrainedField
from mvdist._forms.implicit.markov_field import Columns, MarkovField
from mvdist._forms.implicit.operator import Operator
from mvdist._kernels.columns import LOWER, SHIFT, UPPER, WIDTH
from mvdist._kernels.forms import sparse_factor
from mvdist._sampling.sparse import scale
from mvdist._sampling.sparse.sites import Fit
from mvdist._sampling.sparse.twisted_field import Ties, TwistedField, diagonal_first, scaled

_SCALE_STEPS = 40  # on either side of the first guess at S
_MOST_ROOM = 4  # of a variable with no limits, in its deviations given all the others


class DependentField(MarkovField):
    """The first `count` variables of `order` are the dependent ones. `factor` is A's, where they stand alone.

    The sums have no units: a dependent variable's is in its deviation given all the others.
    """

    def __init__(self, law: ConstrainedField, order: Indices) -> None:
        self.count = count = law.nullity
        require_room("the running sums of the constraints", (3 * count, law.dim), 8)
        self.matrix, self.units = law.matrix[order][:, order].tocsc(), law.units[order]
        is_free, anchored = np.arange(law.dim) >= count, law.anchor_precisions[order]
        free = sparse.diags_array(is_free * 1.0)
        alone = sparse.diags_array(np.where(is_free, anchored, self.units**-2))
        part = precision.in_order(free @ self.matrix @ free + alone, np.arange(law.dim))
        super().__init__(order, part.factor, part.precision, law.rough_variances)
        self.law, self.rounding = law, law.rounding
        # The rows C = [I, -G] of the constraints
        self.normals = law.echelon(order[:count])[:, order] * self.units[:count, None] / self.units
        self.slopes = -self.normals * is_free
        lengths = np.linalg.qr(self.normals.T).R.diagonal()
        # The steps' units include those of the dependent variables, which are not integrated over.
        self.log_volume = law.log_volume + float(np.log(self.units[:count] / np.abs(lengths)).sum())
        coupling = self.matrix[:, :count].toarray().T * self.units[:count, None]
        anchors = np.flatnonzero(anchored * is_free)
        roots = (anchors[:, None] == np.arange(law.dim)) * np.sqrt(anchored)
        self.sums = np.vstack([self.slopes / self.units[:count, None], coupling * is_free, roots])
        own, across = coupling[:, :count] * self.units[:count], np.eye(count)
        self.form = linalg.block_diag(np.block([[own, across], [across, 0 * own]]), -np.eye(len(anchors)))

    def ordered_precision_times(self, vectors: Floats) -> Floats:
        products: Floats = self.matrix @ vectors
        return products


def for_box(law: Operator, bounds: Floats, df: float) -> "DependentTwist":
    """With no sites yet, and the dependent variables that these limits leave the most room."""
    assert isinstance(law, ConstrainedField)
    is_limited = np.isfinite(bounds[:, LOWER]) | np.isfinite(bounds[:, UPPER])
    distances = np.where(is_limited, np.minimum(bounds[:, WIDTH] / 2 / law.units, 1), np.inf)
    field = DependentField(law, _order(law, distances, is_limited))
    twist = DependentTwist(field, np.zeros(law.dim))
    if not is_limited[field.order[: field.count]].any():
        return twist
    ordered, variances = bounds[field.order], law.rough_variances[field.order]
    s = twist.feasible_scale(ordered, scale.first_guess(ordered, variances, df))
    fit = Fit(twist, ordered, variances, field.factor.diagonal**-2.0, s)
    means = fit.at_scale(s).mean[field.place] + bounds[:, SHIFT]
    found = np.minimum(means - s * bounds[:, LOWER], s * bounds[:, UPPER] - means) / law.units
    return replace(twist, field=DependentField(law, _order(law, np.fmax(found, distances / 100), is_limited)))


def _order(law: ConstrainedField, distances: Floats, is_limited: Mask) -> Indices:
    """The law's own order, after the dependent variables. The step that completes one with limits must be
    able to move it far, or the weight would fall to 0 at a cliff. So a loose variable is moved there."""
    distances = np.minimum(distances, _MOST_ROOM)
    room = distances * (1 + distances**2)  # the density at a limit falls quickly with its distance
    dependent = law.pivots(room)
    reach = np.abs(law.echelon(dependent)) * room
    reach[:, dependent] = 0
    reach /= reach.max(axis=1, keepdims=True)
    times, waiting = law.field.place.astype(float), is_limited[dependent]
    while waiting.any():
        moved = reach[waiting.argmax()] > 0
        least = np.where(reach[waiting] > 0, reach[waiting], 1).min(axis=0) * moved
        last = int(np.where(least >= 0.8 * least.max(), times, np.inf).argmin())
        completed = waiting & (reach[:, last] > 0)
        times[last] = times[(reach[completed] > 0).any(axis=0)].min() - 1 / law.nullity / 2
        waiting &= ~completed
    times[dependent] = -np.inf
    return np.argsort(times, kind="stable")


@dataclass(eq=False)
class DependentTwist(TwistedField):
    field: DependentField

    def moved(self, operator: Operator) -> Self:
        assert isinstance(operator, ConstrainedField)
        return replace(self, field=DependentField(operator, self.field.order))

    def feasible_scale(self, bounds: Floats, s: float) -> float:
        """Under a noncentral t the support may miss the box at some S. Those at which it does not are an
        interval, of which this takes a point well inside if it can."""
        lower, upper, shift = bounds[self.field.place][:, [LOWER, UPPER, SHIFT]].T

        @cache
        def meets(step: int) -> bool:
            tried = s * 2 ** (step / 4)
            return self.field.law.meets(lower * tried - shift, upper * tried - shift, None)

        if shift.any():
            for margin in 2, 0:
                for step in sorted(range(-_SCALE_STEPS, _SCALE_STEPS), key=abs):
                    if meets(step - margin) and meets(step + margin):
                        return float(s * 2 ** (step / 4))
        return s

    @lazy
    def _loads(self) -> Floats:
        """The sums, as products with the white variables."""
        return self.factor.solved(self.field.sums, False)

    @lazy
    def _dependent_precisions(self) -> Floats:
        return np.asarray((self.precisions * self.field.units**2)[: self.field.count])

    @lazy
    def _across(self) -> tuple[Floats, Floats, Floats]:
        """An orthonormal basis of the loads, its covariance, and the dependent variables' variances."""
        count, (basis, triangle) = self.field.count, np.linalg.qr(self._loads.T)
        form = self.field.form.copy()
        form[range(count), range(count)] += self._dependent_precisions
        covariance = np.linalg.inv(np.eye(len(triangle)) + triangle @ form @ triangle.T)
        own = triangle[:, :count] * self.field.units[:count]
        return np.ascontiguousarray(basis.T), covariance, (own * (covariance @ own)).sum(axis=0)

    def solve(self, vector: Floats) -> Floats:
        count, slopes, (basis, covariance, _) = self.field.count, self.field.slopes, self._across
        white = self.factor.solved(vector + vector[:count] @ slopes, False)
        parts = basis @ white
        solution = self.factor.solved(white - parts @ basis + covariance @ parts @ basis, True)
        solution[:count] = slopes @ solution
        return solution

    def _explained(self) -> Floats:
        basis, covariance, _ = self._across
        columns = self.factor.solved(basis, True)
        change = np.einsum("kd,kd->d", columns, (covariance - np.eye(len(basis))) @ columns)
        return np.asarray(np.maximum(super()._explained() + change, (EPSILON - 1) / self.factor.diagonal**2))

    def cavities(self) -> Floats:
        count, cavities, variances = self.field.count, super().cavities(), np.abs(self._across[2])
        most = self.field.rough_variances[self.field.order[:count]]
        cavities[:count] = np.fmin(
            variances / np.maximum(1 - self.precisions[:count] * variances, 1e-8), most
        )
        return cavities

    @lazy
    def _spread(self) -> Floats:
        """A right inverse of C, which shares a change among the variables by their variances."""
        weighted = self.field.normals / (self.field.units**-2 + self.precisions)
        return np.asarray(np.linalg.solve(weighted @ self.field.normals.T, weighted), float)

    def on_support(self, mean: Floats) -> Floats:
        return np.asarray(mean - self.field.normals @ mean @ self._spread)

    def with_multipliers(self, linear: Floats, wanted: Floats) -> Floats:
        return np.asarray(linear + self._spread @ (wanted - linear) @ self.field.normals)

    @lazy
    def _ahead(self) -> tuple[Floats, Floats, Indices]:
        """For each step W b and bᵀ W b, without the sites that it completes; and each dependent variable's
        last step. In place of W b those variables have a root of what their sites add to W."""
        count, loads, form = self.field.count, np.ascontiguousarray(self._loads.T), self.field.form.copy()
        products, squares, start = np.zeros(loads.shape), np.zeros(len(loads)), count
        lasts = (loads[:, :count] != 0).argmax(axis=0)
        for last in np.unique(lasts).tolist():
            steps, completed = slice(start, last + 1), np.flatnonzero(lasts == last)
            sparse_factor.integrate_out(form, loads[steps], products[steps], squares[steps])
            # The last step leaves these variables the means `means @ r`, and a covariance of rank 1.
            slopes, roots = loads[last, completed], np.sqrt(self._dependent_precisions[completed])
            means = np.eye(len(form))[completed] - np.outer(slopes, products[last]) / (1 + squares[last])
            spread = roots * slopes / np.sqrt(1 + squares[last])
            triangle = np.linalg.qr(np.vstack([spread, np.eye(len(completed))]), mode="r")
            products[completed] = np.linalg.solve(np.transpose(triangle), roots[:, None] * means)
            form += products[completed].T @ products[completed]
            start = last + 1
        sparse_factor.integrate_out(form, loads[start:], products[start:], squares[start:])
        return products, squares, lasts

    @property
    def pivots(self) -> Floats:
        return np.asarray(self._factorised[2] + self.factor.diagonal**2 * self._ahead[1])

    def rows(self, units: Floats) -> list[Columns]:
        return [scaled(self.factor, units, -self.factor.diagonal * (1 + self._ahead[1]) * units)]

    def ties(self, units: Floats) -> Ties:
        (products, _, lasts), count, dim = self._ahead, self.field.count, self.field.dim
        signs, steps = np.ones(len(self._loads)), self.factor.diagonal * units
        signs[:count], steps[:count] = np.sign(units[:count]), 1
        loads, gains = self._loads * signs[:, None] * steps, -products.T * signs[:, None] * steps
        carried = np.where(np.arange(dim) == lasts[:, None], loads[:count], 0)
        # What decays along the field is dropped, or float32 goes subnormal.
        sizes = np.abs(loads).max(axis=1, keepdims=True)
        gains[np.abs(gains) * sizes < 1e-18] = 0
        loads[count:][(np.abs(loads) < 1e-18 * sizes)[count:]] = 0
        return Ties(count, len(loads) - count, [_by_sums(each, count) for each in (carried, gains, loads)])

    def links(self, signs: Floats) -> tuple[Columns, Floats, Ties]:
        count, dim = self.field.count, self.field.dim
        is_free = np.arange(dim) >= count
        moves: Any = sparse.vstack(
            [sparse.csr_array(self.field.slopes), sparse.eye_array(dim - count, dim, k=count)], "csc"
        )
        images = self.field.matrix @ moves
        units = np.copysign(np.where(is_free, (moves * images).sum(axis=0) ** -0.5, self.field.units), signs)
        rest = scaled(Columns.of(images), units, -units).array() + sparse.diags_array(is_free * 1.0)
        carried = _by_sums(self.field.slopes * units / units[:count, None], count)
        return diagonal_first(rest, np.zeros(dim)), units, Ties(count, 0, [carried])


def _by_sums(matrix: Floats, count: int) -> Columns:
    """A column for each step. Past the dependent variables, the sums are numbered after all the variables."""
    columns, dim = sparse.csc_array(matrix), matrix.shape[1]
    rows = np.where(columns.indices < count, columns.indices, columns.indices + dim - count)
    numbered = sparse.csc_array((columns.data, rows, columns.indptr), (dim + len(matrix), dim))
    return diagonal_first(numbered, np.zeros(dim))

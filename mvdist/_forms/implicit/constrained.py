"""A Markov field given linear constraints C x = 0, whose precision Q may be singular along what they remove.

One *anchor* for each constraint adds to the diagonal, so that Q + U Uᵀ is definite. That field is kriged to
the constraints, which gives it the covariance K. Taking the anchors out again adds K U (I - Uᵀ K U)⁻¹ Uᵀ K.
"""

from typing import Any, NoReturn

import numpy as np
from scipy import linalg, sparse

from mvdist._arrays import EPSILON, Floats, Indices, Mask, lazy, require_dense, require_room
from mvdist._forms.implicit import precision
from mvdist._forms.implicit.given import Completed, Conditional
from mvdist._forms.implicit.markov_field import MarkovField
from mvdist._forms.implicit.operator import Operator

# Singular values of constraints of length 1: under the first is rounding, and under the second few digits.
_DEPENDENT, _DISTINCT = 1e-13, 1e-10
_STIFF = 1e-3  # an anchor that leaves its coordinate less than this share of its variance
_MOST_SAMPLED = 64  # constraints; the sampler's set-up grows with their square
_NEGLIGIBLE = 1e-11  # what rounding may leave of a 0 in orthonormal constraints, once they are solved
_ROOT_NUMBERS = 2**24
_RIDGE = 1e-9  # of the diagonal, for the search for what Q leaves free
_UNSETTLED = 1e3  # times the rounding: an anchor that keeps less of its precision was all that held the field


def _axes(constraints: Floats, units: Floats) -> Floats:
    """An orthonormal basis of the constraints on x / units, so that the caller's units decide nothing."""
    for factors in 1, units:  # in two steps, neither of which can overflow
        constraints = constraints * factors
        largest = np.abs(constraints).max(axis=1, keepdims=True)
        constraints = constraints / np.where(largest > 0, largest, 1)
    lengths = np.linalg.norm(constraints, axis=1, keepdims=True)
    _, sizes, axes = np.linalg.svd(constraints / np.maximum(lengths, 1), full_matrices=False)
    if ((sizes > _DEPENDENT) & (sizes < _DISTINCT)).any():
        raise ValueError(
            "constraints has rows that are nearly dependent, but not to rounding. Centre a trend, or leave "
            "out a row that the others imply"
        )
    return np.asarray(axes[sizes > _DEPENDENT])


def _fixed(axes: Floats) -> Mask:
    """The coordinates that orthonormal constraints set to 0, whose variance must not be left to rounding."""
    return np.asarray((axes**2).sum(axis=0) > 1 - 64 * EPSILON)


def _pivots(rows: Floats) -> Indices:
    """As many columns as rows, far from dependent. Rounding does not decide among columns of equal size."""
    order = linalg.qr(rows * np.linspace(1, 0.99, rows.shape[1]), mode="r", pivoting=True)[1]
    return np.sort(order[: len(rows)]).astype(np.intp)


def _refuse_island(index: int) -> NoReturn:
    raise ValueError(
        f"the constraints leave the field free to move, and variable {index} is an island: its row of matrix "
        "is 0. Give each connected part a constraint of its own, or give an island a precision"
    )


class ConstrainedField(Operator):
    field: MarkovField  # with the anchors
    units: Floats  # each deviation given all the others, without the constraints

    def __init__(self, matrix: Any, constraints: Floats, like: "ConstrainedField | None" = None) -> None:
        """A field that it is `like` lends its order."""
        self.matrix, self.dim = matrix, matrix.shape[0]
        diagonal = matrix.diagonal()
        islands = np.flatnonzero(diagonal == 0)
        diagonal[islands] = np.median(diagonal[diagonal > 0]) if like is None else like.units[islands] ** -2
        self.units = units = diagonal**-0.5
        self.axes = axes = _axes(constraints, units)
        self.nullity = len(axes)
        if not 0 < self.nullity < self.dim:
            raise ValueError(f"constraints must have a rank from 1 to {self.dim - 1}; found {self.nullity}")
        # A vector's products with the normals, times the duals, are its part that breaks the constraints.
        self.normals, self.duals = axes / units, axes * units
        # Under a small ridge, the directions that Q leaves free dominate the covariance.
        ridged = matrix + sparse.diags_array(_RIDGE * diagonal)
        self.field = (
            precision.factorise(ridged) if like is None else precision.in_order(ridged, like.field.order)
        )
        anchors = _pivots(linalg.orth((self.field.times(self.normals) / units).T, 0).T)
        roots = np.zeros(self.normals.shape)
        roots[np.arange(self.nullity), anchors] = 1 / units[anchors]
        for _ in range(2):
            self.anchor_precisions = (roots**2).sum(axis=0)
            if len(loose := islands[self.anchor_precisions[islands] == 0]):
                _refuse_island(loose[0])
            self.field = precision.in_order(
                matrix + sparse.diags_array(self.anchor_precisions), self.field.order
            )
            # The constraints in the field's white variables, where kriging is an orthogonal projection
            self.across, triangle = (part.T for part in np.linalg.qr(self._to_white(self.normals).T))
            whitened = self._along(self._to_white(roots))
            values, vectors = np.linalg.eigh(np.eye(self.nullity) - whitened @ whitened.T)
            if not EPSILON < values[0] < _STIFF:
                break
            # Taking out so stiff an anchor costs digits. Each gets about its coordinate's own precision.
            roots /= np.sqrt(vectors**2 @ (1 / values))[:, None]
        self.entries, self.rounding = self.field.entries + 4 * self.normals.size, self.field.rounding
        if not values[0] > _UNSETTLED * (self.rounding + EPSILON):
            if len(islands):
                _refuse_island(islands[0])
            precision.not_definite("it is singular or indefinite even where the constraints hold")
        self.rounding /= values[0]
        self.released = self.field.colour(vectors / np.sqrt(values) @ vectors.T @ whitened)
        lengths = np.linalg.qr(self.normals.T).R.diagonal()
        self.log_volume = self.field.log_volume - float(
            np.log(np.abs(triangle.diagonal() / lengths) * values**0.5).sum()
        )
        self.fixed = _fixed(axes)
        self.has_sampler = self.nullity - int(self.fixed.sum()) <= _MOST_SAMPLED

    @property
    def width(self) -> int:
        return self.dim + self.nullity

    def _to_white(self, vectors: Floats) -> Floats:
        """The transpose of the field's `colour`."""
        return self.field.factor.solved(vectors[..., self.field.order], False)

    def _along(self, white: Floats) -> Floats:
        along: Floats = white - white @ self.across.T @ self.across
        return along

    def colour(self, white: Floats) -> Floats:
        draws: Floats = (
            self.field.colour(self._along(white[..., : self.dim])) + white[..., self.dim :] @ self.released
        )
        draws -= draws @ self.normals.T @ self.duals  # which removes only rounding
        draws[..., self.fixed] = 0
        return draws

    def draws_like(self, other: Operator) -> bool:
        assert isinstance(other, ConstrainedField)
        has_anchors = np.allclose(self.anchor_precisions, other.anchor_precisions, 0.1, 0)
        return has_anchors and self.field.draws_like(other.field)

    def _transposed(self, vectors: Floats) -> Floats:
        vectors = np.where(self.fixed, 0, vectors)
        vectors = vectors - vectors @ self.duals.T @ self.normals
        return np.concatenate([self._along(self._to_white(vectors)), vectors @ self.released.T], axis=-1)

    def whiten(self, vectors: Floats) -> Floats:
        return self._transposed((vectors.reshape(-1, self.dim) @ self.matrix).reshape(vectors.shape))

    def times(self, vectors: Floats) -> Floats:
        return self.colour(self._transposed(vectors))

    @lazy
    def variances(self) -> Floats:
        removed, added = (self.field.colour(self.across) ** 2).sum(axis=0), (self.released**2).sum(axis=0)
        return np.where(self.fixed, 0, np.maximum(self.field.variances - removed + added, 0))

    def block(self, kept: Indices) -> Floats:
        """As a product of roots if they fit, so that rounding cannot hide that the matrix is singular."""
        if len(kept) * self.dim > max(_ROOT_NUMBERS, 2 * len(kept) ** 2):
            return super().block(kept)
        require_dense(len(kept))
        require_room("the dense matrix", (len(kept), self.width), 4)
        roots = self._transposed((kept[:, None] == np.arange(self.dim)).astype(float))
        return roots @ roots.T

    def pivots(self, weights: Floats) -> Indices:
        """Coordinates for which the constraints can be solved, with a liking for those of large weight."""
        return _pivots(self.axes * weights)

    def echelon(self, pivots: Indices) -> Floats:
        """The constraints on x / units, with the identity in these columns. Separate parts stay separate."""
        rows = np.asarray(np.linalg.solve(self.axes[:, pivots], self.axes), float)
        rows[np.abs(rows) < _NEGLIGIBLE * np.abs(rows).max(axis=1, keepdims=True)] = 0
        rows[:, pivots] = np.eye(self.nullity)
        return rows

    def meets(self, lower: Floats, upper: Floats, shift: Floats | None) -> bool:
        is_free = np.isinf(lower) & np.isinf(upper)
        if shift is None and (lower < 0).all() and (upper > 0).all():
            return True
        pivots = self.pivots(np.where(is_free, 1e3, 1))
        rows, lower, upper = self.echelon(pivots)[~is_free[pivots]], lower / self.units, upper / self.units
        if shift is not None:  # X - shift / S meets the constraints, so 1 / S is one more variable
            missed, sizes = rows @ (shift / self.units), np.abs(rows) @ np.abs(shift / self.units)
            rows = np.column_stack([rows, -missed * (np.abs(missed) > _NEGLIGIBLE * sizes)])
            lower, upper = np.append(lower, 0), np.append(upper, np.inf)
        return has_solution(rows, lower, upper)

    def overdetermines(self, exact: Mask) -> bool:
        """Whether some of these coordinates fix others among them."""
        return bool(np.linalg.svd(self.axes * ~exact, compute_uv=False).min() < _NEGLIGIBLE)

    def given(self, exact: Mask) -> Conditional:
        """The constraints part into those on the exact entries alone, and those that bind the others."""
        left, sizes, right = np.linalg.svd(self.axes * ~exact, full_matrices=False)
        binds = sizes >= _NEGLIGIBLE
        fixed = _fixed(right[binds]) & ~exact
        free, inverse = ~(exact | fixed), (left[:, binds] / sizes[binds]) @ (right[binds] * ~exact)
        kept = sparse.diags_array(free * 1.0)
        matrix = (kept @ self.matrix @ kept + sparse.diags_array(~free * 1.0)).tocsc()
        rest: Operator
        if count := np.count_nonzero(binds) - np.count_nonzero(fixed):
            axes = np.linalg.svd(right[binds] * free, full_matrices=False)[2][:count] * free
            rest = ConstrainedField(matrix, axes / self.units, self)
        else:
            rest = precision.in_order(matrix, self.field.order)
        rest.rounding = max(rest.rounding, self.rounding)
        alone, binding = left[:, ~binds].T @ self.normals * exact, left[:, binds].T @ self.normals * ~exact
        across = np.linalg.qr(alone.T).Q
        jacobian = _log_span(binding) + _log_span(alone) - _log_span(self.normals)

        def complete(values: Floats) -> Completed:
            means = np.where(exact, values, 0)
            means -= means @ across @ across.T
            means -= means @ self.normals.T @ inverse * self.units
            means -= rest.times(means @ self.matrix * free) * free
            means[:, self.fixed] = 0
            slopes, white = means @ self.matrix, self.whiten(means)
            scores = (slopes - slopes * self.units @ inverse.T @ self.normals) * exact
            return Completed(means, scores - scores @ across @ across.T, np.vecdot(white, white))

        return Conditional(rest, self.log_volume - rest.log_volume + jacobian, complete, fixed, len(alone))


def _log_span(rows: Floats) -> float:
    """The log of the volume that they span."""
    return float(np.log(np.abs(np.linalg.qr(rows.T).R.diagonal())).sum())


def has_solution(rows: Floats, lower: Floats, upper: Floats) -> bool:
    """Whether rows @ x = 0 somewhere strictly within these limits."""
    for first, second in (lower, upper), (-upper, -lower):
        if ((rows * np.where(rows > 0, first, np.where(rows < 0, second, 0))).sum(axis=1) >= 0).any():
            return False
    if (np.count_nonzero(rows, axis=0) <= 1).all():
        return True
    from scipy.optimize import linprog  # it would slow `import mvdist`

    # A cone has an inside only if it has points at any depth. Any other box must be missed by more than the
    # program's tolerance, which leaves a mere touch to the sampler.
    limits = np.column_stack([lower, upper])
    limits += np.array([1, -1]) * (not limits[np.isfinite(limits)].any())
    bounds: Any = limits
    program = linprog(np.zeros(len(limits)), A_eq=rows, b_eq=np.zeros(len(rows)), bounds=bounds)
    return bool(program.status != 2)

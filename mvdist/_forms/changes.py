"""How a parametric covariance changes with its parameters: as a dense matrix, or as an implicit operator."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mvdist._arrays import EPSILON, Floats, Mask, lazy, require_room, view_floats
from mvdist._forms import covariance
from mvdist._forms.differences import Jacobian, change_along, jacobian, moved, slope_along
from mvdist._forms.implicit.field_part import field_of
from mvdist._forms.implicit.operator import Operator
from mvdist._forms.implicit.tangents import Tangent
from mvdist._labels import align_square
from mvdist._result import Gradient

# Whole likelihoods are differenced along an operator's tangents, so their steps suit values of this accuracy.
_LIKELIHOOD_EPSILON, _SLACK = 1e-12, 30
_PROBES, _DEVIATIONS = 4, 3

# While this holds a number, a Vecchia that would choose its neighbours, or have more, takes that many.
held_neighbors: ContextVar[int | None] = ContextVar("held_neighbors", default=None)


@contextmanager
def holding_neighbors(count: int | None) -> Iterator[None]:
    token = held_neighbors.set(count)
    try:
        yield
    finally:
        held_neighbors.reset(token)


class Changes(ABC):
    """Of `function` at `point`, where it has `value`. They are measured on a vector of its *features*."""

    sd: Floats  # of each coordinate, roughly; one entry if the value is a number
    centre: Floats  # the features at `point`
    sizes: Floats  # the scale of each feature

    def __init__(self, function: Callable[[Floats], Any], point: Floats, value: Any) -> None:
        self.function, self.point, self.value = function, point, value

    @property
    @abstractmethod
    def slopes(self) -> Floats:
        """(p, ...), of the features."""

    @abstractmethod
    def valid_features(self, point: Floats) -> Floats:
        """Raises `ValueError` if the function gives no law there."""

    @lazy
    def speeds(self) -> Floats:
        """How fast each parameter moves the covariance, on the scale of its correlations."""
        return np.asarray(np.abs(self.slopes / self.sizes).reshape(-1, self.sizes.size).max(axis=1))

    def blocked(self, steps: Floats) -> Mask:
        """For each parameter, whether its step leaves the valid laws, or moves the covariance far less than
        the derivative says. Either happens at the end of the parameter's range."""
        centre, blocked = self.centre, np.zeros(len(steps), bool)
        for place, step in enumerate(steps.tolist()):
            change = change_along(self.valid_features, centre, self.sizes, moved(self.point, place, step))
            linear = step * self.slopes[place] / self.sizes
            blocked[place] = not np.vdot(change, linear) >= np.vdot(linear, linear) / 2
        return blocked

    def is_slanted(self, steps: Floats, held: Mask) -> bool:
        """Whether a held parameter's step leaves the valid laws, unless another takes ten of its own."""

        def is_valid(point: Floats) -> bool:
            return bool(np.isfinite(change_along(self.valid_features, self.centre, self.sizes, point)).all())

        moves = [(place, sign * step) for place, step in enumerate(steps.tolist()) for sign in (1, -1)]
        beyond = [(place, moved(self.point, place, step)) for place, step in moves if held[place]]
        return any(
            is_valid(moved(point, other, 10 * step))
            for place, point in beyond
            if not is_valid(point)
            for other, step in moves
            if other != place
        )


class MatrixChanges(Changes):
    """The features are the entries: a variance, a diagonal, a matrix or a stack of them."""

    def __init__(self, function: Callable[[Floats], Any], point: Floats, value: Any) -> None:
        super().__init__(function, point, value)
        self.centre = entries = entries_of(value)
        variances = np.abs(entries if entries.ndim < 2 else entries.diagonal(0, -2, -1))
        sd = np.sqrt(np.where(variances > 0, variances, variances.max() or 1))
        self.sizes = sd**2 if entries.ndim < 2 else sd[..., None] * sd[..., None, :]
        self.sd = sd.reshape(-1, *sd.shape[-1:] or (1,)).mean(axis=0)

    @lazy
    def _jacobian(self) -> Jacobian:
        require_room("the derivatives of the covariance", (len(self.point), *self.sizes.shape))
        epsilon = float(np.finfo(np.float32).eps) if covariance.is_single(self.value) else EPSILON
        return jacobian(
            lambda point: entries_of(self.function(point)), self.point, self.centre, self.sizes, epsilon
        )

    @property
    def slopes(self) -> Floats:
        return self._jacobian.slopes

    def valid_features(self, point: Floats) -> Floats:
        entries = entries_of(self.function(point))
        if covariance.check("cov", entries, len(self.sd)).singular:
            raise ValueError
        return entries

    def chained(self, gradient: Gradient, summed: bool) -> Gradient:
        """With `parameters`, from `cov`. If it is of a sum, so is the result for a stack of matrices."""
        errors = _contracted(gradient.error.cov, np.abs(self.slopes), summed)
        errors += _contracted(np.abs(gradient.cov), self.sizes[None], summed) * self._jacobian.errors
        error = replace(gradient.error, parameters=errors)
        return replace(gradient, parameters=_contracted(gradient.cov, self.slopes, summed), error=error)

    def of_rows(self, by_matrices: Floats, rows: slice) -> Floats:
        """The derivatives by the parameters, from those by the matrix of each of these rows of data."""
        return _contracted(by_matrices, self.slopes[:, rows] if self.slopes.ndim == 4 else self.slopes, False)


class OperatorChanges(Changes):
    """The features are the variances, and the covariance times one fixed vector."""

    def __init__(self, function: Callable[[Floats], Any], point: Floats, value: Any) -> None:
        super().__init__(function, point, value)
        self.finest: Operator = getattr(value._operator, "finest", value._operator)
        variances = self.finest.rough_variances
        self.sd = np.sqrt(np.where(self.finest.fixed, variances.max(), variances))
        self.probe = np.random.default_rng(0).standard_normal(len(self.sd)) / self.sd
        self.centre = self._features(self.finest)
        self.sizes = np.array([self.sd**2, self.sd * np.abs(self.centre[1] / self.sd).max()])
        self._slopes = np.empty((len(point), *self.sizes.shape))

    def _features(self, operator: Operator) -> Floats:
        return np.array([operator.rough_variances, operator.times(self.probe)])

    def _operator_at(self, point: Floats, like: Operator) -> Operator:
        with holding_neighbors(like.neighbors or None):
            operator = getattr(self.function(point), "_operator", None)
        if (
            not isinstance(operator, Operator)
            or type(operator) is not type(like)
            or (operator.dim, operator.width) != (like.dim, like.width)
        ):
            raise ValueError("the function must give one kind of covariance")
        return operator

    def valid_features(self, point: Floats) -> Floats:
        return self._features(self._operator_at(point, self.finest))

    @lazy
    def operator(self) -> Operator:
        """The value's, with its tangents."""
        require_room("the derivatives of the covariance", (len(self.point), self.finest.entries), 20)
        finest = [self._tangent(place) for place in range(len(self.point))]

        def tangents_of(operator: Operator) -> tuple[Tangent[Operator], ...]:
            if operator is self.finest:
                return tuple(tangent for tangent, _ in finest)
            return tuple(points.map(partial(self._operator_at, like=operator)) for _, points in finest)

        whole: Operator = self.value._operator
        return whole.with_tangents(tangents_of)

    def _tangent(self, place: int) -> tuple[Tangent[Operator], Tangent[Floats]]:
        """Along one parameter, and the points that it has them from."""
        tried: dict[float, Operator] = {}

        def features(point: Floats) -> Floats:
            operator = tried[point[place]] = self._operator_at(point, self.finest)
            return self._features(operator)

        change = partial(change_along, features, self.centre, self.sizes)
        stencil, slope, error = slope_along(change, self.point, place, _LIKELIHOOD_EPSILON, _SLACK)
        self._slopes[place], speed = slope * self.sizes, float(np.abs(slope).max())
        near, far = (moved(self.point, place, offset) for offset in stencil.offsets)
        points = Tangent(stencil, near, far, speed, min(error / speed, 1) if speed else 0.0)

        def operators() -> Tangent[Operator]:
            return points.map(lambda point: tried[point[place]])

        if np.any(operators().near.jitter != self.finest.jitter):
            share, bias = _of_a_moving_jitter(operators(), self.finest)
            points = points._replace(truncation=points.truncation + share, bias=bias)
        return operators(), points

    @property
    def slopes(self) -> Floats:
        return self._slopes[: len(self.operator.tangents)]


def _of_a_moving_jitter(tangent: Tangent[Operator], centre: Operator) -> tuple[float, float]:
    """The relative and the absolute error of a log likelihood's slope.

    A jitter is approximated with the kernel, so it moves the matrix only nearly as a nugget would. If the
    matrix's slope is off by Δ, the likelihood's is off by a variance of half the squared norm of R⁻¹ Δ R⁻ᵀ,
    which random vectors give. Where the kernel moves too, Δ is taken to be the jitter's whole part.
    """
    field = field_of(centre)
    white = np.random.default_rng(0).standard_normal((_PROBES, field.dim))
    probes = field.precision_times(field.colour(white))
    whole = tangent.difference(lambda each: field_of(each).times(probes), centre)[0]
    of_jitter = probes.copy()
    of_jitter[:, : centre.dim] *= tangent.difference(lambda each: each.jitter, centre)[0]
    of_jitter[:, centre.dim :] = 0
    *parts, size = (
        float(np.linalg.norm(field.whiten(each))) for each in (whole - of_jitter, of_jitter, whole)
    )
    return min(*parts, size) / (size or 1), _DEVIATIONS * min(parts) / math.sqrt(2 * _PROBES)


def entries_of(value: Any) -> Floats:
    """A variance, a diagonal or matrices, as plain numbers."""
    if hasattr(value, "toarray"):
        value = value.toarray()
    elif hasattr(value, "whiten"):  # SciPy's Covariance
        value = value.covariance
    return view_floats("the function's value", align_square("the function's value", value))


def _contracted(by_matrix: Floats, changes: Floats, summed: bool) -> Floats:
    """The products of derivatives (..., d, d) with each of some changes in a variance, diagonal or matrix."""
    if changes.ndim < 3:
        diagonal = by_matrix.diagonal(0, -2, -1)
        by_entries = diagonal if changes.ndim > 1 else diagonal.sum(axis=-1, keepdims=True)
        return by_entries @ np.atleast_2d(changes.T)
    if changes.ndim == 3 or summed:
        return np.tensordot(by_matrix, np.moveaxis(changes, 0, -1), changes.ndim - 1)
    products: Floats = np.einsum("...ij,p...ij->...p", by_matrix, changes)
    return products

"""The search for a model's maximum, and the information there. See docs/methods/likelihood.md.

The search runs on a likelihood of fixed size, in coordinates in which the information is about the identity.
Steps and gradients are thus in standard errors.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from mvdist._arrays import Floats, Mask
from mvdist.inference._model import Model

_FLAT = 1e-2  # less information than this means a standard error of ten of the model's units
_ROUNDS, _STEPS_IN_A_ROUND, _NEWTON_STEPS = 12, 40, 6
_FEWEST_POINTS, _MOST_POINTS, _REPLICATES = 8, 8192, 4
_FEWEST_IN_A_FIELD, _POINTS_IN_A_FIELD = 128, 512
_REMEMBERED = 100
_WEIGHT_IN_A_SEARCH = 1e4  # or that of the distinct rows, counted once, if they are more
_REACH_IN_A_FIELD = 0.5  # of a difference; resampling makes the gradient jump by about its noise
_SHORT_STEP = 3  # a gain in the likelihood
_SLIGHT = 0.1  # a gain in the likelihood that a sampled one's jumps may hide
_NOISE, _NOISE_IN_A_FIELD = 0.05, 0.1  # the most that sampling may move the search; the last steps have half
_QUIET_FIELD = 0.05  # under this noise, a field's last steps and its information need no more replicates
_EXACT_AIM, _LAST_STEP, _LAST_STEP_IN_A_FIELD = 1e-4, 0.1, 0.25
_NEAR, _NEAR_IN_UNITS = 0.3, 0.03  # the information may have been measured either distance from the maximum
_NEAR_IN_A_FIELD, _NEAR_FOR_A_MEAN = 0.05, 0.2  # in units
_BOUNDARY = 0.1  # a parameter that cannot take such a step is held where it is
_FEW_PARAMETERS = 40  # with more, the information is from one-sided differences


class Metric(NamedTuple):
    """The eigenvectors of an information matrix, as steps of one unit, and its eigenvalues."""

    axes: Floats  # (p, r)
    values: Floats  # (r,)
    flat: Floats  # (p, k): the axes that have next to no information

    @classmethod
    def of(cls, information: Floats, axes: Floats, flat: Floats | None = None) -> "Metric":
        """From the information along these axes. It may be negative, far from a maximum."""
        values, vectors = np.linalg.eigh(information)
        kept = np.abs(values) > max(_FLAT, 1e-13 * np.abs(values).max(initial=0.0))
        others = axes @ vectors[:, ~kept]
        return cls(
            axes @ vectors[:, kept], values[kept], others if flat is None else np.hstack([flat, others])
        )

    @property
    def root(self) -> Floats:
        """Of the estimates' covariance."""
        return self.axes / np.sqrt(np.abs(self.values))


class Maximum(NamedTuple):
    theta: Floats
    metric: Metric
    measured_at: Floats  # where the metric was measured, a small step from `theta`
    units: Floats
    held: Mask  # the parameters that lie on a boundary
    is_stuck: bool  # on a boundary along which a higher point may lie
    converged: bool
    noise: float  # how far the sampling moves an estimate, in standard errors
    first_metric: Metric


def _largest(vector: Any) -> float:
    return float(np.abs(vector).max(initial=0.0))


class Search:
    def __init__(self, model: Model, options: dict[str, Any], report: Callable[[float], None]) -> None:
        """`options` has an integer as `rng`, and no tolerance. `report` hears of every evaluation."""
        self.model, self.report = model, report
        self.may_grow = "n_points" not in options
        points = _FEWEST_POINTS if model.is_dense else _FEWEST_IN_A_FIELD
        self.options = {"n_points": points, "n_replicates": 1} | options
        self.held, self.noise = np.zeros(len(model.start), bool), 0.0
        self.boundary_steps = np.zeros(len(model.start))
        self._evaluate = lru_cache(_REMEMBERED)(self._evaluated)
        # With few distinct rows, the outer products of their scores say too little about the information.
        self.has_many_rows, self.thinning = False, 1.0
        if model.is_dense:
            rows = model.likelihood(model.start, **self.options).rows[model.sample.weights > 0]
            distinct = len(np.unique(rows))
            self.has_many_rows = distinct > 2 * len(model.start) + 10
            # Large weights shrink the standard errors, but not the noise. So that only the last steps need
            # many points, the search divides a sampled likelihood by this factor.
            thinning = float(model.sample.weights.sum()) / max(distinct, _WEIGHT_IN_A_SEARCH)
            if thinning > 1 and self._noise_in(model.start, np.eye(len(model.start))):
                self.thinning = thinning
        if not math.isfinite(self.at(model.start)[0]):
            raise ValueError(
                "the likelihood has no gradient at the start of the search, as under a singular matrix, or "
                "where the data less their means break its constraints; give cov another start"
            )

    def at(self, theta: Floats, **changes: int) -> tuple[float, Floats]:
        """The likelihood and its gradient. They are NaN where the parameters give no law."""
        sizes = {name: (self.options | changes)[name] for name in ("n_points", "n_replicates", "rng")}
        value, gradient = self._evaluate(theta.tobytes(), self.model.neighbors, **sizes)
        return value / self.thinning, gradient / self.thinning

    @property
    def last_step(self) -> float:
        """A Newton step of this size is still taken, but ends the search."""
        return _LAST_STEP if self.model.is_dense else _LAST_STEP_IN_A_FIELD

    @property
    def _accurate(self) -> dict[str, int]:
        is_quiet = self.noise <= (0 if self.model.is_dense else _QUIET_FIELD)
        return {} if is_quiet else {"n_replicates": max(self.options["n_replicates"], _REPLICATES)}

    @property
    def _near_in_units(self) -> Floats | float:
        """How far each parameter may lie from where the information was measured."""
        if self.model.is_dense or not self.noise:
            return _NEAR_IN_UNITS
        # A field's information is sampled to some 5% only, and it hardly depends on the means.
        is_mean = np.arange(len(self.held)) < self.model.design.size
        return np.where(is_mean, _NEAR_FOR_A_MEAN, _NEAR_IN_A_FIELD)

    def _after_a_climb(self, theta: Floats) -> Floats:
        """The gradient. In a field it is the accurate one, which the information needs anyway."""
        return self.at(theta, **{} if self.model.is_dense else self._accurate)[1]

    def _evaluated(self, data: bytes, neighbors: int | None, **sizes: int) -> tuple[float, Floats]:
        theta = np.frombuffer(data)
        try:
            likelihood, gradient = self.model.value_and_gradient(theta, **self.options | sizes)
            value = float(likelihood) if np.isfinite(gradient).all() else math.nan
        except (ValueError, ArithmeticError):
            if np.array_equal(theta, self.model.start):
                raise
            value, gradient = math.nan, theta * math.nan
        self.report(value)
        return value, gradient

    def run(self, theta: Floats) -> Maximum:
        metric = first = self._rough_metric(theta)
        if first.flat.size:  # the start may be a saddle, as loadings of 0 are
            moved = theta + first.flat @ np.random.default_rng(0).normal(0, 0.03, first.flat.shape[1])
            if math.isfinite(self.at(moved)[0]):
                theta, metric = moved, self._rough_metric(moved)
        converged = is_close = False
        for _ in range(_ROUNDS):
            if not is_close:
                self._size(theta, metric, roughly=True)
                if not self.noise:  # the climb can then end at the maximum itself
                    self.model.neighbors = self.model.search_neighbors
                theta, before = self._climb(theta, metric), theta
                if self.noise and not self.model.is_dense:  # it may be far larger than at the start
                    self._measure_noise(theta, metric)
                self.model.neighbors = self.model.search_neighbors
                held, may_climb = self.held, not (self.noise and np.array_equal(theta, before))
                metric = self._rough_metric(theta, metric)
                is_far = _largest(self._after_a_climb(theta) @ metric.root) > 1
                if may_climb and ((held != self.held).any() or is_far):
                    continue
            if self.model.is_dense:
                self._size(theta, metric)
            if self.has_many_rows:
                metric = self._information(theta, metric)
            (theta, left), before = self.newton(theta, metric), theta
            is_near = _largest(np.linalg.lstsq(metric.root, theta - before)[0]) < _NEAR
            is_near |= _largest((theta - before) / self.model.units(before) / self._near_in_units) < 1
            is_maximum = bool((metric.values > 0).all())
            if converged := is_near and left < self.last_step and is_maximum:
                break
            # Only the information is then stale. In a field, another climb would measure it twice.
            is_close = not self.model.is_dense and left < self.last_step and is_maximum
            metric = self._rough_metric(theta, metric)
        before = before if converged else theta
        if self.thinning > 1:
            metric, self.thinning = metric._replace(values=metric.values * self.thinning), 1.0
            if converged:
                self._size(theta, metric)
                theta, left = self.newton(theta, metric)
                converged = left < self.last_step
        noise = self.noise * math.sqrt(self.options["n_replicates"] / self._accurate.get("n_replicates", 1))
        units = self.model.units(before)
        is_stuck = self.model.may_slide(theta, self.boundary_steps, self.held)
        return Maximum(theta, metric, before, units, self.held, is_stuck, bool(converged), noise, first)

    def _rough_metric(self, theta: Floats, earlier: Metric | None = None) -> Metric:
        """The information by whichever way is cheaper. After a climb, this also finds what is to be held."""
        units = self.model.units(theta)
        gradient = self.at(theta)[1] if earlier is None else self._after_a_climb(theta)
        if self.has_many_rows:
            information = np.zeros((len(theta),) * 2)
            for scores, weights in self.model.scores(theta, **self.options):
                scaled = scores[weights > 0] * units / np.sqrt(weights[weights > 0, None])
                information += scaled.T @ scaled / self.thinning
        else:
            information = self._differenced(theta, units, earlier)

        def among(free: Mask) -> Metric:
            return Metric.of(information[np.ix_(free, free)], np.diag(units)[:, free])

        if earlier is not None:
            steps = self.boundary_steps = (
                _BOUNDARY / np.sqrt(np.maximum(np.abs(information.diagonal()), 1)) * units
            )
            self.held = self.model.blocked(theta, np.copysign(steps, gradient))
            # A parameter that would move inwards alone can be pushed outwards by the others.
            root = among(~self.held).root
            if _largest(gradient @ root) > 1:
                self.held |= self.model.blocked(theta, np.copysign(steps, root @ (gradient @ root)))
        return among(~self.held)

    def _differenced(self, theta: Floats, units: Floats, earlier: Metric | None) -> Floats:
        """The information in these units. The first is rough, and tells the later ones how far to step."""
        if earlier is None:
            steps = np.diag(units) * (0.1 if self._noise_in(theta, np.diag(units)) else 1e-3)
        else:
            steps = np.hstack([self._steps(earlier), 1e-2 * earlier.flat])
            missing = np.flatnonzero(~steps.any(axis=1))  # those that were held
            steps = np.hstack([steps, 1e-3 * np.diag(units)[:, missing]])
        back = np.linalg.inv(steps / units[:, None])
        return np.asarray(back.T @ self._curvature(theta, steps, central=earlier is not None) @ back)

    def _steps(self, metric: Metric) -> Floats:
        """Long enough to drown the jumps of a sampled gradient, and never a large part of a unit."""
        reach = min(
            max(10 * self.noise, 1e-2 if self.model.is_dense or not self.noise else _REACH_IN_A_FIELD), 1
        )
        return metric.axes * np.minimum(reach / np.sqrt(np.abs(metric.values)), 0.3 * reach)

    def _curvature(self, theta: Floats, steps: Floats, central: bool) -> Floats:
        """Minus the second derivatives along these steps. One that leaves the valid laws is turned round."""
        # In a field the set-up costs more than a replicate.
        sizes = self._accurate if central and not self.model.is_dense else {}
        centre, changes = self.at(theta, **sizes)[1], np.zeros(steps.shape)
        for place, step in enumerate(steps.T):
            ahead = centre - self.at(theta + step, **sizes)[1]
            if (central and len(theta) <= _FEW_PARAMETERS) or np.isnan(ahead[0]):
                behind = self.at(theta - step, **sizes)[1] - centre
                ahead = np.where(np.isnan(ahead + behind), np.fmax(ahead, behind), (ahead + behind) / 2)
            changes[:, place] = np.nan_to_num(ahead)
        curvature = steps.T @ changes
        return (curvature + curvature.T) / 2

    def _information(self, theta: Floats, metric: Metric) -> Metric:
        """The observed information, along the axes of a rough one."""
        steps = self._steps(metric)
        lengths = np.linalg.norm(steps, axis=0) / np.linalg.norm(metric.axes, axis=0)
        return Metric.of(
            self._curvature(theta, steps, True) / lengths / lengths[:, None], metric.axes, metric.flat
        )

    def _noise_in(self, theta: Floats, root: Floats) -> float:
        """Of the gradient along these directions, from a run with other points."""
        other = self.at(theta, rng=self.options["rng"] + 1)[1]
        change = (self.at(theta)[1] - other) @ root
        return math.sqrt(np.nan_to_num(change @ change) / 2 / max(len(change), 1))

    def _measure_noise(self, theta: Floats, metric: Metric) -> None:
        """A field keeps its fewest points only while they make next to no noise."""
        self.noise = self._noise_in(theta, metric.root)
        has_few = self.may_grow and not self.model.is_dense and self.options["n_points"] < _POINTS_IN_A_FIELD
        if has_few and self.noise > _QUIET_FIELD:
            self.options["n_points"] = _POINTS_IN_A_FIELD
            self.noise = self._noise_in(theta, metric.root)

    def _size(self, theta: Floats, metric: Metric, roughly: bool = False) -> None:
        """Take enough points that their noise hardly moves the maximum."""
        self._measure_noise(theta, metric)
        allowed = _NOISE if self.model.is_dense else _NOISE_IN_A_FIELD
        if self.may_grow and self.model.is_dense:  # a field's climb costs too much to be repeated
            if self.noise < allowed / 4:  # a hard stretch may lie behind
                self.options["n_points"] = max(self.options["n_points"] // 8, _FEWEST_POINTS)
                self.noise = self._noise_in(theta, metric.root)
            if roughly:  # far from the maximum, the gradient need only show the way
                allowed *= max(_largest(self.at(theta)[1] @ metric.root), 1)
        while self.may_grow and self.noise > allowed and self.options["n_points"] < _MOST_POINTS:
            growth = 2 ** min(math.ceil(math.log2(self.noise / allowed) / 0.6), 4)
            self.options["n_points"] = min(growth * self.options["n_points"], _MOST_POINTS)
            self.noise = self._noise_in(theta, metric.root)

    def _climb(self, theta: Floats, metric: Metric) -> Floats:
        root, (base, gradient) = metric.root, self.at(theta)
        aim = max(self.noise, _EXACT_AIM)
        if not _largest(gradient @ root) > aim:
            return theta

        best = base, theta, gradient  # SciPy forgets the progress of a line search that ends at a boundary

        def loss(move: Floats) -> tuple[float, Floats]:
            nonlocal best
            value, gradient = self.at(point := theta + root @ move)
            if not math.isfinite(value):  # this is worse than the start, so that the line search turns back
                return 1 + float(move @ move), 2 * move
            # Resampling makes a field's value jump. Over a short step, its gradients say more about the gain.
            gain = float((gradient + best[2]) @ (point - best[1])) / 2
            if self.noise and not self.model.is_dense and abs(gain) < _SHORT_STEP:
                value = best[0] + gain
            is_level = abs(value - best[0]) < _SLIGHT and _largest(gradient @ root) < _NEAR
            if self.noise and move.any() and is_level:  # the rest of the climb would be lost in the noise
                best = value, point, gradient
                raise StopIteration
            best = (value, point, gradient) if value > best[0] else best
            return base - value, -gradient @ root

        limits: Any = {
            "maxiter": _STEPS_IN_A_ROUND,
            "maxls": 6 if self.noise else 20,
            "gtol": aim,
            "ftol": 0,
            "maxcor": 30,
        }
        with suppress(StopIteration):
            found = optimize.minimize(
                loss, np.zeros(root.shape[1]), jac=True, method="L-BFGS-B", options=limits
            )
            if found.success and found.fun < 0:
                return np.asarray(theta + root @ found.x)
        return best[1]

    def newton(self, theta: Floats, metric: Metric) -> tuple[Floats, float]:
        """Steps on a more accurate gradient. Returns where they end, and the size of the last."""
        root, moved, left = metric.root, np.zeros(len(metric.values)), math.inf
        step = self.at(theta, **self._accurate)[1] @ root
        for _ in range(_NEWTON_STEPS):
            if (left := _largest(step)) < (self.last_step if self.noise else _EXACT_AIM):
                moved += step
                break
            following = self.at(theta + root @ (moved + step), **self._accurate)[1] @ root
            if not np.linalg.norm(following) < np.linalg.norm(step):
                break
            moved, step = moved + step, following
        return theta + root @ moved, left

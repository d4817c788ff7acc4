"""Rows of data with exact entries: the density of those, times the conditional probability of the intervals.

All is in standard units and at full width, so rows of any pattern go through the same products. With R the
correlations, P is the inverse of R's block for the exact entries, and 0 elsewhere. Then T = I - R P takes a
vector to its residual, and the conditional matrix is T R Tᵀ. docs/methods/likelihood.md has the derivatives.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from mvdist._arrays import EPSILON, Floats, Indices, Mask, lazy, require_room
from mvdist._forms import covariance
from mvdist._forms.law import Law
from mvdist._forms.problem import Problem
from mvdist._forms.regions import Boxes, Observed
from mvdist._forms.shape import Shape, apply
from mvdist._kernels.equal_rows import first_equal
from mvdist._kernels.interrupt import detached
from mvdist._options import Options
from mvdist._questions.gradient.partials import Derivatives, column
from mvdist._questions.probability import Estimates
from mvdist._scale import standard_t

_SETTLED = 1e-13  # under a singular matrix, a coordinate that keeps less of its variance is fixed by others


def applies(problem: Problem[Boxes]) -> bool:
    return isinstance(problem.region, Observed)


class Patterns:
    """K pairs of a matrix and a set of exact entries, with what the rows of each share."""

    def __init__(self, shape: Shape, members: Indices, exact: Mask) -> None:
        require_room("the conditional matrices", (*exact.shape, shape.dim), 8)
        self.shape, self.members, self.exact = shape, members, exact
        self.sd = np.where(shape.sd > 0, shape.sd, 1.0)[members]
        self.corr = shape.matrix[members] / self.sd[:, None] / self.sd[..., None]
        block = np.where(exact[:, None] & exact[..., None], self.corr, np.eye(shape.dim))
        try:
            root = detached(lambda: np.linalg.cholesky(block), block.size * shape.dim)
        except np.linalg.LinAlgError:
            root = np.zeros(block.shape)
        pivots = root.diagonal(0, 1, 2)
        self.least_variance = pivots.min(axis=1) ** 2
        too_many = shape.singular and (exact.sum(axis=1) > shape.rank[members]).any()
        if too_many or not (self.least_variance > _SETTLED * shape.singular).all():
            raise ValueError(
                "the data have no density: the matrix is singular, and some of a row's exact entries are "
                "fixed by its others. Leave those entries out, or add a variance for their noise"
            )
        self.whitener = detached(lambda: np.linalg.inv(root), block.size * shape.dim) * exact[:, None]
        self.along = self.whitener @ self.corr  # from whitened exact entries to the means of all
        self.log_volume = np.log(pivots * np.where(exact, self.sd, 1)).sum(axis=1)

    @lazy
    def precision(self) -> Floats:
        return self.whitener.swapaxes(1, 2) @ self.whitener

    @lazy
    def residual(self) -> Floats:
        """T."""
        return (np.eye(self.shape.dim) - self.along.swapaxes(1, 2) @ self.whitener) * ~self.exact[..., None]

    @lazy
    def matrix(self) -> Floats:
        """The conditional matrix. It is made from a factor, so that rounding cannot leave it indefinite."""
        root = self.residual @ (self.shape.root[self.members] / self.sd[..., None])
        if self.shape.singular:
            root *= (root**2).sum(axis=2, keepdims=True) > _SETTLED
        return root @ root.swapaxes(1, 2)

    @lazy
    def of_intervals(self) -> Shape:
        """The same with unit variances for the exact entries, which get no limits, to keep the rank full."""
        padded = self.matrix + self.exact[:, None] * np.eye(self.shape.dim)
        return covariance.check("the conditional matrix", padded, None)


def _patterns(law: Law, exact: Mask) -> tuple[Patterns, Indices]:
    """The distinct patterns, and each row's."""
    firsts = first_equal(np.column_stack([law.which, exact]).astype(float))
    rows, which = np.unique(np.arange(len(exact)) if firsts is None else firsts, return_inverse=True)
    if len(rows) > 1:
        return Patterns(law.shape, law.which[rows], exact[rows]), which
    # A large matrix has few rows in a slice, and the next slice will often have the same single pattern.
    key, kept = (law.which[0], exact[0].tobytes()), law.shape.latest_pattern
    if (patterns := kept.get(key)) is None:
        kept.clear()
        patterns = kept[key] = Patterns(replace(law.shape), law.which[:1], exact[:1])
    return patterns, which


def _of_rows(array: Floats, which: Indices) -> Floats:
    """Each row's entry, or the one that they all share."""
    return array[0] if len(array) == 1 else array[which]


def require_central(law: Law) -> None:
    if law.noncentrality is not None and law.noncentrality.any():
        raise ValueError("a noncentral t takes no exact entries, as it has no conditional law among the t's")


def stretch(df: Floats, count: Floats, distance: Floats) -> Floats:
    """The factor on the conditional standard deviations, given so many entries at this squared distance."""
    return np.where(df < math.inf, np.sqrt((df + distance) / (df + count)), 1)


def stretch_slopes(df: Floats | float, count: Floats, distance: Floats) -> tuple[Floats, Floats]:
    """The derivatives of the log of its square, by that distance and by df."""
    return 1 / (df + distance), 1 / (df + distance) - 1 / (df + count)


def log_density(df: Floats, count: Floats, radius: Floats) -> Floats:
    """Of so many whitened entries, at this distance from their centre."""
    logs = -(radius**2) / 2
    if (student := df < math.inf).any():
        logs = np.where(
            student, standard_t.log_constant(df, count) + standard_t.log_central(radius, df, count), logs
        )
    return logs - count * math.log(2 * math.pi) / 2


class Conditioned(NamedTuple):
    """n rows, given their exact entries. Under the t, those stretch the rest and add degrees of freedom."""

    patterns: Patterns
    which: Indices
    exact: Mask  # (n, d)
    white: Floats  # (n, d): the exact entries, whitened
    mean: Floats  # (n, d): the conditional location, from the law's own
    df: Floats  # (n,), before the exact entries
    n_exact: Floats  # (n,)
    distance: Floats  # (n,): their squared Mahalanobis distance

    @classmethod
    def of(cls, problem: Problem[Boxes]) -> "Conditioned":
        law, box = problem.written_out().law, problem.region
        require_central(law)
        exact = box.lower == box.upper
        patterns, which = _patterns(law, exact)
        standard = np.where(exact, box.lower - law.loc, 0) / patterns.sd[which]
        white = apply(_of_rows(patterns.whitener, which), standard)
        mean = apply(_of_rows(patterns.along, which).swapaxes(-1, -2), white)
        df = np.broadcast_to(law.each_df, len(exact))
        return cls(patterns, which, exact, white, mean, df, exact.sum(axis=1) * 1.0, np.vecdot(white, white))

    @property
    def stretch(self) -> Floats:
        return stretch(self.df, self.n_exact, self.distance)

    def log_density(self) -> Floats:
        radius = (
            np.sqrt(self.distance)
            if (self.distance < math.inf).all()
            else np.hypot.reduce(self.white, axis=1)
        )
        return np.asarray(log_density(self.df, self.n_exact, radius) - self.patterns.log_volume[self.which])

    def intervals(self, problem: Problem[Boxes]) -> tuple[Indices, Problem[Boxes] | None]:
        """The rows that have intervals, and those as boxes in units of the stretched deviations."""
        box = problem.region
        limited = ~self.exact & (np.isfinite(box.lower) | np.isfinite(box.upper))
        if not len(rows := np.flatnonzero(limited.any(axis=1))):
            return rows, None
        which, stretch = self.which[rows], self.stretch[rows, None]
        sd, df = self.patterns.sd[which], (self.df + self.n_exact)[rows]
        loc = (problem.law.loc[rows] / sd + self.mean[rows]) / stretch
        lower = np.where(limited[rows], box.lower[rows] / sd / stretch, -np.inf)
        upper = np.where(limited[rows], box.upper[rows] / sd / stretch, np.inf)
        law = Law(loc, self.patterns.of_intervals, which, float(df[0]), (len(rows),))
        if (df != df[0]).any():
            law.df, law.dfs = math.nan, df
        places = None if problem.places is None else problem.places[rows]
        return rows, Problem(law, Boxes(lower, upper), (len(rows),), places)

    def add_density(self, estimates: Estimates, rows: Indices, boxes: Problem[Boxes] | None) -> Floats:
        """Returns the rounding that this adds to each log. `value` and `error` remain those of the box."""
        rounding = 4 * EPSILON * self.exact.shape[1] / self.patterns.least_variance[self.which]
        sizes = self.n_exact + np.fmin(self.distance, self.df + self.n_exact)
        if boxes is not None:
            variances = boxes.law.shape.sd[boxes.law.which] ** 2
            limited = (np.isfinite(boxes.region.lower) | np.isfinite(boxes.region.upper)) & (variances > 0)
            depth = 1 + np.nan_to_num(-estimates.log_value[rows], posinf=0.0)
            sizes[rows] += depth / np.sqrt(np.where(limited, variances, 1).min(axis=1))
            # Rescaling a thin interval rounds its limits, and so its width.
            ends = np.abs(boxes.region.lower) / (boxes.region.upper - boxes.region.lower)
            estimates.rel_error[rows] += 4 * EPSILON * np.nan_to_num(ends, posinf=1e300).sum(axis=1)
        estimates.log_value += self.log_density()
        estimates.rel_error += rounding * sizes
        return np.asarray(rounding * (1 + sizes))


def probabilities(
    solve: Callable[[Problem[Boxes], Options], Estimates], problem: Problem[Boxes], options: Options
) -> Estimates:
    if not (problem.region.lower == problem.region.upper).any():
        return solve(_as_boxes(problem), options)
    given, estimates = Conditioned.of(problem), Estimates.known("quadrature", np.ones(len(problem)))
    rows, boxes = given.intervals(problem)
    if boxes is not None:
        estimates.put(rows, solve(boxes, options))
    given.add_density(estimates, rows, boxes)
    return estimates


def _as_boxes(problem: Problem[Boxes]) -> Problem[Boxes]:
    return replace(problem, region=Boxes(problem.region.lower, problem.region.upper))


def derivatives(
    differentiate: Callable[[frozenset[str], Problem[Boxes], Options], Derivatives],
    wanted: frozenset[str],
    problem: Problem[Boxes],
    options: Options,
) -> Derivatives:
    if not (problem.region.lower == problem.region.upper).any():
        return differentiate(wanted, _as_boxes(problem), options)
    given, count = Conditioned.of(problem), len(problem)
    student = problem.law.df != math.inf
    estimates, rel_error = Estimates.known("quadrature", np.ones(count)), np.zeros(count)
    rows, boxes = given.intervals(problem)
    of_boxes: tuple[dict[str, Floats], dict[str, Floats]] = {}, {}
    if boxes is not None:
        part = differentiate(wanted | {"mean", "lower", "upper", *["cov"] * student}, boxes, options)
        estimates.put(rows, part.estimates)
        rel_error[rows], of_boxes = part.rel_error, (part.values, part.errors)
    rounding = given.add_density(estimates, rows, boxes)
    values, errors = (_chain(given, wanted, rows, fields, bound) for bound, fields in enumerate(of_boxes))
    sd = given.patterns.sd[given.which]
    seen = (np.isfinite(problem.region.lower) | np.isfinite(problem.region.upper)) / sd
    size = 1 + np.abs(values["mean"]).max(axis=1)
    for name in wanted:
        units = {"df": 1.0, "cov": seen[:, None] * seen[..., None] if name == "cov" else 1.0}.get(name, seen)
        errors[name] += column(rounding * size ** (1 + (name == "cov")), errors[name])
        values[name] *= units
        errors[name] *= units
    values, errors = ({name: each[name] for name in wanted} for each in (values, errors))
    return Derivatives(estimates, values, errors, rel_error)


def _chain(
    given: Conditioned, wanted: frozenset[str], rows: Indices, of_boxes: dict[str, Floats], bound: int
) -> dict[str, Floats]:
    """The derivatives in standard units, from those of the boxes in these `rows`.

    With `bound`, the boxes' fields are errors, and so is the result: the density's terms are left out, and
    no term may cancel another.
    """
    patterns, which, df, (count, dim) = given.patterns, given.which, given.df, given.exact.shape
    size = np.abs if bound else np.asarray
    scores = size(apply(_of_rows(patterns.whitener, which).swapaxes(-1, -2), given.white))  # P x
    fields = {name: np.zeros((count, dim)) for name in ("lower", "upper", "mean")} | {"df": np.zeros(count)}
    weight = np.zeros(count)  # -2 times the derivative by the squared distance
    if not bound:
        weight, fields["df"] = 1 / given.stretch**2, density_by_df(df, given.n_exact, given.distance)
    if len(rows):
        residual = size(_of_rows(patterns.residual, which[rows]))
        for name in "lower", "upper", "mean":
            fields[name][rows] = of_boxes[name] / given.stretch[rows, None]
        fields["mean"][rows] = apply(residual.swapaxes(-1, -2), fields["mean"][rows])
    if len(rows) and (df < math.inf).any():
        by_log_variance = (of_boxes["cov"] * size(_of_rows(patterns.matrix, which[rows]))).sum(axis=(1, 2))
        per_distance, per_df = stretch_slopes(df[rows], given.n_exact[rows], given.distance[rows])
        weight[rows] += size(-2 * per_distance) * by_log_variance
        fields["df"][rows] += of_boxes.get("df", 0) + size(per_df) * by_log_variance
    halfway = fields["mean"] + weight[:, None] / 2 * scores
    fields["mean"] += weight[:, None] * scores
    fields["upper"] = np.where(given.exact, size(-fields["mean"]), fields["upper"])
    if "cov" in wanted:
        half = halfway[..., None] * (scores[:, None] / 2)
        if len(rows):
            half[rows] += residual.swapaxes(-1, -2) @ of_boxes["cov"] @ residual / 2
        if not bound:
            half -= _of_rows(patterns.precision, which) / 4
        fields["cov"] = half + half.swapaxes(1, 2)
    return fields


def density_by_df(df: Floats, count: Floats, distance: Floats) -> Floats:
    if not (student := df < math.inf).any():
        return np.zeros(len(df))
    constant = special.digamma((df + count) / 2) - special.digamma(df / 2) - count / df
    slope = constant - np.log1p(distance / df) + (df + count) / df * distance / (df + distance)
    return np.where(student, slope / 2, 0)


def full_width(problem: Problem[Boxes]) -> tuple[Floats, Floats, Floats]:
    """Each row's conditional location, matrix and df, in the caller's units. Exact entries are constants."""
    given = Conditioned.of(problem)
    sd = given.patterns.sd[given.which]
    loc = np.where(given.exact, problem.region.lower, problem.law.loc + given.mean * sd)
    require_room("the rows' conditional matrices", (*sd.shape, sd.shape[1]), 4)
    sd = sd * given.stretch[:, None]
    return loc, given.patterns.matrix[given.which] * (sd[:, None] * sd[..., None]), given.df + given.n_exact

"""A fit's likelihood as a function of one vector: coefficients, cuts, the matrix's parameters and df."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mvdist import Likelihood, Observations, mvnormal, mvt
from mvdist._arrays import Floats, Indices, Mask
from mvdist._distributions.likelihood import observed_problem
from mvdist._engine import structured
from mvdist._forms.changes import MatrixChanges, holding_neighbors
from mvdist._forms.implicit.kernel_law import ApproximateField
from mvdist._forms.implicit.neighborhoods import recording_sites
from mvdist._forms.implicit.shape import is_small
from mvdist.covariance import Parametric, Vecchia
from mvdist.inference._cuts import Cuts
from mvdist.inference._design import Design
from mvdist.inference._sample import Sample

_MOST_PARAMETERS = 2000  # the information matrix takes a gradient for each
_CLIMB_NEIGHBORS, _SEARCH_NEIGHBORS, _MOST_NEIGHBORS = 15, 30, 60
# With more sites than the first, a climb is slow. From the second, most neighbours take too much memory.
_MANY_SITES, _MOST_SITES = 2000, 20_000
_CHUNK_NUMBERS = 2**21
# 1 / df is the first number plus the square of its parameter, so that the normal is within easy reach.
_LEAST_INVERSE_DF, _FIRST_DF = 1e-4, 8
_SINGULAR, NEARLY_SINGULAR = 1e-10, 1e-3  # eigenvalues of the correlations
_SHRINKAGE = 0.05  # of the first correlations, where gaps or intervals make them rough


class Parts(NamedTuple):
    coefficients: Floats
    cuts: Floats
    matrix: Floats
    tail: Floats  # empty for the normal


class Model:
    def __init__(self, sample: Sample, exog: Any, cov: Parametric | None, is_student: bool) -> None:
        self.sample, self.is_free, dim = sample, cov is None, sample.lower.shape[1]
        # A Vecchia that stands for its kernel's own law is slow, so the search holds it to a few neighbours.
        value: Any = None if cov is None else cov._value
        self.finest_neighbors: int | None = None
        if isinstance(value, Vecchia) and value.neighbors is None and not is_small(dim):
            chosen = value._operator.neighbors if isinstance(value._operator, ApproximateField) else dim
            self.finest_neighbors = min(chosen, _MOST_NEIGHBORS if dim < _MOST_SITES else _SEARCH_NEIGHBORS)
        rows = int(np.maximum(sample.weights, 1) @ sample.counted.any(axis=1))
        if self.is_free and rows <= dim:
            raise ValueError(
                f"a free matrix needs more rows than columns; found {rows:,} rows and {dim:,} columns. "
                "Give cov, a Parametric with fewer parameters"
            )
        if cov is not None and cov._changes.sd.size not in (1, dim):
            raise ValueError(
                f"the data must have {cov._changes.sd.size:,} columns, the size of cov; found {dim:,}"
            )
        self.design = Design(exog, sample)
        self.cuts = Cuts(sample, self.design.has_constant, self.design.is_shared)
        if self.is_free or not self.design.is_shared:
            sample.require_variation()
        of_matrix = dim * (dim + 1) // 2 - len(self.cuts.columns) if cov is None else len(cov.parameters)
        self.ends = np.cumsum([self.design.size, self.cuts.size, of_matrix])
        if self.ends[-1] > _MOST_PARAMETERS:
            raise ValueError(
                f"a fit may have {_MOST_PARAMETERS:,} parameters; this one has {self.ends[-1]:,}, of which "
                f"{of_matrix:,} are the matrix's"
            )
        cuts, scores = self.cuts.start(np.ones(dim) * (1 if cov is None else cov._changes.sd))
        values = self._rough_values(scores)
        coefficients = self.design.least_squares(values)
        residuals = np.where(sample.counted, values - self.design.means(coefficients), 0)
        self.latest = self._free_matrix(residuals) if cov is None else cov
        self.function: Any = self.latest.function
        self.latest_neighbors: int | None = None
        self.search_neighbors = _SEARCH_NEIGHBORS if self.finest_neighbors else None
        # The most that a Vecchia may have for now. The first climb need only come near the maximum.
        is_large = isinstance(value, Vecchia) and dim > _MANY_SITES
        self.neighbors = _CLIMB_NEIGHBORS if is_large else self.search_neighbors
        self.is_dense = isinstance(self._matrix_at(self.latest.parameters)._changes, MatrixChanges)
        tail = [math.sqrt(1 / _FIRST_DF - _LEAST_INVERSE_DF)] * is_student
        self.start = np.concatenate([coefficients, cuts, self.latest.parameters, tail])
        if getattr(getattr(value, "_operator", None), "nullity", 0):  # then the data decide
            problem = observed_problem(self.law(self.start)._law, self.observations(self.start))
            self.is_dense = structured.is_for_the_dense_route(problem)

    def _rough_values(self, scores: Floats) -> Floats:
        """A number for every entry, from which to take the first means and covariances."""
        sample = self.sample
        lower, upper = np.where(sample.counted, sample.lower, 0), np.where(sample.counted, sample.upper, 0)
        values = np.where(lower == -np.inf, upper, np.where(upper == np.inf, lower, lower / 2 + upper / 2))
        values[:, self.cuts.columns] = scores
        weights = sample.weights[:, None] * sample.counted
        totals = weights.sum(axis=None if self.design.is_shared else 0)
        means = (weights * values).sum(axis=None if self.design.is_shared else 0) / totals
        values = np.where(sample.counted, values, means)
        spread = np.abs(values - means).mean(axis=0)
        beyond = 1.0 * (upper == np.inf) - (lower == -np.inf)
        return np.asarray(values + beyond * np.where(spread > 0, spread, 1) / 2)

    def _free_matrix(self, residuals: Floats) -> Parametric:
        """Its parameters are the measured columns' log deviations, and a factor with ones on its diagonal.

        The factor's rows are brought to length 1, so every vector gives a valid matrix.
        """
        sample = self.sample
        matrix = (residuals.T * sample.weights) @ residuals
        sd = np.sqrt(matrix.diagonal() / (sample.weights @ sample.counted))
        sizes = np.where(sample.counted & (sample.lower == sample.upper), np.abs(sample.lower), 0).max(axis=0)
        if (fitted := ~sample.is_ordinal & (sd <= 1e-14 * sizes)).any():
            raise ValueError(
                f"exog fits {sample.column(fitted.argmax())} exactly, so it has no variance to fit"
            )
        lengths = np.sqrt(matrix.diagonal()) + 1e-300
        corr, dim = matrix / lengths / lengths[:, None], len(sd)
        is_exact = ~sample.is_ordinal & (sample.lower == sample.upper)[sample.counted.any(axis=1)].all(axis=0)
        values, vectors = np.linalg.eigh(corr[np.ix_(is_exact, is_exact)])
        if is_exact.any() and values[0] < _SINGULAR:
            tied = ", ".join(map(sample.column, np.flatnonzero(is_exact)[np.abs(vectors[:, 0]) > 1e-3][:5]))
            raise ValueError(f"the likelihood has no maximum, as these are collinear: {tied}. Leave one out")
        corr *= 1 if is_exact.all() else 1 - _SHRINKAGE
        np.fill_diagonal(corr, 1)
        root, below, measured = np.linalg.cholesky(corr), np.tril_indices(dim, -1), ~sample.is_ordinal
        count = np.count_nonzero(measured)

        def free_matrix(theta: Floats) -> Floats:
            factor, deviations = np.eye(dim), np.ones(dim)
            deviations[measured], factor[below] = sd[measured] * np.exp(theta[:count]), theta[count:]
            factor *= (deviations / np.sqrt(np.vecdot(factor, factor)))[:, None]
            product = factor @ factor.T
            np.fill_diagonal(product, deviations**2)
            return product

        return Parametric(free_matrix, np.r_[np.zeros(count), (root / root.diagonal()[:, None])[below]])

    def parts(self, theta: Floats) -> Parts:
        return Parts(*np.split(theta, self.ends))

    def matrix(self, theta: Floats) -> Parametric:
        """The latest is kept, with its derivatives, for steps that move only the other parameters."""
        return self._matrix_at(self.parts(theta).matrix)

    def _matrix_at(self, point: Floats) -> Parametric:
        if self.neighbors != self.latest_neighbors or not np.array_equal(point, self.latest.parameters):
            # If the kernel's own law is meant, sites that have moved get their nearest neighbours anew.
            is_anew = self.finest_neighbors and self.neighbors != self.latest_neighbors
            with holding_neighbors(self.neighbors), recording_sites([] if is_anew else self.latest._sites):
                self.latest = Parametric(self.function, point)
            self.latest_neighbors = self.neighbors
        return self.latest

    def df(self, theta: Floats) -> float:
        tail = self.parts(theta).tail
        return 1 / (_LEAST_INVERSE_DF + float(tail[0]) ** 2) if len(tail) else math.inf

    def law(self, theta: Floats, rows: slice | Indices = slice(None), cov: Any = None) -> mvnormal | mvt:
        means, df = self.design.means(self.parts(theta).coefficients, rows), self.df(theta)
        cov = self.matrix(theta) if cov is None else cov
        return mvnormal(means, cov) if df == math.inf else mvt(means, cov, df)

    def observations(self, theta: Floats, rows: slice | Indices = slice(None)) -> Observations:
        return Observations(
            *self.cuts.limits(self.parts(theta).cuts, rows), weights=self.sample.weights[rows]
        )

    def likelihood(self, theta: Floats, **options: Any) -> Likelihood:
        return self.law(theta).loglik(self.observations(theta), **options)

    def value_and_gradient(self, theta: Floats, **options: Any) -> tuple[Likelihood, Floats]:
        likelihood = self.likelihood(theta, gradient=True, **options)
        slopes = likelihood.gradient
        return likelihood, self._pull_back(theta, slopes, slopes.parameters[None], slopes.df, slice(None))[0]

    def scores(self, theta: Floats, **options: Any) -> Iterator[tuple[Floats, Floats]]:
        """The rows' gradients times their weights, with those weights, in chunks."""
        count, dim = self.sample.lower.shape
        parametric, step = self.matrix(theta), max(1, _CHUNK_NUMBERS // max(dim**2, len(theta)))
        matrices = np.broadcast_to(mvnormal(np.zeros(dim), parametric).cov, (count, dim, dim))
        for start in range(0, count, step):
            rows = slice(start, start + step)
            # A matrix for each row gets a derivative for each. df does too, but by a far slower route.
            data = self.observations(theta, rows)
            likelihood = self.law(theta, rows, matrices[rows]).loglik(data, gradient=True, **options)
            weights, by_df = self.sample.weights[rows], None
            if (df := self.df(theta)) < math.inf:
                means = self.design.means(self.parts(theta).coefficients, rows)
                other = mvt(means, matrices[rows], 1.01 * df).loglik(data, **options)
                by_df = np.where(weights > 0, other.rows - likelihood.rows, 0) * weights / (0.01 * df)
            by_matrix = parametric._matrix_changes.of_rows(
                likelihood.gradient.cov.reshape(-1, dim, dim), rows
            )
            yield self._pull_back(theta, likelihood.gradient, by_matrix, by_df, rows), weights

    def _pull_back(self, theta: Floats, slopes: Any, by_matrix: Floats, by_df: Any, rows: slice) -> Floats:
        """The gradients of as many equal groups of the rows as `by_matrix` has."""
        parts, shape = self.parts(theta), (len(by_matrix), -1, self.sample.lower.shape[1])
        lower, upper = slopes.lower.reshape(shape), slopes.upper.reshape(shape)
        fields = [
            self.design.pull_back(-lower - upper, rows),
            self.cuts.pull_back(parts.cuts, lower, upper, rows),
        ]
        by_tail = (
            [] if by_df is None else [np.reshape(by_df, (-1, 1)) * -2 * parts.tail * self.df(theta) ** 2]
        )
        return np.hstack([*fields, by_matrix, *by_tail])

    def units(self, theta: Floats) -> Floats:
        """For each parameter, about the step that moves the law by a standard deviation."""
        matrix, tail = self.matrix(theta), self.parts(theta).tail
        speeds = np.where(matrix._changes.speeds > 0, matrix._changes.speeds, 1)
        sd = np.broadcast_to(matrix._changes.sd, self.design.dim)
        return np.concatenate([self.design.units(sd), self.cuts.units(sd), 1 / speeds, tail * 0 + 1])

    def is_singular(self, theta: Floats, limit: float = _SINGULAR) -> bool:
        """Whether the matrix is dense, and its correlations have an eigenvalue under this limit."""
        if not self.is_dense or (changes := self.matrix(theta)._matrix_changes).centre.ndim < 2:
            return False
        return bool(np.linalg.eigvalsh(changes.centre / changes.sizes).min() < limit)

    def may_slide(self, theta: Floats, steps: Floats, held: Mask) -> bool:
        """Whether parameters that are held on a boundary might still move along it, together with others."""
        held = held[self.ends[1] : self.ends[2]]
        if held.sum() > 1 and self.is_singular(theta, NEARLY_SINGULAR):
            return True
        return bool(held.any()) and self.matrix(theta)._changes.is_slanted(self.parts(steps).matrix, held)

    def blocked(self, theta: Floats, steps: Floats) -> Mask:
        """Which parameters are at the end of their range, within a step of this size and sign."""
        parts, moves = self.parts(theta), self.parts(steps)
        of_matrix = self.matrix(theta)._changes.blocked(moves.matrix)
        return np.concatenate(
            [np.zeros(self.ends[1], bool), of_matrix, parts.tail * (parts.tail + moves.tail) <= 0]
        )

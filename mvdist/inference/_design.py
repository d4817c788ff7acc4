"""The means of a fit, as linear functions of its coefficients.

The search runs on regressors that are uncorrelated and have a mean square of 1, so that neither their units
nor their correlations slow it.
"""

from typing import Any

import numpy as np
from scipy import linalg

from mvdist._arrays import Floats, Indices, first, located
from mvdist._data import read_table
from mvdist._names import Labels, common_index
from mvdist.inference._sample import Sample

_COLLINEAR = 1e-7  # a regressor that the earlier ones leave less of is a combination of them


class Design:
    """Regressors (n, p) give each of the `columns` its own coefficients. Those (n, d, p) give shared ones."""

    def __init__(self, exog: Any, sample: Sample) -> None:
        count, self.dim = sample.lower.shape
        self.given, self.columns = exog is not None, np.arange(self.dim)
        self.names: Labels | None = None
        if exog is not None:
            regressors, self.names = _read(exog, sample)
            regressors = regressors[:, sample.order] if sample.order and regressors.ndim == 3 else regressors
        elif count == 1:  # one draw of a field has one mean, as it has one set of cuts
            is_measured = (~sample.is_ordinal).astype(float)
            regressors = is_measured[None, :, None] if is_measured.any() else np.empty((1, self.dim, 0))
        else:
            regressors, self.columns = np.ones((count, 1)), np.flatnonzero(~sample.is_ordinal)
        self.is_shared, self.width = regressors.ndim == 3, regressors.shape[-1]
        self.size = self.width * (1 if self.is_shared else len(self.columns))
        weights = sample.weights[:, None] * sample.counted
        self.weights = weights if self.is_shared else weights.max(axis=1)
        self.turn = self._whitener(self._weighted(regressors))
        self.regressors = regressors @ self.turn
        # The share of a constant that the regressors explain
        explained = self._weighted(self.regressors).T @ self._weighted(np.ones((*self.weights.shape, 1)))
        self.has_constant = self.given and float((explained**2).sum()) > 1 - 1e-10

    def _weighted(self, values: Floats) -> Floats:
        roots = np.sqrt(self.weights / self.weights.sum())
        return np.asarray(values * roots[..., None]).reshape(roots.size, values.shape[-1])

    def _whitener(self, weighted: Floats) -> Floats:
        if self.width > np.count_nonzero(self.weights):
            raise ValueError(
                f"exog has {self.width:,} columns, and the data only {np.count_nonzero(self.weights):,} rows"
            )
        root = np.asarray(np.linalg.qr(weighted, mode="r"))
        if (lost := np.abs(root.diagonal()) <= _COLLINEAR * np.linalg.norm(weighted, axis=0)).any():
            name = self.names[lost.argmax()] if self.names else int(lost.argmax())
            raise ValueError(
                f"exog is collinear: its column {name!r} is 0, or a combination of earlier ones. Leave it "
                "out, or centre it if it varies little beside its size"
            )
        return np.asarray(linalg.solve_triangular(root, np.eye(self.width)))

    def _spread(self, theta: Floats) -> Floats:
        """(p, d), with 0 for the columns that have no coefficients."""
        matrix = np.zeros((self.width, self.dim))
        matrix[:, self.columns] = theta.reshape(self.width, len(self.columns))
        return matrix

    def means(self, theta: Floats, rows: slice | Indices = slice(None)) -> Floats:
        """Of these rows, or of any row if there was no exog."""
        regressors = self.regressors[rows] if self.given else self.regressors[0]
        return regressors @ (theta if self.is_shared else self._spread(theta))

    def coefficients(self, theta: Floats) -> Floats:
        return self.turn @ (theta if self.is_shared else self._spread(theta))

    def pull_back(self, by_means: Floats, rows: slice) -> Floats:
        """From the derivatives by the means of some groups of these rows, (groups, rows in each, d)."""
        groups = len(by_means)
        regressors = self.regressors[rows].reshape(
            groups, by_means[0].size if self.is_shared else -1, self.width
        )
        by_means = by_means.reshape(groups, -1, 1) if self.is_shared else by_means[..., self.columns]
        return (regressors.mT @ by_means).reshape(groups, self.size)

    def least_squares(self, values: Floats) -> Floats:
        """The parameters for complete data (n, d)."""
        weights = self.weights / self.weights.sum()
        weighted = values * (weights if self.is_shared else weights[:, None])
        return self.pull_back(weighted[None], slice(None)).ravel()

    def units(self, sd: Floats) -> Floats:
        """The steps that move the means by about these standard deviations."""
        return (
            np.full(self.size, np.sqrt(np.mean(sd**2)))
            if self.is_shared
            else np.tile(sd[self.columns], self.width)
        )


def _read(exog: Any, sample: Sample) -> tuple[Floats, Labels | None]:
    count, dim = sample.lower.shape
    values, labels, categories, rows = read_table("exog", exog)
    common_index({"the data": sample.index, "exog": rows})
    if any(len(names) > 2 for names in categories.values()):
        raise TypeError("exog holds categories; replace each such column by indicators, or by numbers")
    if not np.isfinite(values).all():
        index = first(~np.isfinite(values))
        raise ValueError(f"exog must be finite; found {values[index]}{located(index)}. Leave that row out")
    if values.ndim == 1:
        title = getattr(exog, "name", None)  # of a Series
        values, labels = values[:, None], (title,) if title else None
    if count == 1 and values.ndim == 2 and len(values) == dim:
        values = values[None]
    if values.shape[:-1] not in ((count,), (count, dim)) or not values.shape[-1]:
        raise ValueError(
            f"exog must have shape ({count}, p), or ({count}, {dim}, p) for coefficients that the columns "
            f"share; found {values.shape}"
        )
    return values, labels

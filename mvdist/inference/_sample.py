"""The data of a fit: limits for the measured columns, codes for the ordinal ones, and the rows' weights."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from mvdist import Observations
from mvdist._arrays import Floats, Indices, Mask, lazy
from mvdist._data import index_of, read_table
from mvdist._names import Labels, are_names, common_index, permutation, positions
from mvdist._regions.observations import check_weights

MOST_CATEGORIES = 100
_LARGEST = 1e60  # of the values in a column


@dataclass(frozen=True, eq=False)
class Sample:
    """n rows of d columns. An ordinal entry has its value as both limits, and a missing one -inf and inf."""

    lower: Floats
    upper: Floats
    weights: Floats
    is_ordinal: Mask  # (d,)
    declared: dict[int, list[Any]]  # the categories of the columns whose type lists them
    labels: Labels | None
    index: Any  # pandas' index of the rows, or None
    order: list[int] | None = None  # where each column stood, if they were rearranged

    @classmethod
    def read(cls, data: Any, ordinal: Any, weights: Any, dim: int | None = None) -> Self:
        """A vector is one column, unless its length is the `dim` that the covariance has."""
        declared: dict[int, list[Any]] = {}
        title = getattr(data, "name", None) or None  # of a Series
        if isinstance(data, Observations):
            if weights is not None and data.weights is not None:
                raise ValueError("weights were given twice, here and in the Observations; pass them once")
            weights = data.weights if weights is None else weights
            labels, index = data.labels, data._index
        else:
            values, labels, declared, index = read_table("data", data)
            data = Observations(values)
        lower, upper = data.lower, data.upper
        if lower.ndim == 1 and len(lower) == dim and dim > 1:
            lower, upper = lower[None], upper[None]
            declared = dict.fromkeys(range(dim), declared[0]) if list(declared) == [0] else declared
        elif lower.ndim == 1:
            lower, upper, labels = lower[:, None], upper[:, None], None if title is None else (title,)
        index = common_index({"the data": index, "weights": index_of(weights)})
        weights = check_weights(weights, lower.shape)
        weights = np.ones(len(lower)) if weights is None else weights
        sample = cls(
            lower, upper, weights, _ordinal(ordinal, lower.shape[1], labels), declared, labels, index
        )
        sample.is_ordinal[list(declared)] = True
        sample._check()
        return sample

    def _check(self) -> None:
        if not self.counted.any():
            raise ValueError("the data are empty: no entry was seen in a row of positive weight")
        if (total := self.weights.sum()) < 1 - 1e-6:
            raise ValueError(f"weights are frequencies, and must add up to at least 1; found {total:g}")
        if (blurred := self.is_ordinal & (self.seen & (self.lower < self.upper)).any(axis=0)).any():
            raise ValueError(f"{self.column(blurred.argmax())} is named as ordinal, but holds intervals")
        limits = np.where(np.isfinite(self.lower), self.lower, self.upper)
        sizes = np.abs(limits, where=self.counted, out=np.zeros(limits.shape)).max(axis=0)
        if (extreme := (sizes > _LARGEST) | ((sizes > 0) & (sizes < 1 / _LARGEST))).any():
            raise ValueError(
                f"the values in {self.column(extreme.argmax())} are of the size {sizes[extreme][0]:.0e}, so "
                "the variance of their variance is beyond a float's range; change their unit"
            )

    def in_order_of(self, labels: Labels | None) -> Self:
        """With its columns in the order of a covariance's labels."""
        order = permutation("data", self.labels, "cov", labels)
        if order is None:
            return replace(self, labels=self.labels if are_names(self.labels) else labels or self.labels)
        declared = {order.index(place): names for place, names in self.declared.items()}
        limits = self.lower[:, order], self.upper[:, order]
        return type(self)(*limits, self.weights, self.is_ordinal[order], declared, labels, self.index, order)

    @lazy
    def seen(self) -> Mask:
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    @lazy
    def counted(self) -> Mask:
        return self.seen & (self.weights > 0)[:, None]

    @property
    def names(self) -> list[Any]:
        return list(self.labels or range(self.lower.shape[1]))

    def column(self, place: Any) -> str:
        return f"column {(self.labels[place] if self.labels else int(place))!r}"

    def require_variation(self) -> None:
        """For a model in which each column has parameters of its own."""
        for place, rows in enumerate(self.counted.T):
            if not rows.any():
                raise ValueError(f"nothing was seen in {self.column(place)}; leave it out")
            if all(
                (limit[rows, place] == limit[rows.argmax(), place]).all()
                for limit in (self.lower, self.upper)
            ):
                raise ValueError(
                    f"{self.column(place)} is constant, so it has no variance or cuts to fit; leave it out"
                )

    def categories(self, places: Indices) -> tuple[Floats, Floats]:
        """The distinct values of some ordinal columns, and the share of their entries that has each."""
        counted = self.counted[:, places]
        values, codes = np.unique(self.lower[:, places][counted], return_inverse=True)
        where = self.column(places[0]) if len(places) == 1 else "the data"
        names = self.declared.get(int(places[0]), [])
        if len(values) < 2:
            raise ValueError(f"{where} must have at least two categories; found {len(values)}")
        if len(empty := np.setdiff1d(np.arange(len(names)), values)):
            raise ValueError(
                f"the category {names[empty[0]]!r} of {where} is empty, so its cut cannot be fitted; "
                "remove that category, or merge it with a neighbour"
            )
        if len(values) > MOST_CATEGORIES:
            raise ValueError(
                f"an ordinal column may have {MOST_CATEGORIES} categories; found {len(values):,} in {where}. "
                "If it holds measurements, leave it out of `ordinal`"
            )
        counts = np.bincount(codes, np.broadcast_to(self.weights[:, None], counted.shape)[counted])
        return values, counts / counts.sum()


def _ordinal(ordinal: Any, dim: int, labels: Labels | None) -> Mask:
    if ordinal is None or (isinstance(ordinal, str) and ordinal == "all"):
        return np.full(dim, ordinal is not None)
    places, is_ordinal = np.atleast_1d(positions("ordinal", ordinal, labels)), np.zeros(dim, bool)
    if places.dtype == bool and places.shape == (dim,):
        return places.copy()
    if places.size and (places.dtype.kind not in "iu" or not -dim <= places.min() <= places.max() < dim):
        raise ValueError(f'ordinal must be "all", or name some of the {dim} columns; found {ordinal!r}')
    is_ordinal[places.astype(np.intp)] = True
    return is_ordinal

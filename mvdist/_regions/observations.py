"""Rows of data in which each entry is exact, in an interval, or missing."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from mvdist._arrays import Floats, as_floats, first, located, read_only, require_finite, view_floats
from mvdist._data import Table, index_of, read_table
from mvdist._labels import is_frame
from mvdist._names import common_index, permutation, preferred
from mvdist._regions.linear import check_limits, permuted
from mvdist._regions.region import Region


class Observations(Region):
    """Data whose entries are exact, known only to lie in an interval, or missing.

    Parameters
    ----------
    lower, upper : array_like, shape (n, d) or (d,)
        An entry is exact where its limits are equal, missing where either is NaN or both are infinite, and
        else lies between them. With one argument, every entry is exact or missing. Under a law in one
        dimension, the last axis may be left out. pandas' objects must have the same index.
    weights : array_like, shape (n,), optional
        Frequencies: a row of weight 2 counts as two such rows.

    Attributes
    ----------
    lower, upper, weights : ndarray
        A missing entry has the limits -inf and inf. `weights` is None if none were given.
    labels : tuple or None
        The columns' names.

    Examples
    --------
    >>> import numpy as np
    >>> from mvdist import Observations
    >>> y = np.array([[1.2, 0], [np.nan, 0.7]])  # 0 stands for "at most 0"
    >>> Observations(np.where(y == 0, -np.inf, y), y)
    Observations(<2 rows of 2: 2 exact, 1 in intervals, 1 missing>)
    """

    __module__ = "mvdist"

    lower: Floats
    upper: Floats
    weights: Floats | None

    def __init__(
        self, lower: ArrayLike, upper: ArrayLike | None = None, *, weights: ArrayLike | None = None
    ) -> None:
        low, labels, _, index = _measurements("data" if upper is None else "lower", lower)
        high = low
        if upper is None:
            _refuse_infinity(low)
        else:
            high, names, _, other = _measurements("upper", upper)
            if high.ndim > 1 or low.ndim > 1 or index is None:  # two Series are matched by their labels
                index = common_index({"lower": index, "upper": other})
            order = permutation("upper", names, "lower", labels)
            high, labels = high if order is None else permuted(high, order), preferred(labels, names)
            check_limits(low, high)
        missing = np.isnan(low) | np.isnan(high) | (np.isinf(low) & np.isinf(high))
        if missing.ndim not in (1, 2):
            raise ValueError(f"the data must have shape (n, d), or (d,) for one row; found {missing.shape}")
        self.__dict__.update(
            lower=read_only(np.ascontiguousarray(np.where(missing, -np.inf, low))),
            upper=read_only(np.ascontiguousarray(np.where(missing, np.inf, high))),
            weights=check_weights(weights, missing.shape),
            _index=common_index({"the data": index, "weights": index_of(weights)}),
        )
        self._labelled(labels)

    @classmethod
    def from_categories(cls, codes: ArrayLike, cuts: Any, *, weights: ArrayLike | None = None) -> Self:
        """Ordinal data: the code k = 0, 1, ... lies between the cuts k - 1 and k.

        Parameters
        ----------
        codes : array_like, shape (n, d) or (d,)
            Whole numbers, booleans or ordered categoricals. NaN is missing.
        cuts : array_like, or a list or dict of them
            One increasing array for all the columns, or one for each.
        weights : array_like, shape (n,), optional

        Examples
        --------
        >>> from mvdist import Observations
        >>> Observations.from_categories([[0, 2], [1, 1]], [-0.5, 0.5]).upper
        array([[-0.5,  inf],
               [ 0.5,  0.5]])
        """
        table = read_table("codes", codes)
        values = np.atleast_1d(table.values)
        each = _cuts_by_column(cuts, table, values.shape[-1])
        counts = np.array([len(column) for column in each])
        edges = np.full((len(each), counts.max(initial=0) + 2), np.inf)
        edges[:, 0] = -np.inf
        edges[:, 1:][np.arange(edges.shape[1] - 1) < counts[:, None]] = np.concatenate(each)
        seen = ~np.isnan(values)
        if (wrong := seen & ((values < 0) | (values > counts) | (values != np.floor(values)))).any():
            index = first(wrong)
            most = np.broadcast_to(counts, values.shape)[index]
            raise ValueError(
                f"with {most} cuts, codes must be whole numbers from 0 to {most}, or NaN for a gap; found "
                f"{values[index]:g}{located(index)}. If they count from 1, subtract 1"
            )
        places = np.where(seen, values, 0).astype(np.intp) + edges.shape[1] * np.arange(len(each))
        lower, upper = np.where(seen, edges.take(places), np.nan), edges.take(places + 1)
        observations = cls(lower, upper, weights=weights)._labelled(table.labels)
        observations.__dict__["_index"] = common_index({"codes": table.rows, "weights": index_of(weights)})
        return observations

    @property
    def _batch(self) -> tuple[int, ...]:
        return self.lower.shape[:-1]

    def _permuted(self, order: list[int]) -> Self:
        return type(self)(permuted(self.lower, order), permuted(self.upper, order), weights=self.weights)

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Observations, weights=self.weights), (self.lower, self.upper), self._state()

    def __repr__(self) -> str:
        rows, dim = np.atleast_2d(self.lower).shape
        exact = np.count_nonzero(self.lower == self.upper)
        missing = np.count_nonzero(np.isinf(self.lower) & np.isinf(self.upper))
        kinds = f"{exact:,} exact, {self.lower.size - exact - missing:,} in intervals, {missing:,} missing"
        return f"Observations(<{rows:,} row{'s' * (rows != 1)} of {dim:,}: {kinds}>)"


def _measurements(name: str, data: Any) -> Table:
    table = read_table(name, data)
    for place, categories in table.categories.items():
        if categories != [False, True] or type(categories[0]) is not bool:
            column = f"column {table.labels[place]!r} of " if table.labels and table.values.ndim > 1 else ""
            raise TypeError(
                f"{column}{name} holds categories, which are no measurements; "
                "use Observations.from_categories, or convert it to numbers"
            )
    return table


def _refuse_infinity(values: Floats) -> None:
    """An infinite value, such as the log of 0, must not pass for a gap."""
    if np.isinf(values).any():
        index = first(np.isinf(values))
        raise ValueError(f"data must be finite, or NaN for a gap; found {values[index]}{located(index)}")


def check_weights(weights: ArrayLike | None, shape: tuple[int, ...]) -> Floats | None:
    """For data of this shape. A vector of data is one row, or else the rows of a single column."""
    if weights is None:
        return None
    frequencies = as_floats("weights", weights)
    if frequencies.shape not in (shape[:1], shape[:-1]):
        raise ValueError(
            f"weights must have one entry for each of the {shape[0]:,} rows; found shape {frequencies.shape}"
        )
    require_finite("weights", frequencies)
    if (frequencies < 0).any():
        index = first(frequencies < 0)
        raise ValueError(
            f"weights are frequencies, and must not be negative; found {frequencies[index]:g}{located(index)}"
        )
    return frequencies


def _cuts_by_column(cuts: Any, table: Table, dim: int) -> list[Floats]:
    """One array for each column, or a single one that they share."""
    if is_frame(cuts) or hasattr(type(cuts), "get_columns"):
        raise TypeError(
            "a frame of cuts could be read by rows or by columns; pass a dict or a list of arrays"
        )
    if isinstance(cuts, Mapping):
        order = permutation("cuts", tuple(cuts), "codes", table.labels)
        cuts = [np.atleast_1d(list(cuts.values())[place]) for place in order or range(len(cuts))]
    listed = isinstance(cuts, list | tuple) and any(np.ndim(column) for column in cuts)
    if listed or np.ndim(cuts) > 1:
        each = [
            np.atleast_1d(view_floats("cuts", column)) for column in (cuts if listed else np.asarray(cuts))
        ]
        if len(each) not in (dim, 1 if table.values.ndim == 1 else dim):
            raise ValueError(
                f"cuts must be one array, or one for each of the {dim} columns; found {len(each)}"
            )
    else:
        each = [np.atleast_1d(view_floats("cuts", cuts))]
    for column in each:
        if column.ndim > 1 or not (np.isfinite(column).all() and (np.diff(column) > 0).all()):
            raise ValueError(f"cuts must be finite and strictly increasing; found {column.tolist()}")
    return each

"""A table of observations, checked and summarised."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from mvdist._arrays import Floats, first, view_floats
from mvdist._tolerance.design import MAX_DIM

_CONSTANT = 4 * np.finfo(float).eps  # a range this small beside the values is rounding
_COLLINEAR = 1e-6  # the share of a column's spread that is its own; its square scales the inverse's error
_UNITS = 1e140  # beyond, the covariance or its inverse overflows


@dataclass(frozen=True)
class Sample:
    values: Floats  # (n, dim)
    labels: list[Any]  # of the columns
    mean: Floats
    cov: Floats
    precision: Floats


def _frame_column(label: Any, column: Any) -> Floats:
    if column.dtype.kind in "fiubO":
        try:
            return np.asarray(column.to_numpy(dtype=float, na_value=np.nan))
        except (TypeError, ValueError):
            pass
    raise TypeError(f"data must hold numbers, but column {label!r} holds {column.dtype}; drop or convert it")


def _table(data: Any) -> tuple[Floats, list[Any]]:
    if hasattr(data, "to_frame") and hasattr(data, "iloc"):
        data = data.to_frame()
    if hasattr(data, "iloc") and data.shape[1]:
        return np.column_stack([_frame_column(*item) for item in data.items()]), list(data.columns)
    if isinstance(data, list | tuple) or getattr(data, "dtype", None) == np.dtype(object):
        cells = np.array(data, dtype=object)
        data = np.where(np.frompyfunc(lambda cell: cell is None, 1, 1)(cells), np.nan, cells).tolist()
    values = view_floats("data", data)
    if values.ndim == 1:
        values = values[:, None]
    if values.ndim != 2 or values.shape[1] == 0:
        raise ValueError(f"data must have shape (n, dim), a row an observation; found {values.shape}")
    return values, list(getattr(data, "columns", range(values.shape[1])))


def summarise(data: Any) -> Sample:
    values, labels = _table(data)
    n, dim = values.shape
    if n <= dim:
        raise ValueError(f"data has too few rows: {dim} columns need at least {dim + 1}, and it has {n}")
    if dim > MAX_DIM:
        raise ValueError(f"data must have at most {MAX_DIM} columns; found {dim}")
    for bad, kind in ((np.isnan(values), "a missing value (NaN)"), (np.isinf(values), "an infinite value")):
        if bad.any():
            row, column = first(bad)
            raise ValueError(
                f"data has {kind} in column {labels[column]!r}, at row position {row} "
                f"({bad.sum()} in all); drop or fill such rows"
            )
    for label, span, size in zip(labels, np.ptp(values, axis=0), np.abs(values).max(axis=0), strict=True):
        if span <= _CONSTANT * size:
            raise ValueError(f"column {label!r} of data is constant, so the region would be flat; drop it")
        if not 1 / _UNITS < span < _UNITS:
            raise ValueError(f"column {label!r} of data spans {span:.1e}; rescale it to within 1e±140")

    mean = values[0] + (values - values[0]).mean(axis=0)
    lengths = np.linalg.norm(values - mean, axis=0)
    triangle = np.asarray(np.linalg.qr((values - mean) / lengths, mode="r"))
    dependent = np.abs(np.diag(triangle)) < _COLLINEAR
    if dependent.any():
        (column,) = first(dependent)
        shares = np.abs(linalg.solve_triangular(triangle[:column, :column], triangle[:column, column]))
        others = ", ".join(repr(labels[i]) for i in np.flatnonzero(shares > 1e-4 * shares.max()))
        raise ValueError(
            f"column {labels[column]!r} of data is collinear with {others}, so the region would be flat; "
            "drop one of them"
        )
    root = triangle * lengths / np.sqrt(n - 1)
    inverse = linalg.solve_triangular(root, np.eye(dim))
    return Sample(values, labels, mean, root.T @ root, inverse @ inverse.T)

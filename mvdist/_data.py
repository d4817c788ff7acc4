"""Reading a table of data as people keep it: with gaps, nullable and boolean columns, and categories."""

import sys
from collections.abc import Hashable, Mapping
from numbers import Number
from typing import Any, NamedTuple

import numpy as np

from mvdist._arrays import Floats, view_floats
from mvdist._labels import align, is_frame, labels_of
from mvdist._names import Labels, common_index


class Table(NamedTuple):
    values: Floats  # NaN where nothing was seen; it may be the caller's own array
    labels: Labels | None
    # For each column whose type says that it is ordinal, its categories in order. Its values are their codes.
    categories: dict[int, list[Any]]
    rows: Any  # pandas' index, or None


def read_table(name: str, data: Any) -> Table:
    """Each column of a frame is converted alone, since together they would have no type in common."""
    columns, rows = _columns(data), index_of(data)
    if not columns:
        data = align(name, data, "", None) if rows is None else data
        values, categories = _read_column(name, data)
        labels = labels_of(data) if rows is None else tuple(rows.tolist())
        if values.ndim < 2:
            return Table(values, labels, {0: categories} if categories else {}, rows)
        if (entries := np.asarray(data)).dtype != object:
            every = range(values.shape[-1]) if categories else ()
            return Table(values, labels, dict.fromkeys(every, categories), rows)
        booleans = [place for place in range(values.shape[-1]) if _holds_booleans(entries[..., place])]
        return Table(values, labels, {place: [False, True] for place in booleans}, rows)
    names = [f"column {label!r} of {name}" for label, _ in columns]
    parts = [_read_column(own, column) for own, (_, column) in zip(names, columns, strict=True)]
    if len(shapes := {values.shape for values, _ in parts} - {()}) > 1:
        raise ValueError(f"the columns of {name} must have one length; found the shapes {sorted(shapes)}")
    rows = common_index({own: index_of(column) for own, (_, column) in zip(names, columns, strict=True)})
    ordinal = {place: categories for place, (_, categories) in enumerate(parts) if categories}
    values = np.stack(np.broadcast_arrays(*(values for values, _ in parts)), -1)  # a number fills its column
    return Table(values, tuple(label for label, _ in columns), ordinal, rows)


def index_of(data: Any) -> Any:
    """The index of pandas' frame or Series, and else None."""
    return data.index if hasattr(type(data), "iloc") else None


def _columns(data: Any) -> list[tuple[Hashable, Any]] | None:
    if hasattr(type(data), "get_columns"):  # polars
        return [(column.name, column) for column in data.get_columns()]
    if isinstance(data, np.ndarray) and data.dtype.names:
        return [(label, data[label]) for label in data.dtype.names]
    return list(data.items()) if is_frame(data) or isinstance(data, Mapping) else None


def _read_column(name: str, column: Any) -> tuple[Floats, list[Any]]:
    """Its numbers, and its categories if it is boolean or has ordered ones."""
    kind: Any = getattr(column, "dtype", None)
    if hasattr(kind, "ordered"):  # pandas' categorical
        if not (kind.ordered or kind.categories.dtype == bool):
            raise TypeError(
                f"{name} holds categories that have no order. Give them one with .cat.as_ordered(), or "
                "convert them to numbers or to indicators"
            )
        if kind.ordered:
            codes = np.asarray(getattr(column, "cat", column).codes, float)
            return np.where(codes < 0, np.nan, codes), list(kind.categories)
    if type(kind).__name__ == "Enum":  # polars
        return view_floats(name, column.to_physical().to_numpy()), list(kind.categories)
    try:
        entries = np.asanyarray(column)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    is_boolean = entries.dtype == bool or str(kind).lower() == "boolean"
    if entries.dtype.kind in "OUS":
        entries = np.ma.filled(entries.astype(object), np.nan)
        text = next((entry for entry in entries.flat if isinstance(entry, str | bytes)), None)
        if text is not None:
            raise TypeError(
                f"{name} holds text, such as {str(text)!r}. Convert it to numbers, with NaN for a gap, or to "
                "an ordered categorical"
            )
        is_boolean |= _holds_booleans(entries)
        gaps = np.fromiter((entry is None for entry in entries.flat), bool, entries.size)
        entries = np.where(gaps.reshape(entries.shape), np.nan, entries)
    return view_floats(name, entries[()]), [False, True] if is_boolean else []


def _holds_booleans(entries: Any) -> bool:
    """Whether an array of objects has some, and nothing else but gaps."""
    gap = getattr(sys.modules.get("pandas"), "NA", None)
    given = (entry for entry in entries.flat if entry is not None and entry is not gap)
    kinds = {type(entry) for entry in given if not isinstance(entry, Number) or entry == entry}
    return bool(kinds) and kinds <= {bool, np.bool_}

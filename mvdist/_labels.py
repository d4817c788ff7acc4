"""Reading the labels of a caller's objects, and putting their numbers in the order of other labels.

pandas, polars and xarray are known by their attributes, and never imported. Labels run along the last axis:
a Series' index, a frame's columns, a DataArray's last coordinate, a named tuple's fields or a dict's keys.
A list of such objects counts too. What is aligned comes back as a `LabelledArray`, or a list of them, and
anything else as it was given. All other checks are left to the caller.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from mvdist._arrays import Floats, Frozen, view_floats
from mvdist._names import Labels as Labels
from mvdist._names import are_names, common_index, index_labels, permutation, preferred, shown, spelling

_NUMBERS = frozenset({float, int, np.float64})
_PLAIN = _NUMBERS | {np.ndarray, type(None)}
_PLAIN_OR_NESTED = _PLAIN | {list, tuple}


class Labelled(Frozen):
    labels: Labels | None = None
    """The names along the last axis, if it was built from objects that have names."""

    _index: Any = None  # the same along the last axis of its batch, as `batch_index` gives it

    def _labelled(self, labels: Labels | None, index: Any = None) -> Self:
        """Set the labels of an object that nobody else holds yet."""
        if labels is not None:
            self.__dict__["labels"] = labels
        if index is not None:
            self.__dict__["_index"] = index
        return self

    def _index_with(self, owner: str, name: str, value: Any, core: int = 1) -> Any:
        """The index of the batch that it makes with an argument. It raises if the wrong rows would meet."""
        if self._index is None:
            return batch_index(value, core)
        return common_index({owner: self._index, name: batch_index(value, core)}, strict=False)

    def _state(self) -> dict[str, Any] | None:
        """What a pickle holds beside the constructor's arguments."""
        state = {"labels": self.labels, "_index": None if self._index is None else index_labels(self._index)}
        return {name: value for name, value in state.items() if value is not None} or None


@dataclass(frozen=True, eq=False)
class LabelledArray:
    """Any library's labelled object, in one form. NumPy takes it as the array of its values."""

    values: NDArray[Any]
    labels: Labels | None  # along the last axis
    index: Any = None  # along the axis before it: labels, or a pandas index
    title: Hashable = None  # the name of a whole Series

    @property
    def rows(self) -> Labels | None:
        """The index as labels. A batch's index may be long and is seldom needed, so it is converted late."""
        return self.index if self.index is None or type(self.index) is tuple else tuple(self.index.tolist())

    @property
    def size(self) -> int:
        return self.values.size

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    @property
    def ndim(self) -> int:
        return self.values.ndim

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.values.dtype

    @property
    def T(self) -> "LabelledArray":
        """With its last two axes exchanged."""
        return LabelledArray(self.values.swapaxes(-1, -2), self.rows, self.labels) if self.ndim > 1 else self

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self.values, dtype, copy=copy)

    def reordered(self, order: list[int] | None) -> "LabelledArray":
        """With its last axis in this order, if there is one."""
        if order is None:
            return self
        labels = self.labels and tuple(self.labels[place] for place in order)
        return replace(self, values=self.values.take(order, axis=-1), labels=labels)


def is_labelled(value: Any) -> bool:
    """Whether this is an object with labels, or a list that holds one."""
    kind = type(value)
    if kind is list or kind is tuple:
        if not value or type(value[0]) in _NUMBERS:
            return False
        if _PLAIN_OR_NESTED.issuperset(map(type, value)):
            return is_labelled(value[0])
        return any(map(is_labelled, value))
    if kind in _PLAIN:
        return False
    if hasattr(kind, "xindexes"):
        return bool(value.xindexes) or hasattr(kind, "data_vars")
    return kind is LabelledArray or hasattr(kind, "iloc") or hasattr(kind, "get_columns") or _is_record(value)


def _is_record(value: Any) -> bool:
    """Whether this is a named tuple or a dict. One of SciPy's sparse formats is a dict too."""
    if isinstance(value, tuple):
        return hasattr(value, "_fields")
    return isinstance(value, Mapping) and not hasattr(value, "shape")


def is_frame(value: Any) -> bool:
    """Whether this is pandas' DataFrame, which has a type for each column."""
    return hasattr(type(value), "iloc") and value.ndim == 2


def read(name: str, value: Any) -> Any:
    """A labelled object as a `LabelledArray`, a list of them as a list of those, and all else as it is."""
    if type(value) is LabelledArray or not is_labelled(value):
        return value
    if type(value) in (list, tuple):
        return _from_like_records(name, value) or [read(name, item) for item in value]
    if hasattr(type(value), "iloc"):
        table = _from_pandas(value)
    elif hasattr(type(value), "get_columns"):  # polars, whose rows have no labels
        table = LabelledArray(value.to_numpy(), tuple(value.columns))
    elif hasattr(type(value), "xindexes"):
        table = _from_xarray(value)
    else:
        table = _from_record(name, value if isinstance(value, Mapping) else value._asdict())
    return _as_numbers(name, table)


def _from_pandas(value: Any) -> LabelledArray:
    values = np.asarray(value)
    kinds = list(value.dtypes) if value.ndim == 2 and values.dtype == object else []
    if kinds and all(kind.kind == "f" and kind.itemsize < 8 for kind in kinds):
        # Nullable columns come as objects, which would hide that they were rounded to single precision.
        values = value.to_numpy(np.float32, na_value=np.nan)
    labels = tuple(value.axes[-1].tolist())
    if value.ndim == 1:
        return LabelledArray(values, labels, title=value.name)
    return LabelledArray(values, labels, value.index)


def _from_xarray(value: Any) -> LabelledArray:
    if hasattr(type(value), "data_vars"):  # a Dataset, whose variables are like a frame's columns
        value = value.to_dataarray("variable").transpose(..., "variable")
    index, last = (value.indexes.get(axis) for axis in (None, None, *value.dims)[-2:])
    return LabelledArray(np.asarray(value), None if last is None else tuple(last.tolist()), index, value.name)


def _from_record(name: str, record: Mapping[Hashable, Any]) -> LabelledArray:
    """Entries that are arrays are columns, as they are in a frame that is built from a dict."""
    columns = [read(f"{name}[{label!r}]", column) for label, column in record.items()]
    rows = labels_of(columns)
    arrays = []
    for label, column in zip(record, columns, strict=True):
        entry = f"{name}[{label!r}]"
        column = align(entry, column, "its first entry", rows)
        numbers = view_floats(entry, column)
        # A mask and single precision both mean something to the caller, so they keep their types.
        kind = np.asarray(column).dtype
        arrays.append(numbers.astype(kind) if kind in (np.bool_, np.float32) else numbers)
    shapes = {array.shape for array in arrays} - {()}
    if len(shapes) > 1:
        raise ValueError(f"the entries of {name} must be numbers or have one shape; found {sorted(shapes)}")
    values = np.stack(np.broadcast_arrays(*arrays), axis=-1) if arrays else np.empty(0)
    return LabelledArray(values, tuple(record), rows)


def _from_like_records(name: str, records: Any) -> LabelledArray | None:
    """Rows of numbers with the same fields as one table, since matching each row alone is slow."""
    first = records[0]
    if len(set(map(type, records))) > 1 or not _is_record(first) or hasattr(first, "xindexes"):
        return None
    if isinstance(first, tuple):
        labels, rows = tuple(getattr(first, "_fields", ())), records
    else:
        labels, rows = tuple(first), [list(record.values()) for record in records]
        if any(tuple(record) != labels for record in records):
            return None
    if not _NUMBERS.issuperset(type(entry) for row in rows for entry in row):
        return None
    return LabelledArray(view_floats(name, rows), labels)


def _as_numbers(name: str, table: LabelledArray) -> LabelledArray:
    """Convert a table of mixed types a column at a time, so that a complaint can name the column."""
    if table.dtype.kind in "fiub":
        return table
    if table.ndim == 1 or not table.labels:
        return replace(table, values=view_floats(name, table.values))
    columns: list[Floats] = [
        view_floats(f"column {label!r} of {name}", table.values[..., place])
        for place, label in enumerate(table.labels)
    ]
    return replace(table, values=np.stack(columns, axis=-1))


def _tables(value: Any) -> list[LabelledArray]:
    """The labelled arrays in what `read` gave."""
    if type(value) is LabelledArray:
        return [value]
    return [table for item in value for table in _tables(item)] if is_labelled(value) else []


def _first_names(candidates: list[Labels | None]) -> Labels | None:
    given = [labels for labels in candidates if labels is not None]
    return next(filter(are_names, given), given[0] if given else None)


def labels_of(value: Any) -> Labels | None:
    """The labels along the last axis. Of a list, they are those of the first item with names."""
    return _first_names([table.labels for table in _tables(read("the argument", value))])


def row_labels(value: Any) -> Labels | None:
    """The labels of a frame's rows, or of the first frame's in a list."""
    return _first_names([table.rows for table in _tables(read("the argument", value))])


def batch_index(value: Any, core: int = 1) -> Any:
    """The labels along the last axis of a batch, or None. Each of its items has `core` axes."""
    if type(value) in _PLAIN:
        return None
    if isinstance(value, Labelled):
        return value._index
    if hasattr(type(value), "iloc"):
        return value.axes[-1 - core] if value.ndim > core else None
    if hasattr(type(value), "xindexes") and not hasattr(type(value), "data_vars"):
        return value.indexes.get(value.dims[-1 - core]) if value.ndim > core else None
    if hasattr(type(value), "get_columns") or core > 1:
        return None
    tables = _tables(read("the argument", value))
    indexes = {f"item {place}": table.index if core else table.labels for place, table in enumerate(tables)}
    return common_index(indexes, strict=False)


def shared_index(**arguments: tuple[Any, int]) -> Any:
    """The index of the batch that some arguments make. Each comes with its `core`, as in `batch_index`."""
    return common_index({name: batch_index(*argument) for name, argument in arguments.items()}, strict=False)


def align(name: str, value: Any, owner: str, labels: Labels | None) -> Any:
    """`value` with its last axis in the order of `labels`, or else of its own first labels."""
    if not is_labelled(value):
        return value
    value = read(name, value)
    if isinstance(value, list):
        items = [align(name, item, owner, labels) for item in value]
        first = labels_of(items)
        return [align(name, item, "its first item", first) for item in items]
    if labels is not None and _is_transposed(value, labels):
        raise ValueError(
            f"the labels of {owner}, {shown(labels)}, run down the rows of {name}, but its last axis "
            "is the dimension; transpose it, or pass a plain array to go by position"
        )
    return value.reordered(permutation(name, value.labels, owner, labels))


def _is_transposed(table: LabelledArray, wanted: Labels) -> bool:
    """Whether the wanted names label its rows, while its last axis has none."""
    if table.index is None or len(table.index) != len(wanted) or are_names(table.labels):
        return False
    return are_names(wanted) and set(map(spelling, table.rows or ())) == set(map(spelling, wanted))


def is_batch(value: Any, label: Hashable) -> bool:
    """Whether a labelled vector holds many values of the one coordinate `label`, so that it labels rows.

    If not, it is one point, and its labels must match.
    """
    if _is_record(value) or type(table := read("the argument", value)) is not LabelledArray:
        return False
    if table.ndim != 1 or not table.labels:
        return False
    if spelling(table.title) == spelling(label):
        return True
    if len(table.labels) == 1:
        return not isinstance(table.labels[0], type(label))
    return isinstance(label, int) or spelling(label) not in map(spelling, table.labels)


def align_points(name: str, value: Any, owner: str, labels: Labels | None) -> Any:
    """As `align`, for points. In one dimension their last axis may be left out."""
    if labels is not None and len(labels) == 1 and is_batch(value, labels[0]):
        return read(name, value).values
    return align(name, value, owner, labels)


def align_rows(name: str, value: Any, owner: str, labels: Labels | None) -> Any:
    """A frame, or each in a list, with its rows in the order of `labels`."""
    if not is_labelled(value):
        return value
    value = read(name, value)
    if isinstance(value, list):
        return [align_rows(name, item, owner, labels) for item in value]
    order = permutation(f"the rows of {name}", value.rows, owner, labels)
    return value if order is None else value.T.reordered(order).T


def align_square(name: str, value: Any, owner: str = "", labels: Labels | None = None) -> Any:
    """As `align`, for a diagonal or square matrices.

    The rows are matched to the columns. Rows with no names are taken to be in the columns' order.
    """
    if not is_labelled(value):
        return value
    value = read(name, value)
    if isinstance(value, list):
        if not any(type(item) is LabelledArray and item.ndim == 1 for item in value):
            items = [align_square(name, item, owner, labels) for item in value]
            first = labels_of(items)
            return [align_square(name, item, "its first matrix", first) for item in items]
        rows = align(name, value, "", None)  # of one matrix
        single = all(getattr(row, "dtype", None) == np.float32 for row in rows)
        value = LabelledArray(
            view_floats(name, rows).astype(np.float32 if single else float), labels_of(rows)
        )
    if value.ndim < 2 or value.shape[-2] != value.shape[-1]:
        return align(name, value, owner, labels)
    value = align_rows(name, value, "its columns", value.labels)
    value = replace(value, labels=preferred(value.labels, value.rows))
    order = permutation(name, value.labels, owner, labels)
    value = value.reordered(order).T.reordered(order).T
    return replace(value, index=value.labels)


def align_together(
    owner: str = "", labels: Labels | None = None, /, **values: Any
) -> tuple[Labels | None, list[Any]]:
    """`labels`, or else those of the first value that has any, and all the values in that order.

    A default index gives way to names that go with it by position, so that later arguments are still matched
    to those.
    """
    aligned = []
    for name, given in values.items():
        aligned.append(align(name, given, owner, labels))
        if (kept := preferred(labels, labels_of(aligned[-1]))) is not labels:
            owner, labels = name, kept
    return labels, aligned


def by_row(name: str, value: Any) -> tuple[Labels | None, Any]:
    """The coordinates' labels and the numbers, of a vector or of a matrix with a row for each coordinate."""
    table = align(name, value, "", None)
    if type(table) is not LabelledArray:
        return None, table
    if table.ndim > 1 and _is_record(value) and not hasattr(value, "xindexes") and table.rows is None:
        raise ValueError(
            f"the names in {name}, {shown(table.labels or ())}, could be its rows or its columns; "
            "pass a DataFrame or an array with a row for each coordinate"
        )
    return table.labels if table.ndim == 1 else table.rows, table.values

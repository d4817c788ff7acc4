"""Turning what callers pass into checked arrays."""

import ctypes
import math
import mmap
import os
import sys
from collections.abc import Callable
from typing import Any, Generic, NoReturn, TypeVar

import numpy as np
from numpy.typing import NDArray

from mvdist._kernels import small_arrays

T = TypeVar("T")

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

_DOUBLE = np.dtype(np.float64)
EPSILON = float(np.finfo(float).eps)

MAX_DIMENSION = 25_000  # a dense matrix and its factor then take 10 GB
MAX_IMPLICIT = 1_000_000  # for a diagonal, and the classes of mvdist.covariance
_ALWAYS_ROOM = 2**22  # so few numbers are not worth asking about
# Large work runs on a thread of its own, whose stack, heap and BLAS buffer take up to 104 MB of addresses.
_HEADROOM = 2**24


class Frozen:
    """Base of the public objects. They fill `self.__dict__` once, in `__init__`."""

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"{type(self).__name__} is immutable; make a new one to change {name!r}")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"{type(self).__name__} is immutable; {name!r} cannot be deleted")


class lazy(Generic[T]):
    """`functools.cached_property` without Python 3.11's lock, which all instances share."""

    def __init__(self, make: Callable[[Any], T]) -> None:
        self.make, self.name, self.__doc__ = make, make.__name__, make.__doc__

    def __get__(self, owner: Any, kind: type | None = None) -> T:
        if owner is None:
            return self  # type: ignore[return-value]
        # Of two threads that get here at once, both keep the first one's value.
        value: T = owner.__dict__.setdefault(self.name, self.make(owner))
        return value


def view_floats(name: str, value: object) -> Floats:
    """`value` as aligned float64. It may be the caller's own array, so neither write to it nor keep it."""
    if type(value) is np.ndarray and value.dtype is _DOUBLE and value.flags.aligned:
        return value
    if isinstance(value, np.ndarray) and hasattr(value, "mask"):
        require_room(name, value.shape, 2)
        value = np.ma.filled(value.astype(float), np.nan)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.size > _ALWAYS_ROOM and array.dtype != _DOUBLE:
        require_room(name, array.shape)
    if array.dtype is _DOUBLE and array.flags.aligned:
        return array
    if array.dtype.kind in "fiub":
        return array.astype(np.float64, copy=not array.flags.aligned)
    if array.dtype.kind == "O" and not any(x is None or isinstance(x, str | bytes) for x in array.flat):
        if pandas := sys.modules.get("pandas"):
            missing = np.fromiter((x is pandas.NA for x in array.flat), bool, array.size)
            array = np.where(missing.reshape(array.shape), np.nan, array)
        try:
            return array.astype(np.float64)
        except (TypeError, ValueError, OverflowError):
            pass
    found = type(value).__name__ + (f" of {array.dtype}" if array.ndim else "")
    raise TypeError(f"{name} must hold real numbers; found {found}")


def as_floats(name: str, value: object) -> Floats:
    """A read-only, contiguous float64 copy."""
    array = view_floats(name, value)
    if type(value) is list:  # converting it has made the copy
        return read_only(array)
    if array.size > _ALWAYS_ROOM:
        if isinstance(value, np.ndarray) and value.dtype.itemsize != 8 and array.flags.c_contiguous:
            return read_only(array)  # converting it has made the copy
        require_room(name, array.shape)
    return read_only(array.copy())


def sized(name: str, value: Any) -> Any:
    """`value` with a `shape` to check. An array is left as it is, since converting it may be too costly."""
    array_like = isinstance(getattr(value, "shape", None), tuple) and hasattr(value, "ndim")
    return value if array_like else view_floats(name, value)


def as_finite(name: str, value: object) -> Floats:
    array = as_floats(name, value)
    require_finite(name, array)
    return array


def as_number(name: str, value: object) -> float:
    array = view_floats(name, value)
    if array.ndim:
        raise ValueError(f"{name} must be one number; found shape {array.shape}")
    return float(array)


def read_only(array: Floats) -> Floats:
    array.setflags(write=False)
    return array


def require_finite(name: str, array: Floats) -> None:
    if not small_arrays.all_finite(array):
        index = first(~np.isfinite(array))
        raise ValueError(f"{name} must be finite; found {array[index]}{located(index)}")


def first(mask: Mask | np.bool_) -> tuple[int, ...]:
    """The index of the first true element."""
    return tuple(int(i) for i in np.unravel_index(np.argmax(mask), np.shape(mask)))


def located(index: tuple[int, ...]) -> str:
    return f" at index {list(index)}" if index else ""


def require_dimension(name: str, dim: int, most: int = MAX_DIMENSION) -> None:
    if not 1 <= dim <= most:
        raise ValueError(f"{name} has {dim:,} dimensions; mvdist takes 1 to {most:,}")


def require_dense(dim: int) -> None:
    """Before a matrix that was not given as one is written out."""
    if dim > MAX_DIMENSION:
        raise ValueError(
            f"the law has {dim:,} dimensions, and this needs its dense matrix; mvdist takes 1 to "
            f"{MAX_DIMENSION:,} for that. Beyond, it has boxes with their gradients and truncated means, "
            "logpdf, rvs and entropy"
        )


def require_room(name: str, shape: tuple[int, ...], each: float = 1) -> None:
    """Refuse, before any work, what needs more memory than there is: `each` doubles for each entry."""
    numbers = math.ceil(math.prod(shape) * each)
    if not has_room(numbers):
        raise ValueError(
            f"{name} is too large: its shape {shape} needs about {8e-9 * numbers:,.1f} GB, which is more "
            "memory than there is; check the shapes, or work on a part at a time"
        )


def out_of_room() -> ValueError:
    """In place of a MemoryError. The need depends on the route, so `require_room` knows only the least."""
    return ValueError("the problem is too large: its work needs more memory than there is")


def _physical_bytes() -> int:
    """The machine's memory, or 0 if it is unknown."""
    if sys.platform != "win32":
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else 0
    status = (ctypes.c_uint64 * 8)(64)  # a MEMORYSTATUSEX, which begins with its own size
    return int(status[1]) if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else 0


def has_room(numbers: int) -> bool:
    if numbers <= _ALWAYS_ROOM:
        return True
    # A system may promise more than it has, so ask what it has too.
    if 0 < _physical_bytes() < 8 * numbers:
        return False
    try:
        # It is never touched, so it costs nothing.
        mmap.mmap(-1, 8 * (numbers + _HEADROOM), access=mmap.ACCESS_COPY).close()
    except (OSError, OverflowError):
        return False
    return True


def broadcast(each: float = 1, /, **shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The common batch shape of the named arguments. There must be room for `each` doubles a row."""
    if not any(shapes.values()):
        return ()
    distinct = {shape for shape in shapes.values() if shape}
    try:
        batch = distinct.pop() if len(distinct) == 1 else np.broadcast_shapes(*distinct)
    except ValueError:
        raise ValueError(f"the leading axes must broadcast together; found {_listed(shapes)}") from None
    if math.prod(batch) * each > _ALWAYS_ROOM:
        require_room(f"the batch of {_listed(shapes)}", batch, each)
    return batch


def _listed(shapes: dict[str, tuple[int, ...]]) -> str:
    return ", ".join(f"{name} {shape}" for name, shape in shapes.items())


def batch_rows(array: NDArray[Any], core: int, batch: tuple[int, ...], rows: range | Indices) -> NDArray[Any]:
    """Those rows of `array` once its leading axes are broadcast to `batch` and flattened.

    The last `core` axes are kept. Only the rows asked for are ever made.
    """
    own, item = array.shape[: array.ndim - core], array.shape[array.ndim - core :]
    size = math.prod(own)
    flat = array.reshape(size, *item)
    index = slice(rows.start, rows.stop) if isinstance(rows, range) else rows
    if size == math.prod(batch):
        return flat[index]
    if size == 1:
        return flat.repeat(len(rows), axis=0)
    return flat[np.broadcast_to(np.arange(size).reshape(own), batch).flat[index]]


def where(mask: Mask) -> Indices:
    """`np.flatnonzero` of a vector, at a fifth of the overhead."""
    return mask.nonzero()[0]


def plain(array: NDArray[Any] | np.generic) -> Any:
    """An answer as it is returned. Without axes it is a `numpy.float64` as in SciPy, a bool or an int."""
    if array.ndim:
        return array
    return np.float64(array.item()) if array.dtype.kind == "f" else array.item()


def float_or_array(array: Floats) -> Any:
    """A parameter as it is stored: a Python float if it has no axes."""
    return array if array.ndim else array.item()


def brief(array: Floats) -> str:
    """An array as it stands in a repr."""
    text = np.array2string(array, separator=", ", threshold=25, edgeitems=2)
    return " ".join(text.split())

"""Broadcasting the numbers of a call. Each entry is solved as it would be alone, and the call warns once."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from mvdist._arrays import Floats, broadcast, located, view_floats
from mvdist._labels import shared_index
from mvdist._options import Options
from mvdist._parallel import workers
from mvdist._tolerance.mixture import Answer
from mvdist._warn import warn

MAX_ENTRIES = 10**6  # each takes up to a simulation, so more is a slip in the shapes

# The work for one entry, whose numbers are checked. It gives the value, and the answer that this rests on.
Task = Callable[[], tuple[Any, Answer | None]]


@contextmanager
def _at(index: tuple[int, ...]) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if not index:
            raise
        raise ValueError(f"{error} (for the entry{located(index)})") from None


def solve(prepare: Callable[..., Task], options: Options, dtype: Any = float, /, **numbers: object) -> Any:
    """An array of `prepare(**entry)()` over the broadcast numbers. A None is passed on as it is."""
    arrays: dict[str, Floats] = {
        name: view_floats(name, value) for name, value in numbers.items() if value is not None
    }
    shape = broadcast(**{name: array.shape for name, array in arrays.items()})
    shared_index(**{name: (numbers[name], 0) for name in arrays})  # raises if the wrong rows would meet
    if (size := math.prod(shape)) > MAX_ENTRIES:
        raise ValueError(f"the arguments broadcast to shape {shape}; a call takes {MAX_ENTRIES:,} entries")
    varying = {name: np.broadcast_to(array, shape) for name, array in arrays.items() if array.ndim}

    def task(index: tuple[int, ...]) -> Task:
        return prepare(**numbers | {name: float(array[index]) for name, array in varying.items()})

    for index in np.ndindex(shape) if shape else ():  # a bad last entry is refused before any work
        with _at(index):
            task(index)
    values, poor = np.empty(shape, dtype), []
    with workers.Call(options):
        for index in np.ndindex(shape):
            with _at(index):
                values[index], answer = task(index)()
            if answer is not None and answer.is_poor(options):
                poor.append((index, answer))
    if poor:
        index, worst = max(poor, key=lambda entry: entry[1].error / entry[1].tail)
        count = f"{len(poor):,} of {size:,} results are poor. At worst,{located(index)}, " if shape else ""
        warn(
            f"{count}the confidence {worst.confidence:.12g} is only known to within {worst.error:.1e}; "
            "raise max_evals if you set it, loosen atol or rtol, or fix a longer run with n_points"
        )
    return values

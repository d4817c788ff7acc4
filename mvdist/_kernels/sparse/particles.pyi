from typing import Any

import numpy as np
from numpy.typing import NDArray

from mvdist._arrays import Floats, Indices

_Ints = NDArray[np.intc]
_Vector = NDArray[np.uint32]

class Rows:
    def __init__(
        self, starts: Indices, slots: _Ints, values: NDArray[Any], dependent: int = 0, *ties: Rows
    ) -> None: ...

def assign_slots(starts: Indices, rows: _Ints) -> _Ints: ...
def run(
    rows: Rows,
    rest: Rows | None,
    slots: int,
    table: Floats,
    vector: _Vector,
    key: int,
    first: int,
    count: int,
    stretch: int,
    history: list[tuple[int, _Ints]] | None = None,
) -> tuple[Floats, _Ints, float]: ...
def paths(
    rows: Rows,
    rest: Rows | None,
    slots: int,
    table: Floats,
    vector: _Vector,
    key: int,
    tops: Indices,
    points: NDArray[np.int64],
) -> tuple[NDArray[Any], Floats]: ...
def gibbs(
    rows: Rows, y: NDArray[Any], table: Floats, vector: _Vector, key: int, weight: Floats, sweeps: int
) -> Floats: ...

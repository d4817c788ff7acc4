import numpy as np
from numpy.typing import NDArray

from mvdist._arrays import Floats, Indices

_Rows = NDArray[np.intc]

def analyse(
    starts: Indices, columns: _Rows, most_entries: float, most_work: float
) -> tuple[Indices, Indices | None]: ...
def postorder(parent: Indices) -> Indices: ...
def fill(starts: Indices, columns: _Rows, parent: Indices, factor_starts: Indices) -> _Rows: ...
def cholesky(
    starts: Indices,
    rows: _Rows,
    matrix_starts: Indices,
    matrix_rows: _Rows,
    matrix: Floats,
    added: Floats,
    least: Floats,
) -> tuple[Floats, Floats]: ...
def product(
    starts: Indices, rows: _Rows, values: Floats, less: tuple[Indices, _Rows, Floats] | None = None
) -> tuple[Indices, _Rows, Floats]: ...
def inverse_diagonal(starts: Indices, rows: _Rows, values: Floats) -> Floats: ...
def integrate_out(form: Floats, loads: Floats, products: Floats, squares: Floats) -> None: ...
def solve(starts: Indices, rows: _Rows, values: Floats, vectors: Floats, transposed: bool) -> None: ...

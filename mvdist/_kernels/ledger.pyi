import numpy as np
from numpy.typing import NDArray

from mvdist._arrays import Floats

class Ledger:
    table: Floats
    active: NDArray[np.uint8]
    waiting: NDArray[np.uint8]
    points: int
    forecast: Floats
    def __init__(
        self,
        terms: Floats,
        hidden: Floats | None,
        flipped: bool,
        rate: float,
        atol: float,
        rtol: float,
        explicit: bool,
        key: int,
        replicates: int,
        quantile: float,
        first: int,
        most: int,
        piece: int,
    ) -> None: ...
    def jobs(self) -> NDArray[np.int64]: ...
    def record(self, sums: Floats) -> bool: ...

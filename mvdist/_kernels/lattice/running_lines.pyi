import numpy as np
from numpy.typing import NDArray

from mvdist._arrays import Floats, Indices

TILE_FACES: int
PATTERNS: int

def sums(
    head: NDArray[np.float32],
    rest: NDArray[np.float32],
    limits: NDArray[np.float32],
    close_turns: Indices,
    vector: NDArray[np.uint32],
    series: Floats,
    count: int,
    reach: int,
    jobs: NDArray[np.int64],
) -> Floats: ...

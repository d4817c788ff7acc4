import numpy as np
from numpy.typing import NDArray

from mvdist._arrays import Floats

FACE_GROUP: int

def sums(
    head: NDArray[np.float32],
    rest: NDArray[np.float32],
    limits: NDArray[np.float32],
    reuse: int,
    vector: NDArray[np.uint32],
    series: Floats,
    complement: bool,
    jobs: NDArray[np.int64],
) -> Floats: ...

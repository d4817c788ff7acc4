"""Finding that a correlation matrix has a few common factors, nearly or to rounding."""

import numpy as np

from mvdist._arrays import EPSILON, Floats, Mask
from mvdist._forms.faces import Faces
from mvdist._kernels.interrupt import detached
from mvdist._kernels.lattice import loadings as kernel

_FEWEST, _MOST = 8, 1500  # coordinates; fewer do not fix their loadings well, and more have too slow a grid
_ROUNDS, _STALLED = 200, 0.9
_ROUNDING = 64 * EPSILON
CLOSE = 2e-3  # a root mean square correlation left by the factors, which is too small to add another


def is_near_few_factors(faces: Faces) -> Mask:
    """For each matrix, whether up to four factors give nearly all of its correlations."""
    return kernel.fit(faces.corr, np.ones((len(faces), faces.count)), CLOSE, CLOSE, CLOSE / 10)[1] > 0


def few_factors(corr: Floats) -> Floats | None:
    """The loadings (m, factors) that give every correlation, by principal axes; or None if there are none."""
    if not _FEWEST <= len(corr) <= _MOST:
        return None
    values, vectors = detached(lambda: np.linalg.eigh(corr), 2.0 * len(corr) ** 3)
    if not values[0] > _ROUNDING:
        return None
    # Each variance given all the others is a little over its unique part.
    first = 1 / (np.square(vectors) @ (1 / values))
    axes = detached(lambda: np.linalg.eigh(corr - np.diag(first))[1], 2.0 * len(corr) ** 3)
    for count in 2, 3:
        basis, reduced, before = axes[:, -count:], corr - np.diag(first), np.inf
        for _ in range(_ROUNDS):
            basis = np.linalg.qr(reduced @ basis)[0]
            sizes, turn = np.linalg.eigh(basis.T @ reduced @ basis)
            loadings: Floats = basis @ turn * np.sqrt(sizes.clip(0))
            np.fill_diagonal(reduced, np.square(loadings).sum(axis=1))
            left = np.abs(reduced - loadings @ loadings.T)
            if left.max() <= _ROUNDING:
                return loadings
            if not (size := float(np.linalg.norm(left))) < _STALLED * before:
                break
            before = size
    return None

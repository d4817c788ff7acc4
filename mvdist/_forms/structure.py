"""Which exact structure each problem has. An entry must match to rounding: nearly is not enough."""

import math
from typing import NamedTuple

import numpy as np

from mvdist._arrays import Floats, Indices, Mask
from mvdist._forms.faces import Faces
from mvdist._forms.slabs import Slabs
from mvdist._kernels import detect

NONE, DIAGONAL, MARKOV, TRIDIAGONAL, FACTOR, BLOCKS = range(6)  # as in _kernels/detect.pyx

_ROUNDING = 16 * float(np.finfo(float).eps)
_FEW_FACES = 200  # up to here the correlation matrix is cheap to form, whatever the rank


class Structure(NamedTuple):
    """For each of K geometries of m faces."""

    kinds: Indices  # (K,)
    order: Indices  # (K, m): the faces along a chain, or for blocks the first face of each one's block
    values: Floats  # (K, m): each face's correlation with the next along a chain, or its loading


def classify(faces: Faces) -> Structure | None:
    """None if no geometry has structure."""
    if faces.count > max(_FEW_FACES, 2 * faces.rank):
        return None
    found = detect.classify(faces.corr, False)
    return None if found is None else Structure(*found)


def tridiagonal(faces: Faces) -> Structure | None:
    """As `classify`, but diagonal and 2 by 2 matrices count as tridiagonal, and nothing else is sought."""
    found = detect.classify(faces.corr, True)
    return None if found is None else Structure(*found)


def groups_compared(faces: Faces) -> int:
    """The number of variables whose differences these faces could be, or 0."""
    groups = faces.rank + 1
    return groups if groups > 2 and faces.count == math.comb(groups, 2) else 0


def bounds_range(slabs: Slabs) -> Mask:
    """The rows that bound every difference of some equal independent variables by the same amount."""
    half = slabs.upper[:, :1]
    gaps = np.maximum(np.abs(slabs.upper - half), np.abs(slabs.lower + half))
    rows: Mask = (gaps.max(axis=1) <= _ROUNDING * half[:, 0]) & (half[:, 0] < np.inf)
    if slabs.shift is not None:
        rows &= ~slabs.shift.any(axis=1)
    if rows.any():
        rows &= detect.pairwise(slabs.faces.normals, groups_compared(slabs.faces))[slabs.which]
    return rows

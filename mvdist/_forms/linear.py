"""Reducing boxes and polytopes to slabs.

Faces are scaled to unit variance, parallel ones are merged and free ones dropped. The rows of a batch
are then grouped by how many faces they have left, and by the rank of those.
"""

from collections.abc import Callable, Iterator

import numpy as np

from mvdist._arrays import MAX_DIMENSION, Floats, Indices
from mvdist._forms.faces import Faces, factorise
from mvdist._forms.law import Law
from mvdist._forms.reduction import Reduction
from mvdist._forms.shape import Shape
from mvdist._forms.slabs import Slabs
from mvdist._kernels import limits as kernel
from mvdist._kernels import matrices
from mvdist._kernels.interrupt import detached

_EPSILON = float(np.finfo(float).eps)
_EVERY = np.arange(MAX_DIMENSION)[None]
_KNOWN = np.array([np.nan, 0.0, 1.0])  # by the kernel's count of faces, from -2

# Given members (K,) and the faces (K, m) that each keeps, a Geometry yields one Faces for each rank,
# with the positions among those K that it stands for.
Geometry = Callable[[Indices, Indices], Iterator[tuple[Indices, Faces]]]


def reduce_box(law: Law, lower: Floats, upper: Floats) -> Reduction[Slabs]:
    """`law` has n rows, and the limits broadcast to (n, d)."""
    shape = law.shape
    if shape.noncentrality is not None and shape.singular:
        return reduce_polytope(law, lower, upper, np.eye(law.dim))
    shift = None if shape.noncentrality is None else shape.noncentrality / shape.sd
    limits = _stacked(lower, upper, law.loc.shape)
    leader, sign = shape.parallel if shape.singular else (None, None)
    counts = kernel.standardise(limits, law.loc, law.which, shape.sd, shift, leader, sign, law.df)
    if not shape.singular and min(counts.tolist()) == shape.dim:
        own_shift = None if shift is None else shift[law.which]
        slabs = Slabs(shape.faces, law.which, limits[0], limits[1], limits[2], own_shift, law.df)
        return Reduction(np.zeros(len(counts)), ((np.arange(len(counts)), slabs),), (_EVERY[:, : shape.dim],))
    return _group(law, limits, counts, shift, lambda members, kept: _coordinate_faces(shape, members, kept))


def reduce_polytope(law: Law, lower: Floats, upper: Floats, matrix: Floats) -> Reduction[Slabs]:
    """`matrix` is (m, d), and the limits broadcast to (n, m)."""
    shape = law.shape
    limits = _stacked(lower, upper, (len(law.loc), len(matrix)))
    if not len(matrix):
        return Reduction(np.ones(len(law.loc)), ())
    # Powers of two keep the squares in range without rounding anything.
    reach = np.abs(matrix) @ np.abs(shape.factor).max(axis=-1)[..., None]
    if not (reach.min() > 1e-280 and reach.max() < 1e280):
        powers = -np.frexp(np.abs(matrix).max(axis=1))[1]
        if powers.any():
            lower, upper = np.ldexp(limits[:2], powers)
            return reduce_polytope(law, lower, upper, np.ldexp(matrix, powers[:, None]))
    unit = np.ldexp(1.0, np.frexp(reach)[1])
    normals = detached(lambda: matrix @ shape.factor, matrix.size * shape.factor.size / law.dim) / unit
    length = np.sqrt(np.einsum("kmr,kmr->km", normals, normals))
    length[length < 16 * _EPSILON] = 0
    normals /= np.where(length > 0, length, np.inf)[..., None]
    sd = length * unit[..., 0]
    centre = np.einsum("nd,md->nm", law.loc, matrix)
    if not (np.isfinite(reach).all() and np.isfinite(centre).all()):
        raise ValueError("A is too large for this distribution: A @ X overflows; rescale its rows")
    if not length.all():  # a constant that lies on its limit, to rounding, is inside
        slack = 4 * _EPSILON * np.einsum("nd,md->nm", np.abs(law.loc), np.abs(matrix)) * (sd == 0)[law.which]
        limits[0] -= slack
        limits[1] += slack
    shift = None
    if shape.noncentrality is not None:
        shift = np.einsum("d,md->m", shape.noncentrality, matrix) / np.where(sd > 0, sd, np.inf)
    shadow = np.einsum("kmr,r->km", normals, np.sin(np.arange(1, normals.shape[-1] + 1) ** 2.0))
    parallel = kernel.parallel_normals(normals, shadow, np.argsort(np.abs(shadow), kind="stable"))
    counts = kernel.standardise(limits, centre, law.which, sd, shift, *parallel, law.df)
    return _group(law, limits, counts, shift, lambda members, kept: _normal_faces(normals, members, kept))


def _stacked(lower: Floats, upper: Floats, shape: tuple[int, ...]) -> Floats:
    limits = np.empty((3, *shape))
    limits[0], limits[1] = lower, upper
    return limits


def _group(
    law: Law, limits: Floats, counts: Indices, shift: Floats | None, make: Geometry
) -> Reduction[Slabs]:
    parts, all_kept = [], []
    binding = (limits[0] > -np.inf) | (limits[1] < np.inf)
    for count in _distinct(counts):
        if count <= 0:
            continue
        rows = np.flatnonzero(counts == count)
        kept = np.nonzero(binding[rows])[1].reshape(len(rows), count)
        members = law.which[rows]
        firsts, which = _alike(members, kept)
        for positions, faces in make(members[firsts], kept[firsts]):
            own, own_kept, own_which = rows, kept, which
            if len(positions) < len(firsts):
                inside = np.isin(which, positions)
                own, own_kept = rows[inside], kept[inside]
                own_which = np.searchsorted(positions, which[inside])
            own_shift = None if shift is None else shift[law.which[own, None], own_kept]
            lower, upper, width = np.ascontiguousarray(limits[:, own[:, None], own_kept])
            parts.append((own, Slabs(faces, own_which, lower, upper, width, own_shift, law.df)))
            all_kept.append(own_kept)
    return Reduction(_KNOWN[np.minimum(counts, 0) + 2], tuple(parts), tuple(all_kept))


def _distinct(values: Indices) -> list[int]:
    distinct: list[int] = (values if len(values) == 1 else np.unique(values)).tolist()
    return distinct


def _alike(members: Indices, kept: Indices) -> tuple[Indices, Indices]:
    """The first row of each distinct geometry, and each row's place among those."""
    if len(members) == 1 or ((members == members[0]).all() and (kept == kept[0]).all()):
        return np.zeros(1, np.intp), np.zeros(len(members), np.intp)
    keys = np.column_stack([members, kept])
    whole = keys.view(np.dtype((np.void, keys.strides[0]))).ravel()
    _, firsts, which = np.unique(whole, return_index=True, return_inverse=True)
    return firsts, which


def _coordinate_faces(shape: Shape, members: Indices, kept: Indices) -> Iterator[tuple[Indices, Faces]]:
    matrix = shape.matrix[members[:, None, None], kept[:, :, None], kept[:, None, :]]
    sd, count = shape.sd[members[:, None], kept], kept.shape[1]
    if not shape.singular:
        yield np.arange(len(members)), Faces(count, matrix=matrix, sd=sd)
        return
    # Rows of the whole matrix's factor: its rank was decided once, with all the evidence.
    normals = shape.root[members[:, None], kept] / sd[..., None]
    full = shape.rank[members] == shape.dim
    ranks = np.where(full, count, np.minimum(factorise(matrix, sd)[1], shape.rank[members]))
    detached(lambda: matrices.project(normals), normals.size * normals.shape[-1])
    for rank in _distinct(ranks):
        own = np.flatnonzero(ranks == rank)
        given = None if rank == count else np.ascontiguousarray(normals[own, :, :rank])
        yield own, Faces(rank, matrix=matrix[own], sd=sd[own], normals=given)


def _normal_faces(normals: Floats, members: Indices, kept: Indices) -> Iterator[tuple[Indices, Faces]]:
    chosen = normals[members[:, None], kept]
    ranks = detached(lambda: matrices.project(chosen), chosen.size * chosen.shape[-1])
    for rank in _distinct(ranks):
        own = np.flatnonzero(ranks == rank)
        yield own, Faces(rank, normals=np.ascontiguousarray(chosen[own, :, :rank]))

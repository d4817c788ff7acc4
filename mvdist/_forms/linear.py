"""Reducing boxes and polytopes to slabs.

Faces are scaled to unit variance, parallel ones are merged and free ones dropped. The rows of a batch
are then grouped by how many faces they have left, and by the rank of those.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from mvdist._arrays import EPSILON, MAX_DIMENSION, Floats, Indices, require_dense, require_room, where
from mvdist._forms.faces import Faces, Independent, factorise
from mvdist._forms.implicit import box as implicit
from mvdist._forms.implicit.shape import Implicit
from mvdist._forms.law import Law
from mvdist._forms.reduction import Reduction
from mvdist._forms.shape import Diagonal, Shape
from mvdist._forms.slabs import Slabs
from mvdist._kernels import small_arrays
from mvdist._kernels.forms import limits as kernel
from mvdist._kernels.forms import matrices
from mvdist._kernels.interrupt import detached

_EVERY = np.arange(MAX_DIMENSION)[None]
_LONG = 256  # faces, past which the leading parts of a singular box are always sampled
_KNOWN = np.array([np.nan, 0.0, 1.0])  # by the kernel's count of faces, from -2

# Given members (K,) and the faces (K, m) that each keeps, a Geometry yields one Faces for each rank,
# with the positions among those K that it stands for.
Geometry = Callable[[Indices, Indices], Iterator[tuple[Indices, Faces]]]
# Unit normals (K, m, r), and what `matrices.normalise` returns for them
_Normals = tuple[Floats, Floats, Floats, float, float]


def reduce_box(law: Law, lower: Floats, upper: Floats) -> Reduction[Slabs]:
    """`law` has n rows, and the limits broadcast to (n, d)."""
    shape, delta = law.shape, law.noncentrality
    if isinstance(shape, Implicit):
        return implicit.reduce(law, lower, upper, reduce_box)
    if (delta is not None and shape.singular) or shape.fragile:
        require_dense(law.dim)
        require_room("the box, as a polytope,", (law.dim, law.dim), 4)
        return reduce_polytope(law, lower, upper, np.eye(law.dim))
    shift = None if delta is None else delta / shape.sd[law.which]
    limits = _stacked(lower, upper, law.loc.shape)
    leader, sign = shape.parallel if shape.singular else (None, None)
    counts = kernel.standardise(limits, law.loc, law.which, shape.sd, None, leader, sign, law.df)
    if not shape.singular and min(counts.tolist()) == shape.dim:
        slabs = Slabs(shape.faces, law.which, limits[0], limits[1], limits[2], shift, law.df)
        every = _EVERY[:, : shape.dim] if shape.dim <= MAX_DIMENSION else np.arange(shape.dim)[None]
        return Reduction(np.zeros(len(counts)), ((np.arange(len(counts)), slabs),), (every,))
    reduction = _group(law.which, law.df, limits, counts, shift, partial(_coordinate_faces, shape))
    if leader is not None and sign is not None:
        reduction.parallel = law.which, shape.sd, leader, sign
    return reduction


def reduce_polytope(law: Law, lower: Floats, upper: Floats, matrix: Floats) -> Reduction[Slabs]:
    """`matrix` is (m, d), or (n, m, d) with one for each row. The limits broadcast to (n, m)."""
    count, shape = len(law.loc), law.shape
    limits = _stacked(lower, upper, (count, matrix.shape[-2]))
    if not matrix.size:
        return Reduction(np.ones(count), ())
    if matrix.ndim == 2:
        which = law.which
        normals, sd, projection, least, most = normals_of(matrix, shape.factor, shape.root)
    else:
        which = np.arange(count)
        normals, sd, projection, least, most = normals_by_row(matrix, law.which, shape.factor, shape.root)
    if not (least > 1e-280 and most < 1e280):
        # Powers of two keep the squares in range without rounding anything.
        powers = -np.frexp(np.abs(matrix).max(axis=-1))[1]
        if powers.any():
            lower, upper = np.ldexp(limits[:2], powers)
            scaled = reduce_polytope(law, lower, upper, np.ldexp(matrix, powers[..., None]))
            assert scaled.parallel is not None
            own, sd, leader, sign = scaled.parallel
            scaled.parallel = own, np.ldexp(sd, -powers), leader, sign  # in the caller's units
            return scaled
    centre = heights(law.loc, matrix)
    if not (most < np.inf and small_arrays.all_finite(centre)):
        raise ValueError("A is too large for this distribution: A @ X overflows; rescale its rows")
    if np.count_nonzero(sd) < sd.size:  # a constant that lies on its limit, to rounding, is inside
        slack = 4 * EPSILON * heights(np.abs(law.loc), np.abs(matrix)) * (sd == 0)[which]
        limits[0] -= slack
        limits[1] += slack
    leader, sign = kernel.parallel_normals(normals, projection, np.abs(projection).argsort(kind="stable"))
    shift, own = None, which
    if law.noncentrality is not None:  # whether two faces merge then depends on the row
        own, sd, leader, sign = np.arange(count), sd[which], leader[which], sign[which]
        shift = heights(np.full(law.loc.shape, law.noncentrality), matrix) / np.where(sd > 0, sd, np.inf)
    counts = kernel.standardise(limits, centre, own, sd, shift, leader, sign, law.df)
    reduction = _group(which, law.df, limits, counts, shift, partial(_normal_faces, normals))
    reduction.parallel = own, sd, leader, sign
    return reduction


def leading_parts(law: Law, lower: Floats, upper: Floats, order: Indices) -> tuple[Floats, Floats, Indices]:
    """Sort the coordinates of one box, without merging any, for the question of all its leading parts.

    Returns the lower and upper limits and the widths (3, d), about the location and in the law's own units;
    for each part, 0 if it is empty, NaN if it is undefined and else 1; and the places that bind. The
    coordinates join the parts in this `order`.
    """
    dim = law.dim
    limits = _stacked(lower, upper, law.loc.shape).reshape(3, dim, 1)  # each coordinate is a box of its own
    varies = law.shape.sd[law.which[0]] > 0 if law.shape.singular else np.ones(dim)
    units = np.array(varies, float).reshape(dim, 1)
    centre = np.ascontiguousarray(law.loc.reshape(dim, 1))
    counts = kernel.standardise(limits, centre, np.arange(dim), units, None, None, None, law.df)
    known = _KNOWN.take(np.minimum.accumulate(counts[order]) + 2, mode="clip")
    binds = (counts[order] > 0) & (known == 1)
    free = [[-np.inf], [np.inf], [np.inf]]
    return np.where(binds[np.argsort(order)], limits[..., 0], free), known, where(binds)


def slabs_in_order(law: Law, limits: Floats, kept: Indices) -> Slabs:
    """The `kept` coordinates of one box, from `leading_parts`. Two of these faces may be parallel."""
    shape, member, chosen = law.shape, law.which, kept[None]
    if isinstance(shape, Implicit):
        shape, chosen = shape.marginal(kept), np.arange(len(kept))[None]
    sd = shape.sd[member[:, None], chosen]
    if shape.singular and len(kept) > max(_LONG, 2 * (rank := int(shape.rank[member[0]]))):
        # These may span less, but finding that out would cost the samplers more than it saves.
        faces = Faces(rank, normals=shape.root[member[:, None], chosen, :rank] / sd[..., None])
    elif shape.fragile:
        ((_, faces),) = _normal_faces(shape.root / shape.sd[..., None].clip(1e-300), member, chosen)
    else:
        ((_, faces),) = _coordinate_faces(shape, member, chosen)
    lower, upper, width = limits[:, None, kept] / sd
    shift = None if law.noncentrality is None else law.noncentrality.reshape(1, -1)[:, kept] / sd
    # A limit that overflowed must not become the wrong infinity.
    return Slabs(
        faces, np.zeros(1, np.intp), np.fmin(lower, 1e308), np.fmax(upper, -1e308), width, shift, law.df
    )


def heights(points: Floats, matrix: Floats) -> Floats:
    """A @ x for each of n rows. Unlike BLAS, this rounds a row alike in any batch."""
    products: Floats = np.einsum("nd,md->nm" if matrix.ndim == 2 else "nd,nmd->nm", points, matrix)
    return products


def normals_of(matrix: Floats, factor: Floats, root: Floats) -> _Normals:
    """For one matrix under K factors, or K matrices under one factor."""
    normals = detached(lambda: matrix @ factor, matrix.size * factor.size / matrix.shape[-1])
    faces, flat = matrix.reshape(-1, matrix.shape[-1]), normals.reshape(len(factor), -1, factor.shape[-1])
    if factor.shape[-1] > root.shape[-1]:
        # Each face carries its own shift, so only one that would be constant needs the leak's spread.
        flat[..., -1] *= matrices.normalise(flat[..., :-1].copy(), faces, root)[0] == 0
    sd, projection, least, most = detached(
        lambda: matrices.normalise(flat, faces, factor), 3.0 * normals.size
    )
    return normals, sd.reshape(normals.shape[:2]), projection.reshape(normals.shape[:2]), least, most


def normals_by_row(matrix: Floats, which: Indices, factor: Floats, root: Floats) -> _Normals:
    """For a matrix in each row, under the factor that `which` gives it."""
    normals = np.empty((*matrix.shape[:2], factor.shape[-1]))
    sd, projection = np.empty((2, *matrix.shape[:2]))
    least, most = np.inf, 0.0
    for member in _distinct(which):
        rows, own = where(which == member), slice(member, member + 1)
        normals[rows], sd[rows], projection[rows], low, high = normals_of(
            matrix[rows], factor[own], root[own]
        )
        least, most = min(least, low), max(most, high)
    return normals, sd, projection, least, most


def _stacked(lower: Floats, upper: Floats, shape: tuple[int, ...]) -> Floats:
    limits = np.empty((3, *shape))
    limits[0], limits[1] = lower, upper
    return limits


def _group(
    geometry: Indices, df: float, limits: Floats, counts: Indices, shift: Floats | None, make: Geometry
) -> Reduction[Slabs]:
    """`geometry` is the member that `make` knows each row by, and `shift` is (n, m)."""
    parts, all_kept = [], []
    for count in _distinct(counts):
        if count <= 0:
            continue
        rows = where(counts == count)
        kept, bounds = kernel.binding(limits, rows, count)
        members = geometry[rows]
        firsts, which = _alike(members, kept)
        for positions, faces in make(members[firsts], kept.take(firsts, axis=0)):
            own, own_kept, own_which, own_bounds = rows, kept, which, bounds
            if len(positions) < len(firsts):
                inside = np.isin(which, positions)
                own, own_kept, own_bounds = rows[inside], kept[inside], bounds.compress(inside, axis=1)
                own_which = np.searchsorted(positions, which[inside])
            own_shift = None if shift is None else shift[own[:, None], own_kept]
            parts.append(
                (own, Slabs(faces, own_which, own_bounds[0], own_bounds[1], own_bounds[2], own_shift, df))
            )
            all_kept.append(own_kept)
    return Reduction(_KNOWN.take(counts + 2, mode="clip"), tuple(parts), tuple(all_kept))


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
    if isinstance(shape, Diagonal):
        yield np.arange(len(members)), Independent(shape.values[0, kept], shape.sd[0, kept])
        return
    matrix = shape.matrix[members[:, None, None], kept[:, :, None], kept[:, None, :]]
    sd, count = shape.sd[members[:, None], kept], kept.shape[1]
    if not shape.singular:
        yield np.arange(len(members)), Faces(count, matrix=matrix, sd=sd)
        return
    # Rows of the whole matrix's factor: its rank was decided once, with all the evidence.
    normals = shape.root[members[:, None], kept] / sd[..., None]
    ranks = shape.rank[members]
    if count < shape.dim:
        ranks = np.where(ranks == shape.dim, count, np.minimum(factorise(matrix, sd)[1], ranks))
    detached(lambda: matrices.project(normals), normals.size * normals.shape[-1])
    for rank in _distinct(ranks):
        own = where(ranks == rank)
        given = None if rank == count else np.ascontiguousarray(normals[own, :, :rank])
        yield own, Faces(rank, matrix=matrix[own], sd=sd[own], normals=given)


def _normal_faces(normals: Floats, members: Indices, kept: Indices) -> Iterator[tuple[Indices, Faces]]:
    chosen = normals[members[:, None], kept]
    ranks = detached(lambda: matrices.project(chosen), chosen.size * chosen.shape[-1])
    for rank in _distinct(ranks):
        own = where(ranks == rank)
        yield own, Faces(rank, normals=chosen[..., :rank].take(own, axis=0))

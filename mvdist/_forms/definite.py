"""Judging a stack of matrices: first on the scale of their correlations, then on that of their entries."""

import numpy as np

from mvdist._arrays import Floats, Indices
from mvdist._forms import defects, noise
from mvdist._forms.faces import factorise
from mvdist._forms.mending import mend
from mvdist._forms.repair import advice_for, nearest_valid
from mvdist._kernels.forms import matrices
from mvdist._kernels.interrupt import detached

# What counts as rounding, on the scale of a correlation. The second is for asymmetry in single precision.
SLACK, SINGLE_SLACK = 1e-10, 1e-5
_LARGE = 64  # dimensions, past which a factorisation without pivots is tried first
_PRIME = 2**31 - 1
_MOST_EXACT_WORK = 1e8  # multiplications: about a second


def judge(
    name: str, given: Floats, single: bool, repair: bool | None
) -> tuple[Floats, Floats, Indices, Floats | None]:
    """The fields of a Shape: valid matrices (K, d, d), the roots of their diagonals, ranks and rounding.

    `repair` is None unless the matrix is a law's own argument. Only then may a positive variance be noise.
    """
    matrix, sd, rank, rounding_variance = _valid(name, given, single, repair)
    if repair is not None:
        rounding_variance = noise.rounding_variances(matrix, given, sd, rank, single, rounding_variance)
    return matrix, sd, rank, rounding_variance


def _valid(
    name: str, given: Floats, single: bool, repair: bool | None
) -> tuple[Floats, Floats, Indices, Floats | None]:
    matrix = given.copy().reshape(-1, *given.shape[-2:])
    sd, slack = np.empty(matrix.shape[:2]), SINGLE_SLACK if single else SLACK
    if (rank := ranks(matrix, sd, slack)) is not None:
        return matrix, sd, rank, None
    rank, rounding_variance = np.empty(len(matrix), np.intp), np.zeros(sd.shape)
    float_format = defects.SINGLE if single else defects.DOUBLE
    for member, index in enumerate(np.ndindex(given.shape[:-2])):
        own = slice(member, member + 1)
        matrix[member] = given[index]
        found = ranks(matrix[own], sd[own], slack) if len(matrix) > 1 else None
        if found is None:
            where = f"{name}{list(index) or ''}"
            if repair:
                matrix[member] = nearest_valid(where, given[index])
            else:
                advice = advice_for(repair)
                matrix[member], rounding_variance[member] = mend(where, given[index], float_format, advice)
            found = ranks(matrix[own], sd[own])
            if found is None:
                raise ValueError(f"{where} has entries too near the limits of a double; rescale it")
        rank[own] = found
    return matrix, sd, rank, rounding_variance if rounding_variance.any() else None


def ranks(matrix: Floats, sd: Floats, slack: float = SLACK) -> Indices | None:
    """None unless all are valid on the scale of their correlations. It symmetrises them, and fills `sd`."""
    if matrices.symmetrise(matrix, sd, slack) is not None:
        return None
    count, dim = sd.shape
    if dim > _LARGE and detached(
        lambda: matrices.definite(matrices.correlations(matrix, sd), 10 * SLACK), count * dim**3 / 3
    ):
        return np.full(count, dim, np.intp)
    unit, rank = factorise(matrix, sd)
    if rank.tolist() == [dim] * count:
        return rank
    deficient = np.flatnonzero(rank < matrix.shape[-1])
    # A pivot that is only noise blows up the rest, so try again without such pivots.
    deficient = deficient[_misfit(matrix, sd, unit, deficient) > 4 * SLACK]
    unit[deficient], rank[deficient] = factorise(matrix[deficient], sd[deficient], SLACK)
    return None if (_misfit(matrix, sd, unit, deficient) > 4 * SLACK).any() else rank


def has_exact_rank(matrix: Floats, rank: int) -> bool:
    """Whether these very doubles have no more than this rank. False too if that would take long to show.

    Doubles are fractions over powers of two, so elimination modulo a prime is exact. It overlooks a further
    pivot only if the prime divides every entry that is left.
    """
    if matrix.size * rank > _MOST_EXACT_WORK:
        return False
    mantissas, exponents = np.frexp(matrix)
    # The prime is 2³¹ - 1, so the powers of two repeat after 31.
    residues = ((mantissas * 2**53).astype(np.int64) % _PRIME << exponents % 31) % _PRIME
    for _ in range(rank):
        row, column = np.unravel_index(residues.argmax(), residues.shape)
        residues = (residues * residues[row, column] - np.outer(residues[:, column], residues[row])) % _PRIME
    return not residues.any()


def _misfit(matrix: Floats, sd: Floats, unit: Floats, members: Indices) -> Floats:
    """The largest entry of corr - F Fᵀ for each of these members, a band of rows at a time."""
    missed = np.zeros(len(members))
    root = unit[members] if len(members) < len(unit) else unit
    root = root[..., : np.count_nonzero(root.any(axis=(0, 1)))]
    scale = np.where(sd > 0, sd, 1.0)[members]
    for start in range(0, matrix.shape[-1], 128):
        band, before = slice(start, start + 128), slice(start + 128)
        corr = matrix[members, band, before] / scale[:, band, None] / scale[:, None, before]
        corr -= root[:, band] @ root[:, before].swapaxes(1, 2)
        missed = np.maximum(missed, np.abs(corr).max(axis=(1, 2)))
    return missed

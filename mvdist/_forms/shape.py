"""A checked stack of covariance matrices, and what is derived from it once."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from mvdist._arrays import Floats, Indices, brief, lazy, read_only, require_dense, require_room
from mvdist._forms import noise
from mvdist._forms.definite import SLACK
from mvdist._forms.faces import Faces, Independent, factorise
from mvdist._kernels.forms import limits, matrices

# A noncentrality outside the range of a singular matrix gets this relative spread of its own, so that
# ellipsoids and constant faces need no case for it. That moves a probability by about its square.
LEAK = 1e-9

# The keys under which `argument` hands on more than a matrix. Pickles hold them, so they never change.
VALUES, ROUNDING, ROOT = "mvdist values", "mvdist doubt", "mvdist root"
RELATIVE_ROUNDING = "mvdist relative rounding"
SIZES = "mvdist sizes"  # of the terms of a root that is a product

# A matrix holds a conditional variance v to a relative 1e-16 / v. Under these, boxes go by the factor. That
# is slower, so in many dimensions, where no general method gives many digits, it waits until it must.
_FEW, _FRAGILE_IN_FEW, _FRAGILE = 32, 1e-4, 1e-9


@dataclass(eq=False)
class Shape:
    values: Floats  # (K, d, d), exactly symmetric
    sd: Floats  # (K, d)
    rank: Indices  # (K,)
    batch: tuple[int, ...]  # the leading axes that K stands for
    noncentrality: Floats | None = None  # (d,)
    rounding_variance: Floats | None = None  # (K, d), how much of each variance may be rounding
    # The share by which the variance in any direction may be off, if the matrix came from a precision
    relative_rounding: float = field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        self.dim: int = self.sd.shape[-1]
        self.singular: bool = min([self.dim, *self.rank.tolist()]) < self.dim

    @property
    def matrix(self) -> Floats:
        """(K, d, d)."""
        return self.values

    @property
    def fragile(self) -> bool:
        """Whether `matrix` has lost digits that `root` still has."""
        return False

    def take(self, members: Indices) -> Self:
        parts = self.values[members], self.sd[members], self.rank[members]
        rounding_variance = None if self.rounding_variance is None else self.rounding_variance[members]
        rest = (len(members),), self.noncentrality, rounding_variance
        return type(self)(*parts, *rest, relative_rounding=self.relative_rounding)

    def shifted(self, noncentrality: Floats) -> Self:
        return replace(self, noncentrality=noncentrality)

    def argument(self, kept: Indices | None = None) -> object:
        """What `covariance.check` takes to make this again, or its marginal on the `kept` coordinates."""
        variances = self.rounding_variance
        return self.with_rounding(
            self._values(kept), variances if variances is None or kept is None else variances[:, kept]
        )

    def with_rounding(self, values: object, rounding_variance: Floats | None = None) -> object:
        """The argument for a matrix that was derived from this one, and so inherits its rounding."""
        inherited: dict[str, object] = {}
        if rounding_variance is not None and rounding_variance.any():
            inherited[ROUNDING] = rounding_variance
        if self.relative_rounding:
            inherited[RELATIVE_ROUNDING] = self.relative_rounding
        return {VALUES: values, **inherited} if inherited else values

    def _values(self, kept: Indices | None) -> Floats:
        matrix = self.values.reshape(*self.batch, self.dim, self.dim)
        return matrix if kept is None else matrix[..., kept[:, None], kept]

    def brief(self) -> str:
        """As it stands in a repr."""
        return brief(self._values(None))

    def widened(self, variances: Floats, common: bool) -> "Shape":
        """With noise of these variances (K, d) added: independent, or one `common` to all coordinates."""
        matrix, each = self.values.copy(), np.arange(self.dim)
        if common:
            matrix += np.sqrt(variances[:, None]) * np.sqrt(variances[..., None])
        else:
            matrix[:, each, each] += variances
        sd = np.sqrt(matrix[:, each, each], order="C")
        return Shape(matrix, sd, factorise(matrix, sd)[1], self.batch, self.noncentrality)

    @property
    def width(self) -> int:
        """The columns of `root`."""
        return (max(self.rank.tolist(), default=0) or 1) if self.singular else self.dim

    def colour(self, white: Floats, which: Indices) -> Floats:
        """root @ white, for vectors (..., width) and the member of each."""
        return apply(self.root[which], white)

    @lazy
    def root(self) -> Floats:
        """(K, d, r) with matrix = F Fᵀ. Columns past a matrix's rank are zero."""
        unit, rank = factorise(self.matrix, self.sd)
        if np.count_nonzero(rank != self.rank):
            again = rank != self.rank
            unit[again] = factorise(self.matrix[again], self.sd[again], SLACK)[0]
        unit *= self.sd[..., None]
        return np.ascontiguousarray(unit[..., : self.width])

    @lazy
    def nearly_singular(self) -> bool:
        """Whether some combination of the coordinates may vary by no more than rounding."""
        if self.singular:
            return True
        # The last pivot is the least, and can overstate the least eigenvalue by a factor of about d.
        last_pivots = np.abs(self.root[..., -1] / self.sd).max(axis=1) ** 2
        return bool((last_pivots < self.dim**2 * noise.OF_DIFFERENCE).any())

    @lazy
    def _whitened(self) -> tuple[Floats, Floats | None]:
        root, delta = self.root, self.noncentrality
        if delta is None:
            return root, None
        scale = np.where(self.sd > 0, self.sd, 1.0)
        shift = (np.linalg.pinv(root / scale[..., None], 1e-15) @ (delta / scale)[..., None])[..., 0]
        if not self.singular:
            return root, shift
        outside = delta - (root @ shift[..., None])[..., 0]
        rounding = SLACK * self.sd * np.abs(shift).max(axis=-1, keepdims=True)
        leaks = (np.abs(outside) > rounding).any(axis=-1, keepdims=True)
        if not leaks.any():
            return root, shift
        column = (LEAK * outside * leaks)[..., None]
        return np.concatenate([root, column], axis=-1), np.concatenate([shift, leaks / LEAK], axis=-1)

    @property
    def factor(self) -> Floats:
        """`root`, with one more column where the noncentrality needs it."""
        return self._whitened[0]

    @property
    def shift(self) -> Floats | None:
        """(K, r) with noncentrality = factor @ shift."""
        return self._whitened[1]

    @lazy
    def parallel(self) -> tuple[Indices, Floats]:
        return limits.parallel_coordinates(self.matrix, self.sd)

    @lazy
    def latest_pattern(self) -> dict[object, Any]:
        """The conditional law given some coordinates, for the next rows of data in which those are exact."""
        return {}

    @lazy
    def faces(self) -> Faces:
        """The faces of a box that binds every coordinate, if no matrix is singular."""
        return Faces(self.dim, matrix=self.matrix, sd=self.sd)


class Diagonal(Shape):
    """One diagonal matrix, whose `values` are (1, d). Only what cannot do without makes it dense."""

    @lazy
    def matrix(self) -> Floats:
        require_dense(self.dim)
        require_room("the diagonal matrix, written out,", (self.dim, self.dim))
        return read_only(np.diag(self.values[0])[None])

    def _values(self, kept: Indices | None) -> Floats:
        variances: Floats = self.values[0] if kept is None else self.values[0, kept]
        return variances

    def brief(self) -> str:
        return brief(self.matrix[0] if self.dim <= _FEW else self.values[0])

    def widened(self, variances: Floats, common: bool) -> Shape:
        values = self.values + variances  # its zeros are exact, so no noise is common
        return Diagonal(values, np.sqrt(values), (values > 0).sum(axis=1), (), self.noncentrality)

    def colour(self, white: Floats, which: Indices) -> Floats:
        if not self.singular:
            scaled: Floats = white * self.sd[0]
            return scaled
        vectors, varying = np.zeros((*white.shape[:-1], self.dim)), self.sd[0] > 0
        vectors[..., varying] = white * self.sd[0, varying]
        return vectors

    @lazy
    def root(self) -> Floats:
        require_dense(self.dim)
        require_room("the diagonal matrix's factor", (self.dim, self.width), 2)
        root, varying = np.zeros((1, self.dim, self.width)), np.flatnonzero(self.sd[0])
        root[0, varying, np.arange(len(varying))] = self.sd[0, varying]
        return root

    @lazy
    def parallel(self) -> tuple[Indices, Floats]:
        return np.arange(self.dim)[None], np.ones((1, self.dim))

    @lazy
    def faces(self) -> Faces:
        return Independent(self.values, self.sd)


@dataclass(eq=False)
class Factored(Shape):
    """One matrix that came as a factor, which is kept as its `root`."""

    given_root: Floats | None = None

    @classmethod
    def of(cls, matrix: Floats, root: Floats, sizes: Floats | None = None) -> Self:
        """`matrix` (d, d) is root @ root.T, as far as a double can hold it.

        If the root's entries are sums that may have cancelled, `sizes` has the sums of their terms' sizes.
        """
        used = root.any(axis=0) if root.any() else slice(1)
        root = root[:, used]
        sd = np.hypot.reduce(root, axis=1, initial=0.0)
        rank = min(root.shape) * bool(sd.any())
        if rank and not is_triangular(root):
            resolved = _resolved_rank(root, np.abs(root) if sizes is None else sizes[:, used])
            if resolved < rank:
                unit = np.ascontiguousarray(root / np.where(sd > 0, sd, 1)[:, None])
                rank = min(max(resolved, 1), int(matrices.project(unit[None])[0]))
                root = unit[:, :rank] * sd[:, None]
            elif root.shape[1] > rank:
                root = np.asarray(np.linalg.qr(root.T, "r")).T
        ranks = np.array([rank], np.intp)
        rounding_variance = (
            noise.rounding_variances(matrix[None], matrix, sd[None], ranks) if rank < len(sd) else None
        )
        return cls(
            read_only(matrix[None]),
            sd[None],
            ranks,
            (),
            None,
            rounding_variance,
            np.array(root[None], order="C"),
        )

    @lazy
    def root(self) -> Floats:
        assert self.given_root is not None
        return self.given_root

    @lazy
    def fragile(self) -> bool:
        least = _FRAGILE_IN_FEW if self.dim <= _FEW else _FRAGILE
        underflows = ((self.sd > 0) & (self.sd < 1e-150)).any()
        return bool(underflows or factorise(self.values, self.sd, least)[1][0] < self.rank[0])

    def argument(self, kept: Indices | None = None) -> object:
        return {VALUES: self._values(kept), ROOT: self.root[0] if kept is None else self.root[0, kept]}


def _resolved_rank(root: Floats, sizes: Floats) -> int:
    """Rows and columns are scaled to the sizes, so that a small one still counts unless it is rounding."""
    lengths = np.hypot.reduce(sizes, axis=1, initial=0.0, keepdims=True)
    lengths[lengths == 0] = 1
    balanced = np.ascontiguousarray(root / lengths / (sizes / lengths).max(axis=0))
    return int(matrices.project(balanced[None])[0])


def apply(matrix: Floats, vectors: Floats) -> Floats:
    """matrix @ vector, for one matrix or for a batch."""
    return vectors @ matrix.T if matrix.ndim == 2 else (matrix @ vectors[..., None])[..., 0]


def is_triangular(root: Floats) -> bool:
    """And invertible."""
    square = root.shape[0] == root.shape[1] and root.diagonal().all()
    return bool(square and not (np.triu(root, 1).any() and np.tril(root, -1).any()))

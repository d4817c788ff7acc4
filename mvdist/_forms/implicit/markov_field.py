"""Σ = Q⁻¹, for a sparse Q = L Lᵀ in an order of its own."""

from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from mvdist._arrays import EPSILON, Floats, Indices, lazy, require_dense
from mvdist._forms.implicit.operator import Operator
from mvdist._kernels.forms import sparse_factor

if TYPE_CHECKING:
    from scipy.sparse import csc_array


class Columns(NamedTuple):
    """A square matrix, as _kernels/forms/sparse_factor.pyx takes it."""

    starts: Indices
    rows: NDArray[np.intc]
    values: Floats

    @classmethod
    def of(cls, matrix: Any) -> Self:
        matrix = matrix.tocsc()
        matrix.sum_duplicates()
        return cls(matrix.indptr.astype(np.intp), matrix.indices.astype(np.intc), matrix.data)

    @property
    def diagonal(self) -> Floats:
        """Of a lower triangle."""
        return self.values[self.starts[:-1]]

    def array(self) -> "csc_array[np.float64]":
        from scipy.sparse import csc_array  # it would slow `import mvdist`

        starts = self.starts.astype(np.intc) if len(self.rows) < 2**31 else self.starts
        return csc_array((self.values, self.rows, starts), (len(starts) - 1,) * 2)

    def solved(self, vectors: Floats, *transposed: bool) -> Floats:
        """With L⁻¹ or L⁻ᵀ applied in turn."""
        result = np.array(vectors, order="C")
        for each in transposed:
            sparse_factor.solve(*self, result.reshape(-1, result.shape[-1]), each)
        return result


class MarkovField(Operator):
    """Column j of `factor` is the law of coordinate `order[j]`, given those of the later columns."""

    without_fill: "MarkovField | None" = None  # the same law, in the order that it had before it was filled

    def __init__(
        self, order: Indices, factor: Columns, precision: Columns | None, nominal: Floats | None = None
    ) -> None:
        """Give Q if the factor has all its fill. If it has not, give the `nominal` variances instead."""
        self.order, self.factor, self.nominal, self.filled = order, factor, nominal, precision is not None
        self.dim, self.entries, self.place = len(order), len(factor.rows), np.argsort(order)
        self.knows_variances = self.filled
        self.log_volume = -float(np.log(factor.diagonal).sum())
        if nominal is not None:  # of Q, once it is multiplied out
            diagonal = np.bincount(factor.rows, factor.values**2)
            self.rounding = 2 * float(EPSILON * (diagonal * nominal[order]).sum())
        if precision is not None:
            self.__dict__["precision"] = precision

    @lazy
    def precision(self) -> Columns:
        """Q, of which only the lower triangle need be there."""
        return Columns(*sparse_factor.product(*self.factor))

    @lazy
    def whole_precision(self) -> Any:
        """Both triangles, as SciPy's array."""
        from scipy.sparse import diags_array, tril  # it would slow `import mvdist`

        below = tril(self.precision.array(), -1, "csc")
        return (below + below.T + diags_array(self.precision.array().diagonal())).tocsc()

    def release_products(self) -> None:
        """Free what was multiplied out of a factor that lacks its fill, which takes more memory than it."""
        if type(self) is MarkovField and not self.filled:
            for name in "precision", "whole_precision":
                self.__dict__.pop(name, None)

    @lazy
    def _product(self) -> Any:
        """Q, or its factor if that has fewer entries."""
        return self.whole_precision if self.filled else self.factor.array()

    def ordered_precision_times(self, vectors: Floats) -> Floats:
        """Q times a vector, or each column of a matrix, in the factor's order."""
        products: Floats = self._product @ (vectors if self.filled else self._product.T @ vectors)
        return products

    def precision_times(self, vectors: Floats) -> Floats:
        """For vectors (n, d)."""
        return self.ordered_precision_times(vectors.T[self.order])[self.place].T

    def colour(self, white: Floats) -> Floats:
        return self.factor.solved(white, True)[..., self.place]

    def draws_like(self, other: Operator) -> bool:
        return isinstance(other, MarkovField) and np.array_equal(self.order, other.order)

    def whiten(self, vectors: Floats) -> Floats:
        flat = vectors.reshape(-1, self.dim)[:, self.order]
        return np.asarray(self.factor.array().T @ flat.T).T.reshape(vectors.shape)

    def times(self, vectors: Floats) -> Floats:
        return self.factor.solved(vectors[..., self.order], False, True)[..., self.place]

    @lazy
    def variances(self) -> Floats:
        if self.filled:
            return (sparse_factor.inverse_diagonal(*self.factor) + self.factor.diagonal**-2.0)[self.place]
        require_dense(self.dim)
        variances, step = np.empty(self.dim), 64
        for start in range(0, self.dim, step):
            roots = self.factor.solved(np.eye(min(step, self.dim - start), self.dim, start), False)
            variances[start : start + step] = np.einsum("nd,nd->n", roots, roots)
        return variances[self.place]

    @property
    def rough_variances(self) -> Floats:
        return self.variances if self.nominal is None else self.nominal

    @lazy
    def is_chain(self) -> bool:
        """Whether each variable is linked to the next at most."""
        starts, rows, _ = self.factor
        lengths = np.diff(starts)
        return bool(lengths.max() <= 2 and (rows[starts[1:] - 1] == np.arange(self.dim) + lengths - 1).all())

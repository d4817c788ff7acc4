"""What mvnormal and mvt share: their parameters' checks, SciPy's methods, and the cdf."""

import math
from collections.abc import KeysView, Mapping
from operator import methodcaller
from typing import Any, Self, Unpack, cast

import numpy as np
from numpy import float64  # looking it up in `np` would add a tenth to the shortest calls
from numpy.typing import ArrayLike

from mvdist._arrays import (
    MAX_IMPLICIT,
    Floats,
    Indices,
    Mask,
    as_finite,
    broadcast,
    first,
    lazy,
    located,
    plain,
    read_only,
    require_dimension,
    require_room,
    view_floats,
)
from mvdist._distributions import conditional
from mvdist._distributions.affine import Affine
from mvdist._distributions.density import Density
from mvdist._distributions.genchi2 import genchi2
from mvdist._distributions.largest import Largest
from mvdist._distributions.problems import box_problem
from mvdist._distributions.quadratic_form import checked_terms, quadratic_form
from mvdist._distributions.truncated import Truncated
from mvdist._engine import probability
from mvdist._forms import covariance
from mvdist._forms.implicit.shape import Covariance
from mvdist._forms.law import Law
from mvdist._forms.parametric import Parametric
from mvdist._forms.shape import VALUES
from mvdist._kernels.quadrature.boxes import Direct
from mvdist._labels import (
    align,
    align_points,
    align_square,
    align_together,
    batch_index,
    is_batch,
    is_labelled,
    labels_of,
    read,
    shared_index,
)
from mvdist._names import Labels, are_names, positions, shown, spelling
from mvdist._options import Keywords, generator, parse
from mvdist._regions.linear import check_last_axis, check_limits
from mvdist._regions.region import Region
from mvdist._solvers.few_faces import direct

_ORIGIN, _BELOW, _ABOVE = np.array(0.0), np.array(-np.inf), np.array(np.inf)
_Names = tuple[Labels | None, Any]  # a law's labels and the index of its batch, as `_labelled` takes them


class Elliptical(Affine, Largest):
    _law: Law
    dim: int
    allow_singular: bool
    _seed: Any

    def _set_up(
        self, names: tuple[str, str], loc: Any, matrix: Any, df: float | Floats, noncentrality: Any,
        allow_singular: bool, seed: Any, repair: bool,
    ) -> tuple[Floats, Floats | None]:  # fmt: skip
        """Check and store the parameters. Returns the location and noncentrality to show."""
        for name, flag in (("allow_singular", allow_singular), ("repair", repair)):
            if type(flag) is not bool and not isinstance(flag, (int, np.bool_)):
                raise TypeError(f"{name} must be True or False; found {flag!r}")
        labels = matrix.labels if isinstance(matrix, (Covariance, Parametric)) else None
        if isinstance(matrix, Parametric):
            self.__dict__["_parametric"], matrix = matrix.function and matrix, matrix._value
        # `Shape.argument` hands on a matrix in a dict, whose keys are no labels.
        if is_labelled(matrix) and not (type(matrix) is dict and VALUES in matrix):
            self._labelled(None, batch_index(matrix, 2))
            matrix = align_square(names[1], matrix)
            labels = labels_of(matrix)
        if labels is not None or is_labelled(loc) or is_labelled(noncentrality):
            vectors = {names[0]: loc, "noncentrality": noncentrality}
            labels, (loc, noncentrality) = align_together(names[1], labels, **vectors)
            index = shared_index(
                **{names[1]: (self, 1), names[0]: (loc, 1)}, noncentrality=(noncentrality, 1)
            )
            self._labelled(labels, index)
        centre = _ORIGIN if loc is None else as_finite(names[0], loc)
        delta = None if noncentrality is None else as_finite("noncentrality", noncentrality)
        vector = centre if centre.ndim or delta is None else delta
        dim = vector.shape[-1] if vector.ndim else None
        if dim is not None:
            require_dimension(names[0] if centre.ndim else "noncentrality", dim, MAX_IMPLICIT)
        shape = covariance.check(names[1], 1 if matrix is None else matrix, dim, repair=bool(repair))
        dim = shape.dim
        check_last_axis(names[0], centre, dim, f"the size of {names[1]}")
        if not allow_singular and shape.singular:
            index = first(shape.rank.reshape(shape.batch) < dim)
            found = f"rank {shape.rank.reshape(shape.batch)[index]} of {dim}{located(index)}"
            raise np.linalg.LinAlgError(f"{names[1]} is singular, with {found}; pass allow_singular=True")
        centre = centre if centre.ndim else read_only(centre.repeat(dim))
        leading = {names[0]: centre.shape[:-1], names[1]: shape.batch}
        if not isinstance(df, float):
            leading["df"] = df.shape
        if delta is not None:
            if delta.shape[-1:] not in ((), (dim,)):
                raise ValueError(
                    f"noncentrality must be a vector of length {dim}, or a batch of shape (..., {dim}); "
                    f"found shape {delta.shape}"
                )
            delta = delta if delta.ndim else read_only(delta.repeat(dim))
            leading["noncentrality"] = delta.shape[:-1]
        law = Law.of(centre, shape, df, delta, broadcast(0, **leading) if any(leading.values()) else ())
        self.__dict__.update(_law=law, dim=dim, allow_singular=bool(allow_singular), _seed=seed)
        if seed is not None:
            self.__dict__["_generator"] = generator("seed", seed)
        return centre, delta

    def _matrix(self) -> Floats:
        shape = self._law.shape
        return shape.matrix.reshape(*shape.batch, self.dim, self.dim)

    def _state(self) -> dict[str, Any] | None:
        if self._seed is None:  # copies then draw afresh, and so differently
            return super()._state()
        return {**(super()._state() or {}), "_generator": self._generator}

    def cdf(self, x: ArrayLike, *, lower_limit: ArrayLike | None = None, **options: Unpack[Keywords]) -> Any:
        """P(every X[i] ≤ x[i]), or P(lower_limit ≤ X ≤ x).

        Parameters
        ----------
        x, lower_limit : array_like, shape (..., d)
            The last axis is the dimension; in one dimension it may be left out.
        **options
            As for `integrate`. ``complement=True`` gives ``1 - cdf`` without cancellation.

        Examples
        --------
        >>> from mvdist import mvnormal
        >>> mvnormal(cov=[[1, 0.5], [0.5, 1]]).cdf([[0, 0], [1, 2]]).round(6)
        array([0.333333, 0.831861])
        """
        return self._between(lower_limit, x, False, options)

    def logcdf(
        self, x: ArrayLike, *, lower_limit: ArrayLike | None = None, **options: Unpack[Keywords]
    ) -> Any:
        """The log of `cdf`, accurate after `cdf` underflows.

        Examples
        --------
        >>> from mvdist import mvnormal
        >>> print(round(mvnormal(cov=[[1, 0.5], [0.5, 1]]).logcdf([-40, -40]), 6))
        -1074.930332
        """
        return self._between(lower_limit, x, True, options)

    def sf(self, x: ArrayLike, **options: Unpack[Keywords]) -> Any:
        """P(every X[i] > x[i]). For ``1 - cdf``, pass ``complement=True`` to `cdf` instead.

        Examples
        --------
        >>> from mvdist import mvnormal
        >>> print(round(mvnormal(cov=[[1, 0.5], [0.5, 1]]).sf([0, 0]), 6))
        0.333333
        """
        return self._above(x, False, options)

    def logsf(self, x: ArrayLike, **options: Unpack[Keywords]) -> Any:
        """The log of `sf`, accurate after `sf` underflows.

        Examples
        --------
        >>> from mvdist import mvnormal
        >>> print(round(mvnormal(cov=[[1, 0.5], [0.5, 1]]).logsf([40, 40]), 6))
        -1074.930332
        """
        return self._above(x, True, options)

    @lazy
    def _direct(self) -> Direct | None:
        return direct.build(self._law)

    def _between(self, lower_limit: ArrayLike | None, x: ArrayLike, log: bool, options: Keywords) -> Any:
        short = None if x is None or (options and options.keys() != {"workers"}) else self._direct
        if short is not None and not options and (value := short.point(lower_limit, x, log)) is not None:
            return float64(value)
        lower = None
        if lower_limit is not None:
            if is_labelled(lower_limit):
                x, lower_limit = self._aligned_limits(x, lower_limit)
            lower = self._points("lower_limit", cast(ArrayLike, lower_limit))
        upper, parsed = self._points("x", x), parse(options)
        if short is not None and (values := direct.batch(short, lower, upper, log, parsed)) is not None:
            return plain(values)
        problem = box_problem(self._law, _BELOW if lower is None else lower, upper, ("lower_limit", "x"))
        if lower is not None:
            check_limits(lower, upper, ("lower_limit", "x"))
        return probability.values(problem, parsed, log)

    def _above(self, x: ArrayLike, log: bool, options: Keywords) -> Any:
        short = None if options or x is None else self._direct
        if short is not None and (value := short.point(x, None, log)) is not None:
            return float64(value)
        lower, law = self._points("x", x), self._law
        broadcast(1, x=lower.shape[:-1], distribution=law.batch)
        if law.shape.singular:  # a constant coordinate is not above its own value
            broadcast(self.dim, x=lower.shape[:-1], distribution=law.shape.batch)
            lower = np.where(law.shape.sd[law.which] > 0, lower, np.nextafter(lower, np.inf))
        return self._between(lower, _ABOVE, log, options)

    def _aligned_points(self, name: str, value: ArrayLike) -> Any:
        return align_points(name, value, "the distribution", self.labels)

    def _aligned_limits(self, x: ArrayLike, lower_limit: ArrayLike) -> list[Any]:
        """Both limits in one order, even if the distribution has no names to give it."""
        shared_index(x=(x, self._core_of(x)), lower_limit=(lower_limit, self._core_of(lower_limit)))
        if self.dim == 1:  # their labels may be those of a batch
            return [x, lower_limit]
        return align_together("the distribution", self.labels, x=x, lower_limit=lower_limit)[1]

    def _core_of(self, points: Any) -> int:
        """In one dimension, points may come without their last axis."""
        return int(self.dim > 1 or np.shape(read("x", points))[-1:] == (1,))

    def _points(self, name: str, value: ArrayLike) -> Floats:
        if is_labelled(value):
            value = self._aligned_points(name, self._paired(name, value, self._core_of(value)))
        points = view_floats(name, value)
        if self.dim == 1 and points.shape[-1:] != (1,):
            return points[..., None]
        check_last_axis(name, points, self.dim, "the distribution's dimension")
        return points

    @lazy
    def _density(self) -> Density:
        return Density(self._law)

    def logpdf(self, x: ArrayLike) -> Any:
        """The log density at each point. Axes of length one are dropped, as in SciPy.

        Examples
        --------
        >>> from mvdist import mvnormal
        >>> mvnormal(cov=[[1, 0.5], [0.5, 1]]).logpdf([[0, 0], [1, 2]]).round(6)
        array([-1.694036, -3.694036])
        """
        points = self._points("x", x)
        broadcast(2 * self.dim + 3, x=points.shape[:-1], distribution=self._law.batch)
        with np.errstate(all="ignore"):
            return self._density.log_pdf(np.atleast_1d(points)).squeeze()[()]

    def pdf(self, x: ArrayLike) -> Any:
        """The density at each point. A singular law has it on its own subspace, and 0 elsewhere.

        Examples
        --------
        >>> from mvdist import mvnormal
        >>> mvnormal(cov=[[1, 0.5], [0.5, 1]]).pdf([[0, 0], [1, 2]]).round(6)
        array([0.183776, 0.024871])
        """
        with np.errstate(all="ignore"):
            return np.exp(self.logpdf(x))

    def entropy(self) -> Any:
        """The differential entropy, in nats.

        Examples
        --------
        >>> from mvdist import mvnormal
        >>> print(f"{mvnormal(cov=[[1, 0.5], [0.5, 1]]).entropy():.6f}")
        2.694036
        """
        require_room("the batch", self._law.batch, 2)
        with np.errstate(all="ignore"):
            return self._density.entropy().copy()[()]

    @lazy
    def _generator(self) -> np.random.Generator:
        return np.random.default_rng()

    def rvs(
        self, size: int | tuple[int, ...] | None = 1, random_state: Any = None, *, rng: Any = None
    ) -> Any:
        """Draw an array of shape ``size + batch + (dim,)``. Axes of length one are dropped, as in SciPy.

        `rng`, or `random_state`, overrules the distribution's `seed`.

        Examples
        --------
        >>> from mvdist import mvnormal
        >>> mvnormal(cov=[[1, 0.5], [0.5, 1]]).rvs(5, rng=1).shape
        (5, 2)
        """
        (source, counts), law = self._draw_arguments(size, random_state, rng), self._law
        leading = (*counts, *law.batch)
        require_room("the sample", (*leading, self.dim), 3)
        draws = law.shape.colour(source.standard_normal((*leading, law.shape.width)), law.which)
        if law.noncentrality is not None:
            draws += law.noncentrality
        if law.df != math.inf:
            df = law.df if law.dfs is None else np.where(np.isinf(law.dfs), 1, law.dfs)[..., None]
            with np.errstate(all="ignore"):
                scale = np.sqrt(source.chisquare(df, (*leading, 1)) / df)
                if law.dfs is not None:
                    scale = np.where(np.isinf(law.dfs)[..., None], 1, scale)
                np.divide(draws, scale, out=draws, where=draws != 0)
        return (draws + law.loc).squeeze()[()]

    def _draw_arguments(
        self, size: int | tuple[int, ...] | None, random_state: Any, rng: Any
    ) -> tuple[np.random.Generator, list[int]]:
        if rng is not None and random_state is not None:
            raise TypeError("rng was given twice, once as random_state; pass only one")
        seed = random_state if rng is None else rng
        source = self._generator if seed is None else generator("rng", seed)
        counts = np.atleast_1d(1 if size is None else size)
        if counts.ndim > 1 or (counts.size and counts.dtype.kind not in "iu"):
            raise TypeError(f"size must be an integer or a tuple of integers; found {size!r}")
        if min(counts.tolist(), default=0) < 0:
            raise ValueError(f"size must not be negative; found {size!r}")
        return source, counts.tolist()

    def quadratic_form(self, A: ArrayLike, b: ArrayLike | None = None, c: ArrayLike = 0) -> Any:
        """The law of XᵀAX + bᵀX + c.

        Parameters
        ----------
        A : array_like
            A scalar, a diagonal, or any square matrices of shape (..., d, d).
        b : array_like, shape (..., d), optional
        c : array_like, shape (...), default 0
            The leading axes of all three broadcast with those of the distribution.

        Returns
        -------
        genchi2, or a frozen law with the same methods
            The second is for a batch, and for a t unless the form has no slope at `loc`. A noncentral t
            must have none.

        Examples
        --------
        >>> from mvdist import mvnormal, mvt
        >>> print(round(mvnormal([0, 0]).quadratic_form([[0, 1], [0, 0]]).cdf(0), 12))  # X₀ X₁ ≤ 0
        0.5
        >>> print(round(mvt(df=1).quadratic_form(1, -1).cdf(0), 12))  # X² ≤ X
        0.25
        """
        index = shared_index(distribution=(self, 1), A=(A, 2), b=(b, 1), c=(c, 0))
        A = align_square("A", A, "the distribution", self.labels)
        _, (A, b) = align_together("the distribution", self.labels, A=A, b=b)
        terms = checked_terms(self.dim, A, b, c)
        law = quadratic_form(self._law, *terms)
        if not isinstance(law, genchi2):
            law.__dict__["_recipe"] = methodcaller("quadratic_form", *terms), (self,)
        return law._labelled(None, index)

    def truncate(self, region: Region) -> Truncated:
        """The law given that it lies in a region, with draws, moments and a density.

        A face with equal limits, or two that meet, is an equality, and the law is conditioned on it.
        Given `Observations`, it is the law of each whole row given what was seen of it, for imputation.

        Examples
        --------
        >>> from mvdist import Box, mvnormal
        >>> print(round(mvnormal().truncate(Box(lower=0)).cdf(1), 6))
        0.682689
        """
        return Truncated(self, region)

    def _of_its_kind(self, loc: Floats, matrix: Any, df: Any) -> "Elliptical":
        """Another normal or central t, as this one is."""
        raise NotImplementedError

    def _marginal(self, kept: Indices, labels: Labels | None) -> "Elliptical":
        raise NotImplementedError

    def _copy(self, labels: Labels | None, **changes: Any) -> Self:
        """The same law under these labels."""
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__, labels=labels, **changes)
        return twin

    def _given(self, indices: Any, values: ArrayLike) -> tuple[Floats, Any, Any, _Names] | None:
        """The location, matrix, df and names of the other coordinates' law, or None if none is given."""
        if (split := self._split(indices, values)) is None:
            return None
        return *conditional.parameters(self._law, *split[:3]), split[3]

    def _split(self, indices: Any, values: ArrayLike) -> tuple[Indices, Indices, Floats, _Names] | None:
        """The given coordinates, the others, the values and the others' names; or None if none is given."""
        count = np.size(list(indices) if isinstance(indices, KeysView | Mapping) else indices)
        if not count or ((mask := self._mask("indices", indices)) is not None and not mask.any()):
            return None
        # Integers are labels if they come with a value for each, under the law's own labels.
        found = labels_of(values) or ()
        by_label = len(found) == count and are_names(found) and set(found) <= set(self.labels or ())
        given, names = self._selection(indices, "indices", by_label)
        rest = np.setdiff1d(np.arange(self.dim), given)
        if not len(rest):
            raise ValueError(f"indices must leave at least one coordinate; found all {self.dim}")
        points = as_finite("values", self._aligned_values(values, names))
        core = int(len(given) > 1 or points.shape[-1:] == (1,))
        points = points if core else points[..., None]
        check_last_axis("values", points, len(given), "the number of indices")
        labels = self.labels and tuple(self.labels[index] for index in rest)
        return given, rest, points, (labels, self._index_with("the distribution", "values", values, core))

    def _aligned_values(self, values: Any, names: Labels | None) -> Any:
        """The values of the given coordinates, in the order of those coordinates' `names`."""
        found = labels_of(values)
        if found is None or names is None:
            return align("values", values, "indices", None)
        others = set(map(spelling, self.labels or ())) - set(map(spelling, names))
        strays = [label for label in found if spelling(label) in others]
        # The row numbers of a batch of one coordinate's values only look like integer labels.
        numbered = (
            len(names) == 1 and len(found) > 1 and isinstance(found[0], int) and is_batch(values, names[0])
        )
        if strays and are_names(found) and not numbered:
            raise ValueError(f"values has the labels {shown(strays)}, which are not among indices")
        named = are_names(self.labels) or set(found) == set(names)
        return align_points("values", values, "indices", names if named else None)

    def _mask(self, name: str, chosen: Any) -> Mask | None:
        """`chosen` in the law's order, if it is a truth value for each coordinate."""
        entries = list(chosen.values()) if isinstance(chosen, Mapping) else chosen
        if np.asarray(entries, object).shape != (self.dim,) or np.asarray(entries).dtype != bool:
            return None
        return np.asarray(align(name, chosen, "the distribution", self.labels), bool)

    def _selection(
        self, dimensions: Any, name: str = "dimensions", by_label: bool = False
    ) -> tuple[Indices, Labels | None]:
        """The places and labels of the coordinates that a caller chose by place, by label or by a mask."""
        mask = self._mask(name, dimensions)
        places = positions(name, dimensions, self.labels, by_label) if mask is None else np.flatnonzero(mask)
        chosen = np.atleast_1d(places)
        if chosen.ndim != 1 or not chosen.size or chosen.dtype.kind not in "iu":
            raise ValueError(f"{name} must be an integer or a list of integers; found {dimensions!r}")
        if ((chosen < -self.dim) | (chosen >= self.dim)).any():
            raise ValueError(f"{name} must lie between {-self.dim} and {self.dim - 1}; found {dimensions!r}")
        indices: Indices = chosen.astype(np.intp) % self.dim
        if len(np.unique(indices)) < len(indices):
            raise ValueError(f"{name} must be distinct; found {dimensions!r}")
        return indices, self.labels and tuple(self.labels[index] for index in indices)

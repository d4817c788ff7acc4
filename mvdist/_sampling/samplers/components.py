"""A smooth field in the body: exact along one line, and its principal components on the lattice.

The line is the direction in which the likely faces move the most together. Across it a point costs a matrix
product and a minimum, with no Φ⁻¹ for each face. The leading components are most of the variance and little
of that product, so each draw of all the others serves many draws of those. Nothing is dropped, and the
estimate is unbiased whatever the directions are.

Its error is absolute, and its weights lie between 0 and 1.
"""

from bisect import bisect
from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray

from mvdist._arrays import Floats, Indices
from mvdist._forms.slabs import Slabs
from mvdist._kernels.lattice import components as kernel
from mvdist._prepared.sides import sides_of
from mvdist._questions.routes import route
from mvdist._sampling.points import generating_vector
from mvdist._sampling.replicates import Sampler
from mvdist._scale.series import log_scale_series

ROUTE = route("lattice", "principal components")
SINGLE_BIAS = 1e-6
_LEADING = 16  # on fields of 200 and 400 sites, neither 12 nor 32 was much faster, and 32 was often slower
# Their draws for each draw of the rest, by the share of the variance that they leave. On a Gaussian and on an
# exponential kernel, each end was 1.5 times as fast as the middle.
_REUSES, _LEFT = (32, 16, 8), (0.005, 0.2)
_SPARE, _ITERATIONS = 4, 3  # of the subspace iteration, which need not converge
_GRAZING = 0.1  # a face with this slope along the line turns it half as much as one that is parallel
_BAND = 64  # faces whose normals stay in the cache
_FLAT = 1e-9  # a face with a smaller slope is given this one

Singles = NDArray[np.float32]


def point_cost(faces: int, rank: int, reuse: int = _REUSES[1]) -> float:
    if rank <= _LEADING + 1:
        return 6 + rank + faces * (rank + 8) / 45
    return rank * (1 + faces / 50) + reuse * (10 + _LEADING + faces * (_LEADING + 16) / 45)


def _reuse(normals: Floats, axes: Floats) -> int:
    """How many draws of the leading components each draw of the others serves."""
    left = 1 - ((normals @ axes) ** 2).sum() / len(normals)
    return 1 if len(axes) == axes.shape[1] else _REUSES[bisect(_LEFT, left)]


def _line(normals: Floats, weights: Floats, start: Floats) -> Floats:
    """Turn a direction away from the faces that it grazes, since those make the integrand steep."""
    line = start / np.linalg.norm(start)
    for _ in range(4):
        slopes = normals @ line
        line = line + normals.T @ (np.copysign(weights, slopes) / (_GRAZING + np.abs(slopes))) / weights.sum()
        line /= np.linalg.norm(line)
    return line


def axes_of(normals: Floats, sizes: Floats) -> Floats:
    """Orthonormal columns: the line, and then the components across it. `sizes` (m, 2) weigh the sides."""
    rank, weights = normals.shape[1], sizes.sum(axis=1)
    leading = min(_LEADING, rank - 1)
    scales = np.sqrt(weights + weights.mean() / 10)[:, None]
    basis = np.eye(rank, min(leading + 1 + _SPARE, rank))
    for _ in range(_ITERATIONS):
        basis = np.linalg.qr(normals.T @ (scales**2 * (normals @ basis)))[0]
    spanned = scales * (normals @ basis)
    start = normals.T @ (sizes[:, 0] - sizes[:, 1])
    if not np.linalg.norm(start) > 0.05 * weights.sum():  # the two sides of a band cancel
        start = basis @ np.linalg.eigh(spanned.T @ spanned)[1][:, -1]
    line = _line(normals, weights, start)
    spanned -= scales * np.outer(normals @ line, line @ basis)
    across = basis @ np.linalg.eigh(spanned.T @ spanned)[1][:, ::-1]
    axes: Floats = np.linalg.qr(np.column_stack([line, across[:, :leading]]))[0]
    return axes


def samplers(slabs: Slabs, complement: bool) -> Iterator[tuple[Indices, Sampler]]:
    """A sampler for each group of rows that are about as smooth, with those rows."""
    tails = np.exp(sides_of(slabs).log_tails)
    groups: dict[int, dict[int, Floats]] = {}
    for row, member in enumerate(slabs.which):
        normals = slabs.faces.normals[member]
        axes = axes_of(normals, np.sqrt(tails[row].reshape(-1, 2)))
        groups.setdefault(_reuse(normals, axes), {})[row] = axes
    for reuse, group in sorted(groups.items()):
        rows = np.array(list(group))
        yield rows, _sampler(slabs.rows(rows), tails[rows], list(group.values()), reuse, complement)


def along_line(slabs: Slabs, row: int, axes: Floats, group: int) -> tuple[Singles, Singles, Singles]:
    """The kernel's `head`, `rest` and `limits` for one row. Free faces fill the last `group`."""
    normals, (rank, size) = slabs.faces.normals[slabs.which[row]], axes.shape
    faces, loadings = len(normals), normals @ axes
    slopes = np.copysign(np.maximum(np.abs(loadings[:, :1]), _FLAT), loadings[:, :1])
    widths = size - 1, rank if size < rank else 0, 3  # the first axis is the line
    head, rest, limits = (np.zeros((faces + -faces % group, width), np.float32) for width in widths)
    head[:faces] = loadings[:, 1:] / slopes
    for start in range(0, faces if rest.size else 0, _BAND):
        band = slice(start, min(start + _BAND, faces))
        rest[band] = (normals[band] - loadings[band] @ axes.T) / slopes[band]
    limits[:faces, :2] = np.sort(np.column_stack([slabs.lower[row], slabs.upper[row]]) / slopes)
    limits[faces:, :2] = -np.inf, np.inf
    if slabs.shift is not None:
        limits[:faces, 2] = slabs.shift[row] / slopes[:, 0]
    return head, rest, limits


def _sampler(slabs: Slabs, tails: Floats, every_axes: list[Floats], reuse: int, complement: bool) -> Sampler:
    count, faces, rank = len(slabs), slabs.faces.count, slabs.faces.rank
    rows = [along_line(slabs, row, axes, kernel.FACE_GROUP) for row, axes in enumerate(every_axes)]
    head, rest, limits = map(np.stack, zip(*rows, strict=True))
    leading, others = head.shape[2], rest.shape[2]
    series, series_bias = log_scale_series(slabs.df, True)
    vector = generating_vector(leading + others + 1)
    sums = partial(kernel.sums, head, rest, limits, reuse, vector, series, complement)
    hidden = np.stack([tails, tails], axis=-1)  # a side may be parallel to the line, and met only by chance
    cost, bias = point_cost(faces, rank, reuse), SINGLE_BIAS + series_bias
    return Sampler(ROUTE, count, sums, cost, absolute_bias=bias, hidden=hidden)

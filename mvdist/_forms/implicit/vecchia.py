"""Vecchia's approximation: each site is conditioned on its nearest neighbours among the earlier ones."""

from typing import Any, NoReturn

import numpy as np

from mvdist._arrays import Floats, Indices, brief
from mvdist._forms.implicit.field_part import FieldPart
from mvdist._forms.implicit.kernel_calls import Covariances, scales
from mvdist._forms.implicit.markov_field import Columns, MarkovField
from mvdist._forms.implicit.neighborhoods import Sites
from mvdist._forms.implicit.nugget import with_noise
from mvdist._kernels.forms.neighbors import regressions

# Of a site given its neighbours, as a share of its own variance. A smaller one is mostly rounding.
_LEAST_VARIANCE = 1e-12
# With less than the first share, a field that has a nugget borrows up to the second, to stay well posed.
_SMOOTH, _BORROWED = 1e-7, 1e-3
_WHOLE_JITTER = 1e-6  # a matrix that is definite with this much more variance is left to the dense checks
_PROBED_SITES, _PROBED_NEIGHBORS, _PROBE_JITTER = 48, 500, 1e-10


def require_noise_at_repeats(sites: Sites, nugget: Floats) -> None:
    plain = np.flatnonzero(nugget == 0)
    if (counts := np.bincount(sites.which[plain], minlength=1)).max() > 1:
        first, second = plain[sites.which[plain] == counts.argmax()][:2]
        raise ValueError(
            f"sites must be distinct unless they have a nugget; found {brief(sites.points[first])} at index "
            f"{first} and at {second}"
        )


def require_no_noise_in_kernel(covariances: Covariances, sites: Sites) -> None:
    """Points at one site share one variable, so they would share noise that is meant for each alone."""
    firsts = sites.distinct[sites.which]
    repeats = np.flatnonzero(firsts != np.arange(len(firsts)))[:_PROBED_SITES]
    if len(repeats):
        matrices = covariances.among(np.column_stack([firsts[repeats], repeats]))
        if not np.allclose(matrices[:, 0, 1], matrices[:, 0, 0], _WHOLE_JITTER, 0):
            raise ValueError(
                "sites repeat, and kernel adds independent noise to each point, as a WhiteKernel does. "
                "Take that noise out of the kernel, and add it to nugget"
            )


def factorise(
    covariances: Covariances, sites: Sites, nugget: Floats, neighbors: int
) -> MarkovField | FieldPart:
    members, starts, partners, layout, entries, columns = sites.neighborhoods(neighbors)
    values = covariances.in_neighborhoods(sites.order, members, starts, partners)
    diagonal, is_alone = starts[1:] - 1, np.bincount(sites.places) == 1
    # A nugget that is only a jitter would cost the joint precision its digits, and is harmless in the kernel.
    is_jitter = is_alone[sites.places] & (nugget < _SMOOTH * values[diagonal][sites.places])
    values[diagonal[sites.places[is_jitter]]] += nugget[is_jitter]
    jitter, nugget = np.where(is_jitter, nugget, 0), np.where(is_jitter, 0, nugget)
    rows, shares = regressions(members, starts, partners, values, columns)
    if shares.min() < _SMOOTH and nugget.any():
        # The points at a repeated site would share what it borrowed, so it takes next to nothing.
        borrowed = min(nugget[nugget > 0].min() / 2, _BORROWED * values[diagonal].mean())
        borrowed = borrowed * np.where(is_alone, 1, 1e-5) * (np.bincount(sites.places, nugget == 0) == 0)
        values[diagonal] += borrowed
        rows, shares = regressions(members, starts, partners, values, columns)
        nugget = nugget - borrowed[sites.places]
    if shares.min() < _LEAST_VARIANCE:
        group = sites.order[members[None, shares.argmin(), : shares.argmin() + 1]]
        _not_definite(covariances.among(group), group)
    factor = Columns(*layout, rows.take(entries))
    field = with_noise(factor, values[diagonal][columns], np.argsort(columns)[sites.places], nugget)
    field.neighbors, field.jitter = members.shape[1] - 1, jitter
    return field


def whole_matrix(covariances: Covariances, sites: Sites, nugget: Floats) -> Floats:
    """The kernel's own matrix, which may be singular."""
    (matrix,) = matrices = covariances.among(sites.distinct[None])
    _cholesky(matrices, sites.distinct[None], _WHOLE_JITTER)
    symmetric: Floats = (matrix / 2 + matrix.T / 2)[np.ix_(sites.which, sites.which)]
    symmetric[np.diag_indices(len(nugget))] += nugget
    return symmetric


def divergences(covariances: Covariances, order: Indices) -> Floats:
    """Entry m estimates the Kullback-Leibler divergence from the kernel's law to that with m neighbours.

    It is half the sum, over the sites, of the log of a site's variance given m neighbours over that given all
    the earlier sites. Evenly spaced sites stand for the rest, and some hundreds of neighbours for all. With
    the nearest first, one Cholesky factor gives a site's variance for every m.
    """
    points, log_ratios = covariances.sites[order], np.zeros(_PROBED_NEIGHBORS + 1)
    for place in np.linspace(1, len(order) - 1, _PROBED_SITES).astype(np.intp).tolist():
        distances = ((points[:place] - points[place]) ** 2).sum(axis=1)
        group = order[np.append(np.argsort(distances, kind="stable")[:_PROBED_NEIGHBORS], place)][None]
        last_row = _cholesky(covariances.among(group), group, _PROBE_JITTER)[0, -1]
        variances = np.cumsum(last_row[::-1] ** 2)[::-1]
        log_ratios[: len(variances)] += np.log(variances / variances[-1])
    return log_ratios * len(order) / _PROBED_SITES / 2


def definite_roots(matrices: Floats, groups: Indices) -> Floats:
    """Their Cholesky factors. Raises if one is singular to rounding."""
    roots, variances = _cholesky(matrices, groups), matrices.diagonal(axis1=1, axis2=2)
    if (roots.diagonal(axis1=1, axis2=2) ** 2 < _LEAST_VARIANCE * variances).any():
        _not_definite(matrices, groups)
    return roots


def _cholesky(matrices: Floats, groups: Indices, jitter: float = 0.0) -> Floats:
    """`jitter` is the share by which the variances are raised first."""
    try:
        roots: Any = np.linalg.cholesky(
            matrices * (1 + jitter * np.eye(groups.shape[1])) if jitter else matrices
        )
    except np.linalg.LinAlgError:
        _not_definite(matrices, groups)
    return np.asarray(roots)


def _not_definite(matrices: Floats, groups: Indices) -> NoReturn:
    least = np.linalg.eigvalsh(matrices / scales(matrices))[:, 0]
    too_smooth = "It is too smooth for sites so close: add a nugget at each of them"
    advice = "Check its formula" if least.min() < -1e-6 else too_smooth
    raise ValueError(
        f"kernel must be positive definite; the correlations of the site at index "
        f"{groups[least.argmin(), -1]} and its neighbors have the eigenvalue {least.min():.2g}. {advice}"
    ) from None

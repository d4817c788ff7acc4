"""The derivatives of log P for boxes of up to five faces, in closed form.

The derivative by a limit is the density there, times the probability of the other faces given it. By
Plackett's identity, the derivative by a correlation is the same over the corners of two faces. The t obeys
both with its own kernel (1 + q / df)^(-df / 2): given one face it has df + 1 degrees of freedom, and at a
corner df. Every term is divided by P in logs, so tails keep their digits.

Range: normal and central t, of full rank.
Weakness: the terms of the two sides of a hairline cancel, so such rows are left unsolved.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import betaln

from mvdist._arrays import Floats, Indices
from mvdist._forms.faces import Faces
from mvdist._forms.slabs import Slabs
from mvdist._methods import quadrature
from mvdist._methods.estimates import Estimates
from mvdist._options import Options

THINNEST = 1e-7  # the product of a box's two least widths, below which six digits might not be left


class _Sections(NamedTuple):
    """One entry for each finite limit of each problem: what is left when its face is held there."""

    parent: Indices
    face: Indices
    side: Indices  # 0 for a lower limit, 1 for an upper
    log_stretch: Floats  # log(1 + x² / df) / 2
    log_kernel: Floats
    rest: Slabs


def gradient(slabs: Slabs, options: Options) -> tuple[Estimates, Floats, Floats, Floats, Floats] | None:
    """The value, and the derivatives of its log by the lower limits, the upper, both, and the matrix.

    The last is symmetric, with d log P = Σᵢⱼ gᵢⱼ dΣᵢⱼ for the covariance Σ of the standardised Z.
    """
    count, size = slabs.lower.shape
    if size > quadrature.MOST_FACES or slabs.faces.rank < size or slabs.shift is not None:
        return None
    estimates, asked, df = quadrature.integrate(slabs, options), quadrature.tolerance(options), slabs.df
    sign = -1.0 if options.complement else 1.0
    if not options.complement and slabs.width.min() ** 2 < THINNEST:
        estimates.rel_error[np.sort(np.minimum(slabs.width, 1))[:, :2].prod(axis=1) < THINNEST] = np.inf

    def terms(sections: _Sections, rows: Indices, log_density: Floats, freedom: float) -> Floats:
        log_term, rest = log_density - estimates.log_value[rows], sections.rest
        if rest.lower.shape[1] and len(rest):
            scale = math.sqrt(freedom / df) if df < math.inf else 1.0
            limits = scale * rest.lower, scale * rest.upper, scale * rest.width
            table = quadrature.solve(Slabs(rest.faces, rest.which, *limits, None, freedom), False, asked)
            estimates.rel_error[rows[table[2] == np.inf]] = np.inf
            log_term += table[1]
        signed: Floats = sign * (2 * sections.side - 1) * np.exp(log_term)
        return signed

    faces = _sections(slabs, np.zeros(count, np.intp))
    log_peak = -0.5 * math.log(2 * math.pi) if df > 1e17 else -0.5 * math.log(df) - betaln(0.5, 0.5 * df)
    by_limit = np.zeros((2, count, size))
    by_limit[faces.side, faces.parent, faces.face] = terms(
        faces, faces.parent, log_peak + faces.log_kernel - faces.log_stretch, df + 1
    )
    by_corr = np.zeros((count, size, size))
    if size > 1:
        corners = _sections(faces.rest, faces.face)  # only the later faces, so that each pair comes once
        rows, first, second = faces.parent[corners.parent], faces.face[corners.parent], corners.face + 1
        corr = slabs.faces.corr[slabs.which[rows], first, second]
        log_density = faces.log_kernel[corners.parent] + corners.log_kernel
        log_density -= 0.5 * np.log((1 - corr) * (1 + corr)) + math.log(2 * math.pi)
        halves = (faces.side[corners.parent] - 0.5) * terms(corners, rows, log_density, df)
        np.add.at(by_corr.reshape(-1), (rows * size + first) * size + second, halves)
    by_matrix = by_corr + by_corr.swapaxes(1, 2)
    # Stretching a coordinate together with its limits changes nothing, which fixes the diagonal.
    stretch = np.where(by_limit == 0, 0, by_limit * (slabs.lower, slabs.upper)).sum(axis=0)
    coupling = np.einsum("nij,nij->ni", by_matrix, slabs.faces.corr[slabs.which])
    by_matrix[:, np.arange(size), np.arange(size)] = -0.5 * stretch - coupling
    return estimates, by_limit[0], by_limit[1], by_limit[0] + by_limit[1], by_matrix


def _sections(slabs: Slabs, first_face: Indices) -> _Sections:
    """Hold each face from `first_face` on. The entries come face by face, so that they share geometry."""
    size, corr, df = slabs.lower.shape[1], slabs.faces.corr, slabs.df
    limits = np.stack([slabs.lower.T, slabs.upper.T], axis=1)
    face, side, parent = np.nonzero(np.isfinite(limits) & (np.arange(size)[:, None, None] >= first_face))
    held = limits[face, side, parent]
    if df == math.inf:
        log_stretch, log_kernel = np.zeros(len(held)), -0.5 * held * held
    else:
        log_stretch = 0.5 * np.logaddexp(0, 2 * np.log(np.abs(held)) - math.log(df))
        log_kernel = -df * log_stretch

    others = np.arange(size - 1) + (np.arange(size - 1) >= np.arange(size)[:, None])
    slope = corr[:, np.arange(size)[:, None], others]
    sd = np.sqrt((1 - slope) * (1 + slope))
    matrix = corr[:, others[:, :, None], others[:, None, :]] - slope[..., None] * slope[..., None, :]
    matrix[..., np.arange(size - 1), np.arange(size - 1)] = sd * sd
    stack = (len(corr) * size, size - 1)
    geometry = Faces(size - 1, matrix=matrix.reshape(*stack, size - 1), sd=sd.reshape(stack))
    which = slabs.which[parent] * size + face
    mean = slope.reshape(stack).take(which, axis=0) * held[:, None]
    scale = np.exp(-log_stretch)[:, None] / sd.reshape(stack).take(which, axis=0)
    places = (parent * size)[:, None] + others.take(face, axis=0)
    lower, upper = ((side_limits.take(places) - mean) * scale for side_limits in (slabs.lower, slabs.upper))
    rest = Slabs(geometry, which, lower, upper, slabs.width.take(places) * scale, None, df)
    return _Sections(parent, face, side, log_stretch, log_kernel, rest)

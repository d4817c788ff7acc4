"""Densities and entropies of the normal and t laws. A singular law has them on its own subspace."""

import math

import numpy as np
from scipy import special

from mvdist._arrays import Floats
from mvdist._forms.law import Law

# A trapezoid rule on a sinh scale, for peaks of unit width whose tails may fall only exponentially
_STEP = 0.2
_GRID = np.arange(-80, 50) * _STEP
_NODES, _WEIGHTS = 3 * np.sinh(_GRID / 3), np.cosh(_GRID / 3)


class Density:
    def __init__(self, law: Law) -> None:
        shape, self.law = law.shape, law
        if shape.shift is not None and shape.shift.shape[-1] > shape.root.shape[-1]:
            raise ValueError(
                "there is no density: noncentrality lies outside the range of the singular shape"
            )
        scale = np.where(shape.sd > 0, shape.sd, 1.0)
        unit = shape.root / scale[..., None]
        if shape.singular:
            sizes = np.linalg.svd(shape.root, compute_uv=False)
            inverse = np.linalg.pinv(unit, 1e-15)
            volume = np.log(np.where(np.arange(sizes.shape[1]) < shape.rank[:, None], sizes, 1)).sum(axis=1)
        else:
            inverse, volume = np.linalg.inv(unit), np.linalg.slogdet(unit)[1] + np.log(scale).sum(axis=1)
        self.whitener = (inverse / scale[:, None]).reshape(*shape.batch, *inverse.shape[1:])
        self.log_volume, self.rank = volume[law.which], shape.rank[law.which].astype(float)

    def log_pdf(self, x: Floats) -> Floats:
        law, shape, df = self.law, self.law.shape, self.law.df
        offset = x - law.loc
        white = _apply(self.whitener, offset)
        radius = np.hypot.reduce(white, axis=-1, initial=0.0)
        if df == math.inf:
            logs = -(radius**2) / 2
        else:
            logs = _log_t_constant(df, self.rank) - (df + self.rank) / 2 * np.logaddexp(
                0, 2 * np.log(radius) - math.log(df)
            )
        if shape.shift is not None:
            shift = shape.shift[law.which]
            slope = (white * shift).sum(axis=-1) / np.hypot(radius, math.sqrt(df))
            logs = logs + _log_chi_transform(slope, df + self.rank) - (shift**2).sum(axis=-1) / 2
        outside = np.isinf(x).any(axis=-1)
        if shape.singular:
            rounding = 1e-7 * shape.sd[law.which] * (1 + radius[..., None]) + 1e-15 * np.abs(x)
            outside = outside | (np.abs(offset - _apply(shape.root[law.which], white)) > rounding).any(
                axis=-1
            )
        logs = np.where(outside, -np.inf, logs - self.rank * math.log(2 * math.pi) / 2 - self.log_volume)
        return np.where(np.isnan(x).any(axis=-1), np.nan, logs)

    def entropy(self) -> Floats:
        law, df, rank = self.law, self.law.df, self.rank
        base: Floats = self.log_volume + rank * math.log(2 * math.pi) / 2 + np.zeros(law.batch)
        if df == math.inf:
            return np.asarray(base + rank / 2)
        if df < 1e4:
            gap = special.digamma((df + rank) / 2) - special.digamma(df / 2)
        else:  # the difference would cancel
            gap = np.log1p(rank / df) + rank / df / (df + rank) * (1 + (1 / df + 1 / (df + rank)) / 3)
        base = base - _log_t_constant(df, rank) + (df + rank) / 2 * gap
        if law.shape.shift is not None:
            base = base + _noncentral_entropy(np.linalg.norm(law.shape.shift[law.which], axis=-1), df + rank)
        return np.asarray(base)


def _apply(matrices: Floats, vectors: Floats) -> Floats:
    return vectors @ matrices.T if matrices.ndim == 2 else (matrices @ vectors[..., None])[..., 0]


def _log_t_constant(df: float, rank: Floats) -> Floats:
    """log Γ((df + rank) / 2) - log Γ(df / 2) - (rank / 2) log(df / 2)."""
    a, b = df / 2, rank / 2
    constant: Floats
    if df < 2000:
        constant = special.gammaln(a + b) - special.gammaln(a) - b * math.log(a)
    else:  # Stirling's series, with its large terms cancelled by hand
        tails = (1 / (a + b) - 1 / a) / 12 - ((a + b) ** -3.0 - a**-3.0) / 360
        constant = (a + b - 0.5) * np.log1p(b / a) - b + tails
    return constant


def _log_chi_transform(slope: Floats, df: Floats) -> Floats:
    """log E exp(slope R) for R ~ χ(df), by the trapezoid rule in log R about the integrand's peak."""

    def area(peak: Floats) -> Floats:
        width = 1 / np.sqrt(peak**2 + df)
        total = np.zeros(np.shape(width))
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            x = node * width
            total += weight * np.exp(-df * (np.expm1(x) - x) - (peak * np.expm1(x)) ** 2 / 2)
        return total * width

    stretch = np.arcsinh(slope / (2 * np.sqrt(df)))
    peak = np.sqrt(df) * np.exp(stretch)
    logs: Floats = df * stretch + slope * peak / 2 + np.log(area(peak) / area(np.sqrt(df)))
    return logs


def _noncentral_entropy(length: Floats, df: Floats) -> Floats:
    """What a noncentrality of this length adds, where df counts the dimensions of Z and S together.

    The log density differs from the central one by a function of the cosine between (Z + δ, √ν S) and δ.
    """
    length, df = np.asarray(length)[..., None], np.asarray(df)[..., None]
    grid = np.linspace(-12, 12, 481)
    angle = np.arcsinh(length / np.sqrt(df)) + np.sinh(grid) / np.sqrt(df)  # the cosine is its tanh
    transform = _log_chi_transform(length * np.tanh(angle), df) - length**2 / 2
    weights = special.softmax(transform - (df - 1) * np.logaddexp(angle, -angle) + np.log(np.cosh(grid)), -1)
    # Frullani's integral for the rise in the expected log of a χ² variable when it becomes noncentral
    t = np.exp(np.arange(-90, 90, 0.25))
    rise = 0.25 * (np.exp(-df / 2 * np.log1p(t)) * -np.expm1(-(length**2) / 2 * t / (1 + t))).sum(axis=-1)
    extra: Floats = df[..., 0] / 2 * rise - (weights * transform).sum(axis=-1)
    return extra

"""Moments of loc + Q T, with Q = Σ w χ²(df, nc) + sd Z and T = 1 / S² independent of it."""

import math
from typing import NamedTuple

import numpy as np

from mvdist._arrays import Floats


class Terms(NamedTuple):
    """The last axis of weights, df and nc runs over the terms; the others broadcast with dfd."""

    weights: Floats
    df: Floats
    nc: Floats
    sd: float
    dfd: Floats
    loc: float

    @property
    def has_positive(self) -> bool:
        return self.sd > 0 or bool((self.weights > 0).any())

    @property
    def has_negative(self) -> bool:
        return self.sd > 0 or bool((self.weights < 0).any())


def _form_moments(terms: Terms, order: int, centred: bool) -> tuple[Floats, Floats, list[Floats]]:
    """A unit that keeps powers in range and, in that unit, the mean of Q and its moments up to `order`."""
    unit = np.maximum(np.abs(terms.weights).max(axis=-1), terms.sd)
    unit = np.where(unit > 0, unit, 1.0)
    w = terms.weights / unit[..., None]
    # The cumulants over (r - 1)!
    kappa = [0.5 * ((2 * w) ** r * (terms.df + r * terms.nc)).sum(axis=-1) for r in range(order + 3)]
    kappa[2] = kappa[2] + (terms.sd / unit) ** 2
    mean, kappa[1] = kappa[1], kappa[1] * (not centred)
    moments = [np.ones_like(mean)]
    for n in range(1, order + 1):
        falling = np.cumprod(np.r_[1.0, np.arange(n - 1, 0, -1)])
        moments.append(sum(falling[r - 1] * kappa[r] * moments[n - r] for r in range(1, n + 1)))
    return unit, mean, moments


def _divergent(terms: Terms, order: int, value: Floats) -> Floats:
    """`value` where the moment exists, and otherwise the infinity it tends to, or NaN for two at once."""
    up, down = terms.has_positive, terms.has_negative
    if order == 0 or not (up or down):
        return value
    limit = math.inf if order % 2 == 0 or not down else math.nan if up else -math.inf
    return np.where(terms.dfd > 2 * order, value, limit)


def raw_moment(terms: Terms, order: int) -> Floats:
    unit, _, of_form = _form_moments(terms, order, centred=False)
    total, factor = np.float64(terms.loc) ** order + 0 * (unit + 1 / terms.dfd + of_form[0]), np.ones(())
    for r in range(1, order + 1):
        factor = factor * unit * (order - r + 1) / r / (1 - 2 * r / terms.dfd)  # E T^r is a product
        if terms.loc or r == order:
            total = total + np.where(
                of_form[r] == 0, 0, factor * of_form[r] * np.float64(terms.loc) ** (order - r)
            )
    return _divergent(terms, order, total)


def summary(terms: Terms) -> dict[str, Floats]:
    """Mean, variance, skewness, excess kurtosis and standard deviation, by "m", "v", "s", "k" and "d".

    They come from the central moments of Q and T, since raw moments cancel when nc and dfd are large.
    """
    unit, mean, of_form = _form_moments(terms, 4, centred=True)
    dfd = terms.dfd if terms.has_positive or terms.has_negative else np.full_like(terms.dfd, np.inf)
    mean_t = 1 / (1 - 2 / dfd)
    of_t = [np.ones_like(dfd), np.zeros_like(dfd)]  # of T / E T, an inverse gamma variable
    for n in range(1, 4):
        of_t.append(n * (2 * of_t[n] + of_t[n - 1]) / (dfd / 2 - 1 - n))

    def central(n: int) -> Floats:
        """Of Q T / E T, which less its mean is (Q - mean) (1 + T') + mean T' for a centred T'."""
        parts = (
            math.comb(n, j) * math.comb(j, i) * of_form[j] * mean ** (n - j) * of_t[n - j + i]
            for j in range(n + 1)
            for i in range(j + 1)
        )
        return np.asarray(sum(parts))

    variance = central(2)
    sd = _divergent(terms, 2, unit * mean_t * np.sqrt(variance))
    # With dfd = inf, the fourth cumulant alone: subtracting 3 would lose it for a nearly normal law.
    fourth = 48 * ((terms.weights / unit[..., None]) ** 4 * (terms.df + 4 * terms.nc)).sum(axis=-1)
    kurtosis = np.where(np.isinf(dfd), fourth / variance**2, central(4) / variance**2 - 3)
    return {
        "m": _divergent(terms, 1, terms.loc + unit * mean * mean_t),
        "v": _divergent(terms, 2, (unit * mean_t) ** 2 * variance),
        "s": np.where(dfd > 6, central(3) / variance**1.5, np.nan),
        "k": np.where(dfd > 8, kurtosis, np.nan),
        "d": sd,
    }

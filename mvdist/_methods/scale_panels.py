"""The mean of a probability over the t's scale S, by adaptive Clenshaw-Curtis panels.

The variable is v, with log S = sd sinh v for the rough sd of log S, so that every df looks alike.
All sums are in logarithms. The rule is closed, so a sharp step cannot hide between two panels, and the
panels' nested 17-point rule gives the error. A dip between two nodes goes unseen: the caller must have none.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from mvdist._arrays import Floats, Indices

_FIRST_PANELS, _MOST_PANELS, _MOST_ROUNDS = 8, 400, 60
_TOLERANCE = 2e-13  # for the coarse rule on one panel, relative to the whole


def _clenshaw_curtis(order: int) -> Floats:
    """Weights on (0, 1) for the nodes sin²(πk / 2 order): those that integrate each Chebyshev polynomial."""
    k = np.arange(order + 1)
    moments = np.zeros(order + 1)
    moments[::2] = 1 / (1 - k[::2] ** 2)
    ends = np.where(k % order, 1.0, 0.5)
    weights: Floats = 2 / order * ends * (np.cos(np.pi / order * np.outer(k, k)) * ends * moments).sum(axis=1)
    return weights


_NODES = np.sin(np.pi / 64 * np.arange(33)) ** 2
_FINE, _COARSE = _clenshaw_curtis(32), _clenshaw_curtis(16)


def _log_density(y: Floats, df: float) -> Floats:
    """Of y = log S. The series keep a huge df from cancelling."""
    a, t = df / 2, 2 * y
    if a < 30:
        log_peak = a * math.log(a) - a - math.lgamma(a)
    else:
        stirling = float(np.polyval([-1 / 1680, 1 / 1260, -1 / 360, 1 / 12], 1 / a / a)) / a
        log_peak = 0.5 * math.log(a / (2 * math.pi)) - stirling
    series = t * t * np.polyval(1 / special.factorial(np.arange(13, 1, -1)), t)
    density: Floats = math.log(2) + log_peak - a * np.where(np.abs(t) < 0.2, series, np.expm1(t) - t)
    return density


def mean_over_scale(
    function: Callable[[Indices, Floats], tuple[Floats, Floats]], df: float, lowest: Floats, highest: Floats
) -> tuple[Floats, Floats, Floats]:
    """(log_value, rel_error, n_evals) of E f(S) for each row, where function(rows, s) is (log f, rel_error).

    f is taken as constant below log S = lowest, and as nothing above log S = highest.
    """
    count, sd = len(lowest), min(1, 0.7 / math.sqrt(df))
    edges = np.linspace(np.arcsinh(lowest / sd), np.arcsinh(highest / sd), _FIRST_PANELS + 1)
    left, width = edges[:-1].ravel(), np.diff(edges, axis=0).ravel()
    rows = np.tile(np.arange(count), _FIRST_PANELS)
    # Down there the density of y is a multiple of exp(df y).
    log_value = function(np.arange(count), np.exp(lowest))[0] + _log_density(lowest, df) - math.log(df)
    log_error, n_evals = np.full(count, -np.inf), np.ones(count)
    for rounds_left in range(_MOST_ROUNDS, -1, -1):
        v = left[:, None] + width[:, None] * _NODES
        y = sd * np.sinh(v)
        log_f, noise = (part.reshape(y.shape) for part in function(rows.repeat(33), np.exp(y).ravel()))
        logs = np.maximum(log_f + _log_density(y, df) + np.log(sd * np.cosh(v)), -1e300)
        top = logs.max(axis=1)
        heights, log_size = np.exp(logs - top[:, None]), top + np.log(width)
        fine = (heights * _FINE).sum(axis=1)
        mismatch = np.abs(fine - (heights[:, ::2] * _COARSE).sum(axis=1))
        rounding = (heights * _FINE * (noise + 4e-16 * (4 + np.abs(logs)))).sum(axis=1)
        whole = log_value.copy()
        np.logaddexp.at(whole, rows, log_size + np.log(fine))
        # Where the integrand leaps between nodes, a peak as high as that leap may lie unseen.
        leap = np.abs(np.diff(logs, axis=1)).max(axis=1)
        log_doubt = log_size + np.where(leap > 12, leap, np.log(mismatch))
        split = (log_doubt > whole[rows] + math.log(_TOLERANCE)) & ((leap > 12) | (mismatch > rounding))
        panels = np.bincount(rows, minlength=count)
        n_evals += 33 * panels
        split &= (panels[rows] < _MOST_PANELS) & (rounds_left > 0)
        np.logaddexp.at(log_value, rows[~split], (log_size + np.log(fine))[~split])
        np.logaddexp.at(log_error, rows[~split], np.logaddexp(log_doubt, log_size + np.log(rounding))[~split])
        if not split.any():
            break
        rows, left, width = rows[split], left[split], width[split] / 2
        rows, left, width = np.tile(rows, 2), np.concatenate([left, left + width]), np.tile(width, 2)
    return log_value, np.nan_to_num(np.exp(log_error - log_value), nan=np.inf, posinf=np.inf), n_evals

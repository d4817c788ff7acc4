"""The central χ² law, for any degrees of freedom.

SciPy's incomplete gamma function loses the lower tail beyond 4.5 standard deviations once df passes
a few million. There Wilson and Hilferty's cube root is normal to within 5e-6 in the score.
"""

import numpy as np
from scipy import special

from mvdist._arrays import Floats

_NEARLY_NORMAL = 2e6


def quantile(df: float | Floats, score: float | Floats) -> Floats:
    """The quantile at Φ(score), accurate in both tails."""
    df, score = np.broadcast_arrays(df, score)
    variance = 2 / (9 * df)
    result = np.array(df * (1 - variance + score * np.sqrt(variance)) ** 3)
    for side, inverse in ((score < 0, special.gammaincinv), (score >= 0, special.gammainccinv)):
        where = side & (df < _NEARLY_NORMAL)
        result[where] = 2 * inverse(df[where] / 2, special.ndtr(-np.abs(score[where])))
    return result


def tail(df: float, x: Floats, upper: bool) -> Floats:
    if df < _NEARLY_NORMAL:
        return np.asarray((special.gammaincc if upper else special.gammainc)(df / 2, x / 2))
    variance = 2 / (9 * df)
    score = (np.cbrt(x / df) - 1 + variance) / np.sqrt(variance)
    return np.asarray(special.ndtr(-score if upper else score))

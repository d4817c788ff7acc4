"""True values for the tests of the ray methods, from formulas that share nothing with them."""

import math

import numpy as np
from scipy import integrate, special, stats

_GAUSS = np.polynomial.legendre.leggauss(40)


def over_scale(function, df):
    """The mean of function(S), with df S² ~ χ²(df), by the trapezoid rule in log S."""
    if df == math.inf:
        return function(1.0)
    ends = np.log([stats.chi2.ppf(1e-14, df) / df, stats.chi2.isf(1e-14, df) / df]) / 2
    logs = np.linspace(*ends, 60 + int(500 / df))
    weights = np.exp(df * (logs - np.expm1(2 * logs) / 2))
    return float(weights @ [function(s) for s in np.exp(logs)] / weights.sum())


def box(lower, upper, df=math.inf, shift=0.0):
    """P(lower ≤ (Z + shift) / S ≤ upper) for independent coordinates of Z."""

    def given(s):
        low, high = np.multiply(lower, s) - shift, np.multiply(upper, s) - shift
        return np.where(
            low > 0, special.ndtr(-low) - special.ndtr(-high), special.ndtr(high) - special.ndtr(low)
        ).prod()

    return over_scale(given, df)


def ellipsoid(semi_axes, center, df=math.inf, shift=0.0, terms=600):
    """The content of an ellipsoid with moderate axis ratios, by Ruben's mixture of χ² laws."""
    weights = 1 / np.square(semi_axes, dtype=float)
    rest, orders = 1 - weights.min() / weights, np.arange(1, terms)[:, None]

    def given(s):
        squares = (np.multiply(center, s) - shift) ** 2
        sums = (rest**orders + orders * squares * (1 - rest) * rest ** (orders - 1)).sum(axis=1)
        mix = np.empty(terms)
        mix[0] = math.exp(-squares.sum() / 2) * np.sqrt(1 - rest).prod()
        for k in range(1, terms):
            mix[k] = sums[:k] @ mix[k - 1 :: -1] / (2 * k)
        return mix @ special.gammainc(len(weights) / 2 + np.arange(terms), s * s / weights.min() / 2)

    return over_scale(given, df)


def _pieces(function, low, high, kinks):
    nodes, weights = _GAUSS
    edges = np.unique(np.clip([low, high, *kinks], low, high))
    half, middle = np.diff(edges)[:, None] / 2, (edges[1:] + edges[:-1])[:, None] / 2
    return float((half * weights).ravel() @ function((middle + half * nodes).ravel()))


def mvi3_four_faces():
    """x + y ≤ 3, y + z ≥ -2, x + y + z ≤ 2.5 and x - y + z ≥ -2.4, for standard normal x, y and z."""

    def given_y(y):
        def density(x):
            low = np.maximum(-2 - y, -2.4 - x + y)
            return stats.norm.pdf(x) * np.maximum(special.ndtr(2.5 - x - y) - special.ndtr(low), 0)

        return stats.norm.pdf(y) * _pieces(density, -9, 3 - y, [2 * y - 0.4, 4.5, 0])

    return integrate.quad(given_y, -9, 2.45, points=[-1.5, 3.4 / 3], epsabs=1e-11)[0]


def mvi3_five_faces():
    """The four-dimensional example of MVI3. Given x₁ and x₃, it bounds x₂ from below and x₄ from above."""
    factor, weights = np.polynomial.hermite_e.hermegauss(24)

    def given_x3(x3):
        def density(x1):
            floor = np.maximum.reduce([2 * x1 - 1, 2 * x3 - x1 - 1, -x1 - 4 * x3 - 1])
            mean = (x1 + x3) / 3 + factor[:, None] / math.sqrt(6)
            both = special.ndtr((mean - floor) * math.sqrt(2)) * special.ndtr((1 + x3 - mean) * math.sqrt(2))
            return weights @ both * np.exp(-(x1 * x1 - x1 * x3 + x3 * x3) / 1.5)

        return _pieces(density, -9, 1 + x3, [2 * x3 / 3, -4 * x3 / 3])

    total = integrate.quad(given_x3, -8, 8, points=[-3, -3 / 7, 0], epsabs=1e-11)[0]
    return total / weights.sum() / (math.pi * math.sqrt(3))

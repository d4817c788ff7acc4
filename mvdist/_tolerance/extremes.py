"""The laws of the least and greatest eigenvalue of a Wishart matrix.

By de Bruijn's identity, the chance that every eigenvalue lies in a set is proportional to the Pfaffian of
A_ij = ∬ sign(t - s) φ_i(s) φ_j(t) over that set, bordered by ∫ φ_i when the dimension is odd. Here s is a
singular value, and the φ_i span s^(df - dim) exp(-s² / 2) times the polynomials in s² of degree under dim.
Orthonormal Laguerre functions keep A well conditioned. The error is absolute, about 1e-10.
"""

import math

import numpy as np
from numpy.polynomial import legendre

from mvdist._arrays import Floats

_ORDER = 16
_MARGIN = 8.0  # a singular value strays t past √df ± √dim with probability under exp(-t² / 2)


def _laguerre_functions(dim: int, df: float, s: Floats) -> Floats:
    power, peak = df - dim, math.sqrt(df - dim + 1)
    log_size = power * np.log(s / peak) - (s - peak) * (s + peak) / 2
    values = np.empty((dim, *s.shape))
    previous, current, coupling = np.zeros_like(s), np.ones_like(s), 0.0
    for i in range(dim):
        values[i] = current * np.exp(log_size)
        following = (2 * i + power + 0.5 - s * s) * current - coupling * previous
        coupling = math.sqrt((i + 1) * (i + power + 0.5))
        # The weight alone would underflow where the polynomial overflows.
        size = np.hypot(current, following / coupling)
        previous, current, log_size = current / size, following / (coupling * size), log_size + np.log(size)
    return values


def _log_pfaffian(dim: int, df: float, edges: Floats) -> float:
    nodes, weights = legendre.leggauss(_ORDER)
    integrals = legendre.legval(nodes, legendre.legint(np.eye(_ORDER), lbnd=-1))
    running = np.linalg.solve(legendre.legvander(nodes, _ORDER - 1).T, integrals)  # from -1 to each node
    half = np.diff(edges)[:, None] / 2
    values = _laguerre_functions(dim, df, edges[:-1, None] + half * (nodes + 1)) * half
    panels = values @ weights
    below = values @ running + (np.cumsum(panels, axis=1) - panels)[:, :, None]
    ordered = below.reshape(dim, -1) @ (values * weights).reshape(dim, -1).T
    matrix = np.zeros((dim + dim % 2,) * 2)
    matrix[:dim, :dim], matrix[:dim, dim:] = ordered, panels.sum(axis=1, keepdims=True)
    return float(np.linalg.slogdet(matrix - matrix.T).logabsdet) / 2


def exceed(dim: int, df: float, threshold: float) -> tuple[float, float]:
    """The chances that the least, and that the greatest, eigenvalue is above the threshold."""
    reach, cut = math.sqrt(dim) + _MARGIN, math.sqrt(threshold)
    low, high = max(math.sqrt(df) - reach, 0.0), math.sqrt(df) + reach
    if not low < cut < high:
        return (1.0, 1.0) if cut <= low else (0.0, 0.0)
    edges = np.linspace(low, high, dim + 25)
    if low == 0:  # a fractional power is singular there
        edges = np.union1d(edges, edges[1] * 0.25 ** np.arange(1, 20))
    edges = np.union1d(edges, [cut])
    whole, above, below = (
        _log_pfaffian(dim, df, e) for e in (edges, edges[edges >= cut], edges[edges <= cut])
    )
    return math.exp(min(above - whole, 0.0)), abs(math.expm1(min(below - whole, 0.0)))

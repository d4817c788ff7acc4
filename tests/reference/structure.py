"""Slow, plain formulas for structured problems: dense Gauss rules, graded at every feature, in logs."""

import itertools
import math

import numpy as np
from scipy import special

LOG_ROOT = 0.5 * math.log(2 * math.pi)


def gauss(edges, count=16):
    """Nodes and log weights of Gauss rules between the edges."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    edges = np.unique(edges)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + nodes)).ravel(), np.log(half * weights).ravel()


def graded(points, lower, upper, finest=1e-9, step=0.5):
    """Edges a step apart at most, closing in on each point."""
    offsets = step * 2.0 ** -np.arange(math.log2(step / finest))
    points = np.asarray(points, float)
    near = points[np.isfinite(points), None] + np.r_[0, offsets, -offsets]
    even = np.linspace(lower, upper, 2 + int((upper - lower) / step))
    return np.clip(np.r_[near.ravel(), even], lower, upper)


@np.errstate(all="ignore")
def log_mass(lower, upper, width=None):
    lower, upper = np.broadcast_arrays(lower, upper)
    width = upper - lower if width is None else width
    near, far = np.maximum(lower, -upper), np.maximum(upper, -lower)
    first = special.log_ndtr(-near)
    wide = first + np.log1p(-np.exp(np.minimum(special.log_ndtr(-far) - first, 0)))
    narrow = width * (1 + np.abs(near)) < 0.3
    if not narrow.any():
        return wide
    mean = 0
    for node, weight in zip(*np.polynomial.legendre.leggauss(6), strict=True):
        offset = width * (1 + node) / 2
        mean = mean + weight / 2 * np.exp(-offset * (near + offset / 2))
    return np.where(narrow, np.log(np.maximum(width, 0) * mean) - near * near / 2 - LOG_ROOT, wide)


@np.errstate(all="ignore")
def log_tails(lower, upper):
    return np.minimum(np.logaddexp(special.log_ndtr(lower), special.log_ndtr(-upper)), 0)


def log_any(lower, upper):
    """That some independent variable, along the last axis, is outside: by the first one that is."""
    inside = log_mass(lower, upper)
    before = np.concatenate([np.zeros_like(inside[..., :1]), np.cumsum(inside, axis=-1)[..., :-1]], axis=-1)
    return special.logsumexp(before + log_tails(lower, upper), axis=-1)


def log_integral(log_function, points, lower, upper, finest=1e-9, step=0.5):
    """A second pass is graded at the peak of the first as well."""
    for _ in range(2):
        nodes, log_weights = gauss(graded(points, lower, upper, finest, step))
        logs = log_function(nodes)
        points = np.r_[points, nodes[np.argmax(logs)]]
    return float(special.logsumexp(logs + log_weights))


def one_factor(loadings, lower, upper, complement=False, width=None, reach=60):
    loadings, lower, upper = (np.asarray(a, float) for a in (loadings, lower, upper))
    sd = np.sqrt((1 - loadings) * (1 + loadings))
    width = upper - lower if width is None else width

    def log_function(z):
        low, high = (lower - loadings * z[:, None]) / sd, (upper - loadings * z[:, None]) / sd
        given = log_any(low, high) if complement else log_mass(low, high, width / sd).sum(axis=1)
        return given - z * z / 2 - LOG_ROOT

    steep = sd < 0.4
    points = np.r_[lower[steep] / loadings[steep], upper[steep] / loadings[steep]]
    return log_integral(log_function, points, -reach, reach, min(sd.min() / 4, 0.05))


def over_scale(log_normal, df, lowest=-12.0, highest=4.0, step=0.4):
    """The mean of exp(log_normal(s)) over the t's scale. Below exp(lowest) it is taken as constant."""
    half = df / 2
    logs, log_weights = gauss(np.linspace(lowest, highest, 2 + int((highest - lowest) / step)), 12)
    log_weights += (
        math.log(2) + half * math.log(half) - math.lgamma(half) + df * logs - half * np.exp(2 * logs)
    )
    terms = [weight + log_normal(math.exp(u)) for u, weight in zip(logs, log_weights, strict=True)]
    below = special.gammainc(half, half * math.exp(2 * lowest))
    if below:
        terms.append(math.log(below) + log_normal(math.exp(lowest)))
    return float(special.logsumexp(terms))


def markov(steps, lower, upper, complement=False, reach=12.0):
    """The forward density on dense grids."""
    sds = np.sqrt(1 - np.square(steps))
    step = min(0.5, 2 * sds.min())
    escapes, before = [float(log_tails(lower[0], upper[0]))], None
    for i, (low, high) in enumerate(zip(lower, upper, strict=True)):
        edges = graded([low, high], max(low, -reach), min(high, reach), step / 64, step)
        nodes, log_weights = gauss(edges, 12)
        if before is None:
            density = -nodes * nodes / 2 - LOG_ROOT
        else:
            means, masses = steps[i - 1] * before[0], before[1]
            kernel = -(((nodes[:, None] - means) / sds[i - 1]) ** 2) / 2 - LOG_ROOT - math.log(sds[i - 1])
            density = special.logsumexp(kernel + masses, axis=1)
            escapes.append(
                special.logsumexp(masses + log_tails((low - means) / sds[i - 1], (high - means) / sds[i - 1]))
            )
        before = nodes, density + log_weights
    return float(special.logsumexp(escapes if complement else before[1]))


def tridiagonal_three(band, lower, upper, complement=False, reach=12.0):
    """The first and last of three variables are independent, and the middle one is normal given them."""
    sd = math.sqrt(1 - band[0] ** 2 - band[1] ** 2)
    step = min(0.5, 2 * sd)
    (x, x_weights), (y, y_weights) = (
        gauss(graded([lower[i], upper[i]], max(lower[i], -reach), min(upper[i], reach), step / 64, step), 12)
        for i in (0, 2)
    )
    means = band[0] * x[:, None] + band[1] * y
    low, high = (lower[1] - means) / sd, (upper[1] - means) / sd
    given = log_tails(low, high) if complement else log_mass(low, high, (upper[1] - lower[1]) / sd)
    total = special.logsumexp(given + (x_weights - x * x / 2)[:, None] + y_weights - y * y / 2) - 2 * LOG_ROOT
    return float(
        np.logaddexp(total, log_any(np.take(lower, [0, 2]), np.take(upper, [0, 2]))) if complement else total
    )


def zigzag(count):
    """Euler's number of alternating orders of `count` things, by the boustrophedon."""
    row = [1]
    for _ in range(count):
        row = [0, *itertools.accumulate(reversed(row))]
    return row[-1]


def normal_range(groups, span, complement=False):
    """For the complement: the first of the others that lies more than `span` above the least."""

    def log_function(z):
        within, above = log_mass(z, z + span, span), special.log_ndtr(-z)
        given = (groups - 1) * within
        if complement:
            first = np.arange(groups - 1)[:, None]
            given = special.log_ndtr(-z - span) + special.logsumexp(
                first * within + (groups - 2 - first) * above, axis=0
            )
        return math.log(groups) + given - z * z / 2 - LOG_ROOT

    centre = -min(span / 2, 3) if not complement else -span / 2
    return log_integral(log_function, [], centre - 12, centre + 12, 0.05, 0.25)


@np.errstate(all="ignore")
def polygon(matrix, bounds, df=math.inf, complement=False):
    """matrix W <= bounds for a spherical W, by the mass on each ray, between the angles of all crossings."""
    matrix, bounds = np.asarray(matrix, float), np.asarray(bounds, float)
    facing = np.arctan2(matrix[:, 1], matrix[:, 0])
    angles = [*facing, *(facing + np.pi / 2), *(facing - np.pi / 2), *(facing + np.pi)]
    for pair in map(list, itertools.combinations(range(len(bounds)), 2)):
        if abs(np.linalg.det(matrix[pair])) > 1e-14:
            corner = np.linalg.solve(matrix[pair], bounds[pair])
            angles.append(math.atan2(corner[1], corner[0]))
    theta, log_weights = gauss(graded(np.mod(angles, 2 * np.pi), 0, 2 * np.pi, 1e-7, 0.05))
    along = np.column_stack([np.cos(theta), np.sin(theta)]) @ matrix.T
    near = np.where(along < 0, bounds / along, 0).max(axis=1, initial=0)
    far = np.maximum(near, np.where(along > 0, bounds / along, np.inf).min(axis=1))
    near, far = (-r * r / 2 if df == math.inf else -df / 2 * np.log1p(r * r / df) for r in (near, far))
    logs = np.logaddexp(far, np.log(-np.expm1(near))) if complement else near + np.log(-np.expm1(far - near))
    return float(special.logsumexp(np.where(np.isnan(logs), -np.inf, logs) + log_weights)) - 2 * LOG_ROOT

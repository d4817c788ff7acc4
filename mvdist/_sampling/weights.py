"""Importance weights: their mean, how many points they are worth, and resampling by them."""

import math

import numpy as np

from mvdist._arrays import Floats, Indices


def log_mean(log_weights: Floats) -> float:
    top = log_weights.max()
    return float(top + np.log(np.exp(log_weights - top).mean())) if top > -np.inf else -math.inf


def effective_size(log_weights: Floats) -> float:
    if not (top := log_weights.max()) > -np.inf:
        return 0.0
    weights = np.exp(log_weights - top)
    return float(weights.sum() ** 2 / np.square(weights).sum())


def systematic(weights: Floats, count: int, rng: np.random.Generator) -> Indices:
    """Resample so many, each about as often as its weight says."""
    sums = np.cumsum(weights)
    return np.asarray(np.searchsorted(sums[:-1], (np.arange(count) + rng.random()) / count * sums[-1]))

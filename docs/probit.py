"""Fit a multivariate probit by maximum likelihood: outcome j is 1 where x @ slopes[:, j] + e[j] > 0."""

import numpy as np
from scipy import optimize

from mvdist import Box, mvnormal


def true_parameters(outcomes):
    rng = np.random.default_rng(1)
    root = rng.normal(size=(outcomes, 2 * outcomes)) + 0.6
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    return rng.uniform(-0.8, 0.8, (2, outcomes)), root @ root.T


def simulate(slopes, corr, rows):
    x = np.column_stack([np.ones(rows), np.random.default_rng(2).normal(size=rows)])
    return x, mvnormal(x @ slopes, corr).rvs(rng=3) > 0


def fit(x, y):
    rows, outcomes = y.shape
    observed = Box(np.where(y, 0, -np.inf), np.where(y, np.inf, 0))
    below = np.tril_indices(outcomes, -1)

    def unpack(theta):
        """The correlation is R Rᵀ, where R is triangular with rows of length 1."""
        root = np.eye(outcomes)
        root[below] = theta[: len(below[0])]
        length = np.linalg.norm(root, axis=1, keepdims=True)
        return theta[len(below[0]) :].reshape(-1, outcomes), root / length, length

    def loss(theta):
        slopes, root, length = unpack(theta)
        found = mvnormal(x @ slopes, root @ root.T).gradient(observed)
        by_root = 2 * found.cov.sum(axis=0) @ root
        by_root = (by_root - root * (by_root * root).sum(axis=1, keepdims=True)) / length
        return -found.log_value.mean(), -np.r_[by_root[below], (x.T @ found.mean).ravel()] / rows

    start = np.zeros(len(below[0]) + x.shape[1] * outcomes)
    slopes, root, _ = unpack(optimize.minimize(loss, start, jac=True, method="L-BFGS-B").x)
    return slopes, root @ root.T


if __name__ == "__main__":
    slopes, corr = true_parameters(5)
    found_slopes, found_corr = fit(*simulate(slopes, corr, 2000))
    with np.printoptions(precision=2, suppress=True):
        print(f"slopes, true and fitted:\n{slopes}\n{found_slopes}")
        print(f"correlations, true and fitted:\n{corr}\n{found_corr}")

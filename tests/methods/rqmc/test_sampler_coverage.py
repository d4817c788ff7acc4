"""The 99% bound of each sampler but the plain lattice, on problems that are not factor models."""

import itertools
import math

import numpy as np
import pytest
from scipy import special

from methods import kit
from mvdist import Box, Ellipsoid, Polytope, mvnormal, mvt
from reference import rays, structure

RUNS, MOST_MISSES = 300, 8  # 9 misses in 300 happen by chance once in 280


@pytest.fixture(autouse=True)
def without_the_first_exit(monkeypatch):
    """It has tests of its own, and would win most of these races."""
    kit.withdraw_rival(monkeypatch, "first exit")


def chain(reach, complement=False):
    steps, lower, upper = [0.9, 0.7, -0.8, 0.5, 0.85], [-reach] * 6, reach * np.linspace(0.9, 1.2, 6)
    truth = structure.markov(steps, lower, upper, complement)
    return mvnormal(cov=kit.markov_matrix(steps)), Box(lower, upper), truth


def one_order_of_five():
    """A narrow cone, which most directions miss. Every order is as likely."""
    return mvt(np.zeros(5), df=4), Polytope(np.diff(np.eye(5), axis=0), 0), -math.log(120)


def ellipsoid_apart():
    axes, center = [2, 1.5, 1], [0, 2, 1]
    truth = rays.ellipsoid(axes, center, 7, terms=150)
    return mvt(np.zeros(3), df=7), Ellipsoid.from_axes(axes, center), math.log(truth)


def wide_range():
    faces = [a - b for a, b in itertools.combinations(np.eye(6), 2)]
    return mvnormal(np.zeros(6)), Polytope(faces, 6, lower=-6), structure.normal_range(6, 6, complement=True)


def t_polygon():
    angles = np.array([0.1, 0.4, 1.9, 2.9, 3.1, 4.4, 5.6])
    faces, bounds = np.c_[np.cos(angles), np.sin(angles)], np.linspace(9, 12, 7)
    return mvt(np.zeros(2), df=5), Polytope(faces, bounds), structure.polygon(faces, bounds, 5, True)


def chain_and_factor(step, limit):
    """A common factor leaves a weak Markov chain, so the fitted factors never make the rest diagonal."""
    steps, loadings = [step] * 7, np.linspace(0.9, 1.6, 8)
    upper = limit * np.hypot(1, loadings)
    factor = np.arange(-6, 6.1, 0.3)
    given = [
        structure.markov(steps, [-math.inf] * 8, np.maximum(upper - loadings * x, -7), reach=8)
        for x in factor
    ]
    truth = special.logsumexp(given + special.log_softmax(-(factor**2) / 2))
    return mvnormal(cov=kit.markov_matrix(steps) + np.outer(loadings, loadings)), Box(upper=upper), truth


def check(problem, detail, **options):
    law, region, log_truth = problem
    results = [law.integrate(region, rng=seed, workers=1, **options) for seed in range(RUNS)]
    assert sum(detail in result.detail for result in results) > 0.9 * RUNS
    assert all(result.converged for result in results)
    shares = np.array([abs(result.value - math.exp(log_truth)) / result.error for result in results])
    assert (shares > 1).sum() <= MOST_MISSES
    assert shares.max() > 0.1  # or the bound would be idle


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "detail", "rtol"),
    [("directions", "chords", 5e-3), ("binning", "binned", 5e-3), ("crude", "pseudo-random", 5e-2)],
)
@pytest.mark.parametrize("problem", [lambda: chain(1.5), one_order_of_five, ellipsoid_apart])
def test_somervilles_methods(problem, method, detail, rtol):
    check(problem(), detail, method=method, rtol=4 * rtol if problem is one_order_of_five else rtol)


@pytest.mark.slow
@pytest.mark.parametrize("problem", [lambda: chain(4, True), lambda: chain(9, True), wide_range, t_polygon])
def test_the_union(problem):
    check(problem(), "union", method="lattice", complement=True, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("step", "limit"), [(0.02, 1), (0.05, 1)])
def test_common_factors(step, limit):
    check(chain_and_factor(step, limit), "common factors", method="lattice", atol=2e-5)

"""A Markov chain as the control for a matrix near it: here a chain plus a faint common factor."""

import math

import numpy as np
import pytest
from scipy import special

from methods import kit
from mvdist import Box, mvnormal, mvt
from reference import structure

RNG = np.random.default_rng(5)
STEPS = RNG.uniform(0.6, 0.9, 15) * RNG.choice([-1, 1, 1], 15)
LOADINGS = RNG.uniform(-0.04, 0.04, 16)
LOWER, UPPER = np.where(RNG.random(16) < 0.5, -np.inf, -1.6), RNG.uniform(0.8, 2, 16)
SHUFFLE = RNG.permutation(16)
MATRIX = (kit.markov_matrix(STEPS) + np.outer(LOADINGS, LOADINGS))[np.ix_(SHUFFLE, SHUFFLE)]
BOX = Box(LOWER[SHUFFLE], UPPER[SHUFFLE])


def inside():
    nodes, weights = special.roots_hermitenorm(4)
    given = [structure.markov(STEPS, LOWER - LOADINGS * x, UPPER - LOADINGS * x, reach=8) for x in nodes]
    return np.exp(given) @ weights / weights.sum()


@pytest.mark.slow
@pytest.mark.parametrize("complement", [False, True])
def test_the_bound_covers(complement):
    law, truth = mvnormal(cov=MATRIX), 1 - inside() if complement else inside()
    results = [law.integrate(BOX, atol=1e-6, complement=complement, rng=seed) for seed in range(100)]
    assert all(result.detail == "difference from a chain" and result.converged for result in results)
    shares = np.array([(result.value - truth) / result.error for result in results])
    assert (np.abs(shares) > 1).sum() <= 4  # 5 misses in 100 happen by chance once in 290
    assert abs(shares.mean()) < 0.15


def test_a_noncentral_t_agrees_with_the_plain_lattice():
    law = mvt(shape=MATRIX, df=5, noncentrality=np.linspace(-0.5, 0.5, 16))
    result, plain = law.integrate(BOX, atol=1e-6), law.integrate(BOX, method="lattice", n_points=2**14)
    assert result.detail == "difference from a chain"
    assert abs(result.value - plain.value) <= math.hypot(result.error, plain.error) < 5e-5


def test_a_row_has_the_same_bits_in_any_batch_and_with_any_workers():
    matrices = np.array([MATRIX, 0.9 * MATRIX + 0.1, MATRIX.round(4)])
    alone = [mvnormal(cov=matrix).integrate(BOX, atol=3e-6, workers=1) for matrix in matrices]
    assert ["chain" in result.detail for result in alone] == [True, False, True]
    for workers in (1, kit.pickling_map):
        batch = mvnormal(cov=matrices).integrate(BOX, atol=3e-6, workers=workers)
        assert batch.value.tolist() == [result.value for result in alone]

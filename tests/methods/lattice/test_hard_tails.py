"""The 99% bound where the mass lies far from most points. MVDIST_LONG=1 sweeps many more problems."""

import math
import os

import numpy as np
import pytest

from reference import hard_tails
from reference.hard_tails import near_chain, near_factor, padded_box

pytestmark = pytest.mark.usefixtures("past_holonomic_reach")

LONG = os.environ.get("MVDIST_LONG") == "1"
TOLERANCES = [{"rtol": 1e-2}, {"atol": 1e-3}, {"rtol": 3e-2}, {"rtol": 0.1}]
REFERENCE_ERROR = 1e-6


def shares(known, seeds, **options):
    """Each run's true error over its bound. The bound must be under the value, whatever `atol` allows."""
    results = [known.law.integrate(known.region, rng=seed, workers=1, **options) for seed in range(seeds)]
    assert all(result.converged and result.rel_error < 1 for result in results)
    return np.array(
        [math.expm1(known.log_p - r.log_value) / (r.rel_error + REFERENCE_ERROR) for r in results]
    )


def noncentral(df, upper, shift):
    return near_factor(0.7, -np.inf, np.array(upper), df, np.array(shift))


FOUND = {
    "redundant faces": (lambda: padded_box(1, 3, 200, df=30, shift=0.3), {"atol": 1e-8}),
    "nearly repeated faces": (lambda: padded_box(2, 4, 40, spread=1e-7), {"atol": 1e-7}),
    "limits that cancel in float32": (
        lambda: padded_box(188, 3, 40, thinnest=1e-5, spread=1e-7, shift=1, far=4),
        {},
    ),
    "sites fitted at the wrong S": (
        lambda: padded_box(111, 4, 200, spread=0.1, df=1, shift=1, far=0.3),
        {"atol": 1e-3},
    ),
    "sites that have not settled": (
        lambda: padded_box(110, 7, 200, thinnest=1e-5, spread=1e-3, df=30, far=4),
        {"rtol": 1e-2},
    ),
    "noncentral t(10)": (
        lambda: noncentral(10, [-4, 4.4, -0.4, -1.2, -4.8, -2.8], [-5.1, 0.8, -2.4, 6.6, -5.4, -1.2]),
        {},
    ),
    "noncentral t(1)": (
        lambda: noncentral(1, [0.3, -0.8, -0.3, -0.2, 0.6, -1.4], [4.4, -2.7, -2, -1.9, 1.4, -2.8]),
        {"rtol": 1e-2},
    ),
    "250 dimensions": (lambda: near_chain(-0.9, 250, -np.inf, 0.66), {"atol": 1e-3}),
}


@pytest.mark.parametrize("name", FOUND)
def test_problems_on_which_a_bound_has_failed(name):
    problem, options = FOUND[name]
    assert (abs(shares(problem(), 30, **options)) > 1).sum() <= 2  # 3 happen by chance once in 300


def test_weights_that_turn_out_heavy_after_the_first_round():
    problem = padded_box(480, 3, 40, spread=0.1, df=4, far=4)
    assert (abs(shares(problem, 20, rtol=1e-2)) > 1).sum() <= 1


@pytest.mark.parametrize("max_evals", [None, 2**14])
def test_a_thin_polytope_is_unmoved_by_its_padding(max_evals):
    bare, padded = padded_box(5, 3, 0), padded_box(5, 3, 200)
    result = padded.law.integrate(padded.region, atol=1e-6, max_evals=max_evals)
    assert result.log_value == pytest.approx(bare.log_p, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "count", "long_count"),
    [
        (hard_tails.any_padded_box, 24, 500),
        (hard_tails.any_noncentral, 2, 150),
        (hard_tails.any_long_chain, 3, 50),
    ],
)
def test_generated_problems(problem, count, long_count):
    found = np.concatenate(
        [
            shares(problem(k), 20 if LONG else 5, **TOLERANCES[k % len(TOLERANCES)])
            for k in range(long_count if LONG else count)
        ]
    )
    assert (abs(found) > 1).sum() <= 1 + 0.01 * len(found)
    assert 0.05 < abs(found).max() < 2.5

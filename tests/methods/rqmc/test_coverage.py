"""Result.error is a 99% bound, stopping rule included."""

import numpy as np
import pytest

from methods.holonomic_kit import dense_matrix
from mvdist import Box, mvt
from reference.factor_model import Model

inf = np.inf
CASES = {
    "body": (Model.draw(1, 7, upper=1.2), {"atol": 1e-4}),
    "low": (Model.draw(2, 4, -1, 2), {"atol": 1e-6}),
    "strong": (Model.draw(3, 8, upper=0.5, strength=0.97), {"atol": 5e-4}),
    "t": (Model.draw(4, 7, -2, 2, factors=1, df=3), {"atol": 3e-4}),
    "tail": (Model.draw(5, 8, lower=3), {"rtol": 3e-3}),
    "t tail": (Model.draw(6, 6, lower=5, factors=1, df=4), {"rtol": 3e-3}),
    "complement": (Model.draw(7, 6, -5, 5), {"rtol": 3e-3, "complement": True}),
    "t complement": (Model.draw(8, 6, upper=8, factors=1, df=9), {"rtol": 3e-3, "complement": True}),
}


DENSE_CASES = {  # the dimension, df, the limits and the options
    "body": (12, inf, Box(upper=1), {"atol": 3e-4}),
    "two-sided": (9, inf, Box(-2, 2.5), {"atol": 3e-4}),
    "t": (8, 5, Box(upper=1.5), {"atol": 3e-4}),
    "tail": (10, inf, Box(1.5), {"rtol": 3e-3}),
    "complement": (12, inf, Box(upper=4), {"rtol": 3e-3, "complement": True}),
}


def assert_misses_are_rare_and_the_bound_is_not_idle(results, log_truths):
    shares = abs(np.expm1([result.log_value for result in results] - np.array(log_truths)))
    shares /= [result.rel_error for result in results]
    assert len(shares) == 300
    assert (shares > 1).sum() <= 8  # 9 misses in 300 happen by chance once in 280
    assert shares.max() > 0.1


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_under_common_factors(name):
    model, options = CASES[name]
    law, box, truth = model.law, model.box, model.log_probability(options.get("complement", False))
    results = [law.integrate(box, method="lattice", rng=seed, **options) for seed in range(300)]
    assert_misses_are_rare_and_the_bound_is_not_idle(results, truth)


@pytest.mark.slow
@pytest.mark.parametrize("name", DENSE_CASES)
def test_under_matrices_with_no_structure(name):
    """Thirty matrices get ten runs each, with the holonomic method as their truth."""
    (dim, df, box, options), results, truths = DENSE_CASES[name], [], []
    for matrix in range(30):
        law = mvt(shape=dense_matrix(np.random.default_rng(matrix), dim), df=df)
        exact = law.integrate(box, method="holonomic", rtol=1e-6, complement="complement" in options)
        truths += [exact.log_value] * 10
        results += [
            law.integrate(box, method="lattice", rng=10 * matrix + run, **options) for run in range(10)
        ]
    assert_misses_are_rare_and_the_bound_is_not_idle(results, truths)

import pickle

import numpy as np
import pytest
from scipy import optimize, special, stats

from mvdist import AccuracyWarning
from mvdist.inference import polychoric

CELLS = [[i, j] for i in range(3) for j in range(3)]


def latent(rows, seed, rho=0.6):
    return np.random.default_rng(seed).multivariate_normal(np.zeros(3), rho + (1 - rho) * np.eye(3), rows)


def test_olssons_table():
    found = pickle.loads(pickle.dumps(polychoric(CELLS, weights=[13, 6, 0, 69, 113, 22, 41, 132, 104])))
    assert found.correlation[0, 1] == pytest.approx(0.4914, abs=5e-5)
    np.testing.assert_allclose(found.cuts[0], special.ndtri([19 / 500, 223 / 500]))


@pytest.mark.parametrize("same", [1, 30, 50, 99, 99.99])
def test_even_margins_give_the_cosine(same):
    found = polychoric([[0, 0], [0, 1], [1, 0], [1, 1]], weights=[same, 100 - same, 100 - same, same])
    assert found.correlation[0, 1] == pytest.approx(-np.cos(np.pi * same / 100), abs=1e-7)


def test_each_pair_by_the_kinds_of_its_columns():
    x = latent(300, 0)
    data = np.column_stack([5 + 3 * x[:, 0], x[:, 1], x[:, 2] > 0.3])
    found, z, cut = polychoric(data, ordinal=[2]), stats.zscore(x[:, 0]), special.ndtri(1 - data[:, 2].mean())
    assert found.correlation[0, 1] == pytest.approx(np.corrcoef(x.T)[0, 1])

    def loss(rho):
        return -special.log_ndtr((2 * data[:, 2] - 1) * (rho * z - cut) / np.sqrt(1 - rho**2)).sum()

    assert found.correlation[2, 0] == pytest.approx(optimize.minimize_scalar(loss, bounds=(0, 1)).x, abs=1e-5)


@pytest.mark.slow
def test_the_standard_errors_match_the_spread():
    results = []
    for seed in range(80):
        x = latent(200, seed)
        data = np.column_stack([x[:, 0], x[:, 1] > 0.2, np.digitize(x[:, 2], [-1, 0])])
        data[::5, 1] = np.nan
        results.append(polychoric(data, ordinal=[1, 2]))
    scores = np.array(
        [((each.correlation - 0.6) / (each.std_error + np.eye(3)))[np.triu_indices(3, 1)] for each in results]
    )
    np.testing.assert_allclose(scores.std(), 1, atol=0.15)


def test_an_empty_cell_and_columns_that_never_meet_warn():
    with pytest.warns(AccuracyWarning, match="boundary.*column 0 and column 1"):
        assert polychoric([[0, 1], [1, 1], [1, 0]], weights=[20, 10, 30]).correlation[0, 1] == -1
    with pytest.warns(AccuracyWarning, match="not identified"):
        assert np.isnan(polychoric([[0, np.nan], [1, np.nan], [np.nan, 0], [np.nan, 1]]).correlation[0, 1])
    with pytest.raises(ValueError, match="column 'b' is constant"):
        polychoric({"a": [0, 1], "b": [1, 1]})

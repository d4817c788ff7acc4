"""The excursion function, against closed forms and simulated fields."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import spatial, special, stats

from mvdist import mvnormal, mvt
from mvdist._forms.implicit.low_rank import FactorModel
from mvdist._forms.implicit.operator import Operator
from mvdist.covariance import LowRank, Precision, Vecchia
from mvdist.inference import excursion
from reference import autoregression


@pytest.mark.parametrize("above", [True, False])
def test_independent_sites_multiply_in_order_of_their_chances(above):
    mean, sd, level = np.array([3.0, 1, 30, 5, -1, 20]), np.array([4, 0.5, 1, 2, 1, 1]), np.arange(6) / 4
    z = (mean - level) / sd * (1 if above else -1)
    logs = np.array([stats.norm.logcdf(z[z >= own]).sum() for own in z])
    law = mvnormal(mean, sd**2)
    assert_allclose(excursion(law, level, above=above), np.exp(logs), 1e-9, 1e-280)
    assert_allclose(excursion(law, level, above=above, complement=True), -np.expm1(logs), 1e-9)


def test_equal_sites_enter_together():
    assert_allclose(excursion(mvnormal(cov=np.eye(7) + 1), 0), np.full(7, 1 / 8))


def test_constants_and_infinite_levels():
    law = mvnormal([1, 0, 0, -1, 0, 0], [0, 0, 1, 0, 1, 1])
    assert_allclose(excursion(law, [0, 0, 0, 0, np.inf, -np.inf]), [1, 0, 0.5, 0, 0, 1])
    assert_allclose(excursion(mvnormal([50, 60]), 0, atol=1e-3), [1, 1])


def test_a_noncentral_t_is_ordered_by_its_own_marginals():
    law = mvt([1.5, 0], df=2, noncentrality=[0, 1.4])
    assert stats.nct.sf(0, 2, 1.4) > stats.t.sf(-1.5, 2)
    assert excursion(law, 0)[1] == pytest.approx(stats.nct.sf(0, 2, 1.4))


@pytest.mark.parametrize("above", [True, False])
def test_a_noncentral_t_with_constant_sites(above):
    """The second site is 1 and the last is 0. The third is 2 - 1 / S, and the first (Z + 0.5) / S."""
    sign = 1 if above else -1
    law = mvt(sign * np.array([0, 1, 2, 0]), [1, 0, 0, 0], 5, noncentrality=sign * np.array([0.5, 0, -1, 0]))
    holds = stats.chi2.sf(5 / 4, 5)
    assert_allclose(excursion(law, 0, above=above), [holds * stats.norm.cdf(0.5), 1, holds, 0], atol=1e-4)


def test_the_level_is_matched_to_labels():
    found = excursion(mvnormal(pd.Series([0.0, 5.0], ["a", "b"])), {"b": 5, "a": -np.inf})
    assert_allclose(found, [1, 0.5])


@pytest.mark.slow
@pytest.mark.parametrize("df", [np.inf, 7])
def test_the_sets_of_a_field_have_their_coverage(df):
    rng, count = np.random.default_rng(0), 40_000
    sites = rng.random((300, 2))
    distances = spatial.distance.cdist(sites, sites) / 0.15
    cov, mean = (1 + distances) * np.exp(-distances), 5 * np.sin(4 * sites[:, 0]) + 3 * sites[:, 1]
    found = excursion(mvt(mean, cov, df), 1)
    fields = stats.multivariate_t(mean, cov, min(df, 1e12)).rvs(count, random_state=rng)
    for level in 0.99, 0.95, 0.5, 0.1:
        chosen = found >= level
        claimed, held = found[chosen].min(), (fields[:, chosen] > 1).all(axis=1).mean()
        assert claimed < level + 0.03
        assert abs(held - claimed) < 2e-3 + 3 * np.sqrt(level * (1 - level) / count)


@pytest.mark.parametrize("kind", ["Precision", pytest.param("Vecchia", marks=pytest.mark.slow), "LowRank"])
def test_only_the_sites_in_doubt_are_written_out(kind, monkeypatch):
    """Under the first two, neighbours have a correlation of 0.5, and those in doubt lie 30 sites apart."""
    dim, sizes, owner = 26_000, [], FactorModel if kind == "LowRank" else Operator
    places, mean = np.arange(1, 401) * 30, np.full(dim, -9.0)
    mean[places], mean[places + 15] = np.linspace(4.5, 1, 400), 9
    factors, weights = np.zeros(1), np.ones(1)
    if kind == "Precision":
        cov = Precision(autoregression.precision(dim, [0.5]))
    elif kind == "Vecchia":
        cov = Vecchia(np.arange(dim)[:, None], lambda a, b: 0.5 ** abs(a - b.swapaxes(-1, -2)), 5)
    else:
        cov, factors = LowRank(np.full((dim, 2), 0.3), 1.0), np.linspace(-7, 7, 57)
        weights, factors = stats.norm.pdf(factors) / 4, factors * 0.18**0.5
    law = mvnormal(mean, cov)
    sd = law.marginal([300]).cov.item() ** 0.5 if kind == "Precision" else 1
    written = owner.block
    monkeypatch.setattr(owner, "block", lambda self, kept: sizes.append(len(kept)) or written(self, kept))
    found = excursion(law, 0)
    truth = weights @ special.ndtr((mean[places] + factors[:, None]) / sd).cumprod(axis=1)
    assert_allclose(found[places], truth, atol=2e-3)
    assert_allclose(np.delete(found, places), np.delete(mean, places) > 0, atol=2e-3)
    assert 0 < max(sizes) < 1000


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"distribution": stats.norm()}, TypeError, "an mvnormal or an mvt"),
        ({"distribution": mvnormal(np.zeros((2, 3)))}, ValueError, "one law"),
        ({"level": [0, 1]}, ValueError, "each of the 3 sites"),
        ({"level": [0, np.nan, 1]}, ValueError, r"NaN; found one at index \[1\]"),
        ({"above": "below"}, TypeError, "True or False"),
        ({"alpha": 0.05}, TypeError, "unknown option"),
    ],
)
def test_bad_input(arguments, error, message):
    with pytest.raises(error, match=message):
        excursion(**{"distribution": mvnormal(np.zeros(3)), "level": 0} | arguments)

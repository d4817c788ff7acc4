"""Draws, moments and densities of laws that are truncated to unions, differences, counts and polygons."""

import math

import numpy as np
import pytest
from scipy import integrate, sparse, special, stats

from mvdist import AccuracyWarning, Box, Ellipsoid, Polygon, Polytope, mvnormal, mvt
from mvdist.covariance import Precision, Vecchia
from reference import events

INF = math.inf
SHAPE = np.array([[1, 0.5, 0.2], [0.5, 2, -0.3], [0.2, -0.3, 1.5]])
CASES = {
    "two boxes": (mvt([0, 1, 0], SHAPE, 9), Box(lower=0.5) | Box([-INF, -1, -INF], [0.7, 0, INF])),
    "hollow box": (mvnormal([1, 0, 0], SHAPE), Box(-1.5, 1.5) - Ellipsoid.ball(1.4)),
    "count": (mvt(shape=0.3 ** abs(np.arange(8) - np.arange(8)[:, None]), df=12), Box(1).at_least(4)),
    "polygon": (mvnormal([2, 1], SHAPE[:2, :2]), Polygon(events.star(np.random.default_rng(0), 9))),
    "noncentral": (mvt(shape=SHAPE, df=12, noncentrality=[1, 0, -1]), ~Ellipsoid.ball(3) & Box(upper=2)),
    "a constant": (mvnormal([0, 0, 3], [1, 2, 0]), Box(lower=1) | Box(upper=[-1, INF, 3])),
}


@pytest.mark.parametrize(("law", "region"), CASES.values(), ids=CASES)
def test_draws_and_moments_match_plain_draws_that_fell_inside(law, region):
    plain = law.rvs(300_000, rng=0)
    plain, truncated = plain[region.contains(plain)], law.truncate(region)
    moments, draws = truncated.moments(rtol=0.03), truncated.rvs(3000, rng=1)
    squares, noise = (plain - plain.mean(axis=0)) ** 2, 4 / math.sqrt(len(plain))
    assert np.all(abs(moments.mean - plain.mean(axis=0)) <= noise * plain.std(axis=0) + moments.mean_error)
    assert np.all(
        abs(moments.cov.diagonal() - squares.mean(axis=0))
        <= noise * squares.std(axis=0) + moments.cov_error.diagonal()
    )
    along = np.cos(np.arange(law.dim))
    assert region.contains(draws).all()
    assert stats.ks_2samp(draws @ along, plain @ along).pvalue > 1e-3
    np.testing.assert_array_equal(truncated.rvs(3000, rng=1), draws)


def test_a_rare_union_is_drawn_in_proportion_and_has_exact_moments():
    law = mvnormal([0, 0]).truncate(Box([8, -INF]) | Box(upper=[INF, -8.1]))
    first, second = special.ndtr([-8, -8.1])
    assert (law.rvs(20_000, rng=0)[:, 0] >= 8).mean() == pytest.approx(first / (first + second), abs=0.012)
    assert law.mean() == pytest.approx(stats.norm.pdf([8, 8.1]) * [1, -1] / (first + second), 1e-9)
    assert law.logpdf([9, 0]) == pytest.approx(stats.norm.logpdf([9, 0]).sum() - math.log(first + second))
    assert law.cdf([0, INF]) == pytest.approx(second / 2 / (first + second), 1e-9)


def test_overlapping_covers_do_not_count_their_common_part_twice():
    """Two balls far out, one within the other."""
    law = mvnormal(np.zeros(3)).truncate(Ellipsoid.ball(2, [8, 0, 0]) | Ellipsoid.ball(1.8, [8, 0, 0]))
    share = events.capped_ball(3, 8, 1.8) / events.capped_ball(3, 8, 2)
    inner = np.linalg.norm(law.rvs(10_000, rng=0) - [8, 0, 0], axis=1) < 1.8
    assert inner.mean() == pytest.approx(share, abs=0.015)


def test_a_rare_count_falls_back_on_a_chain_and_says_so():
    law, chance = mvnormal(np.zeros(40)).truncate(Box(3).at_least(8)), special.ndtr(-3)
    with pytest.warns(AccuracyWarning, match="a Markov chain ran"):
        draws = law.rvs(2000, rng=0)
    counts = (draws >= 3).sum(axis=1)
    assert counts.min() == 8
    assert (counts > 8).mean() == pytest.approx(np.divide(*stats.binom.sf([8, 7], 40, chance)), abs=0.008)
    assert draws[draws >= 3].mean() == pytest.approx(stats.norm.pdf(3) / chance, abs=0.015)
    with pytest.raises(ValueError, match="use method='chain'"):
        law.rvs(2000, method="exact")


def test_a_batch_with_whole_and_undefined_rows():
    draws = mvnormal([0, 0]).truncate(Box([[2, 2], [2, 2], [np.nan, 2]]).at_least([0, 2, 1])).rvs(500, rng=0)
    assert abs(draws[:, 0].mean()) < 0.15
    assert (draws[:, 1] >= 2).all()
    assert np.isnan(draws[:, 2]).all()


def test_moments_that_do_not_exist_are_not_given():
    mean = mvt([0, 0], df=1).truncate(Box(lower=1) | Box(-1, 0)).mean()
    assert mean.tolist() == [INF, INF]
    with pytest.raises(ValueError, match=r"needs df of at least 2\.2"):
        mvt([0, 0], df=2).truncate(Box(lower=0) - Ellipsoid.ball(1)).cov()


def test_an_equality_joined_by_and_is_conditioned_on():
    """On the line x + y = 1, x is normal with mean 1/2 and variance 1/2."""
    law = mvnormal([0, 0]).truncate(Polytope([1, 1], 1, lower=1) & Box(lower=0) & ~Box([0.25, -INF]))
    truth = stats.truncnorm.mean(-0.5 * 2**0.5, -0.25 * 2**0.5, 0.5, 0.5**0.5)
    assert law.mean() == pytest.approx([truth, 1 - truth], 1e-8)
    assert law.rvs(20, rng=0).sum(axis=1) == pytest.approx(1, 1e-12)


def test_the_cdf_in_an_ellipse():
    def strip(x):
        return stats.norm.pdf(x) * special.erf(math.sqrt((4 - x * x) / 2))

    truth = integrate.quad(strip, -2, 0.5, epsabs=1e-12)[0] / -math.expm1(-2)
    assert mvnormal([0, 0]).truncate(Ellipsoid.ball(2)).cdf([0.5, INF]) == pytest.approx(truth, 1e-9)


@pytest.mark.parametrize(
    "cov",
    [
        Vecchia(np.arange(4.0), lambda a, b: np.exp(-abs(a - b.T)), 2, nugget=0.3),
        Precision(sparse.eye_array(4), constraints=np.ones(4)),
    ],
)
def test_ellipsoids_under_covariances_whose_noise_has_another_size_than_their_rank(cov):
    law, dense = mvnormal(cov=cov), mvnormal(cov=cov.toarray(), allow_singular=True)
    ball = Ellipsoid.ball(1.5, [0.5, 0, 0, 0])
    assert law.integrate(~ball).value == pytest.approx(1 - dense.integrate(ball).value, rel=1e-9)
    assert law.truncate(ball).mean() == pytest.approx(dense.truncate(ball).mean(), abs=2e-3)
    assert ball.contains(law.truncate(ball).rvs(20, rng=0)).all()


def test_marginal_cdf_in_a_disc_keeps_the_digits_of_a_tail():
    edge = integrate.quad(lambda x: stats.norm.pdf(x) * special.erf(math.sqrt((9 - x * x) / 2)), -3, -2.9)[0]
    found = mvnormal([0, 0]).truncate(Ellipsoid.ball(3)).marginal_cdf(-2.9)
    assert found == pytest.approx([edge / stats.chi2.cdf(9, 2)] * 2, rel=1e-6)


def test_marginal_cdf_from_draws_in_a_batch_of_balls():
    """A coordinate's density is the normal's, times the chance that the others fit in the rest."""
    radii, points = np.array([2.0, 3]), np.array([0.5, -1, 0, 4, np.nan])

    def mass(radius, point):
        def density(x):
            return stats.norm.pdf(x) * stats.chi2.cdf(radius**2 - x * x, 4)

        return integrate.quad(density, -radius, min(point, radius))[0] / stats.chi2.cdf(radius**2, 5)

    truth = [[mass(radius, point) for point in points[:4]] + [np.nan] for radius in radii]
    found = mvnormal(np.zeros(5)).truncate(Ellipsoid.ball(radii)).marginal_cdf(points, atol=5e-3)
    np.testing.assert_allclose(found, truth, atol=5e-3)


def test_marginal_cdf_from_draws_heeds_its_options():
    law = mvnormal(np.zeros(5)).truncate(Ellipsoid.ball(2))
    with pytest.raises(ValueError, match="method must be one of"):
        law.marginal_cdf(0, method="nonsense")
    with pytest.raises(ValueError, match="comes from draws"):
        law.marginal_cdf(0, method="quadrature")
    with pytest.warns(AccuracyWarning):
        law.marginal_cdf(0, atol=5e-3, max_evals=1000)

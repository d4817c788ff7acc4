"""Gradients and truncated means under the classes of mvdist.covariance."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, special, stats

from methods import kit, sparse_kit
from methods.sparse_kit import SERIES, observed, with_gaps
from mvdist import AccuracyWarning, Box, mvnormal, mvt
from mvdist.covariance import LowRank, Parametric, Precision
from reference import autoregression
from reference.factor_model import Model

pytestmark = pytest.mark.usefixtures("sparse_at_any_size")
INF = math.inf
SMALL = sparse_kit.small()
each_kind = pytest.mark.parametrize("cov", SMALL.values(), ids=SMALL)


@pytest.mark.builds
def test_a_long_series_against_its_recursion():
    """Its islands are resampled, so the paths are drawn again from their ancestry."""
    coefficients, dim = (1.3, -0.45), 1500
    cov = sparse_kit.series(dim, coefficients)
    box, places = observed(cov), [3, 700, dim - 1]
    found, mean = (
        mvnormal(cov=cov).gradient(box, n_points=512),
        mvnormal(cov=cov).truncate(box).mean(rtol=0.2),
    )
    assert found.cov is None
    assert_allclose(found.mean, -found.lower - found.upper, atol=1e-6)
    precision = autoregression.precision(dim, coefficients)
    for place in places:
        near = slice(max(place - 60, 0), place + 60)  # the series has forgotten what lies further off
        step = 1e-4 * (np.arange(dim) == place)[near]
        ahead, behind = (
            autoregression.log_probability(coefficients, box.lower[near] - move, box.upper[near] - move, 18)
            for move in (step, -step)
        )
        assert found.mean[place] == pytest.approx((ahead - behind) / 2e-4, abs=0.04)
    # The mean is Σ times that gradient.
    assert np.sqrt(np.mean((precision @ mean - found.mean) ** 2)) < 0.05 < 0.2 * found.mean.std()


def as_a_precision(loadings, diagonal):
    return Precision(sparse.csr_array(np.linalg.inv(loadings @ loadings.T + np.diag(diagonal))))


@pytest.mark.parametrize(("kind", "first"), [(LowRank, 1), (as_a_precision, -0.5), (as_a_precision, 1.5)])
@pytest.mark.parametrize("seed", range(6))
def test_the_slopes_of_a_limit_that_hardly_binds_are_within_their_errors(seed, kind, first):
    """Their mass lies where few points go. The truth is from a grid over both factors."""
    rng = np.random.default_rng(seed)
    loadings = rng.choice([-1, 1], (9, 2)) * rng.uniform(2, 2.9, (9, 2))
    upper = np.sqrt(1 + (loadings**2).sum(axis=1)) * np.r_[first, rng.uniform(3.5, 5.5, 8)]
    grid = np.stack(np.meshgrid(*[np.linspace(-9, 9, 201)] * 2), axis=-1).reshape(-1, 2)
    room = upper - grid @ loadings.T
    weights = special.softmax(special.log_ndtr(room).sum(axis=1) - (grid**2).sum(axis=1) / 2)
    hazards = np.exp(stats.norm.logpdf(room) - special.log_ndtr(room))
    truth, by_variances = weights @ hazards, -weights @ (hazards * room) / 2
    cov = Parametric(lambda diagonal: kind(loadings, diagonal), np.ones(9))
    found = mvnormal(cov=cov).gradient(Box(upper=upper), rtol=0.03)
    assert (abs(found.parameters - by_variances) <= 1.5 * found.error.parameters).all()
    assert (abs(found.upper - truth) <= 1.5 * found.error.upper).all()
    assert (abs(found.mean + truth) <= 1.5 * found.error.mean).all()
    assert found.error.upper.max() < 0.03 * truth.max()


@pytest.mark.builds
@pytest.mark.parametrize("complement", [False, True])
@pytest.mark.parametrize("law", [{}, {"df": 4, "shift": 0.4, "factors": 1}], ids=["normal", "t"])
def test_factors_against_differences(law, complement):
    model = Model.draw(2, 12, -1, 2, **law)
    cov = LowRank(model.loadings, model.unique**2)
    found = mvt(shape=cov, df=model.df, noncentrality=model.shift).gradient(
        model.box, rtol=3e-3, method="lattice", complement=complement
    )
    move = np.random.default_rng(0).normal(size=12)
    for field, names in [("lower", ["lower"]), ("upper", ["upper"]), ("mean", ["lower", "upper"])]:
        ahead, behind = (
            model.moved(**dict.fromkeys(names, h * move)).log_probability(complement, 0.7)
            for h in (1e-4, -1e-4)
        )
        terms = getattr(found, field) * move * (-1 if field == "mean" else 1)
        assert terms.sum() == pytest.approx((ahead - behind) / 2e-4, abs=3e-3 * np.abs(terms).sum())


@pytest.mark.parametrize("name", ["series", "factors"])
def test_the_errors_of_every_field_cover(name):
    cov, shift = SMALL[name], np.linspace(-0.3, 0.3, 36)
    box = observed(cov, [0.3])
    expected = mvt(shape=cov.toarray(), df=4, noncentrality=shift).gradient(box, n_points=8192)
    runs = [
        mvt(shape=cov, df=4, noncentrality=shift).gradient(box, n_points=512, rng=seed) for seed in range(8)
    ]
    for field in ("mean", "lower", "upper", "df", "noncentrality"):
        truth, doubt = getattr(expected, field), getattr(expected.error, field)
        gaps = np.array([getattr(run, field) - truth for run in runs])
        errors = np.array([getattr(run.error, field) for run in runs])
        assert np.mean(np.abs(gaps) > errors + doubt) <= 0.02
        assert errors.max() < (0.04 if field == "df" else 0.15 * np.abs(truth).max())


@each_kind
@pytest.mark.parametrize(("df", "cuts"), [(INF, [-1, 0, 1e-7, 1]), (3, [0]), (5, [-1, 0.5])])
def test_they_agree_with_the_dense_route(cov, df, cuts):
    box, loc = with_gaps(observed(cov, cuts), 0.2), np.linspace(0, 1, 36) * (len(cuts) > 1)
    ours, dense = mvt(loc, cov, df), mvt(loc, cov.toarray(), df)
    found, expected = ours.gradient(box, rtol=0.03), dense.gradient(box, n_points=4096)
    for name in ("mean", "lower", "upper"):
        wanted = getattr(expected, name)
        assert_allclose(getattr(found, name), wanted, atol=0.04 * np.abs(wanted).max())
    moments = dense.truncate(box).moments(n_points=4096)
    gaps = (ours.truncate(box).mean(rtol=0.04) - moments.mean) / np.sqrt(moments.cov.diagonal())
    assert np.abs(gaps).max() < 0.05


@pytest.mark.parametrize("df", [INF, 1.5])
def test_few_limits_among_many(df):
    """One limit at 0, far into the series: the other means follow its autocorrelations."""
    lower = np.where(np.arange(30_000) == 20_000, 0, -INF)
    law = mvt(shape=sparse_kit.series(30_000), df=df)
    (a, b), first = SERIES, SERIES[0] / (1 - SERIES[1])
    sd = (1 - a * first - b * (a * first + b)) ** -0.5
    mean = sd * (stats.t(df) if df < INF else stats.norm).expect(lb=0, conditional=True)
    assert_allclose(law.truncate(Box(lower)).mean()[19_999:20_002], mean * np.array([first, 1, first]), 1e-6)
    found = law.gradient(Box(lower))
    assert_allclose(found.mean, np.where(lower == 0, 2 * stats.t.pdf(0, df) / sd, 0), 1e-9)


@pytest.mark.parametrize("df", [INF, 4])
@pytest.mark.parametrize("complement", [False, True])
@pytest.mark.parametrize(
    "cov", [sparse_kit.series(12, [-0.7]), sparse_kit.factors(12, 1)], ids=["chain", "one factor"]
)
def test_exact_structure_has_exact_derivatives(cov, df, complement):
    box, loc = (
        with_gaps(Box(np.resize([-1, -INF, -2], 12), np.resize([2, 3, INF, 1], 12)), 0.2),
        np.linspace(0, 1, 12),
    )
    locs = np.array([loc, 0 * loc])
    found, expected = (
        mvt(locs, own, df).gradient(box, complement=complement) for own in (cov, cov.toarray())
    )
    for name in ("log_value", "mean", "lower", "upper", "df"):
        assert_allclose(getattr(found, name), getattr(expected, name), 1e-7, 1e-9)
        assert np.max(getattr(found.error, name)) < 1e-6


def test_the_exact_mean_of_a_long_chain():
    """Pairs with a correlation of 1/2, both positive."""
    law = mvnormal(cov=Precision(sparse.kron(sparse.eye_array(15_000), np.array([[4, -2], [-2, 4]]) / 3)))
    assert_allclose(law.truncate(Box(0)).mean(), 9 / 4 / math.sqrt(2 * math.pi), 1e-9)


def test_a_long_diagonal_is_exact():
    sd, lower, upper = (
        np.linspace(1, 2, 30_000),
        np.resize([-INF, 1, -INF, 9], 30_000),
        np.resize([0, 2, INF], 30_000),
    )
    upper = np.where(upper > lower, upper, INF)
    law, expected = (
        mvnormal(cov=sd**2),
        stats.truncnorm.mean(lower[:600] / sd[:600], upper[:600] / sd[:600]) * sd[:600],
    )
    found = law.gradient(Box(lower, upper))
    assert found.cov is None
    assert_allclose(found.mean[:600] * sd[:600] ** 2, expected, 1e-11, 1e-15)
    assert_allclose(law.truncate(Box(lower, upper)).mean()[:600], expected, 1e-11, 1e-15)


def test_means_that_do_not_exist():
    lower, upper = np.resize([0, -INF, -INF], 36), np.resize([INF, 1, INF], 36)
    law = mvt(shape=SMALL["series"], df=1)
    assert_array_equal(law.truncate(Box(lower, upper)).mean(), np.resize([INF, -INF, np.nan], 36))
    upper[0] = 1
    assert np.isfinite(law.truncate(Box(lower, upper)).mean(n_points=512)).all()


@each_kind
@pytest.mark.parametrize("df", [INF, 4])
def test_thin_slabs_keep_the_digits_of_their_means(cov, df):
    """The density is flat across each, so its mean is its middle."""
    middle, width = np.linspace(-2, 3, 36), 1e-7
    found = mvt(shape=cov, df=df).truncate(Box(middle - width / 2, middle + width / 2)).mean(rtol=0.02)
    assert_allclose(found, middle, rtol=0, atol=0.02 * width / math.sqrt(12))


@each_kind
def test_a_far_tail_keeps_the_digits_of_its_mean(cov):
    """Beyond a corner at which the log density falls at these rates, the law is exponential."""
    rates = np.linspace(1e4, 2e4, 36)
    corner = cov.toarray() @ rates
    found = mvnormal(cov=cov).truncate(Box(corner)).mean(rtol=0.02)
    assert_allclose((found - corner) * rates, 1, atol=0.02)


def test_a_poor_mean_warns():
    with pytest.warns(AccuracyWarning, match=r"missed the tolerance of 0\.0001"):
        mvnormal(cov=SMALL["lattice"]).truncate(Box(0)).mean(rtol=1e-4, max_evals=4096)


@each_kind
def test_the_bits_are_the_same_alone_in_a_batch_and_on_any_workers(cov):
    box, locs, dfs = observed(cov), np.array([[0.1], [0.3]]) + np.zeros(36), [INF, 4]
    laws, options = (
        [mvt(loc, cov, df) for loc, df in zip(locs, dfs, strict=True)],
        {"n_points": 256, "n_replicates": 4},
    )
    for workers in (2, kit.pickling_map):
        law = mvt(locs, cov, dfs)
        found = law.gradient(box, workers=workers, **options).mean
        assert_array_equal(found, [one.gradient(box, **options).mean for one in laws])
        found = law.truncate(box).mean(workers=workers, **options)
        assert_array_equal(found, [one.truncate(box).mean(**options) for one in laws])


def test_rows_that_need_no_sampling():
    upper = np.array([[INF], [np.nan], [-INF]]) + np.zeros(36)
    found = mvnormal(cov=SMALL["series"]).gradient(Box(upper=upper))
    assert_array_equal(found.log_value, [0, np.nan, -INF])
    assert_array_equal(found.upper[:, 0], [0, np.nan, np.nan])
    assert_array_equal(
        mvnormal(np.ones(36), SMALL["series"]).truncate(Box(upper=upper[:2])).mean()[:, 0], [1, np.nan]
    )
    for method, words in (
        ("quadrature", "a tridiagonal precision"),
        ("crude", "it has no gradient"),
    ):
        with pytest.raises(ValueError, match=words):
            mvnormal(cov=SMALL["series"]).gradient(Box(0), method=method)

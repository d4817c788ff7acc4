"""prob_largest and expected_max."""

import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, special, stats

from mvdist import AccuracyWarning, Box, Polytope, covariance, mvnormal, mvt
from reference.largest import largest, one_factor

INF = np.inf
LAWS = {"normal": (INF, 0.0), "t": (6.0, 0.0), "noncentral": (8.0, 0.7)}


def case(law, dim, spread=1.0, seed=0):
    rng, (df, size) = np.random.default_rng(seed), LAWS[law]
    (mean, loadings, sd, cov), shift = one_factor(rng, dim, spread), size * rng.normal(size=dim)
    return mvt(mean, cov, df, noncentrality=shift), *largest(mean, loadings, sd, df, shift)


def two_factors(dim, seed=1):
    """No structure that mvdist looks for."""
    rng = np.random.default_rng(seed)
    mean, loadings, sd = rng.normal(size=dim), 0.5 * rng.normal(size=(dim, 2)), rng.uniform(0.7, 1.3, dim)
    return mvnormal(mean, loadings @ loadings.T + np.diag(sd**2)), *largest(mean, loadings, sd)


@pytest.mark.builds
@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("dim", [3, 20])
def test_one_factor_is_exact(law, dim):
    X, chances, maximum = case(law, dim)
    assert_allclose(X.prob_largest(), chances, rtol=1e-6)
    assert X.expected_max() == pytest.approx(maximum, abs=1e-6)


@pytest.mark.builds
@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("dim", [6, 24], ids=["double precision", "single"])
def test_sampling_meets_its_tolerance(law, dim):
    X, chances, maximum = case(law, dim)
    assert_allclose(X.prob_largest(method="lattice", atol=3e-4), chances, atol=3e-4, rtol=0)
    assert_allclose(X.prob_largest(method="lattice", rtol=0.02), chances, rtol=0.025)
    assert X.expected_max(method="lattice", atol=5e-4) == pytest.approx(maximum, abs=5e-4)


@pytest.mark.parametrize(("dim", "rtol", "atol"), [(4, 1e-8, 1e-8), (9, 1e-4, 1e-7), (22, 1e-2, 2e-4)])
def test_a_matrix_with_no_structure(dim, rtol, atol):
    X, chances, maximum = two_factors(dim)
    found = X.prob_largest()
    assert_allclose(found, chances, rtol=rtol)
    assert found.sum() == pytest.approx(1, abs=1e-14)
    assert X.expected_max() == pytest.approx(maximum, abs=atol)


def test_the_mean_of_many_needs_few_points():
    """Plain draws would need thirty times as many."""
    X, _, maximum = case("normal", 100, 0.3)
    assert X.expected_max(method="lattice", atol=8e-4, max_evals=2**16) == pytest.approx(maximum, abs=8e-4)


def test_the_bounds_of_a_sweep_seldom_miss():
    misses = count = 0
    for seed in range(300 if os.environ.get("MVDIST_LONG") else 15):
        X, chances, maximum = case("normal", 5 + 2 * (seed % 15), seed % 4, seed)
        options = {"method": "lattice", "rng": seed}
        misses += np.count_nonzero(np.abs(X.prob_largest(rtol=0.03, **options) - chances) > 0.03 * chances)
        misses += abs(X.expected_max(atol=2e-3, **options) - maximum) > 2e-3
        count += X.dim + 1
    assert misses <= 0.01 * count


@pytest.mark.parametrize("method", ["auto", "lattice"])
def test_two_coordinates_far_into_the_tail(method):
    """Clark's formula gives the mean."""
    cov, sd, gaps = [[2, 0.3], [0.3, 1]], np.sqrt(2.4), np.array([0.0, 1, 8, 30])
    means = np.column_stack([np.zeros(4), -sd * gaps])
    X = mvnormal(means, cov)
    assert_allclose(X.prob_largest(method=method)[:, 1], special.ndtr(-gaps), rtol=1e-7)
    assert_allclose(X.prob_largest(method=method, complement=True)[:, 0], special.ndtr(-gaps), rtol=1e-7)
    excess = sd * (stats.norm.pdf(gaps) - gaps * special.ndtr(-gaps))
    assert_allclose(X.expected_max(method=method, rtol=1e-4), excess, rtol=1e-4)
    assert_allclose(mvt(means, cov, 0.5).prob_largest(method=method)[:, 1], stats.t.sf(gaps, 0.5), rtol=1e-3)


@pytest.mark.parametrize("method", ["auto", "lattice"])
@pytest.mark.parametrize("df", [1.1, 2.0, 7.0])
def test_a_floor_under_one_t_coordinate(method, df):
    floors = np.array([-3.0, 0, 2, 40])
    excess = (df + floors**2) / (df - 1) * stats.t.pdf(floors, df) - floors * stats.t.sf(floors, df)
    found = mvt(-floors[:, None], 1, df).expected_max(0, method=method, rtol=1e-3)
    assert_allclose(found, excess, rtol=1e-3)


def test_an_expected_improvement_is_the_integral_of_the_maximum_s_tail():
    X, (nodes, weights) = two_factors(4)[0], special.roots_legendre(30)
    tail = X.cdf(np.outer(7 + 4 * nodes, np.ones(4)), complement=True, atol=1e-10)
    for options, rel in ({}, 1e-6), ({"method": "lattice", "rtol": 2e-3}, 2e-3):
        assert (X - 3).expected_max(0, **options) == pytest.approx(4 * weights @ tail, rel=rel, abs=0)
    assert_allclose(X.expected_max([-INF, -30, INF, np.nan]), [*[X.expected_max()] * 2, INF, np.nan])


def test_a_leader_s_small_excess_keeps_its_digits():
    """Rivals so far behind hardly ever meet, so their excesses over the leader add."""
    gap = 20 / np.sqrt(2)
    excess = 30 * np.sqrt(2) * (stats.norm.pdf(gap) - gap * special.ndtr(-gap))
    X = mvnormal(np.r_[np.full(30, -20), 0])
    assert X.expected_max() == pytest.approx(excess, rel=1e-7, abs=0)


def test_many_independent_coordinates():
    """The mean is from the tables of normal order statistics."""
    assert mvnormal(np.zeros(100)).expected_max() == pytest.approx(2.50759, abs=1e-5)
    assert_allclose(mvnormal(np.zeros(30_000)).prob_largest(), 1 / 30_000, rtol=1e-10)


@pytest.mark.parametrize("written_out", [False, True])
def test_one_factor_is_found_in_the_differences_of_500_options(written_out):
    rng = np.random.default_rng(3)
    mean, sd = 0.5 * rng.normal(size=500), rng.uniform(0.5, 1.5, 500)
    X, A = mvnormal(mean, sd**2), np.column_stack([np.ones(499), -np.eye(499)]) * rng.uniform(1, 3, (499, 1))
    leads = mvnormal(A @ mean, A @ np.diag(sd**2) @ A.T) if written_out else A @ X
    chances = largest(mean, np.zeros(500), sd)[0]
    for result in leads.integrate(Box(lower=0)), X.integrate(Polytope(A, lower=0)):
        assert result.method == "quadrature"
        assert result.value == pytest.approx(chances[0], rel=1e-6)
    turn = np.linalg.qr(rng.normal(size=(500, 500)))[0]
    hidden = mvnormal(mean, turn @ (turn.T @ (np.diag(sd**2) + 0.3) @ turn) @ turn.T)
    assert_allclose(hidden.prob_largest(method="quadrature"), chances, rtol=1e-6)


@pytest.mark.parametrize("dim", [3, 20])
def test_ties_share_and_a_mean_of_others_never_wins(dim):
    X, chances, maximum = case("normal", dim, 0.5)
    every = np.eye(dim)
    Y = X.affine(
        np.vstack([every, every[[0, 0, 1]], every[:2].mean(axis=0)]), np.r_[np.zeros(dim + 2), -1, 0]
    )
    shares = np.r_[chances[0] / 3, chances[1:], chances[0] / 3, chances[0] / 3, 0, 0]
    for law in Y, mvnormal(Y.loc, Y.shape):
        assert_allclose(law.prob_largest(rtol=0.01), shares, rtol=0.012)
        assert law.expected_max(atol=1e-3) == pytest.approx(maximum, abs=1e-3)


def test_constants():
    assert_array_equal(mvnormal([1, 2, 2], 0).prob_largest(), [0, 0.5, 0.5])
    assert_array_equal(mvnormal([1, 2, 2], 0).expected_max([0, 3]), [2, 3])
    assert_allclose(mvnormal([0, 1, 1], [1, 0, 0]).prob_largest(), special.ndtr([-1, 1, 1]) / [1, 2, 2])
    assert mvnormal(3).prob_largest() == 1 and mvt(3, df=2).expected_max() == 3


def test_lines_through_a_point():
    """Of a X for a standard normal X, only the least and the greatest a can win."""
    slopes = np.linspace(-1, 2, 25)
    X = mvnormal(cov=np.outer(slopes, slopes))
    assert_allclose(X.prob_largest(), np.r_[0.5, np.zeros(23), 0.5], rtol=1e-7)
    assert X.expected_max() == pytest.approx(3 / np.sqrt(2 * np.pi), abs=2e-4)


def test_a_t_with_no_mean():
    assert_array_equal(mvt([0, 0], df=1).expected_max([0, -INF]), [INF, np.nan])


@pytest.mark.parametrize("unit", [1e-100, 1e100])
@pytest.mark.parametrize("method", ["auto", "lattice"])
@pytest.mark.parametrize("dim", [4, 20])
def test_units_do_not_matter(unit, method, dim):
    X, chances, maximum = case("normal", dim)
    Y = mvnormal(unit * (X.loc + 1e4), unit**2 * X.shape)
    assert_allclose(Y.prob_largest(method=method, atol=1e-3), chances, atol=1e-3)
    assert Y.expected_max(method=method, atol=1e-3 * unit) / unit == pytest.approx(maximum + 1e4, abs=1e-3)


@pytest.mark.parametrize("options", [{}, {"method": "lattice", "n_points": 256}])
def test_the_bits_are_the_same_in_a_batch_and_with_any_workers(options):
    first, second = two_factors(4)[0], case("normal", 4)[0]
    covs, dfs = np.array([first.cov, second.shape]), np.array([[INF], [5.0]])
    batch = mvt(first.mean, covs, dfs)
    for ask in mvt.prob_largest, mvt.expected_max:
        alone = [[ask(mvt(first.mean, cov, df), **options) for cov in covs] for df in dfs[:, 0]]
        assert_array_equal(ask(batch, **options), alone)
        with ThreadPoolExecutor(2) as pool:
            assert_array_equal(ask(batch, workers=pool, **options), alone)
    assert mvnormal(np.zeros((0, 3))).prob_largest().shape == (0, 3)


def test_the_work_can_be_sent_to_other_processes():
    def through_pickles(function, tasks):
        return [pickle.loads(pickle.dumps(function))(pickle.loads(pickle.dumps(task))) for task in tasks]

    X, options = case("t", 6)[0], {"method": "lattice", "n_points": 256}
    assert_array_equal(X.prob_largest(workers=through_pickles, **options), X.prob_largest(**options))
    assert X.expected_max(workers=through_pickles, **options) == X.expected_max(**options)
    assert X.prob_largest(method="lattice", n_replicates=1).sum() == pytest.approx(1)
    assert X.expected_max(rng=1, **options) != X.expected_max(**options)


def test_a_sparse_precision():
    precision = sparse.diags([-0.4, 1, -0.4], [-1, 0, 1], (6, 6))
    dense = mvnormal(cov=np.linalg.inv(precision.toarray()))
    assert_allclose(mvnormal(cov=covariance.Precision(precision)).prob_largest(), dense.prob_largest(), 1e-4)


def test_shortfalls_and_refusals():
    X = two_factors(22)[0]
    with pytest.warns(AccuracyWarning, match="missed atol=1e-07.*Raise max_evals"):
        X.prob_largest(atol=1e-7, max_evals=5000)
    with pytest.warns(AccuracyWarning, match="missed the default atol"):
        X.expected_max(max_evals=5000)
    with pytest.raises(ValueError, match=r"needs .*one factor.*'lattice'"):
        X.prob_largest(method="quadrature")
    with pytest.raises(ValueError, match="no way to the largest coordinate"):
        X.prob_largest(method="contour")
    with pytest.raises(ValueError, match="no complement"):
        X.expected_max(complement=True)
    with pytest.raises(ValueError, match="floor"):
        mvnormal(np.zeros((3, 2))).expected_max([0, 1])


def test_a_contest_that_rounding_decides_warns():
    """The differences vary no more than the entries were rounded."""
    rng = np.random.default_rng(0)
    root = np.column_stack([np.ones(6), 3e-4 * rng.normal(size=(6, 2))])
    law = mvnormal(cov=np.float32(root @ root.T), allow_singular=True)
    with pytest.warns(AccuracyWarning, match="rounding"):
        law.prob_largest()

import math
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from scipy import special, stats

from mvdist import AccuracyWarning, tolerance
from reference import tolerance as reference

APPROXIMATIONS = ["john", "john-geometric", "john-harmonic", "krishnamoorthy-mondal"]


@pytest.mark.parametrize(
    ("problem", "low", "high", "john"),
    [  # The intervals come from an independent simulation.
        ((11, 2, 0.9, 0.95), 13.8297, 14.2318, 9.253385496877646),
        ((30, 3, 0.95, 0.9), 12.0727, 12.1672, 9.950722458836749),
        ((20, 5, 0.9, 0.95), 21.5205, 21.8397, 12.526882882233256),
        ((100, 10, 0.99, 0.95), 30.5455, 30.6458, 25.279742576754632),
    ],
)
def test_reference_factors(problem, low, high, john):
    assert low < tolerance.factor(*problem) < high
    assert tolerance.factor(*problem, method="john") == pytest.approx(john, rel=1e-10)


@pytest.mark.parametrize(
    ("n", "dim", "content", "confidence", "df"),
    [(3, 2, 0.9, 0.9, None), (12, 4, 0.2, 0.5, None), (2, 3, 0.99, 0.8, 40.5), (8, 2, 0.75, 0.1, None)],
)
def test_simulated_factor_attains_its_confidence(n, dim, content, confidence, df):
    factor, count = tolerance.factor(n, dim, content, confidence, df=df), 8000
    held = np.mean(reference.contents(n, dim, factor, count, seed=n, df=df) >= content)
    assert abs(held - confidence) < 3.5 * math.sqrt(confidence * (1 - confidence) / count)


@pytest.mark.parametrize(
    ("n", "dim", "content", "confidence", "df"),
    [
        (10, 1, 0.9, 0.95, 9),
        (2, 1, 0.999, 0.999999, 1),
        (3, 1, 0.1, 0.2, 2000),
        (5000, 1, 0.99, 0.5, 4999),
        (4, 6, 0.9, 0.99, 18),
        (1.5, 3, 0.5, 0.9, 1.5),
    ],
)
def test_quadrature_for_a_ball(n, dim, content, confidence, df):
    factor = tolerance.factor(n, dim, content, confidence, df=df, known_shape=dim > 1)
    assert reference.ball_failure(n, dim, content, factor, df) == pytest.approx(1 - confidence, rel=1e-7)


@pytest.mark.parametrize(
    ("confidence", "known_shape"), [(0.01, False), (0.5, False), (0.999999, False), (0.5, True)]
)
def test_a_huge_df_is_a_known_covariance(confidence, known_shape):
    """Only the mean is then random, and the smoothing by the trace is gone."""
    factor = tolerance.factor(3, 2, 0.9, confidence, df=1e8, known_shape=known_shape)
    slack = np.array([-1, 1]) * min(1e-3, confidence / 20, (1 - confidence) / 20)
    low, high = stats.ncx2.ppf(0.9, 2, stats.chi2.ppf(confidence + slack, 2) / 3)
    assert low < factor < high


def test_a_huge_sample_needs_only_the_trace():
    n, dim, confidence = 10**8, 4, 1 - 1e-9
    excess = tolerance.factor(n, dim, 0.9, confidence) / stats.chi2.ppf(0.9, dim) - 1
    assert excess == pytest.approx(stats.norm.ppf(confidence) * math.sqrt(2 / (n * dim)), rel=2e-3)


def test_far_tail_of_the_confidence():
    """With df = dim, failure needs a least eigenvalue near 0, whose chance goes as its square root."""
    near, far = (tolerance.factor(3, 2, 0.9, 1 - tail) for tail in (1e-3, 1e-9))
    assert far / near == pytest.approx(1e12, rel=0.12)


@pytest.mark.parametrize(("dim", "content"), [(12, 0.05), (5, 1e-4)])
def test_a_low_content_far_in_the_tail_of_the_confidence(dim, content):
    """The region is then a slab, so it fails if the least eigenvalue is under df χ²₁(content) / K."""
    factor = tolerance.factor(1e9, dim, content, 1 - 1e-12, df=dim, n_points=256)
    least = dim * stats.chi2.ppf(content, 1) / factor
    assert math.sqrt(2 * least) * special.poch(dim / 2, 0.5) == pytest.approx(1e-12, rel=0.25, abs=0)


def test_a_tilt_that_chases_an_absurd_factor_does_not_overflow():
    assert tolerance.confidence(1, 12, 0.999999, 5e-17, df=15) < 1e-12
    assert tolerance.confidence(1e9, 12, 1 - 1e-12, 6.5e51, df=12) > 1 - 1e-12


def test_a_tiny_content_needs_only_the_volume():
    """For dim = 2, the content is then K √det S exp(-|c|² / 2) / 2, and 2 df √det S is χ²(2 df - 2)."""
    n, content = 1000, 1e-12
    factor = tolerance.factor(n, 2, content)
    needed = (
        -4
        * (n - 1)
        * math.log1p(-content)
        / factor
        * np.exp(stats.chi2.ppf(np.arange(0.5, 1000) / 1000, 2) / (2 * n))
    )
    assert stats.chi2.sf(needed, 2 * n - 4).mean() == pytest.approx(0.95, abs=1e-3)


def test_johns_other_means():
    n, dim, df = 25, 4, 24
    ball = stats.ncx2.ppf(0.9, dim, dim / n)
    rate = dim / 2 * (1 - (dim - 1) * (dim - 2) / (2 * df)) ** (1 / dim)
    geometric = stats.gamma.ppf(0.05, dim * (df - dim + 1) / 2, scale=1 / rate)
    harmonic = stats.chi2.ppf(0.05, df * dim - dim * (dim + 1) + 2) / dim
    known = stats.chi2.ppf(0.05, df)
    for method, mean in (("john-geometric", geometric), ("john-harmonic", harmonic)):
        assert tolerance.factor(n, dim, 0.9, method=method) == pytest.approx(df * ball / mean, rel=1e-10)
        found = tolerance.factor(n, dim, 0.9, method=method, known_shape=True)
        assert found == pytest.approx(df * ball / known, rel=1e-10)


@pytest.mark.parametrize("dim", [1, 3])
def test_krishnamoorthy_mondal_is_their_simulation(dim):
    n, count, rng = 10, 40_000, np.random.default_rng(3)
    roots = np.linalg.eigvalsh(stats.wishart(n - 1, np.eye(dim)).rvs(count, rng).reshape(-1, dim, dim))
    squares = rng.chisquare(1, roots.shape) / n
    c1, c2, c3 = (((1 + j * squares) / roots**j).sum(axis=1) for j in (1, 2, 3))
    a = c2**3 / c3**2
    needed = (n - 1) * (np.sqrt(c2 / a) * (stats.chi2.ppf(0.9, a) - a) + c1)
    factor = tolerance.factor(n, dim, 0.9, 0.9, method="krishnamoorthy-mondal")
    assert np.mean(needed <= factor) == pytest.approx(0.9, abs=0.005)


def test_expected_content():
    factor = tolerance.factor(8, 3, 0.8, None)
    assert factor == pytest.approx(9 / 8 * 7 * 3 / 5 * stats.f.ppf(0.8, 3, 5), rel=1e-10)
    assert reference.contents(8, 3, factor, 10_000, seed=1).mean() == pytest.approx(0.8, abs=0.005)
    assert tolerance.content(8, 3, None, factor) == pytest.approx(0.8, rel=1e-10)
    assert tolerance.sample_size(3, 0.8, None, factor) == 8
    known = tolerance.factor(8, 3, 0.8, None, df=21, known_shape=True)
    assert known == pytest.approx(9 / 8 * 3 * stats.f.ppf(0.8, 3, 21), rel=1e-10)


@pytest.mark.parametrize(
    ("dim", "keywords", "slack"),
    [
        (3, {}, 1e-3),
        (1, {}, 1e-9),
        (3, {"known_shape": True, "df": 30}, 1e-9),
        *((4, {"method": method}, 1e-3 if "-mondal" in method else 1e-9) for method in APPROXIMATIONS),
    ],
)
def test_any_one_from_the_other_three(dim, keywords, slack):
    factor = tolerance.factor(9, dim, 0.9, 0.8, **keywords)
    assert tolerance.confidence(9, dim, 0.9, factor, **keywords) == pytest.approx(0.8, abs=slack)
    assert tolerance.content(9, dim, 0.8, factor, **keywords) == pytest.approx(0.9, abs=slack)
    assert tolerance.sample_size(dim, 0.9, 0.8, factor, **keywords) == 9


@pytest.mark.parametrize("dim", [1, 3])
def test_absurd_factors(dim):
    assert tolerance.confidence(10, dim, 0.9, 1e-300) < 1e-12
    assert tolerance.confidence(10, dim, 0.9, 1e300) == 1
    assert tolerance.sample_size(dim, 0.9, 0.95, 1e300) == dim + 1
    with pytest.raises(ValueError, match="too large"):
        tolerance.content(10, dim, 0.95, 1e300)


def test_factors_that_are_too_small():
    with pytest.raises(ValueError, match="too small"):
        tolerance.content(10, 1, 0.95, 1e-300)
    with pytest.raises(ValueError, match="no sample size"):
        tolerance.sample_size(1, 0.9, 0.95, 0.99 * stats.chi2.ppf(0.9, 1))


@pytest.mark.parametrize(("n", "df"), [(3, 2), (11, 10), (5, 2.5), (400, 399)])
def test_bounds_in_two_dimensions(n, df):
    factor = tolerance.factor(n, 2, 0.9, df=df, method="john")
    expected = reference.extremes_of_two(df, df * stats.ncx2.ppf(0.9, 2, 2 / n) / factor)
    assert tolerance.confidence_bounds(n, 2, 0.9, factor, df=df) == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("dim", [3, 8, 101])
def test_least_eigenvalue_is_exponential_with_one_spare_df(dim):
    factor = dim * (dim + 1) * stats.ncx2.ppf(0.9, dim, dim / (dim + 2))
    assert tolerance.confidence_bounds(dim + 2, dim, 0.9, factor)[0] == pytest.approx(
        math.exp(-0.5), abs=1e-9
    )


@pytest.mark.parametrize("factor", [4.5, 25.0])
def test_bounds_match_simulated_eigenvalues_and_enclose_the_confidence(factor):
    roots = np.linalg.eigvalsh(stats.wishart(19, np.eye(5)).rvs(20_000, np.random.default_rng(5)))
    expected = np.mean(roots[:, [0, -1]] > 19 * stats.ncx2.ppf(0.9, 5, 0.25) / factor, axis=0)
    lower, upper = tolerance.confidence_bounds(20, 5, 0.9, factor)
    assert (lower, upper) == pytest.approx(expected, abs=0.012)
    assert lower < tolerance.confidence(20, 5, 0.9, factor) < upper


def test_sample_size_is_the_least_that_will_do():
    factor = tolerance.factor(9, 2)
    assert [tolerance.sample_size(2, 0.95, 0.95, factor * change) for change in (0.9999, 1.0001)] == [10, 9]


def test_bounds_meet_at_johns_value_for_a_ball():
    factor = tolerance.factor(9, 3, method="john", known_shape=True)
    assert tolerance.confidence_bounds(9, 3, 0.95, factor, known_shape=True) == pytest.approx((0.95, 0.95))


@pytest.mark.slow
def test_the_seed_alone_sets_the_bits():
    factor = tolerance.factor(9, 3, workers=1)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert [tolerance.factor(9, 3, workers=w) for w in (2, map, pool)] == [factor] * 3
    assert 0 < abs(tolerance.factor(9, 3, rng=1) / factor - 1) < 0.01


def test_run_size_and_tolerance(capsys):
    tight = tolerance.confidence(20, 5, 0.9, 21.68, atol=2e-4, progress=True)
    assert "mvdist" in capsys.readouterr().err
    assert tolerance.confidence(20, 5, 0.9, 21.68, n_points=4096, n_replicates=1) == pytest.approx(
        tight, abs=4e-3
    )
    with pytest.warns(AccuracyWarning, match="only known to within"):
        tolerance.factor(20, 5, max_evals=300)


@pytest.mark.parametrize(
    ("arguments", "keywords", "error", "message"),
    [
        ((5, 5), {}, ValueError, "n must be a whole number, at least 6"),
        ((10.5, 2), {}, ValueError, "n must be a whole number"),
        ((math.nan, 2), {}, ValueError, "n must be from"),
        ((10, 0), {}, ValueError, "dim must be"),
        ((10**6, 501), {}, ValueError, "dim must be"),
        ((10, 2, 95), {}, ValueError, "content must be between 0 and 1"),
        ((10, 2, 0.9, 1), {}, ValueError, "confidence must be between 0 and 1"),
        ((900, 101, 0.05), {}, ValueError, "content must be at least 0.1"),
        ((10, 3), {"df": 2}, ValueError, "df must be from 3"),
        ((10, 2), {"method": "lattice"}, ValueError, "john-harmonic"),
        ((12, 10), {"method": "john-geometric"}, ValueError, "needs df > 36"),
        ((6, 5), {"method": "john-harmonic"}, ValueError, "needs df > 5.6"),
        ((10, 2), {"complement": True}, ValueError, "complement"),
        ((10, 2), {"n_replicates": 5000}, ValueError, "n_replicates must be at most"),
        (("10", 2), {}, TypeError, "n must"),
        ((10, 2), {"known_shape": np.eye(2)}, TypeError, "known_shape"),
        ((10, 2), {"seed": 1}, TypeError, "unknown option"),
    ],
)
def test_bad_arguments(arguments, keywords, error, message):
    with pytest.raises(error, match=message):
        tolerance.factor(*arguments, **keywords)


@pytest.mark.parametrize(
    ("dim", "content", "confidence"), [(1, 0.99, 0.2), (2, 0.5, 0.25), (4, 0.9, 0.38), (1, 0.9, 0.01)]
)
def test_the_least_sample_size_is_found_where_the_factor_dips(dim, content, confidence):
    """The truth is a scan of every size."""
    sizes = np.arange(2, 80)
    factors = tolerance.factor(sizes, dim, content, confidence, known_shape=True)
    for factor in np.sort(factors)[[0, 1, 2, 9]] * (1 + 1e-9):
        least = sizes[factors <= factor][0]
        assert tolerance.sample_size(dim, content, confidence, factor, known_shape=True) == least
    with pytest.raises(ValueError, match=f"at n = {sizes[factors.argmin()]}$"):
        tolerance.sample_size(dim, content, confidence, 0.999 * factors.min(), known_shape=True)

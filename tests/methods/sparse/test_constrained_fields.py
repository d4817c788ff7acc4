"""Boxes, likelihoods and truncated laws under constraints, in too many dimensions for the dense route."""

import math

import numpy as np
import pytest
from scipy import integrate, linalg, sparse, special, stats

from mvdist import AccuracyWarning, Box, Observations, mvnormal, mvt
from mvdist._forms.implicit.constrained import ConstrainedField
from mvdist.covariance import Parametric, Precision
from mvdist.inference import fit

DIM = 120
RULE = np.polynomial.legendre.leggauss(60)
ONES, TREND = np.ones(DIM), np.arange(DIM)


@pytest.fixture(autouse=True)
def nothing_is_written_out(monkeypatch):
    block = ConstrainedField.block

    def few(self, kept):
        assert len(kept) <= DIM / 4
        return block(self, kept)

    monkeypatch.setattr(ConstrainedField, "block", few)


def walk(dim, order=1):
    steps = np.diff(np.eye(dim), order, axis=0)
    return steps.T @ steps


def covariance(precision, constraints):
    basis = linalg.null_space(np.atleast_2d(constraints))
    return basis @ np.linalg.inv(basis.T @ precision @ basis) @ basis.T


def bridge(dim, log_precision=0.0):
    """Independent variables given a sum of 0."""
    return Precision(sparse.eye_array(dim) * np.exp(log_precision), constraints=np.ones(dim))


def log_bridge(lower, upper):
    """Its probability: the density at 0 of the sum of the truncated variables, by Fourier inversion."""
    kinds, counts = np.unique([np.maximum(lower, -9), np.minimum(upper, 9)], axis=1, return_counts=True)
    lower, upper = kinds
    nodes, weights = RULE
    x = (lower + upper)[:, None] / 2 + (upper - lower)[:, None] / 2 * nodes
    masses = stats.norm.pdf(x) * weights * (upper - lower)[:, None] / 2
    tilt = 0.0
    for _ in range(8):
        tilted = masses * np.exp(tilt * x)
        chances = tilted / tilted.sum(axis=1, keepdims=True)
        means = (chances * x).sum(axis=1)
        variance = counts @ ((chances * x**2).sum(axis=1) - means**2)
        tilt -= counts @ means / variance
    frequencies = np.linspace(-9, 9, 41) / math.sqrt(variance)
    waves = ((chances * np.exp(1j * frequencies[:, None, None] * x)).sum(axis=2) ** counts).prod(axis=1)
    density = integrate.trapezoid(waves.real, frequencies) / (2 * math.pi)
    return counts @ np.log(tilted.sum(axis=1)) + math.log(density * math.sqrt(2 * math.pi * counts.sum()))


def slope(function, step=1e-4):
    return (function(step) - function(-step)) / (2 * step)


LOWER, UPPER = np.resize([0.3, -np.inf, -1], DIM), np.resize([np.inf, 0.2, 0.5], DIM)


@pytest.mark.parametrize("free", [0, 1])
def test_a_box_and_its_derivatives(free):
    lower, upper = np.where(free > TREND, -np.inf, LOWER), np.where(free > TREND, np.inf, UPPER)
    model = Parametric(lambda t: bridge(DIM, t[0]), [0.0])
    found = mvnormal(0, model).gradient(Box(lower, upper), n_points=2**12, rng=0)
    assert abs(found.log_value - log_bridge(lower, upper)) < 1.5 * found.error.log_value < 0.02
    by_precision = slope(lambda t: log_bridge(lower * np.exp(t / 2), upper * np.exp(t / 2)))
    assert abs(found.parameters[0] - by_precision) < found.error.parameters[0] < 0.2
    for place in 3, 4, 5:  # every third variable is alike, and some are the dependent ones
        alike, unit = slice(place, None, 3), 1.0 * (place == TREND)
        by_lower = slope(lambda t, unit=unit: log_bridge(lower + t * unit, upper))
        by_upper = slope(lambda t, unit=unit: log_bridge(lower, upper + t * unit))
        np.testing.assert_allclose(found.lower[alike], by_lower, atol=0.06)
        np.testing.assert_allclose(found.upper[alike], by_upper, atol=0.06)
        assert found.mean[alike].mean() == pytest.approx(-by_lower - by_upper, abs=0.01)


@pytest.mark.parametrize(
    "lower, upper, shift, s",
    [
        (LOWER, UPPER, 0, np.linspace(0.3, 2.5, 45)),
        (LOWER, UPPER, 0.05, np.linspace(0.3, 2.5, 45)),
        (0.8 * ONES, np.inf * ONES, 0.8, np.linspace(0.002, 0.3, 75)),  # which misses the support if S ≥ 1
    ],
)
def test_a_box_under_the_t(lower, upper, shift, s):
    logs = [log_bridge(lower * each - shift, upper * each - shift) for each in s]
    truth = special.logsumexp(logs + stats.chi(6, scale=6**-0.5).logpdf(s), b=s[1] - s[0])
    law = mvt(0, bridge(DIM), 6, noncentrality=shift * ONES if shift else None)
    found = law.integrate(Box(lower, upper), rtol=0.02, rng=0)
    assert abs(found.log_value - truth) < found.rel_error


def test_a_rare_outside_and_its_derivative():
    limit, model = 4.5 * ONES, Parametric(lambda t: bridge(DIM, t[0]), [0.0])
    found = mvnormal(0, model).gradient(Box(-np.inf, limit), complement=True, rtol=0.02, rng=0)

    def bonferroni(t):  # whose second term is 2e-4 of it
        return math.log(DIM) + special.log_ndtr(-4.5 * math.exp(t / 2) / math.sqrt(1 - 1 / DIM))

    assert found.log_value == pytest.approx(bonferroni(0), abs=0.01)
    assert found.parameters[0] == pytest.approx(slope(bonferroni), rel=0.03)


def test_separate_parts_and_islands():
    """A pair is x and -x, and an island with its own constraint is 0."""
    matrix = linalg.block_diag(np.eye(DIM), walk(2), 0.0)
    constraints = linalg.block_diag(ONES, [1, 1], 1)
    law = mvnormal(0, Precision(matrix, constraints=constraints))
    lower, upper = np.r_[LOWER, 0.2, -0.6, -1], np.r_[UPPER, np.inf, np.inf, 1]
    found = law.integrate(Box(lower, upper), rtol=0.01, rng=0)
    truth = log_bridge(LOWER, UPPER) + math.log(special.ndtr(1.2) - special.ndtr(0.4))
    assert abs(found.log_value - truth) < found.rel_error
    given = law.truncate(Box(lower, upper))
    means, variances = given.mean(rtol=0.05, rng=0), given.var(rtol=0.2, rng=0)
    pair = stats.truncnorm(0.4, 1.2, scale=0.5)
    np.testing.assert_allclose(means[-3:], [pair.mean(), -pair.mean(), 0], atol=0.006)
    np.testing.assert_allclose(variances[-3:], [pair.var(), pair.var(), 0], rtol=0.2)
    lower[-1] = 0.5
    assert law.integrate(Box(lower, upper)).value == 0
    assert law.integrate(Box(lower, upper), complement=True).value == 1


def test_an_island_that_nothing_holds_is_named():
    matrix = linalg.block_diag(walk(5), 0.0)
    with pytest.raises(ValueError, match="variable 5 is an island"):
        Precision(matrix, constraints=np.ones(6))
    with pytest.raises(ValueError, match="at index 5, an island"):
        Precision(matrix)
    held = matrix + sparse.diags_array([1.0, 1, 1, 1, 1, 0])
    np.testing.assert_allclose(
        Precision(held, constraints=np.ones(6)).toarray(), covariance(held, np.ones(6))
    )


def test_a_box_that_misses_the_support():
    law = mvnormal(0, Precision(walk(DIM, 2), constraints=[ONES, TREND]))
    one_crossing = Box(np.where(TREND < 50, 0, -np.inf), np.where(TREND < 50, np.inf, 0))
    assert law.orthant() == law.integrate(one_crossing).value == 0
    with pytest.raises(ValueError, match="no probability"):
        law.truncate(one_crossing)


@pytest.mark.parametrize("df", [np.inf, 5])
def test_exact_interval_and_missing_entries(df):
    matrix = covariance(walk(DIM, 2), [ONES, TREND])
    model = Parametric(lambda t: Precision(walk(DIM, 2) * np.exp(t[0]), constraints=[ONES, TREND]), [0.0])
    x, kind = mvnormal(0, model).rvs(rng=0), TREND % 8
    lower = np.where(kind < 3, x, np.where(kind < 7, np.floor(x), -np.inf))
    data = Observations(lower, np.where(kind < 3, x, np.where(kind < 5, np.floor(x) + 1, np.inf)))
    found = mvt(0, model, df).gradient(data, n_points=2**12, rng=0)
    dense = mvt(0, Parametric(lambda t: matrix * np.exp(-t[0]), [0.0]), df).gradient(
        data, n_points=2**12, rng=0
    )
    for name in "log_value", "parameters":
        error = getattr(found.error, name) + getattr(dense.error, name)
        assert abs(getattr(found, name) - getattr(dense, name)) < error
    assert found.error.log_value < 0.05 and found.error.parameters < 0.3


@pytest.mark.parametrize("dim", [6, DIM])
@pytest.mark.parametrize("df", [np.inf, 3])
def test_a_whole_row_has_its_density_on_the_support(dim, df):
    constraints = [np.ones(dim), np.arange(dim) ** 2]
    law, basis = mvt(1, Precision(walk(dim), constraints=constraints), df), linalg.null_space(constraints)
    rows = law.rvs(2, rng=0)
    truth = stats.multivariate_t(None, np.linalg.inv(basis.T @ walk(dim) @ basis), df).logpdf(
        (rows - 1) @ basis
    )
    np.testing.assert_allclose(law.loglik(rows).rows, truth)
    assert law.loglik(rows[0] + 1e-3).value == -np.inf


def test_a_whole_part_beside_a_missing_one():
    law = mvnormal(0, Precision(np.kron(np.eye(2), walk(3)), constraints=np.kron(np.eye(2), np.ones(3))))
    row, part = [1, -3, 2, 0.5, np.nan, np.nan], covariance(walk(3), np.ones(3))
    truth = stats.multivariate_normal(None, part, allow_singular=True).logpdf(row[:3])
    assert law.loglik(row).value == pytest.approx(truth + stats.norm(0, part[0, 0] ** 0.5).logpdf(0.5))
    given = law.truncate(Observations([1, -3, 2, 0.5, 1, np.nan]))
    assert [given.mean()[-1], given.var()[-1], given.rvs(rng=0)[-1]] == pytest.approx([-1.5, 0, -1.5])
    with pytest.raises(ValueError, match="no probability"):
        law.truncate(Observations([1, -3, 2.1, 0.5, 1, np.nan])).mean()


def test_a_fit_to_whole_rows():
    rows = mvnormal(0, Precision(walk(DIM), constraints=ONES)).rvs(2, rng=0)
    model = Parametric(lambda t: Precision(walk(DIM) * np.exp(t[0]), constraints=ONES), [0.3])
    wave = np.broadcast_to(np.cos(TREND * 2 * np.pi / 4)[:, None], (2, DIM, 1))
    found = fit(rows, wave, cov=model)
    squares = np.linalg.lstsq(np.diff(wave, axis=1).reshape(-1, 1), np.diff(rows).ravel())[1]
    assert found.parameters == pytest.approx(np.log(2 * (DIM - 1) / squares), abs=1e-3)
    assert found.std_error.parameters == pytest.approx([(DIM - 1) ** -0.5], rel=0.01)


def test_a_small_fit_has_errors_for_its_matrix():
    model = Parametric(lambda t: Precision(walk(4) * np.exp(t[0]), constraints=np.ones(4)), [0.0])
    rows = mvnormal(0, model).rvs(50, rng=0)
    rows[:, 0] = np.nan
    found = fit(rows, np.ones((50, 4, 1)), cov=model)
    np.testing.assert_allclose(found.std_error.cov, abs(found.cov.toarray()) * math.sqrt(2 / 150), rtol=0.01)


def test_the_truncated_law():
    def below(place, point):
        return math.exp(log_bridge(LOWER, np.where(place == TREND, point, UPPER)) - log_bridge(LOWER, UPPER))

    given, points = mvnormal(0, bridge(DIM)).truncate(Box(LOWER, UPPER)), [0.8, -0.5, 0]
    chances = [below(place, point) for place, point in enumerate(points)]
    found = given.marginal_cdf(np.resize(points, DIM), atol=0.03, rng=0)
    np.testing.assert_allclose(found, np.resize(chances, DIM), atol=0.03)
    nodes, weights = np.polynomial.legendre.leggauss(6)
    mean = 0.5 - 0.75 * weights @ [below(2, -0.25 + 0.75 * node) for node in nodes]
    np.testing.assert_allclose(given.mean(rtol=0.05, rng=0)[2::3], mean, atol=0.02)


def test_draws_meet_the_constraints_and_the_limits():
    lower, upper = np.resize(LOWER, 1200), np.resize(UPPER, 1200)
    with pytest.warns(AccuracyWarning, match="resampled"):
        draws = mvnormal(0, bridge(1200)).truncate(Box(lower, upper)).rvs(100, rng=0)
    assert abs(draws.sum(axis=1)).max() < 1e-10 and ((lower <= draws) & (draws <= upper)).all()
    share = math.exp(log_bridge(lower, np.r_[0.8, upper[1:]]) - log_bridge(lower, upper))
    assert (draws[:, ::3] < 0.8).mean() == pytest.approx(share, abs=0.01)

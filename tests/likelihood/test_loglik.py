"""The sum of the rows' log likelihoods and its derivatives, by every route."""

import pickle
import tracemalloc

import numpy as np
import pytest
from scipy import special, stats

from mvdist import AccuracyWarning, Box, Observations, mvnormal, mvt
from mvdist.covariance import LowRank, Parametric
from reference.mixed_rows import OneFactor, coarsened


def law_of(model, cov=None):
    cov = model.cov if cov is None else cov
    return mvnormal(model.mean, cov) if model.df == np.inf else mvt(model.mean, cov, model.df)


def example(dim, df, count, seed=0):
    rng = np.random.default_rng([dim, seed])
    model = OneFactor.random(rng, dim, df)
    return rng, model, *coarsened(rng, model.sample(rng, count))


def slope_along(rng, model, lower, upper, weights):
    """A random direction in every parameter, as the fields of a gradient, and the true slope along it."""
    exact = lower == upper
    mean, loadings, unique = rng.normal(size=(3, len(model.loadings)))
    by_lower, by_upper = (
        rng.normal(size=lower.shape) * np.minimum(upper - lower + exact, 1) for _ in range(2)
    )

    def total(step):
        moved = OneFactor(
            *(part + step * change for part, change in zip(model, (mean, loadings, unique, 1), strict=True))
        )
        low = lower + step * np.where(exact, by_upper, by_lower)
        return weights @ moved.log_likelihoods(low, upper + step * by_upper)

    cov = np.outer(loadings, model.loadings) + np.outer(model.loadings, loadings) + np.diag(unique)
    changes = {"mean": mean, "cov": cov, "lower": by_lower, "upper": by_upper}
    return changes | ({"df": 1} if model.df < np.inf else {}), (total(1e-5) - total(-1e-5)) / 2e-5


@pytest.mark.builds
@pytest.mark.parametrize("df", [np.inf, 3.5])
@pytest.mark.parametrize(("dim", "method"), [(1, "auto"), (4, "auto"), (4, "lattice"), (17, "auto")])
def test_mixed_rows_and_their_derivatives(dim, method, df):
    rng, model, lower, upper = example(dim, df, 12)
    weights = rng.integers(0, 4, 12).astype(float)
    answer = law_of(model).loglik(Observations(lower, upper, weights=weights), gradient=True, method=method)
    truth = model.log_likelihoods(lower, upper)
    assert answer.converged and abs(answer.value - weights @ truth) <= answer.error + 1e-10
    assert answer.error <= (1e-6 if dim < 5 and method == "auto" else 0.01)
    np.testing.assert_allclose(answer.rows, truth, atol=0.03)
    changes, slope = slope_along(rng, model, lower, upper, weights)
    gradient = answer.gradient
    along = sum((getattr(gradient, name) * change).sum() for name, change in changes.items())
    bound = sum((getattr(gradient.error, name) * np.abs(change)).sum() for name, change in changes.items())
    assert abs(along - slope) <= min(bound + 1e-6, 0.1)
    assert not gradient.lower[lower == upper].any() and not gradient.upper[upper == np.inf].any()


@pytest.mark.parametrize("df", [np.inf, 3.5])
def test_the_gradient_of_each_row(df):
    rng, model, lower, upper = example(5, df, 6)
    gradient = law_of(model).gradient(Observations(lower, upper, weights=np.full(6, 7)))
    np.testing.assert_allclose(gradient.log_value, model.log_likelihoods(lower, upper), atol=1e-8)
    weights = rng.random(6)
    changes, slope = slope_along(rng, model, lower, upper, weights)
    by_row = sum(
        (getattr(gradient, name) * change).reshape(6, -1).sum(axis=1) for name, change in changes.items()
    )
    assert weights @ by_row == pytest.approx(slope, abs=1e-6)


def test_exact_data_agree_with_scipy():
    rng = np.random.default_rng(1)
    cov, rows = np.cov(rng.normal(size=(4, 9))), rng.normal(size=(20, 4))
    rows[:10, 2] = np.nan
    kept = [0, 1, 3]
    for ours, theirs in [
        (mvnormal(cov=cov), lambda matrix: stats.multivariate_normal(cov=matrix)),
        (mvt(shape=cov, df=3), lambda matrix: stats.multivariate_t(shape=matrix, df=3)),
    ]:
        truth = np.r_[theirs(cov[np.ix_(kept, kept)]).logpdf(rows[:10, kept]), theirs(cov).logpdf(rows[10:])]
        answer = ours.loglik(rows)
        np.testing.assert_allclose(answer.rows, truth, rtol=1e-12)
        assert abs(float(answer) - truth.sum()) <= answer.error < 1e-9


def test_a_tobit_has_a_law_for_each_row():
    rng = np.random.default_rng(2)
    means = rng.normal(size=50)
    y = np.maximum(means + 2 * rng.normal(size=50), 0)
    answer = mvnormal(means[:, None], 4).loglik(Observations(np.where(y == 0, -np.inf, y), y), gradient=True)
    z = (y - means) / 2
    np.testing.assert_allclose(
        answer.rows, np.where(y == 0, special.log_ndtr(z), stats.norm.logpdf(y, means, 2))
    )
    by_mean = np.where(y == 0, -stats.norm.pdf(z) / special.ndtr(z), z) / 2
    np.testing.assert_allclose(answer.gradient.mean, by_mean[:, None])
    np.testing.assert_allclose(answer.gradient.upper, -by_mean)
    assert answer.gradient.cov.shape == (1, 1)


@pytest.mark.parametrize("method", ["auto", "lattice"])
def test_each_row_may_have_its_own_matrix(method):
    rng, models = np.random.default_rng(3), [OneFactor.random(np.random.default_rng(k), 6) for k in range(5)]
    lower, upper = coarsened(rng, np.vstack([model.sample(rng, 1) for model in models]))
    law = mvnormal([model.mean for model in models], [model.cov for model in models])
    answer = law.loglik(Observations(lower, upper), gradient=True, method=method, atol=1e-3)
    truth = [model.log_likelihoods(lower[k : k + 1], upper[k : k + 1])[0] for k, model in enumerate(models)]
    np.testing.assert_allclose(answer.rows, truth, atol=1e-3)
    np.testing.assert_allclose(answer.gradient.cov, law.gradient(Observations(lower, upper)).cov, atol=0.01)


def test_the_errors_of_many_rows_do_not_add_up():
    """A very short run's log is low by half its variance. Over these rows that would be eight errors."""
    rng = np.random.default_rng(4)
    model = OneFactor(np.zeros(12), np.full(12, 0.96), np.full(12, 0.08))
    signs = model.sample(rng, 20) > 0
    lower, upper = np.where(signs, 0, -np.inf), np.where(signs, np.inf, 0)
    # Shifting a row together with its mean changes nothing, but makes it distinct.
    shifts = np.arange(40_000.0)[:, None] / 1024
    data = Observations(np.tile(lower, (2000, 1)) + shifts, np.tile(upper, (2000, 1)) + shifts)
    answer = mvnormal(shifts + model.mean, model.cov).loglik(data, n_points=8)
    assert abs(answer.value - 2000 * model.log_likelihoods(lower, upper).sum()) < answer.error < 40


@pytest.mark.parametrize("atol", [1e-3, 1e-7])
def test_a_tight_tolerance_is_met(atol):
    _, model, lower, upper = example(14, np.inf, 30)
    answer = law_of(model).loglik(Observations(lower, upper), atol=atol)
    assert abs(answer.value - model.log_likelihoods(lower, upper).sum()) <= answer.error <= atol


def test_a_missed_tolerance_warns():
    _, model, lower, upper = example(30, np.inf, 5)
    with pytest.warns(AccuracyWarning, match="log likelihood missed atol=1e-09.*max_evals"):
        assert not law_of(model).loglik(Observations(lower, upper), atol=1e-9, max_evals=500).converged


@pytest.mark.parametrize("options", [{"max_evals": 1}, {"method": "crude", "n_points": 8}])
def test_too_few_points_to_know_the_error_warn(options):
    """If no point falls inside a row, the sum is -inf, but not certainly so."""
    rng = np.random.default_rng(0)
    law = mvnormal(cov=np.cov(rng.normal(size=(12, 40))))
    with pytest.warns(AccuracyWarning, match="its error is nan|has no error bound"):
        answer = law.loglik(Observations.from_categories(rng.integers(0, 3, (300, 12)), [0, 1]), **options)
    assert not answer.converged


def test_the_rows_of_a_t_stay_with_the_short_runs(monkeypatch):
    """The table's samplers would take a hundred times as long."""
    monkeypatch.delattr("mvdist._likelihood.allocation.by_the_table")
    factors = np.random.default_rng(1).normal(0.5, 1, (12, 6))
    law = mvt(0, factors @ factors.T / 12 + 0.3 * np.eye(12), 8)
    assert law.loglik(Observations.from_categories(law.rvs(600, rng=1) > 0, [0]), gradient=True).converged


def test_equal_rows_are_weights_and_workers_change_no_bit():
    _, model, lower, upper = example(20, np.inf, 400)
    law, twice = law_of(model), Observations(np.vstack([lower, lower]), np.vstack([upper, upper]))
    once = law.loglik(Observations(lower, upper, weights=np.full(400, 2)), workers=1, gradient=True)
    both = law.loglik(twice, workers=3, gradient=True)
    assert both.value == once.value and np.array_equal(both.gradient.cov, once.gradient.cov)
    assert np.array_equal(both.gradient.upper[400:], once.gradient.upper / 2)


def test_a_fixed_run_is_smooth():
    _, model, lower, upper = example(20, np.inf, 300)
    data, steps = Observations(lower, upper), np.linspace(0, 1e-3, 5)
    values = [
        mvnormal(model.mean + step, model.cov).loglik(data, n_points=8, method="lattice").value
        for step in steps
    ]
    assert np.abs(np.diff(values, 3)).max() < 1e-4


def test_memory_does_not_grow_with_the_rows():
    rng, law = np.random.default_rng(5), mvnormal(cov=0.4 + 0.6 * np.eye(3))

    def peak(count):
        data = Observations(rng.normal(size=(count, 3)))
        tracemalloc.start()
        law.loglik(data)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size - 8 * count

    assert peak(500_000) < 1.2 * peak(140_000)


@pytest.mark.parametrize("method", ["auto", "lattice"])
def test_far_tails_and_thin_intervals(method):
    cov = np.array([[1, 0.6, 0.3], [0.6, 1, 0.5], [0.3, 0.5, 1]])
    point, width = np.array([0.25, -40, 1]), 2.0**-30
    thin = mvnormal(cov=cov).loglik(Observations(point, point + width), gradient=True, method=method)
    assert thin.value == pytest.approx(
        stats.multivariate_normal.logpdf(point, cov=cov) + 3 * np.log(width), abs=1e-4
    )
    np.testing.assert_allclose(thin.gradient.mean, np.linalg.solve(cov, point), rtol=1e-5)
    far = mvnormal(cov=cov).loglik(Observations([0, 300, -np.inf], [0, np.inf, np.inf]), method=method)
    assert far.value == pytest.approx(stats.norm.logpdf(0) + special.log_ndtr(-300 / 0.8), abs=1e-3)


def test_rows_with_nothing_seen_and_rows_that_cannot_be():
    law = mvnormal(cov=[[1, 1], [1, 1]])
    assert law.loglik([[np.nan, np.nan]]).value == 0 == law.loglik(np.empty((0, 2))).value
    lower, upper = [[0.5, 0], [0.5, 1]], [[0.5, 1], [0.5, 2]]
    assert law.loglik(Observations(lower, upper)).value == -np.inf
    possible = law.loglik(Observations(lower, upper, weights=[1, 0]), gradient=True)
    assert possible.value == pytest.approx(stats.norm.logpdf(0.5))
    np.testing.assert_allclose(possible.gradient.mean, [0.5, 0])
    with pytest.raises(ValueError, match="no density"):
        law.loglik([[1, 1]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mvnormal([0, 0]).loglik([[1, 2, 3]]), "last axis of the data must have length 2"),
        (lambda: mvnormal([0, 0]).loglik([1, 2], complement=True), "no complement"),
        (lambda: mvnormal(np.zeros((3, 1, 2))).loglik(np.ones((4, 2))), "one for each row"),
        (lambda: mvnormal([0, 0]).loglik(Observations([1, 2], weights=[1, 2])), "one weight"),
        (lambda: mvt(noncentrality=[1, 1]).loglik([1, 2]), "noncentral t takes no exact"),
        (lambda: mvnormal([0, 0]).loglik(Box(0, 1)), "must be Observations"),
        (lambda: mvnormal([0, 0]).integrate(Observations([1, 2])), "loglik"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("df", [np.inf, 6])
def test_imputation_is_the_score(df):
    """By Fisher's identity for the normal. For both, one censored entry has a closed form."""
    cov = np.array([[2, 1.2, 0.4], [1.2, 1, 0.3], [0.4, 0.3, 1]])
    law = mvt([1, 0, 0], cov, df)
    given = law.truncate(Observations([[3, 1, np.nan], [np.nan] * 3], [[3, np.inf, np.nan], [np.nan] * 3]))
    centre, scale = 1.2, np.sqrt(0.28 * (1 if df == np.inf else (df + 2) / (df + 1)))
    second = stats.t(df + 1, centre, scale) if df < np.inf else stats.norm(centre, scale)
    seen = np.array([3, second.expect(lb=1, conditional=True)])
    third = cov[2, :2] @ np.linalg.solve(cov[:2, :2], seen - [1, 0])
    np.testing.assert_allclose(given.mean(), [[*seen, third], [1, 0, 0]], atol=1e-7)
    draws = pickle.loads(pickle.dumps(given)).rvs(4000, rng=1)[:, 0]
    assert (draws[:, 0] == 3).all() and draws[:, 1].min() >= 1
    assert abs(draws[:, 2].mean() - third) < 0.07


@pytest.mark.parametrize("kind", ["matrix", "low rank", "in millions", "at a limit"])
def test_parametric_derivatives(kind):
    _, model, lower, upper = example(4, np.inf, 10)
    unit = 1e6 if kind == "in millions" else 1.0
    model = model._replace(loadings=np.r_[0, model.loadings[1:]])

    def function(theta):
        if kind == "at a limit" and theta[0] < 0:
            raise ValueError("a loading must not be negative")
        cov = LowRank(theta[:4] / unit, theta[4:] * unit)
        return cov if kind == "low rank" else cov.toarray()

    def total(theta):
        return (
            model._replace(loadings=theta[:4] / unit, unique=theta[4:] * unit)
            .log_likelihoods(lower, upper)
            .sum()
        )

    theta, steps = np.r_[model.loadings * unit, model.unique / unit], np.repeat([1e-5 * unit, 1e-5 / unit], 4)
    truth = np.array([total(theta + step) - total(theta - step) for step in np.diag(steps)]) / (2 * steps)
    law = law_of(model, Parametric(function, theta))
    gradient = law.loglik(Observations(lower, upper), gradient=True).gradient
    np.testing.assert_allclose(gradient.parameters, truth, rtol=1e-6)
    assert (gradient.error.parameters < 1e-4 * np.abs(truth)).all()
    np.testing.assert_allclose(
        law.gradient(Observations(lower, upper)).parameters.sum(axis=0), truth, rtol=1e-6
    )


@pytest.mark.parametrize("shape", [(), (2,), (3, 2, 2)])
def test_a_parametric_variance_diagonal_or_stack(shape):
    ones = np.ones(shape) if len(shape) < 2 else np.eye(2) * np.ones(shape)
    law, rows = (
        mvnormal([0, 0], Parametric(lambda theta: np.exp(theta[0]) * ones, [0.0])),
        np.arange(6.0).reshape(3, 2),
    )
    by_row = (rows**2 - 1).sum(axis=1, keepdims=True) / 2
    np.testing.assert_allclose(law.gradient(rows).parameters, by_row, atol=1e-8)
    np.testing.assert_allclose(law.loglik(rows, gradient=True).gradient.parameters, by_row.sum(axis=0))


def test_a_parametric_pickles_without_its_function():
    cov = pickle.loads(pickle.dumps(Parametric(lambda theta: [[1, theta[0]], [theta[0], 1]], [0.5])))
    assert cov.function is None and cov.parameters == [0.5]
    gradient = mvnormal(cov=cov).gradient(Box(upper=0))
    assert gradient.parameters is None and gradient.log_value == pytest.approx(-np.log(3))


def test_a_fixed_run_with_no_bound_asks_for_a_longer_one():
    rng = np.random.default_rng(0)
    X = mvnormal(cov=np.cov(rng.normal(size=(140, 160))))
    data = Observations.from_categories(X.rvs(2, rng=1) > 0, [0])
    with pytest.warns(AccuracyWarning, match=r"has no error bound\. Raise n_points or n_replicates"):
        assert X.loglik(data, n_points=8, n_replicates=2).error == np.inf

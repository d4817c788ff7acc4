"""Likelihoods, derivatives by parameters, and predictions under structured covariances.

The truth is the dense matrix, whose few intervals go to the exact methods, or a closed form.
"""

import gc
import pickle
import weakref

import numpy as np
import pytest
from scipy import sparse, special, stats

from methods import sparse_kit
from mvdist import AccuracyWarning, Box, Observations, mvnormal, mvt
from mvdist._engine import sparse_draws
from mvdist._forms.implicit import given, neighborhoods
from mvdist._forms.implicit.operator import Operator
from mvdist.covariance import LowRank, Parametric, Precision, Vecchia
from mvdist.inference import fit
from reference import autoregression

pytestmark = pytest.mark.usefixtures("sparse_at_any_size")

DIM = 25
SITES = np.random.default_rng(0).random((DIM, 2))
LOADINGS = np.random.default_rng(1).normal(size=(DIM, 3)) / 2


def exponential(variance, length):
    return lambda a, b: (
        variance * np.exp(-np.linalg.norm(a[..., :, None, :] - b[..., None, :, :], axis=-1) / length)
    )


def laplacian(side):
    steps, eye = sparse.diags_array([1.0, -1], offsets=[0, 1], shape=(side - 1, side)), sparse.eye_array(side)
    return sparse.kron(steps.T @ steps, eye) + sparse.kron(eye, steps.T @ steps)


def band(*entries):
    offsets = range(1 - len(entries), len(entries))
    return sparse.diags_array([entries[abs(k)] for k in offsets], offsets=list(offsets), shape=(DIM, DIM))


FAMILIES = {
    "nugget": lambda t: Vecchia(SITES, exponential(1, 0.3 * np.exp(t[0])), 5, nugget=0.5 * np.exp(t[1])),
    "vecchia": lambda t: Vecchia(SITES, exponential(np.exp(t[1]), 0.3 * np.exp(t[0])), 5),
    "lattice": lambda t: Precision(laplacian(5) * np.exp(t[0]) + 0.3 * np.exp(t[1]) * sparse.eye_array(DIM)),
    "chain": lambda t: Precision(band(1 + t[0], t[1] - 0.4)),
    "links that start at 0": lambda t: Precision(band(1.0, t[0] - 0.3, t[1])),
    "factors": lambda t: LowRank(LOADINGS + t[0] * np.eye(DIM, 3), np.exp(t[1])),
    "one factor": lambda t: LowRank(LOADINGS[:, 0] + t[0], np.exp(t[1])),
    "end of the range": lambda t: LowRank(LOADINGS * np.sqrt(1 + t[0]), 1 + np.sqrt(t[1]) ** 2),
}


def law(cov, df):
    return mvnormal(np.full(DIM, 0.1), cov) if df == np.inf else mvt(np.full(DIM, 0.1), cov, df)


def mixed_row(cov, intervals=7):
    """Some one-sided and two-sided intervals, five gaps, and exact values."""
    lower = mvnormal(cov=cov).rvs(rng=2)
    upper = lower.copy()
    lower[:intervals] = np.floor(lower[:intervals])
    upper[:intervals] = lower[:intervals] + 1
    lower[:intervals:3], upper[1:intervals:3], lower[-5:] = -np.inf, np.inf, np.nan
    return Observations(lower, upper)


@pytest.fixture
def never_dense(monkeypatch):
    """Returns a switch, so that a test can first find its truth."""

    def forbid():
        monkeypatch.setattr(given, "_FEW_FREE", 0)
        monkeypatch.setattr(sparse_draws, "_DENSE", 0)
        monkeypatch.setattr(
            "mvdist._forms.implicit.shape.Implicit.dense", property(lambda _: pytest.fail("dense"))
        )

    return forbid


@pytest.mark.parametrize("df, intervals", [(np.inf, 7), (5, 7), (np.inf, 0), (4, 2)])
@pytest.mark.parametrize("name", FAMILIES)
def test_the_likelihood_and_its_derivatives(name, df, intervals, never_dense):
    family = FAMILIES[name]
    data = mixed_row(family([0.0, 0.0]), intervals)
    truth = law(Parametric(lambda t: family(t).toarray(), [0, 0]), df).gradient(data, rtol=1e-7)
    never_dense()
    found = law(Parametric(family, [0, 0]), df).loglik(data, gradient=True)
    assert abs(found.value - truth.log_value) <= found.error + 1e-7 < 0.02 and found.gradient.cov is None
    for field in "parameters", "mean", "lower", "upper", *["df"] * (df < np.inf):
        value, error, expected = (
            getattr(each, field) for each in (found.gradient, found.gradient.error, truth)
        )
        assert np.all(np.abs(value - expected) <= 1.5 * error + 1e-6) and np.max(error) < 0.1, field


@pytest.mark.parametrize("name", ["nugget", "lattice", "factors"])
@pytest.mark.parametrize("df", [np.inf, 6])
def test_means_variances_probabilities_and_draws(name, df, never_dense):
    cov = FAMILIES[name]([0.0, 0.0])
    data = mixed_row(cov)
    truth = law(cov.toarray(), df).truncate(data)
    mean, var = truth.mean(), truth.var()
    points = np.array([mean + 0.4 * np.sqrt(var), mean - np.sqrt(var) - 1e-3])
    chances = [truth.cdf(np.where(np.arange(DIM) == j, points, np.inf), atol=1e-3) for j in (0, 2, 10, 24)]
    never_dense()
    found, sd = law(cov, df).truncate(data), np.sqrt(var) + 1e-9
    assert np.abs((found.mean(rtol=0.02) - mean) / sd).max() < 0.02
    assert np.abs((found.var(rtol=0.05) - var) / sd**2).max() < 0.05
    np.testing.assert_allclose(found.marginal_cdf(points, atol=0.01).T[[0, 2, 10, 24]], chances, atol=0.011)
    with pytest.warns(AccuracyWarning, match="resampled: its effective sample size"):
        draws = found.rvs(4000, rng=1)
    assert ((data.lower <= draws) & (draws <= data.upper)).all()
    assert (
        np.abs((draws.mean(axis=0) - mean) / sd).max() < 0.08
        and np.abs((draws.var(axis=0) - var) / sd**2).max() < 0.15
    )


def test_a_small_censored_field_with_little_noise_needs_few_points():
    sites = np.random.default_rng(4).random((150, 2))
    cov = Vecchia(sites, exponential(1, 0.1), 10, nugget=0.05)
    y = mvnormal(cov=cov).rvs(rng=1)
    data = Observations(np.where(y < 0, -np.inf, y), np.maximum(y, 0))
    found, truth = mvnormal(cov=cov).loglik(data, n_points=512), mvnormal(cov=cov.toarray()).loglik(data)
    assert abs(found.value - truth.value) < found.error + truth.error < 0.05


def test_a_field_s_variances_are_useful_from_few_points():
    """The default tolerance must let them pass without a warning."""
    sites = np.random.default_rng(3).random((200, 2))
    cov = Vecchia(sites, exponential(1, 0.2), 8, nugget=0.1)
    y = mvnormal(cov=cov).rvs(rng=1)
    y[100:] = np.nan
    data = Observations(np.where(np.arange(200) < 3, -np.inf, y), y)
    truth = mvnormal(cov=cov.toarray()).truncate(data).var()
    found = mvnormal(cov=cov).truncate(data)
    np.testing.assert_allclose(found.var(max_evals=4096), truth, rtol=0.1, atol=1e-9)


@pytest.mark.parametrize(
    "name, df, region",
    [
        ("chain", np.inf, Box(np.r_[np.zeros(9), np.full(16, -np.inf)])),
        ("one factor", np.inf, Box(np.r_[np.ones(9), np.full(16, -np.inf)])),
        ("nugget", 7, Box(np.r_[np.ones(3), np.full(22, -np.inf)])),
        ("lattice", 7, Box(upper=np.r_[np.full(8, 0.8), np.full(17, np.inf)])),
        ("nugget", 7, Observations(np.r_[np.arange(5.0), np.full(20, np.nan)])),
    ],
)
def test_draws_are_exact_where_the_structure_allows(name, df, region, never_dense):
    """A warning would fail the test."""
    cov = FAMILIES[name]([0.0, 0.0])
    truth = law(cov.toarray(), df).truncate(region).moments()
    never_dense()
    draws, sd = law(cov, df).truncate(region).rvs(6000, rng=1), np.sqrt(truth.cov.diagonal()) + 1e-9
    assert np.abs((draws.mean(axis=0) - truth.mean) / sd).max() < 0.05
    assert np.abs((np.cov(draws.T) - truth.cov) / sd / sd[:, None]).max() < 0.13


@pytest.mark.parametrize("dim", [3, 30])
def test_marginal_probabilities_under_a_dense_matrix(dim):
    """Given that X₀ < 0, an equally correlated X₁ is below 0 with probability 2 / 3."""
    found = mvnormal(cov=(1 + np.eye(dim)) / 2).truncate(Box(upper=np.r_[0, np.full(dim - 1, np.inf)]))
    np.testing.assert_allclose(found.marginal_cdf(0, atol=5e-3), [1] + [2 / 3] * (dim - 1), atol=5e-3)
    np.testing.assert_allclose(found.var(), [1 - 2 / np.pi] + [1 - 0.5 / np.pi] * (dim - 1))
    singular = mvnormal(cov=np.ones((dim, dim))).truncate(Box(lower=0))
    np.testing.assert_allclose(singular.marginal_cdf(1.0), 2 * special.ndtr(1) - 1, atol=6e-3)


def test_the_nugget_is_added_exactly_and_sites_may_repeat():
    sites, nugget = np.vstack([SITES, SITES[:3]]), np.r_[0, np.linspace(0.1, 1, DIM + 2)]
    which, kernel = np.r_[:DIM, :3], exponential(2, 0.3)
    for neighbors, field in (4, Vecchia(SITES, kernel, 4).toarray()), (None, kernel(SITES, SITES)):
        cov = pickle.loads(pickle.dumps(Vecchia(sites, kernel, neighbors, nugget=nugget)))
        matrix = field[np.ix_(which, which)] + np.diag(nugget)
        np.testing.assert_allclose(cov.toarray(), matrix, atol=1e-12)
        draws, truth = mvnormal(cov=cov).rvs(20_000, rng=1), stats.multivariate_normal(cov=matrix)
        np.testing.assert_allclose(np.cov(draws.T), matrix, atol=0.13)
        np.testing.assert_allclose(mvnormal(cov=cov).logpdf(draws[:3]), truth.logpdf(draws[:3]))
        assert mvnormal(cov=cov).entropy() == pytest.approx(truth.entropy())
    with pytest.raises(ValueError, match="nugget must not be negative"):
        Vecchia(SITES, kernel, nugget=-1)


def test_a_nugget_lets_a_very_smooth_kernel_through():
    def gaussian(a, b):
        return np.exp(-(((a[..., :, None, :] - b[..., None, :, :]) ** 2).sum(axis=-1)))

    sites = np.random.default_rng(0).random((150, 2))
    for nugget in np.full(150, 0.1), np.r_[0, np.full(149, 0.1)]:
        matrix = gaussian(sites, sites) + np.diag(nugget)
        np.testing.assert_allclose(Vecchia(sites, gaussian, 60, nugget=nugget).toarray(), matrix, atol=2e-3)
    with pytest.raises(ValueError, match="add a nugget at each of them"):
        Vecchia(sites, gaussian, 60, nugget=0.1 * (np.arange(150) < 10))


def test_another_kernel_on_the_same_sites_keeps_their_neighbors(monkeypatch):
    Vecchia(SITES, exponential(1, 0.3), 6)
    monkeypatch.setattr(neighborhoods, "KDTree", None)
    again = Vecchia(SITES.copy(), exponential(2, 0.3), 6).toarray()
    np.testing.assert_allclose(again, 2 * Vecchia(SITES, exponential(1, 0.3), 6).toarray())


@pytest.mark.parametrize("ridge, parts", [(0, 1), (0, 2), (0.5, 1)])
def test_constraints(ridge, parts):
    matrix = sparse.block_diag([laplacian(4)] * parts) + ridge * sparse.eye_array(16 * parts)
    constraints = np.kron(np.eye(parts), np.arange(1.0, 17))
    cov = pickle.loads(pickle.dumps(Precision(matrix, constraints=np.vstack([constraints, constraints[0]]))))
    basis = np.linalg.svd(constraints)[2][parts:].T
    truth = basis @ np.linalg.inv(basis.T @ matrix @ basis) @ basis.T
    np.testing.assert_allclose(cov.toarray(), truth, atol=1e-12)
    draws = mvnormal(cov=cov).rvs(20_000, rng=1)
    assert np.abs(draws @ constraints.T).max() < 1e-12 and np.abs(np.cov(draws.T) - truth).max() < 0.05
    expected = stats.multivariate_normal(cov=basis.T @ truth @ basis).logpdf(draws[:2] @ basis)
    np.testing.assert_allclose(mvnormal(cov=cov).logpdf([*draws[:2], draws[0] + 1]), [*expected, -np.inf])
    assert mvnormal(cov=cov).cdf(np.r_[1, np.full(16 * parts - 1, np.inf)]) == pytest.approx(
        special.ndtr(truth[0, 0] ** -0.5)
    )


def test_constraints_that_leave_the_field_free_are_refused():
    with pytest.raises(ValueError, match="needs constraints"):
        Precision(laplacian(4))
    with pytest.raises(ValueError, match="positive definite"):
        Precision(laplacian(4), constraints=np.r_[1, -1, np.zeros(14)])
    with pytest.raises(ValueError, match=r"constraints must have shape \(k, 16\)"):
        Precision(laplacian(4), constraints=np.ones(4))


@pytest.mark.parametrize("limit", [1.8, 5])
def test_the_slopes_of_a_rare_outside(limit, never_dense):
    def family(t):
        return Precision(laplacian(3) * np.exp(t[0]) + 0.5 * np.exp(t[1]) * sparse.eye_array(9))

    truth = mvnormal(cov=Parametric(lambda t: family(t).toarray(), [0, 0])).gradient(
        Box(upper=limit), complement=True, rtol=1e-6
    )
    never_dense()
    found = mvnormal(cov=Parametric(family, [0, 0])).gradient(Box(upper=limit), complement=True, rtol=0.03)
    for field in "upper", "mean", "parameters":
        assert np.all(
            np.abs(getattr(found, field) - getattr(truth, field)) < 1.5 * getattr(found.error, field)
        )


def test_a_long_row_s_likelihood_has_a_bound_even_where_its_probability_has_no_digit():
    cov = sparse_kit.series(3000)
    box = sparse_kit.observed(cov)
    found = mvnormal(cov=cov).loglik(Observations(box.lower, box.upper), n_points=128, n_replicates=3)
    truth = autoregression.log_probability(sparse_kit.SERIES, box.lower, box.upper)
    assert abs(found.value - truth) < found.error and 1 < found.error < 5


@pytest.mark.parametrize("many_sites", [0, 2000])
def test_a_field_is_fitted_from_one_draw(many_sites, monkeypatch):
    """With every neighbour the law is the kernel's own, whose score is known for exact values.

    Among many sites the search begins with fewer neighbours, which must leave no trace.
    """
    monkeypatch.setattr("mvdist.inference._model._MANY_SITES", many_sites)
    monkeypatch.setattr(Operator, "block", None)
    sites = np.random.default_rng(2).random((60, 2))
    y = stats.multivariate_normal(np.ones(60), exponential(2, 0.15)(sites, sites) + 0.2 * np.eye(60)).rvs(
        random_state=1
    )
    found = fit(y, cov=Parametric(lambda t: Vecchia(sites, exponential(*np.exp(t)), 59, nugget=0.2), [0, -1]))

    def loglik(theta):
        matrix = exponential(*np.exp(theta[1:]))(sites, sites) + 0.2 * np.eye(60)
        return stats.multivariate_normal(np.full(60, theta[0]), matrix).logpdf(y)

    theta, steps = np.r_[found.mean[0], found.parameters], 1e-3 * np.eye(3)
    assert found.converged and found.loglik == pytest.approx(loglik(theta))
    assert max(abs(loglik(theta + step) - loglik(theta - step)) for step in steps) < 1e-6
    hessian = [
        [sum(s * t * loglik(theta + s * a + t * b) for s in (1, -1) for t in (1, -1)) for a in steps]
        for b in steps
    ]
    errors = np.sqrt(np.linalg.inv(np.array(hessian) / -4e-6).diagonal())
    np.testing.assert_allclose(np.r_[found.std_error.mean[0], found.std_error.parameters], errors, rtol=0.01)


def test_a_gradient_frees_its_fields_without_the_garbage_collector():
    """That collector does not see the size of arrays, so a long fit would fill the memory."""
    fields = []

    def family(theta):
        cov = FAMILIES["nugget"](theta)
        fields.append(weakref.ref(cov._operator.field))
        return cov

    data = mixed_row(FAMILIES["nugget"]([0, 0]))
    gc.disable()
    try:
        mvnormal(cov=Parametric(family, [0, 0])).loglik(data, gradient=True)
        assert [field() for field in fields] == [None] * 5
    finally:
        gc.enable()


@pytest.mark.parametrize("nugget", [0, 1e-9])
def test_the_error_covers_the_slope_by_a_nugget_that_is_only_a_jitter(nugget):
    kernel = exponential(1, 0.3)
    y = mvnormal(cov=kernel(SITES, SITES)).rvs(rng=1)
    precision = np.linalg.inv(Vecchia(SITES, kernel, 5).toarray())
    truth = (np.square(precision @ y).sum() - precision.trace()) / 2
    cov = Parametric(lambda t: Vecchia(SITES, kernel, 5, nugget=t[0]), [nugget])
    found = mvnormal(cov=cov).loglik(y, gradient=True).gradient
    spread = np.linalg.norm(precision) / np.sqrt(2)  # of that slope, over data
    assert abs(found.parameters[0] - truth) < found.error.parameters[0] < spread

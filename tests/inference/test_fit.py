"""Maximum likelihood against closed forms, published values, and likelihoods that are written out here."""

import pickle

import numpy as np
import pytest
from scipy import optimize, special, stats

from mvdist import AccuracyWarning, Observations, mvnormal, mvt
from mvdist.covariance import LowRank, Parametric
from mvdist.inference import fit, simultaneous

CORR = np.array([[1, 0.5], [0.5, 1]])
CELLS = [[i, j] for i in range(3) for j in range(3)]
OLSSON = [13, 6, 0, 69, 113, 22, 41, 132, 104]


def regression(rows=200, seed=0):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(rows), rng.normal(size=rows)])
    return x, x @ [[0.3, -0.2], [1, 0.5]] + rng.multivariate_normal([0, 0], CORR, rows)


def censored(values):
    return Observations(np.where(values < 0, -np.inf, values), np.maximum(values, 0))


def maximum_of(loglik, start):
    """The estimate, the likelihood there, and the standard errors from second differences."""
    found = optimize.minimize(
        lambda theta: -loglik(theta),
        start,
        method="Nelder-Mead",
        options={"xatol": 1e-8, "fatol": 1e-12, "maxiter": 10_000, "maxfev": 10_000},
    )
    steps = 1e-3 * np.eye(len(start))
    hessian = [
        [sum(s * t * loglik(found.x + s * a + t * b) for s in (1, -1) for t in (1, -1)) / 4e-6 for a in steps]
        for b in steps
    ]
    return found.x, -found.fun, np.sqrt(np.linalg.inv(-np.array(hessian)).diagonal())


def test_complete_data_give_least_squares():
    x, y = regression()
    found, coef = fit(y, x), np.linalg.lstsq(x, y)[0]
    cov = np.cov((y - x @ coef).T, ddof=0)
    assert found.converged and found.mean is found.cuts is found.df is found.parameters is None
    np.testing.assert_allclose(found.coef, coef, atol=1e-8)
    np.testing.assert_allclose(found.cov, cov, atol=1e-8)
    errors = np.sqrt(np.outer(np.linalg.inv(x.T @ x).diagonal(), cov.diagonal()))
    np.testing.assert_allclose(found.std_error.coef, errors, rtol=1e-4)
    errors = np.sqrt((cov**2 + np.outer(cov.diagonal(), cov.diagonal())) / len(y))
    np.testing.assert_allclose(found.std_error.cov, errors, rtol=1e-4)
    loglik = stats.multivariate_normal(cov=cov).logpdf(y - x @ coef).sum()
    assert (found.loglik, found.aic) == pytest.approx((loglik, 14 - 2 * loglik))
    assert found.distribution.logpdf(y).sum() == pytest.approx(loglik)


@pytest.mark.parametrize("unit, offset", [(1, 0), (1e6, 1e12), (1e-7, 0)])
def test_a_tobit_in_any_units(unit, offset):
    x, y = regression()
    y = np.maximum(y[:, 0], 0)

    def loglik(theta):
        law = stats.norm(x @ theta[:2], np.sqrt(abs(theta[2])))
        return np.where(y > 0, law.logpdf(y), law.logcdf(0)).sum()

    theta, _, errors = maximum_of(loglik, [0, 1, 1])
    data = Observations(np.where(y > 0, y, -np.inf) * unit + offset, y * unit + offset)
    found = fit(data, x)
    np.testing.assert_allclose((found.coef[:, 0] - [offset, 0]) / unit, theta[:2], atol=2e-5)
    assert found.cov[0, 0] / unit**2 == pytest.approx(theta[2], abs=5e-5)
    np.testing.assert_allclose(
        [*found.std_error.coef[:, 0] / unit, found.std_error.cov[0, 0] / unit**2], errors, rtol=1e-3
    )


@pytest.mark.parametrize("constant", [True, False])
def test_an_ordered_probit_with_or_without_a_constant(constant):
    x, y = regression()
    codes = np.digitize(y[:, 0], [-0.5, 0.8])

    def loglik(theta):
        edges = np.r_[-np.inf, theta[1:], np.inf]
        return np.log(
            special.ndtr(edges[codes + 1] - theta[0] * x[:, 1])
            - special.ndtr(edges[codes] - theta[0] * x[:, 1])
        ).sum()

    (slope, first, second), best, errors = maximum_of(loglik, [1, -0.8, 0.5])
    found = fit(10 * codes + 1, x if constant else x[:, 1], ordinal="all")
    assert found.loglik == pytest.approx(best) and found.cov == 1
    assert (found.coef[-1, 0], found.std_error.coef[-1, 0]) == pytest.approx((slope, errors[0]), abs=1e-4)
    np.testing.assert_allclose(found.cuts[0] - constant * found.coef[0, 0], [first, second], atol=1e-4)
    assert (found.cuts[0][0] == 0 == found.std_error.cuts[0][0]) == constant


def test_the_t_finds_its_degrees_of_freedom():
    y = stats.t(3, 1, 2).rvs(300, random_state=1)
    theta, best, errors = maximum_of(
        lambda theta: stats.t.logpdf(y, theta[2], theta[0], np.sqrt(abs(theta[1]))).sum(), [1, 4, 3]
    )
    found = fit(y, family="t")
    assert found.loglik == pytest.approx(best) and isinstance(found.distribution, mvt)
    np.testing.assert_allclose([found.mean[0], found.cov[0, 0], found.df], theta, rtol=1e-4)
    np.testing.assert_allclose(
        [found.std_error.mean[0], found.std_error.cov[0, 0], found.std_error.df], errors, rtol=2e-3
    )


def test_olssons_table_as_cells_or_as_rows():
    found = fit(CELLS, ordinal="all", weights=OLSSON)
    assert found.cov[0, 1] == pytest.approx(0.49, abs=0.003)
    rows = fit(np.repeat(CELLS, OLSSON, axis=0), ordinal=[0, 1])
    assert (rows.loglik, rows.std_error.cov[0, 1]) == pytest.approx((found.loglik, found.std_error.cov[0, 1]))


def test_a_sampled_likelihood_against_a_random_effect_by_quadrature():
    """Fourteen binary outcomes with shared coefficients are past the exact methods."""
    rng = np.random.default_rng(3)
    x = np.stack([np.ones((300, 14)), rng.normal(size=(300, 14))], axis=-1)
    y = x @ [0.2, 0.7] + rng.normal(size=(300, 1)) + rng.normal(size=(300, 14)) > 0
    nodes, weights = special.roots_hermitenorm(40)

    def loglik(theta):
        scores = (2 * y - 1)[..., None] * ((x @ theta[:2])[..., None] + np.exp(theta[2] / 2) * nodes)
        return np.log(special.ndtr(scores).prod(axis=1) @ weights / weights.sum()).sum()

    theta, best, errors = maximum_of(loglik, [0.2, 0.7, 0])
    found = fit(y, x, cov=Parametric(lambda theta: np.exp(theta[0]) + np.eye(14), [-1]))
    assert found.converged and found.loglik == pytest.approx(best, abs=0.05)
    assert (np.abs([*found.coef, *found.parameters] - theta) < 0.15 * errors).all()
    np.testing.assert_allclose([*found.std_error.coef, *found.std_error.parameters], errors, rtol=0.03)


@pytest.mark.slow
def test_the_intervals_cover():
    """Of 300 intervals at 90%, the share that cover has a deviation of about 0.02."""
    truth, scores = [0.3, -0.2, 1, 0.5, 1, 0.5], []
    for seed in range(50):
        x, y = regression(300, seed)
        y[::7, 0] = np.nan
        found = fit({"amount": y[:, 0], "event": y[:, 1] > 0}, x)
        estimates, errors = ([*each.coef.ravel(), *each.cov[0]] for each in (found, found.std_error))
        scores.append((np.array(estimates) - truth) / errors)
    assert 0.85 < (np.abs(scores) < 1.645).mean() < 0.95


def test_a_frame_keeps_its_names_and_its_kinds_of_column():
    pd = pytest.importorskip("pandas")
    x, y = regression()
    grade = pd.cut(y[:, 1], [-np.inf, -0.5, 0.5, np.inf], labels=["low", "mid", "high"])
    frame = pd.DataFrame({"pay": pd.array(y[:, 0], "Float64"), "grade": grade})
    frame.loc[0, "pay"] = frame.loc[1, "grade"] = None
    found = fit(frame, pd.DataFrame(x, columns=["one", "age"]))
    plain = np.column_stack([y[:, 0], grade.codes])
    plain[0, 0] = plain[1, 1] = np.nan
    np.testing.assert_array_equal(found.coef, fit(plain, x, ordinal=[1]).coef)
    assert found.labels == found.distribution.labels == ("pay", "grade") and len(found.cuts[0]) == 0
    assert "coef[age, pay]" in repr(found) and "cuts[grade][1]" in repr(found.std_error)
    tests = simultaneous(found)
    np.testing.assert_allclose(tests.std_error, found.std_error.coef.ravel())


def test_a_labelled_matrix_sets_the_order_of_the_columns():
    pd = pytest.importorskip("pandas")
    x, y = regression()
    exog = np.stack([x[:, [0, 0]], x[:, [1, 0]] * [1, 0]], axis=-1)

    def diagonal(names):
        return Parametric(lambda theta: pd.DataFrame(np.diag(np.exp(theta)), names, names), [0, 0])

    one, other = (
        fit(pd.DataFrame(y, columns=["a", "b"]), exog, cov=diagonal(names))
        for names in (["a", "b"], ["b", "a"])
    )
    np.testing.assert_allclose(
        [*other.coef, *other.parameters[::-1]], [*one.coef, *one.parameters], atol=1e-5
    )


def test_imputation_and_a_pickle():
    y = regression()[1]
    y[0, 1] = y[1] = np.nan
    found = pickle.loads(
        pickle.dumps(fit(y, cov=Parametric(lambda theta: theta[0] + theta[1] * np.eye(2), [1, 1])))
    )
    filled, (mean, cov) = found.impute(), (found.mean, found.cov)
    assert filled[0, 1] == pytest.approx(mean[1] + cov[0, 1] / cov[0, 0] * (y[0, 0] - mean[0]))
    np.testing.assert_allclose(filled[1:], [mean, *y[2:]])


def test_imputed_categories_and_censored_values():
    y = regression()[1]
    codes = np.digitize(y[:, 1], [-0.5, 0.5]) * 2.0 + 1
    data = np.column_stack([y[:, 0], codes])
    data[:2] = [[9, np.nan], [-9, np.nan]]
    np.testing.assert_array_equal(fit(data, ordinal=[1]).impute(), [[9, 5], [-9, 1], *data[2:]])
    found = fit(censored(y[:, 0]))
    sd = np.sqrt(found.cov[0, 0])
    below = stats.truncnorm.mean(-np.inf, -found.mean[0] / sd, found.mean[0], sd)
    np.testing.assert_allclose(found.impute()[:, 0], np.where(y[:, 0] < 0, below, y[:, 0]))


def with_the_matrix(cov, rows=200):
    """Data whose means are exactly 0, and whose covariance is exactly this."""
    white = np.linalg.qr(np.c_[np.ones(rows), np.random.default_rng(0).normal(size=(rows, len(cov)))]).Q
    return rows**0.5 * white[:, 1:] @ np.linalg.cholesky(cov).T


HEYWOOD = mvnormal(cov=[[1, 0.8, 0.7], [0.8, 1, 0.4], [0.7, 0.4, 1]]).rvs(500, rng=1)


@pytest.mark.parametrize(
    "function, start",
    [
        (lambda theta: LowRank(theta[:3], np.exp(theta[3:])), [0.5] * 3 + [0] * 3),
        (lambda theta: LowRank(theta[:3], theta[3:] ** 2), [0] * 3 + [1] * 3),
        (lambda theta: LowRank(theta[:3], theta[3:]), [0.5] * 3 + [1] * 3),
    ],
)
def test_a_variance_of_zero_is_a_boundary_however_it_is_written(function, start):
    """The first column is then the factor, and the others are regressions on it."""
    with pytest.warns(AccuracyWarning, match=r"boundary.* parameters\[3\]\. "):
        found = fit(HEYWOOD, cov=Parametric(function, start))
    cov = np.cov(HEYWOOD.T, ddof=0)
    cov[1, 2] = cov[2, 1] = cov[0, 1] * cov[0, 2] / cov[0, 0]
    np.testing.assert_allclose(found.cov.toarray(), cov, atol=0.01)
    assert np.isnan(found.std_error.parameters).tolist() == [False] * 3 + [True] + [False] * 2


@pytest.mark.parametrize(
    "start",
    [
        [-0.8, -0.5, 0.6, -1.9, -5.3, -3.0],
        [0.3, -0.9, -1.0, -0.1, -1.9, -4.4],
        [0.5, 0.5, 0.5, -12, 0, 0],
        [0.5, 0.5, 0.5, 0, -60, 0],
    ],
)
def test_a_log_variance_that_has_sunk_out_of_reach_is_no_maximum(start):
    """One factor gives three columns any matrix near theirs, so the maximum is the sample's own."""
    y = mvnormal(cov=LowRank([0.8, 0.7, 0.6], [0.36, 0.51, 0.64])).rvs(300, rng=0)
    found = fit(y, cov=Parametric(lambda theta: LowRank(theta[:3], np.exp(theta[3:])), start))
    assert found.converged
    np.testing.assert_allclose(found.cov.toarray(), np.cov(y.T, ddof=0), atol=1e-5)


@pytest.mark.parametrize("start", [[-9, -9, 0], [0, -9, -12]])
def test_a_variance_and_a_range_leave_white_noise_together(start):
    lags = np.abs(np.subtract.outer(range(3), range(3)))

    def series(theta):
        return np.exp(theta[0] - lags / np.exp(theta[1])) + np.exp(theta[2]) * np.eye(3)

    truth = np.array([0, 0.5, -1])
    found = fit(with_the_matrix(series(truth)), cov=Parametric(series, start))
    np.testing.assert_allclose(found.parameters, truth, atol=5e-3)


def test_a_rotation_leaves_the_matrix_its_errors():
    loadings = np.random.default_rng(0).normal(size=(6, 2))
    y = mvnormal(cov=LowRank(loadings, 1)).rvs(400, rng=1)
    start = np.r_[np.eye(6, 2).ravel() + 0.3, np.zeros(6)]
    with pytest.warns(AccuracyWarning, match="not identified: the likelihood is flat in 1 direction"):
        found = fit(
            y, cov=Parametric(lambda theta: LowRank(theta[:12].reshape(6, 2), np.exp(theta[12:])), start)
        )
    assert (
        np.isnan(found.std_error.parameters[:12]).all() and np.isfinite(found.std_error.parameters[12:]).all()
    )
    np.testing.assert_allclose(found.std_error.cov.diagonal(), y.var(axis=0) * np.sqrt(2 / 400), rtol=0.01)
    assert found.aic == pytest.approx(2 * 23 - 2 * found.loglik)


def two_factors(theta):
    return theta.reshape(-1, 2) @ theta.reshape(-1, 2).T + np.eye(len(theta) // 2)


def test_a_loading_that_a_rotation_hardly_moves_has_no_error():
    """The data have the matrix of the start exactly, in which one column has next to no loadings."""
    start = np.array([[0.8, 0], [0.7, 0], [0.6, 0.3], [0.3, 0.6], [0, 0.7], [0, 0.8], [1e-4, 1e-4]]).ravel()
    with pytest.warns(AccuracyWarning, match="flat in 1 direction"):
        found = fit(with_the_matrix(two_factors(start)), cov=Parametric(two_factors, start))
    assert np.isnan(found.std_error.parameters).all()


def test_a_rotation_leaves_the_matrix_its_errors_after_a_sampled_search():
    """Such a search ends a small step from where it measured the information."""
    loadings = np.random.default_rng(0).normal(0.3, 0.7, 24)
    items = np.digitize(mvnormal(cov=two_factors(loadings)).rvs(300, rng=1), [-0.5, 0.5])
    with pytest.warns(AccuracyWarning, match="flat in 1 direction"):
        found = fit(items, ordinal="all", cov=Parametric(two_factors, loadings))
    assert np.isnan(found.std_error.parameters).all()
    assert np.abs((found.cov - two_factors(loadings)) / found.std_error.cov).max() < 5


def test_large_weights_on_sampled_rows_shrink_only_the_errors():
    model = Parametric(lambda theta: theta[0] + (1 - theta[0]) * np.eye(12), [0.5])
    signs, ones = mvnormal(0.3, model).rvs(100, rng=2) > 0, np.ones((100, 12, 1))
    nodes, weights = special.roots_hermitenorm(80)
    ups = signs.sum(axis=1)[:, None]

    def loglik(theta):
        chance = special.ndtr((theta[0] + np.sqrt(theta[1]) * nodes) / np.sqrt(1 - theta[1]))
        return np.log(chance**ups * (1 - chance) ** (12 - ups) @ weights).sum()

    estimate, _, errors = maximum_of(loglik, [0.3, 0.5])
    found = fit(signs, ones, cov=model, weights=np.full(100, 1e4))
    assert (np.abs(np.r_[found.coef, found.parameters] - estimate) < 0.3 * errors / 100).all()
    np.testing.assert_allclose(
        np.r_[found.std_error.coef, found.std_error.parameters], errors / 100, rtol=0.05
    )
    with pytest.warns(AccuracyWarning, match="noise of the sampled likelihood moves the estimates"):
        fit(signs, ones, cov=model, weights=np.full(100, 1e6), n_points=8)


X, Y = regression()
APART = np.where(np.arange(200)[:, None] % 2 == [0, 1], Y, np.nan)
TIED = np.column_stack([np.where(np.arange(200) < 5, np.nan, Y[:, 0]), Y[:, 1], Y.sum(axis=1)])
GROUP = np.arange(200) < 20


def unit_factor(loadings):
    return np.outer(loadings, loadings) + np.diag(1 - loadings**2)


def squashed_factor(theta):
    return unit_factor(np.tanh(theta))


def variances_within_a_budget(variances):
    if variances.sum() > 1:
        raise ValueError
    return np.diag(variances)


@pytest.mark.parametrize(
    "call, message, converged",
    [
        (lambda: fit(X[:, 1] > 0, X), "perfect separation", False),
        (
            lambda: fit((Y > 0) | np.outer(GROUP, [True, False]), np.c_[X, GROUP]),
            r"separation.*: coef\[2, 0\]\.",
            False,
        ),
        (
            lambda: fit([[0, 0], [0, 1], [1, 1]], ordinal="all", weights=[20, 10, 30]),
            r"boundary.*cov\[0, 1\]",
            True,
        ),
        (lambda: fit(APART), r"not identified.*cov\[0, 1\]", True),
        (lambda: fit(Observations.from_categories(Y > 0, [0]), X), "not identified.* 2 directions", True),
        (
            lambda: fit(np.where(np.arange(200)[:, None] < [0, 198], np.nan, Y)),
            "not converge|singular",
            False,
        ),
        (lambda: fit([[0, 0], [1, 1]], ordinal="all", weights=[4, 5]), "boundary", True),
        (
            lambda: fit(np.where(np.outer(GROUP, [0, 1]), np.nan, Y), np.c_[X, GROUP]),
            r"through coef\[2, 1\]\.",
            True,
        ),
        (
            lambda: fit(Y[:, [0, 1, 0]] > 0, cov=Parametric(unit_factor, [0.6, 0.2, 0.4])),
            "not converge: it stopped on a boundary.*repeats others",
            False,
        ),
        (
            lambda: fit(2 * Y, cov=Parametric(variances_within_a_budget, [0.1, 0.8])),
            "not converge: it stopped on a boundary.*range of its own",
            False,
        ),
        pytest.param(
            lambda: fit(Y[:, [0, 1, 0]], cov=Parametric(unit_factor, [0.5] * 3)),
            "no maximum: it grows without bound as the matrix becomes singular",
            False,
            marks=pytest.mark.slow,
        ),
        (lambda: fit(TIED), "becomes singular", False),
        (lambda: fit(Y[:, [0, 1, 0]] > 0, cov=Parametric(squashed_factor, [0.5] * 3)), "boundary", True),
        (lambda: fit(np.linspace(0, 1, 50), family="t"), "df is infinite", True),
    ],
)
def test_a_maximum_that_is_not_ordinary_warns(call, message, converged):
    with pytest.warns(AccuracyWarning, match=message):
        assert call().converged is converged


def test_a_row_with_nothing_seen_changes_nothing():
    found, padded = fit(Y), fit(np.vstack([Y, [np.nan, np.nan], [1e9, 0]]), weights=[1] * 201 + [0])
    np.testing.assert_allclose(padded.cov, found.cov, atol=1e-7)
    np.testing.assert_allclose(padded.std_error.cov, found.std_error.cov, rtol=1e-4)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: fit(np.c_[Y, np.ones(200)]), "column 2 is constant"),
        (lambda: fit({"a": Y[:, 0], "b": Y[:, 1] > 99}), "column 'b' must have at least two categories"),
        (lambda: fit(np.c_[Y, np.full(200, np.nan)]), "nothing was seen in column 2"),
        (lambda: fit(Y[:2]), "more rows than columns"),
        (lambda: fit(np.c_[Y, Y.sum(axis=1)]), "collinear: column 0, column 1, column 2"),
        (lambda: fit(Y, np.c_[X, 2 * X[:, 1]]), "exog is collinear: its column 2"),
        (lambda: fit(Y, np.where(X > 2, np.nan, X)), "exog must be finite"),
        (lambda: fit(Y, X[:50]), r"exog must have shape \(200, p\)"),
        (lambda: fit(X[:, 1] * 2, X), "exog fits column 0 exactly"),
        (lambda: fit(Y, ordinal="all"), "may have 100 categories"),
        (lambda: fit(Y, ordinal=[2]), "name some of the 2 columns"),
        (lambda: fit(censored(Y), ordinal=[0]), "holds intervals"),
        (lambda: fit(Y, weights=-np.ones(200)), "must not be negative"),
        (lambda: fit(Y, weights=np.zeros(200)), "the data are empty"),
        (lambda: fit(Observations(Y, weights=np.ones(200)), weights=np.ones(200)), "given twice"),
        (lambda: fit([1, 2, np.inf]), "must be finite, or NaN"),
        (lambda: fit(Y * [1, 1e-100]), "column 1 are of the size .* change their unit"),
        (lambda: fit(Y, family="logit"), "family must be"),
        (lambda: fit(Y, cov=Parametric(lambda theta: theta[0] * np.eye(3), [1])), "must have 3 columns"),
        (lambda: fit(np.random.default_rng(0).random((100, 70))), "may have 2,000 parameters"),
    ],
)
def test_data_that_cannot_be_fitted_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_text_an_empty_category_and_a_plain_matrix_are_refused():
    pd = pytest.importorskip("pandas")
    with pytest.raises(TypeError, match="column 'b' of data holds text"):
        fit({"a": [1, 2, 3], "b": ["x", "y", "x"]})
    with pytest.raises(ValueError, match="category 'mid' of column 'b' is empty"):
        fit(pd.DataFrame({"b": pd.Categorical(["low", "high", "low"], ["low", "mid", "high"], ordered=True)}))
    with pytest.raises(TypeError, match=r"must be a covariance\.Parametric"):
        fit(Y, cov=CORR)


def test_rows_that_may_not_belong_together_are_refused():
    pd = pytest.importorskip("pandas")
    data, exog, weights = pd.DataFrame(Y), pd.DataFrame(X), pd.Series(np.arange(200))
    for given in data, data[0], Observations(data), Observations.from_categories(data > 0, [0]):
        with pytest.raises(ValueError, match="index of exog differs from that of the data"):
            fit(given, exog[::-1])
        with pytest.raises(ValueError, match="index of weights differs from that of the data"):
            fit(given, exog, weights=weights[::-1])
    np.testing.assert_allclose(fit(data[::-1], exog[::-1]).coef, np.linalg.lstsq(X, Y)[0], atol=1e-6)


def test_an_array_of_objects_has_a_kind_for_each_column():
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame({"a": Y[:, 0] > 0, "b": Y[:, 1]})
    assert fit(frame.to_numpy()).loglik == fit(frame).loglik
    assert fit(frame.a.astype(int), ordinal=["a"]).labels == ("a",)


def test_imputation_keeps_what_was_seen():
    codes = np.r_[np.digitize(Y, [0]), [[7, np.nan]]]
    model = Parametric(lambda theta: [[[1, theta[0]], [theta[0], 1]]], [0.1])  # a stack of one
    imputed = fit(codes, ordinal="all", cov=model, weights=[1] * 200 + [0]).impute()
    assert np.array_equal(imputed[:-1], codes[:-1]) and imputed[-1].tolist() == [7, 1]


def test_progress_is_shown_when_asked(capsys):
    pytest.importorskip("tqdm")
    fit(Y, progress=True)
    assert "loglik=" in capsys.readouterr().err

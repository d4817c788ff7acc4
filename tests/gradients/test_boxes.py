"""Gradients against finite differences of an independent formula, and of the estimate itself."""

import pickle

import numpy as np
import pytest
from scipy import stats

from mvdist import Box, mvnormal, mvt
from mvdist._distributions.problems import region_problem
from mvdist._engine import gradient as driver
from mvdist._options import parse
from reference.factor_model import Model

inf = np.inf
CASES = [(-inf, 1.0, 0), (-1, 2, 0), (5, inf, 0), (4, 6, 0), (-inf, 2.5, 1)]


def check_slopes(found, model, tolerance, step=0.45):
    """Along random moves of the model, as a share of the terms that make up each slope."""
    rng = np.random.default_rng(1)
    low, high, spread = rng.normal(size=(3, len(model.unique)))
    turn = rng.normal(size=model.loadings.shape)
    cov = turn @ model.loadings.T + model.loadings @ turn.T + np.diag(2 * model.unique * spread)
    for moves, terms in [
        ({"lower": low, "upper": high}, np.r_[found.lower * low, found.upper * high]),
        ({"lower": low, "upper": low}, -found.mean * low),
        ({"loadings": turn, "unique": spread}, found.cov * cov),
    ]:
        ahead, behind = (
            model.moved(**{k: h * v for k, v in moves.items()}).log_probability(step=step)
            for h in (1e-5, -1e-5)
        )
        assert terms.sum() == pytest.approx((ahead - behind) / 2e-5, abs=tolerance * np.abs(terms).sum())
    np.testing.assert_array_equal(found.cov, found.cov.T)


@pytest.mark.builds
@pytest.mark.parametrize("df", [inf, 9])
@pytest.mark.parametrize("dim", [2, 3, 5, 7])
@pytest.mark.parametrize(("lower", "upper", "shift"), CASES)
def test_against_the_factor_model(lower, upper, shift, dim, df):
    model = Model.draw(dim, dim, lower, upper, factors=1, df=df, shift=shift)
    found = model.law.gradient(model.box, rtol=1e-4)
    assert found.log_value == pytest.approx(model.log_probability(), abs=2e-4)
    check_slopes(found, model, 1e-6 if df == inf or (dim <= 3 and not shift) else 2e-3)


@pytest.mark.builds
@pytest.mark.parametrize("strength", [0.3, 0.98])
@pytest.mark.parametrize(("lower", "upper", "shift"), [*CASES, (30, inf, 0)])
def test_one_factor_needs_no_sampling(lower, upper, shift, strength):
    model = Model.draw(3, 40, lower, upper, factors=1, strength=strength, shift=shift)
    found = model.law.gradient(model.box, method="quadrature")
    assert found.log_value == pytest.approx(model.log_probability(step=0.05), rel=1e-10)
    check_slopes(found, model, 1e-7, step=0.05)


def test_independent_variables_have_a_slope_by_every_correlation():
    upper = np.linspace(-9, 2, 12)
    found, ratio = (
        mvnormal(cov=np.eye(12)).gradient(Box(upper=upper)),
        stats.norm.pdf(upper) / stats.norm.cdf(upper),
    )
    cov = np.outer(ratio, ratio) / 2
    np.fill_diagonal(cov, -upper * ratio / 2)
    np.testing.assert_allclose(found.upper, ratio, rtol=1e-12)
    np.testing.assert_allclose(found.cov, cov, rtol=1e-12, atol=1e-15)


@pytest.mark.usefixtures("both_dense_routes")
def test_one_factor_leaves_thin_slabs_and_steps_to_the_lattice():
    model, x = Model.draw(0, 8, factors=1), np.linspace(-1, 1, 8)
    found = model.law.gradient(Box(x, x + 1e-11))
    np.testing.assert_allclose(found.mean, np.linalg.solve(model.cov, x), rtol=1e-5)
    with pytest.raises(ValueError, match="does not fit"):
        model.law.gradient(Box(x, x + 1e-11), method="quadrature")
    steep = Model.draw(0, 8, -1, 2, factors=1, strength=0.9999)
    check_slopes(steep.law.gradient(steep.box, rtol=1e-2), steep, 1e-2, step=0.1)


@pytest.mark.slow
@pytest.mark.builds
@pytest.mark.parametrize(("dim", "method"), [(8, "auto"), (8, "lattice"), (30, "auto")])
@pytest.mark.parametrize(("lower", "upper", "shift"), CASES)
def test_two_factors(lower, upper, shift, dim, method):
    model = Model.draw(dim, dim, lower, upper, shift=shift)
    check_slopes(model.law.gradient(model.box, rtol=1e-4, method=method), model, 1e-3)


@pytest.mark.parametrize("noise", [0, 1e-3, 0.03])
@pytest.mark.usefixtures("both_dense_routes")
def test_slopes_across_the_factors_that_a_matrix_has_or_nearly_has(noise):
    """Moves within the model cannot see these. A slope by a correlation is half a second one by two means."""
    model, rng = Model.draw(5, 12, -inf, 1.5), np.random.default_rng(3)
    rest = rng.normal(size=(12, 12))
    law = mvnormal(cov=model.cov + noise * rest @ rest.T / 12)
    found, pair = law.gradient(model.box, rtol=1e-3), [0, 1]
    cov, x = law.cov, model.upper
    weights = np.linalg.solve(cov[:2, :2], cov[:2, 2:]).T
    given = mvnormal(weights @ x[pair], cov[2:, 2:] - weights @ cov[:2, 2:]).cdf(x[2:], rtol=1e-4)
    truth = stats.multivariate_normal(cov=cov[:2, :2]).pdf(x[pair]) * given / 2 / np.exp(found.log_value)
    assert found.cov[0, 1] == pytest.approx(truth, abs=2e-3 * np.abs(found.cov).max())


@pytest.mark.builds
@pytest.mark.parametrize("df", [inf, 4])
@pytest.mark.parametrize("dim", [3, 8])
@pytest.mark.parametrize(("lower", "upper", "shift"), [*CASES, (-6, 6, 0), (50, inf, 0)])
def test_a_fixed_run_is_differentiated_exactly(lower, upper, shift, dim, df):
    model, rng = Model.draw(1, dim, lower, upper), np.random.default_rng(2)
    options = {"method": "lattice", "n_points": 256}
    scale, mean = np.linspace(0.9, 1.1, dim), rng.normal(0, 0.1, dim)
    low, high, along = rng.normal(size=(3, dim))
    bend = rng.normal(size=(dim, dim))
    bend += bend.T

    def problem(h):
        cov = model.cov * np.outer(scale, scale) + h * bend
        law = mvt(mean + h * along, cov, df, noncentrality=shift)
        return law, Box(model.lower + h * low, model.upper + h * high)

    law, box = problem(0)
    found = law.gradient(box, **options)
    assert found.log_value == law.integrate(box, **options).log_value
    ahead, behind = (law.integrate(box, **options).log_value for law, box in map(problem, (1e-7, -1e-7)))
    slope = found.mean @ along + found.lower @ low + found.upper @ high + (found.cov * bend).sum()
    assert slope == pytest.approx((ahead - behind) / 2e-7, rel=2e-6, abs=1e-7)


@pytest.mark.builds
@pytest.mark.parametrize("dim", [3, 4, 5])
@pytest.mark.parametrize("seed", range(4))
def test_draws_that_round_to_the_end_of_the_line(seed, dim):
    """The sine transform puts points within 1e-16 of 1, and a far limit then lets the draw run off."""
    model, options = Model.draw(seed, dim, -inf, 11), {"method": "lattice", "n_points": 2**14}
    assert np.abs(model.law.gradient(model.box, **options).mean).max() < 1e-15
    heavy = Model.draw(seed, dim - 1, -6, 6, factors=1, df=0.7, shift=np.linspace(-1, 1, dim - 1))
    check_slopes(heavy.law.gradient(heavy.box, **options), heavy, 1e-3)


@pytest.mark.parametrize("method", ["auto", "lattice"])
def test_a_thin_slab_has_the_density_s_slope(method):
    cov, x = np.array([[2.0, 0.6], [0.6, 1]]), np.array([0.5, -1])
    found = mvnormal(cov=cov).gradient(Box(x, x + 1e-12), method=method)
    score = np.linalg.solve(cov, x)
    np.testing.assert_allclose(found.mean, score, rtol=1e-6)
    np.testing.assert_allclose(found.cov, (np.outer(score, score) - np.linalg.inv(cov)) / 2, rtol=1e-6)


@pytest.mark.parametrize("method", ["auto", "lattice"])
def test_complement(method):
    found = mvnormal(1, 4).gradient(Box(upper=2), complement=True, method=method)
    assert found.mean == pytest.approx([stats.norm.pdf(2, 1, 2) / stats.norm.sf(2, 1, 2)], rel=1e-5)


@pytest.mark.parametrize("options", [{}, {"atol": 1e-3}, {"n_points": 128}])
def test_a_complement_under_the_rounding_of_one(options):
    found = mvnormal().gradient(Box(-8.5, 8.5), complement=True, method="lattice", **options)
    assert found.upper == pytest.approx([-stats.norm.pdf(8.5) / stats.norm.sf(8.5) / 2], rel=1e-6)


@pytest.mark.parametrize("dim", [3, 6, 10])
@pytest.mark.usefixtures("both_dense_routes")
def test_batches_with_free_whole_flat_and_undefined_rows(dim):
    covs = np.stack([Model.draw(seed, dim, factors=[2, 2, 2, 2, 2, 2, 1, 6][seed]).cov for seed in range(8)])
    lower, upper = np.full((8, dim), -1.0), np.ones((8, dim))
    lower[1, 0], upper[1, 0], lower[2], upper[2], upper[3, 1], upper[4, 1] = -inf, inf, -inf, inf, -1, np.nan
    lower[5], upper[5] = 5, inf
    batch = mvnormal(cov=covs).gradient(Box(lower, upper))
    for row in range(8):
        alone = mvnormal(cov=covs[row]).gradient(Box(lower[row], upper[row]))
        for field in ("log_value", "mean", "cov", "lower", "upper"):
            np.testing.assert_array_equal(getattr(batch, field)[row], getattr(alone, field))
    assert not batch.cov[1, 0].any()
    assert not batch.cov[2].any()
    assert np.isnan(batch.mean[3:5]).all()


def test_refusals():
    with pytest.raises(
        ValueError, match=r"no gradient; use one of 'auto', 'quadrature', 'holonomic', 'lattice'$"
    ):
        mvnormal().gradient(Box(upper=0), method="crude")


@pytest.mark.parametrize("df", [0.3, 4, 300])
@pytest.mark.parametrize("complement", [False, True])
@pytest.mark.parametrize("method", ["auto", "lattice"])
def test_by_df_in_one_dimension(df, complement, method):
    for limit in (-40, 0.4, 2, 9):
        found = mvt(df=df).gradient(Box(upper=limit), complement=complement, method=method)
        near = stats.t.logsf(abs(limit), df * np.array([1 - 1e-5, 1 + 1e-5]))
        logs = near if (limit > 0) == complement else np.log1p(-np.exp(near))
        slope = (logs[1] - logs[0]) / (2e-5 * df)
        assert abs(found.df - slope) <= found.error.df + 1e-5 * abs(slope)
        assert found.error.df < (1e-7 if method == "auto" else 0.3) * abs(slope)


def test_the_region_may_be_passed_by_name():
    assert mvnormal().gradient(region=Box(upper=0)).mean == pytest.approx([-2 * stats.norm.pdf(0)])


def test_only_the_fields_that_are_asked_for():
    for dim in (4, 9):
        model = Model.draw(0, dim, -1, 2, df=5)
        problem, options = region_problem(model.law._law, model.box), {"n_points": 256}
        [(_, found)] = driver.slices(problem, parse(options), frozenset(["upper"]))
        assert found.values.keys() == {"upper"}
        np.testing.assert_allclose(
            found.values["upper"][0], model.law.gradient(model.box, **options).upper, 1e-4
        )


def test_fields_that_do_not_apply_are_none():
    found = mvnormal([0, 0]).gradient(Box(upper=0))
    assert (
        found.df
        is found.noncentrality
        is found.A
        is found.level
        is found.error.A
        is found.error.error
        is None
    )
    assert not found.error.lower.any()
    assert "A=" not in repr(found)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(found)).error.cov, found.error.cov)


def test_a_noncentral_t_beside_a_coordinate_with_no_variance():
    law = mvt(0, np.diag([1.0, 0.0]), 5, noncentrality=[0.4, 0])
    found, alone = law.gradient(Box(-np.inf, [0.7, 1])), stats.nct(5, 0.4)
    slope = alone.pdf(0.7) / alone.cdf(0.7)
    assert [found.upper[0], found.mean[0]] == pytest.approx([slope, -slope])

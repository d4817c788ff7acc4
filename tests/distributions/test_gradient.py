"""Gradients against finite differences of an independent formula, and of the estimate itself."""

import numpy as np
import pytest
from scipy import stats

from mvdist import Box, mvnormal, mvt
from reference.factor_model import Model

inf = np.inf
CASES = [(-inf, 1.0, 0), (-1, 2, 0), (5, inf, 0), (4, 6, 0), (-inf, 2.5, 1)]


@pytest.mark.builds
@pytest.mark.parametrize("df", [inf, 9])
@pytest.mark.parametrize("dim", [2, 3, 5, 7])
@pytest.mark.parametrize(("lower", "upper", "shift"), CASES)
def test_against_the_factor_model(lower, upper, shift, dim, df):
    model = Model.draw(dim, dim, lower, upper, factors=1, df=df, shift=shift)
    found, rng = model.law.gradient(model.box, rtol=1e-4), np.random.default_rng(1)
    assert found.log_value == pytest.approx(model.log_probability(), abs=2e-4)
    low, high, spread = rng.normal(size=(3, dim))
    turn = rng.normal(size=(dim, 1))
    cov = turn @ model.loadings.T + model.loadings @ turn.T + np.diag(2 * model.unique * spread)
    for moves, terms in [
        ({"lower": low, "upper": high}, np.r_[found.lower * low, found.upper * high]),
        ({"lower": low, "upper": low}, -found.mean * low),
        ({"loadings": turn, "unique": spread}, found.cov * cov),
    ]:
        ahead, behind = (
            model.moved(**{k: h * v for k, v in moves.items()}).log_probability() for h in (1e-5, -1e-5)
        )
        exact = dim <= 3 and not (shift and df < inf)
        assert terms.sum() == pytest.approx(
            (ahead - behind) / 2e-5, abs=(1e-6 if exact else 2e-3) * np.abs(terms).sum()
        )
    np.testing.assert_array_equal(found.cov, found.cov.T)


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


@pytest.mark.parametrize("method", ["auto", "lattice"])
def test_a_hairline_has_the_density_s_slope(method):
    cov, x = np.array([[2.0, 0.6], [0.6, 1]]), np.array([0.5, -1])
    found = mvnormal(cov=cov).gradient(Box(x, x + 1e-12), method=method)
    score = np.linalg.solve(cov, x)
    np.testing.assert_allclose(found.mean, score, rtol=1e-6)
    np.testing.assert_allclose(found.cov, (np.outer(score, score) - np.linalg.inv(cov)) / 2, rtol=1e-6)


@pytest.mark.parametrize("method", ["auto", "lattice"])
def test_complement(method):
    found = mvnormal(1, 4).gradient(Box(upper=2), complement=True, method=method)
    assert found.mean == pytest.approx([stats.norm.pdf(2, 1, 2) / stats.norm.sf(2, 1, 2)], rel=1e-5)


@pytest.mark.parametrize("dim", [3, 6])
def test_batches_with_free_whole_flat_and_undefined_rows(dim):
    covs = np.stack([Model.draw(seed, dim).cov for seed in range(6)])
    lower, upper = np.full((6, dim), -1.0), np.ones((6, dim))
    lower[1, 0], upper[1, 0], lower[2], upper[2], upper[3, 1], upper[4, 1] = -inf, inf, -inf, inf, -1, np.nan
    lower[5], upper[5] = 5, inf
    batch = mvnormal(cov=covs).gradient(Box(lower, upper))
    for row in range(6):
        alone = mvnormal(cov=covs[row]).gradient(Box(lower[row], upper[row]))
        for field in ("log_value", "mean", "cov", "lower", "upper"):
            np.testing.assert_array_equal(getattr(batch, field)[row], getattr(alone, field))
    assert not batch.cov[1, 0].any()
    assert not batch.cov[2].any()
    assert np.isnan(batch.mean[3:5]).all()


def test_refusals():
    with pytest.raises(ValueError, match=r"singular one, of rank 1 in 2 dimensions at index \[1\]"):
        mvnormal(cov=[np.eye(2), np.ones((2, 2))]).gradient(Box(upper=0))
    with pytest.raises(ValueError, match="use 'auto', 'lattice' or 'quadrature'"):
        mvnormal().gradient(Box(upper=0), method="crude")

"""The look-ahead sampler, against chains and factors that are hidden from the exact methods."""

import math
import tracemalloc

import numpy as np
import pytest
from scipy import spatial, special

from methods import kit
from mvdist import AccuracyWarning, Box, Polytope, mvnormal, mvt
from mvdist._prepared import gaussian_sites
from reference.hard_tails import near_chain, near_factor


def probit(dim, df=np.inf, shift=0.0):
    signs = np.random.default_rng(dim).random(dim) < 0.5
    return near_factor(
        np.linspace(0.4, 0.8, dim), np.where(signs, 0.3, -np.inf), np.where(signs, np.inf, 0.3), df, shift
    )


def as_polytope(known):
    """The same event for independent variables, with each face given twice over."""
    root, box = np.linalg.cholesky(known.law.cov), known.region
    faces = np.r_[root, root[:-1] + root[1:]]
    upper = np.r_[box.upper * np.ones(len(root)), 2.1 * box.upper * np.ones(len(root) - 1)]
    return known._replace(law=mvnormal(np.zeros(len(root))), region=Polytope(faces, upper))


def solve(known, **options):
    result = known.law.integrate(known.region, **{"workers": 1, **options})
    return result, abs(math.expm1(known.log_p - result.log_value))


PROBLEMS = {
    "one side": lambda: near_chain(0.8, 100, -np.inf, 0),
    "two sides": lambda: near_chain(0.9, 100, 0.2, 0.9),
    "t": lambda: probit(60, 5),
    "noncentral t": lambda: probit(40, 3, np.cos(np.arange(40))),
    "polytope": lambda: as_polytope(near_chain(-0.6, 40, -np.inf, 0.3)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_bound_covers(name):
    known = PROBLEMS[name]()
    runs = [solve(known, rtol=1e-2, rng=seed) for seed in range(100)]
    assert sum(result.detail == "look-ahead" for result, _ in runs) > 90
    shares = np.array([error / result.rel_error for result, error in runs])
    assert (shares > 1).sum() <= 4  # 5 happen by chance once in 290
    assert shares.max() > 0.2


@pytest.mark.builds
@pytest.mark.parametrize(
    ("problem", "under"),
    [
        (lambda: near_chain(0.5, 600, 4.5, 5), -2500),
        (lambda: near_chain(0.7, 40, -np.inf, -35), -3000),
        (lambda: near_chain(0.9, 200, 1, 1 + 1e-7), -3000),
        (lambda: near_factor(np.linspace(0.3, 0.7, 50), 1e3, np.inf, 20), -100),
    ],
)
def test_far_tails(problem, under):
    known = problem()
    result, error = solve(known, rtol=2e-3, max_evals=2**20)  # which keeps rivals out
    assert known.log_p < under
    assert result.detail == "look-ahead"
    assert error < 1.5 * result.rel_error + 1e-6 < 3.1e-3


def along_the_rise(cov, lower, upper, df, draws=100_000):
    """Monte Carlo that is exact along the direction in which the field rises, with its standard error."""
    rng, rise = np.random.default_rng(0), cov.sum(axis=1) / np.sqrt(cov.sum())
    rest = rng.multivariate_normal(0 * rise, cov - np.outer(rise, rise), draws, method="eigh")
    s = np.sqrt(rng.chisquare(df, (draws, 1)) / df) if df < np.inf else 1
    low, high = ((lower * s - rest) / rise).max(axis=1), ((upper * s - rest) / rise).min(axis=1)
    masses = np.maximum(special.ndtr(high) - special.ndtr(low), 0)
    return masses.mean(), masses.std() / np.sqrt(draws)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lower", "upper", "df"), [(-np.inf, -2, np.inf), (-np.inf, -3, 6), (-0.42, 0.42, np.inf), (0.3, 1.1, 5)]
)
def test_a_smooth_field_of_nearly_full_rank(lower, upper, df):
    sites = np.random.default_rng(0).random((250, 2))
    cov = np.exp(-spatial.distance.cdist(sites, sites, "sqeuclidean") / 0.4)
    truth, noise = along_the_rise(cov, lower, upper, df)
    result = mvt(shape=cov, df=df).integrate(Box(lower, upper), rtol=0.1)
    assert result.detail == "look-ahead"
    assert abs(result.value - truth) < result.error + 3 * noise < 0.7 * truth


@pytest.mark.parametrize("df", [np.inf, 4])
def test_a_large_cone_with_many_redundant_faces(df):
    """Every order of 40 exchangeable variables is as likely, and all 780 pairs are given."""
    faces = np.random.default_rng(0).permutation(kit.difference_normals(np.ones(40)))
    result = mvt(np.zeros(39), df=df).integrate(Polytope(faces, 0), rtol=0.03)
    assert abs(result.log_value + math.lgamma(41)) < 1.5 * result.rel_error < 0.046


def test_the_tilt_takes_over_where_the_fit_fails(monkeypatch):
    fit = gaussian_sites.fit_sites

    def failing(*arguments):
        *tables, rounding = fit(*arguments)
        return *(np.full_like(table, np.nan) for table in tables), rounding * np.nan

    monkeypatch.setattr(gaussian_sites, "fit_sites", failing)
    result, error = solve(probit(40), rtol=1e-2)
    assert result.detail == "minimax tilt"
    assert error < 1.5 * result.rel_error < 0.016


def test_the_tilt_takes_over_where_the_sites_are_useless(monkeypatch):
    fit = gaussian_sites.fit_sites

    def misleading(factor, bounds, ends, log_s, df, sweeps, steering, *rest):
        return fit(factor, bounds, ends, log_s, df, sweeps, steering + np.array([0, 0, 8, 0]), *rest)

    monkeypatch.setattr(gaussian_sites, "fit_sites", misleading)
    result, error = solve(near_chain(-0.5, 40, -np.inf, -0.5), atol=1e-3)
    assert result.detail == "minimax tilt"
    assert error < 1.5 * result.rel_error < 0.2


def test_weights_that_rest_on_a_few_points_warn():
    known = near_chain(0.97, 800, -np.inf, 0)
    with pytest.warns(AccuracyWarning):
        result, error = solve(known, rtol=0.5, max_evals=256)
    assert max(error, 1) < result.rel_error


def test_the_same_bits_for_any_workers_and_in_any_batch():
    law = probit(70, 6).law
    upper = np.random.default_rng(0).normal(size=(3, 70))
    batch = law.integrate(Box(upper=upper), rtol=1e-2, workers=1)
    assert set(batch.detail) == {"look-ahead"}
    for row, workers in enumerate([1, 3, kit.pickling_map]):
        alone = law.integrate(Box(upper=upper[row]), rtol=1e-2, workers=workers)
        assert (alone.log_value, alone.rel_error) == (batch.log_value[row], batch.rel_error[row])


def test_memory_is_a_few_matrices_whatever_the_points():
    known, peaks = near_chain(0.8, 500, -np.inf, 0), []
    for rtol in (0.5, 0.02):
        tracemalloc.start()
        solve(known, rtol=rtol)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert max(peaks) < min(5 * 8 * 500**2, 1.1 * peaks[0] + 1e6)

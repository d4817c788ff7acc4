"""The errors of derivatives cover, a tolerance binds them, and a miss warns."""

import os
import re

import numpy as np
import pytest
from scipy import special, stats

from mvdist import AccuracyWarning, Box, Polytope, _options, mvnormal, mvt
from reference import gradient_cases, structure
from reference.factor_model import Model

PROBLEMS = 100 if os.environ.get("MVDIST_LONG") else 8
DENSE = np.corrcoef(np.random.default_rng(0).normal(size=(8, 20)))


@pytest.mark.slow
@pytest.mark.parametrize("name", gradient_cases.CASES)
def test_the_errors_cover(name):
    """A call's entries miss together, so the allowance is for one unlucky call among a few."""
    found = gradient_cases.misses(name, PROBLEMS, rtol=0.02)
    ratios = np.concatenate([own for each in found for own in each.values()])
    assert np.mean(ratios > 1) <= 0.01
    assert ratios.max() < 2.5


@pytest.mark.parametrize("lower", [-np.inf, -1.5, 3])
@pytest.mark.parametrize("df", [np.inf, 5])
@pytest.mark.usefixtures("both_dense_routes")
def test_a_tolerance_binds_every_field(lower, df):
    units = np.geomspace(1e-3, 1e3, 8)
    found = mvt(shape=DENSE * np.outer(units, units), df=df).gradient(
        Box(lower * units, (1 if lower < 3 else 9) * units), rtol=2e-3
    )
    scales = {"mean": units, "noncentrality": units, "cov": np.outer(units, units), "df": 1}
    for field, scale in (scales | {"lower" if lower == 3 else "upper": units}).items():
        assert (
            np.max(getattr(found.error, field) * scale) <= 2e-3 * np.abs(getattr(found, field) * scale).max()
        )


@pytest.mark.usefixtures("past_holonomic_reach")
def test_a_miss_warns_though_the_value_is_good():
    law, box = mvnormal(cov=DENSE), Box(upper=1)
    law.integrate(box, rtol=3e-3, max_evals=4096)
    with pytest.warns(AccuracyWarning, match="the derivatives missed"):
        law.gradient(box, rtol=3e-3, max_evals=4096)


def test_poor_derivatives_warn_without_a_tolerance():
    sites = np.linspace(0, 2, 30)
    law = mvnormal(cov=np.exp(-np.square(sites - sites[:, None])) + 1e-5 * np.eye(30))
    with pytest.warns(AccuracyWarning, match="may be poor"):
        law.gradient(Box(upper=7), max_evals=2048)


@pytest.mark.builds
@pytest.mark.usefixtures("both_dense_routes")
def test_near_one_without_exact_structure():
    cov = np.full((8, 8), 0.5) + 0.5 * np.eye(8)
    cov[0, 1] = cov[1, 0] = 0.5 + 1e-9
    model = Model(np.full((8, 1), 0.5**0.5), np.full(8, 0.5**0.5), np.full(8, -np.inf), np.full(8, 5.0))
    ahead, behind = (np.exp(model.moved(shift=h).log_probability(True)) for h in (1e-4, -1e-4))
    found = mvnormal(cov=cov).gradient(model.box)
    assert (np.abs(found.mean - (behind - ahead) / 2e-4 / 8) <= found.error.mean).all()
    assert found.error.mean.max() < 1e-8


@pytest.mark.parametrize(("dim", "limit"), [(7, 6.3), (150, 6.8), (7, 50)])
@pytest.mark.usefixtures("both_dense_routes")
def test_a_tiny_complement_in_any_dimension(dim, limit):
    model = Model.draw(1, dim, -np.inf, limit, strength=0.4)
    found, move = (
        model.law.gradient(model.box, complement=True, rtol=1e-3),
        np.random.default_rng(0).normal(size=dim),
    )
    if limit == 50:  # the sides are disjoint
        truth = (
            np.exp(stats.norm.logpdf(model.upper) - np.logaddexp.reduce(stats.norm.logsf(model.upper))) @ move
        )
    else:
        ahead, behind = (model.moved(shift=h * move).log_probability(True, 0.7) for h in (1e-4, -1e-4))
        truth = (ahead - behind) / 2e-4
    assert found.mean @ move == pytest.approx(truth, abs=found.error.mean @ np.abs(move))
    assert found.error.mean.max() <= 1e-3 * found.mean.max()


def test_a_fixed_run_owns_up_to_the_scales_that_it_never_drew():
    found = mvt(shape=np.ones(6), df=50).gradient(Box(upper=40), method="lattice", n_points=256)
    assert (np.abs(found.upper - stats.t.pdf(40, 50)) <= found.error.upper).all()


@pytest.mark.usefixtures("both_dense_routes")
def test_a_field_that_vanishes_by_symmetry_does_not_warn():
    found = mvt(shape=DENSE, df=4).gradient(Box(-2, 2), rtol=1e-2)
    assert not found.mean.any()
    assert mvt(shape=DENSE, df=4).gradient(Box(upper=0), rtol=1e-2).df == pytest.approx(0, abs=1e-5)


def test_independent_rows_average_out_in_a_summed_gradient():
    model = Model.draw(0, 6, -np.inf, 1, factors=1)
    rows, truth = Box(upper=np.tile(model.upper, (10_000, 1))), model.law.gradient(model.box)
    found = model.law.gradient(rows, method="lattice", n_points=128, n_replicates=2, independent_rows=True)
    misses = found.mean - truth.mean
    assert np.abs(misses.sum(axis=0)).sum() < 0.05 * np.abs(misses).sum()


@pytest.mark.builds
@pytest.mark.parametrize("complement", [False, True])
@pytest.mark.parametrize(
    ("upper", "shift", "df"), [(200, 1, 1.4), (1, 0.5, 6), (-30, 2, 9), (7, -1, 40), (0.3, 3, 0.4)]
)
def test_a_noncentral_t_against_integrals_over_its_scale(upper, shift, df, complement):
    """Two uncorrelated coordinates, which share only S."""
    limits, shifts, step = np.array([upper, 1.5 * upper]), np.array([shift, -shift / 2]), 0.005
    log_s = np.arange(-120, 4, step)
    s, half = np.exp(log_s)[:, None], df / 2
    weights = step * np.exp(stats.loggamma.logpdf(2 * log_s + np.log(half), half)) * 2
    z = limits * s - shifts
    inside, densities = stats.norm.cdf(z), stats.norm.pdf(z)
    terms = inside.prod(axis=1)
    if complement:
        terms = stats.norm.sf(z[:, 0]) + inside[:, 0] * stats.norm.sf(z[:, 1])
    sides = densities * inside[:, ::-1] * (-1 if complement else 1)
    score = (np.log(half) + 1 - special.digamma(half) + 2 * log_s - s[:, 0] ** 2) / 2
    truths = {"upper": s * sides, "noncentrality": -sides, "df": score * terms}
    found = mvt(shape=np.eye(2), df=df, noncentrality=shifts).gradient(
        Box(upper=limits), complement=complement
    )
    for name, integrand in truths.items():
        truth, error = weights @ integrand / (weights @ terms), getattr(found.error, name)
        assert np.all(np.abs(getattr(found, name) - truth) <= error + 1e-14)
        assert np.max(error) <= 1e-6 * np.abs(truth).max()


def test_a_side_that_few_points_meet_has_an_error_that_covers_it():
    """It is the only lower limit, so the size of its own field is no guide."""
    faces = np.array(
        [[0.67, 0.102, -0.735], [-0.406, -0.509, 0.759], [0.6, 0.79, -0.13], [0.841, 0.444, -0.31]]
    )
    faces /= np.linalg.norm(faces, axis=1, keepdims=True)
    limit, upper = -3.212, np.array([2.951, 2.469, 0.946, 0.833])
    plane = np.linalg.svd(faces[:1])[2][1:].T
    section = structure.polygon(faces[1:] @ plane, upper[1:] - limit * faces[1:] @ faces[0])
    by_limit = -stats.norm.pdf(limit) * np.exp(section)
    region = Polytope(faces, upper, lower=[limit, -np.inf, -np.inf, -np.inf])
    for seed in range(20):
        found = mvnormal(np.zeros(3)).gradient(region, method="lattice", n_points=128, rng=seed)
        assert abs(found.lower[0] - by_limit / np.exp(found.log_value)) <= found.error.lower[0] < 1e-2


def test_a_fixed_size_warns_of_noise_but_not_of_a_wide_bound():
    sites = np.linspace(0, 2, 12)
    law = mvnormal(cov=np.exp(-np.square(sites - sites[:, None])) + 1e-4 * np.eye(12))
    assert law.gradient(Box(0, 0.3), n_points=128).error.log_value == np.inf
    with pytest.warns(AccuracyWarning, match="mean nothing. Raise n_points"):
        law.gradient(Box(0, 0.3), n_points=1, n_replicates=2, rng=2)


@pytest.mark.parametrize(
    ("question", "draws", "budget"), [("value", 12, 1e6), ("gradient", 32, 1e6), ("moments", 32, 1e7)]
)
def test_the_tolerance_that_a_warning_offers_ends_the_warning(question, draws, budget, monkeypatch):
    """Each budget buys one digit but not two. With no digit there is no tolerance to offer."""
    monkeypatch.setattr(_options, "DEFAULT_BUDGET", budget)
    monkeypatch.setattr(_options, "EXPLICIT_BUDGET", 30 * budget)
    law, box = mvnormal(cov=np.corrcoef(np.random.default_rng(0).normal(size=(30, draws)))), Box(-2, 2)
    ask = {
        "value": lambda **options: law.integrate(box, **options),
        "gradient": lambda **options: law.gradient(box, **options),
        "moments": law.truncate(box).cov,
    }[question]
    with pytest.warns(AccuracyWarning, match="To accept this error") as caught:
        ask(rng=np.random.default_rng(0))  # options with a generator are not remembered
    keyword, tolerance = re.search(r"give (\w+)=([\d.]+\d)", str(caught[0].message)).groups()
    ask(rng=np.random.default_rng(0), **{keyword: float(tolerance)})

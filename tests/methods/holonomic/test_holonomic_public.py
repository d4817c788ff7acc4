"""The holonomic method as a user meets it: forced on one-factor matrices, and by "auto" on dense ones."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from methods import kit
from methods.holonomic_kit import dense_matrix, factor_matrix
from mvdist import Box, Polytope, mvt
from mvdist._parallel import workers
from reference import one_factor_law
from reference.factor_model import Model

INF = math.inf
LOADINGS = np.array([0.8, -0.6, 0.7, 0.5, -0.9, 0.3])
LIMITS = {
    "one-sided": ([-INF, -0.5, -INF, 0.2, -INF, -INF], [1, INF, 0.3, INF, 1.5, 0]),
    "two-sided": ([-1, -2, -1.5, -0.5, -3, -1], [2, 1, 1.5, 2.5, 0.7, 1]),
    "mixed": ([-1, -INF, 0, -2, -INF, -INF], [1, 0.5, INF, 0.3, 2, 1.2]),
}
LAWS = {"normal": (INF, 0), "t": (9, 0), "noncentral": (12, np.linspace(-0.5, 0.7, 6))}
TRUTH_ERROR = 1e-13
# X = MIXING Y turns a box for Y into a polytope with independent faces for X.
MIXING = np.eye(6) + 0.3 * np.random.default_rng(0).normal(size=(6, 6))


def problem(limits, law, complement=False):
    df, shift = LAWS[law]
    truth = one_factor_law.solve(LOADINGS, *LIMITS[limits], df, shift, complement)
    return mvt(shape=factor_matrix(LOADINGS), df=df, noncentrality=shift), Box(*LIMITS[limits]), truth


def assert_covered(value, error, truth, most):
    """The error covers the miss, and is at most this share of the largest entry."""
    size = np.abs(truth).max()
    assert np.all(np.abs(value - truth) <= error + TRUTH_ERROR * max(size, 1))
    assert np.max(error) <= most * max(size, 0.01)


def assert_gradient_covered(gradient, truth, most):
    assert_covered(gradient.log_value, gradient.error.log_value, truth.log_value, most)
    for name, field in truth.gradient.items():
        assert_covered(getattr(gradient, name), getattr(gradient.error, name), field, most)


@pytest.mark.parametrize("complement", [False, True])
@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("limits", LIMITS)
def test_a_box_and_every_derivative(limits, law, complement):
    X, box, truth = problem(limits, law, complement)
    for rtol in 1e-3, 1e-10:
        result = X.integrate(box, method="holonomic", complement=complement, rtol=rtol)
        assert (result.method, result.converged, result.std_error) == ("holonomic", True, 0)
        assert abs(result.log_value - truth.log_value) <= result.rel_error + TRUTH_ERROR
        assert result.rel_error <= rtol
    for rtol in 1e-2, 1e-7:
        gradient = X.gradient(box, method="holonomic", complement=complement, rtol=rtol)
        assert_gradient_covered(gradient, truth, rtol)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("limits", LIMITS)
def test_moments(limits, law):
    X, box, truth = problem(limits, law)
    moments = X.truncate(box).moments(method="holonomic")
    assert_covered(moments.mean, moments.mean_error, truth.mean, 1e-5)
    assert_covered(moments.cov, moments.cov_error, truth.cov, 1e-5)


@pytest.mark.parametrize("law", LAWS)
def test_a_polytope_with_independent_faces(law):
    (Y, box, truth), faces = problem("mixed", law), np.linalg.inv(MIXING)
    df, shift = LAWS[law]
    X = mvt(shape=MIXING @ Y.shape @ MIXING.T, df=df, noncentrality=MIXING @ (shift + np.zeros(6)))
    polytope = Polytope(faces, box.upper, lower=box.lower)
    result = X.integrate(polytope, method="holonomic", rtol=1e-10)
    assert result.log_value == pytest.approx(truth.log_value, abs=1e-10)
    gradient = X.gradient(polytope, method="holonomic", rtol=1e-7)
    assert_covered(gradient.mean, gradient.error.mean, faces.T @ truth.gradient["mean"], 1e-7)
    assert_covered(gradient.cov, gradient.error.cov, faces.T @ truth.gradient["cov"] @ faces, 1e-7)
    moments = X.truncate(polytope).moments(method="holonomic")
    assert_covered(moments.mean, moments.mean_error, MIXING @ truth.mean, 1e-5)
    assert_covered(moments.cov, moments.cov_error, MIXING @ truth.cov @ MIXING.T, 1e-5)


@pytest.mark.parametrize(
    ("model", "options", "most"),
    [
        (Model.draw(0, 6, -1, 2), {}, 1e-10),
        (Model.draw(1, 10, upper=1), {}, 1e-10),
        (Model.draw(2, 12, upper=1.5), {}, 1e-5),
        (Model.draw(3, 15, upper=1.5), {"rtol": 1e-9}, 1e-9),
        (Model.draw(4, 8, -5, 5), {"complement": True}, 1e-5),
        (Model.draw(5, 6, upper=1, df=7), {}, 1e-10),
        (Model.draw(6, 7, upper=2, df=12, shift=0.5), {"rtol": 1e-8}, 1e-8),
    ],
)
def test_auto_takes_it_for_a_dense_matrix(model, options, most):
    result = model.law.integrate(model.box, **options)
    assert result.method == "holonomic"
    assert result.rel_error <= most
    truth = model.log_probability(options.get("complement", False))
    assert result.log_value == pytest.approx(truth, abs=result.rel_error + 1e-10)


def test_a_costly_box_under_a_few_factors_goes_to_the_lattice_unless_the_tolerance_is_tight():
    model = Model.draw(0, 10, -2.5, 2)
    quick, tight = (model.law.integrate(model.box, **options) for options in ({}, {"rtol": 1e-9}))
    assert (quick.method, tight.method) == ("lattice", "holonomic")
    assert quick.log_value == pytest.approx(model.log_probability(False), abs=quick.rel_error)


def test_auto_gives_a_dense_gradient_and_moments_without_sampling():
    """The mean moves from 0 by the matrix times the derivative by the location."""
    model = Model.draw(7, 8, upper=0.8)
    moves = 1e-5 * np.eye(8)
    ahead, behind = ([model.moved(shift=way * move).log_probability() for move in moves] for way in (1, -1))
    slopes = np.subtract(ahead, behind) / 2e-5
    assert_allclose(model.law.gradient(model.box, rtol=1e-9).mean, slopes, atol=1e-8)
    assert_allclose(model.law.truncate(model.box).mean(), model.cov @ slopes, atol=1e-7)


@pytest.mark.parametrize(
    ("dim", "region"),
    [
        (21, Box(upper=1)),
        (13, Box(-1, 2)),
        (20, Box(np.r_[-1, np.full(19, -INF)], 1)),
        (5, Polytope(MIXING[:, :5], 1)),
    ],
    ids=["one-sided", "two-sided", "mixed", "dependent faces"],
)
@pytest.mark.parametrize("df", [INF, 5])
def test_past_its_reach_it_refuses(dim, region, df):
    X = mvt(shape=dense_matrix(np.random.default_rng(0), dim), df=df)
    questions = X.integrate, X.gradient, lambda region, **options: X.truncate(region).moments(**options)
    for ask in questions:
        with pytest.raises(ValueError, match=r"at most 20 one-sided or 12 two-sided.+'lattice'"):
            ask(region, method="holonomic")


def test_rows_that_cancel_go_on_to_the_lattice():
    """After an ordinary row come a tail against the correlations, and six slivers."""
    model = Model.draw(8, 6, strength=0.8)
    against = np.array([-1, 1, -1, 1, -1, 1]) * np.sign(model.cov[0])
    point = np.linspace(-0.5, 0.5, 6)
    lower = np.array([np.full(6, -1), np.where(against > 0, 4, -INF), point])
    upper = np.array([np.full(6, 2), np.where(against > 0, INF, -4), point + 1e-5])
    result = model.law.integrate(Box(lower, upper), rtol=1e-3)
    assert result.method.tolist() == ["holonomic", "lattice", "lattice"]
    tail = Model(model.loadings, model.unique, lower[1], upper[1]).log_probability()
    slivers = model.law.logpdf(point + 5e-6) + np.log(upper[2] - lower[2]).sum()
    assert_allclose(result.log_value[1:], [tail, slivers], rtol=0, atol=1e-3)
    for row in 1, 2:
        with pytest.raises(ValueError, match="method='holonomic' does not fit"):
            model.law.integrate(Box(lower[row], upper[row]), method="holonomic")


@pytest.mark.parametrize(("rows", "dim", "df"), [(40, 7, INF), (6, 6, 5), (1, 15, INF)])
def test_workers_change_no_bit(rows, dim, df, monkeypatch):
    monkeypatch.setattr(workers, "THREAD_WORK", 1)
    monkeypatch.setattr(workers, "REMOTE_WORK", 1)
    rng = np.random.default_rng(dim)
    X, box = mvt(rng.normal(0, 0.3, (rows, dim)), dense_matrix(rng, dim), df), Box(upper=1)

    def numbers(pool):
        value, gradient = (ask(box, method="holonomic", workers=pool) for ask in (X.integrate, X.gradient))
        return np.r_[value.log_value, value.error, gradient.cov.ravel(), gradient.error.mean.ravel()]

    expected = numbers(1)
    with ThreadPoolExecutor(2) as threads:
        for pool in 3, threads, kit.pickling_map:
            assert_array_equal(numbers(pool), expected)


@pytest.mark.parametrize("method", ["holonomic", "quadrature"])
@pytest.mark.parametrize(("df", "gap"), [(1, 1e-9), (2, 1e-6)])
def test_nearly_parallel_faces_meet_at_a_heavy_tails_smallest_scales(df, gap, method):
    """Those scales add nothing to the probability, and much to its derivative by that correlation."""
    loadings, lower, upper = np.array([1 - gap, 1 - 1.5 * gap, 0.5]), [-1.5, -0.8, -INF], [1, 2, 1.5]
    truth = one_factor_law.solve(loadings, lower, upper, df, depth=25).gradient["cov"]
    gradient = mvt(shape=factor_matrix(loadings), df=df).gradient(Box(lower, upper), method=method, rtol=1e-2)
    assert gradient.error.cov.max() < 1e-3
    assert np.all(np.abs(gradient.cov - truth) <= gradient.error.cov + 1e-17 / gap)


@pytest.mark.parametrize("options", [{}, {"rtol": 1e-3}])
@pytest.mark.parametrize(("df", "far"), [(4, 40), (9, 20), (40, 12)])
def test_the_error_covers_a_side_that_only_small_scales_meet(df, far, options):
    lower, upper = [-far, -INF, -INF, -INF], [1, 0.5, 0, 2]
    truth = one_factor_law.solve(LOADINGS[:4], lower, upper, df).gradient["lower"]
    X = mvt(shape=factor_matrix(LOADINGS[:4]), df=df)
    gradient = X.gradient(Box(lower, upper), method="holonomic", **options)
    assert abs(gradient.lower[0] - truth[0]) <= gradient.error.lower[0] < 1e-6

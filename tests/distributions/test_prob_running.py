"""The probability of every leading part of a box."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, linalg, special, stats

from methods import kit
from mvdist import AccuracyWarning, mvnormal, mvt
from mvdist._engine import running_sites
from mvdist._parallel import workers
from mvdist._sampling import running
from mvdist._sampling.running.inside import Inside
from mvdist._sampling.running.passes import Pass
from mvdist.covariance import LowRank, Precision, Vecchia
from reference import autoregression

NODES = np.linspace(-8, 8, 81)
FACTORS = np.stack(np.meshgrid(NODES, NODES), axis=-1).reshape(-1, 2)
WEIGHTS = stats.norm.pdf(FACTORS).prod(axis=1) * (NODES[1] - NODES[0]) ** 2


def two_factors(dim):
    loadings = np.random.default_rng(dim).normal(0.3, 0.7, (dim, 2))
    return loadings, loadings @ loadings.T + np.eye(dim)


def outside_truth(loadings, lower, upper, df=np.inf, shift=0):
    """Given the factors and the scale, the coordinates are independent."""
    scales = np.ones(1) if df == np.inf else np.exp(np.linspace(-3, 1.2, 29))
    weights = np.ones(1) if df == np.inf else stats.chi.pdf(scales * df**0.5, df) * scales
    means, total = FACTORS @ loadings.T + shift, 0
    for s, weight in zip(scales, weights / weights.sum(), strict=True):
        tails = special.ndtr(lower * s - means) + special.ndtr(means - upper * s)
        total += weight * WEIGHTS @ -np.expm1(np.log1p(-tails.clip(0, 1 - 1e-16)).cumsum(axis=1))
    return total


def walk(dim):
    return np.minimum.outer(*[np.arange(1.0, dim + 1)] * 2)


def stays_positive(dim):
    """Sparre Andersen's law, for any symmetric steps."""
    return np.cumprod(1 - 0.5 / np.arange(1, dim + 1))


@pytest.fixture
def passes(monkeypatch):
    """The names of the passes that were given work beyond their first round."""
    names, advance = set(), Pass.advance

    def recorded(self, parts, budget):
        names.add(type(self).__name__)
        advance(self, parts, budget)

    monkeypatch.setattr(Pass, "advance", recorded)
    return names


@pytest.fixture
def lines_alone(monkeypatch):
    """As on a field of thousands of sites."""
    monkeypatch.setattr(running, "_SOON", 0)
    monkeypatch.setattr(running, "_HEAD_START", 1e9)
    monkeypatch.setattr(Inside, "__init__", None)


@pytest.mark.builds
@pytest.mark.parametrize("df", [np.inf, 3])
def test_a_random_walk_is_exact(df):
    law = mvt(shape=walk(300), df=df)
    assert_allclose(law.prob_running(lower=0), stays_positive(300), 1e-10)
    assert_allclose(law.prob_running(upper=0, complement=True), 1 - stays_positive(300), 1e-10)


def test_a_sparse_chain_is_not_written_out():
    law = mvnormal(cov=Precision(autoregression.precision(30_000, [0.5])))
    found = law.prob_running(-5, 5)
    truth = [autoregression.log_probability((0.5, 0), [-5] * k, [5] * k) for k in (40, 41)]
    assert_allclose(np.log(found[[39, -1]]), [truth[0], truth[0] + 29_960 * np.diff(truth)[0]], 1e-6)


def test_a_chain_keeps_the_digits_of_both_tails():
    law = mvnormal(cov=Precision(autoregression.precision(12, [-0.6])).toarray())
    lower, upper = np.tile([4.0, 3, -1], 4), np.tile([4.5, 3.001, 1], 4)
    truth = [autoregression.log_probability((-0.6, 0), lower[:k], upper[:k]) for k in range(1, 13)]
    assert_allclose(np.log(law.prob_running(lower, upper)), truth, 1e-9)
    limits = np.linspace(30, 12, 12)  # each exit is far likelier than all before it
    rare = law.prob_running(upper=limits * np.sqrt(law.cov.diagonal()), complement=True)
    assert_allclose(rare, stats.norm.sf(limits), 1e-7)


@pytest.mark.parametrize("complement", [False, True])
def test_independent_coordinates_of_a_noncentral_t(complement):
    upper, shift = np.linspace(4, 0.5, 8), np.linspace(-1, 1, 8)

    def at_scale(s):
        return np.cumprod(special.ndtr(upper * s - shift)) * stats.chi.pdf(s * 2, 4) * 2

    truth = integrate.quad_vec(at_scale, 0, np.inf, epsabs=1e-13)[0]
    found = mvt(df=4, noncentrality=shift).prob_running(upper=upper, complement=complement)
    assert_allclose(found, 1 - truth if complement else truth, 1e-8)


def test_equal_correlations_are_exact():
    assert_allclose(mvnormal(cov=np.eye(40) + 1).prob_running(0), 1 / np.arange(2, 42), 1e-9)


@pytest.mark.builds
@pytest.mark.parametrize(
    ("df", "shift", "limits", "options", "sampler"),
    [
        (np.inf, 0, (3, 0.5), {"atol": 3e-4}, "Lines"),
        (6, 0.3, (3, 1.5), {"atol": 3e-4}, "Inside"),
        (np.inf, 0, (1, 0.3), {"rtol": 3e-3}, "Inside"),
        (np.inf, 0, (5, 3), {"rtol": 1e-2, "complement": True}, "Outside"),
        (9, 0, (9, 6), {"rtol": 1e-2, "complement": True}, "Outside"),
    ],
)
def test_each_pass_meets_its_tolerance(df, shift, limits, options, sampler, passes):
    loadings, cov = two_factors(42)
    upper = np.linspace(*limits, 42) * np.sqrt(cov.diagonal())
    lower = np.where(np.arange(42) % 3, -upper, -np.inf)
    truth = outside_truth(loadings, lower, upper, df, shift)
    found = mvt(shape=cov, df=df, noncentrality=shift).prob_running(lower, upper, **options)
    is_outside = options.get("complement", False)
    assert_allclose(found, truth if is_outside else 1 - truth, options.get("rtol", 0), options.get("atol", 0))
    assert (np.diff(found) * (1 if is_outside else -1) >= 0).all()
    assert sampler in passes


@pytest.mark.builds
@pytest.mark.parametrize(
    ("df", "shift", "complement"),
    [(np.inf, 0, False), (np.inf, 0, True), pytest.param(20, 0.3, False, marks=pytest.mark.slow)],
)
def test_a_long_box_under_an_absolute_tolerance(df, shift, complement, lines_alone):
    """Its first coordinates are nearly sure, and its last come after the probability is spent."""
    loadings, cov = two_factors(400 if df == np.inf else 260)
    upper = np.linspace(7, -0.5, len(cov)).clip(0.2) * np.sqrt(cov.diagonal())
    lower = np.where(np.arange(len(cov)) % 3, -np.inf, -upper)
    truth = outside_truth(loadings, lower, upper, df, shift)
    law = mvt(shape=cov, df=df, noncentrality=shift)
    found = law.prob_running(lower, upper, atol=2e-3, complement=complement)
    assert_allclose(found, truth if complement else 1 - truth, atol=2e-3)


def test_the_lines_converge_between_their_full_readings(lines_alone):
    """Normals in the plane, as below, with a little noise in many more dimensions."""
    angles = np.linspace(0, 2.8, 300)
    law = mvnormal(cov=np.cos(angles - angles[:, None]) + 1e-9 * np.eye(300))
    assert_allclose(law.prob_running(0, atol=9e-4), (np.pi - angles) / (2 * np.pi), atol=3e-4)


def test_a_long_box_takes_the_common_options(lines_alone, monkeypatch):
    law, options = mvnormal(cov=two_factors(300)[1]), {"upper": np.linspace(12, -3, 300), "atol": 1e-2}
    found = law.prob_running(workers=1, **options)
    monkeypatch.setattr(workers, "REMOTE_WORK", 1)
    assert_array_equal(law.prob_running(workers=kit.pickling_map, **options), found)
    assert 0 < abs(law.prob_running(rng=1, **options) - found).max() < 1e-2
    with pytest.raises(ValueError, match="does not fit"):
        law.prob_running(method="quadrature", **options)


def test_a_box_that_was_cut_too_short_is_lengthened(monkeypatch):
    monkeypatch.setattr(running_sites, "first_count", lambda *_: 30)
    found = mvnormal(cov=walk(400)).prob_running(0, atol=0.04)
    assert_allclose(found[:240], stays_positive(240), 1e-2)
    assert not found[240:].any()


@pytest.mark.parametrize("options", [{}, {"atol": 1e-3}])
def test_too_many_coordinates_in_doubt_are_refused(options):
    law = mvnormal(cov=LowRank(np.full((60_000, 2), 0.3), 1.0))
    with pytest.raises(ValueError, match=r"coordinates in doubt, about \d\d,\d+ here"):
        law.prob_running(upper=5.3, **options)


def test_a_long_series_keeps_its_relative_error():
    law = mvnormal(cov=Precision(autoregression.precision(150, [0.5, 0.3])))
    truth = [autoregression.log_probability((0.5, 0.3), [-1] * k, [1] * k) for k in (50, 150)]
    assert_allclose(np.log(law.prob_running(-1, 1, rtol=5e-3)[[49, -1]]), truth, atol=5e-3)


def test_a_late_limit_in_a_far_tail():
    loadings, cov = two_factors(25)
    lower = np.append(np.full(24, -3.0), 6.5 * cov[-1, -1] ** 0.5)
    truth = WEIGHTS @ special.ndtr(FACTORS @ loadings.T - lower).prod(axis=1)
    assert mvnormal(cov=cov).prob_running(lower, rtol=1e-2)[-1] == pytest.approx(truth, rel=1e-2)


def test_a_singular_law():
    """Normals in the plane that turn through 160 degrees leave a wedge that narrows by as much."""
    angles = np.linspace(0, 2.8, 30)
    law = mvnormal(cov=np.cos(angles - angles[:, None]))
    truth = (np.pi - angles) / (2 * np.pi)
    assert_allclose(law.prob_running(0), truth, 1e-9)
    assert_allclose(law.prob_running(0, method="lattice", atol=1e-4), truth, atol=1e-4)


def test_a_long_singular_box_that_spans_less_than_its_law():
    angles = np.linspace(0, 2.8, 300)
    law = mvnormal(cov=linalg.block_diag(np.cos(angles - angles[:, None]), np.eye(30)))
    found = law.prob_running(np.repeat([0, -np.inf], [300, 30]), atol=5e-4)
    assert_allclose(found[:300], (np.pi - angles) / (2 * np.pi), atol=5e-4)


@pytest.mark.parametrize("dim", [4, 9])
def test_free_constant_empty_and_undefined_coordinates(dim):
    law, rest = mvnormal(cov=[1, 1, 0] + [1] * (dim - 3)), [np.inf] * (dim - 4)
    upper = [[np.inf, 0, 1, 0, *rest], [0, 0, -1, 0, *rest], [0, np.nan, 0, 0, *rest], [np.inf] * dim]
    truth = [[1, 0.5, 0.5, 0.25], [0.5, 0.25, 0, 0], [0.5] + [np.nan] * 3, [1, 1, 1, 1]]
    truth = np.pad(truth, [(0, 0), (0, dim - 4)], "edge")
    assert_allclose(law.prob_running(upper=upper), truth)
    assert_allclose(law.prob_running(upper=upper, complement=True), 1 - truth)
    assert law.prob_running(upper=np.zeros((0, dim))).shape == (0, dim)


def test_a_batch_gives_each_row_its_own_bits():
    covs, upper = np.stack([two_factors(24)[1], walk(24)]), np.array([2.0, 3.0])[:, None, None] * np.ones(24)
    together = mvt(shape=covs, df=[5, np.inf]).prob_running(upper=upper, atol=2e-3)
    assert together.shape == (2, 2, 24)
    assert_array_equal(together[1, 0], mvt(shape=covs[0], df=5).prob_running(upper=3, atol=2e-3))
    assert_array_equal(together[0, 1], mvnormal(cov=covs[1]).prob_running(upper=2, atol=2e-3))


@pytest.mark.parametrize(
    "options",
    [
        {"n_points": 1024},
        {"n_replicates": 1, "n_points": 2**15},
        {"max_evals": 40_000, "atol": 5e-3},
        {"atol": 5e-4},
    ],
)
def test_the_common_options(options, monkeypatch):
    loadings, cov = two_factors(30)
    law, truth = mvnormal(cov=cov), 1 - outside_truth(loadings, -np.inf, 2.5)
    found = law.prob_running(upper=2.5, workers=1, **options)
    assert_allclose(found, truth, atol=5e-3)
    monkeypatch.setattr(workers, "THREAD_WORK", 1)
    monkeypatch.setattr(workers, "REMOTE_WORK", 1)
    for pool in 2, kit.pickling_map:
        assert_array_equal(law.prob_running(upper=2.5, workers=pool, **options), found)
    assert (law.prob_running(upper=2.5, rng=1, **options) != found).any()
    twice = law.prob_running(upper=np.full((2, 30), 2.5), independent_rows=True, **options)
    assert (twice[0] != twice[1]).any()


@pytest.mark.parametrize(
    ("method", "atol"), [("holonomic", 1e-8), ("quadrature", 1e-10), ("directions", 3e-3)]
)
def test_a_forced_method(method, atol):
    assert_allclose(
        mvnormal(cov=walk(7)).prob_running(0, method=method, atol=atol), stays_positive(7), atol=atol
    )


def test_a_method_that_does_not_fit_is_refused():
    with pytest.raises(ValueError, match="does not fit"):
        mvnormal(cov=two_factors(30)[1]).prob_running(0, method="quadrature")


def test_a_missed_tolerance_warns():
    with pytest.warns(AccuracyWarning, match="of 30 results missed"):
        mvnormal(cov=two_factors(30)[1]).prob_running(0, atol=1e-7, max_evals=4096)


def test_a_limit_on_a_variance_that_is_only_rounding_warns():
    cov = two_factors(8)[1]
    cov[3, :] = cov[:, 3] = 1e-17
    with pytest.warns(AccuracyWarning, match="rounding"):
        mvnormal(cov=cov).prob_running(0, atol=1e-3)


def test_structured_covariances():
    loadings, _ = two_factors(30)
    found = mvnormal(cov=LowRank(loadings, 1.0)).prob_running(upper=2.5, atol=1e-3)
    assert_allclose(found, 1 - outside_truth(loadings, -np.inf, 2.5), atol=1e-3)
    brownian = Vecchia(np.arange(1.0, 41)[:, None], lambda a, b: np.minimum(a, b.swapaxes(-1, -2)))
    assert_allclose(mvnormal(cov=brownian).prob_running(0, atol=1e-3), stays_positive(40), atol=1e-3)


def test_limits_are_matched_to_labels():
    law = mvnormal(pd.Series([0.0, 1.0], ["a", "b"]))
    assert_allclose(law.prob_running(upper={"b": np.inf, "a": 0}), [0.5, 0.5])

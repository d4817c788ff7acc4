"""Adjusted p-values, and the directions and integrals that the values of one call share."""

import numpy as np
import pytest
from scipy import special, stats

from mvdist import AccuracyWarning, Box, Ellipsoid, mvnormal, mvt, ncx2_sphere
from mvdist._engine import probability
from mvdist._kernels.directions import rays
from mvdist._options import parse
from mvdist._questions.probability import Estimates
from mvdist._search import curve
from reference.structure import normal_range, one_factor

PAIRS = {"tail": "both", "contrasts": "pairwise"}
SIZES = np.array([3, 5, 8, 12, 4, 20, 7, 9, 15, 6])
# Equal to eight digits, which is Tukey's law but no structure.
NEARLY_EQUAL = 1 + 1e-8 * np.arange(8)
LOADINGS = np.array([0.9, 0.7, -0.5, 0.3, 0.8, -0.6, 0.4, 0.75])
FACTOR = np.outer(LOADINGS, LOADINGS) + np.diag(1 - LOADINGS**2)


def tukey(t):
    return np.exp([normal_range(8, abs(x) * np.sqrt(2), complement=True) for x in t])


def assert_within(found, truth, atol, rtol):
    assert (np.abs(found - truth) <= np.minimum(atol, rtol * truth)).all()


@pytest.fixture
def integrals(monkeypatch):
    """The rows of each problem that reaches the engine."""
    sizes, quietly = [], probability.estimates
    monkeypatch.setattr(
        probability, "estimates", lambda p, o: sizes.append(np.prod(p.batch)) or quietly(p, o)
    )
    return sizes


@pytest.mark.parametrize("tail", ["lower", "upper", "both"])
@pytest.mark.parametrize("complement", [False, True])
def test_it_undoes_the_critical_value(tail, complement):
    law, p = mvt(shape=FACTOR[:3, :3], df=6), np.array([0.3, 0.95, 1e-9])
    limits = law.critical_value(p, tail, complement=complement)
    assert law.adjusted_p(limits, tail, complement=complement) == pytest.approx(1 - p, rel=1e-8)


def test_a_deterministic_method_keeps_its_digits():
    t = np.linspace(-4.5, 4, 12)
    found = mvt(shape=np.ones(5), df=12).adjusted_p(t, **PAIRS)
    assert found == pytest.approx(stats.studentized_range.sf(np.abs(t) * np.sqrt(2), 5, 12), rel=1e-7)


@pytest.mark.parametrize("options", [{}, {"rtol": 5e-4}, {"method": "lattice", "rtol": 2e-3}])
def test_many_values_from_the_body_to_the_far_tail(options, integrals):
    t = np.random.default_rng(0).uniform(-9, 9, 60)
    found = mvnormal(cov=NEARLY_EQUAL).adjusted_p(t, **PAIRS, **options)
    assert_within(found, tukey(t), 1 if options else 5e-5, 1.5 * options.get("rtol", 1e-3))
    assert (np.diff(found[np.argsort(np.abs(t))]) <= 0).all()
    assert sum(integrals) <= 25


@pytest.mark.parametrize("tail", ["lower", "upper", "both"])
def test_interpolation_with_unequal_noncentralities(tail):
    shift, t = np.linspace(-0.5, 0.8, 8), np.linspace(-7, 7.1, 30)
    law = mvt(shape=FACTOR, df=1e12, noncentrality=shift)  # the normal, to nine digits
    found = law.adjusted_p(t, tail, method="lattice", rtol=1e-3)
    ends = {
        "lower": lambda x: (-np.inf, x),
        "upper": lambda x: (x, np.inf),
        "both": lambda x: (-abs(x), abs(x)),
    }
    truth = [one_factor(LOADINGS, *(end - shift for end in ends[tail](x)), True) for x in t]
    assert_within(found, np.exp(truth), 1, 1e-3)


@pytest.mark.parametrize(
    ("alternative", "tail", "truth"),
    [
        ("greater", "lower", 1 - special.ndtr(1.5) ** 2),
        ("less", "upper", 1 - special.ndtr(-1.5) ** 2),
        ("two-sided", "both", 1 - (1 - 2 * special.ndtr(-1.5)) ** 2),
    ],
)
def test_a_tail_can_be_named_by_the_alternative(alternative, tail, truth):
    law = mvnormal(cov=np.eye(2))
    assert law.adjusted_p(1.5, alternative) == law.adjusted_p(1.5, tail) == pytest.approx(truth)
    assert law.critical_value(truth, alternative, complement=True) == pytest.approx(1.5)


def test_the_covariance_of_estimates_is_refused_and_the_advice_works():
    law, t = mvnormal(cov=[0.04, 0.01, 0.02]), np.array([2.05, 1, 3])
    with pytest.raises(ValueError, match=r"scale 0.2 for statistic 0.*'two-sided', contrasts=np.eye\(3\)\)"):
        law.adjusted_p(t, "two-sided")
    truth = 1 - (1 - 2 * special.ndtr(-t)) ** 3
    assert law.adjusted_p(t, "two-sided", contrasts=np.eye(3)) == pytest.approx(truth)


@pytest.mark.parametrize(
    ("law", "contrasts", "words"),
    [
        (mvnormal([0, 0.5]), None, r"location 0.5 and scale 1 for statistic 1.*mvnormal\(cov=cov\)"),
        (mvt(shape=[np.eye(2), np.diag([1, 4])], df=5), None, r"scale 2 for statistic 1.*mvt\(shape=cov"),
        (mvnormal([1, 1, 3], 2), "control", "location 1 and scale 1 for statistic 1.*contrasts=contrasts"),
        (mvnormal(cov=[1, 0]), None, "scale 0 for statistic 1"),
    ],
)
def test_statistics_off_the_standard_scale_are_refused(law, contrasts, words):
    with pytest.raises(ValueError, match=words):
        law.adjusted_p(2, contrasts=contrasts)


def test_a_common_mean_is_no_location_of_a_contrast():
    found = mvnormal([10.1, 10.1], [3, 5]).adjusted_p(2, "greater", contrasts="control")
    assert found == pytest.approx(special.ndtr(-2))


@pytest.mark.slow
def test_ten_unbalanced_groups_against_a_simulation():
    rng, (i, j) = np.random.default_rng(1), np.triu_indices(10, 1)
    draws = rng.standard_normal((200_000, 10)) / np.sqrt(SIZES * rng.chisquare(79, (200_000, 1)) / 79)
    statistics = (draws[:, j] - draws[:, i]) / np.sqrt(1 / SIZES[i] + 1 / SIZES[j])
    t, largest = 2.5 * statistics[0], np.abs(statistics).max(axis=1)
    found = mvt(shape=1 / SIZES, df=79).adjusted_p(t, **PAIRS)
    assert found == pytest.approx(np.mean(largest[:, None] > np.abs(t), axis=0), abs=4e-3)


@pytest.mark.slow
def test_all_pairs_of_twenty_correlated_means_do_not_warn(integrals):
    root = np.random.default_rng(1).standard_normal((20, 40))
    law = mvnormal(cov=root @ root.T / 40)
    t = np.r_[law.critical_value(0.95, **PAIRS), np.linspace(0, 7, 189)]
    integrals.clear()
    assert law.adjusted_p(t, **PAIRS)[0] == pytest.approx(0.05, abs=2e-4)
    assert sum(integrals) <= 25


def test_the_workers_and_the_order_change_no_bit():
    law, t = mvt(shape=1 / SIZES[:6], df=20), np.linspace(-1, 12, 40)
    one = law.adjusted_p(t, contrasts="pairwise", rtol=2e-3, workers=1)
    assert np.array_equal(law.adjusted_p(t[::-1], contrasts="pairwise", rtol=2e-3, workers=3)[::-1], one)


def test_t_broadcasts_with_a_batch_of_laws():
    t, df = np.linspace(0.5, 5, 9), np.array([4, 30])
    found = mvt(shape=1 / SIZES[:5], df=df).adjusted_p(t[:, None], **PAIRS, atol=1e-4)
    alone = [mvt(shape=1 / SIZES[:5], df=own).adjusted_p(t, **PAIRS, atol=1e-4) for own in df]
    assert np.array_equal(found.T, alone)
    assert mvt(shape=[1], df=df).adjusted_p([[2], [-1]]) == pytest.approx(stats.t.sf([[2], [-1]], df))


@pytest.mark.parametrize("others", [0, 20])
def test_edges(others):
    law, t = mvnormal(cov=1 / SIZES[:6]), [np.nan, np.inf, -np.inf, 0, 1e-300, 1e300]
    found = law.adjusted_p(np.r_[t, np.linspace(1, 3, others)], **PAIRS, atol=1e-3)
    np.testing.assert_array_equal(found[:6], [np.nan, 0, 0, 1, 1, 0])
    assert law.adjusted_p(np.zeros((0, 2)), **PAIRS).shape == (0, 2)
    assert type(law.adjusted_p(1, contrasts=np.eye(6))) is np.float64


def test_bad_input_is_named():
    law = mvnormal(cov=[1, 1])
    with pytest.raises(ValueError, match="tail must be"):
        law.adjusted_p(1, "two.sided")
    with pytest.raises((TypeError, ValueError), match="t must"):
        law.adjusted_p("large")
    with pytest.raises(ValueError, match="last axis of contrasts"):
        law.adjusted_p(1, contrasts=[[1, 0, -1]])
    with pytest.raises(ValueError, match="method must be"):
        law.adjusted_p([], method="best")


def test_a_missed_tolerance_warns_once():
    with pytest.warns(AccuracyWarning, match="of 20 results") as caught:
        mvnormal(cov=1 / SIZES).adjusted_p(np.linspace(2, 4, 20), **PAIRS, atol=1e-7, max_evals=4096)
    assert len(caught) == 1


def test_a_sphere_law_acts_on_its_vector():
    assert ncx2_sphere(3).adjusted_p(2) == pytest.approx(1 - special.ndtr(2) ** 3)


@pytest.mark.parametrize("bend", [0, 0.02, 1])
def test_the_curves_error_covers_a_kink(bend):
    x = np.linspace(-2, 6, 300)
    log_p = special.log_ndtr(x) * (3 + np.tanh(x) + bend * np.maximum(1.3 - x, 0))

    def integrate(rows, options):
        return Estimates.from_logs(0, log_p[rows], 1e-9, 1)

    with np.errstate(all="ignore"):
        found = curve.trace(integrate, special.log_ndtr(x), parse({"rtol": 1e-4}))
    assert np.abs(found.log_value - log_p).max() <= 1e-4
    assert found.n_evals.sum() < 50


@pytest.mark.parametrize(("top", "count", "scale"), [(6, 1, 0.6), (6, 60, 0.4), (12, 1, 0.3), (12, 60, 0.7)])
def test_the_curves_error_holds_where_six_members_look_like_a_quartic(top, count, scale):
    """One independent statistic, and `count` narrower ones."""
    x = np.linspace(-2, top, 40)
    log_p = np.log(-np.expm1(special.log_ndtr(x) + count * special.log_ndtr(x / scale)))

    def integrate(rows, options):
        return Estimates.from_logs(0, log_p[rows], 1e-9, 1)

    with np.errstate(all="ignore"):
        found = curve.trace(integrate, special.log_ndtr(x), parse({"rtol": 3e-3, "complement": True}))
    assert np.abs(found.log_value - log_p).max() <= 3e-3


@pytest.mark.parametrize("method", ["directions", "binning"])
def test_a_forced_quantile_draws_its_directions_once(method, integrals, monkeypatch):
    drawn, weights = [], rays.distance_weights
    monkeypatch.setattr(
        rays, "distance_weights", lambda *a: drawn.append(np.diff(a[-1][:, 2:]).sum()) or weights(*a)
    )
    law, p = mvnormal(cov=np.ones(8)), np.array([0.5, 0.95, 0.99])
    found = law.critical_value(p, **PAIRS, method=method, n_points=2**14, n_replicates=8)
    assert tukey(found) == pytest.approx(1 - p, rel=3e-3)
    assert (sum(drawn), integrals) == (8 * 2**14, [])


def test_a_forced_quantile_has_the_same_bits_in_an_array():
    law, p = mvt(shape=FACTOR[:5, :5], df=9), [0.001, 0.6, 0.999]  # the first limit is negative
    found = law.critical_value(p, method="directions", atol=2e-3)
    assert found.tolist() == [law.critical_value(one, method="directions", atol=2e-3) for one in p]
    assert found == pytest.approx(law.critical_value(p), abs=2.5e-3)


def test_forced_stretches():
    ball = mvt(shape=np.eye(4), df=7).scale_to(Ellipsoid.ball(1), [0.01, 0.9], method="directions")
    assert ball**2 / 4 == pytest.approx(stats.f.ppf([0.01, 0.9], 4, 7), rel=1e-5)
    cube = mvnormal(np.ones(3)).scale_to(Box(0, 2), 0.8, method="directions")
    assert cube == pytest.approx(special.ndtri((1 + 0.8 ** (1 / 3)) / 2), abs=3e-4)
    disc, law = Ellipsoid(np.eye(2), [0.3, 0]), mvnormal([0, 0])  # it does not stretch about the origin
    assert law.scale_to(disc, 0.5, method="directions") ** 2 == pytest.approx(
        stats.ncx2.ppf(0.5, 2, 0.09), 5e-4
    )

"""Simultaneous tests, intervals and bands from an estimate and its covariance."""

import pickle
import pickletools

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse, stats

from mvdist import AccuracyWarning, plot
from mvdist._engine import probability
from mvdist.covariance import LowRank, Precision
from mvdist.inference import fit, simultaneous

pyplot.switch_backend("agg")
MEANS = pd.Series([1.0, 2.5, 0.4], list("abc"))
COV = pd.DataFrame([[0.5, 0.1, 0.2], [0.1, 0.4, -0.1], [0.2, -0.1, 0.6]], list("abc"), list("abc"))


def recovery(**arguments):
    """Four blankets, from the groups' sums and the residual sum of squares (Westfall and others, 1999)."""
    sizes = np.array([20, 3, 3, 15])
    means = pd.Series(np.array([296, 38, 22, 197]) / sizes, ["b0", "b1", "b2", "b3"])
    return simultaneous(
        means, 248.26667 / 37 / sizes, 37, contrasts="control", alternative="less", **arguments
    )


def test_recovery_is_as_in_multcomp():
    assert_allclose(recovery().pvalue, [0.2411769, 5.96e-5, 0.0924385], atol=5e-6)
    assert_allclose(recovery(adjust="step-down").pvalue, [0.0957994, 5.96e-5, 0.0640359], atol=5e-6)
    assert repr(recovery()).splitlines() == [
        "Simultaneous 95% intervals (less, t on 37 df) and single-step p-values",
        "         estimate  std_error   low    high  statistic    pvalue",
        "b1 - b0    -2.133      1.604  -inf   1.367     -1.330     0.241",
        "b2 - b0    -7.467      1.604  -inf  -3.966     -4.656  6.08e-05",
        "b3 - b0    -1.667      0.885  -inf   0.265     -1.884    0.0924",
    ]


def test_pairs_are_tukeys():
    groups = np.random.default_rng(0).normal(np.arange(5)[:, None] / 2, 1, (5, 8))
    result = simultaneous(
        groups.mean(axis=1), groups.var(axis=1, ddof=1).mean() / 8, 35, contrasts="pairwise"
    )
    tukey, (i, j) = stats.tukey_hsd(*groups), np.triu_indices(5, 1)
    assert_allclose(result.pvalue, tukey.pvalue[j, i], 1e-6)
    assert_allclose(result.confidence_interval(0.9).high, tukey.confidence_interval(0.9).high[j, i], 1e-6)


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_independent_estimates_follow_sidak_and_holm(alternative):
    z, sd, null = np.array([0.3, -2.4, 9, 2.4, -12, 1.9]), np.arange(1.0, 7), np.arange(6)
    raw = {"two-sided": 2 * stats.norm.sf(abs(z)), "greater": stats.norm.sf(z), "less": stats.norm.cdf(z)}
    with np.errstate(divide="ignore"):
        logs, order = np.log1p(-raw[alternative]), np.argsort(raw[alternative])
    arguments = {"estimate": null + z * sd, "cov": sd**2, "null": null, "alternative": alternative}
    assert_allclose(simultaneous(**arguments).pvalue, -np.expm1(6 * logs), 1e-9)
    holm = np.maximum.accumulate(-np.expm1(np.arange(6, 0, -1) * logs[order]))
    assert_allclose(simultaneous(**arguments, adjust="step-down").pvalue[order], holm, 1e-9)


def test_two_means_from_their_mean_are_one_t_test():
    result = simultaneous([1, 3], 0.5, 12, contrasts="mean")
    assert result.labels == ("x[0] - mean", "x[1] - mean")
    assert_allclose(result.pvalue, 2 * stats.t.sf(2, 12), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("alternative", ["two-sided", "greater"])
def test_the_family_wise_error_by_simulation(alternative):
    """Two contrasts are far from their nulls. Stepping down then spends all of the 10% on the other three."""
    rng, count = np.random.default_rng(1), 600
    root, truth = rng.normal(size=(5, 5)) + 2 * np.eye(5), np.array([0, 0, 0, 100, 100])
    rejected, covered = 0, 0
    for _ in range(count):
        estimate, cov = truth + root @ rng.normal(size=5), root @ root.T
        result = simultaneous(estimate, cov, alternative=alternative, adjust="step-down", rtol=1e-2)
        low, high = result.confidence_interval(0.9)
        rejected += (result.pvalue[:3] <= 0.1).any()
        covered += ((low <= truth) & (truth <= high)).all()
    assert stats.binomtest(rejected, count, 0.1).pvalue > 0.01
    assert stats.binomtest(covered, count, 0.9).pvalue > 0.01


def posterior(count, observed, noise):
    x = np.linspace(0, 1, count)
    distances = abs(x - x[:, None]) / 0.1
    prior = (1 + distances) * np.exp(-distances)
    seen = prior[np.ix_(observed, observed)] + noise * np.eye(len(observed))
    return prior - prior[:, observed] @ np.linalg.solve(seen, prior[observed])


@pytest.mark.slow
@pytest.mark.parametrize(("df", "noise"), [(np.inf, 0.1), (8, 0.1), (np.inf, 0)])
def test_a_band_covers_its_curve(df, noise, monkeypatch):
    """Without noise the curve is known at the data, where its variance is only rounding."""
    cov, rng, count = posterior(300, [0, 40, 55, 170, 260], noise), np.random.default_rng(2), 40_000
    integrals, estimates = [], probability.estimates

    def counted(problem, options):
        integrals.extend([1] * len(problem) * (not options.deterministic))
        return estimates(problem, options)

    monkeypatch.setattr(probability, "estimates", counted)
    low, high = simultaneous(np.zeros(300), cov, df).confidence_interval()
    assert 1 <= len(integrals) <= 3
    curves = rng.multivariate_normal(np.zeros(300), cov, count, check_valid="ignore", method="eigh")
    curves /= 1 if df == np.inf else np.sqrt(rng.chisquare(df, (count, 1)) / df)
    covered = ((curves > low - 1e-6) & (curves < high + 1e-6)).all(axis=1).sum()
    assert stats.binomtest(covered, count, 0.95).pvalue > 0.001


def test_a_bands_width_has_three_digits():
    """For a cos(x) + b sin(x) all round the circle, the largest statistic is a chi on 2 df."""
    angles = np.linspace(0, np.pi, 400, endpoint=False)
    basis = np.column_stack([np.cos(angles), np.sin(angles)])
    assert_allclose(
        simultaneous([0, 0], 1, contrasts=basis).confidence_interval().high, stats.chi.isf(0.05, 2), 1e-3
    )


@pytest.mark.parametrize("structured", [False, True])
def test_the_band_of_a_field_with_two_factors(structured):
    rng, (nodes, weights) = np.random.default_rng(3), np.polynomial.hermite_e.hermegauss(60)
    loadings = rng.normal(size=(120, 2)) * 0.6
    cov, sd = LowRank(loadings, 1.0), np.sqrt(1 + (loadings**2).sum(axis=1))
    means = np.stack(np.meshgrid(nodes, nodes), axis=-1) @ loadings.T

    def coverage(c):
        inside = (stats.norm.cdf(c * sd - means) - stats.norm.cdf(-c * sd - means)).prod(axis=-1)
        return weights @ inside @ weights / (2 * np.pi)

    high = simultaneous(np.zeros(120), cov if structured else cov.toarray()).confidence_interval().high
    assert_allclose(high, optimize.brentq(lambda c: coverage(c) - 0.95, 2, 5) * sd, 1.3e-3)


def test_labels_are_matched():
    contrasts = pd.DataFrame([[1, -1], [0, 1]], ["c - a", "a"], ["c", "A "])
    plain = simultaneous(MEANS.values, COV.values, contrasts=[[-1, 0, 1], [1, 0, 0]], null=[0.5, 0])
    named = simultaneous(MEANS, COV.iloc[::-1, [1, 0, 2]], contrasts=contrasts, null={"a": 0, "c - a": 0.5})
    assert (plain.labels, named.labels) == ((0, 1), ("c - a", "a"))
    assert_allclose(named.pvalue, plain.pvalue, 1e-12)
    from_polars = simultaneous(MEANS.values, pl.DataFrame(COV.to_dict("list")))
    assert from_polars.labels == ("a", "b", "c")
    structured = LowRank(pd.DataFrame([[1], [0], [2]], list("cab")), 1.0)
    assert_allclose(simultaneous(MEANS, structured).std_error ** 2, [1, 5, 2])


def test_any_object_with_an_estimate():
    class Model:
        def _estimate(self):
            return list(MEANS.index), MEANS.values, COV.values, 7

    assert repr(simultaneous(Model(), contrasts="control")) == repr(
        simultaneous(MEANS, COV, 7, contrasts="control")
    )


def test_a_nan_that_no_contrast_uses_does_no_harm():
    means, cov = MEANS.copy(), COV.copy()
    means["b"] = cov["b"] = cov.loc["b"] = np.nan
    result = simultaneous(means, cov, contrasts=[1, 0, -1])
    assert result.pvalue[0] == pytest.approx(2 * stats.norm.sf(0.6 / np.sqrt(0.7)))
    with pytest.raises(ValueError, match="found nan for 'b'"):
        simultaneous(means, cov)
    with pytest.raises(ValueError, match="no variance for 'b'"):
        simultaneous(MEANS, cov)


def test_a_constant_has_an_interval_but_no_test():
    result = simultaneous(MEANS, [1, 0, 1])
    assert_allclose(
        result.confidence_interval(0.81).high - MEANS.values, np.array([1, 0, 1]) * stats.norm.isf(0.05)
    )
    assert "pvalue" not in repr(result)
    with pytest.raises(ValueError, match="no variance for 'b'"):
        _ = result.pvalue


SHARES = np.eye(3) - 1 / 3  # singular, and not positive semidefinite once it is rounded


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"cov": None}, TypeError, "cov, the estimate's covariance, must be given"),
        ({"cov": np.eye(2)}, ValueError, "3 by 3 matrix"),
        ({"cov": Precision(sparse.eye_array(2))}, ValueError, "size of the estimate, 3"),
        ({"cov": pd.DataFrame(COV.values, list("xyz"), list("xyz"))}, ValueError, "do not match"),
        ({"cov": (SHARES / 2).round(3)}, ValueError, "cov must be positive semidefinite.*printed digits"),
        ({"cov": SHARES, "contrasts": [[1, 0, 0], [1, 1, 1]]}, ValueError, "no variance for row 1"),
        ({"cov": 0}, ValueError, "some contrast must vary"),
        ({"estimate": np.eye(3)}, ValueError, "one vector"),
        ({"df": 0}, ValueError, "df must be positive"),
        ({"contrasts": "tukey"}, ValueError, "'pairwise', 'control' or 'mean'"),
        ({"contrasts": [1, -1]}, ValueError, "a column for each of the estimate's 3 entries"),
        ({"contrasts": {"a": 1, "z": -1}}, ValueError, "found 'z'"),
        ({"contrasts": [1, np.nan, 0]}, ValueError, "contrasts must be finite"),
        ({"null": [0, 1]}, ValueError, "null must be one number"),
        ({"alternative": "upper"}, ValueError, "alternative must be"),
        ({"adjust": "holm"}, ValueError, "adjust must be"),
        ({"estimate": np.zeros(501), "cov": 1, "adjust": "step-down"}, ValueError, "up to 500"),
        ({"complement": True}, TypeError, "no complement"),
        ({"method": "magic"}, ValueError, "method must be one of"),
        ({"alpha": 0.1}, TypeError, "unknown option"),
    ],
)
def test_bad_input(arguments, error, message):
    with pytest.raises(error, match=message):
        simultaneous(**{"estimate": MEANS, "cov": COV} | arguments)


def test_a_level_in_percent_is_refused():
    with pytest.raises(ValueError, match="confidence_level must lie"):
        recovery().confidence_interval(95)


def test_stepping_down_warns_once():
    with pytest.warns(AccuracyWarning, match="steps down") as caught:
        _ = simultaneous(MEANS, COV, adjust="step-down", method="crude", atol=1e-9, max_evals=5000).pvalue
    assert len(caught) == 1


def test_the_result_is_immutable_and_pickles_with_its_seed():
    result = simultaneous(MEANS, COV, 9, method="lattice", n_points=256, rng=np.random.default_rng(5))
    pickled = pickle.dumps((result, result.confidence_interval()))
    again, interval = pickle.loads(pickled)
    assert_array_equal(again.pvalue, result.pvalue)
    assert_array_equal(again.confidence_interval(), interval)
    assert not [
        text for _, text, _ in pickletools.genops(pickled) if "._" in str(text) and "mvdist" in str(text)
    ]
    with pytest.raises(AttributeError, match="immutable"):
        result.df = 3
    with pytest.raises(ValueError, match="read-only"):
        result.estimate[0] = 1


def test_the_plots():
    ax = plot.intervals(recovery())
    lines = ax.collections[1]
    ends = np.array(lines.get_segments())[..., 0]
    assert_allclose(ends, np.column_stack([[ax.get_xlim()[0]] * 3, [1.367, -3.966, 0.265]]), atol=1e-3)
    assert [tuple(color) == tuple(lines.get_colors()[0]) for color in lines.get_colors()] == [
        True,
        False,
        True,
    ]
    band = plot.intervals(simultaneous([3, 1], 1), 0.81, x=[5, 2])
    assert_array_equal(band.lines[0].get_xydata(), [[2, 1], [5, 3]])
    assert band.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(3 + stats.norm.isf(0.05))
    with pytest.raises(ValueError, match="x must hold a place for each of the 3"):
        plot.intervals(recovery(), x=[1, 2])
    pyplot.close("all")


def test_a_dict_of_named_contrasts_is_not_read_as_their_transpose():
    with pytest.raises(TypeError, match="keyed by the estimate's names"):
        simultaneous([1, 2], 1, contrasts={"difference": [-1, 1], "first": [1, 0]})


def test_a_fit_s_intercepts_are_groups_only_if_they_stand_alone():
    x, *y = np.random.default_rng(0).normal(size=(3, 40))
    data, one = {"a": y[0], "b": y[1]}, np.ones(40)
    with pytest.raises(ValueError, match="'const, a' is an intercept"):
        simultaneous(fit(data, {"const": one, "x": x}), contrasts="control")
    found = simultaneous(fit(data, {"const": one}), contrasts="control")
    assert found.estimate == pytest.approx([np.mean(y[1] - y[0])])


def test_the_band_of_a_noise_free_posterior_in_single_precision():
    def posterior(dtype):
        x, seen = np.linspace(0, 10, 201), np.arange(10, 201, 20)
        prior = np.exp(-((x - x[:, None]) ** 2) / 4).astype(dtype)
        return prior - prior[:, seen] @ np.linalg.solve(prior[seen][:, seen], prior[seen])

    cov, rng = posterior(float), np.random.default_rng(0)
    high = simultaneous(np.zeros(201), posterior(np.float32)).confidence_interval().high
    curves = np.abs(rng.multivariate_normal(np.zeros(201), cov, 40_000, check_valid="ignore"))
    varies = cov.diagonal() > 1e-9
    critical = np.quantile((curves[:, varies] / np.sqrt(cov.diagonal()[varies])).max(axis=1), 0.95)
    assert high[0] == pytest.approx(critical * cov[0, 0] ** 0.5, rel=0.015)
    assert 0.945 < (curves <= high + 1e-6).all(axis=1).mean() < 0.975

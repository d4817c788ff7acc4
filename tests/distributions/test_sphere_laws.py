import math
import pickle

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from mvdist import mvnormal, mvt, ncf_sphere, ncx2_sphere
from reference import quadratic_forms

DFS, NCS = [0.001, 0.3, 1, 5, 180, 1e6], [0, 1e-3, 8, 590, 1e4, 1e9]


@pytest.mark.builds
@pytest.mark.parametrize("dfd", [0.001, 20, 500, 1e7, math.inf])
@pytest.mark.parametrize(("df", "nc"), [(0.001, 0), (0.5, 2), (5, 8), (64, 99), (199, 0.01), (3, 400)])
def test_tails_on_both_sides_of_the_switch_from_series_to_contour(df, nc, dfd):
    x = (df + nc + 1) * np.array([1e-2, 0.3, 0.8, 1.1, 1.5, 2.5, 6])
    law, unit = (ncx2_sphere(df, nc), 1) if dfd == math.inf else (ncf_sphere(df, dfd, nc), df)
    logs = np.array([law.logcdf(x / unit), law.logsf(x / unit)])
    digits = 35 - (logs.min(axis=0) / 2.3).astype(int)
    truths = [quadratic_forms.log_tails([1], [df], [nc], x[i], dfd, int(digits[i])) for i in range(len(x))]
    assert_allclose(logs.T, truths, rtol=2e-12)
    assert_allclose(np.c_[law.cdf(x / unit), law.sf(x / unit)], np.exp(truths), rtol=2e-12)


@pytest.mark.parametrize("nc", NCS)
def test_one_degree_of_freedom_however_far_out(nc):
    law = ncx2_sphere(1, nc)
    for x in [1e-300, 1e-9, 0.1 * nc + 1, nc + 1, nc + 9 * nc**0.5 + 50, 10 * nc + 1e4, 1e18, 1e40, 1e300]:
        with mp.workdps(200):
            upper = x > nc + 1
            truth = float(mp.log(quadratic_forms.square_tail(mp.sqrt(nc), x, upper)))
        assert (law.logsf if upper else law.logcdf)(x) == pytest.approx(truth, rel=1e-13)


@pytest.mark.parametrize("df", DFS)
@pytest.mark.parametrize("nc", NCS)
def test_ncx2_density(df, nc):
    x = [1e-308, 1e-30, 0.01]
    if df < 1e6 or nc < 1e4:  # or the reference takes too long
        x += [0.5 * (df + nc), df + nc, df + nc + 8 * math.sqrt(2 * df + 4 * nc), 3 * (df + nc) + 1000]
    x += [1e25, 1e290] if df < 1e6 and nc >= 1 else []
    truths = [quadratic_forms.log_ncx2_density(df, nc, point) for point in x]
    assert_allclose(ncx2_sphere(df, nc).logpdf(x), truths, rtol=1e-12, atol=5e-12)


@pytest.mark.parametrize("dfn", DFS)
@pytest.mark.parametrize("dfd", [0.001, 2, 40, 1e6])
@pytest.mark.parametrize("nc", [0, 30])
def test_ncf_density(dfn, dfd, nc):
    x = [1e-305, 1e-20, 0.4, 1, 1.01, 30, 1e20, 1e305]
    truths = [quadratic_forms.log_ncf_density(dfn, dfd, nc, point) for point in x]
    assert_allclose(ncf_sphere(dfn, dfd, nc).logpdf(x), truths, rtol=1e-12, atol=5e-12)


@pytest.mark.parametrize("dfd", [0.001, 0.5, 7, 1e6, math.inf])
def test_quantiles_invert_the_tails(dfd):
    law = ncf_sphere(np.c_[DFS], dfd, NCS)
    p = np.reshape([1e-300, 1e-50, 1e-8, 0.01, 0.3, 0.5], (-1, 1, 1))
    for inverse, tail, sign in ((law.ppf, law.logcdf, 1), (law.isf, law.logsf, -1)):
        x = inverse(p)
        # A quantile beyond the range of a double is 0 or infinite.
        below, above = np.minimum(x * (1 - 1e-8), 1e308), np.maximum(x * (1 + 1e-8), 3e-308)
        assert ((sign * (tail(below) - np.log(p)) <= 0) & (sign * (tail(above) - np.log(p)) >= 0)).all()
        inside = (x > 0) & (x < np.inf)
        assert_allclose((tail(x) - np.log(p))[inside], 0, atol=1e-9)


def test_known_faults_of_other_libraries():
    assert ncf_sphere(1, 7, 0).sf(5.591447851220735) == pytest.approx(0.05, rel=1e-14)
    truth = quadratic_forms.log_tails([1], [20], [499.5], 4995, digits=560)[1]
    assert ncx2_sphere(20, 499.5).logsf(4995) == pytest.approx(truth, rel=1e-14)


@pytest.mark.parametrize(
    ("ours", "theirs"), [(ncx2_sphere(5, 8), stats.ncx2(5, 8)), (ncf_sphere(5, 20, 8), stats.ncf(5, 20, 8))]
)
def test_every_method_agrees_with_scipy_in_the_body(ours, theirs):
    for name, *arguments in [
        *((name, [0.5, 4]) for name in ("pdf", "logpdf", "cdf", "logcdf", "sf", "logsf")),
        *((name, [0.01, 0.7]) for name in ("ppf", "isf", "interval")),
        *((name,) for name in ("mean", "median", "var", "std", "stats", "support", "entropy", "expect")),
        ("moment", 3),
    ]:
        assert_allclose(
            getattr(ours, name)(*arguments), getattr(theirs, name)(*arguments), 1e-8, err_msg=name
        )
    keywords = {"lb": 2, "ub": 9, "conditional": True}
    assert ours.expect(np.log, **keywords) == pytest.approx(theirs.expect(np.log, **keywords), rel=1e-9)
    draws = ours.rvs(size=3000, random_state=np.random.RandomState(1))
    assert stats.kstest(draws, theirs.cdf).pvalue > 0.001
    assert stats.kstest(draws, ours.cdf).pvalue > 0.001
    assert stats.probplot(draws, dist=ours)[1][2] > 0.99


@pytest.mark.parametrize("df", DFS)
def test_entropy_of_central_laws(df):
    with mp.workdps(40):
        a = mp.mpf(df) / 2
        truth = a + mp.log(2) + mp.loggamma(a) + (1 - a) * mp.psi(0, a)
        assert ncx2_sphere(df).entropy() == pytest.approx(float(truth), rel=1e-9)
        for b in (mp.mpf(0.001), mp.mpf(3)):
            digammas = (1 - a) * mp.psi(0, a) - (1 + b) * mp.psi(0, b) + (a + b) * mp.psi(0, a + b)
            truth = mp.log(b / a * mp.beta(a, b)) + digammas
            assert ncf_sphere(df, 2 * float(b)).entropy() == pytest.approx(float(truth), rel=1e-9)


def test_shape_of_a_nearly_normal_law():
    _, variance, skewness, kurtosis = ncf_sphere(1, math.inf, 1e9).stats("mvsk")
    assert_allclose([variance, skewness, kurtosis], stats.ncx2(1, 1e9).stats("vsk"), rtol=1e-13)
    assert_allclose(ncf_sphere(1e6, 1e6).stats("mvsk"), stats.f(1e6, 1e6).stats("mvsk"), rtol=1e-9)


def test_parameters_broadcast_and_keep_each_value():
    dfn, nc, x = np.array([[1], [2.5], [300]]), np.array([0, 0, 4, 200]), np.linspace(0, 9, 70)[:, None, None]
    law = ncf_sphere(dfn, 12, nc)
    values = law.logsf(x)
    for i, j in np.ndindex(3, 4):
        single = ncf_sphere(dfn[i, 0], 12, nc[j])
        assert_array_equal(single.logsf(x.ravel()), values[:, i, j])
        assert single.logsf(float(x[33, 0, 0])) == values[33, i, j]
        assert single.var() == law.var()[i, j]
    for result in (
        law.median(),
        law.moment(0),
        law.moment(2),
        law.rvs(rng=1),
        *law.support(),
        *law.stats("sk"),
    ):
        assert result.shape == (3, 4)
    assert law.rvs((5, 3, 4), rng=1).shape == (5, 3, 4)
    assert_allclose(ncx2_sphere([2, 3]).expect(), [2, 3], rtol=1e-10)


def test_the_ends_of_the_support():
    assert_allclose(ncx2_sphere([1, 2, 3], 4).pdf(0), [np.inf, math.exp(-2) / 2, 0])
    assert_allclose(ncf_sphere([1, 2, 3], 5).pdf(0), [np.inf, 1, 0])
    assert_array_equal(ncx2_sphere(3, 1).cdf([-np.inf, -1, 0, np.inf, np.nan]), [0, 0, 0, 1, np.nan])
    assert_array_equal(ncf_sphere(3, 4).ppf([0, 1]), [0, np.inf])


def test_region_methods_act_on_the_vector():
    normal, student = ncx2_sphere(2, 4), ncf_sphere(1, 9, 4)
    assert isinstance(normal.vector, mvnormal)
    assert isinstance(student.vector, mvt)
    assert normal.orthant() == pytest.approx(special.ndtr(2) / 2, abs=1e-5)
    assert student.prob_box(upper=3) == pytest.approx(stats.nct(9, 2).cdf(3), abs=1e-5)


@pytest.mark.parametrize(
    ("law", "theirs"), [(ncx2_sphere(4, 2), stats.ncx2(4, 2)), (ncf_sphere(4, 9, 2), stats.ncf(4, 9, 2))]
)
def test_the_sphere_holds_the_cdf(law, theirs):
    x = np.array([-1, 1.5, 4])
    assert_allclose(law.integrate(law.sphere(x)).value, theirs.cdf(x), rtol=1e-12)
    for method in ("directions", "binning", "crude"):
        assert_allclose(law.sf(x, method=method, atol=2e-3), theirs.sf(x), atol=4e-3)
        assert law.logsf(4, method=method, atol=2e-3, complement=True) == pytest.approx(
            theirs.logcdf(4), abs=0.02
        )


def test_pickles_and_repr():
    assert repr(pickle.loads(pickle.dumps(ncx2_sphere([1, 2], 3)))) == "ncx2_sphere(df=[1., 2.], nc=3.0)"
    assert repr(pickle.loads(pickle.dumps(ncf_sphere(1, 2, 3)))) == "ncf_sphere(dfn=1.0, dfd=2.0, nc=3.0)"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ncx2_sphere(0), "df must be finite and positive"),
        (lambda: ncx2_sphere(1, np.inf), "nc must be finite"),
        (lambda: ncf_sphere(1, [1, -1]), r"dfd must be positive; found -1.0 at index \[1\]"),
        (lambda: ncx2_sphere([1, 2], [1, 2, 3]), "broadcast"),
        (lambda: ncx2_sphere([1, 2]).cdf([1, 2, 3]), "broadcast"),
        (lambda: ncx2_sphere([1, 2]).rvs(3), "size"),
        (lambda: ncx2_sphere(2.5).orthant(), "whole number"),
        (lambda: ncf_sphere([1, 2], 3).vector, "dfn must be one number"),
        (lambda: ncx2_sphere(1e6).vector, "dimensions"),
        (lambda: ncx2_sphere(3).cdf(1, method="orthoscheme"), "contour"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()

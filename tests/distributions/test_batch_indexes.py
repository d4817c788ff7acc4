"""The rows of a batch go by position, so indexes that say otherwise are refused wherever two meet."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

from mvdist import Box, Ellipsoid, Observations, Polytope, mvnormal, mvt, ncf_sphere, ncx2_sphere, tolerance
from mvdist.inference import fit

MEAN = pd.DataFrame([[0.0, 1], [2, 3], [1, -1]], ["p", "q", "r"], ["a", "b"])
DF, X = MEAN.a + 3, mvnormal(MEAN)

# Each takes a frame with the rows of MEAN.
CALLS = {
    "logpdf": X.logpdf,
    "cdf": X.cdf,
    "sf": X.sf,
    "loglik": X.loglik,
    "intervals": lambda y: X.loglik(Observations(y - 1, y)),
    "columns in another order": lambda y: X.loglik(y[["b", "a"]]),
    "gradient": lambda y: X.gradient(Box(y)),
    "prob_box": X.prob_box,
    "prob_running": X.prob_running,
    "orthant": lambda y: X.orthant(y * 0 + 1),
    "polytope": lambda y: X.prob_polytope(np.eye(2), y),
    "center": lambda y: X.prob_ellipsoid(1, y),
    "level": lambda y: X.prob_ellipsoid(1, level=y.a + 1),
    "radius": lambda y: X.integrate(Ellipsoid.ball(y.a + 1)),
    "combination": lambda y: X.integrate(~Box(y[["b", "a"]]) | Box(-1, 1)),
    "count": lambda y: X.integrate(Box(y).at_least(1)),
    "k": lambda y: Box(MEAN).at_least(y.a),
    "floor": lambda y: X.expected_max(y.a),
    "p": lambda y: mvt(np.zeros(2), df=DF).critical_value(0.9 + y.a / 100),
    "scale_to": lambda y: X.scale_to(Box(-4, 4), 0.5 + y.a / 100),
    "df": lambda y: mvt(y, df=DF),
    "noncentrality": lambda y: mvt(MEAN, noncentrality=y),
    "two limits": lambda y: Box(MEAN - 9, y),
    "lower_limit": lambda y: mvnormal([0, 0]).cdf(y, lower_limit=MEAN - 9),
    "two regions": lambda y: Box(MEAN) & Polytope(np.eye(2), y),
    "contains": Box(MEAN).contains,
    "contains in an ellipsoid": Ellipsoid(1, MEAN).contains,
    "sum": lambda y: X + y,
    "difference": lambda y: X - y,
    "product": lambda y: X * y,
    "affine": lambda y: X.affine([1, 1]).cdf(y.a),
    "marginal": lambda y: X.marginal("a").logpdf(y.a),
    "marginal loglik": lambda y: X.marginal("a").loglik(y.a),
    "conditional": lambda y: X.conditional("a", y.a),
    "after conditional": lambda y: mvt([0, 0]).conditional(0, MEAN.a).logpdf(y.b),
    "truncate": lambda y: X.truncate(Observations(y - 1, y)),
    "after truncate": lambda y: mvnormal([0, 0]).truncate(Box(MEAN)).logpdf(y),
    "xarray": lambda y: X.logpdf(xr.DataArray(y)),
    "dict": lambda y: X.logpdf(dict(y.items())),
    "scalar parameters": lambda y: ncf_sphere(2, DF, y.a),
    "scalar cdf": lambda y: ncx2_sphere(DF).cdf(y.a),
    "scalar interval": lambda y: ncx2_sphere(DF).interval(0.9 + y.a / 100),
    "scalar by a region": lambda y: ncx2_sphere(2, DF).cdf(y.a + 1, method="directions"),
    "scalar pickle": lambda y: pickle.loads(pickle.dumps(ncx2_sphere(DF))).ppf(0.5 + y.a / 100),
    "quadratic form": lambda y: X.quadratic_form(1, y),
    "its pickle": lambda y: pickle.loads(pickle.dumps(mvnormal([0, 0]).quadratic_form(1, MEAN))).sf(y.a),
    "tolerance": lambda y: tolerance.factor(DF + 20, 1, 0.9 + y.a / 100, 0.95),
    "pickle": pickle.loads(pickle.dumps(X)).logpdf,
}


@pytest.mark.parametrize("name", CALLS)
def test_shuffled_rows_are_refused(name):
    CALLS[name](MEAN)
    with pytest.raises(ValueError, match=r"the index of .* differs from that of .*reindex"):
        CALLS[name](MEAN.iloc[[1, 2, 0]])


def test_a_default_index_clashes_only_with_a_shuffle_of_itself():
    numbered, expected = MEAN.reset_index(drop=True), 6 * stats.norm.logpdf(1)
    for mean, data in (MEAN, numbered), (numbered, MEAN), (MEAN, MEAN.to_numpy()):
        assert_allclose(mvnormal(mean).loglik(data + 1).value, expected)
    for mean, data in (numbered, numbered[::-1]), (MEAN, MEAN.set_axis(["p", "q", "s"])):
        with pytest.raises(ValueError, match="index"):
            mvnormal(mean).loglik(data)


def test_one_point_and_one_row_broadcast():
    law = mvnormal(MEAN[:2])
    assert_allclose(law.loglik(MEAN.loc["p"]).rows, law.logpdf([0, 1]))
    assert_allclose(law.logpdf(MEAN[2:]), law.logpdf([1, -1]))


def test_a_fit_s_laws_keep_the_index_of_its_rows():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 3)), range(5, 25), ["a", "b", "x"])
    found = fit(data[["a", "b"]], data[["x"]])
    assert_allclose(found.distribution.loglik(data[["b", "a"]]).value, found.loglik)
    with pytest.raises(ValueError, match="index"):
        found.distribution.loglik(data[["a", "b"]].sort_values("a"))

"""Properties of truncated and conditional laws."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, reject, settings
from hypothesis import strategies as st
from scipy import stats

from mvdist import AccuracyWarning, Box, Ellipsoid, Polytope, mvnormal, mvt
from properties.problems import cases, generators, seeded

pytestmark = pytest.mark.filterwarnings("ignore::mvdist.AccuracyWarning")
fewer = settings(seeded, max_examples=max(15, seeded.max_examples // 10))
LIGHT_TAILS = (np.inf, np.inf, np.inf, 12.0)


def truncated(case):
    try:
        return case.law.truncate(case.region)
    except ValueError as error:
        if "no probability" not in str(error):
            raise
        assert not case.region.contains(plain_draws(case, np.random.default_rng(0), 1000)).any()
        reject()


def plain_draws(case, rng, count):
    """From the law's definition, with NumPy alone."""
    values, vectors = np.linalg.eigh(case.shape)
    root = vectors * np.sqrt(np.where(values > 1e-13 * values[-1], values, 0))
    z = rng.normal(size=(count, len(root))) @ root.T
    if case.noncentrality is not None:
        z += case.noncentrality
    return case.loc + z / (1 if case.df == np.inf else np.sqrt(rng.chisquare(case.df, (count, 1)) / case.df))


def kept_by_rejection(case, rng):
    points = plain_draws(case, rng, 40_000)
    kept = points[case.region.contains(points)]
    assume(len(kept) >= 1000)
    return kept


def in_units(case, units):
    region, square = case.region, np.outer(units, units)
    if isinstance(region, Box):
        with np.errstate(over="ignore"):
            region = Box(region.lower * units, region.upper * units)
    elif isinstance(region, Polytope):
        region = Polytope(region.A / units, region.b, lower=region.lower)
    else:
        region = Ellipsoid(region.matrix / square, region.center * units, region.level)
    shift = None if case.noncentrality is None else case.noncentrality * units
    return replace(case, loc=case.loc * units, shape=case.shape * square, noncentrality=shift, region=region)


def moments(case):
    """With a ceiling on the errors, since the allowances rest on them."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        found = truncated(case).moments(rtol=0.02)
    sd = np.sqrt(found.cov.diagonal())
    if case.law._law.shape.rounding_variance is not None and (found.mean_error > 0.1 * sd).any():
        # A variance of 2⁻³² beside one of 2²⁶ has one bit, as if a subtraction had left it in place of a 0.
        assert case.shape.diagonal().min() < 1e-9 * case.shape.max()
        reject()
    assert (found.mean_error <= 0.1 * sd).all(), found
    assert (found.cov_error <= 0.1 * np.outer(sd, sd)).all(), found
    return found, sd


@fewer
@given(cases(), st.sampled_from(["auto", "chain"]))
def test_draws_lie_in_the_region_and_survive_a_pickle(case, method):
    law = truncated(case)
    try:
        points = law.rvs(50, rng=1, method=method)
    except ValueError as error:
        # The one refusal that the manual gives: a small ellipsoid that a noncentrality points away from.
        if "no chain for an ellipsoid" in str(error) and case.noncentrality is not None:
            assert case.solve().value < 1e-6
            reject()
        raise
    assert case.region.contains(points.reshape(50, -1)).all()
    assert np.array_equal(pickle.loads(pickle.dumps(law)).rvs(50, rng=1, method=method), points)


@fewer
@given(cases(), st.sampled_from(["exact", "chain"]), generators)
def test_draws_have_the_law_of_those_that_rejection_keeps(case, method, rng):
    kept, units = kept_by_rejection(case, rng), 2.0 ** rng.integers(-20, 20, len(case.loc))
    points = truncated(in_units(case, units)).rvs(3000, rng=rng, method=method).reshape(3000, -1) / units
    points = points[:: 3 if method == "chain" else 1]
    for direction in (*np.eye(len(units)), rng.normal(size=len(units))):
        assert stats.ks_2samp(points @ direction, kept @ direction, method="asymp").pvalue > 1e-7


@fewer
@given(cases(dfs=LIGHT_TAILS), generators)
def test_moments_are_those_of_what_rejection_keeps(case, rng):
    kept, (found, _) = kept_by_rejection(case, rng), moments(case)
    centred = kept - found.mean
    products = centred[:, None] * centred[..., None] - found.cov
    for misses, error in ((centred, found.mean_error), (products, found.cov_error)):
        assert (abs(misses.mean(axis=0)) <= 6 * misses.std(axis=0) / len(kept) ** 0.5 + 2 * error).all()


@fewer
@given(cases(dfs=LIGHT_TAILS, most=4), generators)
def test_moments_follow_the_units_and_are_never_indefinite(case, rng):
    units = 2.0 ** rng.integers(-20, 20, len(case.loc))
    (one, sd), (other, _), square = moments(case), moments(in_units(case, units)), np.outer(units, units)
    assert np.linalg.eigvalsh(one.cov / np.outer(sd, sd))[0] > -1e-12
    assert (abs(other.mean / units - one.mean) <= 3 * (one.mean_error + other.mean_error / units)).all()
    assert (abs(other.cov / square - one.cov) <= 3 * (one.cov_error + other.cov_error / square)).all()


@fewer
@given(cases(["box"], dfs=LIGHT_TAILS, most=3))
def test_the_parts_of_a_box_pool_to_its_moments(case):
    case = replace(case, shape=case.shape + np.eye(len(case.loc)) / 10)
    (whole, sd), box = moments(case), case.region
    first = np.arange(len(sd)) == 0
    cut = Box(
        [box.lower, np.where(first, whole.mean, box.lower)],
        [np.where(first, whole.mean, box.upper), box.upper],
    )
    parts, share = case.law.truncate(cut).moments(), case.law.truncate(box).cdf(cut.upper[0], rtol=1e-7)
    shares, offsets = np.array([share, 1 - share]), parts.mean - whole.mean
    pooled = np.tensordot(shares, parts.cov + offsets[:, None] * offsets[..., None], 1)
    assert (abs(shares @ offsets) <= 1e-6 * sd).all()
    assert (abs(pooled - whole.cov) <= 1e-6 * np.outer(sd, sd)).all()


@seeded
@given(st.integers(2, 8), st.sampled_from([np.inf, 0.3, 4.5]), generators)
def test_a_conditional_density_is_the_joint_over_the_marginal(dim, df, rng):
    root, loc, x = rng.normal(size=(dim, dim + 2)), rng.normal(size=dim), 3 * rng.normal(size=dim)
    shape, units = root @ root.T, 10 ** rng.uniform(-6, 6, dim)
    known = rng.permutation(dim)[: rng.integers(1, dim)]
    rest = np.setdiff1d(range(dim), known)
    joint, marginal = (
        stats.multivariate_t(loc[kept], shape[np.ix_(kept, kept)], df).logpdf(x[kept])
        for kept in (np.arange(dim), known)
    )
    parameters = loc * units, shape * np.outer(units, units)
    law = mvnormal(*parameters) if df == np.inf else mvt(*parameters, df)
    found = law.conditional(known, (x * units)[known]).logpdf((x * units)[rest])
    assert found + np.log(units[rest]).sum() == pytest.approx(joint - marginal, rel=1e-9, abs=1e-9)

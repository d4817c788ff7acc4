"""Exact draws of a structured t, as a mixture of normal problems, against quadrature over S."""

import math
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from scipy import linalg, special, stats

from mvdist import Box, mvt
from mvdist._prepared.rejection import rejection
from mvdist._scale import mixture_draws
from mvdist._solvers import scale_mixture
from reference import structure
from reference import truncated as exact
from reference.truncated import assert_follows

INF = math.inf
COUNT = 20_000


@pytest.fixture(params=["cells", "grid"])
def kind(request, monkeypatch):
    """Takes the mixture even in a few dimensions, where the tilt would do."""
    monkeypatch.setattr(scale_mixture, "rejection", lambda slabs: without_rates(rejection(slabs)))
    if request.param == "grid":
        monkeypatch.setattr(mixture_draws, "cells", lambda *arguments: None)
    return request.param


def without_rates(tilt):
    return tilt._replace(rates=0 * tilt.rates)


def draw(law, region, kind, count=COUNT, **options):
    truncated = law.truncate(region)
    points = truncated.rvs(count, rng=1, **options)
    (choice,) = truncated._samplers[0].last[1][0].choices
    assert choice.source.mixture.is_grid == (kind == "grid")
    return points


def assert_scale_follows(s, log_s, log_mass, df):
    """`log_mass` is the normal's probability on the even grid `log_s`. The tails are tested to 1e-3."""
    shares = special.softmax(log_mass + df * (log_s - np.exp(2 * log_s) / 2))
    below = shares.cumsum() - shares / 2
    for level in 0.001, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 0.999:
        seen = np.count_nonzero(np.log(s) < np.interp(level, below, log_s))
        assert stats.binomtest(seen, len(s), level).pvalue > 1e-4, level
    assert len(np.unique(s)) > 0.999 * len(s)  # it is not confined to a grid


def with_inverse_scale(shape, df, shift, lower, upper):
    """A law and a box with one more coordinate, which is 1 / S and has no limits."""
    size = len(shape)
    shift, lower, upper = (np.broadcast_to(a, size) for a in (shift, lower, upper))
    law = mvt(None, linalg.block_diag(shape, 0), df, noncentrality=np.append(shift, 1))
    return law, Box(np.append(lower, -INF), np.append(upper, INF))


@pytest.mark.parametrize(
    ("lower", "upper", "df", "shift"),
    [
        (0, INF, 3, 0),
        (1, INF, 2, 0),
        (-1, 1, 0.05, 0),
        (1, 3, 0.3, 0),
        ([-INF, 0.5, -2] * 2, [-0.5, INF, 1] * 2, 7, [1, -1, 2] * 2),
        (20, 40, 5, 25),
        (2, INF, 5000, 0),
    ],
)
def test_the_scale_under_independent_coordinates(kind, lower, upper, df, shift):
    law, box = with_inverse_scale(np.eye(6), df, shift, lower, upper)
    log_s = np.linspace(-8, 4, 40_000)
    low, high = (limits[:6] * np.exp(log_s)[:, None] - shift for limits in (box.lower, box.upper))
    points = draw(law, box, kind)
    assert_scale_follows(1 / points[:, 6], log_s, structure.log_mass(low, high).sum(axis=1), df)


@pytest.mark.parametrize("kind", ["cells"], indirect=True)
@pytest.mark.parametrize("lower", [0, 1, -1])
def test_the_long_left_tail_of_a_tiny_df(kind, lower):
    law, box = with_inverse_scale(np.eye(6), 0.05, 0, lower, INF)
    log_s = np.linspace(-400, 4, 200_000)
    log_mass = 6 * special.log_ndtr(-lower * np.exp(log_s))
    assert_scale_follows(1 / draw(law, box, kind)[:, 6], log_s, log_mass, 0.05)


@pytest.mark.parametrize(("lower", "upper", "df", "shift"), [(1, INF, 4, 0), (-1, 2, 1.5, 0.7)])
def test_one_factor(kind, lower, upper, df, shift):
    truth = exact.FactorBox(np.linspace(0.3, 0.95, 12), lower, upper, df, shift, nodes=60)
    points = draw(mvt(None, truth.cov, df, noncentrality=shift), Box(lower, upper), kind)
    for axis in 0, 11:
        assert_follows(points[:, axis], lambda x, axis=axis: truth.cdf(axis, x))


def test_blocks_and_a_correlated_free_coordinate_against_plain_rejection(kind):
    block = [[1, -0.6, 0.3], [-0.6, 1, 0.2], [0.3, 0.2, 1]]
    law = mvt(np.arange(6) / 5, np.kron(np.eye(2), block), 2.5, noncentrality=[1, 0, -1, 0, 0.5, 2])
    box = Box([0.5, -1, -INF, -INF, 0, -INF], [INF, 1, INF, 1, 3, INF])
    kept = law.rvs(200_000, rng=2)
    kept, points = kept[box.contains(kept)], draw(law, box, kind)
    for direction in [*np.eye(6), [1, 1, 1, -1, 0, 1]]:
        assert stats.ks_2samp(kept @ direction, points @ direction, method="asymp").pvalue > 1e-4


def test_a_long_chain_is_exact_with_no_options():
    """The tilt accepts nothing here. In an orthant, X S and S are independent, and the first is normal."""
    truth = exact.Autoregression(150, 0.8, 0, 8)
    points = draw(*with_inverse_scale(truth.cov, 4, 0, 0, INF), "cells", 4000)
    assert_follows(4 / points[:, -1] ** 2, stats.chi2(4).cdf)
    assert_follows(points[:, 70] / points[:, -1], lambda x: truth.cdf(70, x))


def test_a_chain_in_a_box(kind):
    log_s, steps = np.linspace(-2.5, 1.5, 41), np.full(7, -0.7)
    log_mass = [structure.markov(steps, np.full(8, -0.5 * s), np.full(8, 1.5 * s)) for s in np.exp(log_s)]
    fine = np.linspace(-2.5, 1.5, 4000)
    shape = (-0.7) ** np.abs(np.subtract.outer(np.arange(8), np.arange(8)))
    points = draw(*with_inverse_scale(shape, 3, 0, -0.5, 1.5), kind)
    assert_scale_follows(1 / points[:, -1], fine, np.polynomial.Chebyshev.fit(log_s, log_mass, 12)(fine), 3)


@pytest.mark.parametrize("kind", ["cells"], indirect=True)
def test_thin_slabs_take_the_grid_and_keep_their_digits(kind):
    points = draw(mvt([1, 2, 3], np.eye(3), 5), Box(0, [1e-30, 1e-25, INF]), "grid")
    assert_follows(points[:, 0] * 1e30, stats.uniform.cdf)
    # Given that two coordinates are 0, the third is a t on 7 degrees of freedom.
    third = stats.t(7, 3, math.sqrt((5 + 1 + 4) / 7))
    assert_follows(points[:, 2], lambda x: 1 - third.sf(x) / third.sf(0))


@pytest.mark.parametrize("power", [1.01, 3, 14, 100, 3000])
@pytest.mark.parametrize("pull", [-30, 0, 2, 30])
def test_the_grid_gives_the_density_wherever_it_lies(power, pull):
    """The sum over the grid does not depend on its offset, which is how a point's radius enters."""
    step, peak = mixture_draws.grid_step(power - 1, 1, abs(pull)), pull / 2 + math.hypot(pull / 2, power**0.5)
    x = step * (np.arange(-40 / step, 4 / step) + np.linspace(0, 1, 7)[:, None])
    sums = np.exp(-power * (np.expm1(x) - x) - (peak * np.expm1(x)) ** 2 / 2).sum(axis=1)
    assert np.ptp(sums) < 4e-12 * sums.mean()


@pytest.mark.slow
def test_batches_and_workers(kind):
    """A row has a law of its own, and nodes that are planned late give the same bits everywhere."""
    lower, loadings = np.array([[0.5], [-1.0]]), np.linspace(0.3, 0.9, 40)
    truths = [exact.FactorBox(loadings, low, 3, 4) for low in lower]
    truncated = mvt(None, truths[0].cov, 4).truncate(Box(lower * np.ones(40), 3))
    points = truncated.rvs(3000, rng=1, workers=1)
    for row, truth in enumerate(truths):
        assert_follows(points[:, row, 5], lambda x, truth=truth: truth.cdf(5, x))
    assert (truncated.rvs(3000, rng=1, workers=2) == points).all()
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert (truncated.rvs(3000, rng=1, workers=pool) == points).all()

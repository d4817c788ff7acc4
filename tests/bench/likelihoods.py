"""The likelihood of whole data sets, and fits."""

import multiprocessing
import sys
import time
import warnings

import numpy as np
from scipy import special

import mvdist
from bench.tables import checked, duration, table, timed, times
from mvdist.covariance import LowRank, Parametric, Vecchia
from mvdist.inference import fit


def _items(rows, dim, factors, cuts):
    rng = np.random.default_rng(0)
    loadings = 0.2 * rng.normal(size=(dim, factors)) + 0.7 * (
        np.arange(dim)[:, None] % factors == np.arange(factors)
    )
    codes = np.digitize(mvdist.mvnormal(cov=LowRank(loadings, 1)).rvs(rows, rng=rng), cuts)
    return loadings, codes, mvdist.Observations.from_categories(codes, cuts)


def _by_quadrature(loadings, data):
    """The rows' log likelihoods under one factor."""
    nodes, weights = special.roots_hermitenorm(60)
    likelihoods = np.zeros(len(data.lower))
    for centre, weight in zip(np.outer(nodes, loadings), weights / weights.sum(), strict=True):
        likelihoods += weight * (special.ndtr(data.upper - centre) - special.ndtr(data.lower - centre)).prod(
            axis=1
        )
    return np.log(likelihoods)


def _once(call):
    """The seconds of a long call, and its value."""
    start = time.perf_counter()
    value = call()
    return time.perf_counter() - start, value


def loglik():
    """The value and gradient of ordinal items in six categories, at the default tolerance for the sum, beside
    `gradient` of the same rows as boxes. The last line fits the cuts and loadings, with standard errors."""
    cuts, lines = [-1.6, -0.8, 0, 0.8, 1.6], []
    for rows, dim, factors in (2800, 25, 5), (2800, 25, 1), (1_000_000, 10, 1):
        loadings, _, data = _items(rows, dim, factors, cuts)
        law = mvdist.mvnormal(cov=LowRank(loadings, 1).toarray())
        label = f"{rows:,} rows, {dim} items, rank {factors}"
        ours = timed(lambda law=law, data=data: law.loglik(data, gradient=True, workers=1))
        box = mvdist.Box(data.lower[:2800], data.upper[:2800])
        seconds, boxes = _once(lambda law=law, box=box: law.gradient(box, workers=1, independent_rows=True))
        truth = _by_quadrature(loadings[:, 0], data).sum() if factors == 1 else boxes.log_value.sum()
        right = abs(ours.value.value - truth) < ours.value.error + 0.05
        ratio = times(seconds * rows / 2800 / ours.seconds)
        lines.append([label, checked(label, duration(ours.seconds), right), f"{ours.value.error:.2g}", ratio])
    loadings, codes, _ = _items(2800, 25, 5, cuts)
    model = Parametric(
        lambda theta: theta.reshape(25, 5) @ theta.reshape(25, 5).T + np.eye(25),
        0.5 * (loadings.ravel() > 0.45),
    )
    seconds, found = _once(lambda: fit(codes, ordinal="all", cov=model, workers=1))
    right = (
        found.converged
        and np.abs((found.cov - loadings @ loadings.T - np.eye(25)) / found.std_error.cov).max() < 5
    )
    lines.append(["`fit` of the first, 250 parameters", checked("fit", duration(seconds), right), "", ""])
    table(["Data", "Time", "Bound on the sum", "Faster than boxes"], lines)


def _probit(count, neighbors):
    """In a process of its own, so that the peak of memory is this fit's."""
    import resource  # Windows has none

    def covariance(sites, theta, neighbors=neighbors):
        def kernel(a, b):
            distances = np.linalg.norm(a[..., :, None, :] - b[..., None, :, :], axis=-1)
            return np.exp(theta[0] - distances / np.exp(theta[1]))

        return Vecchia(sites, kernel, neighbors, nugget=1)

    def estimate():
        model = Parametric(lambda theta: covariance(sites[:count], theta), np.log([1, 0.2]))
        return fit(present, np.ones(count), cov=model, workers=1)

    def predict():
        data = mvdist.Observations.from_categories(np.r_[present, np.full(500, np.nan)], [0])
        law = mvdist.mvnormal(found.coef[0], covariance(sites, found.parameters))
        return 1 - law.truncate(data).marginal_cdf(0, workers=1)[count:]

    sites, truth = np.random.default_rng(0).random((count + 500, 2)), np.r_[0.3, np.log([2, 0.1])]
    present, unseen = np.split(mvdist.mvnormal(0.3, covariance(sites, truth[1:], 30)).rvs(rng=1) > 0, [count])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit_seconds, found = _once(estimate)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        map_seconds, chances = _once(predict)
    errors = np.r_[found.std_error.coef, found.std_error.parameters]
    scores = (np.r_[found.coef, found.parameters] - truth) / errors
    # The chances should explain the unseen outcomes, whose own noise is most of what is left.
    surprise = ((unseen - chances) ** 2 - chances * (1 - chances)) / 0.2
    fitted, mapped = found.converged and abs(scores).max() < 4, abs(surprise.mean()) < 4 / 500**0.5
    warned = " ".join(str(each.message) for each in caught) or "none"
    return (fit_seconds, fitted), peak, (map_seconds, mapped), warned


def spatial():
    """A probit on an exponential field. The fit finds the mean, variance and range with their standard
    errors, from a start that is off by factors of 2. The memory is the whole process's peak in the fit."""
    lines = []
    for count, neighbors in (5000, 30), (5000, None), (50_000, 30):
        with multiprocessing.get_context("forkserver").Pool(1) as pool:
            fitted, peak, mapped, warned = pool.apply(_probit, (count, neighbors))
        label = f"{count:,} sites, `neighbors={neighbors}`"
        fitted, mapped = (checked(label, duration(seconds), right) for seconds, right in (fitted, mapped))
        lines.append([label, fitted, f"{peak / 1e9:.2f} GB", mapped, warned])
    table(["Field", "Fit", "Memory", "500 more sites", "Warnings"], lines)

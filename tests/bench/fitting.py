"""Critical values and likelihoods."""

import math

import numpy as np
from scipy import optimize, special, stats

import mvdist
from bench import peers
from bench.problems import differences, factor_cov, factor_loadings, factor_truth
from bench.tables import Row, Timing, checked, duration, is_right, race, timed, times


def _dunnett(sizes, df):
    loadings = np.sqrt(sizes[1:] / (sizes[1:] + sizes[0]))[:, None]
    return optimize.brentq(lambda c: factor_truth(loadings, -c, c, df) - 0.95, 1, 5, xtol=1e-7)


def _by_sobol(corr, df):
    """The two-sided 95% point, to about 1e-4, from a histogram of the largest statistic over the sphere."""
    values, vectors = np.linalg.eigh(corr)
    root = (vectors * np.sqrt(values.clip(0)))[:, values > 1e-9]
    rank = root.shape[1]
    points = special.ndtri(stats.qmc.Sobol(rank, seed=np.random.default_rng(0)).random_base2(20).clip(1e-12))
    largest = np.abs(points @ root.T).max(axis=1) / np.linalg.norm(points, axis=1)
    counts, edges = np.histogram(largest, 4096)
    middles = (edges[1:] + edges[:-1]) / 2
    return optimize.brentq(
        lambda c: counts @ special.fdtr(rank, df, (c / middles) ** 2 / rank) / 2**20 - 0.95, 1, 6
    )


def critical():
    """Two-sided 95% points of the largest t statistic, with the time to build the distribution. An answer
    is right within 5e-4."""

    def row(label, sizes, contrasts, truth=None):
        cov, df = np.diag(1 / sizes), int(sizes.sum()) - len(sizes)
        matrix = contrasts
        if isinstance(contrasts, str):
            matrix = differences(len(sizes))[: len(sizes) - 1 if contrasts == "control" else None]
        root = matrix / np.sqrt(sizes)
        root /= np.linalg.norm(root, axis=1, keepdims=True)
        corr = factor_cov(root)
        ours = timed(
            lambda: mvdist.mvt(None, cov, df).critical_value(0.95, "both", contrasts=contrasts, workers=1)
        )
        call = f'qmvt(0.95, tail = "both.tails", df = {df}, corr = corr)$quantile'
        others = {"R qmvt": peers.in_r("mvtnorm", call, corr=corr)}
        return Row(label, truth(df) if truth else _by_sobol(corr, df), 5e-4, ours, others)

    equal, unequal = np.full(5, 6.0), np.array([12.0, 4, 7, 5, 9])
    contrasts = np.random.default_rng(0).normal(size=(8, 5))
    rows = [
        row(
            "Tukey, 5 groups", equal, "pairwise", lambda df: stats.studentized_range.ppf(0.95, 5, df) / 2**0.5
        ),
        row("Dunnett, 5 groups", equal, "control", lambda df: _dunnett(equal, df)),
        row("Tukey, 5 unequal groups", unequal, "pairwise"),
        row("Dunnett, 5 unequal groups", unequal, "control", lambda df: _dunnett(unequal, df)),
        row("8 arbitrary contrasts of 5 groups", unequal, contrasts - contrasts.mean(axis=1, keepdims=True)),
    ]
    race(rows)


def probit_rows(dim, count):
    """The loadings and upper limits of rows that each have a covariance of their own."""
    rng = np.random.default_rng(dim)
    return factor_loadings(rng, (count, dim)), rng.normal(0.7, 0.6, (count, dim))


def likelihood():
    """The log-probabilities of 10,000 rows with a covariance each, to 1e-3. SciPy's loop is timed on 20 of
    the rows and scaled up, and is told each row's true size so that its absolute tolerance matches."""
    count, sample, gradients = 10_000, 20, []

    def row(dim):
        loadings, upper = probit_rows(dim, count)
        covs, label, options = factor_cov(loadings), f"d = {dim}", {"rtol": 1e-3, "workers": 1}
        truth = np.log([factor_truth(loadings[k], -math.inf, upper[k]) for k in range(sample)])
        ours = timed(lambda: mvdist.mvnormal(cov=covs).logcdf(upper, **options)[:sample])
        both = timed(lambda: mvdist.mvnormal(cov=covs).gradient(mvdist.Box(upper=upper), **options))
        text = f"{duration(both.seconds)} ({times(both.seconds / ours.seconds)})"
        gradients.append(checked(label, text, is_right(both.value.log_value[:sample], truth, 2e-3)))
        atols = 1e-3 * np.exp(truth)
        loop = timed(lambda: [peers.scipy_normal(covs[k], atols[k]).logcdf(upper[k]) for k in range(sample)])
        return Row(label, truth, 2e-3, ours, {"SciPy": Timing(loop.seconds * count / sample, loop.value)})

    race([row(dim) for dim in (3, 5, 10)], **{"With gradient": gradients})

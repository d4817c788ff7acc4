"""The samplers for smooth fields and their maxima."""

import math
from functools import cache

import numpy as np
import pytest
from scipy import optimize, special

from methods.kit import pickling_map, slabs_of, solve
from mvdist import Box, mvnormal, mvt
from mvdist._sampling import replicates
from mvdist._sampling.samplers import components, excursions
from reference.factor_model import Model

inf = np.inf
SITES = np.linspace(0.05, 1, 500)
SMOOTH = np.exp(-0.5 * ((SITES[:, None] - SITES) / 0.2) ** 2)


def rice(level):
    """The chance of starting above the level, plus the mean number of upcrossings."""
    return special.ndtr(-level) + 0.95 / 0.2 / (2 * np.pi) * np.exp(-(level**2) / 2)


def wave(count, lower=-inf, upper=inf, factors=2, **rest):
    """A random sinusoid on half of its period, seen through noise, under limits that drift."""
    phase = np.linspace(0, np.pi, count)
    loadings = math.sqrt(0.9) * np.column_stack([np.cos(phase), np.sin(phase)])[:, :factors]
    drift = 1 + 0.1 * np.sin(3 * phase)
    return Model(loadings, np.sqrt(1 - (loadings**2).sum(axis=1)), lower * drift, upper * drift, **rest)


CASES = {
    "body": (components, wave(45, upper=1.5)),
    "band": (components, wave(45, -2, 2)),
    "rough": (components, wave(61, upper=2.2, factors=1)),
    "from below": (components, wave(13, lower=-1)),
    "t band": (components, wave(21, -2.5, 3, factors=1, df=4)),
    "noncentral": (components, wave(21, upper=3, factors=1, df=6, shift=np.linspace(-1, 1, 21))),
    "maximum": (excursions, wave(45, upper=5)),
    "minimum": (excursions, wave(13, lower=-4)),
    "wide band": (excursions, wave(45, -4.2, 4)),
    "often left": (excursions, wave(45, -2.5, 2.5)),
    "far": (excursions, wave(13, upper=20, factors=1)),
    "t maximum": (excursions, wave(21, upper=12, factors=1, df=5)),
    "Cauchy band": (excursions, wave(13, -1e3, 2e3, factors=1, df=1)),
    "noncentral band": (excursions, wave(21, -9, 9, factors=1, df=9, shift=np.linspace(-2, 1, 21))),
}


@cache
def truth(name):
    return CASES[name][1].log_probability(complement=True)


def run(name, **options):
    module, model = CASES[name]
    slabs = slabs_of(
        model.cov, model.lower, model.upper, model.df, model.shift if np.ndim(model.shift) else None
    )

    def method(slabs, options):
        given = slabs, options.complement
        sampler = next(module.samplers(*given))[1] if module is components else module.sampler(*given)
        return replicates.integrate(sampler, options)

    return solve(slabs, method, **options)


@pytest.mark.parametrize("name", CASES)
def test_each_sampler_against_quadrature(name):
    outside, inside = run(name, complement=True, rtol=2e-3), run(name, atol=1e-3)
    assert abs(math.expm1(outside.log_value[0] - truth(name))) <= 1.3 * outside.rel_error[0] <= 2.6e-3
    assert abs(inside.value[0] + math.expm1(truth(name))) <= 1.3 * inside.error[0] <= 1.3e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["body", "t band", "maximum", "noncentral band"])
def test_the_bound_covers(name):
    results = [run(name, complement=True, rtol=2e-2, rng=seed) for seed in range(150)]
    shares = np.array([abs(math.expm1(r.log_value[0] - truth(name))) / r.rel_error[0] for r in results])
    assert (shares > 1).sum() <= 5  # 6 misses in 150 happen by chance once in 240
    assert shares.max() > 0.2


@pytest.mark.parametrize("level", [5, 9])
def test_a_high_maximum_is_rices(level):
    result = mvnormal(cov=SMOOTH).integrate(Box(upper=level), complement=True)
    assert result.converged
    assert result.detail == "shared excursions"
    assert result.value == pytest.approx(rice(level), rel=1.5e-3, abs=0)


def test_the_simultaneous_band():
    # Rice's formula counts twice the few paths that leave the band twice.
    bound = optimize.brentq(lambda level: 2 * rice(level) - 0.05, 2, 3)
    value = mvnormal(cov=SMOOTH).critical_value(0.95, "both")
    assert value < bound
    assert value == pytest.approx(2.669, abs=5e-4)


def test_auto_takes_the_components_for_a_surface():
    rng = np.random.default_rng(0)
    sites = rng.random((150, 2))
    distance = np.linalg.norm(sites[:, None] - sites, axis=-1) / 0.4
    cov = (1 + distance) * np.exp(-distance)
    result = mvnormal(cov=cov).integrate(Box(upper=1.5), rtol=1e-3)
    draws = rng.standard_normal((100_000, 150)) @ np.linalg.cholesky(cov).T
    assert result.detail == "principal components"
    assert result.value == pytest.approx(np.mean(draws.max(axis=1) <= 1.5), abs=5e-3)


@pytest.mark.parametrize("df", [inf, 7])
def test_the_same_bits_in_any_batch_and_for_any_workers(df):
    cov = SMOOTH[::8, ::8] + 1e-4 * np.eye(63)
    law, upper = mvt(shape=np.stack([cov, cov**2])[:, None], df=df), np.outer([1, 2.9, 8], np.ones(63))
    options = {"complement": True, "rtol": 1e-3}
    whole = law.integrate(Box(upper=upper), workers=1, **options)
    assert {"principal components", "shared excursions"} <= set(whole.detail.flat)
    for workers in 3, pickling_map:
        assert np.array_equal(law.integrate(Box(upper=upper), workers=workers, **options).value, whole.value)
    alone = [mvt(shape=cov**2, df=df).integrate(Box(upper=row), **options).value for row in upper]
    assert alone == whole.value[1].tolist()


def test_past_single_precision_the_union_takes_over():
    result = mvnormal(cov=SMOOTH[::10, ::10]).integrate(Box(upper=300), complement=True)
    assert result.log_value == pytest.approx(math.log(50) + special.log_ndtr(-300), abs=1e-3)

"""The sum over the first face that fails. The lattice knows nothing of the structure that gives the truth."""

import itertools
import math
from functools import cache

import numpy as np
import pytest

from methods import kit
from mvdist import Box, Polytope, mvnormal, mvt
from mvdist._sampling.samplers import first_exit
from reference import structure

inf = np.inf
STEPS = [0.9, 0.7, -0.8, 0.5, 0.95, 0.6, -0.9, 0.8]
UPPER = np.array([2.0, 1.6, 2.4, 1.9, 2.8, 1.7, 2.2, 7.0, 2.0])
LOWER = np.array([-2.2, -inf, -1.8, -2.5, -2.0, -1e300, -3.0, -2.1, -2.6])
SHIFT = np.array([0.5, -0.4, 1.0, 0.0, -0.8, 0.3, 0.2, -0.1, 0.6])


def chain(lower, upper, df=inf, shift=None):
    matrix, moved = kit.markov_matrix(STEPS), 0 if shift is None else shift
    if df == inf:
        return mvnormal(cov=matrix), Box(lower, upper), math.exp(structure.markov(STEPS, lower, upper))

    def given(s):
        low, high = (np.clip(limit * s - moved, -6.5, 6.5) for limit in (lower, upper))
        return structure.markov(STEPS, low, high, reach=7)

    truth = structure.over_scale(given, df, lowest=-3.5, highest=1.5, step=1.3)
    return mvt(shape=matrix, df=df, noncentrality=shift), Box(lower, upper), math.exp(truth)


def all_pairs():
    faces = [a - b for a, b in itertools.combinations(np.eye(7), 2)]
    return mvnormal(np.zeros(7)), Polytope(faces, 4, lower=-4), math.exp(structure.normal_range(7, 4))


PROBLEMS = {
    "one side": lambda: chain(np.full(9, -inf), UPPER),
    "two sides": lambda: chain(LOWER, UPPER),
    "symmetric": lambda: chain(-UPPER, UPPER),
    "t": lambda: chain(LOWER, UPPER + 0.5, 5),
    "noncentral t": cache(lambda: chain(LOWER - 0.5, UPPER + 0.5, 6, SHIFT)),
    "singular": all_pairs,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_bound_covers(name):
    law, region, truth = PROBLEMS[name]()
    atol = 1e-4 if name == "singular" else 3e-5
    results = [law.integrate(region, method="lattice", atol=atol, rng=seed) for seed in range(100)]
    assert sum(result.detail == "first exit" and result.converged for result in results) > 90
    shares = np.array([(result.value - truth) / result.error for result in results])
    assert (np.abs(shares) > 1).sum() <= 4  # 5 misses in 100 happen by chance once in 290
    assert abs(shares.mean()) < 0.15


@pytest.mark.parametrize("complement", [False, True])
def test_seven_digits_in_double_precision(complement):
    law, region, truth = PROBLEMS["one side"]()
    result = law.integrate(region, method="lattice", atol=1e-7, complement=complement)
    assert result.detail == "first exit"
    assert abs(result.value - (1 - truth if complement else truth)) <= result.error <= 1e-7


@pytest.mark.parametrize("name", ["two sides", "noncentral t", "singular"])
def test_single_precision_stays_within_its_allowance(name, monkeypatch):
    pairs, make = [], first_exit._sampler

    def in_both_precisions(*arguments):
        pairs.append([make(*arguments[:4], single, *arguments[5:]) for single in (True, False)])
        return pairs[-1][0]

    monkeypatch.setattr(first_exit, "_sampler", in_both_precisions)
    law, region, _ = PROBLEMS[name]()
    law.integrate(region, method="lattice", atol=5e-5)
    [(narrow, wide)], jobs = pairs, np.array([[0, 7, 0, 4096]])
    gap = abs(narrow.sums(jobs) - wide.sums(jobs)) / 4096
    assert 0 < gap < (narrow.absolute_bias - wide.absolute_bias) / 3


def test_a_row_has_the_same_bits_in_any_batch_and_with_any_workers(monkeypatch):
    law, options = mvt(shape=kit.markov_matrix(STEPS), df=9), {"method": "lattice", "atol": 2e-5}
    lower, upper = np.array([LOWER, -UPPER, [-inf] * 9, LOWER - 0.3]), UPPER + np.arange(4)[:, None] % 3 // 2
    alone = [law.integrate(Box(a, b), workers=1, **options) for a, b in zip(lower, upper, strict=True)]
    assert {result.detail for result in alone} == {"first exit"}
    for numbers, workers in ((first_exit._MOST_NUMBERS, 2), (5000, 1), (5000, kit.pickling_map)):
        monkeypatch.setattr(first_exit, "_MOST_NUMBERS", numbers)
        batch = law.integrate(Box(lower, upper), workers=workers, **options)
        assert batch.value.tolist() == [result.value for result in alone]
        assert batch.error.tolist() == [result.error for result in alone]
    shared = law.integrate(Box(lower[0], upper[0]), workers=kit.pickling_map, **options)
    assert shared.value == alone[0].value


@pytest.mark.parametrize("stretch", [2, 3.5, 9])
def test_a_small_complement_keeps_its_relative_error(stretch):
    lower, upper = -stretch * np.linspace(1.9, 2, 9), stretch * np.linspace(2, 2.1, 9)
    truth = structure.markov(STEPS, lower, upper, complement=True, reach=22)
    law = mvnormal(cov=kit.markov_matrix(STEPS))
    result = law.integrate(Box(lower, upper), method="lattice", complement=True, rtol=2e-5)
    assert result.detail == "first exit"
    assert abs(math.expm1(result.log_value - truth)) <= result.rel_error <= 2e-5

"""What must hold of any probability, whichever method finds it."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, reject
from hypothesis import strategies as st

from mvdist import Box, Ellipsoid, Polytope
from properties.problems import (
    SUITED_TO,
    Case,
    allowance,
    any_cases,
    assert_agree,
    cases,
    generators,
    seeded,
    sensitivity,
)

pytestmark = pytest.mark.filterwarnings("ignore::mvdist.AccuracyWarning")


def mapped(case, matrix, offset=0.0):
    """The same problem for matrix @ X + offset."""
    region, inverse = case.region, np.linalg.inv(matrix)
    offset = np.broadcast_to(offset, case.loc.shape)
    if isinstance(region, Ellipsoid):
        region = Ellipsoid(inverse.T @ region.matrix @ inverse, matrix @ region.center + offset, region.level)
    else:
        faces, upper = (inverse, region.upper) if isinstance(region, Box) else (region.A @ inverse, region.b)
        region = Polytope(faces, upper + faces @ offset, lower=region.lower + faces @ offset)
    noncentrality = None if case.noncentrality is None else matrix @ case.noncentrality
    return Case(matrix @ case.loc + offset, matrix @ case.shape @ matrix.T, case.df, noncentrality, region)


@seeded
@given(any_cases())
def test_a_region_and_its_complement_sum_to_one(case):
    inside, outside = case.resolve(), case.resolve(complement=True)
    for result in (inside, outside):
        assert 0 <= result.value <= 1
        assert result.value == pytest.approx(np.exp(result.log_value), rel=1e-12, abs=1e-300)
    assert abs(inside.value + outside.value - 1) <= allowance(inside, outside)


@seeded
@given(any_cases(), st.sampled_from([1e-9, 0.01, 3]))
def test_probability_grows_with_the_region(case, margin):
    region = case.region
    if isinstance(region, Box):
        region = Box(region.lower - margin, region.upper + margin)
    elif isinstance(region, Polytope):
        region = Polytope(region.A, region.b + margin, lower=region.lower)
    else:
        region = Ellipsoid(region.matrix, region.center, region.level + margin)
    small, large = case.resolve(), replace(case, region=region).resolve()
    assert small.value <= large.value + allowance(small, large)


@seeded
@given(any_cases(["box"]), generators)
def test_a_split_box_adds_up(case, rng):
    lower, upper, axis = case.region.lower, case.region.upper, rng.integers(len(case.loc))
    cut = rng.uniform(max(lower[axis], -9), min(upper[axis], max(12, lower[axis] + 1)))
    below, above = upper.copy(), lower.copy()
    below[axis] = above[axis] = cut
    whole = case.resolve()
    parts = [replace(case, region=box).resolve() for box in (Box(lower, below), Box(above, upper))]
    assert abs(whole.value - sum(part.value for part in parts)) <= allowance(whole, *parts) + 1e-300


@seeded
@given(any_cases(), generators, st.sampled_from([0, 3, 150]))
def test_order_signs_and_units_change_nothing(case, rng, decades):
    dim = len(case.loc)
    units = rng.choice([-1, 1], dim) * 10.0 ** (decades * rng.choice([-1, -0.3, 0, 1], dim))
    matrix = np.diag(units)[order := rng.permutation(dim)]
    other = mapped(case, matrix)
    assert_agree(case.resolve(), other.resolve(), sensitivity(case))
    if isinstance(case.region, Box):
        with np.errstate(over="ignore"):
            ends = np.sort([case.region.lower * units, case.region.upper * units], axis=0)[:, order]
        assert_agree(case.resolve(), replace(other, region=Box(*ends)).resolve(), sensitivity(case))


@seeded
@given(cases(), generators)
def test_an_affine_map_changes_nothing(case, rng):
    dim = len(case.loc)
    # Rounding in the mapped matrix must be small beside its least eigenvalue.
    case = replace(case, shape=case.shape + 1e-3 * np.eye(dim))
    matrix = np.linalg.qr(rng.normal(size=(dim, dim)))[0] * rng.uniform(0.5, 2, dim)
    assert_agree(case.resolve(), mapped(case, matrix, rng.normal(size=dim)).resolve())


@seeded
@given(any_cases(["box"]))
def test_a_box_is_the_same_as_a_polytope(case):
    box, unit = case.region, np.eye(len(case.loc))
    polytope = Polytope(np.vstack([unit, -unit]), np.concatenate([box.upper, -box.lower]))
    assert_agree(case.resolve(), replace(case, region=polytope).resolve(), sensitivity(case))


@seeded
@given(cases(dfs=[np.inf]), st.sampled_from([1e30, 1e300]))
def test_a_huge_df_is_the_normal(case, df):
    normal, student = case.resolve(), replace(case, df=df).resolve()
    if normal.log_value > -1e6:
        assert_agree(normal, student)
    else:
        assert student.value == 0


@pytest.mark.parametrize(
    ("method", "problems", "rival"),
    [
        ("directions", cases(), "auto"),
        ("binning", cases(), "auto"),
        ("crude", cases(), "auto"),
        ("lattice", cases(["box", "polytope"]), "auto"),
        ("lattice", cases(["box", "polytope"]), "directions"),
        ("orthoscheme", cases(["box", "polytope"], most=4), "auto"),
        ("quadrature", cases(["box", "polytope"], most=4), "lattice"),
        ("contour", cases(["ellipsoid"]), "directions"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@seeded
@given(data=st.data())
def test_methods_agree(method, problems, rival, data):
    case, complement = data.draw(problems), data.draw(st.booleans())
    exact = method in ("orthoscheme", "quadrature")
    try:
        forced = case.resolve(method=method, complement=complement, max_evals=2**22 if exact else 2**14)
    except ValueError as refusal:
        # Only this refusal is fair, and it does not count: Hypothesis draws another problem.
        if exact and "does not fit" in str(refusal) and case.has_dependent_faces:
            reject()
        raise
    other = case.resolve(method=rival, complement=complement, rng=1)
    assert forced.method == method
    assert abs(forced.value - other.value) <= allowance(forced, other) + 1e-300, (forced, other)
    if method in ("lattice", "quadrature") and rival != "directions":  # both follow a tail
        assert_agree(forced, other)


@pytest.mark.parametrize("sampler", SUITED_TO)
def test_every_sampler_wins_a_race_and_agrees_with_a_run_without_rivals(sampler):
    problems = [SUITED_TO[sampler](np.random.default_rng(seed)) for seed in range(2)]
    complement = sampler in ("union of the sides", "shared excursions")
    results = [case.resolve(complement=complement) for case in problems]
    assert sampler in {result.detail for result in results}
    for case, result in zip(problems, results, strict=True):
        assert_agree(result, case.resolve(complement=complement, max_evals=2**15, rng=1))


@seeded
@given(any_cases(), st.sampled_from([2, map]))
def test_workers_change_no_bit(case, workers):
    alone, shared = case.solve(workers=1), case.solve(workers=workers)
    assert (alone.log_value, alone.error, alone.n_evals) == (shared.log_value, shared.error, shared.n_evals)


@seeded
@given(any_cases(["box"]), generators, st.integers(0, 4))
def test_a_row_is_the_same_alone_as_in_a_batch(case, rng, count):
    moves = rng.normal(size=(count, len(case.loc)))
    lower, upper = case.region.lower + moves, case.region.upper + moves
    batch = replace(case, region=Box(lower, upper)).solve()
    rows = [replace(case, region=Box(*row)).solve() for row in zip(lower, upper, strict=True)]
    assert batch.log_value.tolist() == [row.log_value for row in rows]

import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

from mvdist._regions.ellipsoid import Ellipsoid


def test_the_three_kinds_of_matrix_describe_the_same_set():
    points = np.random.default_rng(0).normal(size=(200, 3))
    truth = 0.5 * ((points - [1, 0, 0]) ** 2).sum(axis=1) <= 2
    for matrix in (0.5, [0.5] * 3, 0.5 * np.eye(3)):
        assert_array_equal(Ellipsoid(matrix, [1, 0, 0], 2).contains(points), truth)
    assert_array_equal(Ellipsoid.ball(2, [1, 0, 0]).contains(points), truth)
    assert_array_equal(Ellipsoid.from_axes([2, 2, 2], [1, 0, 0]).contains(points), truth)


def test_a_scalar_matrix_fits_any_dimension_and_holds_its_boundary():
    assert Ellipsoid(0.5).contains([1, 1]) is True
    assert Ellipsoid(0.5).contains([1, 1, 0.1]) is False
    assert Ellipsoid.ball(5).contains([3, 4]) is True
    assert Ellipsoid([[2, 1], [1, 2]], level=6).contains([1, 1]) is True
    assert Ellipsoid.from_axes([49, 3]).contains([49, 0]) is True


def test_batches_broadcast_and_nan_spoils_its_own_row():
    batch = Ellipsoid([1, 1], [[[0, 0]], [[np.nan, 0]], [[3, 0]]], [1, 16, np.nan])
    assert_array_equal(batch.contains([0, 0]), [[1, 1, 0], [0, 0, 0], [0, 1, 0]])
    nan = np.nan
    assert_allclose(batch.volume / np.pi, [[1, 16, nan], [nan] * 3, [1, 16, nan]])
    least, greatest = batch.distance_range()
    assert_allclose(least, [[1, 4, nan], [nan] * 3, [2, 1, nan]])
    assert_allclose(greatest, [[1, 4, nan], [nan] * 3, [4, 7, nan]])


def test_volume():
    turn = stats.ortho_group.rvs(3, random_state=1)
    assert_allclose(Ellipsoid.from_axes([1e8, 2, 1e-8], rotation=turn).volume, 8 * math.pi / 3)
    assert_allclose(Ellipsoid(turn @ np.diag([1, 4, 9]) @ turn.T, level=4).volume, 16 * math.pi / 9)
    assert_allclose(Ellipsoid.ball(3, [0]).volume, 6)
    assert Ellipsoid([[1, 1], [1, 1]]).volume == Ellipsoid([1, 0]).volume == math.inf
    assert Ellipsoid([1, 0], level=0).volume == Ellipsoid([1, 1], level=-1).volume == 0
    with pytest.raises(ValueError, match="any dimension"):
        _ = Ellipsoid(1).volume


@pytest.mark.parametrize(
    ("point", "least", "greatest"),
    [
        ([0, 0], 3, 5),
        ([7, 0], 2, 12),
        ([4, 0], 1, 9),
        ([5, 0], 0, 10),
        ([1, 0], 3 * math.sqrt(15 / 16), 6),  # inside the evolute, the nearest point leaves the axis
        ([1, 1e-300], 3 * math.sqrt(15 / 16), 6),
        ([1, 1e-17], 3 * math.sqrt(15 / 16), 6),
        ([3.2, 0], 1.8, 8.2),  # at its cusp
        ([3.2, 1e-30], 1.8, 8.2),
        ([0, 1], 2, 5 * math.sqrt(17 / 16)),
        ([0, 6], 3, 9),
        ([3e200, 4e200], 5e200, 5e200),
    ],
)
def test_distances_in_an_ellipse(point, least, greatest):
    assert_allclose(Ellipsoid.from_axes([5, 3]).distance_range(point), (least, greatest), 1e-13, 1e-15)


@pytest.mark.parametrize("seed", range(6))
def test_distances_match_a_search_over_the_surface(seed):
    rng = np.random.default_rng(seed)
    lengths, turn, center = (
        rng.uniform(0.3, 4, 4),
        stats.ortho_group.rvs(4, random_state=rng),
        rng.normal(size=4),
    )
    point = center + turn @ (rng.normal(size=4) * rng.integers(0, 2, 4) * (1 + seed % 3))

    def distance(u, sign):
        return sign * np.linalg.norm(center + turn @ (lengths * u / np.linalg.norm(u)) - point)

    found = [
        sign * min(optimize.minimize(distance, u, (sign,), tol=1e-10).fun for u in rng.normal(size=(4, 4)))
        for sign in (1, -1)
    ]
    assert_allclose(Ellipsoid.from_axes(lengths, center, turn).distance_range(point), found, 1e-7)
    assert_allclose(Ellipsoid(turn / lengths**2 @ turn.T, center).distance_range(point), found, 1e-7)


def test_distances_of_degenerate_shapes():
    assert Ellipsoid([1, 0]).distance_range([3, 100]) == (2, math.inf)
    assert_allclose(Ellipsoid([[1, 1], [1, 1]], level=2).distance_range(), (1, math.inf))
    assert Ellipsoid.ball(0, [3, 4]).distance_range() == (5, 5)
    assert Ellipsoid.ball(2).distance_range() == (2, 2)
    assert Ellipsoid.ball(math.inf).distance_range() == (math.inf, math.inf)
    assert Ellipsoid([0, 0]).distance_range() == (math.inf, math.inf)
    assert np.isnan(Ellipsoid([1, 1], level=-1).distance_range()).all()
    turn = stats.ortho_group.rvs(3, random_state=2)
    assert_allclose(Ellipsoid.from_axes([1e-6, 1, 1e6], rotation=turn).distance_range(), (1e-6, 1e6), 1e-13)


def test_it_is_immutable_and_pickles_with_every_digit():
    matrix, turn = np.eye(2), stats.ortho_group.rvs(2, random_state=3)
    ellipsoid = Ellipsoid(matrix, [1, 2], 3)
    matrix[0, 0] = 5
    assert repr(ellipsoid) == "Ellipsoid([[1., 0.], [0., 1.]], center=[1., 2.], level=3.)"
    with pytest.raises(AttributeError, match="immutable"):
        ellipsoid.level = 2
    assert not any(a.flags.writeable for a in (ellipsoid.matrix, ellipsoid.center, ellipsoid.level))
    for original in (ellipsoid, Ellipsoid.ball(2), Ellipsoid.from_axes([1e9, 1], [1, 0], turn)):
        assert pickle.loads(pickle.dumps(original)).distance_range() == original.distance_range()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Ellipsoid([[1, 2], [2, 1]]), "matrix must be positive semidefinite"),
        (lambda: Ellipsoid([[1, 0.5], [0, 1]]), "matrix must be symmetric"),
        (lambda: Ellipsoid([1, -1]), r"semidefinite; found -1.0 at index \[1\]"),
        (lambda: Ellipsoid(np.nan), "matrix must be finite"),
        (lambda: Ellipsoid(np.ones((2, 3))), "square"),
        (lambda: Ellipsoid(np.ones((2, 2, 2))), "one matrix"),
        (lambda: Ellipsoid([]), "0 dimensions"),
        (lambda: Ellipsoid([1, 1], [0, 0, 0]), "center must have length 2"),
        (lambda: Ellipsoid(1, [np.inf, 0]), "center must be finite"),
        (lambda: Ellipsoid(1, np.zeros((3, 2)), [1, 2]), "broadcast"),
        (lambda: Ellipsoid([1, 1]).contains([1, 2, 3]), "x must have length 2"),
        (lambda: Ellipsoid(1).distance_range([np.inf]), "point must be finite"),
        (lambda: Ellipsoid(1, 2).distance_range(), "give a point"),
        (lambda: Ellipsoid.ball(-1), "radius must be at least 0"),
        (lambda: Ellipsoid.ball(1e-200), "squared"),
        (lambda: Ellipsoid.from_axes([1, 0]), "semi_axes must be positive"),
        (lambda: Ellipsoid.from_axes(2), "one length for each dimension"),
        (lambda: Ellipsoid.from_axes([1, 2], rotation=[[1, 1], [0, 1]]), "orthogonal"),
        (lambda: Ellipsoid.from_axes([1, 2], rotation=np.eye(3)), "rotation must have shape"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()

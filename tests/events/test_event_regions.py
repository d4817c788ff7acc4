"""The operators, `at_least` and `Polygon` as sets of points, and what they refuse."""

import functools
import operator
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.path import Path
from numpy.testing import assert_array_equal

from mvdist import Box, Ellipsoid, Observations, Polygon, Polytope, mvnormal
from reference import events

INF = np.inf
POINTS = np.random.default_rng(0).normal(size=(2000, 2))
SQUARE, DISC, HALF = Box(-1, 1), Ellipsoid.ball(1, [1, 0]), Polytope([1, 1], 0)
X = mvnormal([0, 0])


def test_the_operators_are_those_of_sets():
    x, y = POINTS.T
    square, disc, half = (abs(POINTS) <= 1).all(axis=1), np.hypot(x - 1, y) <= 1, x + y <= 0
    assert_array_equal(((SQUARE | DISC) - HALF).contains(POINTS), (square | disc) & ~half)
    assert_array_equal((~SQUARE & ~(DISC & HALF)).contains(POINTS), ~square & ~(disc & half))
    assert ~~SQUARE is SQUARE
    assert not (~SQUARE).contains([np.nan, 0])


def test_at_least_counts_only_what_has_a_limit():
    region = Box([0, -INF, -INF], [INF, INF, 1]).at_least([0, 1, 2, 3])
    assert region.contains([1, 1, 5]).tolist() == [True, True, False, False]
    assert mvnormal([0, 0, 1]).integrate(region).value == pytest.approx([1, 0.75, 0.25, 0], abs=1e-14)


@pytest.mark.parametrize("way", [1, -1])
def test_a_polygon_has_its_inside_and_its_edges(way):
    vertices = events.star(np.random.default_rng(1), 40)[::way]
    polygon = Polygon(np.vstack([vertices, vertices[:1]]))
    assert_array_equal(polygon.contains(POINTS), Path(vertices).contains_points(POINTS))
    assert polygon.contains(vertices).all()
    corner = Polygon([[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]][::way])
    level_with_corners = [[-1, 1], [0.5, 1], [1.5, 1], [3, 1], [1.5, 2], [0.5, 2], [np.nan, 1]]
    assert corner.contains(level_with_corners).tolist() == [False, True, True, False, False, True, False]


def test_labels_are_matched_in_every_part():
    law = mvnormal(pd.Series({"a": 0.0, "b": 1.0}), [[1, 0.3], [0.3, 2]])
    corners = np.array([[0, 0], [2, 0], [0, 1]])
    named = Box(pd.Series({"b": 2, "a": -1})).at_least(2) | Polygon(
        pd.DataFrame(corners[:, ::-1], columns=["b", "a"])
    )
    named -= Box([1, -INF])  # with no labels, so in the law's order
    plain = (Box([-1, 2]) | Polygon(corners)) - Box([1, -INF])
    assert law.integrate(named).value == pytest.approx(law.integrate(plain).value, 1e-12)
    frame = pd.DataFrame(POINTS, columns=["a", "b"])
    assert_array_equal(pickle.loads(pickle.dumps(named)).contains(frame), plain.contains(POINTS))
    assert named.contains(pd.DataFrame(law.truncate(named).rvs(50, rng=0), columns=["a", "b"])).all()
    with pytest.raises(ValueError, match="'c'"):
        named | Box(pd.Series({"c": 0, "d": 0}))


def test_a_repr_is_the_expression_and_stays_short():
    region = (Box(0.0) | Box(upper=-1)) & ~Box(1).at_least(2)
    assert_array_equal(eval(repr(region), {"Box": Box, "inf": INF}).contains(POINTS), region.contains(POINTS))
    assert len(repr(functools.reduce(operator.or_, [SQUARE & DISC] * 3000))) < 600


def nested(times, step):
    return functools.reduce(lambda region, _: step(region), range(times), SQUARE)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: X.gradient(SQUARE | DISC), TypeError, "gradient takes one Box, Polytope or Ellipsoid"),
        (lambda: X.gradient(SQUARE.at_least(1)), TypeError, "does not apply to a Polygon, to at_least"),
        (lambda: X.scale_to(~SQUARE, 0.5), TypeError, "scale_to takes one Box"),
        (lambda: X.integrate(~SQUARE, method="contour"), ValueError, "the region is a combination"),
        (lambda: X.integrate(SQUARE & DISC, method="lattice"), ValueError, "no ellipsoid"),
        (lambda: mvnormal([0, 0, 0]).integrate(~DISC), ValueError, "dimension, 3; found 2"),
        (lambda: DISC | Box([0, 0, 0]), ValueError, "one dimension; found 2 and 3"),
        (lambda: Box(np.zeros((3, 2))) | Box(np.zeros((4, 2))), ValueError, "broadcast"),
        (lambda: SQUARE or DISC, TypeError, r"write a \| b"),
        (lambda: SQUARE | 1, TypeError, "unsupported operand"),
        (lambda: SQUARE | Observations([1, 2]), TypeError, "Observations cannot be combined"),
        (lambda: nested(40, lambda region: region | region), ValueError, "10,000 parts"),
        (lambda: nested(40, lambda region: ~(region | DISC)), ValueError, "nested 60 deep"),
        (lambda: X.integrate(~Polytope(np.ones((200_001, 2)), 0)), ValueError, "over 200,000"),
        (lambda: SQUARE.at_least(1.5), ValueError, "k must be a whole number"),
        (lambda: SQUARE.at_least([1, -1]), ValueError, "at least 0; found -1"),
        (
            lambda: Polygon([[0, 0], [1, 1], [1, 0], [0, 1]]),
            ValueError,
            "0 to 1 meets the edge from vertex 2 to 3",
        ),
        (lambda: Polygon([[0, 0], [1, 0], [2, 0]]), ValueError, "must be simple"),
        (lambda: Polygon([[0, 0], [2, 0], [2, 2], [1, 0], [0, 2]]), ValueError, "must be simple"),
        (lambda: Polygon([[0, 0], [1, 0], [0, 0]]), ValueError, "at least 3 different vertices"),
        (lambda: Polygon([[0, 0], [1, 0], [0, INF]]), ValueError, "finite"),
        (lambda: Polygon(np.ones((4, 3))), ValueError, r"shape \(n, 2\)"),
        (lambda: Polygon(np.ones((6000, 2))), ValueError, "5,000 vertices"),
        (lambda: X.truncate(SQUARE - Box(-2, 2)), ValueError, "has no probability"),
    ],
)
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize(
    "region",
    [
        Box([[5], [np.nan]] * np.ones(2)),
        Polytope([1, 1], [[-5], [np.nan]]),
        Ellipsoid.ball([0.1, np.nan], [3, 3]),
        Ellipsoid.ball(0.1, [[3, 3], [3, np.nan]]),
        Box([[5, 5], [5, np.nan]]).at_least(1),
    ],
)
def test_a_row_with_nan_holds_no_point_however_it_is_combined(region):
    for combined in ~region, SQUARE - region, SQUARE | region, ~(SQUARE & region):
        assert_array_equal(combined.contains([0, 0]), [True, False])


def test_a_count_holds_no_point_with_nan():
    assert_array_equal(Box(0).at_least(1).contains([[1, -1], [1, np.nan]]), [True, False])
    assert_array_equal(Box([[0, 0], [0, np.nan]]).at_least(1).contains([1, 1]), [True, False])

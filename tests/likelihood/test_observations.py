"""Data as people keep it gives the same limits as clean data, or a message that names the cause."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

from mvdist import Observations, mvnormal

CLEAN = np.array([[1, 0.5], [np.nan, 2], [0, np.nan]])
FRAME = pd.DataFrame({"a": [0, 1], "b": [0, 1]})


@pytest.mark.parametrize(
    "data",
    [
        [[1, 0.5], [None, 2], [0, None]],
        np.ma.masked_invalid(CLEAN),
        np.ma.array(np.nan_to_num(CLEAN).astype(object), mask=np.isnan(CLEAN)),
        np.rec.fromarrays(CLEAN.T, names="a,b"),
        np.asfortranarray(CLEAN, np.float32),
        pd.DataFrame({"a": pd.array([1, None, 0], "Int64"), "b": pd.array([0.5, 2, None], "Float32")}),
        pd.DataFrame({"a": pd.array([True, None, False], "boolean"), "b": [0.5, 2, None]}),
        pd.DataFrame({"a": [True, None, False], "b": [0.5, 2, pd.NA]}),
        pl.DataFrame({"a": [True, None, False], "b": [0.5, 2.0, None]}),
        {"a": [1, None, 0], "b": [0.5, 2, np.nan]},
    ],
)
def test_gaps_of_every_kind(data):
    observations = pickle.loads(pickle.dumps(Observations(data, weights=[1, 2, 3])))
    assert np.array_equal(observations.lower, np.nan_to_num(CLEAN, nan=-np.inf))
    assert np.array_equal(observations.upper, np.nan_to_num(CLEAN, nan=np.inf))
    assert observations.weights.tolist() == [1, 2, 3]


def test_columns_are_matched_by_name():
    law = mvnormal(pd.Series({"a": 0.0, "b": 10.0}))
    lower = pd.DataFrame({"b": [10.0], "a": [-np.inf]})
    answer = law.loglik(Observations(lower, pd.DataFrame({"a": [1.0], "b": [10.0]})), gradient=True)
    assert answer.value == pytest.approx(stats.norm.logcdf(1) + stats.norm.logpdf(0))
    np.testing.assert_allclose(answer.gradient.upper, [[stats.norm.pdf(1) / stats.norm.cdf(1), 0]])
    with pytest.raises(ValueError, match="none in common"):
        law.loglik(pd.DataFrame({"x": [1], "y": [2]}))


def test_a_series_is_the_rows_of_one_column():
    column = pd.Series([0.5, 1, 2], index=["p", "q", "r"])
    assert mvnormal(pd.Series({"a": 0.0})).loglik(column).value == pytest.approx(
        stats.norm.logpdf(column).sum()
    )


def test_categories():
    grades = pd.Categorical(["low", "high", None], ["low", "middle", "high"], ordered=True)
    frame = pd.DataFrame({"grade": grades, "passed": [False, True, True]})
    enum = pl.DataFrame({"grade": pl.Series(["low", "high", None], dtype=pl.Enum(["low", "middle", "high"]))})
    for codes, cuts in [
        (frame, [[-1, 1], [0]]),
        ({"grade": grades, "passed": [False, True, True]}, [[-1, 1], [0]]),
        (frame, {"passed": 0, "grade": [-1, 1]}),
        (enum.with_columns(passed=pl.Series([False, True, True])), ([-1, 1], 0)),
    ]:
        observations = Observations.from_categories(codes, cuts)
        assert observations.lower.tolist() == [[-np.inf, -np.inf], [1, 0], [-np.inf, 0]]
        assert observations.upper.tolist() == [[-1, 0], [np.inf, np.inf], [np.inf, np.inf]]
        assert observations.labels == ("grade", "passed")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: Observations([[0, 2]], [[1, 1]]),
            r"lower must not exceed upper; found 2.0 > 1.0 at index \[0, 1\]",
        ),
        (lambda: Observations(CLEAN, weights=[1, -1, 1]), "must not be negative"),
        (lambda: Observations(CLEAN, weights=[1, np.nan, 1]), "weights must be finite"),
        (lambda: Observations(CLEAN, weights=[1, 1]), "each of the 3 rows"),
        (lambda: Observations(np.zeros((2, 2, 2))), r"shape \(n, d\)"),
        (
            lambda: Observations(pd.DataFrame({"a": [1, "<0.5"]})),
            "column 'a' of data holds text, such as '<0.5'",
        ),
        (lambda: Observations(pd.DataFrame({"a": pd.Categorical([1, 5], ordered=True)})), "from_categories"),
        (lambda: Observations(pd.DataFrame({"a": pd.Categorical([1, 5])})), "have no order"),
        (lambda: Observations([[1, -np.inf]]), "must be finite, or NaN for a gap"),
        (lambda: Observations(FRAME, FRAME[::-1]), "index of upper differs from that of lower"),
        (lambda: Observations({"a": FRAME.a, "b": FRAME.b[::-1]}), "index of column 'b' of data differs"),
        (lambda: Observations(FRAME, weights=FRAME.a[::-1]), "index of weights differs"),
        (lambda: Observations.from_categories(FRAME, [0], weights=FRAME.a[::-1]), "index of weights differs"),
        (lambda: Observations.from_categories(FRAME, FRAME), "by rows or by columns"),
        (lambda: Observations.from_categories([[1, 3]], [0, 1]), "from 0 to 2.*subtract 1"),
        (lambda: Observations.from_categories([[-1, 0]], [0]), "NaN for a gap"),
        (lambda: Observations.from_categories([[0.5, 0]], [0]), "whole numbers"),
        (lambda: Observations.from_categories([[0, 1]], [1, 1]), "strictly increasing"),
        (lambda: Observations.from_categories([[0, 1]], [[0], [0], [0]]), "each of the 2 columns"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_frame_that_was_not_collected_is_named():
    with pytest.raises(TypeError, match="real numbers; found LazyFrame"):
        Observations(pl.DataFrame({"a": [1.0, 2]}).lazy())

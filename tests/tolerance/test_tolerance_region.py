import numpy as np
import pandas as pd
import pytest

from mvdist import tolerance
from reference import tolerance as reference

DATA = np.random.default_rng(0).normal(size=(12, 3)) @ [[2, 1, 0], [0, 1, 3], [0, 0, 1]] + [5, -1, 2]
FRAME = pd.DataFrame(DATA, columns=["a", "b", "c"])


def test_the_share_of_regions_that_hold_the_content():
    n, count, rng = 10, 1000, np.random.default_rng(1)
    root, mean = np.array([[2, 0, 0], [1, 1, 0], [-3, 0.5, 0.2]]), np.array([1, -2, 30])
    samples = rng.normal(size=(count, n, 3)) @ root.T + mean
    # The factor does not depend on the data, so one simulation serves every sample.
    regions = [tolerance.region(sample, 0.9, 0.9, method="john") for sample in samples]
    exact = tolerance.region(samples[0], 0.9, 0.9)
    assert np.array_equal(exact.matrix, regions[0].matrix)

    weights, axes = np.linalg.eigh([root.T @ region.matrix @ root for region in regions])
    offsets = np.linalg.solve(root, np.transpose([region.center - mean for region in regions])).T
    centers = np.einsum("nij,ni->nj", axes, offsets)
    assert np.mean(reference.content(weights, centers, exact.level) >= 0.9) == pytest.approx(0.9, abs=0.03)
    assert np.mean(reference.content(weights, centers, regions[0].level) >= 0.9) < 0.6


@pytest.mark.parametrize("data", [DATA, DATA.tolist(), FRAME, FRAME.astype("Float64"), FRAME.astype(object)])
def test_region_is_the_mean_and_the_inverse_covariance(data):
    region = tolerance.region(data, 0.9, None)
    np.testing.assert_allclose(region.center, DATA.mean(axis=0), rtol=1e-13)
    np.testing.assert_allclose(region.matrix, np.linalg.inv(np.cov(DATA.T)), rtol=1e-11)
    assert region.level == tolerance.factor(12, 3, 0.9, None)


@pytest.mark.parametrize("data", [DATA[:, 0], FRAME["a"]])
def test_a_vector_is_one_variable(data):
    region = tolerance.region(data)
    assert region.matrix.item() == pytest.approx(1 / DATA[:, 0].var(ddof=1))


def test_units_do_not_matter():
    units, points = np.array([1e-100, 1, 1e100]), 3 * DATA - 2 * DATA.mean(axis=0)
    inside = tolerance.region(DATA, 0.9, None).contains(points)
    assert 0 < inside.sum() < len(points)
    assert np.array_equal(tolerance.region(DATA * units, 0.9, None).contains(points * units), inside)


@pytest.mark.parametrize(
    ("data", "error", "message"),
    [
        (DATA[:3], ValueError, "too few rows: 3 columns need at least 4"),
        (FRAME.iloc[:0], ValueError, "too few rows"),
        (
            FRAME.assign(b=FRAME.b.where(FRAME.index != 4)),
            ValueError,
            "missing .* column 'b', at row position 4",
        ),
        (FRAME.assign(c=pd.array([None, *range(11)], dtype="Int64")), ValueError, "missing .* column 'c'"),
        (np.ma.masked_equal(DATA, DATA[2, 1]), ValueError, "missing .* column 1"),
        ([[1, 2], [2, None], [3, 5], [4, 1]], ValueError, "missing .* column 1"),
        (FRAME.assign(a=np.inf), ValueError, "infinite value in column 'a'"),
        (FRAME.assign(b=0.1), ValueError, "column 'b' of data is constant"),
        (FRAME.assign(b=[0.3, 0.1 + 0.2] * 6), ValueError, "column 'b' of data is constant"),
        (
            FRAME.assign(d=FRAME.a - 2 * FRAME.c + 7),
            ValueError,
            "column 'd' of data is collinear with 'a', 'c',",
        ),
        (DATA[:, [0, 0]], ValueError, "column 1 of data is collinear with 0"),
        (DATA * 1e200, ValueError, "rescale"),
        (np.zeros((4, 3, 2)), ValueError, r"shape \(n, dim\)"),
        ([[1, 2], [3]], ValueError, "rectangular"),
        (FRAME.assign(name="x"), TypeError, "column 'name'"),
        (FRAME.assign(day=pd.Timestamp(0)), TypeError, "column 'day'"),
    ],
)
def test_bad_data(data, error, message):
    with pytest.raises(error, match=message):
        tolerance.region(data)

"""The law of A X + b, and its operators."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, sparse, special, stats

from mvdist import Box, Polytope, mvnormal, mvt
from mvdist.covariance import LowRank, Precision, Vecchia

RNG = np.random.default_rng(0)
MEAN, ROOT, A, B = RNG.normal(size=3), RNG.normal(size=(3, 3)), RNG.normal(size=(2, 3)), RNG.normal(size=2)
COV = ROOT @ ROOT.T
X = mvnormal(MEAN, COV)


def assert_law(law, mean, cov):
    assert_allclose(law.mean, mean, rtol=1e-13, atol=1e-14)
    assert_allclose(law.cov, cov, rtol=1e-12, atol=1e-14)


def test_every_spelling_of_a_matrix():
    for law in X.affine(A, B), A @ X + B, B + X @ A.T, A.tolist() @ X - -B, B - (-A) @ X:
        assert_law(pickle.loads(pickle.dumps(law)), A @ MEAN + B, A @ COV @ A.T)
    assert_law(A[0] @ X, A[:1] @ MEAN, A[:1] @ COV @ A[:1].T)


@pytest.mark.parametrize("cov", [COV, np.array([1.0, 2, 0]), LowRank([1, 2, 3], 0.5)])
@pytest.mark.parametrize("c", [-2, np.float64(3), np.array([1, -2, 0.5]), np.array([[1, 2, 3], [0, -1, 1]])])
def test_factors_multiply_each_coordinate(cov, c):
    law, factors = mvnormal(MEAN, cov), c * np.ones(3)
    for product in c * law, law * c, c * (np.eye(3) @ law):
        assert_law(product, c * MEAN, law.cov * factors[..., None] * factors[..., None, :])
    assert_law(-law / 4, -MEAN / 4, law.cov / 16)


def test_a_noncentral_t_keeps_its_df():
    T = mvt(MEAN, COV, 4.5, noncentrality=[1, 0, -1])
    a, sd = A[0], np.sqrt(A[0] @ COV @ A[0])
    truth = stats.nct.cdf((1 - a @ MEAN - 2) / sd, 4.5, (a[0] - a[2]) / sd)
    assert_allclose([(a @ T + 2).cdf(1), (2 + (a * T) @ np.ones(3)).cdf(1)], truth, rtol=1e-9)


def test_batches_broadcast():
    matrices, covs = RNG.normal(size=(4, 1, 2, 3)), np.array([COV, np.ones((3, 3))])
    law = mvnormal(MEAN, covs).affine(matrices, B)
    assert_law(law, matrices @ MEAN + B, matrices @ covs @ matrices.mT)


def test_a_constant_combination_is_exactly_constant():
    shares = mvnormal(np.full(5, 0.2), 0.3 * (np.eye(5) - 0.2))
    assert (np.ones(5) @ shares).cov == 0
    assert (RNG.normal(size=(7, 3)) @ X).rvs(2, rng=0).shape == (2, 7)


def test_long_structured_matrices_are_not_written_out():
    ones = np.ones(2**16)
    assert_law(ones @ (2 * mvnormal(cov=ones) + 1), [2**16], [[2**18]])
    assert_law(ones @ (1 - mvnormal(cov=LowRank(ones, 1))), [2**16], [[2**32 + 2**16]])


def test_labels_are_matched_and_handed_on():
    pd = pytest.importorskip("pandas")
    law = mvnormal(pd.Series(MEAN, list("abc")), COV)
    frame, offset = pd.DataFrame(A, list("uv"), list("abc"))[list("cab")], pd.Series(B, list("uv"))[::-1]
    for image in law.affine(frame, offset), offset + law @ frame.T, law.affine(frame) - -offset:
        assert image.labels == ("u", "v")
        assert_law(image, A @ MEAN + B, A @ COV @ A.T)
    scaled = frame.loc["u"] * law
    assert scaled.labels == ("a", "b", "c")
    assert_array_equal(scaled.mean, A[0] * MEAN)
    assert_allclose((law @ frame.loc["u"]).mean, A[0] @ MEAN)
    for left in frame, frame.loc["u"]:
        with pytest.raises(TypeError, match=r"write X\.affine\(A\)"):
            left @ law
    with pytest.raises(ValueError, match="labels"):
        law + offset
    assert np.array([law, law]).shape == (2,)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: X + X, TypeError, "joint law"),
        (lambda: 2 @ X, ValueError, r"c \* X"),
        (lambda: X / 0, ZeroDivisionError, "by 0"),
        (lambda: np.ones((2, 4)) @ X, ValueError, "last axis of A"),
        (lambda: X.affine(A, [1, 2, 3]), ValueError, "last axis of b"),
        (lambda: X.affine([np.nan, 0, 0]), ValueError, "A must be finite"),
        (lambda: 1e200 * X, ValueError, "overflow"),
        (lambda: X * "2", TypeError, "real numbers"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()


@pytest.mark.parametrize("common", [0, 0.7])
def test_rounding_does_not_hide_the_factor_of_many_differences(common):
    count, rng = 500, np.random.default_rng(1)
    mean, sd = rng.normal(size=count), rng.uniform(0.5, 2, count)
    differences = np.delete(np.eye(count) - np.eye(count)[7], 7, axis=0)

    def density(z):
        return stats.norm.pdf(z) * np.delete(special.ndtr((mean[7] + sd[7] * z - mean) / sd), 7).prod()

    truth = integrate.quad(density, 0, 12, epsabs=0, epsrel=1e-13)[0]
    law = mvnormal(mean, np.diag(sd**2) + common)
    for result in law.integrate(Polytope(differences, 0)), (differences @ law).integrate(Box(upper=0)):
        assert result.detail == "one factor"
        assert abs(result.value / truth - 1) < result.rel_error < 1e-9


def exponential(a, b):
    return np.exp(-abs(a - b.T))


STEPS = sparse.eye_array(6) - 0.5 * sparse.eye_array(6, k=-1)


@pytest.mark.parametrize(
    ("cov", "c"),
    [
        (LowRank(np.arange(12).reshape(6, 2), 0.5), [1, -2, 3, 0.1, 5, -1]),
        (Precision(STEPS.T @ STEPS), [1, -2, 3, 0.1, 5, -1]),
        (Precision(STEPS.T @ STEPS, constraints=np.ones(6)), [1, -2, 3, 0.1, 5, -1]),
        (Vecchia(np.arange(6.0), exponential, 2), -3),
        (Vecchia(np.arange(6.0), exponential, 2, nugget=0.3), 0.2),
    ],
)
def test_a_multiple_keeps_its_structure(cov, c):
    law, limits = c * mvnormal(cov=cov), np.r_[0.3, -0.2, np.full(cov.shape[0] - 2, np.inf)]
    assert f"cov={type(cov).__name__}(" in repr(law)
    dense = mvnormal(cov=cov.toarray() * np.outer(c, c), allow_singular=True)
    assert_allclose(law.marginal([0, 1]).cdf(limits[:2]), dense.cdf(limits), rtol=1e-10)
    assert_allclose(law.cdf(limits), dense.cdf(limits), rtol=1e-10)
    point = dense.rvs(rng=0)
    assert_allclose(law.logpdf(point), dense.logpdf(point), rtol=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_rounding_adds_no_rank(seed):
    rng = np.random.default_rng(seed)
    for _ in range(40):
        dim, rows = rng.integers(6, 13), rng.integers(3, 6)
        cov, rank = np.cov(rng.normal(size=(dim, dim + 2))), rows - 1
        A = rng.normal(size=(rows, rank)) @ rng.normal(size=(rank, dim))
        X, common = mvnormal(cov=cov), mvnormal(cov=1 + 1e-7 * cov)
        for law in A @ X, (np.r_[A, np.eye(dim)] @ X).marginal(range(rows)):
            assert law.entropy() == pytest.approx(
                stats.multivariate_normal(None, A @ cov @ A.T, True).entropy()
            )
        centring = np.eye(dim) - 1 / dim
        expected = stats.multivariate_normal(None, 1e-7 * centring @ cov @ centring, True).entropy()
        assert (centring @ common).entropy() == pytest.approx(expected, abs=1e-4)

"""Sites that move with a parameter, functions that reuse their arrays, and constraints in awkward units."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, sparse, stats

from mvdist import Observations, mvnormal, mvt
from mvdist.covariance import Parametric, Precision, Vecchia
from mvdist.inference import fit

DIM = 121
GRID = np.indices((11, 11)).reshape(2, -1).T / 11
ONES, TREND = np.ones(DIM), np.arange(DIM)


def exponential(length):
    return lambda a, b: np.exp(-np.linalg.norm(a[..., :, None, :] - b[..., None, :, :], axis=-1) / length)


def walk(order):
    steps = np.diff(np.eye(DIM), order, axis=0)
    return steps.T @ steps


def constrained(precision, constraints):
    basis = linalg.null_space(np.atleast_2d(constraints))
    return basis @ np.linalg.inv(basis.T @ precision @ basis) @ basis.T


FIELD = Vecchia(GRID, exponential(0.2), 6, nugget=0.3)
DATA = mvnormal(0, FIELD).rvs(3, rng=0)


def slope(function, theta, data=DATA):
    return mvnormal(0, Parametric(function, [theta])).loglik(data, gradient=True).gradient.parameters[0]


@pytest.mark.parametrize("form", [lambda field: field, Vecchia.toarray])
def test_a_range_may_divide_the_sites_of_a_grid(form):
    moving = slope(lambda t: form(Vecchia(GRID / t, exponential(1), 6, nugget=0.3)), 0.2)
    near, far = (
        mvnormal(0, Vecchia(GRID / 0.2, exponential(1 + step), 6, nugget=0.3)).logpdf(DATA).sum()
        for step in (1e-5, -1e-5)
    )
    assert moving == pytest.approx((near - far) / 2e-5 / 0.2, rel=1e-5)


def test_a_fit_keeps_the_neighbours_of_its_start():
    moving, still = (
        fit(DATA, np.ones((3, DIM, 1)), cov=Parametric(function, [0.0]))
        for function in (
            lambda t: Vecchia(GRID / np.exp(t), exponential(1), 6, nugget=0.3),
            lambda t: Vecchia(GRID, exponential(np.exp(t[0])), 6, nugget=0.3),
        )
    )
    assert moving.loglik == pytest.approx(still.loglik, abs=1e-4)
    assert moving.std_error.parameters == pytest.approx(still.std_error.parameters, rel=1e-2)


def test_a_function_may_change_its_argument():
    def in_place(theta):
        return Vecchia(GRID, exponential(np.exp(theta, out=theta)[0]), 6, nugget=0.3)

    plain = slope(lambda t: Vecchia(GRID, exponential(t[0]), 6, nugget=0.3), 0.2)
    assert slope(in_place, np.log(0.2)) == pytest.approx(0.2 * plain, rel=1e-5)


@pytest.mark.parametrize("kind", [pd.DataFrame, sparse.lil_array, np.ndarray.tolist])
def test_a_function_may_refill_one_matrix(kind):
    matrix = kind(np.eye(2))

    def refill(theta):
        if isinstance(matrix, list):
            matrix[0][0] = theta[0]
        else:
            getattr(matrix, "iloc", matrix)[0, 0] = theta[0]
        return matrix

    first = Parametric(refill, [2.0])
    refill([5.0])
    assert mvnormal(0, first).loglik([1, 1], gradient=True).gradient.parameters == pytest.approx([-1 / 8])


@pytest.mark.parametrize("neighbors", [None, 5])
def test_repeated_sites_do_not_share_a_kernel_s_white_noise(neighbors):
    with pytest.raises(ValueError, match="add it to nugget"):
        Vecchia([0, 1, 1, 2], lambda a: exponential(1)(a, a) + np.eye(len(a)), neighbors, nugget=0.1)


def test_a_second_order_walk():
    matrix = Precision(walk(2), constraints=[ONES, TREND]).toarray()
    truth = constrained(walk(2), [ONES, TREND])
    assert abs(matrix - truth).max() < 1e-7 * truth.max()


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_a_constraint_that_fixes_a_coordinate_in_any_unit(unit):
    precision, first = walk(1) + np.eye(DIM), np.eye(DIM)[3]
    field, truth = (
        Precision(precision, constraints=[ONES, unit * first]),
        constrained(precision, [ONES, first]),
    )
    np.testing.assert_allclose(field.toarray(), truth, atol=1e-12)
    draw = mvnormal(0, field).rvs(rng=0)
    density = stats.multivariate_normal(None, truth, allow_singular=True).logpdf(draw)
    assert mvnormal(0, field).logpdf(draw) == pytest.approx(density)


def test_a_coordinate_in_a_tiny_unit_is_not_taken_for_fixed():
    units = np.r_[1e-9, ONES[1:]]
    matrix = Precision(walk(1) / np.outer(units, units), constraints=1 / units).toarray()
    np.testing.assert_allclose(matrix / np.outer(units, units), constrained(walk(1), ONES), atol=1e-8)


def test_a_nearly_dependent_constraint_is_not_dropped():
    with pytest.raises(ValueError, match="nearly dependent"):
        Precision(walk(1) + np.eye(DIM), constraints=[ONES, 1e12 + TREND])


@pytest.mark.parametrize("scale", [1, 3, 0.7, 11])
def test_a_whole_row_has_no_likelihood_once_the_constraints_are_written_out(scale):
    law = mvnormal(0, Precision(scale * walk(1), constraints=ONES).toarray())
    with pytest.raises(ValueError, match="no density"):
        law.loglik(law.rvs(rng=0))


def test_constraints_are_no_boundary_of_a_fit():
    data = mvnormal(0, Precision(walk(1), constraints=ONES)).rvs(3, rng=0)
    data[:, :10] = np.nan
    model = Parametric(lambda t: Precision(walk(1) * np.exp(t[0]), constraints=ONES), [0.3])
    found = fit(data, np.ones((3, DIM, 1)), cov=model)
    assert found.std_error.parameters == pytest.approx([np.sqrt(2 / 333)], rel=0.02)


@pytest.mark.parametrize("seen", [0, 100])
@pytest.mark.parametrize("df", [5, np.inf])
def test_kriging_from_exact_values_is_exact(df, seen):
    row, matrix = np.where(seen > TREND, DATA[0], np.nan), FIELD.toarray()
    solved = np.linalg.solve(matrix[:seen, :seen], np.column_stack([row[:seen], matrix[:seen, seen:]]))
    means = 1 + matrix[seen:, :seen] @ solved[:, 0]
    squares = (matrix[seen:, seen:] - matrix[seen:, :seen] @ solved[:, 1:]).diagonal()
    stretch = 1 if df == np.inf else (df + row[:seen] @ solved[:, 0]) / (df + seen)
    truth = stats.t(df + seen, means, np.sqrt(squares * stretch))
    given = mvt(1, FIELD, df=df).truncate(Observations(row + 1))
    np.testing.assert_allclose(given.var()[seen:], truth.var(), rtol=1e-9)
    np.testing.assert_allclose(given.marginal_cdf(0.3)[seen:], truth.cdf(0.3), rtol=1e-9)

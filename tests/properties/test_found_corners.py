"""Corners that once gave a wrong number, each against an independent truth."""

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

from mvdist import AccuracyWarning, Box, Ellipsoid, Polytope, mvnormal, mvt

ROOT = np.random.default_rng(0).normal(size=(6, 6))
DENSE = ROOT @ ROOT.T + np.eye(6)


@pytest.mark.builds
@pytest.mark.parametrize("df", [np.inf, 3])
@pytest.mark.parametrize("far", [1e12, 1e100, 1e308])
@pytest.mark.usefixtures("both_dense_routes")
def test_a_huge_limit_has_the_gradient_of_no_limit(df, far):
    law, upper = mvt(shape=DENSE, df=df), np.array([np.inf, 1, 1, 1, 1, 1])
    expected = law.gradient(Box(upper=upper)).cov
    assert law.gradient(Box(-far, np.minimum(upper, far))).cov == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("seed", range(8))
def test_a_far_corner_with_many_faces_through_it(seed):
    rng = np.random.default_rng(seed)
    corner, turn = rng.uniform(-1e4, -5e3, 6), np.linalg.qr(rng.normal(size=(6, 6)))[0]
    corner[3:] = rng.normal(size=3)
    implied = rng.random((24, 6)) * 10 ** (-8 * rng.random((24, 6)))
    faces = np.vstack([np.eye(6), implied])
    result = mvnormal(cov=np.eye(6)).integrate(Polytope(faces @ turn, faces @ corner), n_points=4096)
    assert result.rel_error < 1
    assert result.log_value == pytest.approx(special.log_ndtr(corner).sum(), abs=2 * result.rel_error)


@pytest.mark.parametrize(("row", "variance"), [(1e308, 1), (1e-200, 1e-300), (1e-320, 1), (1e300, 1e300)])
def test_rows_whose_products_leave_the_range(row, variance):
    law = mvnormal(cov=variance * np.eye(2))
    assert law.prob_polytope([[row, 0], [row, row]], 0) == pytest.approx(3 / 8, rel=1e-12)


def test_a_limit_whose_distance_from_the_location_overflows():
    assert mvt(-1e308, 1e300, df=1).logsf(1e308) == pytest.approx(-np.log(2e158 * np.pi), rel=1e-12)


def test_heavy_tails_past_the_range_are_never_dropped_quietly():
    with pytest.raises(ValueError, match="within 1e308 scale units"):
        mvt(shape=1e-10, df=0.001).cdf(1e308)
    with pytest.raises(ValueError, match="center must lie within"):
        mvt(shape=np.eye(2), df=0.5).prob_ellipsoid(1, [1e145, 0], 1e290)
    with pytest.warns(AccuracyWarning):
        mvt(shape=DENSE, df=0.001).cdf([1e308] * 6, method="lattice")
    # Far out, each side is passed with the probability 2 √3 / (π z³).
    sides = np.log(2 * np.sqrt(3) / np.pi) - 3 * np.log(1e308 / np.sqrt(DENSE.diagonal()))
    outside = mvt(shape=DENSE, df=3).logcdf([1e308] * 6, complement=True, method="lattice")
    assert sides.max() < outside < special.logsumexp(sides)


@pytest.mark.parametrize("df", [0.001, 3])
def test_a_dense_heavy_tail_falls_as_a_power_to_the_end_of_the_range(df):
    near, far = (mvt(shape=DENSE, df=df).logcdf([limit] * 6, complement=True) for limit in (1e8, 1e308))
    assert near - far == pytest.approx(df * np.log(1e300), abs=1e-9)


def test_a_search_that_starts_where_the_probability_is_one():
    assert mvnormal(1e10).critical_value(0.975, "both") - 1e10 == pytest.approx(1.959964, abs=1e-4)
    assert mvnormal([1, 2], 0).critical_value(0.5) == pytest.approx(2)
    assert mvnormal().scale_to(Box(-1e100, 1e100), 0.95) == pytest.approx(1.959964e-100, rel=1e-6, abs=0)
    factor = mvnormal(cov=3).scale_to(Ellipsoid(1, [-10], 1e-3), 0.01)
    assert factor**2 * 1e-3 / 3 == pytest.approx(stats.ncx2.ppf(0.01, 1, 100 / 3), rel=1e-7)


def test_critical_values_of_extreme_size():
    assert mvt(df=1).critical_value(1e-200) == pytest.approx(-1e200 / np.pi, rel=1e-9)
    assert mvnormal().critical_value(1e-200, "both") * 1e200 == pytest.approx(np.sqrt(np.pi / 2), rel=1e-9)


def test_a_thin_box_with_two_faces_that_barely_tilt():
    lower = np.array([1.27686086, 0.28522847, 0.7828402])
    upper = lower + np.array([1e-2, 1e-4, 1e-2])
    expected = np.prod(special.ndtr(upper) - special.ndtr(lower))
    for seed in range(20):
        rng = np.random.default_rng(seed)
        implied = rng.normal(size=(2, 3)) * 10 ** (-8 * rng.random((2, 3)))
        reach = np.maximum(implied * lower, implied * upper).sum(axis=1)
        region = Polytope(np.vstack([np.eye(3), implied]), [*upper, *reach], lower=[*lower, -np.inf, -np.inf])
        result = mvnormal(cov=np.eye(3)).integrate(region, method="lattice", n_points=1024)
        assert result.value == pytest.approx(expected, rel=0.02, abs=0)


def test_binning_counts_its_bias_on_a_thin_slab():
    law = mvt([0.06286511, -0.06605243], [[4, -4], [-4, 4]], 1e7)
    lower, upper = -1.48349272, -1.48339272
    expected = np.diff(stats.t.cdf([lower, upper], 1e7, 0.06286511, 2))[0]
    result = law.integrate(Box([lower, -np.inf], [upper, np.inf]), method="binning")
    assert abs(result.value - expected) <= result.error


@pytest.mark.parametrize(("df", "edge"), [(60, 696), (60, 5), (1e30, 5), (1e30, 30), (5, 30)])
@pytest.mark.parametrize("width", [1e-4, 1e-6])
def test_binning_counts_its_bias_on_a_chord_shorter_than_a_bin(width, df, edge):
    found = mvt(0, 1, df).integrate(Box(edge, edge * (1 + width)), method="binning", n_points=128)
    truth = integrate.fixed_quad(stats.t(df).pdf, edge, edge * (1 + width), n=9)[0]
    assert abs(found.value / truth - 1) <= found.rel_error < 2e-6


def test_a_limit_that_stands_in_for_infinity_adds_no_error_to_a_tail():
    rng, law = np.random.default_rng(0), mvt(shape=np.eye(4), df=100)
    faces, lower = rng.normal(size=(7, 4)), np.append(4, np.full(6, -3.0))
    faces[0] = 1, 0, 0, 0
    faces[1:, 0] *= 0.1
    far, free = (law.integrate(Polytope(faces, limit, lower=lower)) for limit in (1e308, np.inf))
    assert far.converged
    assert abs(far.value - free.value) <= far.error + free.error


@pytest.mark.filterwarnings("ignore::mvdist.AccuracyWarning")
@pytest.mark.parametrize("seed", [0, 24, 83, 127, 153, 266])
def test_a_tail_without_a_tilt_does_not_claim_a_small_error(seed):
    """A noncentrality outside the range of a singular matrix. With this df it is a shift of the mean."""
    rng = np.random.default_rng(seed)
    root, shift = rng.normal(size=(7, 6)), rng.normal(size=7)
    centre = shift + root @ rng.normal(0, 4, 6)
    box = Box(centre - 0.02, centre + 4)
    normal = mvnormal(shift, root @ root.T).integrate(box)
    found = mvt(None, root @ root.T, 1e20, noncentrality=shift).integrate(box, max_evals=2**14)
    assert abs(found.value - normal.value) <= 2 * (found.error + normal.error)


@pytest.mark.parametrize("seed", [3, 7, 8, 9, 20, 26, 45])
def test_an_ordinary_box_under_a_noncentrality_outside_the_range(seed):
    rng = np.random.default_rng(seed)
    root, shift = rng.normal(size=(7, 3)), rng.normal(0, 0.5, 7)
    box = Box(-rng.uniform(0, 2, 7), rng.uniform(0, 4, 7))
    normal = mvnormal(shift, root @ root.T).integrate(box, rtol=1e-2)
    found = mvt(None, root @ root.T, 1e30, noncentrality=shift).integrate(box, rtol=1e-2)
    assert found.value == pytest.approx(normal.value, rel=0.03)


@pytest.mark.filterwarnings("ignore::mvdist.AccuracyWarning")
@pytest.mark.parametrize("complement", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_a_region_that_is_open_for_some_scales_alone(seed, complement):
    """The last coordinate is 2 / S, so its limits hold S between a third and a half."""
    rng = np.random.default_rng(seed)
    root, shift = np.vstack([rng.normal(size=(6, 2)), [0, 0]]), np.append(rng.normal(0, 0.3, 6), 2)
    box = Box(np.append(-rng.uniform(1, 3, 6), 4), np.append(rng.uniform(1, 3, 6), 6))
    draws = (rng.normal(size=(10**5, 2)) @ root.T + shift) / np.sqrt(rng.chisquare(5, (10**5, 1)) / 5)
    share = np.mean(box.contains(draws) != complement)
    law = mvt(None, root @ root.T, 5, noncentrality=shift)
    found = law.integrate(box, complement=complement, max_evals=2**12)
    assert abs(found.value - share) <= 2 * found.error + 5 * np.sqrt((share * (1 - share) + 1e-5) / 1e5)


@pytest.mark.parametrize("df", [0.7, 5, np.inf])
@pytest.mark.parametrize("p", [1e-3, 0.01, 0.03])
def test_a_critical_value_near_the_edge_of_the_support(p, df):
    """The coordinates are T, 0.5 - T and T - 1, all but exactly."""
    signs = np.array([1, -1, 1])
    corr = np.outer(signs, signs) * np.where(np.eye(3), 1, 1 - 1e-9)
    expected = optimize.brentq(lambda c: stats.t.cdf(0.5 - c, df) - stats.t.cdf(c + 1, df) - p, -1, 0)
    assert mvt([0, 0.5, -1], corr, df).critical_value(p, "upper") == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("seed", [5, 160, 342, 370, 519, 2121, 3382])
def test_a_critical_value_beside_a_cliff(seed):
    """Nearly opposite coordinates, whose probability falls by many orders just past the root."""
    rng = np.random.default_rng(seed)
    signs = rng.choice([-1, 1], dim := rng.integers(2, 5))
    signs[:2] = 1, -1
    loc, rho = 0.7 * rng.normal(size=dim), 1 - 10 ** rng.uniform(-12, -3)
    law = mvt(loc, np.outer(signs, signs) * np.where(np.eye(dim), 1, rho), rng.choice([0.7, 5, np.inf]))
    p, tail = 10 ** rng.uniform(-4, -0.5), rng.choice(["upper", "lower", "both"])
    near = law.critical_value(p, tail) + np.outer([-2e-7, 2e-7], np.ones(dim))
    held = law.prob_box(*{"lower": (-np.inf, near), "upper": (near, np.inf), "both": (-near, near)}[tail])
    assert held.min() <= p <= held.max()


@pytest.mark.parametrize(("dim", "rank"), [(3, 0), (3, 1), (6, 2), (7, 3), (60, 0), (60, 3)])
@pytest.mark.parametrize("seed", range(8))
def test_an_ellipsoid_under_a_noncentrality_outside_the_range(seed, dim, rank):
    """In the ellipsoid's units the law is spherical in its range, so each S gives a noncentral chi-square."""
    rng = np.random.default_rng(seed)
    (shift, center), root = rng.normal(size=(2, dim)), rng.normal(size=(dim, dim))
    span, b, c = np.linalg.qr(rng.normal(size=(dim, rank)))[0], root @ shift, root @ center
    level, scale = 0.9 * (b - c) @ (b - c) + 0.1 * c @ c, stats.chi(4.5, scale=4.5**-0.5)
    across = np.eye(dim) - span @ span.T
    room = np.polynomial.Polynomial([-b @ across @ b, 2 * b @ across @ c, level - c @ across @ c])

    def given(s):
        mass = (
            special.chndtr(max(room(s), 0), rank, np.sum(((s * c - b) @ span) ** 2)) if rank else room(s) > 0
        )
        return scale.pdf(s) * mass

    edges = [s.real for s in room.roots() if s.imag == 0 and 0 < s.real < 9]
    expected = integrate.quad(given, 0, 9, points=edges, epsabs=0, epsrel=1e-12, limit=200)[0]
    factor = np.linalg.solve(root, span)
    law = mvt(shape=factor @ factor.T, df=4.5, noncentrality=shift)
    assert expected > 1e-3
    assert law.prob_ellipsoid(root.T @ root, center, level) == pytest.approx(expected, rel=1e-10)


def test_a_large_ellipsoid_about_a_constant():
    law, matrix = mvnormal(np.ones(60), np.zeros((60, 60))), np.eye(60) + 1
    assert law.prob_ellipsoid(matrix, 0, [3659, 3661]).tolist() == [0, 1]


def test_a_huge_limit_beside_a_tail_that_no_point_meets():
    """The limit overflowed in standard units, in the search for a thin part of the polytope."""
    with pytest.warns(AccuracyWarning):
        result = mvnormal(0, 3).integrate(
            Polytope([[0.125]], 1e308, lower=4.5), method="crude", max_evals=2**14
        )
    assert abs(result.value - special.ndtr(-36 / 3**0.5)) <= result.error


@pytest.mark.parametrize("method", ["auto", "quadrature", "lattice"])
def test_a_singular_noncentral_t_whose_farthest_intervals_do_meet(method):
    """The first two meet where S is about 2 / 3. It is the third that never meets the second."""
    law = mvt(shape=np.ones((4, 4)), df=4.5, noncentrality=[2, 0, -1, 0])
    result = law.integrate(Box([3, 0, 1, -9], [3.1, 0.1, 1.1, 9]), method=method)
    assert (result.log_value, result.error, result.converged) == (-np.inf, 0, True)


@pytest.mark.parametrize("df", [0.1, 0.3])
def test_a_huge_limit_does_not_hide_a_far_tail_of_a_heavy_t(df):
    """Only a tiny S reaches such a limit, and that leaves no room in the first interval."""
    law = mvt(shape=(1 + np.eye(4)) / 2, df=df, noncentrality=[-25, 0, 0, 0])
    result = law.integrate(Box([1, *[-1e308] * 3], [2, *[1e308] * 3]), method="lattice", rtol=0.01)

    def given(s):
        return stats.chi.pdf(s, df, scale=df**-0.5) * (special.ndtr(-25 - s) - special.ndtr(-25 - 2 * s))

    assert result.converged
    assert result.value == pytest.approx(integrate.quad(given, 0, 2, epsabs=0)[0], rel=0.01, abs=0)


@pytest.mark.parametrize("p", 10.0 ** -np.arange(10, 16))
def test_a_critical_value_at_the_edge_of_a_singular_law(p):
    """The three variables cannot all pass the point at which the null vector's sum changes sign."""
    near, far = -0.9999495828813295, [0.8897839978754974, -0.894321895753273]
    corr, loc = np.array([[1, near, far[0]], [near, 1, far[1]], [*far, 1]]), np.array([0, 0.5, -1])
    null = np.abs(np.linalg.eigh(corr)[1][:, 0])
    edge = null @ loc / null.sum()
    assert mvt(loc, corr, 5).critical_value(p, "upper") == pytest.approx(edge, abs=2e-4)


def test_moments_where_the_tightest_face_is_idle_beside_the_others():
    """So far out, the last two variables are exponential, at the rates by which the density falls."""
    rng = np.random.default_rng(257)
    dim = rng.integers(2, 5)
    factor = rng.normal(size=(dim, dim)) * 10 ** rng.uniform(-4, 0, dim)
    lower = rng.normal(size=dim) * 10 ** rng.uniform(-2, 2)
    cov, held = factor @ factor.T, [0, 2, 3]
    law = mvnormal(cov=cov).truncate(Box(lower, lower + 10 ** rng.uniform(-6, 4, dim)))
    scales = 1 / np.linalg.solve(cov[np.ix_(held, held)], lower[held])[1:]
    moments = law.moments()
    assert (moments.mean - lower)[2:] == pytest.approx(scales, rel=1e-5)
    assert moments.cov.diagonal()[2:] == pytest.approx(scales**2, rel=1e-5, abs=0)
    assert stats.kstest((law.rvs(2000, rng=0) - lower)[:, 3] / scales[1], "expon").pvalue > 1e-4


def polygon_with_far_sides(far):
    law = mvt([0.2989, -0.3589], [[2.5, 2.4975], [2.4975, 2.5]], 12, noncentrality=[-0.2105, 0.1273])
    faces = [[0.3944, 0.0713], [-0.3621, 1.068], [-0.3151, -0.5439], [0.8166, -0.9444], [-1.9047, 0.1639]]
    upper, lower = [np.inf, 1.6442, far, np.inf, 1.2786], [0.1665, -np.inf, -2.1365, -2.3033, -far]
    return law.truncate(Polytope(faces, upper, lower=lower))


def polytope_with_far_sides(far):
    law = mvt([-0.48, 0, 0.24], 2.3333 * (-0.5) ** np.abs(np.subtract.outer(range(3), range(3))), 12)
    faces = [[1.22, -0.33, -0.81], [0.37, 0.84, 0.46], [-1.55, 1.3, -1.41], [-0.21, 3.21, 0.75]]
    return law.truncate(Polytope(faces, [-0.07, far, 0.04, 0.69], lower=[-1.95, -1.96, -np.inf, -far]))


@pytest.mark.parametrize("truncated", [polygon_with_far_sides, polytope_with_far_sides])
def test_huge_limits_leave_a_truncated_t_as_it_is(truncated):
    huge, plain = truncated(1e308).moments(), truncated(np.inf).moments()
    assert huge.cov == pytest.approx(plain.cov, abs=1e-7)
    assert huge.cov_error.max() < 1e-7

"""Strategies that draw problems, leaning on the corners, and the test that two results agree.

MVDIST_LONG=1 draws fifty times as many.
"""

import os
import warnings
from dataclasses import dataclass
from unittest import mock

import numpy as np
from hypothesis import HealthCheck, reject, settings
from hypothesis import strategies as st

from mvdist import AccuracyWarning, Box, Ellipsoid, Polytope, _options, mvnormal, mvt

seeded = settings(
    max_examples=2000 if os.environ.get("MVDIST_LONG") == "1" else 25,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
generators = st.integers(0, 2**32).map(np.random.default_rng)
FINITE_DF = (0.3, 1.0, 4.5, 60.0, 1e7)
SHORT_BUDGET = 5e6  # nanoseconds
KINDS = ("box", "polytope", "ellipsoid")
# The most error that each method may claim here, absolute and relative. An allowance rests on that claim,
# so without a ceiling a method could pass by knowing nothing. The last three do not follow a tail.
CEILINGS = {
    "contour": (1e-10, 1e-8),
    "quadrature": (1e-4, 1e-3),
    "holonomic": (1e-4, 1e-3),
    "orthoscheme": (1e-4, np.inf),
    "lattice": (2e-3, 0.1),
    "directions": (1e-2, np.inf),
    "binning": (1e-2, np.inf),
    "crude": (2e-2, np.inf),
}


def default_budget(budget):
    """Parsed options hold their budget, so none may be remembered from outside the patch or for after it."""
    return mock.patch.multiple(_options, DEFAULT_BUDGET=budget, _remembered=_options._remembered.__wrapped__)


@dataclass(frozen=True)
class Case:
    loc: np.ndarray
    shape: np.ndarray
    df: float
    noncentrality: np.ndarray | None
    region: Box | Polytope | Ellipsoid

    @property
    def law(self):
        if self.df == np.inf and self.noncentrality is None:
            return mvnormal(self.loc, self.shape)
        return mvt(self.loc, self.shape, self.df, noncentrality=self.noncentrality)

    def solve(self, budget=SHORT_BUDGET, **options):
        """A run under the default options, but cut short. Only its reported error is relied on.

        The budget is lowered from inside, because max_evals would keep every rival sampler out of the race.
        """
        if "max_evals" in options:
            budget = _options.DEFAULT_BUDGET
        with warnings.catch_warnings(), default_budget(budget):
            warnings.simplefilter("ignore", AccuracyWarning)
            return self.law.integrate(self.region, **options)

    @property
    def has_dependent_faces(self):
        if isinstance(self.region, Ellipsoid):
            return False
        faces = np.eye(len(self.loc)) if isinstance(self.region, Box) else self.region.A
        spread = faces @ self.shape @ faces.T
        return np.linalg.matrix_rank(spread, 1e-8 * spread.trace()) < len(faces)

    def resolve(self, **options):
        """A run whose error is under its ceiling: a short one if that will do."""
        result = self.solve(**options)
        if not is_under_ceiling(result):
            cap = {"max_evals": 2**22} if "max_evals" in options else {}
            result = self.solve(_options.DEFAULT_BUDGET, **options | cap)
        if not (is_under_ceiling(result) or result.converged) and self.has_dependent_faces:
            reject()  # such faces can cut a sliver that no point meets, and the result has said so
        assert is_under_ceiling(result), result
        return result


def is_under_ceiling(result):
    absolute, relative = CEILINGS[result.method]
    if result.log_value > -np.inf:  # far under the least double, the log's own rounding counts
        relative += 1e-12 * abs(result.log_value)
    return result.error <= absolute and result.rel_error <= relative


@st.composite
def correlations(draw, dim):
    rng = draw(generators)
    kind = draw(st.sampled_from(["dense", "singular", "factor", "chain", "faint"]))
    if kind in ("factor", "chain"):
        rho = draw(st.sampled_from([0.5, 0, 1e-12, 0.999, 1 - 1e-9, 1]))
        steps, signs = np.abs(np.subtract.outer(range(dim), range(dim))), rng.choice([-1.0, 1.0], dim)
        return np.outer(signs, signs) * float(rho) ** (steps if kind == "chain" else steps > 0)
    root = rng.normal(size=(dim, rng.integers(1, max(dim, 2)) if kind == "singular" else dim + 2))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    return np.eye(dim) + 1e-7 * (root @ root.T) if kind == "faint" else root @ root.T


@st.composite
def limits(draw, count):
    rng, move = draw(generators), draw(st.sampled_from([0, 0, 0, 5]))
    lower = move - rng.uniform(-0.3, 2.5, count)
    upper = lower + rng.uniform(1, 5, count)
    for i in range(count):
        corner = draw(st.sampled_from([None, None, "open", "open", "huge", "thin", "zero"]))
        if corner in ("open", "huge"):
            side, sign = (lower, -1) if rng.random() < 0.5 else (upper, 1)
            side[i] = sign * (np.inf if corner == "open" else 1e308)
        elif corner == "thin":
            upper[i] = lower[i] + 1e-4
        elif corner == "zero":
            lower[i], upper[i] = 0, np.inf
    return lower, upper


@st.composite
def cases(draw, kinds=KINDS, dfs=(np.inf, np.inf, np.inf, *FINITE_DF), most=7):
    dim, rng, df = draw(st.integers(1, most)), draw(generators), draw(st.sampled_from(dfs))
    kind = draw(st.sampled_from(kinds))
    if kind == "box":
        region = Box(*draw(limits(dim)))
    elif kind == "polytope":
        lower, upper = draw(limits(draw(st.integers(1, dim + 3))))
        matrix = rng.normal(size=(len(lower), dim))
        if draw(st.booleans()):
            matrix[-1] = -2 * matrix[0]
        region = Polytope(matrix, upper, lower=lower)
    else:
        root = rng.normal(size=(dim, draw(st.integers(1, dim))))
        center = rng.normal(size=dim) * draw(st.sampled_from([0, 1, 8]))
        region = Ellipsoid(root @ root.T, center, draw(st.sampled_from([5, 1e-3, 100])))
    loc = rng.normal(size=dim) * draw(st.sampled_from([0, 0.5]))
    noncentrality = rng.normal(size=dim) if draw(st.integers(0, 3)) == 3 else None
    shape = draw(correlations(dim)) * (4 if kind == "box" else 2 + 1 / dim)
    return Case(loc, shape, df, noncentrality, region)


def _dense(rng, dim):
    root = rng.normal(size=(dim, dim + 2))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    return root @ root.T


def _weak(rng, dim):
    return (_dense(rng, dim) + np.eye(dim)) / 2


def _near_factors(rng, dim):
    loadings = rng.uniform(-0.65, 0.65, (dim, 2))
    return loadings @ loadings.T + np.diag(1 - (loadings**2).sum(axis=1)) + 0.003 * _dense(rng, dim)


def _printed_chain(rng, dim):
    return (rng.uniform(0.7, 0.8) ** np.abs(np.subtract.outer(range(dim), range(dim)))).round(4)


def _smooth(rng, dim):
    sites = rng.random(dim)
    distances = np.abs(np.subtract.outer(sites, sites)) / 0.3
    return (1 + distances) * np.exp(-distances) + 1e-4 * np.eye(dim)


def _box_case(matrix, dim, lower, upper, df=np.inf):
    def make(rng):
        limits = (limit * rng.uniform(0.97, 1.03, dim) for limit in (lower, upper))
        return Case(np.zeros(dim), matrix(rng, dim), df, None, Box(*limits))

    return make


def _crowded_polytope(rng):
    faces = rng.normal(size=(40, 5))
    region = Polytope(faces, 2 * np.linalg.norm(faces, axis=1), lower=np.full(40, -np.inf))
    return Case(np.zeros(5), _dense(rng, 5) + np.eye(5), np.inf, None, region)


# For each sampler and the holonomic recursion, a maker of random problems on which it usually wins.
SUITED_TO = {
    "recursion over sets of sides": _box_case(_dense, 7, -1, 1),
    "separation of variables": _box_case(_weak, 13, -1, 1),
    "common factors": _box_case(_near_factors, 21, -np.inf, 1),
    "look-ahead": _box_case(_dense, 24, -np.inf, -0.1),
    "minimax tilt": _box_case(_near_factors, 21, 40, np.inf, df=0.5),
    "union of the sides": _box_case(_dense, 21, -np.inf, 35),
    "first exit": _box_case(_dense, 13, -2.6, 2.6, df=8),
    "difference from a chain": _box_case(_printed_chain, 21, -np.inf, 1),
    "principal components": _box_case(_smooth, 80, -np.inf, 1),
    "shared excursions": _box_case(_smooth, 80, -np.inf, 4),
    "chords along lattice directions": _crowded_polytope,
}


def larger_cases(kinds=KINDS):
    """Problems of up to 80 dimensions, which between them reach every sampler."""
    made = st.builds(lambda make, rng: make(rng), st.sampled_from(list(SUITED_TO.values())), generators)
    return made.filter(lambda case: type(case.region).__name__.lower() in kinds)


def any_cases(kinds=KINDS):
    return cases(kinds) | larger_cases(kinds)


def allowance(*results):
    """Three times the 99% bounds, so that thousands of honest comparisons all pass."""
    assert all(map(is_under_ceiling, results)), results
    return 3 * sum(result.error for result in results) + 1e-9 * max(result.value for result in results)


def sensitivity(case):
    """The relative effect of a matrix's last bit on its least variance, which no error counts."""
    variances = np.linalg.eigvalsh(case.shape)
    return 1e-16 * variances[-1] / variances[variances > 1e-13 * variances[-1]].min()


def assert_agree(one, other, slack=0):
    slack *= np.clip(-one.log_value, 1, 700)  # a tail magnifies a change in a variance by up to -log P
    assert abs(one.value - other.value) <= allowance(one, other) + slack * one.value + 1e-300, (one, other)
    relative = 3 * (one.rel_error + other.rel_error)
    least, most = sorted((one, other), key=lambda result: result.log_value)
    if one.log_value != other.log_value and not (least.log_value == -np.inf and most.rel_error >= 1):
        size = min(abs(one.log_value), abs(other.log_value))
        assert abs(one.log_value - other.log_value) <= 1.5 * relative + 1e-6 * (1 + size), (one, other)

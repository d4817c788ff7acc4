"""The problems of test_battery.py, and how it puts each question and reads the answer.

To bring a new solver into the battery, name it in a line of `PROBLEMS`, or add a line.
"""

import math
import warnings
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import NamedTuple
from unittest import mock

import numpy as np

from mvdist import AccuracyWarning, Box, Ellipsoid, Polytope, mvt
from mvdist._engine import choose, rounding, running, sparse_draws
from mvdist._engine.table import TABLE
from mvdist._forms.events.form import Events
from mvdist._prepared.rejection import rejection
from mvdist._questions import largest
from mvdist._solvers import scale_mixture, trees
from mvdist._solvers.solver import Solver
from mvdist.covariance import LowRank, Precision
from reference import families
from reference.families import Family, Truth, factors

INF = math.inf
# Second derivatives have no public entry to put the options to. test_holonomic_hessians.py has them.
QUESTIONS = tuple(name for name in choose.QUESTIONS if name != "hessian")
LAWS = {"normal": (INF, 0.0), "t": (9, 0.0), "noncentral": (11, 0.4)}  # df, and the size of the noncentrality
DRAWS = 2000
LOCATIONS = np.array([0, 0.03, -0.05, 0.01])  # of the rows of a batch; fewer than four are never shared out


def is_named(solver, names):
    """By its own name, by its method's, or by both as "method: name"."""
    return not {solver.name, solver.method, f"{solver.method}: {solver.name}"}.isdisjoint(names)


@dataclass(frozen=True, eq=False)
class Problem:
    name: str
    family: Family
    solvers: tuple  # the names of those that it is for
    questions: tuple = QUESTIONS
    laws: tuple = tuple(LAWS)
    method: str | None = None  # what reaches them, if not their own method
    implicit: object = None  # the same matrix, from mvdist.covariance
    rtol: float = 0.02
    direction: object = None  # of the noncentrality and of a batch's locations, if it matters
    sampled: bool = False  # whether a solver that does not sample hands a part to one that does
    poor_tilt: bool = False  # whether to make the tilt look costly, as it is in hundreds of dimensions

    def is_for(self, solver, question, law):
        suits = (Events in solver.forms) != isinstance(self.family.region, Box | Polytope | Ellipsoid)
        return suits and is_named(solver, self.solvers) and question in self.questions and law in self.laws

    @cache  # noqa: B019
    def truth(self, law):
        df, size = LAWS[law]
        return Truth(self.family, df, self.moved(size))

    def moved(self, distances):
        usual = np.sin(1 + np.arange(len(self.family.shape)))
        return np.multiply.outer(distances, usual if self.direction is None else self.direction)


def two_factors(size, lower=-1.5, upper=2.0):
    """A matrix with no exact structure that the solvers know of, and unequal limits."""
    angles, wobble = 0.3 + 0.9 * np.arange(size), 1 + 0.15 * np.sin(3 + np.arange(size) ** 2.0)
    loadings = 0.6 * wobble[:, None] * np.c_[np.cos(angles), np.sin(angles)]
    return factors(loadings, lower * wobble, upper / wobble)


def as_precision(family):
    inverse = np.linalg.inv(family.shape)
    return Precision(np.where(abs(inverse) > 1e-12, inverse, 0))


LOADINGS = np.array([0.7, -0.5, 0.6, 0.3, -0.65, 0.4])
ONE_FACTOR = factors(LOADINGS, [-1, -INF, -2, -INF, -1.5, -3], [2, 1, 1.5, 0.7, INF, 2])
CHAIN = families.chain([0.7, -0.5, 0.6, 0.3, 0.5], [-1, -INF, -2, -INF, -INF, -2], [2, 1, 1.5, 0.7, 2, INF])
BAND = families.band(6, 0.6, -0.5, [-1, -INF, -2, -INF, -1, -2], [2, 1, 1.5, 0.7, 2, INF])
RARE_CHAIN, RARE_BAND = (
    families.chain([0.7, -0.5, 0.6, 0.3, 0.5], 0.5, 3),
    families.band(6, 0.6, -0.5, 0.2, 3),
)
PAIR, THREE = factors([0.7, -0.6], [-1, -INF], [2, 1]), two_factors(3)
ONE_SIDED = two_factors(6, -INF, 1)
POLYGON = families.polygon(np.array([0.4, 1.3, 2.5, 3.9, 5.2]), np.linspace(0.9, 2, 5))
ELLIPSOID = families.ellipsoid([2.2, 2.5, 2.8], [1, 0, 0.5])
# Z₃ = Z₁ + Z₂, and its noncentrality is negative, so X₃ ≥ 3 is never met while X₁ and X₂ are under 1.
EMPTY = Family(np.array([[1.0, 0, 1], [0, 1, 1], [1, 1, 2]]), Box([-INF, -INF, 3], [1, 1, INF]), lambda *_: 0)
FAR_TAIL = families.nearly_singular_tail()
INDEPENDENT = factors(np.zeros(4), [-1, -INF, 0, -2], [2, 1, INF, 1])
SMALL_BLOCKS = families.side_by_side(PAIR, THREE)
LARGE_BLOCK = families.side_by_side(PAIR, two_factors(21, -2.5, 3))
LOW_RANK = LowRank(LOADINGS[:, None], 1 - LOADINGS**2)
COUNT_LIMITS = np.linspace(0.2, 1.1, 6)
DENSE_COUNT = families.count(np.c_[LOADINGS, 0.5 * np.cos(np.arange(6))], COUNT_LIMITS, 3)
TWO_BOXES = families.either(two_factors(4, -2, 0.5), two_factors(4, -0.5, 2), two_factors(4, -0.5, 0.5))

SECOND_TRY, RESAMPLED = "four or five faces, unhurried", "resampled paths"
RECURSIONS = "recursion over sets of sides", "recursion at each scale"
RAYS = "directions", "binning", "crude"
NO_DRAWS = "probability", "gradient", "moments"

PROBLEMS = [
    Problem("three faces", THREE, ("up to three faces", "moments from the gradient", *RAYS)),
    Problem("three faces", THREE, ("quadrature: mixture over the scale",), ("moments",), ("noncentral",)),
    Problem("four faces", two_factors(4, -INF, 1), ("four or five faces", "sum of orthoschemes")),
    Problem("far tail", FAR_TAIL, (SECOND_TRY,), ("probability",), method="auto", rtol=1e-4),
    Problem("far tail", FAR_TAIL, (SECOND_TRY,), ("gradient",), method="auto"),
    Problem("six dense", two_factors(6), ("race of samplers", "Hamiltonian chain")),
    Problem("six one-sided", ONE_SIDED, (*RECURSIONS, "holonomic: moments from the gradient")),
    Problem("six one-sided", ONE_SIDED, ("holonomic: mixture over the scale",)),
    Problem("seven dense", two_factors(7), RECURSIONS, laws=("normal",)),
    Problem("rarely outside", two_factors(7, -3, 3.5), ("race of samplers",), NO_DRAWS, ("normal",)),
    Problem("six and a parallel", families.with_parallel_faces(two_factors(6)), ("lines along the sides",)),
    Problem("three and a parallel", families.with_parallel_faces(THREE), ("sections by the sides",)),
    Problem("independent", INDEPENDENT, ("independent variables",)),
    Problem("small blocks", SMALL_BLOCKS, ("independent blocks", "blocks that share a scale")),
    Problem("a sampled block", LARGE_BLOCK, ("independent blocks",), method="auto", rtol=0.05, sampled=True),
    Problem("one factor", ONE_FACTOR, ("one factor",), poor_tilt=True),
    Problem("chain", CHAIN, ("Markov chain",), poor_tilt=True),
    Problem("chain", CHAIN, ("mixture over the scale",), ("draws",), poor_tilt=True),
    Problem("band", BAND, ("tridiagonal recursion",)),
    Problem("range", families.differences(4, 3.0), ("range of independent variables",), direction=np.ones(4)),
    Problem("polygon", POLYGON, ("polygon", "sections by the sides", "nested rules")),
    Problem("empty", EMPTY, ("empty regions",), laws=("noncentral",), direction=[0, 0, -2.5]),
    Problem("ellipsoid", ELLIPSOID, ("contour", "contour sums", "tilted ellipsoid", *RAYS)),
    Problem("ellipsoid", ELLIPSOID, ("quadrature: mixture over the scale",), ("moments",)),
    Problem("count", families.count(LOADINGS, COUNT_LIMITS, 3), ("counts under one factor",)),
    Problem("dense count", DENSE_COUNT, ("forced conditions", "aimed lines"), rtol=0.05),
    Problem("two boxes", TWO_BOXES, ("disjoint cells",)),
    Problem("half disc", families.half_disc(1.5, [0.3, 0.8]), ("angles in the plane",)),
    Problem("three faces", THREE, ("few contenders",)),
    Problem("one factor", ONE_FACTOR, ("one grid", "each leading part")),
    Problem("six dense", two_factors(6), ("several contenders", "winning lines", "running samplers")),
    Problem("chain", CHAIN, ("running Markov chain",)),
    Problem("low rank", ONE_FACTOR, ("implicit chain or factor",), method="auto", implicit=LOW_RANK),
    Problem("precision", CHAIN, ("implicit chain or factor",), method="auto", implicit=as_precision(CHAIN)),
    Problem("precision", CHAIN, ("sparse rejection",), implicit=as_precision(CHAIN)),
    Problem("rare chain", RARE_CHAIN, ("sparse tree",), implicit=as_precision(RARE_CHAIN)),
    Problem("rare band", RARE_BAND, (RESAMPLED,), implicit=as_precision(RARE_BAND)),
    Problem("precision", CHAIN, ("sparse samplers",), implicit=as_precision(CHAIN), rtol=0.05),
]


class Gap(NamedTuple):
    """Laws under which these solvers never get these questions. The battery checks that they do not."""

    solvers: tuple
    questions: tuple
    laws: tuple
    reason: str


T_LAWS = "t", "noncentral"
GAPS = [
    Gap(("moments from the gradient",), QUESTIONS, ("noncentral",), "the identity is for central laws"),
    Gap(
        ("independent variables", "one factor", "Markov chain"),
        ("moments", "draws"),
        T_LAWS,
        "they serve the nodes of a t's mixture",
    ),
    Gap(("contour sums", "nested rules"), QUESTIONS, T_LAWS, "they serve the nodes of a t's mixture"),
    Gap(("angles in the plane",), QUESTIONS, ("noncentral",), "a line's mass has no closed form"),
    Gap(("independent blocks",), QUESTIONS, T_LAWS, "the blocks of a t share its scale"),
    Gap(("recursion over sets of sides",), QUESTIONS, T_LAWS, "the t has a solver of its own"),
    Gap(
        ("blocks that share a scale", "recursion at each scale", "mixture over the scale"),
        QUESTIONS,
        ("normal",),
        "it has no scale",
    ),
    Gap(
        ("holonomic: mixture over the scale",), QUESTIONS, ("t",), "the gradient gives a central t's moments"
    ),
    Gap(("few contenders", "several contenders"), ("maximum",), T_LAWS, "Stein's identity is the normal's"),
    Gap(("sparse tree",), QUESTIONS, T_LAWS, "a t's envelopes start from its written matrix"),
    Gap(("empty regions",), QUESTIONS, ("normal", "t"), "only a noncentral region can close at some scales"),
    Gap(
        ("implicit chain or factor",), ("moments",), T_LAWS, "only a normal's mean follows from its gradient"
    ),
]
# The second try is for tails so far out that the first gives up, and no t with a truth here has one.
UNTRIED = {(SECOND_TRY, law) for law in T_LAWS}


class Answer(NamedTuple):
    numbers: np.ndarray  # all that was returned, with a row for each row of a batch
    found: dict  # for a single problem, by name: a number, its stated error and its truth
    error: float  # the largest, on a scale that no tolerance is stricter than
    raw: object
    unit: float = 1.0  # an absolute tolerance, over this, is on that scale
    warnings: list = ()
    solvers: list = ()  # those that answered the caller's own forms, in order
    sampled: bool = False  # whether a sampler answered, for the caller or for another solver


@dataclass
class Spy:
    """Stands in for each solver of the table, and notes which of them answer."""

    depth: int = 0
    solvers: list = field(default_factory=list)
    sampled: bool = False
    last: object = None  # the answer of the last of `solvers`

    def watching(self, solver, question):
        def answer(*arguments):
            self.depth += 1
            try:
                result = getattr(solver, question)(*arguments)
            finally:
                self.depth -= 1
            if result is not None:
                self.sampled |= solver.samples
                if not self.depth:
                    self.solvers.append(solver)
                    self.last = result
            return result

        return replace(solver, **{question: answer})

    def ignoring(self, function):
        """For the engine's second runs on a changed problem, which are not the caller's own."""

        def call(*arguments):
            solvers, sampled, last = list(self.solvers), self.sampled, self.last
            function(*arguments)
            self.solvers, self.sampled, self.last = solvers, sampled, last

        return call


SPY = Spy()
WATCHED = {key: [SPY.watching(solver, key[1]) for solver in row] for key, row in TABLE.candidates.items()}


def costly_rejection(slabs):
    tilt = rejection(slabs)
    return tilt._replace(rates=1e-4 * tilt.rates)


@dataclass(frozen=True, eq=False)
class Case:
    """A problem that must reach this solver with this question, under this law."""

    solver: Solver
    question: str
    problem: Problem
    law: str

    def __repr__(self):
        return f"{self.solver.method}: {self.solver.name}-{self.question}-{self.problem.name}-{self.law}"

    @property
    def method(self):
        if self.question == "draws":
            return {"Hamiltonian chain": "chain", RESAMPLED: "auto"}.get(self.solver.name, "exact")
        return self.problem.method or self.solver.method

    @property
    def is_random(self):
        return self.solver.samples or self.problem.sampled or self.question == "draws"

    @cached_property
    def alone(self):
        return self.ask()

    @cached_property
    def batch(self):
        return self.ask(LOCATIONS)

    def ask(self, loc=0.0, **options):
        """At a loose tolerance on one thread, unless the options say otherwise. None leaves an option out."""
        truth, family = self.problem.truth(self.law), self.problem.family
        location = self.problem.moved(loc)
        shape = family.shape if self.problem.implicit is None else self.problem.implicit
        law = mvt(location, shape, truth.df, noncentrality=truth.shift if truth.shift.any() else None)
        usual = {"rng": 0} if self.question == "draws" else {"rtol": self.problem.rtol}
        options = {"method": self.method, "workers": 1} | usual | options
        options = {name: value for name, value in options.items() if value is not None}
        SPY.depth, SPY.solvers, SPY.sampled = 0, [], False
        with ExitStack() as stack:
            stack.enter_context(mock.patch.object(TABLE, "candidates", WATCHED))
            stack.enter_context(mock.patch.object(sparse_draws, "_DENSE", 0))
            second_run = SPY.ignoring(rounding._cover_dropped_variance)
            stack.enter_context(mock.patch.object(rounding, "_cover_dropped_variance", second_run))
            for module in (trees, scale_mixture) if self.problem.poor_tilt else ():
                stack.enter_context(mock.patch.object(module, "rejection", costly_rejection))
            caught = stack.enter_context(warnings.catch_warnings(record=True))
            warnings.simplefilter("always", AccuracyWarning)
            answer = ASK[self.question](law, self.problem, truth, options)
        messages = [str(warning.message) for warning in caught]
        if self.solver.name == RESAMPLED and options["method"] == "auto":
            assert "resampled" in messages.pop()
        return answer._replace(warnings=messages, solvers=SPY.solvers, sampled=SPY.sampled)


def _rows(batch, *arrays):
    return np.concatenate([np.reshape(array, (*batch, -1)) for array in arrays], axis=-1)


def _probability(law, problem, truth, options):
    result, batch = law.integrate(problem.family.region, **options), law.loc.shape[:-1]
    exact = 1 - truth.probability if options.get("complement") else truth.probability
    numbers = _rows(batch, result.value, result.log_value, result.error, result.n_evals)
    found = (
        {"ratio": (result.value / exact, result.error / exact, 1)} if exact else {"0": (result.value, 0, 0)}
    )
    return Answer(numbers, found, np.max(result.rel_error), result, exact)


def _moves(region, truth):
    """For each of `Truth.slopes`, the ways in which the fields of a gradient can move to make it."""
    w = truth.w
    moves = [
        ("location along w", {"mean": w}),
        ("noncentrality along w", {"noncentrality": w}),
        ("shape along w wᵀ", {"cov": np.outer(w, w)}),
        ("df", {"df": 1.0}),
    ]
    if isinstance(region, Ellipsoid):
        return [
            *moves,
            ("location along w", {"center": -w}),
            ("size", {"center": region.center, "level": 2 * region.level}),
            ("size", {"center": region.center, "matrix": -2 * np.diag(region.matrix)}),
        ]
    if isinstance(region, Polytope):
        moves.append(("faces along w vᵀ", {"A": np.outer(region.A @ w, truth.v)}))
    heights, upper = (region.A @ w, region.b) if isinstance(region, Polytope) else (w, region.upper)
    lower, upper = (np.nan_to_num(limit, posinf=0, neginf=0) for limit in (region.lower, upper))
    return [
        *moves,
        ("location along w", {"lower": -heights, "upper": -heights}),
        ("size", {"lower": lower, "upper": upper}),
    ]


def _gradient(law, problem, truth, options):
    region, batch = problem.family.region, law.loc.shape[:-1]
    gradient, exact, factor = law.gradient(region, **options), truth.probability, 1
    if options.get("complement"):
        exact, factor = 1 - exact, -exact / (1 - exact)
    found, fields = {"log P": (gradient.log_value, gradient.error.log_value, math.log(exact))}, ["log_value"]
    for name, move in _moves(region, truth):
        if "cov" in move and problem.implicit is not None:
            continue
        value = sum(np.sum(getattr(gradient, key) * step) for key, step in move.items())
        error = sum(np.sum(getattr(gradient.error, key) * np.abs(step)) for key, step in move.items())
        found[f"{name}, by {' and '.join(move)}"] = value, error, factor * truth.slopes[name]
        fields += move
    numbers = _rows(batch, *(getattr(part, key) for part in (gradient, gradient.error) for key in fields))
    # Every field is judged against at most the largest entry of them all.
    sizes, errors = (
        [np.abs(getattr(part, key)).max() for key in fields[1:]] for part in (gradient, gradient.error)
    )
    error = max(max(errors) / max(sizes), np.max(gradient.error.log_value))
    return Answer(numbers, found, error, gradient, exact)


def _moments(law, problem, truth, options):
    truncated, batch = law.truncate(problem.family.region), law.loc.shape[:-1]
    (mean, variance), v, sizes = truth.moments, truth.v, np.abs(truth.v)
    SPY.solvers, SPY.sampled = [], False  # forget whatever showed that the region is not empty
    if problem.implicit is not None:  # there is only the mean, and its error is used only to warn
        values = truncated.mean(**options)
        error = SPY.last.errors.max()
        found = {"mean": (values @ v, error * sizes @ np.sqrt(np.diag(problem.family.shape)), mean)}
        return Answer(values, found, error, values)
    moments = truncated.moments(**options)
    found = {
        "mean": (moments.mean @ v, moments.mean_error @ sizes, mean),
        "variance": (moments.cov @ v @ v, moments.cov_error @ sizes @ sizes, variance),
    }
    sd = np.sqrt(np.diagonal(moments.cov, axis1=-2, axis2=-1))
    error = max((moments.mean_error / sd).max(), (moments.cov_error / sd[..., None] / sd[..., None, :]).max())
    numbers = _rows(batch, moments.mean, moments.cov, moments.mean_error, moments.cov_error)
    return Answer(numbers, found, error, moments)


def _draws(law, problem, truth, options):
    """The stated error is three standard errors of independent draws, and twice that for others."""
    truncated, (mean, variance) = law.truncate(problem.family.region), truth.moments
    SPY.solvers, SPY.sampled = [], False
    points = truncated.rvs(DRAWS, **options)
    assert problem.family.region.contains(points).all()
    is_exact = options["method"] != "chain" and SPY.solvers[-1].name != RESAMPLED
    along, width = points @ truth.v, (3 if is_exact else 6) / math.sqrt(DRAWS)
    squares = (along - mean) ** 2
    found = {
        "mean": (along.mean(), width * along.std(), mean),
        "variance": (squares.mean(), width * squares.std(), variance),
    }
    return Answer(np.moveaxis(points, 0, -1), found, 0.0, points)


def _bare(ask, module, judge, exact, law, options):
    """For a method that returns values alone. Their errors are read where they are judged for a warning."""
    with mock.patch.object(module, judge, wraps=getattr(module, judge)) as judged:
        values = ask(**options)
    errors = np.concatenate([np.ravel(call.args[0].error) for call in judged.call_args_list])
    exact = np.atleast_1d(1 - exact if options.get("complement") else exact)
    found = dict(enumerate(zip(np.ravel(values), errors, exact, strict=False)))
    numbers = _rows(law.loc.shape[:-1], values, errors)
    return Answer(numbers, found, np.max(errors / np.ravel(values)), values, exact.min())


def _chances(law, problem, truth, options):
    return _bare(law.prob_largest, largest, "chance_misses", truth.largest[0], law, options)


def _maximum(law, problem, truth, options):
    return _bare(law.expected_max, largest, "maximum_misses", truth.largest[1], law, options)


def _running(law, problem, truth, options):
    ask = partial(law.prob_running, problem.family.region.lower, problem.family.region.upper)
    return _bare(ask, running, "misses", truth.running, law, options)


ASK = {name: globals()[f"_{name}"] for name in QUESTIONS}

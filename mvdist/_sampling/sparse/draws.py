"""The solvers that draw within one implicit box: two that are exact where they can be, and resampling."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from mvdist._arrays import Floats
from mvdist._forms.implicit.box import ImplicitBox
from mvdist._kernels.columns import BLOCK
from mvdist._options import Options
from mvdist._parallel import workers
from mvdist._parallel.tasks import Tasks
from mvdist._questions.draws.implicit import Drawer, Paths, PathsQuestion
from mvdist._questions.draws.question import LEAST_CHUNK, new_key
from mvdist._sampling.sparse import sampled
from mvdist._sampling.sparse.proposal import Population, Proposal, Request
from mvdist._sampling.weights import systematic
from mvdist._solvers import implicit, trees
from mvdist._solvers.solver import Solver

_POOL_PER_DRAW, _LEAST_POOL, _POOL_NUMBERS = 2, 2048, 2**25
_TREE_PILOT = 512
_REJECTION_PILOT, _LEAST_ACCEPTED = 128, 6
_NUMBERS_AT_ONCE, _NUMBER_COST = 2**21, 50  # and the nanoseconds for one coordinate of an unlimited draw


def _in_chunks(draw: Drawer, step: int, cost: float, options: Options, question: PathsQuestion) -> Floats:
    """The chunks' sizes and seeds do not depend on the workers. One draw takes `cost` nanoseconds."""
    count, key = question.request.count, new_key(question.rng)
    tasks = Tasks(count, step, lambda run: (len(run), np.random.default_rng([key, run.start])))
    return np.concatenate(workers.run(draw, tasks, options, cost * count))


def _by_rejection(box: ImplicitBox, options: Options, question: PathsQuestion) -> Paths | None:
    """Unless a pilot shows that too few unlimited draws lie in the box."""
    inside, dim = partial(_inside, question.unlimited, box.lower, box.upper), box.operator.dim
    if not len(inside(_REJECTION_PILOT // 8, question.rng)):
        return None
    if (accepted := len(inside(_REJECTION_PILOT, question.rng))) < _LEAST_ACCEPTED:
        return None
    tries, most = _REJECTION_PILOT / accepted, max(1, _NUMBERS_AT_ONCE // dim)
    draw = partial(_until_enough, inside, tries, most)
    return Paths(_in_chunks(draw, min(most, LEAST_CHUNK), tries * _NUMBER_COST * dim, options, question))


def _inside(unlimited: Drawer, lower: Floats, upper: Floats, count: int, rng: np.random.Generator) -> Floats:
    offsets = unlimited(count, rng)
    return offsets[((lower <= offsets) & (offsets <= upper)).all(axis=1)]


def _until_enough(inside: Drawer, tries: float, most: int, count: int, rng: np.random.Generator) -> Floats:
    kept: list[Floats] = []
    while (missing := count - sum(map(len, kept))) > 0:
        kept.append(inside(min(math.ceil(tries * (missing + 2)), most), rng))
    return np.concatenate(kept)[:count]


def _by_a_tree(box: ImplicitBox, options: Options, question: PathsQuestion) -> Paths | None:
    """For a normal chain or factor, unless that would take too long."""
    if box.df < math.inf or not implicit.has_structure(box):
        return None
    slabs, kept, sd = implicit.slabs_of(box, 0)
    cost, request = trees.proposal_cost(slabs), question.request
    if trees.SETUP * cost > request.affordable_setup:
        return None
    pilot = (_resampled(box, _TREE_PILOT, options, question.rng)[0][:, kept] / sd).T
    origin = np.clip(pilot.mean(axis=1), slabs.lower[0], slabs.upper[0])
    tree = trees.TreeSource(slabs, 0, np.arange(len(kept)), origin, pilot - origin[:, None])
    if not cost < tree.rate * max(request.affordable(len(kept), 1), 10 * cost):
        return None
    offsets = np.zeros((request.count, box.operator.dim))
    offsets[:, kept] = (
        _in_chunks(partial(_of_tree, tree), LEAST_CHUNK, cost / tree.rate, options, question) * sd
    )
    return Paths(offsets, is_whole=False)


def _of_tree(tree: trees.TreeSource, count: int, rng: np.random.Generator) -> Floats:
    return np.asarray(tree.draws(count, new_key(rng))[0][0].T + tree.origin)


def _by_resampling(box: ImplicitBox, options: Options, question: PathsQuestion) -> Paths | None:
    if question.request.method == "exact":
        return None
    offsets, effective = _resampled(box, question.request.count, options, question.rng)
    return Paths(offsets, effective=effective)


def _resampled(
    box: ImplicitBox, count: int, options: Options, rng: np.random.Generator
) -> tuple[Floats, float]:
    """(count, d), from a pool of the sampler's weighted paths; and about their effective sample size."""
    proposal = sampled.propose(box, box.df, Request(draws=True), replace(options, n_points=None))
    if proposal is None:
        raise ValueError("the region is too far out for a double, so there are no draws")
    size = max(_POOL_PER_DRAW * count, min(_LEAST_POOL, _POOL_NUMBERS // box.operator.dim))
    # Each island gives one block. They are a whole lattice, which spreads a t's S evenly.
    points, key = proposal.smallest << max(math.ceil(math.log2(size / BLOCK)), 0), new_key(rng)
    tasks = Tasks(points, max(proposal.piece, proposal.smallest), lambda run: (key, run.start, run.stop))
    parts = workers.run(partial(_populations, proposal), tasks, options, proposal.cost * points)
    pool = [population for part in parts for population in part]
    weights = np.concatenate([np.empty(0), *(each.weights for each in pool)])
    if not 0 < weights.sum() < math.inf:
        raise ValueError("the sampler found no draws within the region, whose probability it cannot resolve")
    blocks, lanes = np.divmod(rng.permutation(systematic(weights, count, rng)), BLOCK)
    draws, families = np.empty((count, box.operator.dim)), np.empty(count, np.intp)
    for block, each in enumerate(pool):
        own = blocks == block
        draws[own] = each.values[:, lanes[own]].T
        families[own] = each.families[lanes[own]] * len(pool) + block
    return draws, count**2 / float((np.unique(families, return_counts=True)[1] ** 2).sum())


def _populations(proposal: Proposal, key: int, start: int, stop: int) -> list[Population]:
    return [each.population for each in proposal.points(key, start, stop) if each.population is not None]


SOLVERS = (
    Solver("lattice", "sparse rejection", (ImplicitBox,), samples=True, draws=_by_rejection),
    Solver("lattice", "sparse tree", (ImplicitBox,), samples=True, draws=_by_a_tree),
    Solver("lattice", "resampled paths", (ImplicitBox,), samples=True, draws=_by_resampling),
)

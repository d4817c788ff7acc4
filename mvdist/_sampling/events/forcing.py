"""Importance sampling for a formula of flat faces, by forcing enough of its leaves to hold.

A point walks down the formula. Where all children are needed it forces each in turn, as in separation of
variables. Where one or k are needed it chooses t of them one after another, each by its chance given those
before, and the faces that are left fall freely. If N children then hold, any t of them could have been the
ones chosen, so the weight is divided by N (N - 1) ... (N - t + 1). For a union this is the estimator of Owen,
Maximov and Chertkov (2019). For a count it tilts the law by about N^t, which finds the likely way to k
whether that is a common factor, a cluster or separate failures. A pilot picks t, and may also move the mean.

Range: any matrix, singular too; each forced leaf must have a chance over 1e-295.
Weakness: it does not look ahead, so it is poor where many leaves must hold against their correlation.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from mvdist._arrays import EPSILON, Floats, Indices, where
from mvdist._forms.events import formula
from mvdist._forms.events.form import Geometry
from mvdist._forms.events.formula import Formula, Gate
from mvdist._kernels.columns import BLOCK
from mvdist._kernels.formulas import forcing as kernel
from mvdist._options import Options
from mvdist._prepared.circuits import END_GATE, END_LEAF, FIRST_GATE, FIRST_LEAF, NEED, Circuit, circuit_of
from mvdist._questions.question import Solve
from mvdist._questions.routes import route
from mvdist._sampling.events.proposal import (
    EMPTY,
    Fitted,
    Scales,
    Weighted,
    choose,
    pilot_uniforms,
    scales_of,
    steadied,
)
from mvdist._sampling.weights import effective_size, log_mean
from mvdist._solvers.events import cells

ROUTE = route("lattice", "forced conditions")
MOST_FACES = 4000  # their correlations are held as a matrix
_MOST_TERMS = 2000  # of an expansion into cells, unless the caller listed more than that
_SCALE_SHARES = np.array([0.85, 0.15])  # of the fitted law of S, and of one that stays at the centre
_PILOT, _LAST_PILOT, _ROUNDS = 4 * BLOCK, 16 * BLOCK, 6
_ENOUGH = 25  # effective points, for a pilot to be believed
_DECISIVE = 150  # and for it to need no second look
_FINALISTS, _FINAL_WORK = 4, 4e7  # the proposals that get a second look, and the nanoseconds for each
_COSTLIEST = 3e5  # nanoseconds for a point
# A moved mean can hide a second way into the region. So it is tried only if an effective point takes more
# nanoseconds than this without it, and taken only if it is so many times as quick.
_SLOW, _MOVE_GAIN = 1.2e4, 2.5
_WITNESS_RTOL = 0.01
_LOG_COMMON = math.log(0.5)  # cells that add up to more are common, or overlap too much to be worth choosing
_FORCE_ALL = -1


class _Walks(NamedTuple):
    weighted: Weighted
    values: Floats  # (blocks, m, BLOCK): the faces, in standard units and times S
    log_scales: Floats
    visited: Indices
    cost: float


@dataclass(frozen=True, slots=True)
class Forcing:
    geometry: Geometry
    circuit: Circuit
    corr: Floats
    scales: Scales
    shares: Floats  # of each gate in its parent's choice
    centre: float  # of log S
    steps: Indices  # how many children each gate chooses
    most_uniforms: int = 0  # that a walk can take
    most_visited: int = 1
    direction: Floats | None = None  # a combination of the faces with variance 1
    move: float = 0.0  # of that combination's mean

    @property
    def dimensions(self) -> int:
        return (not self.scales.is_normal) + self.most_uniforms + self.geometry.rank

    @property
    def point_dimensions(self) -> int:
        return self.dimensions + len(self.geometry.span.basis)

    def choosing(self, fraction: float) -> "Forcing":
        """With this fraction of each count's need chosen. With 0 nothing at all is forced."""
        gates, sizes = self.circuit.gates, self.circuit.sizes
        steps = np.ceil(fraction * gates[:, NEED] - 1e-9).astype(np.intp)
        every = gates[:, NEED] == sizes
        every[0] &= fraction == 1 or (len(gates) > 1 and fraction > 0)
        steps[every] = _FORCE_ALL
        uniforms, visited = np.zeros(len(gates), int), np.ones(len(gates), int)
        for number in range(len(gates) - 1, -1, -1):
            _, first_leaf, end_leaf, first, end = gates[number].tolist()
            if every[number]:
                uniforms[number] = end_leaf - first_leaf + uniforms[first:end].sum()
                visited[number] += visited[first:end].sum()
            elif first < end and steps[number]:
                uniforms[number] = 1 + uniforms[first:end].max()
                visited[number] += visited[first:end].max()
            else:
                uniforms[number] = 2 * steps[number]
        return replace(self, steps=steps, most_uniforms=int(uniforms[0]), most_visited=int(visited[0]))

    def walks(self, uniforms: Floats) -> _Walks:
        geometry, centres = self.geometry, np.array([self.centre, self.scales.likely(0)])
        log_scales, log_ratios = np.zeros((2, uniforms.shape[1]))
        if not self.scales.is_normal:
            chosen, rest = choose(_SCALE_SHARES, uniforms[0])
            log_scales, uniforms = self.scales.draw(centres[chosen], rest), uniforms[1:]
            log_ratios = np.logaddexp(
                *self.scales.log_ratios(centres, log_scales) + np.log(_SCALE_SHARES)[:, None]
            )
        means = geometry.shifts
        if self.direction is not None:
            means = means + self.move * np.einsum("ij,j->i", self.corr, self.direction)
        log_weights, counts, values, visited, cost = kernel.draw(
            self.circuit, self.steps, self.shares, self.corr, geometry.span.normals, means, self.most_visited,
            scales_of(log_scales), uniforms,
        )  # fmt: skip
        if self.direction is not None:
            log_ratios = log_ratios + self.move * (self.along(values) - self.move / 2)
        cost += 100 + self.dimensions + 100 * (not self.scales.is_normal)
        return _Walks(Weighted(log_weights - log_ratios, counts), values, log_scales, visited, cost)

    def along(self, values: Floats) -> Floats:
        assert self.direction is not None
        return np.asarray(
            np.einsum("bml,m->bl", values, self.direction).ravel() - self.direction @ self.geometry.shifts
        )

    def weigh(self, uniforms: Floats) -> Weighted:
        return self.walks(uniforms).weighted

    def place(self, uniforms: Floats) -> Weighted:
        geometry, walks = self.geometry, self.walks(uniforms[: self.dimensions])
        normals, faces = geometry.span.normals, walks.values.swapaxes(1, 2).reshape(-1, len(self.corr))
        # The axes are principal, so the columns of the normals are orthogonal.
        white = (faces - geometry.shifts) @ (normals / np.square(normals).sum(axis=0))
        spare = special.ndtri(uniforms[self.dimensions :].T)
        return walks.weighted._replace(points=geometry.lifted(white, scales_of(walks.log_scales), spare))


class _Trial(NamedTuple):
    proposal: Forcing
    log_value: float
    size: float  # the effective points of its pilot
    time: float  # nanoseconds for each of them
    cost: float


def _adapted(proposal: Forcing, learns_shares: bool) -> _Trial:
    """Fit the centre of log S, the move and the gates' shares, each to its mean under a pilot's weights."""
    circuit = proposal.circuit
    need = int(circuit.gates[0, NEED])
    count = _PILOT * (1 + learns_shares * min(len(circuit.gates) // 128, 8))
    learns = learns_shares or proposal.direction is not None or not proposal.scales.is_normal
    for turn in range(_ROUNDS if learns else 0):
        walks = proposal.walks(pilot_uniforms(proposal.dimensions, count, turn))
        log_weights, counts, _ = walks.weighted
        alive = np.sort(counts[log_weights > -np.inf])
        if not len(alive):
            break
        reached = min(need, int(alive[-min(_ENOUGH, len(alive))]))  # on the way to a count that none has met
        shares = steadied(walks.weighted.inside(reached))
        centre, move = float(shares @ walks.log_scales), proposal.move
        if proposal.direction is not None:
            along = proposal.along(walks.values)
            move = max(move + float(shares @ along - along.mean()), 0.0)
        change = abs(move - proposal.move) + abs(centre - proposal.centre) / (proposal.scales.spread or 1) / 2
        proposal = replace(proposal, centre=centre, move=move)
        if learns_shares:
            visits = np.bincount(
                walks.visited.ravel() + 1, shares.repeat(proposal.most_visited), len(circuit.gates) + 1
            )
            proposal = replace(proposal, shares=visits[1:] + proposal.shares * (turn > 0))
        if reached == need and change < 0.3 and (turn >= 2 or not learns_shares):
            break
    return _tried(proposal, 1)


def _tried(proposal: Forcing, batches: int) -> _Trial:
    """A pilot of so many batches, on points that the proposal was not fitted to."""
    need, logs = int(proposal.circuit.gates[0, NEED]), []
    for turn in range(batches):
        walks = proposal.walks(pilot_uniforms(proposal.dimensions, 2 * _PILOT, _ROUNDS + batches + 1 + turn))
        logs.append(walks.weighted.inside(need))
    size = effective_size(log_weights := np.concatenate(logs))
    time = walks.cost * len(log_weights) / max(size - 1, 1e-3)
    return _Trial(proposal, log_mean(log_weights), size, time, walks.cost)


def _finalists(trials: list[_Trial]) -> list[_Trial]:
    """Uneven weights make a short pilot a matter of luck, so the leaders then get a longer one."""
    leaders = sorted(trials, key=lambda trial: trial.time)[:_FINALISTS]
    if leaders[0].size > _DECISIVE or not leaders[0].size:
        return trials
    return [
        _tried(trial.proposal, int(np.clip(_FINAL_WORK / (2 * _PILOT * trial.cost), 2, 16)))
        for trial in trials
        if any(trial is leader for leader in leaders) and trial.size
    ]


def _climb(start: Forcing, fractions: list[float], learns_shares: bool) -> list[_Trial]:
    """Try ever more forcing, until it is clearly past its best."""
    trials: list[_Trial] = []
    for fraction in fractions:
        trials.append(_adapted(start.choosing(fraction), learns_shares and fraction > 0))
        last, best = trials[-1], min(trials, key=lambda trial: trial.time)
        if last.cost > _COSTLIEST or (best.size > _ENOUGH and last.time > 4 * best.time and len(trials) > 2):
            break
        if last.size > 3:
            start = replace(start, centre=last.proposal.centre, move=last.proposal.move)
    return trials


def _best(trials: list[_Trial]) -> _Trial:
    """Of those that are nearly the quickest, the one that forces most: it is least likely to miss a part.

    A proposal that misses much of the mass can have even weights, so one that others clearly exceed is out.
    """
    floor = max(
        trial.log_value - 4 / math.sqrt(trial.size) if trial.size > 5 else -math.inf for trial in trials
    )
    sound = [trial for trial in trials if trial.size and trial.log_value + 3 / math.sqrt(trial.size) >= floor]
    if not sound:
        return trials[-1]
    if max(trial.size for trial in sound) < _ENOUGH / 3:
        return max(sound, key=lambda trial: trial.log_value + 3 * math.log(trial.size))
    sound = [trial for trial in sound if trial.size >= _ENOUGH / 3]
    quickest = min(trial.time for trial in sound)
    return [trial for trial in sound if trial.time <= 1.3 * quickest][-1]


def _rising_direction(circuit: Circuit, corr: Floats) -> Floats | None:
    """One along which no leaf can cease to hold, so that the region has no second part on the other side."""
    signs = (circuit.upper == np.inf).astype(float) - (circuit.lower == -np.inf)
    direction = np.bincount(circuit.faces, signs, len(corr))
    rises = corr @ direction
    if not (signs * rises[circuit.faces] > 0).all():
        return None
    return np.asarray(direction / math.sqrt(direction @ rises))


def _tuned(geometry: Geometry, circuit: Circuit, power: int, shares: Floats | None) -> _Trial:
    normals, scales, gates = geometry.span.normals, Scales(geometry.law.df, power), circuit.gates
    centre = scales.likely(circuit.least_distance(geometry.flat_count))
    known = np.ones(len(gates)) if shares is None else shares
    start = Forcing(
        geometry, circuit, normals @ normals.T, scales, known, centre, np.zeros(len(gates), np.intp)
    )
    choices = gates[:, NEED] < circuit.sizes
    learns_shares = shares is None and bool((choices & (gates[:, FIRST_GATE] < gates[:, END_GATE])).any())
    counted = choices & (gates[:, FIRST_LEAF] < gates[:, END_LEAF]) | (len(gates) == 1)
    most = int(gates[counted, NEED].max(initial=1))
    ladder = sorted({0, most, *(min(round(1.4**rung), most) for rung in range(30))})
    fractions = [steps / most for steps in ladder[shares is not None :]]
    best = _best(trials := _finalists(_climb(start, fractions, learns_shares)))
    if best.time > _SLOW and (direction := _rising_direction(circuit, start.corr)) is not None:
        moved = _climb(replace(start, direction=direction), fractions[1::2] or fractions, learns_shares)
        rival = _best(_finalists(moved) + [trial._replace(time=_MOVE_GAIN * trial.time) for trial in trials])
        best = rival if rival.proposal.direction is not None else best
    return best


def _rounding(circuit: Circuit) -> Floats:
    """For each leaf, the relative error of its width in standard units."""
    sizes = np.minimum(np.abs(circuit.lower), np.abs(circuit.upper))
    return np.asarray(np.fmin(4 * EPSILON * sizes / (circuit.upper - circuit.lower), 1))


def fit(solve: Solve, geometry: Geometry, whole: Formula, options: Options, power: int) -> Fitted:
    """A formula that is a union of few enough cells is sampled as that, which merges the intervals of a face.

    The table then finds each cell's probability. Those guide the choice, and their sum checks the run.
    """
    is_count = isinstance(whole, Gate) and whole.is_count
    # A count of independent faces has no empty cells to be rid of, and one run may serve several k.
    is_free = (
        isinstance(whole, Gate) and is_count and len(whole.children) <= geometry.rank == geometry.flat_count
    )
    most = max(_MOST_TERMS, len(whole.children) if isinstance(whole, Gate) else 0)
    terms = None if is_free else formula.cells(whole, most, False)
    shares, witness = None, None
    if terms is not None:
        rtol = min(_WITNESS_RTOL, options.rtol or _WITNESS_RTOL) if options.explicit else _WITNESS_RTOL
        asked = replace(options.relative(rtol), n_points=None, n_replicates=None, max_evals=None, key=0)
        parts = cells.probabilities(solve, geometry, terms, replace(asked, budget=options.budget / 2))
        if not len(kept := where(~((parts.log_value == -np.inf) & (parts.rel_error == 0)))):
            return EMPTY
        total = cells.total(parts)
        if -np.inf < total.log_value[0] < _LOG_COMMON:
            whole = Gate(1, tuple(formula.of_cell(terms[term]) for term in kept))
            shares = np.append(1, np.exp(parts.log_value[kept] - total.log_value[0]))
            witness = float(total.log_value[0]), float(total.rel_error[0])
    circuit = circuit_of(geometry, whole)
    trial = _tuned(geometry, circuit, power, shares)
    proposal, rounding = trial.proposal, _rounding(circuit)
    if shares is not None:
        rounding = rounding @ shares.repeat(circuit.gates[:, END_LEAF] - circuit.gates[:, FIRST_LEAF])
    pilot = proposal.weigh(pilot_uniforms(proposal.dimensions, _LAST_PILOT, _ROUNDS + 1))
    need = int(circuit.gates[0, NEED])
    return Fitted(
        proposal,
        need,
        pilot,
        ROUTE,
        trial.cost,
        float(np.max(rounding)),
        shared=is_count and witness is None,
        witness=witness,
    )

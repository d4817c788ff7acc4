"""The probability of a formula from a proposal's weighted points."""

import math
from collections import defaultdict
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mvdist._arrays import Floats, Indices
from mvdist._forms.events import formula
from mvdist._forms.events.form import Events, Geometry
from mvdist._forms.events.formula import Formula, Gate
from mvdist._kernels.columns import BLOCK, POWERS
from mvdist._kernels.formulas import uniforms
from mvdist._options import Options
from mvdist._questions.probability import Estimates
from mvdist._sampling.events.proposal import Fit, Fitted, Proposal, pilot_uniforms
from mvdist._sampling.points import generating_vector
from mvdist._sampling.replicates import Jobs, Run, Sampler, quantile
from mvdist._sampling.weights import effective_size, log_mean
from mvdist._solvers.events.counts import counts_among

_GRID_BIAS = 1e-8  # the lattice's coordinates have 32 bits
_STILL_SERVES = 0.4  # of the effective points that a proposal has for its own k
_WHOLE_BUDGETS = 3  # for all the runs of a batch of k
_HEAVIEST = 1e30  # over the pilot's mean; a weight's eighth power must not overflow


class _Group(NamedTuple):
    """Rows that share their points."""

    fitted: Fitted
    flipped: bool  # whether it samples the complement, which is the rarer
    rows: list[int]
    needs: list[int]


def plain_points(geometry: Geometry, count: int) -> Floats:
    """(count, d), from the law itself, and always the same."""
    df, width = geometry.law.df, len(geometry.span.basis)
    levels = pilot_uniforms(1 + width, count, 0)
    squares = np.ones(count) if df == math.inf else special.gammaincinv(df / 2, levels[0]) / (df / 2)
    spare = special.ndtri(levels[1:].T)
    return geometry.lifted(spare @ geometry.span.basis, np.sqrt(squares.clip(1e-200)), spare)


def _groups(fit: Fit, geometry: Geometry, formulas: list[Formula], options: Options) -> list[_Group]:
    """Each k is tried on the proposal of the k before it, and gets its own once that serves it poorly."""
    values = geometry.values(plain_points(geometry, 2 * BLOCK))
    likely = [formula.holds(whole, values).mean() > 0.5 for whole in formulas]
    rarer = [formula.negated(whole) if flip else whole for whole, flip in zip(formulas, likely, strict=True)]
    counts = list(counts_among(rarer).values())
    counted = {row for rows in counts for row in rows}
    groups: list[_Group] = []
    for rows in counts + [[row] for row in range(len(formulas)) if row not in counted]:
        needs = {row: whole.need if isinstance(whole := rarer[row], Gate) else 1 for row in rows}
        last = None
        for row in sorted(rows, key=needs.__getitem__):
            if last is not None and last.flipped == likely[row] and _serves(last.fitted, needs[row]):
                last.rows.append(row)
                last.needs.append(needs[row])
            else:
                fitted = fit(geometry, rarer[row], options, 0)
                groups.append(last := _Group(fitted, bool(likely[row]), [row], [fitted.need]))
    return groups


def _serves(fitted: Fitted, need: int) -> bool:
    if not fitted.shared:
        return False
    own, other = (effective_size(fitted.pilot.inside(k)) for k in (fitted.need, need))
    return need == fitted.need or other >= max(_STILL_SERVES * own, min(own, 100), 1)


def power_sums(weights: Floats) -> Floats:
    """(..., POWERS), over the last axis."""
    sums = []
    for _ in range(POWERS):
        sums.append(weights.sum(axis=-1))
        weights = np.square(weights * (weights > 1e-150))
    return np.stack(sums, axis=-1)


def scaled(log_weights: Floats, log_scale: Floats | float) -> Floats:
    return np.asarray(np.minimum(np.exp(log_weights - log_scale), _HEAVIEST))


def _sums(proposal: Proposal, needs: Indices, log_scales: Floats, jobs: Jobs) -> Floats:
    """The POWERS of the weights, and then the weights times the counts. Rows with the same job share it."""
    sums, alike = np.empty((len(jobs), POWERS + 1)), defaultdict(list)
    for number, (_, *points) in enumerate(jobs.tolist()):
        alike[tuple(points)].append(number)
    with np.errstate(all="ignore"):
        for (key, start, stop), numbers in alike.items():
            weighted = proposal.weigh(
                uniforms.lattice(generating_vector(proposal.dimensions), key, start, stop)
            )
            rows, counts = jobs[numbers, :1], weighted.counts[: stop - start]
            weights = scaled(weighted.log_weights[: stop - start], log_scales[rows]) * (counts >= needs[rows])
            sums[numbers, :POWERS] = power_sums(weights)
            sums[numbers, POWERS] = (weights * counts).sum(axis=1)
    return sums


def sampler_of(fitted: Fitted, needs: list[int]) -> Sampler:
    """Its unit is the pilot's mean. If the pilot met nothing, a point may be worth anything up to 1."""
    assert fitted.proposal is not None
    pilots = [fitted.pilot.inside(need) for need in needs]
    log_scales = np.nan_to_num([log_mean(pilot) for pilot in pilots], neginf=0.0)
    features = scaled(np.array([max(pilot.max(), fitted.log_hidden) for pilot in pilots]), log_scales)
    return Sampler(
        fitted.route,
        len(needs),
        partial(_sums, fitted.proposal, np.array(needs), log_scales),
        fitted.cost,
        log_scales,
        _GRID_BIAS + fitted.rounding - 1e-14 * log_scales,
        feature=np.maximum(features, 1),
        rate=0.6,
        width=POWERS + 1,
        heavy=True,
        bounded=fitted.bounded and not (pilots[0] > -np.inf).any(),
        first_points=2 * BLOCK,
        least_piece=8 * BLOCK,
    )


def _cover_witness(run: Run, witness: tuple[float, float], estimates: Estimates) -> None:
    """A run has missed a part if its sum of the cells is further from the table's than both errors allow."""
    log_scale = float(np.ravel(run.sampler.log_scale)[0])
    sums, known = run.rule.totals[0, :, POWERS] / run.points[0], float(np.exp(witness[0] - log_scale))
    noise = quantile(len(sums)) * sums.std(ddof=1) / math.sqrt(len(sums)) if len(sums) > 1 else math.inf
    if (gap := abs(sums.mean() - known)) > 1.5 * noise + known * witness[1]:
        log_error = np.log(gap + known * witness[1]) + log_scale
        estimates.error = np.minimum(estimates.error + np.exp(log_error), 1)
        estimates.rel_error += np.exp(log_error - estimates.log_value)


def integrate(fit: Fit, events: Events, options: Options, question: Any) -> Estimates:
    estimates = Estimates.empty(len(events))
    groups = _groups(fit, events.geometry, events.asked(options.complement), options)
    each = replace(options, budget=options.budget * min(_WHOLE_BUDGETS / len(groups), 1))
    for fitted, flipped, rows, needs in groups:
        if fitted.proposal is None:
            estimates.put(np.array(rows), Estimates.known("quadrature", np.array([float(flipped)])))
            continue
        places = None if events.places is None else events.places[rows]
        run = Run(replace(sampler_of(fitted, needs), flipped=flipped), each, places)
        answers = run.finish()
        if fitted.witness is not None:
            _cover_witness(run, fitted.witness, answers)
        estimates.put(np.array(rows), answers)
    return estimates

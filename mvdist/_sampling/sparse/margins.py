"""Each coordinate's mean, variance or distribution function within one implicit box, from one run.

Given all else that was drawn, a coordinate is normal within its limits, and that law replaces its draw.
"""

import math
from functools import partial

import numpy as np
from scipy import special

from mvdist._arrays import Floats, Mask
from mvdist._forms.implicit.box import ImplicitBox
from mvdist._kernels.columns import MEAN
from mvdist._kernels.truncated import intervals
from mvdist._options import Options
from mvdist._questions.moments.implicit import PATIENCE, Margin, MarginQuestion
from mvdist._questions.moments.question import AIM
from mvdist._sampling.ratios import soundly
from mvdist._sampling.sparse.means import Aim, Means, means
from mvdist._sampling.sparse.proposal import Population, Proposal, Request
from mvdist._sampling.sparse.scale import REACH

_FEW_SOLVES = 10_000  # a solve for each of so many variables is still quicker than sampling their variances


def answer(box: ImplicitBox, options: Options, question: MarginQuestion) -> Margin:
    open_below, open_above = np.isinf(box.lower), np.isinf(box.upper)
    power = box.df + np.count_nonzero(~open_below & ~open_above)  # the density of log S falls like S to this
    order = {"cdf": 0, "mean": 1, "var": 2}[question.kind]
    if order == 1 and power <= 1:
        return Margin(np.where(open_above, np.inf, 0) - np.where(open_below, np.inf, 0), np.zeros(1))
    if order == 2 and power <= 2 and (open_below | open_above).all():
        return Margin(np.full(box.lower.shape, np.inf if power > 1 else np.nan), np.zeros(1))
    if (open_below & open_above).all() and box.shift is None:
        if order == 1:
            return Margin(np.zeros(box.lower.shape), np.zeros(1))
        operator = box.operator
        if operator.is_normalised and (operator.knows_variances or operator.width <= _FEW_SOLVES):
            return _unlimited(box, question)
    if question.points is not None:
        request = Request(statistic=partial(_below, box, question.points), statistics=len(question.points))
    else:
        request = Request((MEAN,), statistic=partial(_square, box), statistics=order - 1, power=order)
    exists = (power > order) | ~(open_below | open_above)

    def read(sampled: Means) -> tuple[Floats, Floats]:
        """The values, and their errors on the scale of the tolerance."""
        if question.points is not None:
            is_settled = (question.points <= box.lower) | (question.points >= box.upper)
            values = np.where(is_settled, question.points >= box.upper, sampled.values.clip(0, 1))
            return values, np.where(is_settled | np.isnan(values), 0, sampled.errors)
        if order == 1:
            return sampled.values, sampled.errors / sampled.sd
        offsets, errors = (sampled.values[:1] - sampled.origin) / sampled.sd, sampled.errors[:1] / sampled.sd
        shares = np.maximum(sampled.values[1:] - offsets**2, 1e-300)
        errors = (sampled.errors[1:] + 2 * np.abs(offsets) * errors) / shares
        return np.where(exists, shares * sampled.sd**2, np.inf), np.where(exists, errors, 0)

    tolerance = max(options.atol, options.rtol)
    aim = Aim() if options.explicit or tolerance <= AIM else Aim(AIM / tolerance, PATIENCE * options.budget)
    sampled = means(
        box, request, soundly(options), lambda latest: np.divide(read(latest)[1].max(), tolerance), aim
    )
    values, errors = read(sampled)
    # What lies under the least S that is drawn
    missed = 0 if box.is_cone(0) or power <= order else math.exp(-REACH * (power - order))
    error = errors.max() + missed * (float(np.abs(values / sampled.sd).max()) if order == 1 else 1)
    return Margin(
        values.reshape(1, -1), np.array([error if sampled.estimates.rel_error[0] != np.inf else np.inf])
    )


def _unlimited(box: ImplicitBox, question: MarginQuestion) -> Margin:
    """With no limits, as in kriging from exact values, each coordinate is normal or t."""
    variances = box.operator.variances
    if question.points is None:
        values = variances / (1 - 2 / box.df)
    else:
        values = np.asarray(special.stdtr(box.df, question.points / np.sqrt(variances)), float)
    return Margin(values.reshape(1, -1), np.zeros(1))


def _given_the_rest(
    box: ImplicitBox, proposal: Proposal, population: Population, chosen: Mask, points: Floats | None = None
) -> Floats:
    """(3, chosen, lanes): the log mass of these coordinates' intervals, and the mean and variance within.

    The mean is from the proposal's origin. Any `points` stand for the upper limits.
    """
    sd, origin = proposal.given_sd[chosen, None] / population.s, proposal.origin[chosen, None]
    lower, upper, width = (limit[0, chosen, None] for limit in (box.lower, box.upper, box.width))
    if points is not None:
        upper, width = points[chosen, None], points[chosen, None] - lower
    cuts = lower - origin, upper - origin, width, population.centres[chosen] - origin
    log_mass, mean, variance, _ = intervals.moments(*((each / sd).ravel() for each in cuts)).reshape(
        4, *sd.shape
    )
    return np.array([log_mass, mean * sd, variance * sd**2])


def _square(box: ImplicitBox, proposal: Proposal, population: Population) -> Floats:
    """Of the distance from the proposal's origin, in its standard deviations."""
    weights, s, _, centres, _, is_normal, _ = population
    limited = np.asarray(proposal.finite.any(axis=0) & is_normal)
    sums = (centres - proposal.origin[:, None]) ** 2 @ weights
    sums += is_normal * proposal.given_sd**2 * (weights @ s**-2)
    _, mean, variance = _given_the_rest(box, proposal, population, limited)
    sums[limited] = (mean**2 + variance) @ weights
    return np.asarray(sums[None] / proposal.sd**2)


def _below(box: ImplicitBox, points: Floats, proposal: Proposal, population: Population) -> Floats:
    """It means nothing for a point that is not strictly within its coordinate's limits."""
    weights, s, values, centres, _, is_normal, stray = population
    free, sums = ~proposal.finite.any(axis=0), np.empty(points.shape)
    sd, whole = proposal.sd[free], free & is_normal
    for own, point in zip(sums, points, strict=True):
        own[:] = np.where(np.isnan(point), np.nan, (values <= point[:, None]) @ weights)
        cut = ~free & is_normal & (box.lower[0] < point) & (point < box.upper[0])
        part, total = (_given_the_rest(box, proposal, population, cut, upper)[0] for upper in (point, None))
        own[cut] = np.exp(np.fmin(part - total, 0)) @ weights
        own[whole] = (
            special.ndtr((point[:, None] - centres)[whole] * s / proposal.given_sd[whole, None]) @ weights
        )
        # Where the centres are known to have strayed, the first-order effect of that is taken out.
        scores = (point - proposal.origin)[free] / sd
        own[free] += np.exp(-(scores**2) / 2) / (math.sqrt(2 * math.pi) * sd) * stray
    return sums

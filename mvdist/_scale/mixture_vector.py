"""Many probabilities of a t at once, as means over its scale on nodes that they share.

It is the trapezoid rule in t, where log s = t - exp(knee) (exp(-t) - 1). As in mixture.py, that shortens the
long left tail of log S. The entries peak at different scales, so the nodes reach as far as the density of S
could matter to the smallest, and their step is halved until all settle.
"""

import math
from collections.abc import Callable

import numpy as np

from mvdist._arrays import EPSILON, Floats
from mvdist._kernels.math import log_scale

FEWEST_NODES = 60  # two coarser grids could agree by chance
_UNDERFLOW = 690.0


def nodes(t: Floats, df: float, knee: float) -> tuple[Floats, Floats]:
    """Return S at these values of t, and the log of the density of t. Under exp(knee), S hardly matters."""
    bend = math.exp(knee) * np.expm1(np.minimum(-t, _UNDERFLOW))
    log_s = t - bend
    return np.exp(log_s), log_scale.log_density(log_s, df) + np.log1p(math.exp(knee) + bend)


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def over_scale(
    at_scale: Callable[[float, float], Floats],
    df: float,
    farthest: float,
    rtol: float,
    depth: float = _UNDERFLOW,
    most_nodes: float = math.inf,
) -> Floats:
    """Return rows of logs: the probabilities, their absolute errors, and any more that are to be averaged.

    `at_scale(s, log_density)` gives the same given S = s, and may take less care where the density is small.
    Well under 1 / `farthest`, S changes the probabilities slowly. Amounts under exp(-depth) are neglected.
    """
    knee, step = -3 - math.log(max(farthest, 1)), 1 / math.sqrt(df + 4)
    least_scale = 1e-40 * math.exp(knee)  # under which nothing changes

    def log_density(t: float) -> float:
        return float(nodes(np.array(t), df, knee)[1])

    def term(t: float) -> Floats:
        s, log_weight = map(float, nodes(np.array(t), df, knee))
        return at_scale(max(s, least_scale, 1e-300), log_weight) + log_weight

    total, ends = term(0), []
    for direction in -1, 1:
        node = direction
        while abs(node) < most_nodes / 4:
            negligible = max(math.log(0.01 * rtol) + np.logaddexp(*total[:2]).min(), -depth)
            if log_density(node * step) <= min(negligible, log_density((node - direction) * step)):
                break
            total = np.logaddexp(total, term(node * step))
            node += direction
        ends.append(node * step)
    # A bound on the mass that was left out
    beyond = np.logaddexp(log_density(ends[0]), log_density(ends[1])) + math.log(2 * step / min(df, 1))
    intervals = round((ends[1] - ends[0]) / step)
    while True:
        coarse = math.log(step) + total[0]
        for interval in range(intervals):
            total = np.logaddexp(total, term(ends[0] + (interval + 0.5) * step))
        step, intervals = step / 2, 2 * intervals
        values, errors, *others = math.log(step) + total
        change = np.where(coarse == values, -np.inf, values + np.log(np.abs(np.expm1(coarse - values))))
        slack = np.logaddexp(errors, -depth)
        allowed = np.logaddexp(
            values + np.log(0.5 * rtol + 64 * EPSILON * np.abs(values).clip(0, depth)), slack
        )
        if 2 * intervals > most_nodes or (intervals >= FEWEST_NODES and not (change > allowed).any()):
            # Two grids that both step over a peak can agree in absolute terms.
            change[change > np.logaddexp(values + math.log(0.1), slack)] = 0
            return np.array([values, np.logaddexp(np.logaddexp(errors, change), beyond), *others])

"""The moments of a flat problem in the caller's coordinates, and the rows in which they fall short."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from mvdist._arrays import Floats
from mvdist._forms.events.form import Events
from mvdist._forms.problem import Problem
from mvdist._kernels.math.log_scale import STIRLING_FROM, exp_rest, stirling_rest
from mvdist._options import Options
from mvdist._questions.misses import Miss, advice
from mvdist._questions.moments import tails
from mvdist._questions.moments.events import EVENT_MOMENTS
from mvdist._questions.moments.lifted import LiftedMoments, lifted
from mvdist._questions.moments.question import POOR, MomentsQuestion, tolerance_of
from mvdist._questions.moments.stats import Stats
from mvdist._questions.moments.tails import Tails
from mvdist._questions.question import Solve
from mvdist._questions.truncation.pieces import Piece, pieces, rank_of


def of_problem(solve: Solve, problem: Problem[Any], options: Options) -> LiftedMoments:
    moments = LiftedMoments.missing(len(problem), problem.law.dim)
    for piece in pieces(problem):
        form: object = piece.form
        answer = (
            solve(form, options, EVENT_MOMENTS)
            if isinstance(form, Events)
            else _of_piece(solve, piece, options)
        )
        moments.put(piece.rows, answer)
    return moments


def _of_piece(solve: Solve, piece: Piece, options: Options) -> LiftedMoments:
    form, df, count = piece.form, piece.law.df, len(piece.rows)
    if form is None:
        power = np.full(count, df)
        unbounded = Tails(power, np.zeros((count, 0), bool), power, power)
        return lifted(piece, _unconstrained(count, df), unbounded)
    heavy = None if df == math.inf else tails.tails(form)._replace(scale=rank_of(form) < piece.law.dim)
    return lifted(piece, solve(form, options, MomentsQuestion(heavy)), heavy)


def _unconstrained(count: int, df: float) -> Stats:
    """Return the moments of 1 / S alone, with placeholders for any that do not exist."""
    size = int(df < math.inf)
    mean, variance = _of_inverse_scale(df) if 1 < df < math.inf else (0.0, 1.0)
    moments = np.zeros(count), np.full((count, size), mean), np.full((count, size, size), variance)
    return Stats.of(np.zeros((count, 0), np.intp), np.zeros((count, 0)), *moments)


def _of_inverse_scale(df: float) -> tuple[float, float]:
    """Return the mean of 1 / S for df > 1, and its variance, or 1 if it has none."""
    half = df / 2
    if half - 0.5 < STIRLING_FROM:
        mean = math.sqrt(half) / float(special.poch(half - 0.5, 0.5))
        return mean, 1 / (1 - 2 / df) - mean**2 if df > 2 else 1.0
    # The variance is about 1 / (2 df), so the log of the mean must keep its digits near 0.
    step, (below, at) = math.log1p(-1 / df), stirling_rest(np.array([half - 0.5, half]))
    log_mean = float(below - at - step - half * exp_rest(np.array(step)))
    return math.exp(log_mean), -math.expm1(2 * log_mean + math.log1p(-2 / df)) / (1 - 2 / df)


def misses(errors: Floats, options: Options, poor_error: float = POOR) -> Iterator[Miss]:
    """Describe the rows that fell short, from each one's largest error in standard deviations."""
    limit = (
        np.finfo(float).max if options.fixed else tolerance_of(options) if options.explicit else poor_error
    )
    if poor := int((errors > limit).sum()):
        verdict = f"missed the tolerance of {limit:g}" if options.explicit else "may be poor"
        worst = float(np.nanmax(errors))
        cure = advice(options, worst, sampled=options.method != "quadrature")
        reached = f"the largest error is {worst:.1e} standard deviations. {cure}"
        yield Miss("moments", poor, worst, f"in {{which}} the moments {verdict}: {reached}")

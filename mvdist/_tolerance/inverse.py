"""The content or the sample size at which the factor takes a given value."""

import math
from collections.abc import Callable

from scipy import special

from mvdist._tolerance.design import LEAST_TAIL, MAX_N


def content(
    needed: Callable[[float], float], factor: float, guess: float, least: float, precision: float
) -> float:
    """Where the factor `needed` for a content, which grows with it, equals `factor`."""
    from scipy.optimize import brentq

    def share(score: float) -> float:
        return max(float(special.ndtr(score)), least)

    def gap(score: float) -> float:
        return math.log(needed(share(score))) - math.log(factor)

    low, high = float(special.ndtri(least)), -float(special.ndtri(LEAST_TAIL))
    near = min(max(float(special.ndtri(guess)), low), high)
    step = math.copysign(0.5, -gap(near))
    while gap(far := min(max(near + step, low), high)) * gap(near) > 0:
        if far == near:
            fault = (
                f"large: its content is over 1 - {LEAST_TAIL}"
                if step > 0
                else f"small: its content is under {least}"
            )
            raise ValueError(f"factor = {factor:g} is too {fault}")
        near, step = far, 2 * step
    return share(brentq(gap, near, far, xtol=precision))


def sample_size(needed: Callable[[int], float], factor: float, least: int) -> int:
    """The least n for which the factor `needed` is at most `factor`."""
    enough = factor * (1 + 1e-12)
    low, high = least - 1, least
    while (last := needed(high)) > enough:
        if high == MAX_N:
            raise ValueError(
                f"no sample size up to {MAX_N:,} is enough for factor = {factor:g}: "
                f"even that needs a factor of {last:.6g}"
            )
        low, high = high, min(2 * high, MAX_N)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if needed(middle) > enough else (low, middle)
    return high

"""Proving that slabs have no interior."""

import numpy as np

from mvdist._arrays import EPSILON
from mvdist._forms.slabs import Slabs
from mvdist._kernels.interrupt import detached


def is_flat(slabs: Slabs, row: int) -> bool:
    """Whether the region is empty or flat, to rounding.

    The proof is Farkas's: weights y ≥ 0 under which the sides' normals cancel, while their limits add up
    to nothing positive. A noncentral t's shifts must add up to nothing negative, or a small S would open the
    region. A linear program only proposes the weights, which are then polished and checked here.
    """
    from scipy.optimize import linprog

    normals = slabs.faces.normals[slabs.which[row]]
    sides, limits = np.concatenate([normals, -normals]), np.concatenate([slabs.upper[row], -slabs.lower[row]])
    shift = np.zeros(len(normals)) if slabs.shift is None else slabs.shift[row]
    sides, shifts, limits = (part[limits < np.inf] for part in (sides, np.append(shift, -shift), limits))
    limits = limits / max(np.abs(limits[limits < 0]).max(initial=0.0) or np.abs(limits).max(), 1e-300)
    limits = np.minimum(limits, 1e300)  # one that overflowed would make any sum look like rounding
    balance = np.vstack([sides.T, np.ones(len(sides))])
    target = np.eye(len(balance))[-1]
    shifts = shifts / max(np.abs(shifts).max(), 1e-300)
    program = detached(
        lambda: linprog(np.minimum(limits, 1e9), -shifts[None], [0], balance, target, method="highs-ds"),
        1e4 * balance.size,
    )
    if program.x is None:
        return False
    chosen = program.x > 1e-13
    weights = program.x[chosen]
    weights += np.linalg.lstsq(balance[:, chosen], target - balance[:, chosen] @ weights)[0]
    rounding = 32 * EPSILON * np.sqrt(len(balance))
    cancels = np.abs(balance[:, chosen] @ weights - target).max() <= rounding and weights.min() >= -rounding
    cancels &= weights @ shifts[chosen] >= -1e-10 * (weights @ np.abs(shifts[chosen]))
    return bool(cancels and weights @ limits[chosen] <= rounding * (weights @ np.abs(limits[chosen])))

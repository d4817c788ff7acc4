"""Gibbs sweeps over a block of the particle filter's paths, for the slopes by the limits and the means.

They leave the weights valid, so how well they mix affects only the error.

Within the box, the mean of Q Z equals the slope by the location. What a block makes of that difference is
noise, and under the Gaussian sites it tells how far the block strayed. Taking that out matters most for a sum
of slopes over many sites, such as the derivative by a field's mean.
"""

from typing import Any

import numpy as np

from mvdist._arrays import Floats, Indices
from mvdist._kernels.columns import AT_BOTH, AT_LOWER, AT_SHIFT, AT_UPPER, BLOCK, LOWER, MEAN, UPPER, WIDTH
from mvdist._kernels.sparse import particles
from mvdist._sampling.sparse import sites
from mvdist._sampling.sparse.sites import Fit
from mvdist._sampling.sparse.steps import DOUBLE_COST, ENTRY_COST, Steps, kernel_rows
from mvdist._sampling.sparse.twisted_field import TwistedField

_LINEAR = 3  # the column of a table of steps
_CARRIED_COST = 3  # nanoseconds
_SOFT = 0.3  # a limit is soft if its variable keeps this share of its cavity's variance given all the others


class Sweeps:
    """The arrays are in the factor's order."""

    def __init__(self, fit: Fit[Any], twist: TwistedField, steps: Steps, dtype: type, island: int) -> None:
        self.twist, self.step_units, self.slots = twist, steps.units, len(steps.units) + steps.ties.sums
        (links, self.units, ties), slots = twist.links(steps.units), np.arange(self.slots, dtype=np.intc)
        self.link_rows = kernel_rows([links], dtype, slots, ties)[0]
        self.path_rows = kernel_rows(steps.matrices, dtype, slots, steps.ties)
        self.links = links._replace(values=links.values.astype(dtype))
        lower, upper = np.isfinite(fit.bounds[:, [LOWER, UPPER]]).T
        # Row j has how far its step moves each dependent variable.
        self.carried = ties.matrices[0].array().T[:, : ties.dependent] if ties.dependent else None
        # A variable is normal within its limits given the rest, unless it is dependent or carries limits.
        self.is_normal = np.arange(len(lower)) >= ties.dependent
        if self.carried is not None:
            self.is_normal &= abs(self.carried) @ (lower | upper)[: ties.dependent] == 0
        between = (fit.cuts().limit / fit.s - fit.bounds[:, LOWER]) / fit.bounds[:, WIDTH]
        self.upper_share = np.where(lower & upper, np.clip(between, 0, 1), upper)
        # Noise softens the limits, so that one sweep settles them and their slopes are steady.
        self.is_soft = (
            not (lower | upper).any() or np.median((self.units**2 / fit.cavity)[lower | upper]) > _SOFT
        )
        self.count = 1 if self.is_soft else max(4, island // BLOCK)
        self.cost = 1.5 * self.count * (5 * len(slots) + ENTRY_COST * len(links.rows))
        self.cost += 0 if self.carried is None else 1.5 * self.count * _CARRIED_COST * self.carried.nnz
        self.cost *= 1 if dtype is np.float32 else DOUBLE_COST

    def run(
        self,
        table: Floats,
        paths: tuple[Any, ...],
        weights: Floats,
        rng: np.random.Generator,
        are_related: bool,
    ) -> tuple[Floats, Floats]:
        """The swept draws in `units`, and the sums of their edges at S = 1, from the table's origin."""
        draws = particles.paths(*self.path_rows, self.slots, table, *paths)[0][: len(table)]
        ratio = self.step_units / self.units
        draws *= ratio[:, None].astype(draws.dtype)
        own = table * np.column_stack([ratio, ratio, ratio, 1 / ratio, ratio])
        own[:, _LINEAR] = self._along_steps(own[:, _LINEAR])
        keys = rng.integers(2**63, size=2).tolist()
        # If a variable kept its lattice's component, the product of two of its draws would not average out.
        vectors = rng.integers(2**32, size=(2, len(table) + self.count), dtype=np.uint32) | np.uint32(1)
        if are_related:  # the paths share their beginnings
            particles.gibbs(self.link_rows, draws, own, vectors[0], keys[0], weights, self.count // 2)
        sums = particles.gibbs(self.link_rows, draws, own, vectors[1], keys[1], weights, self.count)
        edges = sites.unscaled(sums / self.count, self.units)
        linear = weights.sum() * table[:, _LINEAR] / self.step_units
        stray = self.twist.solve(edges[AT_BOTH] + linear + self.twist.precision_times(edges[MEAN]))
        excess = self.twist.precisions * stray
        edges[[AT_BOTH, AT_SHIFT]] -= excess
        edges[[AT_LOWER, AT_UPPER]] -= excess * [1 - self.upper_share, self.upper_share]
        edges[MEAN] = self.twist.on_support(edges[MEAN] - stray * self.is_soft)
        return draws, edges

    def _along_steps(self, linear: Floats) -> Floats:
        return linear if self.carried is None else linear + self.carried @ linear[: self.carried.shape[1]]

    def centres(self, draws: Floats, table: Floats, chosen: Indices) -> Floats:
        """The means of some variables given all the others, before their own limits, in `units`.

        One that is not normal given those has its draw instead.
        """
        linear = self._along_steps(table[:, _LINEAR] / self.step_units * self.units)[chosen]
        centres = self.links.array()[:, chosen].T @ draws - linear[:, None]
        return np.where(self.is_normal[chosen, None], centres, draws[chosen])

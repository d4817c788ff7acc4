"""The derivative of a field's log probability by a parameter, along the particle filter's own paths.

A path's weight is a smooth function of its uniforms and of the law, and P is its integral over the uniforms.
So the derivative of log P is the mean, over weighted paths, of that of their log weights. Under Fisher's
identity each site would add noise of order 1. Here it adds only what its Gaussian site misses.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from mvdist._arrays import Floats
from mvdist._kernels.columns import LOWER, SHIFT, UPPER
from mvdist._kernels.sparse import particles
from mvdist._sampling.sparse.sites import Fit
from mvdist._sampling.sparse.steps import Steps, kernel_rows
from mvdist._sampling.sparse.twisted_field import Ties, TwistedField


class Neighbour:
    """A nearly equal field and box, under the same sites. The arrays are in the factor's order."""

    def __init__(self, twist: TwistedField, bounds: Floats, fit: Fit[Any], centre: Steps) -> None:
        field, steps = twist.field, Steps(twist, bounds)
        is_alike = [each.rows.tobytes() for each in steps.matrices] == [
            each.rows.tobytes() for each in centre.matrices
        ]
        slot = (centre if is_alike and not steps.ties.dependent else steps).slot
        self.table, self.slots = steps.table, int(slot.max()) + 1
        self.rows = kernel_rows(steps.matrices, np.float64, slot, steps.ties)
        steps.matrices, steps.ties = [], Ties()  # they take as much memory again
        field.release_products()
        changes = np.nan_to_num(bounds - fit.bounds, nan=0.0)
        sides = np.maximum(np.isfinite(bounds[:, [LOWER, UPPER]]).sum(axis=1), 1)
        limit_change = fit.s * (changes[:, LOWER] + changes[:, UPPER]) / sides - changes[:, SHIFT]
        self.twist = replace(twist)  # without its factor
        linear = self.twist.with_multipliers(field.ordered_precision_times(fit.mean), fit.linear)
        self.move, self.linear_move = fit.response(linear - fit.linear, limit_change)

    def log_weights(self, s: Floats, means: Floats, *paths: Any) -> Floats:
        """Of a block of paths, as `particles.paths` takes them. `means` has the fit's mean and α there."""
        mean = self.twist.on_support(means[0] + self.move)
        linear = self.twist.with_multipliers(self.twist.precision_times(mean), means[1] + self.linear_move)
        table, constant = self.table(s, mean, linear)
        return particles.paths(*self.rows, self.slots, table, *paths)[1] + constant

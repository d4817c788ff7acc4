"""All that a request wants of an island beside its weights, from one block of its paths.

The filter keeps no paths, only which point each was resampled from. A block is drawn again from that.
"""

from typing import Any, NamedTuple

import numpy as np

from mvdist._arrays import Floats, Indices, Mask
from mvdist._forms.implicit.tangents import Tangent
from mvdist._kernels.columns import AT_SHIFT, BLOCK, MEAN, SHIFT
from mvdist._sampling.sparse.pathwise import Neighbour
from mvdist._sampling.sparse.proposal import Population
from mvdist._sampling.sparse.steps import Steps
from mvdist._sampling.sparse.sweeps import Sweeps
from mvdist._sampling.weights import systematic

History = list[tuple[int, Any]]  # each resampling's variable, and the parent of every lane


class Block(NamedTuple):
    weights: Floats
    families: Indices  # each path's first ancestor
    paths: tuple[Any, ...]  # as `particles.paths` takes them
    rng: np.random.Generator

    @classmethod
    def of(
        cls,
        weights: Floats,
        ancestors: Indices,
        history: History,
        size: int,
        vector: Any,
        key: int,
        first: int,
    ) -> "Block":
        """From the island of `size` variables that starts at point `first`."""
        rng, lanes = np.random.default_rng([key, first]), np.arange(BLOCK)
        if len(weights) > BLOCK:
            lanes = systematic(weights, BLOCK, rng)
            weights = np.full(BLOCK, weights.sum() / BLOCK)
        lineage: list[Indices] = [lanes]
        for _, parents in reversed(history):
            lineage.append(parents[lineage[-1]])
        tops = np.array([size, *(top for top, _ in history)], np.intp)
        return cls(
            weights, ancestors[lanes], (vector, key, tops, first + np.array(lineage[::-1], np.int64)), rng
        )


class Lineages(NamedTuple):
    steps: Steps
    sweeps: Sweeps
    tangents: list[Tangent[Neighbour]]
    centre: Neighbour | None  # for the tangents that are one-sided
    place: Indices  # of each coordinate, in the factor's order
    is_free: Mask  # the coordinates that have no limits
    needs_population: bool

    def sums(
        self, block: Block, table: Floats, s: Floats, means: Floats
    ) -> tuple[Floats, Floats, Population | None]:
        """The last three fields of `WeightedPoints`. `means` are the fit's mean and α at this S."""
        weights, are_related = block.weights, len(block.paths[2]) > 1
        draws, edges = self.sweeps.run(table, block.paths, weights, block.rng, are_related)
        origin = means[0] + self.steps.bounds[:, SHIFT] * self.steps.units
        edges[:AT_SHIFT] *= s
        edges[MEAN] = (edges[MEAN] + weights.sum() * origin) / s
        by_parameters = np.array([self._slope(tangent, block, s, means) for tangent in self.tangents])
        if not self.needs_population:
            return edges[:, self.place], by_parameters, None
        values, centres = (
            (each * self.sweeps.units[self.place, None] + origin[self.place, None]) / s
            for each in (draws[self.place], self.sweeps.centres(draws, table, self.place))
        )
        stray = (centres @ weights - edges[MEAN, self.place])[self.is_free] * self.sweeps.is_soft
        is_normal = self.sweeps.is_normal[self.place]
        population = Population(weights, np.full(BLOCK, s), values, centres, block.families, is_normal, stray)
        return edges[:, self.place], by_parameters, population

    def _slope(self, tangent: Tangent[Neighbour], block: Block, s: Floats, means: Floats) -> float:
        near, far = (moved.log_weights(s, means, *block.paths) for moved in (tangent.near, tangent.far))
        # Under constraints a path's weight may reach 0 within the step, but then it is next to nothing.
        counts = (block.weights > 0) & (
            (near != -np.inf) & (far != -np.inf) | (not self.steps.ties.dependent)
        )
        if self.centre is not None and tangent.stencil.one_sided:
            near, far = np.array([near, far]) - self.centre.log_weights(s, means, *block.paths)
        return float((block.weights * np.where(counts, tangent.stencil.slope(near, far), 0)).sum())

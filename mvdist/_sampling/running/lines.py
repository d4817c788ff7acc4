"""The principal components' sampler, which here reads each line's mass after every face.

In a smooth field a face's neighbours all but fix it, so separation of variables in the caller's order is no
better than counting draws. These lines do not depend on the order. Their error is absolute.

Most of the work would be the product that gives the faces their residuals, past the leading components. But
a normal vector keeps its law when the signs of some entries change. So the entries are put in 64 groups, each
group's part of the product is kept, and a Walsh-Hadamard transform of the parts gives 64 draws for the price
of one. They are nearly independent, since a rotation has first spread each direction over all the groups.
"""

from functools import cache, partial

import numpy as np

from mvdist._arrays import Floats, Indices
from mvdist._forms.faces import Faces
from mvdist._forms.slabs import Slabs
from mvdist._kernels.lattice import running_lines as kernel
from mvdist._kernels.rqmc.stopping import UNSEEN_COUNT
from mvdist._options import Options
from mvdist._prepared.sides import sides_of
from mvdist._questions.routes import route
from mvdist._sampling.points import generating_vector
from mvdist._sampling.replicates import Sums
from mvdist._sampling.running.passes import Pass
from mvdist._sampling.samplers import components
from mvdist._scale.series import log_scale_series

# A tile's share of the turns that are read after every face: the least, and what each unit of the probability
# that is lost in the tile adds.
_LEAST_CLOSE, _CLOSE_BY_LOSS = 1 / 8, 3
_LOOSE = 8e-4  # under this `atol` all are, since a share of the turns is no lattice and converges slowly


def leading(slabs: Slabs, factor: Floats, count: int) -> Slabs:
    """The first `count` faces. Their `triangular_factor`, or that of more, gives their normals."""
    normals = np.ascontiguousarray(factor[None, :count, :count])
    limits = slabs.lower[:, :count], slabs.upper[:, :count], slabs.width[:, :count]
    shift = None if slabs.shift is None else slabs.shift[:, :count]
    return Slabs(
        Faces(normals.shape[2], normals=normals), np.zeros(1, np.intp), *limits, shift, slabs.df, slabs.places
    )


@cache
def _rotation() -> components.Singles:
    """Any would be unbiased. A random one has no direction in common with a caller's matrix."""
    normals = np.random.default_rng(0).standard_normal((kernel.PATTERNS, kernel.PATTERNS))
    return np.asarray(np.linalg.qr(normals)[0], np.float32)


def _in_groups(rest: components.Singles) -> components.Singles:
    """Rotate each run of 64 columns, and deal the new columns out, one to each group."""
    faces, rank = rest.shape
    grouped = np.empty((faces, kernel.PATTERNS, -(-rank // kernel.PATTERNS)), np.float32)
    tile = np.zeros((kernel.TILE_FACES, grouped[0].size), np.float32)
    for first in range(0, faces, len(tile)):
        tile[:, :rank] = rest[first : first + len(tile)]
        runs = tile.reshape(len(tile), -1, kernel.PATTERNS).swapaxes(1, 2)
        np.matmul(_rotation(), runs, out=grouped[first : first + len(tile)])
    return grouped.reshape(faces, -1)


class Lines(Pass):
    route = route("lattice", "running principal components")
    fields = 1
    gives_outside = True

    def __init__(self, slabs: Slabs, inside: Floats, options: Options) -> None:
        """`inside` holds each part's probability, roughly."""
        count, tails = slabs.faces.count, np.exp(sides_of(slabs).log_tails).reshape(-1, 2)
        # The directions favour the faces that are often reached and often fail.
        axes = components.axes_of(slabs.faces.normals[0], np.sqrt(tails * inside[:, None]))
        head, rest, limits = components.along_line(slabs, 0, axes, kernel.TILE_FACES)
        self.turns, self.leading = kernel.PATTERNS if rest.size else 1, head.shape[1]
        rest = _in_groups(rest) if rest.size else rest
        self.others = rest.shape[1]
        losses = -np.diff(inside[:: kernel.TILE_FACES], append=inside[-1])
        losses[0] += 1 - inside[0]
        self.close = np.clip(_CLOSE_BY_LOSS * losses, _LEAST_CLOSE if options.atol > _LOOSE else 1, 1)
        series, self.series_bias = log_scale_series(slabs.df, True)
        vector = generating_vector(self.leading + self.others + 1)
        close_turns = np.ceil(self.close * self.turns).astype(np.intp)
        self.arguments = head, rest, limits, close_turns, vector, series, count
        super().__init__(count, options, slabs.places, 0.6)

    def sums_to(self, reach: int) -> Sums:
        return partial(kernel.sums, *self.arguments, reach)

    def point_cost(self, reach: Indices | int) -> Floats | float:
        each_face = (self.others + self.turns * (self.leading + 40 + 150 * float(self.close.mean()))) / 60
        cost: Floats = self.others + self.turns * (10 + self.leading) + reach * each_face
        return cost

    def beyond_noise(self, means: Floats, totals: Floats, evals: Floats) -> tuple[Floats, Floats]:
        """A rare failure within a tile shows only in the turns that are read after every face."""
        unseen = UNSEEN_COUNT / (evals * max(self.close.min() * self.turns, 1))
        return unseen, np.full(self.count, components.SINGLE_BIAS + self.series_bias)

"""Which coordinates of a long box matter to its leading parts, under an absolute tolerance.

Those that are nearly sure to be inside cost only a bound, and so do all that follow a part whose probability
is under the tolerance. Only the rest are written out and factorised.
"""

import math

import numpy as np
from scipy import special

from mvdist._arrays import MAX_DIMENSION, Floats, Indices, has_room
from mvdist._forms import linear
from mvdist._forms.implicit.shape import Implicit
from mvdist._forms.law import Law
from mvdist._sampling.running.inside import Steps

_SURE = 0.05  # of `atol`, which the chances of the coordinates that are left out may add up to
_WIDER = 1.1  # on a standard deviation that is only known roughly
_FIRST = 3000  # coordinates that are written out with no sign that so many are needed
_PILOT_SITES, _PILOT_BLOCKS = 300, 4  # a pilot takes at most so many coordinates, and blocks of points
_NEGLIGIBLE, _SPARE = 0.1, 1.03  # it ends at this share of `atol`, and a few more coordinates are then taken
_DRAWS = 64  # of a structured field
_COPIES = 5  # of the matrix that is written out


def sure(law: Law, limits: Floats, sites: Indices, atol: float) -> tuple[Indices, Floats]:
    """The places among these sites of those that can be left out, and the chance that each is outside."""
    if law.noncentrality is not None:
        return sites[:0], np.zeros(0)
    if isinstance(law.shape, Implicit) and not law.shape.operator.knows_variances:
        sd = _WIDER * np.sqrt(law.shape.operator.rough_variances[sites])
    else:
        sd = law.shape.sd[law.which[0], sites]
    chances = special.stdtr(law.df, np.array([limits[0, sites], -limits[1, sites]]) / sd).sum(axis=0)
    rarest = np.argsort(chances, kind="stable")[:-1]  # one is left for the solvers
    places = rarest[np.cumsum(chances[rarest]) < _SURE * atol]
    return places, chances[places]


def first_count(law: Law, limits: Floats, sites: Indices, atol: float) -> int:
    """A guess at how many of these sites it takes for the probability to fall under `atol`."""
    if len(sites) > _FIRST and isinstance(law.shape, Implicit):
        # Hardly any field loses probability more slowly than it did between these two.
        half, tenth = np.quantile(_reached_by_draws(law, law.shape, limits, sites), [0.5, 0.9])
        return min(int(tenth + (tenth - half) * max(math.log(0.4 / atol, 5), 0)) + _PILOT_SITES, len(sites))
    # A box is no likelier than one that limits only some of its coordinates. A short one is thinned less.
    count, earlier = min(len(sites), _FIRST), math.inf
    while count > _PILOT_SITES and (step := -(-count // _PILOT_SITES)) <= earlier / 2:
        pilot = Steps(linear.slabs_in_order(law, limits, sites[:count:step]), _PILOT_BLOCKS)
        if (is_spent := pilot.rough < _NEGLIGIBLE * atol).any():
            count = int(_SPARE * step * is_spent.argmax()) + 1
        earlier = step
    return count


def _reached_by_draws(law: Law, shape: Implicit, limits: Floats, sites: Indices) -> list[int]:
    """How many of the leading sites hold in each of some draws, which cost far less than the matrix."""
    rng, reached = np.random.default_rng(0), []
    shift = 0 if law.noncentrality is None else law.noncentrality.ravel()
    for _ in range(_DRAWS):
        scale = 1 if law.df == math.inf else math.sqrt(rng.chisquare(law.df) / law.df)
        draw = (shape.operator.colour(rng.standard_normal(shape.width)) + shift)[sites] / scale
        is_inside = (limits[0, sites] <= draw) & (draw <= limits[1, sites])
        reached.append(int(np.logical_and.accumulate(is_inside).sum()))
    return reached


def most_written_out() -> int:
    count = MAX_DIMENSION
    while not has_room(_COPIES * count**2):
        count -= count // 10
    return count


def require_few(count: int) -> None:
    """Before so many coordinates of a structured covariance are written out."""
    if count > _FIRST and count > (most := most_written_out()):
        raise ValueError(
            f"running probabilities need the dense matrix of the coordinates in doubt, about {count:,} here, "
            f"and at most {most:,} can be written out; a larger atol spares more of those that are nearly "
            "sure, and of those after the probability has fallen under it"
        )

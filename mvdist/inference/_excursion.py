"""The excursion function of a field (Bolin and Lindgren, 2015)."""

from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from mvdist import mvnormal, mvt
from mvdist._arrays import Floats, first, located, view_floats
from mvdist._distributions.problems import region_problem
from mvdist._engine import running
from mvdist._forms.implicit.shape import Implicit
from mvdist._forms.law import Law
from mvdist._forms.shape import Shape
from mvdist._labels import align_points
from mvdist._options import Keywords, parse
from mvdist._regions.linear import Box
from mvdist.inference._arguments import MANY, with_default

_MAP_ATOL = 2e-3  # for a field of many sites, with no tolerance given
_EXACT_VARIANCES = 5000  # sites of a Vecchia field, each of whose variances costs a solve


def excursion(
    distribution: mvnormal | mvt, level: ArrayLike, *, above: bool = True, **options: Unpack[Keywords]
) -> Floats:
    """For each site, the chance that it and all sites with a greater marginal chance lie beyond a level.

    The sites at which this is at least 0.95 are the excursion set: with that probability, the field is beyond
    the level at all of them at once. Sites with equal marginal chances enter together. Those of a `Vecchia`
    field of over 5,000 sites are ranked by the kernel's own variances.

    Parameters
    ----------
    distribution : mvnormal or mvt
        The law of the field, such as a posterior. It is one law, not a batch.
    level : array_like, shape (d,)
        One number, or one for each site.
    above : bool
        Whether the field is to lie above the level, or below it.
    **options
        As for `prob_running`. With no tolerance, a field of more than 50 sites gets ``atol=2e-3``. A value
        that is under `atol` may be given as 0.

    Returns
    -------
    ndarray, shape (d,)
        In the order of the distribution's coordinates.

    Examples
    --------
    >>> from mvdist import mvnormal
    >>> from mvdist.inference import excursion
    >>> excursion(mvnormal([1, 3, 2], 0.5 + 0.5 * np.eye(3)), 0).round(4)
    array([0.8316, 0.9987, 0.9764])
    """
    if not isinstance(distribution, mvnormal | mvt):
        raise TypeError(f"distribution must be an mvnormal or an mvt; found {type(distribution).__name__}")
    if distribution._law.batch:
        raise ValueError(f"distribution must be one law; found a batch of shape {distribution._law.batch}")
    if not isinstance(above, bool | np.bool_):
        raise TypeError(f"above must be True or False; found {above!r}")
    levels = _levels(distribution, level)
    options = with_default(options, distribution.dim > MANY, atol=_MAP_ATOL)
    parsed, sd = parse(options), _deviations(distribution._law.shape)
    margins = _margins(distribution._law, sd, levels, above)
    order = np.argsort(-margins, kind="stable")
    # A constant is not beyond itself, though a box would hold it.
    levels = np.where((sd == 0) & np.isinf(margins), -margins if above else margins, levels)
    box = Box(levels, np.inf) if above else Box(-np.inf, levels)
    chances = running.values(region_problem(distribution._law, box), parsed, order)
    by_site = np.empty(len(order))
    by_site[order] = chances[np.searchsorted(-margins[order], -margins[order], side="right") - 1]
    return by_site


def _levels(distribution: mvnormal | mvt, level: ArrayLike) -> Floats:
    levels = view_floats("level", align_points("level", level, "the distribution", distribution.labels))
    if levels.shape not in ((), (distribution.dim,)):
        raise ValueError(
            f"level must be one number, or one for each of the {distribution.dim} sites; "
            f"found shape {levels.shape}"
        )
    if np.isnan(levels).any():
        raise ValueError(f"level must not be NaN; found one{located(first(np.isnan(levels)))}")
    return np.broadcast_to(levels, distribution.dim)


@np.errstate(all="ignore")
def _margins(law: Law, sd: Floats, levels: Floats, above: bool) -> Floats:
    """How far each site is beyond its level, as a quantile of the central law. Chances would round to 1."""
    sign = 1 if above else -1
    gaps = sign * (law.loc.ravel() - levels)
    central = np.where(gaps == 0, np.where(sd > 0, 0, -np.inf), gaps / sd)
    if law.noncentrality is None:
        return central
    df, shifts = law.df, sign * law.noncentrality.ravel()
    failing, holding = (
        special.nctdtr(df, shifts / sd, -gaps / sd),
        special.nctdtr(df, -shifts / sd, gaps / sd),
    )
    # A site with no variance of its own is beyond its level if gap * S + shift > 0.
    squares = df * np.where(gaps * shifts < 0, shifts / gaps, 0) ** 2
    under, over = special.chdtr(df, squares), special.chdtrc(df, squares)
    rises = np.where(gaps == 0, shifts, gaps) > 0
    failing = np.where(sd > 0, failing, np.where(rises, under, over))
    holding = np.where(sd > 0, holding, np.where(rises, over, under))
    # SciPy may give NaN for the far tail, whose complement it has as 1.
    failing, holding = np.where(np.isnan([failing, holding]), [1 - holding, 1 - failing], [failing, holding])
    least = np.minimum(failing, holding)
    sizes = np.where(least > 0, -special.stdtrit(df, least), np.inf)
    margins = np.where((shifts == 0) | np.isinf(gaps), central, np.copysign(sizes, holding - failing))
    if np.isnan(margins).any():
        raise ValueError(
            "the sites of this noncentral t cannot be put in order: the marginal chance is too near 0 or 1"
            f"{located(first(np.isnan(margins)))}"
        )
    return margins


def _deviations(shape: Shape) -> Floats:
    """A large Vecchia field has those of its kernel. Any order gives sets with the chance that is claimed."""
    if isinstance(shape, Implicit) and shape.operator.is_normalised and shape.dim > _EXACT_VARIANCES:
        return np.sqrt(shape.operator.rough_variances)
    sd: Floats = shape.sd[0]
    return sd

"""Which method solves which problem. The numbers behind each branch are in thresholds.py."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from mvdist._forms import structure
from mvdist._forms.law import Law
from mvdist._forms.quadric import Quadric
from mvdist._forms.slabs import Slabs
from mvdist._kernels.vector.quadrature import Direct
from mvdist._methods import contour
from mvdist._methods import thresholds as at
from mvdist._methods.estimates import Estimates, Slopes
from mvdist._methods.sampled import binning, crude, directions, reverse, sampling
from mvdist._methods.small import direct, low_gradient, quadrature
from mvdist._methods.structures import orthoscheme, structured
from mvdist._options import Options

_FOR_ANY = ("directions", "binning", "crude")
_FOR_SLABS, _FOR_QUADRICS = ("lattice", "quadrature", "orthoscheme"), ("contour",)
_SAMPLED_REACH = 1e295


def check_method(ellipsoid: bool, options: Options) -> None:
    """Refuse a method for the other kind of region, even if no row would need it."""
    if options.method in (_FOR_SLABS if ellipsoid else _FOR_QUADRICS):
        kind, fitting = ("an ellipsoid", _FOR_QUADRICS) if ellipsoid else ("a box or polytope", _FOR_SLABS)
        _refuse(options, f"the region is {kind}", fitting)


def _refuse(options: Options, reason: str, fitting: tuple[str, ...]) -> NoReturn:
    names = ", ".join(repr(name) for name in ("auto", *fitting, *_FOR_ANY))
    raise ValueError(f"method={options.method!r} does not fit: {reason}; use one of {names}")


def rough_cost(faces: int | None, dim: int) -> float:
    """Nanoseconds for an easy row: enough to cut a batch into slices."""
    if faces is None:
        return 2e3 + 300 * dim
    return (100, 100, 200, 2e3)[faces] if faces <= 3 else 2e3 * faces * min(faces, dim)


def short_path(law: Law) -> Direct | None:
    """The kernel that "auto" would reach for this law's boxes, if it is one that can be called directly."""
    kernel = direct.build(law)
    if kernel is None or law.dim <= at.ALWAYS_QUADRATURE or structure.classify(law.shape.faces) is None:
        return kernel
    return None


def integrate(form: Slabs | Quadric, options: Options) -> Estimates:
    if options.method == "auto":
        return contour.integrate(form, options) if isinstance(form, Quadric) else _auto(form, options)
    return _FORCED[options.method](form, options)


def gradient(slabs: Slabs, options: Options) -> tuple[Estimates, Slopes]:
    """Each method gets the rows that those before it left without a value."""
    methods: list[Callable[[Slabs, Options], tuple[Estimates, Slopes] | None]] = []
    if options.method != "lattice":
        methods += [structured.gradient] * (slabs.faces.count > at.ALWAYS_QUADRATURE) + [
            low_gradient.gradient
        ]
    if options.method != "quadrature":
        methods.append(reverse.gradient)
    found, rows = None, np.arange(len(slabs))
    for method in methods:
        part = method(slabs.subset(rows), options)
        if part is None:
            continue
        if found is None:
            found = part
        else:
            found[0].put(rows, part[0])
            found[1].put(rows, part[1])
        rows = rows[part[0].rel_error == np.inf]
        if not len(rows) or method is reverse.gradient:
            return found
    raise ValueError(
        "method='quadrature' does not fit: its gradient needs a central law with at most five faces, or a "
        "normal with one factor, and no hairline; use 'auto' or 'lattice'"
    )


def _auto(slabs: Slabs, options: Options) -> Estimates:
    if slabs.faces.count <= at.ALWAYS_QUADRATURE:
        estimates = quadrature.integrate(slabs, options)
        # No other method comes near its error, so only rows without a value go on.
        rows = np.flatnonzero(estimates.rel_error == np.inf)
        if len(rows):
            estimates.improve(rows, _sampled(slabs.subset(rows), options))
        return estimates
    return _in_turn(slabs, options, _structured, _quadrature, _orthoschemes, _sampled) or _unsolved(slabs)


def _in_turn(
    slabs: Slabs, options: Options, *methods: Callable[[Slabs, Options], Estimates | None]
) -> Estimates | None:
    """Each method gets the rows that those before it left short of the tolerance. None passes them all on."""
    estimates = rows = None
    for method in methods:
        part = method(slabs if rows is None else slabs.subset(rows), options)
        if part is None:
            continue
        if estimates is None or rows is None:
            estimates = part
        else:
            estimates.improve(rows, part)
        if method is methods[-1]:
            break
        rows = estimates.short(options)
        if len(rows):  # near rounding, or after a random method's turn, the next could do no better
            rows = rows[(estimates.rel_error[rows] > at.OUT_OF_REACH) & (estimates.std_error[rows] == 0)]
        if not len(rows):
            break
    return estimates


def _sampled(slabs: Slabs, options: Options) -> Estimates:
    """Samplers draw no S under about 1e-304, so the part of a t that lies past 1e295 counts as error."""
    estimates = sampling.integrate(slabs, options)
    if slabs.df < math.inf:
        sizes = np.abs([slabs.lower, slabs.upper])
        far = ((sizes > _SAMPLED_REACH) & (sizes < np.inf)).sum(axis=(0, 2))
        if far.any():
            rows = np.flatnonzero(far)
            # P(|T| > x) is under (sqrt(df) / x) ** df.
            unseen = np.log(far[rows]) + slabs.df * math.log(math.sqrt(slabs.df) / _SAMPLED_REACH)
            estimates.error[rows] += np.exp(unseen)
            share = np.exp(unseen - estimates.log_value[rows])
            estimates.rel_error[rows] += np.where(estimates.log_value[rows] > -np.inf, share, 0)
    return estimates


def _unsolved(slabs: Slabs) -> Estimates:
    return Estimates.unsolved("quadrature", len(slabs))


def _structured(slabs: Slabs, options: Options) -> Estimates | None:
    return structured.integrate(slabs, options, integrate)


def _quadrature(slabs: Slabs, options: Options) -> Estimates | None:
    return quadrature.integrate(slabs, options) if quadrature.cost(slabs, options) < math.inf else None


def _orthoschemes(slabs: Slabs, options: Options) -> Estimates | None:
    """For a tolerance that the lattice would be slow to reach, unless a short trial shows otherwise."""
    faces = slabs.faces
    if (
        not options.explicit
        or max(options.atol, options.rtol) > at.TIGHT
        or not faces.rank == faces.count <= at.ORTHOSCHEME_FACES
    ):
        return None
    estimates, two_sided = _unsolved(slabs), np.isfinite(slabs.width).sum(axis=1)
    for count in np.unique(two_sided):  # the cost depends on it, and a row must not depend on its batch
        rows = np.flatnonzero(two_sided == count)
        alike = slabs.subset(rows)
        cost = orthoscheme.cost(alike, options)
        if cost > options.budget or orthoscheme.unfit(alike, options):
            continue
        trial = _sampled(alike, replace(options, budget=at.LATTICE_TRIAL * cost))
        short = trial.short(options)
        if len(short):
            exact = orthoscheme.integrate(alike.subset(short), options)
            exact.n_evals += trial.n_evals[short]
            trial.put(short, exact)
        estimates.put(rows, trial)
    return estimates


def _forced_quadrature(slabs: Slabs, options: Options) -> Estimates:
    if slabs.faces.count <= at.ALWAYS_QUADRATURE:
        return quadrature.integrate(slabs, options)
    estimates = _in_turn(slabs, options, _structured, _quadrature)
    if estimates is None or np.isnan(estimates.log_value).any():
        faces = f"these {slabs.faces.count} faces of rank {slabs.faces.rank}"
        reason = f"it found no way to integrate {faces} within the budget"
        reason += "; it needs exact structure, or at most five independent faces"
        _refuse(
            options, reason, ("lattice",) if orthoscheme.unfit(slabs, options) else ("lattice", "orthoscheme")
        )
    return estimates


_FORCED: dict[str, Callable[[Any, Options], Estimates]] = {
    "directions": directions.integrate,
    "binning": binning.integrate,
    "crude": crude.integrate,
    "lattice": _sampled,
    "orthoscheme": orthoscheme.integrate,
    "quadrature": _forced_quadrature,
    "contour": contour.integrate,
}

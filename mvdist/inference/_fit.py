"""Maximum likelihood for a latent normal or t vector."""

import math
from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any, Unpack

import numpy as np

from mvdist._arrays import Floats
from mvdist._options import ALIASES, Keywords, parse
from mvdist._parallel import workers
from mvdist._warn import collected_warnings, warn
from mvdist.covariance import Parametric
from mvdist.inference._fitted import Fit, fitted, parameter_names
from mvdist.inference._maximise import Maximum
from mvdist.inference._model import NEARLY_SINGULAR, Model
from mvdist.inference._plateaus import maximised
from mvdist.inference._sample import Sample

_INVOLVED = 0.2  # of the largest part that any parameter has in some directions
_NAMES_SHOWN = 6
_NOISY = 0.5  # standard errors; it makes the true ones 12% larger


def fit(
    data: Any,
    exog: Any = None,
    *,
    family: str = "normal",
    ordinal: Any = (),
    cov: Parametric | None = None,
    weights: Any = None,
    **options: Unpack[Keywords],
) -> Fit:
    """Maximum likelihood for a latent normal or t vector: a probit, a Tobit, a factor model or a field.

    Parameters
    ----------
    data : array_like of shape (n, d), a frame or Observations
        NaN is missing. A vector is one column, or else one draw of a field if `cov` has that size. The sites
        of one draw share their mean and their cuts. pandas' data, exog and weights must have the same index.
    exog : array_like, shape (n, p) or (n, d, p), optional
        The first shape gives each column its own coefficients, and the second shared ones. For one draw it
        may be (d, p). No constant is added. If it holds one, each ordinal column's first cut is 0. With no
        `exog`, measured columns have a free mean and ordinal ones have mean 0.
    family : {"normal", "t"}
    ordinal : sequence of labels or places, or "all"
        The columns of ordered categories, which are their distinct values. Boolean and ordered categorical
        columns count by themselves. Each has latent scale 1 and free cuts.
    cov : covariance.Parametric, optional
        Its parameters are the start, and its scale is taken as it is, in ordinal columns too. With none,
        the matrix is free.
    weights : array_like, shape (n,), optional
        Frequencies.
    **options
        As for `loglik`. A tolerance applies to the likelihood that is reported, and `n_points` to the search.

    Returns
    -------
    Fit

    Warns
    -----
    AccuracyWarning
        If the search did not converge, or the maximum lies on a boundary or is not identified.

    Examples
    --------
    >>> from mvdist.inference import fit
    >>> cells = [[i, j] for i in range(3) for j in range(3)]
    >>> found = fit(cells, ordinal="all", weights=[13, 6, 0, 69, 113, 22, 41, 132, 104])
    >>> print(f"{found.cov[0, 1]:.3f} {found.std_error.cov[0, 1]:.3f}")
    0.491 0.049
    """
    if family not in ("normal", "t"):
        raise ValueError(f'family must be "normal" or "t"; found {family!r}')
    if cov is not None and not (isinstance(cov, Parametric) and cov.function):
        found = "one from a pickle, which has none" if isinstance(cov, Parametric) else type(cov).__name__
        raise TypeError(f"cov must be a covariance.Parametric with its function, or None; found {found}")
    parsed = parse(options)
    given = {ALIASES.get(name, name): value for name, value in options.items() if name != "progress"}
    given["rng"] = parsed.key
    sample = Sample.read(data, ordinal, weights, None if cov is None else cov._changes.sd.size)
    model = Model(sample.in_order_of(None if cov is None else cov.labels), exog, cov, family == "t")
    of_search = {name: value for name, value in given.items() if name not in ("atol", "rtol", "max_evals")}
    with workers.progress(parsed) as bar, np.errstate(all="ignore"), collected_warnings():

        def report(value: float) -> None:
            if bar is not None:
                bar.total += 1
                bar.set_postfix(loglik=f"{value:.3f}", refresh=False)
                bar.update()

        search, maximum = maximised(model, of_search, report)
        if is_normal := family == "t" and maximum.held[-1]:
            model.start = maximum.theta[:-1]
            search, maximum = maximised(model, of_search, report)
        if model.finest_neighbors:
            model.neighbors = model.finest_neighbors
            theta, left = search.newton(maximum.theta, maximum.metric)
            maximum = maximum._replace(theta=theta, converged=maximum.converged and left < search.last_step)
        model.neighbors = None
    problems = list(_problems(model, maximum))
    if is_normal:
        problems.append(
            "the maximum lies on a boundary: df is infinite, as the tails are no heavier than normal"
        )
    if problems:
        warn(". ".join([problems[0], *(each[0].upper() + each[1:] for each in problems[1:])]) + ".")
    converged = maximum.converged and not (maximum.is_stuck or _separated(model, maximum).size)
    with nullcontext() if converged else collected_warnings():  # one warning is enough
        likelihood = model.likelihood(maximum.theta, **given)
    return fitted(model, maximum, likelihood, converged, family == "t")


def _problems(model: Model, maximum: Maximum) -> Iterator[str]:
    names = np.array(parameter_names(model, maximum.theta))

    def listed(chosen: Any) -> str:
        more = len(names[chosen]) - _NAMES_SHOWN
        return ", ".join(names[chosen][:_NAMES_SHOWN]) + (f" and {more} more" if more > 0 else "")

    def involved(directions: Floats) -> str:
        design = model.design  # whose parameters belong to whitened regressors, and not to the caller's
        turn = design.turn / np.linalg.norm(design.turn, axis=1, keepdims=True)
        by_regressor = directions[: design.size].reshape(design.width, -1 if design.size else 0)
        coefficients = (turn @ by_regressor).reshape(design.size, directions.shape[1])
        parts = np.linalg.norm(np.vstack([coefficients, directions[design.size :]]), axis=1)
        return listed(parts >= _INVOLVED * parts.max())

    sample = model.sample
    is_exact = not (sample.counted & (sample.is_ordinal | (sample.lower < sample.upper))).any()
    if (separated := _separated(model, maximum)).size and not is_exact:
        yield (
            "the likelihood has no maximum, because of perfect separation: some outcomes are predicted "
            f"without error, and these estimates would grow without bound: {involved(separated)}"
        )
        return
    is_nearly_singular = model.is_singular(maximum.theta, NEARLY_SINGULAR)
    cause = ". The matrix became nearly singular, as it does if a column repeats others" * is_nearly_singular
    is_singular = (model.is_free or is_exact) and model.is_singular(maximum.theta)
    if separated.size or (is_singular and not maximum.converged):
        yield (
            "the likelihood has no maximum: it grows without bound as the matrix becomes singular, because "
            "some columns are exact combinations of others in the rows where all were seen"
        )
        return
    if maximum.is_stuck:
        cure = ". Write cov so that each parameter has a range of its own, or none"
        yield (
            f"the search did not converge: it stopped on a boundary, through {listed(maximum.held)}, and a "
            f"higher point may lie along it{cause or cure}"
        )
        return
    if not maximum.converged:
        yield f"the search did not converge, so the estimates and their standard errors may be wrong{cause}"
    if maximum.held.any():
        yield (
            f"the maximum lies on a boundary, at the end of the range of {listed(maximum.held)}. The "
            "standard errors are for a model that is held there"
        )
    elif maximum.converged and not model.is_free and _became_singular(model, maximum):
        yield "the maximum lies on a boundary: the matrix became singular, as if a column repeats others"
    if maximum.converged and maximum.noise > _NOISY:
        yield (
            f"the noise of the sampled likelihood moves the estimates by about {maximum.noise:.2g} standard "
            "errors, which those leave out; give a larger n_points"
        )
    if not (count := maximum.metric.flat.shape[1]):
        return
    if model.is_free and is_nearly_singular:  # there its parameters cease to move it
        if maximum.converged:
            yield (
                "the maximum lies on a boundary: the matrix is singular, as it often is with few rows "
                "for so many columns. Give cov, a Parametric with fewer parameters"
            )
    else:
        yield (
            f"the model is not identified: the likelihood is flat in {count} direction{'s' * (count > 1)}, "
            f"through {involved(maximum.metric.flat / maximum.units[:, None])}. "
            "The estimates that those directions move have no standard errors"
        )


def _became_singular(model: Model, maximum: Maximum) -> bool:
    return model.is_singular(maximum.theta) and not model.is_singular(model.start)


def _separated(model: Model, maximum: Maximum) -> Floats:
    """The directions, in the means and cuts alone, that had information at the start and have none now."""
    flat, first = np.linalg.qr(maximum.metric.flat / maximum.units[:, None]).Q, maximum.first_metric
    others, turn = np.linalg.eigh(flat[model.ends[1] :].T @ flat[model.ends[1] :])
    directions = flat @ turn[:, others < 0.01]
    lost = np.linalg.lstsq(np.hstack([first.axes, first.flat]), directions * maximum.units[:, None])[0]
    sizes, turn = np.linalg.eigh(lost[: len(first.values)].T @ lost[: len(first.values)])
    return np.asarray(directions @ turn[:, sizes > 1 / math.sqrt(2)])

"""Putting rows of data to a law: their likelihood, and their law given what was seen."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from mvdist._arrays import Floats, broadcast
from mvdist._distributions.problems import region_problem
from mvdist._engine import conditioning, table
from mvdist._forms.law import Law
from mvdist._forms.problem import Problem
from mvdist._forms.regions import Boxes, Observed
from mvdist._labels import Labelled
from mvdist._likelihood import total
from mvdist._options import Options
from mvdist._regions.linear import Box, check_last_axis
from mvdist._regions.observations import Observations
from mvdist._regions.region import Region
from mvdist._result import Gradient, Likelihood


def as_observations(data: Any, dim: int, distribution: Labelled) -> Observations:
    """With its columns in the order of a law's labels, and with a last axis even in one dimension."""
    if not isinstance(data, Region):
        data = Observations(data)
    if not isinstance(data, Observations):
        raise TypeError(f"data must be Observations, an array or a frame; found {type(data).__name__}")
    if dim == 1 or data.lower.ndim > 1:  # the index of one row names its coordinates
        distribution._index_with("the distribution", "the data", data)
    if dim == 1 and data.lower.ndim == 1 and len(data.lower) != 1:
        column = Observations(data.lower[:, None], data.upper[:, None], weights=data.weights)
        return column._labelled(None, data._index)
    matched: Observations = data._matched(distribution.labels)
    check_last_axis("the data", matched.lower, dim, "the distribution's dimension")
    return matched


def observed_problem(law: Law, data: Observations) -> Problem[Observed]:
    batch = broadcast(distribution=law.batch, data=data.lower.shape[:-1])
    return Problem(law, Observed(data.lower, data.upper), batch)


def with_exact_entries(law: Law, region: Box | Observations) -> Problem[Any]:
    """A box's equal limits count as exact entries too."""
    problem = (
        observed_problem(law, region) if isinstance(region, Observations) else region_problem(law, region)
    )
    lower, upper = problem.region.lower, problem.region.upper
    if not (exact := lower == upper).any() or (exact & np.isinf(lower)).any():
        return Problem(law, Boxes(lower, upper), problem.batch)
    return replace(problem, region=Observed(lower, upper))


def without_exact_entries(problem: Problem[Any]) -> Problem[Any]:
    if not isinstance(box := problem.region, Observed):
        return problem
    conditioning.require_central(problem.law)
    exact = box.lower == box.upper
    return replace(
        problem, region=Boxes(np.where(exact, -np.inf, box.lower), np.where(exact, np.inf, box.upper))
    )


def refuse_complement(options: Options) -> None:
    if options.complement:
        raise ValueError("a likelihood has no complement; leave that option out")


def likelihood(
    problem: Problem[Observed], weights: Floats | None, fields: frozenset[str], options: Options
) -> Likelihood:
    law, rows = problem.law, problem.region.lower.shape[:-1]
    if len(problem.batch) > 1:
        raise ValueError(
            f"a likelihood needs one law, or one for each row of the data; found a batch of shape {law.batch}"
        )
    if weights is not None and not rows and weights.size > 1:
        raise ValueError(f"the data are one row, so they take one weight; found {weights.size}")
    delta = law.noncentrality
    leading = {"mean": law.loc.shape[:-1], "cov": law.shape.batch, "df": law.each_df.shape}
    leading |= {"lower": rows, "upper": rows, "noncentrality": () if delta is None else delta.shape[:-1]}
    wanted = {name: leading.get(name, ()) for name in sorted(fields)}
    return total.likelihood(table.written_out_if_small(problem), weights, wanted, options)


def shaped_like(answer: Likelihood, data: Any) -> Likelihood:
    """Data in one dimension may have come without their last axis, and then so do their derivatives."""

    def shaped(gradient: Gradient, error: Gradient | None) -> Gradient:
        lower, upper = gradient.lower.reshape(data.lower.shape), gradient.upper.reshape(data.lower.shape)
        return replace(gradient, lower=lower, upper=upper, error=error)

    return replace(answer, gradient=shaped(answer.gradient, shaped(answer.gradient.error, None)))


def given_exact_entries(law: Law, data: Observations) -> tuple[tuple[Any, Any, Any] | None, Box]:
    """The location, matrix and df of each row given its exact entries, if any has some; and its intervals."""
    exact, problem = data.lower == data.upper, observed_problem(law, data)
    box = Box(np.where(exact, -np.inf, data.lower), np.where(exact, np.inf, data.upper))
    if not exact.any():
        return None, box
    with np.errstate(all="ignore"):
        parameters = conditioning.full_width(problem.rows(range(len(problem))))
    loc, matrix, df = (each.reshape(problem.batch + each.shape[1:]) for each in parameters)
    return (loc, matrix, math.inf if law.df == math.inf else df), box

"""The way off a plateau, where a parameter has ceased to move the matrix.

One long step can take a log variance to -100. Its slope is then 0, however steeply the likelihood rises with
the variance itself, so the search would take that for a maximum.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from mvdist._arrays import Floats, Mask
from mvdist._forms.differences import change_along, moved
from mvdist.inference._maximise import Maximum, Search
from mvdist.inference._model import Model

# A move of the matrix is on the scale of its correlations, and a speed is that for a unit of a parameter.
_MOVES = 0.1, 0.01, 0.001
_SLOW = 0.1  # of a parameter's speed at the start, and as the move that a step of its own size would make
_FLAT_SHARE = 0.1  # of a parameter, in the directions that have no information
# In the likelihood: what an exact slope must promise, what a sampled one must, and what a search must show.
_EXACT_GAIN, _SAMPLED_GAIN, _CLEAR_GAIN = 1e-4, 0.02, 0.5


def maximised(
    model: Model, options: dict[str, Any], report: Callable[[float], None]
) -> tuple[Search, Maximum]:
    """Search from the model's start, and again from the edge of each plateau on which that ends."""
    first_speeds = model.matrix(model.start)._changes.speeds
    maximum = (search := Search(model, options, report)).run(model.start)
    if model.is_free:  # such a matrix starts near its maximum, and slows only as it becomes singular
        return search, maximum

    def slow() -> Mask:
        changes = model.matrix(maximum.theta)._changes
        return np.asarray(changes.speeds < _SLOW * np.maximum(first_speeds, 1 / (1 + np.abs(changes.point))))

    untried = np.ones(len(first_speeds), bool)
    while (suspects := untried & slow() & _unproven(model, maximum)).any():
        untried[place := int(suspects.argmax())] = False
        if (edge := _rising_edge(search, maximum.theta, place)) is not None:
            maximum = (search := Search(model, options, report)).run(edge)
    # Some can leave only together, as a field's variance and range do. A log, a logit and the like move the
    # matrix well at 0.
    if (slowed := slow()).sum() > 1 and (slowed & _unproven(model, maximum)).any():
        centre = maximum.theta.copy()
        model.parts(centre).matrix[slowed] = 0
        if math.isfinite(search.at(centre)[0]):
            other = (again := Search(model, options, report)).run(centre)
            if again.at(other.theta)[0] > again.at(maximum.theta)[0] + _CLEAR_GAIN:
                return again, other
    return search, maximum


def _unproven(model: Model, maximum: Maximum) -> Mask:
    """Which of the matrix's parameters the information has not shown to be at a peak."""
    is_flat = np.linalg.norm(maximum.metric.flat / maximum.units[:, None], axis=1) > _FLAT_SHARE
    return np.asarray(maximum.held | is_flat | (not maximum.converged))[model.ends[1] : model.ends[2]]


def _edge(model: Model, theta: Floats, place: int, move: float) -> Floats | None:
    """Where a parameter has moved the matrix so far, on its way back to its start or else to 0."""
    changes, index = model.matrix(theta)._changes, model.ends[1] + place

    def past(step: float) -> float:
        point = moved(changes.point, place, step)
        change = change_along(changes.valid_features, changes.centre, changes.sizes, point)
        return float(np.nan_to_num(np.abs(change).max(), nan=1.0)) - move

    for way in model.start[index] - theta[index], -theta[index]:
        if past(0) < 0 < past(way):
            return moved(theta, index, optimize.bisect(past, 0, way, xtol=min(abs(way), 1) / 100, disp=False))
    return None


def _rising_edge(search: Search, theta: Floats, place: int) -> Floats | None:
    """An edge at which the likelihood still rises."""
    model, index = search.model, search.model.ends[1] + place
    least = _SAMPLED_GAIN if search.noise else _EXACT_GAIN
    for move in _MOVES:
        if (edge := _edge(model, theta, place, move)) is not None:
            slope = search.at(edge)[1][index] * np.sign(edge - theta)[index]
            if slope > 0 and slope * model.units(edge)[index] * move > least:
                return edge
    return None

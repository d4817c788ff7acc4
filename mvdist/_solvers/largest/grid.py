"""Contenders that are independent given one factor and the t's scale: every chance from one grid.

At each node of a trapezoid rule over the factor and S, _kernels/structure/largest.pyx integrates over the
value of the maximum. An axis that moves all contenders alike is left out. A step is halved until the rule
agrees, for every contender, with that of its even nodes.

Range: any number of contenders, one of which may have no noise of its own. Chances down to 1e-290.
Weakness: loadings that differ by far more than the least noise need a fine step, and may exceed the budget.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mvdist._arrays import EPSILON, Floats, Mask, where
from mvdist._forms.contenders import Contenders
from mvdist._forms.shape import Diagonal, Shape
from mvdist._integrate1d.line import clenshaw_curtis
from mvdist._kernels.interrupt import poll
from mvdist._kernels.structure import detect
from mvdist._kernels.structure import largest as kernel
from mvdist._options import EXPLICIT_BUDGET, Options
from mvdist._questions.largest import LEAST, LargestQuestion, MaximumQuestion, Means
from mvdist._questions.question import Question
from mvdist._questions.routes import route
from mvdist._scale import mixture_vector
from mvdist._solvers.over_scale import tolerance
from mvdist._solvers.solver import Solver

ROUTE = route("quadrature", "one grid for all contenders")

_DEEPEST = 700.0  # minus the log of the least weight of a node
_TIGHTEST = 2e-12
_OUTER_TOLERANCE = 1e-7  # by default; it is met by the even nodes alone, so the answer has far more digits
_TERM_COST, _NODE_COST = 2.0, 40.0  # nanoseconds
_TYPICAL_NODES = 200  # of the inner rule
_WORK_AT_ONCE = 5e7
_MOST_NODES = 4e6  # of the outer rule
_LOOSE = 1e-4  # sampling can meet this tolerance
_NEARLY_NORMAL = 1e15  # df


class _Structure(NamedTuple):
    loadings: Floats
    sd: Floats  # of each contender's own noise
    rounding: float  # the relative error of the least variance of that noise


def _structure(shape: Shape, member: int) -> _Structure | None:
    sd = shape.sd[member]
    loadings, rounding = np.zeros(shape.dim), EPSILON
    if not isinstance(shape, Diagonal) and len(varying := where(sd > 0)) > 1:
        matrix = shape.matrix[member]
        correlations = matrix[np.ix_(varying, varying)] / sd[varying] / sd[varying, None]
        if (one_factor := detect.one_factor(correlations)) is None:
            return None
        loadings[varying], slack = one_factor
        shares = (1 - loadings) * (1 + loadings)
        shares[shares <= 4 * slack] = 0
        loadings, sd = loadings * sd, sd * np.sqrt(shares)
        rounding = slack / shares[shares > 0].min(initial=1)
        # Equal covariances move all contenders alike.
        loadings *= np.ptp(loadings) > 4 * slack * np.abs(loadings).max()
    return _Structure(loadings, sd, rounding) if np.count_nonzero(sd == 0) <= 1 else None


def _takes(form: Contenders, options: Options, question: Question[Any]) -> Mask:
    members, which = np.unique(form.law.which, return_inverse=True)
    return np.array([_structure(form.law.shape, member) is not None for member in members.tolist()])[which]


def _factor_axis(step: float) -> Floats:
    """(3, nodes): the factor's values, their weights, and whether each is an odd node."""
    index = np.arange(-(count := int(math.sqrt(2 * _DEEPEST) / step)), count + 1)
    weights = np.exp(-0.5 * (step * index) ** 2)
    return np.array([step * index, weights / weights.sum(), index % 2])


def _scale_axis(step: float, df: float, knee: float) -> Floats:
    """The same for S. The kernel takes all the nodes of both axes together, heaviest first."""
    reach = math.sqrt(_DEEPEST / df)
    least = max(-reach - reach**2, knee - math.log(2 + reach + reach**2))
    index = np.arange(int(least / step), int(min(reach, math.log(4 + 4 * reach**2) / 2) / step) + 1)
    scales, log_density = mixture_vector.nodes(step * index.astype(float), df, knee)
    weights = np.exp(log_density)
    return np.array([scales, weights / weights.sum(), index % 2])


class _Rule:
    """One row's integrals: each contender's chance, and then the mean of the maximum."""

    def __init__(self, centres: Floats, structure: _Structure, df: float, budget: float) -> None:
        # The mean's centres are measured from the leader's. The kernel wants it first, and a constant last.
        is_leader = np.arange(len(structure.sd)) == np.abs(centres).sum(axis=0).argmin()
        self.order = np.lexsort([~is_leader, structure.sd == 0])
        self.constant_leads = not structure.sd[is_leader].any()
        self.unit = structure.sd.max()
        self.sd = structure.sd[self.order[: np.count_nonzero(structure.sd)]] / self.unit
        self.parts = np.vstack([centres, structure.loadings]).take(self.order, axis=1) / self.unit
        self.df = df
        self.evaluations = budget / (_NODE_COST + _TERM_COST * len(self.sd))  # that are left
        # In these units a contender may win within a range of 1 or so. The first steps cannot jump over that.
        self.spreads = np.ptp(self.parts, axis=1) / self.sd.min()
        self.has_axis = np.array([df < _NEARLY_NORMAL and self.spreads[0] > 0, self.spreads[2] > 0])
        self.steps = 0.5 / np.sqrt(np.array([2 + 2 * df, 1]) + self.spreads[1:] ** 2 / 4)

    def nodes(self) -> Floats | None:
        """(7, nodes), heaviest first: the six numbers that the kernel takes, and each node's parities."""
        scale, factor = np.array([[1.0], [1], [0]]), np.array([[0.0], [1], [0]])
        if self.has_axis[0]:
            scale = _scale_axis(self.steps[0], self.df, -2 - max(math.log(self.spreads[0]), 0))
        if self.has_axis[1]:
            factor = _factor_axis(self.steps[1])
        if scale.shape[1] * factor.shape[1] > _MOST_NODES:
            return None
        weights = np.outer(scale[1], factor[1]).ravel()
        order = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights > math.exp(-_DEEPEST))]
        first, second = np.divmod(order, factor.shape[1])
        weights, parities = weights[order], scale[2, first] + 2 * factor[2, second]
        remaining, shares = weights[::-1].cumsum()[::-1], (weights + 1 / len(order)) / 2
        means = scale[0, first], np.ones(len(order)), factor[0, second]
        return np.array([*means, weights, remaining, shares, parities])

    def is_affordable(self) -> bool:
        widths = np.array([2 + 10 / math.sqrt(self.df) if self.df < 100 else 10 / math.sqrt(self.df), 12])
        return bool(_TYPICAL_NODES * (widths / self.steps)[self.has_axis].prod() <= self.evaluations)

    def sums(self, rtol: float) -> tuple[Floats, Floats] | None:
        """The sums over all nodes and then over those of each parity, and the inner rule's errors."""
        if (nodes := self.nodes()) is None:
            return None
        count = len(self.order)
        sums, errors = np.zeros((5, count + 1)), np.zeros(count + 1)
        rule = clenshaw_curtis(33)[[0, 1, -2, -1]]
        step = max(1, int(_WORK_AT_ONCE / _TYPICAL_NODES / (_NODE_COST + _TERM_COST * count)))
        for start in range(0, nodes.shape[1], step):
            poll()
            piece = nodes[:, start : start + step]
            arguments = np.ascontiguousarray(piece[:6].T), piece[6].astype(np.intp), rule
            used, goes_on = kernel.accumulate(
                self.parts, self.sd, *arguments, self.constant_leads, rtol, self.evaluations, sums, errors
            )
            self.evaluations -= used
            if self.evaluations <= 0:
                return None
            if not goes_on:
                break
        return sums, errors

    def integrate(self, rtol: float, judged: slice) -> tuple[Floats, Floats] | None:
        """The integrals and their errors, or None if the `judged` ones would take more than the budget."""
        while self.is_affordable() and (summed := self.sums(0.1 * rtol)) is not None:
            (total, *by_parity), errors = summed
            coarse = 2 * np.array([by_parity[0] + by_parity[2], by_parity[0] + by_parity[1]])
            changes = np.abs(coarse - total) * self.has_axis[:, None]
            rough = (changes > 0.25 * rtol * (total + LEAST) + errors)[:, judged].any(axis=1)
            if not rough.any():
                return total, errors + changes.sum(axis=0) + 0.3 * rtol * total
            self.steps[rough] /= 2
        return None


def _budget(options: Options, size: int) -> float:
    """Where sampling could serve instead, about what that would cost."""
    is_tight = options.explicit and max(options.atol, options.rtol) < _LOOSE
    most = math.inf if is_tight or options.method != "auto" else max(1e9, 4e4 * size**2)
    return replace(options, budget=min(most, EXPLICIT_BUDGET)).capped_budget


def _answer(form: Contenders, options: Options, question: LargestQuestion) -> Means:
    answer, law = question.unsolved(form, options), form.law
    structures = {member: _structure(law.shape, member) for member in set(law.which.tolist())}
    is_maximum = isinstance(question, MaximumQuestion)
    judged = slice(-1, None) if is_maximum else slice(-1)
    for row, member in enumerate(law.which.tolist()):
        structure = structures[member]
        assert structure is not None
        rule = _Rule(form.centres(row), structure, law.df, _budget(options, law.dim))
        unit, rtol = rule.unit if is_maximum else 1.0, tolerance(options)
        if rule.has_axis.any() and not options.explicit:
            rtol = _OUTER_TOLERANCE
        if isinstance(question, MaximumQuestion) and options.explicit and options.atol:
            # The excess is seldom over 10 deviations, and `atol` is in the caller's units.
            size = 10 * question.unit * (unit + np.ptp(structure.loadings))
            rtol = tolerance(options.relative(max(options.atol / size, options.rtol)))
        if (integrals := rule.integrate(max(rtol, _TIGHTEST), judged)) is None:
            continue
        value, error = (field[judged] for field in integrals)
        error += 8 * structure.rounding * (1 + np.abs(np.log(value.clip(LEAST)))) * value
        places = slice(None) if is_maximum else rule.order
        answer.value[row, places] = unit * np.where(value > 1e-299, value, 0)
        answer.error[row, places] = unit * np.where(value > LEAST, error, 0)
        answer.route[row] = ROUTE
    return answer


NEEDS = "independent coordinates or one factor"
SOLVER = Solver("quadrature", "one grid", (Contenders,), _takes, NEEDS, chances=_answer, maximum=_answer)

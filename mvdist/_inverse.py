"""Finding where a growing family of regions holds a given probability.

The search runs on cheap, loose evaluations. They give the root roughly, and the slope there. The costly
integration is then done once, at that point, and the slope carries its value the last step to the root.
A deterministic method is cheap at any accuracy, and is simply iterated.

The unknown is a variable u in which the probit of the probability is close to a straight line.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import erfcx, ndtri, ndtri_exp

from mvdist import _engine
from mvdist._arrays import Floats, Indices, Mask
from mvdist._engine import Problem
from mvdist._methods import workers
from mvdist._options import Options
from mvdist._shortfall import warn

AIM, POOR = 2e-4, 3e-4  # errors to aim under and to warn beyond, with no tolerance given
_LOOSE = 1e-2  # the relative error of the search's evaluations
_SPAN = 0.15  # the change in probit over which the slope is taken
_EXACT = 1e-11  # in u, where a deterministic search stops
_REACH = 660.0  # in u; exp(u) must leave room for the problem's own units
_WIDEST = 30.0  # span in u
_MOST_STEPS = 120


@dataclass(frozen=True)
class Family:
    """n families of regions, each growing with u."""

    problem: Callable[[Indices, Floats], Problem]  # for these rows at these u
    answer: Callable[[Floats], tuple[Floats, Floats]]  # the caller's unknown at u, and its derivative's size
    start: Floats
    unit: Floats | None  # the scale against which the default errors are set; None for the answer itself
    name: str


def solve(family: Family, p: Floats, options: Options) -> Floats:
    """The answer at which each family holds p, or leaves p outside under `complement`."""
    with workers.Call(options):
        search = _Search(family, p, options)
        search.locate()
        search.refine()
        value, stretch = family.answer(search.u)
        error, unit = search.error * stretch, np.abs(value) if family.unit is None else family.unit
        limit = (
            search.tolerance() * stretch
            if options.explicit
            else POOR * np.maximum(np.maximum(unit, 1), np.abs(value) / 4)
        )
    if not options.fixed and not (error <= limit).all():
        worst = np.argmax(np.nan_to_num(error / limit, nan=np.inf))
        advice = (
            "Loosen the tolerance." if options.explicit else "Give atol, which allows thirty times the work."
        )
        if options.max_evals is not None:
            advice = "Raise max_evals."
        warn(f"the {family.name} {value[worst]:.6g} reached an error of only {error[worst]:.1e}. {advice}")
    return value


def _per_log(probit: Floats) -> Floats:
    """The derivative of the probit by the log of the probability."""
    ratio: Floats = math.sqrt(math.pi / 2) * erfcx(-probit / math.sqrt(2))
    return ratio


class _Search:
    def __init__(self, family: Family, p: Floats, options: Options) -> None:
        count, self.family, self.options = len(p), family, options
        # The smaller tail is the one that is integrated.
        self.outside = (p > 0.5) != options.complement
        self.target = -ndtri(p) if options.complement else ndtri(p)
        self.per_log = _per_log(-np.abs(self.target))
        self.u, self.low, self.high = (
            np.clip(family.start, -_REACH, _REACH),
            *np.full((2, count), [[-np.inf], [np.inf]]),
        )
        self.slope, self.doubt = np.ones(count), np.ones(count)  # of the probit in u, and its relative error
        self.bend = np.zeros(count)  # the slope's relative change for a unit of u
        self.error, self.random = np.full(count, np.inf), np.zeros(count, bool)

    def tolerance(self) -> Floats:
        """In u."""
        value, stretch = self.family.answer(self.u)
        if self.options.explicit:
            allowed = np.maximum(self.options.atol, self.options.rtol * np.abs(value))
        else:
            allowed = AIM * np.minimum(np.abs(value) if self.family.unit is None else self.family.unit, 1)
        in_u: Floats = allowed / stretch
        return in_u

    def _evaluate(self, rows: Indices, u: Floats, options: Options) -> tuple[Floats, Floats, Mask]:
        """How far the probit is past its target, the error of that, and whether the method was random."""
        miss, error, random = np.empty(len(rows)), np.empty(len(rows)), np.empty(len(rows), bool)
        for outside in (False, True):
            own = np.flatnonzero(self.outside[rows] == outside)
            if len(own):
                found = _engine.quietly(
                    self.family.problem(rows[own], u[own]), replace(options, complement=outside)
                )
                probit = ndtri_exp(found.log_value)
                miss[own] = (-probit if outside else probit) - self.target[rows[own]]
                # Far out, the side of the root is certain whatever the error. No target is above a half,
                # so near 1, where the probit magnifies any error without limit, that must not hide the side.
                magnified = found.rel_error * _per_log(np.minimum(probit, 1))
                error[own] = np.where(found.log_value > -1e6, magnified, 0)
                random[own] = found.std_error != 0
        if np.isnan(miss).any():
            raise ValueError(f"no {self.family.name} was found: the probability could not be computed")
        np.maximum.at(self.low, rows, np.where(miss < -2 * error, u, -np.inf))
        np.minimum.at(self.high, rows, np.where(miss > 2 * error, u, np.inf))
        return miss, error, random

    def _move(self, rows: Indices, step: Floats, direction: Floats) -> Mask:
        """Take these steps where they stay in the bracket, else halve or widen it. Returns which did."""
        u, low, high = self.u[rows], self.low[rows], self.high[rows]
        reach = 1 + np.abs(u - self.family.start[rows])
        inside: Mask = (low <= u + step) & (u + step <= high) & (np.abs(step) <= 2 * reach)
        fallback = np.where(high - low < np.inf, (low + high) / 2, u + 2 * reach * direction)
        self.u[rows] = np.clip(np.where(inside, u + step, fallback), -_REACH, _REACH)
        if ((low >= _REACH) | (high <= -_REACH)).any():
            raise ValueError(f"no finite {self.family.name} gives the probability p, up to a size of 1e286")
        return inside

    def locate(self) -> None:
        """Halley's method on three loose evaluations, until it rests between them."""
        options = self.options
        if not options.fixed:
            options = replace(options, explicit=True, atol=0.0, rtol=_LOOSE, budget=options.budget / 30)
        rows, span = np.arange(len(self.u)), np.full(len(self.u), _SPAN / 3)
        for _ in range(_MOST_STEPS):
            if not len(rows):
                return
            u, h = self.u[rows], span[rows]
            misses, errors, random = self._evaluate(
                np.tile(rows, 3), np.concatenate([u - h, u, u + h]), options
            )
            (left, miss, right), errors, random = (
                misses.reshape(3, -1),
                errors.reshape(3, -1),
                random.reshape(3, -1),
            )
            slope, bend = (right - left) / (2 * h), 2 * (right - 2 * miss + left) / (right - left) / h
            step = -miss / slope
            step /= np.clip(1 + step * bend / 2, 0.5, 2)
            taken = self._move(rows, np.where(slope > 0, step, np.nan), -np.sign(miss))
            noise = np.hypot(errors[0], errors[2]) / (right - left)
            self.slope[rows], self.bend[rows] = slope * np.exp(np.clip(step * bend, -1, 1)), np.abs(bend)
            self.doubt[rows], self.random[rows] = (
                noise + (bend * h) ** 2 + np.abs(step) * (np.abs(bend) / 4 + noise / h),
                random[1],
            )
            self.error[rows] = errors[1] / slope + np.abs(step) * self.doubt[rows]
            # Noise calls for a wide span, and a kink or a nearby edge of the support for a narrow one.
            suited = np.where(
                (slope > 0) & (slope < np.inf), np.maximum(_SPAN, 8 * errors[1]) / slope, np.inf
            )
            suited = np.minimum(suited, _WIDEST)
            kinked = (np.abs(miss) < 1) & ~(np.abs(bend * h) < 0.5 + 4 * noise)
            span[rows] = np.minimum(
                np.where(kinked, h / 4, np.minimum(suited, 4 * h)),
                np.maximum(self.high - self.low, 1e-24)[rows] * 2,
            )
            rests = taken & ~kinked & (np.abs(step) < h) & (noise < 0.25)
            rows = rows[~(rests | self._pinned(rows))]

    def _pinned(self, rows: Indices) -> Mask:
        """Rows whose bracket has closed, as it does on a jump in the probability."""
        width = self.high[rows] - self.low[rows]
        pinned: Mask = width < 1e-14 * np.abs(self.u[rows]) + 1e-22
        self.error[rows[pinned]] = 0
        return pinned

    def refine(self) -> None:
        count = len(self.u)
        last = np.full((3, count), np.nan)  # u, miss and error of each row's last evaluation here
        floor = np.zeros(count)  # the error that a row's best evaluation had, if that fell short
        for _ in range(_MOST_STEPS):
            tolerance = self.tolerance()
            goal = np.where(self.random, tolerance, np.minimum(tolerance, _EXACT))
            rows = np.flatnonzero(~(self.error <= np.maximum(goal, 1.5 * floor)))
            if not len(rows):
                return
            # The last step is as doubtful as the slope, so a long one needs a stage before it.
            stride = 2 * self.error * self.doubt
            wanted = np.where(
                stride < tolerance,
                np.maximum(0.95 * tolerance - stride / 3, 0.6 * tolerance),
                np.maximum(0.4 * tolerance / self.doubt, tolerance / 2),
            )
            levels = np.floor(
                4 * np.log2(np.clip(np.nan_to_num(wanted * self.slope / self.per_log), 1e-14, _LOOSE))
            )
            levels[~self.random & (not self.options.explicit)] = 0
            for level in np.unique(levels[rows]):
                own = rows[levels[rows] == level]
                self._refine_once(own, 2 ** (level / 4), last, floor)

    def _refine_once(self, rows: Indices, rtol: float, last: Floats, floor: Floats) -> None:
        options = self.options
        if not options.fixed and rtol < 1:
            options = replace(options, explicit=True, atol=0.0, rtol=rtol)
        u = self.u[rows]
        miss, error, self.random[rows] = self._evaluate(rows, u, options)
        gone, rise = u - last[0, rows], miss - last[1, rows]
        doubt = (error + last[2, rows]) / np.abs(rise) + self.bend[rows] * np.abs(gone)
        secant = (doubt < self.doubt[rows]) & (rise / gone > 0)
        self.slope[rows[secant]], self.doubt[rows[secant]] = (rise / gone)[secant], doubt[secant]
        last[:, rows], step = (u, miss, error), -miss / self.slope[rows]
        taken = self._move(rows, step, -np.sign(miss))
        known = error / self.slope[rows]
        drift = np.abs(step) * (self.doubt[rows] + self.bend[rows] * np.abs(step))
        self.error[rows] = np.where(taken, known + drift, np.inf)
        asked = rtol * self.per_log[rows]
        floor[rows] = np.where(~self.random[rows] | (error > 1.2 * asked) | options.fixed, known, 0)
        self._pinned(rows)

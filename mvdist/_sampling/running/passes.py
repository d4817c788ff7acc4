"""A run that estimates every leading part, and whose later rounds go only as far as some part still needs."""

from abc import abstractmethod
from dataclasses import replace
from typing import ClassVar

import numpy as np

from mvdist._arrays import Floats, Indices, where
from mvdist._options import Options
from mvdist._questions.probability import Estimates
from mvdist._questions.running import UNDERFLOW, estimates_of
from mvdist._sampling.refinement import Refinement, Verdict
from mvdist._sampling.replicates import Replicates, Sampler, Sums, quantile

_UNLIMITED = 1e18


class _Parts:
    """The run of a pass, as a `Refinement` extends it: each part has its own number of points."""

    def __init__(self, owner: "Pass", options: Options, places: Indices | None) -> None:
        self.owner = owner
        sums, cost = owner.sums_to(owner.count), float(owner.point_cost(owner.count))
        sampler = Sampler(owner.route, 1, sums, cost, width=owner.fields * owner.count)
        # The cost of a point changes from round to round, so `extend` holds the run to its budget.
        self.run = Replicates(sampler, replace(options, budget=_UNLIMITED), places)
        self.replicates, self.most = self.run.replicates, self.run.most
        self.points = np.zeros(owner.count, np.int64)
        self.work, self.budget = 0.0, 0.0
        self._add(self.run.first, owner.count)

    @property
    def totals(self) -> Floats:
        """(fields, replicates, parts)."""
        totals: Floats = self.run.state.totals[0].reshape(self.replicates, self.owner.fields, -1)
        return totals.swapaxes(0, 1)

    def extend(self, points: Floats, parts: Indices, /) -> None:
        """Only as far as the last part asks. Earlier ones that need more then get cheaper points."""
        last, done = parts.argmax(), int(self.run.points[0])
        reach = int(parts[last]) + 1
        target = min(int(done * points[last] / self.points[parts[last]]), self.most)
        affordable = (self.budget - self.work) / (self.replicates * self.owner.point_cost(reach))
        while target > done and target - done > affordable:
            target //= 2
        if target > done:
            self._add(target - done, reach)

    def _add(self, points: int, reach: int) -> None:
        self.run.sampler.sums = self.owner.sums_to(reach)
        self.run.point_cost = float(self.owner.point_cost(reach))
        self.run.extend(self.run.points + points)
        self.points[:reach] += points
        self.work += points * self.replicates * self.run.point_cost


class Pass(Refinement):
    """The first `count` leading parts of some slabs, after a first round. They are the rows it judges."""

    route: ClassVar[int]
    fields: ClassVar[int]  # the sums that a job gives for each part; the first is that of the estimates
    gives_outside: ClassVar[bool]

    def __init__(self, count: int, options: Options, places: Indices | None, rate: float) -> None:
        self.count, self.options = count, options
        self.values, self._errors, self._std_errors = np.empty((3, count))
        self._parts = _Parts(self, options, places)
        super().__init__(self._parts, np.arange(count), self._parts.most, rate)

    @abstractmethod
    def sums_to(self, reach: int) -> Sums:
        """The sums (jobs, fields, count), which are 0 past the first `reach` parts."""

    @abstractmethod
    def point_cost(self, reach: Indices | int) -> Floats | float: ...

    @abstractmethod
    def beyond_noise(self, means: Floats, totals: Floats, evals: Floats) -> tuple[Floats, Floats]:
        """What no point may have met, and the bias. `totals` (fields, count) are over all replicates."""

    @property
    def work(self) -> float:
        return self._parts.work

    def judge(self, rows: Indices) -> Verdict:
        totals, replicates = self._parts.totals, self._parts.replicates
        each = totals[0] / self._parts.points
        means = each.mean(axis=0)
        # The squares of a far tail would underflow. A difference of sums may be negative.
        sizes = np.abs(means).clip(1e-305)
        spread = np.sqrt((((each - means) / sizes) ** 2).sum(axis=0) / (replicates - 1))
        std_errors = sizes * spread / np.sqrt(replicates)
        unseen, bias = self.beyond_noise(
            means, totals.sum(axis=1), self._parts.points.astype(float) * replicates
        )
        values = means.clip(0, 1)
        if self.gives_outside != self.options.complement:
            values, bias = 1 - values, bias + 2.3e-16
        errors = np.hypot(quantile(replicates) * std_errors, unseen) + bias
        self.values[rows] = values[rows]
        self._errors[rows] = errors[rows]
        self._std_errors[rows] = std_errors[rows]
        sizes = values[rows].clip(UNDERFLOW)
        required = np.maximum(sizes * self.options.allowed(np.log(sizes)), UNDERFLOW / 2)
        return Verdict(errors[rows], bias[rows], required)

    def forecast(self, allowed: Floats | None = None) -> Floats:
        """The work that each part would take in all, to meet this error or else the tolerance."""
        points = self.points * self._parts.replicates * self.excess(allowed) ** (1 / self.rate)
        work: Floats = points * self.point_cost(np.arange(1, self.count + 1))
        return work

    def advance(self, parts: Indices, budget: float) -> None:
        """Until these parts have converged, or the whole pass has taken this much work."""
        self._parts.budget = budget
        while True:
            self.settle(parts)
            # Parts that had converged were on the way to later ones, and have had more points since.
            if not len(stale := where(self._parts.points > self.points)):
                return
            self.review(stale)

    def estimates(self) -> Estimates:
        n_evals = self.points * self._parts.replicates
        errors = self.widening * self._errors
        estimates = estimates_of(self.route, self.values, errors, self._std_errors, n_evals)
        if self._parts.replicates == 1:  # its error is unknown, as in a `Result`, and is no cause to warn
            estimates.error = estimates.rel_error = np.nan
        return estimates

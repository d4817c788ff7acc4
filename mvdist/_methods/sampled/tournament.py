"""Racing samplers on the same problems: each round goes to the one that promises to finish soonest."""

from collections.abc import Sequence

import numpy as np

from mvdist._arrays import Floats, Indices, Mask, where
from mvdist._methods import thresholds
from mvdist._methods.estimates import Estimates
from mvdist._methods.sampled.replicates import BLOCK, REPLICATES, Run, Sampler
from mvdist._options import Options


class Tournament:
    def __init__(self, count: int, options: Options) -> None:
        self.options = options
        self.entrants: list[tuple[Indices, Run]] = []
        self.remaining = np.full(count, np.inf)  # the work that each row's best entrant has still to do
        self.leader = np.full(count, -1)

    def enter(self, rows: Indices, sampler: Sampler, idle: Sequence[int] = ()) -> None:
        """Run a first round of `sampler`, which stands for these rows. Its `idle` rows are never run."""
        run = Run(sampler, self.options)
        if idle:
            run.ledger.active[list(idle)] = False
        run.step()
        self.entrants.append((rows, run))
        self._rank(len(self.entrants) - 1)

    def open_to(self, point_cost: float, eligible: Mask | bool = True) -> Indices:
        """The rows that have so far to go that a rival with this cost deserves a first round."""
        if self.options.fixed or self.options.max_evals is not None:  # trials would add to the count
            return np.zeros(0, np.intp)
        entry = thresholds.ENTRY_WORK + BLOCK * REPLICATES * point_cost
        return where(eligible & (self.remaining > thresholds.RIVALRY * entry))

    def inside(self) -> Floats:
        """The probability of each region, by the first entrant that it had."""
        values = np.empty(len(self.leader))
        for rows, run in reversed(self.entrants):
            values[rows] = run.estimates.value
        return 1 - values if self.options.complement else values

    def _rank(self, number: int) -> None:
        rows, run = self.entrants[number]
        left = run.remaining
        better = (left < self.remaining[rows]) | (self.leader[rows] < 0)
        self.remaining[rows[better]], self.leader[rows[better]] = left[better], number

    def finish(self) -> Estimates:
        if len(self.entrants) == 1 and len(self.entrants[0][0]) == len(self.leader):
            return self.entrants[0][1].finish()
        while self._round():
            self.leader[:] = -1
            for number in range(len(self.entrants)):
                self._rank(number)
        estimates = Estimates.unsolved("lattice", len(self.leader))
        for rows, run in self.entrants:
            estimates.improve(rows, run.estimates)
        return estimates

    def _round(self) -> bool:
        """Step each row's leader. A row ends when its leader has converged or is out of budget."""
        stepped = False
        for number, (rows, run) in enumerate(self.entrants):
            leading = (self.leader[rows] == number) & run.unfinished
            if leading.any():
                run.step_only(leading)
                stepped = True
        return stepped

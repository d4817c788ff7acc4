"""A vector of means from one sampler, each with its error.

After the sum of its weights, or all their POWERS if it is `heavy`, the sampler gives the sum of the weights
times each quantity. A mean is the ratio of that sum to the first, so plain means have weights of 1. Its error
is the jackknife's over the replicates, which stays wide where one of them has most of the weight.
"""

from dataclasses import replace

import numpy as np

from mvdist._arrays import Floats, Indices, where
from mvdist._kernels.columns import POWERS
from mvdist._kernels.rqmc.stopping import UNSEEN_COUNT
from mvdist._options import Options
from mvdist._sampling.refinement import Refinement, Verdict
from mvdist._sampling.replicates import Run, quantile

_SOUND = 0.3  # the relative error of a probability whose weights can be believed


def soundly(options: Options) -> Options:
    """For a run whose probability is not wanted. It is still found roughly, so that the weights are sound."""
    return replace(options, explicit=True, atol=0.0, rtol=_SOUND)


class Ratios(Refinement):
    """The means of every row of a run. The run's own options say how well its weights' mean is to be found.

    A quantity may differ by its entry of `spans` on a rare feature that no point has met. Unless a subclass
    says otherwise, every mean is held to `options` as a probability would be.
    """

    def __init__(self, run: Run, options: Options, spans: Floats | float = 1.0) -> None:
        self.run = run
        self.options = options
        self.spans = spans
        self._sums = run.rule.totals[..., POWERS if run.sampler.heavy else 1 :]
        self.values, self.errors = np.empty((2, run.sampler.count, self._sums.shape[2]))
        super().__init__(run, np.arange(run.sampler.count), run.most, run.sampler.rate)

    def bias(self, values: Floats, rows: Indices) -> Floats:
        """The part of these rows' errors that more points would not reduce."""
        sampler = self.run.sampler
        relative, absolute = (self._of(rows, bias) for bias in (sampler.relative_bias, sampler.absolute_bias))
        return np.asarray(relative * np.abs(values) + absolute)

    def unseen(self, values: Floats, noise: Floats, escape: Floats, rows: Indices) -> Floats:
        """The most probability that a rare feature may have. Any with less than `escape` may not be met."""
        return escape * self._of(rows, self.run.sampler.feature)

    def worst(self, values: Floats, errors: Floats) -> Floats:
        """Each row's largest error, as a multiple of what is allowed."""
        sizes = np.abs(values).clip(1e-300)
        return np.asarray((errors / (sizes * self.options.allowed(np.log(sizes)))).max(axis=1))

    def judge(self, rows: Indices) -> Verdict:
        """The weights' own rule goes first every time, since new points may have brought a heavy one."""
        evals = self.run.finish().n_evals[rows, None]
        values, noise = jackknife(self.run.rule.totals[rows, :, 0], self._sums[rows])
        unseen = self.unseen(values, noise, UNSEEN_COUNT / evals, rows) * self.spans
        bias = self.bias(values, rows)
        self.values[rows] = values
        self.errors[rows] = errors = np.hypot(noise, unseen) + bias
        return Verdict(self.worst(values, errors), self.worst(values, bias), 1.0)

    def finish(self) -> tuple[Floats, Floats]:
        """The means and their errors, (rows, quantities)."""
        self.settle(self.run_rows)
        return self.values, self.widening[:, None] * self.errors

    def _of(self, rows: Indices, declared: Floats | float) -> Floats:
        """A column of these rows' entries, from what a sampler declares for all rows or for each."""
        return np.broadcast_to(declared, len(self.values))[rows, None]


def jackknife(weights: Floats, sums: Floats) -> tuple[Floats, Floats]:
    """The ratios of sums (rows, replicates, quantities) to weights (rows, replicates), and their noise."""
    count = weights.shape[1]
    whole, whole_weight = sums.sum(axis=1), weights.sum(axis=1, keepdims=True)
    values, squares = whole / whole_weight, np.zeros(whole.shape)
    for left_out in range(count):
        rest, rest_weight = whole - sums[:, left_out], whole_weight - weights[:, left_out, None]
        # A difference loses the others' digits to a replicate that has most of the weight.
        if len(rows := where(rest_weight[:, 0] < whole_weight[:, 0] / 2)):
            rest[rows] = np.delete(sums[rows], left_out, axis=1).sum(axis=1)
            rest_weight[rows, 0] = np.delete(weights[rows], left_out, axis=1).sum(axis=1)
        squares += (rest / rest_weight - values) ** 2
    return values, quantile(count) * np.sqrt(squares * (count - 1) / count)

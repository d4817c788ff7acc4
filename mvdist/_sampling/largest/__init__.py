"""The sampled answers about the largest coordinate. All contenders share one run of lattice points.

Each is integrated exactly along a line of its own, so a rare one has a relative error like a likely one's.
The chances are the ratios of the lines' masses to their sum, which cancels much of the noise. The few whose
masses are too uneven for that are solved alone, as polytopes.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from mvdist._arrays import Floats, Indices, Mask, where
from mvdist._forms.contenders import Contenders
from mvdist._kernels.columns import BLOCK
from mvdist._kernels.interrupt import detached
from mvdist._kernels.rqmc.replicate_sums import replicate_keys
from mvdist._kernels.rqmc.stopping import TRUSTED_SIZE, UNSEEN_COUNT
from mvdist._options import POOR_RELATIVE, Options
from mvdist._questions.largest import LEAST, ChancesQuestion, MaximumQuestion, Means, of_the_others
from mvdist._questions.question import Solve
from mvdist._questions.routes import route
from mvdist._sampling.largest.lines import Lines, lines_of
from mvdist._sampling.ratios import jackknife, soundly
from mvdist._sampling.refinement import Refinement, Verdict
from mvdist._sampling.replicates import Run, Sampler
from mvdist._solvers.largest.one_by_one import chance_of
from mvdist._solvers.solver import Solver

ROUTE = route("lattice", "a line for each contender")

_ONLY = np.zeros(1, np.intp)
_RATE = 0.6  # the errors fall like points ** -_RATE
_EXTRA_BUDGETS = (
    4  # for a run whose default answer would be poor, and for all contenders that are solved alone
)
_RARELY_BEATEN = 0.2  # the sum of the chances that each rival beats the leader
_PILOT_BLOCKS = 48


class _Lined(Refinement):
    """One row's run, whose sums are a total of weights, k sums, and their squares and fourth powers."""

    def __init__(self, run: Run, units: Floats, relative_bias: float) -> None:
        """The powers are those of the terms times `units`, which keep them in range."""
        self.run, self.units, self.relative_bias = run, units, relative_bias
        run.finish()
        super().__init__(run, _ONLY, run.most, _RATE)

    def measure(self) -> None:
        """Find the values and errors. A term as large as 1 may have escaped a mean that rests on few."""
        totals, size = self.run.rule.totals, len(self.units)
        (self.values,), (noise,) = jackknife(totals[:, :, 0], totals[:, :, 1 : 1 + size])
        sums, squares, fourths = totals[0, :, 1 : 1 + 3 * size].sum(axis=0).reshape(3, size)
        self.evals = float(self.run.points[0] * self.run.replicates)
        # About the largest term. Others like it may have been missed, which no spread can show.
        largest = np.sqrt(np.divide(fourths, squares, out=np.zeros(size), where=squares > 0)) / self.units
        self.noise = np.hypot(noise, UNSEEN_COUNT * largest / self.evals)
        self.sample_sizes = np.divide(
            (sums * self.units) ** 2, squares, out=np.zeros(size), where=squares > 0
        )
        self.is_trusted: Mask = self.sample_sizes >= min(TRUSTED_SIZE, self.evals / 4)
        self.bias = self.relative_bias * np.abs(self.values)
        self.errors = self.noise + self.bias + ~self.is_trusted * UNSEEN_COUNT / self.evals


class _Chances(_Lined):
    def __init__(
        self, run: Run, lines: Lines, single: bool, options: Options, question: ChancesQuestion
    ) -> None:
        self.options, self.question = options, question
        # No contender wins more often than it beats its strongest rival.
        self.ceilings = special.ndtr(-lines.depths) if lines.df == math.inf else np.ones(len(lines.depths))
        super().__init__(run, np.exp(-lines.log_chances.clip(-650, 0)), lines.bias(single))

    def judge(self, rows: Indices) -> Verdict:
        """In units of the required errors. The run goes on only for the contenders that it `_serves`."""
        self.measure()
        errors = np.minimum(self.errors, np.maximum(self.ceilings, self.values))
        self.errors = np.minimum(errors, of_the_others(errors[None])[0])
        required = self.question.required(self.values[None], self.options)[0].clip(LEAST)
        excess = self.errors / required
        # A mean that rests on few terms needs enough of them to be trusted, and then its noise decides.
        doubtful = ~self.is_trusted & (excess > 1)
        needed = np.maximum(self.noise / required, np.sqrt(TRUSTED_SIZE / self.sample_sizes))
        excess[doubtful] = np.fmax(needed[doubtful], 1.5).clip(max=1e15)
        served = self._serves(excess, required)
        worst, bias = excess[served].max(), (np.minimum(self.bias, self.errors) / required)[served].max()
        aimed = self.question.allowed(self.values[None], self.options)[0].clip(LEAST)
        return Verdict(worst, min(worst, bias), 1.0, worst / (excess * required / aimed)[served].max())

    def _serves(self, excess: Floats, required: Floats) -> Indices:
        """All but the worst few contenders, for which runs of their own would cost less than more points."""
        order = np.argsort(-excess, kind="stable")
        rtol = np.where(self.values > LEAST, np.minimum(required / self.values, 1), POOR_RELATIVE)
        alone = np.r_[0, _cost_alone(len(order), rtol)[order[:-1]].cumsum()]
        shared = np.maximum(excess[order], 1) ** 2 * self.evals * self.run.point_cost
        return order[int((alone + shared).argmin()) :]


def _cost_alone(size: int, rtol: Floats | float) -> Floats:
    """About the nanoseconds in which the table solves one contender's polytope."""
    return np.asarray(1e6 + 2.0 * size**3 + (2048 + 1 / np.square(rtol)) * (30 * size + size**2 / 10))


def _lines(form: Contenders, row: int, for_the_mean: bool) -> Lines:
    law = form.law
    member = law.which[row]
    root = law.shape.root[member, :, : max(law.shape.rank[member], 1)]
    return detached(
        lambda: lines_of(form.centres(row), root, law.df, for_the_mean), 50.0 * root.size * len(root)
    )


def _run(sampler: Sampler, form: Contenders, row: int, options: Options) -> Run:
    rough = replace(soundly(options), complement=False)
    return Run(sampler, rough, None if form.places is None else form.places[row : row + 1])


def _shared_chances(
    form: Contenders, row: int, options: Options, question: ChancesQuestion
) -> tuple[Floats, Floats]:
    lines = _lines(form, row, for_the_mean=False)
    single = lines.allows_single(max(options.atol, options.rtol))
    sums = partial(lines.sums(lines.root, options.rtol > 0, single), None)
    sampler = Sampler(ROUTE, 1, sums, lines.cost(single), feature=0.0, rate=_RATE, width=1 + 3 * form.law.dim)
    longer = replace(options, budget=options.budget * (1 if options.explicit else _EXTRA_BUDGETS))
    chances = _Chances(_run(sampler, form, row, longer), lines, single, options, question)
    chances.settle(_ONLY, options.budget / sampler.cost / chances.run.replicates / 2)
    back = np.argsort(lines.order)
    return chances.values[back], (chances.widening[0] * chances.errors)[back]


def _solve_alone(
    solve: Solve, form: Contenders, value: Floats, error: Floats, options: Options, question: ChancesQuestion
) -> None:
    """Better the chances of one row that would be warned of, the likeliest first, within the budget."""
    required = question.required(value[None], options)[0]
    short = where(error > np.maximum(required, LEAST))
    budget, size = _EXTRA_BUDGETS * options.budget, len(value)
    short = short[np.argsort(-value[short], kind="stable")][: int(budget / _cost_alone(size, 1.0))]
    each = replace(options, budget=min(budget / max(len(short), 1), options.budget))
    if not options.explicit and len(short) * _cost_alone(size, options.rtol) > options.budget:
        each = each.relative(0.8 * POOR_RELATIVE)
    for contender in short.tolist():
        estimates = chance_of(solve, form, each, contender)
        if estimates.error[0] < error[contender]:
            value[contender], error[contender] = estimates.value[0], estimates.error[0]


def _chances(solve: Solve, form: Contenders, options: Options, question: ChancesQuestion) -> Means:
    answer = question.unsolved(form, options)
    for row in range(len(form)):
        answer.value[row], answer.error[row] = _shared_chances(form, row, options, question)
        if not options.fixed and options.max_evals is None:
            alone = form.subset(np.array([row]))
            _solve_alone(solve, alone, answer.value[row], answer.error[row], options, question)
    answer.route[:] = ROUTE
    return answer


class _Maximum(_Lined):
    def __init__(
        self, run: Run, lines: Lines, mix: Floats, single: bool, offset: float, options: Options,
        question: MaximumQuestion,
    ) -> None:  # fmt: skip
        self.options, self.question, self.unit, self.offset = options, question, lines.unit, offset
        self.is_blend = bool(mix[0] or mix[2] or mix[3])
        super().__init__(run, mix[4:], lines.bias(single))

    def judge(self, rows: Indices) -> Verdict:
        self.measure()
        if self.is_blend:  # its terms have either sign, so the size of their sum says nothing of the sample
            self.bias = np.maximum(self.bias, self.relative_bias)
            self.errors = self.noise + self.bias
        self.value = self.offset + self.unit * self.values
        allowed = self.question.allowed(self.value[None], self.options)[0] / self.unit
        return Verdict(self.errors, self.bias, allowed)


def _blend(sums: "partial[Floats]", key: int) -> Floats:
    """The coefficients that had the least variance in a pilot run, whose points are not used again."""
    jobs = np.zeros((_PILOT_BLOCKS, 4), np.int64)
    jobs[:, 1], jobs[:, 3] = np.asarray(replicate_keys(key ^ 1, _PILOT_BLOCKS)).view(np.int64), BLOCK
    plain, lined, excess, square = sums(np.zeros(5), jobs)[:, 4:].T / BLOCK
    # For any function of the maximum, the lines' integrals less the point's own value have the mean 0. The
    # controls are those of its powers 0, 1 and 2, about its mean so that they are far from collinear.
    centre = plain.mean()
    parts = np.array([[0, 0, 1, 0], [-1, 1, -centre, 0], [2 * centre, -2 * centre, centre**2, 1]])
    controls = parts @ [plain, lined, excess, square]
    # The ridge keeps a control that the pilot saw to be constant from getting a large coefficient.
    products = controls @ controls.T + 1e-4 * _PILOT_BLOCKS * (plain.var() + 1e-12) * np.eye(3)
    shares = np.linalg.solve(products, -controls @ (plain - centre))
    return np.append([1, 0, 0, 0] + shares @ parts, 1.0)


def _maxima(form: Contenders, options: Options, question: MaximumQuestion) -> Means:
    """A blend of the points' own maxima and the lines' integrals, or those alone if a leader dominates."""
    answer = question.unsolved(form, options)
    for row in range(len(form)):
        lines, asked = _lines(form, row, for_the_mean=True), question.take(np.array([row]))
        # The lines' centres are measured from their first, whose mean has to be put back.
        mean_scale = (
            1.0 if lines.df == math.inf else special.poch(lines.df / 2, 0.5) / math.sqrt(lines.df / 2)
        )
        offset = float(form.centres(row)[:, lines.order[0]] @ [mean_scale, 1])
        # The maximum mostly lies about a unit above the leader.
        single = lines.allows_single(asked.allowed(np.full((1, 1), lines.unit), options).item() / lines.unit)
        rivals = np.exp(lines.log_chances[1:]).sum()
        dominates = rivals < _RARELY_BEATEN and special.ndtr(-lines.gaps[1:]).sum() < _RARELY_BEATEN
        # Measured from a dominant leader, only the rare wins of the rest add anything.
        root = lines.root - lines.root[0] if dominates else lines.root
        sums = lines.sums(root, dominates, single)
        mix = np.array([0, 1, 0, 0, 1 / max(rivals, LEAST)]) if dominates else _blend(sums, options.key)
        sampler = Sampler(ROUTE, 1, partial(sums, mix), lines.cost(single), feature=0.0, rate=_RATE, width=8)
        maximum = _Maximum(_run(sampler, form, row, options), lines, mix, single, offset, options, asked)
        maximum.settle(_ONLY)
        answer.value[row], answer.error[row] = maximum.value, lines.unit * maximum.widening * maximum.errors
    answer.route[:] = ROUTE
    return answer


def solver(solve: Solve) -> Solver:
    chances = partial(_chances, solve)
    return Solver("lattice", "winning lines", (Contenders,), samples=True, chances=chances, maximum=_maxima)

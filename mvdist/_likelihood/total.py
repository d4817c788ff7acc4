"""The likelihood of a whole data set, a window of rows at a time so that memory does not grow with them."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from mvdist._arrays import Floats, Indices, batch_rows, plain, require_room
from mvdist._engine import repeats, table
from mvdist._engine.shortfall import Shortfall
from mvdist._forms.problem import Problem
from mvdist._forms.regions import Boxes
from mvdist._forms.slabs import Slabs
from mvdist._likelihood import allocation
from mvdist._likelihood.allocation import Window
from mvdist._likelihood.sums import FieldSum, Spread
from mvdist._options import POOR_DERIVATIVES, Options
from mvdist._parallel import workers
from mvdist._parallel.tasks import Tasks, as_slice
from mvdist._questions.gradient.fields import row_shape, with_parameters_joined
from mvdist._questions.misses import Miss, verdict
from mvdist._result import Gradient, Likelihood

AIM_ABSOLUTE, AIM_RELATIVE = 0.01, 1e-5  # with no tolerance given, the larger of these is the aim
_POOR, _POOR_A_SITE = 10, 1e-4  # a result warns beyond so many times the aim, and so much for each column
_WINDOW_ROWS, _WINDOW_NUMBERS = 2**16, 2**19  # the rows that are compared at once; and a window's gradients


class _Total(NamedTuple):
    rows: Floats
    value: float
    spread: Spread
    fields: list[FieldSum]

    @property
    def error(self) -> float:
        is_impossible = self.value == -math.inf and self.spread.bias < math.inf
        return 0.0 if is_impossible else self.spread.noise_bound + self.spread.bias


def likelihood(
    problem: Problem[Boxes], weights: Floats | None, leading: dict[str, tuple[int, ...]], options: Options
) -> Likelihood:
    """`leading` has the batch axes of each parameter by which the derivative is wanted."""
    table.require_method(Slabs, options, "gradient" if leading else "probability")
    atol, rtol = (options.atol, options.rtol) if options.explicit else (AIM_ABSOLUTE, AIM_RELATIVE)
    with workers.Call(options):
        # The size of the sum is not known beforehand, so each window stands in for all the others.
        total = _sum(
            problem, weights, leading, lambda share, part: max(atol, rtol * abs(part) / share), options
        )
        allowed = max(atol, rtol * abs(total.value))
        # Densities can exceed 1, so the rows' logs may have cancelled, and the windows have been too lax.
        if total.error > allowed and total.rows.max() > 0 > total.rows.min() and not options.fixed:
            total = _sum(problem, weights, leading, lambda share, part: allowed, options)
    limit = allowed if options.explicit else max(_POOR * allowed, _POOR_A_SITE * problem.law.dim)
    Shortfall().add(1, _misses(total, limit, options)).warn()
    value, error, gradient = np.float64(total.value), np.float64(total.error), None
    if leading:
        values, errors = {"cov": None}, {"cov": None}
        for field in total.fields:
            shape = leading[field.name] + row_shape(field.name, problem.law.dim, problem.law.dim)
            values[field.name] = plain(field.value.reshape(shape))
            errors[field.name] = plain(field.error(total.spread).reshape(shape))
        gradient = Gradient(
            value, **with_parameters_joined(values), error=Gradient(error, **with_parameters_joined(errors))
        )
    converged = bool(error <= allowed and error < math.inf)
    return Likelihood(value, error, converged, plain(total.rows.reshape(problem.batch)), gradient)


def _sum(
    problem: Problem[Boxes],
    weights: Floats | None,
    leading: dict[str, tuple[int, ...]],
    allowed: Callable[[float, float], float],
    options: Options,
) -> _Total:
    count, dim, wanted = len(problem), problem.law.dim, frozenset(leading)
    logs, value, spread, fields = np.empty(count), 0.0, Spread(), []
    for name, axes in leading.items():
        is_shared = math.prod(axes) == 1
        shape = (count,) * (not is_shared) + row_shape(name, dim, dim)
        require_room("the gradient", shape, 2)
        fields.append(FieldSum(name, shape, is_shared))
    for window, places, copies, own_weights in _windows(problem, weights, wanted, allowed):
        rows = allocation.solve(window, wanted, options)
        logs[places] = rows.log_value[copies]
        value += float(np.where(window.weights > 0, rows.log_value, 0) @ window.weights)
        spread = spread.plus(Spread.of(rows, window.weights))
        for field in fields:
            field.add(rows, window.weights, places, copies, own_weights)
    return _Total(logs, value, spread, fields)


def _windows(
    problem: Problem[Boxes],
    weights: Floats | None,
    wanted: frozenset[str],
    allowed: Callable[[float, float], float],
) -> Iterator[tuple[Window, Indices, Indices, Floats]]:
    """Each window, with the data's rows that it stands for, which of its own each is, and their weights."""
    count, dim = len(problem), problem.law.dim
    frequencies = np.ones(()) if weights is None else weights
    total_weight = float(frequencies.sum()) * (count if frequencies.size == 1 else 1)
    most = max(1, _WINDOW_NUMBERS // (dim * (dim if "cov" in wanted else 4)))
    for (rows,) in Tasks(count, min(_WINDOW_ROWS, max(1, 2 * _WINDOW_NUMBERS // dim)), lambda rows: (rows,)):
        flat, own = problem.rows(rows), batch_rows(frequencies, 0, problem.batch, rows)
        labels = repeats.row_labels(flat) if len(rows) > 1 else None
        firsts, copies = np.unique(np.arange(len(rows)) if labels is None else labels, return_inverse=True)
        merged, step = np.bincount(copies, own), math.ceil(len(firsts) / math.ceil(len(firsts) / most))
        for (distinct,) in Tasks(len(firsts), step, lambda distinct: (as_slice(distinct),)):
            members = np.flatnonzero((distinct.start <= copies) & (copies < distinct.stop))
            share = float(merged[distinct].sum()) / (total_weight or 1) or 1 / count
            window = Window(
                flat.rows(firsts[distinct]),
                merged[distinct],
                rows.start + firsts[distinct],
                share,
                partial(allowed, share),
            )
            yield window, rows.start + members, copies[members] - distinct.start, own[members]


def _misses(total: _Total, limit: float, options: Options) -> Iterator[Miss]:
    cure = "Raise max_evals" if options.max_evals else "Give a tolerance, which allows thirty times the work"
    cure = "Loosen the tolerance" if options.explicit and not options.max_evals else cure
    cure = "Raise n_points or n_replicates" if options.fixed else cure
    if math.isnan(total.value) or total.error == math.inf or not (total.error <= limit or options.fixed):
        reached = f"its error is {total.error:.2g} on the value {total.value:.10g}"
        if total.error == math.inf:
            reached = (
                f"the run cannot tell a row's probability from 0, so {total.value:.10g} has no error bound"
            )
        yield Miss("likelihood", 1, total.error, f"the log likelihood {verdict(options)}: {reached}. {cure}.")
    elif total.spread.derivative_error > 2 * POOR_DERIVATIVES and not options.fixed:
        share = total.spread.derivative_error
        reached = (
            "some do not exist or could not be found" if share > 1e10 else f"a row's are off by {share:.0%}"
        )
        message = f"the derivatives of the log likelihood may be poor: {reached}. See the gradient's .error."
        yield Miss("derivatives", 1, share, message)

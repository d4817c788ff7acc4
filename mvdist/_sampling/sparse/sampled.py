"""The probability of an implicit box, by its own proposal or by the union of its sides."""

import math
from copy import copy

import numpy as np

from mvdist._arrays import Floats
from mvdist._forms.implicit.box import ImplicitBox
from mvdist._forms.implicit.field_part import FieldPart, field_of
from mvdist._forms.implicit.low_rank import FactorModel
from mvdist._forms.implicit.unfactored import with_fill
from mvdist._options import Options
from mvdist._questions.probability import PROBABILITY, Estimates, ProbabilityQuestion
from mvdist._sampling import replicates
from mvdist._sampling.race import Race
from mvdist._sampling.sparse.factors import Factors
from mvdist._sampling.sparse.look_ahead import Islands
from mvdist._sampling.sparse.proposal import Proposal, Request
from mvdist._sampling.sparse.twisted_field import Breakdown, TwistedField
from mvdist._sampling.sparse.union import Outside

# By the sum of the sides' probabilities. Under the first the union runs alone; under the second it is tried.
_RARELY_OUTSIDE, _MAYBE_RARE = math.log(0.02), math.log(100)
_UNTRUSTED = 1e3  # past this error, the stopping rule knows only that P is at most 1


def integrate(box: ImplicitBox, options: Options, question: ProbabilityQuestion = PROBABILITY) -> Estimates:
    return Estimates(
        np.hstack([_value(box.subset(np.array([row])), options).table for row in range(len(box))])
    )


def _value(box: ImplicitBox, options: Options) -> Estimates:
    df = math.inf if box.is_cone(0) else box.df
    if not box.operator.is_normalised:
        return _by_proposal(propose(box, df, Request(), options), box, options)
    sides = Outside(box.operator, _bounds(box), df)
    if -math.inf < sides.log_total < _RARELY_OUTSIDE:
        return replicates.integrate(sides.sampler(options.complement), options, box.places)
    proposal = propose(box, df, Request(), options)
    if options.complement and abs(sides.log_total) < _MAYBE_RARE:
        return _race_for_the_complement(proposal, sides.sampler(True), box, options)
    return _by_proposal(proposal, box, options)


def _by_proposal(proposal: Proposal | None, box: ImplicitBox, options: Options) -> Estimates:
    if proposal is None:
        return Estimates.unsolved("lattice", 1)
    return finish(replicates.Run(proposal.sampler(options.complement), options, box.places), proposal)


def _race_for_the_complement(
    proposal: Proposal | None, union: replicates.Sampler, box: ImplicitBox, options: Options
) -> Estimates:
    """The proposal's error is relative to P, so the union may be far quicker for 1 - P."""
    race = Race(1, options, replicates.Run, box.places)
    row = np.arange(1)
    race.enter(row, union if proposal is None else proposal.sampler(True))

    def consider_the_union() -> None:
        if proposal is not None and len(race.runs) == 1 and len(race.open_to(union.cost)):
            race.enter(row, union)

    consider_the_union()
    return race.finish([consider_the_union])


def _bounds(box: ImplicitBox) -> Floats:
    shift = np.zeros(box.operator.dim) if box.shift is None else box.shift[0]
    return np.column_stack([box.lower[0], box.upper[0], shift, box.width[0]])


def propose(box: ImplicitBox, df: float, request: Request, options: Options) -> Proposal | None:
    """For a box of one row. None if its pilot found no weight that a double can hold."""
    tangents = tuple(each.map(lambda moved: (moved.operator, _bounds(moved))) for each in box.tangents)
    request = request._replace(tangents=tangents)
    bounds = _bounds(box)
    proposal: Proposal
    if isinstance(box.operator, FactorModel):
        proposal = Factors(box.operator, bounds, df, request)
    elif box.operator.nullity:
        from mvdist._sampling.sparse import dependent  # it would slow `import mvdist`

        proposal = Islands(dependent.for_box(box.operator, bounds, df), bounds, df, request, options)
    else:
        field = field_of(box.operator)
        if isinstance(box.operator, FieldPart):  # a noisy value must be drawn before its site: see nugget.py
            field = field.without_fill or field
        try:
            proposal = Islands(TwistedField(field, np.zeros(field.dim)), bounds, df, request, options)
        except Breakdown:
            if (filled := copy(with_fill(field))) is None:
                raise ValueError(
                    "the kernel is too smooth for so many sites this close: the sampler's factorisation "
                    "breaks down. Add a small nugget inside the kernel"
                ) from None
            filled.log_volume = field.log_volume
            proposal = Islands(TwistedField(filled, np.zeros(field.dim)), bounds, df, request, options)
    return proposal if math.isfinite(proposal.log_scale + proposal.bias) else None


def finish(run: replicates.Run, proposal: Proposal) -> Estimates:
    """Where the weights rest on too few points for the stopping rule, the proposal may know a rough error."""
    estimates = run.finish()
    if _UNTRUSTED < estimates.rel_error[0] < math.inf and not run.options.complement:
        rough = proposal.rough_error(run.rule.totals[0, :, 0], replicates.quantile(run.replicates))
        if rough < estimates.rel_error[0]:
            estimates.rel_error, estimates.error = rough, np.minimum(rough * estimates.value, 1)
    return estimates

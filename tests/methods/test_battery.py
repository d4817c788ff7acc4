"""What every solver owes, for every question that it answers and under every option.

It reads the table of solvers and the list of options. A solver with no problem in battery.py fails here, and
so does an option with no check below.
"""

import inspect
import io
import os
import re

import numpy as np
import pytest
import tqdm
from numpy.testing import assert_array_equal

from methods import kit
from methods.battery import GAPS, LAWS, LOCATIONS, PROBLEMS, QUESTIONS, SECOND_TRY, UNTRIED, Case, is_named
from mvdist import Truncated
from mvdist._engine.table import TABLE
from mvdist._options import ALIASES, Keywords
from mvdist._parallel import workers

pytestmark = pytest.mark.usefixtures("sparse_at_any_size")
OPTIONS = [name for name in Keywords.__annotations__ if name not in ALIASES]
TRUTH_ERRORS = {"gradient": 1e-7, "moments": 1e-7, "maximum": 1e-7}  # these are differences, or weigh 1 / S

DUTIES = [
    (solver, question) for solver in TABLE.solvers for question in QUESTIONS if getattr(solver, question)
]


def in_a_gap(solver, question, law):
    return any(
        is_named(solver, gap.solvers) and question in gap.questions and law in gap.laws for gap in GAPS
    )


NAMED = [
    Case(solver, question, problem, law)
    for solver, question in DUTIES
    for problem in PROBLEMS
    for law in LAWS
    if problem.is_for(solver, question, law) and (solver.name, law) not in UNTRIED
]
CASES = [case for case in NAMED if not in_a_gap(case.solver, case.question, case.law)]


def one_for_each_duty():
    """The problems and laws take turns, so that every law meets every option."""
    for turn, (solver, question) in enumerate(DUTIES):
        cases = [case for case in CASES if case.solver is solver and case.question == question]
        for sampled in sorted({case.problem.sampled for case in cases}):
            alike = [case for case in cases if case.problem.sampled == sampled]
            yield alike[turn % len(alike)]


OPTION_CASES = CASES if os.environ.get("MVDIST_LONG") else list(one_for_each_duty())


def assert_right(case, answer):
    """Half as much again as a 99% bound is missed once in 5,000 runs."""
    slack = 1.5 if answer.sampled else 1
    assert answer.found
    for name, (value, error, truth) in answer.found.items():
        assert abs(value - truth) <= slack * error + TRUTH_ERRORS.get(case.question, 1e-9) * max(
            abs(truth), 1
        ), name


def ask(case, **options):
    """The solver's own answer, which must be right and come with no warning."""
    answer = case.ask(**options) if options else case.alone
    assert answer.solvers[-1] is case.solver, f"it went to {answer.solvers[-1].name}"
    assert not answer.warnings
    assert_right(case, answer)
    return answer


def ask_any(case, **options):
    """A right answer. A deterministic method may refuse these options, if "auto" then takes them."""
    try:
        answer = case.ask(**options)
    except ValueError as error:
        assert "does not fit" in str(error) and not case.solver.samples
        answer = case.ask(**options, method="auto")
    assert_right(case, answer)
    return answer


@pytest.mark.parametrize(("solver", "question"), DUTIES, ids=lambda value: getattr(value, "name", value))
def test_it_has_problems_under_every_law(solver, question):
    owed = {law for law in LAWS if not in_a_gap(solver, question, law) and (solver.name, law) not in UNTRIED}
    covered = {case.law for case in CASES if case.solver is solver and case.question == question}
    assert covered and covered == owed, "name this solver in battery.PROBLEMS"


@pytest.mark.parametrize("case", [case for case in NAMED if case not in CASES], ids=repr)
def test_a_stated_gap_is_real(case):
    try:
        solvers = case.ask().solvers
    except ValueError as error:
        assert "does not fit" in str(error)
    else:
        assert all(solver is not case.solver for solver in solvers), "take it out of battery.GAPS"


@pytest.mark.builds
@pytest.mark.parametrize("case", CASES, ids=repr)
def test_it_is_reached_and_is_right_within_its_error(case):
    answer = ask(case)
    assert answer.error <= case.problem.rtol


@pytest.mark.slow
@pytest.mark.parametrize("case", [case for case in CASES if case.question != "draws"], ids=repr)
def test_the_bits_are_the_same_alone_and_in_a_batch(case):
    """Draws are exempt: the rows of a batch share one stream of random numbers."""
    assert_array_equal(case.batch.numbers[[0, -1]], [case.alone.numbers, case.ask(LOCATIONS[-1]).numbers])


def check_method(case, monkeypatch):
    with pytest.raises(ValueError, match="method must be one of"):
        case.ask(method="quick")
    assert_right(case, case.ask(method="auto"))
    if case.question == "draws":  # which have methods of their own: each must give the same law
        assert_right(case, case.ask(method="exact" if case.method == "chain" else "chain"))
    elif case.method != "auto":
        answer = ask(case)
        assert answer.solvers[0].method == case.method
        # The recursion for a band is the orthoscheme's, and says so, though "quadrature" may run it.
        reported = "orthoscheme" if case.problem.name == "band" else case.method
        assert case.question != "probability" or answer.raw.method == reported


def check_complement(case, monkeypatch):
    if case.question in ("moments", "maximum"):
        with pytest.raises(ValueError, match="has no complement"):
            case.ask(complement=True)
    elif case.problem.name in ("empty", "far tail"):  # the outside is easy, so another solver takes it
        ask_any(case, complement=True)
    else:
        ask(case, complement=True)


def check_tolerance(case, name):
    """A sampler must halve its error. A deterministic rule is asked for more than a sampler could give."""
    tolerance = case.alone.error / 2 if case.is_random else 1e-6
    unit = case.alone.unit if name == "atol" else 1
    if case.solver.name == SECOND_TRY:
        # Under a tight or an absolute tolerance the first try does not give up.
        tolerance = case.problem.rtol / 2
        answer = ask_any(case, **{"rtol": None, name: tolerance * unit})
    else:
        answer = ask(case, **{"rtol": None, name: tolerance * unit})
    assert answer.error <= 1.01 * tolerance


def check_atol(case, monkeypatch):
    check_tolerance(case, "atol")


def check_rtol(case, monkeypatch):
    check_tolerance(case, "rtol")


def check_max_evals(case, monkeypatch):
    """A sampler stops short and warns. A deterministic rule meets the tolerance, warns or leaves the problem.

    Such a rule turns the cap into a budget of work, so its count is only near the cap. A sampler that then
    takes over has a cap of its own.
    """
    cap = 4096
    answer = ask_any(case, rtol=1e-8, max_evals=cap)
    assert case.question != "probability" or answer.raw.n_evals <= cap * (1 if case.is_random else 2.5)
    assert answer.warnings or answer.error <= 1e-8
    if case.is_random:
        assert answer.warnings
        assert case.ask(rtol=1e-8, max_evals=4 * cap).error < answer.error


def check_size(case, small, large):
    """A sampler's larger run has a smaller error. A deterministic rule has no such size, and stays right."""
    with pytest.raises(ValueError, match="fix the size of the run"):
        case.ask(**small)
    first = ask_any(case, rtol=None, **small)
    if case.is_random:
        second = ask(case, rtol=None, **large)
        assert second.error < first.error
        evaluations = large["n_points"] * large["n_replicates"]
        assert case.question != "probability" or evaluations <= second.raw.n_evals <= 4 * evaluations


def check_n_points(case, monkeypatch):
    check_size(case, {"n_points": 128, "n_replicates": 8}, {"n_points": 1024, "n_replicates": 8})


def check_n_replicates(case, monkeypatch):
    check_size(case, {"n_points": 128, "n_replicates": 8}, {"n_points": 128, "n_replicates": 64})


def check_rng(case, monkeypatch):
    other = ask(case, rng=1)
    assert np.array_equal(other.numbers, case.alone.numbers) != case.is_random
    if case.is_random:
        assert_array_equal(case.ask(rng=np.random.default_rng(1)).numbers, other.numbers)


def check_workers(case, monkeypatch):
    """However little work there is, a batch is shared out, and so is a single problem that is sampled."""
    calls = []

    def counting_map(function, tasks):
        calls.append(len(tasks))
        return kit.pickling_map(function, tasks)

    alone, batch = case.alone, case.batch
    monkeypatch.setattr(workers, "THREAD_WORK", 1)
    monkeypatch.setattr(workers, "REMOTE_WORK", 1)
    assert_array_equal(case.ask(LOCATIONS, workers=counting_map).numbers, batch.numbers)
    assert calls
    calls.clear()
    for pool in 2, counting_map:
        assert_array_equal(case.ask(workers=pool).numbers, alone.numbers)
    assert calls or not case.is_random


def check_progress(case, monkeypatch):
    bars = []

    def quiet_bar(**settings):
        bars.append(tqdm.tqdm(file=io.StringIO(), **settings))
        return bars[-1]

    monkeypatch.setattr("tqdm.auto.tqdm", quiet_bar)
    assert_array_equal(case.ask(LOCATIONS, progress=True).numbers, case.batch.numbers)
    (bar,) = bars
    assert bar.n == bar.total > 0


def check_independent_rows(case, monkeypatch):
    """Without it, a row has the bits that it has alone."""
    assert np.array_equal(*case.ask(np.zeros(2), independent_rows=True).numbers) != case.is_random


@pytest.mark.parametrize("option", OPTIONS)
@pytest.mark.parametrize("case", OPTION_CASES, ids=repr)
def test_an_option_has_its_effect_or_is_refused(case, option, monkeypatch):
    if case.question == "draws" and option not in inspect.signature(Truncated.rvs).parameters:
        with pytest.raises(TypeError, match=option):
            case.ask(**{option: 1})
    else:
        globals()[f"check_{option}"](case, monkeypatch)


@pytest.mark.parametrize("alias", ALIASES)
@pytest.mark.parametrize("question", QUESTIONS[:3])
def test_scipys_spelling_is_the_same_option(question, alias):
    case = next(case for case in CASES if case.question == question and case.solver.samples)
    name = ALIASES[alias]
    value = {"atol": 1e-3, "rtol": 2e-3, "max_evals": 512, "rng": 5}[name]
    aliased, named = (case.ask(**{"rtol": None, spelling: value}) for spelling in (alias, name))
    assert_array_equal(aliased.numbers, named.numbers)


@pytest.mark.parametrize("question", QUESTIONS[:3])
@pytest.mark.parametrize("name", ["three faces", "polygon", "six dense", "ellipsoid"])
def test_a_method_is_right_or_names_those_that_fit(name, question):
    problem = next(problem for problem in PROBLEMS if problem.name == name)
    case, fitting, offers = Case(TABLE.solvers[0], question, problem, "normal"), set(), []
    for method in TABLE.methods:
        try:
            assert_right(case, case.ask(method=method))
            fitting.add(method)
        except ValueError as error:
            assert re.match(f"method='{method}' does not fit: .+; use one of 'auto'", str(error))
            offers.append(set(re.findall(r"'(\w+)'", str(error).split("use one of")[1])))
    assert offers and len(fitting) > 1
    assert all(offered >= fitting for offered in offers)

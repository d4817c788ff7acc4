"""The keyword options that every probability takes. They are parsed here and nowhere else."""

import math
import operator
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Self, TypedDict

import numpy as np

from mvdist._arrays import Floats, as_number

ALIASES = {"abseps": "atol", "releps": "rtol", "maxpts": "max_evals", "random_state": "rng"}

# With no tolerance given: the absolute and relative errors to aim under, and those to warn beyond.
AIM_ABSOLUTE, AIM_RELATIVE = 1e-5, 1e-3
POOR_ABSOLUTE, POOR_RELATIVE = 1e-3, 1e-2
POOR_DERIVATIVES = 0.05  # of the largest entry of a field

# Work is counted in nominal nanoseconds of one core, from operation counts and never from a clock.
DEFAULT_BUDGET, EXPLICIT_BUDGET = 2e9, 6e10
EVALUATION_COST = 40  # of a deterministic rule, to turn max_evals into a budget

MAX_POINTS, MAX_REPLICATES = 2**31, 100_000  # a lattice index has 32 bits

_PLAIN = frozenset({bool, int, float, str, type(None)})  # such options parse alike every time

Workers = int | Executor | Callable[..., Any] | None


class Keywords(TypedDict, total=False):
    method: str
    complement: bool
    atol: float | None
    rtol: float | None
    max_evals: int | None
    n_points: int | None
    n_replicates: int | None
    rng: Any
    workers: Workers
    progress: bool
    independent_rows: bool
    abseps: float | None
    releps: float | None
    maxpts: int | None
    random_state: Any


@dataclass(frozen=True, slots=True)
class Options:
    method: str  # checked against the table of methods where one is chosen
    complement: bool
    atol: float
    rtol: float
    explicit: bool  # whether a tolerance was given; if not, atol and rtol hold the aim
    max_evals: int | None
    n_points: int | None
    n_replicates: int | None
    key: int  # 64 random bits, from which every shift is hashed
    workers: Workers
    progress: bool
    budget: float  # for one problem
    independent_rows: bool = False
    deterministic: bool = False  # whether a row that would need sampling is to be left unsolved
    over_sides: bool = False  # whether a sampled gradient must take the lines along the sides
    seldom_left: bool = False  # whether the caller knows that the outside has a probability under about 0.1

    @property
    def fixed(self) -> bool:
        return self.n_points is not None or self.n_replicates is not None

    @property
    def capped_budget(self) -> float:
        """The budget of a deterministic rule, which cannot count its evaluations against max_evals."""
        return self.budget if self.max_evals is None else min(self.budget, EVALUATION_COST * self.max_evals)

    @property
    def derivative_tolerance(self) -> float:
        """The least that `derivatives_allowed` can be, if a tolerance was given."""
        return max(min(self.atol, POOR_DERIVATIVES), self.rtol)

    @property
    def differentiates_estimate(self) -> bool:
        """Whether derivatives must be exactly those of the estimate."""
        return self.fixed and self.method == "lattice"

    def derivatives_allowed(self, log_value: Floats) -> Floats | float:
        """The share of a field's largest entry that its errors may reach."""
        if not self.explicit:
            return POOR_DERIVATIVES
        return np.minimum(self.allowed(log_value), max(self.rtol, POOR_DERIVATIVES))

    def tightened(self, share: float) -> Self:
        """With this share of the tolerance, if one was given."""
        return replace(self, atol=share * self.atol, rtol=share * self.rtol) if self.explicit else self

    def relative(self, rtol: float) -> Self:
        """With this tolerance instead."""
        return replace(self, atol=0.0, rtol=rtol, explicit=True)

    def allowed(self, log_value: Floats) -> Floats:
        """The relative error to get under."""
        from_absolute = self.atol * np.exp(np.minimum(-log_value, 700.0))
        allowed: Floats = (np.maximum if self.explicit else np.minimum)(from_absolute, self.rtol)
        return allowed

    def serial(self) -> Self:
        """These options as a worker gets them."""
        return replace(self, workers=1, progress=False)


def parse(given: Mapping[str, Any]) -> Options:
    if not given:
        return DEFAULTS
    fresh = given.get("rng", given.get("random_state", 0)) is None
    if not fresh and _PLAIN.issuperset(map(type, given.values())):
        return _remembered(**given)
    return _build(**_canonical(given))


@lru_cache(maxsize=64, typed=True)
def _remembered(**given: Any) -> Options:
    return _build(**_canonical(given))


def _canonical(given: Mapping[str, Any]) -> dict[str, Any]:
    named: dict[str, Any] = {}
    for spelling, value in given.items():
        if spelling not in Keywords.__optional_keys__:
            known = ", ".join(name for name in Keywords.__annotations__ if name not in ALIASES)
            raise TypeError(f"unknown option {spelling!r}; the options are {known}")
        name = ALIASES.get(spelling, spelling)
        if name in named:
            raise TypeError(f"{name} was given twice, once in SciPy's spelling; pass only one")
        named[name] = value
    return named


def _build(
    method: object = "auto",
    complement: object = False,
    atol: object = None,
    rtol: object = None,
    max_evals: object = None,
    n_points: object = None,
    n_replicates: object = None,
    rng: Any = 0,
    workers: object = None,
    progress: object = False,
    independent_rows: object = False,
) -> Options:
    if not isinstance(method, str):
        raise TypeError(f"method must be a string, such as 'auto'; found {method!r}")
    explicit = atol is not None or rtol is not None
    if explicit and (n_points is not None or n_replicates is not None):
        raise ValueError(
            "n_points and n_replicates fix the size of the run, so atol and rtol cannot be given with them; "
            "to cap a run that has a tolerance, use max_evals"
        )
    return Options(
        method,
        _flag("complement", complement),
        _tolerance("atol", atol) if explicit else AIM_ABSOLUTE,
        _tolerance("rtol", rtol) if explicit else AIM_RELATIVE,
        explicit,
        _count("max_evals", max_evals, math.inf),
        _count("n_points", n_points, MAX_POINTS),
        _count("n_replicates", n_replicates, MAX_REPLICATES),
        int(generator("rng", rng).integers(2**64, dtype=np.uint64)),
        _workers(workers),
        _flag("progress", progress),
        EXPLICIT_BUDGET if explicit else DEFAULT_BUDGET,
        _flag("independent_rows", independent_rows),
    )


def _flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False; found {value!r}")
    return bool(value)


def _tolerance(name: str, value: object) -> float:
    if value is None:
        return 0.0
    number = value if type(value) is float else as_number(name, value)
    if not 0 <= number < math.inf:
        raise ValueError(f"{name} must be finite and not negative; found {value!r}")
    return number


def _count(name: str, value: Any, most: float) -> int | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, int | float | np.integer | np.floating):
        raise TypeError(f"{name} must be a whole number; found {value!r}")
    if not (1 <= value < math.inf and value == int(value)):  # 1e6 is a common way to write one
        raise ValueError(f"{name} must be a whole number, at least 1; found {value!r}")
    if value > most:
        raise ValueError(f"{name} must be at most {most:,}; found {value!r}")
    return min(int(value), 2**62)


def _workers(value: Any) -> Workers:
    if value is None or callable(value) or hasattr(value, "submit"):
        pool: Workers = value
        return pool
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"workers must be None, an int, a map-like callable or an Executor; found {value!r}")
    if value < 1 and value != -1:
        raise ValueError(f"workers must be at least 1, or -1 for every CPU; found {value!r}")
    return operator.index(value)


def budgets(dim: int) -> float:
    """The most budgets that one answer about a field may take: another for each 1,250 sites past 5,000."""
    return max(dim / 1250 - 3, 1)


def generator(name: str, seed: Any) -> np.random.Generator:
    if isinstance(seed, np.random.RandomState):  # older NumPy's default_rng refuses one
        return np.random.default_rng(seed.randint(2**32, size=4, dtype=np.uint32))
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        needed = "None, a non-negative integer or a numpy.random.Generator"
        raise type(error)(f"{name} must be {needed}; found {seed!r}") from None


DEFAULTS = _build()

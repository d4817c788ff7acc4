"""The question of draws from one box, under a covariance that is never written out."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from mvdist._arrays import Floats, Indices, where
from mvdist._options import Options
from mvdist._questions.draws.question import DrawsQuestion
from mvdist._questions.question import Question

Drawer = Callable[[int, np.random.Generator], Floats]  # so many draws (count, d), less the box's location


@dataclass(slots=True)
class Paths:
    offsets: Floats | None = None  # (count, d), from the box's location
    is_whole: bool = True  # if not, only the limited coordinates were drawn
    effective: float = math.inf  # the effective sample size of draws that are not exact


@dataclass(frozen=True, slots=True)
class PathsQuestion(Question[Paths]):
    """The draws that are asked of an `ImplicitBox`, which has one row."""

    name: ClassVar[str] = "draws"

    request: DrawsQuestion
    rng: np.random.Generator
    unlimited: Drawer  # from the box's law, which its operator alone cannot always give

    def unsolved(self, form: Any, options: Options) -> Paths:
        return Paths()

    def short(self, answer: Paths, form: Any, options: Options, sampling: bool) -> Indices:
        return where(np.array([answer.offsets is None]))

    def improve(self, answer: Paths, rows: Indices, other: Paths) -> None:
        answer.offsets, answer.is_whole, answer.effective = other.offsets, other.is_whole, other.effective

    def failure(self, answer: Paths, form: Any) -> str | None:
        return "no draws" if answer.offsets is None else None

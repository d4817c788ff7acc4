"""A batch of quadratic forms' laws. Each has its own number of terms, so they are asked one at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mvdist._arrays import Floats, broadcast, view_floats
from mvdist._distributions.scalar import ScalarLaw
from mvdist._options import Keywords


class FormBatch(ScalarLaw):
    """What `quadratic_form` returns for a batch. It has the methods of `genchi2`, which broadcast with it."""

    _members: list[ScalarLaw]
    _recipe: tuple[Any, ...]  # the call that made it, so that no pickle names this class

    def __init__(self, members: list[ScalarLaw], batch: tuple[int, ...]) -> None:
        self.__dict__.update(_members=members, _batch=batch)

    def _each(self, ask: Callable[[ScalarLaw], Any], *trailing: int) -> Floats:
        return np.array([ask(member) for member in self._members], float).reshape(*self._batch, *trailing)

    def _evaluate(self, x: Any, want: int, given: Keywords | None = None, name: str = "x") -> Any:
        points = view_floats(name, self._paired(name, x, 0))
        shape = broadcast(5, **{name: points.shape, "the parameters": self._batch})
        owners = np.broadcast_to(np.arange(len(self._members)).reshape(self._batch), shape)
        points, values = np.broadcast_to(points, shape).ravel(), np.empty(owners.size)
        if values.size:
            places = np.argsort(owners, axis=None, kind="stable").reshape(len(self._members), -1)
            for member, own in zip(self._members, places, strict=True):
                values[own] = member._evaluate(points[own], want, given, name)
        return values.reshape(shape)

    def support(self) -> tuple[Any, Any]:
        """The least and greatest values that each member can take."""
        lower, upper = np.moveaxis(self._each(lambda member: member._ends(), 2), -1, 0)
        return lower, upper

    def _draws(self, source: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        owners = np.broadcast_to(np.arange(len(self._members)).reshape(self._batch), shape)
        values = np.empty(owners.size)
        each = (values.size // max(len(self._members), 1),)
        draws = self._each(lambda member: member._draws(source, each), *each)
        values[np.argsort(owners, axis=None, kind="stable")] = draws.ravel()
        return values.reshape(shape)

    def _summary(self, letters: str) -> list[Any]:
        return list(np.moveaxis(self._each(lambda member: member._summary(letters), len(letters)), -1, 0))

    def _moment(self, order: int) -> Floats:
        return self._each(lambda member: member._moment(order))

    def entropy(self) -> Any:
        """Each member's differential entropy, in nats."""
        return self._each(lambda member: member.entropy())

    def expect(self, *arguments: Any, **keywords: Any) -> Any:
        """Each member's `genchi2.expect`."""
        return self._each(lambda member: member.expect(*arguments, **keywords))

    def __reduce__(self) -> tuple[Any, ...]:
        return *self._recipe, self._state()

    def __repr__(self) -> str:
        return f"<quadratic forms, in a batch of shape {self._batch}>"

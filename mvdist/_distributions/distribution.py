"""What all five laws share: advice for those who call a method on the class."""

import inspect
from abc import ABCMeta
from collections.abc import Callable
from functools import cache, wraps
from types import FunctionType
from typing import Any

from mvdist._labels import Labelled


class _FrozenOnly(ABCMeta):
    """Catches SciPy's `multivariate_normal.cdf(x, mean, cov)`. Calls on an instance never come this way."""

    def __getattribute__(cls, name: str) -> Any:
        member = super().__getattribute__(name)
        return _advising(cls, name, member) if type(member) is FunctionType and name[0] != "_" else member


@cache
def _advising(kind: type, name: str, method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def checked(*arguments: Any, **keywords: Any) -> Any:
        if arguments and isinstance(arguments[0], Distribution):
            return method(*arguments, **keywords)
        parameters = [
            parameter.name
            for parameter in inspect.signature(kind).parameters.values()
            if parameter.kind != parameter.KEYWORD_ONLY and parameter.name not in ("allow_singular", "seed")
        ]
        first = list(inspect.signature(method).parameters)[1:2]
        raise TypeError(
            f"{kind.__name__} takes its parameters first, as a frozen distribution; "
            f"write {kind.__name__}({', '.join(parameters)}).{name}({''.join(first)})"
        )

    checked.__module__, checked.__qualname__ = kind.__module__, f"{kind.__qualname__}.{name}"  # for pickle
    return checked


class Distribution(Labelled, metaclass=_FrozenOnly):
    """Base of the five laws."""

    def _paired(self, name: str, value: Any, core: int = 1) -> Any:
        """`value` itself, once its rows are known to go with those of the batch."""
        if self._index is not None:
            self._index_with("the distribution", name, value, core)
        return value

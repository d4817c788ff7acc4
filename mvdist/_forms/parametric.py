"""A covariance that is a function of some parameters."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mvdist._arrays import Floats, as_finite, brief, lazy
from mvdist._forms.changes import MatrixChanges, OperatorChanges, entries_of
from mvdist._forms.implicit.neighborhoods import Sites, recording_sites
from mvdist._forms.implicit.shape import Covariance, is_small
from mvdist._labels import Labelled, align_square, labels_of

_FEW_PARAMETERS, _MOST_DENSE = 20, 2000


class Parametric(Labelled):
    """The covariance ``function(parameters)``. Under it, a gradient has the derivative by those parameters.

    Parameters
    ----------
    function : callable
        From a vector to anything that `cov` takes. It must be smooth. It is differenced, at about two calls
        for each parameter, so it may be plain NumPy.
    parameters : array_like, shape (p,)

    Attributes
    ----------
    function, parameters
        A pickle keeps the covariance and the parameters. Its `function` is None, and it has no derivatives.

    Examples
    --------
    >>> import numpy as np
    >>> from mvdist import Box, mvnormal
    >>> from mvdist.covariance import Parametric
    >>> lags = abs(np.arange(4)[:, None] - np.arange(4))
    >>> X = mvnormal(cov=Parametric(lambda theta: theta[0] ** lags, [0.5]))
    >>> X.gradient(Box(upper=0)).parameters.round(6)
    array([1.808286])
    """

    __module__ = "mvdist.covariance"

    function: Callable[[Floats], Any] | None
    parameters: Floats
    _value: Any
    _sites: list[Sites]

    def __init__(self, function: Callable[[Floats], Any], parameters: ArrayLike) -> None:
        if not callable(function):
            raise TypeError(f"function must be a function of the parameters; found {type(function).__name__}")
        point = np.atleast_1d(as_finite("parameters", parameters))
        if point.ndim > 1:
            raise ValueError(f"parameters must be a vector; found shape {point.shape}")
        with recording_sites([]) as sites:
            value = function(point.copy())
        if value is None or isinstance(value, Parametric):
            raise TypeError(f"function must return a matrix or a covariance; found {type(value).__name__}")
        if not isinstance(value, Covariance):
            value = deepcopy(value)  # the function may fill the same array, list or frame on every call
        self.__dict__.update(function=function, parameters=point, _value=value, _sites=sites)
        self._labelled(
            value.labels if isinstance(value, Covariance) else labels_of(align_square("cov", value))
        )

    def toarray(self) -> Floats:
        """The matrix, or its diagonal or variance if that is what the function gives.

        Examples
        --------
        >>> from mvdist.covariance import LowRank, Parametric
        >>> Parametric(lambda theta: LowRank(theta, 0.5), [1, 2]).toarray()
        array([[1.5, 2. ],
               [2. , 4.5]])
        """
        return entries_of(self._value).copy()

    @property
    def _nearby(self) -> Callable[[Floats], Any]:
        """The function, in which a Vecchia keeps the order and neighbours of `parameters`.

        It does not refer to this object, since a circle would keep a fit's past fields in memory.
        """
        function, sites = self.function, self._sites

        def nearby(point: Floats) -> Any:
            assert function is not None
            with recording_sites(sites):
                return function(point.copy())

        return nearby

    @lazy
    def _matrix_changes(self) -> MatrixChanges:
        return MatrixChanges(self._nearby, self.parameters, self._value)

    @lazy
    def _changes(self) -> MatrixChanges | OperatorChanges:
        """An operator is differenced along each parameter in turn, so with many the matrix is quicker."""
        operator = self._value._operator if isinstance(self._value, Covariance) else None
        if self.function is None or operator is None:
            return self._matrix_changes
        has_many = len(self.parameters) > _FEW_PARAMETERS and operator.dim <= _MOST_DENSE
        # Under constraints, whole rows have a density only through the operator.
        if (is_small(operator.dim) or has_many) and not operator.nullity:
            return self._matrix_changes
        return OperatorChanges(self._nearby, self.parameters, self._value)

    def __getstate__(self) -> dict[str, Any]:
        value = self._value if isinstance(self._value, Covariance) else entries_of(self._value)
        return {"value": value, "parameters": self.parameters, "labels": self.labels}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(function=None, parameters=as_finite("parameters", state["parameters"]))
        self.__dict__.update(_value=state["value"])
        self._labelled(state["labels"])

    def __repr__(self) -> str:
        name = getattr(self.function, "__name__", None) or repr(self.function)
        return f"Parametric({name}, {brief(self.parameters)})"

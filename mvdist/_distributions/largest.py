"""The methods that ask about a law's largest coordinate."""

from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from mvdist._arrays import broadcast, plain, view_floats
from mvdist._distributions.probabilities import Probabilities
from mvdist._engine import largest
from mvdist._forms.problem import Problem
from mvdist._forms.regions import Boxes
from mvdist._options import Keywords, parse


class Largest(Probabilities):
    def prob_largest(self, **options: Unpack[Keywords]) -> Any:
        """For each coordinate, the chance that it is the largest. They sum to 1; exact ties share equally.

        For the smallest, ask ``(-X).prob_largest()``.

        Parameters
        ----------
        **options
            As for `integrate`, and a tolerance binds every chance. Among many coordinates `atol` is far
            quicker than `rtol`, which the rarest must meet too. `method` may be "quadrature" or "lattice".
            ``complement=True`` gives each one's chance of not being the largest.

        Returns
        -------
        ndarray, shape (..., d)
            In the order of the distribution's labels.

        Warns
        -----
        AccuracyWarning
            If the tolerance was missed or, with none given, an error is over 1e-3 or 1% of its chance.

        Examples
        --------
        >>> from mvdist import mvnormal
        >>> mvnormal([0, 0, 1]).prob_largest().round(6)
        array([0.183149, 0.183149, 0.633702])
        """
        chances = largest.chances(self._above_floor(-np.inf), parse(options)).value
        return chances.reshape(*self._law.batch, self._law.dim)

    def expected_max(self, floor: ArrayLike = -np.inf, **options: Unpack[Keywords]) -> Any:
        """The mean of the largest of `floor` and all the coordinates.

        Under a t with df ≤ 1 it is infinite if there is a floor, and else NaN.

        Parameters
        ----------
        floor : array_like, default -inf
            It broadcasts with a batch of distributions. Less the floor, the result is the expected
            improvement on it.
        **options
            As for `integrate`. With no tolerance, `atol` is 1e-4 of the largest standard deviation.
            `method` may be "quadrature" or "lattice".

        Warns
        -----
        AccuracyWarning
            If the tolerance was missed.

        Examples
        --------
        >>> from mvdist import mvnormal
        >>> print(round(mvnormal([0, 0]).expected_max(), 6))  # 1 / √π
        0.56419
        """
        if (parsed := parse(options)).complement:
            raise ValueError("a mean has no complement; leave that option out")
        problem = self._above_floor(floor)
        return plain(largest.maxima(problem, parsed).value.reshape(problem.batch))

    def _above_floor(self, floor: ArrayLike) -> Problem[Boxes]:
        floors = view_floats("floor", self._paired("floor", floor, 0))
        batch = broadcast(floor=floors.shape, distribution=self._law.batch)
        return Problem(self._law, Boxes(floors[..., None], np.full(1, np.inf)), batch)

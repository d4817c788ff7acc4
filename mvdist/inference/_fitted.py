"""The result of a fit: the estimates in the user's terms, their standard errors, and imputation."""

import math
from typing import Any, Unpack

import numpy as np

from mvdist import Likelihood, Observations, mvnormal, mvt
from mvdist._arrays import Floats, Frozen, Mask
from mvdist._names import Labels
from mvdist._options import Keywords
from mvdist.inference._maximise import Maximum
from mvdist.inference._model import Model
from mvdist.inference._tables import table

_MOVED = 1e-3  # an estimate has no standard error if a flat direction has this share in its derivative
_IMPUTATION_TOLERANCE, _IMPUTED_NUMBERS = 0.05, 2**20


class Fit(Frozen):
    """What `fit` found. It prints as a table. A field that does not apply is None.

    Attributes
    ----------
    mean : ndarray, shape (d,)
        If there was no `exog`.
    coef : ndarray, shape (p, d) or (p,)
        If there was.
    cov : ndarray of shape (d, d), or a covariance
        The latent matrix: for the t, its `shape`.
    cuts : list of ndarray
        For each column. A measured one has none.
    df : float
    parameters : ndarray
        Those of a `covariance.Parametric`.
    std_error : Fit
        The standard error of each entry of the fields above, from the observed information. It is 0 for an
        entry that is fixed, and NaN for one that is not identified or lies on a boundary.
    loglik, aic : float
        The AIC counts the parameters that are identified.
    converged : bool
        Whether it is a local maximum. One on a boundary counts, unless a higher point may lie along that.
    distribution : mvnormal or mvt
        The latent law. With `exog` it is a batch, with one law for each row.
    labels : tuple or None

    Examples
    --------
    >>> from mvdist.inference import fit
    >>> fit([1.0, 2, 4, 5])
    Fit(loglik=-7.508, aic=19.017, converged=True)
               estimate  std_error
    mean[0]       3.000      0.791
    cov[0, 0]     2.500      1.768
    """

    __module__ = "mvdist.inference"

    mean: Any = None
    coef: Any = None
    cov: Any = None
    cuts: Any = None
    df: Any = None
    parameters: Any = None
    std_error: Any = None
    loglik: Any = None
    aic: Any = None
    converged: Any = None
    distribution: Any = None
    labels: Labels | None = None
    # The free estimates' names, their values, and the factor of their covariance
    _table: tuple[list[str], Floats, Floats]
    # The latent limits of the data; the data's own values; and those of each ordinal column's categories
    _data: Any = None
    _values: Floats
    _categories: dict[int, Floats]

    def __init__(self, **fields: Any) -> None:
        self.__dict__.update(fields)

    def _estimate(self) -> tuple[list[str], Floats, Floats, float]:
        """For `simultaneous`: the names, values, covariance and df of the means or coefficients."""
        names, values, root = self._table
        kept = [place for place, name in enumerate(names) if name.startswith(("mean[", "coef["))]
        if not kept:
            raise ValueError("this fit has no means or coefficients to test; give it exog")
        return [names[place][5:-1] for place in kept], values[kept], root[kept] @ root[kept].T, math.inf

    def impute(self, **options: Unpack[Keywords]) -> Floats:
        """The data, (n, d), with each gap and each measured interval replaced by its conditional mean.

        An ordinal gap gets the category that holds its latent mean: its value, or for a categorical its code.
        The options are those of `Truncated.mean`. The default tolerance is 0.05 standard deviations.

        Examples
        --------
        >>> import numpy as np
        >>> from mvdist.inference import fit
        >>> fit([[0, 1], [1, 2], [2, 5], [3, 6], [4, np.nan]]).impute()[-1].round(3)
        array([4., 8.])
        """
        lower, upper, law = self._data.lower, self._data.upper, self.distribution
        is_ordinal = np.isin(np.arange(law.dim), list(self._categories))
        missing = np.isinf(lower) & np.isinf(upper)
        unknown = np.where(is_ordinal, missing, lower < upper)
        rows, latent = np.flatnonzero(unknown.any(axis=1)), np.zeros(lower.shape)
        if not options.keys() & {"atol", "rtol", "n_points"}:
            options["rtol"] = _IMPUTATION_TOLERANCE
        means = np.broadcast_to(law.mean if self.df is None else law.loc, lower.shape)
        step = max(1, _IMPUTED_NUMBERS // law.dim**2)
        for start in range(0, len(rows), step):
            part, cov = rows[start : start + step], self.cov
            if np.ndim(cov) == 3:
                cov = np.broadcast_to(cov, (*lower.shape, law.dim))[part]
            own = mvnormal(means[part], cov) if self.df is None else mvt(means[part], cov, self.df)
            latent[part] = own.truncate(Observations(lower[part], upper[part])).mean(**options)
        for place, categories in self._categories.items():
            latent[:, place] = categories[np.searchsorted(self.cuts[place], latent[:, place])]
        return np.where(unknown, latent, self._values)

    def __repr__(self) -> str:
        names, values, root = self._table
        if self.std_error is None:
            return table(names, {"std_error": values})
        columns = {"estimate": values, "std_error": np.linalg.norm(root, axis=1)}
        return f"Fit(loglik={self.loglik:.3f}, aic={self.aic:.3f}, converged={self.converged})\n" + table(
            names, columns
        )


def parameter_names(model: Model, theta: Floats) -> list[str]:
    """Of the free estimates, each of which stands beside the parameter that moves it most directly."""
    columns, design, cuts = model.sample.names, model.design, model.cuts
    regressors = design.names or range(design.width)
    if not design.given:
        names = (
            ["mean[all]"] * design.size
            if design.is_shared
            else [f"mean[{columns[j]}]" for j in design.columns]
        )
    elif design.is_shared:
        names = [f"coef[{name}]" for name in regressors]
    else:
        names = [f"coef[{name}, {column}]" for name in regressors for column in columns]
    owners = ["all"] if cuts.is_shared else [columns[place] for place in cuts.columns]
    names += [f"cuts[{owners[row]}][{cut}]" for row, cut in np.argwhere(cuts.is_free)]
    if model.is_free:
        names += [f"cov[{columns[i]}, {columns[j]}]" for i, j in zip(*_free_entries(model), strict=True)]
    else:
        names += [f"parameters[{place}]" for place in range(len(model.parts(theta).matrix))]
    return names + ["df"] * len(model.parts(theta).tail)


def _free_entries(model: Model) -> tuple[Any, Any]:
    measured = np.flatnonzero(~model.sample.is_ordinal)
    rows, columns = np.tril_indices(model.design.dim, -1)
    return np.r_[measured, columns], np.r_[measured, rows]


def _free_estimates(model: Model, theta: Floats) -> Floats:
    parts, design = model.parts(theta), model.design
    coefficients = design.coefficients(parts.coefficients)
    coefficients = coefficients if design.is_shared else coefficients[:, design.columns]
    if not design.given:  # the constant regressor may have been rescaled
        coefficients = design.means(parts.coefficients)[~model.sample.is_ordinal][: design.size]
    cuts = np.concatenate([np.empty(0), *model.cuts.by_column(parts.cuts)])[
        model.cuts.is_free[model.cuts.is_cut]
    ]
    matrix = model.function(parts.matrix)[_free_entries(model)] if model.is_free else parts.matrix
    return np.concatenate([coefficients.ravel(), cuts, matrix, [model.df(theta)] * len(parts.tail)])


def _root(slopes: Floats, maximum: Maximum) -> Floats:
    """By the delta method, the factor of the covariance of functions with these derivatives (k, p)."""
    moved = np.linalg.norm(slopes @ maximum.metric.flat, axis=1)
    unknown = moved > _MOVED * np.linalg.norm(slopes * maximum.units, axis=1)
    root = np.hstack([slopes @ maximum.metric.root, np.zeros((len(slopes), 1))])
    return np.where(unknown[:, None] | (maximum.metric.values < 0).any(), np.nan, root)


def _fields(model: Model, free: Floats) -> dict[str, Any]:
    """The estimates, or their errors, in their public shapes. The fixed entries are 0."""
    (coefficients, cuts, matrix, tail), design = model.parts(free), model.design
    fields: dict[str, Any] = {
        "df": tail[0] if len(tail) else None,
        "parameters": None if model.is_free else matrix,
    }
    if design.given:
        fields["coef"] = coefficients if design.is_shared else coefficients.reshape(design.width, design.dim)
    else:
        fields["mean"] = np.zeros(design.dim)
        fields["mean"][~model.sample.is_ordinal] = coefficients
    if len(model.cuts.columns):
        padded = np.zeros(model.cuts.is_cut.shape)
        padded[model.cuts.is_free] = cuts
        sets = [row[own] for row, own in zip(padded, model.cuts.is_cut, strict=True)]
        owned = {
            place: sets[row] for place, row in zip(model.cuts.columns.tolist(), model.cuts.sets, strict=True)
        }
        fields["cuts"] = [owned.get(place, np.empty(0)) for place in range(design.dim)]
    return fields


def _errors(model: Model, maximum: Maximum) -> tuple[Floats, Floats | None]:
    """The factor of the free estimates' covariance, and the standard errors of a dense matrix's entries.

    The derivatives are taken where the information was. Even a step away its flat directions have turned, so
    that a rotation of some loadings would seem to move their matrix.
    """
    theta, count = maximum.measured_at, len(maximum.theta)
    steps = np.diag(1e-5 * np.minimum(maximum.units, np.maximum(np.abs(theta), 1)))
    steps[: model.design.size] *= 1e5  # the coefficients are linear, and may be far larger than their units
    changes = [_free_estimates(model, theta + step) - _free_estimates(model, theta - step) for step in steps]
    root = _root(np.reshape(changes, (count, count)).T / (2 * steps.diagonal()), maximum)
    root[maximum.held] = np.nan
    if not model.is_dense:
        return root, None
    matrix = model.matrix(theta)._matrix_changes
    slopes = np.zeros((matrix.sizes.size, count))
    slopes[:, model.ends[1] : model.ends[2]] = matrix.slopes.reshape(-1, len(slopes)).T
    cov_error = np.linalg.norm(_root(slopes, maximum), axis=1).reshape(matrix.sizes.shape)
    if model.is_free:
        rows, columns = (index[maximum.held[model.ends[1] : model.ends[2]]] for index in _free_entries(model))
        cov_error[rows, columns] = cov_error[columns, rows] = np.nan
    elif maximum.metric.flat.size:
        own = slice(*model.ends[1:])
        root[own][_redundant(slopes[:, own] * maximum.units[own] / matrix.sizes.reshape(-1, 1))] = np.nan
    return root, cov_error


def _redundant(slopes: Floats) -> Mask:
    """The parameters that can change, with others, and leave the matrix as it is.

    A rotation hardly moves a row of small loadings. The matrix's own slopes show so slight a move, which
    the information is too rough for.
    """
    values, vectors = np.linalg.eigh(slopes.T @ slopes)
    return np.asarray(np.linalg.norm(vectors[:, values <= 1e-14 * values[-1]], axis=1) > _MOVED**2)


def fitted(model: Model, maximum: Maximum, likelihood: Likelihood, converged: bool, is_student: bool) -> Fit:
    theta, sample = maximum.theta, model.sample
    values, names, matrix = _free_estimates(model, theta), parameter_names(model, theta), model.matrix(theta)
    root, cov_error = _errors(model, maximum)
    errors, cov = np.linalg.norm(root, axis=1), matrix._value
    fields, error_fields = _fields(model, values), _fields(model, errors)
    if is_student and fields["df"] is None:
        fields["df"], error_fields["df"] = math.inf, math.nan
    count = len(theta) - maximum.metric.flat.shape[1] + (is_student and model.df(theta) == math.inf)
    means = model.design.means(model.parts(theta).coefficients)
    means = means[0] if means.shape[:-1] == (1,) else means
    law = mvt(means, cov, fields["df"]) if is_student else mvnormal(means, cov)
    cuts = model.cuts
    return Fit(
        **fields,
        cov=cov if hasattr(cov, "toarray") else matrix.toarray(),
        std_error=Fit(
            **error_fields, cov=cov_error, labels=sample.labels, _table=(names, errors, root[:, :0])
        ),
        loglik=likelihood.value,
        aic=2 * count - 2 * likelihood.value,
        converged=converged,
        distribution=law._labelled(sample.labels, sample.index if means.ndim > 1 else None),
        labels=sample.labels,
        _table=(names, values, root),
        _data=model.observations(theta),
        _values=sample.lower,
        _categories={
            place: cuts.values[row] for place, row in zip(cuts.columns.tolist(), cuts.sets, strict=True)
        },
    )

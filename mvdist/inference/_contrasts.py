"""The contrasts of an estimate: their matrix, their names, and whether each can be tested."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mvdist import mvt
from mvdist._arrays import Floats, Mask, as_finite, require_room, view_floats
from mvdist._distributions.statistics import differences
from mvdist._forms.repair import REPAIR_ADVICE
from mvdist._labels import LabelledArray, align, labels_of, read, row_labels
from mvdist._names import Labels, are_names, positions, shown, spelling
from mvdist.inference._estimates import Estimate, not_estimable

_INTERCEPTS = {"intercept", "(intercept)", "const"}
_CANCELLED = 1e-12  # of the variance that a contrast's terms could have; under this it has no digits
_ROUNDING_MARGIN = 4  # times the matrix's own rounding, under which a variance is taken for 0
_PRINTED = (
    ". If it was copied from printed digits, use the matrix itself, or pass the nearest valid one, "
    "cov=mvnormal(cov=cov, repair=True).cov"
)


def matrix_and_names(contrasts: Any, estimate: Estimate) -> tuple[Floats | None, Labels]:
    """A row for each contrast, or None if each entry of the estimate is tested."""
    dim = len(estimate.vector)
    if contrasts is None:
        return None, estimate.labels or tuple(range(dim))
    if isinstance(contrasts, str):
        return _by_name(contrasts, estimate.labels, dim)
    if isinstance(contrasts, Mapping) and not are_names(estimate.labels):
        # With no names to check them against, a square one would be read either way without a sign.
        raise TypeError(
            "a dict of contrasts is keyed by the estimate's names, and this estimate has none; pass a matrix "
            "with a row for each contrast, or pandas.DataFrame.from_dict(contrasts, orient='index')"
        )
    table = read("contrasts", contrasts.toarray() if hasattr(contrasts, "tocoo") else contrasts)
    columns, labels = labels_of(table), estimate.labels
    if type(table) is LabelledArray and are_names(columns) and are_names(labels) and table.shape[-1] < dim:
        # The entries that a frame leaves out, such as covariates, take no part.
        places = positions("the columns of contrasts", list(columns or ()), labels, by_label=True)
        if len(set(places)) < len(places):
            raise ValueError(f"the columns of contrasts must be distinct; found {shown(columns or ())}")
        matrix = np.zeros((*table.shape[:-1], dim))
        matrix[..., places] = as_finite("contrasts", table)
    else:
        matrix = as_finite("contrasts", align("contrasts", table, "the estimate", labels))
    if matrix.ndim > 2 or matrix.shape[-1:] != (dim,) or not matrix.size:
        entries = f", {shown(labels)}" if labels and are_names(labels) else ""
        raise ValueError(
            f"contrasts must have a row for each contrast, and a column for each of the estimate's {dim} "
            f"entries{entries}; found shape {matrix.shape}"
        )
    matrix = np.atleast_2d(matrix)
    titles = [getattr(row, "title", None) for row in (table if isinstance(table, list) else [table])]
    names = row_labels(table) or (titles if len(titles) == len(matrix) and None not in titles else None)
    return matrix, tuple(names or range(len(matrix)))


def _by_name(kind: str, labels: Labels | None, dim: int) -> tuple[Floats, Labels]:
    if kind not in ("pairwise", "control", "mean"):
        raise ValueError(f"contrasts must be a matrix, 'pairwise', 'control' or 'mean'; found {kind!r}")
    # A Fit's entries are named "regressor, column". With no other regressor, its intercepts are the means.
    intercepts = [label for label in labels or () if spelling(str(label).split(", ")[0]) in _INTERCEPTS]
    if 0 < len(intercepts) < dim:
        raise ValueError(
            f"contrasts={kind!r} compares all the estimate's entries as groups, but {intercepts[0]!r} is an "
            "intercept, from which the others are differences. Fit the groups' means, as with "
            "'y ~ 0 + group', or pass a matrix or a frame of contrasts"
        )
    names = labels if labels and are_names(labels) else [f"x[{place}]" for place in range(dim)]
    if kind == "mean":
        require_room("contrasts='mean'", (dim, dim), 2)
        return np.eye(dim) - 1 / dim, tuple(f"{name} - mean" for name in names)
    matrix = differences(kind, dim)
    pairs = zip(matrix.argmax(axis=1).tolist(), matrix.argmin(axis=1).tolist(), strict=True)
    return matrix, tuple(f"{names[later]} - {names[earlier]}" for later, earlier in pairs)


def values_and_law(estimate: Estimate, matrix: Floats | None, names: Labels) -> tuple[Floats, mvt]:
    """The contrasts' estimates, and the law of the errors in the estimate's entries."""
    vector, cov, dim = estimate.vector, estimate.cov, len(estimate.vector)
    if estimate.design is not None and (aliased := not_estimable(estimate.design, matrix)).any():
        raise ValueError(
            f"the model's design is rank-deficient, and {listed(names, aliased)} cannot be estimated from "
            "it. Drop the redundant columns, or test only contrasts that are combinations of its rows"
        )
    used = np.ones(dim, bool) if matrix is None else np.asarray(matrix.any(axis=0))
    labels = estimate.labels or tuple(range(dim))
    if (missing := used & ~np.isfinite(vector)).any():
        raise ValueError(
            f"the estimate must be finite; found {vector[missing][0]} for {listed(labels, missing)}. "
            "Leave that out, or give contrasts that do not use it"
        )
    if isinstance(cov, np.ndarray | LabelledArray | list | tuple):
        cov = _of_used_entries(cov, used, labels)
    try:
        law = mvt(np.zeros(dim), cov, estimate.df)
    except ValueError as error:
        message = str(error).replace(REPAIR_ADVICE, _PRINTED)
        if "axis of loc" in message:
            message = f"cov must have the size of the estimate, {dim}"
        raise ValueError(message.replace("shape must", "cov must", 1)) from None
    return vector if matrix is None else matrix[:, used] @ vector[used], law


def _of_used_entries(cov: Any, used: Mask, labels: Labels) -> Any:
    """The matrix with 0 for the entries that no contrast uses, if those are NaN, as an aliased one's are."""
    numbers, dim = view_floats("cov", cov), len(used)
    if numbers.shape not in ((), (dim,), (dim, dim)):
        raise ValueError(
            f"cov must be a {dim} by {dim} matrix, or the {dim} variances of independent estimates; "
            f"found shape {numbers.shape}"
        )
    if not numbers.ndim or np.isfinite(numbers).all():
        return np.asanyarray(cov)
    numbers = np.where(np.outer(used, used) if numbers.ndim == 2 else used, numbers, 0)
    missing = ~np.isfinite(numbers.diagonal() if numbers.ndim == 2 else numbers)
    if missing.any():
        raise ValueError(
            f"cov must be finite; found no variance for {listed(labels, missing)}, as when a fit has not "
            "converged or its design is rank-deficient"
        )
    return numbers


def std_errors(law: mvt, matrix: Floats | None, names: Labels) -> tuple[Floats, Mask]:
    """Also returns which contrasts vary. A curve may have points that are known exactly."""
    shape = law._law.shape
    sd = shape.sd[0]
    rounding = 0 * sd if shape.rounding_variance is None else _ROUNDING_MARGIN * shape.rounding_variance[0]
    varies = sd > np.sqrt(rounding)
    if matrix is None:
        return sd, varies
    errors = np.hypot.reduce(matrix @ shape.root[0], axis=1, initial=0.0)
    noise = np.abs(matrix) @ np.sqrt(_CANCELLED * sd**2 + rounding)
    varies = np.asarray(matrix[:, varies].any(axis=1))
    if (cancelled := varies & (errors <= noise)).any():
        raise ValueError(
            f"every contrast must vary; found no variance for {listed(names, cancelled)}, or none that the "
            "rounding of cov leaves. Leave it out; if it should vary, centre the model's covariates and "
            "drop any that are redundant"
        )
    return errors, varies


def listed(names: Labels, chosen: Mask) -> str:
    """The chosen names as they stand in a message. A default index gives places."""
    picked = [names[place] for place in np.flatnonzero(chosen)]
    text = ", ".join(map(repr, picked[:4])) + (f" and {len(picked) - 4:,} more" if len(picked) > 4 else "")
    return text if are_names(names) else f"row {text}"

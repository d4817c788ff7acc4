"""Simultaneous tests and intervals for the contrasts of one estimate (Hothorn, Bretz and Westfall, 2008)."""

from typing import Any, NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse, special

from mvdist import Box, Polytope, mvt
from mvdist._arrays import Floats, Frozen, Mask, as_finite, as_number, lazy, read_only
from mvdist._engine import table as methods
from mvdist._forms.slabs import Slabs
from mvdist._labels import align_points
from mvdist._names import Labels
from mvdist._options import AIM_ABSOLUTE, Keywords, parse
from mvdist._warn import collected_warnings, warn
from mvdist.inference import _contrasts, _estimates
from mvdist.inference._arguments import MANY, check_alternative, with_default
from mvdist.inference._tables import table

_ADJUSTMENTS = ("single-step", "step-down")
_MOST_STEPS = 500  # contrasts in a step-down test, each of which may need an integral
# With no tolerance given, larger families get relative ones, since each p-value may need an integral.
_FEW = 15
_P_RTOL_FOR_EACH, _LOOSEST_P_RTOL = 2e-5, 1e-2
_WIDTH_RTOL = 1.3e-3  # half a unit in the third digit of a field's critical value, which is near 4
# Where a band's variance is near the rounding of `cov`, its correlations are unknown. So many deviations of
# that noise, in quadrature, keep the coverage whatever they are. This is done if the noise has a share of the
# largest variance between these two, where it matters and yet leaves the widest intervals within 1%.
_NOISE_DEVIATIONS, _LEAST_NOISE, _MOST_NOISE = 6, 1e-10, 2e-3


class ConfidenceInterval(NamedTuple):
    low: Floats
    high: Floats


ConfidenceInterval.__module__ = "mvdist.inference"


def simultaneous(
    estimate: Any,
    cov: Any = None,
    df: float = _estimates.OWN_DF,
    *,
    contrasts: Any = None,
    null: ArrayLike = 0,
    alternative: str = "two-sided",
    adjust: str = "single-step",
    **options: Unpack[Keywords],
) -> "Simultaneous":
    """Tests of several contrasts with one family-wise error, and their simultaneous intervals.

    Parameters
    ----------
    estimate : array_like of shape (d,), or a fitted model
        A statsmodels result or a `Fit` brings its own `cov` and `df`. A mixed model gives its fixed effects.
    cov : array_like or a covariance object, optional
        The estimate's covariance. A vector holds the variances of independent estimates.
    df : float, optional
        The degrees of freedom of the scale in `cov`. Infinity gives the normal.
    contrasts : array_like of shape (m, d), DataFrame or {"pairwise", "control", "mean"}, optional
        By default each entry is tested. A frame's index names the contrasts, and it may leave out the columns
        that are 0. The names compare every pair (Tukey), each with the first (Dunnett), or each with the
        unweighted mean of all.
    null : array_like, shape (m,)
        The contrasts' values under the null hypothesis.
    alternative : {"two-sided", "greater", "less"}
    adjust : {"single-step", "step-down"}
        Step-down p-values are never larger, and take up to 500 contrasts. The intervals are single-step.
    **options
        As for `integrate`. A tolerance applies to each p-value, and to the intervals' critical value. With
        none, m > 15 contrasts get p-values to a relative m / 50,000, or at most 1%, and more than 50 get
        widths to 0.13%. Such a band is widened where a float32 `cov` has left a variance few digits.

    Returns
    -------
    result
        It prints as a table, and has `labels`, `estimate`, `std_error`, `statistic`, `pvalue`, `df` and
        ``confidence_interval(confidence_level=0.95)``, with `low` and `high`. The intervals are also the
        simultaneous band of a curve or field. Each part is computed when it is first asked for.

    Examples
    --------
    >>> from mvdist.inference import simultaneous
    >>> means = {"placebo": 10.1, "low": 11.2, "high": 12.6}
    >>> simultaneous(means, cov=0.25, df=27, contrasts="control").pvalue.round(4)
    array([0.2248, 0.0029])
    """
    check_alternative(alternative)
    if not isinstance(adjust, str) or adjust not in _ADJUSTMENTS:
        raise ValueError(f"adjust must be 'single-step' or 'step-down'; found {adjust!r}")
    found = _estimates.read(estimate, cov, df)
    matrix, names = _contrasts.matrix_and_names(contrasts, found)
    if adjust == "step-down" and len(names) > _MOST_STEPS:
        raise ValueError(
            f"a step-down test needs an integral for each contrast, and takes up to {_MOST_STEPS}; "
            f"found {len(names):,}. Use adjust='single-step'"
        )
    values, law = _contrasts.values_and_law(found, matrix, names)
    nulls = as_finite("null", align_points("null", null, "the contrasts", names))
    if nulls.shape not in ((), values.shape):
        raise ValueError(
            f"null must be one number, or one for each of {len(names)}; found shape {nulls.shape}"
        )
    return Simultaneous(names, values, law, matrix, nulls, alternative, adjust, _repeatable(options))


def _repeatable(options: Keywords) -> Keywords:
    """Checked, and with a seed for a generator, so that no part depends on which was asked for first."""
    parsed = parse(options)
    methods.require_method(Slabs, parsed)
    if parsed.complement:
        raise TypeError("simultaneous takes no complement; use alternative to choose the side")
    kept = options.copy()
    if not isinstance(kept.pop("random_state", kept.get("rng", 0)), int) or "random_state" in options:
        kept["rng"] = parsed.key
    return kept


class Simultaneous(Frozen):
    """What `simultaneous` returns."""

    __module__ = "mvdist.inference"

    labels: Labels
    estimate: Floats
    std_error: Floats
    null: Floats
    df: float
    alternative: str
    adjust: str
    _law: mvt  # of the errors in the estimate's entries
    _matrix: Floats | None
    _varies: Mask
    _options: Keywords
    _critical_values: dict[float, float]

    def __init__(
        self, labels: Labels, estimate: Floats, law: mvt, matrix: Floats | None, null: Floats,
        alternative: str, adjust: str, options: Keywords,
    ) -> None:  # fmt: skip
        std_error, varies = _contrasts.std_errors(law, matrix, labels)
        if not varies.any():
            raise ValueError(
                f"some contrast must vary; found no variance for {_contrasts.listed(labels, ~varies)}"
            )
        self.__dict__.update(
            labels=labels, estimate=read_only(estimate.copy()), std_error=read_only(std_error.copy()),
            null=null, df=law.df, alternative=alternative, adjust=adjust, _law=law, _matrix=matrix,
            _varies=varies, _options=options, _critical_values={},
        )  # fmt: skip

    @lazy
    def statistic(self) -> Floats:
        """Each contrast's distance from its null value, in standard errors."""
        if not self._varies.all():
            raise ValueError(
                f"every contrast must vary to be tested; found no variance for "
                f"{_contrasts.listed(self.labels, ~self._varies)}. Leave it out, or ask only for the "
                "confidence_interval"
            )
        return read_only((self.estimate - self.null) / self.std_error)

    @lazy
    def pvalue(self) -> Floats:
        """For each contrast, the least family-wise error at which it is rejected."""
        statistic = self.statistic
        rtol = min(_P_RTOL_FOR_EACH * len(statistic), _LOOSEST_P_RTOL)
        options = with_default(self._options, len(statistic) > _FEW, rtol=rtol)
        if self.adjust == "step-down":
            return read_only(self._step_down(options))
        law, contrasts = self._family
        return read_only(law.adjusted_p(statistic, self.alternative, contrasts=contrasts, **options))

    def confidence_interval(self, confidence_level: float = 0.95) -> ConfidenceInterval:
        """Intervals that all hold their contrasts at once with this probability. They have `low` and `high`.

        A one-sided alternative leaves one end infinite.
        """
        level = as_number("confidence_level", confidence_level)
        if not 0 < level < 1:
            raise ValueError(f"confidence_level must lie strictly between 0 and 1; found {level}")
        if level not in self._critical_values:
            law, contrasts = self._family
            if self._noise.any():  # the margins allow for it, so the matrix is taken as exact
                law = mvt(shape=law._law.shape.matrix[0], df=self.df)
            options = self._width_options
            tail = "both" if self.alternative == "two-sided" else "lower"
            self._critical_values[level] = law.critical_value(level, tail, contrasts=contrasts, **options)
        margin, open_end = self._critical_values[level] * self.std_error, np.full(len(self.labels), np.inf)
        margin = np.copysign(np.hypot(margin, _NOISE_DEVIATIONS * self._noise), margin)
        return ConfidenceInterval(
            -open_end if self.alternative == "less" else self.estimate - margin,
            open_end if self.alternative == "greater" else self.estimate + margin,
        )

    @lazy
    def _width_options(self) -> Keywords:
        return with_default(self._options, self._varies.sum() > MANY, rtol=_WIDTH_RTOL, atol=_WIDTH_RTOL)

    @lazy
    def _noise(self) -> Floats:
        """For each point of a band with the default accuracy, the deviation that rounding may hide."""
        variances = self._law._law.shape.rounding_variance
        if variances is not None and self._matrix is None and self._width_options is not self._options:
            share = variances.max() / self.std_error.max() ** 2
            if _LEAST_NOISE < share < _MOST_NOISE:
                return np.where(self.std_error > 0, np.sqrt(variances[0]), 0)
        return np.zeros(len(self.labels))

    @lazy
    def _family(self) -> tuple[mvt, Any]:
        """A law and its contrasts, for the statistics that vary."""
        if self._matrix is not None:
            return self._law, self._matrix[self._varies]
        law = self._law if self._varies.all() else self._law.marginal(np.flatnonzero(self._varies))
        return law, sparse.eye_array(law.dim)

    def _step_down(self, options: Keywords) -> Floats:
        """From the most extreme statistic on, each is judged among those that are left (Westfall, 1997)."""
        is_two_sided, count = self.alternative == "two-sided", len(self.labels)
        sizes = -self.statistic if self.alternative == "less" else self.statistic
        sizes = np.abs(sizes) if is_two_sided else sizes
        unadjusted = (1 + is_two_sided) * special.stdtr(self.df, -sizes)
        parsed, pvalues, largest = parse(options), np.empty(count), 0.0
        sure = 1 - (max(parsed.atol, parsed.rtol) if parsed.explicit else AIM_ABSOLUTE) / 2
        left = np.ones(count, bool)
        with collected_warnings() as messages:
            for row in np.argsort(-sizes, kind="stable"):
                # No p-value is under an earlier one, so Bonferroni's bound often settles it.
                if largest < min(left.sum() * unadjusted[row], sure):
                    upper = np.where(left, sizes[row] * self.std_error, np.inf)
                    lower = -upper if is_two_sided else np.full(count, -np.inf)
                    region: Box | Polytope = Box(lower, upper)
                    if self._matrix is not None:
                        region = Polytope(self._matrix[left], upper[left], lower=lower[left])
                    outside = self._law.integrate(region, **options | {"complement": True})
                    largest = np.maximum(largest, outside.value)
                pvalues[row], left[row] = largest, False
        if messages:
            warn(f"in {len(messages)} of the {count} steps down, {messages[0]}")
        return pvalues

    def __reduce__(self) -> tuple[Any, ...]:
        options = self._options.copy()
        if not isinstance(options.get("workers"), int):  # a pool belongs to its own process
            options.pop("workers", None)
        contrasts = self.labels, self.estimate, self._law, self._matrix, self.null
        return Simultaneous, (*contrasts, self.alternative, self.adjust, options)

    def __repr__(self) -> str:
        low, high = self.confidence_interval()
        columns = {"estimate": self.estimate, "std_error": self.std_error, "low": low, "high": high}
        law = "normal" if np.isinf(self.df) else f"t on {self.df:g} df"
        title = f"Simultaneous 95% intervals ({self.alternative}, {law})"
        # A band's p-values cost many times its width, so printing it does not ask for them.
        if self._varies.all() and (min(len(self.labels), self._law.dim) <= MANY or "pvalue" in self.__dict__):
            if self.null.any():
                columns["null"] = np.broadcast_to(self.null, low.shape)
            columns |= {"statistic": self.statistic, "pvalue": self.pvalue}
            title += f" and {self.adjust} p-values"
        return f"{title}\n{table(self.labels, columns, {'statistic': '.3f', 'pvalue': '#.3g'})}"

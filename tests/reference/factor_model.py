"""Boxes under a covariance with one or two common factors, by a dense trapezoid rule in logs.

Given the factors and S the coordinates are independent, so the integrand is a product of normal intervals.
The grid is laid around the integrand's peak, which makes the result relative however small it is.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special

import mvdist


@dataclass(frozen=True)
class Model:
    loadings: np.ndarray  # (d, k)
    unique: np.ndarray  # standard deviations
    lower: np.ndarray
    upper: np.ndarray
    df: float = np.inf
    shift: np.ndarray | float = 0.0  # the mean, or for the t the noncentrality

    @classmethod
    def draw(cls, seed, dim, lower=-np.inf, upper=np.inf, *, factors=2, strength=0.6, **rest):
        """Unit variances, and limits within 15% of those given."""
        rng = np.random.default_rng(seed)
        loadings = rng.normal(size=(dim, factors))
        share = 1 - (1 - strength) * rng.uniform(0.7, 1.4, dim)
        loadings *= (np.sqrt(share) / np.linalg.norm(loadings, axis=1))[:, None]
        limits = (limit * rng.uniform(0.85, 1.15, dim) for limit in (lower, upper))
        return cls(loadings, np.sqrt(1 - share), *limits, **rest)

    @property
    def cov(self):
        return self.loadings @ self.loadings.T + np.diag(self.unique**2)

    @property
    def law(self):
        return mvdist.mvt(shape=self.cov, df=self.df, noncentrality=self.shift)

    @property
    def box(self):
        return mvdist.Box(self.lower, self.upper)

    def moved(self, **changes):
        return replace(self, **{name: getattr(self, name) + change for name, change in changes.items()})

    def _log_integrand(self, x, complement):
        count = self.loadings.shape[1]
        log_density, s = -0.5 * (x[..., :count] ** 2).sum(-1) - count * np.log(2 * np.pi) / 2, 1.0
        if self.df < np.inf:
            half, s = self.df / 2, np.exp(x[..., count:])
            log_density += np.log(2) + half * (np.log(half) + 2 * x[..., count] - s[..., 0] ** 2)
            log_density -= special.gammaln(half)
        centre = x[..., :count] @ self.loadings.T + self.shift
        a, b = (self.lower * s - centre) / self.unique, (self.upper * s - centre) / self.unique
        near, far = np.maximum(a, -b), np.maximum(b, -a)
        drop = np.minimum(special.log_ndtr(-far) - special.log_ndtr(-near), 0)
        inside = special.log_ndtr(-near) + np.log(-np.expm1(drop))
        if not complement:
            return log_density + inside.sum(-1)
        first_out = np.logaddexp(special.log_ndtr(a), special.log_ndtr(-b))
        first_out[..., 1:] += np.cumsum(inside, -1)[..., :-1]
        return log_density + special.logsumexp(first_out, axis=-1)

    @np.errstate(all="ignore")
    def log_probability(self, complement=False, step=0.45):
        size = self.loadings.shape[1] + (self.df < np.inf)

        def falling(x):
            return -self._log_integrand(x, complement)

        start = np.zeros(size)
        if self.df < np.inf:
            start[-1] = min(np.arange(0.0, -40, -1), key=lambda x: falling(np.r_[start[:-1], x]))
        peak = optimize.minimize(falling, start, method="Nelder-Mead").x
        widths = np.array(
            [
                1e-3 / np.sqrt(falling(peak + h) - 2 * falling(peak) + falling(peak - h))
                for h in 1e-3 * np.eye(size)
            ]
        )
        widths = np.fmin(widths, 2 * self.unique.min())
        if complement:  # a peak for every side
            peak[: self.loadings.shape[1]], widths[: self.loadings.shape[1]] = 0, self.unique.min()
        axes = []
        for k, (middle, width) in enumerate(zip(peak, widths, strict=True)):
            if k < self.loadings.shape[1]:
                limits = np.abs(np.r_[self.lower, self.upper])
                reach = 7 + (
                    min(limits.min(), np.sqrt(4 * self.df)) + np.abs(self.shift).max() if complement else 0
                )
                axes.append(middle + np.arange(-reach, reach, step * width))
            else:
                spread = 1 / np.sqrt(self.df)
                axes.append(
                    middle
                    + np.arange(-5 * spread - 22 / self.df, 1 + min(5 * spread, 3), step * min(width, 0.4))
                )
        slices = np.array_split(axes[0], len(axes[0]) if size == 3 else 8)
        parts = [special.logsumexp(-falling(np.stack(np.meshgrid(part, *axes[1:]), -1))) for part in slices]
        return special.logsumexp(parts) + sum(np.log(axis[1] - axis[0]) for axis in axes)

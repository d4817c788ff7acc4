"""Draw the manual's pictures into docs/pictures. Name some to draw only those.

`speed` and `tails` show each peer that is installed, as in docs/benchmarks.md. `speed` takes a minute.
"""

import argparse
import doctest
import io
import os
import re
import sys
import warnings
from pathlib import Path

os.environ.update(dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1"))
ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "tests"))

import numpy as np  # noqa: E402
import pandas as pd  # noqa: E402
from matplotlib import pyplot  # noqa: E402
from PIL import Image  # noqa: E402
from scipy import special, stats  # noqa: E402

from bench import forms, implicit, peers, problems, tables  # noqa: E402
from mvdist import Box, Ellipsoid, Polygon, Polytope, genchi2, mvnormal, plot  # noqa: E402

STYLES = {
    "mvdist": {"color": "#0072b2", "marker": "o"},
    "SciPy": {"color": "#d55e00", "marker": "s"},
    "R mvtnorm": {"color": "#009e73", "marker": "^"},
    "R mgcv": {"color": "#009e73", "marker": "v"},
    "gx2": {"color": "#cc79a7", "marker": "D"},
}
SEEDS = range(5)


def panels(count, height=3.3):
    return pyplot.subplots(1, count, figsize=(9, height), layout="constrained")


def parts():
    """The README's task."""
    errors = mvnormal(pd.Series(0, ["error in length (µm)", "error in width (µm)"]), [[100, 48], [48, 64]])
    figure, ax = pyplot.subplots(figsize=(4.4, 3.4), layout="constrained")
    plot.region(errors, Box([-20, -12], [20, 12]), ax=ax)
    return figure


def regions():
    X, (figure, axes) = mvnormal(cov=[[1, 0.6], [0.6, 1]]), panels(4, 2.6)
    kinds = {
        "Box": Box([-1, -2], [2, 1]),
        "Orthant": Box(lower=0),
        "Polytope": Polytope([[-1, 0], [0, -1], [1, 1], [-1, 1]], [1.5, 1.5, 1.5, 2]),
        "Ellipsoid": Ellipsoid([[1, 0.4], [0.4, 0.6]], [1, 0], 1.5),
    }
    for ax, (name, region) in zip(axes, kinds.items(), strict=True):
        plot.region(X, region, ax=ax)
        ax.set_title(f"{name}: {ax.get_title()}", fontsize="medium")
        ax.label_outer()
    return figure


def unions():
    X, (figure, axes) = mvnormal(cov=[[1, 0.6], [0.6, 1]]), panels(3, 3.1)
    bracket = Polygon([[-2, -2], [2, -2], [2, 0], [0.5, 0], [0.5, 2], [-2, 2]])
    kinds = {
        "a | b": Box(lower=1.5) | Polytope([1, -1], lower=2),
        "polygon - ball": bracket - Ellipsoid.ball(0.5, [-1, 1]),
        "at_least(2)": Polytope([[1, 0], [0, 1], [-1, -2]], lower=0.5).at_least(2),
    }
    for ax, (name, region) in zip(axes, kinds.items(), strict=True):
        plot.region(X, region, ax=ax)
        ax.set_title(f"{name}: {ax.get_title()}", fontsize="medium")
    return figure


def tolerance():
    draws = mvnormal([170, 70], [[64, 45], [45, 100]]).rvs(60, rng=4)
    figure = plot.tolerance_region(pd.DataFrame(draws, columns=["height (cm)", "weight (kg)"]), content=0.9)
    figure.set_size_inches(5, 4)
    return figure


def _solvers(cov, x):
    """For each library, a function from a tolerance to the Timing of a run with each seed."""
    most = 10**9 // len(x)

    def ours(atol):
        return tables.timed(lambda: [mvnormal(cov=cov).cdf(x, atol=atol, rng=k, workers=1) for k in SEEDS])

    def scipy(atol):
        def once(seed):
            return stats.multivariate_normal(cov=cov, seed=seed, abseps=atol, maxpts=most).cdf(x)

        return tables.timed(lambda: [once(seed) for seed in SEEDS])

    def mvtnorm(atol):
        call = f"pmvnorm(upper = x, sigma = cov, algorithm = GenzBretz({most}, {atol}))"
        return peers.in_r("mvtnorm", f"replicate({len(SEEDS)}, {call})", x=x, cov=cov)

    return {"mvdist": ours, "SciPy": scipy, "R mvtnorm": mvtnorm}


def speed():
    """Sample correlations, which have no structure. The truth is holonomic, or a much longer run."""
    figure, axes = panels(2)
    for ax, dim in zip(axes, (20, 30), strict=True):
        cov = np.corrcoef(np.random.default_rng(dim).normal(size=(dim, 2 * dim)))
        x = np.full(dim, special.ndtri(0.3 ** (1 / dim)))
        truth = mvnormal(cov=cov).integrate(
            Box(upper=x), atol=1e-13 if dim <= 20 else 2e-6, rng=99, workers=1
        )
        print(f"d = {dim}: {truth}")
        for name, solve in _solvers(cov, x).items():
            points = []
            for atol in 10 ** -np.arange(3, 7, 0.5):
                run = solve(atol) if atol > 3 * truth.error else None
                if run is None or run.value is None:
                    break
                seconds = run.seconds / len(SEEDS)
                if not points or seconds > 1.5 * points[-1][0]:  # else it is the same least run again
                    points.append((seconds, np.sqrt(np.mean((np.array(run.value) - truth.value) ** 2))))
                if seconds > 0.25:
                    break
            if points:
                ax.loglog(*np.transpose(points), label=name, markersize=4, **STYLES[name])
        ax.set(title=f"{dim} dimensions, P = {truth.value:.2f}", xlabel="seconds on one core")
        ax.grid(alpha=0.3)
    axes[0].set_ylabel("error (root mean square of 5 runs)")
    axes[0].legend()
    return figure


def _over_factors(loadings, limit, outside):
    """P(every X ≤ limit), or its complement, by the trapezoid rule over two factors."""
    line = np.arange(-30, 30, 0.1)
    grid = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    log_inside = special.log_ndtr((limit - grid @ loadings.T) / np.sqrt(1 - (loadings**2).sum(1))).sum(1)
    given = -np.expm1(log_inside) if outside else np.exp(log_inside)
    return 0.1**2 * stats.norm.pdf(grid).prod(axis=1) @ given


def _box_tail(limits, outside):
    loadings = np.abs(problems.factor_loadings(np.random.default_rng(1), (8,)))
    cov, x = problems.factor_cov(loadings), np.outer(limits, np.ones(8))
    theirs = {"SciPy": stats.multivariate_normal(cov=cov, seed=1).cdf(x)}
    if run := peers.in_r("mvtnorm", "apply(x, 1, function(u) pmvnorm(upper = u, sigma = cov))", x=x, cov=cov):
        theirs["R mvtnorm"] = run.value
    found = {name: 1 - values if outside else values for name, values in theirs.items()}
    truth = np.array([_over_factors(loadings, limit, outside) for limit in limits])
    return truth, {"mvdist": mvnormal(cov=cov).cdf(x, complement=outside), **found}


def _form_tail(x):
    weights, df = np.linspace(0.1, 1, 10), np.full(10, 2)
    runs = {
        "R mgcv": peers.in_r("mgcv", "psum.chisq(x, w, df)", x=x, w=weights, df=df),
        "gx2": peers.in_module("gx2", lambda gx2: gx2.cdf(x, weights, df, 0 * df, 0, 0, side="upper")),
    }
    found = {name: np.ravel(run.value) for name, run in runs.items() if run}
    truth = np.array([forms.exponential_sum_tail(weights, point) for point in x])
    return truth, {"mvdist": genchi2(weights, df).sf(x), **found}


def tails():
    """Every library at its defaults. The truths are independent formulas."""
    figure, axes = panels(3)
    cases = {
        "All of 8 normals are small": _box_tail(-np.linspace(0, 8.5, 12), False),
        "Any of 8 normals is large": _box_tail(np.linspace(1.5, 13.3, 12), True),
        "A weighted sum of χ² is large": _form_tail(np.linspace(10, 195, 12)),
    }
    for ax, (title, (truth, found)) in zip(axes, cases.items(), strict=True):
        for name, values in found.items():
            error = np.clip(np.abs(values / truth - 1), 1e-16, 1)
            ax.loglog(truth, error, label=name, markersize=4, **STYLES[name])
        ax.set(
            xlabel="true probability",
            xlim=(10, 1e-41),
            ylim=(3e-17, 10),
            xticks=10.0 ** -np.arange(0, 41, 10),
        )
        ax.set_title(title, fontsize="medium")
        ax.grid(alpha=0.3)
        ax.legend(fontsize="small")
    axes[0].set_ylabel("relative error, up to 1")
    return figure


def growth():
    """The problems of `python tests/bench sparse`, each to its tolerance."""
    figure, (whole, each) = panels(2, 3.7)
    for (name, (_, largest, rtol)), marker in zip(implicit.PROBLEMS.items(), "os^D", strict=True):
        sizes = [side**2 for side in (10, 18, 32, 56, 100, 178, 316) if side**2 <= largest]
        seconds = [implicit.measured(name, dim, False).seconds for dim in sizes]
        whole.loglog(sizes, seconds, marker=marker, markersize=4, label=f"{name}, rtol={rtol}")
        each.loglog(
            sizes[::2], [implicit.point_cost(name, dim)[1] for dim in sizes[::2]], marker=marker, markersize=4
        )
    for ax, label in (whole, "seconds to the tolerance"), (each, "seconds for a point"):
        ax.set(xlabel="dimensions", ylabel=label)
        ax.grid(alpha=0.3)
    figure.legend(fontsize="small", loc="outside lower center", ncols=2)
    return figure


def spatial():
    """The analysis of docs/guide/spatial.md, whose examples are run for it."""
    names = {}
    for example in doctest.DocTestParser().get_examples(
        re.sub("```.*", "", (ROOT / "docs/guide/spatial.md").read_text())
    ):
        exec(example.source, names)
    figure, (seen, predicted) = panels(2, 3.9)
    seen.scatter(*names["sites"].T, c=names["present"], s=9, cmap="cividis")
    shown = predicted.imshow(
        names["chance"], origin="lower", extent=(0, 1, 0, 1), vmin=0, vmax=1, cmap="cividis"
    )
    figure.colorbar(shown)
    for ax, title in (seen, "present (light) and absent (dark)"), (predicted, "chance of presence"):
        ax.set(title=title, aspect=1, xlim=(0, 1), ylim=(0, 1))
    return figure


def save(figure, name):
    """With a palette, which makes the file a third of the size."""
    full = io.BytesIO()
    figure.savefig(full, dpi=100)
    small = Image.open(full).convert("RGB").quantize(96, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    small.save(ROOT / "docs/pictures" / f"{name}.png", optimize=True)


if __name__ == "__main__":
    pictures = {
        draw.__name__: draw for draw in (parts, regions, unions, tolerance, speed, tails, growth, spatial)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(pictures))
    chosen = parser.parse_args().names or list(pictures)
    if set(chosen) - set(pictures):
        parser.error(f"the pictures are {', '.join(pictures)}")
    pyplot.switch_backend("agg")
    for name in chosen:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="gx2")
            save(pictures[name](), name)

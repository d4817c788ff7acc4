"""The random methods against each other, on two threads, and against their own error bounds."""

from dataclasses import replace

import numpy as np

import mvdist
from bench import problems
from bench.fitting import probit_rows
from bench.problems import INF, factor_box
from bench.tables import checked, duration, table, timed, times
from reference import rays


def _ellipsoid(semi_axes, offset, df=INF):
    center = offset * np.eye(len(semi_axes))[1]
    label = f"{'normal' if df == INF else f't({df})'}, ellipsoid, d = {len(center)}"
    truth = rays.ellipsoid(semi_axes, center, df, terms=150)
    return label, mvdist.mvt(0 * center, df=df), mvdist.Ellipsoid.from_axes(semi_axes, center), truth


def _unpack(problem):
    return problem.label, problem.law(), problem.region(), problem.truth


def binning():
    """What binning saves over directions on the same 10 × 16,384 lines, and the bias that it adds."""

    def row(label, law, region, truth):
        options = {"n_points": 16_384, "n_replicates": 10, "workers": 1}
        direct = timed(lambda: law.integrate(region, method="directions", **options))
        binned = timed(lambda: law.integrate(region, method="binning", **options))
        cells = [
            checked(label, duration(seconds), abs(result.value - truth) <= 2 * result.error + 1e-9)
            for seconds, result in (direct, binned)
        ]
        gap, saved = abs(binned.value.value - direct.value.value), 1 - binned.seconds / direct.seconds
        return label, *cells, f"{saved:.0%}", f"{direct.value.std_error:.0e}", f"{gap:.0e}"

    cases = [_ellipsoid([4, 2, 1], 1), _ellipsoid([4, 2, 1], 3, 10), _ellipsoid([1, 2, 2, 3, 3, 4], 2, 10)]
    cases += [_unpack(problem) for problem in (problems.cross_polytope(3, 6), problems.ranges(10, 20))]
    table(
        ["Problem", "directions", "binning", "Saved", "Standard error", "Bias"],
        [row(*case) for case in cases],
    )


def threads():
    """Two threads against one. The answers must agree in every bit."""
    problem, (loadings, upper) = factor_box(100), probit_rows(8, 5000)
    large, batch = problem.law(), mvdist.mvnormal(cov=problems.factor_cov(loadings))
    calls = {
        "one problem, d = 100": lambda workers: large.cdf(problem.upper, n_points=2**15, workers=workers),
        "5,000 problems, d = 8": lambda workers: batch.cdf(upper, rtol=1e-3, workers=workers),
    }

    def row(label, call):
        turns = [[timed(lambda n=n: call(n)) for n in (1, 2)] for _ in range(5)]  # so that drift hits both
        one, two = (min(timings, key=lambda t: t.seconds) for timings in zip(*turns, strict=True))
        gain = checked(label, times(one.seconds / two.seconds), np.array_equal(one.value, two.value))
        return label, duration(one.seconds), duration(two.seconds), gain

    table(["Problem", "One thread", "Two threads", "Gain"], [row(*item) for item in calls.items()])


def coverage():
    """In how many of 300 runs the true value lay outside `Result.error`, under the stopping rule. A 99% bound
    allows 3 on average, and 10 or more would happen by chance once in 1,000."""
    methods, runs = ["auto", "lattice", "directions", "binning", "crude"], 300

    def row(label, law, region, truth, complement=False, used=methods):
        truth = 1 - truth if complement else truth
        options = {"complement": complement, "rtol": 5e-3 if truth < 0.05 else 1e-3, "workers": 1}

        def misses(method):
            cap = None if method in ("auto", "lattice") else 2**14
            results = (
                law.integrate(region, method=method, rng=k, max_evals=cap, **options) for k in range(runs)
            )
            count = sum(not abs(result.value - truth) <= result.error + 1e-9 * truth for result in results)
            return checked(label, count, count < 10)

        label += ", complement" * complement
        return f"{label}, P = {truth:.2g}", *(misses(method) if method in used else "" for method in methods)

    thin = replace(problems.simplex(5, -0.05), label="normal, simplex with the origin near its corner, d = 5")
    rows = [
        row(*_unpack(p)) for p in (factor_box(8), factor_box(7, 5, True), problems.cross_polytope(4), thin)
    ]
    rows.append(row(*_unpack(factor_box(8, level=-1.0))))
    rows.append(row(*_unpack(factor_box(8, two_sided=True, level=4.0)), complement=True))
    rows.append(row(*_ellipsoid([4, 2, 1], 3), used=methods[2:]))
    table(["Problem", *methods], rows)

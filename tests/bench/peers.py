"""The other libraries. Each function returns a Timing, or None if the peer is absent or refuses."""

import importlib.metadata
import importlib.util
import math
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from scipy import stats

from bench.tables import PATIENCE, WARM_UP, Timing, timed

R_LIMIT = 12  # seconds, after which a call into R is stopped

_R_SCRIPT = """
suppressMessages(library({package}))
invisible(compiler::enableJIT(0))
{arrays}
set.seed(1)
call <- function() suppressWarnings({expression})
once <- function() {{
  start <- Sys.time()
  value <<- call()
  difftime(Sys.time(), start, units = "secs")[[1]]
}}
first <- once()
times <- if (first > {warm_up}) first else numeric(0)
while (sum(times) < {patience}) times <- c(times, once())
writeBin(as.double(c(median(times), value)), "answer")
"""


@cache
def _r_packages():
    if not shutil.which("Rscript"):
        return {}
    listing = "p <- installed.packages(); cat(rbind(p[, 'Package'], p[, 'Version']))"
    words = subprocess.run(["Rscript", "-e", listing], capture_output=True, text=True).stdout.split()
    return dict(zip(words[::2], words[1::2], strict=True))


def versions():
    for name in ("scipy", "gx2", "fastnorm"):
        if importlib.util.find_spec(name):
            yield f"{name} {importlib.metadata.version(name)}"
    for name in ("mvtnorm", "mgcv", "pbivnorm"):
        if name in _r_packages():
            yield f"R {name} {_r_packages()[name]}"


def in_r(package, expression, **arrays):
    """Time an R expression in the named arrays. Starting R and passing the data are not counted."""
    if package not in _r_packages():
        return None
    with tempfile.TemporaryDirectory() as name:
        folder, lines = Path(name), []
        for key, value in arrays.items():
            array = np.asarray(value, float)
            array.T.tofile(folder / key)
            read = f'readBin("{key}", "double", {array.size})'
            lines.append(f"{key} <- matrix({read}, {len(array)})" if array.ndim == 2 else f"{key} <- {read}")
        fields = {"package": package, "arrays": "\n".join(lines), "expression": expression}
        (folder / "script.R").write_text(_R_SCRIPT.format(**fields, patience=PATIENCE, warm_up=WARM_UP))
        try:
            run = subprocess.run(
                ["Rscript", "script.R"], cwd=folder, capture_output=True, timeout=R_LIMIT + 1
            )
        except subprocess.TimeoutExpired:
            return Timing(R_LIMIT, None)
        if run.returncode:
            return None
        answer = np.fromfile(folder / "answer")
        return Timing(answer[0], answer[1:])


def in_module(name, call):
    """Time call(module)."""
    if not importlib.util.find_spec(name):
        return None
    module = importlib.import_module(name)
    return timed(lambda: call(module))


def scipy_normal(cov, atol):
    frozen = stats.multivariate_normal(np.zeros(len(cov)), cov, allow_singular=True, seed=1)
    frozen.abseps, frozen.maxpts = atol, 20_000_000 // len(cov)
    return frozen


def _scipy_box(cov, df, lower, upper, atol, truth, frozen):
    if df == math.inf:
        law = scipy_normal(cov, atol)
        return timed(lambda: (law if frozen else scipy_normal(cov, atol)).cdf(upper, lower_limit=lower))
    # SciPy's t takes no tolerance, so it gets the fewest points with which three runs are all right.
    law = stats.multivariate_t(None, cov, df, allow_singular=True)
    for points in 1000 * 4 ** np.arange(5):
        runs = (law.cdf(upper, lower_limit=lower, maxpts=points, random_state=seed) for seed in range(3))
        if points * len(cov) > 1e6 or all(abs(value - truth) < atol for value in runs):
            break
    return timed(lambda: law.cdf(upper, lower_limit=lower, maxpts=points, random_state=0))


def boxes(cov, df, lower, upper, atol, truth, frozen=False):
    """Every peer's attempt at P(lower ≤ X ≤ upper), for X centred at the origin."""
    dim, normal = len(cov), df == math.inf
    arrays = {"sigma": cov, "lower": lower, "upper": upper}
    start = "pmvnorm(lower, upper" if normal else f"pmvt(lower, upper, df = {df}"
    rules = {"R GenzBretz": f"GenzBretz({max(25_000, 20_000_000 // dim)}, {atol})"} if dim <= 1000 else {}
    if dim <= 3 and np.isinf(lower).all():
        rules["R TVPACK"] = f"TVPACK({atol})"
    if normal and dim <= 6 and np.linalg.matrix_rank(cov) == dim:
        rules["R Miwa"] = "Miwa()"
    results = {"SciPy": _scipy_box(cov, df, lower, upper, atol, truth, frozen)} if dim <= 100 else {}
    for name, rule in rules.items():
        results[name] = in_r("mvtnorm", f"{start}, sigma = sigma, algorithm = {rule})", **arrays)
    return results

"""The input files of Somerville's MVELPS and MVI3, as problems for the library."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mvdist import Ellipsoid, Polytope, Result, mvnormal, mvt, ncf_sphere, ncx2_sphere
from mvdist._arrays import Floats
from mvdist._cli.lines import Lines, blame

MAX_DIM = 1_000
MAX_FACES = 100_000
MAX_REPLICATES = 100_000
MAX_POINTS = 10**9  # mocar × irep: ten times the largest run in the papers
MAX_WORK = 10**13  # multiplications, which is hours


@dataclass(frozen=True)
class Header:
    """The first line of a problem. `switch` is MVELPS's meth or MVI3's mm."""

    line: int
    dim: int
    negative_dim: bool
    seed: int
    df: float
    n_points: int
    n_replicates: int
    switch: int


@dataclass(frozen=True)
class Problem:
    header: Header
    law: mvnormal | mvt | ncx2_sphere | ncf_sphere
    region: Ellipsoid | Polytope
    method: str
    distance: float | None = None  # the λ of the shortcut for spheres

    def solve(self) -> Result:
        header = self.header
        with blame(header.line, "this problem cannot be run"):
            result = self.law.integrate(
                self.region,
                method=self.method,
                n_points=header.n_points,
                n_replicates=header.n_replicates,
                rng=header.seed,
            )
            if math.isnan(result.value):
                raise ValueError("its numbers are too extreme for double precision")
        return result


def _whole(lines: Lines, name: str, value: float, least: int, most: int) -> int:
    if not (value.is_integer() and least <= value <= most):
        raise lines.error(f"{name} to be a whole number from {least:,} to {most:,}", f"{value:.15g}")
    return int(value)


def _header(lines: Lines, names: str, least_dim: int, most_switch: int) -> Header:
    """Interpret the line just read."""
    lines.check_count(f"the first line of a problem ({names})", 6)
    dim, seed, df, n_points, n_replicates, switch = lines.last
    _, seed_name, df_name, _, _, switch_name = names.split()
    if df <= 0 and df != -1:
        raise lines.error(f"{df_name} to be positive, or -1 for a known variance", f"{df:g}")
    if dim == 0:
        raise lines.error("a dimension k of at least 1", "0")
    header = Header(
        line=lines.number,
        dim=abs(_whole(lines, "k", dim, least_dim, MAX_DIM)),
        negative_dim=dim < 0,
        seed=_whole(lines, seed_name, seed, 0, 10**15),
        df=math.inf if df == -1 else df,
        n_points=_whole(lines, "mocar", n_points, 1, MAX_POINTS),
        n_replicates=_whole(lines, "irep", n_replicates, 1, MAX_REPLICATES),
        switch=_whole(lines, switch_name, switch, -most_switch, most_switch),
    )
    most = min(MAX_POINTS, MAX_WORK // (header.dim * max(abs(header.switch), 1)))
    if (points := header.n_points * header.n_replicates) > most:
        raise lines.error(f"mocar times irep to be at most {most:,}", f"{points:,}")
    return header


def _law(header: Header, line: int, cov: Floats, offset: Floats | None = None) -> mvnormal | mvt:
    with blame(line, "the covariance matrix"):
        if math.isinf(header.df):
            return mvnormal(offset, cov)
        return mvt(shape=cov, df=header.df, noncentrality=offset)


def _sphere(lines: Lines, header: Header) -> Problem:
    distance, limit = lines.vector("lambda and f0", 2)
    if distance < 0 or limit < 0:
        raise lines.error("lambda and f0 to be at least 0", f"{distance:g} and {limit:g}")
    with blame(lines.number, "lambda and f0"):
        nc = distance * distance
        law = ncx2_sphere(header.dim, nc) if math.isinf(header.df) else ncf_sphere(header.dim, header.df, nc)
        return Problem(header, law, law.sphere(limit), "directions", distance)


def mvelps(lines: Lines) -> Problem:
    header = _header(lines, "k seed nu mocar irep meth", least_dim=1, most_switch=1)
    if header.switch == -1:
        return _sphere(lines, header)
    (level,) = lines.vector("ellipg", 1)
    if level < 0:
        raise lines.error("ellipg to be at least 0", f"{level:g}")
    cov_line, cov = lines.matrix("the covariance matrix", header.dim)
    mean = lines.vector("the mean", header.dim)
    matrix_line, matrix = lines.matrix("the ellipsoid's matrix", header.dim)
    center = lines.vector("the ellipsoid's centre", header.dim)
    # MVELPS stretches the axes by s and leaves the centre, which makes the offset a noncentrality.
    offset = np.array([a - b for a, b in zip(mean, center, strict=True)])
    if not np.isfinite(offset).all():
        raise lines.error("a centre at a finite distance from the mean", "an overflow")
    law = _law(header, cov_line, cov, offset)
    with blame(matrix_line, "the ellipsoid's matrix"):
        region = Ellipsoid(matrix, level=level)
    return Problem(header, law, region, "binning" if header.switch else "directions")


def mvi3(lines: Lines) -> Problem:
    header = _header(lines, "k iseed ndenom mocar irep mm", least_dim=-MAX_DIM, most_switch=MAX_FACES)
    count = abs(header.switch)
    if count == 0:
        raise lines.error("at least one hyperplane", "mm = 0")
    law = _law(header, *lines.matrix("the covariance matrix", header.dim))
    faces = np.array([lines.vector(f"hyperplane {i + 1} of {count}", header.dim + 1) for i in range(count)])
    method = "crude" if header.negative_dim else "binning" if header.switch < 0 else "directions"
    with blame(header.line, "the hyperplanes"):
        return Problem(header, law, Polytope(faces[:, :-1], faces[:, -1]), method)


def _closes(values: list[float]) -> bool:
    return len(values) >= 4 and set(values) == {-1}


def read(data: bytes, program: Callable[[Lines], Problem]) -> tuple[list[Problem], list[tuple[int, str]]]:
    """Every problem of a file, checked, and notes by line on what may not be as its author meant."""
    lines, problems, notes = Lines(data), list[Problem](), []
    while not _closes(lines.read("the first line of a problem")):
        problems.append(program(lines))
        if lines.upcoming() is None:
            if _closes(lines.last):
                notes.append((lines.number, "read as data; if it is the closing line, a line is missing"))
            break
    if not problems:
        raise lines.error("a problem", "only the closing line")
    if (line := lines.upcoming()) is not None:
        notes.append((line, "this and later lines follow the closing line, and are not read"))
    return problems, notes

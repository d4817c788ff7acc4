"""Somerville's estimator for any formula: the mean, over lines through the centre, of the mass on each.

Few even directions would meet a small or distant part. So most are aimed: each cell of the formula gets the
directions of a normal vector that is fitted to it, whose density is known and never vanishes. A pilot refines
each aim. The t's S is drawn first, and is aimed likewise.

Range: any faces, flat or curved. The mass along a line is exact, so shells and thin differences cost nothing.
Weakness: a rare part in more than about 20 dimensions, whose aim no pilot can learn.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from mvdist._arrays import Floats, where
from mvdist._forms.events import formula
from mvdist._forms.events.form import Geometry
from mvdist._forms.events.formula import Cell, Formula
from mvdist._kernels.columns import BLOCK
from mvdist._options import DEFAULTS, Options
from mvdist._prepared import chords
from mvdist._prepared.chords import Segments
from mvdist._prepared.circuits import Circuit, circuit_of
from mvdist._questions.question import Solve
from mvdist._questions.routes import route
from mvdist._sampling.directions import radial
from mvdist._sampling.events import interior
from mvdist._sampling.events.proposal import (
    EMPTY,
    Fitted,
    Scales,
    Weighted,
    choose,
    pilot_uniforms,
    scales_of,
    steadied,
)
from mvdist._sampling.weights import effective_size, log_mean
from mvdist._solvers.events import cells

ROUTE = route("directions", "aimed lines")
_FEW_AIMS, _MOST_AIMS = 8, 200
_TRUSTED = 20  # effective lines in a pilot
_UNTRUSTED_WEIGHT = 5  # with fewer, a line may weigh this many times the heaviest that was seen
_EVEN, _EACH = 0.1, 0.15  # the shares of the lines that are not aimed, and that go equally to every aim
_HEAVIEST = 3 / _EVEN  # no line weighs more, the law of the t's S included
_LONGEST_RUN = 1e7  # lines, roughly
_ROUGH = replace(DEFAULTS.relative(0.3), budget=DEFAULTS.budget / 100)
_PILOT, _LAST_PILOT, _ROUNDS = 4 * BLOCK, 16 * BLOCK, 8
_GOOD = 0.4  # a share of effective lines that needs no bettering
_THIN = 1e-3  # of the density's own scale; the mass of a shorter segment is its length times the density
_GAUSS = 0.5 + np.array([[-0.5], [0.5]]) / math.sqrt(3)
_NUMBERS_AT_ONCE = 2**19


class Aim(NamedTuple):
    """The directions of root @ (a standard normal vector), and a centre for log S."""

    root: Floats
    inverse: Floats
    log_determinant: float
    centre: float

    @classmethod
    def of(cls, root: Floats, centre: float) -> "Aim":
        return cls(root, np.asarray(np.linalg.inv(root), float), float(np.linalg.slogdet(root)[1]), centre)


class _Drawn(NamedTuple):
    directions: Floats
    log_scales: Floats
    segments: Segments  # in the space of Z
    log_masses: Floats  # of each segment, over the proposal's density
    log_weights: Floats  # of each line


@dataclass(frozen=True, slots=True)
class Lines:
    geometry: Geometry
    circuit: Circuit
    scales: Scales
    aims: tuple[Aim, ...]
    shares: Floats

    @property
    def dimensions(self) -> int:
        return 1 + self.geometry.rank

    @property
    def point_dimensions(self) -> int:
        return self.dimensions + 2 + len(self.geometry.span.basis)

    @property
    def cost(self) -> float:
        rank = self.geometry.rank
        aiming = len(self.aims) * (40 + 3 * rank + 0.1 * rank**2)
        return 250 + 25 * rank + aiming + chords.line_cost(self.circuit, self.geometry.span)

    def draw(self, uniforms: Floats) -> _Drawn:
        span, rank = self.geometry.span, self.geometry.rank
        chosen, rest = choose(self.shares, uniforms[0])
        centres = np.array([aim.centre for aim in self.aims])
        directions = special.ndtri(uniforms[1:].T.copy())
        for number, aim in enumerate(self.aims):
            rows = where(chosen == number)
            directions[rows] = directions[rows] @ aim.root.T
        directions /= np.sqrt(_squares(directions))[:, None]
        log_scales = self.scales.draw(centres[chosen], rest)
        logs = self.scales.log_ratios(centres, log_scales) + np.log(self.shares)[:, None]
        for row, aim in zip(logs, self.aims, strict=True):
            row -= aim.log_determinant + rank / 2 * np.log(_squares(directions @ aim.inverse.T))
        top = logs.max(axis=0)
        log_density, scales = top + np.log(np.exp(logs - top).sum(axis=0)), scales_of(log_scales)
        parts = chords.segments(
            self.circuit, span, directions, span.shift / scales[:, None] if span.shift.any() else None
        )
        parts = parts._replace(near=parts.near * scales[parts.line], far=parts.far * scales[parts.line])
        log_masses = _log_radial_masses(rank, parts.near, parts.far) - math.log(2) - log_density[parts.line]
        return _Drawn(
            directions, log_scales, parts, log_masses, chords.log_totals(parts.line, log_masses, len(top))
        )

    def weigh(self, uniforms: Floats) -> Weighted:
        step = max(_NUMBERS_AT_ONCE // len(self.circuit.faces), 1)
        parts = [self.draw(uniforms[:, i : i + step]).log_weights for i in range(0, uniforms.shape[1], step)]
        return Weighted(np.concatenate(parts), np.ones(uniforms.shape[1], np.intp))

    def place(self, uniforms: Floats) -> Weighted:
        """A point on each line, drawn from the law along its segments."""
        drawn, (picks, levels) = self.draw(uniforms[: self.dimensions]), uniforms[self.dimensions :][:2]
        parts, radii = drawn.segments, np.zeros(len(picks))
        lines = where(drawn.log_weights > -np.inf)
        shares = np.nan_to_num(np.exp(drawn.log_masses - drawn.log_weights[parts.line])).cumsum()
        chosen = shares.searchsorted(np.arange(len(lines)) + picks[lines])
        chosen = chosen.clip(parts.line.searchsorted(lines), parts.line.searchsorted(lines, "right") - 1)
        radii[lines] = parts.sign[chosen] * _radii(
            self.geometry.rank, parts.near[chosen], parts.far[chosen], levels[lines]
        )
        spare = special.ndtri(uniforms[self.dimensions + 2 :].T)
        points = self.geometry.lifted(radii[:, None] * drawn.directions, scales_of(drawn.log_scales), spare)
        return Weighted(drawn.log_weights, np.ones(len(picks), np.intp), points)


def _squares(vectors: Floats) -> Floats:
    return np.asarray(np.einsum("nr,nr->n", vectors, vectors))


def _log_density(rank: int, radii: Floats) -> Floats:
    constant = (rank / 2 - 1) * math.log(2) + math.lgamma(rank / 2)
    return np.asarray(special.xlogy(rank - 1, radii) - radii**2 / 2 - constant)


def _log_radial_masses(rank: int, near: Floats, far: Floats) -> Floats:
    """log P(near < |Z| < far), from whichever tails are the smaller."""
    law = radial.fit(rank, math.inf)
    (below_near, above_near), (below_far, above_far) = law.log_tails(near), law.log_tails(far)
    large, small = np.where(near > law.seam, [above_near, above_far], [below_far, below_near])
    logs = large + np.log(-np.expm1(small - large))
    thin = where((far - near) * (rank / near + far) < _THIN)
    lengths = far[thin] - near[thin]
    logs[thin] = np.log(lengths / 2) + np.logaddexp(*_log_density(rank, near[thin] + _GAUSS * lengths))
    return np.asarray(np.fmax(logs, -np.inf))


def _radii(rank: int, near: Floats, far: Floats, levels: Floats) -> Floats:
    """Quantiles of |Z| between two radii, by Newton's method on the log of a tail, which is concave."""
    law = radial.fit(rank, math.inf)
    upper = (near > law.seam) | (far > law.seam) & (levels > 0.9)
    at_near, at_far = (np.where(upper, *law.log_tails(ends)[::-1]) for ends in (near, far))
    target = np.logaddexp(at_near + np.log1p(-levels), at_far + np.log(levels))
    radii = np.where(upper, np.maximum(near, law.seam), np.minimum(far, law.seam))
    for _ in range(50):
        tails = np.where(upper, *law.log_tails(radii)[::-1])
        # The step is in the log of the radius, in which both tails are still concave.
        steps = np.nan_to_num((tails - target) * np.exp(tails - _log_density(rank, radii)) / radii).clip(
            -30, 30
        )
        radii = (radii * np.exp(np.where(upper, np.minimum(steps, 0.5), -steps))).clip(near, far)
        if not (np.abs(steps) > 1e-9).any():
            break
    return np.where((far - near) * (rank / near + far) < 1e-6, near + levels * (far - near), radii)


class _Aimed(NamedTuple):
    aim: Aim
    log_mass: float  # of the part that it is aimed at
    size: float  # the effective lines of its pilot


def _refined(lines: Lines, starts: list[Aim], pilot: int) -> _Aimed:
    """The best aim that a few pilots find. Each moves it towards Tyler's fit to the weighted directions."""
    rank = lines.geometry.rank

    def tried(aim: Aim, turn: int) -> tuple[_Aimed, _Drawn]:
        drawn = replace(lines, aims=(aim,)).draw(pilot_uniforms(lines.dimensions, pilot, turn))
        return _Aimed(aim, log_mean(drawn.log_weights), effective_size(drawn.log_weights)), drawn

    best, drawn = max((tried(aim, 0) for aim in starts), key=lambda pair: (pair[0].size, pair[0].log_mass))
    latest = best
    for turn in range(1, _ROUNDS if best.size else 0):
        if best.size > _GOOD * pilot or not latest.size:
            break
        shares, white = steadied(drawn.log_weights), drawn.directions @ latest.aim.inverse.T
        scatter = rank * (white.T * (shares / _squares(white))) @ white
        # A matrix has so many entries that the pilot's noise would outweigh what it shows of them all.
        # So only the eigenvalues that stand clear of that noise are believed in full.
        values, vectors = np.linalg.eigh(scatter)
        noise = math.sqrt(rank * (shares @ shares))
        clear = values > (1 + 1.3 * noise) ** 2
        values = np.where(clear, values, 1 + (values - 1) / (1 + rank * noise**2))
        root = latest.aim.root @ (vectors * np.sqrt(values))
        latest, drawn = tried(Aim.of(root, float(shares @ drawn.log_scales)), turn)
        if latest.size > best.size or latest.log_mass > best.log_mass + 4 / math.sqrt(best.size):
            best = latest
    return best


def _starts(geometry: Geometry, cell: Cell, scales: Scales) -> list[Aim] | None:
    """Aims at the convex part of a cell, or None if that is empty."""
    span, starts = geometry.span, []
    if (fits := interior.normal_fits(geometry, cell)) is None:
        return None
    for point, root in fits:
        centre = scales.likely(float(np.linalg.norm(point - span.shift)))
        # The second moment of Z = S W - shift, by a QR that keeps the digits of a small, distant part
        columns = np.vstack([point - span.shift * math.exp(-centre), root.T])
        triangle = np.asarray(np.linalg.qr(columns, "r"))
        if np.isfinite(triangle).all() and triangle.diagonal().all():
            starts.append(Aim.of(triangle.T, centre))
    return starts


def _aimed_at(solve: Solve, lines: Lines, cell: Cell, pilot: int) -> tuple[_Aimed, float] | None:
    """An aim for the cell, or None if it is empty.

    The number is the log of a weight that the pilot may have missed, were all the lines aimed there.
    """
    geometry = lines.geometry
    if (starts := _starts(geometry, cell, lines.scales)) is None:
        return None
    convex = cells.convex_part(geometry, cell)
    for part in [cell, convex] if convex and convex != cell else [cell]:
        alone = replace(lines, circuit=circuit_of(geometry, formula.of_cell(part)))
        aimed = _refined(alone, [*lines.aims, *(starts or ())], pilot)
        if aimed.size > _TRUSTED and part is cell:
            return aimed, -math.inf
        if aimed.size > _TRUSTED:  # few lines or none met the cell itself
            return aimed._replace(log_mass=aimed.log_mass - math.log(pilot)), aimed.log_mass
        if aimed.size and starts and (part is convex or convex == cell):
            return aimed, aimed.log_mass + math.log(_UNTRUSTED_WEIGHT * pilot / aimed.size)
    # No aim helps, so the whole cell may rest on a single line of a long run.
    log_ceiling = cells.log_ceilings(cells.smallest_cover(solve, geometry, cell, _ROUGH)[1])[0]
    return None if log_ceiling == -math.inf else (aimed, log_ceiling + math.log(_LONGEST_RUN))


def _pilot_size(aims: int) -> int:
    return _LAST_PILOT if aims <= _FEW_AIMS else _PILOT


def fit(solve: Solve, geometry: Geometry, whole: Formula, options: Options, power: int) -> Fitted:
    circuit, scales = circuit_of(geometry, whole), Scales(geometry.law.df, power)
    even = Aim.of(np.eye(geometry.rank), scales.likely(0))
    lines = Lines(geometry, circuit, scales, (even,), np.ones(1))
    if (terms := formula.cells(whole, _MOST_AIMS, False)) is None:
        # No part has an aim of its own, so any may be missed: all that is known is how far out they lie.
        distance = 0.0 if geometry.span.shift.any() else circuit.least_distance(geometry.flat_count)
        aimed = [_refined(lines, [even, even._replace(centre=scales.likely(distance))], _PILOT)]
        beyond = radial.fit(geometry.rank, scales.df).log_tails(np.array([distance]))[1, 0]
        log_hidden = float(beyond) - math.log(_EVEN)
    elif met := [part for cell in terms if (part := _aimed_at(solve, lines, cell, _pilot_size(len(terms))))]:
        aimed = [part for part, _ in met]
        log_hidden = min(max(log for _, log in met) + math.log(len(met) / _EACH), math.log(_HEAVIEST))
    else:
        return EMPTY
    logs = np.array([part.log_mass for part in aimed]).clip(-1e300)
    shares = np.append(_EVEN, (1 - _EVEN - _EACH) * special.softmax(logs) + _EACH / len(aimed))
    lines = replace(lines, aims=(even, *(part.aim for part in aimed)), shares=shares)
    drawn = lines.draw(pilot_uniforms(lines.dimensions, _PILOT, _ROUNDS))
    rounding = (
        steadied(drawn.log_masses) @ drawn.segments.rounding if (drawn.log_masses > -np.inf).any() else 0.0
    )
    rounding += radial.fit(geometry.rank, math.inf).error / _THIN
    pilot = lines.weigh(pilot_uniforms(lines.dimensions, _LAST_PILOT, _ROUNDS + 1))
    return Fitted(lines, 1, pilot, ROUTE, lines.cost, float(rounding), log_hidden, bounded=True)

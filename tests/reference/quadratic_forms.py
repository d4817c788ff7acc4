"""Tails of quadratic forms in many digits, by series and real integrals that share nothing with the contour.

The positive terms of a form are beta times a chi-square on df + 2K degrees of freedom, where beta is their
least weight and K is a random count (Ruben's mixture). So P(Q > x) = sum_k P(K = k) P(Gamma(df/2 + k) > Y),
with Y = (x + the negative terms) / (2 beta).
"""

import decimal
import itertools
import math
from decimal import Decimal

import mpmath as mp


def _counts(terms, poisson=0):
    """P(count = 0), P(count = 1), ... for a sum of independent counts, one Poisson and one for each term.

    A term (q, df, nc) has the generating function r^(df/2) exp(nc/2 (r - 1)), where r = (1 - q) / (1 - q z).
    A fourth entry of 1 puts z r in the exponent.
    """
    log_first = -poisson
    slopes = []
    for q, df, nc, stepped in terms:
        log_first += df / 2 * (1 - q).ln() - nc / 2 * (1 if stepped else q)
        slopes.append((q, df / 2 * q, nc / 2 * (1 - q) * (1 if stepped else q)))
    mass = Decimal(log_first).exp()
    once, twice = [0] * len(terms), [0] * len(terms)
    for n in itertools.count(1):
        yield mass
        total = poisson * mass
        for j, (q, by_df, by_nc) in enumerate(slopes):
            once[j] = q * once[j] + mass
            twice[j] = q * twice[j] + once[j]
            total += by_df * once[j] + by_nc * twice[j]
        mass = total / n


def _erlang_tails(shape, y, negatives):
    """P(Gamma(shape + k) > Y) for a whole shape: the chance that a Poisson(Y) count is below shape + k."""
    counts = _counts([(w / (1 + w), df, nc, 0) for w, df, nc in negatives], y)
    return itertools.islice(itertools.accumulate(counts), int(shape) - 1, None)


def _gamma_tails(shape, y, dfd):
    """The same for a real shape and Y = y S^2."""
    a, point = mp.mpf(str(shape)), mp.mpf(str(y))
    if math.isinf(dfd):
        tail = mp.gammainc(a, point, mp.inf, regularized=True)
        step, constant, slope = mp.exp(-point) * point**a / mp.gamma(a + 1), y, 0
    else:
        b = mp.mpf(dfd) / 2
        z = point / (point + b)
        tail = mp.betainc(b, a, 0, b / (point + b), regularized=True)
        step = z**a * (b / (point + b)) ** b / (a * mp.beta(a, b))
        slope = Decimal(str(z))
        constant = slope * (shape + Decimal(dfd) / 2)
    tail, step = Decimal(str(tail)), Decimal(str(step))
    for k in itertools.count():
        yield tail
        tail += step
        step *= (constant + slope * k) / (shape + k + 1)


def log_tails(weights, dfs, ncs, x, dfd=math.inf, digits=60):
    """(log P(Q <= x), log P(Q > x)) for x >= 0 and tails above 10^(25 - digits).

    With negative weights, the df of the positive ones must add up to an even number.
    """
    with decimal.localcontext(prec=digits, Emin=decimal.MIN_EMIN), mp.workdps(digits):
        terms = [[Decimal(float(v)) for v in term] for term in zip(weights, dfs, ncs, strict=True)]
        beta = min(w for w, _, _ in terms if w > 0)
        positives = [(1 - beta / w, df, nc, 1) for w, df, nc in terms if w > 0]
        negatives = [(-w / beta, df, nc) for w, df, nc in terms if w < 0]
        shape, y = sum(term[1] for term in positives) / 2, Decimal(float(x)) / (2 * beta)
        if not negatives:
            tails = _gamma_tails(shape, y, dfd)
        elif shape % 1:
            raise ValueError("the positive df must add up to an even number")
        elif math.isinf(dfd):
            tails = _erlang_tails(shape, y, negatives)
        else:
            tails = _erlang_tails(shape, 0, [*negatives, (2 * y / Decimal(dfd), Decimal(dfd), Decimal(0))])
        upper, left = 0, 1
        for mass, tail in zip(_counts(positives), tails, strict=False):
            upper += mass * tail
            left -= mass
            # The later tails lie between this one and 1.
            if left * (1 - tail) <= Decimal("1e-20") * min(upper, 1 - upper - left):
                break
        return float((1 - upper - left).ln()), float((upper + left).ln())


def log_ncx2_density(df, nc, x):
    with mp.workdps(50 + int(math.log10(1 + x))):
        a, nc, x = mp.mpf(df) / 2, mp.mpf(nc), mp.mpf(x)
        central = (a - 1) * mp.log(x / 2) - (x + nc) / 2 - mp.loggamma(a) - mp.log(2)
        return float(central + mp.log(mp.hyp0f1(a, nc * x / 4, maxterms=10**6)))


def log_ncf_density(dfn, dfd, nc, x):
    with mp.workdps(50):
        a, b, mean, x = mp.mpf(dfn) / 2, mp.mpf(dfd) / 2, mp.mpf(nc) / 2, mp.mpf(x)
        central = -a * mp.log1p(b / (a * x)) - b * mp.log1p(a * x / b) - mp.log(x * mp.beta(a, b))
        series = mp.hyp1f1(a + b, a, mean * a * x / (a * x + b), maxterms=10**6)
        return float(central - mean + mp.log(series))


def square_tail(center, level, upper):
    """P((Z - center)^2 <= level), or its complement."""
    if level <= 0:
        return mp.mpf(upper)
    center, radius = abs(mp.mpf(center)), mp.sqrt(level)
    if upper:
        return mp.ncdf(center - radius) + mp.ncdf(-center - radius)
    return mp.ncdf(radius - center) - mp.ncdf(-radius - center)


def quad(function, breaks):
    return mp.quad(function, breaks, method="gauss-legendre", maxdegree=5)


def log_with_square(weight, nc, other, x, upper):
    """A tail of weight (Z + sqrt(nc))^2 + other(Z'), by quadrature over Z', which must meet no kink."""
    with mp.workdps(22):
        center = mp.sqrt(nc)
        value = quad(
            lambda z: mp.npdf(z) * square_tail(center, (x - other(z)) / weight, upper == (weight > 0)),
            [-10, 0, 10],
        )
        return float(mp.log(value))


def log_t_ball(radius, center, shift, df, upper, breaks):
    """A tail of |(Z + shift) / S - center| at `radius` in three dimensions, by quadrature over S.

    `breaks` must run from 0 to where the integrand has ended, and mark its sharp places.
    """

    def integrand(s):
        r, m = radius * s, mp.norm([c * s - a for c, a in zip(center, shift, strict=True)])
        rim = (mp.npdf(r - m) - mp.npdf(r + m)) / m
        tail = square_tail(m, r * r, upper) + (rim if upper else -rim)
        return tail * mp.exp(log_constant + (df - 1) * mp.log(s) - half * s * s)

    with mp.workdps(22):
        half = mp.mpf(df) / 2
        log_constant = mp.log(2) + half * mp.log(half) - mp.loggamma(half)
        scale = max(integrand(mp.mpf(s)) for s in breaks[1:])
        return float(mp.log(scale * quad(lambda s: integrand(s) / scale, breaks)))

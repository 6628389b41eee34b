"""FAB intervals from exact binomial tails.

The construction is that of Puza and O'Neill (2006), and s(θ) is that of Yu and Hoff (2018).

θ is accepted when P(Y ≥ y | θ) > α·s(θ) and P(Y ≤ y | θ) > α·(1 − s(θ)). With φ = arcsin √θ, whose
prior has mean m and variance v, and σ = 1/(2√n):

    s(θ) = 1 − g⁻¹(2σ(φ − m)/v),    g(w) = Φ⁻¹(αw) − Φ⁻¹(α(1 − w))

s is decreasing in θ, so each limit is the one root of a monotone function. An anchor widens m to a
range over which s is 1/2: see `anchor.py`.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from .._types import Floats
from .anchor import Anchor
from .compilation import entry_point, inline_kernel, kernel, map_rows
from .methods import Procedure, TailTest
from .quadrature import compute_prior_moments, log_likelihood, max_log_likelihood
from .scipy_bindings import betainc, ndtri

S_CLIP = 0.01  # bounds the width at about twice the classical one, far from the prior mean
G_TABLE_SIZE = 16_385  # linear interpolation of g⁻¹ is then accurate to 1e-7 of s
ROOT_TOLERANCE = 1e-9  # in units of σ
MIN_PHI = 1e-15  # a lower limit with a smaller φ is 0
# betainc's relative error can reach n rounding errors, up to this bound; α is reduced to match.
TAIL_ERROR = 5e-7
OUTWARD_ROUNDING = 1e-13  # relative; exceeds rounding error, and a spreadsheet's 15 digits


class Problem(NamedTuple):
    test: TailTest
    alpha: float
    n: float
    y: float
    flat_start: float  # the range of φ over which s is 1/2; with no anchor, both bounds are m
    flat_end: float
    slope: float  # 2σ/v; at 0, s is 1/2 and the interval is the classical one


def compute_intervals(
    procedure: Procedure,
    n: Floats,
    x: Floats,
    mu: Floats,
    tau: Floats,
    anchor: Anchor | None = None,
) -> Floats:
    settings = procedure.test, procedure.alpha, _tabulate_g(procedure.alpha)
    is_reflected = x > 0.5  # small θ have more precision
    prior_line = _compute_prior_line(n, np.where(is_reflected, -mu, mu), tau)
    columns = [n, x, *prior_line, *(anchor or Anchor.none(len(n)))]
    return map_rows(_intervals_kernel, settings, columns, 2)


def compute_spending(
    procedure: Procedure, n: Floats, theta: Floats, mu: Floats, tau: Floats
) -> Floats:
    mean, slope = _compute_prior_line(n, mu, tau)
    return compute_tail_share(procedure.alpha, slope * (mean - np.arcsin(np.sqrt(theta))))


def compute_p_values(
    procedure: Procedure, n: Floats, x: Floats, mu: Floats, tau: Floats, theta: Floats
) -> Floats:
    """Test θ as the interval does, so that p is at most α if and only if the interval excludes θ.

    Return two rows: the p-value, and 1 if the upper tail gives it, or else −1.
    """
    share = compute_spending(procedure, n, theta, mu, tau)
    return map_rows(_p_values_kernel, (procedure.test,), [n, x, theta, share], 2)


def compute_classical_intervals(procedure: Procedure, n: Floats, x: Floats) -> Floats:
    return compute_intervals(procedure, n, x, np.zeros_like(n), np.full_like(n, np.inf))


def compute_tails(n: Floats, x: Floats, theta: Floats) -> Floats:
    """Return P(Y ≥ nx) and P(Y ≤ nx), for fractional counts too."""
    y, failures = n * x, n * (1 - x)
    upper_tail = np.where(y > 0, special.betainc(y, failures + 1, theta), 1)
    return np.array(
        [upper_tail, np.where(failures > 0, special.betainc(failures, y + 1, 1 - theta), 1)]
    )


def compute_tail_share(alpha: float, g: Floats) -> Floats:
    """Return g⁻¹, within its clip."""
    return np.interp(g, *_tabulate_g(alpha))


def compute_arcsine_moments(mu: Floats, tau: Floats) -> Floats:
    """Return m and v, the prior mean and variance of arcsin √θ, as two rows."""
    return map_rows(_moments_kernel, (), [mu, tau], 2)


def _compute_prior_line(n: Floats, mu: Floats, tau: Floats) -> tuple[Floats, Floats]:
    """Return m and 2σ/v, which make s a function of φ. Both are 0 for the flat prior."""
    mean, slope, is_proper = np.zeros(len(n)), np.zeros(len(n)), tau < np.inf
    # Fitted priors repeat, as there is one for each fold.
    priors, indices = np.unique(mu[is_proper] + 1j * tau[is_proper], return_inverse=True)
    mean[is_proper], variance = compute_arcsine_moments(priors.real, priors.imag)[:, indices]
    with np.errstate(divide="ignore", over="ignore"):
        slope[is_proper] = np.minimum(1 / (np.sqrt(n[is_proper]) * variance), 1e300)
    return mean, slope


@functools.lru_cache(maxsize=16)
def _tabulate_g(alpha: float) -> Floats:
    """Return g(w) and w as two rows, with w dense near its clipped bounds."""
    w = special.expit(np.linspace(1, -1, G_TABLE_SIZE) * special.logit(S_CLIP))
    return np.array([special.ndtri(alpha * w) - special.ndtri(alpha * (1 - w)), w])


@kernel
def _g_inverse(table: Floats, g: float) -> float:
    low, high = 0, G_TABLE_SIZE - 1
    g = min(max(g, table[0, low]), table[0, high])
    while high - low > 1:
        middle_index = (low + high) // 2
        low, high = (middle_index, high) if table[0, middle_index] <= g else (low, middle_index)
    fraction = (g - table[0, low]) / (table[0, high] - table[0, low])
    return table[1, low] + fraction * (table[1, high] - table[1, low])


@inline_kernel
def compute_flat_range(mean: float, low: float, high: float) -> tuple[float, float]:
    """Return the range of φ that contains the prior's `mean` and the anchor from `low` to
    `high`."""
    if math.isnan(low):
        return mean, mean
    low, high = min(max(low, 0.0), 1.0), min(max(high, 0.0), 1.0)
    return min(mean, math.asin(math.sqrt(low))), max(mean, math.asin(math.sqrt(high)))


@kernel
def _binomial_upper_tail(k: float, n: float, theta: float) -> float:
    """Return P(Y ≥ k), for fractional k and n too."""
    if k <= 0 or k >= n + 1:
        return 1.0 if k <= 0 else 0.0
    return betainc(k, n - k + 1, theta)


@kernel
def _compute_tail(test: TailTest, n: float, y: float, phi: float, side: float) -> float:
    """Return P(Y ≤ y) for the upper limit, and P(Y ≥ y) for the lower."""
    theta = math.sin(phi) ** 2
    tail = (
        1 - _binomial_upper_tail(y + 1, n, theta) if side > 0 else _binomial_upper_tail(y, n, theta)
    )
    if test.point_mass_weight < 1:
        eta = 2 * math.log(math.tan(phi))
        tail -= (1 - test.point_mass_weight) * math.exp(
            max_log_likelihood(y, n) + log_likelihood(y, n, eta)
        )
    return tail


@kernel
def _compute_acceptance_margin(problem: Problem, table: Floats, phi: float, side: float) -> float:
    """Return a value that is positive where the tail that sets this limit accepts φ.

    Normal quantiles make it nearly linear.
    """
    tail = _compute_tail(problem.test, problem.n, problem.y, phi, side)
    distance = phi - min(max(phi, problem.flat_start), problem.flat_end)
    share = _g_inverse(table, side * problem.slope * distance)
    return ndtri(min(max(tail, 1e-300), 1 - 1e-16)) - ndtri(problem.alpha * share)


@kernel
def _find_limit(problem: Problem, table: Floats, side: float) -> float:
    """Bracket the root, refine it by Chandrupatla's method, and return the rejected side's θ.

    The search is in log φ, since a fractional count can put its lower limit very near 0."""
    sigma = min(0.5 / math.sqrt(problem.n), 0.5)
    phi = math.asin(math.sqrt(problem.y / problem.n))
    phi = min(max(phi + 2.3 * side * sigma, 0.4 * phi, MIN_PHI), 0.6 * math.pi / 2 + 0.4 * phi)
    unit = min(sigma / phi, 1.0)
    a, fa = math.log(phi), _compute_acceptance_margin(problem, table, phi, side)
    expansion = 1.1
    while True:
        b = a + side * expansion * unit * (min(max(fa, -4.0), 4.0) + (1e-3 if fa > 0 else -1e-3))
        b = min(max(b, math.log(MIN_PHI)), math.log(math.pi / 2))
        fb = _compute_acceptance_margin(problem, table, math.exp(b), side)
        if (fa > 0) != (fb > 0):
            break
        if b == a:  # accepted up to the boundary
            return 1.0 if side > 0 else 0.0
        a, fa, expansion = b, fb, 3 * expansion

    t = fa / (fa - fb)
    for _ in range(200):
        min_t = (0.5 * ROOT_TOLERANCE * unit + 4e-16 * abs(a)) / abs(b - a)
        if min_t >= 0.5:
            break
        x_new = a + min(max(t, min_t), 1 - min_t) * (b - a)
        f_new = _compute_acceptance_margin(problem, table, math.exp(x_new), side)
        if (f_new > 0) == (fa > 0):
            c, fc = a, fa
        else:
            c, fc, b, fb = b, fb, a, fa
        a, fa = x_new, f_new
        x_ratio, f_ratio = (a - b) / (c - b), (fa - fb) / (fc - fb)
        t = 0.5
        # Chandrupatla's condition for inverse quadratic interpolation.
        if f_ratio * f_ratio < x_ratio and (1 - f_ratio) ** 2 < 1 - x_ratio:
            t = fa / (fb - fa) * fc / (fb - fc)
            t += (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)
    return math.sin(math.exp(b if fa > 0 else a)) ** 2


@entry_point
def _intervals_kernel(
    test: TailTest, alpha: float, table: Floats, rows: Floats, out: Floats
) -> None:
    for i in range(len(rows)):
        n, x, mean, slope = rows[i, 0], rows[i, 1], rows[i, 2], rows[i, 3]
        anchor_low, anchor_high = rows[i, 4], rows[i, 5]
        is_reflected = x > 0.5  # `mean` is then that of the reflected prior
        if is_reflected:
            x, anchor_low, anchor_high = 1 - x, 1 - anchor_high, 1 - anchor_low
        flat_start, flat_end = compute_flat_range(mean, anchor_low, anchor_high)
        adjusted_alpha = alpha * (1 - min(1e-9 + 2e-16 * n, TAIL_ERROR))
        problem = Problem(test, adjusted_alpha, n, n * x, flat_start, flat_end, slope)
        lower = _find_limit(problem, table, -1.0) if x > 0 else 0.0
        upper = _find_limit(problem, table, 1.0)
        if is_reflected:
            lower, upper = 1 - upper, 1 - lower
        out[i, 0], out[i, 1] = (
            lower * (1 - OUTWARD_ROUNDING),
            min(upper * (1 + OUTWARD_ROUNDING), 1.0),
        )


@entry_point
def _moments_kernel(rows: Floats, out: Floats) -> None:
    for i in range(len(rows)):
        out[i, 0], out[i, 1] = compute_prior_moments(rows[i, 0], rows[i, 1], True)


@entry_point
def _p_values_kernel(test: TailTest, rows: Floats, out: Floats) -> None:
    for i in range(len(rows)):
        n, x, theta, s = rows[i, 0], rows[i, 1], rows[i, 2], rows[i, 3]
        phi = math.asin(math.sqrt(theta))
        # The lower tail is computed by reflection, to preserve the precision of a tiny one.
        upper_p = _compute_tail(test, n, n * x, phi, -1.0) / s
        lower_p = _compute_tail(test, n, n * (1 - x), math.pi / 2 - phi, -1.0) / (1 - s)
        out[i, 0], out[i, 1] = (
            max(min(upper_p, lower_p, 1.0), 0.0),
            1.0 if upper_p < lower_p else -1.0,
        )

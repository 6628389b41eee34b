"""Leave-one-out fits of a prior with no covariates, the usual case for small groups.

The model and penalties are defined in `held_out.py`. The fits differ by one row each, and so
nearly coincide. Each is therefore made to step only on a lattice of (μ, log τ), where every row's
cost term is computed once and cached for all fits. A fit still reads no term of its own row.
"""

import math
from typing import NamedTuple

import numpy as np

from .._types import Floats, Mask, Rows
from .compilation import entry_point, kernel
from .posterior import CACHE_SIZE, compute_cached_evidence

MIN_SPACING, MAX_SPACING = 2.0**-7, 2.0**-2  # spacings, in log τ and in prior sds of μ
STEP_TOLERANCE = 2.0**-7  # a Newton step this short has converged, with an error near its square
MAX_ITERATIONS = 30
MAX_CACHED_POINTS = 256
TERM_COUNT = 6  # the cost, its two first derivatives, and its three second derivatives

Cost = tuple[float, float, float, float, float, float]


class Penalties(NamedTuple):
    centre: float  # the mean of the normal penalty on μ
    sd: float  # the sd of the normal penalty on μ
    rate: float  # the rate of the Gamma(2, rate) penalty on τ


class _Lattice(NamedTuple):
    """The rows' data, and the cache of their cost terms at each lattice point."""

    n: Floats
    y: Floats
    points: Floats  # μ and log τ; NaN in an unused slot
    terms: Floats  # cost terms, indexed by point, row and term
    cached_etas: Floats  # this and `likelihoods` are each row's cache for `compute_cached_evidence`
    likelihoods: Floats
    moments: Floats


def fit_leave_one_out(
    n: Floats, x: Floats, held_out_rows: Rows, penalties: Penalties, log_tau_step: float
) -> tuple[Floats, Mask]:
    """Return μ and log τ fitted without each of `held_out_rows`, or NaN where the fit did not
    converge. An index of −1 holds out no row.

    Also return whether each fit may be only a local minimum: True if the cost decreases anywhere in
    a scan of the range of the rows' standard errors, in steps of `log_tau_step`.
    """
    row_count = len(n)
    lattice = _Lattice(
        n,
        n * x,
        np.full((MAX_CACHED_POINTS, 2), np.nan),
        np.empty((MAX_CACHED_POINTS, row_count, TERM_COUNT)),
        np.full((row_count, CACHE_SIZE), np.inf),
        np.empty((row_count, CACHE_SIZE)),
        np.empty(5),
    )
    out = np.empty((len(held_out_rows), 3))
    _fit_folds(lattice, held_out_rows, penalties, log_tau_step, out)
    return out[:, :2], out[:, 2] > 0


@entry_point
def _fit_folds(
    lattice: _Lattice, held_out_rows: Rows, penalties: Penalties, log_tau_step: float, out: Floats
) -> None:
    for fold in range(len(held_out_rows)):
        mu, log_tau, cost = _fit_fold(lattice, held_out_rows[fold], penalties)
        out[fold, 0], out[fold, 1] = mu, log_tau
        out[fold, 2] = math.isnan(mu) or _may_have_lower_minimum(
            lattice, held_out_rows[fold], penalties, log_tau_step, mu, log_tau, cost
        )


@kernel
def _fit_fold(
    lattice: _Lattice, held_out_row: int, penalties: Penalties
) -> tuple[float, float, float]:
    """Return μ, log τ and the cost at a minimum, by Newton's steps from the pooled rate."""
    successes = trials = 0.0
    for row in range(len(lattice.n)):
        if row != held_out_row:
            successes, trials = successes + lattice.y[row], trials + lattice.n[row]
    mu, log_tau = math.log((successes + 0.5) / (trials - successes + 0.5)), math.log(0.5)
    step_length, min_cost, best_mu, best_log_tau = 1.0, math.inf, mu, log_tau
    for _ in range(MAX_ITERATIONS):
        mu, log_tau = _round_to_lattice(mu, log_tau, step_length / 4)
        cost = _compute_cost(lattice, held_out_row, penalties, mu, log_tau)
        mu_step, tau_step, is_convex = _compute_newton_step(cost)
        step_size = max(abs(mu_step) / _compute_mu_scale(log_tau), abs(tau_step))
        if is_convex and step_size <= STEP_TOLERANCE:
            decrease = (cost[1] * mu_step + cost[2] * tau_step) / 2
            return mu - mu_step, log_tau - tau_step, cost[0] - decrease
        if cost[0] < min_cost:
            min_cost, best_mu, best_log_tau = cost[0], mu, log_tau
            damping = max(math.hypot(mu_step, tau_step), 1.0)
            mu, log_tau, step_length = (
                mu - mu_step / damping,
                log_tau - tau_step / damping,
                step_size,
            )
        else:
            mu, log_tau, step_length = (
                (mu + best_mu) / 2,
                (log_tau + best_log_tau) / 2,
                step_length / 2,
            )
        if not math.isfinite(mu + log_tau):
            break
    return math.nan, math.nan, math.nan


@kernel
def _may_have_lower_minimum(
    lattice: _Lattice,
    held_out_row: int,
    penalties: Penalties,
    log_tau_step: float,
    best_mu: float,
    best_log_tau: float,
    min_cost: float,
) -> bool:
    for side in (-1, 1):
        search_bound = -math.inf
        for row in range(len(lattice.n)):
            y, failures = lattice.y[row], lattice.n[row] - lattice.y[row]
            if row != held_out_row:
                search_bound = max(
                    search_bound, side * 0.5 * math.log(1 / (y + 0.5) + 1 / (failures + 0.5))
                )
        mu, log_tau, previous_cost = best_mu, best_log_tau, min_cost
        while side * log_tau < search_bound:
            # The cost is nearly quadratic in μ, so the lattice need not narrow as τ falls.
            mu, _ = _round_to_lattice(mu, best_log_tau, MAX_SPACING)
            _, log_tau = _round_to_lattice(mu, log_tau + side * log_tau_step, MAX_SPACING)
            cost, slope, _, curvature, _, _ = _compute_cost(
                lattice, held_out_row, penalties, mu, log_tau
            )
            mu, cost = mu - slope / curvature, cost - slope * slope / curvature / 2
            if not cost >= previous_cost:
                return True
            previous_cost = cost
    return False


@kernel
def _compute_mu_scale(log_tau: float) -> float:
    """Return the length scale of the cost in μ: τ as a power of 2, and at most 1."""
    return 2 ** min(np.floor(log_tau / math.log(2)), 0.0)


@kernel
def _round_to_lattice(mu: float, log_tau: float, spacing: float) -> tuple[float, float]:
    spacing = 2 ** np.floor(math.log2(min(max(spacing, MIN_SPACING), MAX_SPACING)))
    log_tau = spacing * np.rint(log_tau / spacing)
    spacing *= _compute_mu_scale(log_tau)
    return spacing * np.rint(mu / spacing), log_tau


@kernel
def _compute_newton_step(cost: Cost) -> tuple[float, float, bool]:
    """Return Newton's step, and whether the cost is convex.

    Where the cost is not convex, absolute eigenvalues still give a descent direction.
    """
    _, slope_mu, slope_tau, a, b, c = cost
    angle = math.atan2(2 * b, a - c) / 2
    cos, sin, half_gap = math.cos(angle), math.sin(angle), math.hypot((a - c) / 2, b)
    max_eigenvalue, min_eigenvalue = (a + c) / 2 + half_gap, (a + c) / 2 - half_gap
    major_axis_step = (cos * slope_mu + sin * slope_tau) / max(abs(max_eigenvalue), 1e-6)
    minor_axis_step = (cos * slope_tau - sin * slope_mu) / max(abs(min_eigenvalue), 1e-6)
    return (
        cos * major_axis_step - sin * minor_axis_step,
        sin * major_axis_step + cos * minor_axis_step,
        min_eigenvalue > 0,
    )


@kernel
def _compute_cost(
    lattice: _Lattice, held_out_row: int, penalties: Penalties, mu: float, log_tau: float
) -> Cost:
    """Return the penalised cost of all rows except `held_out_row`, with its derivatives."""
    terms = lattice.terms[_get_cache_index(lattice, mu, log_tau)]
    z, rate = (mu - penalties.centre) / penalties.sd, penalties.rate * math.exp(log_tau)
    cost, slope_mu, slope_tau = z * z / 2 + rate - log_tau, z / penalties.sd, rate - 1
    a, b, c = penalties.sd**-2, 0.0, rate
    for row in range(len(terms)):
        if row != held_out_row:
            cost, slope_mu, slope_tau = (
                cost - terms[row, 0],
                slope_mu - terms[row, 1],
                slope_tau - terms[row, 2],
            )
            a, b, c = a - terms[row, 3], b - terms[row, 4], c - terms[row, 5]
    return cost, slope_mu, slope_tau, a, b, c


@kernel
def _get_cache_index(lattice: _Lattice, mu: float, log_tau: float) -> int:
    """Return the index of a point's terms in `lattice.terms`, computing them on a cache miss.

    The derivatives of each row's log likelihood are by Louis's identity. When the cache is full,
    the last slot is overwritten.
    """
    points, index = lattice.points, 0
    while index < MAX_CACHED_POINTS - 1 and not math.isnan(points[index, 0]):
        if points[index, 0] == mu and points[index, 1] == log_tau:
            return index
        index += 1
    points[index, 0], points[index, 1], tau = mu, log_tau, math.exp(log_tau)
    m = lattice.moments
    for row in range(len(lattice.n)):
        cached_etas, likelihoods = lattice.cached_etas[row], lattice.likelihoods[row]
        compute_cached_evidence(
            lattice.y[row], lattice.n[row], mu, tau, cached_etas, likelihoods, m
        )
        terms = lattice.terms[index, row]
        terms[0], terms[1], terms[2] = m[0], m[1] / tau, m[2] - 1
        terms[3] = (m[2] - m[1] * m[1] - 1) / tau**2
        terms[4], terms[5] = (m[3] - m[1] * m[2] - 2 * m[1]) / tau, m[4] - m[2] * m[2] - 2 * m[2]
    return index
